"""Bayesian model reduction: the evidence and posterior under another prior."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.blas import dger
from scipy.special import expit

from .densities import Gaussian

_N_ENUMERATED = 8
_N_SWEEPS = 1500
_N_SETTLING = 50


def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the inverse and the log determinant of a positive definite matrix."""
    factor = np.linalg.cholesky(matrix)
    inverse = cho_solve((factor, True), np.eye(len(matrix)), check_finite=False)
    return (inverse + inverse.T) / 2, 2 * float(np.log(np.diag(factor)).sum())


class Reduction:
    """The likelihood that a prior and a posterior imply, ready for other priors.

    It is held in coordinates in which the prior is standard normal, where fixed
    parameters and units of very different sizes do no harm.
    """

    def __init__(self, prior: Gaussian, posterior: Gaussian) -> None:
        if prior.names != posterior.names:
            posterior = posterior.marginal(prior.names)
        self._prior, self._root = prior, prior.root()
        self._sd = np.where(prior.sd > 0, prior.sd, 1.0)
        self._whiten = np.linalg.pinv(self._root / self._sd[:, None]) / self._sd
        self._mode = self._whiten @ (posterior.mean - prior.mean)
        try:
            self._precision, self._log_det = invert(
                self._whiten @ posterior.cov @ self._whiten.T
            )
        except np.linalg.LinAlgError:
            raise ValueError(
                "The posterior covariance is singular where the prior's is not, so "
                "the model cannot be reduced. Fit it again."
            ) from None

    def limit_to_prior(self) -> None:
        """Narrow the posterior where it exceeds the prior, so that any prior serves."""
        values, axes = np.linalg.eigh(self._precision)
        values = np.maximum(values, 1.0)
        self._precision, self._log_det = axes * values @ axes.T, -np.log(values).sum()

    def __call__(self, reduced: Gaussian) -> tuple[Gaussian, float]:
        """Give the posterior under ``reduced``, and the change in log evidence."""
        offsets = np.column_stack([reduced.mean - self._prior.mean, reduced.root()])
        whitened = self._whiten @ offsets
        outside = abs(self._root @ whitened - offsets).max(axis=1) > 1e-6 * self._sd
        for index in np.flatnonzero(outside)[:1]:
            raise ValueError(
                f"The new prior is not nested in the fit's, which fixes or ties "
                f"{self._prior.names[index]!r}. Fit a model in which it is free."
            )
        centre, basis = whitened[:, 0], whitened[:, 1:]
        pull = self._precision @ (self._mode - centre)
        curvature = basis.T @ (self._precision @ basis - basis)
        try:
            cov, log_det = invert(np.eye(basis.shape[1]) + curvature)
        except np.linalg.LinAlgError:
            raise ValueError(
                "The new prior is too wide for the fit to say what would follow. "
                "Narrow it, or fit the model again under it."
            ) from None
        gradient = basis.T @ (pull + centre)
        step, root = cov @ gradient, offsets[:, 1:]
        change = centre @ centre - pull @ (self._mode - centre) + gradient @ step
        posterior = Gaussian(
            reduced.mean + root @ step, root @ cov @ root.T, reduced.names
        )
        return posterior, float(change - self._log_det - log_det) / 2

    def strain(self, posterior: Gaussian) -> float:
        """Say how much a reduced posterior leans on the model's being linear.

        The parameters that are still free move to make up for the others. This is the
        misfit that they take up, in nats, times the square of their largest move in
        prior standard deviations, with which a nonlinear model leaves its tangent.
        """
        moves = posterior.mean - self._prior.mean - self._root @ self._mode
        moves = moves * (posterior.sd > 0)
        whitened = self._whiten @ moves
        taken_up = whitened @ self._precision @ whitened / 2
        return float(taken_up * np.max(abs(moves / self._sd), initial=0) ** 2)


class MixtureReduction:
    """The reduction of a weighted mixture of optima, which the new prior reweighs."""

    def __init__(
        self, prior: Gaussian, components: Sequence[tuple[float, Gaussian]]
    ) -> None:
        weights = np.array([weight for weight, _ in components])
        self._log_weights = np.log(weights / weights.sum())
        self.parts = [Reduction(prior, density) for _, density in components]

    def __call__(self, reduced: Gaussian) -> tuple[list[tuple[float, Gaussian]], float]:
        """Give the components under ``reduced``, and the change in log evidence."""
        densities, changes = zip(*(part(reduced) for part in self.parts), strict=True)
        masses = self._log_weights + changes
        change = float(np.logaddexp.reduce(masses))
        weights = np.exp(masses - change).tolist()
        return list(zip(weights, densities, strict=True)), change


