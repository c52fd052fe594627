"""Phases and a model structure, to a posterior.

With dynamic noise, the phases are sampled once a step, and each sample is predicted by
integrating from the one before. The errors of a source are a moving average, whose
parameter is that source's ``memory``. The diffusion and the white noise that a fit
reports both follow from the memory and the errors' variance. Diffusion within a step
also blurs each harmonic. The prediction allows for that by a factor, which is taken
from the errors of a first regression.

With observation noise, each trial is one path without noise, and its initial phases are
integrated out. Given phases count sample by sample. Filtered phases are weighted so
that they count once a step.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import exprel

from ..._checks import RandomState, check_number
from ...inference import (
    Ascent,
    Effort,
    Gaussian,
    Optimum,
    Problem,
    SearchResult,
    Start,
    Trial,
    draw_starts,
)
from ...models.parameters import Parameter, ParameterTable
from . import positive as phase_positive
from .correction import Correction, Refit, correct
from .features import Phases
from .model import DiffusingPhases, Layout, ObservedPhases, PhaseModel, SourceErrors
from .network import KINDS, TWO_PI, differences, harmonics
from .scoring import PathForecast
from .starts import memory_start, regress_increments

NOISES = ("dynamic", "observation")

_OVERSAMPLING = 4  # Of filtered phases, for a path that is fitted as a whole.
_MAX_ROUNDS = 12
_ROUNDS_GAIN = 10.0  # Nats that later rounds may add.
_N_BLOCKS = 48
_MAX_REFITS, _REFIT_TOLERANCE = (
    5,
    0.1,
)  # Newton steps, and the last one in SDs, squared.
_SMALL_ERROR = 0.5  # Radians.
_FILTERED_MEMORY_SD, _GIVEN_MEMORY_SD = 0.3, 1.5


@dataclass(frozen=True)
class Solution:
    """The fitted phases, and each source's D and SD of white noise.

    ``gains``, (n_sources, n_samples), is how far the path moves towards each sample.
    """

    predicted: np.ndarray
    gains: np.ndarray
    diffusion: np.ndarray
    phase_noise: np.ndarray


class PhaseProblem(Problem):
    """The samples that a noise model is fitted to, as a problem for the search.

    ``effects`` is (n_conditions, n_effects).
    """

    budget = 200
    sampling = "the variation between stretches of the data"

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
        max_iter: int,
    ) -> None:
        self._max_iter = max_iter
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
        self.table = ParameterTable(
            replace(row, link="abs")
            if positive and row.kind in KINDS and not row.effect
            else row
            for row in [*table, *self._memory_rows()]
        ).with_priors(priors)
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

    def starts(
        self, index: int, rng: np.random.Generator, best: Optimum | None
    ) -> Sequence[Start]:
        """Give a start from the data, the prior mean, and then draws from the prior."""
        prior, n_own = self.prior, len(self._layout.slots)
        if index:
            own = (prior.mean if index == 1 else draw_starts(prior, 1, rng)[0])[:n_own]
        else:
            cycle = 1 / abs(self._phases.freqs).mean() / self.step
            longest = max((len(self.times) - 1) // 3, 1)
            own = self._regress(int(np.clip(round(cycle), 1, longest)))[0]
        return [Start(np.append(own, memory_start(prior, n_own, self._phases.jitter)))]

    def effort(self, best: Optimum) -> Effort:
        """Take a third start where whole paths leave large errors."""
        if self.is_dynamic or np.mean(best.result.prediction**2) < _SMALL_ERROR**2:
            return Effort(is_easy=True)
        return Effort(n_starts=3)

    def _regress(self, stride: int) -> tuple[np.ndarray, np.ndarray]:
        observed, step = self.observed[..., ::stride], stride * self.step
        model = DiffusingPhases(self._layout, observed, step, self._effects)
        return regress_increments(model, self.prior)

    @functools.cached_property
    def _shares(self) -> np.ndarray:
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
            return DiffusingPhases(*arguments, shares=self._shares)
        model = ObservedPhases(*arguments)
        rotation = TWO_PI * self._phases.freqs[:, None] * self.times
        variances = np.diff(self.observed - rotation).var(axis=(0, 2)) / 2
        model.precisions = self._weight / (variances + 1e-8)
        return model

    def ascend(self, start: Start, trial: Trial) -> Optimum:
        """Ascend by turns with updates of what an ascent holds fixed."""
        errors = SourceErrors(self._layout.n_nodes, self._n_values, self._weight)
        rows, prior, max_iter = self._rows, self.prior, self._max_iter
        cut = phase_positive.cut_off(rows @ prior.mean, rows @ prior.cov @ rows.T)
        log_prior_mass, model, theta = cut.log_mass, self._model(), start.theta
        n_iter, last = 0, -np.inf
        for _ in range(_MAX_ROUNDS):
            model.sites = cut.penalty(rows) if len(rows) else None
            ascent = Ascent(model, prior, errors, theta, max_iter=max_iter - n_iter)
            slack = np.inf
            if not len(rows) and np.isfinite(ascent.free_energy):
                slack = self._initial_evidence(model) + _ROUNDS_GAIN
            result = trial.follow(ascent, slack=slack)
            posterior, theta = result.posterior, result.posterior.mean
            n_iter += result.n_iter
            free_energy = result.free_energy + self._initial_evidence(model)
            is_settled = True
            if isinstance(model, ObservedPhases):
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
        return Optimum(replace(result, free_energy=last, n_iter=n_iter), state=model)

    def _initial_evidence(self, model: PhaseModel) -> float:
        """Integrate out any initial phases, which are uniform on the circle."""
        if not isinstance(model, ObservedPhases):
            return 0.0
        return model.initial_evidence(self._weight)

    def influence(self, optimum: Optimum) -> np.ndarray:
        """Give the centred log likelihood of each stretch of the data."""
        precisions = self._weight * np.exp(optimum.result.log_precision.mean)
        terms = np.einsum("knt,n->kt", optimum.result.prediction**2, -precisions / 2)
        parts = np.array_split(terms.ravel() - terms.mean(), min(terms.size, _N_BLOCKS))
        return np.array([part.sum() for part in parts])

    def forecast(self, optimum: Optimum) -> PathForecast:
        """Give what predicts new phases at an optimum."""
        model, variances = optimum.state, np.exp(-optimum.result.log_precision.mean)
        if not isinstance(model, DiffusingPhases):
            return PathForecast(optimum.theta, variances, None, self._weight)
        model.predict(optimum.theta)
        return PathForecast(optimum.theta, variances / model.spread, self._shares, 1.0)

    def solution(self, optimum: Optimum) -> Solution:
        """Give the fitted phases and the noise at an optimum."""
        model, result = optimum.state, optimum.result
        theta, variances = result.posterior.mean, np.exp(-result.log_precision.mean)
        fitted = model.follow(theta), model.gains[0]
        if not isinstance(model, DiffusingPhases):
            return Solution(*fitted, 0 * variances, np.sqrt(variances))
        memory, variances = np.tanh(theta[-len(variances) :]), variances / model.spread
        diffusion = variances * (1 + memory) ** 2 / (2 * self.step)
        white = np.sqrt(variances * np.maximum(-memory, 0))
        return Solution(*fitted, diffusion, white)

    def _refitter(self, optimum: Optimum) -> Refit:
        """Give a function that fits simulations, each from where the last one ended."""
        prior, free = self.prior, self.prior.sd > 0
        # The memories stay the data's: a few slips of a phase decide them.
        free[len(self._layout.slots) :] = False
        theta, own = optimum.theta.copy(), np.ix_(free, free)
        curvature = np.linalg.inv(prior.cov[own])
        pull = curvature @ prior.mean[free]
        if optimum.state.sites is not None:
            offsets, slopes = optimum.state.sites
            offsets, slopes = offsets + slopes @ (theta * ~free), slopes[:, free]
            curvature, pull = curvature + slopes.T @ slopes, pull - offsets @ slopes

        def refit(drawn: Phases, effects: np.ndarray, n_copies: float) -> np.ndarray:
            observed = drawn.at(drawn.grid(drawn.spans[0], self.step))
            step = drawn.times[-1] / (observed.shape[-1] - 1)
            model = DiffusingPhases(self._layout, observed, step, effects, self._shares)
            for _ in range(_MAX_REFITS):
                residuals, products = model.linearize(theta)
                precisions = 1 / (np.mean(residuals**2, axis=(0, 2)) + 1e-8) / n_copies
                total = np.tensordot(precisions, products, 1)
                gradient = total[-1, free] + pull - curvature @ theta[free]
                change = np.linalg.solve(total[own] + curvature, gradient)
                theta[free] += change
                if change @ gradient < _REFIT_TOLERANCE:
                    break
            return theta.copy()

        return refit

    def correct(
        self, found: SearchResult, random_state: RandomState
    ) -> tuple[SearchResult, Correction | None]:
        """Correct the best optimum for the filter, and its rivals by as much."""
        best, optima, layout = found.best, found.optima, self._layout
        correction = correct(
            *(self._phases, layout, self._effects, np.full(layout.n_nodes, self.step)),
            *(self.prior, best.result.posterior, self._refitter(best)),
            random_state,
        )
        if correction is None:
            return found, None

        def corrected(posterior: Gaussian) -> Gaussian:
            if not correction.is_found:
                return posterior
            moved = correction.apply(self.prior, posterior)
            if len(self._rows):
                moved = phase_positive.keep_positive(moved, posterior, self._rows)
            return moved

        discount = sum(correction.discounts.values())
        optima = replace(
            optima,
            free_energies=optima.free_energies - discount,
            components=[(weight, corrected(own)) for weight, own in optima.components],
        )
        result = replace(best.result, free_energy=best.free_energy - discount)
        return SearchResult(replace(best, result=result), optima), correction

    def explained_variance(self, predicted: np.ndarray) -> float:
        """Compare the residuals with those of a steady rotation from the same start."""
        turns = TWO_PI * self._phases.freqs[:, None] * (self.times - self.times[0])
        if self.is_dynamic:
            features = np.diff(self.observed - turns)
        else:
            features = self.observed - turns - predicted[..., :1]
        total = np.sum(features**2) + 1e-12 * features.size
        return float(1 - np.sum((self.observed - predicted) ** 2) / total)
