import pickle

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from mne_dcm import CrossSpectralDCM, compare_models, read_dcm
from mne_dcm.models.parameters import Parameter

LINK = Parameter("forward", "A", "B", unit="1/s", scale=32.0)
DELAY = Parameter("delay", "A", "B", unit="s", scale=0.016)
EFFECT = Parameter("forward", "A", "B", "on", link="identity")
GAIN = Parameter("gain", "A")


def test_random_effects_match_spm(reference):
    case = reference("bms")
    result = compare_models(case["log_evidence"], method="random")
    table = result.summary()
    np.testing.assert_allclose(table["alpha"], case["alpha"], atol=0.01)
    for column in ("frequency", "exceedance", "protected_exceedance"):
        np.testing.assert_allclose(table[column], case[column], atol=0.005)
    assert result.omnibus_risk_ == pytest.approx(case["omnibus_risk"], abs=0.005)
    families = compare_models(case["log_evidence"], families=case["family"])
    found = families.summary("family")["probability"]
    np.testing.assert_allclose(found, case["family_fixed_effects"], rtol=1e-6)


def test_one_outlier_sways_fixed_effects_only():
    evidence = pd.DataFrame({"most": [5.0] * 9 + [-1e4], "one": 0.0}) - 1e6
    fixed = compare_models(evidence)
    assert (fixed.best_, fixed.omnibus_risk_) == ("one", None)
    assert fixed.summary().loc["most", "log_bayes_factor"] == pytest.approx(-9955)
    random = compare_models(evidence, method="random")
    assert random.best_ == "most"
    assert random.subject_probabilities_["one"].round().tolist() == [0] * 9 + [1]
    assert "best: 'most'" in repr(random)


@pytest.mark.parametrize(
    "families",
    [
        {"big": [0, 1, 2, 3], "small": 4},
        ["big"] * 4 + ["small"],
        dict(enumerate(["big"] * 4 + ["small"])),
    ],
)
def test_a_family_gains_nothing_from_its_size(families):
    result = compare_models(np.zeros((8, 5)), method="random", families=families)
    table = result.summary("family").loc[["big", "small"]]
    for column in ("probability", "frequency", "exceedance", "protected_exceedance"):
        np.testing.assert_allclose(table[column], 0.5, atol=0.015)
    np.testing.assert_allclose(result.summary()["probability"], [1 / 8] * 4 + [1 / 2])


def test_subjects_are_matched_by_name_and_missing_ones_reported(make_fit):
    def fit(energy, data):
        return make_fit([GAIN], [0], [0.5], energy, data)

    a = {"s1": fit(1, 1), "s2": fit(5, 2), "s3": fit(0, 3)}
    b = {"s3": None, "s2": fit(2, 2), "s1": fit(3, 1)}
    with pytest.warns(RuntimeWarning, match="'s3' lack a fit"):
        result = compare_models({"a": a, "b": b})
    assert result.log_evidence_.to_numpy().tolist() == [[1, 3], [5, 2]]
    assert result.summary().loc["a", "probability"] == pytest.approx(expit(1))
    assert result.get_model("b", subject="s2").free_energy_ == 2
    assert len(result.warnings_) == 1
    with pytest.raises(ValueError, match="Name one"):
        result.get_model()
    with pytest.raises(ValueError, match="for subject 0 cannot be compared.*data"):
        compare_models({"a": [a["s1"], a["s2"]], "b": [b["s2"], b["s1"]]})


def test_other_features_are_refused_and_pipelines_accepted(network, full_fit):
    rival = make_pipeline(CrossSpectralDCM(forward=["A -> B"])).fit(network)
    assert compare_models({"full": full_fit, "rival": rival}).best_ == "full"
    narrow = CrossSpectralDCM(fmax=30).fit(network)
    with pytest.raises(ValueError, match="'full' and 'narrow' cannot be compared"):
        compare_models({"full": full_fit, "narrow": narrow})
    with pytest.raises(NotFittedError):
        compare_models({"full": full_fit, "new": CrossSpectralDCM()})


@pytest.mark.parametrize(
    ("fits", "options", "error", "message"),
    [
        ({}, {}, ValueError, "nothing to compare"),
        ("ab", {}, TypeError, "fits must be"),
        ({"a": "a-dcm.h5"}, {}, TypeError, "Model 'a' must be a fitted model"),
        ([[0, np.nan]], {}, ValueError, "model 1 for subject 0 is nan"),
        ({"a": [1, 2], "b": [1]}, {}, ValueError, "different numbers of subjects"),
        ({"a": {"x": 1}, "b": {"y": 1}}, {}, ValueError, "same subjects"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, ValueError, "distinct"),
        ([0, 1], {"method": "mixed"}, ValueError, "method must be"),
        ([0, 1], {"families": [0]}, ValueError, "each of the 2 models"),
        ([0, 1], {"families": {"f": [0]}}, ValueError, "No family holds 1"),
        ([0, 1], {"families": {"f": [0, 1], "g": [1]}}, ValueError, "exactly one"),
        ([0, 1], {"families": {"f": [0, 1], "g": []}}, ValueError, "empty"),
        ({"ab": 0}, {"families": {"f": ["abc"]}}, ValueError, "Did you mean 'ab'"),
    ],
)
def test_bad_input(fits, options, error, message):
    with pytest.raises(error, match=message):
        compare_models(fits, **options)


