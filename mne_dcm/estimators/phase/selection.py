"""The coupling functions that the evidence chooses, corrected for any filter.

Each target is a normal-inverse-gamma regression, whose evidence has a closed form. The
search changes the order of one connection at a time, until the evidence stops rising.
It runs once from no connection and once from all at the highest order, and keeps the
better end. Its cost is therefore polynomial in the size of the network, but it can miss
the best set of orders where phase differences are nearly collinear.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import RandomState
from ...inference import Gaussian, LaplaceResult, StopReason
from ...models.circuit import Pair
from ...models.parameters import ParameterTable
from .correction import Correction, correct, widen
from .features import Phases
from .model import Layout, lay_out
from .network import TWO_PI
from .regression import Regression, RegressionFit
from .steps import Steps, make_steps, prior_sds, regress_all
from .terms import Terms, difference_terms, general_terms, harmonics_in_use

_ALLOWANCE = 2.0  # See correct; it brings 90% intervals to their level in simulations.


def _rows(layout: Layout, target: int) -> np.ndarray:
    """Give a target's parameters in the order of its regression's columns."""
    # The design's columns and the slots both run by edge, order and kind.
    rows = np.flatnonzero(layout.nodes == target)
    return rows[np.argsort(layout.slots[rows])]


def lay_out_terms(
    phases: Phases,
    terms: Terms,
    choices: np.ndarray,
    form: str,
    estimates: list[RegressionFit],
) -> tuple[ParameterTable, Layout]:
    """List the parameters of some options, with their priors at the fitted noise."""
    sds = prior_sds(phases) * np.sqrt([e.prior_scale for e in estimates])
    orders = harmonics_in_use(terms.options, choices)
    return lay_out(
        phases.source_names,
        terms.edges[orders > 0],
        np.column_stack([orders, orders])[orders > 0],
        {},
        (phases.freqs, sds[0]),
        sds[1],
        by_multiples=form == "general",
    )


def gather(
    table: ParameterTable,
    layout: Layout,
    seconds: np.ndarray,
    estimates: list[RegressionFit],
) -> LaplaceResult:
    """Join the posteriors of all targets, whose steps last ``seconds``."""
    prior = table.prior()
    mean, cov = prior.mean.copy(), np.zeros_like(prior.cov)
    for target, estimate in enumerate(estimates):
        rows, scale = _rows(layout, target), TWO_PI * seconds[target]
        mean[rows] += estimate.mean / scale
        cov[np.ix_(rows, rows)] = estimate.cov / scale**2
    return LaplaceResult(
        prior,
        Gaussian(mean, cov, prior.names),
        Gaussian([-np.log(e.variance) for e in estimates], np.zeros(len(estimates))),
        sum(estimate.log_evidence for estimate in estimates),
        np.empty(0),
        StopReason.CONVERGED,
        1,
    )


@dataclass(frozen=True)
class Design:
    """What is asked of a fit; ``fixed`` holds each link's order, or -1 to choose it."""

    links: np.ndarray
    fixed: np.ndarray
    max_order: int
    form: str
    threshold: float
    step: float | None

    def steps(self, phases: Phases, target: int) -> Steps:
        """Cut the phases into a target's steps."""
        return make_steps(phases, target, self.step, self.form == "general")

    def terms(self, phases: Phases, seconds: np.ndarray) -> Terms:
        """Give the candidate terms, for targets whose steps last ``seconds``."""
        if self.form == "general":
            return general_terms(self.links, self.max_order, phases.freqs, seconds)
        return difference_terms(self.links, self.max_order)


