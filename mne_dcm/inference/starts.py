"""Starts that any model can have: an earlier fit, and draws from the prior."""

import zlib
from collections.abc import Callable

import numpy as np

from .._checks import RandomState, make_rng
from .densities import Gaussian


def warm_start(prior: Gaussian, earlier: Gaussian) -> np.ndarray:
    """Start from an earlier posterior, which may be another model's.

    Parameters
    ----------
    prior : Gaussian
        The prior of the model to be fitted.
    earlier : Gaussian
        The earlier posterior.

    Returns
    -------
    ndarray, shape (n_parameters,)
        The earlier mean of each parameter that it names, and the prior mean of the
        others.

    See Also
    --------
    mne_dcm.inference.draw_starts : Start from draws of the prior.
    """
    known = dict(zip(earlier.names, earlier.mean, strict=True))
    if known.keys().isdisjoint(prior.names):
        raise ValueError(
            "init shares no parameter with this model. Pass a fit of the same kind "
            "of model to the same sources."
        )
    pairs = zip(prior.names, prior.mean, strict=True)
    return np.array([known.get(name, mean) for name, mean in pairs])


def draw_starts(
    prior: Gaussian,
    n_starts: int,
    random_state: RandomState = 0,
    *,
    admits: Callable[[np.ndarray], bool] | None = None,
) -> np.ndarray:
    """Draw starts from the prior of each parameter.

    A parameter's draws depend on its name and not on its position, so they survive a
    reordering of the channels and rival models share them.

    Parameters
    ----------
    prior : Gaussian
        The prior.
    n_starts : int
        The number of starts.
    random_state : int | numpy.random.Generator | None
        The seed.
    admits : callable | None
        A start that it refuses is moved towards the prior mean.

    Returns
    -------
    ndarray, shape (n_starts, n_parameters)
        The starts.

    See Also
    --------
    mne_dcm.inference.warm_start : Start from an earlier fit.
    mne_dcm.inference.variational_laplace : It takes these as ``starts``.
    """
    if not n_starts:
        return np.empty((0, len(prior)))
    seed = int(make_rng(random_state).integers(2**31))
    draws = [
        np.random.default_rng([seed, zlib.crc32(name.encode())]).normal(size=n_starts)
        for name in prior.names
    ]
    offsets = np.transpose(draws) * prior.sd
    for offset in offsets:
        for _ in range(8):
            if admits is None or admits(prior.mean + offset):
                break
            offset *= 0.7
    return prior.mean + offsets
