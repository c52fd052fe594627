"""Reduction, averaging and PEB of fits that have rival optima."""

import itertools
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm

from mne_dcm import PEB, compare_models, read_dcm, reduce_model, search_models
from mne_dcm.inference import Gaussian
from mne_dcm.inference.hierarchy import Likelihoods
from mne_dcm.inference.optima import match_moments
from mne_dcm.models.parameters import Parameter

ROWS = [
    Parameter("forward", *pair, "on", link="identity", variance=1.0)
    for pair in ("AB", "BA")
]


@pytest.fixture
def mixed(make_fit):
    def build(weights, means, variance=0.02, data=1.0):
        means = np.reshape(means, (len(weights), -1))
        rows, cov = ROWS[: means.shape[1]], np.full(means.shape[1], variance)
        fit = make_fit(rows, means[0], cov, data=data)
        densities = [Gaussian(mean, cov, fit.prior_.names) for mean in means]
        parts = list(zip(weights, densities, strict=True))
        fit._optima = replace(fit.rival_optima(), components=parts, error=0.5)
        fit.posterior_ = match_moments(parts)
        return fit

    return build


def test_reduction_reweighs_the_optima(mixed, tmp_path):
    fit = mixed([0.9, 0.1], [[2.0, -1.0], [0.1, 1.5]])
    # Savage and Dickey's ratio of densities at zero.
    expected = np.log([0.9, 0.1] @ norm.pdf(0, [2, 0.1], 0.02**0.5) / norm.pdf(0))
    reduce_model(fit, off="A -> B [on]").save(tmp_path / "a-dcm.h5")
    reduced = read_dcm(tmp_path / "a-dcm.h5")
    assert reduced.log_bayes_factor_ == pytest.approx(expected)
    np.testing.assert_allclose(reduced.posterior_.mean, [0, 1.5])
    assert reduced.free_energy_error_ == 0.5
    found = search_models(fit).summary()["log_evidence"]
    assert found["without A -> B [on]"] == pytest.approx(expected)
    np.testing.assert_allclose(reduce_model(fit).posterior_.cov, fit.posterior_.cov)


def test_average_has_the_interval_of_the_mixture(mixed):
    row = compare_models({"a": mixed([0.8, 0.2], [1, -1])}).average().summary().iloc[0]
    ends = norm.ppf([0.05 / 0.2, 0.75 / 0.8], [-1, 1], 0.02**0.5)
    np.testing.assert_allclose([row["lower"], row["upper"]], ends, atol=0.02)


def exact_group(weights, means, between, variance=0.02):
    """Sum over every choice of optima, for one parameter with the prior N(0, 1)."""
    n = len(means)
    noise = variance / (1 - variance)
    peaks = means / (1 - variance)
    masses = np.log(weights) - norm.logpdf(peaks, 0, np.sqrt(1 + noise))
    choices = np.array(list(itertools.product([0, 1], repeat=n)))
    values, cov = peaks[range(n), choices], 1 + (between + noise) * np.eye(n)
    scores = multivariate_normal(cov=cov).logpdf(values)
    scores += masses[range(n), choices].sum(axis=1)
    gain = np.linalg.solve(cov, np.ones(n))
    mean = softmax(scores) @ values @ gain
    spread = softmax(scores) @ (values @ gain - mean) ** 2
    return mean, np.sqrt(1 - gain.sum() + spread), logsumexp(scores)


def bimodal_subjects(seed, gap):
    """Draw subjects of whom the data say "here or a gap away", and their posteriors."""
    rng = np.random.default_rng(seed)
    true = rng.normal(rng.normal(), 0.25, 10)
    peaks = np.c_[true, true + gap * rng.choice([-1, 1], 10)]
    peaks += rng.normal(0, 0.02**0.5, (10, 1))
    odds = rng.normal(0.5, 1, 10)
    weights = softmax(norm.logpdf(peaks) + np.c_[odds, 0 * odds], axis=1)
    return weights, 0.98 * peaks


