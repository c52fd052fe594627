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
)
from . import kernels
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

    def drive(self, theta: np.ndarray, freqs: np.ndarray) -> np.ndarray:
        """Give the power of each source's innovations, (n_sources, n_freqs)."""
        terms = self.innovations.evaluate(theta, self.innovations.shapes(freqs))
        return terms[::2] + terms[1::2]

    def channel_noise(self, theta: np.ndarray, freqs: np.ndarray) -> np.ndarray:
        """Give the noise's cross-spectra, (n_freqs, n_channels, n_channels)."""
        size = self.observer.basis.shape[1]
        noise = np.zeros((size, size, len(freqs)))
        terms = self.noise.evaluate(theta, self.noise.shapes(freqs))
        np.add.at(noise, tuple(self.noise.entries.T), terms)
        return noise.transpose(2, 0, 1)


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
        self._blocks = _blocks(bands.window)
        # The engine asks several things about each theta, so the last answers are kept.
        self._last: tuple[bytes, tuple] = (b"", ())
        self._checked = b""
        self._slow: list[tuple[np.ndarray, np.ndarray]] = []
        self._penalty: tuple[np.ndarray, np.ndarray] | None = None

    def flipped(self, signs: np.ndarray) -> "CrossSpectralModel":
        """Reverse the polarity of the sources whose sign is negative."""
        model = copy.copy(self)
        model.parts = replace(self.parts, observer=self.parts.observer.flipped(signs))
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
        for condition, loadings, blurred in zip(
            self._conditions, self._loadings, spectra, strict=True
        ):
            if parts.effects.links or not solutions:
                own = parts.effects.apply(theta, condition)
                innovations = parts.innovations.evaluate(own, self._innovation_shapes)
                noise = parts.noise.evaluate(own, self._noise_shapes)
            values = circuit.values(theta, loadings)
            system = linearize(circuit, values, self.bands.grid)
            responses = population_responses(circuit, system)
            transfer, sharp = kernels.spectra(readout, responses, innovations)
            np.dot(window, sharp.T, out=blurred.reshape(len(window), -1))
            kernels.add_noise(blurred, noise, parts.noise.entries)
            solutions.append(
                _Solution(values, system, responses, transfer, innovations, noise)
            )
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
        size = len(readout)
        jacobian = np.empty((len(solutions), len(window), size, size, len(theta)))
        observer_slopes = parts.observer.derivatives(theta)
        for index, solution in enumerate(solutions):
            sharp = np.zeros((size, size, len(theta), window.shape[1]))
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
            kernels.observer_slopes(sharp, covariances, *observer_slopes)
            blurred = jacobian[index].reshape(len(window), -1)
            flat = sharp.reshape(-1, window.shape[1]).T
            for rows, columns in self._blocks:
                np.matmul(window[rows, columns], flat[columns], out=blurred[rows])
            kernels.noise_slopes(
                jacobian[index],
                solution.noise,
                parts.noise.entries,
                parts.noise.links,
                self._noise_shapes,
            )
            parts.effects.add_slopes(jacobian[index], self._conditions[index])
        return spectra, self._by_condition(jacobian)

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
