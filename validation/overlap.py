"""Uncoupled recordings, cut into epochs that overlap, for every estimator and test.

Each study takes an overlap and a seed, and lists whether it finds coupling.
"""

import functools

import mne
import numpy as np

import mne_dcm
from mne_dcm import simulation
from validation.connectivity import autocorrelated

OVERLAPS = (0.0, 0.5, 0.75, 0.9)
SFREQ = 100.0
LINK = ["A -> B"]
# With 19 surrogates p = 0.05 is the top rank, which a true null takes once in 20.
N_SURROGATES = 19


def as_raw(signals, sfreq=SFREQ):
    names = [chr(ord("A") + index) for index in range(len(signals))]
    return mne.io.RawArray(signals, mne.create_info(names, sfreq, "eeg"), verbose=False)


def cut(raw, duration, overlap, tmin=0.0):
    """Cut epochs that share a part ``overlap`` of their ``duration`` with the next."""
    epochs = mne.make_fixed_length_epochs(
        raw, duration, overlap=overlap * duration, preload=True, verbose=False
    )
    return epochs.shift_time(tmin)


def noise(n_signals, seconds, seed):
    shape = n_signals, round(seconds * SFREQ)
    return as_raw(autocorrelated(shape, np.random.default_rng(seed)))


def rhythms(n_signals, seconds, seed):
    freqs = dict.fromkeys("ABCD"[:n_signals], 6.0)
    run = simulation.simulate_oscillators(
        freqs, diffusion=1.0, n_epochs=1, duration=seconds, random_state=seed
    )
    return as_raw(run.get_data()[0], run.info["sfreq"])


def _wins(estimator, argument, epochs, **options):
    """Say whether a connection gains over 3 nats."""
    none, some = (
        estimator(**{argument: links}, verbose="error", **options).fit(epochs)
        for links in ([], LINK)
    )
    return [some.free_energy_ - none.free_energy_ > 3]


def cross_spectral(overlap, seed):
    run = simulation.simulate_network(
        ["A", "B"], n_epochs=1, duration=40.0, random_state=seed
    )
    epochs = cut(as_raw(run.get_data()[0], run.info["sfreq"]), 2.0, overlap)
    return _wins(mne_dcm.CrossSpectralDCM, "forward", epochs, n_starts=2)


def evoked(overlap, seed):
    epochs = cut(noise(2, 20, seed), 0.5, overlap, tmin=-0.1)
    return _wins(mne_dcm.EvokedDCM, "forward", epochs, inputs=["A"], n_starts=2)


def induced(overlap, seed):
    epochs = cut(noise(2, 60, seed), 2.0, overlap, tmin=-0.75)
    options = {"inputs": ["A"], "freqs": np.arange(14, 40, 4), "n_modes": 2}
    return _wins(mne_dcm.InducedDCM, "connections", epochs, n_starts=2, **options)


def phase(overlap, seed):
    epochs = cut(rhythms(2, 60, seed), 4.0, overlap)
    return _wins(mne_dcm.PhaseDCM, "connections", epochs, fmin=4, fmax=8)


def _coupling(n_signals, overlap, seed):
    epochs = cut(rhythms(n_signals, 60, seed), 4.0, overlap)
    return mne_dcm.PhaseCoupling(bands=(4, 8), verbose="error").fit(epochs)


def phase_coupling(overlap, seed):
    return [_coupling(2, overlap, seed).orders_.any()]


def shift_test(overlap, seed):
    test = _coupling(3, overlap, seed).surrogate_test(n_surrogates=N_SURROGATES)
    return list(test.summary()["p_value"] <= 0.05)


def _rejections(test):
    table = test.summary()
    pairs = table[table["source"] > table["target"]]
    return list(pairs["p_value"] <= 0.05)


def surrogates(measure, overlap, seed, n_signals=12, **options):
    epochs = cut(noise(n_signals, 10, seed), 1.0, overlap)
    options |= {"n_surrogates": N_SURROGATES, "random_state": seed, "verbose": "error"}
    return _rejections(mne_dcm.surrogate_test(measure, epochs, **options))


def behavior(overlap, seed):
    raw = noise(13, 80, seed)
    epochs = cut(raw, 10.0, overlap)
    windows = mne_dcm.cross_correlation(
        epochs, picks=slice(12), window=1.0, step=0.5, average=False
    )
    course = epochs.get_data("M")[:, 0]
    options = {"n_surrogates": N_SURROGATES, "random_state": seed, "verbose": "error"}
    return _rejections(
        mne_dcm.behavior_test(windows, course, times=epochs.times, **options)
    )


def _pooled_correlation(epochs):
    return np.corrcoef(np.hstack(epochs.get_data()))


ESTIMATORS = {
    "CrossSpectralDCM": cross_spectral,
    "EvokedDCM": evoked,
    "InducedDCM": induced,
    "PhaseDCM": phase,
    "PhaseCoupling": phase_coupling,
}
TESTS = {
    "surrogate_test: correlation": functools.partial(surrogates, "cross_correlation"),
    "surrogate_test: correlation, shift": functools.partial(
        surrogates, "cross_correlation", method="shift"
    ),
    "surrogate_test: 8-12 Hz PLV": functools.partial(
        surrogates, "phase_locking_value", fmin=8, fmax=12
    ),
    "surrogate_test: information": functools.partial(surrogates, "mutual_information"),
    "surrogate_test: synchrony": functools.partial(surrogates, "generalized_synchrony"),
    "surrogate_test: a function of the user's": functools.partial(
        surrogates, _pooled_correlation, alternative="two-sided"
    ),
    "behavior_test": behavior,
    "PhaseCoupling.surrogate_test": shift_test,
}
