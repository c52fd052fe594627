"""Each measure against independent truth."""

import itertools

import mne
import numpy as np
import pytest
from mne_connectivity import spectral_connectivity_epochs, spectral_connectivity_time
from numpy.testing import assert_allclose

from mne_dcm import (
    cross_correlation,
    generalized_synchrony,
    mutual_information,
    phase_locking_value,
)
from validation import connectivity as truth


@pytest.fixture(params=["continuous", "quantised"])
def series(request, data):
    return (data.round() if request.param == "quantised" else data)[:2, :3, :120]


def every_pair(function, series, *arguments):
    return np.array(
        [[[function(x, y, *arguments) for y in one] for x in one] for one in series]
    )


@pytest.mark.parametrize("max_lag", [0, 3, 20])
def test_correlation_is_equation_1(series, max_lag):
    lags = np.arange(-max_lag, max_lag + 1)
    expected = [every_pair(truth.literal_correlation, series, lag) for lag in lags]
    expected, options = np.stack(expected, -1), {"sfreq": 10, "max_lag": max_lag / 10}
    for average, function in ((False, expected), (True, expected.mean(axis=0))):
        options["average"] = average
        whole = cross_correlation(series, output="function", **options)
        assert_allclose(whole.get_data(), function, atol=1e-12)
        assert_allclose(whole.times, lags / 10)
        positive = cross_correlation(series, peak="positive", **options)
        assert_allclose(positive.get_data(), function.max(axis=-1), atol=1e-12)
        peak, lag = cross_correlation(series, return_lag=True, **options)
        best = abs(function).argmax(axis=-1)
        extreme = np.take_along_axis(function, best[..., None], -1)[..., 0]
        assert_allclose(peak.get_data(), extreme, atol=1e-12)
        assert_allclose(lag.get_data(), lags[best] / 10)


def test_the_peak_over_all_lags_is_the_true_delay_whatever_the_sign(data):
    data[:, 2] *= -1
    peak, lag = cross_correlation(
        data, sfreq=100, max_lag=None, return_lag=True, average=False
    )
    assert_allclose(lag.get_data()[:, [0, 2], [2, 0]], [[0.02, -0.02]] * 4)
    assert_allclose(peak.get_data()[:, 0, 2], -0.93, atol=0.05)


@pytest.mark.parametrize("max_lag", [0, 2, None])
def test_all_routes_to_the_correlation_agree(max_lag):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((3, 70, 30))
    options = {"sfreq": 1, "max_lag": max_lag, "output": "function", "unbiased": False}
    scores = (data - data.mean(2, keepdims=True)) / data.std(2, keepdims=True)
    full = cross_correlation(data, **options).get_data()
    expected = np.mean([np.correlate(s[9], s[4], "full") for s in scores], axis=0) / 30
    reach = full.shape[-1] // 2
    assert_allclose(full[4, 9], expected[29 - reach : 30 + reach], atol=1e-12)
    for count in (40, 1500):
        indices = tuple(rng.integers(70, size=(2, count)))
        chosen = cross_correlation(data, indices=indices, compact=True, **options)
        assert_allclose(chosen.get_data(), full[indices], atol=1e-12)


@pytest.mark.parametrize(("n_bins", "used"), [(None, 6), (4, 4), (11, 11)])
def test_information_is_equations_3_to_7(series, n_bins, used):
    ours = mutual_information(series, sfreq=1, n_bins=n_bins, average=False)
    expected = every_pair(truth.literal_information, series, used)
    assert_allclose(ours.get_data(), expected, atol=1e-12)
    assert ours.attrs["n_bins"] == used


def test_uncorrected_information_is_scikit_learns():
    from sklearn.metrics import mutual_info_score

    codes = np.random.default_rng(0).integers(5, size=(1, 2, 90))
    ours = mutual_information(
        codes, sfreq=1, n_bins=5, corrected=False, normalize=False
    )
    assert_allclose(ours.get_data()[0, 1], mutual_info_score(*codes[0]))


def test_information_approaches_the_gaussian_closed_form():
    rng, errors = np.random.default_rng(0), []
    for n_times, n_bins in ((1000, 6), (20000, 20), (400000, 80)):
        pair = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], n_times).T[None]
        nats = mutual_information(pair, sfreq=1, n_bins=n_bins, normalize=False)
        errors.append(abs(nats.get_data()[0, 1] + np.log(1 - 0.8**2) / 2))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.006


@pytest.mark.parametrize("settings", [(3, 2, 6, 2), (1, 1, 3, 0), (2, 5, 1, 9)])
def test_synchrony_is_equations_8_to_10(series, settings):
    options = zip(
        ("dimension", "delay", "n_neighbors", "theiler"), settings, strict=True
    )
    options = dict(options, sfreq=1, average=False)
    expected = every_pair(truth.literal_synchrony, series, *settings)
    directed = generalized_synchrony(series, directed=True, **options)
    assert_allclose(directed.get_data(), expected, atol=1e-12)
    symmetric = generalized_synchrony(series, **options)
    assert_allclose(symmetric.get_data(), (expected + expected.mT) / 2, atol=1e-12)


def test_synchrony_of_many_signals_records_the_settings_it_used():
    data = truth.autocorrelated((1, 9, 300), np.random.default_rng(0))
    bank = generalized_synchrony(data, sfreq=100, freqs=[5, 25])
    assert_allclose(bank.attrs["delay"], [0.05, 0.01], atol=0.011)
    assert bank.attrs["theiler"] == bank.attrs["delay"]
    ours = generalized_synchrony(data, sfreq=1)
    dimension, delay = ours.attrs["dimension"], round(ours.attrs["delay"])
    expected = truth.tree_synchrony(
        *data[0, 7:], dimension, delay, 2 * dimension, delay
    )
    assert_allclose(ours.get_data()[7, 8], expected, atol=1e-12)


