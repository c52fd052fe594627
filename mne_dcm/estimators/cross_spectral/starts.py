"""Starts for a cross-spectral fit that are informed by the data.

A spectrum has two explanations, and a fit seldom moves from one to the other: the
source makes all of it, or the source makes a sharp rhythm over a background of noise.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ...inference import Gaussian, draw_starts
from ...models.circuit import Circuit, Network
from ...models.moves import Moves
from ...models.neural_mass import NeuralMass
from ...models.parameters import ParameterTable
from ...models.transfer import is_stable, transfer_functions
from .coherence import auto_spectra
from .model import CrossSpectralModel
from .observer import Observer
from .polarity import agreeing_signs
from .power_laws import PowerLaws, smooth_floor

PLAIN, PEAKED, DRAWN = "plain", "peaked", "drawn"

_N_MATCHES = 8
_N_CANDIDATES = 600
_SPREAD = 2.0  # Prior standard deviations: real rhythms lie in the prior's tails.
_N_RINGING, _SLOWINGS = 30, np.geomspace(1.3, 12, 16)
_MISFIT_WEIGHT = 20.0  # Samples per band, roughly; it only ranks the candidates.
_MAX_CACHED = 8

_cached_candidates: dict[tuple[str, bytes], tuple[np.ndarray, np.ndarray]] = {}


def lone_source(mass: NeuralMass) -> Circuit:
    """Lay out one source with no connection."""
    return Circuit(Network(mass, [""], {}, {}))


def _draws(circuit: Circuit) -> np.ndarray:
    """Draw settings of a lone source, well into the tails of its prior."""
    draws = circuit.table.prior().sample(_N_CANDIDATES)
    if circuit.membranes is None:
        return _SPREAD * draws
    # Membranes ring slowly only if all their times are long, which hardly a draw has.
    # The draws that ring most are therefore added with all their times stretched.
    loadings, freqs, ringing = circuit.loadings(np.zeros(0)), np.arange(0.0, 60), []
    for theta in draws:
        values = circuit.values(theta, loadings)
        gains = abs(transfer_functions(circuit, values, freqs))
        ringing.append(gains.max() / gains[0].item() * is_stable(circuit, values))
    is_time = np.array([row.unit == "s" for row in circuit.table])
    best = draws[np.argsort(np.nan_to_num(ringing))[-_N_RINGING:]]
    slowed = [best + np.log(factor) * is_time for factor in _SLOWINGS]
    return np.vstack([_SPREAD * draws, *slowed])


def _candidates(mass: NeuralMass, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give stable settings of a lone source and their power gains on the grid."""
    key = (repr(vars(mass)), grid.tobytes())
    if key in _cached_candidates:
        return _cached_candidates[key]
    circuit = lone_source(mass)
    loadings = circuit.loadings(np.zeros(0))
    thetas, gains = [], []
    for theta in _draws(circuit):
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


