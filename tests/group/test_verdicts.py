"""The error of a log Bayes factor, and when a lead is decisive."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy import stats

from mne_dcm import compare_models, read_dcm, search_models
from mne_dcm.group.verdicts import DECISIVE_Z
from mne_dcm.models.parameters import Parameter

EFFECT = Parameter("forward", "A", "B", "on", link="identity")


@pytest.fixture
def fit(make_fit):
    def build(energy, influence=(), error=0.0, data=1.0, warnings=()):
        made = make_fit([EFFECT], [1.0], [0.01], energy, data)
        vector = np.array(influence, dtype=float)
        made._optima = replace(
            made.rival_optima(), error=error, influence=vector, sampling="new blocks"
        )
        made.warnings_ = list(warnings)
        return made

    return build


def test_error_joins_search_and_sampling(fit, tmp_path):
    result = compare_models({"b": fit(0, [1, 5], 2), "a": fit(30, [4, 1], 1)})
    result.save(tmp_path / "a-dcm.h5")
    table = read_dcm(tmp_path / "a-dcm.h5").summary()
    np.testing.assert_allclose(table["error"], [np.sqrt(25 + 4 + 1), 0])
    assert table["decisive"].tolist() == [False, True]
    assert result.verdict() == (
        "The data decide for 'a', which leads 'b' by 30.0 ± 5.5 nats."
    )
    assert result.error_covers_ == "The error covers the search and new blocks."
    assert result.verdict() in repr(result).splitlines()[0]
    figure = result.plot()
    assert figure.get_suptitle() == result.verdict()
    ends = figure.axes[0].collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(ends, -30 + np.sqrt(30) * np.array([-1, 1]))
    assert "The data decide" in result.add_to_report(mne.Report()).html[0]


def test_every_rival_must_be_beaten_and_by_three_nats(fit):
    fits = {"a": fit(20, [0]), "near": fit(15, [1]), "far": fit(0, [30])}
    result = compare_models(fits)
    assert not result.summary()["decisive"].any()
    assert "cannot tell 'a' from 'far'" in result.verdict()
    del fits["far"]
    assert compare_models(fits).summary()["decisive"].any()
    assert "too small" in compare_models(fits | {"b": fit(17.1, [0])}).verdict()
    assert not compare_models({"a": fits["a"]}).summary()["decisive"].any()


def test_unknown_errors_fall_back_on_the_size_of_the_lead(fit):
    result = compare_models([0, -8])
    np.testing.assert_allclose(result.summary()["error"], [0, 4])
    assert "search is unknown for these" in result.error_covers_
    mixed = compare_models({"a": fit(8, [0], 3), "b": fit(0, [1]), "c": 0.0})
    np.testing.assert_allclose(mixed.summary()["error"], [0, np.sqrt(10), 5])
    assert "where that is unknown" in mixed.error_covers_
    search = search_models(fit(0, [1], 2)).summary()
    expected = np.sqrt(8 - 2 * search["log_bayes_factor"].iloc[1])
    assert search["error"].iloc[1] == pytest.approx(expected)


def test_fallback_is_the_spread_of_a_likelihood_ratio():
    samples = np.random.default_rng(0).normal(0.5, 1, (4000, 100))
    ratios = (stats.norm.logpdf(samples, 0.5) - stats.norm.logpdf(samples)).sum(1)
    error = compare_models([ratios.mean(), 0]).summary()["error"][1]
    assert error == pytest.approx(ratios.std(), rel=0.05)


def test_one_subject_cannot_decide_for_a_group():
    def table(leads):
        return compare_models(np.c_[leads, np.zeros(len(leads))]).summary()

    assert not table([1e4, 1, 2, 3, 4, 5])["decisive"].any()
    assert table([4, 5, 6, 5])["error"][1] == pytest.approx(np.sqrt(40))
    found = []
    for leads in np.random.default_rng(0).normal(200, 300, (30, 6)):
        p = stats.ttest_1samp(leads, 0).pvalue / 2
        found.append(table(leads)["decisive"].any())
        assert found[-1] == (p < stats.norm.sf(DECISIVE_Z))
    assert 0 < sum(found) < len(found)


@pytest.mark.parametrize("families", [None, ["x", "y"]])
@pytest.mark.parametrize(("error", "is_decisive"), [(1, True), (60, False)])
def test_random_effects_allow_for_subjects_errors(fit, families, error, is_decisive):
    fits = {
        "a": [fit(10, [0], data=s) for s in range(10)],
        "b": [fit(0, [error], data=s) for s in range(10)],
    }
    result = compare_models(fits, method="random", families=families)
    table = result.summary("family" if families else "model")
    assert table["protected_exceedance"].iloc[0] > 0.98
    assert table["decisive"].tolist() == [is_decisive, False]


@pytest.mark.parametrize(
    ("leads", "is_too_few"), [([50] * 6, True), ([50] * 6 + [-50], False)]
)
def test_a_verdict_says_when_the_subjects_are_too_few(leads, is_too_few):
    evidence = np.column_stack([leads, np.zeros(len(leads))])
    verdict = compare_models(evidence, method="random").verdict()
    assert "cannot tell" in verdict
    assert ("so few subjects" in verdict) == is_too_few


def test_a_family_can_win_where_no_model_does(fit):
    fits = {"a": fit(20, [3, 0]), "b": fit(20, [3, 8]), "c": fit(0, [0, 0])}
    result = compare_models(fits, families=["x", "x", "y"])
    assert not result.summary()["decisive"].any()
    table = result.summary("family")
    np.testing.assert_allclose(table["error"], [0, 5])
    assert table["decisive"].tolist() == [True, False]
    assert "decide for 'x'" in repr(result).splitlines()[0]


@pytest.mark.parametrize("name", ["comparison", "search"])
def test_comparisons_of_version_1_have_verdicts(name):
    result = read_dcm(Path(__file__).parents[1] / f"data/saved/v1-{name}-dcm.h5")
    assert np.isfinite(result.summary()["error"]).all()
    assert "The data" in repr(result)
    assert "unknown" in result.error_covers_


def test_warnings_of_fits_are_grouped(fit):
    texts = {"s1": ["It explains 30%."], "s2": [], "s3": ["It explains 7%.", "Odd."]}
    a = {s: fit(1, data=i, warnings=texts[s]) for i, s in enumerate(texts)}
    b = {s: fit(0, data=i) for i, s in enumerate(texts)}
    with pytest.warns(RuntimeWarning, match="From the fits of model 'a'"):
        result = compare_models({"a": a, "b": b})
    first, second = result.warnings_
    assert first.startswith("It explains 30%.")
    assert "subjects 's1', 's3'" in first
    assert second == "Odd. (From the fits of model 'a' in subject 's3'.)"
    assert second in repr(result)
    assert "Odd." in result.add_to_report(mne.Report()).html[0]
