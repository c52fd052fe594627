"""Chosen pairs, in a full container and in a compact one."""

import functools
import os
import tracemalloc

import numpy as np
import pytest
from mne_connectivity import read_connectivity
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mne_dcm import behavior_test, cross_correlation, surrogate_test

PAIRS = [3, 0, 1], [1, 2, 1]
IS_CHOSEN = np.zeros((4, 4), bool)
IS_CHOSEN[PAIRS] = True
FIELDS = "observed", "null_mean", "null_sd", "z_scores", "p_values", "p_fwer", "p_fdr"
AXES = pytest.mark.parametrize(
    "axes", [{}, {"freqs": [10, 20], "window": 1, "average": False}]
)
SAVING = pytest.mark.filterwarnings("ignore:.*invalid netcdf")


def by_pair(container):
    dense = container.get_data("dense")
    return np.moveaxis(dense, 0, -1) if container.is_epoched else dense


def check_forms(full, compact):
    assert full.indices == "all"
    assert compact.indices == PAIRS
    assert np.isnan(by_pair(full)[~IS_CHOSEN]).all()
    assert_allclose(by_pair(full), by_pair(compact), atol=1e-9)


def check_tests(full, compact):
    for name in FIELDS:
        check_forms(getattr(full, name), getattr(compact, name))
    check_forms(full.significant(0.1), compact.significant(0.1))
    assert np.isfinite(by_pair(full.significant(0.1))[IS_CHOSEN]).all()
    assert repr(full) == repr(compact)
    table = full.summary()
    names = full.observed.names
    expected = {(names[3], names[1]), (names[0], names[2])}
    assert set(zip(table["source"], table["target"], strict=True)) == expected
    assert len(table) == len(compact.summary())
    assert_allclose(table["p_fdr"], stats.false_discovery_control(table["p_value"]))
    first = table.query("source == @names[0]")["z_score"]
    assert_array_equal(np.sort(first), np.sort(by_pair(full.z_scores)[0, 2], None))


def reread(container, path):
    container.save(path / "con.nc")
    return read_connectivity(path / "con.nc")


@AXES
def test_other_pairs_are_nan(measure, epochs, axes):
    full = measure(epochs, indices=PAIRS, **axes)
    check_forms(full, measure(epochs, indices=PAIRS, compact=True, **axes))
    every = measure(epochs, compact=True, **axes)
    assert every.indices == "all"
    assert_allclose(by_pair(full)[PAIRS], by_pair(every)[PAIRS], atol=1e-12)


@AXES
@pytest.mark.parametrize("max_lag", [0, 0.05])
def test_lags_of_other_pairs_are_nan(epochs, axes, max_lag):
    call = functools.partial(
        cross_correlation, epochs, max_lag=max_lag, return_lag=True, **axes
    )
    forms = call(indices=PAIRS), call(indices=PAIRS, compact=True), call()
    for full, compact, every in zip(*forms, strict=True):
        check_forms(full, compact)
        assert_allclose(by_pair(full)[0, 2], by_pair(every)[0, 2], atol=1e-12)


@SAVING
@AXES
@pytest.mark.parametrize("is_own", [False, True])
def test_surrogates_test_only_the_chosen(epochs, axes, is_own, tmp_path):
    def own(data, **options):
        return cross_correlation(data, **options)

    test = functools.partial(
        surrogate_test, own if is_own else cross_correlation, epochs, n_surrogates=9
    )
    full = test(indices=PAIRS, **axes)
    check_tests(full, test(indices=PAIRS, compact=True, **axes))
    for container in (full.p_fwer, full.significant(0.1)):
        assert_array_equal(by_pair(reread(container, tmp_path)), by_pair(container))


def test_a_repeated_pair_is_one_test(epochs):
    test = functools.partial(surrogate_test, cross_correlation, epochs, n_surrogates=19)
    repeated = test(indices=([0, 3, 0, 0], [2, 1, 2, 2])).summary()
    assert repeated.equals(test(indices=([0, 3], [2, 1])).summary())


@SAVING
@pytest.mark.parametrize("method", ["shift", "permute"])
@pytest.mark.parametrize("axes", [{}, {"freqs": [10, 20], "average": False}])
def test_behavior_tests_only_the_chosen(epochs, axes, method, tmp_path):
    options = {"indices": PAIRS, "window": 0.2, "step": 0.2, **axes}
    test = functools.partial(behavior_test, behavior=np.arange(10), method=method)
    sliding = cross_correlation(epochs, **options)
    compact = test(cross_correlation(epochs, compact=True, **options))
    check_tests(test(sliding), compact)
    check_tests(test(reread(sliding, tmp_path)), compact)
    sliding.xarray.values[...] = np.nan
    with pytest.raises(ValueError, match="NaN for every pair"):
        test(sliding)


@pytest.mark.parametrize("route", ["measure", "own", "behavior"])
def test_other_pairs_cost_nothing_per_surrogate(route):
    data = np.random.default_rng(0).standard_normal((1, 40, 100))
    options = {"sfreq": 100, "indices": PAIRS}
    sliding = cross_correlation(data, window=0.2, **options)
    values = cross_correlation(data, **options).get_data()
    test = {
        "measure": lambda **n: surrogate_test(cross_correlation, data, **options, **n),
        "own": lambda **n: surrogate_test(lambda _: values, data, **n),
        "behavior": lambda **n: behavior_test(sliding, np.arange(9), **n),
    }[route]
    peaks = []
    for count in (2, 2, 200):  # The first run imports and compiles.
        tracemalloc.start()
        test(n_surrogates=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 8 * 40**2 * 198


def test_the_memory_check_counts_the_containers_that_are_made(monkeypatch):
    data = np.random.default_rng(0).standard_normal((1, 50, 1000))
    options = {"sfreq": 100, "indices": PAIRS, "window": 0.1, "step": 0.1}
    sliding = cross_correlation(data, **options)

    def limit(n_bytes):
        sizes = {"SC_PAGE_SIZE": 1, "SC_PHYS_PAGES": n_bytes / 0.8}
        monkeypatch.setattr(os, "sysconf", lambda name: sizes.get(name) or real(name))

    real = os.sysconf
    measure = functools.partial(cross_correlation, data, max_lag=0.02, **options)
    test = functools.partial(
        surrogate_test, cross_correlation, data, n_surrogates=2, **options
    )
    limit(3e6)  # One full container takes 2.5 MB.
    assert measure().indices == "all"
    for call in (functools.partial(measure, return_lag=True), test):
        with pytest.raises(MemoryError, match="compact=True"):
            call()
        call(compact=True)
    limit(2e6)
    for call in (measure, lambda: behavior_test(sliding, np.arange(100))):
        with pytest.raises(MemoryError, match="compact=True"):
            call()
    assert measure(compact=True).get_data().shape == (3, 100)
