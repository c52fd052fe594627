"""The receptor microcircuit, effects within a source, and mirrored hemispheres."""

import time

import numpy as np

from benchmarks.measure import Finding, tally
from mne_dcm import CrossSpectralDCM, get_neural_mass
from validation import recordings, studies
from validation.estimators import synaptic
from validation.targets import (
    above,
    at_least,
    at_most,
    below,
    between,
    descriptive,
    exactly,
)

N_STUDIES = 40
MICROCIRCUITS = ("cmc", "cmc-nmda")
# The steps of a search, well under the default, to keep this benchmark short.
RECEPTOR_BUDGET, NETWORK_BUDGET = 300, 500
COVERAGE = between(0.85, 0.95)


def _equations():
    case, limit = "Reference values", below(1e-5)
    yield Finding(case, "relative error at rest", synaptic.rest_error(), limit, ".0e")
    error = synaptic.transfer_error()
    yield Finding(case, "relative error of transfer functions", error, limit, ".0e")
    error = abs(synaptic.simulation_errors(n_epochs=1500)).max()
    quantity = "largest error of a cross-spectrum, in bands of 4 Hz"
    yield Finding("Simulation of 3000 s", quantity, error, below(0.05), ".1%")


def _rhythms():
    freqs = np.array([2, 4, 10, 20, 40, 60])
    case = f"Rhythms at {', '.join(map(str, freqs))} Hz"
    errors = [abs(synaptic.fitted_resonance(f) / f - 1) for f in freqs]
    yield Finding(case, "error of the source's resonance", errors, below(0.1), ".0%")


def _changed_receptor(receptor, seeds):
    case, right, leads, wrong, inside = (
        f"tau_{receptor} changes by 0.35",
        [],
        [],
        [],
        [],
    )
    for seed in seeds:
        epochs, truth = synaptic.drug_study(seed, receptor)
        fits = synaptic.receptor_models(epochs, budget=RECEPTOR_BUDGET)
        second, best = sorted(fits, key=lambda name: fits[name].free_energy_)[-2:]
        is_clear = fits[best].free_energy_ - fits[second].free_energy_ > 3
        right.append(best == receptor)
        leads.append(best == receptor and is_clear)
        wrong.append(best not in (receptor, "none") and is_clear)
        effect = fits[receptor].summary().query("effect == 'drug'").iloc[0]
        inside.append(effect["lower"] <= truth <= effect["upper"])
    yield tally(
        case, "true receptor is best of four", right, at_least(0.8 * len(seeds))
    )
    yield tally(case, "true receptor wins by 3", leads, descriptive())
    yield tally(case, "another receptor wins by 3", wrong, at_most(0.05 * len(seeds)))
    yield Finding(case, "90% interval covers", np.mean(inside), COVERAGE, ".1%")
    return inside


def _no_change(seeds):
    claims = []
    for seed in seeds:
        epochs, _ = synaptic.drug_study(seed, None)
        fits = synaptic.receptor_models(epochs, budget=RECEPTOR_BUDGET)
        plain = fits.pop("none").free_energy_
        claims.append(max(fit.free_energy_ for fit in fits.values()) - plain > 3)
    yield tally(
        "No change", "any receptor wins by 3", claims, at_most(0.05 * len(seeds))
    )


def _receptors():
    seeds, inside = [range(k, k + N_STUDIES) for k in (1000, 2000, 3000, 4000)], []
    for receptor, own in zip(synaptic.RECEPTORS, seeds, strict=False):
        inside += yield from _changed_receptor(receptor, own)
    case = f"All {len(inside)} changes"
    yield Finding(case, "90% interval covers", np.mean(inside), COVERAGE, ".1%")
    yield from _no_change(seeds[-1])


def _timed(model, data):
    start = time.process_time()
    return model.fit(data), time.process_time() - start


def _cost(case, seconds):
    ratio = seconds["cmc-nmda"] / seconds["cmc"]
    return Finding(case, "CPU time of cmc-nmda over cmc", ratio, at_most(4), ".1f")


