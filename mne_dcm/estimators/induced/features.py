"""The features of induced responses: baseline-corrected power in a few modes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from ..._checks import check_integer, check_number, check_option, look_up
from ..._logging import logger
from ...features.analytic import wavelet_length
from ...features.base import Features, Signature
from ...inputs import time_window
from .grand_average import Recording, blaming, check_alike, grand_average
from .model import Observer
from .noise import build_observer, expected_wavelets, recognize_wavelets
from .power import Power, Trials, average_power
from .quality import EDGE, band_warnings, edge_warnings, offset_warnings
from .rhythms import Rhythms

Interval = tuple[float, float]

_MIN_TIMES = 8
_JUDGED = 8  # Samples of the noise that suffice to recognise the wavelets.
_OTHER_WAVELETS = (
    "The noise of this TFR is not what wavelets of n_cycles give, so a general noise "
    "model was used. Pass the n_cycles that the TFR was computed with."
)


@dataclass(frozen=True, kw_only=True)
class InducedFeatures(Features):
    """Power, (n_conditions, n_sources, n_freqs, n_times), and what a fit needs of it.

    ``states`` is its projection on ``modes``, (n_conditions, n_states, n_times).
    ``background``, (n_sources, n_freqs), is what the baseline took away, if known,
    and ``rest_until`` the time at which the baseline ends. ``guesses_errors`` says
    that neither the trials nor the spectrum told how the power errs.
    """

    power: np.ndarray
    freqs: np.ndarray
    times: np.ndarray
    sfreq: float
    counts: np.ndarray
    modes: np.ndarray
    states: np.ndarray
    unit: str
    background: np.ndarray | None
    rest_until: float
    guesses_errors: bool
    wavelet_sds: np.ndarray
    observer: Observer
    noise_freqs: np.ndarray
    noise_spectra: np.ndarray
    signature: Signature


def source_groups(merge: Any) -> dict[str, list[str]]:
    """Check the ``average_sources`` argument."""
    if merge is not None and not isinstance(merge, Mapping):
        raise TypeError(
            "average_sources must be a dict, as in {'M': ['M-lh', 'M-rh']}; got "
            f"{merge!r}."
        )
    groups = {
        str(name): [members] if isinstance(members, str) else list(members)
        for name, members in (merge or {}).items()
    }
    listed = [member for members in groups.values() for member in members]
    if not all(groups.values()) or len(set(listed)) < len(listed):
        raise ValueError(
            f"average_sources must give each source channels of its own; got {merge!r}."
        )
    return groups


def merged_sources(
    names: list[str], merge: Any, *, needs_all: bool = True
) -> dict[str, list[int]]:
    """Give the signals of each source, in the order in which they first appear."""
    groups = source_groups(merge)
    if not needs_all:
        groups = {
            name: [member for member in members if member in names] or members
            for name, members in groups.items()
        }
    owners = {member: name for name, members in groups.items() for member in members}
    for member in owners:
        look_up("channel", member, names)
    sources: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        if name in groups and name not in owners:
            raise ValueError(
                f"{name!r} is both a channel and an average of others. Rename it in "
                "average_sources."
            )
        sources.setdefault(owners.get(name, name), []).append(index)
    return sources


def induced_features(
    trials: Trials,
    sources: dict[str, list[int]],
    *,
    freqs: Any,
    n_cycles: Any,
    n_modes: int,
    modes: Any,
    baseline: Any,
    log: bool,
    tmin: float | None,
    tmax: float | None,
    subtract_evoked: bool,
    equalize_counts: bool,
    name: Any = None,
    others: Iterable[Recording] | None = None,
) -> InducedFeatures:
    """Compute the features; ``sources`` is from :func:`merged_sources`.

    With ``others`` they are those of a grand average, where ``trials`` have ``name``.
    """
    check_option("log", log, (True, False))
    check_option("subtract_evoked", subtract_evoked, (True, False))
    check_option("equalize_counts", equalize_counts, (True, False))
    freqs, cycles = _check_wavelets(trials, freqs, n_cycles)
    sds, times, sfreq = cycles / (2 * np.pi * freqs), trials.times, trials.sfreq
    basis = _check_modes(modes, n_modes, freqs)
    is_tfr = trials.freqs is not None
    is_treated = trials.is_signed or trials.baseline is not None
    if log and trials.is_signed:
        logger.info("The TFR has negative values, so its log is not taken again.")
    takes_log = bool(log) and not trials.is_signed
    is_raw = not (is_treated or (is_tfr and not log and baseline is None))
    inner = _inner_times(times, EDGE * sds.max()) if is_raw else (times[0], times[-1])
    if not is_tfr:  # Fail before the slow part.
        _window(trials, tmin, tmax, inner), _baseline(trials, baseline, inner)
    first, last = times[time_window(times, sfreq, tmin, tmax)][[0, -1]]
    judged, own = (
        _clear_of_edges(trials, tmin, tmax, sds.max()),
        Recording(trials, sources, name),
    )

    def power_of(recording: Recording) -> Power:
        check_alike(own, recording)
        with blaming(recording.name):
            _check_wavelets(recording.trials, freqs, cycles)
            notes = band_warnings(recording.trials, freqs)
            power = average_power(
                recording.trials.separate(min(last, inner[1]) - max(first, inner[0])),
                freqs,
                cycles,
                log=takes_log,
                subtract_evoked=subtract_evoked,
                equalize_counts=equalize_counts,
            )
        power = replace(power, warnings=notes + power.warnings)
        return _merge(power, [recording.sources[key] for key in sources], judged)

    if others is None:
        mean = power_of(own)
    else:
        mean = grand_average((r.name, power_of(r)) for r in chain([own], others))
    # The samples of noise go through each step with the conditions, after them.
    n_conditions, warnings = len(mean.values), list(mean.warnings)
    both = np.concatenate([mean.values, mean.noise])
    weights = np.sqrt(mean.counts / mean.counts.mean())[:, None, None, None]
    clear = both[..., judged]
    clear = clear[n_conditions:][:_JUDGED] if len(mean.noise) else clear * weights
    rhythms = Rhythms(mean.spectra, freqs, sds) if is_raw and takes_log else None
    if is_tfr:
        logs = [takes_log] if is_raw and trials.nave is None else [True, False]
        wavelets = recognize_wavelets(clear, freqs, sds, sfreq, logs, rhythms)
        if wavelets is None:
            logger.info("The TFR's noise is not that of Morlet wavelets of n_cycles.")
            if trials.method == "unknown":
                inner = times[0], times[-1]
            elif trials.method == "morlet" and len(mean.noise):
                warnings.append(_OTHER_WAVELETS)
    else:
        wavelets = expected_wavelets(clear, freqs, sds, sfreq, takes_log)
    window = _window(trials, tmin, tmax, inner)
    rest, background = _baseline(trials, baseline, inner), None
    if rest is not None:
        levels = both[..., rest].mean(axis=3, keepdims=True)
        both -= levels
        background = np.average(levels[:n_conditions, ..., 0], 0, mean.counts)
    if not is_tfr:
        warnings += edge_warnings(times, [window, rest or window], sds.max())
    power = both[:n_conditions, ..., window].copy()
    if rest is None and times[window][0] <= 0:
        warnings += offset_warnings(power)
    if basis is None:
        basis = _principal_modes(power * weights, n_modes)
    states = (basis.T @ both[..., window]).reshape(len(both), -1, power.shape[-1])
    states, noise = states[:n_conditions], states[n_conditions:]
    observer, noise_freqs, spectra = build_observer(
        times[window],
        sfreq,
        basis,
        wavelets,
        _level_variance(trials, window, rest),
        noise,
        states,
        rhythms,
    )
    # Values of unknown origin need not be power, so nothing is said of them.
    is_unaided = rhythms is None if wavelets else trials.method != "unknown"
    settings = {
        "features": "induced power",
        "number of modes": basis.shape[1],
        "number of values": len(noise_freqs),
        "noise model": "any" if wavelets is None else f"{cycles.mean():.4g} cycles",
    }
    parts = {
        f"{condition}/{name}": basis @ (basis.T @ power[at, source])
        for at, condition in enumerate(mean.conditions.names)
        for source, name in enumerate(sources)
    }
    return InducedFeatures(
        source_names=list(sources),
        conditions=mean.conditions,
        warnings=warnings,
        power=power,
        freqs=freqs,
        times=times[window].copy(),
        sfreq=sfreq,
        counts=mean.counts,
        modes=basis,
        states=states,
        unit="log power" if takes_log else "power" if is_raw else "TFR's unit",
        background=background if is_raw else None,
        rest_until=_rest_interval(trials, rest, (-np.inf, -np.inf))[1] - 1e-9,
        guesses_errors=is_unaided and not len(noise),
        wavelet_sds=sds,
        observer=observer,
        noise_freqs=noise_freqs,
        noise_spectra=spectra,
        signature=Signature.of(settings, parts),
    )


def _merge(power: Power, sources: list[list[int]], window: slice) -> Power:
    """Average the signals of each source, and take its spectrum in the window."""
    values, noise = (
        np.stack([part[:, rows].mean(axis=1) for rows in sources], axis=1)
        for part in (power.values, power.noise)
    )
    spectra = np.average(values[..., window].mean(axis=3), 0, power.counts)
    return replace(power, values=values, noise=noise, spectra=spectra[None])


def _check_wavelets(
    trials: Trials, freqs: Any, n_cycles: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Give rising frequencies and the number of cycles at each."""
    if freqs is None:
        freqs = _default_freqs(trials) if trials.freqs is None else trials.freqs
    values, cycles = np.array(freqs, float, ndmin=1), np.array(n_cycles, float, ndmin=1)
    is_valid = values.ndim == 1 and np.isfinite(values).all() and (values > 0).all()
    if not is_valid or not 0 < len(np.unique(values)) == len(values):
        raise ValueError(f"freqs must be distinct positive numbers; got {freqs!r}.")
    is_usable = np.isfinite(cycles) & (cycles > 0)
    if cycles.shape not in ((1,), values.shape) or not is_usable.all():
        raise ValueError(
            f"n_cycles must be one positive number or {len(values)}; got {n_cycles!r}."
        )
    order = np.argsort(values)
    values, cycles = values[order], np.broadcast_to(cycles, values.shape)[order]
    if trials.freqs is not None:
        absent = values[abs(values[:, None] - trials.freqs).min(axis=1) > 1e-4]
        if len(absent):
            raise ValueError(
                f"The TFR does not hold {absent[0]:g} Hz. Leave freqs out, or choose "
                "among the TFR's own."
            )
        return values, cycles
    if values[-1] >= trials.sfreq / 2:
        raise ValueError(
            f"freqs reach {values[-1]:g} Hz, at or past the Nyquist frequency "
            f"({trials.sfreq / 2:g} Hz). Lower them."
        )
    longest = np.argmax(cycles / values)
    reach = 5 * cycles[longest] / (2 * np.pi * values[longest])
    if wavelet_length(values[longest], cycles[longest], trials.sfreq) > len(
        trials.times
    ):
        raise ValueError(
            f"The wavelet at {values[longest]:g} Hz ({2 * reach:.2f} s) is longer than "
            f"the epoch ({np.ptp(trials.times):.2f} s). Use longer epochs, higher "
            "freqs or fewer n_cycles."
        )
    return values, cycles


