import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm.estimators.cross_spectral import coherence as measures

FREQS = measures.GRANGER_GRID


def test_granger_causality_is_gewekes_on_an_autoregression():
    lag = np.exp(-1j * np.pi * FREQS / FREQS[-1])[:, None, None]
    first, second = (
        np.array([[0.9, 0], [0.16, 0.8]]),
        np.array([[-0.5, 0], [-0.2, -0.5]]),
    )
    noise = np.array([[1.0, 0.4], [0.4, 0.7]])
    transfer = np.linalg.inv(np.eye(2) - first * lag - second * lag**2)
    spectra = transfer @ noise @ transfer.conj().mT
    power = spectra[:, 1, 1].real
    caused = (noise[0, 0] - noise[0, 1] ** 2 / noise[1, 1]) * abs(
        transfer[:, 1, 0]
    ) ** 2
    found = measures.granger_causality(spectra)
    assert_allclose(found[:, 0, 1], np.log(power / (power - caused)), atol=1e-6)
    assert_allclose(found[:, 1, 0], 0, atol=1e-6)


def test_a_delayed_copy_in_noise():
    freqs, delay = np.arange(1.0, 40, 0.25), 0.01
    cross = np.exp(2j * np.pi * freqs * delay)
    spectra = np.moveaxis(
        [[1 + 0 * cross, cross], [cross.conj(), 4 + 0 * cross]], -1, 0
    )
    assert_allclose(measures.coherence(spectra)[:, 0, 1], 0.25)
    assert_allclose(measures.phase_delay(spectra, freqs)[:, 0, 1], delay)
    lags = np.arange(-50, 51) / 1000
    covariance = measures.cross_covariance(spectra, freqs, lags)
    assert lags[covariance[:, 0, 1].argmax()] == delay
    assert_allclose(covariance[50, 1, 1], 4 * np.ptp(freqs))


@pytest.mark.parametrize("gain", [0.0, 0.4j, 1.5 * np.exp(-2.5j), 6 * np.exp(0.3j)])
def test_phase_statistics_are_those_of_gaussian_innovations(gain):
    transfer = np.array([[1, 0.2j * abs(gain)], [gain, 1]])
    draws = np.random.default_rng(0).standard_normal((2, 2, 200_000))
    first, second = transfer @ (draws[0] + 1j * draws[1])
    differences = np.angle(first * second.conj())
    spectra = (transfer @ transfer.conj().T)[None]
    counts, edges = np.histogram(differences, 20, (-np.pi, np.pi), density=True)
    phases = edges[0] + (np.arange(2000) + 0.5) * np.pi / 1000
    density = measures.phase_density(spectra, phases)
    assert np.isnan(density[:, 0, 0]).all()
    assert_allclose(density[:, 1, 0], density[::-1, 0, 1])
    assert_allclose(density[:, 0, 1].reshape(20, -1).mean(1), counts, atol=0.01)
    weights = density[:, 0, 1] * np.pi / 1000
    assert weights.sum() == pytest.approx(1)
    mean = measures.mean_phase_difference(spectra)[0]
    assert_allclose(mean, np.array([[0, 1], [-1, 0]]) * (weights @ phases), atol=1e-5)
    assert mean[0, 1] == pytest.approx(differences.mean(), abs=0.015)
    index = abs(weights @ np.exp(1j * phases)) ** 2
    assert_allclose(
        measures.phase_synchrony(spectra)[0], [[1, index], [index, 1]], atol=1e-9
    )
