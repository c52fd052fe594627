"""The Fourier terms that each connection may have, and the sets to choose among.

The general form leaves out a term that turns by 0.4 cycles or more in one of its
target's steps, because the target's phase can hardly show it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from .network import differences

FORMS = ("difference", "general")

# Cycles of a term in a step. At a half it meets its alias, and its band's edge.
_FASTEST = 0.4


@dataclass(frozen=True)
class Terms:
    """The candidate terms of some connections.

    ``edges`` holds (source, target, p, q) rows, connection by connection, each with up
    to ``n_orders`` harmonics of ``p * source - q * target``. For each connection,
    ``options`` is (n_options, n_own_edges): the harmonics of each edge in each
    option, from none to all. ``orders`` holds the order by which each option is known.
    """

    edges: np.ndarray
    n_orders: int
    targets: np.ndarray
    options: list[np.ndarray]
    orders: list[np.ndarray]

    def onto(self, target: int) -> "Terms":
        """Keep the connections with one target."""
        own = np.flatnonzero(self.targets == target)
        return Terms(
            np.ascontiguousarray(self.edges[self.edges[:, 1] == target]),
            self.n_orders,
            self.targets[own],
            [self.options[index] for index in own],
            [self.orders[index] for index in own],
        )

    def choices(self, orders: np.ndarray) -> np.ndarray:
        """Give each connection's largest option within an order; -1 stays -1."""
        within = [
            np.flatnonzero(o <= m) for o, m in zip(self.orders, orders, strict=True)
        ]
        return np.array([own.max(initial=-1) for own in within], dtype=int)

    @property
    def fullest(self) -> np.ndarray:
        """The choices that leave out no term."""
        return np.array([len(own) - 1 for own in self.options], dtype=int)


def harmonics_in_use(options: Sequence[np.ndarray], choices: np.ndarray) -> np.ndarray:
    """Give the number of harmonics of each edge, for an option of each connection."""
    chosen = [own[choice] for own, choice in zip(options, choices, strict=True)]
    return np.concatenate([np.zeros(0, dtype=int), *chosen])


def difference_terms(links: np.ndarray, max_order: int) -> Terms:
    """Give the harmonics of each link's own phase difference."""
    orders, count = np.arange(max_order + 1), len(links)
    return Terms(
        links, max_order, links[:, 1], [orders[:, None]] * count, [orders] * count
    )


def general_terms(
    links: np.ndarray,
    max_order: int,
    freqs: np.ndarray | None = None,
    steps: np.ndarray | None = None,
) -> Terms:
    """Give each link's terms in both phases, as far as its target's step shows them.

    The options are the terms up to a multiple of each phase, and the harmonics of the
    link's own phase difference. Without ``freqs`` no term is left out.
    """
    multiples = np.array(
        list(product(range(1, max_order + 1), range(-max_order, max_order + 1)))
    )
    edges, options, orders = [np.zeros((0, 4), dtype=np.int64)], [], []
    for source, target, *ratio in links:
        own = np.column_stack(
            [np.tile([source, target], (len(multiples), 1)), multiples]
        )
        if freqs is not None and steps is not None:
            own = own[abs(differences(freqs, own)) * steps[target] < _FASTEST]
        p, q = own[:, 2], own[:, 3]
        bounds = list(product(range(max_order + 1), repeat=2))
        masks = [(p <= a) & (abs(q) <= b) for a, b in bounds]
        masks += [mask & (p * ratio[1] == q * ratio[0]) for mask in masks]
        sizes = np.maximum(p, abs(q))
        ranked = sorted(
            {(sizes[mask].max(initial=0), mask.sum(), *mask.tolist()) for mask in masks}
        )
        edges.append(own)
        options.append(np.array(ranked, dtype=int)[:, 2:])
        orders.append(np.array(ranked, dtype=int)[:, 0])
    return Terms(np.concatenate(edges), 1, links[:, 1], options, orders)
