import numpy as np
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfilt

from mne_dcm.estimators.induced.noise import Wavelets
from mne_dcm.estimators.induced.rhythms import Rhythms

FREQS = np.arange(10, 34, 2.0)
SDS, LAGS = 5 / (2 * np.pi * FREQS), np.arange(0, 30, 5)


def coherences(log_power):
    return Rhythms(log_power[None, None], FREQS, SDS).coherences(0, 0, LAGS / 100)


def test_a_flat_spectrum_gives_the_closed_form_of_white_noise():
    white = Wavelets(FREQS, SDS, False, np.ones(len(FREQS)))
    expected = [white.covariance(row, LAGS / 100) for row in range(len(FREQS))]
    assert_allclose(coherences(np.zeros(len(FREQS))), expected, atol=1e-6)


def test_the_spectrum_of_a_rhythm_tells_how_its_power_is_correlated():
    noise = np.random.default_rng(0).standard_normal((2, 60_000))
    band = butter(2, [16, 20], "band", fs=100, output="sos")
    signal = 0.1 * noise[0] + sosfilt(band, noise[1])
    power = tfr_array_morlet(signal[None, None], 100, FREQS, 5, output="power")[0, 0]
    scores = (power.T - power.mean(axis=1)) / power.std(axis=1)
    truth = np.dstack([scores.T @ np.roll(scores, lag, 0) for lag in LAGS]) / len(
        scores
    )
    assert abs(coherences(np.log(power.mean(axis=1))) - truth).max() < 0.15
    assert abs(coherences(np.zeros(len(FREQS))) - truth).max() > 0.5
