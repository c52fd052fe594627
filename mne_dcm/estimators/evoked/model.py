"""Evoked responses of a circuit: from a stimulus to sources, and on to the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, sparse

from ..._saveable import saveable
from ...inference import Model
from ...inference.serial import CosineBasis
from ...models.circuit import Circuit
from ...models.parameters import Parameter, ParameterTable
from .kernels import Integrator, cubic_weights, longest_step

_LEAD = 5.0  # Widths of the stimulus by which integration starts ahead of it.
_STEPS_PER_WIDTH = 8
_MOST_REFINEMENT = 4
_DENSE_LIMIT = 2_000_000
_MIN_AMPLITUDE = 1e-9  # mV


@saveable
@dataclass(frozen=True)
class Stimulus:
    """Gaussian bumps at ``onsets`` with the SD ``width``, to the sources ``inputs``."""

    inputs: list[int]
    onsets: list[float]
    width: float

    def parameters(self, circuit: Circuit) -> list[Parameter]:
        """Give, for each bump, its onset, its width and its height at each input."""
        names, drive, rows = circuit.network.source_names, circuit.mass.drive, []
        for index, onset in enumerate(self.onsets):
            order = (index + 1) * (len(self.onsets) > 1)
            timing = partial(Parameter, order=order, unit="s", scale=self.width)
            height = partial(Parameter, order=order, unit="1/s", scale=drive)
            rows += [
                timing("onset", link="identity", mean=onset / self.width, variance=4.0),
                timing("width", variance=1 / 16),
                *(height("input", names[i], variance=1 / 8) for i in self.inputs),
            ]
        return rows


class Response:
    """What a circuit does after a stimulus, in each condition.

    Its parameters are the circuit's and then the stimulus's. The grid, which reaches
    to the last of ``times``, suits each row of parameters in ``typical``; ``refine``
    divides its step.
    """

    def __init__(
        self,
        circuit: Circuit,
        stimulus: Stimulus,
        effects: np.ndarray,
        times: np.ndarray,
        typical: np.ndarray,
        refine: float = 1.0,
    ) -> None:
        self.circuit, self._stimulus = circuit, stimulus
        self._n_circuit = len(circuit.table)
        self.n_parameters = self._n_circuit + len(stimulus.parameters(circuit))
        self._loadings = [circuit.loadings(row) for row in effects]
        limits = [self._grid_limits(row) for row in np.atleast_2d(typical)]
        starts, steps = np.transpose(limits)
        # Extreme parameters must not make the grid endless.
        start = max(starts.min(), starts[0] - _LEAD * stimulus.width)
        step = max(steps.min(), steps[0] / _MOST_REFINEMENT) / refine
        n_steps = max(int(np.ceil((times[-1] - start) / step)), 0) + 4
        self.grid = start + step * np.arange(n_steps)
        self.sampler = _sampler((times - start) / step, n_steps)
        driven = circuit.input_synapse[stimulus.inputs]
        self._integrator = Integrator(circuit, driven, step)
        # Any value that follows a baseline parameter shows which effects add to it.
        n_baseline = self._integrator.n_baseline
        self._effect_maps = [
            loadings[loadings[:, :n_baseline].argmax(axis=0), n_baseline:]
            for loadings in self._loadings
        ]

    def _grid_limits(self, theta: np.ndarray) -> tuple[float, float]:
        """Give the latest start and the longest step, in s, that suit ``theta``."""
        onsets, widths, _ = self._bumps(theta)
        steps = [
            longest_step(self.circuit, self.circuit.values(theta, loadings))
            for loadings in self._loadings
        ]
        step = min(widths.min() / _STEPS_PER_WIDTH, *steps)
        return (onsets - _LEAD * widths).min(), step

    def _bumps(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = theta[self._n_circuit : self.n_parameters]
        own, width = own.reshape(len(self._stimulus.onsets), -1), self._stimulus.width
        heights = self.circuit.mass.drive * np.exp(own[:, 2:])
        return width * own[:, 0], width * np.exp(own[:, 1]), heights

    def _drive(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each bump at each input, the time from it in widths, and the widths."""
        onsets, widths, heights = self._bumps(theta)
        scores = ((self.grid[:, None] - onsets) / widths)[:, None]
        return np.exp(-(scores**2) / 2) * heights.T, scores, widths

    def potentials(self, theta: np.ndarray) -> np.ndarray:
        """Give the potentials in mV, (n_conditions, n_steps, n_populations)."""
        drive = self._drive(theta)[0].sum(axis=2)
        return np.array(
            [
                self._integrator.run(self.circuit.values(theta, loadings), drive)[0]
                for loadings in self._loadings
            ]
        )

    def sample(self, theta: np.ndarray) -> np.ndarray:
        """Give the potentials at the times, (n_conditions, n_populations, n_times)."""
        return np.array([(self.sampler @ part).T for part in self.potentials(theta)])

    def linearize(
        self, theta: np.ndarray, project: "Projector"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give projected signals, (n_conditions, n, n_sources), and their Jacobian."""
        bumps, scores, widths = self._drive(theta)
        n_steps, n_inputs, _ = bumps.shape
        slopes = np.empty((*bumps.shape, 2 + n_inputs))
        slopes[..., 0] = bumps * scores * (self._stimulus.width / widths)
        slopes[..., 1] = bumps * scores**2
        slopes[..., 2:] = bumps[..., None] * np.eye(n_inputs)[:, None]
        drive, slopes = bumps.sum(axis=2), slopes.reshape(n_steps, n_inputs, -1)
        signals, jacobians = [], []
        for loadings, effect_map in zip(self._loadings, self._effect_maps, strict=True):
            values = self.circuit.values(theta, loadings)
            potentials, derivatives = self._integrator.run(values, drive, slopes)
            assert derivatives is not None
            signals.append(project(potentials @ self.circuit.output.T))
            baseline, own = np.split(project(derivatives), [len(effect_map)], axis=2)
            jacobians.append(np.concatenate([baseline, baseline @ effect_map, own], 2))
        return np.array(signals), np.array(jacobians)


def _sampler(places: np.ndarray, n_steps: int) -> sparse.csr_array:
    """Give the matrix that reads a grid at ``places``; before it all is at rest."""
    first = np.clip(np.floor(places).astype(int) - 1, 0, n_steps - 4)
    weights = cubic_weights(np.maximum(places, 0) - first)
    columns = first[:, None] + np.arange(4)
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), 4 * np.arange(len(places) + 1)),
        shape=(len(places), n_steps),
    )


class Projector:
    """Takes the first axis of an array from the grid to the data's cosines."""

    def __init__(self, sampler: sparse.csr_array, basis: CosineBasis) -> None:
        self._sampler, self._basis, self._matrix = sampler, basis, None
        # One product is fastest, but its cost grows with the square of the window.
        if basis.n_times * len(basis.freqs) < _DENSE_LIMIT:
            self._matrix = np.ascontiguousarray(basis.matrix() @ sampler)

    def __call__(self, series: np.ndarray) -> np.ndarray:
        """Project ``series``, (n_steps, ...), to (n_freqs, ...)."""
        flat = series.reshape(len(series), -1)
        if self._matrix is None:
            flat = self._basis.transform(self._sampler @ flat, axis=0)
        else:
            flat = self._matrix @ flat
        return flat.reshape(-1, *series.shape[1:])


class EvokedModel(Model):
    """Cosine coefficients, (n_conditions, n_freqs, n_signals), of mixed sources.

    Each column of ``patterns`` (n_signals, n_patterns) is a way in which the source
    ``owners[column]`` can show. Its amplitude is a parameter, after the response's.

    A source is scaled to a unit mean square first. A free gain would undo any change
    in the source's size, and the ridge between the two slows the ascent and makes
    the Laplace approximation poor.
    """

    def __init__(
        self,
        response: Response,
        basis: CosineBasis,
        patterns: np.ndarray,
        owners: np.ndarray,
    ) -> None:
        self.response, self._patterns, self._owners = response, patterns, owners
        self._project = Projector(response.sampler, basis)
        self._membership = np.eye(response.circuit.n_sources)[owners]
        self._latest: tuple[bytes, tuple[np.ndarray, np.ndarray]] | None = None

    def _sources(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        signals = self.response.potentials(theta) @ self.response.circuit.output.T
        return _normalize(self._project(signals.swapaxes(0, 1)).swapaxes(0, 1))

    def _mixing(self, theta: np.ndarray) -> np.ndarray:
        return self._patterns * theta[self.response.n_parameters :] @ self._membership

    def gains(self, theta: np.ndarray) -> np.ndarray:
        """Give the weight of each pattern per mV of its source's signal."""
        sizes = self._sources(theta)[1]
        return theta[self.response.n_parameters :] / sizes[self._owners]

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Integrate and mix; see :meth:`Model.predict`."""
        return self._sources(theta)[0] @ self._mixing(theta).T

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Integrate with sensitivities; see :meth:`Model.linearize`."""
        # One ascent begins where the last has ended.
        if self._latest is None or self._latest[0] != theta.tobytes():
            self._latest = theta.tobytes(), self._linearize(theta)
        return self._latest[1]

    def _linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        signals, slopes = self.response.linearize(theta, self._project)
        sources, sizes = _normalize(signals)
        growth = np.einsum("cks,cksp->sp", sources, slopes) / len(sources)
        slopes -= sources[..., None] * growth
        mixing, n_response = self._mixing(theta), self.response.n_parameters
        jacobian = np.empty((*sources.shape[:2], len(mixing), len(theta)))
        jacobian[..., :n_response] = mixing / sizes @ slopes
        jacobian[..., n_response:] = sources[..., None, self._owners] * self._patterns
        return sources @ mixing.T, jacobian

    def solve_amplitudes(
        self, theta: np.ndarray, data: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Fit the ``free`` amplitudes by ridge regression, and give the error left."""
        sources = self._sources(theta)[0].reshape(-1, self._membership.shape[1])
        courses, data = sources[:, self._owners], data.reshape(len(sources), -1)
        if not np.isfinite(courses).all():
            return theta, np.inf
        theta = theta.copy()
        amplitudes = theta[self.response.n_parameters :]
        amplitudes[free] = 0.0
        left = data - courses * amplitudes @ self._patterns.T
        courses, patterns = courses[:, free], self._patterns[:, free]
        normal = (courses.T @ courses) * (patterns.T @ patterns)
        ridge = 1e-3 * normal.diagonal().max(initial=0) + 1e-30
        normal += ridge * np.eye(len(normal))
        moments = np.sum(courses * (left @ patterns), axis=0)
        amplitudes[free] = np.linalg.solve(normal, moments)
        return theta, float(np.vdot(left, left) - moments @ amplitudes[free])


def _normalize(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.sqrt(np.sum(signals**2, axis=(0, 1)) / len(signals) + _MIN_AMPLITUDE**2)
    return signals / sizes, sizes


def response_table(
    circuit: Circuit, stimulus: Stimulus, further: Sequence[Parameter] = ()
) -> ParameterTable:
    """Give the parameters of a :class:`Response`, and any that follow them."""
    return ParameterTable([*circuit.table, *stimulus.parameters(circuit), *further])


def amplitude_parameters(names: Sequence[str], has_dipoles: bool) -> list[Parameter]:
    """Give each source a gain, or the three components of a moment."""
    kind, details = ("moment", ["x", "y", "z"]) if has_dipoles else ("gain", [""])
    return [
        Parameter(kind, n, detail=d, link="identity") for n in names for d in details
    ]


def noise_like(
    residuals: np.ndarray, nave: np.ndarray, n_epochs: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw single trials with the spectrum and covariance of averages' residuals."""
    cosines = (
        fft.dct(residuals, norm="ortho") * np.sqrt(nave / len(nave))[:, None, None]
    )
    draws = rng.standard_normal((n_epochs, len(nave), residuals.shape[-1]))
    return fft.idct(np.einsum("eck,cik->eik", draws, cosines), norm="ortho")
