"""The form that every likelihood shares, and the Gaussian one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_number
from .densities import Gaussian


class Likelihood(ABC):
    """A log likelihood ``normalizer(h) - sum(exp(h) * misfit(prediction))``.

    ``h`` holds the log precision of each noise component.

    Attributes
    ----------
    hyperprior : Gaussian
        The prior of ``h``, with a diagonal covariance. Zero variance fixes an entry.
    max_log_precision : float
        A bound that ``h`` does not pass.

    See Also
    --------
    mne_dcm.inference.GaussianLikelihood : Normal errors.
    mne_dcm.inference.SerialLikelihood : Errors that are correlated in time.
    mne_dcm.inference.WishartLikelihood : The errors of cross-spectra.
    """

    hyperprior: Gaussian
    max_log_precision: float = np.inf

    @abstractmethod
    def misfit(self, prediction: np.ndarray) -> np.ndarray:
        """Measure how far a prediction is from the data.

        Parameters
        ----------
        prediction : ndarray
            The model's prediction.

        Returns
        -------
        ndarray, shape (n_components,)
            The misfit at unit precision; not finite for an impossible prediction.
        """

    @abstractmethod
    def score(
        self, prediction: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate the misfit with respect to the parameters.

        Parameters
        ----------
        prediction, jacobian : ndarray
            As from :meth:`Model.linearize`.

        Returns
        -------
        gradient : ndarray, shape (n_components, n_parameters)
            Minus the gradient of each misfit.
        information : ndarray, shape (n_components, n_parameters, n_parameters)
            The Fisher information of each component at unit precision.
        """

    def pull(self, prediction: np.ndarray) -> np.ndarray:
        """Differentiate the misfit with respect to the prediction.

        Only an :class:`Ascent` with ``n_corrections`` needs this.

        Parameters
        ----------
        prediction : ndarray
            The model's prediction, which must be real.

        Returns
        -------
        ndarray, shape (n_components, ...)
            Minus the gradient of each misfit, in the prediction's shape.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no pull method. Leave n_corrections at 0."
        )

    @abstractmethod
    def normalizer(
        self, log_precision: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Evaluate the terms that do not depend on the prediction.

        Parameters
        ----------
        log_precision : ndarray, shape (n_components,)
            The log precisions.

        Returns
        -------
        value : float
            Their sum, with every constant.
        gradient : ndarray, shape (n_components,)
            Its gradient.
        information : ndarray, shape (n_components, n_components)
            The Fisher information of the log precisions.
        """


