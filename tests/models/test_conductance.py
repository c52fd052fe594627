"""Conductance-based masses, against reference values and their literal equations."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

from mne_dcm import Constant, Membrane, NeuralMass, Projection, Synapse, get_neural_mass
from mne_dcm.estimators.cross_spectral.margin import MARGIN, has_margin, slow_poles
from mne_dcm.inference import finite_difference_jacobian
from mne_dcm.models.transfer import is_stable, transfer_functions
from mne_dcm.simulation import simulate_evoked
from mne_dcm.simulation.network import specify_network
from validation.estimators import synaptic

# Rows are targets and columns senders: ss, sp, ii, dp.
EXCITATION = 2 * np.array([[0, 0, 0, 0], [4, 0, 0, 0], [4, 0, 0, 2], [0, 4, 0, 0]])
INHIBITION = np.array([[8, 0, 2, 0], [0, 8, 2, 0], [0, 0, 32, 0], [0, 0, 8, 128]])
CAPACITANCES = np.array([0.128, 0.128, 0.256, 0.032])[:, None]


def firing(v):
    z = (v + 40) / np.sqrt(32)
    return 0.5 + np.sign(z) * np.sqrt(1 - np.exp(-2 * z**2 / np.pi)) / 2


def current(v, ampa, gaba, nmda, block):
    opened = 1.50265 / (1 + 0.33 * block * np.exp(-0.06 * v))
    return -70 - v + ampa * (60 - v) + gaba * (-90 - v) + nmda * opened * (10 - v)


def test_rest_and_transfer_functions_match_the_reference():
    assert synaptic.rest_error() < 1e-5
    assert synaptic.transfer_error() < 1e-5


def test_spectra_match_a_simulation():
    # A band's standard error is about 3%.
    errors = synaptic.simulation_errors(n_epochs=150)
    assert abs(errors).max() < 0.12
    assert abs(errors.mean(axis=-1)).max() < 0.03


def test_responses_match_the_literal_equations():
    step, n_steps, block, nmda_forward = 2.5e-5, 6000, 0.7, 3.0
    local, up, down = 80, 452, 228
    taus = np.array([0.004, 0.016, 0.1])[:, None, None]
    own = np.diag(INHIBITION)[:, None]
    others = INHIBITION - np.diagflat(own)

    def received(now, near, from_a, from_b, drive):
        ampa = 1.6 + EXCITATION @ near
        ampa[0, 0] += drive
        ampa[[1, 2], 0] += np.array([2 / 8, 4 / 8]) * from_b[3, 1]
        nmda = ampa.copy()
        ampa[0, 1] += 2 / 8 * from_a[1, 0]
        nmda[0, 1] += 2 / 8 * nmda_forward * from_a[1, 0]
        return np.array([ampa, own * now + others @ near, nmda])

    def at_rest(flat):
        v = flat.reshape(4, 2)
        return current(v, *received(*[firing(v)] * 4, 0), block).ravel()

    v = rest = fsolve(at_rest, np.full(8, -42.0), xtol=1e-12).reshape(4, 2)
    past, expected = np.tile(firing(rest), (n_steps, 1, 1)), np.empty((n_steps, 2))
    g = received(*[firing(rest)] * 4, 0)
    for n in range(n_steps):
        expected[n], past[n] = (v - rest)[1], firing(v)
        drive = 4 * np.exp(-(((n * step - 0.06) / 0.01) ** 2) / 2)
        aim = received(past[n], past[n - local], past[n - up], past[n - down], drive)
        g = g + (aim - g) * step / (taus + step / 2)
        middle = v + step / 2 * current(v, *g, block) / CAPACITANCES
        v = v + step * current(middle, *g, block) / CAPACITANCES
    epochs = simulate_evoked(
        ["A", "B", "C"],
        **synaptic.PAIR,
        delays={"A -> B": up * step, "B -> A": down * step},
        parameters={"mg_block": block, "forward (nmda)": nmda_forward},
        inputs={"A": 4.0},
        model="cmc-nmda",
        width=0.01,
        **{"tmin": 0, "tmax": 0.149, "sfreq": 1000, "n_epochs": 1, "snr": None},
    )
    signals = 1e3 * epochs.get_data()[0].T
    errors = abs(signals[:, :2] - expected[::40])
    assert (errors.max(axis=0) < 2e-3 * abs(expected).max(axis=0)).all()
    assert not signals[:, 2].any()


def undelayed_growth(circuit, values):
    """Give the largest real part of an eigenvalue of the literal flow at rest."""
    own, rest = circuit.membranes.split(values), circuit.membranes.rest(values)
    scale = np.sqrt(32 / own.variances)

    def flow(state):
        v, g = state[:4], state[4:]
        sent = own.weights * firing(scale * (v + 40) - 40)[circuit.edge_origin]
        aim = own.gains * (own.tonics + np.bincount(circuit.edge_synapse, sent))
        charging = current(v, *g.reshape(4, 3).T, own.blocks[2]) / own.capacitances
        return np.append(charging, (aim - g) / own.time_constants)

    state = np.append(rest.potentials, rest.conductances)
    assert abs(flow(state)).max() < 1e-5
    return np.linalg.eigvals(finite_difference_jacobian(flow, state)).real.max()


@pytest.fixture(scope="module")
def draws():
    circuit = specify_network("A", "cmc-nmda", {}, local_delay=0.0).circuit
    loadings = circuit.loadings(np.zeros(0))
    values = [
        circuit.values(2.5 * t, loadings) for t in circuit.table.prior().sample(300)
    ]
    return circuit, [(v, undelayed_growth(circuit, v)) for v in values]


def test_stability_agrees_with_eigenvalues(draws):
    circuit, cases = draws
    assert sum(growth > 0.1 for _, growth in cases) >= 5
    for values, growth in cases:
        if abs(growth) > 0.1:
            assert is_stable(circuit, values) == (growth < 0)
        # A filter that is itself slower than the margin is left to slow_poles.
        is_quick = np.max(circuit.filters(values)[2:4]) < 1 / MARGIN
        if abs(growth + MARGIN) > 0.1 and is_quick:
            assert has_margin(circuit, values) == (growth < -MARGIN)


def test_slow_poles_follow_the_moving_rest(draws):
    circuit, cases = draws
    wild = next(values for values, growth in cases if growth > 1)
    inside, outside = circuit.base, wild
    for _ in range(20):
        middle = (inside + outside) / 2
        if undelayed_growth(circuit, middle) < -MARGIN / 2:
            inside = middle
        else:
            outside = middle
    each = circuit.loadings(np.zeros(0))
    poles, slopes = slow_poles(circuit, inside, each)
    assert poles.real.max() == pytest.approx(-MARGIN / 2, abs=0.01)
    numeric = finite_difference_jacobian(
        lambda logs: slow_poles(circuit, inside * np.exp(each @ logs), each)[0],
        np.zeros(each.shape[1]),
        1e-5,
    )
    assert_allclose(slopes, numeric, atol=1e-3 * abs(numeric).max())


def test_a_mass_of_ones_own_matches_its_closed_form():
    mass = NeuralMass(
        name="passive",
        constants={
            "tau": Constant(0.005, unit="s"),
            "tonic": Constant(0.5),
            "c": Constant(0.03, unit="s"),
            "spread": Constant(25.0),
        },
        synapses={"in": Synapse("cells", "tau", reversal=0.0, tonic="tonic")},
        membranes={"cells": Membrane("c", "spread", leak=-60.0)},
        local=(),
        input="in",
        output={"cells": 1.0},
        self_effect="tonic",
        threshold=-50.0,
    )
    circuit, freqs = specify_network("A", mass, {}).circuit, np.array([1.0, 30.0])
    s = 2j * np.pi * freqs
    found = transfer_functions(circuit, circuit.base, freqs)[:, 0, 0]
    assert_allclose(found, 40 / (1.5 + 0.03 * s) / (1 + 0.005 * s))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"membranes": None}, "every synapse, or neither"),
        ({"membranes": {"deep": Membrane("c_dp", "tonic")}}, "one for each"),
        ({"lateral": (Projection("deep", "sp_gaba", "ampa", -1),)}, "is positive"),
        ({"input": ("ss_ampa", "ss_kainate")}, "Unknown synapse"),
    ],
)
def test_inconsistent_tables_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        replace(get_neural_mass("cmc-nmda"), **change)


def test_only_a_conductance_has_a_block():
    with pytest.raises(ValueError, match="Give it a reversal"):
        Synapse("cells", "tau", block="mg")
