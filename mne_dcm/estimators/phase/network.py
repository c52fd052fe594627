"""A network of phase oscillators with known values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .kernels import diffuse

TWO_PI = 2 * np.pi
KINDS = ("sin", "cos")

_LARGEST_TURN = 0.1  # Of any harmonic in one substep of a simulation, in radians.
_ROUGH_TURN, _MAX_SUBSTEPS = 0.75, 16  # Where an error of a per cent will do.
_BLOCK = 2**20  # Random numbers that are held at once.


def make_edges(
    pairs: Sequence[tuple[int, int]], ratios: np.ndarray | None = None
) -> np.ndarray:
    """Give (source, target, p, q) rows, where ``psi = p * source - q * target``."""
    ends = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    multiples = np.ones_like(ends) if ratios is None else ratios[ends[:, ::-1]]
    multiples //= np.gcd(multiples[:, :1], multiples[:, 1:])
    return np.ascontiguousarray(np.hstack([ends, multiples]))


def differences(phases: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Turn (..., n_nodes) phases into each edge's ``psi``, (..., n_edges)."""
    return (
        edges[:, 2] * phases[..., edges[:, 0]] - edges[:, 3] * phases[..., edges[:, 1]]
    )


def spell(names: Sequence[str], p: int, q: int) -> str:
    """Write ``p * source - q * target`` for a figure."""
    source, target = (
        f"{abs(multiple)} " * int(abs(multiple) > 1) + f"φ({name})"
        for multiple, name in zip((p, q), names, strict=True)
    )
    return f"{source} {'−' if q > 0 else '+'} {target}" if q else source


def harmonics(psi: np.ndarray, n_orders: int) -> np.ndarray:
    """Give sin(m psi) and cos(m psi) for m from 1, as (..., n_orders, 2)."""
    angles = np.multiply.outer(psi, np.arange(1, n_orders + 1))
    return np.stack([np.sin(angles), np.cos(angles)], axis=-1)


def wrap(angles: np.ndarray) -> np.ndarray:
    """Bring angles into (-pi, pi]."""
    return np.pi - (np.pi - angles) % TWO_PI


def fastest_rate(
    freqs: np.ndarray, edges: np.ndarray, coefficients: np.ndarray
) -> float:
    """Bound, in rad/s, how fast a harmonic turns or a phase relaxes.

    The arrays are in Hz and may have leading axes, such as one of conditions.
    """
    if not len(edges):
        return 0.0
    sizes = np.hypot(coefficients[..., 0], coefficients[..., 1])
    sizes = sizes @ np.arange(1, sizes.shape[-1] + 1) * abs(edges[:, 2:]).max(axis=1)
    pull = np.bincount(edges[:, 1], sizes.reshape(-1, len(edges)).max(axis=0)).max()
    detuning = abs(differences(freqs, edges)).max() * coefficients.shape[-2]
    return float(TWO_PI * (2 * pull + detuning))


@dataclass(frozen=True)
class PhaseNetwork:
    """Oscillators whose frequencies change by Fourier series of phase differences.

    ``freqs`` is (n_nodes,) and ``coefficients`` (n_edges, n_orders, 2), sines then
    cosines, both in Hz. ``edges`` is as from :func:`make_edges`; a connection that
    depends on both phases has several.
    """

    freqs: np.ndarray
    edges: np.ndarray
    coefficients: np.ndarray

    def frequencies(self, phases: np.ndarray) -> np.ndarray:
        """Give the instantaneous frequencies in Hz at (..., n_nodes) phases."""
        basis = harmonics(differences(phases, self.edges), self.coefficients.shape[1])
        inputs = np.einsum("...emk,emk->...e", basis, self.coefficients)
        return self.freqs + inputs @ self._nodes(1)

    def jacobian(self, phases: np.ndarray) -> np.ndarray:
        """Differentiate :meth:`frequencies`, giving (..., target, source) in Hz/rad."""
        orders = np.arange(1, self.coefficients.shape[1] + 1)
        turned = self.coefficients[..., ::-1] * orders[:, None] * [-1, 1]
        basis = harmonics(differences(phases, self.edges), len(orders))
        slopes = np.einsum("...emk,emk->...e", basis, turned)
        psi = differences(np.eye(len(self.freqs)), self.edges).T
        return (slopes[..., None, :] * self._nodes(1).T) @ psi

    def _nodes(self, end: int) -> np.ndarray:
        return np.eye(len(self.freqs))[self.edges[:, end]]

    def magnitudes(self) -> np.ndarray:
        """Give the norm of each connection's coefficients, as [source, target]."""
        matrix = np.zeros((len(self.freqs),) * 2)
        squares = np.sum(self.coefficients**2, axis=(1, 2))
        np.add.at(matrix, (self.edges[:, 0], self.edges[:, 1]), squares)
        return np.sqrt(matrix)

    def without(self, pairs: Sequence[tuple[int, int]]) -> "PhaseNetwork":
        """Remove the connections of some (source, target) pairs."""
        kept = np.array([tuple(ends) not in pairs for ends in self.edges[:, :2]], bool)
        return replace(
            self, edges=self.edges[kept], coefficients=self.coefficients[kept]
        )

    def simulate(
        self,
        initial: np.ndarray,
        n_times: int,
        sfreq: float,
        diffusion: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Integrate from (n_trials, n_nodes) phases to (n_trials, n_nodes, n_times).

        The noise of a node has the intensity ``2 * diffusion``, in rad²/s.
        """
        rate = fastest_rate(self.freqs, self.edges, self.coefficients)
        n_substeps = max(int(np.ceil(rate / sfreq / _LARGEST_TURN)), 1)
        dt, n_nodes = 1 / (sfreq * n_substeps), len(self.freqs)
        omega, coefficients = TWO_PI * self.freqs, TWO_PI * self.coefficients
        length = max(_BLOCK // (n_substeps * n_nodes), 1)
        phases = np.empty((len(initial), n_times, n_nodes))
        states = np.array(initial, dtype=float, order="C")[:, None]
        for state, trial in zip(states, phases[:, None], strict=True):
            for start in range(0, n_times, length):
                out = trial[:, start : start + length]
                kicks = rng.standard_normal((*out.shape[:2], n_substeps, n_nodes))
                kicks *= np.sqrt(2 * diffusion * dt)
                diffuse(state, kicks, omega, self.edges, coefficients, dt, out)
        return np.ascontiguousarray(phases.swapaxes(1, 2))

    def follow(self, initial: np.ndarray, kicks: np.ndarray, step: float) -> np.ndarray:
        """Integrate as :meth:`simulate` does, more coarsely and with given noise.

        ``kicks``, (n_trials, n_times, n_nodes), is what noise adds in each ``step``,
        which is in s and may be negative.
        """
        turn = abs(step) * fastest_rate(self.freqs, self.edges, self.coefficients)
        n_substeps = int(np.clip(np.ceil(turn / _ROUGH_TURN), 1, _MAX_SUBSTEPS))
        phases = np.empty(kicks.shape)
        diffuse(
            np.array(initial, dtype=float, order="C"),
            np.repeat(kicks[:, :, None] / n_substeps, n_substeps, axis=2),
            TWO_PI * self.freqs,
            self.edges,
            TWO_PI * self.coefficients,
            float(step / n_substeps),
            phases,
        )
        return phases.swapaxes(1, 2)
