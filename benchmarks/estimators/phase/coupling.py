"""Coupling functions: speed, the paper's simulations, and false positives."""

import numpy as np

from benchmarks.estimators.phase.studies import accuracy, reliability
from benchmarks.measure import Finding, Speed, peak_megabytes, seconds
from mne_dcm import PhaseCoupling
from mne_dcm.simulation import simulate_van_der_pol
from validation.estimators import phase as cases
from validation.estimators import phase_adjoint
from validation.targets import (
    above,
    below,
    between,
    descriptive,
    exactly,
)


def _ring(size, n_epochs, duration, output):
    epochs = cases.ring(size, n_epochs, duration, output)[0]
    method = "given" if output == "phase" else "hilbert"
    return lambda: PhaseCoupling(bands=(3, 9), phase=method).fit(epochs)


def _fit_ring(*arguments):
    _ring(*arguments)()


def speed():
    _fit_ring(2, 20, 2, "signal")
    for case, arguments in {
        "2 signals, 20 trials of 2 s": (2, 20, 2, "signal"),
        "20 signals, 20 trials of 2 s": (20, 20, 2, "signal"),
        "10 given phases, 100 trials of 1000 samples": (10, 100, 10, "phase"),
        "10 given phases, 1000 trials of 1000 samples": (10, 1000, 10, "phase"),
        "10 given phases, a million samples in one run": (10, 1, 1e4, "phase"),
        "10 signals, a million samples in one run": (10, 1, 1e4, "signal"),
    }.items():
        time = seconds(_ring(*arguments), 1, warm=False)
        yield Speed(case, time, megabytes=peak_megabytes(_fit_ring, *arguments))


def _reference():
    (raw, truth), case = cases.three_oscillators(), "Three oscillators"
    fit = PhaseCoupling(ratios={"2": 2}, phase="given").fit(raw)
    right = np.sum(fit.orders_ == [[-1, 1, 0], [0, -1, 1], [1, 2, -1]])
    yield Finding(case, "Right orders", right, exactly(6), unit="of 6")
    rows = fit.summary().itertuples()
    error = max(abs(2 * np.pi * row.mean - truth.get(row.name, 0)) for row in rows)
    yield Finding(case, "Largest error (rad/s)", error, below(0.01), ".4f")
    error = abs(fit.noise_ / 0.005 - 1).max()
    yield Finding(case, "Largest error of D", error, below(0.1), ".1%")


def _circuit():
    for ratio in (1, 2):
        runs = [simulate_van_der_pol(ratio, random_state=100 + s) for s in range(5)]
        for label, is_filtered in (("unfiltered", False), ("band-passed", True)):
            case = f"Van der Pol 1:{ratio}, {label}, worst of 5 runs of 20 s"
            found = [phase_adjoint.compare(run, ratio, is_filtered) for run in runs]
            correlation, _, reverse = np.transpose(found)
            quantity = "Correlation with the adjoint's function"
            yield Finding(case, quantity, correlation.min(), above(0.95), ".3f")
            quantity = "Absent over present direction"
            yield Finding(case, quantity, reverse.max(), below(0.1), ".0%")


def calibration():
    yield from _reference()
    yield from _circuit()
    yield from reliability(cases.regression_evidence)
    yield from accuracy(PhaseCoupling(bands=(4, 8), orders={"A -> B": 1}))
    sets = [cases.filtered_noise(1500 + seed, 500) for seed in range(200)]
    evidence = [cases.regression_evidence(epochs, step=0.002) for epochs in sets]
    share = np.mean(list(map(cases.claims_coupling, evidence)))
    case = "The sets at 500 Hz with a step of one sample, as in the paper"
    yield Finding(
        case,
        "Log Bayes factor above 3",
        share,
        descriptive("not the default step"),
        ".0%",
    )
    for noise in (0.5, 1.0, 1.5):
        epochs = cases.driven(1000, settled=True, signal_noise=noise, n_epochs=400)
        power = PhaseCoupling(bands=(4, 8)).fit(epochs).power_
        case = f"A driven pair, 400 trials, noise SD {noise} on signals of amplitude 1"
        share = np.sqrt(power[1, 0] / power[0, 1])
        yield Finding(case, "Absent over present direction", share, below(0.1), ".0%")
    fits = [
        PhaseCoupling(bands=(4, 8), connections="A -> B").fit(e) for e in sets[:100]
    ]
    values = [f.surrogate_test(n_surrogates=19).summary()["p_value"][0] for f in fits]
    share = np.mean(np.array(values) <= 0.05)
    case = "Time shifts on 100 sets of uncoupled noise"
    yield Finding(case, "p of 0.05 or less", share, between(0.03, 0.07), ".0%")
