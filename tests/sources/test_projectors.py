import pickle

import mne
import numpy as np
import pandas as pd
import pytest
from mne_connectivity import spectral_connectivity_epochs, symmetric_orth
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import mne_dcm
from mne_dcm import BeamformerProjector, Dipoles, LeadFieldProjector
from mne_dcm.inputs.channels import PROJECTED_SOURCES
from validation import sources as known

DIPOLES = Dipoles(known.POSITIONS)
both = pytest.mark.parametrize("Projector", [LeadFieldProjector, BeamformerProjector])


@pytest.fixture
def eeg():
    return known.three_sources("eeg")[0]


def project(Projector, X, dipoles=DIPOLES, **options):
    return Projector(dipoles, **options).fit_transform(X).get_data()


def assert_close(found, expected, tolerance=1e-6):
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@both
@pytest.mark.parametrize("system", ["eeg", "neuromag", "neuromag+eeg/4"])
def test_known_sources_come_back(Projector, system):
    epochs, moments = known.three_sources(system)
    assert known.correlations(project(Projector, epochs), moments).min() > 0.95


@both
def test_the_reference_makes_no_difference(Projector, eeg):
    projector = Projector(DIPOLES).fit(eeg)
    expected = projector.transform(eeg).get_data()
    variants = [known.rereferenced(eeg, r) for r in ("projector", "average", "Cz")]
    for variant in [*variants, variants[0].copy().apply_proj()]:
        assert_close(project(Projector, variant), expected)
        assert_close(projector.transform(variant).get_data(), expected)


def test_noiseless_sources_come_back_exactly_even_when_correlated():
    moments = 1e-8 * np.random.default_rng(0).standard_normal((4, 3, 100))
    moments[:, 1] = -2 * moments[:, 0]
    epochs = known.record(known.sensors("eeg"), moments, snr=np.inf)
    projector = LeadFieldProjector(DIPOLES).fit(epochs)
    assert_close(projector.transform(epochs).get_data(), moments)
    assert_close(projector.orientations_, known.ORIENTATIONS)
    assert_close(projector.cross_talk_, np.eye(3))


def test_the_filters_are_the_generalised_inverse(eeg):
    projector = LeadFieldProjector(DIPOLES).fit(known.rereferenced(eeg, "average"))
    gain = known.gain_of(known.forward(eeg.info), eeg.ch_names)
    columns = np.einsum("csx,sx->cs", gain - gain.mean(axis=0), projector.orientations_)
    assert_close(projector.filters_, np.linalg.pinv(columns))
    assert_close(projector.patterns_, columns.T)
    noise = projector.filters_ @ np.random.default_rng(0).standard_normal((64, 20000))
    assert_close(projector.noise_correlation_, np.corrcoef(noise), 0.03)


@pytest.mark.parametrize("weight_norm", ["unit-noise-gain-invariant", "nai", None])
@pytest.mark.parametrize("system", ["eeg", "ctf275/7", "neuromag/4"])
def test_the_beamformer_is_mnes(system, weight_norm):
    epochs = known.three_sources(system, n_epochs=4)[0]
    if system == "eeg":
        epochs = known.rereferenced(epochs, "projector").apply_proj()
    noise_cov = mne.make_ad_hoc_cov(epochs.info) if system == "neuromag/4" else None
    options = {"noise_cov": noise_cov, "weight_norm": weight_norm, "reg": 0.05}
    fwd = known.usual_forward(system)
    expected = known.direct_lcmv(epochs, fwd, reduce_rank=system != "eeg", **options)
    assert (
        known.mismatch(project(BeamformerProjector, epochs, **options), expected) < 1e-6
    )


@both
def test_a_fixed_forward_keeps_its_orientation(Projector, eeg):
    eeg = known.rereferenced(eeg, "projector")
    fixed = mne.convert_forward_solution(known.forward(eeg.info), force_fixed=True)
    projector = Projector(Dipoles(known.POSITIONS, fwd=fixed)).fit(eeg)
    assert_close(projector.orientations_, fixed["source_nn"], 1e-5)
    if Projector is BeamformerProjector:
        expected = known.direct_lcmv(eeg, fixed, pick_ori=None)
        assert_close(projector.transform(eeg).get_data(), expected, 1e-5)


