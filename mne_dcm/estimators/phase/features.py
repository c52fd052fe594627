"""Unwrapped phases from signals, from complex TFRs, or as they are given.

A filter distorts the phase near the ends of an epoch, so half a step is dropped there.
Errors of about 0.1 rad remain beside the dropped part.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from ..._checks import (
    check_band,
    check_integer,
    check_number,
    check_option,
    look_up,
)
from ..._saveable import saveable
from ...features import analytic
from ...features.base import Features, Signature
from ...inputs import Signals, read_signals, time_window
from ...inputs.breaks import piece_length
from ...inputs.overlap import count_once
from ...inputs.time_frequency import read_tfr
from ...inputs.usage import ENOUGH, usage_warnings
from .observers import EventSeries, Observer, Passband
from .quality import (
    Band,
    band_warnings,
    check_given,
    check_runs,
    frequency_warnings,
    rhythm_warnings,
)
from .series import (
    TWO_PI,
    correct_protophase,
    has_jitter,
    joins_events,
    mean_turn,
    memory,
    protophase_table,
    unwrap,
)

METHODS = ("hilbert", "morlet", "given")
Span = tuple[int, int]

_FWHM = 2 * np.sqrt(2 * np.log(2))  # Of a Gaussian, in standard deviations.
_MAX_SIGNED = 2**14  # Increments of an epoch.
_MIN_SPAN = 3  # Samples.
_MIN_TRIAL = 4  # In units of the phases' memory.
_LOCKED = 0.97  # A phase-locking value: a spread of a quarter of a radian.


@saveable
@dataclass(frozen=True, kw_only=True)
class Phases(Features):
    """Unwrapped phases in radians, (n_epochs, n_sources, n_times).

    Only the ``(start, stop)`` samples in ``spans`` hold phases; the rest is zero. Per
    source, ``freqs`` is the mean frequency in Hz and ``memory`` the time in s over
    which increments are nearly independent. ``jitter`` marks given phases with white
    noise on each sample. ``n_recorded`` and ``first_time`` describe an epoch before
    cropping, and ``is_continuous`` says that it was Raw. ``observers`` holds what each
    phase was seen through, where that is known.
    """

    data: np.ndarray
    times: np.ndarray
    sfreq: float
    spans: list[Span]
    bands: list[Band]
    freqs: np.ndarray
    memory: np.ndarray
    jitter: np.ndarray
    method: str
    n_recorded: int
    first_time: float
    is_continuous: bool
    observers: list[Observer] | None = None
    # The table that corrected each source's protophase, by its position.
    protophases: dict[int, np.ndarray] | None = None

    def resolutions(self) -> np.ndarray:
        """Give the shortest step in s that each band allows, and at least a cycle."""
        widths = [np.inf if band is None else band[1] - band[0] for band in self.bands]
        for index, observer in enumerate(self.observers or ()):
            widths[index] = observer.width if observer else widths[index]
        return 1 / np.minimum(widths, abs(self.freqs))

    def half_widths(self) -> np.ndarray:
        """Give half of each band in Hz; without one, a third of the frequency."""
        return np.array(
            [
                abs(freq) / 3 if band is None else (band[1] - band[0]) / 2
                for band, freq in zip(self.bands, self.freqs, strict=True)
            ]
        )

    def grid(self, span: Span, step: float) -> np.ndarray:
        """Give evenly spaced sample positions in a span, about ``step`` s apart."""
        start, last = span[0], span[1] - 1
        stride = max(step * self.sfreq, 1.0)
        # Interpolation would smooth rough phases, and a filter's outlasts a sample.
        if stride < 2 or self.memory.min() * self.sfreq < 1.5:
            return np.arange(start, last + 1, round(stride), dtype=float)
        return np.linspace(start, last, int((last - start) / stride + 0.35) + 1)

    def at(self, positions: np.ndarray, epochs: slice = slice(None)) -> np.ndarray:
        """Interpolate the phases, giving (n_epochs, n_sources, n_positions)."""
        before = positions.astype(int)
        values, shares = self.data[epochs][..., before], positions - before
        if shares.any():
            after = before + (shares > 0)
            values += shares * (self.data[epochs][..., after] - values)
        return values

    def signature(self, **settings: Any) -> Signature:
        """Sign the increments of the phases, which no flip of a sign changes."""
        parts, stride = {}, 1 + len(self.times) // _MAX_SIGNED
        for index, name in enumerate(self.source_names):
            turn = TWO_PI * self.freqs[index] * stride / self.sfreq
            steps = [
                np.diff(self.data[:, index, slice(*span, stride)])
                for span in self.spans
            ]
            # The offset keeps the rounding error of a regular rhythm from counting.
            parts[name] = np.hstack(steps) - 0.99 * turn
        return Signature.of({"features": "phase", **settings}, parts)

    def locking_warnings(self, edges: np.ndarray) -> list[str]:
        """Name the connected pairs whose phase difference hardly ever moves."""
        kept = np.concatenate([np.arange(*span) for span in self.spans])
        stride = 1 + len(kept) * len(self.data) // 2**13
        phases, locked = self.data[..., kept[::stride]], []
        for source, target, p, q in edges:
            psi = p * phases[:, source] - q * phases[:, target]
            if abs(np.exp(1j * psi).mean()) > _LOCKED:
                first, second = (self.source_names[i] for i in sorted((source, target)))
                locked.append(f"{first!r} and {second!r}")
        if not (pairs := "; ".join(dict.fromkeys(locked))):
            return []
        return [
            f"The phases of {pairs} are locked throughout, so the data "
            "show one point of their coupling and not its shape or direction. Add "
            "trials or times in which they are apart, and check for leakage."
        ]


def read_ratios(ratios: Any, names: Sequence[str]) -> np.ndarray:
    """Give each oscillator's whole number; it is 1 where none is given."""
    if ratios is not None and not isinstance(ratios, Mapping):
        raise TypeError(f"ratios must be a dict such as {{'A': 2}}; got {ratios!r}.")
    values = dict.fromkeys(names, 1)
    for name, ratio in (ratios or {}).items():
        look_up("oscillator in ratios", name, names)
        values[name] = check_integer(f"The ratio of {name!r}", ratio)
    return np.array(list(values.values()), dtype=np.int64)


