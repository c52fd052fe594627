"""Starts for the phase DCM, one of them from a regression on the data."""

import numpy as np

from ..._checks import RandomState
from ...inference import Gaussian, draw_starts
from .model import DiffusingPhases

_JITTER_START = -1.5


def choose_starts(
    prior: Gaussian,
    regressed: np.ndarray,
    jitter: np.ndarray,
    n_starts: int,
    random_state: RandomState,
) -> list[np.ndarray]:
    """Give a start from the data, the prior mean, and draws from the prior.

    ``regressed`` holds all parameters but the sources' memories, if there are any.
    """
    plain, n_own = prior.mean.copy(), len(regressed)
    if len(prior) > n_own:
        plain[n_own:][jitter & (prior.sd[n_own:] > 0)] = _JITTER_START
    drawn = draw_starts(prior, max(n_starts - 2, 0), random_state)
    drawn[:, n_own:] = plain[n_own:]
    return [np.append(regressed, plain[n_own:]), plain, *drawn][:n_starts]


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
