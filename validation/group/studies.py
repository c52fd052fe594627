"""Simulated studies of groups."""

import numpy as np

from mne_dcm import PEB, CrossSpectralDCM, fit_many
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
