"""An evoked response as a problem for the search.

A likelihood that learns the errors' covariance may call a source noise before it has
been reached, so every other start begins under white errors. Each ascent ends by
learning what noise the fit has absorbed, which can reorder the optima by 20 nats. The
search runs on a coarse grid, and only its winner on the full one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...inference import (
    Ascent,
    Effort,
    GaussianLikelihood,
    LaplaceResult,
    Likelihood,
    Optimum,
    Problem,
    SerialLikelihood,
    Start,
    StopReason,
    Trial,
)
from ...models.circuit import Circuit
from ...models.parameters import ParameterTable
from ..base import explained_variance
from ..searching import NOISE_SAMPLING, step_budget
from .features import EvokedFeatures
from .model import EvokedModel, Response, Stimulus
from .starts import EvokedStarts

_ROUGH, _FINE = 0.1, 0.01  # Nats left to gain, at which an ascent ends.
_COARSE = 0.5  # Twice the step, and errors of about 1e-3 of a peak.
_WELL_EXPLAINED = 0.99
_USUAL_WINDOW = 0.3  # s
# No real field is quite a dipole's, so the residuals hold a copy of each response in
# another pattern. Errors of free covariance discount that pattern, and the evidence is
# then level from a fit that explains 90% to one that explains 20%.
_CAUTION = 0.05
# For each ascent of a trial, the factor on the absorbed noise before it, and the nats
# that later ones may add. A fit absorbs slow noise, so its residuals look too white,
# and passes that begin from them stay there. The first therefore overstates it.
_PASSES_OF_A_START = ((0.0, 20.0), (4.0, 10.0), (1.0, 2.0), (1.0, 0.0))
_PASSES_OF_A_MOVE = ((0.0, 2.0), (1.0, 2.0), (1.0, 0.0))


class Grid(NamedTuple):
    """An optimum's likelihood, its model, and the parameters that its grid suits."""

    likelihood: SerialLikelihood
    model: EvokedModel
    typical: np.ndarray