def _default_freqs(trials: Trials) -> np.ndarray:
    """Give the paper's frequencies, as far as the sampling and the filters allow."""
    top = 0.4 * trials.sfreq
    if trials.info is not None:
        top = min(top, trials.info["lowpass"])
    return np.arange(9.0, max(min(top, 99.0), 9.0) + 1e-6, 2.0)


def _check_modes(modes: Any, n_modes: int, freqs: np.ndarray) -> np.ndarray | None:
    """Give the modes to reuse, if any."""
    if modes is None:
        if check_integer("n_modes", n_modes) > len(freqs):
            raise ValueError(
                f"n_modes={n_modes} exceeds the {len(freqs)} frequencies. Lower it."
            )
        return None
    if hasattr(modes, "modes_"):
        if modes.freqs_.shape != freqs.shape or not np.allclose(modes.freqs_, freqs):
            raise ValueError(
                "modes comes from a fit with other frequencies. Pass its freqs_ too."
            )
        modes = modes.modes_
    if not isinstance(modes, np.ndarray | list | tuple):
        raise TypeError(
            f"modes must be an array or a fitted InducedDCM; got {modes!r}."
        )
    basis = np.array(modes, dtype=float)
    if basis.ndim != 2 or len(basis) != len(freqs) or not basis.size:
        raise ValueError(
            f"modes has shape {basis.shape}; give ({len(freqs)}, n_modes), a row for "
            "each frequency."
        )
    if not np.allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-5):
        raise ValueError(
            "The columns of modes must be orthonormal. Use numpy.linalg.qr(modes)[0]."
        )
    return basis


