"""Starts for the phase DCM, one of them from a regression on the data."""

import numpy as np

from ...inference import Gaussian
from .model import DiffusingPhases

_JITTER_START = -1.5


def memory_start(prior: Gaussian, n_own: int, jitter: np.ndarray) -> np.ndarray:
    """Give the start of the sources' memories, which follow ``n_own`` parameters."""
    memory = prior.mean[n_own:].copy()
    if len(memory):
        memory[jitter & (prior.sd[n_own:] > 0)] = _JITTER_START
    return memory


def regress_increments(
    model: DiffusingPhases, prior: Gaussian
) -> tuple[np.ndarray, np.ndarray]:
    """Fit increments, which is nearly a linear problem; also give the residuals."""
    n_own, n_nodes = len(model.layout.slots), model.layout.n_nodes
    mean, variances = prior.mean[:n_own], prior.sd[:n_own] ** 2
    theta = np.append(mean, np.zeros(n_nodes))
    for _ in range(3):
        residuals, products = model.linearize(theta)
        precisions = 1 / (np.mean(residuals**2, axis=(0, 2)) + 1e-6)
        total = np.tensordot(precisions, products[..., :n_own], 1)
        curvature = np.eye(n_own) + variances[:, None] * total[:n_own]
        pull = variances * total[-1] + mean - theta[:n_own]
        theta[:n_own] += np.linalg.solve(curvature, pull)
    return theta[:n_own], residuals
