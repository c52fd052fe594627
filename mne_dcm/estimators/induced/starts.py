"""Starts for the model of induced responses that the data inform.

Once the equations are integrated over time, they are linear in the couplings. A
regression of the modes on their own integrals therefore gives a first estimate.
"""

from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from .equations import InducedLayout
from .model import InducedModel


def informed_starts(
    layout: InducedLayout,
    states: np.ndarray,
    times: np.ndarray,
    design: np.ndarray,
    weights: np.ndarray,
) -> list[np.ndarray]:
    """Give starts, the likeliest first; ``weights`` counts each condition."""
    prior = layout.table.prior()
    # The first input moves to where the response rises, and time slows to its length.
    smooth = uniform_filter1d(states, max(len(times) // 12, 1), axis=2)
    energy = weights @ (smooth**2).sum(axis=1)
    active = times[energy > (energy.min() + energy.max()) / 2]
    slowing = np.log(np.clip(len(active) * (times[1] - times[0]) / 0.25, 1, None))
    offsets = np.zeros(len(prior))
    offsets[0], offsets[layout.widths] = -slowing, slowing / 2
    first = layout.onsets[prior.mean[layout.onsets].argmin()]
    offsets[first] = active[0] / layout.scales[first] - prior.mean[first]
    retimed = prior.mean + np.clip(offsets, -2.5 * prior.sd, 2.5 * prior.sd)
    regress = partial(
        regression_start, layout, states=states, times=times, design=design
    )
    return [
        regress(retimed, shrinkage=3e-2),
        regress(prior.mean, shrinkage=1e-3),
        regress(prior.mean, shrinkage=1e-5),
        retimed,
        prior.mean,
    ]


def stabilize(model: InducedModel, theta: np.ndarray) -> np.ndarray:
    """Strengthen the decay of a start, or else shrink it, until it is well damped."""
    table, rows = model.layout.table, model.layout.couplings[:, 0]
    prior, decays = table.prior(), table.find(kind="decay", effect="")
    theta = np.where(prior.sd > 0, theta, prior.mean)
    for _ in range(64):
        excess = max(system.growth for system in model.systems(theta))
        excess += 0.5 / model.duration
        if excess <= 1e-9:
            break
        if prior.sd[decays].all():
            theta[decays] -= excess / model.layout.rate(theta)
        else:
            theta[rows] += 0.1 * (prior.mean - theta)[rows]
    return theta


def regression_start(
    layout: InducedLayout,
    theta: np.ndarray,
    *,
    states: np.ndarray,
    times: np.ndarray,
    design: np.ndarray,
    shrinkage: float,
) -> np.ndarray:
    """Regress the states, (n_conditions, n_states, n_times), on their own integrals.

    Integrated over time, the equations are linear in the couplings and the inputs.
    ``theta`` gives the timing. ``shrinkage`` is the variance of the errors, relative to
    that of the states.
    """
    prior = layout.table.prior()
    theta, step = theta.copy(), times[1] - times[0]
    system = layout.system(theta, layout.loadings(design[0]))
    rate, widths = layout.rate(theta), system.widths[:, None]
    areas = (
        np.sqrt(2 * np.pi) * widths * ndtr((times - system.onsets[:, None]) / widths)
    )
    responding = states * (areas.sum(axis=0) > 1e-3 * widths.min())
    integrals = step * (np.cumsum(responding, axis=2) - responding / 2)
    loadings = np.array([layout.loadings(effects) for effects in design])
    variance = shrinkage * np.sum(states**2) / states.shape[1]
    for target in range(states.shape[1]):
        own = layout.couplings[:, 1] == target
        couplings, drives = layout.couplings[own], layout.drives
        drives = drives[drives[:, 1] == target]
        rows = np.append(couplings[:, 0], drives[:, 0])
        driven = layout.scales[drives[:, :1]] * areas[drives[:, 2]]
        regressors = rate * np.concatenate(
            [
                loadings[:, own, None] * integrals[:, couplings[:, 2]],
                np.broadcast_to(driven, (len(states), *driven.shape)),
            ],
            axis=1,
        ).swapaxes(0, 1).reshape(len(rows), -1)
        errors = states[:, target].ravel() - theta[rows] @ regressors
        regressors *= prior.sd[rows, None]
        gram = regressors @ regressors.T + variance * np.eye(len(rows))
        theta[rows] += prior.sd[rows] * np.linalg.solve(gram, regressors @ errors)
    return theta
