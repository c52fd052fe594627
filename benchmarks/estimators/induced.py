"""DCM for induced responses."""

import tempfile
from pathlib import Path
from unittest import mock

import mne
import numpy as np

import mne_dcm
from benchmarks.measure import SPM, Finding, Speed, peak_megabytes, seconds, tally
from mne_dcm.estimators.induced import problem as induced_search
from mne_dcm.inference import Ascent
from validation import recordings
from validation.estimators import induced as cases
from validation.estimators.induced import AS_GIVEN, MODELS, fit_rivals
from validation.targets import (
    above,
    at_least,
    at_most,
    below,
    between,
    descriptive,
    exactly,
)

FREQS = np.arange(9, 100, 2.0)
TWO = ("none", "both")
RHYTHMS = {"freqs": np.arange(10, 90, 3.0), "tmin": -0.3, "tmax": 0.6}


def winner(fits):
    return max(fits, key=lambda name: fits[name].free_energy_)


def _four_sources():
    tfrs = cases.draw_tfrs(cases.draw_network("both", 0, 4, 4), 0)
    chain = ["O <-> M", "M <-> P", "P <-> Q"]
    model = cases.paper_model("both", n_modes=4, **AS_GIVEN)
    model.set_params(connections=chain, modulations={"slow": chain})
    return lambda: model.fit(tfrs)


def _from_epochs(n_epochs=80, sfreq=250.0, n_copies=1):
    parts = [
        cases.draw_epochs("both", seed, n_epochs=n_epochs).resample(sfreq)
        for seed in range(n_copies)
    ]
    epochs = parts[0]
    sources = {name: [f"{name}{at}" for at in range(n_copies)] for name in "OM"}
    data = [part.get_data(copy=False) for part in parts]
    info = mne.create_info(
        np.transpose([*sources.values()]).ravel().tolist(), sfreq, "eeg"
    )
    epochs = mne.EpochsArray(
        np.hstack(data), info, epochs.events, epochs.tmin, epochs.event_id
    )
    model = cases.paper_model("both", average_sources=sources, freqs=FREQS)
    return lambda: model.fit(epochs)


def _time_into(path, prepare, size):
    Path(path).write_text(str(seconds(prepare(*size), 1, warm=False)))


def _in_new_process(case, prepare, *size):
    """Take the time and the memory of one run."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "seconds")
        megabytes = peak_megabytes(_time_into, path, prepare, size)
        return Speed(case, float(path.read_text()), megabytes=megabytes)


def speed():
    tfrs, model = cases.reference_tfrs(), cases.paper_model("both", **AS_GIVEN)
    yield Speed("induced_two_sources", seconds(lambda: model.fit(tfrs)), SPM, 64.0)
    yield _in_new_process("Four sources, four modes, 263 parameters", _four_sources)
    for name, size in {
        "From Epochs: 160 trials, 250 Hz, 2 channels": (80, 250.0, 1),
        "Ten times the trials": (800, 250.0, 1),
        "Ten times the samples": (80, 2500.0, 1),
        "Ten times the channels, averaged into 2 sources": (80, 250.0, 10),
    }.items():
        yield _in_new_process(name, _from_epochs, *size)


def _reference():
    case, tfrs = "induced_two_sources", cases.reference_tfrs()
    fits = fit_rivals(tfrs, **AS_GIVEN)
    explained = fits["both"].explained_variance_
    yield Finding(case, "Explained variance", explained, at_least(0.995), ".2%")
    lead = _lead(fits, "both")
    yield Finding(
        case, "Log evidence of the true model over the next", lead, above(0), ".1f"
    )
    everything = {"slow": ["O <-> M", "O -> O", "M -> M"]}
    full = cases.paper_model("both", **AS_GIVEN).set_params(modulations=everything)
    count = len(full.fit(tfrs).prior_)
    yield Finding(case, "Parameters with full A and B", count, exactly(78))


def _lead(fits, name):
    others = [fit.free_energy_ for other, fit in fits.items() if other != name]
    return fits[name].free_energy_ - max(others)


def _recovered(case, rivals):
    """Report on pairs of the true model's name and the four fits."""
    wins = [winner(fits) == true for true, fits in rivals]
    yield tally(case, "The true model wins", wins, at_least(0.9 * len(wins)))
    misled = [_lead(fits, true) < -3 for true, fits in rivals]
    yield tally(case, "It loses by more than 3", misled, descriptive())


