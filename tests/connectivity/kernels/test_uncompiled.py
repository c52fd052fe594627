"""Python checks every index, which compiled code does not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm.connectivity.kernels import (
    correlation,
    embedding,
    information,
    lattice,
    neighbors,
    phase_locking,
    synchrony,
)
from mne_dcm.features import analytic
from mne_dcm.models import areas

MODULES = (
    *(analytic, areas, correlation, embedding, information),
    *(lattice, neighbors, phase_locking, synchrony),
)
DATA = np.random.default_rng(0).standard_normal((1, 8, 70)).cumsum(axis=2)
DATA[:, :2] = DATA[:, :2].round()
EMBEDDING = {"sfreq": 1, "dimension": 2, "delay": 2, "n_neighbors": 3}


def short_run():
    noise = np.random.default_rng(0).standard_normal((2520, 2))
    lags, slow = np.full((2, 2), 10), np.array([0.8, 0.5])
    return areas.integrate_areas(np.array([[0, 0.3], [0, 0]]), lags, slow, noise)


@pytest.mark.parametrize(
    "compute",
    [
        lambda: mne_dcm.mutual_information(DATA, sfreq=1).get_data(),
        lambda: mne_dcm.phase_locking_value(DATA, sfreq=1, ratio=(2, 3)).get_data(),
        lambda: mne_dcm.phase_locking_value(
            DATA.reshape(1, 1, -1)[..., :540] + DATA[:, :5, :1] * np.arange(540) % 7,
            sfreq=1,
            freqs=[0.05, 0.3],
            phase="morlet",
        ).get_data(),
        lambda: mne_dcm.cross_correlation(
            DATA.reshape(2, 4, -1), sfreq=1, fmin=0.1, max_lag=20, output="function"
        ).get_data(),
        lambda: mne_dcm.generalized_synchrony(DATA, **EMBEDDING).get_data(),
        lambda: mne_dcm.generalized_synchrony(DATA[:, 1:3], **EMBEDDING).get_data(),
        short_run,
    ],
)
def test_kernels_give_the_same_in_plain_python(compute, monkeypatch):
    compiled = compute()
    for module in MODULES:
        for name, value in list(vars(module).items()):
            if hasattr(value, "py_func"):
                monkeypatch.setattr(module, name, value.py_func)
    assert_allclose(compute(), compiled, atol=1e-9)
