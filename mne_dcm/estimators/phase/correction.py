"""Undo what filters and noise do to a fit, by fitting simulations in the same way.

A filter hides the fast part of the phase diffusion, which makes coupling look too weak.
Noise in the band makes a driver look driven, because its follower carries information
about the driver's true phase. The correction is indirect inference, in three parts.

1. It simulates the fitted network many times, adds noise, applies the same filter, and
   fits the simulations as the data were fitted.
2. It changes the coefficients, the diffusion and the noise until the simulations give
   the data's estimates, and the data's slow and fast fluctuations. Those values are the
   result. The less the estimates respond to them, the more their intervals widen.
3. A connection may be an artefact if stronger connections already join its two sources.
   Such a connection is first left out of the simulations. Whatever their fits still
   show of it is then subtracted from its estimate and from the evidence, so the
   correction never adds evidence.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.special import chdtrc

from ..._checks import RandomState
from ...inference import Gaussian
from ...models.circuit import Pair
from .features import Phases
from .model import Layout
from .replicas import Circumstances, Replicas

# Gives the posterior mean for simulated phases and their trials' effects, as if they
# were as few as the data: the last argument is how many times more they are.
Refit = Callable[[Phases, np.ndarray, float], np.ndarray]

_CHANCE = 0.01  # The tail probability under which there is coupling to correct.
_MAX_ROUNDS = 8
_FAR = 0.35  # A log ratio of fluctuations, at which a draw says little of the coupling.
_DOUBT = 250.0  # See _Match._doubt.
_STRIDE = 1.2  # About one over the share of a change that a filter lets through.
_SETTLED, _FAILED = 0.3, 1.0  # Misses, in posterior SDs.
_CLOSE = 0.05  # Of the largest coefficient; it stands for an SD that is smaller.
_LEAST_GAIN, _LEAST_SLOPE = 0.4, 0.25
_STRONGER = 0.25  # By how much coupling is raised to find the slope.
_GAIN_PRIOR = 4.0  # A squared z-score: weaker coupling tells little of its gain.
_ARTEFACT_ERROR = 2.0  # In posterior SDs, if all fluctuations were noise.
_CLEAR = 5.0  # A z-score past which that error decides nothing.
_MOST_ARTEFACT = 1.3  # Times the simulated one, for the error in the noise's level.


@dataclass(frozen=True)
class Correction:
    """The outcome of :func:`correct`.

    ``shift`` adds to the posterior mean. ``slopes`` is the derivative of the
    uncorrected estimates with respect to the true parameters, and ``gains`` stands for
    it where a node's parameter is not in the model. ``discounts`` holds the nats that a
    connection owes to the others. ``drawn`` is a simulation of the parameters
    ``simulated``, and is ``n_copies`` times the data. Unless ``is_found``, no network
    reproduces the fit, and only the discounts are of use.
    """

    shift: np.ndarray
    slopes: np.ndarray
    gains: np.ndarray
    circumstances: Circumstances
    discounts: dict[Pair, float]
    is_found: bool
    drawn: Phases
    simulated: np.ndarray
    n_copies: float

    def apply(self, prior: Gaussian, posterior: Gaussian) -> Gaussian:
        """Move and widen a posterior."""
        cov = widen(posterior.cov, prior.cov, self.slopes)
        return Gaussian(posterior.mean + self.shift, cov, posterior.names)


def is_correctable(phases: Phases, step: float | None) -> bool:
    """Say whether a known filter was used, and a step long enough to simulate it."""
    is_seen = [observer is not None for observer in phases.observers or ()]
    return any(is_seen) and (
        step is None or step >= phases.resolutions()[is_seen].min() / 2
    )


def widen(cov: np.ndarray, prior_cov: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Pass the likelihood's precision through slopes, and leave the prior's alone."""
    free = np.flatnonzero(cov.diagonal() > 0)
    own, sds = np.ix_(free, free), np.sqrt(cov.diagonal()[free])
    scale = np.outer(sds, sds)
    total, prior = (np.linalg.inv(matrix[own] / scale) for matrix in (cov, prior_cov))
    scaled = slopes[own] * sds / sds[:, None]
    precision = scaled.T @ (total - prior) @ scaled + prior
    widened = np.zeros_like(cov)
    widened[own] = np.linalg.inv(precision) * scale
    return (widened + widened.T) / 2


