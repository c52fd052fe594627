"""Gaussian errors on cross-spectra, or on their modulus (Friston et al. 2012)."""

import numpy as np
from scipy.ndimage import convolve1d

from ...inference.likelihoods import GaussianLikelihood
from ...inference.wishart import pack_hermitian, packed_congruence
from .coherence import auto_spectra


class GaussianSpectralLikelihood(GaussianLikelihood):
    """Normal errors on real and imaginary parts, whitened by the data's own spectra.

    The arguments are those of :class:`WishartLikelihood`, with the bands on the axis
    before the channels.
    """

    max_log_precision = 0.0

    def __init__(self, data: np.ndarray, dof: np.ndarray, weight: float) -> None:
        self._size = data.shape[-1]
        self._dof = np.broadcast_to(dof, data.shape[:-2]).ravel()
        # Weights that followed each band's own error would bias the fit downwards.
        smooth = convolve1d(data, np.ones(5) / 5, axis=-3, mode="nearest")
        smooth = smooth.reshape(-1, self._size, self._size)
        whiteners = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(smooth)))
        self._maps = packed_congruence(whiteners, np.sqrt(self._dof))
        observed = self._prepare(pack_hermitian(data).reshape(smooth.shape), smooth)
        super().__init__(
            self._maps @ observed,
            log_precision=0.0,
            log_precision_variance=0.25,
            weight=weight,
        )

    def _prepare(self, packed: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """Give the observed values, (n_bands, n_values, 1), that the maps whiten."""
        return self._values(packed)

    def _values(self, packed: np.ndarray) -> np.ndarray:
        return packed.reshape(len(self._maps), -1, 1)

    def _slopes(self, packed: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        return jacobian.reshape(len(self._maps), self._size**2, -1)

    def misfit(self, prediction: np.ndarray) -> np.ndarray:
        """Give half the whitened squared error."""
        return super().misfit(self._maps @ self._values(prediction))

    def score(
        self, prediction: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the Gauss-Newton terms."""
        slopes = self._maps @ self._slopes(prediction, jacobian)
        return super().score(self._maps @ self._values(prediction), slopes)


class ModulusLikelihood(GaussianSpectralLikelihood):
    """Normal errors on the modulus of the cross-spectra, which discards their phase."""

    def _prepare(self, packed: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        size = self._size
        self._first, self._second = np.triu_indices(size)
        power = auto_spectra(smooth)
        # Sampling error alone gives the modulus of a cross-spectrum this squared mean.
        self._floor = np.pi / 4 * power[:, self._first] * power[:, self._second]
        self._floor *= (self._first != self._second) / self._dof[:, None]
        # Errors of the moduli follow from those of the complex entries, to first order.
        coloring = np.linalg.inv(self._maps)
        roots = self._differentiate(pack_hermitian(smooth), coloring, 0.0)
        self._maps = np.linalg.inv(np.linalg.cholesky(roots @ roots.mT))
        return self._moduli(packed, 0.0)

    def _halves(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = packed.reshape(len(self._dof), self._size, self._size, -1)
        first, second = self._first, self._second
        return matrices[:, first, second], matrices[:, second, first]

    def _moduli(self, packed: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
        upper, lower = self._halves(packed)
        return np.sqrt((upper**2 + lower**2) / 2 + np.expand_dims(floor, -1))

    def _differentiate(
        self, packed: np.ndarray, slopes: np.ndarray, floor: np.ndarray | float
    ) -> np.ndarray:
        upper, lower = self._halves(packed)
        upper_slopes, lower_slopes = self._halves(slopes)
        return (upper * upper_slopes + lower * lower_slopes) / (
            2 * self._moduli(packed, floor)
        )

    def _values(self, packed: np.ndarray) -> np.ndarray:
        return self._moduli(packed, self._floor)

    def _slopes(self, packed: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        return self._differentiate(packed, jacobian, self._floor)
