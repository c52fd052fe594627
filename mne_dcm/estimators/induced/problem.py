"""The search for the best fit of a model of induced responses."""

from collections.abc import Callable, Sequence

import numpy as np

from ...inference import Ascent, Gaussian, GaussianLikelihood, LaplaceResult
from .ascent import InducedLikelihood, VolumeAscent
from .model import InducedModel

_DETOUR_STEPS = 10
_MEDIAN_SQUARE = 0.455  # Of a standard normal variable.
_MISFIT = 3.0  # The errors' mean square, over what their median suggests.


def search(
    model: InducedModel,
    prior: Gaussian,
    likelihood: InducedLikelihood,
    starts: Sequence[np.ndarray],
    *,
    max_iter: int,
    retry: bool,
    race: Callable[[Sequence[Ascent]], LaplaceResult],
) -> LaplaceResult:
    """Race the starts, of which the second takes a detour.

    An ascent can settle for calling part of the response noise. A few steps of least
    squares, which may not do so, lead out of that. If the winner of the others leaves
    such a part, and ``retry`` allows, it takes the detour too.
    """

    def ascend(start: np.ndarray) -> VolumeAscent:
        return VolumeAscent(model, prior, likelihood, start, max_iter=max_iter)

    ascents = [ascend(start) for start in (*starts[:1], *starts[2:])]
    best = race(ascents)
    errors = likelihood.residuals(best.prediction)
    # Misfit lies in a few slow cosines, which the median passes over.
    variance = np.median(errors**2) / _MEDIAN_SQUARE
    origins, rivals = list(starts[1:2]), [ascents[best.start]]
    if retry and np.mean(errors**2) > _MISFIT * variance:
        rivals += map(ascend, origins)
        origins.append(best.posterior.mean)
    least_squares = GaussianLikelihood(
        best.prediction + errors,
        log_precision=-np.log(variance),
        log_precision_variance=0,
    )
    for origin in origins:
        detour = Ascent(model, prior, least_squares, origin, max_iter=_DETOUR_STEPS)
        if not np.isfinite(detour.free_energy):
            continue
        end = detour.result()
        rival = ascend(end.posterior.mean)
        gain = np.sum(errors**2 - likelihood.residuals(end.prediction) ** 2)
        # A little more accuracy for much less evidence is the winner, overfitted.
        if not 0 < gain / variance < best.free_energy - rival.free_energy:
            rivals.append(rival)
    return race(rivals)
