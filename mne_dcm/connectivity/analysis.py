"""One measure, planned on one recording, and its evaluation in blocks."""

import contextlib
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from mne.time_frequency import BaseTFR
from numpy.lib.stride_tricks import sliding_window_view

from .._checks import check_jobs, check_option
from .._logging import progress, running, warn
from ..inputs import read_signals
from ..inputs.channels import position_warnings
from .bands import make_bands
from .kernels.pairs import Mapper, Pairs, blocks
from .layout import (
    Layout,
    Windows,
    check_result_size,
    epoch_attrs,
    make_windows,
    named_channels,
    positions_in,
    read_pairs,
)
from .recording import (
    ALL,
    MIN_SAMPLES,
    Epochs,
    Recording,
    Scramble,
    SignalRecording,
    tested_part,
)

Options = dict[str, Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Workers:
    """An ordered map over ``count`` threads; the kernels release the GIL."""

    count: int = 1
    map: Mapper = map


@contextlib.contextmanager
def workers(n_jobs: Any) -> Iterator[Workers]:
    """Open the threads that ``n_jobs`` asks for, counted as joblib counts them."""
    count = effective_n_jobs(check_jobs(n_jobs))
    if count == 1:
        yield Workers()
        return
    pool = ThreadPoolExecutor(count)

    def in_batches(function: Any, items: Any) -> Iterator[Any]:
        # Results that wait to be collected must not fill the memory.
        items = list(items)
        for batch in blocks(len(items), 8 * count):
            yield from pool.map(function, items[batch])

    try:
        yield Workers(count, in_batches)
    finally:
        pool.shutdown(cancel_futures=True)


def _shown(mapper: Mapper, function: Any, items: Any) -> Iterator[Any]:
    """Show the progress within one long stretch, which is a single block."""
    items = list(items)
    yield from progress(mapper(function, items), "Signals", len(items))


@dataclass
class Analysis:
    """The signals, pairs and windows of a measure; subclasses add its kernel.

    ``pairs`` counts among the rows of :meth:`features`. A measure that ``pools`` is
    given all epochs of a window at once. ``width`` is its number of values per pair.
    A kernel is given about ``block_values`` samples at once.
    """

    recording: Recording
    options: Options
    fewest: int = MIN_SAMPLES
    settings: dict[str, Any] = field(default_factory=dict)

    method = ""
    is_signed = False
    pools = False
    tests_diagonal = False
    width = 1
    n_containers = 1
    block_values = 2**18

    def __post_init__(self) -> None:
        recording, options = self.recording, self.options
        check_option("average", options["average"], (True, False))
        check_option("compact", options["compact"], (True, False))
        self.average = bool(options["average"])
        self.warnings = list(recording.warnings)
        self.windows: Windows = make_windows(
            recording, options["window"], options["step"], self.fewest
        )
        self.chosen = read_pairs(options["indices"], recording.names)
        self.warnings += position_warnings(
            options["data"],
            options["picks"],
            recording.names,
            positions_in(options["indices"]),
        )
        self.is_padded = self.chosen is not None and not options["compact"]
        if self.chosen is not None and self.is_padded:
            # A pair that is named twice has one entry, and must count as one test.
            n_signals = self.chosen.n_signals
            sources, targets = np.divmod(np.unique(self.chosen.flat), n_signals)
            self.chosen = Pairs(sources, targets, n_signals)
        self.check_size(1)
        if self.chosen is None:
            n_signals = len(recording.names)
            self.pairs, self.rows = Pairs.all(n_signals), np.arange(n_signals)
        else:
            self.pairs, self.rows = self.chosen.compact()
        recording.check_varies(self.rows, self.windows.starts, self.windows.length)

    def kernel(self, band: int, segments: np.ndarray, mapper: Mapper) -> np.ndarray:
        """Give (n_segments or 1, n_pairs[, width]) of (n_segments, n_rows, length)."""
        raise NotImplementedError

    def fill(
        self, band: int, segments: np.ndarray, mapper: Mapper, out: np.ndarray
    ) -> None:
        """Put the kernel's values in ``out``, (n_segments, n_pairs, width)."""
        out[:] = self.kernel(band, segments, mapper).reshape(out.shape)

    def features(
        self,
        band: int,
        mapper: Mapper = map,
        scramble: Scramble | None = None,
        epochs: Epochs = ALL,
    ) -> np.ndarray:
        """Give the filtered and cropped signals, (n_epochs, n_rows, n_samples)."""
        return self.recording.features(band, self.rows, mapper, False, scramble, epochs)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """That of one band's values: epochs, windows, pairs and width."""
        n_pairs = len(self.chosen or ()) or len(self.recording.names) ** 2
        n_epochs = 1 if self.average else self.recording.n_epochs
        return n_epochs, len(self.windows.starts), n_pairs, self.width

    def check_size(self, n_copies: float, n_containers: int | None = None) -> None:
        """Refuse so many copies of the computed values, and their containers."""
        n_epochs, n_windows, n_pairs, width = self.shape
        n_points = float(self.recording.n_bands) * n_epochs * n_windows
        n_working = n_copies * n_points * n_pairs * width
        n_per_pair = 0.0  # Only a padded container needs an array of its own.
        if self.is_padded:
            n_pairs = len(self.recording.names) ** 2
            n_per_pair = n_points * self.tested(np.empty(width)).size
        n_containers = n_containers or self.n_containers
        check_result_size(n_working, n_containers, n_pairs, n_per_pair)

    def evaluate(
        self,
        band: int,
        features: np.ndarray | None,
        team: Workers,
        out: np.ndarray | None = None,
        bar: Any = None,
    ) -> np.ndarray:
        """Add one band's values, of :attr:`shape`, to ``out``.

        Without ``features`` they are computed: if possible block by block, so that
        they reach the kernel in the cache and are never held for all epochs.
        """
        out = np.zeros(self.shape) if out is None else out
        n_epochs = self.recording.n_epochs
        starts, length = self.windows.starts, self.windows.length
        cost = max(self.pairs.n_signals * length, len(self.pairs) * self.width)
        size = n_epochs if self.pools else self.block_values // cost
        tasks = list(blocks(n_epochs * len(starts), size))
        # Threads go to the blocks or, where those are few, to the kernel's own loop.
        outer, inner = (team.map, map) if len(tasks) >= team.count else (map, team.map)
        within = inner
        if bar is not None and n_epochs == len(starts) == 1:
            within = functools.partial(_shown, inner)
        if features is None and len(starts) > 1:
            features = self.features(band, team.map)

        def cut(window: np.ndarray, epoch: np.ndarray) -> np.ndarray:
            if features is not None and window[0] != window[-1]:
                views = sliding_window_view(features, length, axis=-1)
                return views[epoch, :, starts[window]]
            own, start = slice(epoch[0], epoch[-1] + 1), starts[window[0]]
            window_samples = np.s_[..., start : start + length]
            if features is None:
                return self.features(band, inner, None, own)[window_samples]
            return features[own][window_samples]

        def compute(task: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
            window, epoch = np.divmod(np.arange(task.start, task.stop), n_epochs)
            segments = cut(window, epoch)
            segments.flags.writeable = False
            if not self.average and window[0] == window[-1]:
                own = out[epoch[0] : epoch[-1] + 1, window[0]]
                self.fill(band, segments, within, own)
                return window, epoch, None
            values = self.kernel(band, segments, within)
            return window, epoch, values.reshape(len(values), *out.shape[2:])

        for window, epoch, values in outer(compute, tasks):
            if values is not None:
                self._store(window, epoch, values, out)
            if bar is not None:
                bar.update(len(epoch))
        return out

    def _store(
        self, window: np.ndarray, epoch: np.ndarray, values: np.ndarray, out: np.ndarray
    ) -> None:
        if self.pools:
            out[0, window[0]] = values[0]
        elif not self.average:
            out[epoch, window] = values
        else:
            n_epochs, first = self.recording.n_epochs, 0
            for own in range(window[0], window[-1] + 1):
                last = first + n_epochs - epoch[first]
                out[0, own] += values[first:last].sum(axis=0) / n_epochs
                first = last

    def compute(self) -> np.ndarray:
        """Give the values of all bands, (n_bands, ``*shape``)."""
        recording = self.recording
        self.check_size(2 if self.pools else 1)
        values = np.zeros((recording.n_bands, *self.shape))
        total = len(values) * recording.n_epochs * len(self.windows.starts)
        with (
            workers(self.options["n_jobs"]) as team,
            progress(None, self.method, total) as bar,
        ):
            for band, out in enumerate(values):
                self.evaluate(band, None, team, out, bar)
        return values

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Keep of the last axis, the width, what is the measure itself."""
        return values

    @property
    def times(self) -> np.ndarray | None:
        """The result's time axis."""
        return self.windows.times

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Turn (n_bands, ``*shape``) into the axes that the container has."""
        values = values[:, :, 0] if values.shape[-1] > 1 else values[..., 0].mT
        values = np.moveaxis(values, 0, 2)
        if self.times is None:
            values = values[..., 0]
        if self.recording.freqs is None:
            values = values[:, :, 0]
        return values[0] if self.average else values

    def layout(self) -> Layout:
        """Describe the result, with the settings and warnings that it records."""
        recording, chosen = self.recording, self.chosen
        is_sliding = self.windows.times is not None
        attrs = {
            "n_epochs_used": recording.n_epochs,
            "sfreq": recording.sfreq,
            "tmin": float(recording.times[0]),
            "tmax": float(recording.times[-1]),
            "window": self.windows.length / recording.sfreq if is_sliding else None,
            "warnings": "\n".join(self.warnings),
            **recording.settings,
            **self.settings,
            **({} if self.average else epoch_attrs(recording)),
        }
        indices: Any = "all"
        if chosen is not None:
            indices = chosen.sources.tolist(), chosen.targets.tolist()
        return Layout(
            recording.names,
            indices,
            recording.freqs,
            self.times,
            not self.average,
            attrs,
            self.is_padded,
        )

    def result(self) -> Any:
        """Compute the measure and give its container."""
        values = self.arrange(self.tested(self.compute()))
        return self.layout().wrap(values, self.method)


def read_recording(
    options: Options, n_cycles: Any = None, analytic: bool = False, factor: float = 1.0
) -> SignalRecording:
    """Read the signals that a measure's arguments select, and their bands."""
    if isinstance(options["data"], BaseTFR):
        raise TypeError(
            f"Got a {type(options['data']).__name__}. Only phase_locking_value takes "
            "a TFR, which must be a complex EpochsTFR. Pass the Epochs."
        )
    signals = read_signals(
        options["data"],
        named=named_channels(options["indices"]),
        signed=analytic,
        **{key: options[key] for key in ("picks", "labels", "src", "sfreq")},
    )
    limits = options["fmin"], options["fmax"], options["freqs"], options["quality"]
    bands = make_bands(signals.sfreq, *limits, n_cycles)
    signals, tmax = tested_part(signals, options)
    recording = SignalRecording(signals, bands, options["tmin"], tmax, analytic, factor)
    if recording.freqs is not None and n_cycles is None:
        recording.settings["quality"] = float(options["quality"])
    return recording


Planner = Callable[[Options], Analysis]
PLANNERS: dict[Callable[..., Any], Planner] = {}


def run(planner: Planner, options: Options) -> Any:
    """Plan and compute a measure from the arguments of its function."""
    with running(options["verbose"]):
        analysis = planner(options)
        warn(*analysis.warnings)
        return analysis.result()


def measure(planner: Planner) -> Callable[[_Function], _Function]:
    """Register a measure for the surrogate test, and complete its docstring."""

    def register(function: _Function) -> _Function:
        PLANNERS[function] = planner
        text = inspect.cleandoc(function.__doc__ or "")
        for marker, shared in _SHARED_DOCS.items():
            text = text.replace(marker, textwrap.dedent(shared).strip())
        function.__doc__ = text
        return function

    return register


_SHARED_DOCS = {
    "{selection}": """
    picks : str | list | slice | None
        Names, types or positions. None is the data channels and any named in
        ``indices``. Bad channels are always left out.
    indices : tuple of list | list of str | None
        ``(sources, targets)``, as names or as positions among the picked good signals
        (the result's ``names``), or a list such as ``["A -> B"]``. None is all pairs.
        Only these pairs are computed, and the others are NaN. A warning says if a
        position means another channel in ``ch_names``.
    compact : bool
        If True, the container holds only the pairs of ``indices``, in their order, and
        has ``indices=(sources, targets)``. This saves memory in a seed analysis.
    tmin, tmax : float | None
        The stretch to use, in s, with both ends. Filters see the whole epoch.
    fmin, fmax : float | None
        The edges of one band in Hz; None leaves an end open.
    freqs : array-like | None
        The centres of a bank of bands in Hz, in place of ``fmin`` and ``fmax``.
    quality : float
        The ratio of centre to width of each band of ``freqs``.
    window, step : float | None
        The length of a sliding window and the distance between windows in s, by
        default half the length. Windows that touch a bad annotation are left out.
    average : bool
        Whether to average over epochs.
    """,
    "{context}": """
    sfreq : float | None
        The sampling rate of an array, in Hz.
    labels : list of Label | dict | path-like | None
        Regions that reduce SourceEstimates to one signal each.
    src : mne.SourceSpaces | None
        The source space of the SourceEstimates.
    n_jobs : int | None
        The number of threads; -1 is one for each core. It changes no result.
    verbose : bool | str | int | None
        MNE's log level, which also governs the progress bar.
    """,
    "{container}": """
    connectivity : mne_connectivity container
        Dense data are ``([n_epochs,] n_signals, n_signals[, n_freqs][, n_windows])``
        with ``[i, j]`` from source ``i`` to target ``j``. There is an epoch axis if
        ``average=False``, a frequency axis with ``freqs``, and a time axis (the
        windows' centres) with ``window``. ``attrs`` records settings and warnings.
        It has ``indices="all"``, unless pairs are chosen with ``compact=True``.
    """,
}
