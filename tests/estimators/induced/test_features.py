import tracemalloc

import mne
import numpy as np
import pandas as pd
import pytest
from mne.time_frequency import tfr_array_morlet

from mne_dcm import InducedDCM
from validation.estimators import induced as cases

FREQS = np.arange(10, 70, 6.0)


def features(X, y=None, **settings):
    model = InducedDCM(**{"freqs": FREQS} | settings)
    return model.compute_features(X, y, labels=None, src=None)


def with_data(epochs, data):
    return mne.EpochsArray(
        data, epochs.info, epochs.events, epochs.tmin, epochs.event_id
    )


def transform(epochs, n_cycles=5, **settings):
    return epochs.compute_tfr("morlet", FREQS, n_cycles=n_cycles, **settings)


def averages(tfr):
    return {name: tfr[name].average() for name in tfr.event_id}


@pytest.fixture(scope="module")
def epochs():
    return cases.draw_epochs("both", 0, n_epochs=20, sfreq=200.0)


@pytest.fixture(scope="module")
def clean(epochs):
    return features(epochs)


def test_the_features_are_the_papers_step_by_step(epochs):
    found = features(epochs, baseline=(-0.3, 0), tmin=-0.3, tmax=0.6)
    expected = []
    for name in ("fast", "slow"):
        data = epochs[name].get_data()
        power = tfr_array_morlet(data - data.mean(0), 200, FREQS, 5, output="power")
        logs = np.log(power)[..., 40:221]
        expected.append((logs - logs[..., :61].mean(-1, keepdims=True)).mean(0))
    np.testing.assert_allclose(found.power, expected, atol=1e-8)
    modes = np.linalg.svd(np.hstack(np.concatenate(expected)), full_matrices=False)[0]
    np.testing.assert_allclose(abs(found.modes.T @ modes[:, :3]), np.eye(3), atol=1e-8)
    states = found.modes.T @ np.array(expected)
    np.testing.assert_allclose(found.states, states.reshape(2, 6, -1), atol=1e-8)


def test_an_evoked_response_an_offset_and_a_unit_change_nothing(epochs, clean):
    wave = 1e-5 * np.sin(125 * epochs.times) * np.exp(-((epochs.times / 0.1 - 2) ** 2))
    data = epochs.get_data() + epochs.events[:, 2, None, None] * wave + 1e-3
    changed = with_data(epochs, data * np.array([[1e-13], [-1e6]]))
    np.testing.assert_allclose(features(changed).power, clean.power, atol=1e-5)
    kept = features(changed, subtract_evoked=False)
    assert abs(kept.power - clean.power).max() > 1


@pytest.mark.parametrize("output", ["complex", "power"])
def test_an_epochs_tfr_gives_what_its_epochs_give(epochs, output):
    direct = features(epochs, subtract_evoked=output == "complex")
    tfr = transform(epochs, output=output)
    before, found = tfr.data.copy(), features(tfr, freqs=None)
    np.testing.assert_allclose(found.states, direct.states, atol=1e-8)
    assert found.signature.difference(direct.signature) is None
    np.testing.assert_array_equal(tfr.data, before)


@pytest.mark.parametrize("mode", ["logratio", "zscore", "percent", "mean"])
def test_a_corrected_tfr_is_not_transformed_again(epochs, mode):
    tfrs = averages(transform(epochs))
    for tfr in tfrs.values():
        tfr.apply_baseline((-0.3, -0.1), mode)
    given = np.array([tfr.data for tfr in tfrs.values()])
    for settings in ({}, cases.AS_GIVEN):
        found = features(tfrs, **settings)
        np.testing.assert_allclose(found.power, given, atol=1e-9 * abs(given).max())


def test_ratios_and_logs_of_power_end_as_the_same_log_ratio(epochs):
    window, tfrs = {"tmin": -0.3, "tmax": 0.6}, averages(transform(epochs))
    expected = features(tfrs, baseline=(-0.3, 0), **window).power
    logged = {name: tfr.copy() for name, tfr in tfrs.items()}
    for name, tfr in tfrs.items():
        logged[name].data = np.log(tfr.data)
        tfr.apply_baseline((-0.3, 0), "ratio")
    for given in (tfrs, logged):
        found = features(given, baseline=(-0.3, 0), **window)
        np.testing.assert_allclose(found.power, expected, atol=1e-9)


