"""Nearest neighbours of delay vectors, by a k-d tree.

SciPy's tree cannot skip the vectors that are close in time, and leaves the order of
equal distances open. Here the earlier vector wins a tie.
"""

import numpy as np

from ..._compile import kernel

_LEAF_SIZE = 32


@kernel()
def _partition(
    order: np.ndarray, values: np.ndarray, low: int, high: int, middle: int
) -> None:
    """Move the smallest of ``order[low:high]``, by value and time, below ``middle``."""
    high -= 1
    while low < high:
        pivot = order[(low + high) // 2]
        level, left, right = values[pivot], low, high
        while left <= right:
            while values[order[left]] < level or (
                values[order[left]] == level and order[left] < pivot
            ):
                left += 1
            while values[order[right]] > level or (
                values[order[right]] == level and order[right] > pivot
            ):
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        if middle <= right:
            high = right
        elif middle >= left:
            low = left
        else:
            return


@kernel()
def _build(
    series: np.ndarray, starts: np.ndarray, dimension: int, delay: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Halve along the widest axis; the children of node i are 2i and 2i + 1."""
    n_leaves = 1
    while n_leaves * _LEAF_SIZE < len(starts):
        n_leaves *= 2
    order = starts.copy()
    ranges = np.empty((2 * n_leaves, 2), np.int64)
    boxes = np.empty((2 * n_leaves, dimension, 2))
    earliest = np.empty(2 * n_leaves, np.int64)
    # The vectors of a leaf lie side by side, filled up with ones that are never near.
    points = np.full((n_leaves, dimension, _LEAF_SIZE), np.inf)
    ranges[1, 0], ranges[1, 1] = 0, len(starts)
    for node in range(1, 2 * n_leaves):
        low, high = ranges[node, 0], ranges[node, 1]
        widest, width, first = 0, -1.0, len(series)
        for axis in range(dimension):
            least, most = np.inf, -np.inf
            for place in range(low, high):
                value = series[order[place] + axis * delay]
                least, most = min(least, value), max(most, value)
                first = min(first, order[place])
                if node >= n_leaves:
                    points[node - n_leaves, axis, place - low] = value
            boxes[node, axis, 0], boxes[node, axis, 1] = least, most
            if most - least > width:
                widest, width = axis, most - least
        earliest[node] = first
        if node < n_leaves:
            middle = (low + high) // 2
            _partition(order, series[widest * delay :], low, high, middle)
            ranges[2 * node, 0], ranges[2 * node, 1] = low, middle
            ranges[2 * node + 1, 0], ranges[2 * node + 1, 1] = middle, high
    return order, ranges, boxes, earliest, points


@kernel()
def nearest_neighbors(
    series: np.ndarray,
    starts: np.ndarray,
    queries: np.ndarray,
    dimension: int,
    delay: int,
    n_neighbors: int,
    theiler: int,
) -> np.ndarray:
    """Give the first samples of each query's neighbours, (n_queries, n_neighbors).

    A vector is ``series[start + delay * arange(dimension)]`` for one of ``starts``.
    Those fewer than ``theiler`` samples from the query are left out, as is the query.
    There must be enough others.
    """
    order, ranges, boxes, earliest, points = _build(series, starts, dimension, delay)
    n_leaves, last, apart = len(points), n_neighbors - 1, max(theiler, 1)
    found = np.empty((len(queries), n_neighbors), np.int32)
    best, center = np.empty(n_neighbors), np.empty(dimension)
    distances = np.empty(_LEAF_SIZE)
    stack, bounds = np.empty(64, np.int64), np.empty(64)
    is_start = np.zeros(len(series) + 1, np.bool_)
    for start in starts:
        is_start[start] = True
    for row in range(len(queries)):
        query = queries[row]
        for axis in range(dimension):
            center[axis] = series[query + axis * delay]
        # The successors of the last query's neighbours are near, and bound the search.
        radius = np.inf
        if row and query == queries[row - 1] + 1:
            radius = 0.0
            for rank in range(n_neighbors):
                other, total = found[row - 1, rank] + 1, 0.0
                if not is_start[other]:
                    radius = np.inf
                    break
                for axis in range(dimension):
                    gap = series[other + axis * delay] - center[axis]
                    total += gap * gap
                radius = max(radius, total)
        latest, n_found = len(series), 0
        stack[0], bounds[0], depth = 1, 0.0, 1
        while depth:
            depth -= 1
            node, bound = stack[depth], bounds[depth]
            if bound > radius or (bound == radius and earliest[node] > latest):
                continue
            if node < n_leaves:
                left = right = 0.0
                for axis in range(dimension):
                    at, child = center[axis], 2 * node
                    gap = min(max(at, boxes[child, axis, 0]), boxes[child, axis, 1])
                    left += (gap - at) * (gap - at)
                    child += 1
                    gap = min(max(at, boxes[child, axis, 0]), boxes[child, axis, 1])
                    right += (gap - at) * (gap - at)
                nearer = 2 * node + (right < left)
                stack[depth], bounds[depth] = nearer ^ 1, max(left, right)
                stack[depth + 1], bounds[depth + 1] = nearer, min(left, right)
                depth += 2
                continue
            leaf = node - n_leaves
            for place in range(len(distances)):
                distances[place] = 0.0
            for axis in range(dimension):
                at = center[axis]
                for place in range(points.shape[2]):
                    gap = points[leaf, axis, place] - at
                    distances[place] += gap * gap
            low = ranges[node, 0]
            for place in range(ranges[node, 1] - low):
                distance = distances[place]
                if distance > radius:
                    continue
                other = order[low + place]
                if abs(other - query) < apart or (
                    distance == radius and other > latest
                ):
                    continue
                rank = min(n_found, last)
                while rank and (
                    best[rank - 1] > distance
                    or (best[rank - 1] == distance and found[row, rank - 1] > other)
                ):
                    best[rank], found[row, rank] = best[rank - 1], found[row, rank - 1]
                    rank -= 1
                best[rank], found[row, rank] = distance, other
                n_found += 1
                if n_found > last:
                    radius, latest = best[last], found[row, last]
    return found
