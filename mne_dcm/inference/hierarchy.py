"""Parametric empirical Bayes: a linear model over subjects' Gaussian likelihoods.

Subject ``i`` has the parameters ``design[i] @ effects`` plus independent noise. Every
parameter is measured from the group's prior mean, in its prior standard deviations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import gammaln

from .._saveable import saveable
from .densities import Gaussian
from .reduction import invert

# The prior of a log precision is Student's t. At its centre it is as firm as
# N(0, 1/16); its tails let subjects differ by far more or less than expected.
_DEGREES = 2.0
_SPREAD = (_DEGREES + 1) / 16
_LIMIT = 12.0
# In standard deviations, the furthest that a mean moves for what the data narrowed.
_SURPRISE = 4.0
_ROUNDING = 1e-6
# How much looser the prior is of the term that all variances of wandering share.
_LOOSE = 4.0


def implied_likelihood(
    prior: Gaussian, posterior: Gaussian, between: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Divide a posterior by its prior, giving the terms of a proper likelihood.

    ``between`` is a covariance that is added to the likelihood's, and leaves its peak
    in place. Added to the posterior's instead, it would drive that peak far off.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(prior.cov))
    widths, axes = np.linalg.eigh(whiten @ posterior.cov @ whiten.T)
    if widths.min(initial=1) <= 0:
        raise np.linalg.LinAlgError("The posterior covariance is singular.")
    axes, identity = axes.T @ whiten, np.eye(len(widths))
    moves = axes @ (posterior.mean - prior.mean)
    # A posterior that moved without narrowing is itself a mixture. It counts as one
    # vague measurement at its mean, and as none if it has not moved.
    is_mixed = moves**2 > _SURPRISE**2 * (1 - widths)
    # But a single optimum can move along a ridge, where it is as wide as the prior.
    is_mixed &= (widths > 1 + _ROUNDING) | between.any() & (widths < 1 - _ROUNDING)
    plain = np.maximum(1 / widths - 1, 0)
    gains = np.where(is_mixed, np.minimum(1 / widths, moves**2), plain)
    pulls = moves * np.where(is_mixed, gains, 1 / widths)
    blurring = np.linalg.inv(identity + gains[:, None] * (axes @ between @ axes.T))
    precision, pulls = blurring * gains, blurring @ pulls
    precision, centre = (precision + precision.T) / 2, axes @ prior.mean
    cov, log_det = invert(identity + precision)
    constant = (log_det - pulls @ cov @ pulls - centre @ precision @ centre) / 2
    shift = axes.T @ (pulls + precision @ centre)
    return axes.T @ precision @ axes, shift, float(constant - pulls @ centre)


@saveable
@dataclass(frozen=True)
class Likelihoods:
    """Per subject, ``log L(x) = constant + shift @ x - x @ precision @ x / 2``."""

    precision: np.ndarray
    shift: np.ndarray
    constant: np.ndarray

    @classmethod
    def of(
        cls,
        fits: Sequence[tuple[Gaussian, Gaussian]],
        group_prior: Gaussian,
        between: Sequence[np.ndarray] | None = None,
    ) -> "Likelihoods":
        """Divide posteriors by their priors, over those parameters that each has.

        ``L`` is relative to the subject's own evidence. For subjects with rival optima,
        give the covariance within those in the posterior, and that ``between`` them.
        """
        size = len(group_prior)
        precision, shift = (
            np.zeros((len(fits), size, size)),
            np.zeros((len(fits), size)),
        )
        constant = np.zeros(len(fits))
        for subject, (prior, posterior) in enumerate(fits):
            held = np.array(
                [group_prior.index(name) for name in prior.names], dtype=int
            )
            centre, sd = group_prior.mean[held], group_prior.sd[held]
            scales, block = np.outer(sd, sd), np.ix_(held, held)
            prior, posterior = (
                Gaussian((density.mean - centre) / sd, density.cov / scales)
                for density in (prior, posterior)
            )
            spread = 0 * scales if between is None else between[subject] / scales
            precision[subject][block], shift[subject, held], constant[subject] = (
                implied_likelihood(prior, posterior, spread)
            )
        return cls(precision, shift, constant)

    def take(self, subjects: np.ndarray) -> "Likelihoods":
        """Keep some of the subjects."""
        return Likelihoods(
            self.precision[subjects], self.shift[subjects], self.constant[subjects]
        )

    def blur(self, variance: np.ndarray) -> "Likelihoods":
        """Give the likelihoods of a mean around which ``x`` has these variances."""
        sd = np.sqrt(variance)
        scales, identity = np.outer(sd, sd), np.eye(len(sd))
        inverses = [invert(identity + matrix) for matrix in self.precision * scales]
        cov = np.array([inverse for inverse, _ in inverses])
        log_det = np.array([value for _, value in inverses])
        pulled = _apply(cov, self.shift * sd)
        constant = self.constant + (pulled * self.shift @ sd - log_det) / 2
        return Likelihoods((identity - cov) / scales, pulled / sd, constant)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class Hierarchy:
    """The exact posterior of the effects, given the variances between subjects.

    ``design`` is (n_subjects, n_covariates), scaled so that every effect has a standard
    normal prior. The effects are raveled from (n_covariates, n_parameters), and those
    that are not ``kept`` are zero.

    ``slow`` is (n_subjects, n_courses) where the rows are windows in time. Each
    parameter then also wanders along these courses, with random weights that follow
    the effects in ``mean``. The second half of ``variance`` is that of the weights.
    """

    def __init__(
        self,
        likelihoods: Likelihoods,
        design: np.ndarray,
        variance: np.ndarray,
        kept: np.ndarray | None = None,
        slow: np.ndarray | None = None,
    ) -> None:
        self.variance, n_parameters = variance, likelihoods.shift.shape[1]
        self._own, self._slow = variance[:n_parameters], variance[n_parameters:]
        self.blurred = blurred = likelihoods.blur(self._own)
        self._n_effects = design.shape[1] * n_parameters
        prior = np.ones(self._n_effects)
        if slow is not None:
            design = np.hstack([design, slow])
            prior = np.append(prior, np.tile(1 / self._slow, slow.shape[1]))
        self.design, size = design, len(prior)
        self.kept = np.ones(size, dtype=bool)
        self.kept[: self._n_effects] = True if kept is None else kept
        pairs = design[:, :, None] * design[:, None]
        blocks = np.tensordot(pairs, blurred.precision, (0, 0)).transpose(0, 2, 1, 3)
        self.precision = np.diag(prior) + blocks.reshape(size, size)
        self.shift = (design.T @ blurred.shift).ravel()
        self.mean, self.cov, log_det = self._solve(self.precision, self.shift)
        fit = (self.shift @ self.mean - log_det + np.log(prior).sum()) / 2
        self.log_evidence = float(blurred.constant.sum() + fit)

    def _solve(
        self, precision: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        cov, both = np.zeros_like(precision), np.ix_(self.kept, self.kept)
        cov[both], log_det = invert(precision[both])
        return cov @ shift, cov, log_det

    def _project(
        self, rows: np.ndarray, mean: np.ndarray, cov: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and covariance of ``rows @ effects``."""
        shape = (rows.shape[1], len(self._own))
        pairs = rows[:, :, None] * rows[:, None]
        covs = np.tensordot(pairs, cov.reshape(*shape, *shape), ((1, 2), (0, 2)))
        return rows @ mean.reshape(shape), covs

    def gradient(self) -> np.ndarray:
        """Give the derivative of the log evidence by each log precision."""
        means, covs = self._project(self.design, self.mean, self.cov)
        weights = self.blurred.precision
        residual = self.blurred.shift - _apply(weights, means)
        spread = np.einsum("ijk,ijk->j", weights @ covs, weights)
        excess = (residual**2).sum(axis=0) + spread - np.einsum("ijj->j", weights)
        if not len(self._slow):
            return -self._own * excess / 2
        squares = (self.mean**2 + np.diag(self.cov))[self._n_effects :]
        surplus = (squares.reshape(-1, len(self._slow)) / self._slow - 1).sum(axis=0)
        return -np.append(self._own * excess, surplus) / 2

    def information(self) -> np.ndarray:
        """Give the Fisher information of the log precisions."""
        squares = (self.blurred.precision**2).sum(axis=0)
        own = squares * np.outer(self._own, self._own) / 2
        if not len(self._slow):
            return own
        # What the two kinds of variance say of one another is left out.
        cov, size = self.cov[self._n_effects :, self._n_effects :], len(self._slow)
        sd = np.resize(np.sqrt(self._slow), len(cov))
        learned = (np.eye(len(cov)) - cov / np.outer(sd, sd)) ** 2
        slow = learned.reshape(-1, size, len(cov) // size, size).sum(axis=(0, 2))
        return block_diag(own, slow / 2)

    def empirical_prior(self, subject: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the density of a subject's parameters, given the other subjects."""
        row, own = self.design[subject], self.blurred
        mean, cov, _ = self._solve(
            self.precision - np.kron(np.outer(row, row), own.precision[subject]),
            self.shift - np.kron(row, own.shift[subject]),
        )
        means, covs = self._project(row[None], mean, cov)
        return means[0], covs[0] + np.diag(self._own)

    def predictive(self, newcomer: Likelihoods, rows: np.ndarray) -> np.ndarray:
        """Give one new subject's log evidence for each row that it might have."""
        own = newcomer.blur(self._own)
        weights, shift = own.precision[0], own.shift[0]
        means, covs = self._project(rows, self.mean, self.cov)
        residual = shift - means @ weights
        system = np.eye(len(shift)) + covs @ weights
        steps = np.linalg.solve(system, _apply(covs, residual)[..., None])[..., 0]
        fit = np.sum(means * (shift + residual) + residual * steps, axis=1)
        return own.constant[0] + (fit - np.linalg.slogdet(system)[1]) / 2


def log_precision_prior(log_precision: np.ndarray) -> tuple[float, np.ndarray]:
    """Give the log prior of the log precisions, and its derivative over minus them."""
    norm = gammaln((_DEGREES + 1) / 2) - gammaln(_DEGREES / 2)
    terms = (_DEGREES + 1) * np.log1p(log_precision**2 / _SPREAD)
    value = np.sum(norm - (np.log(np.pi * _SPREAD) + terms) / 2)
    return float(value), (_DEGREES + 1) / (_SPREAD + log_precision**2)


def fit_hierarchy(
    likelihoods: Likelihoods,
    design: np.ndarray,
    expected_variance: float,
    kept: np.ndarray,
    classes: np.ndarray,
    slow: np.ndarray | None = None,
) -> tuple[Hierarchy, float, bool]:
    """Find the variances between subjects.

    Each parameter has a log precision of its own, plus one that it shares with all of
    its class. A parameter that is poorly measured thus learns from the rest that these
    subjects are diverse. It gives the model at the variances, its free energy, and
    whether the search converged.
    """
    n_subjects, size = likelihoods.shift.shape
    shares = np.vstack([np.eye(size), np.unique(classes)[:, None] == classes])
    # Steps are taken in about one posterior standard deviation.
    unit = 1 / np.sqrt(16 + n_subjects / 4)
    limits = np.tile([-_LIMIT / unit, _LIMIT / unit], (len(shares), 1))
    # The shared term only widens, as far as the prior: that subjects are alike in other
    # parameters is no ground for trusting this one more.
    limits[size:] = min(np.log(expected_variance), 0) / unit, 0
    if slow is not None:
        # Whether a recording wanders at all is open, so this term goes both ways.
        shares = block_diag(shares, np.vstack([np.eye(size), np.full(size, _LOOSE)]))
        shared = limits[size, 0] / _LOOSE, _LIMIT / unit / _LOOSE
        limits = np.vstack([limits, limits[:size], shared])

    def model_at(point: np.ndarray) -> Hierarchy:
        variance = expected_variance * np.exp(-unit * point @ shares)
        return Hierarchy(likelihoods, design, variance, kept, slow)

    start = np.zeros(len(shares))
    baseline = model_at(start).log_evidence

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        model = model_at(point)
        log_prior, firmness = log_precision_prior(unit * point)
        gradient = shares @ model.gradient() - firmness * unit * point
        return baseline - model.log_evidence - log_prior, -unit * gradient

    options = {"gtol": 1e-4, "ftol": 1e-13, "maxiter": 300}
    result = minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    model = model_at(result.x)
    log_prior, firmness = log_precision_prior(unit * result.x)
    curvature = shares @ model.information() @ shares.T + np.diag(firmness)
    volume = invert(curvature / (2 * np.pi))[1]
    step = np.clip(result.x - result.jac, *limits.T) - result.x
    converged = bool(abs(step).max() < 0.05)
    return model, model.log_evidence + log_prior - volume / 2, converged
