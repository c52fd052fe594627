"""Which subject a fit is of, and what the columns of a design mean."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_dcm import PEB, compare_models, read_dcm, search_models
from mne_dcm.features.base import Signature
from mne_dcm.group.identity import find_subjects
from mne_dcm.group.stored import as_stored
from mne_dcm.inputs.conditions import Contrasts
from mne_dcm.models.parameters import Parameter

NUMBERS = sorted(range(1, 13), key=str)
TABLE = pd.DataFrame({"subject": range(1, 13), "ill": np.arange(1, 13) > 6})


@pytest.fixture(scope="module")
def subject(make_fit):
    def build(number, effects=None, levels=(), baselines=None):
        effects = effects or {"b": 0.6 * (number > 6)}
        rows = [Parameter("sin", "A", "B", name, link="identity") for name in effects]
        fit = as_stored(make_fit(rows, list(effects.values()), [1e-4] * len(rows)))
        fit.signature_ = Signature.of({"features": "toy"}, {"x": np.array([number])})
        columns = {"dose": list(levels)} if levels else {}
        fit._contrasts = Contrasts(columns, baselines or {})
        return fit

    return build


@pytest.mark.parametrize(
    "name", [int, str, "{:03}".format, "S{}".format, "sub-{:02}_task-a1".format]
)
@pytest.mark.parametrize("row", [int, float, "{:02}".format, "sub-{:02}".format])
def test_rows_are_found_by_name(subject, name, row):
    fits = {name(number): subject(number) for number in NUMBERS}
    table = TABLE.assign(subject=TABLE["subject"].map(row))
    indexed = table.set_index("subject")
    for design in (table, table[::-1], indexed, indexed.rename_axis(None)["ill"]):
        peb = PEB().fit(fits, design)
        assert peb.covariates_ == ["mean", "ill=True"]
        assert peb.effects_.iloc[1, 0] == pytest.approx(0.6, abs=0.02)


def test_names_that_could_be_two_subjects_are_not_matched():
    assert find_subjects(["1", "01"], ["01", "1"]) == [1, 0]
    assert find_subjects([1], ["01", "1"]) == [None]
    assert find_subjects(["pat01"], ["con01"]) == [None]
    assert find_subjects(["pat01", "con01"], [1, 2]) == [None, None]
    assert find_subjects(["sub-1_ses-1"], ["sub-1_ses-2"]) == [None]
    assert find_subjects([("01", "a")], [(1, "b"), (1, "a")]) == [1]


def test_order_is_never_used_silently_against_names(subject):
    fits = {str(number - 1): subject(number) for number in NUMBERS}
    from_zero = TABLE.assign(subject=range(12)).set_index("subject")
    assert PEB().fit(fits, from_zero).effects_.iloc[1, 0] > 0.58
    with pytest.raises(ValueError, match="no row for '0'"):
        PEB().fit(fits, TABLE)
    with pytest.raises(ValueError, match="no single row for '3'"):
        PEB().fit(fits, from_zero.iloc[[*range(12), 3]].reset_index())
    with pytest.warns(RuntimeWarning, match="its index could name the fits"):
        PEB().fit(fits, TABLE[["ill"]])
    from_one = {f"sub-{number}": subject(number) for number in range(1, 12)}
    with pytest.warns(RuntimeWarning, match="starts at 0 as row numbers do"):
        PEB().fit(from_one, TABLE[["ill"]][::-1])
    lettered = dict(zip("abcdefghijkl", fits.values(), strict=True))
    with pytest.raises(ValueError, match="no row for 'a'"):
        PEB().fit(lettered, TABLE.set_index("subject"))
    with pytest.warns(RuntimeWarning, match="taken in order"):
        PEB().fit(lettered, TABLE[["ill"]][::-1])


def test_comparisons_match_names_in_any_spelling(subject):
    fits = {
        "a": {"01": subject(1), "02": subject(2)},
        "b": {2: subject(2), 1: subject(1)},
    }
    assert compare_models(fits).get_model("b", subject=2) is fits["b"][2]


def test_the_same_data_twice_is_named_by_every_tool(subject):
    fits = {f"s{n}": subject(n) for n in (1, 2, 7, 8)} | {"copy": subject(7)}
    twice = {"expected_warning": RuntimeWarning, "match": "'s7' and 'copy' have the"}
    with pytest.warns(**twice):
        peb = PEB().fit(fits, {"ill": [False, False, True, True, True]})
    with pytest.warns(**twice):
        comparison = compare_models({"a": fits, "b": fits})
    assert peb.warnings_ == comparison.warnings_
    evidence = pd.DataFrame(np.log([[2, 3], [3, 5], [2, 3]]), ["s7", "s1", "copy"])
    for call in (
        lambda: peb.leave_one_out("ill"),
        comparison.average,
        lambda: search_models(fits),
        lambda: compare_models(evidence),
    ):
        with pytest.warns(**twice):
            call()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["61", "64", "64", "89+"], r"also the text '89\+'"),
        ([61, 64, 64, "unknown"], "also the text 'unknown'"),
        (["61", "64", "64", "n/a"], "'n/a' for a missing value"),
        (["f", "m", "m", "n/a"], "'n/a' for a missing value"),
    ],
)
def test_spoilt_columns_are_refused_unless_declared(subject, column, message):
    fits = [subject(number) for number in range(1, 5)]
    with pytest.raises(ValueError, match=message):
        PEB().fit(fits, {"x": column})
    assert len(PEB().fit(fits, {"x": pd.Categorical(column)}).covariates_) == 3


def test_doubtful_and_declared_categories(subject):
    fits = [subject(number) for number in range(1, 5)]
    with pytest.warns(RuntimeWarning, match="numbers as text"):
        PEB().fit(fits, {"x": ["61,5", "64", "64", "70"]})
    with pytest.warns(RuntimeWarning, match="'ill' and 'Ill '"):
        PEB().fit(fits, {"x": ["ill", "Ill ", "well", "well"]})
    declared = pd.Categorical([1, 2, 3, 3], [3, 1, 2])
    assert PEB().fit(fits, declared).coding_["x0=1"] == "1 minus 3"


def test_an_effect_means_one_contrast_in_every_subject(subject, tmp_path):
    subject(1, {"dose=c": 0.3}, "bc").save(tmp_path / "a-dcm.h5")
    fits = [read_dcm(tmp_path / "a-dcm.h5"), subject(2, {"dose=c": 0.8}, "ac")]
    events = [subject(n, baselines={"b": text}) for n, text in ((1, "a"), (2, "c"))]
    for tool in (PEB().fit, search_models, lambda f: compare_models({0: f}).average()):
        with pytest.raises(ValueError, match="against 'b' in subject 0, but .* 'a'"):
            tool(fits)
        with pytest.warns(RuntimeWarning, match="against a in subject 0, but .* c"):
            tool(events)


def test_a_level_that_a_subject_lacks_is_not_averaged_as_zero(subject):
    whole = subject(1, {"dose=b": 0.5, "dose=c": 0.8}, "abc")
    fits = {"only": [whole, subject(2, {"dose=c": 0.6}, "ac")]}
    table = compare_models(fits).average().summary()
    assert_allclose(table["mean"], [0.5, 0.7])
    assert_allclose(table["lower"], [0.5, 0.7], atol=0.02)
    assert_allclose(table["presence"], 1)
