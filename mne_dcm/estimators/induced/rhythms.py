"""The errors of log power that follow from the signals' own spectra.

A rhythm fills every wavelet that reaches it, so their powers err together, and as
slowly as the rhythm is narrow. Averages have no trials to show that, but for Gaussian
signals the mean spectrum determines it.
"""

from dataclasses import dataclass

import numpy as np

_REACH = 4.0  # Of a wavelet, in its SDs over frequency.
_STEPS_PER_SD = 6
_DECONVOLUTIONS = 100  # More would turn the mean's own errors into ripples.
_MEMORY = 12.0  # Of a rhythm, in SDs of the longest wavelet.


@dataclass(frozen=True)
class Rhythms:
    """Mean log power, (n_recordings, n_sources, n_freqs), and wavelets' SDs in s."""

    log_power: np.ndarray
    freqs: np.ndarray
    sds: np.ndarray

    def lags(self, n_times: int, sfreq: float) -> np.ndarray:
        """Give the lags, in samples, over which errors may be correlated."""
        return np.arange(min(int(_MEMORY * self.sds.max() * sfreq) + 2, n_times))

    def coherences(self, recording: int, source: int, lags: np.ndarray) -> np.ndarray:
        """Give the squared correlation of the coefficients, at lags in s.

        It is (n_freqs, n_freqs, n_lags), and for Gaussian signals that of the powers.
        """
        widths = 1 / (2 * np.pi * self.sds)
        low = max((self.freqs - _REACH * widths).min(), 0.0)
        high = (self.freqs + _REACH * widths).max()
        grid = np.arange(low, high, widths.min() / _STEPS_PER_SD)
        gains = np.exp(-(((grid - self.freqs[:, None]) / widths[:, None]) ** 2) / 2)
        gains /= np.linalg.norm(gains, axis=1, keepdims=True)
        density = self._density(self.log_power[recording, source], grid, gains**2)
        seen = gains * np.sqrt(density)
        seen /= np.linalg.norm(seen, axis=1, keepdims=True)
        angles = 2 * np.pi * np.outer(grid, lags)
        waves = np.cos(angles), np.sin(angles)
        return np.array([sum((row * seen @ w) ** 2 for w in waves) for row in seen])

    def _density(
        self, log_power: np.ndarray, grid: np.ndarray, blur: np.ndarray
    ) -> np.ndarray:
        """Undo the wavelets' blur, by multiplicative steps on the relative error."""
        log_power = log_power - log_power.max()
        power = np.exp(log_power)
        density = np.exp(np.interp(grid, self.freqs, log_power))
        blur = blur + 1e-200  # No wavelet may reach a frequency between sparse ones.
        for _ in range(_DECONVOLUTIONS):
            expected = blur @ density
            density *= (power / expected**2) @ blur / ((1 / expected) @ blur)
        return density