class SpectralStarts:
    """The starts and moves of one fit; each is parameters and signs of the sources.

    ``pooled`` is the data of all conditions, whose channels were divided by
    ``amplitudes``.
    """

    def __init__(
        self,
        model: CrossSpectralModel,
        table: ParameterTable,
        pooled: np.ndarray,
        amplitudes: np.ndarray,
    ) -> None:
        self._model, self._table, self._prior = model, table, table.prior()
        self._pooled, self._observer = pooled, model.parts.observer
        self._is_circuit = np.arange(len(table)) < len(model.circuit.table)
        self._moments, self._observed = _unmix(self._observer, pooled, amplitudes)
        self._moves = Moves(table, model.circuit.network)

    @functools.cached_property
    def _readings(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Give the noise floor of each reading, and the sources that match over it."""
        model, freqs = self._model, self._model.bands.freqs
        power, shapes = auto_spectra(self._observed), model.parts.noise.shapes(freqs)
        low = 0.7 * (power * freqs[:, None]).min(axis=0) / freqs[:, None]
        high = 0.8 * smooth_floor(power, shapes)
        under_peaks = 0.8 * smooth_floor(auto_spectra(self._pooled), shapes)
        plain = matching_sources(model, self._table, power, low, _N_MATCHES)
        peaked = matching_sources(model, self._table, power, high, _N_MATCHES)
        peaked += matching_noise(model.parts.noise, self._prior, freqs, under_peaks)
        return {PLAIN: (low, plain), PEAKED: (high, peaked), DRAWN: (low, plain)}

    def start(
        self, kind: str, rank: int, is_strong: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the start of this rank among its kind, with gains to suit the data."""
        model, prior, observer = self._model, self._prior, self._observer
        floor, matches = self._readings[kind]
        theta = matches[rank % _N_MATCHES]
        if kind == DRAWN:
            drawn = draw_starts(prior, 1, rng)[0] if rank else prior.mean
            theta = np.where(self._is_circuit, drawn, prior.mean)
        elif rank >= _N_MATCHES:
            theta = (
                theta + self._is_circuit * (self._moves.draws(rng, 1)[0] - theta) / 3
            )
        if is_strong:
            theta = self._moves.strengthened(theta, rng)
        theta = stabilize(model, prior, self._table.conformed(theta, mirrored=True))
        predicted, power = source_spectra(model, theta), auto_spectra(self._observed)
        signal = np.maximum(power - floor, 0.01 * power).sum(axis=0)
        gains = np.sqrt(signal / auto_spectra(predicted).sum(axis=0))[:, None]
        theta[observer.rows] = (
            np.log(gains) if observer.is_log else gains * self._moments
        )
        if (background := model.parts.background) is not None:
            theta = background.match_local(theta, model.bands.freqs, floor / gains.T**2)
        return theta, agreeing_signs(predicted, self._observed)

    def turned(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Point every dipole in a random direction, with the strength that it has."""
        theta, rows = theta.copy(), self._observer.rows
        strengths = np.linalg.norm(theta[rows[:, :3]], axis=1, keepdims=True)
        directions = rng.standard_normal((len(rows), 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        theta[rows[:, 3:]] = 0
        theta[rows[:, :3]] = strengths * directions
        return theta

    def aligned(self, theta: np.ndarray) -> np.ndarray:
        """Reverse each mirrored source whose moment opposes its partner's image."""
        theta, rows = theta.copy(), self._observer.rows
        for pair in () if self._observer.is_log else self._model.circuit.network.mirror:
            first, second = rows[list(pair)]
            if (
                theta[first] @ self._prior.cov[np.ix_(first, second)] @ theta[second]
                < 0
            ):
                theta[second] *= -1
        return theta

    def orientation(self, theta: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Give the factors that choose between equal fits with a group reversed."""
        factors, rows = np.ones(len(theta)), self._observer.rows
        # A prior that gives a moment a direction has already chosen.
        if not (self._observer.is_log or self._prior.mean[rows].any()):
            # The moments point with the estimate of least squares, the clearest most.
            agreement = np.sum(theta[rows] * self._moments, axis=1) ** 3
            is_reversed = np.bincount(groups, agreement)[groups] < 0
            factors[rows[is_reversed]] = -1.0
        return factors

    def moves(
        self, theta: np.ndarray, prior: Gaussian, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Loosen the circuit, strengthen it, or reverse or exchange some sources."""
        size = self._model.circuit.n_sources
        symmetries = iter(self._moves.partners(rng))
        for turn in itertools.count(int(rng.integers(5))):
            signs, pair = np.ones(size), rng.permutation(size)[:2].tolist()
            if turn % 5 == 1 and size > 3:
                signs[pair] = -1
                yield theta, signs
            elif turn % 5 in (2, 4) and size > 1 and not self._observer.is_log:
                partners = next(symmetries, None) if turn % 5 == 4 else None
                partners = partners or dict(zip(pair, pair[::-1], strict=True))
                yield self._exchanged(theta, partners, prior), signs
            elif turn % 5 in (1, 4):
                yield self._moves.strengthened(theta, rng), signs
            else:
                blend = self._moves.blends(theta, rng, 1)[0]
                yield np.where(self._is_circuit, blend, theta), signs

    def _exchanged(
        self, theta: np.ndarray, partners: dict[int, int], prior: Gaussian
    ) -> np.ndarray:
        """Give each source its partner's dynamics, and moments for its pattern."""
        patterns = self._observer.patterns(theta)
        shifts = list(self._observer.shift_rows)
        theta = self._moves.relabeled(theta, partners)
        theta[shifts] = prior.mean[shifts]
        for source, partner in partners.items():
            rows = self._observer.rows[source]
            basis = self._observer.basis[source] * prior.sd[rows]
            theta[rows] = prior.sd[rows] * (_ridge_inverse(basis) @ patterns[partner])
        return theta


def _unmix(
    observer: Observer, pooled: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give unit moments, and the spectra of sources with them, by least squares."""
    basis = observer.basis * amplitudes[:, None]
    spectra = pooled * np.outer(amplitudes, amplitudes)
    n_sources, n_channels, n_axes = basis.shape
    if n_axes == 1:
        scales = np.einsum("ii->i", basis[..., 0])
        return np.ones((n_sources, 1)), spectra / np.outer(scales, scales)
    inverse = _ridge_inverse(basis.transpose(1, 0, 2).reshape(n_channels, -1))
    inverse = inverse.reshape(n_sources, n_axes, n_channels)
    covariances = inverse @ spectra.real.sum(axis=0) @ inverse.mT
    moments = np.linalg.eigh(covariances)[1][..., -1]
    inverse = _ridge_inverse((basis @ moments[..., None])[..., 0].T)
    return moments, inverse @ spectra @ inverse.T


def _ridge_inverse(matrix: np.ndarray) -> np.ndarray:
    gram = matrix.T @ matrix
    ridge = 1e-3 * gram.diagonal().mean() * np.eye(len(gram))
    return np.linalg.solve(gram + ridge, matrix.T)
