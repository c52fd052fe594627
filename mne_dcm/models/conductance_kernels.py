"""Compiled parts of conductance-based masses: rest, and the course in time.

Conductances are in units of the leak, and potentials in mV. A synapse passes the
current ``g * force(V)``, where the force is the distance to its reversal potential
times the share of its channels that magnesium leaves open.
"""

import numpy as np

from .._compile import SAFE_FASTMATH, kernel

# The block of Durstewitz et al. (2000), as the canonical microcircuit scales it.
_BLOCK_SCALE, _BLOCK_ODDS, _BLOCK_RATE = 1.50265, 0.33, 0.06
_MAX_NEWTON_STEPS, _LONGEST_NEWTON_STEP = 80, 6.0  # The latter in mV.


@kernel(inline="always")
def _firing(excess: float, sd: float) -> tuple[float, float, float]:
    """Give the share of cells over threshold, its slope, and that slope's log slope.

    The normal distribution function is Williams's (1946) approximation.
    """
    z = excess / sd
    exponent = 2 * z * z / np.pi
    if exponent < 1e-6:
        peak = 1 / np.sqrt(2 * np.pi)
        rate = 0.5 + peak * z * (1 - exponent / 4)
        return rate, peak * (1 - 0.75 * exponent) / sd, -3 * z / np.pi / sd
    tail = np.exp(-exponent)
    root = np.sqrt(1 - tail)
    rate = (1 + root) / 2 if z > 0 else tail / (2 + 2 * root)
    bend = 1 / z - z / np.pi * (4 + 2 * tail / (1 - tail))
    return rate, abs(z) * tail / (np.pi * root * sd), bend / sd


@kernel(inline="always")
def _force(
    potential: float, reversal: float, block: float
) -> tuple[float, float, float, float, float]:
    """Give the force, its two slopes in V, and those of the first two in log block."""
    gap = reversal - potential
    if block == 0:
        return gap, -1.0, 0.0, 0.0, 0.0
    closed = 1 - 1 / (1 + _BLOCK_ODDS * block * np.exp(-_BLOCK_RATE * potential))
    share = _BLOCK_SCALE * (1 - closed)
    rise = _BLOCK_RATE * share * closed
    turn = rise * (2 * closed - 1) * gap
    return (
        share * gap,
        rise * gap - share,
        _BLOCK_RATE * turn - 2 * rise,
        -share * closed * gap,
        share * closed - turn,
    )


