"""Misplaced, extended and absent sources, in a head where 60 others are active."""

import numpy as np

from mne_dcm import BeamformerProjector, Dipoles, LeadFieldProjector
from validation import heads
from validation.targets import at_least, at_most, between, descriptive

from .measure import Finding, tally

# Constants were chosen on the seeds from 1000.
_SEEDS = range(20)
_MISPLACED_SEEDS = {"evoked": range(50), "cross-spectra": range(20)}
# A short search keeps the area to a few minutes.
_N_STARTS = {"evoked": 2, "cross-spectra": 1}
_TITLES = {"evoked": "Evoked", "cross-spectra": "Cross-spectra"}


def _pooled(results):
    return {key: np.concatenate([own[key] for own in results]) for key in results[0]}


def _rms(values):
    return np.sqrt(np.mean(np.square(values)))


def _misplaced(method):
    seeds = _MISPLACED_SEEDS[method]
    pairs = [
        heads.misplaced_errors(method, seed, n_starts=_N_STARTS[method])
        for seed in seeds
    ]
    fixed, moved = (_pooled(results) for results in zip(*pairs, strict=True))
    case = f"{_TITLES[method]}, {len(seeds)} networks, dipoles 15 mm off"
    distance, target = moved["distance"].mean(), at_most(heads.SHIFT / 2)
    yield Finding(
        case, "mean error of estimated positions", distance, target, ".1f", "mm"
    )
    share = moved["in_region"].mean()
    yield Finding(case, "90% regions of positions cover", share, descriptive(), ".0%")
    errors = {"fixed": _rms(fixed["effect"]), "estimated": _rms(moved["effect"])}
    yield Finding(case, "RMS error of effects", errors, descriptive(), ".3f")
    for label, found, target in (
        ("fixed", fixed, descriptive()),
        ("estimated", moved, between(0.85, 0.95)),
    ):
        quantity = f"90% intervals of effects cover, positions {label}"
        yield Finding(case, quantity, found["covered"].mean(), target, ".1%")


def _shapes(method):
    case = f"{_TITLES[method]}, {len(_SEEDS)} networks"
    n_starts = _N_STARTS[method]
    patches, points = (
        [
            heads.patch_and_point(method, seed, is_patch, n_starts=n_starts)
            for seed in _SEEDS
        ]
        for is_patch in (True, False)
    )
    wins = [patch.free_energy_ > point.free_energy_ for patch, point in patches]
    yield tally(case, "a gyrus is called a patch", wins, at_least(16))
    wins = [patch.free_energy_ < point.free_energy_ for patch, point in points]
    yield tally(case, "a point is called a point", wins, at_least(16))
    losses = [
        heads.with_absent_source(method, seed, n_starts=n_starts).free_energy_
        < true.free_energy_
        for seed, (_, true) in zip(_SEEDS, points, strict=True)
    ]
    yield tally(case, "an absent source lowers the evidence", losses, at_least(18))


def _very_busy():
    case = "Evoked, 20 networks, other sources half as strong as the network"
    truths = [heads.study("evoked", seed, others=0.5) for seed in _SEEDS]
    fits = [
        heads.model("evoked", Dipoles(truth.positions), n_starts=2).fit(truth.epochs)
        for truth in truths
    ]
    covered = _pooled(list(map(heads.errors, fits, truths)))["covered"].mean()
    quantity = "90% intervals of effects cover"
    yield Finding(case, quantity, covered, between(0.8, 0.97), ".1%")


def _projectors():
    truths = [heads.study("cross-spectra", seed) for seed in _SEEDS]
    for projector in (LeadFieldProjector, BeamformerProjector):
        gaps = []
        for seed, truth in zip(_SEEDS, truths, strict=True):
            given = heads.misplaced(truth.positions, seed)
            dipoles = Dipoles(given, position_sd=heads.POSITION_SD)
            found = projector(dipoles).fit(truth.epochs).positions_
            gaps.append(found - list(truth.positions.values()))
        yield Finding(
            f"{projector.__name__}, 20 networks, dipoles 15 mm off",
            "mean error of estimated positions",
            np.linalg.norm(gaps, axis=-1).mean(),
            at_most(heads.SHIFT / 2),
            ".1f",
            "mm",
        )


def calibration():
    for method in heads.METHODS:
        yield from _misplaced(method)
        yield from _shapes(method)
    yield from _very_busy()
    yield from _projectors()
