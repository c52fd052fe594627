"""An ascent of the whole free energy, for the model of induced responses.

The usual ascent seeks the peak of the posterior. Here that is often a needle: a barely
damped direction of the network, which the input hardly excites, is tuned to fit the
noise. It holds almost no probability, and its evidence can be 50 nats too low. So this
ascent also follows the gradient of the posterior's volume.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from ...inference import Ascent, Gaussian, LaplaceResult, SerialLikelihood
from .model import Expansion, InducedModel

_BARRIER = 0.5  # Nats for each factor e by which a decay is slower than the window.
_STEEPNESS = 4
_MEMORY = 16  # Steps whose change of gradient corrects the curvature.
_LOCAL_GAIN = 0.5  # Nats; a step that gains more spans too much to tell the curvature.


class InducedLikelihood(SerialLikelihood):
    """Serially correlated errors, whose estimated precision can be held fixed."""

    def whiteners(self, prediction: np.ndarray) -> np.ndarray:
        """Give the roots of the precision, (n_series, n_rows, n_signals, n_signals)."""
        precision, _ = self._precision(self._noise(self._errors(prediction)))
        return np.linalg.cholesky(precision).swapaxes(1, 2) * self._roots[..., None]

    def residuals(self, prediction: np.ndarray) -> np.ndarray:
        """Give the data less the prediction."""
        return self._data - prediction


class Barrier(NamedTuple):
    """A penalty, with its gradient and its Gauss-Newton curvature."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray


def stability_barrier(model: InducedModel, theta: np.ndarray) -> Barrier:
    """Give a penalty that rises without bound as the network nears instability.

    It is small while every solution decays by a factor e within the window. It only
    steers the ascent, and is no part of the evidence.
    """
    layout = model.layout
    rows, targets, sources, _ = layout.couplings.T
    scale = layout.rate(theta) * model.duration
    value, gradients = 0.0, np.zeros((len(model.loadings), len(theta)))
    for system, loadings, gradient in zip(
        model.systems(theta), model.loadings, gradients, strict=True
    ):
        poles, vectors = np.linalg.eig(system.matrix * model.duration)
        # A function of single real parts would have a kink wherever two poles meet.
        # This one, of the sums of all pairs, is analytic in the matrix.
        bases = 1 - (poles[:, None] + poles) / 2
        powers = bases**_STEEPNESS
        value -= _BARRIER * np.log(abs(1 - 1 / powers)).sum()
        by_pole = _BARRIER * _STEEPNESS * (1 / (bases * (powers - 1))).sum(axis=1)
        by_matrix = ((vectors * by_pole) @ np.linalg.pinv(vectors)).real
        gradient[rows] = by_matrix[sources, targets] * loadings * scale
        gradient[0] = (by_pole @ poles).real
    return Barrier(value, gradients.sum(axis=0), gradients.T @ gradients / _BARRIER)


class _Point(NamedTuple):
    position: np.ndarray
    expansion: Expansion
    barrier: Barrier


class _Assessment(NamedTuple):
    """A point under fixed noise, in the coordinates of a standard normal prior."""

    objective: float
    complexity: float
    errors: np.ndarray
    slopes: np.ndarray
    curvature: np.ndarray
    root: np.ndarray


