import functools
import warnings

import mne
import mne_connectivity
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from mne_dcm import (
    behavior_test,
    cross_correlation,
    generalized_synchrony,
    mutual_information,
    phase_locking_value,
    surrogate_test,
)
from validation.connectivity import autocorrelated, henon_maps


def coupled(n_epochs):
    """Four signals, of which the first and third share most of their activity."""
    data = autocorrelated((n_epochs, 4, 150), np.random.default_rng(1), 0.6)
    data[:, 2] = 0.5 * data[:, 2] - data[:, 0]
    return data


@pytest.mark.parametrize(("n_epochs", "method"), [(8, "shuffle"), (2, "shift")])
def test_the_coupled_pair_is_found(measure, n_epochs, method):
    data = coupled(n_epochs)
    result = surrogate_test(measure, data, sfreq=100, n_surrogates=39)
    assert result.method == method
    assert_allclose(result.observed.get_data(), measure(data, sfreq=100).get_data())
    table = result.summary()
    assert len(table) == 12
    assert set(table["source"][:2] + table["target"][:2]) == {"02", "20"}
    assert table["p_fwer"][0] == 1 / 40
    assert abs(table["z_score"][0]) > 5
    kept = result.p_fwer.get_data() <= 0.05
    assert_array_equal(
        result.significant().get_data(), kept * result.observed.get_data()
    )
    assert f"{kept.sum()} of 12" in repr(result)


@pytest.mark.parametrize("method", ["shuffle", "shift", "phase", "fourier"])
@pytest.mark.parametrize("function", [cross_correlation, phase_locking_value])
def test_p_values_are_calibrated(function, method):
    data = autocorrelated((8, 60, 200), np.random.default_rng(0), 0.8)
    options = {"sfreq": 100, "fmin": 5, "fmax": 15, "n_surrogates": 19}
    p_values = surrogate_test(function, data, method=method, **options).summary()[
        "p_value"
    ]
    assert 0.03 < np.mean(p_values <= 0.05) < 0.07


def test_real_channels_of_different_subjects_are_not_coupled(real):
    runs = [real.eegbci(s, 1).get_data()[::2, :6400] for s in (1, 2, 3, 5)]
    rng, p_values = np.random.default_rng(0), []
    for _ in range(100):
        channels = [np.roll(rng.choice(run), rng.integers(6400)) for run in runs]
        data = np.reshape(channels, (4, 40, 160))[:, ::5].transpose(1, 0, 2)
        result = surrogate_test(
            mutual_information,
            data,
            sfreq=160,
            n_surrogates=19,
            random_state=rng.integers(1000),
        )
        p_values += list(result.p_values.get_data()[np.triu_indices(4, 1)])
    assert 0.025 < np.mean(np.array(p_values) <= 0.05) < 0.075


@pytest.mark.filterwarnings("ignore:method=.* takes signals for")
def test_common_phases_tell_nonlinear_from_linear_coupling():
    options = {"sfreq": 1, "method": "common-phase", "n_surrogates": 19}
    maps = henon_maps(0.5, 500, np.random.default_rng(0))
    assert (
        surrogate_test(generalized_synchrony, maps, **options).summary()["z_score"][0]
        > 5
    )
    linear = surrogate_test("mutual_information", coupled(4), **options)
    assert abs(linear.z_scores.get_data()[0, 2]) < 3
    unchanged = surrogate_test(cross_correlation, maps, **options).summary()
    assert unchanged[["z_score", "p_value"]].to_numpy().tolist() == [[0, 1]] * 2


def test_a_shuffle_keeps_what_is_locked_to_each_event(wrap):
    noise = np.random.default_rng(0).standard_normal((20, 2, 100))
    codes = np.arange(20) % 2
    data = noise + (2 * codes - 1)[:, None, None] * np.sin(np.arange(100))
    epochs = wrap(data, "AB", events=np.c_[np.arange(20), 0 * codes, codes])
    within = surrogate_test(cross_correlation, epochs, n_surrogates=39).summary()
    assert abs(within["z_score"][0]) < 3
    assert_allclose(within["null_mean"], 1 / 3, atol=0.05)


def test_surrogates_come_from_the_chosen_stretch(epochs):
    options = {"n_surrogates": 5, "tmin": 0, "method": "shift"}
    first = surrogate_test(mutual_information, epochs, **options)
    second = surrogate_test(mutual_information, epochs.copy().crop(0), **options)
    assert_array_equal(first.null_mean.get_data(), second.null_mean.get_data())