@pytest.mark.parametrize("coupling", [0.2, 0.4, 0.6])
def test_synchrony_orders_driver_and_response(coupling):
    maps = truth.henon_maps(coupling, 2000, np.random.default_rng(0))
    values = generalized_synchrony(maps, sfreq=1, directed=True).get_data()
    assert values[0, 1] > values[1, 0] + 0.02


def test_locking_is_equation_13(series):
    ours = phase_locking_value(series, sfreq=1, average=False)
    assert_allclose(
        ours.get_data(), every_pair(truth.literal_locking, series), atol=1e-12
    )


def test_locking_of_scattered_pairs_is_that_of_all():
    data = np.random.default_rng(0).standard_normal((2, 60, 40))
    indices = np.arange(30), np.arange(30, 60)
    assert_allclose(
        phase_locking_value(data, sfreq=1, indices=indices, compact=True).get_data(),
        phase_locking_value(data, sfreq=1).get_data()[indices],
    )


def test_morlet_locking_is_mne_connectivitys(data):
    data = np.concatenate([data, data[::-1, :, ::-1], data[:, ::-1]])
    data -= data.mean(axis=2, keepdims=True)
    freqs, lower = np.array([10.0, 25.0]), np.tril_indices(4, -1)
    options = {"sfreq": 100, "indices": lower}
    theirs = spectral_connectivity_time(data, freqs, "plv", n_cycles=7, **options)
    ours = phase_locking_value(
        data, freqs=freqs, phase="morlet", average=False, compact=True, **options
    )
    assert_allclose(ours.get_data(), theirs.get_data(), atol=1e-7)
    theirs = spectral_connectivity_epochs(
        data,
        method="plv",
        mode="cwt_morlet",
        cwt_freqs=freqs,
        cwt_n_cycles=5,
        **options,
    )
    options |= {"freqs": freqs, "n_cycles": 5, "over": "epochs", "compact": True}
    ours = phase_locking_value(data, window=0.01, **options)
    assert_allclose(ours.get_data(), theirs.get_data(), atol=1e-7)
    assert_allclose(ours.times, theirs.times)
    mean = phase_locking_value(data, **options)
    assert_allclose(mean.get_data(), theirs.get_data().mean(axis=-1), atol=1e-7)


@pytest.mark.parametrize("output", ["complex", "phase"])
def test_locking_from_a_tfr_is_that_from_the_signals(data, wrap, output):
    epochs = wrap(data - data.mean(axis=2, keepdims=True))
    tfr = epochs.compute_tfr("morlet", [10.0, 15.0, 20.0], n_cycles=4, output=output)
    for own, freqs in (({}, tfr.freqs), ({"fmin": 12}, [15, 20]), ({"freqs": 15}, 15)):
        options = {"tmin": -0.5, "window": 0.5}
        assert_allclose(
            phase_locking_value(tfr, **own, **options).get_data(),
            phase_locking_value(epochs, freqs=freqs, n_cycles=4, **options).get_data(),
        )
    assert_allclose(
        phase_locking_value(tfr, ratio=(1, 2)).get_data(),
        phase_locking_value(epochs, freqs=[10], n_cycles=4, ratio=(1, 2)).get_data(),
    )


def test_n_to_m_locking_runs_from_the_sources_band_to_the_targets():
    rng = np.random.default_rng(0)
    wander = 0.03 * rng.standard_normal((2, 20000)).cumsum(axis=1)
    base, other = 2 * np.pi * 5 * np.arange(20000) / 200 + wander
    data = np.cos([[2 * base, 3 * base + 1, 3 * other]])
    options = {"sfreq": 200, "fmin": 8, "fmax": 12}
    values = phase_locking_value(data, ratio=(2, 3), **options).get_data()
    assert values[0, 1] > 0.97
    assert max(values[0, 2], values[1, 0]) < 0.35
    options = {"sfreq": 200, "fmin": 12, "fmax": 18, "indices": ([1], [0])}
    assert phase_locking_value(data, ratio=(3, 2), **options).get_data()[1, 0] > 0.97


def test_a_bank_is_its_bands_and_a_window_is_a_crop(measure, epochs):
    fixed = {"dimension": 2, "delay": 0.02} if measure is generalized_synchrony else {}
    bank = measure(epochs, freqs=[10, 20], window=1, step=0.4, average=False, **fixed)
    assert_allclose(bank.times, [-0.505, -0.105, 0.295])
    assert bank.get_data().shape == (4, 4, 4, 2, 3)
    for (band, f), (window, t) in itertools.product(
        enumerate(bank.freqs), enumerate([-1, -0.6, -0.2])
    ):
        limits = {"fmin": 0.9 * f, "fmax": 1.1 * f, "tmin": t, "tmax": t + 0.99}
        one = measure(epochs[2], **limits, **fixed)
        assert_allclose(
            bank.get_data()[2, ..., band, window], one.get_data(), atol=1e-9
        )
    mean = measure(epochs, freqs=[10, 20], window=1, step=0.4, **fixed)
    assert_allclose(mean.get_data(), bank.get_data().mean(axis=0), atol=1e-12)


def test_a_band_finds_the_rhythm_that_is_shared(measure):
    noise = np.random.default_rng(0).standard_normal((2, 3, 2000))
    shared = mne.filter.filter_data(noise[:, 2:], 100, 18, 22)
    low, high = measure(noise[:, :2] + 4 * shared, sfreq=100, freqs=[8, 20]).get_data()[
        0, 1
    ]
    assert abs(low) < 0.2
    assert high > max(low + 0.3, 0.35)
