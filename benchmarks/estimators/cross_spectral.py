"""Cross-spectral DCM: speed beside SPM's, calibration, and real recordings."""

from unittest import mock

import numpy as np

from benchmarks.measure import (
    SPM,
    Finding,
    Speed,
    peak_megabytes,
    seconds,
    tally,
    verdict,
)
from mne_dcm import CrossSpectralDCM
from mne_dcm.estimators.cross_spectral.coherence import coherence
from mne_dcm.estimators.cross_spectral.model import CrossSpectralModel
from mne_dcm.inference import Model
from mne_dcm.models.transfer import transfer_functions
from mne_dcm.simulation import simulate_network
from mne_dcm.simulation.network import specify_network
from validation import recordings
from validation.estimators.cross_spectral import (
    REVERSED,
    TRUE,
    covered,
    draw_pair,
    four_sources,
    peak_error,
)
from validation.targets import (
    above,
    at_least,
    at_most,
    between,
    descriptive,
    highest,
)

SEEDS = range(5000, 5100)
COVERAGE = between(0.85, 0.95)


def true_coherence(values, freqs):
    """Give the coherence of a drawn pair, whose sources have equal innovations."""
    network = specify_network(["A", "B"], "jansen-rit", TRUE, parameters=values)
    circuit = network.circuit
    quantities = circuit.values(network.theta, circuit.loadings(np.zeros(0)))
    transfer = transfer_functions(circuit, quantities, freqs)
    return coherence(transfer @ transfer.conj().mT)[:, 0, 1]


def _fit_four():
    epochs, pathways, _ = four_sources()
    CrossSpectralDCM(**pathways).fit(epochs)


def _scaled_up(n_sources=2, **options):
    names = [f"S{index}" for index in range(n_sources)]
    chain = {"forward": list(zip(names[::2], names[1::2], strict=True))}
    epochs = simulate_network(names, **chain, **options)
    return lambda: CrossSpectralDCM(**chain, max_sources=n_sources).fit(epochs)


def _fit_scaled_up(options):
    _scaled_up(**options)()


def speed():
    pairs = [draw_pair(seed)[0] for seed in SEEDS[:20]]

    def typical(data, repeats):
        fit = CrossSpectralDCM(**TRUE).fit
        return np.median([seconds(lambda e=e: fit(e), repeats) for e in data])

    two, four = typical(pairs, 3), seconds(_fit_four)
    yield Speed("2 sources (median of 20 networks)", two, SPM, 20)
    yield Speed("4 sources", four, SPM, 75, peak_megabytes(_fit_four))
    few = typical(pairs[:5], 3)
    with mock.patch.object(CrossSpectralModel, "linearize", Model.linearize):
        peer = "finite-difference Jacobians"
        yield Speed("2 sources (median of 5)", few, peer, typical(pairs[:5], 1))
        yield Speed("4 sources", four, peer, seconds(_fit_four, 1, warm=False))
    for case, options in {
        "2 sources, 600 epochs": {"n_epochs": 600},
        "2 sources, epochs of 20 s": {"duration": 20.0},
        "20 sources": {"n_sources": 20},
    }.items():
        time = seconds(_scaled_up(**options), 1, warm=False)
        yield Speed(case, time, megabytes=peak_megabytes(_fit_scaled_up, options))


