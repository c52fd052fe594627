"""The input of a measure: signals in one or more bands, on a common time axis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._checks import check_number
from ..features.analytic import Filter, filter_edge
from ..inputs import Signals, time_window
from ..inputs.overlap import count_once
from ..inputs.time_frequency import TimeFrequency
from .bands import Band, band_warnings
from .kernels.pairs import Mapper, blocks

Scramble = Callable[[np.ndarray], np.ndarray]
Epochs = slice | np.ndarray
ALL = slice(None)
MIN_SAMPLES = 8
FILTER_VALUES = 2**16  # Filtered at once; more would not fit in the cache.
_MIN_FLAT = 32  # Fewer equal samples can be chance in a quantised recording.


class Recording(ABC):
    """What is left between ``tmin`` and ``tmax``.

    ``spans`` are the good ``(start, stop)`` samples, as positions in ``times``.
    Features hold these spans end to end. ``freqs`` is None where the result has no
    frequency axis.
    """

    spans: list[tuple[int, int]]
    freqs: np.ndarray | None
    settings: dict[str, Any]

    def __init__(self, given: Signals | TimeFrequency, tmin: Any, tmax: Any) -> None:
        self.given = given
        self.names, self.sfreq = given.names, given.sfreq
        self.n_epochs = len(given.data)
        self.crop = time_window(given.times, given.sfreq, tmin, tmax)
        self.times = given.times[self.crop]
        self.spans = [(0, len(self.times))]
        self.warnings = list(given.warnings)

    @property
    def n_bands(self) -> int:
        """The number of bands, which is 1 where there is no frequency axis."""
        return 1 if self.freqs is None else len(self.freqs)

    @abstractmethod
    def features(
        self,
        band: int,
        rows: np.ndarray,
        mapper: Mapper = map,
        scaled: bool = False,
        scramble: Scramble | None = None,
        epochs: Epochs = ALL,
    ) -> np.ndarray:
        """Give (n_epochs, n_rows, n_samples) of ``epochs``.

        ``scaled`` takes the band of n:m targets, and ``scramble`` makes surrogates.
        """

    @abstractmethod
    def check_varies(self, rows: np.ndarray, starts: np.ndarray, length: int) -> None:
        """Refuse a signal that is flat in any window of any epoch."""

    def _flat(self, row: int, epoch: int, where: str = "") -> ValueError:
        return ValueError(
            f"The channel {self.names[row]!r} is flat in epoch {epoch}{where}. Leave "
            "it out with picks, or drop or annotate that stretch as bad."
        )


class SignalRecording(Recording):
    """Signals that are filtered whole, and cropped afterwards."""

    def __init__(
        self,
        signals: Signals,
        bands: list[Band],
        tmin: Any,
        tmax: Any,
        analytic: bool,
        factor: float,
    ) -> None:
        super().__init__(signals, tmin, tmax)
        self.bands, self.analytic, self.factor = bands, analytic, factor
        self.freqs = np.array([b.center for b in bands]) if bands[0].center else None
        self.settings = (
            {} if bands[0].center else {"fmin": bands[0].fmin, "fmax": bands[0].fmax}
        )
        first, last = self.crop.start, self.crop.stop
        whole = signals.spans or [(0, len(signals.times))]
        whole = [
            (start, stop) for start, stop in whole if start < last and stop > first
        ]
        if not whole:
            raise ValueError(
                f"Bad annotations cover the window tmin={tmin}, tmax={tmax}. Move it."
            )
        longest = max(stop - start for start, stop in whole)
        if longest < MIN_SAMPLES:
            raise too_few(longest, MIN_SAMPLES)
        every = bands + [band.times(factor) for band in bands]
        for band in every:
            band.check(self.sfreq, longest)
        needed = max(band.length(self.sfreq) for band in every)
        self._whole = [(start, stop) for start, stop in whole if stop - start >= needed]
        self.spans = [
            (max(start, first) - first, min(stop, last) - first)
            for start, stop in self._whole
        ]
        self._filters: dict[bool, tuple[Band, list[Filter]]] = {}
        self.warnings += band_warnings(signals, every)
        if n_short := len(whole) - len(self._whole):
            self.warnings.append(
                f"{n_short} stretches between annotations are shorter than the filter "
                f"({needed / self.sfreq:.3g} s) and were left out: "
                f"{np.diff(self.spans).sum()} of "
                f"{np.diff(np.clip(whole, first, last)).sum()} good samples are used."
            )

    def features(
        self,
        band: int,
        rows: np.ndarray,
        mapper: Mapper = map,
        scaled: bool = False,
        scramble: Scramble | None = None,
        epochs: Epochs = ALL,
    ) -> np.ndarray:
        """Give (n_epochs, n_rows, n_samples) of ``epochs``."""
        chosen = self.bands[band].times(self.factor if scaled else 1)
        data = self.given.data[epochs]
        offset = self.crop.start
        if scramble is not None:
            # Surrogates go through the filter as the data do. They are made of the
            # stretch that it sees, since the rest may be of another kind.
            data, rows = data[:, rows], np.arange(len(rows))
            reach = round(filter_edge(chosen.fmin, chosen.fmax) * self.sfreq)
            for first, last in self._whole:
                seen = np.s_[
                    ..., max(first, offset - reach) : min(last, self.crop.stop + reach)
                ]
                data[seen] = scramble(data[seen])
        if chosen.is_open and not self.analytic and len(self.spans) == 1:
            data = data[..., offset + self.spans[0][0] : offset + self.spans[0][1]]
            return data if len(rows) == data.shape[1] else data[:, rows]
        filters = self._prepared(chosen, scaled)

        def filtered(epoch: Any, row: Any) -> Iterator[np.ndarray]:
            for apply, (first, last), (start, stop) in zip(
                filters, self._whole, self.spans, strict=True
            ):
                piece = apply(data[epoch, row, first:last])
                yield piece[..., offset + start - first : offset + stop - first]

        if len(filters) == 1 and data[:, 0].size * len(rows) <= FILTER_VALUES:
            return next(filtered(ALL, ALL if len(rows) == data.shape[1] else rows))
        n_series, n_samples = len(data) * len(rows), np.diff(self.spans).sum()
        tasks = blocks(n_series, FILTER_VALUES // data.shape[-1])
        result = np.empty((n_series, n_samples), complex if self.analytic else float)

        def fill(block: slice) -> None:
            epoch, row = np.divmod(np.arange(block.start, block.stop), len(rows))
            np.concatenate(list(filtered(epoch, rows[row])), axis=1, out=result[block])

        list(mapper(fill, tasks))
        return result.reshape(len(data), len(rows), n_samples)

    def _prepared(self, band: Band, scaled: bool) -> list[Filter]:
        """Give the filter of each span; only the latest band's are kept."""
        known = self._filters.get(scaled)
        if known is None or known[0] != band:
            lengths = np.diff(self._whole).ravel().tolist()
            filters = [band.filter(n, self.sfreq, self.analytic) for n in lengths]
            known = self._filters[scaled] = band, filters
        return known[1]

    def check_varies(self, rows: np.ndarray, starts: np.ndarray, length: int) -> None:
        """Refuse a signal that is flat in any window of any epoch."""
        kept = self.crop.start + np.concatenate([np.arange(*s) for s in self.spans])
        is_filtered = self.analytic or not self.bands[0].is_open
        if is_filtered and length < _MIN_FLAT:
            kept = np.concatenate([np.arange(*span) for span in self._whole])
            starts, length = np.zeros(1, int), len(kept)
        for row in rows:
            values = self.given.data[:, row, kept]
            is_change = values[:, 1:] != values[:, :-1]
            if is_change.all():
                continue
            changes = np.pad(is_change.cumsum(axis=1), [(0, 0), (1, 0)])
            is_flat = changes[:, starts + length - 1] == changes[:, starts]
            if is_flat.any():
                epoch, window = np.argwhere(is_flat)[0]
                time = self.given.times[kept[starts[window]]]
                raise self._flat(row, epoch, f" from {time:g} s")


