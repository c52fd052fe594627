"""The delay and dimension of a state space, chosen from the signals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .correlation import standardize
from .lattice import levels
from .neighbors import nearest_neighbors

MAX_DIMENSION = 10
# Kennel et al. (1992): a neighbour is false if the next coordinate stretches its
# distance by the first factor, or takes it past the second in standard deviations.
_STRETCH, _FAR = 15.0, 2.0
_FEW_FALSE = 0.05
_N_QUERIES = 4000  # In all, which puts a share within about 0.01.


@dataclass(frozen=True)
class Embedding:
    """The settings of generalized synchrony, with times in samples."""

    dimension: int
    delay: int
    n_neighbors: int
    theiler: int

    def starts(self, n_times: int, joins: Sequence[int] = ()) -> np.ndarray:
        """Give the first samples of the vectors that reach across no join."""
        reach, edges = (self.dimension - 1) * self.delay, [0, *joins, n_times]
        spans = zip(edges, edges[1:], strict=False)
        return np.concatenate([np.arange(start, stop - reach) for start, stop in spans])

    @property
    def fewest_vectors(self) -> int:
        """The number with which every vector has its neighbours."""
        return self.n_neighbors + 2 * max(self.theiler, 1) - 1


def first_zero(segments: np.ndarray) -> int:
    """Give the lag nearest the autocorrelation's first zero; the signals' median.

    ``segments`` is (n_segments, n_signals, n_times); a signal's are pooled.
    """
    n_times = segments.shape[-1]
    size = fft.next_fast_len(2 * n_times, real=True)
    zeros = []
    for signal in segments.transpose(1, 0, 2):
        power = (np.abs(fft.rfft(standardize(signal), size)) ** 2).sum(axis=0)
        function = fft.irfft(power, size)[:n_times]
        past = int(np.argmax(function <= 1e-12 * function[0]))
        zeros.append(past - int(function[past - 1] < -function[past]))
    return max(sorted(zeros)[(len(zeros) - 1) // 2], 1)


def false_share(
    segments: np.ndarray, embedding: Embedding, joins: Sequence[int] = ()
) -> float:
    """Give the share of nearest neighbours that one more dimension shows as false."""
    dimension, delay = embedding.dimension, embedding.delay
    starts = Embedding(dimension + 1, delay, 1, 0).starts(segments.shape[-1], joins)
    stride = len(starts) * len(segments) * segments.shape[1] // _N_QUERIES
    queries = starts[:: np.clip(stride, 1, max(len(starts) // 16, 1))].copy()
    offsets = delay * np.arange(dimension + 1)
    shares = []
    for series in (row for segment in segments for row in levels(segment)):
        nearest = nearest_neighbors(
            series, starts, queries, dimension, delay, 1, embedding.theiler
        )
        squares = (series[queries[:, None] + offsets] - series[nearest + offsets]) ** 2
        before, added = squares[:, :-1].sum(axis=1), squares[:, -1]
        variance = series.var()
        # The returns of a periodic signal differ by rounding error alone.
        is_stretched = added > _STRETCH**2 * before + 1e-18 * variance
        shares.append(np.mean(is_stretched | (before + added > _FAR**2 * variance)))
    return float(np.mean(shares))


def choose_dimension(
    segments: np.ndarray, delay: int, theiler: int, joins: Sequence[int] = ()
) -> int:
    """Give the least dimension with few false neighbours, or past which few vanish.

    Noise keeps some false in any dimension. The search starts at 2, as the exact
    returns of a periodic signal pass in 1, and stops where half the samples are lost.
    """
    n_times, previous = segments.shape[-1], np.inf
    for dimension in range(2, MAX_DIMENSION):
        larger = Embedding(dimension + 1, delay, 2 * (dimension + 1), theiler)
        n_vectors = len(larger.starts(n_times, joins))
        if n_vectors < max(larger.fewest_vectors, n_times / 2):
            return dimension
        share = false_share(segments, Embedding(dimension, delay, 1, theiler), joins)
        if share < _FEW_FALSE:
            return dimension
        if share > previous - _FEW_FALSE:
            return dimension - 1
        previous = share
    return MAX_DIMENSION
