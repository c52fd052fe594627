"""Changes to part of a network's parameters, by which a search leaves an optimum.

Rival optima mostly differ in which source does which job. Exchanging sources, or
drawing a few of them anew, reaches those far more often than a new start does.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from .circuit import Network
from .parameters import ParameterTable

_MAX_SYMMETRIES = 8
_STRONG = 2.5, 4.5  # Prior standard deviations.


class Moves:
    """The moves of one model; fixed parameters stay at their prior mean."""

    def __init__(self, table: ParameterTable, network: Network) -> None:
        self._table, self._prior = table, table.prior()
        self._names = names = network.source_names
        self._rows = {name: row for row, name in enumerate(self._prior.names)}
        places = {name: place for place, name in enumerate(names)}
        # A connection belongs to its target, and a shared parameter to no source.
        self._owners = np.array([places.get(r.target or r.source, -1) for r in table])
        # The rows of each connection's strengths.
        self._connections = [
            rows
            for kind, pairs in network.connections.items()
            for a, b in pairs
            if len(
                rows := table.find(
                    kind=kind, source=names[a], target=names[b], effect=""
                )
            )
        ]
        self._wiring = np.zeros((len(names), len(names)), dtype=int)
        for bit, pairs in enumerate(network.connections.values()):
            for pair in pairs:
                self._wiring[pair] |= 1 << bit
        self._symmetries = list(
            itertools.islice(_symmetries(self._wiring, {}), 1, 1 + _MAX_SYMMETRIES)
        )

    def draws(self, rng: np.random.Generator, n_draws: int) -> np.ndarray:
        """Draw from the prior, (n_draws, n_parameters); mirrored sources are equal."""
        shape = n_draws, len(self._prior)
        draws = self._prior.mean + self._prior.sd * rng.standard_normal(shape)
        return self._table.conformed(draws, mirrored=True)

    def blends(
        self, theta: np.ndarray, rng: np.random.Generator, n_draws: int
    ) -> np.ndarray:
        """Go halfway back to the prior mean, and scatter from there."""
        mean = self._prior.mean
        return (theta + mean) / 2 + 0.6 * (self.draws(rng, n_draws) - mean)

    def partial_draws(
        self, theta: np.ndarray, rng: np.random.Generator, n_draws: int
    ) -> np.ndarray:
        """Draw one source anew, with those that it is connected with."""
        source = rng.integers(len(self._names))
        near = np.flatnonzero(self._wiring[source] + self._wiring[:, source])
        is_drawn = np.isin(self._owners, [source, *near])
        if (likeness := self._table.likeness) is not None:
            is_drawn = np.isin(likeness.alike, likeness.alike[is_drawn])
        return np.where(is_drawn, self.draws(rng, n_draws), theta)

    def strengthened(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Make one connection far stronger than its prior expects.

        A weak connection has almost no gradient, so an ascent does not find that a
        strong one would fit much better.
        """
        theta = theta.copy()
        if self._connections:
            rows = self._connections[rng.integers(len(self._connections))]
            reach = rng.uniform(*_STRONG) * self._prior.sd[rows]
            theta[rows] = self._prior.mean[rows] + reach
        return theta

    def relabeled(self, theta: np.ndarray, partners: Mapping[int, int]) -> np.ndarray:
        """Give each source the values of its partner, as far as that has them."""
        names = {self._names[a]: self._names[b] for a, b in partners.items()}
        offsets = theta - self._prior.mean
        for index, row in enumerate(self._table):
            source, target = (names.get(end, end) for end in (row.source, row.target))
            other = self._rows.get(replace(row, source=source, target=target).name)
            if other is not None:
                offsets[index] = theta[other] - self._prior.mean[other]
        return self._prior.mean + offsets * (self._prior.sd > 0)

    def partners(self, rng: np.random.Generator) -> list[dict[int, int]]:
        """Give the exchanges that keep the wiring, as of hemispheres, in any order."""
        return [self._symmetries[i] for i in rng.permutation(len(self._symmetries))]

    def exchanges(
        self, theta: np.ndarray, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Apply each of :meth:`partners`."""
        return (self.relabeled(theta, partners) for partners in self.partners(rng))


def _symmetries(wiring: np.ndarray, chosen: dict[int, int]) -> Iterator[dict[int, int]]:
    """Yield the pairings of sources that keep the wiring; the first exchanges none."""
    left = [source for source in range(len(wiring)) if source not in chosen]
    if not left:
        yield chosen
        return
    for partner in left:
        trial = chosen | {left[0]: partner, partner: left[0]}
        sources, images = list(trial), list(trial.values())
        if (wiring[np.ix_(sources, sources)] == wiring[np.ix_(images, images)]).all():
            yield from _symmetries(wiring, trial)
