"""Overlap, joins, projectors, picks and MNE's circle plot, for every estimator."""

import mne
import numpy as np
import pytest
from matplotlib.patches import PathPatch

import mne_dcm

TAKE_RAW = mne_dcm.CrossSpectralDCM, mne_dcm.PhaseDCM, mne_dcm.PhaseCoupling


def cut_again(case, raw, onsets, codes):
    clean = case.epochs
    events = np.column_stack([onsets - round(clean.tmin * 250), 0 * onsets, codes])
    window = clean.tmin, clean.tmax
    return mne.Epochs(raw, events, clean.event_id, *window, None, on_missing="ignore")


def test_overlapping_epochs_count_once(case):
    clean = case.epochs
    size, codes = len(clean.times), clean.events[:, 2]
    raw = mne.io.RawArray(np.hstack(clean.get_data()), clean.info)
    onsets = np.rint(np.arange(0, len(clean) - 0.9, 0.25) * size).astype(int)
    epochs = cut_again(case, raw, onsets, 0 * onsets + 1)
    fit, once = (
        case.make(effect=None, verbose="error").fit(data)
        for data in (epochs, cut_again(case, raw, onsets[::4], 0 * codes + 1))
    )
    # A response needs only its window to lie apart, which may save more trials.
    if case.estimator in TAKE_RAW:
        assert fit.free_energy_ == pytest.approx(once.free_energy_)
    else:
        assert "good samples" in " ".join(fit.warnings_)
    assert fit.get_connectivity().n_epochs_used <= 2 * len(clean)


def test_an_epoch_across_a_vendors_join_is_left_out(case):
    clean = case.epochs
    data, size = clean.get_data(), len(clean.times)
    broken = data[0] + 50 * data.std() * (np.arange(size) >= size // 2)
    raw = mne.io.RawArray(np.hstack([broken, *data]), clean.info)
    raw.set_annotations(mne.Annotations(size // 2 / 250, 0, "New Segment/"))
    onsets, codes = size * np.arange(len(data) + 1), np.r_[1, clean.events[:, 2]]
    case.assert_same(case.make().fit(cut_again(case, raw, onsets, codes)))


def test_joined_runs_of_any_length(case):
    if case.estimator not in TAKE_RAW:
        with pytest.raises(TypeError, match="Raw"):
            case.make().fit(
                mne.io.RawArray(case.epochs.get_data()[0], case.epochs.info)
            )
        return
    epochs, estimator = case.epochs, case.make(effect=None, verbose="error")
    expected = estimator.fit(epochs, np.zeros(len(epochs))).posterior_
    rows = estimator.parameters_.find(source="A", target="B")
    for cuts, sds in ((0,), 0.05), ((0, 40, 190), 2.0):
        runs = [
            mne.io.RawArray(
                run[:, : run.shape[1] - cuts[index % len(cuts)]], epochs.info
            )
            for index, run in enumerate(epochs.get_data())
        ]
        fit = estimator.fit(mne.concatenate_raws(runs))
        errors = fit.posterior_.mean[rows] - expected.mean[rows]
        assert (abs(errors) < sds * expected.sd[rows]).all()
        assert fit.predict()
    short = mne.io.RawArray(epochs.get_data()[0, :, :20], epochs.info)
    whole = mne.io.RawArray(np.hstack(epochs.get_data()[:4]), epochs.info)
    n_good = whole.n_times + 30 * 20
    fit = estimator.fit(mne.concatenate_raws([whole, *[short] * 30]))
    assert f"of {n_good} good samples" in " ".join(fit.warnings_)


def test_a_projector_that_is_not_applied_is_named(case):
    epochs = case.epochs.set_eeg_reference(projection=True)
    with pytest.warns(RuntimeWarning, match="Average EEG reference.*not applied"):
        fit = case.make().fit(epochs)
    assert "not applied" in " ".join(fit.warnings_)
    case.assert_same(fit)


def test_optical_density_is_data(case):
    epochs = case.rebuild(case.epochs.get_data(), types="fnirs_od")
    case.assert_same(case.make(picks="fnirs").fit(epochs))


def test_the_circle_shows_the_connection(case):
    _, axes = case.fit.get_connectivity().plot_circle(show=False)
    assert sum(isinstance(patch, PathPatch) for patch in axes.patches) == 1