def _connections(layout: Layout, posterior: Gaussian) -> dict[Pair, np.ndarray]:
    """Give the free parameters of each connection."""
    rows: dict[Pair, list[int]] = {}
    for row, slot in enumerate(layout.slots.tolist()):
        if slot >= layout.n_nodes and posterior.cov[row, row] > 0:
            edge = layout.edges[(slot - layout.n_nodes) // (2 * layout.n_orders)]
            rows.setdefault((int(edge[0]), int(edge[1])), []).append(row)
    return {pair: np.array(own) for pair, own in rows.items()}


def _inner(
    posterior: Gaussian, rows: np.ndarray, first: np.ndarray, second: np.ndarray
) -> float:
    """Multiply two vectors over some rows, in units of the posterior's spread."""
    cov = posterior.cov[np.ix_(rows, rows)]
    return float(first[rows] @ np.linalg.solve(cov, second[rows]))


def _closing(strengths: dict[Pair, float], n_nodes: int) -> list[Pair]:
    """List the connections between nodes that stronger ones already join.

    Only there can noise feign coupling: a follower tells of its driver's true phase.
    """
    joined = DisjointSet(range(n_nodes))
    ranked = sorted(strengths, key=lambda pair: -strengths[pair])
    return [pair for pair in ranked if not joined.merge(*pair)]


def _owed(
    posterior: Gaussian, rows: np.ndarray, artefact: np.ndarray, n_copies: float
) -> tuple[float, float]:
    """Give how many times its artefact a connection holds, and the nats they earn."""
    size = _inner(posterior, rows, artefact, artefact)
    # What the simulation's own noise could give counts for nothing.
    by_chance = (len(rows) + 2 * np.sqrt(2 * len(rows))) / n_copies
    if size <= by_chance:
        return 0.0, 0.0
    overlap = _inner(posterior, rows, artefact, posterior.mean)
    times = np.clip(overlap / size, 0, _MOST_ARTEFACT * (1 - (by_chance / size) ** 2))
    return float(times), float(times * overlap - times**2 * size / 2)


def _is_beyond_chance(posterior: Gaussian, rows: np.ndarray, mean: np.ndarray) -> bool:
    return bool(chdtrc(len(rows), _inner(posterior, rows, mean, mean)) < _CHANCE)


def _along(posterior: Gaussian, links: list[np.ndarray]) -> np.ndarray:
    """Give the matrix that extends values of some links to what varies with them."""
    matrix = np.zeros_like(posterior.cov)
    if links:
        rows = np.concatenate(links)
        own = posterior.cov[np.ix_(rows, rows)]
        matrix[:, rows] = np.linalg.solve(own, posterior.cov[rows]).T
    return matrix


class _Match:
    """The search for the parameters whose simulation gives the data's estimates.

    ``seen`` is the estimate from ``drawn``, a simulation of ``simulated``.
    """

    def __init__(
        self,
        replicas: Replicas,
        layout: Layout,
        densities: tuple[Gaussian, Gaussian],
        links: dict[Pair, np.ndarray],
        refit: Refit,
    ) -> None:
        self._replicas, self._layout, self._refit = replicas, layout, refit
        (self._prior, self._posterior), self._links = densities, links
        self._coupling = np.concatenate(list(links.values()))
        self._free = np.flatnonzero(self._posterior.sd[: len(layout.slots)] > 0)
        self._own = np.ix_(self._free, self._free)
        self.guess = replicas.first_guess()

    def _estimate(self, drawn: Phases) -> np.ndarray:
        return self._refit(drawn, self._replicas.effects, self._replicas.n_copies)

    def _doubt(self) -> np.ndarray:
        """Give a prior precision of each free parameter's correction.

        Under strong noise an estimate hardly responds to strong coupling, and matching
        it exactly would turn a chance excess into a huge correction.
        """
        shares = self._replicas.noise_shares(self.guess)
        doubt = np.zeros(len(self._prior))
        for pair, rows in self._links.items():
            doubt[rows] = (
                _DOUBT * (shares[list(pair)].mean() / self._prior.sd[rows]) ** 2
            )
        return doubt[self._free]

    def solve(self, restrict: np.ndarray, artefact: np.ndarray) -> bool:
        """Move ``theta`` and ``guess`` until they match; say whether they do.

        ``restrict`` turns an estimate into that of a model without some links, and
        ``artefact`` is a bias that is already known.
        """
        replicas, free, fitted = self._replicas, self._free, self._posterior.mean
        cov = (restrict @ self._posterior.cov)[self._own]
        shrinkage = np.linalg.solve(self._prior.cov[self._own], cov).T
        spread = np.maximum(
            self._posterior.sd[free] * np.sqrt(max(1, 4 / replicas.n_copies)),
            _CLOSE * abs(fitted[self._coupling]).max(),
        )
        start, stride, last = restrict @ (fitted - artefact), _STRIDE, None
        self.theta = start.copy()
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            self.simulated, self._used = self.theta.copy(), self.guess
            self.drawn = replicas.draw(self.simulated, self._used)
            self.guess, distance = replicas.improve(self._used, self.drawn)
            if distance > _FAR and rounds_left > _MAX_ROUNDS / 2:
                continue
            self.seen, damping = self._estimate(self.drawn), cov * self._doubt()
            # The prior's pull is no bias, and stays.
            pull = (shrinkage + damping) @ (self.theta - start)[free]
            gap = (restrict @ (fitted - self.seen))[free] - pull
            misses = np.linalg.solve(np.eye(len(free)) + damping, gap) / spread
            if last is not None and misses @ last < 0:
                stride /= 1 + min(-(misses @ last) / (last @ last), 1)
            self.theta[free] += stride * misses * spread
            if (miss := abs(misses).max()) < _SETTLED and last is not None:
                break
            last = misses
        self._kept = np.eye(len(fitted))
        self._kept[self._own] -= shrinkage
        return bool(miss < _FAILED)

    def _shares(
        self, seen: np.ndarray, true: np.ndarray, pairs: list[Pair]
    ) -> tuple[np.ndarray, float]:
        """Give the share of ``true`` that is ``seen`` at each target, and at all."""
        sums, true = np.zeros((2, self._layout.n_nodes)), self._kept @ true
        for pair in pairs:
            for total, first in zip(sums, (seen, true), strict=True):
                total[pair[1]] += _inner(
                    self._posterior, self._links[pair], first, true
                )
        overall = (sums[0].sum() + _GAIN_PRIOR) / (sums[1].sum() + _GAIN_PRIOR)
        return (sums[0] + _GAIN_PRIOR * overall) / (sums[1] + _GAIN_PRIOR), overall

    def slopes(
        self, artefact: np.ndarray, closing: list[Pair], allowance: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Give the slopes and gains of :class:`Correction`, and the gain overall.

        Stronger coupling loses more, so along a function's own shape the slope is
        less than the share that is left of the function.
        """
        layout, pairs = self._layout, list(self._links)
        gains, overall = self._shares(
            self._posterior.mean - artefact, self.theta, pairs
        )
        gains = gains.clip(_LEAST_GAIN, 1)
        gains[np.setdiff1d(np.arange(layout.n_nodes), layout.edges[:, 1])] = 1.0
        stronger = self.simulated.copy()
        stronger[self._coupling] *= 1 + _STRONGER
        change = self._estimate(self._replicas.draw(stronger, self._used)) - self.seen
        along = self._shares(
            change / _STRONGER, self.simulated, [p for p in pairs if p not in closing]
        )[0].clip(_LEAST_SLOPE, gains)
        along /= np.sqrt(1 + allowance * (1 - along))
        slopes = np.eye(len(self.theta))
        slopes[np.diag_indices(len(layout.slots))] = gains[layout.nodes]
        loadings = layout.loadings(self._replicas.effects).mean(axis=0)
        for (_, target), rows in self._links.items():
            slots, terms = layout.slots[rows], layout.terms[rows]
            shape = np.bincount(slots, self.theta[rows] * loadings[rows])
            shape = shape[slots] / (np.linalg.norm(shape) or 1.0)
            projector = np.outer(shape, shape) * (terms[:, None] == terms)
            slopes[np.ix_(rows, rows)] += (along - gains)[target] * projector
        return slopes, gains, overall


def correct(
    phases: Phases,
    layout: Layout,
    effects: np.ndarray,
    steps: np.ndarray,
    prior: Gaussian,
    posterior: Gaussian,
    refit: Refit,
    random_state: RandomState,
    allowance: float = 0.0,
) -> Correction | None:
    """Find the network behind a fit; None where there is nothing to correct.

    ``effects`` is (n_epochs, n_effects), and ``steps`` each node's step in s. The
    variance of a strength grows by ``allowance`` times the share of its slope that is
    lost, for the errors of the estimated D and noise.
    """
    links, fitted = _connections(layout, posterior), posterior.mean
    strengths = {p: _inner(posterior, own, fitted, fitted) for p, own in links.items()}
    if not any(_is_beyond_chance(posterior, own, fitted) for own in links.values()):
        return None
    closing, whole = _closing(strengths, layout.n_nodes), np.eye(len(fitted))
    extend = _along(posterior, [links[pair] for pair in closing])
    opened = fitted - extend @ fitted
    replicas = Replicas(phases, layout, opened, effects, steps, random_state)
    match = _Match(replicas, layout, (prior, posterior), links, refit)
    # First without the links that could be artefacts, to see what they would come to.
    artefact, discounts, n_copies = np.zeros(len(fitted)), {}, replicas.n_copies
    is_matched = match.solve(whole - extend, artefact)
    for pair in closing:
        times, discounts[pair] = _owed(posterior, links[pair], match.seen, n_copies)
        artefact[links[pair]] = times * match.seen[links[pair]]
    left, shares = fitted - artefact, replicas.noise_shares(match.guess)
    for pair in closing:
        # The artefact is itself estimated from these data, and no better than they say.
        z = min(_inner(posterior, links[pair], left, left) ** 0.5, _CLEAR)
        allowed = min(_ARTEFACT_ERROR * shares[list(pair)].mean(), z)
        discounts[pair] += allowed * (z - allowed / 2)
    absent = [
        links[p] for p in closing if not _is_beyond_chance(posterior, links[p], left)
    ]
    if len(absent) < len(closing):
        is_matched = match.solve(whole - _along(posterior, absent), extend @ artefact)
    match.theta += _along(posterior, absent) @ left
    slopes, gains, overall = match.slopes(artefact, closing, allowance)
    # The simulation has a sampling error of its own.
    certainty = (1 + 1 / n_copies) ** -0.5
    return Correction(
        match.theta - fitted,
        certainty * slopes,
        certainty * gains,
        match.guess,
        discounts,
        is_matched and overall > _LEAST_GAIN,
        match.drawn,
        match.simulated,
        n_copies,
    )
