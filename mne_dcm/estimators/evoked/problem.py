"""The search for the best fit to an evoked response.

Starts race on a coarse grid and under white errors, because a likelihood that learns
the errors' covariance calls a source noise before it has been reached. The winner
goes on with serially correlated errors, and then with the full grid. Unless it leaves
next to nothing unexplained, the losers get a longer hearing first: on real data an
ascent can cross a plateau of twenty steps before it finds the late components.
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
    draw_starts,
)
from ...models.circuit import Circuit
from ..base import count_starts, explained_variance
from .error_bound import Tethered
from .features import EvokedFeatures
from .model import EvokedModel, Response, Stimulus

_DEFAULT_STARTS = 12
_DRAWS_PER_START = 8
_ROUGH = 0.1  # Nats left to gain, at which a stage hands over to the next.
# A fit absorbs slow noise, so its residuals look too white, and passes that begin from
# them stay there. The first pass therefore overstates what was absorbed.
_NOISE_PASSES = ((4.0, _ROUGH), (1.0, _ROUGH), (1.0, 0.01))  # Inflation and tolerance.
_WELL_EXPLAINED = 0.99
_HEARINGS = ((24, 5), (64, 1))  # Steps from the start, and ascents kept after them.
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
        ascents = [
            Ascent(coarse, self.prior, white, start, max_iter=self.max_iter, tol=_ROUGH)
            for start in self._starts(coarse, init, n_starts, random_state)
        ]
        result = best_ascent(ascents, callback=self.callback)
        if explained_variance(data, result.prediction) < _WELL_EXPLAINED:
            for n_steps, n_kept in _HEARINGS:
                ascents = self._hear_out(ascents, n_steps)[:n_kept]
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
        result = self._go_on(Tethered(coarse, data, limit), serial, result, _ROUGH)
        typical = np.array([self.prior.mean, result.posterior.mean])
        model = self._model(typical)
        for inflation, tol in _NOISE_PASSES:
            theta, cov = result.posterior.mean, inflation * result.posterior.cov
            serial = serial.with_uncertainty(*model.linearize(theta), cov)
            result = self._go_on(Tethered(model, data, limit), serial, result, tol)
        # The tether only steers, and has no part in the intervals or the evidence.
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

    def _starts(
        self,
        model: EvokedModel,
        init: np.ndarray | None,
        n_starts: int,
        random_state: RandomState,
    ) -> list[np.ndarray]:
        """Give ``init`` or the prior mean, and the best of many prior draws."""
        prior, data = self.prior, self.features.data
        free = prior.sd[model.response.n_parameters :] > 0
        draws = draw_starts(prior, (n_starts - 1) * _DRAWS_PER_START, random_state)
        with np.errstate(all="ignore"):
            solved = [model.solve_amplitudes(draw, data, free) for draw in draws]
            if init is None:
                init = model.solve_amplitudes(prior.mean, data, free)[0]
        solved.sort(key=lambda pair: pair[1])
        return [init, *(theta for theta, _ in solved[: n_starts - 1])]

    def _hear_out(self, ascents: list[Ascent], n_steps: int) -> list[Ascent]:
        """Take each ascent to ``n_steps``, and rank those that stay apart."""
        heard: list[Ascent] = []
        for ascent in _ranked(ascents):
            while all(other.distance(ascent) > _SAME_OPTIMUM for other in heard):
                if ascent.stop_reason is not None or ascent.n_iter >= n_steps:
                    heard.append(ascent)
                    break
                ascent.step()
                self.callback()
        return _ranked(heard)

    def _go_on(
        self,
        model: Model,
        likelihood: Likelihood,
        earlier: LaplaceResult,
        tol: float,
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
