"""Conventional measures that follow from cross-spectra, (..., n_freqs, n, n)."""

import numpy as np
from scipy.special import hyp2f1

# Granger causality needs the spectrum at all frequencies; masses pass none above these.
GRANGER_GRID = np.arange(513) * 0.5
_SINGULAR = 1 - 1e-9  # The coherence of signals that determine one another.


def auto_spectra(spectra: np.ndarray) -> np.ndarray:
    """Give the power of each signal, (..., n_freqs, n)."""
    return np.einsum("...ii->...i", spectra).real


def coherency(spectra: np.ndarray) -> np.ndarray:
    """Give the complex cross-spectra of signals that are scaled to unit power."""
    amplitudes = np.sqrt(auto_spectra(spectra))
    return spectra / (amplitudes[..., None] * amplitudes[..., None, :])


def coherence(spectra: np.ndarray) -> np.ndarray:
    """Give the magnitude-squared coherence."""
    power = auto_spectra(spectra)
    return abs(spectra) ** 2 / (power[..., :, None] * power[..., None, :])


def phase_delay(
    spectra: np.ndarray, freqs: np.ndarray, around: np.ndarray | None = None
) -> np.ndarray:
    """Give phase over angular frequency, in s; ``[i, j]`` is positive if ``j`` lags.

    Phases are taken within half a turn of those of ``around``, so that a spread of
    samples does not split where the phase wraps.
    """
    phase = np.angle(spectra)
    if around is not None:
        phase = np.angle(around) + np.angle(spectra * around.conj())
    return phase / (2 * np.pi * freqs[:, None, None])


def phase_synchrony(spectra: np.ndarray) -> np.ndarray:
    """Give the squared length of the mean of ``exp(i * phase difference)``.

    Here and in the next two, signals are Gaussian, so that coherency decides all.
    """
    squared = np.minimum(coherence(spectra), 1.0)
    return squared * (np.pi / 4 * hyp2f1(0.5, 0.5, 2.0, squared)) ** 2


def mean_phase_difference(spectra: np.ndarray) -> np.ndarray:
    """Give the plain mean of phase differences in (-pi, pi]; positive if ``j`` lags."""
    values = coherency(spectra)
    angles = np.arccos(np.clip(values.real, -1, 1))
    sines = np.maximum(np.sin(angles), abs(values.imag))
    return angles * values.imag / np.maximum(sines, 1e-7)


def phase_density(spectra: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Give the density of ``i``'s phase less ``j``'s, (n_phases, n, n), per radian.

    It pools the frequencies of ``spectra``, (n_freqs, n, n). Signals that determine one
    another, as each does itself, have no density and get NaN.
    """
    density, turns = 0.0, np.exp(-1j * phases)[:, None, None]
    for values in coherency(spectra):
        values = np.where(abs(values) ** 2 > _SINGULAR, np.nan, values)
        along = (values * turns).real
        across = 1 - along**2
        peak = 1 + along * np.arccos(-along) / np.sqrt(across)
        density = density + (1 - abs(values) ** 2) / across * peak
    return np.asarray(density) / (2 * np.pi * len(spectra))


def cross_covariance(
    spectra: np.ndarray, freqs: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Give the covariance of ``i`` now with ``j`` a lag later, within the band."""
    widths = np.gradient(freqs)
    widths[[0, -1]] /= 2
    waves = widths * np.exp(-2j * np.pi * lags[:, None] * freqs)
    covariance = (waves @ spectra.reshape(*spectra.shape[:-2], -1)).real
    return covariance.reshape(*covariance.shape[:-1], *spectra.shape[-2:])


def granger_causality(spectra: np.ndarray) -> np.ndarray:
    """Give Geweke's measure from ``i`` to ``j``, pair by pair, in nats.

    ``spectra`` is (n_freqs, n, n) on an even grid from zero to the Nyquist frequency.
    A pair whose signals determine one another has no such measure, and gets NaN.
    """
    size = spectra.shape[-1]
    result = np.zeros(spectra.shape)
    first, second = np.triu_indices(size, 1)
    # Filtering each signal causally changes no causality, and a flat spectrum is the
    # easiest to factorise.
    filters = np.exp(_causal_part(np.log(np.einsum("fii->if", spectra).real)))
    coherency = spectra[:, first, second].T / (filters[first] * filters[second].conj())
    is_singular = (abs(coherency) ** 2).max(axis=1, initial=0) > _SINGULAR
    coherency[is_singular] = 0
    factor = _factorize(coherency)
    instant = np.fft.irfft(factor)[..., 0, None]
    for row, (source, target) in enumerate(((second, first), (first, second))):
        # The power that the target's own innovation accounts for, out of one.
        own = abs(np.sum(factor[row] * instant[row], axis=0)) ** 2
        causality = np.maximum(-np.log(own / np.sum(instant[row] ** 2, axis=0)), 0)
        causality[is_singular] = np.nan
        result[:, source, target] = causality.T
    return result


def _causal_part(values: np.ndarray) -> np.ndarray:
    """Keep the positive lags and half of lag zero, along the last axis."""
    lags = np.fft.irfft(values)
    half = lags.shape[-1] // 2
    lags[..., [0, half]] /= 2
    lags[..., half + 1 :] = 0
    return np.fft.rfft(lags)


def _factorize(coherency: np.ndarray) -> np.ndarray:
    """Give causal ``F``, (2, 2, pairs, freqs), with ``F F^H = [[1, c], [c*, 1]]``.

    This is Wilson's iteration, which converges quadratically.
    """
    one, zero = np.ones_like(coherency), np.zeros_like(coherency)
    root = np.array([[one, zero], [coherency.conj(), np.sqrt(1 - abs(coherency) ** 2)]])
    identity = factor = np.array([[one, zero], [zero, one]])
    for _ in range(50):
        (a, b), (c, d) = factor
        whitened = _product(np.array([[d, -b], [-c, a]]) / (a * d - b * c), root)
        residual = _product(whitened, whitened.conj().swapaxes(0, 1)) - identity
        update = _product(factor, _causal_part(residual))
        factor = factor + update
        if abs(update).max(initial=0) < 1e-5:
            break
    return factor


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :1] * right[None, 0] + left[:, 1:] * right[None, 1]
