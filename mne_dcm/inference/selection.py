"""Random-effects model selection, on a [subject, model] array of log evidence."""

from dataclasses import dataclass

import numpy as np
from scipy.special import (
    digamma,
    expit,
    gammainc,
    gammainccinv,
    gammaincinv,
    gammaln,
    logsumexp,
    roots_legendre,
    softmax,
    xlogy,
)

from .._saveable import saveable

_MAX_ITER = 100_000
_N_PARTICLES = 20_000
_N_DRAWS = 5


@saveable
@dataclass(frozen=True)
class Frequencies:
    """The posterior of how common some models, or families, are in a population.

    ``alpha`` holds the prior counts plus the expected counts of subjects, and
    ``assignment`` (n_subjects, n_models) the probability of each subject's model.
    ``omnibus_risk`` is the probability that the frequencies are just the prior ones.
    """

    alpha: np.ndarray
    assignment: np.ndarray
    exceedance: np.ndarray
    omnibus_risk: float

    @property
    def frequency(self) -> np.ndarray:
        """The expected frequencies."""
        return self.alpha / self.alpha.sum()

    @property
    def protected_exceedance(self) -> np.ndarray:
        """The exceedance probabilities, allowing that no model may be commoner."""
        risk = self.omnibus_risk
        return (1 - risk) * self.exceedance + risk / len(self.alpha)


def model_frequencies(log_evidence: np.ndarray) -> Frequencies:
    """Fit the variational Dirichlet model, with a prior count of one per model."""
    relative = log_evidence - log_evidence.max(axis=1, keepdims=True)
    n_subjects, n_models = relative.shape
    likelihood, alpha = np.exp(relative), np.ones(n_models)
    for _ in range(_MAX_ITER):
        assignment = likelihood * np.exp(digamma(alpha))
        assignment /= assignment.sum(axis=1, keepdims=True)
        previous, alpha = alpha, 1 + assignment.sum(axis=0)
        if abs(alpha - previous).max() < 1e-9:
            break
    # With alpha updated last, the terms in the expected log frequencies cancel.
    free_energy = (
        np.sum(assignment * relative - xlogy(assignment, assignment))
        + gammaln(alpha).sum()
        - gammaln(alpha.sum())
        + gammaln(n_models)
    )
    null = logsumexp(relative, axis=1).sum() - n_subjects * np.log(n_models)
    risk = float(expit(null - free_energy))
    return Frequencies(alpha, assignment, dirichlet_exceedance(alpha), risk)


def dirichlet_exceedance(alpha: np.ndarray) -> np.ndarray:
    """Give the probability that each share of a Dirichlet (alpha >= 1) is the largest.

    The shares are ordered as independent gamma variables are, which leaves one
    integral, over the logarithm of the largest.
    """
    low, high = np.log(
        [gammaincinv(alpha.max(), 1e-12), gammainccinv(alpha.max(), 1e-15)]
    )
    nodes, weights = roots_legendre(400)
    log_x = (low + (high - low) * (nodes + 1) / 2)[:, None]
    x = np.exp(log_x)
    log_cdf = np.log(gammainc(alpha, x))
    others = log_cdf.sum(axis=1, keepdims=True) - log_cdf
    mass = weights @ np.exp(alpha * log_x - x - gammaln(alpha) + others)
    return mass / mass.sum()


def family_frequencies(
    log_evidence: np.ndarray, family: np.ndarray, rng: np.random.Generator
) -> tuple[Frequencies, Frequencies]:
    """Give the frequencies of models and of families, with a prior count per family.

    ``family`` numbers each model's family. The variational solution favours small
    families even when the data say nothing, so this posterior is sampled.
    """
    members = (family[:, None] == np.arange(family.max() + 1)).astype(float)
    prior = 1 / members.sum(axis=0)[family]
    likelihood = softmax(log_evidence, axis=1)
    choices, counts, evidence = _particles(likelihood, prior, None, rng)
    null = _particles(likelihood, prior, members, rng)[2]
    # Each subject picks from the prior frequencies: the null of the model table.
    model_null = np.log(likelihood @ prior / prior.sum()).sum()
    assignment, everyone = np.empty_like(likelihood), np.arange(_N_PARTICLES)
    # A Gibbs sweep restores the variety that resampling took from the first subjects.
    for subject, row in enumerate(likelihood):
        counts[everyone, choices[subject]] -= 1
        weights = (counts + prior) * row
        weights /= weights.sum(axis=1, keepdims=True)
        assignment[subject] = weights.mean(axis=0)
        counts[everyone, _choose(weights, rng)] += 1
    wins = [np.zeros(size) for size in members.shape]
    for _ in range(_N_DRAWS):
        shares = rng.standard_gamma(counts + prior)
        for tally, values in zip(wins, (shares, shares @ members), strict=True):
            tally += np.bincount(values.argmax(axis=1), minlength=len(tally))
    alpha = prior + assignment.sum(axis=0)
    exceedance = [tally / tally.sum() for tally in wins]
    risks = expit(np.array([model_null, null]) - evidence).tolist()
    return (
        Frequencies(alpha, assignment, exceedance[0], risks[0]),
        Frequencies(alpha @ members, assignment @ members, exceedance[1], risks[1]),
    )


def _choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a column from each row of weights."""
    totals = np.cumsum(weights, axis=1)
    return np.argmax(totals > rng.random((len(totals), 1)) * totals[:, -1:], axis=1)


def _particles(
    likelihood: np.ndarray,
    prior: np.ndarray,
    equal_families: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Sample subjects' models in turn, with the frequencies integrated out.

    It gives the choices, their counts and the log evidence. ``equal_families`` is a
    [model, family] membership under which all families are equally common.
    """
    choices = np.zeros((len(likelihood), _N_PARTICLES), dtype=np.int32)
    counts, evidence = np.zeros((_N_PARTICLES, len(prior))), 0.0
    everyone = np.arange(_N_PARTICLES)
    for subject, row in enumerate(likelihood):
        weights = counts + prior
        if equal_families is not None:
            weights /= weights @ equal_families @ equal_families.T
        weights *= row / weights.sum(axis=1, keepdims=True)
        totals = np.cumsum(weights.sum(axis=1))
        evidence += float(np.log(totals[-1] / _N_PARTICLES))
        marks = (everyone + rng.random()) / _N_PARTICLES * totals[-1]
        kept = np.minimum(np.searchsorted(totals, marks), _N_PARTICLES - 1)
        choices[:subject], counts = choices[:subject, kept], counts[kept]
        choices[subject] = _choose(weights[kept], rng)
        counts[everyone, choices[subject]] += 1
    return choices, counts, evidence
