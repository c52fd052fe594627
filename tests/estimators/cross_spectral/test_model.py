import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm import get_neural_mass
from mne_dcm.estimators.cross_spectral.background import add_background
from mne_dcm.estimators.cross_spectral.model import CrossSpectralModel, SteadyState
from mne_dcm.estimators.cross_spectral.observer import add_dipoles, add_gains
from mne_dcm.estimators.cross_spectral.polarity import Polarities
from mne_dcm.estimators.cross_spectral.power_laws import (
    add_channel_noise,
    add_innovations,
)
from mne_dcm.estimators.cross_spectral.spectra import blurred_bands
from mne_dcm.inference import finite_difference_jacobian, unpack_hermitian
from mne_dcm.models.circuit import Circuit, Network
from mne_dcm.models.geometry import Geometry, LocalGain
from mne_dcm.models.parameters import ParameterTable
from mne_dcm.models.transfer import transfer_functions

FREQS = np.arange(4.0, 40, 5)
PATHWAYS = {"forward": [(0, 1)], "backward": [(1, 0)], "lateral": [(1, 2), (0, 1)]}


def geometry():
    """Make A and B patches of unequal size, and let B and C move."""
    rng, walls = np.random.default_rng(1), np.vstack([np.eye(3), -np.eye(3)]) / 30
    patches = {0: 30 * rng.normal(size=(4, 2)), 1: 30 * rng.normal(size=(4, 1))}
    frame = 8.0, np.zeros(3), np.eye(3), np.zeros(3), walls, 1500 * walls
    moving = {i: LocalGain(*frame, 2e3 * rng.normal(size=(6, 4, 3))) for i in (1, 2)}
    return Geometry(patches, moving)


def build(mass, has_dipoles, taps):
    names = ["A", "B", "C"]
    effects = {"on": [(0, 1), (2, 2)], "dose": [(0, 1), (1, 0)]}
    keys = ["delay", "innovation_pink", "innovation_exponent", "noise_white: B"]
    keys.append(get_neural_mass(mass).local_constants[1])
    changes = [("on", key) for key in keys] + [("dose", "common_pink")]
    changes += [("on", "background_rhythm")] * has_dipoles
    network = Network(get_neural_mass(mass), names, PATHWAYS, effects, changes)
    circuit = Circuit(network)
    table = ParameterTable(circuit.table)
    innovations = add_innovations(table, names, FREQS)
    if has_dipoles:
        names = [*names, "D"]
        lead_field = 100 * np.random.default_rng(0).normal(size=(4, 3, 3))
        parts = lead_field, np.full(4, 5.0), geometry()
        observer = add_dipoles(table, circuit, *parts, shares=True)
    else:
        gain = 100.0 if circuit.membranes is None else 0.1
        observer = add_gains(table, circuit, gain, shares=True)
    spectra = np.tile(np.eye(len(names)) + 0.1, (len(FREQS), 1, 1))
    noise = add_channel_noise(table, names, FREQS, spectra)
    background = None
    if has_dipoles:
        expected = np.eye(4) + 0.5
        background = add_background(table, circuit, 1e-5, expected, FREQS, spectra)
    on_noise = circuit.add_other_effects(table)
    parts = SteadyState(network, observer, innovations, noise, on_noise, background)
    design = np.array([[0, 0], [1, -0.5], [0, 0]])
    model = CrossSpectralModel(parts, circuit, design, blurred_bands(FREQS, 0.5, taps))
    prior = table.prior()
    return model, prior.mean + 0.3 * (prior.sample()[0] - prior.mean), prior.names


@pytest.mark.parametrize(
    ("mass", "has_dipoles"),
    [("jansen-rit", False), ("jansen-rit", True), ("cmc", True), ("cmc-nmda", False)],
)
def test_jacobian_matches_finite_differences(mass, has_dipoles):
    model, theta, _ = build(mass, has_dipoles, np.array([1.0, 2.0, 1.0]))
    numeric = finite_difference_jacobian(model.predict, theta, 1e-4)
    scale = abs(numeric).max(axis=(0, 1, 2, 3))
    assert (scale > 0).all()
    assert_allclose(model.linearize(theta)[1] / scale, numeric / scale, atol=1e-5)
    weights = np.random.default_rng(0).normal(size=numeric.shape[:-1])
    summed = np.tensordot(weights, numeric, 4)
    assert_allclose(model.pull_back(theta, weights) / scale, summed / scale, atol=1e-4)


def test_prediction_is_the_papers_equation():
    model, theta, names = build("jansen-rit", True, np.ones(1))
    parts, circuit = model.parts, model.circuit
    theta[parts.observer.shares[:, 2]] = 0
    values = circuit.values(theta, circuit.loadings(np.array([1, -0.5])))
    transfer = parts.observer.patterns(theta).T @ transfer_functions(
        circuit, values, FREQS
    )
    own = theta.copy()
    for name in names[len(circuit.table) :]:
        if name.endswith("]"):
            baseline, _, effect = name[:-1].partition(" [")
            value = {"on": 1, "dose": -0.5}[effect]
            own[names.index(baseline)] += value * theta[names.index(name)]
    assert np.count_nonzero(own - theta) == 7
    truth = [
        matrix @ np.diag(drive) @ matrix.conj().T + noise
        for matrix, drive, noise in zip(
            transfer,
            parts.drive(own, FREQS).T,
            parts.channel_noise(own, FREQS),
            strict=True,
        )
    ]
    assert_allclose(unpack_hermitian(model.predict(theta))[1], truth, rtol=1e-10)


@pytest.mark.parametrize("agreement", [0.5, 0.95])
def test_prior_over_polarities_sums_to_one(agreement):
    pathways = {"forward": [(0, 1), (1, 2), (3, 4)]}
    polarities = Polarities(
        Network(get_neural_mass("cmc"), [*"ABCDEF"], pathways, {}), agreement
    )
    every = [1 - 2 * np.array(bits) for bits in np.ndindex(*[2] * 6)]
    distinct = {tuple(polarities.canonical(signs)) for signs in every}
    assert len(distinct) == 8
    total = sum(np.exp(polarities.log_prior(np.array(signs))) for signs in distinct)
    assert total == pytest.approx(1)
