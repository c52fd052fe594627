"""SourceEstimates to one signal per region, in a single pass."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import mne
import numpy as np

from .._checks import check_real
from .._logging import warn
from .source_regions import Region, find_regions

_SCALAR = (mne.SourceEstimate, mne.VolSourceEstimate, mne.MixedSourceEstimate)
_VECTOR = (
    mne.VectorSourceEstimate,
    mne.VolVectorSourceEstimate,
    mne.MixedVectorSourceEstimate,
)
# A generator can be read once and must not be stored. So epochs come in blocks of this
# many values, which choose a few patterns per region; all epochs choose among those.
_BLOCK_VALUES = 2**20
_N_PATTERNS = 6
# A later block adds patterns if one that is missing is this much stronger than any yet.
_STRONGER = 1.5
_LATE_SHARE = 0.25


def reduce_source_estimates(
    X: Any, *, labels: Any, src: Any, signed: bool
) -> tuple[np.ndarray, list[str], float, float]:
    """Give data (n_epochs, n_sources, n_times), names, sampling rate and first time.

    A Label with ``src`` is MNE's ``mean_flip``, and rectified values are averaged.
    Any other region, and any vector, is its first principal component, so that
    opposite signs do not cancel. The weights are the same in every epoch.
    """
    estimates = iter([X] if isinstance(X, _SCALAR + _VECTOR) else X)
    first: Any = next(estimates, estimates)
    if first is estimates:
        raise ValueError(
            "There are no SourceEstimates: the list is empty or the generator is used "
            "up. A generator can be read once, so make a new one."
        )
    _check_estimate(first, first, 0)
    regions = find_regions(first, labels, src)
    is_vector = isinstance(first, _VECTOR)
    is_rectified = not is_vector and _is_rectified(first.data)
    if is_rectified and signed:
        raise ValueError(
            "The SourceEstimates are rectified (never negative), so their phase is "
            "lost. Compute them with pick_ori='normal', 'vector' or 'max-power'."
        )
    signals = [_RegionSignal(region, is_vector, is_rectified) for region in regions]
    used = np.unique(np.concatenate([signal.rows for signal in signals]))
    positions = [np.searchsorted(used, signal.rows) for signal in signals]
    epochs = _used_rows(first, estimates, used)
    n_at_once = max(_BLOCK_VALUES // (len(used) * len(first.times)), 1)
    while block := list(islice(epochs, n_at_once)):
        values = np.stack(block, axis=1)
        for signal, own in zip(signals, positions, strict=True):
            signal.add(values[own])
    data = np.stack([signal.first_component() for signal in signals], axis=1)
    names = [region.name for region in regions]
    return data, names, float(first.sfreq), float(first.tmin)


def _check_estimate(stc: Any, first: Any, index: int) -> None:
    if not isinstance(stc, _SCALAR + _VECTOR):
        raise TypeError(
            f"Expected a list or generator of SourceEstimates; item {index} is a "
            f"{type(stc).__name__}. Join Epochs with mne.concatenate_epochs."
        )
    is_alike = type(stc) is type(first) and len(stc.vertices) == len(first.vertices)
    if not is_alike or not all(map(np.array_equal, stc.vertices, first.vertices)):
        raise ValueError(
            f"SourceEstimate {index} differs from the first in its kind or vertices. "
            "Compute them all with one inverse operator."
        )
    if stc.shape != first.shape or not np.allclose(
        stc.times, first.times, rtol=0, atol=first.tstep / 4
    ):
        raise ValueError(
            f"SourceEstimate {index} has {len(stc.times)} samples from {stc.tmin:g} s "
            f"at {stc.sfreq:g} Hz, unlike the first. Crop them to the same times."
        )
    check_real("The SourceEstimates", stc.data)


def _is_rectified(data: np.ndarray) -> bool:
    """Tell magnitudes, which come close to zero, from signals on a large offset."""
    if not data.min() >= 0:
        return False
    spread = data.std(axis=1)
    varies = spread > 0
    return bool(varies.any() and np.median(data.min(1)[varies] / spread[varies]) < 3)


def _used_rows(
    first: Any, rest: Iterator[Any], used: np.ndarray
) -> Iterator[np.ndarray]:
    stc, index = first, 0
    while stc is not rest:
        _check_estimate(stc, first, index)
        values = stc.data.reshape(-1, stc.shape[-1])[used].astype(float, copy=False)
        if not np.isfinite(values).all():
            raise ValueError(
                f"SourceEstimate {index} holds NaN or infinite values. Drop that "
                "epoch, or leave the vertices out with labels."
            )
        yield values
        stc, index = next(rest, rest), index + 1


def _known_weights(region: Region, is_vector: bool, is_rectified: bool) -> Any:
    """Give weights (n_rows, 1) that do not depend on the data, or else None."""
    size = len(region.rows)
    if is_vector:
        return None
    if is_rectified or size == 1:
        return np.full((size, 1), size**-0.5)
    return None if region.flips is None else region.flips[:, None] * size**-0.5


def _leading_patterns(centered: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Give the patterns of largest variance, and the RMS along the first."""
    from sklearn.utils.extmath import randomized_svd

    scale = np.abs(centered).max() or 1.0
    patterns, sizes, _ = randomized_svd(
        centered / scale, count, n_iter=2, random_state=0
    )
    return patterns, scale * sizes[0] / np.sqrt(centered.shape[1])


