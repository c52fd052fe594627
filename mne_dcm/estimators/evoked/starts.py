"""Starts and moves for an evoked response, with amplitudes that match the data."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...models.circuit import Network
from ...models.moves import Moves
from ...models.parameters import ParameterTable
from .model import EvokedModel

_DRAWS_PER_START = 8
_DRAWS_PER_MOVE = 4


class EvokedStarts:
    """Each start is the best of several draws, once its amplitudes are regressed."""

    def __init__(
        self,
        model: EvokedModel,
        table: ParameterTable,
        network: Network,
        data: np.ndarray,
    ) -> None:
        self._model, self._prior, self._data = model, table.prior(), data
        self._free = self._prior.sd[model.amplitudes] > 0
        self._moves = Moves(table, network)

    def _best_of(
        self, thetas: Sequence[np.ndarray] | np.ndarray, placed: np.ndarray
    ) -> np.ndarray:
        # A drawn position is worse than a stated or a fitted one.
        thetas, shifts = np.array(thetas), self._model.shifts
        thetas[:, shifts] = placed[shifts]
        with np.errstate(all="ignore"):
            solved = [
                self._model.solve_amplitudes(theta, self._data, self._free)
                for theta in thetas
            ]
        return min(solved, key=lambda pair: pair[1])[0]

    def start(self, index: int, rng: np.random.Generator) -> np.ndarray:
        """Give the prior mean first, and then draws from the prior."""
        mean = self._prior.mean
        if not index:
            return self._best_of([mean], mean)
        return self._best_of(self._moves.draws(rng, _DRAWS_PER_START), mean)

    def moves(
        self, theta: np.ndarray, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Exchange like parts of the network, or draw some of it anew, without end."""
        moves = self._moves
        exchanges = moves.exchanges(theta, rng)
        for turn in itertools.count(int(rng.integers(4))):
            if turn % 4 == 0 and (exchanged := next(exchanges, None)) is not None:
                yield self._best_of([exchanged], theta)
            elif turn % 2:
                yield self._best_of(moves.blends(theta, rng, _DRAWS_PER_MOVE), theta)
            else:
                drawn = moves.partial_draws(theta, rng, _DRAWS_PER_MOVE)
                yield self._best_of(drawn, theta)
