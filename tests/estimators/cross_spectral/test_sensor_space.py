"""CrossSpectralDCM with the lead field inside the model."""

import functools

import mne
import numpy as np
import pytest
from mne.time_frequency import csd_multitaper
from numpy.testing import assert_allclose

from mne_dcm import CrossSpectralDCM, Dipoles, compare_models, read_dcm
from mne_dcm.simulation import simulate_network
from validation import sources as known
from validation.estimators import sensor_space
from validation.estimators.cross_spectral import TRUE, peak_error

DIPOLES = Dipoles(known.POSITIONS).pick(["V1", "M1"])
STRENGTH, DELAY = 40.0, 0.012


@functools.cache
def moments():
    """Give the moments of three sources, of which the last is silent."""
    signals = simulate_network(
        DIPOLES.names,
        forward={"V1 -> M1": STRENGTH},
        delays={"V1 -> M1": DELAY},
        n_epochs=30,
        sfreq=known.SFREQ,
        snr=None,
    ).get_data()
    return 1e-8 * np.pad(signals, ((0, 0), (0, 1), (0, 0))) / signals.std()


def fit(X, connection="V1 -> M1", dipoles=DIPOLES, fit_options=(), **options):
    dcm = CrossSpectralDCM(forward=[connection], dipoles=dipoles, **options)
    return dcm.fit(X, **dict(fit_options))


@pytest.fixture(scope="module")
def eeg():
    return known.rereferenced(known.record(known.sensors("eeg"), moments()), "average")


@pytest.fixture(scope="module")
def fitted(eeg):
    return fit(eeg, verbose=False)


def assert_finds_the_truth(dcm):
    table = dcm.summary(ci=0.99).set_index("name")
    for name, value in (("forward", STRENGTH), ("delay", DELAY)):
        row = table.loc[f"{name}: V1 -> M1"]
        assert row["lower"] < value < row["upper"]
    found = table.query("kind == 'moment'")["mean"].to_numpy().reshape(2, 3)
    cosines = np.sum(found * known.ORIENTATIONS[:2], 1) / np.linalg.norm(found, axis=1)
    assert np.abs(cosines).min() > 0.85
    assert dcm.explained_variance_ > 0.95


def spectra(csds):
    (csd,) = csds.values()
    return np.array([csd.get_data(index=i) for i in range(len(csd.frequencies))])


def test_direction_and_orientations_come_from_the_sensors(eeg, fitted):
    assert_finds_the_truth(fitted)
    rivals = {"reversed": fit(eeg, "M1 -> V1"), "true": fitted}
    assert compare_models(rivals).summary()["probability"].idxmax() == "true"
    coupling = fitted.get_connectivity()
    assert coupling.names == fitted.source_names_ == ["V1", "M1"]
    assert (coupling.get_data("dense") > 0).tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize("change", ["projector", "Cz", "order and unit"])
def test_the_reference_makes_no_difference(eeg, fitted, change):
    if change == "order and unit":
        other = eeg.copy().reorder_channels(eeg.ch_names[::-1])
        other.apply_function(lambda x: 1e-13 * x, channel_wise=False)
    else:
        other = known.record(known.sensors("eeg"), moments())
        other = known.rereferenced(other, change)
    found = fit(other)
    assert found.free_energy_ == pytest.approx(fitted.free_energy_, abs=0.01)
    assert_allclose(found.posterior_.mean, fitted.posterior_.mean, atol=0.01)
    assert len(compare_models({"a": found, "b": fitted}).summary()) == 2
    if change == "Cz":
        to_cz = np.eye(64) - np.eye(64)[eeg.ch_names.index("Cz")]
        expected = to_cz @ spectra(fitted.predict()) @ to_cz.T
        assert_allclose(
            spectra(found.predict()), expected, atol=0.01 * abs(expected).max()
        )


def test_predictions_are_the_sensors_own_cross_spectra(eeg, fitted):
    csd = csd_multitaper(eeg, 3.9, 48.1, bandwidth=2.0, verbose="error")
    (predicted,) = fitted.predict().values()
    assert predicted.ch_names == eeg.ch_names
    expected, found = (c.mean(7.9, 20.1).get_data() for c in (csd, predicted))
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)
    # The imaginary part is small here, and noise outside the modes is a fair share.
    observed = fitted.observed_[fitted.conditions_[0]].mean(7.9, 20.1).get_data()
    parts = [matrix.imag.ravel() for matrix in (found, observed, expected)]
    assert (np.corrcoef(parts)[0, 1:] > [0.99, 0.8]).all()
    simulated = fitted.simulate()
    assert simulated.ch_names == eeg.ch_names
    sizes = [
        e.copy().filter(6, 40, method="iir").get_data().std((0, 2))
        for e in (simulated, eeg)
    ]
    assert np.linalg.norm(sizes[0] - sizes[1]) < 0.15 * np.linalg.norm(sizes[1])
    given = fit(csd, fit_options={"info": eeg.info, "n_epochs": len(eeg)})
    assert_finds_the_truth(given)
    with pytest.raises(ValueError, match="info="):
        fit(csd)


