"""A drug study from its averages to the group effect, under three seeds."""

import numpy as np

from benchmarks.measure import Finding
from mne_dcm import PEB, EmpiricalPriors, reduce_model
from validation import recordings, studies
from validation.targets import descriptive, exactly

SEEDS = range(3)


def _fit_group(seed):
    return {
        name: studies.ketamine_model(random_state=seed).fit(studies.ketamine(name))
        for name in studies.oddball_subjects()
    }


def _refit_group(fits, group):
    """Go on from each subject's fit, under the priors that the others give."""
    priors = EmpiricalPriors(group)
    return {
        name: studies.ketamine_model(priors=priors, init=fit).fit(
            studies.ketamine(name)
        )
        for name, fit in fits.items()
    }


def _answers(group):
    """Ask if the drug acts at all, within sources, and on prefrontal inhibition."""
    names = group.posterior_.names
    between_sources = [name for name in names if " -> " in name]
    local = [name for name in names if name not in between_sources]
    only_local, only_between, nowhere = (
        reduce_model(group, off=off).free_energy_
        for off in (between_sources, local, names)
    )
    somewhere = max(only_local, only_between, group.free_energy_)
    prefrontal = {n: -1.0 for n in names if "ii_to_ss" in n and "IFG" in n}
    falls = group.posterior_.contrast(prefrontal).probability
    return somewhere - nowhere, only_local - only_between, falls


def _findings(case, groups, target):
    acts, within, falls = np.transpose([_answers(group) for group in groups])
    quantity = "log Bayes factor, the best set of effects over none"
    yield Finding(case, quantity, acts, descriptive(), ".1f")
    quantity = "log Bayes factor, effects within over between sources"
    yield Finding(case, quantity, within, descriptive("published: within"), ".1f")
    quantity = "probability that prefrontal inhibition falls"
    yield Finding(case, quantity, falls, descriptive("published: it falls"), ".2f")
    answers = {
        (np.digitize(factor, [-3, 3]), np.digitize(probability, [0.05, 0.95]))
        for factor, probability in zip(within, falls, strict=True)
    }
    yield Finding(case, "distinct answers to those two", len(answers), target)
    means = np.array([group.posterior_.mean for group in groups])
    sds = np.mean([group.posterior_.sd for group in groups], axis=0)
    quantity = "largest change of a group effect with the seed"
    spread = (np.ptp(means, axis=0) / sds).max()
    yield Finding(case, quantity, spread, descriptive(), ".1f", "posterior SDs")


def calibration():
    if not recordings.available():
        return
    runs = [_fit_group(seed) for seed in SEEDS]
    groups = [PEB("ketamine").fit(fits) for fits in runs]
    case = f"Ketamine, {len(runs[0])} subjects, {len(SEEDS)} seeds"
    explained, levels, starts = (
        np.array([[read(fit) for fit in fits.values()] for fits in runs])
        for read in (
            lambda fit: fit.explained_variance_,
            lambda fit: fit.free_energy_,
            lambda fit: fit.rival_optima().n_starts,
        )
    )
    none = descriptive()
    yield Finding(case, "median explained", np.median(explained, axis=1), none, ".0%")
    yield Finding(case, "median number of starts", np.median(starts), none)
    n_unsettled = np.sum(np.ptp(levels, axis=0) > 3)
    yield Finding(case, "subjects whose seeds differ by over 3 nats", n_unsettled, none)
    yield from _findings(case, groups, exactly(1))
    refitted = [
        PEB("ketamine").fit(_refit_group(*run))
        for run in zip(runs, groups, strict=True)
    ]
    yield from _findings("The same, refitted under the group's priors", refitted, none)
