"""Joins, as each vendor marks them, and runs of any length."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm.inputs import read_signals
from mne_dcm.inputs.breaks import event_rate
from mne_dcm.sources.covariance import covariance
from validation.overlap import as_raw, cut, noise


def marked(onsets, duration, text):
    return noise(2, 10, 0).set_annotations(mne.Annotations(onsets, duration, text))


@pytest.mark.parametrize(
    "text",
    [
        "boundary",
        "-99",
        "New Segment/",
        "DC Correction/",
        "Comment/boundary",
        "Comment/BAD boundary",
        "Amplifier reconnected",
    ],
)
def test_a_vendors_mark_is_a_join(text):
    # EEGLAB marks between two samples, for as long as the data that it cut out.
    raw = marked([2.995, 6.005], [1.5, 0], text)
    assert read_signals(raw).spans == [(0, 300), (300, 601), (601, 1000)]


def test_other_events_are_no_joins():
    raw = marked([3, 5], 0, ["word boundary", "Stimulus/S 99"])
    assert read_signals(raw).spans == [(0, 1000)]


def test_offsets_between_runs_correlate_nothing():
    rng = np.random.default_rng(0)
    runs = rng.normal(size=(2, 10, 500))
    raw = as_raw((runs + 20 * rng.normal(size=(10, 1))).reshape(2, -1))
    raw.set_annotations(mne.Annotations(5.0 * np.arange(1, 10), 0, "boundary"))
    expected = np.corrcoef((runs - runs.mean(axis=2, keepdims=True)).reshape(2, -1))
    assert_allclose(mne_dcm.cross_correlation(raw).get_data("dense"), expected)
    assert_allclose(covariance(read_signals(raw)), np.eye(2), atol=0.06)


def test_epochs_across_a_join_are_left_out():
    epochs = cut(marked([2.0, 4.5], 0, "boundary"), 2.0, 0.0).resample(50)
    signals = read_signals(epochs, list("abcde"))
    assert signals.conditions.names == list("abde")
    assert_allclose(signals.data, epochs.get_data()[[0, 1, 3, 4]])
    assert "400 of 500 good samples" in signals.warnings[0]
    assert "Every epoch" in read_signals(epochs[2]).warnings[0]


@pytest.mark.parametrize("sfreq", [100.0, 600.614990234375])
def test_the_rate_of_events_outlasts_resampling(sfreq):
    epochs = cut(as_raw(noise(2, 20, 0).get_data(), sfreq), 1.0, 0.0).resample(50)
    assert event_rate(epochs) == pytest.approx(sfreq, rel=1e-12)
    assert not len(epochs.annotations)