class _RegionSignal:
    """The scores of one region on a few orthonormal patterns, block by block."""

    def __init__(self, region: Region, is_vector: bool, is_rectified: bool) -> None:
        self.region, self.rows = region, region.rows
        if is_vector:
            self.rows = (3 * region.rows[:, None] + np.arange(3)).ravel()
        self._basis = _known_weights(region, is_vector, is_rectified)
        if self._basis is None and len(self.rows) <= _N_PATTERNS + 1:
            self._basis = np.eye(len(self.rows))
        self._is_fixed = self._basis is not None
        self._strongest = 0.0
        self._scores: list[np.ndarray] = []

    def add(self, values: np.ndarray) -> None:
        """Take in a block, (n_rows, n_epochs, n_times)."""
        if not self._is_fixed:
            centered = values - values.mean(axis=-1, keepdims=True)
            self._extend_basis(centered.reshape(len(values), -1))
        self._scores.append(np.tensordot(self._basis.T, values, 1))

    def _extend_basis(self, centered: np.ndarray) -> None:
        if self._basis is None:
            patterns, self._strongest = _leading_patterns(centered, _N_PATTERNS)
            # The mean stands in for a source that is silent in the first epochs.
            with_mean = np.column_stack([patterns, np.ones(len(centered))])
            self._basis = np.linalg.qr(with_mean)[0]
            return
        scores, n_samples = self._basis.T @ centered, centered.shape[1]
        largest = np.linalg.eigvalsh(scores @ scores.T)[-1] / n_samples
        self._strongest = max(self._strongest, np.sqrt(max(largest, 0)))
        missed, limit = centered - self._basis @ scores, _STRONGER * self._strongest**2
        if np.vdot(missed, missed) / n_samples <= limit:
            return
        pattern, size = _leading_patterns(missed, 1)
        if size**2 > limit:
            self._basis, self._strongest = np.hstack([self._basis, pattern]), size

    def first_component(self) -> np.ndarray:
        """Give (n_epochs, n_times), on the scale of a mean over the vertices."""
        axis = np.ones(1)
        if (size := self._basis.shape[1]) > 1:
            moments = np.zeros((size, size))
            for scores in self._scores:
                centered = scores - scores.mean(axis=-1, keepdims=True)
                centered = centered.reshape(len(scores), -1)
                moments[: len(scores), : len(scores)] += centered @ centered.T
            axis = np.linalg.eigh(moments)[1][:, -1]
            weights = self._basis @ axis
            axis = axis if weights @ np.abs(weights) >= 0 else -axis
        if np.sum(axis[len(self._scores[0]) :] ** 2) > _LATE_SHARE:
            warn(
                f"The main pattern of the region {self.region.name!r} appears only in "
                "later epochs, so its signal is too weak in the earlier ones. Drop "
                "epochs with artefacts, or interleave the conditions."
            )
        parts = [np.tensordot(axis[: len(part)], part, 1) for part in self._scores]
        return np.concatenate(parts) / np.sqrt(len(self.region.rows))
