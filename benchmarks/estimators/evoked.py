"""Evoked responses: speed beside SPM's, accuracy, calibration and a real recording."""

from unittest import mock

import numpy as np

import mne_dcm
from benchmarks.measure import SPM, Finding, Speed, peak_megabytes, seconds
from mne_dcm import Dipoles, EvokedDCM
from mne_dcm.estimators.evoked.model import EvokedModel
from mne_dcm.inference import Model
from mne_dcm.simulation import simulate_evoked
from validation import recordings
from validation.estimators import evoked as support
from validation.estimators.evoked import AUDITORY, CHAIN, MODULATED
from validation.targets import (
    at_least,
    below,
    between,
    descriptive,
)

SEEDS = range(7000, 7040)
STRONG = 3.0  # Nats.


def misplaced(millimetres, seed):
    """Give the auditory dipoles, each moved in a random direction."""
    shifts = np.random.default_rng([seed, 1]).standard_normal((len(AUDITORY), 3))
    shifts *= millimetres / np.linalg.norm(shifts, axis=1, keepdims=True)
    places = np.array(list(AUDITORY.values())) + shifts
    return mne_dcm.Dipoles(dict(zip(AUDITORY, places, strict=True)))


def covered(dcm, effects):
    """Say for each true effect whether its 90% interval holds it."""
    rows = dcm.summary().query("effect != ''")
    truth = [
        effects.get(f"{row.source} -> {row.target}", 0.0) for row in rows.itertuples()
    ]
    return list((rows["lower"] <= truth) & (truth <= rows["upper"]))


def cue_model(**options):
    dipoles = mne_dcm.Dipoles(
        {
            "lOcc": (-30, -85, 5),
            "rOcc": (30, -85, 5),
            "lPar": (-28, -58, 50),
            "rPar": (28, -58, 50),
            "lFro": (-32, 40, 10),
            "rFro": (32, 40, 10),
        }
    )
    forward = ["lOcc -> lPar", "rOcc -> rPar", "lPar -> lFro", "rPar -> rFro"]
    return mne_dcm.EvokedDCM(
        forward=forward,
        backward=[tuple(key.split(" -> "))[::-1] for key in forward],
        modulations={"right": forward},
        inputs=["lOcc", "rOcc"],
        dipoles=dipoles,
        **options,
    )


def _reference():
    evokeds = support.reference_evoked()
    return lambda: EvokedDCM(**CHAIN).fit(evokeds)


def _sensors(model="jansen-rit", montage="biosemi64", **options):
    dipoles = Dipoles(AUDITORY)
    info = support.cap(montage)
    epochs, _ = support.oddball("both", SEEDS[0], dipoles, info, model=model, **options)
    return lambda: support.oddball_model("both", dipoles, model=model).fit(epochs)


def _channels(n_chains=1, **options):
    names = [f"{source}{chain}" for chain in range(n_chains) for source in "ABC"]
    forward = [(names[i], names[i + 1]) for i in range(len(names)) if i % 3 < 2]
    network = {"forward": forward, "backward": [pair[::-1] for pair in forward]}
    effects = {"deviant": dict.fromkeys(forward, 0.4)}
    epochs = simulate_evoked(names, **network, modulations=effects, **options)
    dcm = EvokedDCM(**network, modulations={"deviant": forward}, max_sources=len(names))
    return lambda: dcm.fit(epochs)


def _run(prepare, options):
    prepare(**options)()


def speed():
    case, time = "3 sources, 2 conditions", seconds(_reference())
    yield Speed(case, time, SPM, 97, peak_megabytes(_run, _reference, {}))
    with mock.patch.object(EvokedModel, "linearize", Model.linearize):
        slow = seconds(_reference(), 1, warm=False)
    yield Speed(case, time, "finite-difference Jacobians", slow)
    for case, (prepare, options) in {
        "5 sources, 64 channels": (_sensors, {}),
        "5 sources, 64 channels, microcircuit": (_sensors, {"model": "cmc"}),
        "5 sources, 256 channels": (_sensors, {"montage": "biosemi256"}),
        "3 sources, 1200 trials": (_channels, {"n_epochs": 600}),
        "3 sources, 2500 Hz": (_channels, {"sfreq": 2500.0}),
        "3 sources, a window of 5 s": (_channels, {"tmax": 4.9}),
        "15 sources": (_channels, {"n_chains": 5}),
    }.items():
        time = seconds(prepare(**options), 1, warm=False)
        yield Speed(case, time, megabytes=peak_megabytes(_run, prepare, options))


def _reference_cases():
    for case, name, delayed in (
        ("Jansen-Rit, no delays", "jansen_rit_forward", False),
        ("Jansen-Rit, delays", "jansen_rit_forward", True),
        ("microcircuit, no delays", "microcircuit_forward", False),
    ):
        ours, theirs = support.reference_responses(name, delayed)
        error = np.max(abs(ours - theirs).max(axis=1) / abs(theirs).max(axis=1))
        yield Finding(case, "error over a source's peak", error, below(1e-3), ".1e")
    case, dcm = "3 sources, 2 conditions", _reference()()
    effect, delay = support.reference_errors(dcm)
    yield Finding(case, "explained", dcm.explained_variance_, at_least(0.995), ".2%")
    yield Finding(case, "largest error of an effect", effect, below(0.1), ".3f")
    yield Finding(case, "RMS error of log delays", delay, below(0.31, "SPM"), ".2f")


def _oddballs(label, seeds=SEEDS, shift=0.0, **options):
    """Fit the three models of modulation to data from each in turn."""
    dipoles, info, names = Dipoles(AUDITORY), support.cap(), list(MODULATED)
    leads, inside = [], []
    for seed in seeds:
        true = names[seed % len(names)]
        actual = misplaced(shift, seed)
        epochs, effects = support.oddball(true, seed, actual, info, **options)
        fits = {n: support.oddball_model(n, dipoles).fit(epochs) for n in names}
        right = fits.pop(true)
        leads.append(right.free_energy_ - max(f.free_energy_ for f in fits.values()))
        inside += covered(right, effects)
    case, leads = f"{len(seeds)} oddballs, 64 channels, {label}", np.array(leads)
    yield Finding(
        case,
        "true model wins",
        np.sum(leads > 0),
        at_least(np.ceil(85 * len(seeds) / 100)),
    )
    yield Finding(
        case, "a wrong model wins by 3", np.sum(leads < -STRONG), descriptive()
    )
    yield Finding(
        case,
        "90% intervals of effects cover",
        np.mean(inside),
        between(0.8, 0.97),
        ".1%",
    )


def calibration():
    yield from _reference_cases()
    yield from _oddballs("strong loops", strength=(2, 4))
    yield from _oddballs("loops as in the priors")
    label = "strong loops, dipoles 8 mm off"
    yield from _oddballs(label, seeds=SEEDS[:24], shift=8.0, strength=(2, 4))
    if recordings.available():
        fit = cue_model().fit(support.cue_epochs())
        explained = fit.explained_variance_
        case = "response to a cue, subject 1, 6 sources"
        yield Finding(case, "explained in 8 modes", explained, at_least(0.8), ".1%")
        observed, fitted = (
            np.array([evoked.data for evoked in part.values()])
            for part in (fit.observed_, fit.predict())
        )
        share = 1 - (observed - fitted).var(axis=2).sum() / observed.var(axis=2).sum()
        yield Finding(case, "explained at the sensors", share, descriptive(), ".1%")
