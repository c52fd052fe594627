"""Random signals whose spectrum changes over time as prescribed."""

import numpy as np

_BLOCK = 256  # Samples synthesised at a time.
_MAX_LOG_POWER = 20.0


def synthesize(
    log_density: np.ndarray,
    freqs: np.ndarray,
    sfreq: float,
    n_epochs: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw Gaussian epochs, (n_epochs, n_sources, n_times), with no evoked part.

    ``log_density``, (n_sources, n_freqs, n_times), is the log of the one-sided spectral
    density at rising ``freqs``. It is interpolated between them and held beyond.
    """
    n_sources, _, n_times = log_density.shape
    # The period exceeds the epoch, so that its two ends are independent.
    step = 1 / (1.25 * n_times / sfreq + 0.5)
    tones = np.arange(step, sfreq / 2, step)
    spread = np.array([np.interp(tones, freqs, row) for row in np.eye(len(freqs))]).T
    data = np.empty((n_epochs, n_sources, n_times))
    for source in range(n_sources):
        sines, cosines = rng.standard_normal((2, n_epochs, len(tones)))
        for start in range(0, n_times, _BLOCK):
            block = slice(start, start + _BLOCK)
            sizes = np.sqrt(step) * np.exp(spread @ log_density[source, :, block] / 2)
            phases = 2 * np.pi * np.outer(tones, np.arange(n_times)[block] / sfreq)
            data[:, source, block] = sines @ (sizes * np.sin(phases))
            data[:, source, block] += cosines @ (sizes * np.cos(phases))
    return data


def log_spectrum(
    change: np.ndarray,
    freqs: np.ndarray,
    sfreq: float,
    unit: str,
    background: np.ndarray | None,
) -> np.ndarray:
    """Turn changes of power, (n_sources, n_freqs, n_times), into a log spectrum."""
    if background is None:
        if unit == "power" or abs(change).max() > _MAX_LOG_POWER:
            raise ValueError(
                "The fitted values are not changes of log power, so no signal "
                "follows from them. Fit with log=True and a baseline."
            )
        return change + np.log(1e-12 / freqs)[:, None]
    # MNE's power is the density times the sampling rate.
    rest = background[..., None]
    if unit == "power":
        return np.log(np.maximum(rest + change, 0.01 * rest) / sfreq)
    return rest + change + np.euler_gamma - np.log(sfreq)
