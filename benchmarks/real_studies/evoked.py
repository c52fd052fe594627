"""Real evoked responses, each fitted with three seeds and with reversed sources."""

import numpy as np

from mne_dcm import PEB
from validation import studies
from validation.targets import at_least, at_most, descriptive

from ..measure import Finding, tally
from .fits import fit

# The subjects that were looked at while the search's constants were chosen.
SEEN = {*"ACEGJKMOR", *(f"p0{number}" for number in range(1, 7))}
VARIANTS = [{"random_state": seed} for seed in range(3)] + [{"reverse": True}]
STUDIES = {
    "Oddball, jansen-rit": ("oddball", "jansen-rit"),
    "Reading, jansen-rit": ("reading", "jansen-rit"),
    "Oddball, cmc": ("oddball", "cmc"),
}


def study_fits(study, mass):
    """Give each subject's fit in every variant."""
    read, make = getattr(studies, study), getattr(studies, f"{study}_model")
    return {
        subject: [
            fit(f"{study}-{mass}-{subject}-{i}", make(model=mass, **v), read(subject))
            for i, v in enumerate(VARIANTS)
        ]
        for subject in getattr(studies, f"{study}_subjects")()
    }


def _seeds(case, fits):
    spans = {s: np.ptp([f.free_energy_ for f in own]) for s, own in fits.items()}
    quantity = "free energy stays within 3 nats"
    for label, chosen in (("all", set(fits)), ("held-out", set(fits) - SEEN)):
        if not chosen:
            continue
        stays = [spans[subject] < 3 for subject in chosen]
        target = at_least(np.ceil(0.85 * len(stays)))
        yield tally(case, f"{quantity}, {label} subjects", stays, target)
    silent = [
        all(found.rival_optima().is_settled for found in fits[subject])
        for subject, span in spans.items()
        if span >= 3
    ]
    yield tally(case, "of the others, no fit warns", silent, at_most(0))
    largest = max(spans.values())
    yield Finding(case, "largest difference", largest, descriptive(), ".1f", "nats")
    firsts = [own[0] for own in fits.values()]
    unstable = [not found.stable_ for found in firsts]
    yield tally(case, "best fit unstable at rest", unstable, descriptive())
    stays = [
        span < 3 for span, is_so in zip(spans.values(), unstable, strict=True) if is_so
    ]
    yield tally(
        case, f"of those, {quantity}", stays, at_least(np.ceil(0.85 * len(stays)))
    )
    shares = {
        "explained": np.median([found.explained_variance_ for found in firsts]),
        "ceiling": np.median([found.noise_ceiling_ for found in firsts]),
    }
    yield Finding(case, "median share of the variance", shares, descriptive(), ".0%")


def _group(case, fits):
    groups = [
        PEB(parameters=["effect"]).fit(list(variant))
        for variant in zip(*fits.values(), strict=True)
    ]
    names = groups[0].posterior_.names
    densities = [group.posterior_.marginal(names) for group in groups]
    means, sds = np.transpose([(d.mean, d.sd) for d in densities], (1, 0, 2))
    move = np.max(np.ptp(means, axis=0) / sds.mean(axis=0))
    yield Finding(case, "largest move of a group effect", move, at_most(1), ".2f", "SD")
    if case.startswith("Oddball"):
        forward = [g.summary().query("kind == 'forward'") for g in groups]
        counts = [np.sum(table["probability"] > 0.95) for table in forward]
        quantity = "forward effects above 0.95, in each variant"
        yield Finding(case, quantity, counts, at_least(1), unit="of 4")
        row = next(i for i, name in enumerate(names) if "lA1 -> lSTG" in name)
        quantity = "group effect on lA1 -> lSTG, in each variant"
        yield Finding(case, quantity, list(means[:, row]), descriptive(), ".2f")


def calibration():
    for case, (study, mass) in STUDIES.items():
        fits = study_fits(study, mass)
        yield from _seeds(case, fits)
        yield from _group(case, fits)
