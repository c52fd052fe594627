"""Phases and a model structure, to a posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import exprel

from ..._checks import RandomState, check_number
from ...inference import Ascent, LaplaceResult
from ...models.parameters import Parameter, ParameterTable
from . import positive as phase_positive
from .features import Phases
from .model import DiffusingPhases, Layout, ObservedPhases, PhaseModel, SourceErrors
from .network import KINDS, TWO_PI, differences, harmonics
from .starts import choose_starts, regress_increments

NOISES = ("dynamic", "observation")

_OVERSAMPLING = 4  # Of filtered phases, for a path that is fitted as a whole.
_MAX_ROUNDS = 12
_FILTERED_MEMORY_SD, _GIVEN_MEMORY_SD = 0.3, 1.5


@dataclass(frozen=True)
class Solution:
    """A fit, with the fitted phases and each source's D and SD of white noise.

    ``gains``, (n_sources, n_samples), is how far the path moves towards each sample.
    """

    result: LaplaceResult
    predicted: np.ndarray
    gains: np.ndarray
    diffusion: np.ndarray
    phase_noise: np.ndarray


class PhaseProblem:
    """The samples that a noise model is fitted to, and the search over starts.

    ``effects`` is (n_conditions, n_effects).
    """

    def __init__(
        self,
        phases: Phases,
        table: ParameterTable,
        layout: Layout,
        effects: np.ndarray,
        *,
        noise: str,
        step: float | None,
        priors: Any,
        positive: bool,
    ) -> None:
        self._phases, self._layout = phases, layout
        self._effects = effects[phases.conditions.index]
        self.is_dynamic = noise == "dynamic"
        memory = float(phases.memory.max())
        if step is not None:
            memory = check_number("step", step, above=0)
        # The paper's model takes every given sample at its word.
        is_literal = not self.is_dynamic and phases.method == "given" and step is None
        spacing = memory if self.is_dynamic else memory / _OVERSAMPLING
        positions = phases.grid(phases.spans[0], 0.0 if is_literal else spacing)
        n_trials, n_steps = len(phases.data), len(positions) - 1
        self.step = float(np.ptp(positions)) / max(n_steps, 1) / phases.sfreq
        self._weight = 1.0
        if not (self.is_dynamic or is_literal):
            self._weight = min(self.step / memory, 1.0)
        self._n_values = n_trials * (self._weight * (n_steps + 1) - 1)
        if self._n_values < 3:
            raise ValueError(
                f"Too few samples: {n_trials} epochs of {np.ptp(phases.times):.3g} s "
                f"hold under three steps of {memory:.3g} s. Use more or longer epochs, "
                "or a wider band."
            )
        self.positions, self.observed = positions, phases.at(positions)
        self.times = phases.times[0] + positions / phases.sfreq
        self.table = ParameterTable([*table, *self._memory_rows()]).with_priors(priors)
        if positive:
            self.table = ParameterTable(
                replace(row, link="abs")
                if row.kind in KINDS and not row.effect
                else row
                for row in self.table
            )
        self.prior = self.table.prior()
        self._rows = np.empty((0, len(self.prior)))
        if positive:
            self._rows = phase_positive.constraints(layout, effects, self.prior.sd > 0)

    def _memory_rows(self) -> list[Parameter]:
        phases = self._phases
        is_rough = phases.memory * phases.sfreq < 1.5
        sds = np.where(is_rough, _GIVEN_MEMORY_SD, _FILTERED_MEMORY_SD).tolist()
        return [
            Parameter("memory", name, name, link="identity", variance=sd**2)
            for name, sd in zip(phases.source_names, sds, strict=True)
            if self.is_dynamic
        ]

    def starts(self, n_starts: int, random_state: RandomState) -> list[np.ndarray]:
        """Give a start from the data, the prior mean, and draws from the prior."""
        cycle = 1 / abs(self._phases.freqs).mean() / self.step
        stride = int(np.clip(round(cycle), 1, max((len(self.times) - 1) // 3, 1)))
        regressed, jitter = self._regress(stride)[0], self._phases.jitter
        return choose_starts(self.prior, regressed, jitter, n_starts, random_state)

    def _regress(self, stride: int) -> tuple[np.ndarray, np.ndarray]:
        observed, step = self.observed[..., ::stride], stride * self.step
        model = DiffusingPhases(self._layout, observed, step, self._effects)
        return regress_increments(model, self.prior)

    def _blur(self) -> np.ndarray:
        """Give the share of each parameter's effect that diffusion in a step leaves.

        The mean of a harmonic over noisy paths is its value on the path without noise,
        times the noise's characteristic function, which decays through the step.
        """
        layout = self._layout
        shares = np.ones((len(layout.edges), layout.n_orders))
        is_long = self.step * self._phases.sfreq > 1.5
        if len(shares) and is_long and not self._phases.jitter.any():
            errors = differences(self._regress(1)[1].swapaxes(1, 2), layout.edges)
            means = harmonics(errors, layout.n_orders).mean(axis=(0, 1))
            shares = exprel(np.log(np.linalg.norm(means, axis=-1)))
        return np.append(np.ones(layout.n_nodes), np.repeat(shares, 2))[layout.slots]

    def _model(self) -> PhaseModel:
        arguments = self._layout, self.observed, self.step, self._effects
        if self.is_dynamic:
            return DiffusingPhases(*arguments, shares=self._blur())
        model = ObservedPhases(*arguments)
        rotation = TWO_PI * self._phases.freqs[:, None] * self.times
        variances = np.diff(self.observed - rotation).var(axis=(0, 2)) / 2
        model.precisions = self._weight / (variances + 1e-8)
        return model

    def solve(
        self,
        starts: Sequence[np.ndarray],
        max_iter: int,
        search: Callable[[Sequence[Ascent]], LaplaceResult],
    ) -> Solution:
        """Search from all starts; then settle what the best one held fixed."""
        errors = SourceErrors(self._layout.n_nodes, self._n_values, self._weight)
        rows, prior = self._rows, self.prior
        cut = phase_positive.cut_off(rows @ prior.mean, rows @ prior.cov @ rows.T)
        log_prior_mass, first = cut.log_mass, self._model()
        models = [
            first,
            *(first if self.is_dynamic else self._model() for _ in starts[1:]),
        ]
        n_iter, last = 0, -np.inf
        for _ in range(_MAX_ROUNDS):
            for model in models:
                model.sites = cut.penalty(rows) if len(rows) else None
            result = search(
                [
                    Ascent(model, prior, errors, start, max_iter=max_iter - n_iter)
                    for model, start in zip(models, starts, strict=True)
                ]
            )
            model, posterior = models[result.start], result.posterior
            models, starts = [model], [posterior.mean]
            n_iter += result.n_iter
            free_energy, is_settled = result.free_energy, True
            if isinstance(model, ObservedPhases):
                # Initial phases are uniform on the circle, and are integrated out.
                constant = 2 * np.log(TWO_PI) + np.log(self._weight)
                free_energy += model.log_volume - model.initial.size * constant / 2
                precisions = self._weight * np.exp(result.log_precision.mean)
                is_settled = np.ptp(np.log(precisions / model.precisions)) < 0.05
                model.precisions = precisions
            if len(rows):
                moments = rows @ posterior.mean, rows @ posterior.cov @ rows.T
                cut, change = phase_positive.renew(*moments, cut)
                free_energy += change - log_prior_mass
                is_settled &= abs(free_energy - last) < 0.02
            last = free_energy
            if is_settled or n_iter >= max_iter:
                break
        return self._solution(model, replace(result, free_energy=last, n_iter=n_iter))

    def _solution(self, model: PhaseModel, result: LaplaceResult) -> Solution:
        theta, variances = result.posterior.mean, np.exp(-result.log_precision.mean)
        fitted = result, model.follow(theta), model.gains[0]
        if not isinstance(model, DiffusingPhases):
            return Solution(*fitted, 0 * variances, np.sqrt(variances))
        memory, variances = np.tanh(theta[-len(variances) :]), variances / model.spread
        diffusion = variances * (1 + memory) ** 2 / (2 * self.step)
        white = np.sqrt(variances * np.maximum(-memory, 0))
        return Solution(*fitted, diffusion, white)

    def explained_variance(self, predicted: np.ndarray) -> float:
        """Compare the residuals with those of a steady rotation from the same start."""
        turns = TWO_PI * self._phases.freqs[:, None] * (self.times - self.times[0])
        if self.is_dynamic:
            features = np.diff(self.observed - turns)
        else:
            features = self.observed - turns - predicted[..., :1]
        total = np.sum(features**2) + 1e-12 * features.size
        return float(1 - np.sum((self.observed - predicted) ** 2) / total)