class VolumeAscent(Ascent):
    """Steps in the parameters, by turns with updates of the noise.

    The prior's parameters must be independent.
    """

    model: InducedModel
    likelihood: InducedLikelihood

    def __init__(
        self,
        model: InducedModel,
        prior: Gaussian,
        likelihood: InducedLikelihood,
        start: np.ndarray,
        *,
        max_iter: int,
    ) -> None:
        self._noise_curvature = np.eye(1)
        self._secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        super().__init__(model, prior, likelihood, start, max_iter=max_iter)

    def _visit(self, position: np.ndarray) -> _Point | None:
        theta = self.prior.mean + self._root @ position
        if not self.model.admits(theta):
            return None
        expansion = self.model.expand(theta)
        if not np.isfinite(expansion.prediction).all():
            return None
        return _Point(position, expansion, stability_barrier(self.model, theta))

    def _assess(self, point: _Point) -> _Assessment:
        residuals = self.likelihood.residuals(point.expansion.prediction)
        errors = (self._whiteners @ residuals[..., None]).ravel()
        slopes = (self._whiteners @ point.expansion.jacobian).reshape(len(errors), -1)
        if len(self._free) < len(self.prior):
            slopes = slopes[:, self._free]
        slopes *= self._sd
        curvature = slopes.T @ slopes + self._identity
        root, failure = lapack.dpotrf(curvature)
        complexity = point.position @ point.position / 2 + np.log(root.diagonal()).sum()
        objective = -errors @ errors / 2 - complexity - point.barrier.value
        objective = np.nan if failure else objective
        return _Assessment(objective, complexity, errors, slopes, curvature, root)

    def _move(self, position: np.ndarray, is_first: bool = False) -> bool:
        point = self._visit(position)
        if point is None:
            return False
        if is_first:
            self._whiteners = self.likelihood.whiteners(point.expansion.prediction)
        assessment = self._assess(point)
        if np.isfinite(assessment.objective):
            self._settle(point, assessment)
            self._correct_curvature()
        return bool(np.isfinite(assessment.objective))

    def _settle(self, point: _Point, before: _Assessment) -> None:
        """Update the noise at a new point, and then the gradient."""
        expansion, root = point.expansion, self._root
        prediction = expansion.prediction
        factor = root @ _inverse(before.root)
        noise = self.likelihood.with_uncertainty(
            prediction, expansion.jacobian, factor @ factor.T
        )
        self._whiteners = cast(InducedLikelihood, noise).whiteners(prediction)
        now = self._assess(point)
        factor = _inverse(now.root)
        self._cov = factor @ factor.T
        weights = (now.slopes @ (self._cov @ root.T)).reshape(expansion.jacobian.shape)
        shrinking = expansion.bend(self._whiteners.swapaxes(2, 3) @ weights)
        self._pull = (shrinking + point.barrier.gradient) @ root
        self._gradient = now.errors @ now.slopes - point.position - self._pull
        steering = point.barrier.curvature[np.ix_(self._free, self._free)]
        self._curvature = now.curvature + self._sd[:, None] * steering * self._sd
        self._position, self._prediction = point.position, prediction
        self._now = now
        accuracy = noise.normalizer(np.zeros(1))[0] - noise.misfit(prediction)[0]
        # Only a settled noise lets the ascent stop, and then this no longer moves.
        self._noise_change = abs(accuracy - now.complexity - self.free_energy)
        self.free_energy = float(accuracy - now.complexity)

    def _correct_curvature(self) -> None:
        """Add by BFGS what Gauss-Newton lacks, which is much along a flat ridge."""
        for step, lacking in self._secants:
            change = self._now.curvature @ step + lacking
            expected = self._curvature @ step
            usual, seen = step @ expected, step @ change
            # Powell's blend keeps the curvature positive.
            if seen < 0.2 * usual:
                share = 0.8 * usual / (usual - seen)
                change, seen = expected + share * (change - expected), 0.2 * usual
            self._curvature += np.outer(change, change / seen)
            self._curvature -= np.outer(expected, expected / usual)
        self._remaining = self._gradient @ self._solve(0.0) / 2

    def _try(self, damping: float) -> bool:
        step = self._solve(damping)
        point = self._visit(self._position + step)
        if point is None:
            self._last_blocked = self.n_iter
            return False
        assessment = self._assess(point)
        gain = assessment.objective - self._now.objective
        if not gain > 0:
            return False
        promised = step @ (self._gradient + damping * step) / 2
        turn = assessment.errors @ (self._now.slopes - assessment.slopes)
        pull = self._pull
        self._settle(point, assessment)
        if gain > _LOCAL_GAIN:
            self._secants.clear()
        else:
            self._secants.append((step, turn + self._pull - pull))
        self._correct_curvature()
        self._adapt(gain, promised)
        return True

    def result(self, start: int = 0) -> LaplaceResult:
        """Finish, with the drives at their mean given the other parameters.

        A weaker response leaves the posterior more volume, so on noisy data the ascent
        understates it. The prediction is linear in the drives, and one step mends that.
        """
        result, now = super().result(start), self._now
        own = np.flatnonzero(np.isin(self._free, self.model.layout.drives[:, 0]))
        gradient = now.errors @ now.slopes[:, own] - self._position[own]
        step = np.linalg.solve(now.curvature[np.ix_(own, own)], gradient)
        theta = self.theta + self._root[:, own] @ step
        posterior = Gaussian(theta, result.posterior.cov, self.prior.names)
        return replace(
            result, posterior=posterior, prediction=self.model.predict(theta)
        )


def _inverse(root: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(root)[0] if len(root) else root
