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
from .terms import harmonics_in_use

_SHAPE = 1e-3  # Of the inverse gamma prior, which is all but flat in the logarithm.
_LEAST_VARIANCE = 1e-8  # Of an increment in rad², for a rhythm without any noise.
_MEMORY_SD, _LONG_MEMORY_SD = 0.3, 0.5  # Of one lag, and of each of several.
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
            if edges[edge, 3] < 0:
                target = target.conjugate()
            first = source
            for _ in range(edges[edge, 2] - 1):
                first *= source
            for _ in range(abs(edges[edge, 3])):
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
    memory, ``[start, mean, y]`` and then ``[mean, y]`` of each earlier step. ``start``
    and ``mean`` hold a one and ``2 * n_orders`` harmonics for each edge. ``variances``
    is the prior variance of their coefficients if all the variance of ``y`` is noise.
    ``options`` is as in :class:`Terms`; by default each edge is a link, and an option
    is its order.
    """

    def __init__(
        self,
        products: np.ndarray,
        variances: np.ndarray,
        n_orders: int,
        options: list[np.ndarray] | None = None,
    ) -> None:
        size = len(variances)
        self.n_rows, self.n_orders = float(products[0, 0]), n_orders
        if options is None:
            options = [np.arange(n_orders + 1)[:, None]] * (size // (2 * n_orders))
        self._options = options
        self.fullest = np.array([len(own) - 1 for own in options], dtype=int)
        self._n_lags = max((len(products) - size) // (size + 1) - 1, 0)
        self.given = self._raw = self._products = products
        if self._n_lags:
            self._raw = products[size:, size:]
            weights = self._stage = self._first_stage(products[:size, : 2 * size])
            self._products = self._raw.copy()
            self._products[:size] = weights.T @ products[:size, size:]
            self._products[:, :size] = self._products[:size].T
            self._products[:size, :size] = weights.T @ products[:size, :size] @ weights
        self._floor = _LEAST_VARIANCE * self.n_rows
        self.total = float(self._products[size, size]) + self._floor
        self.variances, self._size = variances, size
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

    def _by_lag(self, products: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Give the products of some columns, as (lag, lag, column, column)."""
        places = kept + (self._size + 1) * np.arange(self._n_lags + 1)[:, None]
        return products[places[:, None, :, None], places[:, None]]

    def _memory(self, moments: np.ndarray) -> tuple[np.ndarray, float]:
        """Regress errors on earlier ones, from their products over their variance.

        Also give twice the Occam factor's cost.
        """
        sd = _MEMORY_SD if self._n_lags == 1 else _LONG_MEMORY_SD
        precision = moments[1:, 1:] + np.eye(self._n_lags) / sd**2
        factor, memory, _ = lapack.dposv(precision, moments[1:, 0])
        if self._n_lags == 1:
            memory = memory.clip(-0.9, 0.9)
        return memory, memory @ memory / sd**2 + 2 * np.log(
            factor.diagonal() * sd
        ).sum()

    def columns(self, choices: np.ndarray) -> np.ndarray:
        """Give the columns that an option of each link uses."""
        orders = harmonics_in_use(self._options, choices)
        used = np.arange(2 * self.n_orders) < 2 * orders[:, None]
        return np.append(0, 1 + np.flatnonzero(used))

    def fit(self, choices: np.ndarray) -> RegressionFit:
        """Give the posterior and the evidence for an option of each link."""
        return self._solve(choices)[0]

    def forecast(self, choices: np.ndarray) -> tuple[np.ndarray, float]:
        """Give the weights that turn a given row into its error, and its variance."""
        fit, whitener, variance = self._solve(choices)
        errors, size = np.zeros(self._size + 1), self._size
        errors[self.columns(choices)], errors[size] = -fit.mean, 1.0
        weights = np.outer(whitener, errors).ravel()
        if not self._n_lags:
            return weights, variance
        # The means within a step are not known beforehand; its start predicts them.
        by_start = self._stage @ weights[:size]
        return np.concatenate([by_start, np.zeros(size), weights[size:]]), variance

    def _solve(self, choices: np.ndarray) -> tuple[RegressionFit, np.ndarray, float]:
        """Give the fit, its weights on earlier errors, and the variance they leave."""
        columns, n_rows = self.columns(choices), self.n_rows
        kept = np.append(columns, self._size)
        ridge = self.total / n_rows / self.variances[columns]
        lagged, occam = self._by_lag(self._products, kept), 0.0
        whitener = np.append(1.0, np.zeros(self._n_lags))
        n_rounds = _MEMORY_ROUNDS * min(self._n_lags, 2) or 1
        for rounds_left in reversed(range(n_rounds)):
            products = np.einsum("a,b,abij->ij", whitener, whitener, lagged)
            factor, mean, _ = lapack.dposv(
                products[:-1, :-1] + np.diag(ridge), products[:-1, -1]
            )
            squares = max(products[-1, -1] - mean @ products[:-1, -1], 0) + self._floor
            errors = np.append(-mean, 1.0)
            if rounds_left:
                memory, occam = self._memory(
                    lagged @ errors @ errors * n_rows / squares
                )
                whitener[1:] = -memory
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
        own = self._by_lag(self._raw, kept) @ errors @ errors @ whitener @ whitener
        own = max(own, 0) + mean**2 @ ridge + self._floor
        variance = (prior_rate + own / 2) / (shape - 1)
        long_run = 1 / max(whitener.sum() ** 2, _LEAST_DIFFUSING)
        if self._n_lags == 1:
            # Only neighbouring steps share a filter's memory or a sample's noise.
            long_run = max(1 - 2 * whitener[1], _LEAST_DIFFUSING) / (
                1 - whitener[1] ** 2
            )
        fit = RegressionFit(
            float(log_evidence),
            mean,
            variance * lapack.dpotrs(factor, np.eye(len(columns)))[0],
            float(variance * long_run),
            float(max(errors @ products @ errors, 0)),
            float(variance * n_rows / self.total),
        )
        return fit, whitener, float(rate / (shape - 1))

    def _evidence(self, choices: np.ndarray) -> float:
        key = tuple(map(int, choices))
        if key not in self._known:
            self._known[key] = self.fit(choices).log_evidence
        return self._known[key]

    def profile(self, choices: np.ndarray, link: int) -> np.ndarray:
        """Give the log evidence of each option of one link, beside the others'."""
        trials = np.tile(choices, (self.fullest[link] + 1, 1))
        trials[:, link] = np.arange(len(trials))
        return np.array([self._evidence(trial) for trial in trials])

    def log_bayes_factor(self, choices: np.ndarray, link: int) -> float:
        """Give the evidence for a link's best option against its absence."""
        profile = self.profile(choices, link)
        return float(profile[1:].max() - profile[0]) if len(profile) > 1 else 0.0

    def choose(self, threshold: float, fixed: np.ndarray) -> np.ndarray:
        """Change one link's option at a time until none gains, from both extremes.

        A link must gain ``threshold`` nats to be present. ``fixed`` holds each link's
        option, or -1 where it is to be chosen.
        """
        free = np.flatnonzero(fixed < 0)
        if not len(free):
            return fixed
        # From nothing the strongest link enters first; from everything they take turns.
        found = [
            self._climb(np.where(fixed < 0, first, fixed), groups, threshold)
            for first, groups in ((0, free[None]), (self.fullest, free[:, None]))
        ]
        return max(
            found, key=lambda c: self._evidence(c) - threshold * np.sum(c[free] > 0)
        )

    def _climb(
        self, choices: np.ndarray, groups: np.ndarray, threshold: float
    ) -> np.ndarray:
        """Make the best change within each group of links, until there is none."""
        has_moved = True
        while has_moved:
            has_moved = False
            for links in groups:
                gains = []
                for link in links:
                    scores = self.profile(choices, link)
                    scores[1:] -= threshold
                    gains.append(scores - scores[choices[link]])
                best = np.argmax([own.max() for own in gains])
                if gains[best].max() > 1e-6:
                    choices[links[best]], has_moved = gains[best].argmax(), True
        return choices

    @property
    def n_scored(self) -> int:
        """The number of models that have been scored."""
        return len(self._known)
