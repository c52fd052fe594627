"""Studies that both estimators of phase coupling go through."""

import numpy as np
from sklearn.base import clone

from benchmarks.measure import Finding
from validation import recordings
from validation.estimators.phase import (
    claims_coupling,
    driven,
    filtered_noise,
    finds_direction,
    strangers,
)
from validation.targets import (
    at_least,
    at_most,
    between,
    descriptive,
)

NEAR_TRUTH = between(0.45, 0.55, "truth 0.5")


def reliability(evidence_of, n_sets=200):
    """Yield how often an estimator invents coupling, and how often it finds it."""
    seeds = range(1000, 1000 + n_sets)
    nulls = {
        f"{n_sets} sets of uncoupled 4-8 Hz noise, 10 trials of 1 s at {rate} Hz": [
            (filtered_noise(seed + rate, rate), (4, 8)) for seed in seeds
        ]
        for rate in (100, 500)
    }
    nulls["100 such sets, 20 trials of 2 s at 100 Hz"] = [
        (filtered_noise(seed, 100, 20, 2.0), (4, 8)) for seed in seeds[:100]
    ]
    if recordings.available():
        case = f"{n_sets} EEG pairs from different subjects, four bands"
        nulls[case] = strangers(n_sets, 1000)
    for case, sets in nulls.items():
        share = np.mean([claims_coupling(evidence_of(*item)) for item in sets])
        yield Finding(case, "Log Bayes factor above 3", share, at_most(0.05), ".1%")
    for case, options in (
        ("from random phases", {}),
        ("settled, noise SD 0.5", {"settled": True, "signal_noise": 0.5}),
        ("settled, noise SD 1.5", {"settled": True, "signal_noise": 1.5}),
    ):
        found = [evidence_of(driven(seed, **options)) for seed in seeds[:100]]
        case = f"100 driven pairs (0.5 Hz, D = 0.5) as signals, {case}"
        share = np.mean(list(map(finds_direction, found)))
        yield Finding(case, "True direction, and it alone", share, at_least(0.9), ".0%")


def accuracy(model, n_sets=60):
    """Yield the bias and the coverage of a driven pair's sine, and the bias of D."""
    for case, method, output in (
        ("given phases", "given", "phase"),
        ("through the filter", "hilbert", "signal"),
    ):
        rows = []
        for seed in range(2000, 2000 + n_sets):
            fit = model.set_params(phase=method).fit(driven(seed, output=output))
            row = fit.summary().iloc[0]
            rows.append([row["mean"], row["lower"] < 0.5 < row["upper"], *fit.noise_])
        sine, covered, *noise = np.mean(rows, axis=0)
        case = f"{n_sets} driven pairs, {case}"
        yield Finding(case, "Mean sine (Hz)", sine, NEAR_TRUTH, ".3f")
        yield Finding(
            case, "90% intervals that hold it", covered, between(0.8, 0.97), ".0%"
        )
        yield Finding(case, "Mean D of driver, driven", noise, NEAR_TRUTH, ".2f")
    losses, warned = [], []
    for truth in (0.25, 0.5, 1.0):
        options = {"sin": {"A -> B": truth}, "settled": True, "n_epochs": 200}
        fits = [clone(model).fit(driven(seed, **options)) for seed in range(10)]
        sine = np.mean([fit.summary()["mean"][0] for fit in fits])
        losses.append(1 - sine / truth)
        warned.append(sum("too small" in " ".join(fit.warnings_) for fit in fits))
    case = "10 settled pairs of 200 trials in 4-8 Hz, coupled by 0.25, 0.5, 1 Hz"
    yield Finding(case, "Share of the sine that is lost", losses, descriptive(), ".0%")
    yield Finding(case, "Fits that warn of it", warned, descriptive())
