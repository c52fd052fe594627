"""Coupling functions: speed, the paper's simulations, and false positives."""

import numpy as np
from scipy.stats import vonmises

from benchmarks.estimators.phase.studies import (
    absent_direction,
    accuracy,
    reliability,
    through_the_filter,
)
from benchmarks.measure import Finding, Speed, peak_megabytes, seconds
from mne_dcm import PhaseCoupling, group_coupling
from mne_dcm.simulation import simulate_van_der_pol
from validation import recordings
from validation.estimators import phase as cases
from validation.estimators import phase_adjoint
from validation.targets import (
    above,
    at_most,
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


def _general(n_sets=100):
    seeds = range(8000, 8000 + n_sets)
    general = {"form": "general", "correct_filter": False}  # It only lowers evidence.
    nulls = {
        "uncoupled breathing and beats, 300 s": lambda seed: cases.fit_heart(
            *cases.breath_and_beats(seed, 0), **general
        ),
        "uncoupled 4-8 Hz noise, 20 trials of 2 s": lambda seed: PhaseCoupling(
            bands=(4, 8), **general
        ).fit(cases.filtered_noise(seed, 100, 20, 2.0)),
        "uncoupled signals of 1.5 and 6 Hz, 60 s, noise SD 0.5": lambda seed: (
            PhaseCoupling(bands={"A": (1, 2), "B": (4, 8)}, **general).fit(
                cases.slow_and_fast(seed)
            )
        ),
        "uncoupled given phases": lambda seed: PhaseCoupling(
            phase="given", **general
        ).fit(cases.driven(seed, sin=None, freqs=(3, 7), output="phase")),
    }
    for case, fit in nulls.items():
        share = np.mean([fit(seed).orders_.any() for seed in seeds])
        case = f"General form, {n_sets} sets of {case}"
        yield Finding(case, "Any connection", share, at_most(0.05), ".0%")
    rows = [
        cases.fit_heart(*cases.breath_and_beats(seed)).summary().iloc[0]
        for seed in seeds[:20]
    ]
    case = "General form, 20 simulations of breathing that moves the heart by 0.2 Hz"
    sine, target = np.mean([row["mean"] for row in rows]), between(0.19, 0.21)
    yield Finding(case, "Mean sine (Hz)", sine, target, ".3f")


def _real_heart():
    data, band = cases.real_breath_and_beats(), (0.05, 0.2)
    fit, case = cases.fit_heart(*data, band), "Real breathing and heartbeat, 300 s"
    forward, backward = fit.log_bayes_factors_[[0, 1], [1, 0]]
    yield Finding(case, "Breathing drives the heart (nats)", forward, above(10), ".1f")
    yield Finding(case, "The heart drives breathing (nats)", backward, below(3), ".1f")
    left = [
        cases.fit_heart(*cases.shifted(*data, seconds), band).log_bayes_factors_[0, 1]
        for seconds in (60, 90, 120, 150, 180)
    ]
    quantity = "The first, with the beats 60, 90, 120, 150, 180 s later"
    yield Finding(case, quantity, left, below(3), ".1f")


def _participants():
    model = {"bands": (4, 8), "orders": {"A -> B": 1}}
    sets = [
        cases.driven(9000 + seed, settled=True, output="phase") for seed in range(14)
    ]
    fits = [PhaseCoupling(**model, phase="given").fit(epochs) for epochs in sets]
    group = group_coupling(fits, "A", "B")
    case = "Figures 5 and 6: 14 simulated participants"
    error = abs(group.functions["A -> B"].mean(axis=0) - 0.5 * np.sin(group.psi)).max()
    yield Finding(
        case, "Largest error of the mean function (Hz)", error, below(0.1), ".3f"
    )
    error = abs(group.histograms["simulated"].mean(0) - vonmises(np.pi).pdf(group.psi))
    quantity = "Largest error of the mean simulated density (1/rad)"
    yield Finding(case, quantity, error.max(), below(0.05), ".3f")


def calibration():
    yield from _reference()
    yield from _circuit()
    yield from reliability(cases.regression_evidence)
    yield from accuracy(PhaseCoupling(bands=(4, 8), orders={"A -> B": 1}))
    yield from through_the_filter(PhaseCoupling(bands=(4, 8), orders={"A -> B": 1}))
    yield from _general()
    if recordings.available():
        yield from _real_heart()
    yield from _participants()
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
    yield from absent_direction(PhaseCoupling(bands=(4, 8)))
    fits = [
        PhaseCoupling(bands=(4, 8), connections="A -> B").fit(e) for e in sets[:100]
    ]
    values = [f.surrogate_test(n_surrogates=19).summary()["p_value"][0] for f in fits]
    share = np.mean(np.array(values) <= 0.05)
    case = "Time shifts on 100 sets of uncoupled noise"
    yield Finding(case, "p of 0.05 or less", share, between(0.03, 0.07), ".0%")
