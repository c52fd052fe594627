"""Picks, positions and projectors mean what they mean in MNE, or a warning says so."""

import mne
import numpy as np
import pytest
from mne_connectivity import envelope_correlation
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm.inputs import read_signals
from mne_dcm.inputs.cross_spectra import read_cross_spectra
from validation.overlap import cut, noise

TYPES = ["fnirs_od", "hbo", "fnirs_cw_amplitude", "eyegaze", "grad", "grad", "stim"]


@pytest.mark.parametrize("picks", [None, "data", "fnirs", "eyetrack", "planar2"])
def test_picks_are_mnes(picks):
    names = ["a", "b", "c", "d", "MEG 0112", "MEG 0113", "e"]
    raw = mne.io.RawArray(noise(7, 1, 0).get_data(), mne.create_info(names, 100, TYPES))
    assert read_signals(raw, picks=picks).names == raw.pick(picks or "data").ch_names


def test_positions_that_mean_other_channels_warn():
    epochs = cut(noise(4, 4, 0), 1.0, 0.0)
    epochs.info["bads"] = ["B"]
    pair = {"indices": ([0], [2])}
    with pytest.warns(RuntimeWarning, match="2 is 'D'.* it is 'C'"):
        result = mne_dcm.cross_correlation(epochs, **pair)
    assert "2 is 'D'" in result.attrs["warnings"]
    with pytest.warns(RuntimeWarning, match="2 is 'D'.* it is 'C'"):
        mne_dcm.surrogate_test(
            lambda data, indices: envelope_correlation(data), epochs, n_surrogates=2,
            method="shift", **pair,
        )  # fmt: skip
    mne_dcm.cross_correlation(epochs, picks=["D", "C", "A"], **pair)
    epochs.info["bads"] = []
    epochs.set_channel_types({"A": "ecog"})
    for picks in (["eeg", "ecog"], "data"):
        result = mne_dcm.cross_correlation(epochs, picks=picks, verbose="error", **pair)
        assert bool(result.attrs["warnings"]) == (picks != "data")


def test_a_bad_channel_that_is_picked_by_name_warns():
    raw = noise(3, 2, 0)
    raw.info["bads"] = ["B"]
    with pytest.warns(RuntimeWarning, match=r"picks holds \['B'\]"):
        assert mne_dcm.cross_correlation(raw, picks=list("ABC")).names == ["A", "C"]


def test_a_raws_projectors_are_applied_as_in_its_epochs():
    raw = noise(5, 4, 0)
    raw.info["bads"] = ["E"]
    raw.set_eeg_reference(projection=True)
    expected = raw.copy().apply_proj().get_data(["C", "A"])
    raw.apply_function(lambda values: values * np.nan, "E")
    assert_allclose(read_signals(raw, picks=["C", "A"]).data[0], expected, atol=1e-12)
    assert not raw.proj


@pytest.mark.parametrize("wrap", [list, tuple, iter])
def test_label_time_courses_are_epochs(wrap):
    courses = np.random.default_rng(0).normal(size=(6, 3, 50))
    result = mne_dcm.cross_correlation(wrap(courses), sfreq=100.0).get_data("dense")
    assert_allclose(result, np.mean([np.corrcoef(epoch) for epoch in courses], axis=0))
    with pytest.raises(ValueError, match="Epoch 1 is not an array of the first"):
        read_signals(wrap([courses[0], courses[1, :, 1:]]), sfreq=100.0)


def test_the_info_of_a_cross_spectrum_gives_types_and_bad_channels():
    epochs = cut(noise(4, 4, 0), 1.0, 0.0).apply_baseline((None, None))
    csd = mne.time_frequency.csd_fourier(epochs, 4, 20)
    info = epochs.set_channel_types({"A": "ecog"}).info
    info["bads"] = ["C"]
    assert read_cross_spectra(csd, "eeg", 4, 20, info).names == ["B", "D"]
