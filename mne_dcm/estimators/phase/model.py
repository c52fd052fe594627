"""Phase DCM's parameters, and its residuals under either noise model."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import check_integer
from ..._saveable import saveable
from ...inference import Gaussian, Likelihood, Model
from ...models.circuit import Pair
from ...models.parameters import Parameter, ParameterTable
from .kernels import track
from .network import KINDS, TWO_PI, PhaseNetwork, fastest_rate

# Half a band in prior SDs: one term leaves the band with a probability of 0.001.
BAND_IN_SDS = 3.3

_LARGEST_TURN = 0.25  # Of any harmonic in one Runge-Kutta step, in radians.
_MAX_SUBSTEPS = 256
_BLOCK = 2**22  # Sensitivities that are held at once.
_MAX_PROFILE_STEPS = 20
_LARGEST_GUESS = 0.3  # In radians; beyond it, extrapolating initial phases may mislead.
_PROFILE_TOLERANCE = 1e-5  # In nats.


@saveable
@dataclass(frozen=True)
class Layout:
    """Where each parameter acts on a network.

    A network's values are its frequencies and then its coefficients, flattened.
    Parameter ``k`` adds to value ``slots[k]``, times column ``terms[k]`` of
    (1, effects...). Parameters past the end of ``slots`` belong to the noise.
    """

    n_nodes: int
    n_orders: int
    edges: np.ndarray
    slots: np.ndarray
    terms: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        """The oscillator whose frequency each parameter changes."""
        targets = np.repeat(self.edges[:, 1], 2 * self.n_orders)
        return np.append(np.arange(self.n_nodes), targets)[self.slots]

    def loadings(self, effects: np.ndarray) -> np.ndarray:
        """Turn (..., n_effects) into each parameter's factor, (..., n_parameters)."""
        return np.insert(effects, 0, 1.0, axis=-1)[..., self.terms]

    def values(self, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum (n, n_parameters) loaded parameters to frequencies and coefficients."""
        shape = len(weighted), len(self.edges), self.n_orders, 2
        values = np.zeros((len(weighted), self.n_nodes + int(np.prod(shape[1:]))))
        np.add.at(values.T, self.slots.astype(int), weighted.T)
        return values[:, : self.n_nodes], values[:, self.n_nodes :].reshape(shape)

    def network(self, theta: np.ndarray, effects: np.ndarray) -> PhaseNetwork:
        """Give the network for some values of the effects."""
        weighted = self.loadings(effects) * theta[: len(self.slots)]
        freqs, coefficients = self.values(weighted[None])
        return PhaseNetwork(freqs[0], self.edges, coefficients[0])


def lay_out(
    names: Sequence[str],
    edges: np.ndarray,
    orders: np.ndarray,
    effects: Mapping[str, Sequence[Pair]],
    freqs: tuple[Any, Any],
    coupling_sd: Any,
    by_multiples: bool = False,
) -> tuple[ParameterTable, Layout]:
    """List the parameters; ``orders`` is (n_edges, 2), of sines and of cosines.

    ``freqs`` holds the prior means and SDs of the frequencies and ``coupling_sd`` the
    SD of all else, in Hz, for all oscillators or for each target. ``by_multiples``
    names a coefficient by its edge's p and q, and not by its harmonic.
    """
    n_nodes, n_orders = len(names), int(orders.max(initial=1))
    means, freq_sds, sds = (np.broadcast_to(v, n_nodes) for v in (*freqs, coupling_sd))
    table, slots, terms = ParameterTable(), [], []

    def add(slot: int, term: int, sd: float, *fields: Any, mean: float = 0.0) -> None:
        row = Parameter(*fields)
        table.add(
            replace(row, unit="Hz", link="identity", mean=mean, variance=float(sd) ** 2)
        )
        slots.append(slot)
        terms.append(term)

    for term, (effect, pairs) in enumerate([("", None), *effects.items()]):
        for edge, (source, target, p, q) in enumerate(edges.tolist()):
            if pairs is not None and (source, target) not in pairs:
                continue
            for side, kind in enumerate(KINDS):
                for order in range(orders[edge, side]):
                    slot = n_nodes + 2 * (edge * n_orders + order) + side
                    ends = names[source], names[target]
                    label = (p, f"q={q}") if by_multiples else (order + 1,)
                    add(slot, term, sds[target], kind, *ends, effect, *label)
        for node, name in enumerate(names):
            if pairs is None:
                mean = float(means[node])
                add(node, term, freq_sds[node], "frequency", name, name, mean=mean)
            elif (node, node) in pairs:
                add(node, term, sds[node], "frequency", name, name, effect)
    return table, Layout(n_nodes, n_orders, edges, np.array(slots), np.array(terms))


class SourceErrors(Likelihood):
    """Independent normal errors with a precision for each source.

    The model's prediction is minus the residuals, (n_trials, n_sources, n_times). In
    place of a Jacobian it gives, per source, the products of the Jacobian's columns
    and the residuals, so that memory does not grow with the trials. ``n_values`` is
    the degrees of freedom of a source, and ``weight`` what each residual is worth.
    """

    # Data without noise would otherwise chase the integrator's own error.
    max_log_precision = float(np.log(1e8))

    def __init__(self, n_sources: int, n_values: float, weight: float = 1.0) -> None:
        self.n_values, self.weight = n_values, weight
        self.hyperprior = Gaussian(np.full(n_sources, 3.0), np.full(n_sources, 16.0))

    def misfit(self, prediction: np.ndarray) -> np.ndarray:
        """Give half the squared residuals; see :meth:`Likelihood.misfit`."""
        return self.weight / 2 * np.einsum("knt,knt->n", prediction, prediction)

    def score(
        self, prediction: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unpack the products; see :meth:`Likelihood.score`."""
        return self.weight * jacobian[:, -1], self.weight * jacobian[:, :-1]

    def normalizer(
        self, log_precision: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the Gaussian's constant; see :meth:`Likelihood.normalizer`."""
        half = np.full(len(log_precision), self.n_values / 2)
        return float(half @ (log_precision - np.log(TWO_PI))), half, np.diag(half)


class Tracker:
    """The paths from ``initial`` that move towards each sample by ``gains[0]``.

    ``observed`` is (n_trials, n_nodes, n_times), ``step`` s apart, and ``effects``
    (n_trials, n_effects). ``shares`` scales the effect of each parameter.
    """

    _seed = 0.0
    _loaded = b""

    def __init__(
        self,
        layout: Layout,
        observed: np.ndarray,
        step: float,
        effects: np.ndarray,
        shares: Any = 1.0,
    ) -> None:
        self.layout, self.step = layout, step
        self.observed = np.ascontiguousarray(observed)
        self.initial = np.ascontiguousarray(observed[..., 0])
        self._loadings = np.ascontiguousarray(shares * layout.loadings(effects))
        self._columns = np.column_stack([layout.nodes, layout.slots])
        self.gains = np.zeros((2, *observed.shape[1:]))

    def _use(self, theta: np.ndarray) -> None:
        """Load parameters; the engine asks about each twice."""
        if theta.tobytes() != self._loaded:
            self._load(theta)
            self._loaded = theta.tobytes()

    def _load(self, theta: np.ndarray) -> None:
        weighted = self._loadings * theta[: len(self._columns)]
        freqs, coefficients = self.layout.values(weighted)
        turn = self.step * fastest_rate(freqs, self.layout.edges, coefficients)
        self._n_substeps = int(np.clip(np.ceil(turn / _LARGEST_TURN), 1, _MAX_SUBSTEPS))
        self._omega = np.ascontiguousarray(TWO_PI * freqs)
        self._coefficients = np.ascontiguousarray(TWO_PI * coefficients)

    def _track(
        self, trials: Any, initial: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the residuals of some trials, and ``width`` columns of sensitivities."""
        observed = self.observed[trials]
        predicted, slopes = np.empty_like(observed), np.empty((*observed.shape, width))
        track(
            observed,
            initial,
            self.gains,
            self._omega[trials],
            self.layout.edges,
            self._coefficients[trials],
            self.step,
            self._n_substeps,
            self._seed,
            self._columns,
            TWO_PI * self._loadings[trials],
            predicted,
            slopes,
        )
        return observed - predicted, slopes

    def follow(self, theta: np.ndarray) -> np.ndarray:
        """Give each sample as the path reaches it, in the shape of ``observed``."""
        self._use(theta)
        return self.observed - self._track(slice(None), self.initial, 0)[0]


class PhaseModel(Tracker, Model):
    """What the two noise models share; ``sites`` is a penalty's offsets and slopes."""

    sites: tuple[np.ndarray, np.ndarray] | None = None

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        width = self.layout.n_nodes + len(self._columns)
        size = max(_BLOCK // (self.observed[0].size * width), 1)
        for start in range(0, len(self.observed), size):
            trials = slice(start, start + size)
            yield self._track(trials, self.initial[trials], width)

    @abstractmethod
    def jacobians(self, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give the residuals and the prediction's Jacobian, some trials at a time."""

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give what :class:`SourceErrors` needs."""
        size, parts = len(theta), []
        products = np.zeros((self.layout.n_nodes, size + 1, size))
        for residuals, jacobian in self.jacobians(theta):
            parts.append(residuals)
            for node, own in enumerate(products):
                slopes = jacobian[:, node].reshape(-1, size)
                own[:-1] += slopes.T @ slopes
                own[-1] += residuals[:, node].ravel() @ slopes
        return -np.concatenate(parts), products

    def penalty(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Apply ``sites``; see :meth:`Model.penalty`."""
        if self.sites is None:
            return None
        return self.sites[0] + self.sites[1] @ theta, self.sites[1]


class DiffusingPhases(PhaseModel):
    """Each sample is predicted from the last, and errors are a moving average.

    The last parameters are each node's memory z. Its errors are ``e[t] + tanh(z) *
    e[t - 1]``: a filter makes z positive and noise on the samples makes it negative.
    """

    def _load(self, theta: np.ndarray) -> None:
        super()._load(theta)
        memory = np.tanh(theta[len(self._columns) :])[:, None]
        # The variances of a moving average's innovations are ratios of these sums.
        powers = np.arange(self.observed.shape[-1])
        sums = np.cumsum((memory**2) ** powers, axis=-1)
        slopes = np.cumsum(2 * powers * (memory**2) ** np.maximum(powers - 1, 0), -1)
        log_slopes = memory * slopes / sums
        variances, changes = sums[:, 1:] / sums[:, :-1], np.diff(log_slopes)
        self.gains[0, :, 1:] = 1 + memory / variances
        self.gains[1, :, 1:] = (1 - memory * changes) / variances * (1 - memory**2)
        # Scaled by their geometric mean, the determinant joins the squared residuals.
        self.spread = sums[:, -1] ** (1 / variances.shape[-1])
        self._scales = np.sqrt(self.spread[:, None] / variances)
        mean_change = changes.mean(axis=-1, keepdims=True)
        self._scale_slopes = (mean_change - changes) / 2 * (1 - memory**2)

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Give minus the scaled innovations."""
        return (self.follow(theta) - self.observed)[..., 1:] * self._scales

    def jacobians(self, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give the residuals and the prediction's Jacobian, some trials at a time."""
        self._use(theta)
        n_nodes = self.layout.n_nodes
        for residuals, slopes in self._blocks():
            residuals = residuals[..., 1:] * self._scales
            jacobian = np.roll(slopes[:, :, 1:], -n_nodes, axis=-1)
            jacobian *= self._scales[..., None]
            for node, change in enumerate(self._scale_slopes):
                jacobian[:, node, :, node - n_nodes] -= residuals[:, node] * change
            yield residuals, jacobian


class ObservedPhases(PhaseModel):
    """A deterministic path plus white noise, with the best initial phases.

    Those are found anew for every ``theta``, from the last ones, under the sources'
    ``precisions``. Each start of a search therefore needs a model of its own.
    """

    _seed = 1.0
    precisions: np.ndarray
    # The last parameters and precisions, with their initial phases and residuals.
    _tried: tuple[Any, ...] = (None, None)
    # Where it was last linearised, and the slopes of the best initial phases there.
    _anchor: tuple[np.ndarray, np.ndarray] | None = None

    def initial_evidence(self, weight: float) -> float:
        """Integrate out the initial phases, where the model was last linearised."""
        constant = 2 * np.log(TWO_PI) + np.log(weight)
        return float(self.log_volume - self.initial.size * constant / 2)

    def _normal_equations(
        self, residuals: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each trial's weighted slopes, their products, and its best step."""
        own = slopes[..., : self.layout.n_nodes]
        weighted = own * self.precisions[:, None, None]
        shape = len(own), -1, self.layout.n_nodes
        weighted = weighted.reshape(shape).swapaxes(1, 2)
        curvature = weighted @ own.reshape(shape)
        gradient = weighted @ residuals.reshape(len(own), -1, 1)
        return weighted, curvature, gradient

    def _profile(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each trial's best initial phases and their residuals."""
        self._use(theta)
        n_trials, n_nodes = self.initial.shape
        initial, residuals = self.initial.copy(), np.full_like(self.observed, np.nan)
        if self._anchor is not None:
            guess = self._anchor[1] @ (theta - self._anchor[0])
            initial += guess * (abs(guess).max(axis=1, keepdims=True) < _LARGEST_GUESS)
        costs, steps = np.full(n_trials, np.inf), np.zeros_like(initial)
        expected, active = np.zeros(n_trials), np.arange(n_trials)
        for _ in range(_MAX_PROFILE_STEPS):
            tried = initial[active] + steps[active]
            errors, slopes = self._track(active, tried, n_nodes)
            cost = np.einsum("knt,knt,n->k", errors, errors, self.precisions) / 2
            is_better = cost < costs[active]
            better, worse = active[is_better], active[~is_better]
            if len(better):
                initial[better], costs[better] = tried[is_better], cost[is_better]
                residuals[better] = errors[is_better]
                _, curvature, gradient = self._normal_equations(
                    errors[is_better], slopes[is_better]
                )
                step = _solve(curvature, gradient)
                expected[better] = np.sum(step * gradient, axis=(1, 2)) / 2
                steps[better] = step[..., 0] / np.maximum(abs(step).max(axis=1), 1)
            steps[worse] /= 4
            expected[worse] /= 4
            enough = _PROFILE_TOLERANCE * (1 + costs[active] / self.observed[0].size)
            active = active[expected[active] > enough]
            if not len(active):
                break
        return initial, residuals

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Give minus the residuals."""
        self._tried = (theta.copy(), self.precisions, *self._profile(theta))
        return -self._tried[3]

    def jacobians(self, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give the residuals, and the slopes that new initial phases cannot undo."""
        tried = self._tried
        if tried[1] is not self.precisions or not np.array_equal(tried[0], theta):
            self.predict(theta)
        self._use(theta)
        self.initial, self.log_volume = self._tried[2], 0.0
        n_nodes, all_shifts = self.layout.n_nodes, []
        for residuals, slopes in self._blocks():
            weighted, curvature, _ = self._normal_equations(residuals, slopes)
            flat = slopes.reshape(len(slopes), -1, slopes.shape[-1])
            shifts = _solve(curvature, weighted @ flat[..., n_nodes:])
            jacobian = flat[..., n_nodes:] - flat[..., :n_nodes] @ shifts
            # What integrating the initial phases out adds, beside their precisions.
            log_dets = np.linalg.slogdet(curvature)[1] - np.log(self.precisions).sum()
            self.log_volume -= log_dets.sum() / 2
            all_shifts.append(shifts)
            yield residuals, jacobian.reshape(*residuals.shape, -1)
        self._anchor = theta.copy(), -np.concatenate(all_shifts)


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve positive systems, which a diverging path can make singular in rounding."""
    ridge = 1e-12 * matrices * np.eye(matrices.shape[-1])
    return np.linalg.solve(matrices + ridge, vectors)


def read_orders(n_sin: int, n_cos: int, n_edges: int) -> np.ndarray:
    """Give every connection the same numbers of sines and cosines."""
    orders = check_integer("n_sin", n_sin, 0), check_integer("n_cos", n_cos, 0)
    if not any(orders):
        raise ValueError("n_sin and n_cos are both 0. Raise one of them.")
    return np.tile(orders, (n_edges, 1))
