import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm.simulation import project_to_sensors, simulate_evoked
from mne_dcm.sources.forward import compute_gain
from validation.estimators import evoked as support

POSITIONS = {"V1": (10, -75, 10), "PFC": (-30, 35, 25)}
ORIENTATIONS = np.array([[0.6, -0.8, 0.0], [0.0, -0.6, 0.8]])


def _model(**options):
    return mne_dcm.EvokedDCM(
        forward=["V1 -> PFC"],
        modulations={"odd": ["V1 -> PFC"]},
        dipoles=mne_dcm.Dipoles(POSITIONS),
        n_starts=1,
        **options,
    )


def _record(snr):
    sources = simulate_evoked(
        list(POSITIONS),
        forward=["V1 -> PFC"],
        modulations={"odd": {"V1 -> PFC": 0.4}},
        gains={"PFC": 6},
        n_epochs=20,
        snr=None,
    )
    return project_to_sensors(
        sources,
        mne_dcm.Dipoles(POSITIONS),
        support.cap("biosemi32"),
        orientations=ORIENTATIONS,
        scale=1e-4,
        snr=snr,
    )


@pytest.fixture(scope="module")
def epochs():
    with mne.use_log_level("warning"):
        return _record(1.0)


@pytest.fixture(scope="module")
def fit(epochs):
    return _model(verbose=False).fit(epochs)


def _effect(dcm):
    return dcm.summary().query("effect == 'odd'").iloc[0]


def test_orientations_fields_and_effects_are_recovered(fit):
    directions = fit.moments_ / np.linalg.norm(fit.moments_, axis=1, keepdims=True)
    assert_allclose(directions, ORIENTATIONS, atol=0.05)
    assert np.linalg.norm(fit.moments_[0]) == pytest.approx(1e-7, rel=0.4)
    assert _effect(fit)["mean"] == pytest.approx(0.4, abs=0.05)
    truth = _record(np.inf)["odd"].average().data
    assert np.std(fit.predict()["odd"].data - truth) < 0.06 * np.std(truth)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.set_eeg_reference(projection=True),
        lambda x: x.set_eeg_reference(projection=True).apply_proj(),
        lambda x: x.set_eeg_reference(["Cz"]),
        lambda x: x.reorder_channels(x.ch_names[::-1]),
        lambda x: x.apply_function(lambda data: 1e-13 * (data + 1e-4)),
    ],
    ids=["projector", "applied", "Cz", "order", "unit"],
)
def test_reference_order_and_unit_change_nothing(epochs, fit, change):
    changed = change(epochs.copy())
    dcm = _model().fit([changed[name].average() for name in fit.conditions_])
    assert dcm.free_energy_ == pytest.approx(fit.free_energy_, abs=1e-3)
    assert_allclose(dcm.posterior_.mean, fit.posterior_.mean, atol=1e-4)
    truth = change(_record(np.inf))["odd"].average().data
    errors = dcm.predict()["odd"].data - truth
    assert errors.std() < 0.15 * np.sqrt(truth.var(axis=1).mean())


def test_noise_cov_discounts_noisy_channels(epochs):
    sd = np.where(np.arange(32) % 3, 1, 30) * epochs.get_data()[..., :20].std()
    noise = np.random.default_rng(1).normal(size=epochs.get_data().shape) * sd[:, None]
    noisy = epochs.copy().apply_function(lambda x: x + noise, channel_wise=False)
    cov = mne.Covariance(np.diag(sd**2), epochs.ch_names, [], [], 1000)
    with pytest.warns(RuntimeWarning, match="poor fit"):
        plain = _effect(_model().fit(noisy))
    whitened = _effect(_model(noise_cov=cov).fit(noisy))
    assert whitened["mean"] == pytest.approx(0.4, abs=0.08)
    assert np.ptp(whitened[["lower", "upper"]]) < 0.3 * np.ptp(
        plain[["lower", "upper"]]
    )


def test_mne_plots_the_prediction(fit):
    predicted = fit.predict()
    figure = predicted["odd"].plot(show=False)
    drawn = np.array([line.get_ydata() for line in figure.axes[0].lines[:32]])
    assert_allclose(
        np.sort(drawn, axis=0), np.sort(1e6 * predicted["odd"].data, axis=0)
    )
    assert predicted["odd"].plot_topomap([0.1], show=False).axes[0].images
    figure = mne.viz.plot_compare_evokeds(predicted, "Oz", show=False)[0]
    assert figure.axes[0].get_title() == "Oz"


def test_the_modulated_pathway_is_found_among_five_sources():
    dipoles = mne_dcm.Dipoles(support.AUDITORY)
    epochs, _ = support.oddball("backward", 0, dipoles, support.cap())
    fits = {
        name: support.oddball_model(name, dipoles, n_starts=2).fit(epochs)
        for name in support.MODULATED
    }
    assert mne_dcm.compare_models(fits).summary()["probability"].idxmax() == "backward"
    assert fits["backward"].explained_variance_ > 0.99


def test_a_real_response_is_not_written_off_as_noise(real):
    """No dipole is near the eyes, so none makes the largest field's pattern."""
    dipoles = mne_dcm.Dipoles(
        {
            "lV": (-20, -85, 5),
            "rV": (20, -85, 5),
            "lP": (-30, -55, 50),
            "rP": (30, -55, 50),
        }
    )
    dcm = mne_dcm.EvokedDCM(
        forward=["lV -> lP", "rV -> rP"],
        backward=["lP -> lV", "rP -> rV"],
        dipoles=dipoles,
    )
    evoked = support.cue_epochs().average()
    gain = compute_gain(dipoles, evoked.info, evoked.ch_names).values.reshape(64, -1)
    span = np.linalg.qr(gain - gain.mean(axis=0))[0]
    data = evoked.data - evoked.data.mean(axis=1, keepdims=True)
    possible = np.sum((span.T @ data) ** 2) / np.sum(data**2)
    assert dcm.fit(evoked).explained_variance_ >= 0.8 * possible
    assert dcm.converged_
