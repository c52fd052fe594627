"""Geometry that is missing, in another frame, or not the same throughout."""

import re

import mne
import numpy as np
import pytest
from scipy import sparse

import mne_dcm
from mne_dcm.inputs.evoked import read_averages
from mne_dcm.inputs.info import info_from_plain
from mne_dcm.io.codec import decode, encode
from mne_dcm.sources.forward import compute_gain
from validation import sources as known

DIPOLES = mne_dcm.Dipoles(known.POSITIONS)


def warnings_of(info, dipoles=DIPOLES):
    return " ".join(compute_gain(dipoles, info, info["ch_names"]).warnings)


def lowered(millimetres):
    info = known.sensors("neuromag/4")
    info["dev_head_t"]["trans"][2, 3] += millimetres / 1000
    return info


def recording(info):
    data = np.random.default_rng(0).normal(size=(4, info["nchan"], 100))
    return mne.EpochsArray(1e-12 * data, info)


def test_meg_with_no_head_position():
    info = lowered(0)
    assert not warnings_of(info)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    with pytest.warns(RuntimeWarning) as caught:
        projector = mne_dcm.LeadFieldProjector(DIPOLES).fit(recording(info))
    assert "is the identity" in projector.warnings_[0] == str(caught[0].message)


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda x, y, z: (y, -x, z), "'T8' is not to the right of 'T7'"),
        (lambda x, y, z: (x, y - 0.02, z - 0.04), "seem to be in MNI|do not fit"),
    ],
    ids=["nose along x", "origin of MNI"],
)
def test_electrodes_in_another_frame(move, message):
    info = known.sensors("eeg")
    assert not warnings_of(info)
    places = {ch["ch_name"]: np.array(move(*ch["loc"][:3])) for ch in info["chs"]}
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    assert re.search(message, warnings_of(info))


def test_a_forward_of_another_head_position():
    dipoles = mne_dcm.Dipoles(known.POSITIONS, fwd=known.forward(lowered(0)))
    assert not warnings_of(lowered(1), dipoles)
    assert "15 mm between the Forward and" in warnings_of(lowered(15), dipoles)


def test_a_head_that_moved_between_recordings():
    first, second = recording(lowered(0)), recording(lowered(15))
    averages = read_averages({"a": first.average(), "b": second.average()})
    assert "15 mm between 'a' and 'b'" in averages.warnings[0]
    with pytest.warns(RuntimeWarning, match="15 mm between the fit and these"):
        mne_dcm.LeadFieldProjector(DIPOLES).fit(first).transform(second)
    grid = mne_dcm.Dipoles.grid(40.0)
    with pytest.warns(RuntimeWarning, match="15 mm between the epochs and the base"):
        mne_dcm.localize_band_power(first, grid, fmin=8, fmax=30, baseline=second)


def test_the_record_of_maxwell_filtering_survives(tmp_path):
    info, matrix = lowered(0), sparse.csc_array(np.diag([1.0, 2.0, 3.0]))
    with info._unlock():
        info["cross_talk"] = {"decoupler": matrix, "ch_names": info["ch_names"][:3]}
    names = mne.create_info(DIPOLES.names, 200.0, "seeg")
    simulated = mne_dcm.simulation.project_to_sensors(recording(names), DIPOLES, info)
    for own in (simulated.info, decode(encode(info, []), [], None)):
        own.save(tmp_path / "a-info.fif", overwrite=True)
        read = mne.io.read_info(tmp_path / "a-info.fif")["cross_talk"]["decoupler"]
        np.testing.assert_array_equal(read.toarray(), matrix.toarray())
    # As in older files, where the matrix is lost.
    info_from_plain(info.to_json_dict()).save(tmp_path / "old-info.fif")
