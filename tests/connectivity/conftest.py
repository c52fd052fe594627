import mne
import numpy as np
import pytest

import mne_dcm
from validation.connectivity import autocorrelated

NAMES = ["EEG 001", "Oz..", "Fp1-F7", "Région/a"]
MEASURES = [
    "cross_correlation",
    "mutual_information",
    "generalized_synchrony",
    "phase_locking_value",
]


@pytest.fixture(params=MEASURES)
def measure(request):
    return getattr(mne_dcm, request.param)


@pytest.fixture
def data():
    """Four signals at 100 Hz, of which the third follows the first by 20 ms."""
    signals = autocorrelated((4, 4, 200), np.random.default_rng(0), 0.7)
    signals[:, 2] = 0.4 * signals[:, 2] + np.roll(signals[:, 0], 2, axis=-1)
    return signals


@pytest.fixture
def wrap():
    def make(data, names=NAMES, types="eeg", sfreq=100.0, **arguments):
        info = mne.create_info(list(names), sfreq, types)
        return mne.EpochsArray(data, info, **{"tmin": -1.0, **arguments})

    return make


@pytest.fixture
def epochs(data, wrap):
    return wrap(data)
