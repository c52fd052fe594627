"""Conditions, from events, metadata or ``y``, and the effects that differ by them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._checks import unknown_name
from .._saveable import saveable
from .categories import check_text, is_declared, plain_level

DEFAULT_CONDITION = "all"


@saveable
@dataclass(frozen=True)
class Design:
    """The value of each effect in each condition.

    Attributes
    ----------
    effects : list of str
        The names of the effects. A column of categories gives one for each level after
        its first.
    keys : list
        Each effect's key in ``modulations``.
    matrix : ndarray, shape (n_conditions, n_effects)
        The values.

    See Also
    --------
    mne_dcm.extending.Conditions : Its ``design`` method makes one.
    mne_dcm.extending.parse_modulations : Find the connections that each effect changes.
    """

    effects: list[str]
    keys: list[Any]
    matrix: np.ndarray


@saveable
@dataclass(frozen=True)
class Contrasts:
    """What a fit's effects are measured against, which groups must agree in.

    ``levels`` gives each column's categories as text, the reference first, or none for
    a number. ``baselines`` describes the reference of every other effect.
    """

    levels: dict[str, list[str]] = field(default_factory=dict)
    baselines: dict[str, str] = field(default_factory=dict)

    def lacks_level(self, effect: str) -> bool:
        """Say whether an effect is that of a category which the data did not have."""
        return any(
            effect.startswith(f"{column}=") and effect[len(column) + 1 :] not in levels
            for column, levels in self.levels.items()
        )


@saveable
@dataclass(frozen=True)
class Conditions:
    """Groups of epochs whose features are computed together.

    Attributes
    ----------
    names : list of str
        The name of each condition.
    index : ndarray of int, shape (n_epochs,)
        Each epoch's condition.
    labels : list
        Each condition's event name, or its value of ``y``.
    columns : dict of list
        The value of each variable in each condition.
    levels : dict of list
        The categories of each variable that is not a number. The reference comes first,
        even if no epoch has it, and then the others that occur.
    unused_columns : list of str
        The columns of the metadata that do not split the epochs.
    undeclared : tuple of str
        The variables that are categories only because they hold text.

    See Also
    --------
    mne_dcm.extending.Design : The value of each effect in these conditions.
    mne_dcm.extending.read_signals : Read the signals with their conditions.
    """

    names: list[str]
    index: np.ndarray
    labels: list[Any]
    columns: dict[str, list[Any]] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    unused_columns: list[str] = field(default_factory=list)
    undeclared: tuple[str, ...] = ()

    @classmethod
    def from_names(cls, names: Sequence[Any], n_epochs: int = 1) -> "Conditions":
        """Make conditions with the same number of epochs each, one after another."""
        names = [names] if isinstance(names, str) else names
        index = np.repeat(np.arange(len(names)), n_epochs)
        return cls([str(name) for name in names], index, list(names))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def counts(self) -> np.ndarray:
        """The number of epochs in each condition."""
        return np.bincount(self.index, minlength=len(self))

    def position(self, name: Any) -> int:
        """Find a condition by its name, or by its value of ``y``."""
        if str(name) in self.names:
            return self.names.index(str(name))
        matches = np.flatnonzero(self._matches(name))
        if len(matches) != 1:
            raise unknown_name("condition", name, self.names)
        return int(matches[0])

    def _matches(self, key: Any) -> np.ndarray:
        tags = set(str(key).split("/"))
        return np.array(
            [
                label == key or tags <= set(str(label).split("/"))
                for label in self.labels
            ]
        )

    def design(self, modulations: Mapping[Any, Any] | None) -> Design:
        """Code the effects; one that changes no connection is checked and left out."""
        effects, keys, columns = [], [], []
        for key, connections in _check_modulations(modulations).items():
            coded = self._code(key)
            if connections is None or len(connections) == 0:
                continue
            if not coded or any(np.ptp(values) == 0 for values in coded.values()):
                raise ValueError(
                    f"The effect {key!r} is the same in every condition "
                    f"({self.names}), so it cannot be estimated. Add data without it."
                )
            effects += list(coded)
            keys += [key] * len(coded)
            columns += list(coded.values())
        if len(set(effects)) < len(effects):
            raise ValueError(f"modulations gives an effect twice: {effects}.")
        matrix = np.array(columns, dtype=float).reshape(len(effects), len(self))
        return Design(effects, keys, np.ascontiguousarray(matrix.T))

    def check_columns(self, design: Design) -> list[str]:
        """Refuse spoilt numbers among a design's columns, and give any warnings."""
        notes = []
        for name in dict.fromkeys(map(str, design.keys)):
            if name in self.undeclared:
                values = [self.columns[name][condition] for condition in self.index]
                notes += check_text(f"The column {name!r}", values)
            elif name in self.levels and self.levels[name][0] not in self.columns[name]:
                notes.append(
                    f"No epoch has {name}={self.levels[name][0]}, which the effects of "
                    f"{name!r} are measured against, so these data show only their "
                    "differences. For another reference, remove_unused_categories()."
                )
        return notes

    def contrasts(self, design: Design) -> Contrasts:
        """Say what the effects of a design are measured against."""
        keys = [str(key) for key in design.keys]
        levels = {
            key: [str(level) for level in self.levels.get(key, [])]
            for key in keys
            if key in self.columns
        }
        events = [index for index, key in enumerate(keys) if key not in self.columns]
        at_baseline = np.flatnonzero(~design.matrix[:, events].any(axis=1))
        names = sorted({repr(str(plain_level(self.labels[i]))) for i in at_baseline})
        baseline = " and ".join(names) or "no condition"
        return Contrasts(levels, {design.effects[index]: baseline for index in events})

    def _code(self, key: Any) -> dict[str, np.ndarray]:
        matches, name = self._matches(key), str(key)
        if name in self.levels:
            return {
                f"{name}={level}": np.array(
                    [float(value == level) for value in self.columns[name]]
                )
                for level in self.levels[name][1:]
            }
        if name in self.columns:
            return {name: np.array(self.columns[name], dtype=float)}
        if matches.any():
            return {name: matches.astype(float)}
        tags = [tag for label in self.labels for tag in str(label).split("/")]
        known = [*map(str, self.labels), *tags, *self.columns, *self.unused_columns]
        raise unknown_name("effect", key, dict.fromkeys(known))

    def make_epochs(
        self, data: np.ndarray, index: np.ndarray, info: mne.Info, tmin: float = 0.0
    ) -> mne.EpochsArray:
        """Wrap epochs of conditions ``index``, so that the same effects apply."""
        labels = [str(self.labels[condition]) for condition in index]
        event_id = {name: code + 1 for code, name in enumerate(dict.fromkeys(labels))}
        events = np.zeros((len(data), 3), dtype=int)
        events[:, 0] = np.arange(len(data)) * data.shape[-1]
        events[:, 2] = [event_id[label] for label in labels]
        metadata = None
        if self.columns:
            metadata = pd.DataFrame(self.columns).iloc[index].reset_index(drop=True)
            for name, levels in self.levels.items():
                metadata[name] = pd.Categorical(metadata[name], levels)
        return mne.EpochsArray(
            data, info, events, tmin, event_id, metadata=metadata, verbose=False
        )


