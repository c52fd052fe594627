"""The search for the best fit to an evoked response.

Starts are compared on a coarse grid and under white errors, because a likelihood that
learns the errors' covariance calls a source noise before it has been reached. The best
goes on with serially correlated errors, and then with the full grid. Unless it leaves
next to nothing unexplained, the others get more steps first: on real data an ascent
can cross a plateau of twenty steps before it finds the late components.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import RandomState
from ...inference import (
    Ascent,
    Gaussian,
    GaussianLikelihood,
    LaplaceResult,
    Likelihood,
    Model,
    SerialLikelihood,
    StopReason,
    best_ascent,
)
from ...models.circuit import Circuit
from ..base import count_starts, explained_variance
from .features import EvokedFeatures
from .model import ErrorBoundedModel, EvokedModel, Response, Stimulus
from .starts import choose_starts

_DEFAULT_STARTS = 12
_STAGE_TOL = 0.1  # Nats left to gain, at which a stage hands over to the next.
# A fit absorbs slow noise, so its residuals look too white, and passes that begin from
# them stay there. The first pass therefore overstates what was absorbed.
_NOISE_PASSES = ((4.0, _STAGE_TOL), (1.0, _STAGE_TOL), (1.0, 0.01))  # Inflation, tol.
_WELL_EXPLAINED = 0.99
_EXTRA_ROUNDS = ((24, 5), (64, 1))  # Steps from the start, and ascents kept after them.
_SAME_OPTIMUM = 3.0  # Posterior standard deviations.
_MOST_ERROR = 2.0  # Relative to that of the fit under white errors.
_HARMLESS_ERROR = 0.1  # Of the data's variance.
_COARSE = 0.5  # Twice the step, and errors of about 1e-3 of a peak.


@dataclass(frozen=True)
class Search:
    """One model of one set of features; ``callback`` is called after every step."""

    circuit: Circuit
    stimulus: Stimulus
    effects: np.ndarray
    features: EvokedFeatures
    prior: Gaussian
    callback: Callable[[], object]
    max_iter: int

    def run(
        self, init: np.ndarray | None, n_starts: int | None, random_state: RandomState
    ) -> tuple[LaplaceResult, EvokedModel, np.ndarray]:
        """Give the fit, its model, and the parameters that chose the model's grid."""
        n_starts = count_starts(n_starts, init, default=_DEFAULT_STARTS)
        data, nave = self.features.data, self.features.averages.nave
        weights = np.broadcast_to((nave / nave.mean())[:, None, None], data.shape)
        white = GaussianLikelihood(data, [weights])
        coarse = self._model(self.prior.mean, _COARSE)
        prior, max_iter = self.prior, self.max_iter
        starts = choose_starts(coarse, prior, data, init, n_starts, random_state)
        ascents = [
            Ascent(coarse, prior, white, start, max_iter=max_iter, tol=_STAGE_TOL)
            for start in starts
        ]
        result = best_ascent(ascents, callback=self.callback)
        if explained_variance(data, result.prediction) < _WELL_EXPLAINED:
            for n_steps, n_kept in _EXTRA_ROUNDS:
                ascents = self._advance_distinct(ascents, n_steps)[:n_kept]
            result = best_ascent(ascents, callback=self.callback)
        return self._refine(coarse, result)

    def _refine(
        self, coarse: EvokedModel, result: LaplaceResult
    ) -> tuple[LaplaceResult, EvokedModel, np.ndarray]:
        """Go on from the fit under white errors, and learn what the errors are like."""
        features, data = self.features, self.features.data
        serial = SerialLikelihood(
            data, features.basis.freqs, weights=features.averages.nave
        )
        limit = np.inf
        if features.spatial.moments is not None:
            error = np.sum((data - result.prediction) ** 2)
            limit = max(_MOST_ERROR * error, _HARMLESS_ERROR * np.sum(data**2))
        bounded = ErrorBoundedModel(coarse, data, limit)
        result = self._continue_fit(bounded, serial, result, _STAGE_TOL)
        typical = np.array([self.prior.mean, result.posterior.mean])
        model = self._model(typical)
        bounded = ErrorBoundedModel(model, data, limit)
        for inflation, tol in _NOISE_PASSES:
            theta, cov = result.posterior.mean, inflation * result.posterior.cov
            serial = serial.with_uncertainty(*model.linearize(theta), cov)
            result = self._continue_fit(bounded, serial, result, tol)
        # The bound only steers, and has no part in the intervals or the evidence.
        last = Ascent(model, self.prior, serial, result.posterior.mean)
        last.stop_reason, last.n_iter = result.stop_reason, result.n_iter
        return last.result(), model, typical

    def _model(self, typical: np.ndarray, refine: float = 1.0) -> EvokedModel:
        times, spatial = self.features.averages.times, self.features.spatial
        response = Response(
            self.circuit, self.stimulus, self.effects, times, typical, refine
        )
        patterns = spatial.filters @ spatial.patterns
        return EvokedModel(response, self.features.basis, patterns, spatial.owners)

    def _advance_distinct(self, ascents: list[Ascent], n_steps: int) -> list[Ascent]:
        """Take each ascent to ``n_steps``, and rank those that stay apart."""
        distinct: list[Ascent] = []
        for ascent in _ranked(ascents):
            while all(other.distance(ascent) > _SAME_OPTIMUM for other in distinct):
                if ascent.stop_reason is not None or ascent.n_iter >= n_steps:
                    distinct.append(ascent)
                    break
                ascent.step()
                self.callback()
        return _ranked(distinct)

    def _continue_fit(
        self, model: Model, likelihood: Likelihood, earlier: LaplaceResult, tol: float
    ) -> LaplaceResult:
        """Run a later stage; all stages together take at most ``max_iter`` steps."""
        theta, n_left = earlier.posterior.mean, self.max_iter - earlier.n_iter
        ascent = Ascent(model, self.prior, likelihood, theta, max_iter=n_left, tol=tol)
        if not n_left:
            ascent.stop_reason = StopReason.MAX_ITER
        result = best_ascent([ascent], callback=self.callback)
        return replace(result, n_iter=earlier.n_iter + result.n_iter)


def _ranked(ascents: list[Ascent]) -> list[Ascent]:
    possible = [ascent for ascent in ascents if np.isfinite(ascent.free_energy)]
    return sorted(possible, key=lambda ascent: -ascent.free_energy)
