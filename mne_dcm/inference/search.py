"""The search for the best of several starts."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import RandomState, check_integer, make_rng
from .ascent import Ascent, LaplaceResult
from .densities import Gaussian
from .likelihoods import Likelihood
from .model import Function, FunctionModel, Model

_TRIAL_STEPS = 2  # Steps that every start takes, and over which its pace is measured.
_PATIENCE = 12  # Steps that a start gets to catch up, at its present pace.
_SAME_OPTIMUM = 2.0  # Posterior standard deviations.


def variational_laplace(
    model: Model | Function,
    prior: Gaussian,
    likelihood: Likelihood,
    *,
    starts: Sequence[ArrayLike] | np.ndarray | None = None,
    init: Gaussian | LaplaceResult | None = None,
    n_starts: int = 1,
    max_iter: int = 128,
    tol: float = 0.01,
    random_state: RandomState = 0,
    callback: Callable[[], object] | None = None,
) -> LaplaceResult:
    """Approximate a model's posterior and log evidence.

    Parameters
    ----------
    model : Model | callable
        The model, or a function from parameters to predicted data, which is then
        differentiated numerically.
    prior : Gaussian
        The prior of the parameters.
    likelihood : Likelihood
        The data and their noise model.
    starts : array-like, shape (n_given, n_parameters) | None
        Where to begin. By default that is the prior mean, unless ``init`` is given.
    init : Gaussian | LaplaceResult | None
        An earlier posterior to begin from, matched by parameter name.
    n_starts : int
        Draws from the prior are added until there are this many starts.
    max_iter : int
        The most steps from each start.
    tol : float
        An ascent has converged when less than this many nats remain to be gained.
    random_state : int | numpy.random.Generator | None
        The seed of the drawn starts.
    callback : callable | None
        Called with no argument after every step, for a progress bar.

    Returns
    -------
    LaplaceResult
        The result with the highest free energy. Check its ``converged``.
    """
    model = model if isinstance(model, Model) else FunctionModel(model)
    points = [] if starts is None else [np.asarray(row, dtype=float) for row in starts]
    if init is not None:
        earlier = init.posterior if isinstance(init, LaplaceResult) else init
        points.insert(0, warm_start(prior, earlier))
    points = points or [prior.mean]
    n_drawn = max(check_integer("n_starts", n_starts) - len(points), 0)
    points.extend(draw_starts(prior, n_drawn, random_state, admits=model.admits))
    max_iter = check_integer("max_iter", max_iter)
    ascents = [
        Ascent(model, prior, likelihood, point, max_iter=max_iter, tol=tol)
        for point in points
    ]
    return best_ascent(ascents, callback=callback)


def best_ascent(
    ascents: Sequence[Ascent], *, callback: Callable[[], object] | None = None
) -> LaplaceResult:
    """Finish the most promising ascent, and the others while they may catch up.

    Parameters
    ----------
    ascents : sequence of Ascent
        Ascents on the same data. Their models may differ in a discrete choice.
    callback : callable | None
        Called with no argument after every step.

    Returns
    -------
    LaplaceResult
        The result with the highest free energy; its ``start`` indexes ``ascents``.
    """
    paths = {a: [a.free_energy] for a in ascents if np.isfinite(a.free_energy)}

    def advance(ascent: Ascent) -> None:
        ascent.step()
        paths[ascent].append(ascent.free_energy)
        if callback is not None:
            callback()

    for ascent in [*paths] * _TRIAL_STEPS:
        if ascent.stop_reason is None:
            advance(ascent)
    ended: list[Ascent] = []
    for ascent in sorted(paths, key=lambda a: (a.stop_reason is None, -a.free_energy)):
        while ascent.stop_reason is None and _may_win(ascent, paths[ascent], ended):
            advance(ascent)
        ended.append(ascent)
    leader = max(ended or ascents, key=lambda ascent: ascent.free_energy)
    return leader.result(ascents.index(leader))


def _may_win(ascent: Ascent, path: list[float], ended: list[Ascent]) -> bool:
    gap = max((other.free_energy for other in ended), default=-np.inf) - path[-1]
    if gap <= 0:
        return True
    pace = abs(path[-1] - path[-1 - _TRIAL_STEPS]) / _TRIAL_STEPS
    return _PATIENCE * pace + 2 * ascent.promise > gap and all(
        other.distance(ascent) > _SAME_OPTIMUM for other in ended
    )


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