class Selection:
    """Every target's regression, with an option chosen for each link.

    ``log_bayes_factors`` and ``choices`` have an entry for each link.
    """

    def __init__(self, phases: Phases, design: Design) -> None:
        self._phases, self._design = phases, design
        targets = range(len(phases.source_names))
        self.cuts = [design.steps(phases, target) for target in targets]
        self.seconds = np.array([own.seconds for own in self.cuts])
        self.terms = design.terms(phases, self.seconds)
        self.fits = regress_all(phases, dict(enumerate(self.cuts)), self.terms)
        self.choices = self.terms.choices(design.fixed)
        self.log_bayes_factors = np.zeros(len(design.links))
        for target, fit in self.fits.items():
            is_own = self.terms.targets == target
            own = self.choices[is_own] = fit.choose(
                design.threshold, self.choices[is_own]
            )
            self.log_bayes_factors[is_own] = [
                fit.log_bayes_factor(own, link) for link in range(len(own))
            ]
        self.full_estimates = [fit.fit(fit.fullest) for fit in self.fits.values()]
        self.correction: Correction | None = None
        self._estimate()

    @property
    def orders(self) -> np.ndarray:
        """The order of each link."""
        pairs = zip(self.terms.orders, self.choices, strict=True)
        return np.array([own[choice] for own, choice in pairs], dtype=int)

    def _fit(self, target: int, fit: Regression) -> RegressionFit:
        return fit.fit(self.choices[self.terms.targets == target])

    def _estimate(self) -> None:
        self.estimates = [self._fit(*item) for item in self.fits.items()]
        self.table, self.layout = lay_out_terms(
            self._phases, self.terms, self.choices, self._design.form, self.estimates
        )
        self.result = gather(self.table, self.layout, self.seconds, self.estimates)

    def _imitate(
        self, drawn: Phases, n_copies: float, targets: np.ndarray
    ) -> tuple[dict[int, Regression], dict[int, float]]:
        """Regress simulated phases as the data were; also give radians per Hz."""
        # Phases that are given sample by sample are not distorted.
        cuts = {
            target: replace(make_steps(drawn, target, own.seconds), n_lags=own.n_lags)
            for target, own in enumerate(self.cuts)
            if target in targets and not (own.is_native or own.lead)
        }
        scales = {target: TWO_PI * own.seconds for target, own in cuts.items()}
        return regress_all(drawn, cuts, self.terms, 1 / n_copies), scales

    def _refit(self, drawn: Phases, effects: np.ndarray, n_copies: float) -> np.ndarray:
        fits, scales = self._imitate(drawn, n_copies, self.layout.edges[:, 1])
        mean = self.result.posterior.mean.copy()
        for target, fit in fits.items():
            rows = _rows(self.layout, target)
            change = self._fit(target, fit).mean / scales[target]
            mean[rows] = self.result.prior.mean[rows] + change
        return mean

    def correct(self, random_state: RandomState) -> None:
        """Correct the estimates, and drop the links that the others' noise feigns."""
        design, phases = self._design, self._phases
        pairs: list[Pair] = [(a, b) for a, b in design.links[:, :2].tolist()]
        no_effects = np.zeros((len(phases.data), 0))
        while True:
            densities = self.result.prior, self.result.posterior
            found = correct(
                *(phases, self.layout, no_effects, self.seconds, *densities),
                *(self._refit, random_state, _ALLOWANCE),
            )
            if found is None:
                return
            discounts = np.array([found.discounts.get(pair, 0.0) for pair in pairs])
            left = self.log_bayes_factors - discounts
            is_feigned = (
                (discounts > 0) & (left < design.threshold) & (design.fixed < 0)
            )
            if not is_feigned.any():
                break
            self.log_bayes_factors[is_feigned] = left[is_feigned]
            self.choices[is_feigned] = 0
            self._estimate()
        self.log_bayes_factors, self.correction = left, found
        posterior = densities[1]
        if found.is_found:
            posterior = found.apply(*densities)
            self._correct_full(found)
        free_energy = self.result.free_energy - discounts.sum()
        self.result = replace(self.result, posterior=posterior, free_energy=free_energy)

    def _correct_full(self, found: Correction) -> None:
        """Take the simulation's bias from the fits with every term.

        Absent links get that of their first option. Higher harmonics are so nearly
        collinear that a large simulation would not show the bias of a small sample.
        """
        truth = found.simulated - self.result.prior.mean
        fits, scales = self._imitate(found.drawn, found.n_copies, self.terms.targets)
        for target, fit in fits.items():
            full, scale = self.full_estimates[target], TWO_PI * self.seconds[target]
            variances = self.fits[target].variances * full.prior_scale
            true = np.zeros(len(variances))
            choices = self.choices[self.terms.targets == target]
            columns, rows = fit.columns(choices), _rows(self.layout, target)
            true[columns] = scale * truth[rows]
            choices = np.maximum(choices, np.minimum(fit.fullest, 1))
            some, seen = fit.columns(choices), fit.fit(choices)
            bias, pull = np.zeros(len(true)), seen.cov @ (true / variances)[some]
            bias[some] = seen.mean * scale / scales[target] + pull - true[some]
            bias -= full.cov @ (bias / variances)
            slopes = found.gains[target] * np.eye(len(true))
            slopes[np.ix_(columns, columns)] = found.slopes[np.ix_(rows, rows)]
            cov = widen(full.cov, np.diag(variances), slopes)
            self.full_estimates[target] = replace(full, mean=full.mean - bias, cov=cov)


def with_every_term(
    phases: Phases, design: Design, seconds: np.ndarray, estimates: list[RegressionFit]
) -> tuple[ParameterTable, Gaussian, Gaussian, float]:
    """Give the table, prior, posterior and evidence of the fits with every term."""
    terms = design.terms(phases, seconds)
    table, layout = lay_out_terms(phases, terms, terms.fullest, design.form, estimates)
    result = gather(table, layout, seconds, estimates)
    if design.form == "difference":
        return table, result.prior, result.posterior, result.free_energy
    # A term that is too fast for one participant keeps its prior there.
    terms = general_terms(design.links, design.max_order)
    table = lay_out_terms(phases, terms, terms.fullest, design.form, estimates)[0]
    prior, places = table.prior(), {name: k for k, name in enumerate(table.names)}
    rows = [places[name] for name in result.prior.names]
    mean, cov = prior.mean.copy(), prior.cov.copy()
    mean[rows], cov[np.ix_(rows, rows)] = result.posterior.mean, result.posterior.cov
    return table, prior, Gaussian(mean, cov, prior.names), result.free_energy


def refit_link(
    phases: Phases, design: Design, terms: Terms, pair: Pair
) -> tuple[int, float, float]:
    """Give one link's order, power and log Bayes factor, with no correction."""
    source, target = pair
    steps, own = design.steps(phases, target), terms.onto(target)
    fit = regress_all(phases, {target: steps}, terms)[target]
    is_own = design.links[:, 1] == target
    choices = fit.choose(design.threshold, own.choices(design.fixed[is_own]))
    link = design.links[is_own, 0].tolist().index(source)
    sources = np.repeat(own.edges[:, 0], 2 * harmonics_in_use(own.options, choices))
    coefficients = fit.fit(choices).mean[1:][sources == source]
    power = np.pi * np.sum((coefficients / (TWO_PI * steps.seconds)) ** 2)
    order = own.orders[link][choices[link]]
    return int(order), float(power), fit.log_bayes_factor(choices, link)
