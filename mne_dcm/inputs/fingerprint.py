"""Which stretches of a recording a fit has seen, whatever it made of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._saveable import saveable
from .channels import pick_channels
from .signals import load_epochs

_N_CHANNELS, _N_SAMPLES, _N_LEVELS = 4, 16, 100
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@saveable
@dataclass(frozen=True)
class Fingerprint:
    """A hash of each epoch, average or second of Raw, and the times used of each.

    It survives a change of unit, of features and of conditions, and the dropping of
    epochs. It does not survive filtering, a new reference or other channels.
    """

    hashes: np.ndarray
    tmin: float | None = None
    tmax: float | None = None

    def overlaps(self, other: "Fingerprint") -> bool:
        """Say whether some samples are in both."""
        starts = [t for t in (self.tmin, other.tmin) if t is not None]
        stops = [t for t in (self.tmax, other.tmax) if t is not None]
        is_apart = max(starts, default=-np.inf) >= min(stops, default=np.inf)
        return not is_apart and bool(np.isin(self.hashes, other.hashes).any())

    def is_same(self, other: "Fingerprint") -> bool:
        """Say whether both have just the same samples."""
        has_same_times = (self.tmin, self.tmax) == (other.tmin, other.tmax)
        return has_same_times and np.array_equal(self.hashes, other.hashes)


def fingerprint(X: Any, tmin: Any = None, tmax: Any = None) -> Fingerprint | None:
    """Hash what ``fit`` was given; None for a generator or an unknown container."""
    window = [None if time is None else float(time) for time in (tmin, tmax)]
    if isinstance(X, mne.io.BaseRaw):
        pieces, window = [_seconds(X, *window)], [None, None]
    elif isinstance(X, mne.BaseEpochs):
        pieces = [load_epochs(X).get_data(_channels(X.info), verbose=False)]
    else:
        items = X.values() if isinstance(X, Mapping) else X
        pieces = list(map(_values, items if isinstance(X, Mapping | list) else [X]))
    hashes = [_hashes(piece) for piece in pieces if piece.size]
    found = np.unique(np.concatenate(hashes)) if hashes else np.zeros(0)
    return Fingerprint(found, *window) if len(found) else None


def _spread(size: int, count: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, count)).astype(int)


def _channels(info: mne.Info) -> list[int]:
    """Choose a few good channels by name, so that their order does not matter."""
    try:
        good = pick_channels(info)
    except ValueError:  # Only channels that are named take part.
        good = list(range(info["nchan"]))
    good.sort(key=info["ch_names"].__getitem__)
    return [good[index] for index in _spread(len(good), _N_CHANNELS)]


def _seconds(raw: mne.io.BaseRaw, tmin: float | None, tmax: float | None) -> np.ndarray:
    """Cut at whole seconds of the acquisition, which cropping leaves in place."""
    sfreq = raw.info["sfreq"]
    length, start = max(round(sfreq), _N_SAMPLES), max(round((tmin or 0) * sfreq), 0)
    stop = raw.n_times if tmax is None else min(round(tmax * sfreq) + 1, raw.n_times)
    start += -(raw.first_samp + start) % length
    if (count := (stop - start) // length) < 1:
        return np.zeros(0)
    data = raw.get_data(_channels(raw.info), start, start + count * length)
    return data.reshape(len(data), count, length).swapaxes(0, 1)


def _values(item: Any) -> np.ndarray:
    """Give a few rows of an average, a TFR or a source estimate, epoch by epoch."""
    data = getattr(item, "data", None)
    if not isinstance(data, np.ndarray) or data.ndim < 2:
        return np.zeros(0)
    data = data if hasattr(item, "events") else data[None]
    has_info = isinstance(getattr(item, "info", None), mne.Info)
    rows = _channels(item.info) if has_info else _spread(data.shape[1], _N_CHANNELS)
    return data[:, rows].real.reshape(len(data), len(rows), -1)


def _hashes(data: np.ndarray) -> np.ndarray:
    """Hash the shape of each epoch of (n_epochs, n_rows, n_times) that is not flat."""
    values = data[..., _spread(data.shape[-1], _N_SAMPLES)].real
    values = np.where(np.isfinite(values), values, 0.0)
    values = values - values[..., :1]
    sizes = abs(values).max(axis=2, keepdims=True)
    levels = np.round(_N_LEVELS * values / np.where(sizes > 0, sizes, 1.0))
    digits = (levels + _N_LEVELS).astype(np.uint64).reshape(len(data), -1)
    weights = np.cumprod(np.full(digits.shape[1], _MULTIPLIER))
    return (digits @ weights)[sizes.any(axis=(1, 2))]