@pytest.mark.filterwarnings("ignore:.*invalid netcdf")
def test_all_axes_threads_seeds_and_saving(epochs, tmp_path):
    options = {"freqs": [10, 20], "window": 1, "average": False}
    function = functools.partial(phase_locking_value, indices=([0, 1], [2, 3]))
    test = functools.partial(
        surrogate_test, function, epochs, n_surrogates=9, **options
    )
    result, before = test(), epochs.get_data()
    assert_allclose(result.observed.get_data(), function(epochs, **options).get_data())
    assert result.summary().equals(test(n_jobs=2).summary())
    assert not result.summary().equals(test(random_state=1).summary())
    assert_array_equal(epochs.get_data(), before)
    table = result.summary().query("source == 'Oz..' and epoch == 3 and freq == 20")
    assert_array_equal(
        table.sort_values("time")["z_score"], result.z_scores.get_data()[3, 1, 3, 1]
    )
    result.p_fwer.save(tmp_path / "p.nc")
    read = mne_connectivity.read_connectivity(tmp_path / "p.nc")
    assert_array_equal(read.get_data(), result.p_fwer.get_data())


@pytest.mark.parametrize("method", ["shift", "phase", "common-phase"])
@pytest.mark.parametrize("as_tfr", [False, True])
@pytest.mark.filterwarnings("ignore:method=.* takes signals for")
def test_n_to_m_locking_within_one_signal_is_tested(wrap, method, as_tfr):
    steps = np.random.default_rng(0).normal(0.5, 0.1, (3, 1, 600))
    data = wrap(np.cos(steps.cumsum(2)) + np.cos(2 * steps.cumsum(2)), "A")
    if as_tfr:
        data = data.compute_tfr("morlet", [8.0, 16.0], n_cycles=5, output="complex")
    options = {"ratio": (1, 2), "freqs": [8], "method": method, "n_surrogates": 19}
    assert (
        surrogate_test(phase_locking_value, data, **options).summary()["z_score"][0] > 3
    )


def test_any_function_can_be_tested(wrap):
    data = coupled(8)
    ours = surrogate_test(cross_correlation, data, sfreq=1, n_surrogates=19)
    plain = surrogate_test(
        lambda array: np.mean([np.corrcoef(epoch) for epoch in array], axis=0),
        data,
        n_surrogates=19,
        alternative="two-sided",
    )
    assert_allclose(plain.z_scores.get_data(), ours.z_scores.get_data())
    coherence = functools.partial(
        mne_connectivity.spectral_connectivity_epochs,
        fmin=10,
        fmax=30,
        faverage=True,
        mode="fourier",
    )
    stcs = (mne.VolSourceEstimate(epoch, [np.arange(4)], 0, 0.01) for epoch in data)
    for given, names in ((wrap(data, "ABCD"), ["C", "A"]), (stcs, ["vol-2", "vol-0"])):
        table = surrogate_test(coherence, given, n_surrogates=9).summary()
        assert table.loc[0, ["source", "target"]].tolist() == names


def test_a_shuffle_of_few_epochs_warns(epochs):
    with pytest.warns(RuntimeWarning, match="only 6"):
        result = surrogate_test(
            mutual_information, epochs[:3], method="shuffle", n_surrogates=9
        )
    assert "only 6" in result.p_values.attrs["warnings"]


@pytest.mark.parametrize("method", ["phase", "fourier", "common-phase"])
@pytest.mark.parametrize(
    "measure", [mutual_information, lambda x: np.corrcoef(x[0]) ** 2]
)
def test_random_phases_name_the_signals_that_they_do_not_imitate(measure, method):
    data = autocorrelated((1, 5, 2000), np.random.default_rng(0), 0.5)
    options = {"method": method, "n_surrogates": 2}
    options |= {"sfreq": 100} if measure is mutual_information else {}
    assert surrogate_test(measure, data, **options).unlike_surrogates == ()
    data[0, 1, 500:700] *= 5
    data[0, 3] = np.exp(data[0, 3] / 3)
    with pytest.warns(RuntimeWarning, match="does not hold for '1', '3', so") as caught:
        result = surrogate_test(measure, 1e-13 * data, **options)
    assert result.unlike_surrogates == ("1", "3")
    assert result.p_values.attrs["warnings"] == str(caught[0].message)


def test_only_fourier_surrogates_mind_a_step_between_the_ends():
    data = autocorrelated((8, 3, 100), np.random.default_rng(0), 0.95)
    options = {"sfreq": 100, "n_surrogates": 2, "indices": ([1], [2])}
    test = functools.partial(surrogate_test, mutual_information, data, **options)
    assert test(method="phase").unlike_surrogates == ()
    with pytest.warns(RuntimeWarning, match="periodic"):
        assert test(method="fourier").unlike_surrogates == ("1", "2")