def _check_modulations(modulations: Any) -> Mapping[Any, Any]:
    if modulations is None or isinstance(modulations, list | tuple) and not modulations:
        return {}
    if not isinstance(modulations, Mapping):
        raise TypeError(
            "modulations must map effects to connections, as in {'closed': "
            f"['A -> B']}}; got {modulations!r}."
        )
    return modulations


def splitting_columns(metadata: pd.DataFrame | None, modulations: Any) -> list[str]:
    """Give the metadata columns that ``modulations`` names."""
    keys = {str(key) for key in _check_modulations(modulations)}
    return [] if metadata is None else sorted(keys & set(map(str, metadata.columns)))


def name_averages(X: Any, kind: type, needs_names: bool) -> tuple[list[str], list[Any]]:
    """Give the conditions and the items of one average, or of a list or dict."""
    items: Any = [X] if isinstance(X, kind) else X
    items = list(items.values() if isinstance(items, Mapping) else items)
    if not items or not all(isinstance(item, kind) for item in items):
        raise TypeError(
            f"Expected an {kind.__name__} for each condition; got "
            f"{[type(item).__name__ for item in items]}."
        )
    blank = DEFAULT_CONDITION if kind is mne.Evoked else None
    comments = [item.comment or blank for item in items]
    names = [str(key) for key in (X if isinstance(X, Mapping) else comments)]
    if needs_names and len(set(names)) < len(names):
        raise ValueError(
            f"The averages need distinct comments; got {names}. Pass a dict of them "
            "with distinct names, or name each in y."
        )
    return names, items


