"""The search, and the errors of the evidence, as every DCM reports them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mne_dcm
from mne_dcm.simulation import simulate_evoked, simulate_network
from validation import studies


def sampling_error(first, second):
    gap = first.rival_optima().influence - second.rival_optima().influence
    return np.linalg.norm(gap)


def test_optima_are_listed_and_the_best_is_confirmed(dcm):
    optima = dcm.fit.optima_
    assert list(optima) == ["free_energy", "weight", "n_hits"]
    assert optima["free_energy"].max() == optima["free_energy"][0]
    assert optima["free_energy"][0] == dcm.fit.free_energy_
    assert optima["weight"].sum() == pytest.approx(1)
    assert optima["n_hits"][0] >= 2
    assert 0 < dcm.fit.free_energy_error_ < 1


def test_seed_and_order_change_neither_evidence_nor_its_error(dcm):
    other = dcm.make(random_state=1).fit(dcm.epochs.reorder_channels(["B", "A"]))
    assert abs(other.free_energy_ - dcm.fit.free_energy_) < other.free_energy_error_
    assert len(other.rival_optima().influence) > 10
    assert sampling_error(other, dcm.fit) < 0.3


def test_files_of_version_1_have_one_optimum_and_the_new_arguments(data_folder):
    for name in ("cross-spectral", "evoked", "induced", "phase"):
        fit = mne_dcm.read_dcm(data_folder / "saved" / f"v1-{name}-dcm.h5")
        assert fit.optima_.to_numpy().tolist() == [[fit.free_energy_, 1, 1]]
        assert np.isnan(fit.free_energy_error_)
        assert fit.get_params()["budget"] is fit.get_params()["n_jobs"] is None


@pytest.mark.parametrize(
    ("estimator", "simulate", "options"),
    [
        (mne_dcm.CrossSpectralDCM, simulate_network, {"n_epochs": 30}),
        (mne_dcm.CrossSpectralDCM, simulate_network, {"n_epochs": 10}),
        (mne_dcm.EvokedDCM, simulate_evoked, {"n_epochs": 10, "gains": {"B": 5.0}}),
    ],
)
def test_the_sampling_error_is_the_spread_over_new_data(estimator, simulate, options):
    leads, errors, link = [], [], "A -> B"
    truth = {"forward": {link: 80.0}, "modulations": {"task": {link: 0.5}}, **options}
    for seed in range(16):
        data = simulate(
            ["A", "B"], conditions=["rest", "task"], random_state=seed, **truth
        )
        fits = [
            estimator(forward=[link], modulations={"task": links}, n_starts=1).fit(data)
            for links in ([link], [])
        ]
        leads.append(fits[0].free_energy_ - fits[1].free_energy_)
        errors.append(sampling_error(*fits))
    assert 0.6 < np.std(leads, ddof=1) / np.mean(errors) < 1.5


@pytest.mark.parametrize("is_averaged", [False, True])
def test_the_noise_ceiling_is_what_the_true_response_explains(is_averaged):
    options = {"n_epochs": 20, "tmin": -0.5, "tmax": 0.3}
    noisy, clean = (simulate_evoked(["A"], snr=snr, **options) for snr in (0.2, None))
    fit = mne_dcm.EvokedDCM(tmin=0).fit(noisy.average() if is_averaged else noisy)
    seen, true = (
        fit._cosines.transform(e.average().crop(0).data) for e in (noisy, clean)
    )
    explained = 1 - np.sum((seen - true) ** 2) / np.sum(seen**2)
    assert explained < 0.9
    assert fit.noise_ceiling_ == pytest.approx(explained, abs=0.15)


def test_no_ceiling_without_trials_or_a_baseline():
    evoked = simulate_evoked(["A"], tmin=0).average()
    assert np.isnan(mne_dcm.EvokedDCM().fit(evoked).noise_ceiling_)


def test_a_strong_real_drive_is_found(real):
    data = studies.strangers((2, 1), (1, 1), drive=0.6)
    fits = {
        link: mne_dcm.CrossSpectralDCM(forward=[link], verbose="error").fit(data)
        for link in ("A -> B", "B -> A")
    }
    assert mne_dcm.compare_models(fits, verbose="error").summary()["decisive"]["A -> B"]


def test_real_rest_in_processes_and_on_a_short_budget(real):
    data = studies.rest("Subject02")[::2]
    serial, parallel = (
        studies.rest_model(budget=550, n_jobs=n_jobs, verbose="error").fit(data)
        for n_jobs in (1, 2)
    )
    assert_array_equal(parallel.optima_, serial.optima_)
    assert_array_equal(parallel.posterior_.mean, serial.posterior_.mean)
    # Rivals widen the posterior.
    assert (serial.posterior_.sd / serial.rival_optima().best.sd).max() > 1.5
    with pytest.warns(RuntimeWarning, match="has not settled"):
        short = studies.oddball_model(budget=1).fit(studies.oddball("G"))
    assert short.free_energy_error_ > 1
    assert "Raise budget" in " ".join(short.warnings_)