def test_real_pairs_are_calibrated_unless_a_warning_names_them(real):
    runs = [real.eegbci(s, 1).get_data()[:, :9600] for s in (1, 2, 3, 5)]
    rng, subject, p_values = np.random.default_rng(0), np.arange(16) // 4, []
    for seed in range(15):
        data = [rng.choice(runs[s])[rng.integers(8000) :][:1600] for s in subject]
        options = {"method": "phase", "n_surrogates": 19, "random_state": seed}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "method='phase' takes")
            result = surrogate_test(
                mutual_information, np.array([data]), sfreq=160, **options
            )
        is_like = ~np.isin(result.observed.names, result.unlike_surrogates)
        is_kept = (subject[:, None] < subject) & is_like & is_like[:, None]
        p_values += list(result.p_values.get_data()[is_kept])
    assert 500 < len(p_values) < 0.9 * 15 * 96
    assert 0.03 < np.mean(np.array(p_values) <= 0.05) < 0.07


def test_refusals(epochs):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    raw.set_annotations(mne.Annotations(3, 1, "bad"))
    for measure, data, options, message in [
        ("mutual_info", epochs, {}, "Did you mean 'mutual_information'"),
        (epochs, mutual_information, {}, "data come second"),
        (mutual_information, raw, {"method": "shuffle"}, "several epochs"),
        (mutual_information, epochs, {"bins": 3}, "bins"),
        (mutual_information, epochs, {"method": "iaaft"}, "method must be"),
        (cross_correlation, epochs, {"return_lag": True}, "lag cannot"),
        (lambda data: 1.0, epochs, {}, r"array \(4, 4\)"),
        (lambda data: 1.0, raw, {}, "bad annotations"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            surrogate_test(measure, data, **options)
    with pytest.raises(ValueError, match="least p-value"):
        surrogate_test(cross_correlation, raw, n_surrogates=5).significant()


@pytest.fixture(scope="module")
def rivalry():
    """Signals of which the first two are coupled while a percept lasts."""
    rng = np.random.default_rng(0)
    percept = np.repeat(np.arange(80) % 2, rng.integers(60, 240, 80))[:10000]
    data = rng.standard_normal((1, 30, 10000))
    data[0, 1] += percept * data[0, 0]
    return cross_correlation(data, sfreq=100, window=1, step=0.25), percept


def test_the_connection_that_follows_behavior_is_found(rivalry):
    sliding, percept = rivalry
    result = behavior_test(sliding, percept, times=np.arange(10000) / 100, smooth=2.25)
    means = [percept[start : start + 100].mean() for start in range(0, 9901, 25)]
    smoothed = ndimage.uniform_filter1d([sliding.get_data()[0, 1], means], 9)
    expected = np.corrcoef(smoothed)[0, 1]
    assert_allclose(result.observed.get_data()[0, 1], expected, atol=1e-4)
    assert_array_equal(np.argwhere(result.significant().get_data()), [[0, 1], [1, 0]])
    assert 0.025 < np.mean(result.summary()["p_value"] <= 0.05) < 0.08
    opposite = behavior_test(
        sliding, -np.array(means), smooth=2.25, alternative="greater"
    )
    assert opposite.p_values.get_data()[0, 1] > 0.95


def test_the_papers_permutation_is_liberal_on_overlapping_windows(rivalry):
    sliding, percept = rivalry
    with pytest.warns(RuntimeWarning, match="overlap"):
        result = behavior_test(
            sliding, percept[50:9951:25], method="permute", n_surrogates=39
        )
    assert np.mean(result.summary()["p_value"] <= 0.05) > 0.1


def test_behavior_pools_epochs_and_keeps_frequencies(epochs):
    sliding = phase_locking_value(epochs, freqs=[10, 20], window=0.2, average=False)
    behavior = sliding.get_data()[:, 1, 3, 1]
    best = behavior_test(sliding, behavior).summary().iloc[0]
    assert {best["source"], best["target"]} == {"Oz..", "Région/a"}
    assert_allclose([best["freq"], best["observed"]], [20, 1])


def test_behavior_refusals(rivalry, epochs):
    sliding, percept = rivalry
    course, times = percept[50:9951:25], np.arange(10000) / 100
    lags = cross_correlation(epochs, max_lag=0.1, output="function")
    for connectivity, behavior, options, message in [
        (sliding.get_data(), course, {}, "container"),
        (cross_correlation(epochs), course, {}, "time axis"),
        (lags, course[:21], {}, "time axis"),
        (sliding, percept, {}, "needs 397 values"),
        (sliding, percept, {"times": times / 2}, "cover the windows"),
        (sliding, course * np.nan, {}, "NaN"),
        (sliding, course * 0, {}, "flat"),
        (sliding, course, {"smooth": 90}, "in seconds"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            behavior_test(connectivity, behavior, **options)
