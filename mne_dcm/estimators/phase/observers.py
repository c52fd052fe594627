"""What a filter, or a series of events, shows of an oscillator's true phase."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._saveable import saveable
from ...features.analytic import filter_gain
from .network import TWO_PI, wrap

_N_FREQS = 257
_PADDING = 3  # In units of one over the bandwidth.


@saveable
@dataclass(frozen=True)
class Passband:
    """The gain of a zero-phase filter at evenly spaced frequencies in Hz."""

    freqs: np.ndarray
    gains: np.ndarray

    @classmethod
    def butterworth(cls, fmin: float, fmax: float) -> "Passband":
        """Describe the filter of :func:`analytic_signal`."""
        freqs = np.linspace(
            max(2 * fmin - fmax, fmin / 4), 3 * fmax - 2 * fmin, _N_FREQS
        )
        return cls(freqs, filter_gain(freqs, fmin, fmax))

    @classmethod
    def wavelets(cls, centers: np.ndarray, n_cycles: float) -> "Passband":
        """Describe a sum of Morlet wavelets, each of unit energy."""
        sds = centers / n_cycles
        freqs = np.linspace(min(centers - 4 * sds), max(centers + 4 * sds), _N_FREQS)
        gains = np.exp(-(((freqs[:, None] - centers) / sds) ** 2) / 2) @ sds**-0.5
        return cls(freqs, gains / gains.max())

    @property
    def width(self) -> float:
        """The width at half gain, in Hz."""
        return float(np.ptp(self.freqs[self.gains >= 0.5]))

    def gain(self, offsets: np.ndarray, freq: float) -> np.ndarray:
        """Give the gain at some Hz from a rhythm's frequency."""
        return np.interp(freq + offsets, self.freqs, self.gains, 0, 0)

    def observe(
        self, phases: np.ndarray, sfreq: float, freq: float, noise: np.ndarray
    ) -> np.ndarray:
        """Filter waves of amplitude 1 plus complex noise, and give their phases.

        ``phases`` and ``noise`` are (n_trials, n_times). The rotation at ``freq`` is
        taken out first, so that ``sfreq`` has only to cover the bandwidth.
        """
        n_times = phases.shape[-1]
        rotation = phases[:, :1] + TWO_PI * freq / sfreq * np.arange(n_times)
        slow = (phases - rotation).astype(np.float32)
        size = fft.next_fast_len(n_times + int(_PADDING * sfreq / self.width))
        spectrum = fft.fft(np.cos(slow) + 1j * np.sin(slow) + noise, size)
        spectrum *= self.gain(fft.fftfreq(size, 1 / sfreq), freq)
        angles = np.angle(fft.ifft(spectrum, overwrite_x=True)[:, :n_times])
        return rotation + np.cumsum(wrap(np.diff(angles, prepend=0.0)), axis=-1)


@saveable
@dataclass(frozen=True)
class EventSeries:
    """A phase that is known once a cycle, and is interpolated in between."""

    width = np.inf

    def gain(self, offsets: np.ndarray, freq: float) -> np.ndarray:
        """Give the gain of linear interpolation, as :meth:`Passband.gain` does."""
        return np.sinc(offsets / freq) ** 2

    def observe(
        self, phases: np.ndarray, sfreq: float, freq: float, noise: np.ndarray
    ) -> np.ndarray:
        """Join the times at which (n_trials, n_times) phases first end each cycle."""
        samples, seen = np.arange(phases.shape[-1]), np.empty_like(phases)
        for own, peak in zip(seen, np.maximum.accumulate(phases, axis=-1), strict=True):
            ends = np.arange(TWO_PI * np.ceil(peak[0] / TWO_PI), peak[-1], TWO_PI)
            ends = np.r_[peak[0], ends, peak[-1]]
            own[:] = np.interp(samples, np.interp(ends, peak, samples), ends)
        return seen


Observer = Passband | EventSeries | None


def draw_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw complex noise whose two parts have a variance of 1."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def observe(
    paths: np.ndarray,
    observers: list[Observer],
    sfreq: float,
    freqs: np.ndarray,
    densities: np.ndarray,
    draws: np.ndarray,
) -> np.ndarray:
    """Give what is seen of (n_trials, n_nodes, n_times) paths.

    ``draws``, from :func:`draw_noise`, is scaled to add white noise of each node's
    spectral density, in rad² s, to its phase.
    """
    seen = paths.copy()
    for node, observer in enumerate(observers):
        if observer is not None:
            noise = float(np.sqrt(densities[node] * sfreq)) * draws[:, node]
            seen[:, node] = observer.observe(paths[:, node], sfreq, freqs[node], noise)
    return seen
