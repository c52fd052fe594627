"""Scores of held-out data, and fitted parameters as features of unseen subjects."""

import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mne_dcm import CrossSpectralDCM, DCMFeatures
from validation import learning, recordings, studies
from validation.targets import at_least, at_most, descriptive

from .measure import tally

N_SETS = 40
_WINS = "Coupled model scores higher"
_BANDS = (4, 8), (8, 13), (13, 30)
# The least of 36 that guessing reaches with a probability under 0.05.
_OVER_CHANCE = at_least(24, "above chance")
# The most of 20 that a coin does not exceed, with a probability over 0.95.
_NO_PREFERENCE = at_most(14, "no more than chance")


def _simulated():
    for method in learning.STUDIES:
        wins = [learning.simulated_gain(method, seed) > 0 for seed in range(N_SETS)]
        yield tally(f"{method}, coupled pairs", _WINS, wins, at_least(36))
        seeds = range(N_SETS, N_SETS + N_SETS // 2)
        wins = [learning.simulated_gain(method, seed, False) > 0 for seed in seeds]
        yield tally(f"{method}, uncoupled pairs", _WINS, wins, _NO_PREFERENCE)


def _strangers():
    pairs = studies.stranger_pairs()[: N_SETS // 2]
    rivals = CrossSpectralDCM(forward=["A -> B"], fmax=30), {"forward": None}
    for name, drive, target in (
        ("a planted drive", 0.6, at_least(18)),
        ("uncoupled", 0.0, _NO_PREFERENCE),
    ):
        data = (studies.strangers(*pair, drive) for pair in pairs)
        wins = [learning.held_out_gain(epochs, *rivals) > 0 for epochs in data]
        yield tally(f"Cross-spectra, EEG of two people, {name}", _WINS, wins, target)


def _band_power(epochs):
    spectrum = epochs.compute_psd("welch", n_fft=1000)
    power, freqs = spectrum.get_data().mean(axis=0), spectrum.freqs
    return np.log([power[:, (a <= freqs) & (freqs < b)].mean(1) for a, b in _BANDS])


def _classified(case, values, target):
    subjects, is_task = np.divmod(np.arange(len(values)), 2)
    decisions = cross_val_predict(
        make_pipeline(StandardScaler(), LogisticRegression()),
        np.reshape(values, (len(values), -1)),
        is_task,
        groups=subjects,
        cv=LeaveOneGroupOut(),
        method="decision_function",
    )
    case = f"Rest or arithmetic, {case}"
    yield tally(case, "Recordings right", (decisions > 0) == is_task, target)
    in_order = decisions[1::2] > decisions[::2]
    yield tally(case, "Subjects in order", in_order, descriptive())


def _arithmetic():
    for channels, pathways in (
        (["O1"], {}),
        (["O1", "Fz"], {"forward": ["O1 -> Fz"], "backward": ["Fz -> O1"]}),
    ):
        data = [
            studies.rest(subject, run, average_reference=False)[:30].pick(channels)
            for subject in studies.rest_subjects()
            for run in (1, 2)
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            model = CrossSpectralDCM(fmax=30, **pathways)
            values = DCMFeatures(model).fit_transform(data)
        name = " and ".join(channels)
        yield from _classified(f"DCM of {name}", values, _OVER_CHANCE)
        power = [_band_power(epochs) for epochs in data]
        yield from _classified(f"band power at {name}", power, descriptive("baseline"))


def calibration():
    yield from _simulated()
    if recordings.available():
        yield from _strangers()
        yield from _arithmetic()