def _alpha():
    subjects = [studies.rest(name).pick("O1") for name in studies.rest_subjects()]
    case, seconds = f"O1 at rest, {len(subjects)} subjects", {}
    for mass in MICROCIRCUITS:
        CrossSpectralDCM(model=mass, n_starts=1).fit(subjects[0])
        runs = [_timed(CrossSpectralDCM(model=mass), epochs) for epochs in subjects]
        fits, seconds[mass] = [fit for fit, _ in runs], sum(t for _, t in runs)
        is_judged, own = mass == "cmc-nmda", f"{case}, {mass}"
        explained = np.median([fit.explained_variance_ for fit in fits])
        target = at_least(0.95) if is_judged else descriptive()
        yield Finding(own, "median explained", explained, target, ".1%")
        is_near = [synaptic.alpha_error(fit) <= 1 for fit in fits]
        target = exactly(len(fits)) if is_judged else descriptive()
        yield tally(own, "alpha peak within 1 Hz", is_near, target)
    yield _cost(case, seconds)


def _eyes_closing():
    subjects = [recordings.resting_epochs(subject).pick("Oz") for subject in (1, 2, 3)]
    for mass in MICROCIRCUITS:
        local = list(dict.fromkeys(p.strength for p in get_neural_mass(mass).local))
        plain = CrossSpectralDCM(model=mass)
        changed = CrossSpectralDCM(model=mass, modulations={"closed": local})
        gains = [
            changed.fit(e).free_energy_ - plain.fit(e).free_energy_ for e in subjects
        ]
        case = f"Oz, subjects 1-3, {mass}"
        quantity = "log Bayes factor, eyes closing changes the local weights"
        yield Finding(case, quantity, gains, above(3), ".0f")


def _networks():
    first = studies.rest_subjects()[0], studies.oddball_subjects()[0]
    for case, make, data in (
        ("Rest, 4 dipoles, 1 subject", studies.rest_model, studies.rest(first[0])),
        (
            "Oddball, 6 dipoles, 1 subject",
            studies.oddball_model,
            studies.oddball(first[1]),
        ),
    ):
        seconds = {}
        for mass in MICROCIRCUITS:
            make(model=mass, n_starts=1, max_iter=1).fit(data)
            seconds[mass] = _timed(make(model=mass, budget=NETWORK_BUDGET), data)[1]
        yield _cost(f"{case}, budget {NETWORK_BUDGET}", seconds)


def _mirrors():
    subjects = [studies.oddball(name) for name in studies.oddball_subjects()[::3]]
    case = f"Oddball, {len(subjects)} subjects, budget {NETWORK_BUDGET}"
    levels, rivals = {}, {}
    for name, mirror in (
        ("free", None),
        ("mirrored", studies.hemispheres(studies.AUDITORY)),
    ):
        options = {"mirror": mirror, "budget": NETWORK_BUDGET}
        fits = [
            [studies.oddball_model(**options, random_state=s).fit(data) for s in (0, 1)]
            for data in subjects
        ]
        levels[name] = np.array([[fit.free_energy_ for fit in pair] for pair in fits])
        rivals[name] = np.median([len(f.optima_) for pair in fits for f in pair])
    gaps = {name: np.median(np.ptp(found, axis=1)) for name, found in levels.items()}
    gains = levels["mirrored"].max(axis=1) - levels["free"].max(axis=1)
    none = descriptive()
    yield Finding(case, "median number of optima found", rivals, none)
    yield Finding(case, "median gap between two seeds", gaps, none, ".1f", "nats")
    yield Finding(case, "log Bayes factor of mirroring", gains, none, ".0f")


def calibration():
    yield from _equations()
    yield from _rhythms()
    yield from _receptors()
    if recordings.available():
        for study in _alpha, _eyes_closing, _networks, _mirrors:
            yield from study()
