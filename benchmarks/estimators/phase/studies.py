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
    below,
    between,
    descriptive,
)

NEAR_TRUTH = between(0.45, 0.55, "truth 0.5")
COVERING = between(0.83, 0.95)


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


def _sines(model, truth, seeds, **options):
    """Give the relative bias of the first sine, and the coverage of its interval."""
    rows = []
    for seed in seeds:
        epochs = driven(seed, sin={"A -> B": truth}, settled=True, **options)
        row = model.fit(epochs).summary().iloc[0]
        rows.append([row["mean"] / truth - 1, row["lower"] < truth < row["upper"]])
    return np.mean(rows, axis=0)


def through_the_filter(model, n_sets=100):
    """Yield the bias and the coverage of settled pairs, on seeds that set nothing."""
    for index, truth in enumerate((0.25, 0.5, 1.0)):
        first = 3000 + 1000 * index
        bias, covered = _sines(model, truth, range(first, first + n_sets))
        case = f"{n_sets} settled pairs in 4-8 Hz, coupled by {truth:g} Hz"
        yield Finding(case, "Bias of the sine", bias, between(-0.05, 0.05), ".1%")
        yield Finding(case, "90% intervals that hold it", covered, COVERING, ".0%")
    bias, covered = _sines(model, 0.5, range(6000, 6040), signal_noise=1.5)
    case = "40 such pairs, coupled by 0.5 Hz, noise SD 1.5"
    yield Finding(case, "Bias of the sine", bias, between(-0.05, 0.05), ".1%")
    yield Finding(case, "90% intervals that hold it", covered, COVERING, ".0%")
    model = clone(model).set_params(correct_filter=False)
    biases = [
        _sines(model, k, range(7000, 7004), n_epochs=200)[0] for k in (0.25, 0.5, 1)
    ]
    case = "4 settled pairs of 200 trials, coupled by 0.25, 0.5, 1 Hz, uncorrected"
    yield Finding(
        case, "Bias of the sine", biases, descriptive("not the default"), ".0%"
    )


def absent_direction(model):
    """Yield the size of the reverse connection that a noisy driver seems to have."""
    for noise in (0.5, 1.0, 1.5):
        shares = []
        for seed in range(1000, 1003):
            epochs = driven(seed, settled=True, signal_noise=noise, n_epochs=400)
            sizes = model.fit(epochs).get_connectivity().get_data("dense")
            shares.append(sizes[1, 0] / sizes[0, 1])
        case = f"3 driven pairs, 400 trials, noise SD {noise} on signals of amplitude 1"
        quantity = "Absent over present direction, mean"
        yield Finding(case, quantity, np.mean(shares), below(0.1), ".0%")
