"""An ascent of the whole free energy, for the model of induced responses.

The other DCMs climb to the peak of the posterior. In this model that peak is usually
very narrow, because a barely damped direction of the network, which the input hardly
excites, can be tuned to fit the noise. Such a peak holds almost no probability. Its
evidence is tens of nats too low, and the more so the larger the model.

This ascent therefore takes the same damped steps on the whole free energy, which
includes the posterior's volume. The volume alone would shrink a noisy response, so a
last step moves the drives to their mean given the other parameters.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from ...inference import (
    Approximation,
    Ascent,
    Gaussian,
    LaplaceResult,
    SerialLikelihood,
)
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
        self._varied = np.flatnonzero(prior.sd)
        self._prior_sd = prior.sd[self._varied]
        self._secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        super().__init__(model, prior, likelihood, start, max_iter=max_iter)

    def _visit(self, position: np.ndarray) -> _Point | None:
        theta = self.prior.mean + self.root @ position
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
        if len(self._varied) < len(self.prior):
            slopes = slopes[:, self._varied]
        slopes *= self._prior_sd
        curvature = slopes.T @ slopes + np.eye(len(self._varied))
        root, failure = lapack.dpotrf(curvature)
        complexity = point.position @ point.position / 2 + np.log(root.diagonal()).sum()
        objective = -errors @ errors / 2 - complexity - point.barrier.value
        objective = np.nan if failure else objective
        return _Assessment(objective, complexity, errors, slopes, curvature, root)

    def approximate(
        self, position: np.ndarray, is_first: bool = False
    ) -> Approximation | None:
        """Include the posterior's volume; see :meth:`Ascent.approximate`."""
        point = self._visit(position)
        if point is None:
            return None
        if is_first:
            self._whiteners = self.likelihood.whiteners(point.expansion.prediction)
        before = self._assess(point)
        if not np.isfinite(before.objective):
            return None
        return self._corrected(self._settle(point, before))

    def attempt(self, step: np.ndarray) -> tuple[float, Approximation | None]:
        """Include the posterior's volume; see :meth:`Ascent.attempt`."""
        point = self._visit(self.current.position + step)
        if point is None:
            return np.nan, None
        before = self._assess(point)
        gain = before.objective - self._now.objective
        if not gain > 0:
            return 0.0, None
        turn, pull = before.errors @ (self._now.slopes - before.slopes), self._pull
        found = self._settle(point, before)
        if gain > _LOCAL_GAIN:
            self._secants.clear()
        else:
            self._secants.append((step, turn + self._pull - pull))
        return gain, self._corrected(found)

    def _settle(self, point: _Point, before: _Assessment) -> Approximation:
        """Update the noise at a new point, and then the gradient."""
        expansion, root = point.expansion, self.root
        prediction = expansion.prediction
        factor = root @ _inverse(before.root)
        noise = self.likelihood.with_uncertainty(
            prediction, expansion.jacobian, factor @ factor.T
        )
        self._whiteners = cast(InducedLikelihood, noise).whiteners(prediction)
        self._now = now = self._assess(point)
        factor = _inverse(now.root)
        cov = factor @ factor.T
        weights = (now.slopes @ (cov @ root.T)).reshape(expansion.jacobian.shape)
        shrinking = expansion.bend(self._whiteners.swapaxes(2, 3) @ weights)
        self._pull = (shrinking + point.barrier.gradient) @ root
        gradient = now.errors @ now.slopes - point.position - self._pull
        steering = point.barrier.curvature[np.ix_(self._varied, self._varied)]
        curvature = now.curvature + self._prior_sd[:, None] * steering * self._prior_sd
        accuracy = noise.normalizer(np.zeros(1))[0] - noise.misfit(prediction)[0]
        energy = float(accuracy - now.complexity)
        # Only a settled noise lets the ascent stop, and then this no longer moves.
        change = abs(energy - self.free_energy)
        return Approximation(
            point.position, gradient, curvature, cov, prediction, energy, 0.0, change
        )

    def _corrected(self, found: Approximation) -> Approximation:
        """Add by BFGS what Gauss-Newton lacks, which is much along a flat ridge."""
        curvature, gradient = found.curvature, found.gradient
        for step, lacking in self._secants:
            change = self._now.curvature @ step + lacking
            expected = curvature @ step
            usual, seen = step @ expected, step @ change
            # Powell's blend keeps the curvature positive.
            if seen < 0.2 * usual:
                share = 0.8 * usual / (usual - seen)
                change, seen = expected + share * (change - expected), 0.2 * usual
            curvature += np.outer(change, change / seen)
            curvature -= np.outer(expected, expected / usual)
        full = lapack.dposv(curvature, gradient)[1] if len(gradient) else gradient
        return found._replace(remaining=gradient @ full / 2)

    def result(self, start: int = 0) -> LaplaceResult:
        """Finish, with the drives at their mean given the other parameters.

        A weaker response leaves the posterior more volume, so on noisy data the ascent
        understates it. The prediction is linear in the drives, and one step mends that.
        """
        result, now = super().result(start), self._now
        own = np.flatnonzero(np.isin(self._varied, self.model.layout.drives[:, 0]))
        gradient = now.errors @ now.slopes[:, own] - self.current.position[own]
        step = np.linalg.solve(now.curvature[np.ix_(own, own)], gradient)
        theta = self.theta + self.root[:, own] @ step
        posterior = Gaussian(theta, result.posterior.cov, self.prior.names)
        return replace(
            result, posterior=posterior, prediction=self.model.predict(theta)
        )


def _inverse(root: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(root)[0] if len(root) else root
