"""Starts for the fit of an evoked response, with amplitudes that match the data."""

import numpy as np

from ..._checks import RandomState
from ...inference import Gaussian, draw_starts
from .model import EvokedModel

_DRAWS_PER_START = 8


def choose_starts(
    model: EvokedModel,
    prior: Gaussian,
    data: np.ndarray,
    init: np.ndarray | None,
    n_starts: int,
    random_state: RandomState,
) -> list[np.ndarray]:
    """Give ``init`` or the prior mean, and the best of many prior draws."""
    free = prior.sd[model.response.n_parameters :] > 0
    draws = draw_starts(prior, (n_starts - 1) * _DRAWS_PER_START, random_state)
    with np.errstate(all="ignore"):
        solved = [model.solve_amplitudes(draw, data, free) for draw in draws]
        if init is None:
            init = model.solve_amplitudes(prior.mean, data, free)[0]
    solved.sort(key=lambda pair: pair[1])
    return [init, *(theta for theta, _ in solved[: n_starts - 1])]
