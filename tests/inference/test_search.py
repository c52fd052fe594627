import itertools

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from mne_dcm.inference import (
    Ascent,
    Effort,
    FunctionModel,
    Gaussian,
    GaussianLikelihood,
    Optimum,
    Problem,
    SerialLikelihood,
    Start,
    finite_difference_jacobian,
    search_optima,
)
from mne_dcm.inference.optima import (
    condense,
    match_moments,
    weigh_optima,
)

TIMES = np.linspace(0, 1, 60)


class Toy(Problem):
    """Normal errors of known size, with starts and moves drawn from the prior."""

    def __init__(self, function, prior, data, sd, effort=(4, 4, 2)):
        self.model, self.prior = FunctionModel(function), prior
        self.data, self.sd, self._effort = data, sd, Effort(*effort)
        self.likelihood = GaussianLikelihood(
            data, log_precision=-2 * np.log(sd), log_precision_variance=0
        )

    def starts(self, index, rng, best):
        return [Start(self.prior.sample(1, rng)[0])]

    def moves(self, optimum, rng):
        for _ in itertools.count():
            theta = optimum.theta.copy()
            row = rng.integers(len(theta))
            theta[row] = self.prior.sample(1, rng)[0, row]
            yield Start(theta)

    def effort(self, best):
        return self._effort

    def ascend(self, start, trial):
        ascent = Ascent(self.model, self.prior, self.likelihood, start.theta)
        return Optimum(trial.follow(ascent))

    def influence(self, optimum):
        return (self.data - optimum.result.prediction) / self.sd


def waves(theta):
    return np.sin(np.outer(theta, TIMES)).ravel()


def rugged(n_waves=2, **options):
    """Frequencies, each of which has a local optimum every cycle."""
    prior = Gaussian(np.full(n_waves, 30.0), np.full(n_waves, 100.0))
    return Toy(waves, prior, waves(np.linspace(20, 42, n_waves)), 0.5, **options)


def test_one_optimum_is_confirmed_quickly_and_exactly():
    data = np.array([1.0, 2.0])
    found = search_optima(Toy(lambda t: t, Gaussian([0, 0], [1, 1]), data, 1.0))
    exact = norm.logpdf(data, scale=np.sqrt(2)).sum()
    assert_allclose(found.optima.free_energies, [exact], atol=1e-6)
    assert found.optima.n_hits.tolist() == [4]
    assert found.optima.is_settled
    assert found.optima.error < 0.2
    assert found.optima.n_steps < 40


@pytest.mark.parametrize("seed", range(3))
def test_the_best_of_many_optima_is_found_from_any_seed(seed):
    found = search_optima(rugged(effort=(4, 4, 8)), random_state=seed)
    assert_allclose(found.best.theta, [20, 42], atol=0.05)
    assert len(found.optima.weights) > 2
    assert found.optima.weights[0] > 0.99
    assert found.optima.is_settled


def test_two_equal_optima_give_the_exact_mean_and_spread():
    problem = Toy(
        lambda t: t**2, Gaussian([0], [4]), np.array([4.0]), 0.2, (200, 200, 0)
    )
    found = search_optima(problem)
    grid = np.linspace(-4, 4, 8001)
    density = norm.pdf(grid, scale=2) * norm.pdf(4, grid**2, 0.2)
    assert_allclose(found.optima.weights, 0.5, atol=0.08)
    assert found.result.posterior.mean[0] == pytest.approx(0, abs=0.3)
    exact = np.sqrt(np.average(grid**2, weights=density))
    assert found.result.posterior.sd[0] == pytest.approx(exact, rel=0.02)
    assert found.optima.best.sd[0] < 0.06


def test_a_spent_budget_is_reported_with_a_large_error():
    optima = search_optima(rugged(6), budget=40).optima
    assert not optima.is_settled
    assert optima.error > 3
    assert optima.n_starts >= 2
    assert optima.n_steps < 200


def test_two_starts_that_agree_do_not_settle_a_search_that_wanted_more():
    problem = Toy(lambda t: t, Gaussian([0], [1]), np.ones(1), 1.0)
    optima = search_optima(problem, budget=1).optima
    assert optima.n_hits.tolist() == [2]
    assert not optima.is_settled
    assert search_optima(problem, n_starts=2).optima.is_settled


def test_one_start_has_no_error_and_init_comes_first():
    found = search_optima(rugged(), init=np.array([20.5, 41.5]), n_starts=1)
    assert_allclose(found.best.theta, [20, 42], atol=0.05)
    assert np.isnan(found.optima.error)
    assert found.optima.n_starts == 1


def test_workers_change_nothing():
    problem, steps = rugged(3, effort=(99, 99, 4)), []
    serial = search_optima(problem, budget=900, callback=steps.append)
    with joblib.parallel_config("threading"):
        parallel = search_optima(problem, budget=900, n_jobs=3)
    assert sum(steps) == serial.optima.n_steps == parallel.optima.n_steps >= 900
    assert_array_equal(parallel.optima.free_energies, serial.optima.free_energies)
    assert_array_equal(parallel.optima.n_hits, serial.optima.n_hits)
    assert_array_equal(parallel.result.posterior.cov, serial.result.posterior.cov)


def test_impossible_starts_end_the_search():
    problem = Toy(lambda t: np.nan * t, Gaussian([0], [1]), np.ones(1), 1.0)
    with pytest.raises(ValueError, match="at every start"):
        search_optima(problem)


@pytest.mark.parametrize("name", ["budget", "n_starts", "n_jobs"])
def test_zero_is_refused(name):
    with pytest.raises(ValueError, match=name):
        search_optima(rugged(), **{name: 0})


def test_weights_follow_the_evidence_and_the_hits():
    weights = weigh_optima(np.array([0.0, -2 * np.log(3), -50]), np.array([2, 3, 9]))
    assert_allclose(weights, [2 / 3, 1 / 3, 0])


def test_merging_rivals_keeps_the_moments():
    rng = np.random.default_rng(0)
    parts = [Gaussian([*rng.normal(size=2), 0.3], [1, 2, 0]) for _ in range(20)]
    weights = rng.dirichlet(np.ones(20))
    merged = condense(weights, parts)
    assert len(merged) < 10
    assert merged[0][1] is parts[0]
    means = np.array([part.mean for part in parts])
    cov = np.cov(means.T, aweights=weights, ddof=0) + parts[0].cov
    assert_allclose(match_moments(merged).mean, weights @ means)
    assert_allclose(match_moments(merged).cov, cov, atol=1e-12)
    assert match_moments(merged).sd[2] == 0


def test_caution_has_the_right_gradient_and_narrowing_is_a_close_bound():
    rng = np.random.default_rng(0)
    data, slopes = rng.normal(size=(2, 12, 3)), rng.normal(size=(2, 12, 3, 4))
    theta, freqs = 0.2 * rng.normal(size=4), np.arange(1.0, 13)
    plain, cautious = (SerialLikelihood(data, freqs, caution=c) for c in (0, 0.5))
    fitted = slopes @ theta
    share = np.sum((data - fitted) ** 2) / np.sum(data**2)
    cost = cautious.misfit(fitted) - plain.misfit(fitted)
    assert_allclose(cost, 0.5 * data.size * np.log(1 + 10 * share))
    numeric = finite_difference_jacobian(lambda t: cautious.misfit(slopes @ t), theta)
    assert_allclose(cautious.score(fitted, slopes)[0], -numeric, rtol=0.02)
    assert 0 <= plain.narrowed(fitted, 20).misfit(fitted) - plain.misfit(fitted) < 0.1
