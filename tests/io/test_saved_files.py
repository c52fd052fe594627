"""Files that earlier releases wrote. They are never regenerated."""

import json
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_dcm
from mne_dcm.estimators.base import BaseDCM
from mne_dcm.io.hdf5 import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "data" / "saved"
FILES = sorted(FOLDER.glob("*.h5"))


def contents(path):
    with h5py.File(path) as file:
        tree = json.loads(file["tree"][()].tobytes())
        arrays = [file[f"arrays/{i}"][()] for i in range(file.attrs["n_arrays"])]
        return file.attrs["version"], tree, arrays


def test_every_class_that_saves_has_a_file_of_the_current_version():
    public = {
        name for name in mne_dcm.__all__ if hasattr(getattr(mne_dcm, name), "save")
    }
    found = {
        tree["class"]
        for version, tree, _ in map(contents, FILES)
        if version == FORMAT_VERSION
    }
    assert public - found == set()


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_opens_whole_and_works(path, tmp_path):
    result = mne_dcm.read_dcm(path)
    assert len(result.summary())
    if isinstance(result, BaseDCM):
        assert result.predict() is not None
        assert isinstance(result.simulate(1), mne.BaseEpochs)
        assert result.get_connectivity().names == result.source_names_
        assert result.plot_fit().axes
    result.save(tmp_path / path.name)
    old, new = contents(path), contents(tmp_path / path.name)
    if old[0] == FORMAT_VERSION:
        # Later arguments get their defaults on reading; nothing else may be new.
        arguments = result.get_params() if isinstance(result, BaseDCM) else {}
        kept = [
            k for k in new[1]["value"] if k in old[1]["value"] or k not in arguments
        ]
        assert kept == list(old[1]["value"])
        for before, after in zip(old[2], new[2], strict=True):
            assert_array_equal(before, after)


@pytest.mark.parametrize("name", ["cross-spectral", "cross-spectral-dipoles"])
def test_saved_parameters_still_mean_the_same_spectra(name):
    fit = mne_dcm.read_dcm(FOLDER / f"v1-{name}-dcm.h5")
    stored = fit.predict()[fit.conditions_[0]].get_data(12.0)
    again = fit.derive("cross_spectrum", space="channels", freqs=[12.0], n_samples=4)
    assert_allclose(again.mean[..., 0], stored, atol=0.05 * np.abs(stored).max())
