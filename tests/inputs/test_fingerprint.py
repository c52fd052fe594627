"""Recognising the samples that a fit has seen."""

import mne
import numpy as np
import pytest

from mne_dcm.inputs.fingerprint import fingerprint


def epochs_of(seed):
    data = np.random.default_rng(seed).standard_normal((6, 7, 200))
    return mne.EpochsArray(data, mne.create_info(list("ABCDEFG"), 100.0, "eeg"))


FORMS = {
    "epochs": lambda epochs: epochs,
    "raw": lambda epochs: mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info),
    "average": lambda epochs: epochs.average(),
    "averages": lambda epochs: {"a": epochs[:3].average(), "b": epochs[3:].average()},
    "power": lambda epochs: epochs.compute_tfr("morlet", [10.0, 20.0], n_cycles=3),
    "sources": lambda epochs: [
        mne.VolSourceEstimate(data, [np.arange(7)], 0, 0.01)
        for data in epochs.get_data()
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_samples_match_and_others_do_not(form):
    found = fingerprint(FORMS[form](epochs_of(0)))
    scaled = epochs_of(0).apply_function(lambda data: 1e-6 * data)
    if form != "sources":
        scaled.reorder_channels(list("GFEDCBA"))
    assert found.is_same(fingerprint(FORMS[form](scaled)))
    assert not found.overlaps(fingerprint(FORMS[form](epochs_of(1))))


def test_flat_stretches_and_generators_match_nothing():
    one, other = epochs_of(0), epochs_of(1)
    one.get_data(copy=False)[0] = other.get_data(copy=False)[0] = 0
    assert not fingerprint(one).overlaps(fingerprint(other))
    assert fingerprint(iter(FORMS["sources"](one))) is None
