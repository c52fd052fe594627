"""What every estimator promises, whatever its model."""

import pickle

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from mne_connectivity import read_connectivity
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import mne_dcm

COLUMNS = "name kind source target effect order mean lower upper unit probability"


def test_members(case):
    fit, table = case.fit, case.fit.summary()
    assert fit.source_names_ == ["A", "B"]
    assert fit.converged_ is True
    assert fit.n_iter_ > 0
    assert fit.warnings_ == []
    assert 0 < fit.explained_variance_ <= 1
    assert list(table) == [*COLUMNS.split(), "informed"]
    assert list(table["name"]) == fit.prior_.names == fit.posterior_.names
    assert table.eval("lower <= mean <= upper").all()
    assert (fit.summary(0.5)["upper"] <= table["upper"]).all()
    assert (fit.posterior_.sd <= 1.001 * fit.prior_.sd).all()


def test_a_fit_is_repeatable_and_touches_nothing(case, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    epochs, estimator = case.epochs, clone(case.fit)
    assert not hasattr(estimator, "posterior_")
    before = pickle.dumps((epochs, estimator.get_params(), np.random.get_state()))  # noqa: NPY002
    with mne.use_log_level("info"):
        assert estimator.fit(epochs) is estimator
    after = pickle.dumps((epochs, estimator.get_params(), np.random.get_state()))  # noqa: NPY002
    assert before == after
    assert_array_equal(estimator.posterior_.mean, case.fit.posterior_.mean)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_a_failed_fit_keeps_the_earlier_one(case):
    fit = pickle.loads(pickle.dumps(case.fit))
    with pytest.raises(ValueError, match="Unknown"):
        fit.set_params(**{case.connections: ["A -> C"]}).fit(case.epochs)
    with pytest.raises(TypeError, match="'tmin'. Give it to the constructor"):
        fit.fit(case.epochs, tmin=0)
    assert fit.summary().equals(case.fit.summary())
    assert fit.get_connectivity().get_data("dense")[0, 1] > 0


@pytest.mark.parametrize("method", ["summary", "predict", "simulate", "plot_fit"])
def test_nothing_works_before_fit(case, method):
    with pytest.raises(NotFittedError, match="Call fit"):
        getattr(case.make(), method)()


def test_a_saved_fit_does_everything(case, tmp_path):
    case.fit.save(str(tmp_path / "a-dcm.h5"))
    with pytest.raises(FileExistsError, match="overwrite"):
        case.fit.save(tmp_path / "a-dcm.h5")
    read = mne_dcm.read_dcm(tmp_path / "a-dcm.h5")
    assert repr(read) == repr(case.fit)
    assert read.summary().equals(case.fit.summary())
    assert type(read.predict()) is type(case.fit.predict())
    assert_array_equal(read.simulate(2).get_data(), case.fit.simulate(2).get_data())
    assert read.plot_fit().axes
    table = mne_dcm.compare_models({"read": read, "fitted": case.fit}).summary()
    assert_allclose(table["probability"], 0.5)
    case.assert_same(clone(read).fit(case.epochs))


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
@pytest.mark.parametrize("order", [["A", "B"], ["B", "A"]])
def test_everything_says_a_to_b(case, tmp_path, order):
    epochs = case.epochs.reorder_channels(order)
    fit = case.make().fit(epochs)
    case.assert_same(fit)
    reverse = case.make("B", "A", verbose="error").fit(epochs)
    comparison = mne_dcm.compare_models(
        {"true": fit, "reverse": reverse}, verbose="error"
    )
    assert comparison.summary().loc["true", "probability"] > 0.95

    between = fit.summary().query("target != '' and source != target")
    assert set(between["source"] + between["target"]) == {"AB"}
    arrows = {
        patch.get_gid() for axes in fit.plot_network().axes for patch in axes.patches
    }
    assert arrows == {"A -> B"}
    fit.get_connectivity().save(tmp_path / "coupling.nc")
    container = read_connectivity(tmp_path / "coupling.nc")
    dense = pd.DataFrame(container.get_data("dense"), container.names, container.names)
    assert dense.loc["A", "B"] > 0
    assert dense.loc["B", "A"] == 0


def test_simulated_epochs_give_the_fit_back(case):
    again = case.make().fit(case.fit.simulate(random_state=1))
    strengths = [
        f.get_connectivity().get_data("dense")[0, 1] for f in (again, case.fit)
    ]
    assert strengths[0] == pytest.approx(strengths[1], rel=0.5)


def test_names_stay_text(case, tmp_path):
    source, target, effect = "<b>Ré.gion 1</b>", r"$\x$-F7", r"<i>$\y$"
    epochs = case.epochs.rename_channels({"A": source, "B": target})
    epochs.event_id = {"rest": 1, effect: 2}
    case.make(source, target, effect).fit(epochs).save(tmp_path / "a-dcm.h5")
    fit = mne_dcm.read_dcm(tmp_path / "a-dcm.h5")
    case.assert_same(fit, names=(source, target))
    assert fit.source_names_ == [source, target]
    assert r"\$\x\$-F7" in [
        text.get_text() for text in fit.plot_network().findobj(Text)
    ]
    # Drawing raises on these names wherever they are read as formulas.
    report = fit.add_to_report(mne.Report())
    page = "".join(report.html)
    assert page.count("<img") >= 3
    assert "&lt;b&gt;Ré.gion 1" in page
    assert "<b>Ré" not in page
    assert "<i>$" not in page


def test_priors_and_init(dcm):
    row = dcm.fit.summary().query("source == 'A' and target == 'B'").iloc[0]
    value = 1.1 * row["mean"]
    fixed = dcm.make(priors={row["name"]: (value, 0)}, init=dcm.fit).fit(dcm.epochs)
    found = fixed.summary().set_index("name").loc[row["name"]]
    assert_allclose([found["lower"], found["upper"]], value)
    assert clone(fixed).init.free_energy_ == dcm.fit.free_energy_
    dcm.assert_same(dcm.make(init=dcm.fit).fit(dcm.epochs), sds=0.3, nats=0.3)
