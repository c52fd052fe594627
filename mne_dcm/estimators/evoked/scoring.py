"""The density of new averages, in the fitted cosines and spatial modes."""

from typing import TYPE_CHECKING, Any

from ...inputs.evoked import read_averages
from ..held_out import (
    check_channels,
    check_rate,
    check_times,
    in_conditions,
    selection,
    warn_of_new,
)

if TYPE_CHECKING:
    from .estimator import EvokedDCM


def mean_log_density(fit: "EvokedDCM", X: Any, y: Any, **where: Any) -> float:
    """Score per condition, cosine and channel or mode."""
    names, has_modes = fit._info.ch_names, fit.moments_ is not None
    options = where | fit._score_settings | selection(fit, names)
    averages = read_averages(X, y, allow_flat=has_modes, **options)
    check_channels(names, averages.names)
    check_rate(fit._cosines.sfreq, averages.sfreq)
    ends = fit._times[[0, -1]].clip(*averages.times[[0, -1]])
    averages = averages.crop(*ends) if ends[0] < ends[1] else averages
    check_times(fit._times, averages.times)
    warn_of_new(fit, averages.warnings)
    potentials = in_conditions(fit, averages.conditions)._potentials()
    errors = fit._spatial.filters @ (
        averages.data - fit._fields(potentials, fit._gains)
    )
    return fit._noise.mean_log_density(fit._cosines.transform(errors).mT, averages.nave)