@pytest.mark.parametrize("gap", [0.3, 1.0])
def test_peb_stays_near_the_sum_over_all_optima(mixed, gap):
    misses, of_best = [], []
    for seed in range(8):
        weights, means = bimodal_subjects(seed, gap)
        peb = PEB().fit([mixed(weights[s], means[s], data=s) for s in range(10)])
        best = means[range(10), weights.argmax(axis=1)]
        alone = PEB().fit([mixed([1.0], best[s], data=s) for s in range(10)]).posterior_
        mean, sd, _ = exact_group(weights, means, 1 / 16)
        assert 0.9 * sd < peb.posterior_.sd[0] < 2 * sd
        misses.append((peb.posterior_.mean[0] - mean) / peb.posterior_.sd[0])
        of_best.append((alone.mean[0] - mean) / alone.sd[0])
    assert np.sqrt(np.mean(np.square(misses))) < 1
    assert np.linalg.norm(misses) < np.linalg.norm(of_best)


def test_an_arbitrary_optimum_does_not_steer_a_group(mixed):
    plain = [mixed([1.0], [0.5 + s / 20], data=s) for s in range(5)]
    right = PEB().fit([*plain, mixed([1.0], [0.6], data=9)]).posterior_
    wrong = PEB().fit([*plain, mixed([1.0], [-2.5], data=9)]).posterior_
    torn = PEB().fit([*plain, mixed([0.6, 0.4], [-2.5, 0.6], data=9)])
    assert abs(wrong.mean - right.mean) > 3 * right.sd
    assert abs(torn.posterior_.mean - right.mean) < right.sd / 4
    assert torn.update_subjects()[5].posterior_.mean[0] > 0.5


def test_subjects_torn_alike_stay_between_their_optima(mixed):
    fits = [mixed([0.5, 0.5], [0, 2], data=s) for s in range(20)]
    assert fits[0].posterior_.sd > fits[0].prior_.sd
    assert PEB().fit(fits).posterior_.mean[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("variance", [1.001, 4.0])
def test_a_wide_posterior_gives_a_proper_likelihood(mixed, variance):
    prior = Gaussian([0], [1])
    found = Likelihoods.of([(prior, Gaussian([1], [variance]))], prior)
    assert 0 < found.precision.item() <= 1
    assert found.shift.item() / found.precision.item() == pytest.approx(1)
    assert found.blur(np.ones(1)).constant[0] == pytest.approx(0)
    peb = PEB().fit([mixed([1.0], [1.0], variance, data=s) for s in range(8)])
    assert 0 < peb.posterior_.mean[0] < 1
    assert len(peb.update_subjects()) == 8


def test_group_tools_repeat_warnings(mixed):
    fits = {name: mixed([1.0], [i / 5], data=i) for i, name in enumerate("abc")}
    fits["a"].warnings_ = fits["c"].warnings_ = ["Odd."]
    expected = "Odd. (From the fits of subjects 'a', 'c'.)"
    with pytest.warns(RuntimeWarning, match="^Odd") as caught:  # noqa: PT031
        peb, search = PEB().fit(fits), search_models(fits)
        comparison = peb.compare({"all": {}, "same": {}})
        assert "Odd." in repr(reduce_model(fits["a"]))
    assert len(caught) == 4
    for result in (peb, peb.prune(), search, search.average(), comparison):
        assert result.warnings_ == [expected]
        assert expected in repr(result)
    assert "Odd." in peb.add_to_report(mne.Report()).html[0]


def test_uninformed_parameters_are_marked(make_fit):
    fit = make_fit(ROWS, [0.2, 0.2], [0.1, 0.95])
    assert fit.summary()["informed"].tolist() == [True, False]
    hollow = [
        line.get_ydata().tolist()
        for line in fit.plot_parameters().axes[0].lines
        if line.get_markerfacecolor() == "white"
    ]
    assert hollow == [[1]]


def test_a_report_shows_the_error_and_the_optima(full_fit):
    page = "".join(full_fit.add_to_report(mne.Report()).html)
    assert f"± {full_fit.free_energy_error_:.1f} from the search" in page
    assert "n_hits" in page
    assert "informed" in page
