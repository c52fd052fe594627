"""Phase DCM: speed beside SPM's, the paper's simulations, and false positives."""

import numpy as np

from benchmarks.estimators.phase.studies import (
    absent_direction,
    accuracy,
    reliability,
    through_the_filter,
)
from benchmarks.measure import SPM, Finding, Speed, peak_megabytes, seconds
from mne_dcm import PhaseDCM, entrainment_models
from mne_dcm.estimators.phase.fixed_points import fixed_points
from mne_dcm.estimators.phase.network import PhaseNetwork, make_edges
from validation.estimators import phase as cases
from validation.estimators.phase import GIVEN, THETA, draw_fingers, finger_model
from validation.targets import (
    above,
    at_most,
    below,
    between,
    highest,
    rising,
)

LINKS = ["VIS -> MTL", "VIS -> IFG"]
MEMORY = {"connections": LINKS, "modulations": {"memory": LINKS}, **GIVEN}
FINGER = {"connections": "L -> R", "n_sin": 2, "n_cos": 0, **GIVEN}
VARIANTS = {
    "as given": {},
    "noisy first sample": {"first_noise": 0.1},
    "lags reversed": {"mirrored": True, "first_noise": 0.1, "seed": 1},
}


def identifies_bimodal(n_trials, reach, seed, noise=0.5):
    """Say whether the true two-sine model wins by 3, as in figure 6."""
    epochs = draw_fingers([0.5, 0.375], n_trials, noise, reach, seed)
    one, two = (finger_model(n).fit(epochs).free_energy_ for n in (1, 2))
    return two > one + 3


def _three(noise, repeats=1):
    epochs = cases.three_sources(repeats=repeats)[0]
    return lambda: PhaseDCM(**MEMORY, noise=noise).fit(epochs)


def _ring(size, duration):
    epochs, links = cases.ring(size, 20, duration, "signal")
    model = PhaseDCM(connections=links, fmin=3, fmax=9, max_sources=size)
    return lambda: model.fit(epochs)


def _call(make, *arguments):
    make(*arguments)()


def speed():
    finger = cases.finger()[0]
    for noise in ("observation", "dynamic"):
        time = seconds(
            lambda noise=noise: PhaseDCM(**FINGER, noise=noise).fit(finger), 21
        )
        yield Speed(f"Finger movement, {noise} noise", time, SPM, 5.3)
        case = f"3 sources, {noise} noise"
        yield Speed(f"{case}, 20 trials", seconds(_three(noise), 9), SPM, 35)
        memory = peak_megabytes(_call, _three, noise, 10)
        yield Speed(
            f"{case}, 200 trials", seconds(_three(noise, 10), 3), megabytes=memory
        )
    for size, duration in ((3, 2), (3, 20), (30, 2)):
        memory = peak_megabytes(_call, _ring, size, duration)
        case = f"Ring of {size} signals, 20 trials of {duration} s"
        yield Speed(case, seconds(_ring(size, duration), 1), megabytes=memory)


def _references():
    for variant, options in VARIANTS.items():
        for case, load, model in (
            ("Finger movement", cases.finger, FINGER),
            ("3 sources", cases.three_sources, MEMORY),
        ):
            epochs, truth = load(**options)
            fits = [
                PhaseDCM(**model, noise=n).fit(epochs)
                for n in ("observation", "dynamic")
            ]
            errors = [cases.largest_error(fit, truth) for fit in fits]
            quantity = "Largest error (Hz): observation, dynamic noise"
            yield Finding(f"{case}, {variant}", quantity, errors, below(0.02), ".3f")
        models = entrainment_models(
            cases.THREE, effects="memory", noise="observation", **GIVEN
        )
        energies = {name: m.fit(epochs).free_energy_ for name, m in models.items()}
        lead = energies.pop("VIS master") - max(energies.values())
        quantity = "Lead of the true one of seven models (nats)"
        yield Finding(f"3 sources, {variant}", quantity, lead, above(0), ".0f")


def _paper():
    for noise in (0.01, 0.05, 0.1, 0.2, 0.4):
        errors = np.mean([cases.log_errors(noise, 100 + s) for s in range(20)], axis=0)
        yield Finding(
            f"Figure 5: 20 single trials, noise SD {noise}",
            "Mean log squared error of DCM and of the evolution map",
            dict(zip(("DCM", "map"), errors, strict=True)),
            highest("map"),
            ".1f",
        )
    right = []
    for label, reach in (("anywhere", np.pi), ("within 2 rad", 2)):
        counts = [
            sum(identifies_bimodal(n_trials, reach, 100 + s) for s in range(100))
            for n_trials in (1, 2, 4, 8)
        ]
        yield Finding(
            f"Figure 6: first phase difference {label}, noise SD 0.5",
            "Right of 100, with 1, 2, 4, 8 trials",
            counts,
            rising(),
        )
        right.append(counts)
    yield Finding(
        "Figure 6: anywhere, less within 2 rad",
        "Right of 100, with 1, 2, 4, 8 trials",
        np.subtract(*right),
        above(0),
    )
    epochs, truth = cases.finger()
    fit, psi = (
        PhaseDCM(**FINGER, noise="observation").fit(epochs),
        np.linspace(-3, 3, 61),
    )
    exact = -sum(a / m * np.cos(m * psi) for m, a in enumerate(truth.values(), 1))
    error = abs(fit.potential("L", "R", psi) - exact).max()
    case = "Figure 4: the potential of the finger movement"
    yield Finding(case, "Largest error (Hz rad)", error, below(0.02), ".3f")
    misses, stable = [], []
    for b in np.arange(0.1025, 0.4, 0.005):
        coefficients = np.array([[[0.5, 0], [b, 0]]])
        points, rates = fixed_points(
            PhaseNetwork(np.full(2, 6.0), make_edges([(0, 1)]), coefficients), 0
        )
        exact = [0, np.pi, *(np.arccos(-0.25 / b) * s for s in (-1, 1) if b > 0.25)]
        misses.append(abs(np.sort(points[:, 1]) - np.sort(exact)).max())
        stable += [b] * int(rates[points[:, 1].argmax(), 0] < 0)
    case = "Fixed points of a = 0.5 and b from 0.1 to 0.4, in steps of 0.005"
    yield Finding(case, "Largest error (rad)", max(misses), below(1e-9), ".0e")
    yield Finding(
        case,
        "Least b with stable anti-phase",
        min(stable),
        between(0.25, 0.255, "a / 2, to a step"),
        ".4f",
    )


def calibration():
    yield from _references()
    yield from _paper()
    yield from reliability(cases.dcm_evidence)
    yield from accuracy(PhaseDCM(connections="A -> B", **THETA))
    yield from through_the_filter(PhaseDCM(connections="A -> B", **THETA))
    yield from absent_direction(PhaseDCM(connections="A <-> B", **THETA))
    sets = [cases.filtered_noise(1000 + seed, 100) for seed in range(20)]
    evidence = [cases.dcm_evidence(epochs, noise="observation") for epochs in sets]
    share = np.mean(list(map(cases.claims_coupling, evidence)))
    case = "20 sets of uncoupled noise, with observation noise"
    yield Finding(case, "Log Bayes factor above 3", share, at_most(0.05), ".0%")
