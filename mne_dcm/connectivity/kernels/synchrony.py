"""Generalized synchrony (David et al. 2004, equations 8-10)."""

from collections.abc import Sequence

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel
from .embedding import Embedding
from .lattice import levels
from .neighbors import nearest_neighbors
from .pairs import Mapper, Pairs

_MIN_SIDE_BY_SIDE = 8  # With fewer signals the processor's vectors stay unfilled.


@kernel(fastmath=SAFE_FASTMATH)
def _weights(
    series: np.ndarray, starts: np.ndarray, dimension: int, delay: int
) -> np.ndarray:
    """Give 1 / the mean squared distance from each vector to all the others."""
    n_vectors = len(starts)
    weights = np.zeros((len(series), n_vectors))
    for signal in range(len(series)):
        own, spread = weights[signal], 0.0
        for axis in range(dimension):
            values, mean = series[signal, axis * delay :], 0.0
            for start in starts:
                mean += values[start]
            mean /= n_vectors
            for vector in range(n_vectors):
                square = (values[starts[vector]] - mean) ** 2
                own[vector] += square
                spread += square
        for vector in range(n_vectors):
            own[vector] = (n_vectors - 1) / (n_vectors * own[vector] + spread)
    return weights


@kernel(fastmath=SAFE_FASTMATH)
def _sum_for_one(
    series: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    neighbors: np.ndarray,
    dimension: int,
    delay: int,
) -> float:
    """Sum a signal's weighted squared distances to another's neighbours."""
    total = 0.0
    for axis in range(dimension):
        values = series[axis * delay :]
        for vector in range(len(starts)):
            at, squares = values[starts[vector]], 0.0
            for rank in range(neighbors.shape[1]):
                squares += (values[np.uint32(neighbors[vector, rank])] - at) ** 2
            total += squares * weights[vector]
    return total


@kernel(fastmath=SAFE_FASTMATH)
def _sum_for_all(
    series: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    neighbors: np.ndarray,
    dimension: int,
    delay: int,
) -> np.ndarray:
    """Do the same for all signals side by side; here they are the last axis."""
    n_signals, n_neighbors = series.shape[1], neighbors.shape[1]
    totals = np.zeros(n_signals)
    for vector in range(len(starts)):
        for shift in range(0, dimension * delay, delay):
            at = np.uint64(starts[vector] + shift)
            for rank in range(0, n_neighbors - 1, 2):
                one = np.uint64(neighbors[vector, rank] + shift)
                two = np.uint64(neighbors[vector, rank + 1] + shift)
                for signal in range(n_signals):
                    value = series[at, signal]
                    totals[signal] += weights[vector, signal] * (
                        (series[one, signal] - value) ** 2
                        + (series[two, signal] - value) ** 2
                    )
            if n_neighbors % 2:
                one = np.uint64(neighbors[vector, n_neighbors - 1] + shift)
                for signal in range(n_signals):
                    gap = series[one, signal] - series[at, signal]
                    totals[signal] += weights[vector, signal] * gap * gap
    return totals


def interdependence(
    segments: np.ndarray,
    pairs: Pairs,
    embedding: Embedding,
    *,
    directed: bool,
    joins: Sequence[int] = (),
    mapper: Mapper = map,
) -> np.ndarray:
    """Give Delta(source | target), or its mean over both ways: (n_segments, n_pairs).

    ``segments`` is (n_segments, n_signals, n_times). Each signal's neighbours are
    found once, used for all its partners, and let go.
    """
    starts = embedding.starts(segments.shape[-1], joins)
    wanted = pairs if directed else pairs.mutual
    order = np.argsort(wanted.targets, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(wanted.targets[order])) + 1)
    values = np.array(
        [_one_segment(s, wanted, groups, embedding, starts, mapper) for s in segments]
    )
    return values if directed else values.reshape(len(segments), 2, -1).mean(axis=1)


def _one_segment(
    segment: np.ndarray,
    pairs: Pairs,
    by_target: list[np.ndarray],
    embedding: Embedding,
    starts: np.ndarray,
    mapper: Mapper,
) -> np.ndarray:
    shape = embedding.dimension, embedding.delay
    series = levels(segment)
    weights = _weights(series, starts, *shape)
    side_by_side = len(series) >= _MIN_SIDE_BY_SIDE and pairs.covers(1 / 4)
    if side_by_side:
        columns = np.ascontiguousarray(series.T), np.ascontiguousarray(weights.T)

    def condition_on(chosen: np.ndarray) -> np.ndarray:
        given, sources = series[pairs.targets[chosen[0]]], pairs.sources[chosen]
        neighbors = nearest_neighbors(
            given, starts, starts, *shape, embedding.n_neighbors, embedding.theiler
        )
        if side_by_side:
            return _sum_for_all(*columns, starts, neighbors, *shape)[sources]
        known = {
            source: _sum_for_one(
                series[source], weights[source], starts, neighbors, *shape
            )
            for source in set(sources.tolist())
        }
        return np.array([known[source] for source in sources.tolist()])

    sums = np.empty(len(pairs))
    for chosen, found in zip(by_target, mapper(condition_on, by_target), strict=True):
        sums[chosen] = found
    return 1 - sums / (len(starts) * embedding.n_neighbors)
