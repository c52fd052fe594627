"""Gaussian densities over named parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._checks import (
    RandomState,
    check_integer,
    interval_sds,
    look_up,
    make_rng,
)
from .._saveable import saveable


@dataclass(frozen=True)
class Contrast:
    """A weighted sum of parameters, on the scale on which they are estimated.

    Attributes
    ----------
    mean, sd : float
        Its mean and standard deviation.
    lower, upper : float
        The ends of its central credible interval.
    probability : float
        The probability that it exceeds the threshold.

    See Also
    --------
    mne_dcm.inference.Gaussian : Its ``contrast`` method gives this result.
    """

    mean: float
    sd: float
    lower: float
    upper: float
    probability: float


@saveable
class Gaussian:
    """A multivariate normal density with named dimensions.

    The ``prior_`` and ``posterior_`` of every fit are of this class. They are on the
    scale of estimation, which is logarithmic for a positive parameter.

    Parameters
    ----------
    mean : array-like, shape (n_parameters,)
        The mean.
    cov : array-like, shape (n_parameters, n_parameters) or (n_parameters,)
        The covariance, or its diagonal. A variance of zero fixes a parameter.
    names : sequence of str | None
        A distinct name for each parameter; ``"p0"``, ``"p1"``, ... by default.

    See Also
    --------
    mne_dcm.inference.Contrast : The result of ``contrast``.
    mne_dcm.inference.variational_laplace : Turn a prior into a posterior.

    Examples
    --------
    How probable is it that ``a`` exceeds ``b``?

    >>> from mne_dcm.inference import Gaussian
    >>> density = Gaussian([1.0, 0.0], [0.5, 0.5], names=["a", "b"])
    >>> print(f"{density.contrast({'a': 1, 'b': -1}).probability:.2f}")
    0.84
    """

    def __init__(
        self, mean: ArrayLike, cov: ArrayLike, names: Sequence[str] | None = None
    ) -> None:
        self.mean: np.ndarray = np.array(mean, dtype=float, ndmin=1)
        size = len(self.mean)
        matrix = np.array(cov, dtype=float, ndmin=1)
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        if self.mean.ndim != 1 or matrix.shape != (size, size):
            raise ValueError(
                f"A mean of shape {self.mean.shape} does not go with a covariance of "
                f"shape {np.shape(cov)}. Give (n,) with (n, n) or (n,)."
            )
        if not (np.isfinite(self.mean).all() and np.isfinite(matrix).all()):
            raise ValueError("The mean and the covariance must be finite.")
        if (np.diag(matrix) < 0).any():
            raise ValueError(f"A variance is negative: {np.diag(matrix).min():g}.")
        if size and abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
            raise ValueError("The covariance must be symmetric.")
        self.cov: np.ndarray = (matrix + matrix.T) / 2
        given = (f"p{index}" for index in range(size)) if names is None else names
        self.names: list[str] = [str(name) for name in given]
        if len(self.names) != size or len(set(self.names)) != size:
            raise ValueError(f"Give {size} distinct names; got {self.names}.")

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        return f"<Gaussian | {len(self)} parameters>"

    @property
    def sd(self) -> np.ndarray:
        """The standard deviations, shape (n_parameters,)."""
        return np.sqrt(np.diag(self.cov))

    def index(self, name: str) -> int:
        """Find a parameter.

        Parameters
        ----------
        name : str
            Its name.

        Returns
        -------
        int
            Its position in ``names``, ``mean`` and ``cov``.
        """
        return look_up("parameter", name, self.names)

    def marginal(self, names: Sequence[str]) -> "Gaussian":
        """Keep some of the parameters.

        Parameters
        ----------
        names : sequence of str
            The parameters to keep, in the order wanted.

        Returns
        -------
        Gaussian
            Their joint density.
        """
        kept = np.array([self.index(name) for name in names], dtype=int)
        return Gaussian(self.mean[kept], self.cov[np.ix_(kept, kept)], names)

    def root(self) -> np.ndarray:
        """Factorise the covariance.

        Returns
        -------
        ndarray, shape (n_parameters, rank)
            A matrix ``R`` of full column rank with ``R @ R.T == cov``.
        """
        sd = self.sd
        free = np.flatnonzero(sd)
        root = np.zeros((len(self), len(free)))
        # Working on correlations keeps the rank independent of each parameter's unit.
        correlation = self.cov[np.ix_(free, free)] / np.outer(sd[free], sd[free])
        if np.count_nonzero(correlation) == len(free):
            root[free, np.arange(len(free))] = sd[free]
            return root
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < -1e-6:
            raise ValueError("The covariance must be positive semi-definite.")
        kept = values > 1e-13 * values[-1]
        root[free] = sd[free, None] * vectors * np.sqrt(abs(values))
        # The symmetric root does not depend on the signs that LAPACK happens to pick.
        return root @ vectors.T if kept.all() else root[:, kept]

    def contrast(
        self,
        weights: Mapping[str, float] | str | ArrayLike,
        *,
        threshold: float = 0.0,
        ci: float = 0.9,
    ) -> Contrast:
        """Test a weighted sum of parameters.

        Parameters
        ----------
        weights : dict | str | array-like, shape (n_parameters,)
            Weights by parameter name, one name, or a weight for every parameter.
        threshold : float
            The value that the sum is tested against.
        ci : float
            The mass of the credible interval.

        Returns
        -------
        Contrast
            The density of the sum, and the probability that it exceeds ``threshold``.
        """
        if isinstance(weights, str):
            weights = {weights: 1.0}
        if isinstance(weights, Mapping):
            vector = np.zeros(len(self))
            for name, weight in weights.items():
                vector[self.index(name)] = weight
        else:
            vector = np.asarray(weights, dtype=float)
        if vector.shape != self.mean.shape or not np.isfinite(vector).all():
            raise ValueError(
                f"Give {len(self)} finite weights or a dict by name; got {weights!r}."
            )
        mean = float(vector @ self.mean)
        sd = float(np.sqrt(max(vector @ self.cov @ vector, 0.0)))
        reach = interval_sds(ci) * sd
        above = ndtr((mean - threshold) / sd) if sd else mean > threshold
        return Contrast(mean, sd, mean - reach, mean + reach, float(above))

    def sample(self, n_samples: int = 1, random_state: RandomState = 0) -> np.ndarray:
        """Draw parameter vectors.

        Parameters
        ----------
        n_samples : int
            The number of draws.
        random_state : int | numpy.random.Generator | None
            The seed; None draws a fresh one.

        Returns
        -------
        ndarray, shape (n_samples, n_parameters)
            The draws.
        """
        root = self.root()
        shape = (check_integer("n_samples", n_samples), root.shape[1])
        return self.mean + make_rng(random_state).standard_normal(shape) @ root.T
