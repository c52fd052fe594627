"""The measures as literal loops over David et al.'s equations, and test signals."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
from scipy import signal, spatial


def literal_correlation(x, y, lag):
    """Equation 1."""
    x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
    return np.mean([x[i] * y[i + lag] for i in range(len(x)) if 0 <= i + lag < len(y)])


def literal_information(x, y, n_bins):
    """Equations 3 and 5-7, divided by ln I; the bins are found without rounding."""

    def bins(values):
        low, high = Fraction(values.min()), Fraction(values.max())
        places = ((Fraction(value) - low) / (high - low) for value in values)
        return [min(int(place * n_bins), n_bins - 1) for place in places]

    n, first, second = len(x), bins(x), bins(y)
    counts = Counter(first), Counter(second), Counter(zip(first, second, strict=True))
    hx, hy, hxy = (-sum(c / n * math.log(c / n) for c in k.values()) for k in counts)
    bx, by, bxy = map(len, counts)
    return (hx + hy - hxy + (bx + by - bxy - 1) / (2 * n)) / math.log(n_bins)


def delay_vectors(x, dimension, delay):
    """Give a row for each state."""
    n_vectors = len(x) - (dimension - 1) * delay
    return x[np.arange(n_vectors)[:, None] + delay * np.arange(dimension)]


def literal_synchrony(x, y, dimension, delay, n_neighbors, theiler):
    """Equations 9 and 10, Delta(X | Y); the earlier vector wins a tie."""
    xs, ys = delay_vectors(x, dimension, delay), delay_vectors(y, dimension, delay)
    terms = []
    for n in range(len(xs)):
        in_x, in_y = ((xs - xs[n]) ** 2).sum(axis=1), ((ys - ys[n]) ** 2).sum(axis=1)
        order = np.argsort(in_y, kind="stable")
        near = order[abs(order - n) >= max(theiler, 1)][:n_neighbors]
        overall = np.delete(in_x, n).mean()
        terms.append((overall - in_x[near].mean()) / overall)
    return np.mean(terms)


def literal_locking(x, y):
    """Equations 11-13."""
    first, second = (np.angle(signal.hilbert(s - s.mean())) for s in (x, y))
    return abs(
        sum(np.exp(1j * (a - b)) for a, b in zip(first, second, strict=True))
    ) / len(x)


def tree_synchrony(x, y, dimension, delay, n_neighbors, theiler):
    """Give one pair's symmetric synchrony with SciPy's k-d tree, vectorised."""
    vectors = [delay_vectors(s, dimension, delay) for s in (x, y)]
    n, total = len(vectors[0]), 0.0
    for own, given in (vectors, vectors[::-1]):
        near = spatial.KDTree(given).query(given, n_neighbors + 2 * theiler - 1)[1]
        is_apart = abs(near - np.arange(n)[:, None]) >= theiler
        near = near[is_apart & (is_apart.cumsum(axis=1) <= n_neighbors)].reshape(n, -1)
        conditioned = ((own[near] - own[:, None]) ** 2).sum(axis=2).mean(axis=1)
        squares = ((own - own.mean(axis=0)) ** 2).sum(axis=1)
        total += np.mean(1 - conditioned * (n - 1) / (n * squares + squares.sum()))
    return total / 2


def henon_maps(coupling, n_times, rng):
    """Give a driver (b = 0.3) and its response (b = 0.1), as (1, 2, n_times)."""
    x, x_old, y, y_old = rng.uniform(0, 0.1, 4)
    states = []
    for _ in range(n_times + 200):
        mixed = coupling * x + (1 - coupling) * y
        x, x_old = 1.4 - x * x + 0.3 * x_old, x
        y, y_old = 1.4 - mixed * y + 0.1 * y_old, y
        states.append((x, y))
    return np.array(states[200:]).T[None]


def autocorrelated(shape, rng, memory=0.9):
    """Give independent first-order autoregressive signals."""
    noise = rng.standard_normal((*shape[:-1], shape[-1] + 200))
    return signal.lfilter([1], [1, -memory], noise)[..., 200:].copy()