def test_numbers_have_no_average_and_no_families():
    with pytest.raises(ValueError, match="no parameters"):
        compare_models([0, 1]).average()
    with pytest.raises(ValueError, match="no families"):
        compare_models([0, 1]).summary("family")


@pytest.fixture
def rivals(make_fit):
    rows = [LINK, DELAY, EFFECT, GAIN]
    return {
        "joined": make_fit(rows, [0.5, 0.2, 1, 1], np.full(4, 0.01), np.log(3)),
        "apart": make_fit([Parameter("gain", "A", scale=np.e)], [1], [0.01]),
    }


def test_average_takes_an_absent_connection_as_zero(rivals):
    average = compare_models(rivals).average()
    table = average.summary().set_index("name")
    expected = [0.75 * 32 * np.exp(0.5), 0.016 * np.exp(0.2), 0.75, np.exp(1.25)]
    np.testing.assert_allclose(table["mean"], expected)
    np.testing.assert_allclose(table["presence"], [0.75, 0.75, 0.75, 1])
    np.testing.assert_allclose(table["probability"].iloc[[0, 2]], 0.75, atol=0.002)
    assert table["lower"].iloc[[0, 2]].tolist() == [0, 0]
    upper = np.log(table["upper"].iloc[0] / 32)
    assert 0.25 + 0.75 * ndtr((upper - 0.5) / 0.1) == pytest.approx(0.95, abs=0.005)
    variances = [0.01, 0.01, 0.75 * 0.01 + 0.75 * 0.25, 0.01 + 0.75 * 0.25]
    np.testing.assert_allclose(average.posterior_.sd**2, variances)
    assert average.free_energy_ == pytest.approx(np.log(2))
    assert average.plot_parameters("all").axes


def test_average_by_family_and_by_subject(rivals, make_fit):
    def fit(value, energy):
        return make_fit([EFFECT], [value], [0.04], energy)

    fits = {"a": [fit(1, 900), fit(2, 0)], "b": [fit(3, 0), fit(5, 901)]}
    result = compare_models(fits, method="random", families=["f", "g"])
    assert result.average(subject=1).posterior_.mean == pytest.approx(5)
    assert result.average().posterior_.mean == pytest.approx(3)
    assert result.average().posterior_.cov[0] == pytest.approx(0.02)
    assert result.average(family="f").posterior_.mean == pytest.approx(1.5)
    pooled = compare_models(fits).average().posterior_.mean
    assert pooled == pytest.approx(1.5 * expit(-1) + 4 * expit(1))
    with pytest.raises(ValueError, match="Unknown family"):
        result.average(family="h")


def test_saving_figures_and_report(rivals, tmp_path):
    fits = {"$a": rivals["joined"], ("<b>", 1): rivals["apart"]}
    result = compare_models(fits, method="random", families=["x", "y"])
    result.save(tmp_path / "a-dcm.h5")
    result.average().save(tmp_path / "b-dcm.h5")
    average = result.average().summary()
    for copy in (read_dcm(tmp_path / "a-dcm.h5"), pickle.loads(pickle.dumps(result))):
        assert copy.summary().to_dict() == result.summary().to_dict()
        pd.testing.assert_frame_equal(copy.average().summary(), average)
    pd.testing.assert_frame_equal(read_dcm(tmp_path / "b-dcm.h5").summary(), average)
    widths = [bar.get_width() for bar in result.plot().axes[0].patches]
    np.testing.assert_allclose(widths, result.summary()["frequency"])
    assert len(compare_models(np.arange(50.0)).plot().axes[1].patches) == 32
    page = "".join(result.add_to_report(mne.Report()).html)
    assert "Omnibus risk" in page
    assert "&lt;b&gt;" in page


def test_saving_keeps_the_labels_of_tables(tmp_path):
    result = compare_models({("a", 1): [1.0, 2.0], ("b", 2, 3): [2.0, 1.0]})
    result.save(tmp_path / "tuples-dcm.h5")
    read = read_dcm(tmp_path / "tuples-dcm.h5")
    pd.testing.assert_frame_equal(read.summary(), result.summary())
    pd.testing.assert_frame_equal(
        read.subject_probabilities_, result.subject_probabilities_
    )
