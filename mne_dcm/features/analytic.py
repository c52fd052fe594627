"""Band-passed signals, analytic signals and Morlet coefficients, of plain arrays.

Time is the last axis. Pass whole epochs and crop afterwards: values within
:func:`filter_edge` or :func:`wavelet_edge` of either end are less certain.
"""

import functools
from typing import Any

import mne
import numpy as np
from scipy import fft

from .._checks import check_band, check_number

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
    spectrum, size = _filtered_spectrum(data, sfreq, fmin, fmax)
    return fft.irfft(spectrum, size, overwrite_x=True)[..., : data.shape[-1]]


def analytic_signal(
    data: np.ndarray, sfreq: float, fmin: float | None = None, fmax: float | None = None
) -> np.ndarray:
    """Give :func:`band_pass` plus i times its Hilbert transform.

    With no band this is ``scipy.signal.hilbert`` of the data less their mean.
    """
    spectrum, size = _filtered_spectrum(data, sfreq, fmin, fmax)
    spectrum[..., 1 : (size + 1) // 2] *= 2
    return fft.ifft(spectrum, size, overwrite_x=True)[..., : data.shape[-1]]


def _filtered_spectrum(
    data: np.ndarray, sfreq: float, fmin: Any, fmax: Any
) -> tuple[np.ndarray, int]:
    n_times = data.shape[-1]
    fmin, fmax = check_filter(fmin, fmax, sfreq, n_times)
    mean = data.mean(axis=-1, keepdims=True, dtype=float)
    if fmin is None and fmax is None:
        return fft.rfft(data - mean), n_times
    padding = min(_PADDING * filter_edge(fmin, fmax) * sfreq, 8 * n_times)
    size = fft.next_fast_len(n_times + int(padding) + 1, real=True)
    padded = np.empty((*data.shape[:-1], size))
    centered = np.subtract(data, mean, out=padded[..., :n_times])
    if fmin is not None:
        ramp = np.linspace(-1, 1, n_times)
        centered -= (centered @ ramp / (ramp @ ramp))[..., None] * ramp
    # A mirror image would pin the phase at each end, and zeros would turn slow waves
    # into a step that rings. So the level of the last cycle moves to the first's.
    cycle = int(np.clip(sfreq / (fmin or 2 * fmax), 1, n_times))
    first = centered[..., :cycle].mean(axis=-1, keepdims=True)
    last = centered[..., -cycle:].mean(axis=-1, keepdims=True)
    blend = np.sin(np.linspace(0, np.pi / 2, size - n_times)) ** 2
    np.multiply(first - last, blend, out=padded[..., n_times:])
    padded[..., n_times:] += last
    spectrum = fft.rfft(padded, overwrite_x=True)
    spectrum *= filter_gain(fft.rfftfreq(size, 1 / sfreq), fmin, fmax)
    return spectrum, size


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
    wavelets = [_wavelet(sfreq, *own) for own in zip(freqs, cycles, strict=True)]
    # What wraps around falls on the half wavelet that is cut off.
    size = fft.next_fast_len(n_times + max(map(len, wavelets)) // 2)
    spectrum = fft.fft(data - data.mean(axis=-1, keepdims=True, dtype=float), size)
    result = np.empty((*data.shape[:-1], len(freqs), n_times), complex)
    for index, wavelet in enumerate(wavelets):
        full = fft.ifft(spectrum * fft.fft(wavelet, size), overwrite_x=True)
        result[..., index, :] = full[..., len(wavelet) // 2 :][..., :n_times]
    return result
