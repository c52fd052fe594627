"""Readable names for the entries of SPM's parameter structures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..models.parameters import LOG_RATIO, Parameter, ParameterTable
from .spm_models import OBSERVER, find_model

# The files do not hold the constants that these parameters multiply.
_RELATIVE = "times SPM's default"
# SPM has no zero for a strength, and fixes its logarithm at or under this instead.
ABSENT = -4.0
_PHASE_FIELDS = {"As": "sin", "Ac": "cos", "Bs": "sin", "Bc": "cos"}
# These keep SPM's names, but it is known that their prior means switch them off.
_PLAIN_FIELDS = {
    "PHA": ("df",),
    "IND": ("C", "K", "R"),
    "fMRI": ("C", "D", "transit", "decay", "epsilon", "a", "b", "c"),
}


def texts(value: Any) -> list[str]:
    """Give a string, or the strings in a cell array."""
    if isinstance(value, str):
        return [value]
    items = list(value.ravel("F")) if isinstance(value, np.ndarray) else []
    return [item for item in items if isinstance(item, str)]


@dataclass(frozen=True)
class Entry:
    """One number: the fields and cells that lead to its array, and its place there."""

    path: tuple[Any, ...]
    index: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def field(self) -> str:
        """The outermost field."""
        return self.path[0] if self.path and isinstance(self.path[0], str) else "p"

    @property
    def cell(self) -> int | None:
        """Its place in the field's cell array, if the field is one."""
        return (
            self.path[1]
            if len(self.path) == 2 and isinstance(self.path[1], int)
            else None
        )

    @property
    def address(self) -> str:
        """As MATLAB would index it, such as ``A{1}(2,1)``."""
        steps = [f".{s}" if isinstance(s, str) else f"{{{s + 1}}}" for s in self.path]
        place = ",".join(str(index + 1) for index in self.index)
        return f"{''.join(steps).lstrip('.')}({place})"

    def detail(self, without: int | None = None) -> str:
        """Give its place along the axes that are longer than one, but for one axis."""
        steps = [s if isinstance(s, str) else s + 1 for s in self.path[1:]]
        places = enumerate(zip(self.index, self.shape, strict=True))
        axes = [place for axis, place in places if axis != without]
        return ", ".join(
            map(str, steps + [index + 1 for index, size in axes if size > 1])
        )