def split_conditions(
    event_names: Sequence[Any],
    metadata: pd.DataFrame | None = None,
    y: Any = None,
    modulations: Mapping[Any, Any] | None = None,
) -> Conditions:
    """Group epochs by ``y`` or else by event name, and by the metadata columns named.

    ``event_names`` has an entry per epoch; a Categorical sets the conditions' order.
    """
    n_epochs = len(event_names)
    labels: Any = event_names
    columns: dict[str, Any] = {}
    if y is not None:
        if np.ndim(y) == 0 or len(y) != n_epochs:
            raise ValueError(
                f"y has shape {np.shape(y)}, but there are {n_epochs} epochs. Give "
                "one value or row for each."
            )
        if isinstance(y, pd.DataFrame):
            columns = {str(name): y[name] for name in y}
            labels = [DEFAULT_CONDITION] * n_epochs
        elif np.ndim(y) != 1:
            raise ValueError(
                f"y has shape {np.shape(y)}. Give a vector, or a DataFrame with a "
                "named column for each effect."
            )
        else:
            labels = y
            name = getattr(y, "name", None)
            if name is not None and name in _check_modulations(modulations):
                columns = {str(name): y}
    table = pd.DataFrame() if metadata is None else metadata.rename(columns=str)
    for name in splitting_columns(metadata, modulations):
        columns.setdefault(name, table[name])
    factors = [
        _factorize("y", labels),
        *(_factorize(*item) for item in columns.items()),
    ]
    rows, index = np.unique(
        np.transpose([codes for codes, _ in factors]), axis=0, return_inverse=True
    )
    per_condition = [
        [levels[code] for code in codes]
        for codes, (_, levels) in zip(rows.T, factors, strict=True)
    ]
    values = dict(zip(columns, per_condition[1:], strict=True))
    names = []
    for position, label in enumerate(per_condition[0]):
        parts = [f"{name}={column[position]}" for name, column in values.items()]
        has_label = not parts or len(factors[0][1]) > 1
        names.append("/".join([str(label)] * has_label + parts))
    categories, undeclared = {}, []
    for (name, column), (_, levels) in zip(columns.items(), factors[1:], strict=True):
        if is_declared(column):
            reference = plain_level(column.dtype.categories.tolist()[0])
            categories[name] = list(dict.fromkeys([reference, *levels]))
        elif not all(isinstance(level, int | float) for level in levels):
            categories[name] = levels
            undeclared.append(name)
    unused = [name for name in table.columns if name not in values]
    return Conditions(
        names,
        index.ravel(),
        per_condition[0],
        values,
        categories,
        unused,
        (*undeclared,),
    )


def _factorize(name: str, values: Any) -> tuple[np.ndarray, list[Any]]:
    codes, uniques = pd.factorize(pd.Series(values), sort=True)
    levels = [
        level if isinstance(level, int | float) else str(level)
        for level in uniques.tolist()
    ]
    if (codes < 0).any() or np.inf in levels or -np.inf in levels:
        raise ValueError(
            f"{name!r} is missing or infinite for some epochs. Drop those epochs or "
            "fill in the values."
        )
    return codes, list(map(plain_level, levels)) if is_declared(values) else levels