def read_methods(method: Any, names: Sequence[str], known: Sequence[str]) -> list[str]:
    """Give each oscillator its method; it is "hilbert" where a dict names none."""
    if not isinstance(method, Mapping):
        return [method] * len(names)
    for name in method:
        look_up("oscillator in phase", name, dict.fromkeys(known))
    return [method.get(name, "hilbert") for name in names]


def read_rhythms(
    X: Any, y: Any, method: Any, *, labels: Any = None, src: Any = None, **choice: Any
) -> Any:
    """Read signals or a complex TFR, and refuse what cannot hold phases."""
    methods = list(method.values()) if isinstance(method, Mapping) else [method]
    for own in methods:
        check_option("phase", own, METHODS)
    if isinstance(X, mne.time_frequency.BaseTFR):
        if labels is not None or src is not None:
            raise ValueError("labels and src do not apply to a TFR. Leave them out.")
        tfr = read_tfr(X, y, **choice)
        if not (np.iscomplexobj(tfr.data) or tfr.is_phase) or tfr.baseline is not None:
            raise ValueError(
                "The EpochsTFR holds power or is baseline-corrected, so it has no "
                "phase. Compute it with output='complex' and apply no baseline."
            )
        return tfr
    if "given" in methods and getattr(X, "baseline", None) is not None:
        raise ValueError(
            f"The phases are baseline-corrected over {X.baseline}, which shifts their "
            "differences in every epoch. Make the Epochs with baseline=None."
        )
    signed = "given" not in methods
    return read_signals(X, y, labels=labels, src=src, signed=signed, **choice)


