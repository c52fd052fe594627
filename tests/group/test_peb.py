from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from mne_dcm import PEB, compare_models, read_dcm
from mne_dcm.models.parameters import Parameter
from validation.group.studies import BACKWARD, FORWARD, fit_group, group_difference

ROWS = [Parameter(f"p{i}", link="identity", variance=0.5) for i in range(5)]


@pytest.fixture(scope="module")
def case(reference):
    return reference("peb")


@pytest.fixture(scope="module")
def fits(case, make_fit):
    parts = zip(case["means"], case["covs"], case["free_energies"], strict=True)
    return [make_fit(ROWS, *part) for part in parts]


@pytest.fixture(scope="module")
def design(case):
    group = np.where(case["design"][:, 1] > 0, "patient", "control")
    return pd.DataFrame({"group": group, "age": 40 + 10 * case["design"][:, 2]})


@pytest.fixture(scope="module")
def peb(fits, design):
    return PEB(verbose=False).fit(fits, design)


@pytest.fixture(scope="module")
def pruned(peb):
    return peb.prune()


def test_effects_match_spm(case, fits):
    found = PEB().fit(fits, case["design"])
    np.testing.assert_allclose(found.effects_, case["effects"], atol=0.01)
    np.testing.assert_allclose(found.effects_sd_, case["effects_sd"], rtol=0.1)
    between = np.sqrt(0.5 / 16 * np.exp(-case["log_precision"]))
    np.testing.assert_allclose(found.between_sd_, between, rtol=0.05)


def test_categories_are_coded_and_numbers_centred(case, fits, design, peb):
    expected = case["effects"] * np.array([1, 2, 0.1])[:, None]
    np.testing.assert_allclose(peb.effects_, expected, atol=0.002)
    assert peb.coding_ == {
        "mean": "the mean over subjects",
        "group=patient": "patient minus control",
        "age": "per unit, centred at 40",
    }
    np.testing.assert_allclose(peb.design_.mean(), [1, 0, 0], atol=1e-12)
    levels = pd.CategoricalDtype(["unused", "patient", "control"])
    turned = PEB().fit(fits, design.astype({"group": levels}))
    np.testing.assert_allclose(
        turned.effects_.loc["group=control"], -peb.effects_.loc["group=patient"]
    )
    flags = PEB().fit(fits, {"ill": design["group"] == "patient", "age": design["age"]})
    np.testing.assert_allclose(flags.effects_.loc["ill=True"], peb.effects_.iloc[1])


def test_pruning_keeps_the_five_true_effects(case, peb, pruned):
    is_true, table = case["true_effects"].ravel() != 0, pruned.summary()
    np.testing.assert_array_equal(table["kept"], is_true)
    for summary in (table, peb.summary()):
        np.testing.assert_array_equal(summary["probability"] > 0.95, is_true)
    assert (
        (abs(pruned.effects_.to_numpy()) < abs(peb.effects_.to_numpy()))
        .ravel()[~is_true]
        .all()
    )
    np.testing.assert_allclose(
        table["upper"][is_true], peb.summary()["upper"][is_true], atol=0.015
    )
    hypothesis = {"mean": ["p0", "p2", "p4"], "group": "p0", "age": "p2"}
    stated = peb.compare({"true": hypothesis}).summary()["log_evidence"]
    assert pruned.free_energy_ == pytest.approx(stated["true"], abs=1e-6)
    assert pruned.prune().summary().equals(table)
    assert peb.prune("age").summary()["kept"].tolist() == [1] * 10 + [0, 0, 1, 0, 0]


def test_hypotheses_and_designs_are_compared(fits, design, peb):
    result = peb.compare(
        {"any": {}, "none": {"group": []}, "p0": {"group": "p0"}, "p1": {"group": "p1"}}
    )
    assert result.best_ == "p0"
    assert result.average().presence_["group=patient | p1"] < 0.05
    rivals = {"both": peb, "neither": PEB().fit(fits[::-1])}
    assert compare_models(rivals).best_ == "both"
    with pytest.raises(ValueError, match="different data"):
        compare_models({"all": peb, "fewer": PEB().fit(fits[1:])})
    with pytest.raises(TypeError, match="covariate: parameters"):
        peb.compare({"a": ["p0"]})
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        peb.compare({"a": {"aeg": []}})


def test_order_and_scale_of_parameters_do_not_matter(case, design, peb, make_fit):
    rng, fits = np.random.default_rng(0), {}
    for subject in rng.permutation(24):
        order, scale = rng.permutation(5), rng.uniform(0.5, 2)
        rows = [replace(ROWS[i], scale=scale, variance=0.5 / scale**2) for i in order]
        cov = case["covs"][subject][np.ix_(order, order)] / scale**2
        fits[f"s{subject}"] = make_fit(rows, case["means"][subject][order] / scale, cov)
    named = design.rename(index="s{}".format)
    found, expected = (
        model.summary().set_index(["covariate", "name"]).sort_index()
        for model in (PEB().fit(fits, named), peb)
    )
    columns = ["mean", "lower", "probability"]
    np.testing.assert_allclose(found[columns], expected[columns], atol=1e-5)


