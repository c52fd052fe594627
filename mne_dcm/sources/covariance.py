"""Sensor data, and their covariance in a window and a band."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
from scipy import fft

from .._checks import check_band
from ..inputs import Signals, read_signals
from .forward import SENSOR_TYPES

_BLOCK_VALUES = 2**21


def read_sensors(X: Any, picks: Any) -> Signals:
    """Read Epochs, Raw or Evoked; by default, their good MEG and EEG channels."""
    check_recording(X)
    if isinstance(X, mne.Evoked):
        X = mne.EpochsArray(
            X.data[None], X.info, tmin=X.tmin, proj=False, verbose=False
        )
    if picks is None:
        picks = [kind for kind in SENSOR_TYPES if kind in X.get_channel_types()]
        if not picks:
            raise ValueError(
                "The data have no MEG or EEG channel, only "
                f"{X.get_channel_types(unique=True)}. Check the channel types."
            )
    return read_signals(X, picks=picks, allow_flat=True)


def check_recording(X: Any) -> None:
    """Refuse anything that has no sensors."""
    if not isinstance(X, mne.BaseEpochs | mne.io.BaseRaw | mne.Evoked):
        raise TypeError(f"Expected Epochs, Raw or Evoked; got {type(X).__name__}.")


def _blocks(signals: Signals) -> Iterator[np.ndarray]:
    """Give the usable data in modest parts, (n_epochs, n_channels, n_times)."""
    data = signals.data
    if signals.spans is not None:
        yield from (data[..., start:stop] for start, stop in signals.spans)
    else:
        step = max(_BLOCK_VALUES // data[0].size, 1)
        yield from (data[start : start + step] for start in range(0, len(data), step))


def _products(block: np.ndarray) -> np.ndarray:
    columns = block.swapaxes(0, 1).reshape(block.shape[1], -1)
    return columns @ columns.T


def covariance(signals: Signals) -> np.ndarray:
    """Give the covariance about each channel's mean over all epochs.

    Each run of a Raw has its own mean, as the level may jump at a join.
    """
    count = sum(block[:, 0].size for block in _blocks(signals))
    if count < 2:
        raise ValueError("Bad annotations cover the window. Change tmin and tmax.")
    if signals.spans is not None:
        runs = (run - run.mean(axis=2, keepdims=True) for run in _blocks(signals))
        return np.divide(sum(map(_products, runs)), max(count - len(signals.spans), 1))
    mean = sum(block.sum(axis=(0, 2)) for block in _blocks(signals)) / count
    offset = np.reshape(mean, (-1, 1))
    return np.divide(sum(_products(b - offset) for b in _blocks(signals)), count - 1)


def band_covariance(signals: Signals, fmin: Any, fmax: Any) -> np.ndarray:
    """Give the covariance within a band: its mean cross-spectrum times its width.

    Unlike a filter, this lets nothing in from outside the window.
    """
    from scipy.signal.windows import tukey

    low, high = check_band(fmin, fmax, signals.sfreq)
    total, count = np.zeros((len(signals.names),) * 2), 0
    for block in _blocks(signals):
        n_times = block.shape[-1]
        if n_times < signals.sfreq / low - 1:
            continue
        # Fine bins make windows of any length cover the same band.
        n_fft = max(2 * n_times, int(8 * signals.sfreq / (high - low)))
        n_fft = fft.next_fast_len(n_fft, real=True)
        freqs = fft.rfftfreq(n_fft, 1 / signals.sfreq)
        is_in = (freqs >= low) & (freqs <= high)
        taper = tukey(n_times, 0.5)
        tapered = (block - block.mean(axis=-1, keepdims=True)) * taper
        spectra = fft.rfft(tapered, n_fft)[..., is_in]
        products = _products(np.concatenate([spectra.real, spectra.imag], axis=-1))
        total += products * n_times / (is_in.sum() * (taper @ taper))
        count += block[:, 0].size
    if not count:
        raise ValueError(
            f"Too few samples: the window must last one cycle of fmin={low:g} Hz "
            f"({1 / low:.3g} s). Lengthen it, or raise fmin."
        )
    return total * 2 * (high - low) / (signals.sfreq * count)
