"""What the engine asks of a generative model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


class Model(ABC):
    """A map from parameters to predicted data, with its derivatives.

    See Also
    --------
    mne_dcm.inference.FunctionModel : Make one from plain functions.
    mne_dcm.inference.finite_difference_jacobian : Check your derivatives.
    """

    @abstractmethod
    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Predict the data.

        Parameters
        ----------
        theta : ndarray, shape (n_parameters,)
            The parameters.

        Returns
        -------
        ndarray
            The prediction. A value that is not finite rejects ``theta``.
        """

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict the data and differentiate; by finite differences unless overridden.

        Parameters
        ----------
        theta : ndarray, shape (n_parameters,)
            The parameters.

        Returns
        -------
        prediction : ndarray
            As from :meth:`predict`.
        jacobian : ndarray, shape (..., n_parameters)
            The prediction's derivatives, with the parameters on a new last axis.
        """
        return self.predict(theta), finite_difference_jacobian(self.predict, theta)

    def pull_back(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Differentiate a weighted sum of the prediction.

        Override this where it can be done at about the cost of one prediction. An
        :class:`Ascent` can then take ``n_corrections`` cheap steps for each Jacobian.

        Parameters
        ----------
        theta : ndarray, shape (n_parameters,)
            The parameters.
        weights : ndarray
            Real weights, of the prediction's shape.

        Returns
        -------
        ndarray, shape (n_parameters,)
            The gradient of ``sum(weights * predict(theta))``.
        """
        return np.tensordot(weights, self.linearize(theta)[1], weights.ndim)

    def admits(self, theta: np.ndarray) -> bool:
        """Say whether parameters are possible, such as those of a stable network.

        Parameters
        ----------
        theta : ndarray, shape (n_parameters,)
            The parameters.

        Returns
        -------
        bool
            False keeps the ascent away from ``theta``.
        """
        return True

    def penalty(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Give soft constraints, which cost half the sum of their squared residuals.

        Parameters
        ----------
        theta : ndarray, shape (n_parameters,)
            Parameters that the model admits.

        Returns
        -------
        tuple of ndarray | None
            The residuals, shape (n_active,), and their Jacobian, shape
            (n_active, n_parameters); None where no constraint is active.
        """
        return None


class FunctionModel(Model):
    """A model made of plain functions of the parameter vector.

    Parameters
    ----------
    function : callable
        Returns the prediction.
    jacobian : callable | None
        Returns its derivatives, shape (..., n_parameters). None uses finite
        differences.

    See Also
    --------
    mne_dcm.inference.Model : The base class.
    mne_dcm.inference.variational_laplace : Fit the model.
    """

    def __init__(self, function: Function, jacobian: Function | None = None) -> None:
        self._function, self._jacobian = function, jacobian

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Call the function; see :meth:`Model.predict`."""
        return np.asarray(self._function(theta))

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Call both functions; see :meth:`Model.linearize`."""
        if self._jacobian is None:
            return super().linearize(theta)
        return self.predict(theta), np.asarray(self._jacobian(theta))


def finite_difference_jacobian(
    function: Function, theta: np.ndarray, step: float = 1e-6
) -> np.ndarray:
    """Differentiate by central differences.

    Parameters
    ----------
    function : callable
        Maps a parameter vector to an array.
    theta : ndarray, shape (n_parameters,)
        Where to differentiate.
    step : float
        The step, scaled up for parameters larger than one.

    Returns
    -------
    ndarray, shape (..., n_parameters)
        The derivatives.

    See Also
    --------
    mne_dcm.inference.Model : A model whose exact derivatives this can check.

    Examples
    --------
    >>> import numpy as np
    >>> from mne_dcm.inference import finite_difference_jacobian
    >>> print(finite_difference_jacobian(np.square, np.array([3.0])).round(3))
    [[6.]]
    """
    steps = step * np.maximum(abs(theta), 1.0)
    columns = [function(theta + row) - function(theta - row) for row in np.diag(steps)]
    return np.stack(columns, axis=-1) / (2 * steps)
