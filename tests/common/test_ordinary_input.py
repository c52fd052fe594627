"""The faults and oddities that ordinary recordings have, for every estimator."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm.inputs import read_signals


def strength(fit):
    return fit.get_connectivity().get_data("dense")[0, 1]


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data * 1e-13,
        lambda data: data * 1e6,
        lambda data: data.astype(np.float32),
        lambda data: data + 100 * data.std(),
    ],
    ids=["tiny", "huge", "float32", "offset"],
)
def test_unit_precision_and_offset(case, change):
    fit = case.make().fit(case.rebuild(change(case.epochs.get_data())))
    case.assert_same(fit)
    assert_allclose(strength(fit), strength(case.fit), rtol=0.02)


def test_bad_and_other_channels_are_left_out(case):
    data = case.epochs.get_data()
    extra = np.full((len(data), 3, data.shape[-1]), np.nan)
    names, types = (
        ["bad", "EOG", "STI", "A", "B"],
        ["eeg", "eog", "stim", "misc", "eeg"],
    )
    epochs = case.rebuild(np.hstack([extra, data]), names, types)
    epochs.info["bads"] = ["bad"]
    case.assert_same(case.make().fit(epochs))


def test_lazy_epochs_with_rejections(case):
    clean = case.epochs
    data, codes = clean.get_data(), clean.events[:, 2]
    limit = 2 * np.ptp(data)
    spoiled = data[:3] + 5 * limit * (np.arange(data.shape[-1]) == 9)
    data, codes = np.concatenate([spoiled, data]), np.concatenate([[2, 2, 1], codes])
    onsets = np.arange(len(data)) * data.shape[-1] - round(clean.tmin * 250)
    lazy = mne.Epochs(
        mne.io.RawArray(np.hstack(data), clean.info),
        np.column_stack([onsets, 0 * onsets, codes]),
        clean.event_id, clean.tmin, clean.tmax, baseline=None, reject={"eeg": limit},
    )  # fmt: skip
    case.assert_same(case.make().fit(lazy))
    assert not lazy.preload
    assert len(lazy.events) == len(data)


def test_a_generator_of_source_estimates(case):
    epochs = case.epochs
    listed = [
        mne.VolSourceEstimate(data, [np.array([3, 7])], epochs.tmin, 1 / 250)
        for data in epochs.get_data()
    ]
    stcs, names = (stc for stc in listed), read_signals(listed).names
    y = np.array(["rest", "task"])[epochs.events[:, 2] - 1]
    estimator = case.make(*names)
    if "polarity" in estimator.get_params():
        estimator.set_params(polarity=0.95)
    case.assert_same(estimator.fit(stcs, y), names=names)
    with pytest.raises(ValueError, match="generator"):
        estimator.fit(stcs, y)


@pytest.mark.parametrize("sfreq", [600.615, 1000.0])
def test_the_sampling_rate_changes_little(case, sfreq):
    epochs = case.epochs.resample(sfreq)
    pair = []
    for data in (epochs, case.epochs):
        fit = case.make().fit(data)
        rival = case.make(effect=None, **{case.connections: None}, verbose="error")
        pair.append((fit, fit.free_energy_ - rival.fit(data).free_energy_))
    (fast, fast_evidence), (slow, slow_evidence) = pair
    assert fast_evidence == pytest.approx(slow_evidence, rel=0.15, abs=1.5)
    rows = slow.parameters_.find(source="A", target="B")
    errors = (fast.posterior_.mean - slow.posterior_.mean)[rows]
    assert (abs(errors) < slow.posterior_.sd[rows]).all()
    assert_allclose(fast.posterior_.sd[rows], slow.posterior_.sd[rows], rtol=0.25)


def test_a_window_before_zero(case):
    epochs = case.epochs.shift_time(-4.0)
    estimator = case.make(tmin=np.float64(epochs.tmin), tmax=epochs.tmax)
    for name in {"onset"} & set(estimator.get_params()):
        estimator.set_params(**{name: -3.94})
    if "baseline" in estimator.get_params():
        estimator.set_params(baseline=(None, -4.0), tmin=None, tmax=None)
    fit = estimator.fit(epochs)
    assert strength(fit) == pytest.approx(strength(case.fit), rel=0.3)


def test_a_flipped_source(case):
    fit = case.make().fit(case.epochs.apply_function(lambda x: -x, "B"))
    assert strength(fit) == pytest.approx(strength(case.fit), rel=0.1)


def test_numpy_integers(dcm):
    options = {"max_iter": np.int64(200), "random_state": np.int32(0)}
    fit = dcm.make(picks=np.array([0, 1]), n_starts=np.int64(3), **options)
    assert strength(fit.fit(dcm.epochs)) == pytest.approx(strength(dcm.fit), rel=0.1)


def test_three_unequal_conditions_and_a_covariate(dcm):
    epochs = dcm.epochs[5:]
    is_task = epochs.events[:, 2] == 2
    y = np.where(is_task, "task", np.where(np.arange(len(epochs)) % 2, "rest", "other"))
    named = dcm.make().fit(epochs, y)
    assert named.conditions_ == ["other", "rest", "task"]
    assert strength(named) == pytest.approx(strength(dcm.fit), rel=0.5)
    epochs.metadata = pd.DataFrame(
        {"dose": pd.Series(y).map({"task": 1.0, "rest": 0.0, "other": 1e-6})}
    )
    graded = dcm.make(effect="dose").fit(epochs)
    assert strength(graded) == pytest.approx(strength(named), rel=0.05)


def test_one_source_and_no_connections(case):
    for picks in (["A"], None):
        lone = case.make(
            effect=None, picks=picks, verbose="error", **{case.connections: []}
        )
        fit = lone.fit(case.epochs)
        assert fit.source_names_ == (picks or ["A", "B"])
        assert np.isfinite(fit.free_energy_)
        assert not np.triu(fit.get_connectivity().get_data("dense"), 1).any()
        assert fit.simulate(2).ch_names == fit.source_names_
        assert fit.plot_fit().axes


def test_stopping_early_warns_and_is_recorded(dcm):
    with pytest.warns(RuntimeWarning) as caught:
        fit = dcm.make(max_iter=1).fit(dcm.epochs)
    assert not fit.converged_
    assert "Raise max_iter" in " ".join(fit.warnings_)
    assert [str(warning.message) for warning in caught] == fit.warnings_


@pytest.mark.parametrize(
    ("connection", "message"),
    [("a -> B", "Did you mean 'A'"), ("A => B", "Malformed")],
)
def test_bad_connections(case, connection, message):
    with pytest.raises(ValueError, match=message):
        case.make(**{case.connections: [connection]}).fit(case.epochs)


@pytest.mark.parametrize(
    ("modulations", "message"),
    [({"tsak": ["A -> B"]}, "Did you mean 'task'"), ({"task": ["B -> A"]}, "absent")],
)
def test_bad_effects(dcm, modulations, message):
    with pytest.raises(ValueError, match=message):
        dcm.make(modulations=modulations).fit(dcm.epochs)


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (np.s_[3, 1, 5], np.nan, "NaN"),
        (np.s_[3, 1, 5], np.inf, "infinite"),
        (np.s_[:, 1], 2, "flat"),
    ],
)
def test_bad_values(case, where, value, message):
    data = case.epochs.get_data()
    data[where] = value
    with pytest.raises(ValueError, match=f"'B'.*{message}"):
        case.make().fit(case.rebuild(data))


def test_too_little_data(case):
    with pytest.raises(ValueError, match="No epochs"):
        case.make().fit(case.epochs.drop(np.ones(len(case.epochs), bool)))
    with pytest.raises(ValueError, match="(?i)too few|too short|longer"):
        case.make().fit(case.epochs.crop(0, 0.012))


def test_a_band_past_nyquist(case):
    known = case.make().get_params()
    past = {"fmax": 130, "freqs": [20, 60, 130], "bands": (4, 130)}
    with pytest.raises(ValueError, match="Nyquist"):
        case.make(**{key: past[key] for key in past.keys() & known}).fit(case.epochs)


def test_too_many_sources(case):
    noise = np.random.default_rng(0).normal(
        size=np.array(case.epochs.get_data().shape) * [1, 20, 1]
    )
    epochs = case.rebuild(noise, ["A", "B", *map(str, range(38))])
    with pytest.raises(ValueError, match="40 .*picks.*max_sources"):
        case.make().fit(epochs)


def test_evidences_of_different_data_do_not_compare(case):
    other = case.make().fit(case.epochs[1:])
    with pytest.raises(ValueError, match="differ"):
        mne_dcm.compare_models({"all": case.fit, "fewer": other})
