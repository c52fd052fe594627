"""Variational Laplace in one call, from starts that the caller chooses."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import RandomState, check_integer
from .ascent import Ascent
from .densities import Gaussian
from .likelihoods import Likelihood
from .model import Function, FunctionModel, Model
from .problem import Trial, TrialEndedError
from .result import LaplaceResult
from .starts import draw_starts, warm_start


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

    The posterior is approximated by a Gaussian around its highest point, as in
    :footcite:t:`FristonEtAl2007`.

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

    See Also
    --------
    mne_dcm.inference.search_optima : The estimators' search, which weighs rival optima.
    mne_dcm.inference.GaussianLikelihood : The simplest model of the noise.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    Estimate the height and the rate of a decay, whose true values are 2 and 3.

    >>> import numpy as np
    >>> from mne_dcm.inference import Gaussian, GaussianLikelihood, variational_laplace
    >>> times = np.linspace(0, 1, 50)
    >>> data = 2 * np.exp(-3 * times) + np.random.default_rng(0).normal(0, 0.01, 50)
    >>> result = variational_laplace(
    ...     lambda theta: theta[0] * np.exp(-theta[1] * times),
    ...     Gaussian([1, 1], [4, 4], names=["height", "rate"]),
    ...     GaussianLikelihood(data),
    ... )
    >>> print(result.posterior.mean.round(1))
    [2. 3.]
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
    """Finish the highest ascent, and the others while they may catch up.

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

    See Also
    --------
    mne_dcm.inference.Ascent : One ascent.
    mne_dcm.inference.search_optima : A search that also keeps the rival optima.
    """
    trial = Trial(callback=callback)
    for ascent in sorted(ascents, key=lambda ascent: -ascent.free_energy):
        with contextlib.suppress(TrialEndedError):
            level = trial.follow(ascent).free_energy
            trial.target = max(trial.target, level)
    leader = max(ascents, key=lambda ascent: ascent.free_energy)
    return leader.result(ascents.index(leader))
