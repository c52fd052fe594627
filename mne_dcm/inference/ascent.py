"""One damped Fisher-scoring ascent of the free energy."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .densities import Gaussian
from .likelihoods import Likelihood
from .model import Model
from .result import LaplaceResult, StopReason
from .secant import SecantSteps

IMPOSSIBLE_STARTS = (
    "The model is unstable or not finite at every start. Move the priors or the starts "
    "to where it is stable."
)
_MAX_REJECTIONS = 12
_RECENT_STEPS = 4  # Over which gains are summed, and a refused step is remembered.


class Approximation(NamedTuple):
    """The quadratic approximation of an ascent's objective around one position.

    Attributes
    ----------
    position, gradient : ndarray, shape (rank,)
        The position, in the ascent's coordinates, and the objective's slope there.
    curvature, cov : ndarray, shape (rank, rank)
        The positive definite curvature that sets steps, and the posterior covariance.
    prediction : ndarray
        The model's prediction.
    free_energy, remaining : float
        The free energy, and what an undamped step is expected to gain, in nats.
    noise_change : float
        How far the estimate of the noise moved. Under 0.01, it counts as settled.

    See Also
    --------
    mne_dcm.inference.Ascent : It makes one at each step.
    """

    position: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    cov: np.ndarray
    prediction: np.ndarray
    free_energy: float
    remaining: float
    noise_change: float


class Ascent:
    """An ascent from one start, which is advanced a step at a time.

    It works in coordinates in which the prior is standard normal, so damping treats
    all parameters alike and fixed ones drop out. To ascend another objective, a
    subclass overrides :meth:`approximate` and :meth:`attempt`, and inherits the damping
    and the rule for stopping.

    The objective is the free energy of :footcite:t:`FristonEtAl2007`.

    Parameters
    ----------
    model : Model
        The generative model.
    prior : Gaussian
        The prior of its parameters.
    likelihood : Likelihood
        The data and their noise model.
    start : ndarray, shape (n_parameters,) | None
        Where to begin; the prior mean by default.
    max_iter : int
        The most steps to take.
    tol : float
        It has converged when less than this many nats remain to be gained.
    log_prior : float
        The log prior probability of any discrete choice that ``model`` or ``prior``
        stands for; it is added to the free energy.
    n_corrections : int
        The most steps that may follow each Jacobian by gradients alone. Each gains
        about as much as a full step, so in a large model they save most of the time.
        They need :meth:`Model.pull_back` and :meth:`Likelihood.pull`.

    Attributes
    ----------
    free_energy : float
        The current free energy; minus infinity if the start is impossible.
    stop_reason : StopReason | None
        None while it can go on.
    n_iter, n_steps : int
        The full steps taken, and all steps with their corrections.
    root : ndarray, shape (n_parameters, rank)
        The parameters at a position are ``prior.mean + root @ position``.
    current : Approximation
        The approximation that was last accepted; absent if the start is impossible.

    See Also
    --------
    mne_dcm.inference.variational_laplace : Run whole ascents in one call.
    mne_dcm.inference.best_ascent : Advance several, and keep the best.

    References
    ----------
    .. footbibliography::
    """

    def __init__(
        self,
        model: Model,
        prior: Gaussian,
        likelihood: Likelihood,
        start: np.ndarray | None = None,
        *,
        max_iter: int = 128,
        tol: float = 0.01,
        log_prior: float = 0.0,
        n_corrections: int = 0,
    ) -> None:
        self.model, self.prior, self.likelihood = model, prior, likelihood
        self._max_iter, self._tol, self._log_prior = max_iter, tol, log_prior
        self._n_corrections, self._corrected_gain = n_corrections, -np.inf
        self.root = prior.root()
        rank = self.root.shape[1]
        # Independent priors, the usual case, need a rescaling and no matrix product.
        self._is_diagonal = (
            np.count_nonzero(self.root) == np.count_nonzero(prior.sd) == rank
        )
        self._free = np.flatnonzero(prior.sd)
        self._sd = prior.sd[self._free]
        self._scales = np.outer(self._sd, self._sd)
        self._identity = np.eye(rank)
        self._position = self._locate(prior.mean if start is None else start)
        variances = np.diag(likelihood.hyperprior.cov)
        self._is_estimated = variances > 0
        self._hyperprecision = 1 / np.where(self._is_estimated, variances, 1.0)
        self._noise_scales = np.sqrt(np.outer(variances, variances))
        self._noise_identity = np.eye(len(variances))
        self._log_precision = likelihood.hyperprior.mean.copy()
        self._noise_curvature = self._noise_identity
        self._damping = 1.0
        self._gains: list[float] = []
        self._last_blocked = -_RECENT_STEPS - 1
        self.n_iter = self.n_steps = 0
        self.free_energy = -np.inf
        self.stop_reason: StopReason | None = None
        with np.errstate(all="ignore"):
            if not (
                model.admits(self.theta)
                and self._accept(self.approximate(self._position, is_first=True))
            ):
                self.stop_reason = StopReason.BOUNDARY

    @property
    def theta(self) -> np.ndarray:
        """The current parameters, shape (n_parameters,)."""
        return self.prior.mean + self.root @ self._position

    @property
    def promise(self) -> float:
        """The nats that a full step would gain, if the model were linear."""
        return float(self.current.remaining)

    def _locate(self, theta: np.ndarray) -> np.ndarray:
        if np.shape(theta) != self.prior.mean.shape or not np.isfinite(theta).all():
            raise ValueError(
                f"A start must hold {len(self.prior)} finite values; got {theta!r}."
            )
        offset = theta - self.prior.mean
        if self._is_diagonal:
            return offset[self._free] / self._sd
        return self._inverse_root @ offset

    @functools.cached_property
    def _inverse_root(self) -> np.ndarray:
        scales = np.where(self.prior.sd > 0, self.prior.sd, 1.0)
        scaled = self.root / scales[:, None]
        return np.linalg.solve(scaled.T @ scaled, scaled.T) / scales

    def _accept(self, found: Approximation | None) -> bool:
        if found is not None:
            self.current = found
            self._position, self.free_energy = found.position, found.free_energy
        return found is not None

    def approximate(
        self, position: np.ndarray, is_first: bool = False
    ) -> Approximation | None:
        """Update the noise at a position, and approximate the objective there.

        The ascent calls this, and moves to any position that it gets back.

        Parameters
        ----------
        position : ndarray, shape (rank,)
            The position.
        is_first : bool
            Whether it is the start, so that there is no ``current`` yet.

        Returns
        -------
        Approximation | None
            None if the position is impossible; nothing may then have changed.
        """
        theta = self.prior.mean + self.root @ position
        prediction, jacobian = self.model.linearize(theta)
        misfit = self.likelihood.misfit(prediction)
        if not np.isfinite(misfit).all():
            return None
        gradients, informations = self.likelihood.score(prediction, jacobian)
        gradients = gradients @ self.root
        if not self._is_diagonal:
            informations = self.root.T @ informations @ self.root
        else:
            if len(self._free) < len(self.prior):
                informations = informations[:, self._free[:, None], self._free]
            informations = informations * self._scales
        if not np.isfinite(informations.sum() + gradients.sum()):
            return None
        flat = informations.reshape(len(misfit), -1)
        # Uncertain parameters add to the misfit that the noise must explain. The
        # covariance is the last step's, which is the same at convergence.
        spread = 0.0 if is_first else flat @ self.current.cov.ravel() / 2
        spread = np.minimum(spread, np.exp(-self._log_precision) * len(position) / 2)
        log_precision = self._fit_noise(misfit + spread)
        precision = np.exp(log_precision)
        curvature = (precision @ flat).reshape(self._identity.shape) + self._identity
        gradient, cost = precision @ gradients - position, 0.0
        if (penalty := self.model.penalty(theta)) is not None:
            residuals, slopes = penalty[0], penalty[1] @ self.root
            curvature += slopes.T @ slopes
            gradient, cost = gradient - residuals @ slopes, residuals @ residuals / 2
        cov, log_det = _invert(curvature)
        if cov is None:
            return None
        change = np.inf if is_first else abs(log_precision - self._log_precision).max()
        self._log_precision, self._precision = log_precision, precision
        self._misfit, self._cost = misfit, cost
        energy = self._log_prior + float(
            self._log_joint(position, misfit)
            - cost
            - log_det / 2
            + self._noise_energy()
        )
        remaining = gradient @ cov @ gradient / 2
        return Approximation(
            position, gradient, curvature, cov, prediction, energy, remaining, change
        )

    def _log_joint(self, position: np.ndarray, misfit: np.ndarray) -> float:
        return -self._precision @ misfit - position @ position / 2

    def _fit_noise(self, misfit: np.ndarray) -> np.ndarray:
        """Find the log precisions that best explain the expected misfit."""
        log_precision, free = self._log_precision, self._is_estimated
        if not free.any():
            return log_precision
        if len(free) == 1:
            return self._fit_one_precision(float(misfit[0]))
        likelihood = self.likelihood
        for _ in range(64):
            _, slope, information = likelihood.normalizer(log_precision)
            excess = np.exp(log_precision) * misfit - slope
            offset = log_precision - likelihood.hyperprior.mean
            gradient = (-excess - self._hyperprecision * offset) * free
            extra = np.maximum(excess, 0) + self._hyperprecision
            curvature = information * np.outer(free, free) + np.diag(extra)
            step = np.linalg.solve(curvature, gradient)
            previous = log_precision
            log_precision = np.minimum(previous + step, likelihood.max_log_precision)
            if abs(log_precision - previous).max() < 1e-2:
                break
        return log_precision

    def _fit_one_precision(self, misfit: float) -> np.ndarray:
        """Do the same in scalars, which saves a tenth of a small model's step."""
        likelihood, found = self.likelihood, self._log_precision
        stiffness, centre = self._hyperprecision[0], likelihood.hyperprior.mean[0]
        for _ in range(64):
            _, slope, information = likelihood.normalizer(found)
            previous = found[0]
            excess = np.exp(previous) * misfit - slope[0]
            gradient = -excess - stiffness * (previous - centre)
            step = gradient / (information[0, 0] + max(excess, 0) + stiffness)
            found = np.array([min(previous + step, likelihood.max_log_precision)])
            if abs(found[0] - previous) < 1e-2:
                break
        return found

    def _noise_energy(self) -> float:
        """Give the free energy's terms in the log precisions alone."""
        value, _, information = self.likelihood.normalizer(self._log_precision)
        offset = self._log_precision - self.likelihood.hyperprior.mean
        self._noise_curvature = self._noise_scales * information + self._noise_identity
        log_det = 2 * np.log(lapack.dpotrf(self._noise_curvature)[0].diagonal()).sum()
        return value - (self._hyperprecision @ offset**2 + log_det) / 2

    def step(self) -> None:
        """Take one step uphill, and set ``stop_reason`` if it was the last."""
        if self.stop_reason is not None:
            return
        with np.errstate(all="ignore"):
            is_settled = self.current.remaining < self._tol
            # The last step is undamped, which makes a linear model exact.
            has_moved = self._try(0.0) if is_settled else self._search()
            if is_settled and not has_moved:
                self._accept(self.approximate(self._position))
        self.n_iter += 1
        self.n_steps += 1
        is_slow = (
            len(self._gains) >= _RECENT_STEPS
            and sum(self._gains[-_RECENT_STEPS:]) < self._tol
        )
        is_stuck = not (is_settled or has_moved)
        if is_stuck or ((is_settled or is_slow) and self.current.noise_change < 0.01):
            if self.current.remaining < 1.0:
                self.stop_reason = StopReason.CONVERGED
            elif self.n_iter - self._last_blocked <= _RECENT_STEPS:
                self.stop_reason = StopReason.BOUNDARY
            else:
                self.stop_reason = StopReason.STALLED
        elif self.n_iter >= self._max_iter:
            self.stop_reason = StopReason.MAX_ITER

    def _search(self) -> bool:
        for n_rejected in range(_MAX_REJECTIONS):
            if self._try(self._damping):
                return True
            self._damping = max(self._damping, 0.25) * 3 * 2**n_rejected
        return False

    def _try(self, damping: float) -> bool:
        step = gradient = self.current.gradient
        if len(gradient):
            damped = self.current.curvature + damping * self._identity
            self._damped_root, step, _ = lapack.dposv(damped, gradient)
        gain, found = self.attempt(step)
        if not self._accept(found):
            if np.isnan(gain):
                self._last_blocked = self.n_iter
            return False
        self._gains.append(max(gain, self._corrected_gain))
        # Nielsen's rule: trust the quadratic model as far as it proved right.
        expected = step @ (gradient + damping * step) / 2
        factor = max(0.2, 1 - (2 * gain / expected - 1) ** 3)
        self._damping = factor * max(self._damping, 0.1 if factor > 1 else 0.0)
        return True

    def attempt(self, step: np.ndarray) -> tuple[float, Approximation | None]:
        """Judge a step that the ascent proposes, and approximate where it leads.

        Parameters
        ----------
        step : ndarray, shape (rank,)
            The change of ``current.position``.

        Returns
        -------
        gain : float
            The rise of the objective at the present noise, in nats. It is NaN where
            the step leaves the region that the model admits.
        found : Approximation | None
            As from :meth:`approximate`. None refuses the step.
        """
        position = self._position + step
        gain = self._gain(position, 0.0)
        if not gain > 0:
            return gain, None
        if self._n_corrections and len(step):
            position, self._corrected_gain = self._correct(position, gain)
        found = self.approximate(position)
        return (np.nan if found is None else gain), found

    def _gain(self, position: np.ndarray, least: float) -> float:
        """Give the objective's rise; one of at most ``least`` may be overstated."""
        theta = self.prior.mean + self.root @ position
        misfit = self.likelihood.misfit(self.model.predict(theta))
        gain = self._log_joint(position, misfit)
        gain -= self._log_joint(self._position, self._misfit) - self._cost
        if np.isfinite(gain) and gain <= least:
            return gain
        if not (np.isfinite(gain) and self.model.admits(theta)):
            return np.nan
        if (penalty := self.model.penalty(theta)) is not None:
            gain -= penalty[0] @ penalty[0] / 2
        return gain

    def _gradient(self, position: np.ndarray) -> np.ndarray:
        theta = self.prior.mean + self.root @ position
        pulls = self.likelihood.pull(self.model.predict(theta))
        weights = (self._precision @ pulls.reshape(len(pulls), -1)).reshape(
            pulls.shape[1:]
        )
        gradient = self.model.pull_back(theta, weights)
        if (penalty := self.model.penalty(theta)) is not None:
            gradient = gradient - penalty[0] @ penalty[1]
        return gradient @ self.root - position

    def _correct(self, position: np.ndarray, gain: float) -> tuple[np.ndarray, float]:
        """Go on uphill from an accepted step by gradients alone, while that pays."""
        secant = SecantSteps(self._damped_root, self._position, self.current.gradient)
        for _ in range(self._n_corrections):
            gradient = self._gradient(position)
            self.n_steps += 1
            step = secant.step(position, gradient)
            slope = step @ gradient
            if not slope > self._tol / 10:
                break
            found = self._gain(position + step, gain)
            if not found > gain:
                # The top of the parabola, unless the step left the admitted region.
                step *= np.fmax(slope / (2 * (slope + gain - found)), 0.1)
                found = self._gain(position + step, gain)
                if not found > gain:
                    break
            position, gain = position + step, found
        return position, gain

    def distance(self, other: "Ascent") -> float:
        """Measure how far another ascent of the same problem is.

        Parameters
        ----------
        other : Ascent
            The other ascent.

        Returns
        -------
        float
            The distance in this one's posterior standard deviations; infinite if
            their models or priors differ.
        """
        if other.model is not self.model or other.prior is not self.prior:
            return np.inf
        return self.distance_to(other.theta)

    def distance_to(self, theta: np.ndarray) -> float:
        """Measure how far a point is.

        Parameters
        ----------
        theta : ndarray, shape (n_parameters,)
            The point.

        Returns
        -------
        float
            The distance in posterior standard deviations.
        """
        offset = self._locate(theta) - self._position
        return float(np.sqrt(offset @ self.current.curvature @ offset))

    def result(self, start: int = 0) -> LaplaceResult:
        """Finish the ascent.

        Parameters
        ----------
        start : int
            The number to record for this start.

        Returns
        -------
        LaplaceResult
            The posterior and the free energy.
        """
        if not np.isfinite(self.free_energy):
            raise ValueError(IMPOSSIBLE_STARTS)
        while self.stop_reason is None:
            self.step()
        noise_sd = self.likelihood.hyperprior.sd
        noise_cov = noise_sd[:, None] * np.linalg.inv(self._noise_curvature) * noise_sd
        cov = self.root @ self.current.cov @ self.root.T
        return LaplaceResult(
            prior=self.prior,
            posterior=Gaussian(self.theta, cov, self.prior.names),
            log_precision=Gaussian(self._log_precision, noise_cov),
            free_energy=self.free_energy,
            prediction=self.current.prediction,
            stop_reason=self.stop_reason,
            n_iter=self.n_iter,
            start=start,
        )


def _invert(matrix: np.ndarray) -> tuple[np.ndarray | None, float]:
    """Give the inverse and log determinant, or None where it is not definite."""
    if not len(matrix):
        return matrix, 0.0
    root, failure = lapack.dpotrf(matrix)
    if failure:
        return None, np.nan
    inverse_root = lapack.dtrtri(root)[0]
    return inverse_root @ inverse_root.T, 2 * np.log(root.diagonal()).sum()
