"""The complex Wishart likelihood of sample cross-spectra."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, gammaln

from .._compile import SAFE_FASTMATH, kernel
from .densities import Gaussian
from .likelihoods import Likelihood

# The product of two parameters' informations above which single precision would round
# away the prior's share of the entry between them.
_LARGEST_PRODUCT = 1e13


def pack_hermitian(matrices: np.ndarray) -> np.ndarray:
    """Store Hermitian matrices as real ones, with nothing twice.

    Parameters
    ----------
    matrices : ndarray, shape (..., n, n)
        Hermitian matrices.

    Returns
    -------
    ndarray, shape (..., n, n)
        Their real part plus their imaginary part. One is symmetric and the other
        antisymmetric, so nothing is lost and sums of squares are kept.

    See Also
    --------
    mne_dcm.inference.unpack_hermitian : The inverse.
    mne_dcm.inference.WishartLikelihood : It takes predictions in this form.

    Examples
    --------
    >>> import numpy as np
    >>> from mne_dcm.inference import pack_hermitian
    >>> print(pack_hermitian(np.array([[2, 1 + 3j], [1 - 3j, 5]])))
    [[ 2.  4.]
     [-2.  5.]]
    """
    return matrices.real + matrices.imag


def unpack_hermitian(packed: np.ndarray) -> np.ndarray:
    """Undo :func:`pack_hermitian`.

    Parameters
    ----------
    packed : ndarray, shape (..., n, n)
        Real matrices.

    Returns
    -------
    ndarray, shape (..., n, n)
        Hermitian matrices.

    See Also
    --------
    mne_dcm.inference.pack_hermitian : The inverse.
    """
    transposed = packed.swapaxes(-1, -2)
    return (packed + transposed) / 2 + 0.5j * (packed - transposed)


def spectral_whitener(
    expected: np.ndarray, dof: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Give the map that scales errors of packed spectra to unit variance.

    It acts on arrays of the shape of ``expected`` with one more last axis.
    """
    maps = _whitening_maps(expected, dof)
    return lambda packed: maps @ packed.reshape(*maps.shape[:2], -1)


def _whitening_maps(expected: np.ndarray, dof: np.ndarray) -> np.ndarray:
    size = expected.shape[-1]
    counts = np.broadcast_to(dof, expected.shape[:-2]).ravel()
    roots = _invert_roots(np.ascontiguousarray(expected).reshape(-1, size, size))[0]
    return packed_congruence(roots, np.sqrt(counts))


