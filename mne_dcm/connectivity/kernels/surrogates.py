"""Surrogate signals, which keep each signal's character and lose their coupling.

Signals are real or complex, (n_epochs, n_signals, n_times).
"""

import numpy as np
from scipy import fft


def shuffle_epochs(
    signals: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give each signal its own order of the epochs within each of the ``groups``."""
    n_epochs, n_signals, _ = signals.shape
    order = np.repeat(np.arange(n_epochs)[:, None], n_signals, axis=1)
    for group in np.unique(groups):
        members = groups == group
        order[members] = rng.permuted(order[members], axis=0)
    return signals[order, np.arange(n_signals)]


def shift_times(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rotate each signal in each epoch by its own random number of samples.

    Small shifts stay in: without them the observed value would stand out too often.
    """
    n_epochs, n_signals, n_times = signals.shape
    twice = np.concatenate([signals, signals], axis=-1)
    views = np.lib.stride_tricks.sliding_window_view(twice, n_times, axis=-1)
    shifts = rng.integers(n_times, size=(n_epochs, n_signals))
    return views[np.arange(n_epochs)[:, None], np.arange(n_signals), shifts]


def randomize_mirrored(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Randomise the phases, each 0 or pi, of a real signal joined to its mirror image.

    The Fourier transform sees a step between an epoch's ends and would spread it over
    the surrogate as noise. The cosine transform sees none.
    """
    signs = 1.0 - 2 * rng.integers(2, size=signals.shape, dtype=np.int8)
    signs[..., 0] = 1
    return fft.idct(fft.dct(signals) * signs, overwrite_x=True)


def randomize_phases(
    signals: np.ndarray, rng: np.random.Generator, common: bool = False
) -> np.ndarray:
    """Turn each Fourier coefficient at random; ``common`` keeps the cross-spectra."""
    n_epochs, n_signals, n_times = signals.shape
    shape = n_epochs, 1 if common else n_signals, n_times // 2 + 1
    turns = np.exp(2j * np.pi * rng.random(shape))
    turns[..., 0] = 1
    if n_times % 2 == 0:  # The coefficient at the Nyquist frequency is real.
        turns[..., -1] = np.where(turns[..., -1].real < 0, -1, 1)
    if not np.iscomplexobj(signals):
        return fft.irfft(fft.rfft(signals) * turns, n_times, overwrite_x=True)
    negative = turns[..., (n_times - 1) // 2 : 0 : -1].conj()
    turns = np.concatenate([turns, negative], axis=-1)
    return fft.ifft(fft.fft(signals) * turns, overwrite_x=True)
