"""A circuit linearised at rest, in the frequency domain, with exact delays.

Potentials obey ``(I - K(s) W(s)) v = K(s) u``. Frequency is the last axis of every
array, so that the kernels' inner loops are long although the matrices are small.
"""

from typing import NamedTuple

import numpy as np

from .._compile import SAFE_FASTMATH, kernel
from .circuit import Circuit
from .conductance import Filters

_MAX_TURN = 1.0  # Radians between neighbouring frequencies before they are subdivided.
_EVEN_SPAN = 64.0  # Times the slowest filter's corner frequency.


class Linearization(NamedTuple):
    """The parts of ``I - K W`` at some frequencies, and its triangular factors."""

    synapses: np.ndarray  # (n_synapses, n_freqs): K.
    edges: np.ndarray  # (n_edges, n_freqs): K times weight, slope and delay.
    factors: np.ndarray  # (n_populations, n_populations, n_freqs), pivots inverted.
    is_filled: np.ndarray  # (n_populations, n_populations): where factors is not zero.
    filters: Filters


def linearize(circuit: Circuit, values: np.ndarray, freqs: np.ndarray) -> Linearization:
    """Factorise the system at frequencies in Hz."""
    filters = circuit.filters(values)
    synapses, edges, factors, is_filled = _factorize(
        2 * np.pi * freqs, *filters, *circuit.wiring
    )
    return Linearization(synapses, edges, factors, is_filled, filters)


def population_responses(circuit: Circuit, system: Linearization) -> np.ndarray:
    """Give potential per unit of each source's drive, (populations, sources, freqs)."""
    return _solve(
        system.factors,
        system.is_filled,
        system.synapses,
        circuit.input_synapses,
        circuit.synapse_population,
    )


def readout_responses(system: Linearization, readout: np.ndarray) -> np.ndarray:
    """Give ``readout @ inv(I - K W)``, transposed: (populations, channels, freqs)."""
    rows = np.empty((*readout.T.shape, system.factors.shape[-1]), complex)
    rows[:] = readout.T[..., None]
    return solve_transposed(system, rows)


def solve_transposed(system: Linearization, rows: np.ndarray) -> np.ndarray:
    """Multiply ``rows``, (populations, n, freqs), by ``inv(I - K W).T``, in place."""
    return _solve_transposed(system.factors, system.is_filled, rows)


def transfer_functions(
    circuit: Circuit, values: np.ndarray, freqs: np.ndarray
) -> np.ndarray:
    """Give each source's signal per unit of each one's drive, (freqs, out, in)."""
    responses = population_responses(circuit, linearize(circuit, values, freqs))
    return np.einsum("op,pif->foi", circuit.output, responses)


def is_stable(circuit: Circuit, values: np.ndarray) -> bool:
    """Say whether rest is stable: ``det(I - K W)`` must not wind around zero."""
    return has_stable_filters(circuit, circuit.filters(values))


def has_stable_filters(circuit: Circuit, filters: Filters) -> bool:
    """Say the same of a linearisation, whose every membrane must itself be stable."""
    return _is_stable(*filters, *circuit.wiring)


