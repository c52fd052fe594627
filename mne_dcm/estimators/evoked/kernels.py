"""A fourth-order integrator of the delay equations, with its exact derivatives.

A synapse is a linear filter with a double pole, so on a grid of step ``h`` it obeys
``v[n + 1] = 2 a v[n] - a**2 v[n - 1] + integral``, with ``a = exp(-h / tau)``. The
integral weighs the synapse's input from ``n - 1`` to ``n + 1``, and is taken over the
cubic through the last four inputs. Delayed firing is a cubic through four samples too.
A step thus needs one evaluation of the firing function, at any delay down to zero.
Conductances are no linear filter, and the circuit's membranes take their steps.
"""

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel
from ...models.circuit import Circuit
from ...models.delays import DelayedEdges, cubic_weights


def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Give ages (in steps before n + 1) and their weights on the last four inputs."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    ages = np.concatenate([nodes + 1, nodes + 3]) / 2
    triangle = np.tile(weights, 2) / 2 * (1 - abs(ages - 1))
    return ages, triangle[:, None] * cubic_weights(ages - 1)


_AGES, _AGE_WEIGHTS = _quadrature()


def longest_step(circuit: Circuit, values: np.ndarray) -> float:
    """Give a step in s that resolves the fastest synapse and the fastest loop."""
    if circuit.membranes is not None:
        return circuit.membranes.longest_step(values)
    weights, _, taus, gains = circuit.split(values)
    received = np.bincount(circuit.edge_synapse, abs(weights), len(taus))
    frequency = np.sqrt(gains * received * circuit.mass.slope / 4 / taus).max()
    return float(min(taus.min() / 2, 0.8 / max(frequency, 1.0)))


