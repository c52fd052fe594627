"""A soft margin that keeps a network's slowest modes away from instability.

A spectrum says little about a mode that rings for longer than an epoch, and nothing
about one outside the band, so a fit can drift to the edge of stability and stick there.
The margin gives that edge a slope, along which the fit can move on.
"""

import numpy as np

from ...models.circuit import Circuit
from ...models.conductance import Filters
from ...models.transfer import has_stable_filters, linearize

MARGIN = 1.0  # 1/s. A mode that decays more slowly than this is penalised.
_STIFFNESS = 4.0
_SEED_SPACING = 0.5  # Hz


def has_margin(circuit: Circuit, values: np.ndarray) -> bool:
    """Say whether every mode decays faster than the margin."""
    # Replacing s by s - MARGIN gives another circuit, which must be stable.
    weights, delays, taus, times, gains = circuit.filters(values)
    if not MARGIN * max(taus.max(), times.max()) < 1:
        return False
    stretch = 1 - MARGIN * taus
    shifted = Filters(
        weights * np.exp(MARGIN * delays),
        delays,
        taus / stretch,
        times / (1 - MARGIN * times),
        gains / stretch,
    )
    return has_stable_filters(circuit, shifted)


def margin_penalty(
    circuit: Circuit, values: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give a residual for each slow mode, and its slopes in the parameters."""
    poles, slopes = slow_poles(circuit, values, loadings)
    decay = np.maximum(-poles.real, 1e-9)[:, None]
    return _STIFFNESS * np.log(MARGIN / decay[:, 0]), _STIFFNESS * slopes.real / decay


def slow_poles(
    circuit: Circuit, values: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the poles within the margin, one per conjugate pair, and their slopes."""
    filters = circuit.filters(values)
    bounds = (filters.gains / filters.time_constants)[circuit.edge_synapse]
    targets = circuit.synapse_population[circuit.edge_synapse]
    top = np.sqrt(np.bincount(targets, abs(filters.weights * bounds)).max())
    freqs = np.arange(0, top / (2 * np.pi) + _SEED_SPACING, _SEED_SPACING)
    pivots = np.einsum("iif->if", linearize(circuit, values, freqs).factors)
    height = np.pad(np.log(abs(pivots)).sum(axis=0), 1, mode="reflect")
    # A pole this near the axis makes a sharp peak in one over the determinant.
    bend = 2 * height[1:-1] - height[:-2] - height[2:]
    seeds = 2j * np.pi * freqs[bend > 0.3]

    # Each eigenvalue of the linearised problem is a pole nearby, however close two lie.
    steps = _steps(circuit, filters, seeds)
    poles = (seeds[:, None] + steps)[(abs(steps) < 4.0) & (steps.real > -2 * MARGIN)]
    for _ in range(8):
        steps = _steps(circuit, filters, poles + 1e-7)
        nearest = np.take_along_axis(steps, abs(steps).argmin(axis=1)[:, None], 1)[:, 0]
        poles = poles + 1e-7 + nearest
        if abs(nearest).max(initial=0) < 1e-3:
            break
    poles = poles.real + 1j * abs(poles.imag)
    is_repeat = np.tril(abs(poles[:, None] - poles) < 1e-4, -1).any(axis=1)
    poles = poles[~is_repeat & (poles.real > -MARGIN)]
    direct, at_rest = circuit.filter_slopes(values, loadings)
    slopes = _pole_slopes(circuit, filters, poles) @ direct
    if at_rest is not None:
        slopes = slopes[:, : -len(at_rest)] + slopes[:, -len(at_rest) :] @ at_rest
    return poles, slopes


def _system(
    circuit: Circuit, filters: Filters, s: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Give ``I - K W`` at complex ``s``, its edges, and their logarithmic rates."""
    weights, delays, s = filters.weights, filters.delays, s[:, None]
    tau, time, gains = (part[circuit.edge_synapse] for part in filters[2:])
    first, second = 1 + s * tau, 1 + s * time
    edges = weights * gains * time * np.exp(-s * delays) / (first * second)
    matrix = np.eye(circuit.n_populations) - _scatter(circuit, edges)
    return matrix, edges, -delays - tau / first - time / second


def _scatter(circuit: Circuit, edges: np.ndarray) -> np.ndarray:
    size = circuit.n_populations
    matrix = np.zeros((len(edges), size, size), dtype=complex)
    targets = circuit.synapse_population[circuit.edge_synapse]
    np.add.at(matrix.transpose(1, 2, 0), (targets, circuit.edge_origin), edges.T)
    return matrix


def _steps(circuit: Circuit, filters: Filters, s: np.ndarray) -> np.ndarray:
    matrix, edges, rates = _system(circuit, filters, s)
    inverse_steps = np.linalg.eigvals(
        np.linalg.solve(matrix, _scatter(circuit, edges * rates))
    )
    return 1 / np.where(inverse_steps == 0, 1e-12, inverse_steps)


def _pole_slopes(circuit: Circuit, filters: Filters, poles: np.ndarray) -> np.ndarray:
    """Differentiate ``det = 0``; beside a pole the inverse holds its eigenvectors."""
    _, delays, time_constants, membrane_times, gains = filters
    matrix, edges, rates = _system(circuit, filters, poles + 1e-7)
    targets = circuit.synapse_population[circuit.edge_synapse]
    shares = edges * np.linalg.inv(matrix)[:, circuit.edge_origin, targets]
    by_weight = -shares / np.sum(shares * rates, axis=1, keepdims=True)
    by_gain = by_weight @ np.eye(len(gains))[circuit.edge_synapse]
    x, y = poles[:, None] * time_constants, poles[:, None] * membrane_times
    by_delay = -poles[:, None] * delays * by_weight
    by_times = -by_gain * x / (1 + x), by_gain / (1 + y)
    return np.hstack([by_weight, by_delay, *by_times, by_gain])