@kernel(fastmath=SAFE_FASTMATH)
def _factorize(
    omega: np.ndarray,
    weights: np.ndarray,
    delays: np.ndarray,
    time_constants: np.ndarray,
    membrane_times: np.ndarray,
    gains: np.ndarray,
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n_freqs, size = len(omega), 0
    synapses = np.empty((len(gains), n_freqs), np.complex128)
    for k in range(len(gains)):
        size = max(size, synapse_population[k] + 1)
        tau, membrane_time = time_constants[k], membrane_times[k]
        for f in range(n_freqs):
            x, y = omega[f] * tau, omega[f] * membrane_time
            scale = gains[k] * membrane_time / ((1 + x * x) * (1 + y * y))
            synapses[k, f] = complex(scale * (1 - x * y), -scale * (x + y))

    factors = np.zeros((size, size, n_freqs), np.complex128)
    is_filled = np.zeros((size, size), np.bool_)
    for i in range(size):
        for f in range(n_freqs):
            factors[i, i, f] = 1.0
    edges = np.empty((len(weights), n_freqs), np.complex128)
    lag = np.ones(n_freqs, np.complex128)
    lagged_by = 0.0
    for e in range(len(weights)):
        # Neighbouring edges mostly share their delay, and sines are the slowest part.
        if delays[e] != 0 and delays[e] != lagged_by:
            lagged_by = delays[e]
            for f in range(n_freqs):
                angle = omega[f] * lagged_by
                lag[f] = complex(np.cos(angle), -np.sin(angle))
        k, j, weight = edge_synapse[e], edge_origin[e], weights[e]
        i = synapse_population[k]
        is_filled[i, j] = True
        for f in range(n_freqs):
            value = synapses[k, f] * (lag[f] if delays[e] != 0 else 1.0 + 0j)
            edges[e, f] = complex(weight * value.real, weight * value.imag)
            factors[i, j, f] -= edges[e, f]

    # No pivoting, so that all frequencies share one sparsity pattern. A pivot is zero
    # only where part of the network, taken alone, is exactly on the edge of stability.
    for k in range(size):
        pivot = factors[k, k]
        for f in range(n_freqs):
            scale = 1 / (pivot[f].real ** 2 + pivot[f].imag ** 2)
            pivot[f] = complex(pivot[f].real * scale, -pivot[f].imag * scale)
        for i in range(k + 1, size):
            if is_filled[i, k]:
                _scale(factors[i, k], pivot)
                for j in range(k + 1, size):
                    if is_filled[k, j]:
                        is_filled[i, j] = True
                        _subtract(factors[i, j], factors[i, k], factors[k, j])
    return synapses, edges, factors, is_filled


@kernel(fastmath=SAFE_FASTMATH, inline="always")
def _scale(target: np.ndarray, factor: np.ndarray) -> None:
    for f in range(len(target)):
        target[f] *= factor[f]


@kernel(fastmath=SAFE_FASTMATH, inline="always")
def _subtract(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for f in range(len(target)):
        target[f] -= first[f] * second[f]


@kernel(fastmath=SAFE_FASTMATH)
def _solve(
    factors: np.ndarray,
    is_filled: np.ndarray,
    synapses: np.ndarray,
    input_synapses: np.ndarray,
    synapse_population: np.ndarray,
) -> np.ndarray:
    size, _, n_freqs = factors.shape
    result = np.zeros((size, len(input_synapses), n_freqs), np.complex128)
    for column in range(len(input_synapses)):
        first = size
        for k in input_synapses[column]:
            first = min(first, synapse_population[k])
            for f in range(n_freqs):
                result[synapse_population[k], column, f] += synapses[k, f]
        for i in range(first + 1, size):
            for j in range(first, i):
                if is_filled[i, j]:
                    _subtract(result[i, column], factors[i, j], result[j, column])
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                if is_filled[i, j]:
                    _subtract(result[i, column], factors[i, j], result[j, column])
            _scale(result[i, column], factors[i, i])
    return result


@kernel(fastmath=SAFE_FASTMATH)
def _solve_transposed(
    factors: np.ndarray, is_filled: np.ndarray, result: np.ndarray
) -> np.ndarray:
    size, n_rows, _ = result.shape
    for row in range(n_rows):
        for i in range(size):
            for j in range(i):
                if is_filled[j, i]:
                    _subtract(result[i, row], factors[j, i], result[j, row])
            _scale(result[i, row], factors[i, i])
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                if is_filled[j, i]:
                    _subtract(result[i, row], factors[j, i], result[j, row])
    return result


@kernel()
def _is_stable(
    weights: np.ndarray,
    delays: np.ndarray,
    time_constants: np.ndarray,
    membrane_times: np.ndarray,
    gains: np.ndarray,
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
) -> bool:
    for membrane_time in membrane_times:
        if not membrane_time > 0:
            return False
    # Above `top` every row of K W sums to under one, so no pivot can circle zero.
    # The first filter alone gives a bound too, the lower one for a quick membrane.
    bounds, single = np.zeros(len(gains)), np.zeros(len(gains))
    top, slowest, longest = 1.0, 1e-6, 0.0
    for e in range(len(weights)):
        k = edge_synapse[e]
        i = synapse_population[k]
        bound = abs(weights[e] * gains[k]) / time_constants[k]
        bounds[i] += bound
        single[i] += bound * membrane_times[k]
        top = max(top, min(np.sqrt(bounds[i]), single[i]))
        slowest = max(slowest, delays[e], min(time_constants[k], membrane_times[k]))
        longest = max(longest, delays[e])
    if not (top * longest < 1e3 and top * slowest < 1e6):
        return False

    # Far above its corner a filter turns ever more slowly, and the steps can widen.
    winding, high = 0.0, min(top, _EVEN_SPAN / slowest)
    intervals = [(0.0, high, 16 + int(2 * high * slowest))]
    while high < top:
        low, high = high, min(2 * high, top)
        intervals.append((low, high, 64 + int(2 * (high - low) * longest)))
    for count in range(1000):
        if not intervals:
            return abs(winding) < np.pi / 2
        low, high, n_steps = intervals.pop()
        omega = np.empty(n_steps + 1)
        for f in range(n_steps + 1):
            omega[f] = low + (high - low) * f / n_steps
        factors = _factorize(
            omega,
            weights,
            delays,
            time_constants,
            membrane_times,
            gains,
            edge_synapse,
            edge_origin,
            synapse_population,
        )[2]
        for f in range(n_steps):
            # Pivot by pivot: in their product, two half turns would hide each other.
            turn, largest = 0.0, 0.0
            for i in range(len(factors)):
                change = factors[i, i, f + 1] * factors[i, i, f].conjugate()
                angle = np.arctan2(change.imag, change.real)
                turn, largest = turn + angle, max(largest, abs(angle))
            if largest > _MAX_TURN:
                intervals.append((omega[f], omega[f + 1], 6))
            else:
                winding += turn
        if count == 0:  # The first interval to be taken ends at the top.
            for i in range(len(factors)):
                last = factors[i, i, n_steps]
                winding -= np.arctan2(last.imag, last.real)
    return False