class WishartLikelihood(Likelihood):
    """Sample covariances of complex Gaussian vectors, such as cross-spectra.

    The model predicts their expected values in the form of :func:`pack_hermitian`.
    One log precision ``h <= 0`` scales the degrees of freedom by ``exp(h)``, so a
    model that misfits gets wider intervals. At ``h = 0`` the density is exact.

    Parameters
    ----------
    data : array-like, shape (..., n_channels, n_channels)
        Hermitian, positive definite sample covariances.
    dof : float | array-like, shape (...)
        The number of vectors averaged in each (epochs times tapers).
    weight : float | array-like, shape (...)
        The number of independent matrices that each is worth; less than one for
        bands that overlap.
    log_precision_variance : float
        The prior variance of ``h``; zero keeps the degrees of freedom as given.

    See Also
    --------
    mne_dcm.inference.pack_hermitian : Put a prediction in the form that it needs.
    mne_dcm.CrossSpectralDCM : The estimator that uses it.
    """

    max_log_precision = 0.0
    _is_rough = False

    def __init__(
        self,
        data: ArrayLike,
        dof: ArrayLike,
        *,
        weight: ArrayLike = 1.0,
        log_precision_variance: float = 0.25,
    ) -> None:
        matrices = np.asarray(data, dtype=complex)
        size = matrices.shape[-1]
        counts = np.broadcast_to(dof, matrices.shape[:-2]).astype(float).ravel()
        weights = np.broadcast_to(weight, matrices.shape[:-2]).ravel()
        if not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError(f"weight must be finite and above 0; got {weight!r}.")
        if counts.min() <= size - 1:
            raise ValueError(
                f"dof must exceed {size - 1} for {size} channels; got {counts.min():g}."
            )
        self._data = np.ascontiguousarray(matrices.reshape(-1, size, size))
        self._counts = counts * weights
        self._log_det = _invert_roots(pack_hermitian(self._data))[1]
        if not np.isfinite(self._log_det).all():
            raise ValueError("The sample covariances must be positive definite.")
        shifted = counts[:, None] - np.arange(size)
        self._constant = weights @ (
            size * counts * (np.log(counts) - 1)
            - size * self._log_det
            - size * (size - 1) / 2 * np.log(np.pi)
            - gammaln(shifted).sum(axis=1)
        )
        # The misfit that the true model expects; only an excess over it lowers h.
        self._expected = self._counts @ (
            size * np.log(counts) - digamma(shifted).sum(axis=1)
        )
        self.hyperprior = Gaussian([0.0], [log_precision_variance])

    def misfit(self, prediction: np.ndarray) -> np.ndarray:
        """Give half the deviance; see :meth:`Likelihood.misfit`."""
        packed = np.ascontiguousarray(prediction).reshape(self._data.shape)
        whiteners, log_det = _invert_roots(packed)
        excess = _traces(whiteners, self._data) - self._data.shape[-1]
        return np.array([self._counts @ (excess + log_det - self._log_det)])

    def score(
        self, prediction: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the Fisher-scoring terms; see :meth:`Likelihood.score`."""
        prediction = prediction.reshape(self._data.shape)
        maps = _whitening_maps(prediction, self._counts)
        residuals = pack_hermitian(self._data) - prediction
        errors = (maps @ residuals.reshape(len(maps), -1, 1)).ravel()
        jacobian = jacobian.reshape(*maps.shape[:2], -1)
        if self._is_rough:
            return _rough_score(maps, errors, jacobian)
        slopes = (maps @ jacobian).reshape(errors.size, -1)
        return (errors @ slopes)[None], (slopes.T @ slopes)[None]

    def rough(self) -> "WishartLikelihood":
        """Give a copy whose :meth:`score` takes half the time, in single precision.

        Returns
        -------
        WishartLikelihood
            It has the same misfit. Use it for a search, and the original at the end.
        """
        twin = copy.copy(self)
        twin._is_rough = True
        return twin

    def pull(self, prediction: np.ndarray) -> np.ndarray:
        """Give the packed ``n inv(G) (C - G) inv(G)``; see :meth:`Likelihood.pull`."""
        packed = np.ascontiguousarray(prediction).reshape(self._data.shape)
        whiteners = _invert_roots(packed)[0]
        inverses = whiteners.conj().mT @ whiteners
        slopes = pack_hermitian(inverses @ self._data @ inverses - inverses)
        return (self._counts[:, None, None] * slopes).reshape(1, *prediction.shape)

    def normalizer(
        self, log_precision: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the Wishart's constant; see :meth:`Likelihood.normalizer`."""
        slope = np.array([self._expected])
        return self._constant + self._expected * log_precision[0], slope, slope[None]


def _rough_score(
    maps: np.ndarray, errors: np.ndarray, jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = jacobian.shape[-1]
    # A part of the model that is switched off leaves the last columns empty.
    n_used = size - int(np.argmax(jacobian[0].any(axis=0)[::-1]))
    if jacobian[..., n_used:].any():
        n_used = size
    slopes = maps.astype(np.float32) @ jacobian[..., :n_used].astype(np.float32)
    slopes = slopes.reshape(errors.size, -1)
    gradient, information = np.zeros((1, size)), np.zeros((1, size, size))
    information[0, :n_used, :n_used] = slopes.T @ slopes
    diagonal = information[0].diagonal()
    stiff = np.flatnonzero(diagonal * max(diagonal.max(), 1e8) > _LARGEST_PRODUCT)
    columns = slopes[:, stiff].astype(float)
    information[0, stiff[:, None], stiff] = columns.T @ columns
    gradient[0, :n_used] = errors.astype(np.float32) @ slopes
    return gradient, information


@kernel(fastmath=SAFE_FASTMATH)
def _invert_roots(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give inverse Cholesky factors and log determinants; NaN where not definite."""
    n_bands, size, _ = packed.shape
    inverses = np.zeros(packed.shape, np.complex128)
    log_det = np.zeros(n_bands)
    root = np.zeros((size, size), np.complex128)
    for band in range(n_bands):
        inverse = inverses[band]
        for i in range(size):
            for j in range(i + 1):
                lower, upper = packed[band, i, j], packed[band, j, i]
                rest = complex((lower + upper) / 2, (lower - upper) / 2)
                for k in range(j):
                    rest -= root[i, k] * root[j, k].conjugate()
                if j < i:
                    root[i, j] = rest * inverse[j, j].real
                else:
                    pivot = rest.real if rest.real > 0 else np.nan
                    inverse[i, i] = 1 / np.sqrt(pivot)
                    log_det[band] += np.log(pivot)
            for j in range(i):
                total = 0j
                for k in range(j, i):
                    total -= root[i, k] * inverse[k, j]
                inverse[i, j] = total * inverse[i, i].real
    return inverses, log_det


@kernel(fastmath=SAFE_FASTMATH)
def _traces(whiteners: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Give the trace of ``W C W^H`` for lower triangular ``W``."""
    n_bands, size, _ = data.shape
    traces = np.zeros(n_bands)
    for band in range(n_bands):
        for i in range(size):
            for j in range(i + 1):
                total = 0j
                for k in range(i + 1):
                    total += whiteners[band, i, k] * data[band, k, j]
                traces[band] += (total * whiteners[band, i, j].conjugate()).real
    return traces


@kernel(fastmath=SAFE_FASTMATH)
def packed_congruence(whiteners: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Give the real matrices that take a packed ``G`` to a packed ``s W G W^H``."""
    n_bands, size, _ = whiteners.shape
    maps = np.empty((n_bands, size * size, size * size))
    for band in range(n_bands):
        w = whiteners[band]
        for i in range(size):
            for j in range(size):
                for k in range(size):
                    for m in range(size):
                        direct = w[i, k] * w[j, m].conjugate()
                        crossed = w[i, m] * w[j, k].conjugate()
                        maps[band, i * size + j, k * size + m] = scales[band] * (
                            direct.real + crossed.imag
                        )
    return maps
