"""Band-passed signals, analytic signals and Morlet coefficients, of plain arrays.

Time is the last axis. Pass whole epochs and crop afterwards: values within
:func:`filter_edge` or :func:`wavelet_edge` of either end are less certain.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import fft

from .._checks import check_band, check_number
from .._compile import SAFE_FASTMATH, kernel

Filter = Callable[[np.ndarray], np.ndarray]

_MIN_CYCLES = 2  # Of a band's centre, in an epoch.
_ORDER = 4  # Of the Butterworth filter, in each direction.
_PADDING = 4  # In units of the filter's edge.


def check_filter(
    fmin: Any, fmax: Any, sfreq: float, n_times: int | None = None
) -> tuple[float | None, float | None]:
    """Return a band, open where an end is None, that epochs this long can hold."""
    if fmin is None and fmax is None:
        return None, None
    band: tuple[float | None, float | None]
    if fmin is None or fmax is None:
        name, value = ("fmax", fmax) if fmin is None else ("fmin", fmin)
        center = check_number(name, value, above=0)
        if center >= sfreq / 2:
            raise ValueError(
                f"{name} ({center:g} Hz) is at or past the Nyquist frequency "
                f"({sfreq / 2:g} Hz). Lower {name}."
            )
        band = (None, center) if fmin is None else (center, None)
    else:
        band = check_band(fmin, fmax, sfreq)
    length = filter_length(band[0], band[1], sfreq)
    if n_times is not None and n_times < length:
        raise ValueError(
            f"Too few samples: the filter for fmin={band[0]}, fmax={band[1]} Hz is "
            f"longer than the epoch ({length / sfreq:.3g} against "
            f"{n_times / sfreq:.3g} s). Use longer epochs or higher frequencies."
        )
    return band


def filter_length(fmin: float | None, fmax: float | None, sfreq: float) -> int:
    """Give the fewest samples that are worth filtering."""
    if fmin is None and fmax is None:
        return 2
    center = ((fmin or 0.0) + (fmax or sfreq / 2)) / 2
    return int(_MIN_CYCLES * sfreq / center)


def filter_edge(fmin: float | None, fmax: float | None) -> float:
    """Give the time, in s, that holds the main lobe of one side of the filter."""
    scales = [edge for edge in (fmin, fmax) if edge is not None]
    if fmin is not None and fmax is not None:
        scales.append(fmax - fmin)
    return 1 / min(scales) if scales else 0.0


def filter_gain(
    freqs: np.ndarray, fmin: float | None, fmax: float | None
) -> np.ndarray:
    """Give the gain of a Butterworth filter that is run forwards and backwards.

    It is the analogue filter's, so the same at any sampling rate, and 1/2 at the edges.
    """
    with np.errstate(divide="ignore", over="ignore"):
        if fmin is not None and fmax is not None:
            detuning = (freqs - fmin * fmax / freqs) / (fmax - fmin)
        elif fmin is not None:
            detuning = fmin / freqs
        else:
            detuning = freqs / (fmax or np.inf)
        return 1 / (1 + detuning ** (2 * _ORDER))


def band_pass(
    data: np.ndarray, sfreq: float, fmin: float | None, fmax: float | None
) -> np.ndarray:
    """Filter with no phase shift and remove the mean; None leaves an end open."""
    return band_filter(data.shape[-1], sfreq, fmin, fmax, analytic=False)(data)


def analytic_signal(
    data: np.ndarray, sfreq: float, fmin: float | None = None, fmax: float | None = None
) -> np.ndarray:
    """Give :func:`band_pass` plus i times its Hilbert transform.

    With no band this is ``scipy.signal.hilbert`` of the data less their mean.
    """
    return band_filter(data.shape[-1], sfreq, fmin, fmax, analytic=True)(data)


def band_filter(
    n_times: int, sfreq: float, fmin: Any, fmax: Any, *, analytic: bool
) -> Filter:
    """Prepare :func:`band_pass` or :func:`analytic_signal` for series of one length."""
    fmin, fmax = check_filter(fmin, fmax, sfreq, n_times)
    size, cycle = n_times, 0
    if fmin is not None or fmax is not None:
        padding = min(_PADDING * filter_edge(fmin, fmax) * sfreq, 8 * n_times)
        size = fft.next_fast_len(n_times + int(padding) + 1, real=True)
        cycle = int(np.clip(sfreq / (fmin or 2 * fmax), 1, n_times))
    trend = np.zeros(n_times) if fmin is None else np.linspace(-1, 1, n_times)
    trend /= np.linalg.norm(trend) or 1.0
    blend = np.sin(np.linspace(0, np.pi / 2, size - n_times)) ** 2
    gain = filter_gain(fft.rfftfreq(size, 1 / sfreq), fmin, fmax) / size
    if analytic:
        gain[1 : (size + 1) // 2] *= 2
    return _Convolution(trend, cycle, blend, gain.astype(complex), size, analytic)


@dataclass(frozen=True)
class _Convolution:
    """A product of spectra over ``size`` samples, of which the first ``delay`` go.

    ``gain`` is in the order of the FFT, and zero where it ends short of ``size``. The
    fields before it are those of :func:`_detrend_and_pad`.
    """

    trend: np.ndarray
    cycle: int
    blend: np.ndarray
    gain: np.ndarray
    size: int
    is_complex: bool
    delay: int = 0

    def __call__(self, data: np.ndarray) -> np.ndarray:
        size, n_freqs, n_times = self.size, self.size // 2 + 1, len(self.trend)
        # One type of array, so that the kernel is compiled once.
        series = np.ascontiguousarray(data, float).reshape(-1, n_times)
        series.flags.writeable = False
        padded = np.empty((len(series), size))
        _detrend_and_pad(series, self.trend, self.cycle, self.blend, padded)
        spectra = np.empty((len(series), size if self.is_complex else n_freqs), complex)
        np.fft.rfft(padded, out=spectra[:, :n_freqs])
        _amplify(spectra, n_freqs, self.gain)
        if self.is_complex:
            result = fft.ifft(spectra, norm="forward", overwrite_x=True)
        else:
            result = np.fft.irfft(spectra, size, norm="forward", out=padded)
        return result[:, self.delay : self.delay + n_times].reshape(data.shape)


@kernel(fastmath=SAFE_FASTMATH)
def _amplify(spectra: np.ndarray, n_freqs: int, gain: np.ndarray) -> None:
    """Multiply spectra of real series, of which ``n_freqs`` values are given."""
    for row in range(len(spectra)):
        positive, negative = spectra[row, :n_freqs], spectra[row, n_freqs:]
        if len(gain) > n_freqs:
            own, n_negative = gain[n_freqs:], len(negative)
            for k in range(n_negative):
                negative[k] = positive[np.uint64(n_negative - k)].conjugate() * own[k]
        else:
            for k in range(len(negative)):
                negative[k] = 0
        for k in range(n_freqs):
            positive[k] *= gain[k]


@kernel(fastmath=SAFE_FASTMATH)
def _detrend_and_pad(
    series: np.ndarray,
    trend: np.ndarray,
    cycle: int,
    blend: np.ndarray,
    padded: np.ndarray,
) -> None:
    """Remove each row's mean and its part along ``trend``, and lead its end round.

    A mirror image would pin the phase at each end, and zeros would turn slow waves
    into a step that rings. So the level of the last cycle moves to the first's,
    by the shares in ``blend``. With a ``cycle`` of no samples, zeros follow instead.
    """
    n_times = len(trend)
    for row in range(len(series)):
        values, head, tail = series[row], padded[row, :n_times], padded[row, n_times:]
        mean = slope = first = last = 0.0
        for time in range(n_times):
            mean += values[time]
        mean /= n_times
        for time in range(n_times):
            head[time] = values[time] - mean
            slope += head[time] * trend[time]
        for time in range(n_times):
            head[time] -= slope * trend[time]
        for time in range(cycle):
            first += head[time] / cycle
            last += head[n_times - 1 - time] / cycle
        for time in range(len(blend)):
            tail[time] = last + (first - last) * blend[time]


def wavelet_edge(freq: float, n_cycles: float) -> float:
    """Give two standard deviations of a Morlet wavelet's envelope, in s."""
    return n_cycles / (np.pi * freq)


