"""The sign of each source's signal, as a discrete unknown.

Reversing one signal adds half a turn to its phase, which a network with the opposite
direction mimics well. A fit that trusted the signs would then be confidently wrong.
"""

from collections.abc import Iterator, Sequence
from math import comb

import numpy as np

from ...models.circuit import Network, Pair
from .coherence import coherency


class Polarities:
    """The prior over signs, of which only those within a connected group matter.

    ``agreement`` is the probability that a connected pair has the same polarity. In a
    larger group each sign that departs from the majority costs the same odds.
    """

    def __init__(
        self, network: Network, agreement: float, joined: Sequence[Pair] = ()
    ) -> None:
        self._odds = (1 - agreement) / agreement
        # For each source, the first source of its group.
        self.groups = np.arange(len(network.source_names))
        for pairs in (*network.connections.values(), joined):
            for pair in pairs:
                ends = self.groups[list(pair)]
                self.groups[self.groups == ends.max()] = ends.min()

    def canonical(self, signs: np.ndarray) -> np.ndarray:
        """Give the equivalent signs in which each group's first source is positive."""
        return signs * signs[self.groups] if self._odds else np.ones(len(signs))

    def log_prior(self, signs: np.ndarray) -> float:
        """Give the log probability of the signs and their equivalents."""
        total = 0.0
        for first in set(self.groups.tolist()):
            members = signs[self.groups == first]
            size = len(members)
            weights = [self._odds ** min(n, size - n) for n in range(size + 1)]
            norm = sum(comb(size, n) * weight for n, weight in enumerate(weights)) / 2
            total += np.log(weights[np.count_nonzero(members < 0)] / norm)
        return float(total)

    def neighbours(self, signs: np.ndarray) -> Iterator[np.ndarray]:
        """Give the distinct signs that are one reversal away, and those as recorded."""
        seen = {tuple(self.canonical(signs))}
        for other in [*(signs * (1 - 2 * np.eye(len(signs)))), np.ones(len(signs))]:
            if (key := tuple(self.canonical(other))) not in seen:
                seen.add(key)
                yield np.array(key)


def agreeing_signs(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Give the polarities under which two sets of cross-spectra agree most in phase."""
    agreement = np.sum(coherency(predicted) * coherency(observed).conj(), axis=0).real
    np.fill_diagonal(agreement, 0)
    signs = np.ones(len(agreement))
    # Join the sources one at a time, the most decided first.
    joined = [int(abs(agreement).sum(axis=1).argmax())]
    while len(joined) < len(signs):
        votes = agreement[:, joined] @ signs[joined]
        decided = abs(votes)
        decided[joined] = -1
        joined.append(int(decided.argmax()))
        signs[joined[-1]] = -1.0 if votes[joined[-1]] < 0 else 1.0
    return signs