class Integrator:
    """Integrates a circuit from rest, on a grid of ``step`` seconds.

    ``driven`` lists the sources that receive a drive.
    """

    def __init__(self, circuit: Circuit, driven: np.ndarray, step: float) -> None:
        self._circuit, self._step = circuit, step
        self._driven = circuit.input_synapses[driven].ravel()
        # Each value follows one baseline parameter at most; effects add to those.
        loadings = circuit.loadings(np.zeros(len(circuit.network.modulations)))
        self.n_baseline = len(circuit.table.find(effect=""))
        self._columns = np.where(loadings.any(axis=1), loadings.argmax(axis=1), -1)
        self._loadings = np.ascontiguousarray(loadings[:, : self.n_baseline])
        self._wiring = (*circuit.wiring, self._driven)

    def run(
        self, values: np.ndarray, drive: np.ndarray, slopes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Give the potentials, (n_steps, n_populations), and the signals' derivatives.

        ``drive`` is (n_steps, n_driven), and ``slopes`` its derivatives with respect
        to parameters of its own, on a last axis. If they are given, the derivatives
        are (n_steps, n_sources, n_baseline + n_drive_parameters).
        """
        circuit, mass = self._circuit, self._circuit.mass
        if (n_inputs := circuit.input_synapses.shape[1]) > 1:
            drive = drive.repeat(n_inputs, axis=1)
            slopes = None if slopes is None else slopes.repeat(n_inputs, axis=1)
        if circuit.membranes is not None:
            potentials, derivatives = circuit.membranes.integrate(
                *(values, self._driven, drive, self._step, circuit.output),
                slopes=None if slopes is None else (self._loadings, slopes),
            )
            return potentials, None if slopes is None else derivatives
        weights, delays, taus, gains = circuit.split(values)
        edges = DelayedEdges(weights, delays, self._step, len(drive))
        rates = self._step / taus
        decays = np.exp(-rates)
        kernels = (
            np.exp(-rates[:, None] * _AGES) * (self._step * gains * rates)[:, None]
        )
        synapse_taps = kernels @ _AGE_WEIGHTS
        filters = (edges.first, edges.taps, decays, synapse_taps)
        potentials, firing, steepness, states, received = _integrate(
            *self._wiring,
            *filters,
            drive,
            circuit.n_populations,
            float(mass.slope),
            float(mass.threshold),
        )
        if slopes is None:
            return potentials, None
        return potentials, _differentiate(
            *self._wiring,
            *filters,
            edges.slopes(),
            decays * rates,
            (kernels * (rates[:, None] * _AGES - 1)) @ _AGE_WEIGHTS,
            self._columns,
            self.n_baseline,
            slopes,
            firing,
            steepness,
            states,
            received,
            circuit.output,
        )


@kernel(fastmath=SAFE_FASTMATH)
def _integrate(
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    driven: np.ndarray,
    first: np.ndarray,
    edge_taps: np.ndarray,
    decays: np.ndarray,
    synapse_taps: np.ndarray,
    drive: np.ndarray,
    n_populations: int,
    slope: float,
    threshold: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Integrate; firing, states and inputs have three steps of rest in front."""
    n_steps, n_synapses = len(drive), len(decays)
    potentials = np.zeros((n_steps, n_populations))
    steepness = np.zeros((n_steps, n_populations))
    firing = np.zeros((n_steps + 3, n_populations))
    states = np.zeros((n_steps + 4, n_synapses))
    received = np.zeros((n_steps + 3, n_synapses))
    rest = 1 / (1 + np.exp(slope * threshold))
    for n in range(n_steps):
        now = n + 3
        for k in range(n_synapses):
            potentials[n, synapse_population[k]] += states[now, k]
        for p in range(n_populations):
            rate = 1 / (1 + np.exp(slope * (threshold - potentials[n, p])))
            # Rounding must not stir a population that nothing reaches.
            firing[now, p] = rate - rest if potentials[n, p] != 0 else 0.0
            steepness[n, p] = slope * rate * (1 - rate)
        for i in range(len(driven)):
            received[now, driven[i]] += drive[n, i]
        for e in range(len(first)):
            if first[e] <= n:
                total = 0.0
                for j in range(4):
                    total += (
                        edge_taps[e, j] * firing[now - first[e] - j, edge_origin[e]]
                    )
                received[now, edge_synapse[e]] += total
        for k in range(n_synapses):
            total = decays[k] * (2 * states[now, k] - decays[k] * states[now - 1, k])
            for j in range(4):
                total += synapse_taps[k, j] * received[now - j, k]
            states[now + 1, k] = total
    return potentials, firing, steepness, states, received


@kernel(fastmath=SAFE_FASTMATH)
def _differentiate(
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    driven: np.ndarray,
    first: np.ndarray,
    edge_taps: np.ndarray,
    decays: np.ndarray,
    synapse_taps: np.ndarray,
    delay_taps: np.ndarray,
    decay_slopes: np.ndarray,
    tau_taps: np.ndarray,
    columns: np.ndarray,
    n_baseline: int,
    drive_slopes: np.ndarray,
    firing: np.ndarray,
    steepness: np.ndarray,
    states: np.ndarray,
    received: np.ndarray,
    output: np.ndarray,
) -> np.ndarray:
    """Carry the derivatives of every step of ``_integrate``, in ring buffers."""
    n_steps, n_populations = steepness.shape
    n_edges, n_synapses = len(first), len(decays)
    size = n_baseline + drive_slopes.shape[2]
    # Whole vector registers, and a spare last column for the values that are fixed.
    width = (size + 16) // 16 * 16
    depth = 4
    for e in range(n_edges):
        depth = max(depth, first[e] + 4)
    signals = np.zeros((n_steps, len(output), size))
    d_firing = np.zeros((depth, n_populations, width))
    d_received = np.zeros((4, n_synapses, width))
    d_state, d_before = np.zeros((n_synapses, width)), np.zeros((n_synapses, width))
    for n in range(n_steps):
        now, slot = n + 3, n % depth
        for p in range(n_populations):
            for q in range(width):
                d_firing[slot, p, q] = 0.0
        for k in range(n_synapses):
            p = synapse_population[k]
            factor = steepness[n, p]
            for q in range(width):
                d_firing[slot, p, q] += factor * d_state[k, q]
            source = p * len(output) // n_populations
            factor = output[source, p]
            if factor != 0:
                for q in range(size):
                    signals[n, source, q] += factor * d_state[k, q]
        d_input = d_received[n % 4]
        d_input[:] = 0.0
        for i in range(len(driven)):
            for q in range(size - n_baseline):
                d_input[driven[i], n_baseline + q] += drive_slopes[n, i, q]
        for e in range(n_edges):
            if first[e] > n:
                continue
            k, p = edge_synapse[e], edge_origin[e]
            b0, b1 = edge_taps[e, 0], edge_taps[e, 1]
            b2, b3 = edge_taps[e, 2], edge_taps[e, 3]
            # A negative index wraps around, which closes the ring.
            past = slot - first[e]
            for q in range(width):
                d_input[k, q] += (
                    b0 * d_firing[past, p, q] + b1 * d_firing[past - 1, p, q]
                ) + (b2 * d_firing[past - 2, p, q] + b3 * d_firing[past - 3, p, q])
            by_weight, by_delay = 0.0, 0.0
            for j in range(4):
                by_weight += edge_taps[e, j] * firing[now - first[e] - j, p]
                by_delay += delay_taps[e, j] * firing[now - first[e] - j, p]
            d_input[k, columns[e]] += by_weight
            d_input[k, columns[n_edges + e]] += by_delay
        head = n % 4
        for k in range(n_synapses):
            a, b0, b1 = decays[k], synapse_taps[k, 0], synapse_taps[k, 1]
            b2, b3 = synapse_taps[k, 2], synapse_taps[k, 3]
            for q in range(width):
                d_before[k, q] = (
                    a * (2 * d_state[k, q] - a * d_before[k, q])
                    + (b0 * d_received[head, k, q] + b1 * d_received[head - 1, k, q])
                    + (
                        b2 * d_received[head - 2, k, q]
                        + b3 * d_received[head - 3, k, q]
                    )
                )
            by_tau = 2 * decay_slopes[k] * (states[now, k] - a * states[now - 1, k])
            by_gain = 0.0
            for j in range(4):
                by_tau += tau_taps[k, j] * received[now - j, k]
                by_gain += synapse_taps[k, j] * received[now - j, k]
            d_before[k, columns[2 * n_edges + k]] += by_tau
            d_before[k, columns[2 * n_edges + n_synapses + k]] += by_gain
        d_state, d_before = d_before, d_state
    return signals
