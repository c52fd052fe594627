"""Steps that correct an old curvature by the gradients met since (L-BFGS)."""

import numpy as np
from scipy.linalg import lapack


class SecantSteps:
    """Newton steps towards a maximum, from one curvature and a path of gradients.

    ``root`` is the curvature's upper Cholesky factor at ``position``.
    """

    def __init__(
        self, root: np.ndarray, position: np.ndarray, gradient: np.ndarray
    ) -> None:
        self._root, self._position, self._gradient = root, position, gradient
        self._pairs: list[tuple[np.ndarray, np.ndarray, float]] = []

    def step(self, position: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Learn from the move to ``position``, and give the step from there."""
        move, change = position - self._position, self._gradient - gradient
        self._position, self._gradient = position, gradient
        # Where the objective curves upwards, the pair would make steps lead downhill.
        if (product := move @ change) > 0:
            self._pairs.append((move, change, product))
        step, shares = gradient, []
        for move, change, product in reversed(self._pairs):
            shares.append(move @ step / product)
            step = step - shares[-1] * change
        step = lapack.dpotrs(self._root, step)[0]
        for move, change, product in self._pairs:
            step += (shares.pop() - change @ step / product) * move
        return step
