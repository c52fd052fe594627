"""Starts for a cross-spectral fit that are informed by the data.

A spectrum has two explanations, and a fit seldom moves from one to the other: the
source makes all of it, or the source makes a sharp rhythm over a background of noise.
"""

import numpy as np

from ...inference import Gaussian
from ...models.circuit import Circuit, Network
from ...models.neural_mass import NeuralMass
from ...models.parameters import ParameterTable
from ...models.transfer import is_stable, transfer_functions
from .model import CrossSpectralModel
from .power_laws import PowerLaws

_N_CANDIDATES = 600
_SPREAD = 2.0  # Prior standard deviations: real rhythms lie in the prior's tails.
_MISFIT_WEIGHT = 20.0  # Samples per band, roughly; it only ranks the candidates.
_MAX_CACHED = 8

_cached_candidates: dict[tuple[str, bytes], tuple[np.ndarray, np.ndarray]] = {}


def lone_source(mass: NeuralMass) -> Circuit:
    """Lay out one source with no connection."""
    return Circuit(Network(mass, [""], {}, {}))


def _candidates(mass: NeuralMass, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give stable settings of a lone source and their power gains on the grid."""
    key = (repr(vars(mass)), grid.tobytes())
    if key in _cached_candidates:
        return _cached_candidates[key]
    circuit = lone_source(mass)
    loadings = circuit.loadings(np.zeros(0))
    thetas, gains = [], []
    for theta in _SPREAD * circuit.table.prior().sample(_N_CANDIDATES):
        # An unstable draw is pulled to just inside the edge, where resonance is sharp.
        stable, unstable, share = 0.0, 1.0, 1.0
        for _ in range(6):
            if is_stable(circuit, circuit.values(share * theta, loadings)):
                stable = share
            else:
                unstable = share
            if stable == 1:
                break
            share = (stable + unstable) / 2
        if stable:
            thetas.append(theta * (1 if stable == 1 else 0.97 * stable))
            values = circuit.values(thetas[-1], loadings)
            gains.append(abs(transfer_functions(circuit, values, grid)[:, 0, 0]) ** 2)
    if len(_cached_candidates) >= _MAX_CACHED:
        _cached_candidates.clear()
    _cached_candidates[key] = (np.array(thetas), np.array(gains))
    return _cached_candidates[key]


def background(power: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Give the smooth curves that run under the peaks of ``power``, (n_bands, n)."""
    basis, clipped = shapes[:3].T, np.log(power)
    projector = basis @ np.linalg.pinv(basis)
    for _ in range(4):
        clipped = np.minimum(clipped, projector @ clipped + 0.1)
    return np.exp(projector @ clipped)


def matching_sources(
    model: CrossSpectralModel,
    table: ParameterTable,
    power: np.ndarray,
    floor: np.ndarray,
    n_starts: int,
) -> np.ndarray:
    """Set each source to the lone sources that best add up with ``floor`` to ``power``.

    Both are (n_bands, n_sources), and the result is (n_starts, n_parameters).
    """
    network, names = model.circuit.network, table.names
    means, variances = np.transpose([(row.mean, row.variance) for row in table])
    thetas, gains = _candidates(network.mass, model.bands.grid)
    starts = np.tile(means, (n_starts, 1))
    if not len(thetas) or not n_starts:
        return starts
    # At the prior mean all sources have the same drive.
    drive = model.parts.drive(means, model.bands.grid)[0]
    spectra = (gains * drive) @ model.bands.window.T
    norms, kinds = np.sum(spectra**2, axis=1), network.mass.local_constants
    for name, observed, noise in zip(
        network.source_names, power.T, floor.T, strict=True
    ):
        rows = [names.index(f"{kind}: {name}") for kind in kinds]
        scales = spectra @ np.maximum(observed - noise, 0) / norms
        ratios = observed / (scales[:, None] * spectra + noise)
        misfit = np.sum(ratios - np.log(ratios) - 1, axis=1)
        weights = 0.5 / np.maximum(variances[rows], 1e-6)
        prior_cost = (thetas - means[rows]) ** 2 @ weights
        ranked = np.argsort(_MISFIT_WEIGHT * misfit + prior_cost)
        starts[:, rows] = thetas[np.resize(ranked, n_starts)]
    return np.where(variances > 0, starts, means)


def matching_noise(
    noise: PowerLaws, prior: Gaussian, freqs: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Give the change of parameters that makes each channel's pink noise ``floor``."""
    shapes, n_channels = noise.shapes(freqs), floor.shape[1]
    pink = n_channels + np.arange(n_channels)
    slopes = np.zeros((n_channels, len(freqs), len(prior)))
    for term, row, shape in noise.links:
        if term in pink:
            slopes[term - n_channels, :, row] = shapes[shape] * prior.sd[row]
    design = slopes.reshape(floor.size, -1)
    gap = np.log(floor.T / noise.evaluate(prior.mean, shapes)[pink]).ravel()
    ridge = np.eye(len(prior)) / _MISFIT_WEIGHT
    return prior.sd * np.linalg.solve(design.T @ design + ridge, gap @ design)


def stabilize(
    model: CrossSpectralModel, prior: Gaussian, theta: np.ndarray
) -> np.ndarray:
    """Weaken the connections, and then return towards the prior, until it is stable."""
    theta, circuit = theta.copy(), model.circuit
    is_strength = np.zeros(len(theta), dtype=bool)
    for index, row in enumerate(circuit.table):
        is_strength[index] = row.kind in circuit.network.connections and not row.effect
    is_other = ~is_strength & (np.arange(len(theta)) < len(circuit.table))
    for attempt in range(16):
        if model.admits(theta):
            break
        theta[is_strength & (prior.sd > 0)] -= 0.4
        if attempt >= 2:
            theta[is_other] += 0.03 * attempt * (prior.mean - theta)[is_other]
    return theta


def source_spectra(model: CrossSpectralModel, theta: np.ndarray) -> np.ndarray:
    """Give the sources' cross-spectra at baseline, (n_bands, n_sources, n_sources)."""
    circuit, bands = model.circuit, model.bands
    loadings = circuit.loadings(np.zeros(len(circuit.network.modulations)))
    transfer = transfer_functions(circuit, circuit.values(theta, loadings), bands.grid)
    driven = transfer * model.parts.drive(theta, bands.grid).T[:, None]
    return np.tensordot(bands.window, driven @ transfer.conj().mT, 1)
