"""The states in which all relative phases of a network stand still.

They are the roots of the relative phases' flow, which Newton's method finds from up to
4096 starts. The eigenvalues of the flow's Jacobian say which are stable.

Two statements of Penny et al. (2009) are not followed. Their equation 18 holds only at
zero lag; in general, the Jacobian's diagonal is minus the sum of the rest of its row.
And for the sines a and b of their equation 31, the slope at anti-phase is a - 2b. That
state is therefore lost at b = a / 2. The paper's a / 4 belongs to another scaling of b.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc

from .network import TWO_PI, PhaseNetwork, fastest_rate, wrap

_MAX_STARTS = 2**12
_N_STEPS = 80
_SAME = 1e-3  # In radians; a root at a bifurcation is found only this well.
_MARGINAL = 1e-5  # Of the fastest rate; a slower one is zero for all that is known.


def relative_flow(
    network: PhaseNetwork, relative: np.ndarray, reference: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the rate of (..., n_nodes - 1) phases less the reference's, and its slopes.

    They are in Hz and Hz/rad.
    """
    phases = np.insert(relative, reference, 0.0, axis=-1)
    others = np.delete(np.arange(len(network.freqs)), reference)
    freqs, jacobian = network.frequencies(phases), network.jacobian(phases)[..., others]
    return (
        freqs[..., others] - freqs[..., [reference]],
        jacobian[..., others, :] - jacobian[..., [reference], :],
    )


def fixed_points(
    network: PhaseNetwork, reference: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find roots by Newton's method from a spread of starts, the most stable first.

    Gives the phases less the reference's, (n_points, n_nodes), and the real parts of
    the eigenvalues there in 1/s, (n_points, n_nodes - 1), in rising order.
    """
    size, n_orders = len(network.freqs) - 1, network.coefficients.shape[1]
    scale = abs(network.coefficients).max(initial=0.0) or 1.0
    n_starts = min(16 * (4 * n_orders) ** size, _MAX_STARTS)
    points = TWO_PI * qmc.Halton(size, scramble=False).random(n_starts)
    # Stable states fill little of a large space, but the flow leads to them.
    settled = points[:64].copy()
    pace = 0.5 / (size * n_orders**2 * scale)
    for _ in range(8 * _N_STEPS if size > 2 else 0):
        settled += pace * relative_flow(network, settled, reference)[0]
    points = np.concatenate([points, settled])
    moving = np.arange(len(points))
    for _ in range(_N_STEPS):
        flow, slopes = relative_flow(network, points[moving], reference)
        ridge = 1e-13 * scale * np.eye(size)
        steps = np.linalg.solve(slopes + ridge, flow[..., None])[..., 0]
        lengths = abs(steps).max(axis=-1, keepdims=True)
        points[moving] -= steps / np.maximum(lengths * n_orders, 1)
        moving = moving[lengths[:, 0] > 1e-12]
        if not len(moving):
            break
    misses = abs(relative_flow(network, points, reference)[0]).max(axis=-1)
    points, roots = points[np.argsort(misses)][: np.sum(misses < 1e-10 * scale)], []
    while len(points):
        roots.append(points[0])
        points = points[abs(wrap(points - points[0])).max(axis=-1) > _SAME]
    # The nudge puts anti-phase at +pi, whichever side rounding left it on.
    found = wrap(np.reshape(roots, (-1, size)) - 1e-9) + 1e-9
    slopes = relative_flow(network, found, reference)[1]
    rates = np.sort(TWO_PI * np.linalg.eigvals(slopes).real, axis=-1)
    order = np.argsort(rates[:, -1], kind="stable")
    return np.insert(found[order], reference, 0.0, axis=-1), rates[order]


def locked_states(
    network: PhaseNetwork, reference: int
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Give the fixed points, the largest eigenvalue of each, and their kinds."""
    size = len(network.freqs)
    # Two groups that nothing drives could lock at any phase, or else at none.
    links = network.magnitudes() > 0
    groups = connected_components(links, connection="strong")[1]
    is_driven = (links & (groups[:, None] != groups)).any(axis=0)
    if size < 2 or len(set(groups) - set(groups[is_driven])) > 1:
        return np.empty((0, size)), np.empty(0), []
    points, rates = fixed_points(network, reference)
    zero = _MARGINAL * fastest_rate(network.freqs, network.edges, network.coefficients)
    kinds = np.select(
        [rates[:, -1] < -zero, rates[:, -1] <= zero, rates[:, 0] < -zero],
        ["stable", "marginal", "saddle"],
        "unstable",
    )
    return points, rates[:, -1], kinds.tolist()
