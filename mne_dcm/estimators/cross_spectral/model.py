"""Cross-spectra of a circuit that is driven by noise (Friston et al. 2012, eq. 3-7)."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._saveable import saveable
from ...inference import Model
from ...models.circuit import Circuit, Network
from ...models.effects import Effects
from ...models.transfer import (
    Linearization,
    is_stable,
    linearize,
    population_responses,
    readout_responses,
    solve_transposed,
)
from . import adjoint, kernels
from .background import Background, BackgroundState
from .margin import has_margin, margin_penalty
from .observer import Observer
from .power_laws import PowerLaws

_BANDS_PER_BLOCK = 12


@saveable
@dataclass(frozen=True)
class SteadyState:
    """All that turns a parameter vector into spectra, at any frequency.

    ``effects`` are those on the innovations and the noise. The methods take parameters
    to which they have been applied.
    """

    network: Network
    observer: Observer
    innovations: PowerLaws
    noise: PowerLaws
    effects: Effects = Effects()
    background: Background | None = None

    def drive(self, theta: np.ndarray, freqs: np.ndarray) -> np.ndarray:
        """Give the power of each source's innovations, (n_sources, n_freqs)."""
        terms = self.innovations.evaluate(theta, self.innovations.shapes(freqs))
        return terms[::2] + terms[1::2]

    def channel_noise(self, theta: np.ndarray, freqs: np.ndarray) -> np.ndarray:
        """Give those of noise and background, (n_freqs, n_channels, n_channels)."""
        size = self.observer.basis.shape[1]
        noise = np.zeros((size, size, len(freqs)))
        shapes = self.noise.shapes(freqs)
        np.add.at(
            noise, tuple(self.noise.entries.T), self.noise.evaluate(theta, shapes)
        )
        noise = noise.transpose(2, 0, 1)
        if self.background is not None:
            readout = self.observer.readout(theta)
            noise += self.background.evaluate(theta, readout, freqs, shapes).spectra()
        return noise


@saveable
@dataclass(frozen=True)
class Bands:
    """Bands at ``freqs``, each a weighted mean (a row of ``window``) over ``grid``."""

    freqs: np.ndarray
    grid: np.ndarray
    window: np.ndarray


class _Solution(NamedTuple):
    """What the prediction of one condition leaves for its derivatives."""

    values: np.ndarray
    system: Linearization
    responses: np.ndarray
    transfer: np.ndarray
    innovations: np.ndarray
    noise: np.ndarray
    background: BackgroundState | None