class GaussianLikelihood(Likelihood):
    """Normal errors with precision ``sum(exp(h[k]) * components[k])``.

    Real and imaginary parts of complex errors are independent, each with that
    precision.

    Parameters
    ----------
    data : array-like
        Real or complex data of the prediction's shape; flattened in C order.
    components : sequence of array-like | None
        Precision components, each a diagonal of the data's shape (such as a mask) or
        a matrix of shape (n_data, n_data). They may overlap. None is one identity.
    log_precision : float | array-like | None
        The prior mean of each log precision. None expects errors with a tenth of
        the data's standard deviation.
    log_precision_variance : float | array-like
        The prior variance of each log precision; zero fixes it.
    weight : float
        The number of independent values that each datum is worth. The log
        likelihood is multiplied by it; use less than one for oversampled data.

    See Also
    --------
    mne_dcm.inference.variational_laplace : Fit a model with it.
    mne_dcm.inference.SerialLikelihood : Errors that are correlated in time.
    mne_dcm.inference.WishartLikelihood : The errors of cross-spectra.
    """

    def __init__(
        self,
        data: ArrayLike,
        components: Sequence[ArrayLike] | None = None,
        *,
        log_precision: ArrayLike | None = None,
        log_precision_variance: ArrayLike = 16.0,
        weight: float = 1.0,
    ) -> None:
        self._shape = np.shape(data)
        self._data = np.ravel(data)
        size = self._data.size
        if not size or not np.isfinite(self._data).all():
            raise ValueError("The data must be finite and not empty.")
        self._weight = check_number("weight", weight, above=0)
        self._n_parts = 2 if np.iscomplexobj(self._data) else 1
        self._components = _stack(
            [np.ones(size)] if components is None else components, size
        )
        self._is_diagonal = self._components.ndim == 2
        if self._is_diagonal:
            self._rows = [_as_slice(np.flatnonzero(row)) for row in self._components]
            self._roots = [
                np.sqrt(row[rows])
                for row, rows in zip(self._components, self._rows, strict=True)
            ]
        n_components = len(self._components)
        # Where components do not overlap, the log determinant is linear in h.
        self._linear_terms = None
        if n_components == 1 or (
            self._is_diagonal and np.count_nonzero(self._components) == size
        ):
            self._linear_terms = self._log_determinant(np.zeros(n_components))
        if log_precision is None:
            log_precision = np.log(100 / (np.var(self._data) or 1.0))
        self.hyperprior = Gaussian(
            np.broadcast_to(log_precision, n_components),
            np.broadcast_to(log_precision_variance, n_components),
        )

    def _errors(self, prediction: np.ndarray) -> np.ndarray:
        if prediction.shape != self._shape:
            raise ValueError(
                f"The prediction has shape {prediction.shape} and the data "
                f"{self._shape}. They must be equal."
            )
        if self._n_parts == 1 and np.iscomplexobj(prediction):
            raise ValueError("The prediction is complex; give complex data too.")
        return self._data - prediction.ravel()

    def misfit(self, prediction: np.ndarray) -> np.ndarray:
        """Give half the weighted squared error; see :meth:`Likelihood.misfit`."""
        errors = self._errors(prediction)
        if self._is_diagonal:
            return self._weight / 2 * (self._components @ abs(errors) ** 2)
        return self._weight / 2 * (self._components @ errors @ errors.conj()).real

    def score(
        self, prediction: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the Gauss-Newton terms; see :meth:`Likelihood.score`."""
        errors = self._errors(prediction)
        jacobian = jacobian.reshape(len(errors), -1)
        shape = (len(self._components), jacobian.shape[1])
        gradient, information = np.zeros(shape), np.zeros(shape + shape[1:])
        for part in (np.real, np.imag)[: self._n_parts]:
            slopes, error = part(jacobian), part(errors)
            for index, component in enumerate(self._components):
                if self._is_diagonal:
                    rows, root = self._rows[index], self._roots[index]
                    whitened = slopes[rows] * root[:, None]
                    gradient[index] += (error[rows] * root) @ whitened
                    information[index] += whitened.T @ whitened
                else:
                    weighted = component @ slopes
                    gradient[index] += error @ weighted
                    information[index] += slopes.T @ weighted
        return self._weight * gradient, self._weight * information

    def normalizer(
        self, log_precision: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the Gaussian's constant; see :meth:`Likelihood.normalizer`."""
        if self._linear_terms is None:
            value, gradient, information = self._log_determinant(log_precision)
        else:
            value, gradient, information = self._linear_terms
            value += gradient @ log_precision
        half = self._weight * self._n_parts / 2
        value -= self._data.size * np.log(2 * np.pi)
        return half * value, half * gradient, half * information

    def _log_determinant(
        self, log_precision: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        scaled = (self._components.T * np.exp(log_precision)).T
        total = scaled.sum(axis=0)
        if self._is_diagonal:
            shares = scaled / total
            return np.log(total).sum(), shares.sum(axis=1), shares @ shares.T
        shares = np.linalg.inv(total) @ scaled
        return (
            np.linalg.slogdet(total)[1],
            np.einsum("kii->k", shares),
            np.einsum("kij,lji->kl", shares, shares),
        )


def _stack(components: Sequence[ArrayLike], size: int) -> np.ndarray:
    """Stack components as diagonals if they all are, and as matrices otherwise."""
    arrays = [np.asarray(component, dtype=float) for component in components]
    for array in arrays:
        if array.size != size and array.shape != (size, size):
            raise ValueError(
                f"A precision component has shape {array.shape}; give {size} "
                f"diagonal entries or a {size} x {size} matrix."
            )
    if all(array.size == size for array in arrays):
        stack = np.array([array.ravel() for array in arrays])
        is_valid = (stack >= 0).all() and (stack.sum(axis=0) > 0).all()
    else:
        stack = np.array([np.diag(a.ravel()) if a.size == size else a for a in arrays])
        is_valid = np.linalg.eigvalsh(stack.sum(axis=0))[0] > 0
    if not is_valid:
        raise ValueError(
            "The precision components must give every datum a positive precision."
        )
    return stack


def _as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Spare a copy of the Jacobian where the rows are contiguous."""
    is_run = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return slice(rows[0], rows[-1] + 1) if is_run else rows
