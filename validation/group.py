"""Simulated studies for the group benchmarks."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

from mne_dcm import PEB, CrossSpectralDCM, fit_many
from mne_dcm.inference import Gaussian
from mne_dcm.inputs import Conditions, parse_network
from mne_dcm.models.circuit import Circuit
from mne_dcm.models.transfer import is_stable
from mne_dcm.simulation import simulate_network

FORWARD, BACKWARD = "forward: A -> B", "backward: B -> A"
PATHWAYS = {"forward": ["A -> B"], "backward": ["B -> A"]}
_DRIVE_SD = np.sqrt(1 / 2)


def subject(seed, factors=None, spread=0.25, **options):
    """Simulate two sources, with ``factors`` on parameters or on ``"drive: A"``.

    Every strength, delay, synaptic constant and drive varies by ``spread`` prior
    standard deviations, and each channel has a gain of its own.
    """
    rng, factors = np.random.default_rng(seed), factors or {}
    design = Conditions.from_names(["all"]).design(None)
    circuit = Circuit(parse_network(["A", "B"], "jansen-rit", PATHWAYS, None, design))
    prior, loadings = circuit.table.prior(), circuit.loadings(np.zeros(0))
    centre = np.log([factors.get(name, 1) for name in prior.names])
    while True:
        theta = centre + spread * prior.sd * rng.standard_normal(len(prior))
        if is_stable(circuit, circuit.values(theta, loadings)):
            break
    drive = np.exp(spread * _DRIVE_SD * rng.standard_normal(2))
    drive[0] *= factors.get("drive: A", 1)
    rows = zip(circuit.table, theta, strict=True)
    epochs = simulate_network(
        ["A", "B"],
        **PATHWAYS,
        parameters={row.name: row.to_physical(value) for row, value in rows},
        white=0.05 * drive,
        pink=0.025 * drive,
        random_state=rng,
        **options,
    )
    gains = np.exp(0.3 * rng.standard_normal((2, 1)))
    return epochs.apply_function(lambda data: gains * data, channel_wise=False)


def fit_group(seed, factors=None, spread=0.25, size=8):
    """Simulate a group, and fit the true model with default settings."""
    recordings = (subject([*seed, i], factors, spread) for i in range(size))
    return list(fit_many(CrossSpectralDCM(**PATHWAYS), recordings, verbose="error")[0])


def group_difference(controls, patients, *, prune=False, **options):
    """Give the default PEB's rows for the difference, by parameter name."""
    design = {"group": ["control"] * len(controls) + ["patient"] * len(patients)}
    peb = PEB(**options).fit([*controls, *patients], design)
    table = (peb.prune() if prune else peb).summary()
    return table.query("covariate != 'mean'").set_index("name")


def eight_models():
    """Give every pairing of pathways between two sources, but for none at all."""
    models = {}
    for there, back in itertools.product([None, "forward", "backward"], repeat=2):
        pathways = {}
        for kind, connection in ((there, "A -> B"), (back, "B -> A")):
            if kind:
                pathways.setdefault(kind, []).append(connection)
        if pathways:
            models[f"{there}-{back}"] = CrossSpectralDCM(**pathways)
    return models


def linear_study(seed, n_subjects, n_parameters, spread=0.25, share=0.2):
    """Give exact posteriors with correlated errors, a design and the true effects."""
    rng = np.random.default_rng(seed)
    group = np.arange(n_subjects) % 2 - 0.5
    design = pd.DataFrame({"group": group, "score": rng.standard_normal(n_subjects)})
    matrix = np.column_stack([np.ones(n_subjects), design - design.mean()])
    shape = (3, n_parameters)
    effects = rng.standard_normal(shape) * (rng.random(shape) < share)
    prior, fits = Gaussian(np.zeros(n_parameters), np.ones(n_parameters)), []
    for mean in matrix @ effects:
        theta = mean + spread * rng.standard_normal(n_parameters)
        sensing = rng.standard_normal((2 * n_parameters, n_parameters))
        sensing *= 5 / np.sqrt(n_parameters)
        data = sensing @ theta + rng.standard_normal(len(sensing))
        cov = np.linalg.inv(sensing.T @ sensing + np.eye(n_parameters))
        posterior = Gaussian(cov @ sensing.T @ data, cov)
        fits.append(SimpleNamespace(prior_=prior, posterior_=posterior, free_energy_=0))
    return fits, design, effects


def reference_fits(case):
    """Give the subjects of the reference case for PEB, whose prior variance is 1/2."""
    prior = Gaussian(np.zeros(5), np.full(5, 0.5))
    return [
        SimpleNamespace(prior_=prior, posterior_=Gaussian(mean, cov), free_energy_=0)
        for mean, cov in zip(case["means"], case["covs"], strict=True)
    ]


def regression(matrix, data):
    """Solve a linear model with standard normal weights and noise exactly."""
    cov = np.linalg.inv(matrix.T @ matrix + np.eye(matrix.shape[1]))
    marginal = multivariate_normal(cov=matrix @ matrix.T + np.eye(len(data)))
    return SimpleNamespace(
        prior_=Gaussian(np.zeros(len(cov)), np.ones(len(cov))),
        posterior_=Gaussian(cov @ matrix.T @ data, cov),
        free_energy_=marginal.logpdf(data),
    )