def extract_phases(
    rhythms: Any,
    bands: Sequence[Band],
    method: str | list[str],
    *,
    n_cycles: float | None = None,
    protophase: bool = False,
    protophases: dict[int, np.ndarray] | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
) -> Phases:
    """Take the phases of whole epochs, then crop them and drop uncertain edges.

    ``rhythms`` is from :func:`read_rhythms`, and may be overwritten. ``protophases``
    holds the corrections of earlier phases, to use in place of new ones.
    """
    check_option("protophase", protophase, (True, False))
    if n_cycles is not None:
        n_cycles = check_number("n_cycles", n_cycles, above=0)
    sfreq, n_times = rhythms.sfreq, len(rhythms.times)
    window = time_window(rhythms.times, sfreq, tmin, tmax)
    rhythms, window = count_once(rhythms, window)
    methods = method if isinstance(method, list) else [method] * len(bands)
    if isinstance(rhythms, Signals):
        data, spans, notes = _from_signals(rhythms, bands, methods, n_cycles)
    else:
        data, spans, notes = _from_tfr(rhythms, bands), [(0, n_times)], []
        methods = ["tfr"] * len(bands)
    turns = [mean_turn(_runs(data, index, spans)) for index in range(len(bands))]
    scales = [
        _time_scales(band, own, n_cycles, turn * sfreq / TWO_PI)
        for band, own, turn in zip(bands, methods, turns, strict=True)
    ]
    edge = int(np.ceil(max(edge for edge, _ in scales) * sfreq - 1e-6))
    sound = _clip([(start + edge, stop - edge) for start, stop in spans], 0, n_times)
    spans = _clip(sound, window.start, window.stop)
    if not spans:
        raise ValueError(
            f"Too few samples are left between tmin={tmin} and tmax={tmax} once "
            f"{edge / sfreq:.3g} s is dropped at each edge of the data. Use longer "
            "epochs, a longer window or a wider band."
        )
    notes += rhythms.warnings
    if len(runs_given := getattr(rhythms, "spans", None) or []) > 1:
        n_good = np.diff(np.clip(runs_given, window.start, window.stop)).sum()
        reason = (
            f"each run between annotations loses {edge / sfreq:.3g} s at both ends, "
            "and those shorter than the filter are left out."
        )
        n_used = np.diff(spans).sum()
        # The edges are lost in epochs too, and alone are no cause for a warning.
        is_slight = n_used + 2 * edge * len(spans) >= ENOUGH * n_good
        notes += usage_warnings(n_used, n_good, reason, is_expected=is_slight)
    facts, observers, tables = [], [], dict(protophases or {})
    for index, (name, own, (_, nominal)) in enumerate(
        zip(rhythms.names, methods, scales, strict=True)
    ):
        observer: Observer = _passband(rhythms, bands[index], own, n_cycles)
        if own == "given":
            check_given(name, turns[index], n_times)
            if joins_events(_runs(data, index, spans)):
                observer, nominal = EventSeries(), TWO_PI / abs(turns[index]) / sfreq
        observers.append(observer)
        has_events = isinstance(observer, EventSeries)
        if protophase and not has_events and protophases is None:
            tables[index] = protophase_table(_runs(data, index, sound))
        if index in tables:
            data[:, index] = correct_protophase(data[:, index], tables[index])
        runs = _runs(data, index, spans)
        lag = memory(
            runs, nominal and nominal * sfreq, own == "given" and not has_events
        )
        freq = mean_turn(runs) * sfreq / TWO_PI
        facts.append((freq, lag / sfreq, lag == 1 and has_jitter(runs)))
        notes += frequency_warnings(name, freq, bands[index])
        if own == "hilbert" and bands[index] is None:
            notes += rhythm_warnings(name, runs)
    for (_, stop), (start, _) in zip(spans, spans[1:], strict=False):
        data[..., stop:start] = 0.0
    first, last = spans[0][0], spans[-1][1]
    freqs, memories, jitter = map(np.array, zip(*facts, strict=True))
    return Phases(
        source_names=list(rhythms.names),
        conditions=rhythms.conditions,
        warnings=list(dict.fromkeys(notes)),
        data=data[..., first:last],
        times=rhythms.times[first:last],
        sfreq=sfreq,
        spans=[(start - first, stop - first) for start, stop in spans],
        bands=list(bands),
        freqs=freqs,
        memory=memories,
        jitter=jitter,
        method=next((own for own in methods if own != "given"), "given"),
        n_recorded=n_times,
        first_time=float(rhythms.times[0]),
        is_continuous=getattr(rhythms, "spans", None) is not None,
        observers=observers,
        protophases=tables,
    )


