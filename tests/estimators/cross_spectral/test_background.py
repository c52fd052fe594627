import numpy as np
import pytest

from mne_dcm import CrossSpectralDCM, compare_models, read_dcm
from mne_dcm.simulation import simulate_network
from validation import studies
from validation.busy_head import busy_head, fit_rivals
from validation.estimators import sensor_space

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def busy(real):
    epochs = busy_head(0)
    return epochs, *fit_rivals(epochs, ["A -> B"], [], budget=300)


def test_a_busy_head_needs_a_background_and_no_connection(busy):
    epochs, coupled, uncoupled = busy
    assert coupled.has_background_
    assert uncoupled.has_background_
    assert coupled.free_energy_ - uncoupled.free_energy_ < 3
    (bare,) = fit_rivals(epochs, [], background=False, budget=300)
    assert not bare.has_background_
    assert not bare.summary()["kind"].str.startswith("background").any()
    table = compare_models({"with": uncoupled, "without": bare}).summary()
    assert table.loc["with", "probability"] > 0.99
    rhythm = uncoupled.summary().set_index("name").loc["background_frequency"]
    assert 8 < rhythm["mean"] < 13


def test_the_background_is_saved_and_simulated(busy, tmp_path):
    epochs, _, fit = busy
    fit.save(tmp_path / "busy-dcm.h5")
    reread = read_dcm(tmp_path / "busy-dcm.h5")
    assert reread.score(epochs) == pytest.approx(fit.score(epochs))
    # New data have the fitted spectra only if the background is in them.
    assert fit.score(reread.simulate()) == pytest.approx(fit.score(epochs), abs=0.1)


def test_a_background_that_the_first_starts_miss_is_found(real):
    epochs = studies.rest_and_task("Subject24")
    early = studies.midline_model(n_starts=3).fit(epochs)
    fit = studies.midline_model().fit(epochs)
    assert (early.has_background_, fit.has_background_) == (False, True)
    assert fit.free_energy_ > early.free_energy_ + 30


def test_dipoles_are_also_started_away_from_least_squares(real):
    # From the moments of least squares, most starts end on one optimum 18 nats short.
    epochs = studies.rest_and_task("Subject02")
    early = studies.midline_model(n_starts=3, random_state=1).fit(epochs)
    fit = studies.midline_model(random_state=1).fit(epochs)
    assert fit.free_energy_ > early.free_energy_ + 10


def test_a_background_that_is_not_needed_is_left_out():
    epochs, dipoles = sensor_space.seen_pair(0, {})
    fit = CrossSpectralDCM(dipoles=dipoles, n_starts=1).fit(epochs)
    assert not fit.has_background_
    assert not fit.summary()["kind"].str.startswith("background").any()
    assert np.linalg.eigvalsh(fit.posterior_.cov).min() > 0
    forced = fit.set_params(background=True).fit(epochs)
    assert forced.summary()["kind"].str.startswith("background").any()


def test_the_option_is_checked():
    epochs = simulate_network(["A"], n_epochs=4)
    with pytest.raises(ValueError, match="background"):
        CrossSpectralDCM(background="yes").fit(epochs)
