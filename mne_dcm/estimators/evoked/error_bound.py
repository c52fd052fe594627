"""A soft bound on how much of the data a fit may leave unexplained.

No real field is quite a dipole's, so the residuals hold a copy of each response in some
other spatial pattern. A likelihood that learns the errors' covariance discounts that
pattern, and then loses little by calling much of the response noise: the evidence is
level to a few nats from a fit that explains 90% to one that explains 60%.
"""

import numpy as np

from ...inference import Model

_STIFFNESS = 15.0


class Tethered(Model):
    """``model``, with a penalty once its sum of squared errors passes ``limit``."""

    def __init__(self, model: Model, data: np.ndarray, limit: float) -> None:
        self._model, self._data, self._limit = model, data, limit

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Ask the model; see :meth:`Model.predict`."""
        return self._model.predict(theta)

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ask the model; see :meth:`Model.linearize`."""
        return self._model.linearize(theta)

    def penalty(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Penalise the relative excess of error; see :meth:`Model.penalty`."""
        prediction, jacobian = self.linearize(theta)
        errors = (self._data - prediction).ravel()
        excess = _STIFFNESS * (errors @ errors / self._limit - 1)
        if not excess > 0:
            return None
        jacobian, scale = (
            jacobian.reshape(len(errors), -1),
            2 * _STIFFNESS / self._limit,
        )
        # Rows without a residual supply the curvature of the sum of squares itself.
        slopes = np.vstack(
            [-scale * errors @ jacobian, np.sqrt(scale * excess) * jacobian]
        )
        return np.append(excess, np.zeros(len(errors))), slopes