class EvokedProblem(Problem):
    """One model of one set of features; ``effects`` is (n_conditions, n_effects)."""

    sampling = NOISE_SAMPLING

    def __init__(
        self,
        features: EvokedFeatures,
        circuit: Circuit,
        stimulus: Stimulus,
        effects: np.ndarray,
        table: ParameterTable,
        max_iter: int,
    ) -> None:
        averages, spatial = features.averages, features.spatial
        self._response = circuit, stimulus, effects, averages.times
        self._mixing = (
            features.basis,
            spatial.filters @ spatial.patterns,
            spatial.owners,
            features.geometry.mapped(spatial.filters).moving,
        )
        self.prior, self._max_iter = table.prior(), max_iter
        self._data, nave = features.data, averages.nave
        weights = np.broadcast_to((nave / nave.mean())[:, None, None], self._data.shape)
        self._white = GaussianLikelihood(self._data, [weights])
        self._serial = SerialLikelihood(
            self._data,
            features.basis.freqs,
            weights=nave,
            caution=0.0 if spatial.moments is None else _CAUTION,
        )
        self._coarse = self._model(self.prior.mean, _COARSE)
        self._starts = EvokedStarts(self._coarse, table, circuit.network, self._data)
        signals = averages.names if spatial.moments is None else range(weights.shape[2])
        self._order = np.argsort(features.conditions.names), np.argsort(signals)
        # A longer window holds more cycles, each of which an optimum can match or miss.
        self._length = np.clip(averages.times[-1] / _USUAL_WINDOW, 1, 2)
        self.budget = step_budget(round(3000 * self._length), circuit.n_sources)

    def _model(self, typical: np.ndarray, refine: float = 1.0) -> EvokedModel:
        return EvokedModel(Response(*self._response, typical, refine), *self._mixing)

    def starts(
        self, index: int, rng: np.random.Generator, best: Optimum | None
    ) -> Sequence[Start]:
        """Draw a start; its state is the likelihood under which it begins."""
        is_white = index % 2 == 0 or best is None or self.effort(best).is_easy
        likelihood = self._white if is_white else self._serial
        return [Start(self._starts.start(index, rng), state=likelihood)]

    def resume(self, theta: np.ndarray) -> Sequence[Start]:
        """Go on under the errors of the earlier fit, and under white ones."""
        return [Start(theta, state=errors) for errors in (self._serial, self._white)]

    def effort(self, best: Optimum) -> Effort:
        """Search hard unless next to nothing is left to explain."""
        if explained_variance(self._data, best.result.prediction) >= _WELL_EXPLAINED:
            return Effort(n_hits=2, n_starts=4, n_moves=2, is_easy=True)
        factor = round(self._length)
        return Effort(n_hits=8 * factor, n_starts=12 * factor, n_moves=8)

    def moves(self, optimum: Optimum, rng: np.random.Generator) -> Iterator[Start]:
        """Change part of the network, and begin under the optimum's own errors."""
        for theta in self._starts.moves(optimum.theta, rng):
            yield Start(theta, state=optimum.state.likelihood)

    def _ascent(
        self,
        model: EvokedModel,
        likelihood: Likelihood,
        theta: np.ndarray,
        n_iter: int,
        tol: float = _ROUGH,
    ) -> Ascent:
        """Begin a stage; all stages together take at most ``max_iter`` steps."""
        n_left = self._max_iter - n_iter
        ascent = Ascent(model, self.prior, likelihood, theta, max_iter=n_left, tol=tol)
        if not n_left:
            ascent.stop_reason = StopReason.MAX_ITER
        return ascent

    def _absorbed(
        self, model: EvokedModel, result: LaplaceResult, factor: float
    ) -> SerialLikelihood:
        linearized = model.linearize(result.posterior.mean)
        return self._serial.with_uncertainty(*linearized, factor * result.posterior.cov)

    def ascend(self, start: Start, trial: Trial) -> Optimum:
        """Ascend by turns with estimates of the absorbed noise."""
        model, theta, likelihood, n_iter = self._coarse, start.theta, start.state, 0
        if isinstance(likelihood, GaussianLikelihood):
            result = trial.finish(self._ascent(model, likelihood, theta, 0, 3 * _ROUGH))
            theta, likelihood = result.posterior.mean, self._serial
            n_iter = result.n_iter
        is_move = likelihood is not self._serial
        for factor, slack in _PASSES_OF_A_MOVE if is_move else _PASSES_OF_A_START:
            if factor:
                likelihood = self._absorbed(model, result, factor)
                likelihood = likelihood.narrowed(result.prediction)
            ascent = self._ascent(model, likelihood, theta, n_iter)
            result = trial.follow(ascent, slack=slack)
            theta, n_iter = result.posterior.mean, n_iter + result.n_iter
        grid = Grid(likelihood, model, self.prior.mean)
        return Optimum(replace(result, n_iter=n_iter), state=grid)

    def refine(self, optimum: Optimum, trial: Trial) -> Optimum:
        """Go on with a grid that suits the optimum."""
        typical = np.array([self.prior.mean, optimum.theta])
        model, result = self._model(typical), optimum.result
        n_iter = result.n_iter
        for tol in (_ROUGH, _FINE):
            likelihood, theta = (
                self._absorbed(model, result, 1.0),
                result.posterior.mean,
            )
            result = trial.finish(self._ascent(model, likelihood, theta, n_iter, tol))
            n_iter += result.n_iter
        grid = Grid(likelihood, model, typical)
        return Optimum(replace(result, n_iter=n_iter), state=grid)

    def influence(self, optimum: Optimum) -> np.ndarray:
        """Give the whitened residuals, in the order of their names."""
        errors = optimum.state.likelihood.whitened_errors(optimum.result.prediction)
        return errors[self._order[0]][..., self._order[1]].ravel()
