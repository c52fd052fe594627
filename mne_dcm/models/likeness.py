"""Parameters that are tied or mirrored, as correlations of their prior.

Each keeps its name and its row, so models with and without the likeness are nested.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from .circuit import Network
from .parameters import Likeness, Parameter, ParameterTable

_VECTORS = ("moment", "position")


def with_likeness(table: ParameterTable, network: Network) -> ParameterTable:
    """Apply a network's ties and mirror; tied rows take the prior of the first."""
    if not network.ties and not network.mirror:
        return table
    rows, links = list(table), np.zeros((len(table), len(table)), bool)
    named = []
    for keys, group in _tied_rows(table, network):
        if len(group) < 2:
            raise ValueError(
                f"The tie {tuple(keys)} names only {table[group[0]].name!r}. Name two "
                "parameters or more, or a kind that several sources have."
            )
        links[group[0], group] = True
        named += group
    tied = _first_of_groups(links)
    for index in named:
        leader = next(other for other in named if tied[other] == tied[index])
        rows[index] = table[index].like(_check_tie(table[leader], table[index]))

    names, signs = network.source_names, np.ones(len(table))
    partners = {
        names[a]: names[b] for pair in network.mirror for a, b in (pair, pair[::-1])
    }
    positions = {name: index for index, name in enumerate(table.names)}
    for index, row in enumerate(table):
        is_mirrored = row.kind in (*_VECTORS, *network.mass.constants)
        if row.describes_recording and not is_mirrored:
            continue
        source, target = (partners.get(end, end) for end in (row.source, row.target))
        other = positions.get(replace(row, source=source, target=target).name, index)
        links[index, other] = True
        if row.kind in _VECTORS and row.detail == "x" and other < index:
            signs[index] = -1
    return ParameterTable(rows, Likeness(tied, _first_of_groups(links), signs[tied]))


def _tied_rows(
    table: ParameterTable, network: Network
) -> Iterator[tuple[Sequence[str], list[int]]]:
    """Yield each tie's keys and rows; whole vectors are tied axis by axis."""
    for keys in network.ties:
        rows = list(dict.fromkeys(i for key in keys for i in table.select(key)))
        are_whole = all(len(table.select(key)) >= 3 for key in keys)
        if are_whole and all(table[i].kind in _VECTORS for i in rows):
            for axis in dict.fromkeys(table[i].detail for i in rows):
                yield keys, [i for i in rows if table[i].detail == axis]
        else:
            yield keys, rows


def _check_tie(leader: Parameter, row: Parameter) -> Parameter:
    if (row.unit, row.link) != (leader.unit, leader.link):
        raise ValueError(
            f"{leader.name!r} ({leader.unit or 'no unit'}) and {row.name!r} "
            f"({row.unit or 'no unit'}) are different quantities. Tie like with like."
        )
    return leader


def _first_of_groups(links: np.ndarray) -> np.ndarray:
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]