def test_cross_talk_runs_from_source_to_output():
    moments = 1e-8 * np.random.default_rng(0).standard_normal((8, 3, 200))
    moments[:, 1] = 0.4 * moments[:, 1] + 2 * moments[:, 0]
    info = known.sensors("eeg")
    with pytest.warns(RuntimeWarning, match="cancels sources.*LeadFieldProjector"):
        projector = BeamformerProjector(DIPOLES).fit(known.record(info, moments))
    impulses = np.eye(3)[None]
    probe = known.record(
        info, impulses, orientations=projector.orientations_, snr=np.inf
    )
    response = projector.transform(probe).get_data()[0]
    assert abs(projector.cross_talk_[0, 1]) > 0.5
    assert projector.cross_talk_[0, 1] == pytest.approx(response[1, 0] / response[1, 1])


@both
def test_leakage_correction_is_mne_connectivitys_over_all_epochs(Projector):
    moments = 1e-8 * np.random.default_rng(0).standard_normal((6, 3, 200))
    moments[:, 1] += 0.5 * moments[:, 0]
    epochs = known.record(known.sensors("eeg"), moments).apply_baseline((None, None))
    plain = np.hstack(project(Projector, epochs))
    corrected = np.hstack(project(Projector, epochs, leakage_correction=True))
    assert_close(np.corrcoef(corrected), np.eye(3))
    assert_close(corrected, symmetric_orth(plain, tol=1e-12), 1e-5)


@both
def test_ordinary_input_gives_the_same(Projector, eeg):
    data, expected = eeg.get_data(), project(Projector, eeg)
    for factor in (1e-13, 1e6):
        scaled = mne.EpochsArray(factor * data, eeg.info)
        assert_close(project(Projector, scaled) / factor, expected)
    single = mne.EpochsArray(data.astype("f4"), eeg.info)
    assert_close(project(Projector, single), expected, 1e-5)
    offset = mne.EpochsArray(data + 1e-3 * np.arange(64)[:, None], eeg.info)
    assert_close(np.diff(project(Projector, offset)), np.diff(expected))
    backwards = eeg.copy().reorder_channels(eeg.ch_names[::-1])
    assert_close(project(Projector, backwards), expected)
    fitted = pickle.loads(pickle.dumps(clone(Projector(DIPOLES)).fit(eeg)))
    assert_close(fitted.transform(backwards).get_data(), expected)
    renamed = eeg.copy().rename_channels({"Oz": "Oz..", "Cz": "Région/1"})
    assert_close(project(Projector, renamed), expected)
    assert_array_equal(eeg.get_data(), data)


@both
def test_bad_and_other_channels_are_left_out(Projector, eeg):
    expected = project(Projector, eeg.copy().drop_channels(["C3"]))
    others = mne.create_info(
        ["STI", "EOG", "depth"], known.SFREQ, ["stim", "eog", "seeg"]
    )
    extra = mne.EpochsArray(np.zeros((12, 3, 200)), others)
    eeg.add_channels([extra], force_update_info=True)
    eeg.apply_function(lambda x: x * np.nan, "C3")
    with pytest.raises(ValueError, match="'C3' holds NaN"):
        project(Projector, eeg)
    eeg.info["bads"] = ["C3"]
    eeg.info["chs"][eeg.ch_names.index("C3")]["loc"][:] = np.nan
    assert_close(project(Projector, eeg), expected)