def search_switches(
    log_evidence: Callable[[tuple[bool, ...]], float], n_switches: int
) -> list[tuple[bool, ...]]:
    """Climb from all switches on, and list the settings around the top.

    Those are every combination of the eight least certain switches, and the change of
    each other switch alone.
    """
    best = (True,) * n_switches

    def flipped(*which: int) -> tuple[bool, ...]:
        return tuple(is_on != (index in which) for index, is_on in enumerate(best))

    while True:
        near = [flipped(index) for index in range(n_switches)]
        if max(map(log_evidence, near)) <= log_evidence(best):
            order = sorted(range(n_switches), key=lambda i: -log_evidence(near[i]))
            near += [
                flipped(*which)
                for size in range(_N_ENUMERATED + 1)
                for which in itertools.combinations(order[:_N_ENUMERATED], size)
            ]
        top = max(near, key=log_evidence)
        if log_evidence(top) <= log_evidence(best):
            return list(dict.fromkeys(near))
        best = top


class Subsets:
    """A Gaussian likelihood of parameters that are standard normal or else zero.

    The sweep operator keeps the posterior of the present subset in one matrix, from
    which the change in evidence for adding or removing any parameter can be read.
    """

    def __init__(self, precision: np.ndarray, shift: np.ndarray) -> None:
        size = len(shift)
        # In Fortran order, BLAS updates it in place.
        self._matrix = np.asfortranarray(
            np.block([[precision, shift[:, None]], [shift, 0.0]])
        )
        self.kept = np.zeros(size, dtype=bool)

    def flip(self, index: int) -> None:
        """Add a parameter, or remove it."""
        matrix = self._matrix
        column, pivot = matrix[index].copy(), matrix[index, index]
        dger(-1 / pivot, column, column, a=matrix, overwrite_a=True)
        matrix[index] = matrix[:, index] = column / abs(pivot)
        matrix[index, index] = -1 / pivot
        self.kept[index] ^= True

    def conditionals(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each parameter's log odds of presence, and mean if present."""
        pivots, last = abs(np.diagonal(self._matrix)[:-1]), self._matrix[-1, :-1]
        log_variance = np.where(self.kept, 1, -1) * np.log(pivots)
        means = np.where(self.kept, last, last / pivots)
        return (last**2 / pivots + log_variance) / 2, means

    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and covariance under the present subset."""
        both = np.outer(self.kept, self.kept)
        return self._matrix[-1, :-1] * self.kept, -self._matrix[:-1, :-1] * both


@dataclass(frozen=True)
class Pruning:
    """The best subset found, and the average over subsets.

    ``draws`` is (n_draws, n_parameters), from the averaged posterior.
    """

    kept: np.ndarray
    probability: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    draws: np.ndarray


def prune(
    precision: np.ndarray, shift: np.ndarray, free: np.ndarray, rng: np.random.Generator
) -> Pruning:
    """Remove ``free`` parameters greedily, then average over the subsets.

    ``precision`` and ``shift`` (precision times mean) give the posterior under a
    standard normal prior. Every subset is equally probable beforehand. The average is
    by Gibbs sampling, which, unlike a window around the best subset, shares the
    probability between parameters that could stand in for one another.
    """
    subsets, size = Subsets(precision, shift), len(shift)
    for index in range(size):
        subsets.flip(index)
    while True:
        gains = np.where(subsets.kept, -1, 1) * subsets.conditionals()[0] * free
        if gains.max() <= 1e-9:
            break
        subsets.flip(int(gains.argmax()))
    kept = subsets.kept.copy()
    probability, mean, cov = np.zeros(size), np.zeros(size), np.zeros((size, size))
    means, draws = np.empty((2, _N_SWEEPS, size))
    for sweep in range(-_N_SETTLING, _N_SWEEPS):
        _gibbs_sweep(subsets, np.where(free, rng.logistic(size=size), -np.inf))
        if sweep < 0:
            continue
        log_odds, if_present = subsets.conditionals()
        chance = np.where(free, expit(log_odds), 1.0)
        probability += chance / _N_SWEEPS
        mean += chance * if_present / _N_SWEEPS
        means[sweep], spread = subsets.posterior()
        cov += spread / _N_SWEEPS
        root = np.linalg.cholesky(spread[np.ix_(subsets.kept, subsets.kept)])
        draws[sweep] = means[sweep]
        draws[sweep, subsets.kept] += root @ rng.standard_normal(len(root))
    cov += np.cov(means, rowvar=False, bias=True)
    return Pruning(kept, np.minimum(probability, 1.0), mean, cov, draws)


def _gibbs_sweep(subsets: Subsets, thresholds: np.ndarray) -> None:
    """Visit the parameters in turn; nothing changes between one flip and the next."""
    start = 0
    while True:
        wanted = subsets.conditionals()[0] > thresholds
        changed = np.flatnonzero(wanted[start:] != subsets.kept[start:])
        if not len(changed):
            return
        subsets.flip(start + changed[0])
        start += changed[0] + 1
