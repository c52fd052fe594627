"""Induced power and an estimator's arguments, to a posterior."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import check_number, look_up
from ...inference import (
    Ascent,
    Effort,
    GaussianLikelihood,
    Optimum,
    Problem,
    Start,
    Trial,
    draw_starts,
)
from ...inputs import Design, parse_connections, parse_modulations
from ...inputs.evoked import input_names
from ...models.circuit import Pair
from ..searching import NOISE_SAMPLING
from .ascent import InducedLikelihood, VolumeAscent
from .equations import InducedLayout, lay_out
from .features import InducedFeatures
from .model import InducedModel
from .starts import informed_starts, stabilize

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


class InducedProblem(Problem):
    """One network and one set of features; ``design`` is (n_conditions, n_effects).

    An ascent can settle for calling part of the response noise. A few steps of least
    squares, which may not do so, lead out of that. Every other start takes them, and
    so does an optimum that leaves such a part. A start's state is then the variance.
    """

    budget = 300
    sampling = NOISE_SAMPLING

    def __init__(
        self,
        features: InducedFeatures,
        layout: InducedLayout,
        design: np.ndarray,
        max_iter: int,
    ) -> None:
        self.prior, self._max_iter = layout.table.prior(), max_iter
        self._model = InducedModel(layout, design, features.observer)
        self._data = data = features.observer.observe(features.states)
        counts, spectra = features.counts, features.noise_spectra
        self._likelihood = InducedLikelihood(
            data, features.noise_freqs, weights=counts, spectra=spectra
        )
        self._informed = informed_starts(
            layout, features.states, features.times, design, counts
        )
        # As the evidence of data of unit size, it does not depend on their unit.
        self._rescaling = data.size * float(np.log(np.mean(data**2))) / 2
        names = np.repeat(
            features.source_names, data.shape[2] // len(features.source_names)
        )
        self._order = (
            np.argsort(features.conditions.names),
            names.argsort(kind="stable"),
        )

    def _variance(self, optimum: Optimum) -> tuple[float, bool]:
        """Give the noise's variance, and whether part of the response is left over."""
        squares = (self._data - optimum.result.prediction) ** 2
        # Misfit lies in a few slow cosines, which the median passes over.
        variance = float(np.median(squares)) / _MEDIAN_SQUARE
        return variance, bool(squares.mean() > _MISFIT * variance)

    def starts(
        self, index: int, rng: np.random.Generator, best: Optimum | None
    ) -> Sequence[Start]:
        """Give the starts that the data inform, and then draws near the prior mean."""
        if index < len(self._informed):
            theta = self._informed[index]
        else:
            theta = (draw_starts(self.prior, 1, rng)[0] + self.prior.mean) / 2
        variance = self._variance(best)[0] if best and index % 2 else None
        return [Start(stabilize(self._model, theta), state=variance)]

    def resume(self, theta: np.ndarray) -> Sequence[Start]:
        """Go on from an earlier fit, made stable if it is not."""
        is_stable = self._model.admits(theta)
        return [Start(theta if is_stable else stabilize(self._model, theta))]

    def effort(self, best: Optimum) -> Effort:
        """Ask for one confirmation."""
        return Effort(n_moves=1, is_easy=not self._variance(best)[1])

    def moves(self, optimum: Optimum, rng: np.random.Generator) -> Iterator[Start]:
        """Take least squares from an optimum that leaves part of the response."""
        variance, is_partial = self._variance(optimum)
        if is_partial:
            yield Start(optimum.theta, state=variance)

    def ascend(self, start: Start, trial: Trial) -> Optimum:
        """Ascend the whole free energy, after any steps of least squares."""
        model, prior, theta = self._model, self.prior, start.theta
        if start.state is not None:
            white = GaussianLikelihood(
                self._data, log_precision=-np.log(start.state), log_precision_variance=0
            )
            refit = Ascent(model, prior, white, theta, max_iter=_REFIT_STEPS)
            theta = trial.finish(refit).posterior.mean
        ascent = VolumeAscent(
            model, prior, self._likelihood, theta, max_iter=self._max_iter
        )
        result = trial.follow(ascent, slack=self._rescaling)
        return Optimum(
            replace(result, free_energy=result.free_energy + self._rescaling)
        )

    def influence(self, optimum: Optimum) -> np.ndarray:
        """Give the whitened residuals, in the order of their names."""
        errors = self._likelihood.whitened_errors(optimum.result.prediction)
        return errors[self._order[0]][..., self._order[1]].ravel()
