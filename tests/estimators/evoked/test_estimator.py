from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm import EvokedDCM
from mne_dcm.simulation import simulate_evoked
from validation.estimators import evoked as support
from validation.estimators.evoked import CHAIN

PAIR = {"forward": ["A -> B"], "modulations": {"odd": ["A -> B"]}, "n_starts": 1}
EFFECT = "forward: A -> B [odd]"


def _pair(effect=0.4, **options):
    truth = {
        "forward": ["A -> B"],
        "delays": {"A -> B": 0.022},
        "modulations": {"odd": {"A -> B": effect}},
        "gains": {"B": -6},
        "n_epochs": 40,
    }
    return simulate_evoked(["A", "B"], **truth | options)


def _row(dcm, name):
    return dcm.summary().set_index("name").loc[name]


@pytest.fixture(scope="module")
def chain():
    return EvokedDCM(**CHAIN, verbose=False).fit(support.reference_evoked())


@pytest.fixture(scope="module")
def pair():
    return EvokedDCM(**PAIR, verbose=False).fit(_pair())


def test_reference_case(chain, reference):
    effect_error, delay_error = support.reference_errors(chain)
    assert chain.converged_
    assert chain.stable_
    assert chain.explained_variance_ >= 0.995
    assert effect_error < 0.1
    assert delay_error < 0.31
    case = reference("evoked_three_sources")
    fitted = np.array([evoked.data for evoked in chain.predict().values()])
    truth = case["gain"][:, None] * case["noise_free"]
    assert np.std(fitted - truth) < 0.5 * np.std(case["data"] - truth)


def test_direction_is_from_source_to_target(pair):
    plain, odd = (
        pair.get_connectivity(name).get_data("dense") for name in ("baseline", "odd")
    )
    assert plain[1, 0] == 0
    assert np.log(odd[0, 1] / plain[0, 1]) == pytest.approx(0.4, abs=0.1)
    assert _row(pair, "gain: B")["upper"] < 0 < _row(pair, "gain: A")["lower"]
    reverse = EvokedDCM(forward=["B -> A"], modulations={"odd": ["B -> A"]})
    assert reverse.fit(_pair()).free_energy_ < pair.free_energy_ - 10


@pytest.mark.parametrize(
    "model",
    [
        "cmc",
        replace(
            mne_dcm.get_neural_mass("jansen-rit"),
            name="mine",
            output={"pyramidal": 1.0, "inhibitory": -0.5},
            threshold=0.0,
        ),
    ],
    ids=["cmc", "own"],
)
def test_other_masses(model, tmp_path):
    epochs = _pair(model=model, delays=None, snr=4)
    dcm = EvokedDCM(**PAIR, model=model).fit(epochs)
    assert dcm.explained_variance_ > 0.99
    assert _row(dcm, EFFECT)["mean"] == pytest.approx(0.4, abs=0.05)
    dcm.save(tmp_path / "fit-dcm.h5")
    again = mne_dcm.read_dcm(tmp_path / "fit-dcm.h5")
    assert_allclose(again.predict()["odd"].data, dcm.predict()["odd"].data)


def test_onsets_and_widths_of_two_drives():
    truth = {"parameters": {"tau_e": 0.008}, "onset": [0.05, 0.23], "width": 0.02}
    epochs = simulate_evoked(["A"], **truth, snr=4)
    rows = EvokedDCM(onset=[0.06, 0.2]).fit(epochs).summary(0.99).set_index("name")
    for name, value in {"onset1": 0.05, "onset2": 0.23, "width2": 0.02}.items():
        assert rows.loc[name, "lower"] < value < rows.loc[name, "upper"]
    gap = rows.loc["onset2", "mean"] - rows.loc["onset1", "mean"]
    assert gap == pytest.approx(0.18, abs=0.002)


def test_a_covariate_and_a_change_of_gain():
    effects = {name: {"A -> A": 0.2 * x} for name, x in {"low": -1, "high": 1}.items()}
    epochs = _pair(modulations=effects, snr=4)
    y = pd.DataFrame({"load": [0.0, -1.0, 1.0]})
    dcm = EvokedDCM(**PAIR | {"modulations": {"load": ["A -> A"]}})
    dcm.fit([epochs[name].average() for name in ("baseline", "low", "high")], y)
    assert _row(dcm, "h_e: A [load]")["mean"] == pytest.approx(0.2, abs=0.02)


