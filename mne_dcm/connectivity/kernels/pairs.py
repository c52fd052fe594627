"""The pairs of signals that a measure is asked for."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

# The built-in map, or that of a pool of threads.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_STRIP = 16  # Rows of tiles whose signals stay in the cache together.


def blocks(n_items: int, size: int) -> Iterator[slice]:
    """Cut a range into slices of at most ``size`` items, and at least one."""
    size = max(size, 1)
    return (slice(at, min(at + size, n_items)) for at in range(0, n_items, size))


@dataclass(frozen=True, eq=False)
class Pairs:
    """Positions of sources and targets, (n_pairs,) each, among ``n_signals``."""

    sources: np.ndarray
    targets: np.ndarray
    n_signals: int

    @classmethod
    def all(cls, n_signals: int) -> "Pairs":
        """List every ordered pair, row by row."""
        sources, targets = np.divmod(np.arange(n_signals**2), n_signals)
        return cls(sources, targets, n_signals)

    def __len__(self) -> int:
        return len(self.sources)

    @cached_property
    def flat(self) -> np.ndarray:
        """Positions in the raveled matrix of all pairs."""
        return self.sources * self.n_signals + self.targets

    def covers(self, share: float) -> bool:
        """Say whether so many are wanted that the whole matrix is the quicker way."""
        return len(self) >= share * self.n_signals**2

    @cached_property
    def unordered(self) -> tuple["Pairs", np.ndarray]:
        """The distinct pairs with source <= target, and each pair's place in them."""
        low = np.minimum(self.sources, self.targets)
        high = np.maximum(self.sources, self.targets)
        flat, places = np.unique(low * self.n_signals + high, return_inverse=True)
        sources, targets = np.divmod(flat, self.n_signals)
        return Pairs(sources, targets, self.n_signals), places

    @cached_property
    def tiles(self) -> tuple[np.ndarray, np.ndarray]:
        """Blocks of two by four signals that hold the pairs, either way round.

        Given are the first signals of each block, (n_tiles, 2), and each pair's place
        in the raveled (n_tiles, 2, 4). Blocks that follow one another share signals.
        """
        first, row = np.divmod(np.minimum(self.sources, self.targets), 2)
        second, column = np.divmod(np.maximum(self.sources, self.targets), 4)
        order = (first // _STRIP * self.n_signals + second) * _STRIP + first % _STRIP
        _, kept, tile = np.unique(order, return_index=True, return_inverse=True)
        corners = np.column_stack([2 * first[kept], 4 * second[kept]])
        return corners, 8 * tile + 4 * row + column

    @cached_property
    def mutual(self) -> "Pairs":
        """These pairs followed by their reverses."""
        return Pairs(
            np.concatenate([self.sources, self.targets]),
            np.concatenate([self.targets, self.sources]),
            self.n_signals,
        )

    def compact(self) -> tuple["Pairs", np.ndarray]:
        """Renumber over the signals that take part, and give their old positions."""
        used, places = np.unique([self.sources, self.targets], return_inverse=True)
        sources, targets = places.reshape(2, -1)
        return Pairs(sources, targets, len(used)), used
