"""Epochs that share samples are found, and no sample counts twice."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm.inputs import read_signals
from mne_dcm.inputs.evoked import read_averages
from mne_dcm.inputs.overlap import count_once, epoch_starts
from mne_dcm.inputs.time_frequency import read_tfr
from validation import overlap
from validation.overlap import cut, noise


def read(data):
    if isinstance(data, mne.time_frequency.EpochsTFR):
        return read_tfr(data)
    return read_signals(data, sfreq=None if hasattr(data, "info") else 100.0)


def wavelets(epochs, **options):
    return epochs.compute_tfr("morlet", [6, 8, 10], n_cycles=3, **options)


FORMS = {
    "epochs": lambda epochs: epochs,
    "resampled": lambda epochs: epochs.resample(73),
    "filtered": lambda epochs: epochs.filter(4, 8),
    "no events": lambda epochs: mne.EpochsArray(
        epochs.get_data(), epochs.info, baseline=(None, None)
    ),
    "shuffled array": lambda epochs: np.random.default_rng(0).permutation(
        epochs.get_data().astype(np.float32)
    ),
    "filtered array": lambda epochs: epochs.filter(4, 8).get_data(),
    "estimates": lambda epochs: [
        mne.VolSourceEstimate(data, [np.arange(2)], 0, 0.01) for data in epochs
    ],
    "complex TFR": lambda epochs: wavelets(epochs, output="complex"),
    "decimated power": lambda epochs: wavelets(epochs, decim=3),
}


@pytest.mark.parametrize("form", FORMS)
def test_overlap_is_found_in_every_form(form):
    raw = noise(2, 60, 0)
    assert epoch_starts(read(FORMS[form](cut(raw, 4.0, 0.0)))) is None
    given = read(FORMS[form](cut(raw, 4.0, 0.75)))
    assert_allclose(np.diff(np.sort(epoch_starts(given))) / given.sfreq, 1, rtol=0.02)


def test_rhythms_responses_and_made_up_events_are_no_overlap():
    alpha = cut(noise(2, 60, 0).filter(8, 12), 2.0, 0.0)
    response = 50 * np.sin(np.linspace(0, 3, 200)) + alpha.get_data()
    events = np.column_stack([10 * np.arange(30), np.zeros(30, int), np.ones(30, int)])
    for data in (alpha.get_data(), mne.EpochsArray(response, alpha.info, events)):
        assert epoch_starts(read(data)) is None


@pytest.mark.parametrize(("share", "n_times"), [(0.1, 360), (0.6, 320), (0.75, 400)])
def test_what_is_kept_is_the_recording_once(share, n_times):
    raw = noise(2, 60, 0)
    kept, window = count_once(read(cut(raw, 4.0, share)), slice(0, 400))
    joined = np.hstack(kept.data[..., window])
    assert window == slice(0, n_times)
    assert joined.shape[1] > 5600
    assert_allclose(joined, raw.get_data()[:, : joined.shape[1]])
    assert not kept.warnings


def test_one_shared_sample_costs_no_epoch():
    raw = noise(2, 20, 0)
    events = mne.make_fixed_length_events(raw, duration=2.0)
    signals = read(mne.Epochs(raw, events, tmin=0, tmax=2, baseline=None))
    assert count_once(signals, slice(0, 201))[0] is signals


def test_alternating_conditions_both_stay_and_the_loss_is_told():
    epochs = cut(noise(2, 60, 0), 2.0, 0.5)
    signals = read_signals(epochs, np.arange(len(epochs)) % 2)
    kept, _ = count_once(signals, slice(0, 200))
    assert np.ptp(kept.conditions.counts) <= 1
    assert np.diff(kept.events[:, 0]).min() >= 200
    assert f"{200 * len(kept.data)} of 6000 good samples" in kept.warnings[0]


def test_copies_of_epochs_count_once():
    data = cut(noise(2, 20, 0), 2.0, 0.0).get_data()
    kept, _ = count_once(read(np.concatenate([data, data[:4]])), slice(0, 200))
    assert_allclose(kept.data, data)
    assert "4 epochs are copies" in kept.warnings[0]


def test_an_average_keeps_trials_that_are_jittered_or_apart_in_its_window():
    raw = noise(2, 40, 0)
    regular = cut(raw, 1.0, 0.5)
    assert read_averages(regular).nave == [40]
    assert read_averages(regular, tmax=0.5).nave == [79]
    onsets = np.cumsum(np.random.default_rng(0).integers(30, 60, 60))
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    jittered = mne.Epochs(raw, events, tmin=0, tmax=1, baseline=None)
    assert read_averages(jittered).nave == [60]


def test_a_measure_averages_all_epochs_and_a_test_those_that_lie_apart():
    raw = noise(3, 10, 0)
    dense, apart = cut(raw, 1.0, 0.75), cut(raw, 1.0, 0.0)
    assert mne_dcm.cross_correlation(dense).n_epochs_used == 37
    tfrs = [wavelets(epochs, output="complex") for epochs in (dense, apart)]
    for name, pair in (
        ("cross_correlation", (dense, apart)),
        ("phase_locking_value", tfrs),
    ):
        ours, theirs = (
            mne_dcm.surrogate_test(name, data, n_surrogates=19).summary()
            for data in pair
        )
        assert ours.equals(theirs)


@pytest.mark.parametrize(
    "name",
    [
        "surrogate_test: correlation, shift",
        "surrogate_test: 8-12 Hz PLV",
        "surrogate_test: a function of the user's",
        "behavior_test",
    ],
)
def test_tests_keep_their_level(name):
    found = [overlap.TESTS[name](share, 0) for share in overlap.OVERLAPS[1:]]
    found += [overlap.TESTS[name](0.9, seed) for seed in range(1, 4)]
    assert np.mean(found) < 0.09  # Three standard errors over 5%.


@pytest.mark.parametrize("name", overlap.ESTIMATORS)
def test_estimators_find_no_coupling(name):
    assert not np.any(overlap.ESTIMATORS[name](0.9, 0))


@pytest.fixture(scope="module")
def halves():
    epochs = mne_dcm.simulation.simulate_network(
        ["A", "B"], forward={"A -> B": 80}, backward={"B -> A": 30}
    )
    return {"a": epochs[:30], "b": epochs[30:].crop(None, 1.5)}


@pytest.mark.parametrize(
    "freqs", [np.arange(6, 48.1, 0.25), np.geomspace(6, 48, 80)], ids=["even", "log"]
)
def test_a_smooth_spectrum_is_worth_its_seconds_times_its_hertz(halves, freqs):
    with mne.use_log_level("error"):
        spectra = {
            name: mne.time_frequency.csd_morlet(epochs, freqs, n_cycles=5, decim=4)
            for name, epochs in halves.items()
        }
    estimate = (
        mne_dcm.CrossSpectralDCM()
        .compute_features(spectra, None, labels=None, src=None, n_epochs=30)
        .estimate
    )
    worth = estimate.dof * estimate.weight * len(estimate.bands.freqs)
    shares = worth / (30 * np.array([2.0, 1.5]) * 42)
    assert shares[0] == pytest.approx(shares[1], rel=0.02)
    assert 0.5 < shares[0] < 1.02