class CrossSpectralModel(Model):
    """Predicts packed cross-spectra, (n_conditions, n_bands, n_channels, n_channels).

    The prediction is blurred as the data were by their tapers; a sharp peak would
    otherwise be read as a damped one.
    """

    def __init__(
        self, parts: SteadyState, circuit: Circuit, effects: np.ndarray, bands: Bands
    ) -> None:
        self.parts, self.circuit, self.bands = parts, circuit, bands
        # Conditions that no effect tells apart are computed once.
        keys = [tuple(row) for row in effects]
        distinct = list(dict.fromkeys(keys))
        self._conditions = np.array(distinct, float)
        self._loadings = [circuit.loadings(row) for row in self._conditions]
        self._spread = [distinct.index(key) for key in keys]
        self._innovation_shapes = parts.innovations.shapes(bands.grid)
        self._noise_shapes = parts.noise.shapes(bands.freqs)
        # The rows of the circuit and its drive come first, and only they are blurred.
        self._n_driven = int(parts.innovations.links[:, 1].max()) + 1
        self._blocks = _blocks(bands.window)
        # The engine asks several things about each theta, so the last answers are kept.
        self._last: tuple[bytes, tuple] = (b"", ())
        self._checked = b""
        self._slow: list[tuple[np.ndarray, np.ndarray]] = []
        self._penalty: tuple[np.ndarray, np.ndarray] | None = None

    def variant(self, signs: np.ndarray, has_background: bool) -> "CrossSpectralModel":
        """Reverse the sources of negative sign, and maybe drop the background."""
        model, parts = copy.copy(self), self.parts
        background = parts.background if has_background else None
        observer = parts.observer.flipped(signs)
        model.parts = replace(parts, observer=observer, background=background)
        model._last = (b"", ())
        return model

    def _slow_conditions(
        self, theta: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Give the values and loadings of the conditions that lack the margin."""
        if theta.tobytes() != self._checked:
            circuit = self.circuit
            pairs = [(circuit.values(theta, item), item) for item in self._loadings]
            self._slow = [pair for pair in pairs if not has_margin(circuit, pair[0])]
            self._checked, self._penalty = theta.tobytes(), None
        return self._slow

    def admits(self, theta: np.ndarray) -> bool:
        """Say whether the network is stable in every condition."""
        return all(is_stable(self.circuit, v) for v, _ in self._slow_conditions(theta))

    def penalty(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Penalise the modes that are close to instability."""
        if self._slow_conditions(theta) and self._penalty is None:
            residuals, slopes = [], []
            for values, loadings in self._slow:
                residual, slope = margin_penalty(self.circuit, values, loadings)
                residuals.append(residual)
                slopes.append(slope)
            n_others = len(theta) - len(self.circuit.table)
            jacobian = np.pad(np.vstack(slopes), [(0, 0), (0, n_others)])
            self._penalty = np.concatenate(residuals), jacobian
        return self._penalty

    def _evaluate(self, theta: np.ndarray) -> tuple:
        """Solve the system in every distinct condition."""
        if theta.tobytes() == self._last[0]:
            return self._last[1]
        circuit, parts, window = self.circuit, self.parts, self.bands.window
        readout = parts.observer.readout(theta)
        size = len(readout)
        spectra = np.empty((len(self._loadings), len(window), size, size))
        solutions: list[_Solution] = []
        state = None
        for condition, loadings, blurred in zip(
            self._conditions, self._loadings, spectra, strict=True
        ):
            if parts.effects.links or not solutions:
                own = parts.effects.apply(theta, condition)
                innovations = parts.innovations.evaluate(own, self._innovation_shapes)
                noise = parts.noise.evaluate(own, self._noise_shapes)
                if parts.background is not None:
                    where = self.bands.freqs, self._noise_shapes
                    state = parts.background.evaluate(own, readout, *where)
            values = circuit.values(theta, loadings)
            system = linearize(circuit, values, self.bands.grid)
            responses = population_responses(circuit, system)
            transfer, sharp = kernels.spectra(readout, responses, innovations)
            np.dot(window, sharp.T, out=blurred.reshape(len(window), -1))
            kernels.add_noise(blurred, noise, parts.noise.entries)
            if state is not None:
                blurred += state.spectra()
            solved = values, system, responses, transfer
            solutions.append(_Solution(*solved, innovations, noise, state))
        result = (self._by_condition(spectra), readout, solutions)
        self._last = (theta.tobytes(), result)
        return result

    def _by_condition(self, distinct: np.ndarray) -> np.ndarray:
        is_complete = len(distinct) == len(self._spread)
        return distinct if is_complete else distinct[self._spread]

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Give the spectra."""
        return self._evaluate(theta)[0]

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the spectra and their exact derivatives."""
        spectra, readout, solutions = self._evaluate(theta)
        parts, window = self.parts, self.bands.window
        size, n_driven = len(readout), self._n_driven
        jacobian = np.zeros((len(solutions), len(window), size, size, len(theta)))
        rows, over_channels, over_populations = parts.observer.derivatives(theta)
        is_read = abs(over_populations).max(axis=0) > 0
        for index, solution in enumerate(solutions):
            sharp = np.zeros((size, size, n_driven, window.shape[1]))
            covariances = kernels.innovation_slopes(
                sharp,
                solution.responses,
                solution.transfer,
                solution.innovations,
                parts.innovations.links,
                self._innovation_shapes,
            )
            loadings = self._loadings[index]
            self._add_circuit_slopes(sharp, solution, readout, covariances, loadings)
            blurred = np.empty((len(window), size * size * n_driven))
            flat = sharp.reshape(-1, window.shape[1]).T
            for bands, columns in self._blocks:
                np.matmul(window[bands, columns], flat[columns], out=blurred[bands])
            jacobian[index, ..., :n_driven] = blurred.reshape(-1, size, size, n_driven)
            seen = np.tensordot(window, covariances[is_read], (1, 2))
            if parts.background is not None and (state := solution.background):
                parts.background.add_slopes(state, jacobian[index], seen, is_read)
            kernels.observer_slopes(
                jacobian[index],
                seen,
                rows,
                over_channels,
                np.ascontiguousarray(over_populations[:, is_read]),
            )
            kernels.noise_slopes(
                jacobian[index],
                solution.noise,
                parts.noise.entries,
                parts.noise.links,
                self._noise_shapes,
            )
            parts.effects.add_slopes(jacobian[index], self._conditions[index])
        return spectra, self._by_condition(jacobian)

    def pull_back(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Give the slopes of ``sum(weights * spectra)``, without the Jacobian."""
        _, readout, solutions = self._evaluate(theta)
        parts, window = self.parts, self.bands.window
        rows, over_channels, over_populations = parts.observer.derivatives(theta)
        is_read, total = over_populations.any(axis=0), np.zeros(len(theta))
        if len(solutions) < len(weights):
            weights = np.tensordot(
                np.eye(len(solutions))[self._spread], weights, (0, 0)
            )
        for index, (solution, own) in enumerate(zip(solutions, weights, strict=True)):
            gradient, (first, second) = np.zeros(len(theta)), parts.noise.entries.T
            sharp = own.reshape(len(window), -1).T @ window
            pulled, by_term, by_readout = adjoint.through_channels(
                sharp.reshape(*own.shape[1:], -1),
                solution.transfer,
                solution.innovations,
                solution.responses,
                is_read,
            )
            adjoint.through_power_laws(
                gradient, by_term, parts.innovations.links, self._innovation_shapes
            )
            by_term = solution.noise * own[:, first, second].T
            adjoint.through_power_laws(
                gradient, by_term, parts.noise.links, self._noise_shapes
            )
            if parts.background is not None and (state := solution.background):
                parts.background.pull_back(state, own, gradient, by_readout)
            by_row = np.vecdot(over_channels @ by_readout, over_populations)
            gradient += np.bincount(rows, by_row, len(theta))
            gradient[: len(self.circuit.table)] += self._circuit_gradient(
                solution, readout, pulled, self._loadings[index]
            )
            parts.effects.add_slopes(gradient, self._conditions[index])
            total += gradient
        return total

    def _circuit_gradient(
        self,
        solution: _Solution,
        readout: np.ndarray,
        pulled: np.ndarray,
        loadings: np.ndarray,
    ) -> np.ndarray:
        circuit, system = self.circuit, solution.system
        sides = readout.T @ pulled.view(float).reshape(len(readout), -1)
        sides = sides.view(complex).reshape(solution.responses.shape)
        by_filter = adjoint.through_circuit(
            solve_transposed(system, sides),
            solution.responses,
            system.edges,
            system.synapses,
            2 * np.pi * self.bands.grid,
            system.filters.delays,
            system.filters.time_constants,
            system.filters.membrane_times,
            *circuit.wiring,
            circuit.input_synapses,
        )
        direct, at_rest = circuit.filter_slopes(solution.values, loadings)
        gradient = by_filter @ direct
        if at_rest is None:
            return gradient
        return gradient[: -len(at_rest)] + gradient[-len(at_rest) :] @ at_rest

    def _add_circuit_slopes(
        self,
        sharp: np.ndarray,
        solution: _Solution,
        readout: np.ndarray,
        covariances: np.ndarray,
        loadings: np.ndarray,
    ) -> None:
        circuit, system, slopes = self.circuit, solution.system, sharp
        direct, at_rest = circuit.filter_slopes(solution.values, loadings)
        if at_rest is not None:
            slopes = np.zeros((*sharp.shape[:2], direct.shape[1], sharp.shape[3]))
        kernels.circuit_slopes(
            slopes,
            readout_responses(system, readout),
            covariances,
            system.edges,
            system.synapses,
            solution.transfer,
            solution.innovations,
            2 * np.pi * self.bands.grid,
            system.filters.delays,
            system.filters.time_constants,
            system.filters.membrane_times,
            *circuit.wiring,
            circuit.input_synapses,
            direct,
        )
        if at_rest is not None:
            size = at_rest.shape[1]
            sharp[:, :, :size] += slopes[:, :, :size] + at_rest.T @ slopes[:, :, size:]


def _blocks(window: np.ndarray) -> list[tuple[slice, slice]]:
    """Cover a banded matrix with a few dense blocks, to skip most of its zeros."""
    blocks = []
    for first in range(0, len(window), _BANDS_PER_BLOCK):
        rows = slice(first, first + _BANDS_PER_BLOCK)
        columns = np.flatnonzero(window[rows].any(axis=0))
        blocks.append((rows, slice(columns[0], columns[-1] + 1)))
    return blocks
