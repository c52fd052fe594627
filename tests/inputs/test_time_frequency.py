import mne
import numpy as np
import pandas as pd
import pytest
from mne.time_frequency import AverageTFRArray

from mne_dcm.inputs.time_frequency import holds_averages, read_average_tfrs, read_tfr


@pytest.fixture
def epochs():
    data = np.random.default_rng(0).standard_normal((4, 3, 200))
    events = np.c_[np.arange(4) * 200, np.zeros(4, int), [2, 1, 2, 1]]
    return mne.EpochsArray(
        data,
        mne.create_info(["A", "B", "C"], 100.0, "eeg"),
        events,
        -0.5,
        {"rest": 1, "task": 2},
        metadata=pd.DataFrame({"load": [0, 0, 1, 1]}),
    )


def transform(epochs, **settings):
    return epochs.compute_tfr("morlet", [10.0, 20.0], n_cycles=3, **settings)


def test_epochs_are_a_read_only_view_with_their_conditions(epochs):
    tfr = transform(epochs, output="complex", decim=2)
    read = read_tfr(tfr, modulations={"load": []})
    assert np.shares_memory(read.data, tfr.data)
    assert tfr.data.flags.writeable
    assert not read.data.flags.writeable
    assert read.sfreq == 50
    assert read.conditions.names[read.conditions.index[2]] == "task/load=1"
    assert not read.is_phase
    assert read_tfr(transform(epochs, output="phase")).is_phase


def test_bad_channels_are_left_out_and_others_are_checked(epochs):
    tfr = transform(epochs)
    tfr.data[0, 1, 0, 0] = np.nan
    with pytest.raises(ValueError, match="'B' holds NaN"):
        read_tfr(tfr)
    tfr.info["bads"] = ["B"]
    np.testing.assert_array_equal(read_tfr(tfr).data, tfr.data[:, [0, 2]])
    tfr.data[:, 2] = 0
    with pytest.raises(ValueError, match="'C' is flat"):
        read_tfr(tfr)


def test_other_input_is_refused(epochs):
    with pytest.raises(TypeError, match="Expected an EpochsTFR"):
        read_tfr(epochs)
    with pytest.raises(ValueError, match="3 tapers"):
        read_tfr(epochs.compute_tfr("multitaper", [20.0], output="complex"))
    with pytest.raises(TypeError, match="AverageTFR for each condition"):
        read_average_tfrs({"rest": epochs})


def test_averages_are_matched_by_channel_name(epochs):
    task, rest = (transform(epochs[name]).average() for name in ("task", "rest"))
    turned = rest.copy().reorder_channels(["C", "B", "A"])
    turned.info["bads"] = ["B"]
    read = read_average_tfrs({"task": task, "rest": turned})
    assert (read.names, read.conditions.names) == (["A", "C"], ["task", "rest"])
    np.testing.assert_array_equal(read.data[1], rest.data[[0, 2]])
    np.testing.assert_array_equal(read.nave, [2, 2])
    assert holds_averages([task])
    assert not holds_averages(epochs)


def test_averages_must_be_alike(epochs):
    tfr = transform(epochs).average()
    for other, message in [
        (tfr.copy().crop(0, 1), "other times"),
        (tfr.copy().pick(["A"]), "lacks the channels"),
        (tfr.copy().apply_baseline((None, 0)), "baseline-corrected"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_average_tfrs({"a": tfr, "b": other})
    with pytest.raises(ValueError, match="distinct names"):
        read_average_tfrs([tfr, tfr])
    named = read_average_tfrs([tfr, tfr], ["a", "b"])
    assert (named.conditions.names, len(named.data)) == (["a", "b"], 2)


def test_the_rate_is_that_of_the_times(epochs):
    data = np.random.default_rng(0).random((3, 1, 5))
    tfr = AverageTFRArray(epochs.info, data, np.arange(5) / 20, [10.0])
    assert read_average_tfrs(tfr).sfreq == pytest.approx(20)
    uneven = AverageTFRArray(epochs.info, data, np.arange(5.0) ** 2, [10.0])
    with pytest.raises(ValueError, match="evenly spaced"):
        read_average_tfrs(uneven)