def test_intervals_hold_under_autocorrelated_noise():
    scores = []
    for seed in range(30):
        epochs = _pair(0.0, n_epochs=1, snr=6, noise_tau=0.03, random_state=seed)
        row = _row(EvokedDCM(**PAIR).fit(epochs), EFFECT)
        scores.append(row["mean"] / (row["upper"] - row["mean"]) * 1.645)
    # Counting the samples as independent would give about 3.
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_the_sampling_rate_invents_no_evidence():
    fast = _pair(sfreq=1000, tmin=-0.3, tmax=0.699, noise_tau=0.01)
    fits = [
        EvokedDCM(**PAIR, tmin=-0.1, tmax=0.4).fit(epochs)
        for epochs in (fast, fast.copy().resample(250))
    ]
    first, second = (_row(fit, EFFECT)[["lower", "upper"]] for fit in fits)
    assert_allclose(first.astype(float), second.astype(float), atol=0.01)
    assert fits[0].free_energy_ == pytest.approx(fits[1].free_energy_, abs=5)


def test_drift_is_fitted_freely():
    epochs = _pair()
    slow = np.cos(np.pi * np.outer([0, 1, 2], np.arange(126) + 0.5) / 126).sum(axis=0)
    drifting = epochs.copy().apply_function(lambda x: x + 1e-3 * slow)
    clean, moved = (EvokedDCM(**PAIR, n_drift=3).fit(x) for x in (epochs, drifting))
    assert_allclose(moved.posterior_.mean, clean.posterior_.mean, atol=1e-6)
    added = moved.predict()["odd"].data - clean.predict()["odd"].data
    assert_allclose(added, [1e-3 * slow] * 2, atol=1e-9)


def test_a_condition_of_few_trials_counts_for_little():
    epochs = _pair(n_epochs=200)
    many, few = epochs["baseline"].average(), epochs["odd"][:2].average()
    weighted = EvokedDCM(**PAIR).fit([many, few])
    few.nave = 200
    unweighted = EvokedDCM(**PAIR).fit([many, few])
    at = weighted.prior_.names.index("width")
    assert weighted.posterior_.sd[at] < 0.75 * unweighted.posterior_.sd[at]
    assert weighted.free_energy_ > unweighted.free_energy_ + 20


def test_noise_cov_whitens_channels(pair):
    epochs = _pair()
    noise = np.random.default_rng(1).normal(size=(80, 1, 126)) * [[1e-3], [-1e-3]]
    noisy = mne.EpochsArray(
        epochs.get_data() + noise, epochs.info, epochs.events, -0.1, epochs.event_id
    )
    matrix = np.cov(np.hstack(noisy.get_data()[..., :25]))
    cov = mne.Covariance(matrix, ["A", "B"], [], [], 2000)
    dcm = EvokedDCM(**PAIR, noise_cov=cov).fit(noisy)
    assert _row(dcm, EFFECT)["mean"] == pytest.approx(0.4, abs=0.15)
    with pytest.raises(ValueError, match="different data"):
        mne_dcm.compare_models({"whitened": dcm, "not": EvokedDCM(**PAIR).fit(noisy)})
    singular = mne.Covariance(np.ones((2, 2)), ["A", "B"], [], [], 2000)
    with pytest.raises(ValueError, match="singular"):
        EvokedDCM(**PAIR, noise_cov=singular).fit(noisy)


def test_data_without_noise_and_a_source_that_nothing_reaches():
    exact = EvokedDCM(**PAIR).fit(_pair(snr=None, n_epochs=1))
    assert _row(exact, EFFECT)["mean"] == pytest.approx(0.4, abs=0.005)
    alone = EvokedDCM(inputs="A", n_starts=1).fit(_pair(gains=None))
    assert not alone.predict_populations("pyramidal")["odd"].get_data("B").any()


def test_max_iter_counts_every_stage_and_init_goes_on(pair):
    with pytest.warns(RuntimeWarning, match="max_iter"):
        early = EvokedDCM(**PAIR, max_iter=3).fit(_pair())
    assert (early.n_iter_, early.converged_) == (3, False)
    resumed = EvokedDCM(**PAIR | {"n_starts": None}, init=early).fit(_pair())
    assert resumed.free_energy_ == pytest.approx(pair.free_energy_, abs=0.1)


def test_fixed_parameters_stay_and_too_coarse_a_grid_is_told(monkeypatch):
    monkeypatch.setattr("mne_dcm.estimators.evoked.model._STEPS_PER_WIDTH", 0.5)
    priors = {"onset": (0.061, 0), "width": (0.002, 0), "tau_e": (0.008, 0)}
    with pytest.warns(RuntimeWarning, match="integration step"):
        dcm = EvokedDCM(**PAIR, priors=priors).fit(_pair(width=0.002))
    assert _row(dcm, "onset")["upper"] == pytest.approx(0.061)