def _seeds(first, n_each):
    return [(true, first + at) for at, true in enumerate(list(MODELS) * n_each)]


def _coverage(case, networks, rivals):
    covered = {"A": [], "B": []}
    for network, (true, fits) in zip(networks, rivals, strict=True):
        for ends in np.ndindex(2, 2):
            names = [cases.SOURCES[end] for end in ends]
            for kind, matrix, effect in (
                ("A", network.a, None),
                ("B", network.b, "slow"),
            ):
                truth = network.coupling(matrix, *ends)
                if truth.any():
                    found = fits[true].get_coupling(*names, effect=effect)
                    covered[kind].append((found.lower < truth) & (truth < found.upper))
    for kind, hits in covered.items():
        quantity = f"90% intervals of {kind} over frequencies that cover the truth"
        yield Finding(case, quantity, np.mean(hits), between(0.8, 0.97), ".0%")


def _from_tfrs():
    case = "The reference network under each B model, with fresh noise"
    draws = _seeds(1000, 10)
    networks = [cases.reference_network(true) for true, _ in draws]

    def fit_all(count):
        return [
            (true, fit_rivals(cases.draw_tfrs(network, seed), **AS_GIVEN))
            for network, (true, seed) in zip(networks[:count], draws, strict=False)
        ]

    rivals = fit_all(40)
    yield from _recovered(case, rivals)
    yield from _coverage(case, networks, rivals)
    case, draws = "Random networks, whose modulation may be faint", _seeds(2000, 5)
    networks = [cases.draw_network(*draw) for draw in draws]
    rivals = fit_all(20)
    yield from _recovered(case, rivals)
    yield from _coverage(case, networks, rivals)
    with mock.patch.object(induced_search, "VolumeAscent", Ascent):
        peaks = fit_all(8)
    case = "Eight of those, fitted at the posterior's peak instead"
    losses = [
        fits[true].free_energy_ - peak[true].free_energy_
        for (true, fits), (_, peak) in zip(rivals, peaks, strict=False)
    ]
    spread = {"least": min(losses), "most": max(losses)}
    yield Finding(
        case, "Log evidence that the true model loses", spread, descriptive(), ".0f"
    )


def _from_raw_epochs():
    rivals = [
        (true, fit_rivals(cases.draw_epochs(true, seed)))
        for true, seed in _seeds(3000, 10)
    ]
    case = "Raw Epochs under each B model, 80 trials a condition"
    yield from _recovered(case, rivals)
    nulls = [fits for true, fits in rivals if true == "none"]
    nulls += [
        fit_rivals(cases.draw_epochs("none", seed, n_epochs=40)[: 80 - seed % 3 * 10])
        for seed in range(4000, 4030)
    ]
    case = "Raw Epochs with no difference, 20 to 80 trials a condition"
    yield _false_alarms(case, nulls)


def _from_rhythms():
    case = "Narrow rhythms whose response varies by trial, with no difference"
    sets = (cases.draw_rhythms(seed) for seed in range(8000, 8040))
    yield _false_alarms(case, [fit_rivals(epochs, **RHYTHMS) for epochs in sets])


