"""Compiled integrators of weakly coupled phase oscillators.

``edges`` is (n_edges, 4): source, target, and the multiples of their two phases in
``psi``. ``coefficients`` is (n_edges, n_orders, 2), sines then cosines, in rad/s.
"""

import math

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel


@kernel(fastmath=SAFE_FASTMATH, inline="always")
def velocity(
    phases: np.ndarray,
    omega: np.ndarray,
    edges: np.ndarray,
    coefficients: np.ndarray,
    out: np.ndarray,
    slopes: np.ndarray,
    basis: np.ndarray,
) -> None:
    """Fill in the velocities, each edge's slope in ``psi``, and its harmonics.

    ``basis`` holds the derivative of its target's velocity with respect to each
    frequency and then to each coefficient.
    """
    slot = len(omega)
    for node in range(len(omega)):
        out[node] = omega[node]
        basis[node] = 1.0
    for edge in range(len(edges)):
        source, target = edges[edge, 0], edges[edge, 1]
        psi = edges[edge, 2] * phases[source] - edges[edge, 3] * phases[target]
        first_sin, first_cos = math.sin(psi), math.cos(psi)
        sin, cos, slope = first_sin, first_cos, 0.0
        for order in range(coefficients.shape[1]):
            odd, even = coefficients[edge, order, 0], coefficients[edge, order, 1]
            out[target] += odd * sin + even * cos
            slope += (order + 1) * (odd * cos - even * sin)
            basis[slot], basis[slot + 1] = sin, cos
            slot += 2
            sin, cos = (
                sin * first_cos + cos * first_sin,
                cos * first_cos - sin * first_sin,
            )
        slopes[edge] = slope


@kernel(fastmath=SAFE_FASTMATH)
def track(
    observed: np.ndarray,
    initial: np.ndarray,
    gains: np.ndarray,
    omega: np.ndarray,
    edges: np.ndarray,
    coefficients: np.ndarray,
    step: float,
    n_substeps: int,
    seed: float,
    columns: np.ndarray,
    loadings: np.ndarray,
    predicted: np.ndarray,
    sensitivities: np.ndarray,
) -> None:
    """Integrate each trial by Runge-Kutta, with forward sensitivities.

    ``observed`` and ``predicted`` are (n_trials, n_nodes, n_times). After each
    sample the state moves towards it by ``gains[0]``, (n_nodes, n_times); with no
    gain the path is free. ``omega``, ``coefficients`` and ``loadings`` have a row for
    each trial.

    The last axis of ``sensitivities`` may be empty, or hold a column for each node
    and then one for each row of ``columns``. A node's column is the derivative with
    respect to its initial phase (``seed=1``), or to a parameter by which its gain has
    the derivative ``gains[1]`` (``seed=0``). A row of ``columns`` names a node, and the
    slot of :func:`velocity`'s basis to which a parameter adds with its loading.
    """
    n_trials, n_nodes, n_times = observed.shape
    width = sensitivities.shape[-1]
    state, probe, rate = np.empty(n_nodes), np.empty(n_nodes), np.empty(n_nodes)
    base = np.empty(n_nodes)
    tangent, tangent_base = np.empty((n_nodes, width)), np.empty((n_nodes, width))
    tangent_probe, tangent_rate = np.empty((n_nodes, width)), np.empty((n_nodes, width))
    slopes = np.empty(len(edges))
    basis = np.empty(n_nodes + 2 * len(edges) * coefficients.shape[2])
    dt = step / n_substeps
    for trial in range(n_trials):
        own_omega, own_coefficients = omega[trial], coefficients[trial]
        for node in range(n_nodes):
            state[node] = initial[trial, node]
            for column in range(width):
                tangent[node, column] = seed if column == node else 0.0
        for time in range(n_times):
            for stage in range(4 * n_substeps if time else 0):
                part = stage % 4
                if part == 0:
                    for node in range(n_nodes):
                        base[node] = probe[node] = state[node]
                        for column in range(width):
                            tangent_base[node, column] = tangent[node, column]
                            tangent_probe[node, column] = tangent[node, column]
                velocity(probe, own_omega, edges, own_coefficients, rate, slopes, basis)
                for node in range(n_nodes):
                    for column in range(width):
                        tangent_rate[node, column] = 0.0
                for edge in range(len(edges)):
                    source, target = edges[edge, 0], edges[edge, 1]
                    pull, push = (
                        slopes[edge] * edges[edge, 2],
                        slopes[edge] * edges[edge, 3],
                    )
                    for column in range(width):
                        tangent_rate[target, column] += (
                            pull * tangent_probe[source, column]
                            - push * tangent_probe[target, column]
                        )
                for column in range(width - n_nodes):
                    tangent_rate[columns[column, 0], n_nodes + column] += (
                        loadings[trial, column] * basis[columns[column, 1]]
                    )
                share = dt / 6 if part == 0 or part == 3 else dt / 3
                reach = dt if part == 2 else dt / 2
                for node in range(n_nodes):
                    state[node] += share * rate[node]
                    probe[node] = base[node] + reach * rate[node]
                    for column in range(width):
                        change = tangent_rate[node, column]
                        tangent[node, column] += share * change
                        tangent_probe[node, column] = (
                            tangent_base[node, column] + reach * change
                        )
            for node in range(n_nodes):
                predicted[trial, node, time] = state[node]
                error = observed[trial, node, time] - state[node]
                state[node] += gains[0, node, time] * error
                for column in range(width):
                    sensitivities[trial, node, time, column] = tangent[node, column]
                    tangent[node, column] *= 1 - gains[0, node, time]
                if width:
                    tangent[node, node] += gains[1, node, time] * error