def cut_into_trials(phases: Phases) -> Phases:
    """Cut the runs of a broken Raw into epochs of one length."""
    if len(phases.spans) == 1:
        return phases
    sizes, sfreq = np.diff(phases.spans).ravel(), phases.sfreq
    shortest = max(round(_MIN_TRIAL * phases.memory.max() * sfreq), _MIN_SPAN)
    length = piece_length(sizes, shortest, int(sizes.max()))
    starts = [
        at
        for first, stop in phases.spans
        for at in range(first, stop - length + 1, length)
    ]
    reason = f"the runs between annotations are cut into {length / sfreq:.3g} s."
    notes = usage_warnings(len(starts) * length, sizes.sum(), reason)
    edge = float(phases.memory.max()) / 2 * (phases.method != "given")
    return replace(
        phases,
        data=np.array([phases.data[0, :, at : at + length] for at in starts]),
        times=np.arange(length) / sfreq,
        spans=[(0, length)],
        conditions=replace(phases.conditions, index=np.zeros(len(starts), int)),
        warnings=[*phases.warnings, *notes],
        n_recorded=length + round(2 * edge * sfreq),
        first_time=-edge,
        is_continuous=False,
    )


def copy_channels(rhythms: Any, channels: Mapping[str, str]) -> Any:
    """Put oscillators in the place of their channels, of which they may share one."""
    rows, names = [], []
    for row, channel in enumerate(rhythms.names):
        own = [name for name, origin in channels.items() if origin == channel]
        names += own or [channel]
        rows += [row] * max(len(own), 1)
    for channel in channels.values():
        look_up("channel", channel, rhythms.names)
    if len(set(names)) < len(names):
        raise ValueError(f"channels gives a name twice: {names}. Rename an oscillator.")
    return replace(rhythms, data=rhythms.data[:, rows], names=names)


def _runs(data: np.ndarray, index: int, spans: list[Span]) -> list[np.ndarray]:
    return [data[:, index, start:stop] for start, stop in spans]


def _clip(spans: list[Span], first: int, last: int) -> list[Span]:
    clipped = [(max(start, first), min(stop, last)) for start, stop in spans]
    return [(start, stop) for start, stop in clipped if stop - start >= _MIN_SPAN]


def _wavelet(band: Band, n_cycles: float | None) -> tuple[float, float]:
    """Give the frequency and cycles; by default its gain is half at the band's ends."""
    if band is None:
        raise ValueError("phase='morlet' needs a band for each source. Give one.")
    center = (band[0] + band[1]) / 2
    return center, n_cycles or _FWHM * center / (band[1] - band[0])


def _passband(
    rhythms: Any, band: Band, method: str, n_cycles: float | None
) -> Passband | None:
    """Describe the filter of a method; a TFR does not record its wavelets."""
    if method == "hilbert" and band is not None:
        return Passband.butterworth(*band)
    if method == "morlet":
        center, cycles = _wavelet(band, n_cycles)
        return Passband.wavelets(np.array([center]), cycles)
    if method == "tfr" and n_cycles is not None:
        return Passband.wavelets(rhythms.freqs[_within(rhythms, band)], n_cycles)
    return None


def _within(tfr: Any, band: Band) -> np.ndarray:
    low, high = band or (-np.inf, np.inf)
    return (tfr.freqs > low - 1e-9) & (tfr.freqs < high + 1e-9)


def _time_scales(
    band: Band, method: str, n_cycles: float | None, freq: float
) -> tuple[float, float | None]:
    """Give the edge to drop and the memory that the method implies, in s."""
    if band is None:
        period = 1 / max(abs(freq), 1e-9)
        return (0.0, None) if method == "given" else (period, period)
    center, width = (band[0] + band[1]) / 2, band[1] - band[0]
    if method in ("morlet", "tfr"):
        width = _FWHM * center / _wavelet(band, n_cycles)[1]
    # Within a cycle, a phase shows the shape of the wave and not its timing.
    nominal = 1 / min(width, center)
    return (0.0 if method == "given" else nominal / 2), nominal