class TFRRecording(Recording):
    """Complex coefficients or phases that the user has computed."""

    def __init__(
        self,
        tfr: TimeFrequency,
        tmin: Any,
        tmax: Any,
        fmin: Any,
        fmax: Any,
        freqs: Any,
        factor: float,
    ) -> None:
        super().__init__(tfr, tmin, tmax)
        if not (tfr.is_phase or np.iscomplexobj(tfr.data)):
            raise ValueError(
                "The EpochsTFR holds power, which has no phase. Compute it with "
                "output='complex'."
            )
        self.is_phase, known = tfr.is_phase, tfr.freqs
        low = -np.inf if fmin is None else check_number("fmin", fmin)
        high = np.inf if fmax is None else check_number("fmax", fmax)
        wanted = known if freqs is None else np.ravel(freqs).astype(float)
        wanted = wanted[(wanted >= low) & (wanted <= high)]
        matches = np.isclose(np.outer([1, factor], wanted)[..., None], known, rtol=1e-6)
        is_present = matches.any(axis=2).all(axis=0)
        if not is_present.any() or (freqs is not None and not is_present.all()):
            partner = "" if factor == 1 else f" and {factor:g} times each"
            raise ValueError(
                f"The EpochsTFR has the frequencies {known.round(3).tolist()}, which "
                f"lack those of freqs={freqs}, fmin={fmin}, fmax={fmax}{partner}. "
                "Choose among them."
            )
        self._places = matches[:, is_present].argmax(axis=2)
        self.freqs, self.settings = known[self._places[0]], {}

    def features(
        self,
        band: int,
        rows: np.ndarray,
        mapper: Mapper = map,
        scaled: bool = False,
        scramble: Scramble | None = None,
        epochs: Epochs = ALL,
    ) -> np.ndarray:
        """Give (n_epochs, n_rows, n_samples) of ``epochs``, at one frequency."""
        values = self.given.data[:, :, self._places[int(scaled), band], self.crop]
        values = values[epochs][:, rows]
        if self.is_phase:
            values = np.exp(1j * values.astype(float))
        values = values.astype(complex, copy=False)
        return values if scramble is None else scramble(values)

    def check_varies(self, rows: np.ndarray, starts: np.ndarray, length: int) -> None:
        """Refuse a signal that is zero throughout an epoch."""
        for row in rows:
            is_used = self.given.data[:, row, self._places[0, 0]].any(axis=-1)
            if not is_used.all():
                raise self._flat(row, int(np.argmin(is_used)))


def tested_part(given: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """Give the epochs and ``tmax``; for a test, such that no sample counts twice."""
    if not (options.get("is_tested") and options["average"]):
        return given, options["tmax"]
    window = time_window(given.times, given.sfreq, options["tmin"], options["tmax"])
    span = options["window"]
    if span is not None:
        span = max(round(check_number("window", span, above=0) * given.sfreq), 1)
    given, window = count_once(given, window, span)
    return given, given.times[window][-1]


def too_few(n_samples: int, needed: int) -> ValueError:
    """Build the error for an epoch or window that is too short."""
    return ValueError(
        f"Too few samples: an epoch or window has {n_samples}, and the measure needs "
        f"{needed}. Lengthen it; window, tmin and tmax are in seconds."
    )
