"""What the likelihood sees of the induced response, with exact derivatives."""

from dataclasses import dataclass

import numpy as np

from ...inference import Model
from .equations import InducedLayout
from .kernels import Blur, Solver, System

_LOG_WIDTHS = -2.0, 5.0  # Limits about the prior mean, which bound the solver's work.


@dataclass(frozen=True)
class Observer:
    """The linear map from time courses to what the likelihood sees.

    ``cosines`` is (n_cosines, n_times). ``whiteners``, (n_cosines, n_sources or 1,
    n_modes, n_modes), turn each cosine's modes into directions, of which ``kept`` marks
    those in use. Without these two the modes stay as they are, as further signals.
    ``blur`` is what the wavelets have done to the data, and applies to predictions.
    """

    times: np.ndarray
    cosines: np.ndarray
    whiteners: np.ndarray | None = None
    kept: np.ndarray | None = None
    blur: Blur | None = None

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Turn (n_cosines, n_states, n_columns) into (n_rows, n_signals, n_columns)."""
        if self.whiteners is None:
            return values
        shape = len(values), -1, self.whiteners.shape[2], values.shape[2]
        directions = self.whiteners @ values.reshape(shape)
        return directions.swapaxes(1, 2)[self.kept]

    def pull_back(self, values: np.ndarray) -> np.ndarray:
        """Apply the transpose of :meth:`whiten`."""
        if self.whiteners is None or self.kept is None:
            return values
        directions = np.zeros((*self.kept.shape, *values.shape[1:]))
        directions[self.kept] = values
        modes = self.whiteners.swapaxes(2, 3) @ directions.swapaxes(1, 2)
        return modes.reshape(len(modes), -1, values.shape[2])

    def observe(self, states: np.ndarray) -> np.ndarray:
        """Turn (n_series, n_states, n_times) into (n_series, n_rows, n_signals)."""
        return self.whiten((states @ self.cosines.T).T).transpose(2, 0, 1)


class _Sensitivities:
    """One condition's response and its derivatives, on the Bromwich line.

    With G = (s - M)^-1 b, each derivative is the response to a forcing of its own,
    dM G + db.
    """

    def __init__(
        self,
        layout: InducedLayout,
        theta: np.ndarray,
        loadings: np.ndarray,
        solver: Solver,
    ) -> None:
        self._layout = layout
        self._system = system = layout.system(theta, loadings)
        self._line = line = solver.line(system)
        rate, s, inputs = layout.rate(theta), line.s[:, None], line.inputs(system)
        self._gains = rate * loadings
        self._resolvent = np.linalg.inv(line.shifted(system))
        states = (self._resolvent @ (inputs @ system.drives.T)[..., None])[..., 0]
        # A coupling or a drive forces one state, with one time course.
        couplings, drives = layout.couplings, layout.drives
        self._rows = np.append(couplings[:, 0], drives[:, 0])
        self._targets = np.append(couplings[:, 1], drives[:, 1])
        courses = np.hstack([states, inputs])
        places = np.append(couplings[:, 2], len(system.matrix) + drives[:, 2])
        factors = np.append(self._gains, rate * layout.scales[drives[:, 0]])
        self._courses = factors * courses[:, places]
        # The rate, the onsets and the log widths force them all.
        self._others = np.concatenate([[0], layout.onsets, layout.widths])
        self._by_onset = -s * layout.scales[layout.onsets]
        self._by_width = 1 + (s * system.widths) ** 2
        self._each = system.drives * inputs[:, None]
        self._forcings = np.dstack(
            [
                s * states,
                self._each * self._by_onset[:, None],
                self._each * self._by_width[:, None],
            ]
        )
        self._seen = seen = line.blur(self._resolvent)
        self.response = line.invert(line.blur(states[..., None]))
        # Forming every pair of target and course costs least, in one real product.
        pairs = line.invert(seen[..., None] * courses[:, None, None])
        self.slopes = np.empty((*pairs.shape[:2], len(theta)))
        self.slopes[..., self._rows] = pairs[..., self._targets, places] * factors
        self.slopes[..., self._others] = line.invert(seen @ self._forcings)

    def bend(self, weights: np.ndarray) -> np.ndarray:
        """Give the gradient of ``sum(weights * slopes)`` for fixed weights.

        A second derivative is the response to M_p G_q + M_q G_p + M_pq G + b_pq, where
        subscripts are derivatives. The adjoint sums these without forming them.
        """
        layout, system, resolvent = self._layout, self._system, self._resolvent
        rows, targets, others = self._rows, self._targets, self._others
        n_couplings, (size, n_inputs) = len(self._gains), system.drives.shape
        sources = layout.couplings[:, 2]
        adjoints = self._seen.swapaxes(1, 2) @ self._line.pull_back(weights)
        own = adjoints[:, targets, rows]
        # M_p G_q: every first derivative G_q, weighted alike.
        weight = (own[:, :n_couplings] * self._gains) @ np.eye(size)[sources]
        weight += adjoints[..., 0] @ system.matrix
        # The rate multiplies M and b, so with it a second derivative is a first.
        weight = (weight[:, None] @ resolvent)[:, 0] + adjoints[..., 0]
        gradient = np.empty(weights.shape[2])
        gradient[rows] = (weight[:, targets] * self._courses).sum(axis=0).real
        gradient[others] = np.einsum("wi,wip->p", weight, self._forcings).real
        # M_q G_p
        forced = (adjoints[..., rows] * self._courses[:, None]).reshape(-1, len(rows))
        forced = (forced @ np.eye(size)[targets]).reshape(resolvent.shape)
        forced += adjoints[..., others] @ self._forcings.swapaxes(1, 2)
        by_matrix = np.tensordot(forced, resolvent, ([0, 2], [0, 2])).real
        gradient[rows[:n_couplings]] += (
            self._gains * by_matrix[targets[:n_couplings], sources]
        )
        gradient[0] += np.vdot(by_matrix, system.matrix)
        gradient[0] += np.einsum("wii->", forced).real
        gradient[0] -= np.vdot(adjoints[..., 0].conj(), self._forcings[..., 0]).real
        # b_pq, where timing meets drives and timing.
        timed = adjoints[..., layout.onsets] * self._by_onset[:, None]
        timed += adjoints[..., layout.widths] * self._by_width[:, None]
        _, states, inputs = layout.drives.T
        driven = self._courses[:, n_couplings:]
        gradient[rows[n_couplings:]] += (timed[:, states, inputs] * driven).sum(0).real
        shared = (own[:, n_couplings:] * driven) @ np.eye(n_inputs)[inputs]
        shared += (timed * self._each).sum(axis=1)
        widening = (adjoints[..., layout.widths] * self._each).sum(axis=1)
        gradient[layout.onsets] += (shared * self._by_onset).sum(axis=0).real
        gradient[layout.widths] += (
            (shared * self._by_width + 2 * (self._by_width - 1) * widening).sum(0).real
        )
        return gradient


@dataclass(frozen=True)
class Expansion:
    """A prediction and its Jacobian, with access to the second derivatives."""

    prediction: np.ndarray
    jacobian: np.ndarray
    _parts: list[_Sensitivities]
    _index: np.ndarray
    _observer: Observer

    def bend(self, weights: np.ndarray) -> np.ndarray:
        """Give the gradient of ``sum(weights * jacobian)`` for fixed weights."""
        gradients = [
            part.bend(self._observer.pull_back(weights[self._index == at].sum(axis=0)))
            for at, part in enumerate(self._parts)
        ]
        return np.sum(gradients, axis=0)


class InducedModel(Model):
    """The whitened response in each condition; ``design`` has a row for each."""

    def __init__(
        self, layout: InducedLayout, design: np.ndarray, observer: Observer
    ) -> None:
        self.layout, self._observer = layout, observer
        self._solver = Solver(observer.times, observer.cosines, observer.blur)
        distinct, self._index = np.unique(design, axis=0, return_inverse=True)
        self.loadings = [layout.loadings(effects) for effects in distinct]
        self.duration = float(np.ptp(observer.times))
        self._usual_widths = layout.table.prior().mean[layout.widths]

    def systems(self, theta: np.ndarray) -> list[System]:
        """Give the equations of the conditions that differ."""
        return [self.layout.system(theta, loadings) for loadings in self.loadings]

    def admits(self, theta: np.ndarray) -> bool:
        """Refuse a network that is unstable in any condition."""
        widths = theta[self.layout.widths] - self._usual_widths
        is_usual = _LOG_WIDTHS[0] < widths.min() and widths.max() < _LOG_WIDTHS[1]
        return is_usual and all(
            np.isfinite(system.matrix).all() and system.growth < 0
            for system in self.systems(theta)
        )

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Give (n_conditions, n_rows, n_signals); see :meth:`Model.predict`."""
        responses = [self._solver.response(system) for system in self.systems(theta)]
        whitened = self._observer.whiten(np.stack(responses, axis=2))
        return whitened.transpose(2, 0, 1)[self._index]

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate exactly; see :meth:`Model.linearize`."""
        expansion = self.expand(theta)
        return expansion.prediction, expansion.jacobian

    def expand(self, theta: np.ndarray) -> Expansion:
        """Predict and differentiate, keeping what second derivatives need."""
        parts = [
            _Sensitivities(self.layout, theta, loadings, self._solver)
            for loadings in self.loadings
        ]
        whiten, index = self._observer.whiten, self._index
        prediction = np.array([whiten(part.response)[..., 0] for part in parts])[index]
        slopes = [whiten(part.slopes) for part in parts]
        jacobian = np.array([slopes[at] for at in index])
        return Expansion(prediction, jacobian, parts, index, self._observer)
