import itertools

import numpy as np
import pytest
from scipy.special import betainc, gammaln, logsumexp

from mne_dcm.inference.selection import (
    dirichlet_exceedance,
    family_frequencies,
    model_frequencies,
)


@pytest.mark.parametrize("alpha", [(1, 1), (1, 2.5), (40, 31), (1, 900), (5000, 5040)])
def test_exceedance_of_two_is_a_beta_tail(alpha):
    found = dirichlet_exceedance(np.array(alpha, float))
    assert found[1] == pytest.approx(betainc(*alpha, 0.5), abs=1e-8)


def test_exceedance_of_many_matches_sampling():
    rng = np.random.default_rng(0)
    alpha = 1 + rng.exponential(1, 40)
    wins = np.bincount(rng.dirichlet(alpha, 50_000).argmax(axis=1), minlength=40)
    np.testing.assert_allclose(dirichlet_exceedance(alpha), wins / 50_000, atol=0.006)


def test_decisive_evidence_is_counted():
    found = model_frequencies(1e4 * np.eye(3)[[0, 0, 0, 2]] - 1e7)
    np.testing.assert_allclose(found.alpha, [4, 1, 2])


def _log_polya(counts, prior):
    rising = gammaln(prior + counts) - gammaln(prior)
    return rising.sum() - gammaln(prior.sum() + counts.sum()) + gammaln(prior.sum())


def test_families_match_an_enumeration_of_all_assignments():
    evidence = 1.5 * np.random.default_rng(1).standard_normal((5, 4))
    family, prior = np.array([0, 0, 0, 1]), np.array([1 / 3, 1 / 3, 1 / 3, 1])
    counts, joint, null = [], [], []
    for choice in itertools.product(range(4), repeat=5):
        counts.append(np.bincount(choice, minlength=4))
        fit = evidence[range(5), choice].sum()
        joint.append(fit + _log_polya(counts[-1], prior))
        null.append(fit + _log_polya(counts[-1][:3], prior[:3]) - 5 * np.log(2))
    weights, counts = np.exp(joint - logsumexp(joint)), np.array(counts)
    models, families = family_frequencies(evidence, family, np.random.default_rng(0))
    np.testing.assert_allclose(models.alpha, prior + weights @ counts, atol=0.04)
    first_wins = betainc(1 + counts[:, 3], 6 - counts[:, 3], 0.5)
    assert families.exceedance[0] == pytest.approx(weights @ first_wins, abs=0.01)
    risk = 1 / (1 + np.exp(logsumexp(joint) - logsumexp(null)))
    assert families.omnibus_risk == pytest.approx(risk, abs=0.01)
