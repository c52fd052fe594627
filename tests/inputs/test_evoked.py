import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_dcm.estimators.evoked.stimulus import parse_stimulus
from mne_dcm.inputs.evoked import read_averages
from mne_dcm.simulation.network import specify_network


def _evoked(comment="a", nave=10, seed=0, names="ABC", **options):
    data = np.random.default_rng(seed).normal(size=(len(names), 50))
    info = mne.create_info(list(names), 250.0, "eeg")
    return mne.EvokedArray(data, info, comment=comment, nave=nave, **options)


def test_conditions_keep_their_order_and_channels_are_matched_by_name():
    first, second = _evoked("z", 30), _evoked("a", 10, 1)
    shuffled = second.copy().reorder_channels(list("CAB"))
    shuffled.info["bads"] = ["B"]
    averages = read_averages([first, shuffled])
    assert averages.conditions.names == ["z", "a"]
    assert averages.names == ["A", "C"]
    assert_array_equal(averages.nave, [30, 10])
    assert_array_equal(averages.data, [first.data[::2], second.data[::2]])
    assert first.info["bads"] == []
    assert read_averages({"x": first, 2: second}).conditions.names == ["x", "2"]


def test_averages_of_one_condition_are_pooled_by_their_trials():
    parts = [_evoked(nave=30), _evoked(nave=10, seed=1), _evoked(seed=2)]
    averages = read_averages(parts, ["same", "same", "other"])
    pooled = averages.conditions.position("same")
    assert_allclose(averages.data[pooled], mne.combine_evoked(parts[:2], "nave").data)
    assert averages.nave[pooled] == averages.conditions.counts[pooled] == 40
    table = read_averages(parts, pd.DataFrame({"load": [0.0, 0.5, 1.0]}))
    assert_allclose(
        table.conditions.design({"load": ["x"]}).matrix.ravel(), [0, 0.5, 1]
    )


def test_epochs_are_averaged_by_event():
    data = np.random.default_rng(0).normal(size=(5, 3, 50))
    events = np.column_stack([100 * np.arange(5), np.zeros(5, int), [1, 2, 1, 1, 2]])
    epochs = mne.EpochsArray(data, _evoked().info, events, -0.1, {"a": 1, "b": 2})
    ours, theirs = read_averages(epochs), epochs.average(by_event_type=True)
    assert_allclose(ours.data, [evoked.data for evoked in theirs])
    assert_array_equal(ours.nave, [3, 2])
    assert_allclose(ours.crop(0, 0.02).times, np.arange(6) / 250, atol=1e-12)


def _changed(row, value):
    evoked = _evoked()
    evoked.data[row] = value
    return evoked


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [_evoked(), _evoked()], "distinct comments"),
        (
            lambda: [_evoked(), _evoked("b", names="AB")],
            r"'b' lacks the channels \['C'",
        ),
        (lambda: [_evoked(), _evoked("b", tmin=-0.1)], "other times"),
        (lambda: _evoked(kind="standard_error"), "standard error"),
        (
            lambda: [
                _evoked(),
                _evoked("b").set_eeg_reference(projection=True).apply_proj(),
            ],
            "other projectors",
        ),
        (
            lambda: [_evoked(), _evoked("b").filter(None, 60, method="iir")],
            "another passband",
        ),
        (lambda: _changed(1, np.nan), "'B'"),
        (lambda: _changed(2, 0.0), "'C'"),
    ],
)
def test_averages_that_do_not_belong_together(make, message):
    with pytest.raises(ValueError, match=message):
        read_averages(make())


def test_other_kinds_of_input():
    with pytest.raises(TypeError, match="Cut epochs"):
        read_averages(mne.io.RawArray(_evoked().data, _evoked().info))
    with pytest.raises(TypeError, match="an Evoked for each condition"):
        read_averages({"a": _evoked(), "b": None})
    with pytest.raises(ValueError, match="do not apply"):
        read_averages(_evoked(), labels=[])
    assert read_averages(_changed(2, 0.0), allow_flat=True).names == list("ABC")


def test_the_stimulus_enters_the_bottom_of_the_hierarchy():
    def network(*forward):
        known = specify_network(["V1", "V2", "A1"], "cmc", {"forward": list(forward)})
        return known.circuit.network

    assert parse_stimulus(network("V1 -> V2"), None, 0.06, 0.01).inputs == [0, 2]
    assert parse_stimulus(network(), "V2", [0.06, 0.2], 0.01).inputs == [1]
    with pytest.raises(ValueError, match="No source receives"):
        parse_stimulus(network("V1 <-> V2", "V2 -> A1"), None, 0.06, 0.01)
    with pytest.raises(ValueError, match="several distinct"):
        parse_stimulus(network(), None, [0.06, 0.06], 0.01)
    with pytest.raises(TypeError, match="list of source names"):
        parse_stimulus(network(), [0], 0.06, 0.01)
