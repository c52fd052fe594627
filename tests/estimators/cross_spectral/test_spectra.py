import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from mne_dcm.estimators.cross_spectral import spectra
from mne_dcm.inputs import read_signals

SFREQ, BAND = 250.0, (4.0, 48.0)


def estimate(data, method="multitaper"):
    segments, index = spectra.cut_segments(read_signals(data, sfreq=SFREQ), 2.0)
    if method == "var":
        return spectra.autoregressive(segments, index, SFREQ, BAND, 2.0, 8)
    return spectra.multitaper(segments, index, SFREQ, BAND, 2.0)


@pytest.mark.parametrize("method", ["multitaper", "var"])
def test_scale_and_phase_match_the_closed_form_and_mne(method):
    rng = np.random.default_rng(0)
    leader = signal.lfilter([1], [1, -0.6], rng.normal(size=(300, 503)))
    data = np.stack([leader[:, 3:], leader[:, :-3] + rng.normal(size=(300, 500))], 1)
    found = estimate(data, method)
    lag = np.exp(-2j * np.pi * found.bands.freqs / SFREQ)
    power = 2 / SFREQ / abs(1 - 0.6 * lag) ** 2
    assert_allclose(found.data[0, :, 0, 0], power, rtol=0.15)
    assert_allclose(found.data[0, :, 0, 1], power / lag**3, rtol=0.15)
    theirs = mne.time_frequency.csd_array_multitaper(data, SFREQ, fmin=9.9, fmax=10.1)
    assert_allclose(found.data[0, 6], theirs.get_data(index=0), rtol=0.1)


def test_degrees_of_freedom_give_the_variance_of_white_noise():
    rng = np.random.default_rng(1)
    found = estimate(rng.normal(size=(4, 1, 500)))
    power = np.array(
        [
            estimate(rng.normal(size=(4, 1, 500))).data[0, :, 0, 0].real
            for _ in range(400)
        ]
    )
    power /= 2 / SFREQ
    assert power.var(axis=0).mean() == pytest.approx(1 / found.dof[0], rel=0.05)
    worth = found.dof[0] * found.weight * power.shape[1]
    assert power.mean(axis=1).var() == pytest.approx(1 / worth, rel=0.2)


def test_window_predicts_the_blur_of_a_sinusoid():
    phases = np.linspace(0, 2 * np.pi, 8, endpoint=False)[:, None, None]
    found = estimate(
        np.sqrt(2) * np.cos(2 * np.pi * 20.5 * np.arange(500) / SFREQ + phases)
    )
    line = (found.bands.grid == 20.5) / np.diff(found.bands.grid)[0]
    assert_allclose(found.data[0, :, 0, 0].real, found.bands.window @ line, atol=0.01)


def test_raw_is_not_cut_across_bad_spans():
    data = np.random.default_rng(2).normal(size=(1, 5000))
    data[0, 2000:2250] = np.nan
    raw = mne.io.RawArray(data, mne.create_info(1, SFREQ, "eeg"), first_samp=700)
    raw.set_annotations(mne.Annotations([8.0], [1.0], ["BAD_gap"]))
    segments, _ = spectra.cut_segments(read_signals(raw), 2.0)
    assert np.isfinite(segments).all()
    assert 4000 < segments.size <= 4750
    assert (abs(segments) > 0).all()


def test_one_longer_span_does_not_discard_the_many_between_blinks():
    onsets = 3.9 + 4.0 * np.arange(60)
    data = np.random.default_rng(0).normal(size=(1, round(243.9 * SFREQ)))
    raw = mne.io.RawArray(data, mne.create_info(1, SFREQ, "eeg"))
    raw.set_annotations(mne.Annotations(onsets, 0.5, "BAD_blink"))
    signals = read_signals(raw)
    assert spectra.cut_segments(signals, 2.0)[0].shape == (61, 1, 3.5 * SFREQ)
    with pytest.raises(ValueError, match="Bad annotations cover the window"):
        signals.crop(4.0, 4.3)
