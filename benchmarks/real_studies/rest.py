"""Resting EEG of 18 people, cut into its odd and its even epochs.

The search's constants were chosen on every other subject, from the first. "Held out"
are the others.
"""

import numpy as np
import pandas as pd

from mne_dcm import PEB, CrossSpectralDCM, reliability
from validation import studies
from validation.targets import at_least, at_most, below, descriptive

from ..measure import Finding, tally, verdict
from .fits import fit, kept

CONNECTIONS = ["forward", "backward", "lateral", "delay"]
CONSTANTS = ["tau_e", "tau_i", "h_e", "h_i", "g1", "g2", "g3", "g4"]
N_BOOTSTRAPS = 8


def half_fits(subject, swapped=False):
    epochs = studies.rest(subject)
    return [
        fit(f"rest-{subject}-{h}-{swapped}", studies.rest_model(swapped), epochs[h::2])
        for h in (0, 1)
    ]


def _long_search(epochs, n_steps):
    """Spend ten times ``n_steps``: six on new starts, and four on bootstrap samples."""
    rng = np.random.default_rng(1)
    endless = {"n_starts": 10**6, "random_state": 1}
    fits = [studies.rest_model(**endless, budget=6 * n_steps).fit(epochs)]
    for seed in range(N_BOOTSTRAPS):
        sample = studies.bootstrap(epochs, rng)
        short = {"budget": 4 * n_steps // N_BOOTSTRAPS, "random_state": 2 + seed}
        start = studies.rest_model(**short).fit(sample)
        fits.append(studies.rest_model(init=start).fit(epochs))
    return max(fits, key=lambda found: found.free_energy_)


def _search(subjects):
    gaps = []
    for subject in subjects:
        for half, found in enumerate(half_fits(subject)):
            data, n_steps = studies.rest(subject)[half::2], found.rival_optima().n_steps
            best = kept(
                f"long-{subject}-{half}", lambda d=data, n=n_steps: _long_search(d, n)
            )
            gaps.append(best.free_energy_ - found.free_energy_)
    case = f"Rest, {len(gaps)} held-out halves"
    quantity = "within 3 nats of a search ten times as long"
    yield Finding(case, quantity, np.mean(np.less(gaps, 3)), at_least(0.95), ".0%")
    quantity = "largest gap to that search"
    yield Finding(case, quantity, max(gaps), descriptive(), ".1f", "nats")


def _two_sources(subjects):
    """Compare seeds where two dipoles share four modes with a background."""
    fits = [
        [
            fit(
                f"midline-{subject}-{seed}",
                studies.midline_model(random_state=seed),
                studies.rest_and_task(subject),
            )
            for seed in range(3)
        ]
        for subject in subjects
    ]
    levels = np.array([[one.free_energy_ for one in own] for own in fits])
    gaps = (levels.max(axis=1, keepdims=True) - levels).ravel()
    is_settled = np.array([f.rival_optima().is_settled for own in fits for f in own])
    case = "Rest and arithmetic, 2 sources, held-out subjects, 3 seeds"
    quantity = "within 3 nats of the best seed"
    yield Finding(case, quantity, np.mean(gaps < 3), at_least(0.95), ".0%")
    yield tally(case, "warn that they have not settled", ~is_settled, descriptive())
    quantity, gap = "largest gap with no warning", gaps[is_settled].max(initial=0)
    yield Finding(case, quantity, gap, below(3), ".1f", "nats")


def _directions(subjects):
    leads, verdicts = [], []
    for subject in subjects:
        pairs = list(zip(half_fits(subject), half_fits(subject, True), strict=True))
        leads.append([a.free_energy_ - b.free_energy_ for a, b in pairs])
        verdicts.append([verdict(*pair) for pair in pairs])
    leads, verdicts = np.array(leads), np.array(verdicts)
    case, none = "Rest, all halves", descriptive()
    yield tally(case, "a direction leads by 3", abs(leads).ravel() > 3, none)
    yield tally(case, "a direction is decisive", verdicts.ravel() != 0, none)
    against = (verdicts * leads[:, ::-1]).ravel() < 0
    yield tally(case, "decisive against the other half's sign", against, at_most(2))


def _median_icc(pairs, kinds):
    table = reliability(*map(list, zip(*pairs, strict=True)))
    return table.loc[table["kind"].isin(kinds), "icc"].median()


def _reliability(subjects):
    for label, chosen in (("all", subjects), ("held-out", subjects[1::2])):
        case, pairs = f"Rest, {label} subjects", [half_fits(s) for s in chosen]
        for what, kinds, target in (
            ("neural parameters", CONNECTIONS + CONSTANTS, at_least(0.45)),
            ("connections and delays alone", CONNECTIONS, at_least(0.45)),
        ):
            icc = _median_icc(pairs, kinds)
            yield Finding(case, f"median ICC of {what}", icc, target, ".2f")
    for mass in ("jansen-rit", "cmc"):
        model = {"model": mass, "picks": ["O1"], "fmax": 30}
        pairs = [
            [
                fit(
                    f"O1-{mass}-{s}-{h}",
                    CrossSpectralDCM(**model),
                    studies.rest(s)[h::2],
                )
                for h in (0, 1)
            ]
            for s in subjects
        ]
        kinds = (
            pairs[0][0].summary()["kind"].str.extract(r"^(tau_.*|h_.|g\d|.._to_..)$")
        )
        icc = _median_icc(pairs, kinds[0].dropna())
        case = f"Rest, one source at O1, {mass}"
        yield Finding(
            case, "median ICC of neural parameters", icc, at_least(0.45), ".2f"
        )


def _arithmetic(subjects):
    gains = [f"{name} -> {name}" for name in studies.POSTERIOR]
    changed = {"task": [*gains, "lOcc -> lPar", "rOcc -> rPar"]}
    lowered, lower_ends, links, sds = [], [], [], []
    for half in (0, 1):
        fits = [
            fit(
                f"task-{subject}-{half}",
                studies.rest_model(modulations=changed),
                studies.rest_and_task(subject)[half::2],
            )
            for subject in subjects
        ]
        group = PEB(parameters=["effect"]).fit(fits).posterior_
        names = [name for name in group.names if "h_e" in name]
        mean_gain = group.contrast(dict.fromkeys(names, 1 / len(names)))
        lowered.append(mean_gain.mean)
        lower_ends.append(mean_gain.upper)
        link = group.contrast(next(n for n in group.names if "rOcc -> rPar" in n))
        links.append(link.mean)
        sds.append(link.sd)
    case = "Arithmetic against rest, group effect in each half"
    yield Finding(case, "mean change of the four gains", lowered, below(0), ".3f")
    yield Finding(case, "upper end of its 90% interval", lower_ends, below(0), ".3f")
    yield Finding(case, "change of rOcc -> rPar", links, descriptive(), ".2f")
    gap = abs(links[0] - links[1]) / np.hypot(*sds)
    yield Finding(case, "the halves' gap in that", gap, at_most(2), ".1f", "SD")


def _random_groups(subjects):
    fits, rng, found = [half_fits(s)[0] for s in subjects], np.random.default_rng(0), []
    for _ in range(20):
        design = pd.DataFrame({"group": rng.permutation(len(fits)) % 2})
        table = PEB(parameters=CONNECTIONS).fit(fits, design).summary()
        found += list(table.query("covariate == 'group'")["probability"] > 0.95)
    case, quantity = "Rest, 20 random splits into groups", "effects above 0.95"
    yield Finding(case, quantity, np.mean(found), at_most(0.05), ".1%")


def calibration():
    subjects = studies.rest_subjects()
    yield from _search(subjects[1::2])
    yield from _two_sources(subjects[1::2])
    yield from _directions(subjects)
    yield from _reliability(subjects)
    yield from _arithmetic(subjects)
    yield from _random_groups(subjects)
