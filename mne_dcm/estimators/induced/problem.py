"""Induced power and an estimator's arguments, to a posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import check_integer, check_number, look_up
from ...inference import Ascent, GaussianLikelihood, LaplaceResult, draw_starts
from ...inputs import Design, parse_connections, parse_modulations
from ...inputs.evoked import input_names
from ...models.circuit import Pair
from ..base import count_starts, initial_point
from .ascent import InducedLikelihood, VolumeAscent
from .equations import InducedLayout, lay_out
from .features import InducedFeatures
from .model import InducedModel
from .starts import informed_starts, stabilize

BestOf = Callable[[Sequence[Ascent]], LaplaceResult]

_REFIT_STEPS = 10  # Of least squares.
_MEDIAN_SQUARE = 0.455  # Of a standard normal variable.
_MISFIT = 3.0  # The errors' mean square, over what their median suggests.


def read_structure(
    names: list[str], design: Design, params: Mapping[str, Any]
) -> dict[str, Any]:
    """Check the estimator's arguments for the network, and give them as positions."""
    inputs, onset, width = params["inputs"], params["onset"], params["width"]
    connections = parse_connections(params["connections"], names)
    present = [*connections, *((at, at) for at in range(len(names)))]
    inputs = names if inputs is None else input_names(inputs)
    if not inputs:
        raise ValueError("inputs is empty, so nothing would respond. Name a source.")
    for name in inputs:
        look_up("source", name, names)
    onsets = [check_number("onset", time) for time in _as_list(onset)]
    widths = [check_number("width", w, minimum=1e-3) for w in _as_list(width)]
    if not onsets or len(widths) not in (1, len(onsets)):
        raise ValueError(
            "Give one or more onsets, and one width or one for each; got "
            f"onset={onset!r} and width={width!r}."
        )
    return {
        "connections": connections,
        "cross_frequency": _crossing(params["cross_frequency"], names, present),
        "modulations": parse_modulations(
            params["modulations"], design, names, connections
        ),
        "inputs": [names.index(name) for name in inputs],
        "onsets": onsets,
        "widths": widths * (len(onsets) // len(widths)),
    }


def _crossing(chosen: Any, names: list[str], present: list[Pair]) -> list[Pair]:
    if isinstance(chosen, bool | np.bool_):
        return present if chosen else []
    pairs = parse_connections(chosen, names, allow_self=True)
    for source, target in set(pairs).difference(present):
        raise ValueError(
            f"cross_frequency names '{names[source]} -> {names[target]}', which "
            "is absent. Add it to connections or remove it there."
        )
    return pairs


def _as_list(values: Any) -> list[Any]:
    if values is None:
        return []
    if isinstance(values, set | frozenset):
        return sorted(values)
    return [values] if np.ndim(values) == 0 else list(values)


def build_layout(
    features: InducedFeatures, design: Design, params: Mapping[str, Any]
) -> tuple[InducedLayout, list[str]]:
    """Lay out the network for these features, and say what to warn of."""
    structure = read_structure(features.source_names, design, params)
    onset, width, end = params["onset"], params["width"], features.times[-1]
    warnings = []
    if max(structure["onsets"]) >= end:
        raise ValueError(
            f"onset={onset!r} is past the window, which ends at {end:g} s. "
            "Give it in seconds, or raise tmax."
        )
    if max(structure["widths"]) > np.ptp(features.times):
        raise ValueError(
            f"width={width!r} exceeds the window's "
            f"{np.ptp(features.times):g} s. Give it in seconds."
        )
    if min(structure["onsets"]) < features.rest_until:
        warnings.append(
            f"onset={onset!r} comes before the baseline ends, at "
            f"{features.rest_until:g} s, so part of the response was subtracted. "
            "Give a baseline that ends earlier."
        )
    mean_square = np.average(features.states**2, axis=0, weights=features.counts)
    layout = lay_out(
        features.source_names,
        features.modes.shape[1],
        end=end,
        input_sd=float(np.sqrt(mean_square.max())),
        unit=features.unit,
        **structure,
    )
    return layout.with_priors(params["priors"]), warnings


def solve(
    features: InducedFeatures,
    layout: InducedLayout,
    design: np.ndarray,
    params: Mapping[str, Any],
    best_of: BestOf,
) -> LaplaceResult:
    """Find the best of the starts, of which the second begins with least squares.

    An ascent can settle for calling part of the response noise. A few steps of least
    squares, which may not do so, lead out of that. If the best of the others leaves
    such a part, and ``retry`` allows, it takes those steps too.
    """
    model = InducedModel(layout, design, features.observer)
    data, counts = features.observer.observe(features.states), features.counts
    likelihood = InducedLikelihood(
        data, features.noise_freqs, weights=counts, spectra=features.noise_spectra
    )
    init, prior = params["init"], layout.table.prior()
    n_starts = count_starts(params["n_starts"], init, default=2)
    given = [] if init is None else [initial_point(prior, init)]
    starts = [s if model.admits(s) else stabilize(model, s) for s in given]
    if n_own := n_starts - len(given):
        own = informed_starts(layout, features.states, features.times, design, counts)
        drawn = draw_starts(prior, max(n_own - len(own), 0), params["random_state"])
        own = [stabilize(model, s) for s in (*own[:n_own], *(drawn + prior.mean) / 2)]
        # The second start begins with least squares, so it keeps its place.
        starts = [*starts, *own[1:2], *own[:1], *own[2:]] if given else own
    max_iter = check_integer("max_iter", params["max_iter"])
    retry = init is None or len(starts) > 1

    def ascend(start: np.ndarray) -> VolumeAscent:
        return VolumeAscent(model, prior, likelihood, start, max_iter=max_iter)

    ascents = [ascend(start) for start in (*starts[:1], *starts[2:])]
    best = best_of(ascents)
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
        refit = Ascent(model, prior, least_squares, origin, max_iter=_REFIT_STEPS)
        if not np.isfinite(refit.free_energy):
            continue
        end = refit.result()
        rival = ascend(end.posterior.mean)
        gain = np.sum(errors**2 - likelihood.residuals(end.prediction) ** 2)
        # A little more accuracy for much less evidence is the best fit, overfitted.
        if not 0 < gain / variance < best.free_energy - rival.free_energy:
            rivals.append(rival)
    result = best_of(rivals)
    # As the evidence of data of unit size, it does not depend on their unit.
    rescaling = data.size * float(np.log(np.mean(data**2))) / 2
    return replace(result, free_energy=result.free_energy + rescaling)
