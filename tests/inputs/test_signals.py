import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mne_dcm.inputs import pick_channels, read_signals

INFO = mne.create_info(
    ["A", "B", "M", "EOG", "STI", "speech"],
    100.0,
    ["eeg", "eeg", "mag", "eog", "stim", "misc"],
)
CHANGED = ["A -> B"]


@pytest.fixture
def epochs():
    data = np.random.default_rng(0).normal(size=(6, 6, 50))
    events = np.column_stack([np.arange(6) * 50, np.zeros(6, int), [1, 2, 3] * 2])
    event_id = {"left/loud": 1, "left/soft": 2, "right/loud": 3}
    metadata = pd.DataFrame({"load": [1, 1, 1, 3, 3, 3], "drug": [*"bacbac"]})
    return mne.EpochsArray(data, INFO, events, -0.2, event_id, metadata=metadata)


def per_epoch(epochs, key, y=None):
    modulations = {key: CHANGED}
    conditions = read_signals(epochs, y, modulations=modulations).conditions
    design = conditions.design(modulations)
    columns = design.matrix[conditions.index].T.tolist()
    return dict(zip(design.effects, columns, strict=True))


def test_effects_from_events_metadata_and_y(epochs):
    assert per_epoch(epochs, "loud") == {"loud": [1, 0, 1] * 2}
    assert per_epoch(epochs, "loud/left") == {"loud/left": [1, 0, 0] * 2}
    assert per_epoch(epochs, "load") == {"load": [1, 1, 1, 3, 3, 3]}
    assert per_epoch(epochs, "drug") == {
        "drug=b": [1, 0, 0] * 2,
        "drug=c": [0, 0, 1] * 2,
    }
    assert per_epoch(epochs, 7, [7, 7, 2, 2, 7, 2]) == {"7": [1, 1, 0, 0, 1, 0]}
    doses = [0.5, -1, 0, 0, 2, 0.5]
    assert per_epoch(epochs, "dose", pd.DataFrame({"dose": doses})) == {"dose": doses}
    assert per_epoch(epochs, "dose", pd.Series(doses, name="dose")) == {"dose": doses}


def test_an_empty_effect_splits_and_changes_nothing(epochs):
    assert len(read_signals(epochs).conditions) == 3
    conditions = read_signals(epochs, modulations={"load": []}).conditions
    assert len(conditions) == 6
    assert conditions.design({"load": []}).effects == []


@pytest.mark.parametrize(
    ("key", "y", "message"),
    [
        ("loadd", None, "Did you mean 'load'"),
        ("a", ["a"] * 6, "same in every condition"),
        ("a", ["a", "b"], "there are 6 epochs"),
        ("a", np.zeros((6, 2)), "Give a vector"),
        (1, [0, 1, np.nan, 0, 1, 0], "missing"),
    ],
)
def test_bad_effects(epochs, key, y, message):
    with pytest.raises(ValueError, match=message):
        per_epoch(epochs, key, y)


def test_rejected_epochs_leave_y_aligned():
    data = np.random.default_rng(0).normal(size=(6, 600))
    data[0, 110] = 1e3
    events = np.column_stack([np.arange(5) * 100, np.zeros(5, int), np.ones(5, int)])
    raw = mne.io.RawArray(data, INFO)
    lazy = mne.Epochs(raw, events, None, 0, 0.5, None, reject={"eeg": 100})
    signals = read_signals(lazy, [*"abcde"])
    assert signals.conditions.names == [*"acde"]
    assert_array_equal(signals.data[:, 0, 0], data[0, [0, 200, 300, 400]])
    assert len(lazy.events) == 5


@pytest.mark.parametrize(
    ("picks", "named", "chosen"),
    [
        (None, (), [0, 1, 2]),
        (None, ["speech"], [0, 1, 2, 5]),
        ("meg", (), [2]),
        (["speech", "eeg"], (), [5, 0, 1]),
        (np.array([1, -1]), (), [1, 5]),
        (slice(2), (), [0, 1]),
    ],
)
def test_picks(picks, named, chosen):
    assert pick_channels(INFO, picks, named) == chosen


@pytest.mark.parametrize(
    ("picks", "named", "message"),
    [
        ("speach", (), "Did you mean 'speech'"),
        ([9], (), "there are 6 channels"),
        (["B"], (), "No good channel"),
        (None, ["B"], r"is in info\['bads'\]"),
    ],
)
def test_bad_picks(picks, named, message):
    info = INFO.copy()
    info["bads"] = ["B"]
    with pytest.raises(ValueError, match=message):
        pick_channels(info, picks, named)


@pytest.mark.parametrize("window", [(-0.2, -0.05), (0.1, 0.29), (None, 0.013)])
def test_windows_are_those_of_crop(epochs, window):
    signals, cropped = read_signals(epochs).crop(*window), epochs.copy().crop(*window)
    assert_array_equal(signals.data, cropped.get_data([0, 1, 2]))


@pytest.mark.parametrize("window", [(-0.5, 0.1), (0, 1), (0.2, 0.1)])
def test_windows_outside_the_data(epochs, window):
    with pytest.raises(ValueError, match="-0.2 to 0.29 s"):
        read_signals(epochs).crop(*window)


def test_other_input_is_refused(epochs):
    with pytest.raises(TypeError, match="got str"):
        read_signals("sub-01-epo.fif")
    with pytest.raises(TypeError, match="got EpochsSpectrum"):
        read_signals(epochs.compute_psd())
    with pytest.raises(ValueError, match="with sfreq"):
        read_signals(epochs.get_data())
    with pytest.raises(ValueError, match="contradicts"):
        read_signals(epochs, sfreq=200)
    with pytest.raises(ValueError, match="SourceEstimates only"):
        read_signals(epochs, labels=[])
    with pytest.raises(ValueError, match="complex"):
        read_signals(epochs.apply_hilbert())
