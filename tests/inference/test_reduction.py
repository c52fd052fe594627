import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import multivariate_normal

from mne_dcm.inference import Gaussian
from mne_dcm.inference.reduction import Reduction, prune, search_switches


def _exact(matrix, y, prior):
    """The posterior and evidence of y = matrix @ theta + unit noise."""
    total = matrix @ prior.cov @ matrix.T + np.eye(len(y))
    gain = np.linalg.solve(total, matrix @ prior.cov).T
    mean = prior.mean + gain @ (y - matrix @ prior.mean)
    evidence = multivariate_normal(matrix @ prior.mean, total).logpdf(y)
    return Gaussian(mean, prior.cov - gain @ matrix @ prior.cov), evidence


@given(st.integers(0, 1000), st.integers(0, 5))
def test_reduction_equals_refitting_a_linear_model(seed, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 7, 6)
    root = rng.standard_normal((6, 5)) * units[:, None] * (np.arange(6) > 0)[:, None]
    matrix, y = rng.standard_normal((12, 6)) / units, rng.standard_normal(12)
    full = Gaussian(units, root @ root.T)
    narrow = root @ rng.standard_normal((5, rank)) / 3
    nested = Gaussian(units + root @ rng.standard_normal(5), narrow @ narrow.T)
    (posterior, before), (expected, after) = (
        _exact(matrix, y, p) for p in (full, nested)
    )
    found, change = Reduction(full, posterior)(nested)
    assert change == pytest.approx(after - before, rel=1e-5, abs=1e-5)
    np.testing.assert_allclose(found.mean / units, expected.mean / units, atol=1e-5)
    np.testing.assert_allclose(found.sd / units, expected.sd / units, atol=1e-5)


def test_priors_that_the_fit_cannot_speak_for_are_refused():
    prior = Gaussian([0, 0], [1, 0])
    with pytest.raises(ValueError, match="not nested.*'p1'"):
        Reduction(prior, Gaussian([1, 0], [0.5, 0]))(Gaussian([0, 1], [1, 0]))
    with pytest.raises(ValueError, match="too wide"):
        Reduction(prior, Gaussian([1, 0], [2, 0]))(Gaussian([0, 0], [9, 0]))
    with pytest.raises(ValueError, match="singular"):
        Reduction(prior, Gaussian([1, 0], [0, 0]))


def test_pruning_matches_an_enumeration_even_for_near_twins():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((30, 6))
    matrix[:, 1] = matrix[:, 0] + 0.05 * matrix[:, 1]
    y = matrix @ [1, 0, 0.4, 0, 0, 0] + rng.standard_normal(30)
    subsets = np.array([(*s, 1) for s in itertools.product([0, 1], repeat=5)])
    fits = [_exact(matrix, y, Gaussian(np.zeros(6), subset)) for subset in subsets]
    weights = softmax([evidence for _, evidence in fits])
    mean = weights @ [fit.mean for fit, _ in fits]
    variance = weights @ [fit.sd**2 + (fit.mean - mean) ** 2 for fit, _ in fits]
    found = prune(np.eye(6) + matrix.T @ matrix, matrix.T @ y, np.arange(6) < 5, rng)
    assert 0.3 < (weights @ subsets)[1] < 0.9
    np.testing.assert_array_equal(found.kept, subsets[weights.argmax()])
    np.testing.assert_allclose(found.probability, weights @ subsets, atol=0.04)
    np.testing.assert_allclose(found.mean, mean, atol=0.04)
    np.testing.assert_allclose(np.diag(found.cov), variance, rtol=0.2)
    np.testing.assert_allclose(found.draws.var(axis=0), variance, rtol=0.3)


def test_search_reaches_the_top_of_many_switches_even_past_a_valley():
    gains = np.random.default_rng(0).standard_normal(14) * 5
    gains[:2] = 0.1

    def score(setting):
        return gains @ setting + 3 * (not setting[0] and not setting[1])

    found = search_switches(score, 14)
    assert max(found, key=score) == (False, False, *(gains[2:] > 0))
    assert len(found) == 256 + 6