class Namer:
    """Names a structure's entries. SPM's matrices are [target, source]."""

    def __init__(
        self,
        layout: Any,
        *,
        analysis: str,
        model: str,
        is_two_state: bool,
        sources: list[str],
        effects: list[str],
    ) -> None:
        fields = layout if isinstance(layout, dict) else {}
        coupling: Any = fields.get("A", fields.get("As", fields.get("Ac")))
        is_cell = isinstance(coupling, np.ndarray) and coupling.dtype.kind == "O"
        self._model = find_model(model, fields)
        # Old files do not say what they are, but their fields do.
        if self._model:
            guess = "CSD" if "a" in fields else "ERP"
        elif "As" in fields or "Ac" in fields:
            guess = "PHA"
        elif "transit" in fields:
            guess = "fMRI"
        else:
            guess = "IND" if {"A", "K"} <= fields.keys() else ""
        self.analysis = analysis or guess
        self._family = "mass" if self._model or is_cell else guess or analysis
        if is_two_state:  # Its couplings are logarithms, and not rates.
            self._family = ""
        matrix = coupling.flat[0] if is_cell and coupling.size else coupling
        self._n_states = len(matrix) if isinstance(matrix, np.ndarray) else 0
        is_modal = self._family == "IND"
        if is_modal and (not sources or self._n_states % len(sources)):
            self._family = ""
        elif self._n_states and not is_modal and len(sources) != self._n_states:
            sources = [""] * self._n_states
        self.sources, self._effects = (
            _distinct(sources, "source"),
            _distinct(effects, "effect"),
        )

    def table(
        self,
        entries: Sequence[Entry],
        prior: np.ndarray,
        variances: np.ndarray,
        posterior: np.ndarray,
    ) -> tuple[ParameterTable, list[str]]:
        """Describe every entry, with its prior, and list those of unknown meaning."""
        rows, unnamed = [], []
        for entry, mean, variance in zip(entries, prior, variances, strict=True):
            row = plain = Parameter(entry.field, detail=entry.detail(), link="identity")
            if found := self._describe(entry, plain):
                row = found
            elif entry.field not in _PLAIN_FIELDS.get(self._family, ()):
                unnamed.append(row.name)
            row = replace(row, mean=mean, variance=variance)
            if row.link == "log" and not variance and mean <= ABSENT:
                row = replace(row, scale=0.0)
            rows.append(row)
        if self._family == "PHA":
            rows = _with_absolute_values(rows, posterior)
        # An effect takes the kind of the connection that it scales, if there is one.
        kinds: dict[tuple[str, str], set[str]] = {}
        for row in rows:
            if row.variance and row.kind in ("forward", "backward", "lateral"):
                kinds.setdefault((row.source, row.target), set()).add(row.kind)
        for index, row in enumerate(rows):
            scaled = kinds.get((row.source, row.target), set())
            if row.kind == "modulation" and len(scaled) == 1:
                rows[index] = replace(row, kind=min(scaled))
        return ParameterTable(rows), unnamed

    def effect(self, number: int) -> str:
        """Name a column of SPM's design."""
        known = number < len(self._effects)
        return self._effects[number] if known else f"effect {number + 1}"

    def _describe(self, entry: Entry, plain: Parameter) -> Parameter | None:
        if self._family == "mass":
            return self._of_mass(entry, plain)
        is_square = entry.shape[:2] == (self._n_states, self._n_states)
        if not is_square or self._family not in ("PHA", "IND", "fMRI"):
            return None
        n_sources, layer = len(self.sources), (*entry.index, 0)[2]
        (to_mode, target), (mode, source) = (
            divmod(i, n_sources) for i in entry.index[:2]
        )
        row = replace(
            plain, source=self.sources[source], target=self.sources[target], detail=""
        )
        effect = self.effect(layer if entry.cell is None else entry.cell)
        effect = effect if entry.field.startswith("B") else ""
        if self._family == "PHA" and entry.field in _PHASE_FIELDS:
            kind = _PHASE_FIELDS[entry.field]
            return replace(row, kind=kind, order=layer + 1, effect=effect)
        if entry.field not in ("A", "B"):
            return None
        detail = f"mode {mode + 1} to {to_mode + 1}" if self._family == "IND" else ""
        return replace(row, kind="coupling", detail=detail, effect=effect)

    def _of_mass(self, entry: Entry, plain: Parameter) -> Parameter | None:
        name, cell, sources = entry.field, entry.cell, self.sources
        ends: dict[str, Any] = {}
        if entry.shape == (len(sources), len(sources)):
            target, source = (sources[index] for index in entry.index)
            receptor = "NMDA" if name in ("AN", "BN") else ""
            ends = {"source": source, "target": target, "detail": receptor}
        pathways = self._model.pathways if self._model else ()
        if name in ("A", "AN") and ends and cell is not None and cell < len(pathways):
            kind, detail = pathways[cell]
            ends["detail"] = ends["detail"] or detail
            return replace(plain, kind=kind, link="log", unit=_RELATIVE, **ends)
        field = (self._model.fields if self._model else OBSERVER).get(name)
        if field is None:
            return None
        row = replace(plain, kind=field.kind)
        if field.is_log:
            row = replace(row, link="log", unit=_RELATIVE)
        if name in ("B", "BN", "N"):
            unit, effect = "" if name == "N" else LOG_RATIO, self.effect(cell or 0)
            return replace(row, effect=effect, unit=unit, **ends) if ends else None
        if name in ("D", "M") and ends:
            return replace(row, **ends)
        # MATLAB drops a last axis of length one.
        axis, shape, index = field.source_axis, (*entry.shape, 1), (*entry.index, 0)
        if axis is not None and shape[axis] == len(sources):
            return replace(row, source=sources[index[axis]], detail=entry.detail(axis))
        return row


def _with_absolute_values(rows: list[Parameter], means: np.ndarray) -> list[Parameter]:
    """Make a phase coupling ``abs(A + x B)``, so that ``B`` turns with ``A``'s sign."""
    baselines = {
        (row.kind, row.order, row.source, row.target): mean
        for row, mean in zip(rows, means, strict=True)
        if row.source and not row.effect
    }
    changed = []
    for row in rows:
        baseline = baselines.get((row.kind, row.order, row.source, row.target), 0.0)
        if row.effect and baseline:
            row = replace(row, scale=float(np.sign(baseline)))
        elif row.source:
            row = replace(row, link="abs")
        changed.append(row)
    return changed


def _distinct(names: list[str], what: str) -> list[str]:
    """Add a number to the names that are empty or repeated."""
    return [
        name if name and names.count(name) == 1 else f"{name or what} {index + 1}"
        for index, name in enumerate(names)
    ]
