"""Evoked responses of a circuit: from a stimulus to sources, and on to the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, sparse

from ..._saveable import saveable
from ...inference import Model
from ...inference.serial import CosineBasis
from ...models.circuit import Circuit
from ...models.delays import cubic_weights
from ...models.effects import Effects
from ...models.geometry import Geometry, LocalGain
from ...models.parameters import Parameter, ParameterTable
from .kernels import Integrator, longest_step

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
        names, mass, rows = circuit.network.source_names, circuit.mass, []
        for index, onset in enumerate(self.onsets):
            order = (index + 1) * (len(self.onsets) > 1)
            timing = partial(Parameter, order=order, unit="s", scale=self.width)
            height = partial(
                Parameter, order=order, unit=mass.input_unit, scale=mass.drive
            )
            rows += [
                timing("onset", link="identity", mean=onset / self.width, variance=4.0),
                timing("width", variance=1 / 16),
                *(height("input", names[i], variance=1 / 8) for i in self.inputs),
            ]
        return rows


class Response:
    """What a circuit does after a stimulus, in each condition.

    Its parameters are the circuit's, the stimulus's, and the effects on the latter. The
    grid, which reaches to the last of ``times``, suits each row of parameters in
    ``typical``; ``refine`` divides its step. The step is at most an eighth of the
    stimulus's width and half of the fastest time constant, for a fourth-order method.
    Conductances are integrated to second order, with a quarter of that constant.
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
        table, self._on_stimulus = _driven_table(circuit, stimulus)
        self.n_parameters, self._conditions = len(table), effects
        self._n_bumps = len(stimulus.parameters(circuit))
        self._loadings = [circuit.loadings(row) for row in effects]
        limits = [self._grid_limits(row) for row in np.atleast_2d(typical)]
        starts, steps = np.transpose(limits)
        # Extreme parameters must not make the grid endless.
        start = max(starts.min(), starts[0] - _LEAD * stimulus.width)
        step = max(steps.min(), steps[0] / _MOST_REFINEMENT) / refine
        n_steps = max(int(np.ceil((times[-1] - start) / step)), 0) + 4
        self.grid = start + step * np.arange(n_steps)
        self.sampler = _sampler((times - start) / step, n_steps)
        self._integrator = Integrator(circuit, np.array(stimulus.inputs), step)
        # Any value that follows a baseline parameter shows which effects add to it.
        n_baseline = self._integrator.n_baseline
        self._effect_maps = [
            loadings[loadings[:, :n_baseline].argmax(axis=0), n_baseline:]
            for loadings in self._loadings
        ]

    def _grid_limits(self, theta: np.ndarray) -> tuple[float, float]:
        """Give the latest start and the longest step, in s, that suit ``theta``."""
        starts, steps = [], []
        for condition, loadings in zip(self._conditions, self._loadings, strict=True):
            onsets, widths, _ = self._bumps(theta, condition)
            values = self.circuit.values(theta, loadings)
            starts.append((onsets - _LEAD * widths).min())
            steps += [
                widths.min() / _STEPS_PER_WIDTH,
                longest_step(self.circuit, values),
            ]
        return min(starts), min(steps)

    def begins_too_late(self, theta: np.ndarray) -> bool:
        """Say whether the grid would cut off the rise of this stimulus."""
        bumps = [self._bumps(theta, condition) for condition in self._conditions]
        leads = [(onsets - self.grid[0]) / widths for onsets, widths, _ in bumps]
        return bool(np.min(leads) < _LEAD - 1)

    def _bumps(
        self, theta: np.ndarray, condition: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        own = self._on_stimulus.apply(theta, condition)[self._n_circuit :]
        own = own[: self._n_bumps].reshape(len(self._stimulus.onsets), -1)
        heights, width = (
            self.circuit.mass.drive * np.exp(own[:, 2:]),
            self._stimulus.width,
        )
        return width * own[:, 0], width * np.exp(own[:, 1]), heights

    def _drives(
        self, theta: np.ndarray, has_slopes: bool = False
    ) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Give each condition's drive, (n_steps, n_inputs), and its slopes if asked."""
        drives: list[tuple[np.ndarray, np.ndarray | None]] = []
        for condition in self._conditions[: None if self._on_stimulus.links else 1]:
            onsets, widths, heights = self._bumps(theta, condition)
            scores = ((self.grid[:, None] - onsets) / widths)[:, None]
            bumps, slopes = np.exp(-(scores**2) / 2) * heights.T, None
            if has_slopes:
                n_steps, n_inputs, _ = bumps.shape
                slopes = np.empty((*bumps.shape, 2 + n_inputs))
                slopes[..., 0] = bumps * scores * (self._stimulus.width / widths)
                slopes[..., 1] = bumps * scores**2
                slopes[..., 2:] = bumps[..., None] * np.eye(n_inputs)[:, None]
                slopes = slopes.reshape(n_steps, n_inputs, -1)
            drives.append((bumps.sum(axis=2), slopes))
        return drives * (len(self._conditions) // len(drives))

    def potentials(self, theta: np.ndarray) -> np.ndarray:
        """Give potentials in mV from rest, (n_conditions, n_steps, n_populations)."""
        conditions = zip(self._loadings, self._drives(theta), strict=True)
        return np.array(
            [
                self._integrator.run(self.circuit.values(theta, loadings), drive)[0]
                for loadings, (drive, _) in conditions
            ]
        )

    def sample(self, theta: np.ndarray) -> np.ndarray:
        """Give the potentials at the times, (n_conditions, n_populations, n_times)."""
        return np.array([(self.sampler @ part).T for part in self.potentials(theta)])

    def linearize(
        self, theta: np.ndarray, project: "Projector"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give projected signals, (n_conditions, n, n_sources), and their Jacobian."""
        signals, jacobians = [], []
        n_further = self.n_parameters - self._n_circuit - self._n_bumps
        for index, (drive, slopes) in enumerate(self._drives(theta, has_slopes=True)):
            values = self.circuit.values(theta, self._loadings[index])
            potentials, derivatives = self._integrator.run(values, drive, slopes)
            assert derivatives is not None
            signals.append(project(potentials @ self.circuit.output.T))
            effect_map = self._effect_maps[index]
            baseline, own = np.split(project(derivatives), [len(effect_map)], axis=2)
            further = np.zeros((*own.shape[:2], n_further))
            jacobian = np.concatenate(
                [baseline, baseline @ effect_map, own, further], 2
            )
            self._on_stimulus.add_slopes(jacobian, self._conditions[index])
            jacobians.append(jacobian)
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
    ``owners[column]`` can show. The parameters are the response's, the shifts of the
    ``moving`` sources, and the amplitude of each pattern.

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
        moving: Mapping[int, LocalGain] | None = None,
    ) -> None:
        self._moving, first = moving or {}, response.n_parameters
        self.shifts = slice(first, first + 3 * len(self._moving))
        self.amplitudes = slice(self.shifts.stop, None)
        self.response, self._patterns, self._owners = response, patterns, owners
        self._project = Projector(response.sampler, basis)
        self._membership = np.eye(response.circuit.n_sources)[owners]
        self._latest: tuple[bytes, tuple[np.ndarray, np.ndarray]] | None = None

    def _sources(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        signals = self.response.potentials(theta) @ self.response.circuit.output.T
        return _normalize(self._project(signals.swapaxes(0, 1)).swapaxes(0, 1))

    def _placed(self, theta: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        return shifted_patterns(self._patterns, self._moving, theta[self.shifts])

    def _mixing(self, theta: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        return patterns * theta[self.amplitudes] @ self._membership

    def gains(self, theta: np.ndarray) -> np.ndarray:
        """Give the weight of each pattern per mV of its source's signal."""
        sizes = self._sources(theta)[1]
        return theta[self.amplitudes] / sizes[self._owners]

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Integrate and mix; see :meth:`Model.predict`."""
        return self._sources(theta)[0] @ self._mixing(theta, self._placed(theta)[0]).T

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
        patterns, gradients = self._placed(theta)
        mixing, n_response = self._mixing(theta, patterns), self.response.n_parameters
        jacobian = np.empty((*sources.shape[:2], len(mixing), len(theta)))
        jacobian[..., :n_response] = mixing / sizes @ slopes
        jacobian[..., self.amplitudes] = sources[..., None, self._owners] * patterns
        for number, (source, gradient) in enumerate(gradients.items()):
            moment = theta[self.amplitudes][3 * source : 3 * source + 3]
            first, course = n_response + 3 * number, sources[..., source, None, None]
            jacobian[..., first : first + 3] = course * (gradient @ moment).T
        return sources @ mixing.T, jacobian

    def solve_amplitudes(
        self, theta: np.ndarray, data: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Fit the ``free`` amplitudes by ridge regression, and give the error left."""
        sources = self._sources(theta)[0].reshape(-1, self._membership.shape[1])
        courses, data = sources[:, self._owners], data.reshape(len(sources), -1)
        if not np.isfinite(courses).all():
            return theta, np.inf
        theta, patterns = theta.copy(), self._placed(theta)[0]
        amplitudes = theta[self.amplitudes]
        amplitudes[free] = 0.0
        left = data - courses * amplitudes @ patterns.T
        courses, patterns = courses[:, free], patterns[:, free]
        normal = (courses.T @ courses) * (patterns.T @ patterns)
        ridge = 1e-3 * normal.diagonal().max(initial=0) + 1e-30
        normal += ridge * np.eye(len(normal))
        moments = np.sum(courses * (left @ patterns), axis=0)
        amplitudes[free] = np.linalg.solve(normal, moments)
        return theta, float(np.vdot(left, left) - moments @ amplitudes[free])


def shifted_patterns(
    patterns: np.ndarray, moving: Mapping[int, LocalGain], shifts: np.ndarray
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Move sources, whose axes are the first columns; give their gains' slopes too."""
    patterns, gradients = patterns.copy(), {}
    for source, shift in zip(moving, shifts.reshape(-1, 3), strict=True):
        gain, gradients[source] = moving[source].linearize(shift)
        patterns[:, 3 * source : 3 * source + 3] = gain
    return patterns, gradients


def _normalize(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.sqrt(np.sum(signals**2, axis=(0, 1)) / len(signals) + _MIN_AMPLITUDE**2)
    return signals / sizes, sizes


def _driven_table(
    circuit: Circuit, stimulus: Stimulus, closed: Sequence[Parameter] = ()
) -> tuple[ParameterTable, Effects]:
    table = ParameterTable([*circuit.table, *stimulus.parameters(circuit)])
    return table, circuit.add_other_effects(table, closed)


def response_table(
    circuit: Circuit, stimulus: Stimulus, further: Sequence[Parameter] = ()
) -> ParameterTable:
    """Give the parameters of a :class:`Response`, and any that follow them."""
    return ParameterTable([*_driven_table(circuit, stimulus, further)[0], *further])


def spatial_parameters(
    names: Sequence[str], geometry: Geometry | None
) -> list[Parameter]:
    """Give each source a gain or, with dipoles, any shift, a moment and any modes."""
    if geometry is None:
        return [Parameter("gain", name, link="identity") for name in names]
    return [
        *geometry.position_parameters(names),
        *(
            Parameter("moment", name, detail=axis, link="identity")
            for name in names
            for axis in "xyz"
        ),
        *geometry.patch_parameters(names),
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
