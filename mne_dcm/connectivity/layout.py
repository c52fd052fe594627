"""The axes of a result, and the mne-connectivity container that has them."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import check_memory, check_number, look_up
from ..inputs import mentioned_names, parse_connections
from ..inputs.overlap import epoch_starts
from ..viz.circle import with_whole_circle
from .foreign import channel_sets, is_transposed
from .kernels.pairs import Pairs
from .recording import Recording, too_few

_INDEX_FORMS = (
    "indices must be (sources, targets), two equally long lists of positions or names, "
    "or a list such as ['A -> B']"
)
_LABEL_BYTES = 200  # A container labels each pair with a string.


def _is_written(indices: Any) -> bool:
    """Tell connections such as ``"A -> B"`` from ``(sources, targets)``."""
    items = indices if isinstance(indices, list | tuple) else [indices]
    return len(items) > 0 and all(isinstance(i, str) and "->" in i for i in items)


def _ends(indices: Any) -> list[list[Any]]:
    if isinstance(indices, tuple | list | np.ndarray) and len(indices) == 2:
        ends = [list(np.atleast_1d(np.asarray(end, object))) for end in indices]
        if len(ends[0]) == len(ends[1]) > 0:
            return ends
    raise ValueError(f"{_INDEX_FORMS}; got {indices!r}.")


def _is_all(indices: Any) -> bool:
    return indices is None or (isinstance(indices, str) and indices == "all")


def named_channels(indices: Any) -> set[str]:
    """Give the names in ``indices``, which are picked whatever their type."""
    if _is_all(indices):
        return set()
    if _is_written(indices):
        return mentioned_names(indices)
    return {item for end in _ends(indices) for item in end if isinstance(item, str)}


def positions_in(indices: Any) -> set[int]:
    """Give the positions in ``indices``, which may be nested."""
    if isinstance(indices, numbers.Integral):
        return {int(indices)}
    is_nested = isinstance(indices, list | tuple) or np.ndim(indices) > 0
    return set().union(*map(positions_in, indices)) if is_nested else set()


def read_pairs(indices: Any, names: list[str]) -> Pairs | None:
    """Give the chosen pairs among the picked signals, or None for all of them."""
    if _is_all(indices):
        return None
    if _is_written(indices):
        ends = np.transpose(parse_connections(indices, names, allow_self=True))
    else:
        ends = np.array([[_position(i, names) for i in end] for end in _ends(indices)])
    return Pairs(ends[0].copy(), ends[1].copy(), len(names))


def _position(item: Any, names: list[str]) -> int:
    if isinstance(item, str):
        return look_up("channel", item, names)
    if isinstance(item, bool) or not isinstance(item, numbers.Integral):
        raise TypeError(f"{_INDEX_FORMS}; it holds {item!r}.")
    if not 0 <= int(item) < len(names):
        raise ValueError(
            f"indices holds {item}, but {len(names)} good signals are picked. Count "
            "among those from 0, or give names."
        )
    return int(item)


@dataclass(frozen=True)
class Windows:
    """Stretches of the features: first samples, length and, if they slide, centres.

    ``joins`` are the samples at which a window passes from one good span to the next.
    """

    starts: np.ndarray
    length: int
    times: np.ndarray | None = None
    joins: tuple[int, ...] = ()

    @property
    def longest_span(self) -> int:
        """The most samples of a window that follow one another."""
        return int(np.diff([0, *self.joins, self.length]).max())


def make_windows(recording: Recording, window: Any, step: Any, fewest: int) -> Windows:
    """Slide a window over the good spans; with None, take them all as one."""
    spans, sfreq = np.array(recording.spans), recording.sfreq
    offsets = np.cumsum([0, *np.diff(spans).ravel()])
    if window is None:
        if step is not None:
            raise ValueError(f"step={step} needs a window. Give its length in s.")
        if offsets[-1] < fewest:
            raise too_few(offsets[-1], fewest)
        joins = tuple(offsets[1:-1].tolist())
        return Windows(np.zeros(1, int), int(offsets[-1]), joins=joins)
    length = round(check_number("window", window, above=0) * sfreq)
    if length < fewest:
        raise too_few(length, fewest)
    stride = float(max(length // 2, 1))
    if step is not None:
        stride = check_number("step", step, above=0) * sfreq
    if stride < 0.5:
        raise ValueError(f"step={step} s is under one sample ({1 / sfreq:g} s).")
    # Rounding each start, and not the step, keeps the windows on the grid asked for.
    starts = np.rint(np.arange(0, spans[-1, 1], max(stride, 1))).astype(int)
    span = np.searchsorted(spans[:, 0], starts, side="right") - 1
    is_inside = (span >= 0) & (starts + length <= spans[span, 1])
    if not is_inside.any():
        raise ValueError(
            f"window={window} s is longer than the {np.diff(spans).max() / sfreq:g} s "
            "of data. Shorten it; it is in seconds."
        )
    starts, span = starts[is_inside], span[is_inside]
    centers = recording.times[starts] + (length - 1) / (2 * sfreq)
    return Windows(starts - spans[span, 0] + offsets[span], length, centers)


def check_result_size(
    n_working: float, n_containers: int, n_pairs: int, n_per_pair: float
) -> None:
    """Refuse containers that memory cannot hold beside ``n_working`` other values."""
    check_memory(
        8.0 * n_working + n_containers * n_pairs * (8.0 * n_per_pair + _LABEL_BYTES),
        "The result",
        "Choose pairs with indices and give the measure compact=True, pick fewer "
        "signals, average the epochs, or use fewer frequencies, windows or lags.",
    )


@dataclass(frozen=True)
class Layout:
    """All that a container holds but its values.

    ``indices`` are the pairs that have values. If ``is_padded``, the container has all
    pairs nonetheless, with NaN at the others. If ``is_transposed``, they run from the
    second index to the first.
    """

    names: list[str]
    indices: Any
    freqs: np.ndarray | None
    times: np.ndarray | None
    is_epoched: bool
    attrs: dict[str, Any] = field(default_factory=dict)
    is_padded: bool = False
    is_transposed: bool = False

    @classmethod
    def of(cls, container: Any) -> "Layout":
        """Describe a container; each set of channels of a multivariate is one node."""
        indices, names = container.indices, np.atleast_1d(container.names).tolist()
        if "components" in container.dims:
            raise ValueError(
                "The multivariate result has several components, which are sorted by "
                "size and so cannot be matched with surrogates'. Use n_components=1."
            )
        if sets := channel_sets(indices):
            nodes = list(dict.fromkeys([*sets[0], *sets[1]]))
            indices = tuple([nodes.index(own) for own in end] for end in sets)
            names = [" + ".join(str(names[at]) for at in own) for own in nodes]
        elif indices is None:  # The spectral functions' word for a full matrix.
            indices = "all"
        elif not isinstance(indices, str):
            indices = tuple(np.asarray(end).tolist() for end in indices)
        freqs, times = (
            np.asarray(container.coords[axis]) if axis in container.dims else None
            for axis in ("freqs", "times")
        )
        attrs = {"n_epochs_used": container.n_epochs_used}
        axes = freqs, times, container.is_epoched
        layout = cls(names, indices, *axes, attrs, False, is_transposed(container))
        n_pairs = container.shape[int(container.is_epoched)]
        is_known = not isinstance(indices, str) or indices in ("all", "symmetric")
        if not is_known or n_pairs != len(layout.pairs):
            raise ValueError(
                f"Unknown layout: indices={container.indices!r:.40} with {n_pairs} "
                f"connections of {len(names)} nodes. Compute the measure with "
                "indices=(seeds, targets), or use mne-connectivity 0.9."
            )
        return layout

    @property
    def pairs(self) -> Pairs:
        """The source and target of each connection that has values."""
        n_nodes = len(self.names)
        if not isinstance(self.indices, str):
            return Pairs(np.array(self.indices[0]), np.array(self.indices[1]), n_nodes)
        if self.indices == "symmetric":
            sources, targets = np.triu_indices(n_nodes)
            return Pairs(sources, targets, n_nodes)
        return Pairs.all(n_nodes)

    def without_empty_pairs(self, values: np.ndarray) -> "Layout":
        """Take for padding the pairs of a full matrix that were not computed.

        They are NaN throughout, or lie in a triangle of zeros, as mne-connectivity
        leaves it.
        """
        if self.indices != "all":
            return self
        axis = int(self.is_epoched)
        others = tuple(other for other in range(values.ndim) if other != axis)
        is_kept = ~np.isnan(values).all(axis=others)
        is_filled = (values != 0).any(axis=others) & is_kept
        sides = np.sign(self.pairs.sources - self.pairs.targets)
        filled = set(sides[is_filled]) - {0}
        if len(filled) == 1 and is_kept[sides == -min(filled)].all():
            is_kept &= sides == min(filled)
        kept = np.flatnonzero(is_kept)
        if len(kept) == values.shape[axis]:
            return self
        if not len(kept):
            raise ValueError(
                "The connectivity is NaN for every pair, so nothing can be tested. "
                "Check the measure and its input."
            )
        indices = tuple(end.tolist() for end in np.divmod(kept, len(self.names)))
        return replace(self, indices=indices, is_padded=True)

    def _at(self, pairs: np.ndarray) -> tuple[Any, ...]:
        return (slice(None), pairs) if self.is_epoched else (pairs,)

    def check_size(self, n_values: int, n_copies: int, n_containers: int) -> None:
        """Refuse so many working copies and containers of ``n_values``."""
        n_pairs = len(self.pairs)
        n_held = len(self.names) ** 2 if self.is_padded else n_pairs
        n_per_pair = n_values / n_pairs if self.is_padded else 0
        check_result_size(n_copies * n_values, n_containers, n_held, n_per_pair)

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Give the values of :attr:`pairs` their places in the container."""
        if not self.is_padded:
            return values
        shape = list(values.shape)
        shape[int(self.is_epoched)] = len(self.names) ** 2
        padded = np.full(shape, np.nan)
        padded[self._at(self.pairs.flat)] = values
        return padded

    def unpad(self, values: np.ndarray) -> np.ndarray:
        """Take the values of :attr:`pairs` from the container's."""
        return values[self._at(self.pairs.flat)] if self.is_padded else values

    def wrap(self, values: np.ndarray, method: str, **attrs: Any) -> Any:
        """Make the container of values ([n_epochs,] n_pairs[, n_freqs][, n_times])."""
        import mne_connectivity

        axes = {
            name: axis.tolist()
            for name, axis in (("freqs", self.freqs), ("times", self.times))
            if axis is not None
        }
        kind = {
            (): "",
            ("freqs",): "Spectral",
            ("times",): "Temporal",
            ("freqs", "times"): "SpectroTemporal",
        }[tuple(axes)]
        name = f"{'Epoch' if self.is_epoched else ''}{kind}Connectivity"
        container = getattr(mne_connectivity, name)(
            self.pad(values),
            n_nodes=len(self.names),
            names=list(self.names),
            indices="all" if self.is_padded else self.indices,
            method=method,
            **axes,
            **{**self.attrs, **attrs},
        )
        return with_whole_circle(container)


def epoch_attrs(recording: Recording) -> dict[str, Any]:
    """Give the events and metadata that go with an epoch axis.

    If epochs overlap, ``epoch_starts`` places them on one axis in s.
    """
    given, attrs = recording.given, {}
    if (starts := epoch_starts(given)) is not None:
        attrs["epoch_starts"] = (starts / given.sfreq).tolist()
    if given.events is None or given.event_id is None:
        return attrs
    present = {k: v for k, v in given.event_id.items() if v in given.events[:, 2]}
    return dict(attrs, events=given.events, event_id=present, metadata=given.metadata)
