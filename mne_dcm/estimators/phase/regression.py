"""The conjugate regression of one oscillator's increments, and the choice of orders.

An increment over a step is the mean of the harmonics in that step times their
coefficients, plus noise. That mean holds the same noise, so the regressors are its
best linear prediction from the start of the step. Over one sample the two are equal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaln

from ..._compile import SAFE_FASTMATH, kernel
from ..._saveable import saveable

_SHAPE = 1e-3  # Of the inverse gamma prior, which is all but flat in the logarithm.
_LEAST_VARIANCE = 1e-8  # Of an increment in rad², for a rhythm without any noise.
_MEMORY_SD = 0.3
_LEAST_DIFFUSING = 0.01  # The share of the noise that counts as diffusion.
_MEMORY_ROUNDS = 4
_ROWS_PER_PREDICTOR = 10


@kernel(fastmath=SAFE_FASTMATH)
def add_harmonics(
    phasors: np.ndarray,
    edges: np.ndarray,
    n_orders: int,
    weight: float,
    out: np.ndarray,
) -> None:
    """Add weighted sines and cosines of each edge's ``psi`` to the columns from 1 on.

    ``phasors`` is exp(i phase), (n_rows, n_nodes).
    """
    for row in range(len(phasors)):
        column = 1
        for edge in range(len(edges)):
            source = phasors[row, edges[edge, 0]]
            target = phasors[row, edges[edge, 1]].conjugate()
            first = source * target
            for _ in range(edges[edge, 2] - 1):
                first *= source
            for _ in range(edges[edge, 3] - 1):
                first *= target
            value = weight * first
            for _ in range(n_orders):
                out[row, column] += value.imag
                out[row, column + 1] += value.real
                value *= first
                column += 2


@saveable
@dataclass(frozen=True)
class RegressionFit:
    """A posterior over the constant and the harmonics in use, in radians per step.

    ``variance`` is the long-run variance that noise adds in a step, and ``misfit`` the
    sum of squared errors of prediction. ``prior_scale`` times the prior variances
    given to :class:`Regression` are those at the fitted noise.
    """

    log_evidence: float
    mean: np.ndarray
    cov: np.ndarray
    variance: float
    misfit: float
    prior_scale: float


class Regression:
    """The normal-inverse-gamma regression on any subset of the harmonics.

    ``products`` holds the sums of products of rows that are ``[start, y]`` or, with
    memory, ``[start, mean, y, last mean, last y]``. ``start`` and ``mean`` hold a one
    and ``2 * n_orders`` harmonics for each edge. ``variances`` is the prior variance
    of their coefficients if all the variance of ``y`` is noise.
    """

    def __init__(
        self, products: np.ndarray, variances: np.ndarray, n_orders: int
    ) -> None:
        size = len(variances)
        self.n_rows, self.n_orders = float(products[0, 0]), n_orders
        self.n_edges = (size - 1) // (2 * n_orders)
        self._has_memory = len(products) > size + 1
        self._raw = self._products = products
        if self._has_memory:
            change = np.eye(len(products))[:, size:]
            self._raw = products[size:, size:]
            change[: 2 * size, :size] = 0
            change[:size, :size] = self._first_stage(products[:size, : 2 * size])
            self._products = change.T @ products @ change
        self._floor = _LEAST_VARIANCE * self.n_rows
        self.total = float(self._products[size, size]) + self._floor
        self._variances, self._size = variances, size
        self._known: dict[tuple[int, ...], float] = {}

    def _first_stage(self, products: np.ndarray) -> np.ndarray:
        """Regress the means on the starts: of all edges, if the rows allow it."""
        size, width = len(products), 2 * self.n_orders
        groups = [np.arange(size)]
        if self.n_rows < _ROWS_PER_PREDICTOR * size:
            groups = [np.r_[0, k : k + width] for k in range(1, size, width)]
        weights = np.eye(size)
        for group in groups:
            own = np.ix_(group, group)
            # With few rows or locked phases, the mean stays near the start.
            ridge = 1e-2 * np.eye(len(group))
            weights[own] = np.linalg.solve(
                products[own] + ridge, products[:, size:][own] + ridge
            )
        return weights

    def _filtered(
        self, products: np.ndarray, kept: np.ndarray, memory: float
    ) -> np.ndarray:
        """Give the products of the rows less ``memory`` times the rows before."""
        now = products[kept[:, None], kept]
        if not memory:
            return now
        last = kept + self._size + 1
        mixed = products[kept[:, None], last]
        return (
            now - memory * (mixed + mixed.T) + memory**2 * products[last[:, None], last]
        )

    def fit(self, orders: np.ndarray) -> RegressionFit:
        """Give the posterior and the evidence for these orders of the edges."""
        width, n_rows = 2 * self.n_orders, self.n_rows
        used = np.arange(width) < 2 * np.array(orders, dtype=int)[:, None]
        columns = np.append(0, 1 + np.flatnonzero(used))
        kept = np.append(columns, self._size)
        ridge = self.total / n_rows / self._variances[columns]
        memory, occam = 0.0, 0.0
        for rounds_left in reversed(range(_MEMORY_ROUNDS if self._has_memory else 1)):
            products = self._filtered(self._products, kept, memory)
            factor, mean, _ = lapack.dposv(
                products[:-1, :-1] + np.diag(ridge), products[:-1, -1]
            )
            squares = max(products[-1, -1] - mean @ products[:-1, -1], 0) + self._floor
            errors = np.append(-mean, 1.0)
            if rounds_left:
                last = kept + self._size + 1
                lagged = errors @ self._products[last[:, None], last] @ errors
                precision = lagged * n_rows / squares + _MEMORY_SD**-2
                mixed = errors @ self._products[kept[:, None], last] @ errors
                memory = float(np.clip(mixed * n_rows / squares / precision, -0.9, 0.9))
                occam = (memory / _MEMORY_SD) ** 2 + np.log(precision * _MEMORY_SD**2)
        prior_rate = _SHAPE * self.total / n_rows
        shape, rate = _SHAPE + n_rows / 2, prior_rate + squares / 2
        log_evidence = (
            (np.log(ridge).sum() - n_rows * np.log(2 * np.pi) - occam) / 2
            - np.log(factor.diagonal()).sum()
            + _SHAPE * np.log(prior_rate)
            - shape * np.log(rate)
            + gammaln(shape)
            - gammaln(_SHAPE)
        )
        # The noise itself is what the true means, not their predictions, leave over.
        own = errors @ self._filtered(self._raw, kept, memory) @ errors
        own = max(own, 0) + mean**2 @ ridge + self._floor
        variance = (prior_rate + own / 2) / (shape - 1)
        # Only neighbouring steps share a filter's memory or a sample's noise.
        long_run = max(1 + 2 * memory, _LEAST_DIFFUSING) / (1 - memory**2)
        return RegressionFit(
            float(log_evidence),
            mean,
            variance * lapack.dpotrs(factor, np.eye(len(columns)))[0],
            float(variance * long_run),
            float(max(errors @ products @ errors, 0)),
            float(variance * n_rows / self.total),
        )

    def _evidence(self, orders: np.ndarray) -> float:
        key = tuple(map(int, orders))
        if key not in self._known:
            self._known[key] = self.fit(orders).log_evidence
        return self._known[key]

    def profile(self, orders: np.ndarray, edge: int) -> np.ndarray:
        """Give the log evidence of each order of one edge, beside the others'."""
        trials = np.tile(orders, (self.n_orders + 1, 1))
        trials[:, edge] = np.arange(len(trials))
        return np.array([self._evidence(trial) for trial in trials])

    def log_bayes_factor(self, orders: np.ndarray, edge: int) -> float:
        """Give the evidence for an edge's best order against its absence."""
        profile = self.profile(orders, edge)
        return float(profile[1:].max() - profile[0])

    def choose(self, threshold: float, fixed: np.ndarray) -> np.ndarray:
        """Change one order at a time until none gains, from both extremes.

        A connection must gain ``threshold`` nats to be present. ``fixed`` holds each
        edge's order, or -1 where it is to be chosen.
        """
        free, costs = np.flatnonzero(fixed < 0), np.full(self.n_orders + 1, threshold)
        if not len(free):
            return fixed
        costs[0] = 0.0
        # From nothing the strongest edge enters first; from everything they take turns.
        found = [
            self._climb(np.where(fixed < 0, first, fixed), groups, costs)
            for first, groups in ((0, free[None]), (self.n_orders, free[:, None]))
        ]
        return max(found, key=lambda o: self._evidence(o) - costs[o[free]].sum())

    def _climb(
        self, orders: np.ndarray, groups: np.ndarray, costs: np.ndarray
    ) -> np.ndarray:
        """Make the best change within each group of edges, until there is none."""
        has_moved = True
        while has_moved:
            has_moved = False
            for edges in groups:
                scores = np.array(
                    [self.profile(orders, edge) - costs for edge in edges]
                )
                gains = scores - scores[np.arange(len(edges)), orders[edges], None]
                row, order = np.unravel_index(gains.argmax(), gains.shape)
                if gains[row, order] > 1e-6:
                    orders[edges[row]], has_moved = order, True
        return orders

    @property
    def n_scored(self) -> int:
        """The number of models that have been scored."""
        return len(self._known)