def test_predictions_are_evoked_on_the_times_of_the_data(tmp_path):
    epochs = _pair(sfreq=600.615).shift_time(0.0003)
    dcm = EvokedDCM(**PAIR, tmin=0.0).fit(epochs)
    expected, predicted = epochs["odd"].average().crop(0.0), dcm.predict()["odd"]
    assert_allclose(predicted.times, expected.times, atol=1e-9)
    assert_allclose(dcm.observed_["odd"].data, expected.data)
    assert (predicted.nave, predicted.comment) == (40, "odd")
    predicted.save(tmp_path / "fit-ave.fif")
    assert_allclose(
        mne.read_evokeds(tmp_path / "fit-ave.fif")[0].times, expected.times, atol=1e-6
    )


def test_populations_are_in_volts(pair):
    truth = _pair(snr=None, gains=None)["odd"].average().data
    pyramidal = pair.predict_populations("pyramidal")["odd"]
    everything = pair.predict_populations()["odd"]
    assert pyramidal.ch_names == ["A", "B"]
    assert_allclose(everything.get_data("B: pyramidal")[0], pyramidal.data[1])
    assert len(everything.ch_names) == 6
    assert_allclose(pyramidal.data[0], truth[0], atol=0.3 * truth[0].max())
    with pytest.raises(ValueError, match="'stellate'"):
        pair.predict_populations("granular")


def test_simulated_trials_resemble_the_data(pair):
    def noise(epochs):
        return epochs["odd"].get_data().std(axis=0).mean(axis=1)

    new = pair.simulate()
    assert len(new["odd"]) == 40
    assert len(pair.simulate(3)) == 6
    assert_allclose(new.times, _pair().times)
    assert_allclose(noise(new), noise(_pair()), rtol=0.15)
    again = EvokedDCM(**PAIR).fit(new)
    assert _row(again, EFFECT)["mean"] == pytest.approx(0.4, abs=0.12)


def test_source_estimates(pair):
    epochs = _pair()
    vertices = [np.array([3]), np.array([5])]
    stcs = (
        mne.SourceEstimate(x, vertices, -0.1, 0.004, "s") for x in epochs.get_data()
    )
    labels = [
        mne.Label(v, hemi=hemi, name=name, subject="s")
        for v, hemi, name in zip(vertices, ("lh", "rh"), "AB", strict=True)
    ]
    y = np.repeat(["baseline", "odd"], 40)
    dcm = EvokedDCM(**PAIR).fit(stcs, y, labels=labels)
    assert dcm.free_energy_ == pytest.approx(pair.free_energy_, abs=1e-3)
    assert dcm.predict()["odd"].ch_names == ["A", "B"]


def test_group_tools(tmp_path):
    recordings = {
        f"sub-{seed}": _pair(0.3 + 0.2 * (seed % 2), random_state=seed).average(
            by_event_type=True
        )
        for seed in range(6)
    }
    models = {
        "effect": EvokedDCM(**PAIR),
        "none": EvokedDCM(**PAIR | {"modulations": None}),
    }
    fits = mne_dcm.fit_many(models, recordings, out_dir=tmp_path)
    assert mne_dcm.compare_models(fits).summary().loc["effect", "probability"] > 0.99
    design = pd.DataFrame({"mean": np.ones(6), "group": np.tile([-1.0, 1.0], 3)})
    group = mne_dcm.PEB(parameters=[EFFECT]).fit(fits["effect"], design).summary()
    assert_allclose(group["mean"], [0.4, 0.1], atol=0.06)


def _filtered(**band):
    return _pair().filter(**band, method="iir")


def _mains():
    epochs = _pair()
    epochs.info["line_freq"] = 50
    return epochs


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: _filtered(l_freq=3, h_freq=None), {}, "filter edge"),
        (_mains, {"fmax": 60}, "line noise"),
        (lambda: _pair(snr=0.01), {}, "poor fit"),
    ],
)
def test_warnings_are_recorded(make, options, message):
    with pytest.warns(RuntimeWarning, match=message):
        dcm = EvokedDCM(**PAIR, **options).fit(make())
    assert message in " ".join(dcm.warnings_)


def test_the_band_ends_where_a_filter_did():
    assert EvokedDCM(**PAIR).fit(_filtered(l_freq=None, h_freq=25)).fmax_ == 25


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (_pair, {"onset": 60}, "in seconds"),
        (_pair, {"width": 16}, "in seconds"),
        (_pair, {"tmin": 0.06, "tmax": 0.1}, "Too few samples"),
        (_pair, {"max_sources": 1}, "over the limit"),
        (_pair, {"inputs": ["a"]}, "Did you mean 'A'"),
        (lambda: _pair().set_eeg_reference(), {}, "linearly dependent"),
        (lambda: _pair(snr=None), {"tmax": -0.024, "onset": -0.05}, "flat"),
    ],
)
def test_bad_input(make, options, message):
    with pytest.raises(ValueError, match=message):
        EvokedDCM(**PAIR, **options).fit(make())