@pytest.mark.parametrize("log", [True, False])
def test_the_observer_makes_the_wavelets_noise_white(log):
    data = np.random.default_rng(0).standard_normal((240, 2, 200))
    noise = mne.EpochsArray(data, mne.create_info(2, 160.0, "eeg"), tmin=-0.5)
    modes = np.linalg.qr(np.vander(np.linspace(-1, 1, 10), 3))[0]
    found = features(noise, np.arange(240) // 6, modes=modes, log=log, tmin=0.05)
    rows = found.observer.observe(found.states).transpose(1, 0, 2).reshape(-1, 80)
    by_speed = [np.mean(part**2) for part in np.array_split(rows, 6)]
    assert max(by_speed) < 1.5 * min(by_speed)
    # Eighty independent samples alone give 0.11.
    assert np.corrcoef(rows)[np.triu_indices(len(rows), 1)].std() < 0.125


def test_the_trials_or_the_spectrum_show_that_a_narrow_rhythm_has_slow_noise():
    epochs, ratios = cases.draw_rhythms(0, 200), []
    parts = features(epochs, np.arange(400) // 10).power
    means = averages(transform(epochs[:80]))
    times = features(means).times
    corrected = {
        name: tfr.copy().apply_baseline((-0.5, 0), "logratio").crop(*times[[0, -1]])
        for name, tfr in means.items()
    }
    for given in (epochs[:80], means, corrected):
        found = features(given)
        errors = (found.modes.T @ (parts - parts.mean(axis=0))).reshape(40, 6, -1)
        squares = found.observer.observe(errors) ** 2
        ratios.append(squares[:, found.noise_freqs < 2].mean() / squares.mean())
    assert 0.7 < ratios[0] < 1.4 < 2 < ratios[2]
    # The spectrum errs on the safe side: it expects somewhat more slow noise.
    assert 0.5 < ratios[1] < 1.4


def test_a_tfr_from_other_wavelets_is_noticed(epochs):
    tfr = transform(epochs, n_cycles=2)
    found = features(tfr)
    assert "Pass the n_cycles" in found.warnings[0]
    assert found.observer.blur is None
    assert not features(tfr, n_cycles=2).warnings


def test_sources_are_averaged_after_the_log(epochs, clean):
    found = features(epochs, average_sources={"both": ["O", "M"]})
    assert found.source_names == ["both"]
    np.testing.assert_allclose(found.power[:, 0], clean.power.mean(axis=1), atol=1e-9)


def test_counts_are_equalised_evenly(epochs):
    found = features(epochs[:30], equalize_counts=True)
    expected = features(epochs[[*range(1, 20, 2), *range(20, 30)]])
    np.testing.assert_array_equal(found.counts, [10, 10])
    np.testing.assert_allclose(found.power, expected.power, atol=1e-9)


def test_a_covariate_shares_the_evoked_response_of_its_event(epochs, clean):
    varied = epochs.copy()
    varied.metadata = pd.DataFrame({"rt": np.linspace(-1, 1, 40)})
    found = features(varied, modulations={"rt": []})
    means = found.power.reshape(2, 20, *found.power.shape[1:]).mean(axis=1)
    np.testing.assert_allclose(means, clean.power, atol=1e-9)


def test_source_estimates_give_what_their_signals_give(epochs):
    vertices = [np.array([0]), np.array([0])]
    estimates = (
        mne.SourceEstimate(data, vertices, epochs.tmin, 1 / 200, "s")
        for data in epochs.get_data()
    )
    found = features(estimates, epochs.events[:, 2])
    np.testing.assert_allclose(found.power, features(epochs).power, atol=1e-8)


def test_memory_does_not_grow_with_the_trials():
    peaks = []
    for count in (40, 400):
        many = cases.draw_epochs("none", 0, n_epochs=count, sfreq=200.0)
        tracemalloc.start()
        features(many)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_what_distorts_power_is_warned_of(epochs, clean):
    phases = np.random.default_rng(0).uniform(0, 7, (40, 1, 1))
    hum = 1e-6 * np.sin(2 * np.pi * 50 * epochs.times + phases)
    filtered = epochs.copy().filter(None, 40.0)
    assert not clean.warnings
    for found, message in [
        (
            features(with_data(epochs, epochs.get_data() + hum)),
            "line noise or its notch at 50",
        ),
        (features(filtered), "filter edge"),
        (features(epochs, tmax=0.8), "end of the epochs"),
        (features(epochs, baseline=None), "far from zero"),
        (features(epochs[:2]), "was left in"),
    ]:
        assert message in " ".join(found.warnings)
    assert features(filtered, freqs=None).freqs[-1] == 39


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"freqs": [10, 20, 100]}, "Nyquist"),
        ({"freqs": [3, 10, 20]}, "longer than the epoch"),
        ({"freqs": [10, 10, 20]}, "distinct positive"),
        ({"n_cycles": [3, 4]}, "one positive number or 10"),
        ({"n_cycles": np.inf}, "one positive number or 10"),
        ({"n_modes": 11}, "exceeds the 10"),
        ({"modes": np.ones((10, 2))}, "orthonormal"),
        ({"modes": np.eye(3)}, "a row for each frequency"),
        ({"modes": InducedDCM()}, "fitted InducedDCM"),
        ({"tmin": 0, "tmax": 0.1}, "Too few samples"),
        ({"baseline": (-2, -1)}, "within the data's"),
        ({"baseline": 0}, "None or"),
        ({"baseline": ("a", 0)}, "must be a number"),
        ({"log": "no"}, "log must be one of"),
        ({"average_sources": ["O"]}, "must be a dict"),
        ({"average_sources": {"A": ["O"], "B": ["O"]}}, "of its own"),
        ({"average_sources": {"A": ["o"]}}, "Did you mean 'O'"),
        ({"average_sources": {"O": ["M"]}}, "both a channel and an average"),
    ],
)
def test_bad_settings_are_refused(epochs, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        features(epochs, **settings)


def test_bad_data_are_refused(epochs):
    few = epochs[14:26]
    holed, repeated = few.get_data(), few.get_data()[[0] * 12]
    holed[7, 1, 50] = np.nan
    tfr = transform(few)
    for X, settings, message in [
        (with_data(few, holed), {}, "'M' holds NaN"),
        (with_data(few, repeated), {}, "repeated epochs"),
        (few.copy().apply_hilbert(), {}, "complex"),
        (few.average(), {}, "need single trials"),
        (transform(few, output="phase"), {}, "not power"),
        (tfr, {"freqs": [10, 11, 16]}, "does not hold 11 Hz"),
        (averages(tfr), {"equalize_counts": True}, "needs single trials"),
        (cases.reference_tfrs(), {"freqs": None, "n_modes": 4}, "3 spectral modes"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            features(X, **settings)
    with pytest.raises(ValueError, match="do not apply"):
        InducedDCM().fit(few, labels=[])
