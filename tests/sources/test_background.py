import mne
import numpy as np

from mne_dcm.sources.background import background_covariance
from validation import sources


def test_it_is_the_covariance_of_sources_at_random_places():
    montage = mne.channels.make_standard_montage("colin27_1020")
    info = mne.create_info(montage.ch_names[:60:2], 100, "eeg").set_montage(montage)
    places = np.random.default_rng(0).normal(size=(150, 3))
    places *= 45 / np.linalg.norm(places, axis=1, keepdims=True)
    forward = sources.forward(info, dict(enumerate(places + [0, -18, 20])))
    gain = sources.gain_of(forward, info.ch_names).reshape(30, -1)
    centring = np.eye(30) - 1 / 30
    found, truth = (
        (centring @ matrix @ centring)[np.triu_indices(30, 1)]
        for matrix in (background_covariance(info, info.ch_names), gain @ gain.T)
    )
    assert np.corrcoef(found, truth)[0, 1] > 0.95


def test_sensors_with_no_position_have_none():
    info = mne.create_info(["a", "b"], 100, "eeg")
    assert background_covariance(info, info.ch_names) is None
