"""The solution of dg/dt = M g + sum(b u(t)) for Gaussian u.

Its Laplace transform has a closed form, and a Gaussian has so narrow a spectrum that
a short sum along the Bromwich line inverts it to about 1e-6. There is no time step,
and repeated eigenvalues need no care.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_DAMPING = 15.0  # What wraps around the sum's period is exp(-_DAMPING) of the response.
# Standard deviations past which a Gaussian, or its spectrum, is nil even after
# multiplication by exp(_DAMPING).
_REACH = 7.8


class System(NamedTuple):
    """A linear system at rest until its inputs come.

    ``matrix`` is [target, source] and ``drives`` (n_states, n_inputs), both in 1/s.
    State ``source * n_modes + mode`` is one mode of one source.
    """

    matrix: np.ndarray
    drives: np.ndarray
    onsets: np.ndarray
    widths: np.ndarray

    @property
    def growth(self) -> float:
        """The rate of the fastest-growing solution; negative for a stable system."""
        return float(np.linalg.eigvals(self.matrix).real.max())


@dataclass(frozen=True)
class Blur:
    """Gaussian smoothing in time, whose SD in s differs between frequencies."""

    modes: np.ndarray
    sds: np.ndarray

    @classmethod
    def of_wavelets(cls, modes: np.ndarray, envelope_sds: np.ndarray) -> "Blur":
        """Give what Morlet wavelets do to power, which their squares weigh."""
        return cls(modes, envelope_sds / np.sqrt(2))

    def gain(self, s: np.ndarray) -> np.ndarray:
        """Give its transfer function on the modes, (n_points, n_modes, n_modes)."""
        gains = np.exp((s[:, None] * self.sds) ** 2 / 2)
        return (self.modes.T * gains[:, None]) @ self.modes


@dataclass(frozen=True)
class Line:
    """Points ``s``, and what turns a transform there into the wanted outputs.

    Times count from ``origin``. ``weights``, (n_outputs, 2 * n_points), act on the real
    parts of a transform and then on its imaginary parts.
    """

    s: np.ndarray
    origin: float
    weights: np.ndarray
    gain: np.ndarray | None

    def inputs(self, system: System) -> np.ndarray:
        """Transform the inputs, (n_points, n_inputs)."""
        s, widths = self.s[:, None], system.widths
        exponent = (s * widths) ** 2 / 2 - s * (system.onsets - self.origin)
        return np.sqrt(2 * np.pi) * widths * np.exp(exponent)

    def shifted(self, system: System) -> np.ndarray:
        """Give s - M at each point, which turns the states into their forcing."""
        return self.s[:, None, None] * np.eye(len(system.matrix)) - system.matrix

    def blur(self, states: np.ndarray) -> np.ndarray:
        """Smooth transforms of shape (n_points, n_states, n_columns)."""
        if self.gain is None:
            return states
        shape = len(states), -1, self.gain.shape[1], states.shape[2]
        return (self.gain[:, None] @ states.reshape(shape)).reshape(states.shape)

    def invert(self, transforms: np.ndarray) -> np.ndarray:
        """Turn (n_points, ...) into (n_outputs, ...)."""
        flat = transforms.reshape(len(self.s), -1)
        outputs = self.weights @ np.concatenate([flat.real, flat.imag])
        return outputs.reshape(-1, *transforms.shape[1:])

    def pull_back(self, values: np.ndarray) -> np.ndarray:
        """Give ``v`` such that ``sum(v * x).real == sum(values * invert(x))``."""
        parts = self.weights.T @ values.reshape(len(values), -1)
        pulled = np.empty((len(self.s), parts.shape[1]), dtype=complex)
        pulled.real, pulled.imag = parts[: len(self.s)], -parts[len(self.s) :]
        return pulled.reshape(-1, *values.shape[1:])


class Solver:
    """Responses at ``times``, or their weighted sums ``readout @ response``."""

    def __init__(
        self,
        times: np.ndarray,
        readout: np.ndarray | None = None,
        blur: Blur | None = None,
    ) -> None:
        self._times, self._readout, self._blur = times, readout, blur
        self._blur_sd = 0.0 if blur is None else float(blur.sds.max())
        self._lines: dict[tuple[int, int, float], Line] = {}

    def line(self, system: System, growth: float = 0.0) -> Line:
        """Give a line that suits the inputs; an unstable system needs its growth."""
        times, spread = self._times, np.hypot(system.widths, self._blur_sd)
        # One period before the last time, no input may have begun.
        span = (np.maximum(times[-1] - system.onsets, 0) + _REACH * spread).max()
        # Rounding up lets neighbouring parameters share a line.
        size = int(np.ceil(4 * np.log2(span)))
        period = 2 ** (size / 4)
        needed = _REACH / system.widths.min() * period / (2 * np.pi)
        key = size, int(np.ceil(4 * np.log2(needed))), growth
        if key not in self._lines:
            steps = np.arange(int(2 ** (key[1] / 4)) + 2)
            s = growth + (_DAMPING + 2j * np.pi * steps) / period
            waves = np.exp(np.outer(times - times[-1], s)) * np.where(steps, 2, 1)
            weights = np.hstack([waves.real, -waves.imag]) / period
            if self._readout is not None:
                weights = self._readout @ weights
            if len(self._lines) > 32:
                self._lines.clear()
            gain = None if self._blur is None else self._blur.gain(s)
            self._lines[key] = Line(s, times[-1], weights, gain)
        return self._lines[key]

    def response(self, system: System, growth: float = 0.0) -> np.ndarray:
        """Give the outputs, (n_outputs, n_states)."""
        line = self.line(system, growth)
        forcing = line.inputs(system) @ system.drives.T
        states = np.linalg.solve(line.shifted(system), forcing[..., None])
        return line.invert(line.blur(states)[..., 0])


def integrate(
    system: System, times: np.ndarray, blur: Blur | None = None
) -> np.ndarray:
    """Give the states of any system, stable or not, as (n_states, n_times)."""
    growth = max(system.growth, 0.0)
    pieces = np.array_split(times, -(-len(times) // 1024))
    return np.concatenate(
        [Solver(piece, blur=blur).response(system, growth) for piece in pieces]
    ).T