def test_positive_parameters_are_reported_in_physical_units(make_fit):
    rows = [
        Parameter("forward", "A", "B", unit="1/s", scale=32.0),
        Parameter("sin", "A", "B", unit="Hz", link="abs", scale=2.0),
    ]
    ill = np.arange(20) >= 10
    fits = [
        make_fit(rows, [0.6 * is_ill, 0.5 * (-1) ** i], [1e-4] * 2)
        for i, is_ill in enumerate(ill)
    ]
    table = PEB("A -> B").fit(fits, pd.Series(ill, name="ill")).summary()
    np.testing.assert_allclose(table["mean"], [32 * np.exp(0.3), 1, 0.6, 0], atol=0.05)
    assert table["unit"].tolist() == ["1/s", "Hz", "log ratio", "Hz"]


def test_wide_variation_between_subjects_is_not_taken_for_an_effect(make_fit):
    rng = np.random.default_rng(0)
    rows = [Parameter(f"p{i}", link="identity") for i in range(60)]
    fits = [
        make_fit(rows, rng.standard_normal(60), np.full(60, 0.01)) for _ in range(16)
    ]
    found = PEB().fit(fits, {"group": list("ab") * 8})
    assert found.between_sd_.median() == pytest.approx(1, abs=0.15)
    assert (found.summary()["probability"][60:] > 0.95).mean() <= 0.05


def test_a_subject_who_knows_nothing_adds_nothing(fits, make_fit):
    blank = make_fit(ROWS, np.zeros(5), np.full(5, 0.5))
    lacking = make_fit(ROWS[:2], np.zeros(2), np.full(2, 0.5))
    with pytest.raises(ValueError, match="Subject 25 lacks 'p2'.*missing='skip'"):
        PEB().fit([*fits, blank, lacking])
    found, expected = PEB(missing="skip").fit([*fits, blank, lacking]), PEB().fit(fits)
    np.testing.assert_allclose(found.effects_, expected.effects_, atol=1e-5)
    np.testing.assert_allclose(found.effects_sd_, expected.effects_sd_, atol=1e-5)
    updated = found.update_subjects()[24].posterior_
    np.testing.assert_allclose(updated.mean, found.effects_.loc["mean"], atol=1e-8)
    variance = found.between_sd_**2 + found.effects_sd_.loc["mean"] ** 2
    np.testing.assert_allclose(updated.sd**2, variance)


def test_the_group_improves_subjects_and_their_other_parameters(make_fit):
    rng = np.random.default_rng(0)
    truth = np.column_stack([rng.normal(0.5, 0.15, 40), rng.normal(0, 0.7, 40)])
    # Only the sum is measured well, so the second is known as well as the first is.
    matrix = np.array([[10, 10], [2, 0]])
    cov = np.linalg.inv(matrix.T @ matrix + 2 * np.eye(2))
    means = (truth @ matrix.T + rng.standard_normal((40, 2))) @ matrix @ cov
    updated = (
        PEB("p0").fit([make_fit(ROWS[:2], m, cov) for m in means]).update_subjects()
    )
    errors = np.array([fit.posterior_.mean for fit in updated.values()]) - truth
    assert (errors.std(axis=0) < 0.6 * (means - truth).std(axis=0)).all()
    z = errors / [fit.posterior_.sd for fit in updated.values()]
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.4


def test_leave_one_out_predicts_what_is_there_and_nothing_else(fits, design, peb):
    groups, ages = peb.leave_one_out("group"), peb.leave_one_out("age")
    assert groups["observed"].tolist() == design["group"].tolist()
    assert (groups["observed"] == groups["predicted"]).mean() > 0.75
    assert ages["observed"].corr(ages["predicted"]) > 0.6
    assert 0.75 <= ages["observed"].between(ages["lower"], ages["upper"]).mean() < 1
    # A subject's own value has no way into its prediction.
    changed = design.assign(age=design["age"].mask(design.index == 0, 500))
    again = PEB().fit(fits, changed).leave_one_out("age")
    assert again["predicted"][0] == pytest.approx(ages["predicted"][0], abs=1e-3)
    with pytest.raises(ValueError, match="Did you mean 'group'"):
        peb.leave_one_out("groups")
    with pytest.raises(ValueError, match="needs two subjects"):
        PEB().fit(fits[:4], {"g": list("aaab")}).leave_one_out("g")


def test_a_subject_without_a_fit_is_left_out_with_its_row(fits, design):
    with pytest.warns(RuntimeWarning, match="subjects 0 have no fit"):
        found = PEB().fit([None, *fits[1:]], design)
    expected = PEB().fit(fits[1:], design[1:])
    assert found.effects_.equals(expected.effects_)
    assert found.subjects_ == expected.subjects_ == list(range(1, 24))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"x": [1, 2, 3]}, "3 rows, but there are 4"),
        ({"x": [1, np.nan, 3, np.inf]}, "missing or infinite in the rows 1, 3"),
        ({"x": ["a", None, "b", "b"]}, "missing"),
        ({"x": [2, 2, 2, 2]}, "same for all"),
        ({"x": list("abcd")}, r"set_index\('x'\)"),
        ({"x": list("aabb"), "y": [3, 3, 5, 5]}, "'y' follows from"),
        ({"mean": [1, 2, 3, 5]}, "name twice"),
        (pd.DataFrame({"x": range(4)}, list("abce")), "no row for 'd'"),
    ],
)
def test_bad_designs(fits, design, message):
    with pytest.raises(ValueError, match=message):
        PEB().fit(dict(zip("abcd", fits, strict=False)), design)