def _from_averages():
    def averages(epochs):
        return cases.average_tfrs(epochs, RHYTHMS["freqs"])

    sets = [averages(cases.draw_rhythms(seed)) for seed in range(8000, 8040)]
    yield _false_alarms("Their AverageTFRs", [fit_rivals(s, **RHYTHMS) for s in sets])
    for tfrs in sets[:20]:
        for tfr in tfrs.values():
            tfr.apply_baseline((-0.5, 0), "logratio")
    case = "Those after MNE's baseline correction, which warn"
    yield _false_alarms(case, [fit_rivals(s, **RHYTHMS) for s in sets[:20]])
    few = (cases.draw_rhythms(seed, 6) for seed in range(8100, 8120))
    nulls = [fit_rivals(epochs, None, TWO, **RHYTHMS) for epochs in few]
    yield _false_alarms("Narrow rhythms, 6 trials a condition", nulls)
    sets = (averages(cases.draw_epochs("both", seed)) for seed in range(8200, 8210))
    found = [cases.modulation_evidence(fit_rivals(s, None, TWO)) > 3 for s in sets]
    case = "AverageTFRs with both connections modulated, 80 trials a condition"
    yield tally(case, "A modulated model wins by more than 3", found, at_least(9))


def _grand_averages():
    nulls = []
    for first in range(9000, 9100, 5):
        group = [cases.draw_rhythms(first + at, 8 + 2 * at) for at in range(5)]
        models = {name: cases.paper_model(name, **RHYTHMS) for name in TWO}
        nulls.append({k: model.fit_grand_average(group) for k, model in models.items()})
    yield _false_alarms("Grand averages of five subjects' narrow rhythms", nulls)


def _imagery_averages():
    epochs = cases.imagery_epochs(-1, 1.5).rename_channels({"M1-lh": "O", "M1-rh": "M"})
    tfr = epochs.compute_tfr("morlet", np.arange(8, 31.0), n_cycles=5, decim=2)
    rng, nulls = np.random.default_rng(7100), []
    for _ in range(20):
        halves = np.array_split(rng.permutation(len(tfr)), 2)
        tfrs = dict(
            zip(("fast", "slow"), (tfr[h].average() for h in halves), strict=True)
        )
        nulls.append(fit_rivals(tfrs, None, TWO, tmax=1.0))
    yield _false_alarms("AverageTFRs of random halves of that imagery", nulls)


def _false_alarms(case, nulls):
    alarms = [cases.modulation_evidence(fits) > 3 for fits in nulls]
    quantity = "A modulated model wins by more than 3"
    return tally(case, quantity, alarms, at_most(0.1 * len(nulls)))


def _transforms():
    changes, gaps = {5: [], 10: []}, []
    for seed in range(5000, 5008):
        epochs = cases.draw_epochs("none", seed, n_epochs=40)
        tfr = epochs.compute_tfr("morlet", FREQS, n_cycles=5, output="complex")
        fits = fit_rivals(tfr, models=TWO)
        direct = cases.paper_model("both").fit(epochs)
        gaps.append(abs(direct.free_energy_ - fits["both"].free_energy_))
        for decim, found in changes.items():
            coarse = fit_rivals(tfr.copy().decimate(decim), models=TWO)
            found.append(
                cases.modulation_evidence(coarse) - cases.modulation_evidence(fits)
            )
    case = "Eight sets of Epochs with no difference"
    quantity = "Largest gap in log evidence to their complex EpochsTFR"
    yield Finding(case, quantity, max(gaps), below(1e-9), ".1g")
    for decim, found in changes.items():
        quantity = f"Change of the log Bayes factor at {250 // decim} Hz, not 250"
        yield Finding(case, quantity, _typical(found), descriptive(), ".1f")


def _typical(changes):
    return {"median": np.median(np.abs(changes)), "most": np.abs(changes).max()}


