"""The density of new phases, taken at the fitted steps and under the fitted noise.

Filtered phases are predicted by the estimates before the filter's correction: those
describe the phases as they are seen, and the corrected ones the oscillators behind.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._saveable import saveable
from ..held_out import check_channels, check_rate, effects_in, selection, warn_of_new
from .features import Phases, copy_channels, extract_phases, read_rhythms
from .model import DiffusingPhases, ObservedPhases
from .network import TWO_PI
from .selection import Selection
from .steps import Steps, regress_all

if TYPE_CHECKING:
    from .base import PhaseEstimator
    from .coupling import PhaseCoupling
    from .estimator import PhaseDCM

_SHIFTS = np.pi * np.array([-1, -0.5, -0.25, 0.25, 0.5, 1])


@saveable
@dataclass(frozen=True)
class PathForecast:
    """Phase DCM's parameters, and the variance of each source's errors.

    ``shares`` goes with dynamic noise, and ``weight`` with observation noise.
    """

    theta: np.ndarray
    variances: np.ndarray
    shares: np.ndarray | None
    weight: float


@saveable
@dataclass(frozen=True)
class StepForecast:
    """The weights that turn a row of one target's regression into its error.

    ``steps`` holds the fields of its :class:`Steps`, but for the grids.
    """

    weights: np.ndarray
    variance: float
    steps: dict[str, Any]


def step_forecasts(found: Selection) -> list[StepForecast]:
    """Give each target's forecast."""
    forecasts = []
    for target, regression in found.fits.items():
        steps = {k: v for k, v in vars(found.cuts[target]).items() if k != "grids"}
        choices = found.choices[found.terms.targets == target]
        forecasts.append(StepForecast(*regression.forecast(choices), steps))
    return forecasts


def _read_phases(fit: "PhaseEstimator", X: Any, y: Any, where: Any) -> Phases:
    """Take phases as the fit did, with its own corrections of the protophase."""
    settings, fitted, names = dict(fit._score_settings), fit._phases, fit.source_names_
    method, origins = settings.pop("phase"), settings.pop("channels", None) or {}
    channels = list(dict.fromkeys(origins.get(name, name) for name in names))
    rhythms = read_rhythms(X, y, method, **where, **selection(fit, channels))
    check_channels(channels, rhythms.names)
    check_rate(fitted.sfreq, rhythms.sfreq)
    warn_of_new(fit, rhythms.warnings)
    if origins:
        rhythms = copy_channels(rhythms, origins)
    if isinstance(method, Mapping):
        method = [method.get(name, "hilbert") for name in names]
    phases = extract_phases(
        rhythms, fitted.bands, method, protophases=fitted.protophases, **settings
    )
    if phases.method != fitted.method:
        raise ValueError(
            f"The phases to score come from {phases.method!r}, and the fitted ones "
            f"from {fitted.method!r}. Give the same kind of data."
        )
    return replace(phases, freqs=fitted.freqs)


def _grids(phases: Phases, seconds: float, lead: int = 0) -> list[np.ndarray]:
    """Give the positions, in each span, of steps of exactly the fitted length."""
    stride = seconds * phases.sfreq
    grids = [
        np.arange(start + lead, stop - 1 + 1e-6, stride).round(9).clip(max=stop - 1)
        for start, stop in phases.spans
    ]
    if grids := [grid for grid in grids if len(grid) > 1]:
        return grids
    raise ValueError(
        f"The data to score hold no step of {seconds:.3g} s. Use longer epochs."
    )


def _normal(squares: Any, variances: Any, count: float) -> float:
    return float(-np.sum(squares / variances + count * np.log(TWO_PI * variances)) / 2)


def _choose_starts(model: ObservedPhases, theta: np.ndarray) -> None:
    """Begin each trial well: a first sample may lie in another state's basin."""
    first, n_nodes = model.initial, model.layout.n_nodes
    shifts = [np.zeros(n_nodes), *np.kron(_SHIFTS[:, None], np.eye(n_nodes))]
    costs = []
    for shift in shifts:
        model.initial = first + shift
        costs.append(np.sum(model.predict(theta) ** 2, axis=2) @ model.precisions)
    best = np.nan_to_num(costs, nan=np.inf).argmin(axis=0)
    model.initial = first + np.array(shifts)[best]
    model.predict(theta)


def path_log_density(fit: "PhaseDCM", X: Any, y: Any, **where: Any) -> float:
    """Score per source and independent step."""
    phases, own = _read_phases(fit, X, y, where), fit._forecast
    effects = effects_in(fit, phases.conditions)[phases.conditions.index]
    total, n_values = 0.0, 0.0
    for grid in _grids(phases, fit.step_):
        arguments = fit._layout, phases.at(grid), fit.step_, effects
        if own.shares is not None:
            diffusing = DiffusingPhases(*arguments, shares=own.shares)
            errors = diffusing.predict(own.theta)
            count, variances = errors[:, 0].size, own.variances * diffusing.spread
        else:
            observed = ObservedPhases(*arguments)
            observed.precisions = own.weight / own.variances
            _choose_starts(observed, own.theta)
            errors = observed.linearize(own.theta)[0] * np.sqrt(own.weight)
            count, variances = len(errors) * (own.weight * len(grid) - 1), own.variances
            total += observed.initial_evidence(own.weight)
        total += _normal(np.sum(errors**2, axis=(0, 2)), variances, count)
        n_values += count * len(variances)
    if n_values <= 0:
        raise ValueError("The data to score hold no whole step. Use longer epochs.")
    return total / n_values


def step_log_density(fit: "PhaseCoupling", X: Any, y: Any, **where: Any) -> float:
    """Score per oscillator and step."""
    phases, cuts = _read_phases(fit, X, y, where), {}
    for target, own in enumerate(fit._forecasts):
        grids = _grids(phases, own.steps["seconds"], own.steps["lead"])
        cuts[target] = Steps(grids, **own.steps)
    total, n_values = 0.0, 0.0
    for target, regression in regress_all(phases, cuts, fit._terms).items():
        own = fit._forecasts[target]
        squares = max(own.weights @ regression.given @ own.weights, 0.0)
        total += _normal(squares, own.variance, regression.n_rows)
        n_values += regression.n_rows
    return total / n_values
