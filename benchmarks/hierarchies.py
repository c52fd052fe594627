"""Refitted groups, sessions within subjects, and windows in time."""

import copy
import itertools

import mne
import numpy as np

from benchmarks.measure import Finding, tally
from mne_dcm import PEB, CrossSpectralDCM, fit_many, fit_windows, reliability
from validation import recordings, studies
from validation.group import hierarchies
from validation.group import studies as simulated
from validation.group.hierarchies import SPREAD, claims, halves, refit
from validation.targets import at_most, between, descriptive

CHANCE, COVERAGE = at_most(0.05), between(0.85, 0.95)
N_DESIGNS = 40
DRIFT = 0.4
CONSTANTS = ["tau_e", "tau_i", "h_e", "g1", "g2"]


def _share(case, quantity, marks, target=CHANCE):
    unit = f"of {len(marks)}"
    return Finding(case, f"{quantity} above 0.95", np.mean(marks), target, ".1%", unit)


def _fit_all(model, data):
    return list(fit_many(model, data)[0])


def _random_groups(case, groups, rng, parameters=None):
    """Split each (first fits, refits) at random."""
    for name, column, target in ("first fits", 0, descriptive()), ("refits", 1, CHANCE):
        marks = [
            mark
            for group in groups
            for mark in hierarchies.random_group_claims(
                group[column], rng, N_DESIGNS // len(groups), parameters
            )
        ]
        yield _share(case, f"{name}, differences of random groups", marks, target)


def _simulated_refits():
    model = CrossSpectralDCM(**simulated.PATHWAYS)
    data = [simulated.subject([15, index]) for index in range(24)]
    fits = _fit_all(model, data)
    groups, rng = [(fits, refit(model, data, fits))], np.random.default_rng(0)
    yield from _random_groups("Two sources, 24 subjects", groups, rng)


def _simulated_sessions():
    model, rng = CrossSpectralDCM(), np.random.default_rng(1)
    orders = sorted(set(itertools.permutations([False, False, True, True])))
    options = [
        [PEB(CONSTANTS).fit(fits, {"x": list(order)}) for order in orders]
        for index in range(16)
        for fits in [_fit_all(model, hierarchies.sessions([16, index]))]
    ]
    yield from _nested("One source, 16 subjects of 4 sessions", options, rng)


def _nested(case, options, rng):
    within, across = hierarchies.nested_claims(options, rng, N_DESIGNS)
    yield _share(case, "PEB of PEBs, effects of a random design", within)
    yield _share(case, "PEB of PEBs, differences of random groups", across)


def _as_subjects(windows):
    """Forget the windows' times, so that PEB takes them as independent."""
    fits = [copy.copy(fit) for fit in windows]
    for fit in filter(None, fits):
        fit._window = None
    return fits


def _simulated_windows():
    for factor, seeds in (1, range(60)), (2, range(100, 140)):
        case = f"One source, 12 windows that vary by {factor * SPREAD:.0%}"
        inside, found = [], []
        for seed in seeds:
            windows, truth = hierarchies.drifting_windows(
                [17, seed], DRIFT, spread=factor * SPREAD
            )
            row = hierarchies.slope(windows)
            inside.append(row["lower"] <= truth <= row["upper"])
            found.append(row["probability"] > 0.95)
        quantity = f"90% interval covers a drift of {DRIFT}"
        unit = f"of {len(inside)}"
        yield Finding(case, quantity, np.mean(inside), COVERAGE, ".1%", unit)
        yield tally(case, "that drift is above 0.95", found, descriptive())
    marks, plain = [], []
    for seed in range(30):
        windows, _ = hierarchies.drifting_windows([18, seed], 0, spread=2 * SPREAD)
        design = windows.design(n_cosines=2)
        marks += claims(PEB(CONSTANTS).fit(windows, design))
        plain += claims(PEB(CONSTANTS).fit(_as_subjects(windows), design))
    yield _share(case, "no drift, effects of two cosines", marks)
    yield _share(case, "the same with windows as independent", plain, descriptive())


def _real_refits(subjects):
    model, rng = CrossSpectralDCM(fmax=30), np.random.default_rng(2)
    data = [[epochs[half::2] for epochs in subjects] for half in (0, 1)]
    fits = [_fit_all(model, half) for half in data]
    refits = [refit(model, *half) for half in zip(data, fits, strict=True)]
    case = f"O1 at rest, halves of {len(subjects)} subjects"
    yield from _random_groups(
        case, list(zip(fits, refits, strict=True)), rng, CONSTANTS
    )
    constants = "kind in ('tau_e', 'tau_i', 'h_e', 'h_i', 'g1', 'g2', 'g3', 'g4')"
    iccs = {
        name: reliability(*both).query(constants)["icc"].median()
        for name, both in (("first", fits), ("refitted", refits))
    }
    yield Finding(case, "median ICC of the constants", iccs, descriptive(), ".2f")
    later = [
        CrossSpectralDCM(fmax=30, priors=fit).fit(epochs)
        for fit, epochs in zip(fits[0], data[1], strict=True)
    ]
    for source, found in ("the other subjects", refits[1]), ("the other half", later):
        gains = [
            a.free_energy_ - b.free_energy_ for a, b in zip(found, fits[1], strict=True)
        ]
        quantity = f"median gain in evidence under priors from {source}"
        yield Finding(case, quantity, np.median(gains), descriptive(), ".1f", "nats")


def _real_null_effects(subjects):
    """Let random halves be conditions, so that every effect in a prior is false."""
    model = CrossSpectralDCM(fmax=30, modulations={"x": CONSTANTS})
    rng, first, again = np.random.default_rng(3), [], []
    for start in range(0, len(subjects), 6):
        data = [
            {"X": epochs, "y": np.where(halves(rng, len(epochs)), "x", "other")}
            for epochs in subjects[start : start + 6]
        ]
        fits = _fit_all(model, data)
        for marks, group in (first, fits), (again, refit(model, data, fits)):
            marks += list(PEB("effect").fit(group).summary()["probability"] > 0.95)
    case = "O1 at rest, groups of 6, random halves as conditions"
    yield _share(case, "first fits, mean effects", first, descriptive())
    yield _share(case, "refits, mean effects", again)


def _real_windows(subjects):
    """Regress on slow random courses, since a real trend cannot be ruled out."""
    rng, options, plain, trends = np.random.default_rng(4), [], [], []
    for epochs in subjects:
        raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
        windows = fit_windows(CrossSpectralDCM(fmax=30), raw, duration=15)
        designs = [{"x": x} for x in hierarchies.wandering(rng, len(windows), 4).T]
        options.append([PEB(CONSTANTS).fit(windows, design) for design in designs])
        for design in designs:
            plain += claims(PEB(CONSTANTS).fit(_as_subjects(windows), design))
        trends += claims(PEB(CONSTANTS).fit(windows, windows.design()))
    case = f"O1 at rest, windows of 15 s in {len(subjects)} subjects"
    marks = [mark for own in options for peb in own for mark in claims(peb)]
    yield _share(case, "effects of a slow random course", marks)
    yield _share(case, "the same with windows as independent", plain, descriptive())
    yield _share(case, "linear trends", trends, descriptive())
    yield from _nested(case, options, rng)


def calibration():
    for study in _simulated_refits, _simulated_sessions, _simulated_windows:
        yield from study()
    if recordings.available():
        subjects = [studies.rest(name).pick("O1") for name in studies.rest_subjects()]
        yield from _real_refits(subjects)
        yield from _real_null_effects(subjects)
        yield from _real_windows(subjects[::2])