def wavelet_length(freq: float, n_cycles: float, sfreq: float) -> int:
    """Give the samples in MNE's wavelet, which spans ten standard deviations."""
    return 2 * int(np.ceil(2.5 * wavelet_edge(freq, n_cycles) * sfreq)) - 1


def check_wavelets(
    freqs: Any, n_cycles: Any, sfreq: float, n_times: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and the cycles of each, if epochs this long can hold them."""
    centers = np.array([check_number("freqs", f, above=0) for f in np.ravel(freqs)])
    cycles = np.array(
        [check_number("n_cycles", n, above=0) for n in np.ravel(n_cycles)]
    )
    if not len(centers) or len(cycles) not in (1, len(centers)):
        raise ValueError(
            f"n_cycles has {len(cycles)} values for {len(centers)} frequencies. Give "
            "one, or one for each."
        )
    if centers.max() >= sfreq / 2:
        raise ValueError(
            f"The frequency {centers.max():g} Hz is at or past the Nyquist frequency "
            f"({sfreq / 2:g} Hz). Lower it."
        )
    cycles = np.broadcast_to(cycles, centers.shape)
    for freq, count in zip(centers, cycles, strict=True):
        length = wavelet_length(freq, count, sfreq)
        if n_times is not None and length > n_times:
            raise ValueError(
                f"The wavelet of {count:g} cycles at {freq:g} Hz is longer than the "
                f"epoch ({length / sfreq:.3g} against {n_times / sfreq:.3g} s). Lower "
                "n_cycles, raise the frequency or use longer epochs."
            )
    return centers, cycles


@functools.lru_cache(maxsize=64)
def _wavelet(sfreq: float, freq: float, n_cycles: float) -> np.ndarray:
    return mne.time_frequency.morlet(sfreq, freq, n_cycles, zero_mean=True)


def morlet_coefficients(
    data: np.ndarray, sfreq: float, freqs: Any, n_cycles: Any = 7.0
) -> np.ndarray:
    """Convolve with MNE's zero-mean wavelets, giving (..., n_freqs, n_times).

    This is ``tfr_array_morlet`` of the data less their mean, for all signals at once.
    """
    n_times = data.shape[-1]
    freqs, cycles = check_wavelets(freqs, n_cycles, sfreq, n_times)
    result = np.empty((*data.shape[:-1], len(freqs), n_times), complex)
    for index, own in enumerate(zip(freqs, cycles, strict=True)):
        result[..., index, :] = wavelet_filter(n_times, sfreq, *own)(data)
    return result


def wavelet_filter(n_times: int, sfreq: float, freq: float, n_cycles: float) -> Filter:
    """Prepare one wavelet of :func:`morlet_coefficients` for series of one length."""
    wavelet = _wavelet(sfreq, freq, n_cycles)
    half = len(wavelet) // 2
    # What wraps around falls on the half wavelet that is cut off.
    size = fft.next_fast_len(n_times + half, real=True)
    gain = fft.fft(wavelet, size, norm="forward")
    no_trend, no_blend = np.zeros(n_times), np.zeros(size - n_times)
    return _Convolution(no_trend, 0, no_blend, gain, size, True, half)