def _principal_modes(power: np.ndarray, n_modes: int) -> np.ndarray:
    flat = np.moveaxis(power, 2, 0).reshape(power.shape[2], -1)
    variances, vectors = np.linalg.eigh(flat @ flat.T)
    rank = int(np.sum(variances > 1e-12 * variances[-1]))
    if rank < n_modes:
        raise ValueError(
            f"The power varies in {rank} spectral modes only, and n_modes={n_modes}. "
            "Lower n_modes."
        )
    modes = vectors[:, ::-1][:, :n_modes]
    return modes * np.sign(modes[abs(modes).argmax(axis=0), np.arange(n_modes)])


def _inner_times(times: np.ndarray, margin: float) -> Interval:
    """Leave a margin at both ends; round times suit any sampling rate."""
    first = np.ceil((times[0] + margin) / 0.02) * 0.02
    return first, np.floor((times[-1] - margin) / 0.02) * 0.02


def _clear_of_edges(trials: Trials, tmin: Any, tmax: Any, sd: float) -> slice:
    """Give the samples from which to judge the noise."""
    window = time_window(trials.times, trials.sfreq, tmin, tmax)
    margin = min(round(EDGE * sd * trials.sfreq), len(trials.times) // 4)
    start, stop = (
        max(window.start, margin),
        min(window.stop, len(trials.times) - margin),
    )
    return slice(start, stop) if stop - start >= _MIN_TIMES else window


def _window(trials: Trials, tmin: Any, tmax: Any, inner: Interval) -> slice:
    window = time_window(
        trials.times,
        trials.sfreq,
        inner[0] if tmin is None else tmin,
        inner[1] if tmax is None else tmax,
    )
    n_times = window.stop - window.start
    if n_times < _MIN_TIMES or n_times < 0.2 * trials.sfreq:
        raise ValueError(
            f"Too few samples: the window has {n_times} and lasts "
            f"{n_times / trials.sfreq:.3g} s; it needs {_MIN_TIMES} and 0.2 s. Widen "
            "tmin and tmax."
        )
    return window


def _baseline(trials: Trials, baseline: Any, inner: Interval) -> slice | None:
    """Give the samples whose mean is subtracted."""
    if baseline is None or (trials.baseline is not None and trials.is_signed):
        return None
    if not isinstance(baseline, tuple | list | np.ndarray) or len(baseline) != 2:
        raise ValueError(f"baseline must be None or (start, end); got {baseline!r}.")
    times, slack = trials.times, 1e-3 / trials.sfreq
    # A corrected TFR that is positive holds ratios, which its own interval centres.
    given = baseline if trials.baseline is None else trials.baseline
    start, end = (
        default if time is None else check_number("An end of baseline", time)
        for default, time in zip(inner, given, strict=True)
    )
    inside = np.flatnonzero((times >= start - slack) & (times <= end + slack))
    step = 1 / trials.sfreq
    if len(inside) > 1 and times[0] - step <= start and end <= times[-1] + step:
        return slice(inside[0], inside[-1] + 1)
    if trials.baseline is not None:
        return None
    raise ValueError(
        f"baseline={tuple(baseline)} must hold several samples within the data's "
        f"{times[0]:g} to {times[-1]:g} s, of which {inner[0]:g} to {inner[1]:g} s are "
        "clear of the wavelets' edge effects. Change it or start the epochs earlier."
    )


def _rest_interval(trials: Trials, rest: slice | None, default: Interval) -> Interval:
    """Give the ends of the baseline, whether it was subtracted here or before."""
    if rest is None:
        return trials.baseline or default
    return float(trials.times[rest][0]), float(trials.times[rest][-1])


def _level_variance(trials: Trials, window: slice, rest: slice | None) -> float:
    """Give the factor by which the baseline's error inflates that of the mean level."""
    times = trials.times
    start, end = _rest_interval(trials, rest, (min(times[0], -0.3), 0.0))
    first, last = times[window][[0, -1]]
    # A window that holds much of the baseline has the contrast with it already.
    if min(end, last) - max(start, first) >= (end - start) / 2:
        return np.inf
    return 1 + (last - first) / (end - start)
