from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm import get_neural_mass
from mne_dcm.estimators.cross_spectral.margin import MARGIN, has_margin, slow_poles
from mne_dcm.inference import finite_difference_jacobian
from mne_dcm.models.circuit import Circuit, Network
from mne_dcm.models.transfer import is_stable, transfer_functions

NAMES = ["0", "1", "2"]


def circuit_of(model, matrices, local_delay):
    mass = replace(get_neural_mass(model), local_delay=local_delay)
    pairs = {
        kind: [(source, target) for target, source in np.argwhere(matrix)]
        for kind, matrix in matrices.items()
    }
    return Circuit(Network(mass, NAMES, pairs, {}))


def values_of(circuit, look_up):
    theta = [row.from_physical(look_up(row) or row.scale) for row in circuit.table]
    return circuit.values(np.array(theta), circuit.loadings(np.zeros(0)))


@pytest.mark.parametrize("is_delayed", [False, True])
def test_jansen_rit_matches_the_reference(reference, is_delayed):
    case = reference("jansen_rit_forward")
    kinds = {kind: case[kind] for kind in ("forward", "backward", "lateral")}
    circuit = circuit_of("jansen-rit", kinds, 0.002)

    def look_up(row):
        if row.kind in case:
            given = case[row.kind][int(row.target)]
            return given[int(row.source)] if given.ndim else given

    values = values_of(circuit, look_up)
    circuit.split(values).delays[:] *= is_delayed
    truth = case["transfer_delayed" if is_delayed else "transfer_no_delay"]
    assert_allclose(transfer_functions(circuit, values, case["freqs"]), truth, 1e-6)


def test_microcircuit_matches_the_reference(reference):
    case = reference("microcircuit_forward")
    strengths = {
        "to_ss": case["forward_to_stellate"],
        "to_dp": case["forward_to_deep"],
        "to_sp": case["backward_to_superficial"],
        "to_ii": case["backward_to_inhibitory"],
    }
    taus = dict(zip(("tau_ss", "tau_sp", "tau_ii", "tau_dp"), case["tau"], strict=True))
    kinds = {"forward": strengths["to_ss"], "backward": strengths["to_sp"]}
    circuit = circuit_of("cmc", kinds, 0.0)

    def look_up(row):
        if row.detail:
            return strengths[row.detail][int(row.target), int(row.source)]
        return taus.get(row.kind)

    values = values_of(circuit, look_up)
    circuit.split(values).delays[:] = 0
    found = transfer_functions(circuit, values, case["freqs"])
    assert_allclose(found, case["transfer_no_delay"], 1e-6)


def eigenvalues(circuit, values):
    """Give the poles of the state-space form, with each delay a Padé filter."""
    weights, delays, taus, gains = circuit.split(values)
    n_synapses, order = len(taus), 8
    sections = [order if delay else 0 for delay in delays]
    size = 2 * n_synapses + sum(sections)
    flow, state = np.zeros((size, size)), 2 * n_synapses
    for k, tau in enumerate(taus):
        flow[2 * k, 2 * k + 1] = 1
        flow[2 * k + 1, 2 * k : 2 * k + 2] = -1 / tau**2, -2 / tau
    for e, k in enumerate(circuit.edge_synapse):
        signal = np.zeros(size)
        signal[
            2 * np.flatnonzero(circuit.synapse_population == circuit.edge_origin[e])
        ] = 1
        for _ in range(sections[e]):
            rate = 2 * order / delays[e]
            flow[state] += rate * signal
            flow[state, state] -= rate
            signal = -signal
            signal[state] += 2
            state += 1
        scale = gains[k] / taus[k] * weights[e] * circuit.resting_slope
        flow[2 * k + 1] += scale * signal
    return np.linalg.eigvals(flow)


def drawn_networks(model, n_draws):
    pairs = {"forward": [(0, 1)], "backward": [(1, 0)]}
    circuit = Circuit(Network(get_neural_mass(model), NAMES[:2], pairs, {}))
    for theta in 2.0 * circuit.table.prior().sample(n_draws):
        values = circuit.values(theta, circuit.loadings(np.zeros(0)))
        yield circuit, values, eigenvalues(circuit, values).real.max()


@pytest.mark.parametrize("model", ["jansen-rit", "cmc"])
def test_stability_agrees_with_eigenvalues(model):
    verdicts = []
    for circuit, values, growth in drawn_networks(model, 50):
        if abs(growth) > 0.3:
            verdicts.append(growth < 0)
            assert is_stable(circuit, values) == (growth < 0)
        if abs(growth + MARGIN) > 0.3:
            assert has_margin(circuit, values) == (growth < -MARGIN)
    assert 5 <= sum(verdicts) <= len(verdicts) - 5


@pytest.mark.parametrize("model", ["jansen-rit", "cmc"])
def test_slow_poles_and_their_slopes(model):
    circuit, wild, _ = next(n for n in drawn_networks(model, 50) if n[2] > 1)
    inside, outside = circuit.base, wild
    for _ in range(30):
        middle = (inside + outside) / 2
        if eigenvalues(circuit, middle).real.max() < -MARGIN / 2:
            inside = middle
        else:
            outside = middle
    each = np.eye(len(inside))
    poles, slopes = slow_poles(circuit, inside, each)
    assert poles.real.max() == pytest.approx(-MARGIN / 2, abs=0.1)
    numeric = finite_difference_jacobian(
        lambda logs: slow_poles(circuit, inside * np.exp(logs), each)[0],
        0 * inside,
        1e-5,
    )
    assert_allclose(slopes, numeric, atol=1e-3 * abs(numeric).max())