def test_magnetometers_gradiometers_and_eeg_together():
    info = known.sensors("neuromag+eeg/4")
    epochs = known.record(info, moments())
    for noise_cov in (None, mne.make_ad_hoc_cov(info)):
        dcm = fit(epochs, noise_cov=noise_cov)
        assert_finds_the_truth(dcm)
    power = np.einsum("fii->i", spectra(dcm.predict())).real
    observed = epochs.compute_psd(fmin=3.5, fmax=48.5, normalization="full").get_data()
    types = np.array(info.get_channel_types())
    for kind in ("mag", "grad", "eeg"):
        expected = observed[:, types == kind].mean(axis=(0, 2)).sum() * len(dcm.freqs_)
        assert power[types == kind].sum() == pytest.approx(expected, rel=0.15)


def test_lost_rank_projectors_and_a_bad_channel(eeg):
    epochs = eeg.copy()
    epochs.info["bads"] = ["C3", "Oz", "F8"]
    epochs.interpolate_bads().set_eeg_reference()
    blink = mne.EvokedArray(np.exp(-np.arange(64) / 4)[:, None] * [1, 2], eeg.info)
    epochs.add_proj(mne.compute_proj_evoked(blink, n_eeg=1)).apply_proj()
    epochs.apply_function(lambda x: x * np.nan, "T7").info["bads"] = ["T7"]
    dcm = fit(epochs)
    assert_finds_the_truth(dcm)
    assert "T7" not in next(iter(dcm.predict().values())).ch_names


def test_ctf_compensation():
    raw = known.compensated_ctf(moments(), snr=5)
    dcm = fit(raw)
    assert_finds_the_truth(dcm)
    with pytest.raises(ValueError, match="reference channels"):
        fit(raw.pick(next(iter(dcm.predict().values())).ch_names, verbose="error"))


def test_a_saved_fit_keeps_its_sensors_and_its_forward(eeg, fitted, tmp_path):
    dipoles = Dipoles(known.POSITIONS, fwd=known.forward(eeg.info)).pick(DIPOLES.names)
    dcm = fit(eeg, dipoles=dipoles)
    assert dcm.free_energy_ == pytest.approx(fitted.free_energy_, abs=0.01)
    dcm.save(tmp_path / "a-dcm.h5")
    read = read_dcm(tmp_path / "a-dcm.h5")
    assert read.dipoles == dipoles
    assert_allclose(spectra(read.predict()), spectra(dcm.predict()))
    assert_allclose(spectra(read.observed_), spectra(dcm.observed_))
    assert_allclose(read.simulate(2).get_data(), dcm.simulate(2).get_data())
    assert read.plot_fit().axes[0].get_title() == "mode 1"
    assert read.fit(eeg).free_energy_ == pytest.approx(dcm.free_energy_)


def test_misplaced_dipoles_invent_no_coupling():
    epochs, dipoles = sensor_space.seen_pair(7, {}, distance=30, error=8)
    exact = {"priors": {"lead_field_error": {"variance": 1e-4}}}
    factor = functools.partial(sensor_space.log_bayes_factor, epochs, dipoles)
    assert factor({"n_modes": 6}, {"n_modes": 6, **exact}) > 10
    assert factor(TRUE, {}) < 0


def test_other_modes_are_other_data(eeg, fitted):
    with pytest.raises(ValueError, match="differ"):
        compare_models({"four": fitted, "two": fit(eeg, n_modes=2)})


def test_twin_sources_warn_and_are_recorded(eeg):
    twins = Dipoles({"V1": (8, -80, 10), "M1": (8, -79, 10)})
    with pytest.warns(RuntimeWarning) as caught:
        dcm = fit(eeg, dipoles=twins, n_starts=1)
    assert "cannot tell apart 'V1' from 'M1'" in dcm.warnings_[0]
    assert dcm.warnings_ == [str(warning.message) for warning in caught]


def test_input_without_a_lead_field(eeg):
    stcs = [mne.VolSourceEstimate(m[:2], [[0, 1]], 0, 0.005) for m in moments()]
    for X, options, message in [
        (eeg.copy().set_montage(None), {}, "set_montage"),
        (stcs, {}, "sensors"),
        (eeg, {"connection": "V1 -> Cz"}, "source 'Cz'"),
        (eeg, {"dipoles": known.POSITIONS}, "must be .*Dipoles"),
        (eeg, {"n_modes": 0}, "n_modes"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fit(X, **options)


@pytest.mark.filterwarnings("ignore:The search has not settled")
def test_eyes_open_and_closed(real):
    dcm = sensor_space.resting_dcm("frontal", budget=600).fit(real.resting_epochs(1))
    assert dcm.converged_
    assert dcm.explained_variance_ > 0.8
    assert peak_error(dcm) <= 1