def _drawn_networks(model, seeds):
    case = f"{len(seeds)} drawn networks, {model}"
    wins, losses, inside, false_claims, verdicts = 0, 0, [], 0, []
    for seed in seeds:
        epochs, values = draw_pair(seed, model)
        right, wrong = (
            CrossSpectralDCM(**pathways, model=model).fit(epochs)
            for pathways in (TRUE, REVERSED)
        )
        wins += right.free_energy_ - wrong.free_energy_ > 3
        losses += wrong.free_energy_ - right.free_energy_ > 3
        verdicts.append(verdict(right, wrong))
        inside += covered(right, values)["covered"].tolist()
        epochs, _ = draw_pair(seed, model, conditions=["first", "second"])
        plain, modulated = (
            CrossSpectralDCM(**TRUE, model=model, modulations=effects).fit(epochs)
            for effects in (None, {"second": ["A <-> B"]})
        )
        false_claims += modulated.free_energy_ - plain.free_energy_ > 3
    yield Finding(case, "true direction wins by 3", wins, at_least(0.95 * len(seeds)))
    yield Finding(case, "reversed direction wins by 3", losses, descriptive())
    right, wrong = verdicts.count(1), verdicts.count(-1)
    yield Finding(
        case, "true direction is decisive", right, at_least(0.85 * len(seeds))
    )
    yield Finding(
        case, "reversed direction is decisive", wrong, at_most(0.01 * len(seeds))
    )
    yield Finding(case, "90% intervals cover", np.mean(inside), COVERAGE, ".1%")
    yield Finding(
        case, "absent effect wins by 3", false_claims, at_most(0.05 * len(seeds))
    )


def _bands():
    freqs, inside = np.arange(6.0, 46, 4), []
    for seed in SEEDS[:30]:
        epochs, values = draw_pair(seed)
        fit = CrossSpectralDCM(**TRUE).fit(epochs)
        band = fit.derive("coherence", freqs=freqs, n_samples=100)
        truth = true_coherence(values, freqs)
        inside.append((band.lower[0, 1] < truth) & (truth < band.upper[0, 1]))
    quantity = "90% bands of source coherence cover"
    yield Finding(
        "30 drawn networks, jansen-rit", quantity, np.mean(inside), COVERAGE, ".1%"
    )


def _four_sources():
    epochs, pathways, values = four_sources()
    tables = {
        kind: covered(CrossSpectralDCM(**pathways, likelihood=kind).fit(epochs), values)
        for kind in ("wishart", "gaussian", "modulus")
    }
    n_inside = tables["wishart"]["covered"].sum()
    yield Finding(
        "4 sources", "inside 90% intervals", n_inside, at_least(19), unit="of 24"
    )
    delays = {kind: table.query("kind == 'delay'") for kind, table in tables.items()}
    widths = {k: 1e3 * (d["upper"] - d["lower"]).mean() for k, d in delays.items()}
    quantity = "mean delay interval, by likelihood"
    yield Finding("4 sources", quantity, widths, highest("modulus"), ".1f", "ms")


def _real_recordings():
    subjects = [recordings.resting_epochs(subject).pick("Oz") for subject in (1, 2, 3)]
    for model in ("jansen-rit", "cmc"):
        case = f"Oz, subjects 1-3, {model}"
        fits = [CrossSpectralDCM(model=model).fit(e["closed"]) for e in subjects]
        explained = [fit.explained_variance_ for fit in fits]
        yield Finding(case, "explained, eyes closed", explained, at_least(0.9), ".1%")
        errors = [peak_error(fit) for fit in fits]
        yield Finding(case, "error of the peak", errors, at_most(1), unit="Hz")
        plain = CrossSpectralDCM(model=model)
        modulated = CrossSpectralDCM(model=model, modulations={"closed": ["Oz -> Oz"]})
        gains, verdicts = [], []
        for epochs in subjects:
            gains.append(
                modulated.fit(epochs).free_energy_ - plain.fit(epochs).free_energy_
            )
            verdicts.append(verdict(modulated, plain) == 1)
        yield tally(case, "eyes closing is decisive", verdicts, at_least(3))
        yield Finding(case, "log Bayes factor, eyes closing", gains, above(3), ".0f")
    dcm = CrossSpectralDCM(forward=["ECoG -> STN"], backward=["STN -> ECoG"])
    explained = dcm.fit(recordings.cortex_and_nucleus()).explained_variance_
    yield Finding("ECoG and LFP", "explained", explained, at_least(0.75), ".1%")


def calibration():
    yield from _drawn_networks("jansen-rit", SEEDS)
    yield from _drawn_networks("cmc", SEEDS[:40])
    yield from _bands()
    yield from _four_sources()
    if recordings.available():
        yield from _real_recordings()