def test_bad_fits_and_arguments(fits, make_fit):
    with pytest.raises(NotFittedError):
        PEB().summary()
    with pytest.raises(ValueError, match="two subjects"):
        PEB().fit(fits[0])
    with pytest.raises(TypeError, match="one model at a time"):
        PEB().fit({"model": fits})
    with pytest.raises(ValueError, match="Did you mean 'p4'"):
        PEB("p44").fit(fits)
    with pytest.raises(ValueError, match="chooses nothing"):
        PEB([]).fit(fits)
    other = make_fit([Parameter("p0")], [0], [0.1])
    with pytest.raises(ValueError, match="'p0' in different ways"):
        PEB("p0").fit([*fits, other])


def test_saving_and_cloning(fits, design, pruned, tmp_path):
    pruned.save(tmp_path / "group-dcm.h5")
    copy = read_dcm(tmp_path / "group-dcm.h5")
    assert copy.summary().equals(pruned.summary())
    assert (
        copy.update_subjects()[3]
        .summary()
        .equals(pruned.update_subjects()[3].summary())
    )
    assert clone(copy).fit(fits, design).prune().summary().equals(pruned.summary())
    assert "kept" not in copy.fit(fits, design).summary()


def test_figures_and_report(fits, design, pruned):
    figure = pruned.plot("group")
    drawn = figure.axes[0].collections[1].get_offsets()[:, 0]
    np.testing.assert_allclose(drawn, pruned.effects_.loc["group=patient"])
    alone = pruned.plot_subjects("p2").axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(alone, [fit.posterior_.mean[2] for fit in fits])
    few = PEB("p0").fit(fits[::3], design[::3])
    assert "of 8 right" in few.plot_prediction("group").axes[0].get_title()
    assert "r = " in few.plot_prediction("age").axes[0].get_title()
    assert "patient minus control" in "".join(pruned.add_to_report(mne.Report()).html)


def test_a_planted_difference_is_found_from_cross_spectra():
    study = fit_group([0, 0], size=6), fit_group([0, 1], {BACKWARD: 3}, size=6)
    table = group_difference(*study)
    assert table["probability"][BACKWARD] > 0.95 > table["probability"][FORWARD]
    assert table["mean"][BACKWARD] == pytest.approx(np.log(3), abs=0.35)


def test_pooling_the_other_parameters_undoes_a_trade_off(make_fit):
    rng, is_ill = np.random.default_rng(0), np.arange(16) >= 8
    truth = 0.177 * rng.standard_normal((16, 2)) + np.outer(is_ill, [0.7, 0])
    cov = np.linalg.inv(np.full((2, 2), 400) + 2 * np.eye(2))  # Only the sum is seen.
    means = np.outer(400 * truth.sum(axis=1), cov.sum(axis=0))

    def fit(other, **options):
        fits = [make_fit([ROWS[0], other], mean, cov) for mean in means]
        return PEB("p0", **options).fit(fits, {"ill": is_ill})

    pooled, apart = fit(ROWS[1]), fit(ROWS[1], others="independent")
    # A difference of two means of eight has half the SD of one subject.
    for found, variance in ((pooled, 0.5 / 16), (apart, 0.5)):
        expected = np.sqrt(0.5 / 16 + variance) / 2
        assert found.effects_sd_.iloc[1, 0] == pytest.approx(expected, rel=0.1)
    assert pooled.parameter_names_ == pooled.between_sd_.index.tolist() == ["p0"]
    assert pooled.prune().summary()["probability"][1] > 0.95
    assert compare_models({"pooled": pooled, "apart": apart}).best_ == "pooled"
    assert fit(replace(ROWS[1], kind="gain")).effects_.equals(apart.effects_)


def test_diversity_in_some_parameters_widens_a_poorly_measured_one(make_fit):
    rng = np.random.default_rng(0)
    rows = [Parameter(f"p{i}", link="identity") for i in range(12)]
    variances = np.append(0.9, np.full(11, 0.01))
    means = rng.standard_normal((16, 12)) * np.sqrt(1 - variances)
    fits = [make_fit(rows, mean, variances) for mean in means]
    assert PEB("p0").fit(fits).between_sd_["p0"] == pytest.approx(1, abs=0.25)


def test_sign_probability(case, peb, pruned):
    expected = ndtr(abs(case["effects"] / case["effects_sd"])).ravel()
    np.testing.assert_allclose(peb.summary()["sign_probability"], expected, atol=0.02)
    table = pruned.summary()
    assert (table["sign_probability"] <= table["probability"]).all()
    assert (table["sign_probability"][table["kept"]] > 0.95).all()
