import numpy as np
import pytest
from mne.time_frequency import morlet, tfr_array_morlet
from numpy.testing import assert_allclose
from scipy import signal

from mne_dcm.features.analytic import (
    analytic_signal,
    band_pass,
    filter_edge,
    morlet_coefficients,
    wavelet_length,
)


@pytest.mark.parametrize(
    ("fmin", "fmax", "kind"),
    [(8, 12, "bandpass"), (None, 12, "lowpass"), (8, None, "highpass")],
)
def test_filter_is_butterworth_both_ways(fmin, fmax, kind):
    data = np.random.default_rng(0).standard_normal(20000)
    data -= data.mean()
    edges = np.squeeze([edge for edge in (fmin, fmax) if edge])
    sections = signal.butter(4, edges, kind, fs=2000, output="sos")
    expected = signal.sosfiltfilt(sections, data)[6000:-6000]
    ours = band_pass(data, 2000, fmin, fmax)
    assert_allclose(ours[6000:-6000], expected, atol=2e-3 * expected.std())
    assert_allclose(analytic_signal(data, 2000, fmin, fmax).real, ours, atol=1e-12)


@pytest.mark.parametrize("n_times", [200, 201])
def test_broadband_is_the_hilbert_transform(n_times):
    data = np.random.default_rng(0).standard_normal((2, n_times)) + 5
    expected = signal.hilbert(data - data.mean(axis=1, keepdims=True))
    assert_allclose(analytic_signal(data, 100), expected, atol=1e-12)


def test_phase_is_right_near_the_ends_under_drift():
    times = np.arange(500) / 250
    phases = 2 * np.pi * 10 * times + np.arange(6)[:, None]
    data = np.cos(phases) + 100 + 30 * times + 3 * np.sin(2 * times)
    error = abs(np.angle(analytic_signal(data, 250, 8, 12) * np.exp(-1j * phases)))
    edge = round(250 * filter_edge(8, 12))
    assert error[:, edge:-edge].max() < 0.05
    assert error.max() < 0.4


def test_morlet_is_mnes():
    data = np.random.default_rng(0).standard_normal((2, 3, 301))
    data -= data.mean(axis=2, keepdims=True)
    expected = tfr_array_morlet(data, 100, [4.0, 20.0], [7, 3], zero_mean=True)
    ours = morlet_coefficients(data + 9, 100, [4, 20], [7, 3])
    assert_allclose(ours, expected, atol=1e-12)
    assert wavelet_length(4, 7, 100) == len(morlet(100, 4, 7))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (band_pass, (30, 50), "Nyquist"),
        (band_pass, (60, None), "Nyquist"),
        (band_pass, (12, 8), "must be below"),
        (analytic_signal, (0.5, 1), "longer than the epoch"),
        (morlet_coefficients, ([50],), "Nyquist"),
        (morlet_coefficients, ([5],), "longer than the epoch"),
        (morlet_coefficients, ([20, 30], [1, 2, 3]), "3 values for 2"),
    ],
)
def test_refusals(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(np.arange(100.0), 100, *arguments)