@kernel()
def _solve_in_place(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Eliminate with pivoting; a singular matrix gives NaN where LAPACK would raise."""
    size = len(vector)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        vector[k], vector[best] = vector[best], vector[k]
        for j in range(k, size):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                factor = matrix[i, k] / matrix[k, k]
                vector[i] -= factor * vector[k]
                for j in range(k + 1, size):
                    matrix[i, j] -= factor * matrix[k, j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]


@kernel()
def find_rest(
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    reversals: np.ndarray,
    leaks: np.ndarray,
    threshold: float,
    weights: np.ndarray,
    gains: np.ndarray,
    tonics: np.ndarray,
    blocks: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Follow the currents from threshold to where they vanish; NaN if they do not.

    The result is that of ``conductance.Rest``. Steps are implicit ones in a fictitious
    time, which lengthen into Newton's as the currents fall.
    """
    size, n_synapses = len(leaks), len(gains)
    potentials, conductances = np.full(size, threshold), np.empty(n_synapses)
    firing, forces = np.empty((3, size)), np.empty((5, n_synapses))
    totals, step, matrix = np.empty(size), np.empty(size), np.empty((size, size))
    sums, longest = np.empty(size), np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        for p in range(size):
            firing[0, p], firing[1, p], firing[2, p] = _firing(
                potentials[p] - threshold, np.sqrt(variances[p])
            )
            step[p], totals[p], sums[p] = leaks[p] - potentials[p], 1.0, 1.0
            for q in range(size):
                matrix[p, q] = 0.0
        for k in range(n_synapses):
            conductances[k] = gains[k] * tonics[k]
            force = _force(potentials[synapse_population[k]], reversals[k], blocks[k])
            for j in range(5):
                forces[j, k] = force[j]
        for e in range(len(weights)):
            k, q = edge_synapse[e], edge_origin[e]
            weight = gains[k] * weights[e]
            conductances[k] += weight * firing[0, q]
            matrix[synapse_population[k], q] -= forces[0, k] * weight * firing[1, q]
        for k in range(n_synapses):
            p = synapse_population[k]
            step[p] += conductances[k] * forces[0, k]
            totals[p] -= conductances[k] * forces[1, k]
            sums[p] += conductances[k]
        if longest < 1e-9:
            return potentials, firing, conductances, forces, totals
        distance = 0.0
        for p in range(size):
            distance = max(distance, abs(step[p]) / sums[p])
        for p in range(size):
            matrix[p, p] += totals[p] + sums[p] * distance / _LONGEST_NEWTON_STEP
        _solve_in_place(matrix, step)
        longest = 0.0
        for p in range(size):
            longest = max(longest, abs(step[p]))
        for p in range(size):
            potentials[p] += step[p] * min(1.0, _LONGEST_NEWTON_STEP / longest)
    return potentials * np.nan, firing * np.nan, conductances, forces, totals * np.nan


@kernel(fastmath=SAFE_FASTMATH)
def integrate(
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    reversals: np.ndarray,
    threshold: float,
    time_constants: np.ndarray,
    gains: np.ndarray,
    tonics: np.ndarray,
    blocks: np.ndarray,
    capacitances: np.ndarray,
    variances: np.ndarray,
    rest: np.ndarray,
    rest_firing: np.ndarray,
    rest_conductances: np.ndarray,
    rest_forces: np.ndarray,
    first: np.ndarray,
    taps: np.ndarray,
    driven: np.ndarray,
    drive: np.ndarray,
    dt: float,
    keep_every: int,
    delay_taps: np.ndarray,
    columns: np.ndarray,
    drive_slopes: np.ndarray,
    rest_slopes: np.ndarray,
    output: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the potentials from rest, and the slopes of the signals.

    Conductances are half a step ahead of the potentials, and each is advanced with the
    other held, which is of second order and stable however short a membrane's time.
    States are departures from rest, so a population that nothing reaches stays at
    exactly zero. Their slopes are those of the whole states. ``rest_slopes`` holds
    these for the potentials, firing and conductances; with no columns, none is carried.
    """
    size, n_synapses, n_edges = len(rest), len(gains), len(first)
    n_baseline = rest_slopes.shape[1]
    n_slopes = n_baseline + drive_slopes.shape[2]
    # Whole vector registers, and a spare last column for the values that are fixed.
    width = (n_slopes + 16) // 16 * 16 if n_slopes else 0
    by_tau = 2 * n_edges
    by_gain, by_tonic = by_tau + n_synapses, by_tau + 2 * n_synapses
    by_block, by_capacitance = by_tau + 3 * n_synapses, by_tau + 4 * n_synapses
    depth = 4
    for e in range(n_edges):
        depth = max(depth, first[e] + 4)
    potentials = np.zeros((len(drive) // keep_every, size))
    signals = np.zeros((len(potentials), len(output), n_slopes))
    v, g, firing = np.zeros(size), np.zeros(n_synapses), np.zeros((depth, size))
    d_v, d_g = np.zeros((size, width)), np.zeros((n_synapses, width))
    d_firing = np.zeros((depth, size, width))
    for q in range(n_baseline):
        for p in range(size):
            d_v[p, q] = rest_slopes[p, q]
        for k in range(n_synapses):
            d_g[k, q] = rest_slopes[2 * size + k, q]
    for slot in range(depth):
        for p in range(size):
            for q in range(n_baseline):
                d_firing[slot, p, q] = rest_slopes[size + p, q]
    shares = dt / (time_constants + dt / 2)
    sds, received = np.sqrt(variances), np.zeros(n_synapses)
    currents, totals, bends = np.empty(size), np.empty(size), np.empty(size)
    forces, paces, turns = np.empty((n_synapses, 5)), np.empty(size), np.empty(size)
    for n in range(len(potentials) * keep_every):
        slot = n % depth
        if n % keep_every == 0:
            kept = n // keep_every
            for p in range(size):
                potentials[kept, p] = v[p]
                source = p * len(output) // size
                if output[source, p] != 0:
                    for q in range(n_slopes):
                        change = d_v[p, q] - (
                            rest_slopes[p, q] if q < n_baseline else 0
                        )
                        signals[kept, source, q] += output[source, p] * change
        for p in range(size):
            excess = rest[p] + v[p] - threshold
            rate, steepness, _ = _firing(excess, sds[p])
            firing[slot, p] = rate - rest_firing[p] if v[p] != 0 else 0.0
            currents[p], totals[p], bends[p] = -v[p], 1.0, 0.0
            if width:
                for q in range(width):
                    d_firing[slot, p, q] = steepness * d_v[p, q]
                column = columns[by_capacitance + size + p]
                d_firing[slot, p, column] -= steepness * excess / 2
        for k in range(n_synapses):
            received[k], kept_share = 0.0, 1 - shares[k]
            for q in range(width):
                d_g[k, q] *= kept_share
        for i in range(len(driven)):
            k = driven[i]
            received[k] += drive[n, i]
            for q in range(n_slopes - n_baseline):
                d_g[k, n_baseline + q] += shares[k] * gains[k] * drive_slopes[n, i, q]
        for e in range(n_edges):
            # A negative index wraps around, which closes the ring.
            k, p, past = edge_synapse[e], edge_origin[e], slot - first[e]
            total = 0.0
            for j in range(4):
                total += taps[e, j] * firing[past - j, p]
            received[k] += total
            if not width:
                continue
            scale = shares[k] * gains[k]
            b0, b1 = scale * taps[e, 0], scale * taps[e, 1]
            b2, b3 = scale * taps[e, 2], scale * taps[e, 3]
            if b1 == 0 and b2 == 0 and b3 == 0:
                for q in range(width):
                    d_g[k, q] += b0 * d_firing[past, p, q]
            else:
                for q in range(width):
                    d_g[k, q] += (
                        b0 * d_firing[past, p, q] + b1 * d_firing[past - 1, p, q]
                    ) + (b2 * d_firing[past - 2, p, q] + b3 * d_firing[past - 3, p, q])
            d_g[k, columns[e]] += scale * total + (b0 + b1 + b2 + b3) * rest_firing[p]
            for j in range(4):
                change = scale * delay_taps[e, j] * firing[past - j, p]
                d_g[k, columns[n_edges + e]] += change
        for k in range(n_synapses):
            p, share, aim = synapse_population[k], shares[k], gains[k] * received[k]
            if width:
                d_g[k, columns[by_tau + k]] -= share * (1 - share / 2) * (aim - g[k])
                d_g[k, columns[by_gain + k]] += share * (rest_conductances[k] + aim)
                d_g[k, columns[by_tonic + k]] += share * gains[k] * tonics[k]
            g[k] += share * (aim - g[k])
            force = _force(rest[p] + v[p], reversals[k], blocks[k])
            for j in range(5):
                forces[k, j] = force[j]
            currents[p] += g[k] * force[0]
            if v[p] != 0:
                currents[p] += rest_conductances[k] * (force[0] - rest_forces[k])
            totals[p] -= (rest_conductances[k] + g[k]) * force[1]
            bends[p] += (rest_conductances[k] + g[k]) * force[2]
        for p in range(size):
            plain = dt / capacitances[p]
            left = np.exp(-plain * totals[p])
            paces[p] = (1 - left) / totals[p]
            v[p] += paces[p] * currents[p]
            if width:
                turns[p] = currents[p] * (left * plain - paces[p]) / totals[p]
                factor = left - turns[p] * bends[p]
                for q in range(width):
                    d_v[p, q] *= factor
                d_v[p, columns[by_capacitance + p]] -= currents[p] * left * plain
        for k in range(n_synapses if width else 0):
            p = synapse_population[k]
            factor = paces[p] * forces[k, 0] - turns[p] * forces[k, 1]
            for q in range(width):
                d_v[p, q] += factor * d_g[k, q]
            change = paces[p] * forces[k, 3] - turns[p] * forces[k, 4]
            d_v[p, columns[by_block + k]] += (rest_conductances[k] + g[k]) * change
    return potentials, signals