@kernel(fastmath=SAFE_FASTMATH)
def diffuse(
    states: np.ndarray,
    kicks: np.ndarray,
    omega: np.ndarray,
    edges: np.ndarray,
    coefficients: np.ndarray,
    dt: float,
    out: np.ndarray,
) -> None:
    """Advance (n_trials, n_nodes) ``states`` by Heun's method, and write them down.

    ``kicks``, (n_trials, n_times, n_substeps, n_nodes), holds the noise of each
    substep, and ``out`` is (n_trials, n_times, n_nodes).
    """
    n_trials, n_times, n_substeps, n_nodes = kicks.shape
    probe, before, after = np.empty(n_nodes), np.empty(n_nodes), np.empty(n_nodes)
    slopes, basis = np.empty(len(edges)), np.empty(n_nodes + coefficients.size)
    for trial in range(n_trials):
        state = states[trial]
        for time in range(n_times):
            for node in range(n_nodes):
                out[trial, time, node] = state[node]
            for substep in range(n_substeps):
                velocity(state, omega, edges, coefficients, before, slopes, basis)
                for node in range(n_nodes):
                    state[node] += kicks[trial, time, substep, node]
                    probe[node] = state[node] + dt * before[node]
                velocity(probe, omega, edges, coefficients, after, slopes, basis)
                for node in range(n_nodes):
                    state[node] += dt * (before[node] + after[node]) / 2


@kernel(fastmath=SAFE_FASTMATH)
def van_der_pol(
    state: np.ndarray,
    kicks: np.ndarray,
    rates: np.ndarray,
    growth: np.ndarray,
    coupling: float,
    bias: float,
    dt: float,
    out: np.ndarray,
) -> None:
    """Advance Onojima's equations 15-18, with ``state`` = (x1, y1, x2, y2).

    The arguments are those of one trial of :func:`diffuse`. ``rates`` is 1 / (R1 C),
    ``growth`` is 10 V, and ``coupling`` is R1 / (10 R_coupling).
    """
    base, probe, rate = np.empty(4), np.empty(4), np.empty(4)
    for time in range(kicks.shape[0]):
        for index in range(4):
            out[time, index] = state[index]
        for stage in range(4 * kicks.shape[1]):
            part = stage % 4
            if part == 0:
                for index in range(4):
                    state[index] += kicks[time, stage // 4, index]
                    base[index] = probe[index] = state[index]
            x1, y1, x2, y2 = probe[0], probe[1], probe[2], probe[3]
            rate[0] = rates[0] * y1
            rate[1] = rates[0] * ((growth[0] - x1 * x1) * y1 - x1)
            rate[2] = rates[1] * (y2 - coupling * x1 * x1)
            rate[3] = rates[1] * ((growth[1] - x2 * x2) * y2 - x2 + bias)
            share = dt / 6 if part == 0 or part == 3 else dt / 3
            reach = dt if part == 2 else dt / 2
            for index in range(4):
                state[index] += share * rate[index]
                probe[index] = base[index] + reach * rate[index]