@both
def test_lazy_epochs_keep_events_metadata_and_times(Projector, eeg, tmp_path):
    data = np.hstack(eeg.get_data())
    data[0, 750] = 1.0
    raw = mne.io.RawArray(data, eeg.info).filter(None, 30)
    raw.set_annotations(mne.Annotations(5.6, 0.1, "blink", ch_names=[["Fp1"]]))
    events = np.column_stack([np.arange(1, 11) * 200 + 100, [0] * 10, [1, 2] * 5])
    options = {"metadata": pd.DataFrame({"rt": np.arange(10)}), "reject": {"eeg": 0.1}}
    lazy = mne.Epochs(raw, events, {"a/x": 1, "b": 2}, -0.2, 0.5, decim=2, **options)
    loaded = lazy.copy().load_data()
    found = Projector(DIPOLES).fit_transform(lazy)
    assert (len(lazy.events), len(found)) == (10, 9)
    assert_array_equal(found.events, loaded.events)
    assert_array_equal(found.times, loaded.times)
    assert_array_equal(found.selection, loaded.selection)
    pd.testing.assert_frame_equal(found.metadata, loaded.metadata)
    assert (found.event_id, found.baseline) == (loaded.event_id, loaded.baseline)
    assert found.info["lowpass"] == 30
    assert_close(found.get_data(), project(Projector, loaded))
    assert found.get_annotations_per_epoch() == loaded.get_annotations_per_epoch()
    assert any(found.get_annotations_per_epoch())
    found.metadata = None
    found.save(tmp_path / "a-epo.fif")
    read = mne.read_epochs(tmp_path / "a-epo.fif")
    assert read.ch_names == DIPOLES.names
    assert read.info["description"] == PROJECTED_SOURCES


@both
def test_one_filter_serves_every_epoch_and_container(Projector, eeg):
    eeg.shift_time(-0.1012)
    projector = Projector(DIPOLES).fit(eeg)
    whole = projector.transform(eeg)
    assert_allclose(whole.times, eeg.times, atol=1e-12)
    assert_close(projector.transform(eeg[3]).get_data(), whole.get_data()[3:4])
    evoked = projector.transform(eeg.average())
    assert_close(evoked.data, whole.get_data().mean(axis=0))
    assert_allclose(evoked.times, eeg.times, atol=1e-12)
    assert evoked.nave == 12
    assert Projector(DIPOLES).fit(eeg.average()).filters_.shape == (3, 64)


@pytest.mark.parametrize("date", [None, 1e9])
def test_raw_keeps_its_annotations_and_fits_around_bad_spans(eeg, date):
    data = np.hstack(eeg.get_data())
    data[:, :200] = np.nan
    raw = mne.io.RawArray(data, eeg.info, first_samp=500).set_meas_date(date)
    raw.set_annotations(mne.Annotations([0, 4], [1, 0], ["bad", "go"]))
    found = LeadFieldProjector(DIPOLES).fit_transform(raw)
    expected = np.hstack(project(LeadFieldProjector, eeg[1:]))
    assert_close(found.get_data(reject_by_annotation="omit"), expected)
    assert found.annotations == raw.annotations
    raw.annotations.append([8, 9], 1, "bad", ch_names=[["Cz"], ["Oz"]])
    raw.info["bads"] = ["Cz"]
    found = LeadFieldProjector(DIPOLES).fit_transform(raw)
    assert found.annotations.onset.tolist() == [2.5, 6.5, 9]


@both
def test_the_window_and_the_band_choose_the_orientation(Projector):
    info, times = known.sensors("eeg"), np.arange(400) / known.SFREQ - 1
    slow, fast = (np.sin(2 * np.pi * f * times) * np.ones((6, 1)) for f in (10, 30))
    moments = 1e-8 * np.stack([slow * (times < 0), 2 * fast * (times > 0)], axis=1)
    fwd = known.forward(info, dict.fromkeys("ab", known.POSITIONS["M1"]))
    epochs = known.record(info, moments, fwd=fwd, orientations=np.eye(3)[:2], tmin=-1)
    for options, axis in [({}, 1), ({"tmax": -0.1}, 0), ({"fmin": 8, "fmax": 12}, 0)]:
        projector = Projector(DIPOLES.pick(["M1"]), **options).fit(epochs)
        assert projector.orientations_[0, axis] > 0.95


