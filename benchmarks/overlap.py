"""How often coupling is found between uncoupled signals in epochs that overlap."""

import itertools

import numpy as np

from benchmarks.measure import Finding
from validation.overlap import ESTIMATORS, OVERLAPS, TESTS
from validation.targets import at_most

N_SETS = {"estimator": 50, "test": 15, "PhaseCoupling.surrogate_test": 60}


def calibration():
    seeds = itertools.count(100)  # Each overlap has recordings of its own.
    for name, study in (ESTIMATORS | TESTS).items():
        n_sets = N_SETS.get(name) or N_SETS["test" if name in TESTS else "estimator"]
        found = [
            np.ravel([study(overlap, next(seeds)) for _ in range(n_sets)])
            for overlap in OVERLAPS
        ]
        what = "pairs with p <= 0.05" if name in TESTS else "sets with a connection"
        yield Finding(
            name,
            f"Share of {len(found[0])} uncoupled {what}",
            [own.mean() for own in found],
            at_most(0.07),
            ".1%",
        )
