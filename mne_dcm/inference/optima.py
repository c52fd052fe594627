"""The optima that a search found, and the posterior that allows for them all."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from .._saveable import saveable
from .densities import Gaussian

# The Laplace approximation misjudges the mass around an optimum by about this many
# nats, since real ridges are curved.
LAPLACE_ERROR = 2.0
_LEAST_WEIGHT = 0.002
_MAX_COMPONENTS = 6


@saveable
@dataclass(frozen=True)
class Optima:
    """What a search says beyond its best optimum.

    Attributes
    ----------
    free_energies, weights, n_hits : ndarray, shape (n_optima,)
        For each distinct optimum, the best first: its free energy, its share of the
        posterior, and the number of independent starts that led to it.
    components : list of tuple
        Weights and densities whose mixture is the posterior. The first is the best
        optimum's own, and each other stands for one or more rivals.
    error : float
        How far another search's free energy may lie from this one's, as a standard
        deviation in nats. It is NaN where there was only one start.
    influence : ndarray, shape (n,)
        How the free energy responds to independent parts of the sampling noise. The
        distance between two rival models' vectors is the standard deviation of their
        log Bayes factor over new recordings. It is empty where that is unknown.
    sampling : str
        In words, the variation that ``influence`` covers.
    n_starts, n_steps : int
        The work done.
    is_settled : bool
        False if there were several starts, and the best level was not found again.

    See Also
    --------
    mne_dcm.inference.search_optima : The search that finds them.
    mne_dcm.inference.SearchResult : It holds these beside the best optimum.
    """

    free_energies: np.ndarray
    weights: np.ndarray
    n_hits: np.ndarray
    components: list[tuple[float, Gaussian]]
    error: float = np.nan
    influence: np.ndarray = field(default_factory=lambda: np.zeros(0))
    sampling: str = ""
    n_starts: int = 1
    n_steps: int = 0
    is_settled: bool = True

    @classmethod
    def single(cls, free_energy: float, posterior: Gaussian) -> "Optima":
        """Describe a fit of which only one optimum is known.

        Parameters
        ----------
        free_energy : float
            Its free energy.
        posterior : Gaussian
            Its posterior.

        Returns
        -------
        Optima
            One optimum, with unknown errors.
        """
        ones = np.ones(1)
        return cls(free_energy * ones, ones, ones.astype(int), [(1.0, posterior)])

    @property
    def best(self) -> Gaussian:
        """The posterior around the best optimum alone."""
        return self.components[0][1]

    @property
    def posterior(self) -> Gaussian:
        """The normal density with the mean and the covariance of the mixture."""
        return match_moments(self.components)


def match_moments(components: Sequence[tuple[float, Gaussian]]) -> Gaussian:
    """Give the normal density with the mean and covariance of a weighted mixture."""
    if len(components) == 1:
        return components[0][1]
    weights = np.array([weight for weight, _ in components])
    weights = weights / weights.sum()
    means = np.array([density.mean for _, density in components])
    # Offsets from the first keep a fixed parameter exactly fixed.
    mean = means[0] + weights @ (means - means[0])
    cov = sum(w * part.cov for w, (_, part) in zip(weights, components, strict=True))
    spread = (means - mean).T * weights @ (means - mean)
    return Gaussian(mean, cov + spread, components[0][1].names)


def weigh_optima(
    free_energies: np.ndarray, n_hits: np.ndarray, error: float = LAPLACE_ERROR
) -> np.ndarray:
    """Share the posterior between optima, of which the best comes first.

    The hits measure how wide an optimum's basin is, which its curvature does not show.
    They also keep one that a single start chanced upon from moving the result.
    ``error`` is how far the free energies may be off, in nats.
    """
    weights = softmax(free_energies / error + np.log(n_hits))
    weights[1:] *= weights[1:] >= _LEAST_WEIGHT
    return weights / weights.sum()


def condense(
    weights: np.ndarray, densities: Sequence[Gaussian]
) -> list[tuple[float, Gaussian]]:
    """Merge light rivals into the nearest heavy one, keeping mean and covariance."""
    parts = [(float(w), part) for w, part in zip(weights, densities, strict=True) if w]
    rivals = sorted(parts[1:], key=lambda part: -part[0])
    groups = [[part] for part in rivals[: _MAX_COMPONENTS - 1]]
    scale = np.where(densities[0].sd > 0, densities[0].sd, 1.0)
    for part in rivals[len(groups) :]:
        gaps = [np.linalg.norm((g[0][1].mean - part[1].mean) / scale) for g in groups]
        groups[int(np.argmin(gaps))].append(part)
    return [parts[0], *((sum(w for w, _ in g), match_moments(g)) for g in groups)]