@both
def test_mnes_functions_take_the_output(Projector, eeg):
    sources = Projector(DIPOLES).fit_transform(eeg)
    filtered = sources.copy().filter(20, 40).get_data()
    assert filtered.var() < 0.5 * sources.get_data().var()
    assert sources.compute_tfr("morlet", [20.0], n_cycles=3).shape == (12, 3, 1, 200)
    coherence = spectral_connectivity_epochs(sources, fmin=10, faverage=True)
    assert coherence.names == DIPOLES.names
    assert 0 < coherence.get_data("dense")[1, 0, 0] < 0.3


def test_a_pipeline_finds_the_direction_from_sensors():
    dipoles = DIPOLES.pick(["V1", "M1"])
    sources = mne_dcm.simulation.simulate_network(dipoles.names, forward=["V1 -> M1"])
    epochs = mne_dcm.simulation.project_to_sensors(
        sources, dipoles, known.sensors("eeg")
    )
    true, reverse = (
        make_pipeline(
            LeadFieldProjector(dipoles), mne_dcm.CrossSpectralDCM(forward=[connection])
        ).fit(epochs)[-1]
        for connection in ("V1 -> M1", "M1 -> V1")
    )
    assert true.free_energy_ > reverse.free_energy_ + 3


@both
def test_twin_sources_warn_and_are_recorded(Projector, eeg):
    twins = Dipoles({"a": (-40, -20, 50), "b": (-40, -20, 50)})
    with pytest.warns(RuntimeWarning, match="cannot tell apart 'a' from 'b'"):
        projector = Projector(twins).fit(eeg)
    assert len(projector.warnings_) == 1
    with pytest.raises(ValueError, match="Leakage cannot be corrected"):
        Projector(twins, leakage_correction=True).fit(eeg)


def test_data_that_the_filters_do_not_fit_are_refused(eeg):
    with pytest.raises(NotFittedError):
        LeadFieldProjector(DIPOLES).transform(eeg)
    projector = LeadFieldProjector(DIPOLES).fit(eeg)
    with pytest.raises(ValueError, match="'Cz' is missing or bad"):
        projector.transform(eeg.copy().drop_channels(["Cz"]))
    with pytest.raises(ValueError, match="projector.*did not allow for"):
        projector.transform(eeg.copy().add_proj(mne.compute_proj_epochs(eeg, n_eeg=1)))
    with pytest.raises(ValueError, match="NaN"):
        projector.transform(eeg.copy().apply_function(lambda x: x * np.nan, "Cz"))
    with pytest.raises(TypeError, match="got ndarray"):
        projector.transform(eeg.get_data())
    with pytest.raises(ValueError, match="no MEG or EEG"):
        projector.fit(projector.transform(eeg))
    with pytest.raises(ValueError, match="No epochs are left"):
        projector.fit(eeg.drop(range(12)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dipoles": known.POSITIONS}, "must be Dipoles"),
        ({"reg": -1}, "reg must be at least"),
        ({"reg": 0, "tmax": 0.005}, "singular"),
        ({"weight_norm": "unit"}, "weight_norm must be"),
        ({"leakage_correction": "yes"}, "leakage_correction must be"),
        ({"fmin": 8, "fmax": 120}, "Nyquist"),
        ({"fmin": 0.2, "fmax": 4}, "Too few samples"),
        ({"tmin": 3}, "window"),
    ],
)
def test_bad_arguments(eeg, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        BeamformerProjector(**({"dipoles": DIPOLES} | options)).fit(eeg)


@both
def test_closing_the_eyes_raises_occipital_alpha(Projector, real):
    dipoles = Dipoles({"V1": (0, -85, 5), "PFC": (0, 45, 25)})
    sources = Projector(dipoles).fit_transform(
        real.resting_epochs(1).filter(2, 40, method="iir")
    )
    closed, opened = (
        sources[name].compute_psd(fmin=8, fmax=13).get_data().mean(axis=(0, 2))
        for name in ("closed", "open")
    )
    assert closed[0] / opened[0] > max(5, closed[1] / opened[1])
