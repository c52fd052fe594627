import joblib
import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mne_dcm import CrossSpectralDCM, EvokedDCM, PhaseCoupling, read_dcm, resample
from mne_dcm.batch.halves import draw_halves, find_strata, take_epochs
from mne_dcm.simulation import simulate_evoked, simulate_network

MODELS = {
    name: CrossSpectralDCM(forward=[link], fmax=30, n_starts=2)
    for name, link in (("true", "A -> B"), ("reversed", "B -> A"))
}


@pytest.fixture(scope="module")
def epochs():
    return simulate_network(["A", "B"], forward={"A -> B": 100.0}, n_epochs=40)


@pytest.fixture(scope="module")
def result(epochs):
    return resample(MODELS, epochs, n_resamples=6, budget=20, verbose="error")


def test_halves_are_balanced_and_scatter_as_new_samples_would():
    rng, strata = np.random.default_rng(0), np.r_[np.tile([0, 0, 1], 40), 2]
    halves = draw_halves(strata, 41, rng)
    assert halves.shape == (41, 121)
    for stratum, count in enumerate([40, 20, 1]):
        assert (halves[:, strata == stratum].sum(axis=1) == count).all()
    assert (halves[0, :-1] != halves[1, :-1]).all()
    values, own = rng.normal(size=(80, 500)), halves[:, strata == 0]
    offsets = own @ values / 40 - values.mean(axis=0)
    assert np.sqrt(np.mean(offsets**2)) == pytest.approx(80**-0.5, rel=0.05)


def test_strata_follow_every_model_and_y_its_epochs(epochs):
    epochs = epochs[:8]
    epochs.metadata = pd.DataFrame({"load": [1, 2] * 4, "time": np.arange(8.0)})
    y = pd.Series(list("aaaabbbb"), index=range(8, 0, -1))
    strata = find_strata(epochs, y, [None, {"load": []}])
    assert strata.tolist() == [0, 1, 0, 1, 2, 3, 2, 3]
    assert len(set(find_strata(epochs, None, [{"time": []}]))) == 1
    half = take_epochs(epochs, y, strata % 3 == 0)
    assert half["X"].metadata["time"].tolist() == [0, 2, 5, 7]
    assert half["y"].tolist() == list("aabb")


def test_the_true_direction_holds(result, epochs):
    table = result.summary()
    assert table.loc["true", "probability"] > 0.95
    assert table["decisive"].tolist() == [True, False]
    assert "decide for 'true'" in repr(result).splitlines()[0]
    alone = CrossSpectralDCM(forward=["A -> B"], fmax=30).fit(
        epochs[result.samples_[3]]
    )
    assert result.log_evidence_.loc[3, "true"] == pytest.approx(
        alone.free_energy_, abs=1
    )
    rows, own = result.parameters("true"), result.fits_["true"].summary()
    np.testing.assert_allclose(rows["mean"], own["mean"])
    assert (rows["upper"] >= own["upper"] - 1e-9).all()
    link = rows.set_index("name").loc["forward: A -> B"]
    assert link["lower"] < 100 < link["upper"]
    assert 0 < link["resampling_sd"] < 2 * link["posterior_sd"]
    assert not hasattr(MODELS["true"], "posterior_")


def test_a_lead_that_the_halves_do_not_bear_out(result, tmp_path):
    result.save(tmp_path / "a-dcm.h5")
    read = read_dcm(tmp_path / "a-dcm.h5")
    pd.testing.assert_frame_equal(read.parameters(), result.parameters())
    read.log_evidence_["reversed"] = read.log_evidence_["true"] + np.tile([1, -1], 3)
    np.testing.assert_allclose(read.summary()[["probability", "wins"]], 0.5)
    assert "cannot tell" in read.plot().get_suptitle()
    assert "cannot tell" in read.add_to_report(mne.Report()).html[0]


def test_workers_change_nothing(result, epochs):
    with joblib.parallel_config(backend="threading"):
        again = resample(
            MODELS, epochs, n_resamples=6, budget=20, n_jobs=2, verbose="error"
        )
    pd.testing.assert_frame_equal(again.log_evidence_, result.log_evidence_)


def test_an_estimator_without_a_search(epochs):
    model = PhaseCoupling(bands={"A": (8, 12), "B": (8, 12)})
    found = resample(model, epochs, n_resamples=2, verbose="error")
    assert found.summary()["probability"].tolist() == [1]
    assert found.parameters()["resampling_sd"].max() > 0


def test_responses_and_pipelines_are_resampled():
    trials = simulate_evoked(["A", "B"], forward={"A -> B": 32.0}, inputs=["A"])
    model = EvokedDCM(forward=["A -> B"], inputs=["A"], n_starts=1)
    steps = make_pipeline(FunctionTransformer(), model)
    found = resample({"a": steps}, trials, n_resamples=2, verbose="error")
    link = found.parameters().set_index("name").loc["forward: A -> B"]
    assert 0 < link["resampling_sd"] < 3 * link["posterior_sd"]


def test_bad_input(epochs):
    average = epochs.average("all")
    raw = mne.io.RawArray(average.data, average.info, verbose=False)
    for X in (average, [average], {"a": average}):
        with pytest.raises(TypeError, match="average cannot be resampled"):
            resample(MODELS, X)
    with pytest.raises(TypeError, match="make_fixed_length_epochs"):
        resample(MODELS, raw)
    with pytest.raises(ValueError, match="4 epochs or more; got 3"):
        resample(MODELS, epochs[:3])
    with pytest.raises(ValueError, match="n_resamples"):
        resample(MODELS, epochs, n_resamples=1)
    with pytest.raises(ValueError, match="'bad' cannot be fitted.*'C'"):
        resample({"bad": CrossSpectralDCM(forward=["A -> C"])}, epochs)
