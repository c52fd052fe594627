import numpy as np
import pytest

import mne_dcm
from mne_dcm import PhaseCoupling, PhaseDCM
from mne_dcm.estimators.phase import correction
from mne_dcm.estimators.phase.observers import Passband
from mne_dcm.features import analytic
from validation.estimators import phase as cases
from validation.estimators.phase import THETA

MODELS = [
    lambda **options: PhaseDCM(connections="A -> B", **THETA, **options),
    lambda **options: PhaseCoupling(
        bands=(4, 8), connections="A -> B", orders=1, **options
    ),
]


@pytest.mark.parametrize("method", ["hilbert", "morlet"])
def test_a_passband_shows_what_the_filter_does(method):
    phases = cases.driven(0, output="phase", n_epochs=3).get_data()[:, 1]
    if method == "hilbert":
        band = Passband.butterworth(4, 8)
        exact = analytic.analytic_signal(np.cos(phases), 100, 4, 8)
    else:
        band = Passband.wavelets(np.array([6.0]), 4)
        exact = analytic.morlet_coefficients(np.cos(phases), 100, 6, 4)[:, 0]
    seen = band.observe(phases, 100, 6, np.zeros(phases.shape))
    # What differs is the tail of the real wave's negative frequencies.
    error = np.angle(exact * np.exp(-1j * seen))[:, 40:-40]
    assert np.sqrt(np.mean(error**2)) < np.std(seen - phases) / 4


def test_widening_divides_the_likelihood_and_keeps_the_prior():
    prior, slopes = np.diag([4.0, 9.0, 0.0]), np.diag([0.5, 0.5, 1.0])
    widened = correction.widen(np.diag([0.8, 9.0, 0.0]), prior, slopes)
    np.testing.assert_allclose(widened, np.diag([2.0, 9.0, 0.0]))


@pytest.mark.parametrize("make", MODELS)
def test_the_filters_bias_is_undone(make, tmp_path):
    epochs = cases.driven(0, settled=True, sin={"A -> B": 1.0}, n_epochs=300, sfreq=50)
    with pytest.warns(RuntimeWarning, match="too small"):
        plain = make(correct_filter=False).fit(epochs)
    fit = make().fit(epochs)
    assert plain.summary()["upper"][0] < 0.93
    assert fit.summary()["mean"][0] == pytest.approx(1, abs=0.12)
    assert plain.posterior_.sd[0] < fit.posterior_.sd[0] < 0.1
    np.testing.assert_allclose(fit.noise_, 0.5, rtol=0.2)
    assert fit.free_energy_ == plain.free_energy_
    fit.save(tmp_path / "fit-dcm.h5")
    assert mne_dcm.read_dcm(tmp_path / "fit-dcm.h5").corrected_
    assert (
        not fit.set_params(phase="given")
        .fit(cases.driven(0, output="phase"))
        .corrected_
    )


@pytest.fixture(scope="module")
def noisy():
    return cases.driven(0, settled=True, signal_noise=1.5, n_epochs=200)


def test_a_noisy_driver_gets_no_coupling_function(noisy):
    plain = PhaseCoupling(bands=(4, 8), correct_filter=False).fit(noisy)
    fit = PhaseCoupling(bands=(4, 8)).fit(noisy)
    assert plain.orders_[1, 0] > 0 == fit.orders_[1, 0]
    assert fit.log_bayes_factors_[1, 0] < 3
    # Locked phases show the slope of a function at zero, more than each harmonic.
    slope = {f"sin{order}: B -> A": order for order in (1, 2, 3)}
    before, after = (
        own.before_selection()[2].contrast(slope).mean for own in (plain, fit)
    )
    assert before - after == pytest.approx(0.2, abs=0.1)
    histogram = fit.phase_histogram("A", "B", n_bins=8)
    assert abs(histogram["observed"] - histogram["simulated"]).max() < 0.06


def test_a_noisy_driver_earns_its_reverse_no_evidence(noisy):
    one = PhaseDCM(connections="A -> B", correct_filter=False, **THETA).fit(noisy)
    plain, both = (
        PhaseDCM(connections="A <-> B", correct_filter=flag, **THETA).fit(noisy)
        for flag in (False, True)
    )
    assert both.free_energy_ < one.free_energy_ + 3 < plain.free_energy_
    assert both.optima_["free_energy"][0] == pytest.approx(both.free_energy_)
    assert cases.largest_error(both, {"sin1: B -> A": 0}) < 0.05


@pytest.mark.parametrize(
    "model", [PhaseDCM(connections="A <-> B", **THETA), PhaseCoupling(bands=(4, 8))]
)
def test_a_true_reverse_stays(model):
    sines = {"A -> B": 0.5, "B -> A": 0.25}
    epochs = cases.driven(0, settled=True, sin=sines, signal_noise=0.5, n_epochs=150)
    truth = {f"sin1: {link}": value for link, value in sines.items()}
    assert cases.largest_error(model.fit(epochs), truth) < 0.08


def test_effects_are_corrected_too():
    changes = {"task": {"sin": {"A -> B": 0.5}}}
    epochs = cases.driven(
        0, 50, True, sin={"A -> B": 0.25}, modulations=changes, n_epochs=200
    )
    fit = MODELS[0](modulations={"task": ["A -> B"]}).fit(epochs)
    truth = {"sin1: A -> B": 0.25, "sin1: A -> B [task]": 0.5}
    assert cases.largest_error(fit, truth) < 0.07


def test_corrected_positive_coefficients_stay_positive():
    epochs = cases.driven(0, cos={"A -> B": -0.1})
    fit = PhaseDCM(connections="A <-> B", positive=True, **THETA).fit(epochs)
    assert fit.corrected_
    assert fit.posterior_.mean[:4].min() > 0


@pytest.mark.parametrize("make", MODELS)
def test_a_correction_that_fails_says_so_and_changes_no_estimate(make, monkeypatch):
    monkeypatch.setattr(correction, "_FAILED", 0.0)
    with pytest.warns(RuntimeWarning, match="could not be corrected"):
        fit = make().fit(cases.driven(0))
    plain = make(correct_filter=False).fit(cases.driven(0))
    assert not fit.corrected_
    np.testing.assert_array_equal(fit.posterior_.mean, plain.posterior_.mean)
