"""Fits to the windows of a recording."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_dcm import PEB, CrossSpectralDCM, EvokedDCM, PhaseDCM, fit_windows, read_dcm
from mne_dcm.simulation import simulate_evoked, simulate_network, simulate_oscillators

MODEL = CrossSpectralDCM(n_starts=1)


@pytest.fixture(scope="module")
def raw():
    epochs = simulate_network(["A"], n_epochs=1, duration=60)
    return mne.io.RawArray(epochs.get_data()[0], epochs.info, first_samp=1234)


@pytest.fixture(scope="module")
def windows(raw):
    return fit_windows(MODEL, raw, duration=20, step=10)


def test_each_fit_is_that_of_its_window(raw, windows):
    assert_array_equal(windows.times, [10, 20, 30, 40, 50])
    alone = CrossSpectralDCM(n_starts=1).fit(
        raw.copy().crop(10, 30, include_tmax=False)
    )
    assert_array_equal(windows[1].posterior_.mean, alone.posterior_.mean)
    assert not hasattr(MODEL, "posterior_")
    assert_array_equal(windows[1::2].spans, [[10, 30], [30, 50]])
    rows = windows.summary().query("window == 1")
    assert set(rows["time"]) == {20}
    assert_array_equal(rows["mean"], alone.summary()["mean"])


def test_designs(windows):
    assert_array_equal(windows.design()["time"], windows.times)
    assert list(windows.design(n_cosines=2)) == ["cos1", "cos2"]
    design = windows.design(degree=2, n_cosines=1)
    assert_allclose(design["time^2"], [400, 100, 0, 100, 400])
    assert_allclose(
        design["cos1"], np.cos(np.radians([30, 60, 90, 120, 150])), atol=1e-9
    )


def test_groups_know_windows_in_any_form(raw, windows, tmp_path):
    peb = PEB("tau_e").fit(windows, windows.design())
    assert peb.subjects_ == [0, 2, 4]
    for index, fit in enumerate(windows):
        fit.save(tmp_path / f"{index}-dcm.h5")
    read = [read_dcm(path) for path in sorted(tmp_path.iterdir())]
    again = PEB("tau_e").fit(read, windows.design())
    assert_allclose(again.posterior_.cov, peb.posterior_.cov)
    line = windows.plot("tau_e: A", peb=peb).axes[0].lines[-1]
    assert line.get_ydata()[1] == pytest.approx(1e3 * peb.summary()["mean"][0])
    with pytest.raises(ValueError, match="Did you mean 'tau_e: A'"):
        windows.plot("tau_e")

    model = CrossSpectralDCM(priors=peb, n_starts=1)
    refits = fit_windows(model, raw, duration=20, step=10)
    assert [len(fit._borrowed.origins) for fit in refits] == [2, 1, 2, 1, 2]
    with pytest.raises(ValueError, match="Every fit in the PEB"):
        model.fit(raw)


def test_no_window_holds_a_bad_stretch_or_a_join(raw):
    broken = raw.copy().apply_function(
        lambda x: np.where(raw.times // 2 == 6, np.nan, x)
    )
    marks = mne.Annotations([12, 36], [2, 0], ["BAD_blink", "New Segment/"])
    with pytest.warns(RuntimeWarning, match=r"\(86%\) are used"):
        found = fit_windows(MODEL, broken.set_annotations(marks), duration=10)
    assert_array_equal(found.spans[:, 0], [0, 14, 24, 36, 46])
    with pytest.raises(ValueError, match="longest run .* lasts 24 s"):
        fit_windows(MODEL, broken, duration=30)


def test_a_failed_window_costs_only_itself_and_a_rerun_resumes(raw, tmp_path):
    flat = raw.copy().apply_function(lambda x: x * (raw.times >= 20))
    stamps = []
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="1 of 3 fits failed"):
            found = fit_windows(MODEL, flat, duration=20, out_dir=tmp_path)
        stamps.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*")})
    assert stamps[0] == stamps[1]
    assert len(stamps[0]) == 2
    assert found[0] is None
    assert "is flat" in found.errors[0]
    with pytest.warns(RuntimeWarning, match="0 have no fit"):
        assert PEB().fit(found).subjects_ == [1, 2]


def test_windows_abut_at_any_rate():
    epochs = simulate_oscillators(
        {"A": 6.0, "B": 6.7}, diffusion=0.5, n_epochs=1, duration=31, sfreq=60.615
    )
    raw = mne.io.RawArray(epochs.get_data()[0], epochs.info)
    found = fit_windows(PhaseDCM(fmin=4, fmax=8, n_starts=1), raw, duration=15, step=5)
    assert found.spans[0, 1] == found.spans[3, 0]
    assert PEB().fit(found).subjects_ == [0, 3]


def test_windows_of_epochs_follow_their_events():
    epochs = simulate_evoked(["A"], n_epochs=20)
    events = epochs.events.copy()
    events[:, 0] = epochs.info["sfreq"] * (5 + 2 * np.arange(20))
    timed = mne.EpochsArray(epochs.get_data(), epochs.info, events, epochs.tmin)
    model = EvokedDCM(inputs=["A"], n_starts=1)
    found = fit_windows(model, timed, duration=20)
    assert_allclose(found.times, np.array([15, 35]) + epochs.tmin)
    assert_array_equal(found[1].posterior_.mean, model.fit(timed[10:]).posterior_.mean)
    with pytest.raises(ValueError, match="only count them"):
        fit_windows(model, mne.EpochsArray(epochs.get_data(), epochs.info), duration=20)


@pytest.mark.parametrize(
    ("error", "match", "changes"),
    [
        (TypeError, "one estimator", {"model": [MODEL]}),
        (TypeError, "must be Raw or Epochs", {"raw": np.zeros((1, 100))}),
        (ValueError, "step must be above 0", {"step": 0}),
        (ValueError, "Give them in seconds", {"duration": 0.001}),
    ],
)
def test_bad_arguments(raw, error, match, changes):
    with pytest.raises(error, match=match):
        fit_windows(**{"model": MODEL, "raw": raw, "duration": 20} | changes)
