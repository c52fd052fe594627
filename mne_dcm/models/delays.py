"""Delayed firing on a grid of time, as a cubic through four samples."""

import numpy as np

# Row p holds the coefficient of x**p in the Lagrange polynomials of nodes 0 to 3.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(4.0), increasing=True))
_LAGRANGE = np.round(6 * _LAGRANGE) / 6
_POWERS = np.arange(4)


def cubic_weights(places: np.ndarray) -> np.ndarray:
    """Give the weights, (..., 4), of samples 0 to 3 in the cubic at ``places``."""
    return places[..., None] ** _POWERS @ _LAGRANGE


class DelayedEdges:
    """Edge ``e`` delivers ``taps[e]`` times the firing ``first[e] + (0..3)`` ago."""

    def __init__(
        self, weights: np.ndarray, delays: np.ndarray, step: float, n_steps: int
    ) -> None:
        # A delay past the last step delivers nothing, however long it is.
        self._weights, self._lags = weights, np.fmin(delays / step, n_steps + 2)
        self.first = np.maximum(self._lags.astype(np.int64) - 1, 0)
        self._powers = (self._lags - self.first)[:, None] ** _POWERS
        self.taps = weights[:, None] * (self._powers @ _LAGRANGE)

    def slopes(self) -> np.ndarray:
        """Give the slopes of the taps in the logarithms of the delays."""
        rates = self._powers[:, :3] * _POWERS[1:] @ _LAGRANGE[1:]
        return (self._weights * self._lags)[:, None] * rates