def _from_signals(
    signals: Signals, bands: Sequence[Band], methods: list[str], n_cycles: float | None
) -> tuple[np.ndarray, list[Span], list[str]]:
    data, sfreq, notes = signals.data, signals.sfreq, []
    spans = signals.spans or [(0, data.shape[-1])]
    longest = max(stop - start for start, stop in spans)
    shortest = 2
    for band, method in zip(bands, methods, strict=True):
        if band is not None:
            check_band(*band, sfreq)
        if band is not None and method == "hilbert":
            analytic.check_filter(*band, sfreq, longest)
            shortest = max(shortest, analytic.filter_length(*band, sfreq))
        if method == "morlet":
            analytic.check_wavelets(*_wavelet(band, n_cycles), sfreq, longest)
            length = analytic.wavelet_length(*_wavelet(band, n_cycles), sfreq)
            shortest = max(shortest, length)
    spans = [(start, stop) for start, stop in spans if stop - start >= shortest]
    for index, (name, band) in enumerate(zip(signals.names, bands, strict=True)):
        runs, method = _runs(data, index, spans), methods[index]
        check_runs(name, runs)
        if method != "given" and band is not None:
            notes += band_warnings(signals, band, max(runs, key=np.size))
        turn = None if band is None else np.pi * (band[0] + band[1]) / sfreq
        for run in runs:
            if method == "given":
                run[:] = unwrap(run, turn)
                continue
            if method == "morlet":
                wavelet = _wavelet(band, n_cycles)
                values = analytic.morlet_coefficients(run, sfreq, *wavelet)[:, 0]
            else:
                values = analytic.analytic_signal(run, sfreq, *(band or (None, None)))
            run[:] = unwrap(np.angle(values), turn)
    return data, spans, notes


def _from_tfr(tfr: Any, bands: Sequence[Band]) -> np.ndarray:
    """Sum the wavelets within each band, which makes a zero-phase band-pass."""
    data = np.empty((*tfr.data.shape[:2], len(tfr.times)))
    for index, band in enumerate(bands):
        low, high = band or (tfr.freqs.min(), tfr.freqs.max())
        inside = _within(tfr, band)
        if not inside.any():
            raise ValueError(
                f"The TFR has no frequency from {low:g} to {high:g} Hz; it spans "
                f"{tfr.freqs.min():g} to {tfr.freqs.max():g} Hz. Change the band."
            )
        if tfr.sfreq < high - low:
            raise ValueError(
                f"The TFR is decimated to {tfr.sfreq:g} Hz, too slow to follow a phase "
                f"in a band {high - low:g} Hz wide. Lower decim."
            )
        values = tfr.data[:, index][:, inside]
        angles = np.angle((np.exp(1j * values) if tfr.is_phase else values).sum(axis=1))
        check_runs(tfr.names[index], [angles])
        data[:, index] = unwrap(angles, TWO_PI * tfr.freqs[inside].mean() / tfr.sfreq)
    return data


def one_band(X: Any, fmin: float | None, fmax: float | None, method: str) -> Band:
    """Read the band that all sources share, which signals cannot do without."""
    if fmin is not None and fmax is not None:
        return check_band(fmin, fmax)
    has_phases = method == "given" or isinstance(X, mne.time_frequency.BaseTFR)
    if fmin is not None or fmax is not None or not has_phases:
        raise ValueError(
            f"A phase needs a band; got fmin={fmin} and fmax={fmax}. Give both in Hz, "
            "such as fmin=4, fmax=8."
        )
    return None


def read_bands(
    bands: Any, names: list[str], known: list[str], methods: list[str]
) -> list[Band]:
    """Give each oscillator its band; ``known`` is the names that may have one."""
    if not isinstance(bands, Mapping):
        bands = dict.fromkeys(names, bands)
    for name in bands:
        look_up("oscillator in bands", name, dict.fromkeys(known))
    signals = [n for n, own in zip(names, methods, strict=True) if own != "given"]
    if missing := [name for name in signals if name not in bands]:
        raise ValueError(
            f"bands has no band for {missing[:5]}. Add one, or choose the "
            "oscillators with picks, as in picks=list(bands)."
        )
    chosen = [bands.get(name) for name in names]
    for band in chosen:
        if band is not None and np.shape(band) != (2,):
            raise ValueError(f"A band must be (fmin, fmax) in Hz; got {band!r}.")
    return [None if band is None else check_band(*band) for band in chosen]