def _steadiness(case, data_sets, usual, variants):
    """Compare fits under slightly different settings with those under the usual."""

    def couplings(fit, freqs):
        rows = np.isin(fit.freqs_, freqs)
        maps = [fit.get_coupling(*pair, condition="slow") for pair in ("OM", "MO")]
        return np.ravel([found.mean[np.ix_(rows, rows)] for found in maps])

    same, changes, likeness = [], [], []
    for data in data_sets:
        first = fit_rivals(data, **usual)
        for variant in variants:
            fits = fit_rivals(data, **{**usual, **variant})
            same.append(winner(fits) == winner(first))
            changes.append(_lead(fits, winner(first)) - _lead(first, winner(first)))
            maps = [couplings(f["both"], fits["both"].freqs_) for f in (first, fits)]
            likeness.append(np.corrcoef(maps)[0, 1])
    yield tally(case, "The winner stays", same, descriptive())
    yield Finding(
        case,
        "Change of its lead in log evidence",
        _typical(changes),
        descriptive(),
        ".1f",
    )
    spread = {"median": np.median(likeness), "least": min(likeness)}
    yield Finding(
        case,
        "Correlation of the coupling between sources",
        spread,
        descriptive(),
        ".2f",
    )


def _windows():
    data_sets = [cases.draw_epochs(*draw) for draw in _seeds(6000, 1)[1:]]
    usual = {"tmin": -0.3, "tmax": 0.6}
    moved = [{"tmax": 0.55}, {"tmax": 0.65}, {"tmin": -0.2}, {"tmin": 0.0}]
    case = "Raw Epochs, an end of the window moved by 50 to 300 ms"
    yield from _steadiness(case, data_sets, usual, moved)
    case = "Raw Epochs, 9 Hz or 91-99 Hz left out"
    cut = [{"freqs": FREQS[1:]}, {"freqs": FREQS[:-5]}]
    yield from _steadiness(case, data_sets, usual, cut)


def _imagery():
    epochs, freqs = cases.imagery_epochs(), np.arange(8, 31.0)
    both = ["M1-lh <-> M1-rh"]
    for tmax in 0.6, 4.0:
        fit = mne_dcm.InducedDCM(
            connections=both, modulations={"right": both}, freqs=freqs, tmax=tmax
        ).fit(epochs)
        case = f"Subject 1's motor imagery, up to {tmax:g} s"
        yield tally(case, "Converged", [fit.converged_], exactly(1))
        observed, fitted = (
            4.343 * np.mean([tfr.get_data("M1-lh", tmin=0.4) for tfr in tfrs.values()])
            for tfrs in (fit.observed_, fit.predict())
        )
        levels = {"fitted": fitted, "observed": observed}
        quantity = "8-30 Hz over the left hand area from 0.4 s"
        yield Finding(case, quantity, levels, descriptive(), ".2f", "dB")
    epochs = epochs.crop(-1, 1.5).rename_channels({"M1-lh": "O", "M1-rh": "M"})
    usual = {"freqs": freqs, "tmax": 1.0}
    labels = np.where(epochs.events[:, 2] == epochs.event_id["right"], "slow", "fast")
    shuffles = np.random.default_rng(7000).permuted([labels] * 20, axis=1)
    nulls = [fit_rivals(epochs, y, TWO, **usual) for y in shuffles]
    yield _false_alarms("The same up to 1 s, with the hands shuffled", nulls)
    epochs.event_id = {
        "fast": epochs.event_id["left"],
        "slow": epochs.event_id["right"],
    }
    moved = [{"tmax": 0.9}, {"tmax": 1.1}, {"tmin": -0.3}, {"freqs": freqs[:-2]}]
    case = "The same, with the window or the band changed a little"
    yield from _steadiness(case, [epochs], usual, moved)


def calibration():
    yield from _reference()
    yield from _from_tfrs()
    yield from _from_raw_epochs()
    yield from _from_rhythms()
    yield from _from_averages()
    yield from _grand_averages()
    yield from _transforms()
    yield from _windows()
    if recordings.available():
        yield from _imagery()
        yield from _imagery_averages()
