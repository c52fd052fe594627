"""Connections as users write them, to positions of sources."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._checks import look_up, unknown_name
from ..models.circuit import Network, Pair
from ..models.masses import get_neural_mass
from ..models.neural_mass import NeuralMass
from .conditions import Design

_ARROW = re.compile("<->|->")
# A kind, with or without the detail, the place and the effect that make it a name.
_PARAMETER = re.compile(r"\w+( \([^()]+\))?(: .+| \[.+\])?")
_FORMS = "Write 'A -> B', 'A <-> B' or ('A', 'B')."


def _is_pair(item: Any) -> bool:
    return (
        isinstance(item, tuple | list)
        and len(item) == 2
        and all(isinstance(end, str) for end in item)
    )


def _as_items(connections: Any) -> list[Any]:
    """List the connections; one alone need not be wrapped in a list."""
    if connections is None:
        return []
    if isinstance(connections, str):
        return [connections]
    if isinstance(connections, tuple) and _is_pair(connections):
        return (
            [connections]
            if not any(map(_ARROW.search, connections))
            else [*connections]
        )
    if not isinstance(connections, Collection) or isinstance(connections, Mapping):
        raise TypeError(f"Connections must be a list; got {connections!r}. {_FORMS}")
    # A set has no order of its own, and the same call must give the same result.
    return (
        sorted(connections, key=str) if isinstance(connections, set) else [*connections]
    )


def _readings(item: Any) -> list[tuple[str, str, bool]]:
    """Give each (source, target, is_mutual) that it can mean; names may hold arrows."""
    if _is_pair(item):
        return [(item[0], item[1], False)]
    if not isinstance(item, str):
        return []
    splits = [
        (item[: arrow.start()].strip(), item[arrow.end() :].strip(), arrow[0] == "<->")
        for arrow in _ARROW.finditer(item)
    ]
    return [split for split in splits if split[0] and split[1]]


def mentioned_names(*groups: Any) -> set[str]:
    """Give the names in lists of connections, before the sources are known."""
    items = [item for group in groups for item in _as_items(group)]
    return {name for item in items for ends in _readings(item) for name in ends[:2]}


def parse_connections(
    connections: Any, names: Sequence[str], *, allow_self: bool = False
) -> list[Pair]:
    """Give the distinct ``(source, target)`` positions, in the order written.

    Parameters
    ----------
    connections : list | None
        Connections as ``"A -> B"``, ``"A <-> B"`` or ``("A", "B")``.
    names : sequence of str
        The names of the sources.
    allow_self : bool
        Whether to accept ``"A -> A"``.

    Returns
    -------
    list of tuple
        The positions in ``names`` of each connection's source and target.

    See Also
    --------
    mne_dcm.extending.parse_modulations : The same for the connections of each effect.

    Examples
    --------
    >>> from mne_dcm.extending import parse_connections
    >>> parse_connections(["B -> A", "B <-> C"], ["A", "B", "C"])
    [(1, 0), (1, 2), (2, 1)]
    """
    positions = {name.strip(): index for index, name in enumerate(names)}
    positions.update({name: index for index, name in enumerate(names)})
    pairs: list[Pair] = []
    for item in _as_items(connections):
        readings = _readings(item)
        valid = [ends for ends in readings if set(ends[:2]) <= positions.keys()]
        if not valid and len(readings) == 1:
            missing = next(end for end in readings[0][:2] if end not in positions)
            raise unknown_name("source", missing, names)
        if len(valid) != 1:
            raise ValueError(f"Malformed connection {item!r}. {_FORMS}")
        source, target, is_mutual = valid[0]
        pair = positions[source], positions[target]
        if pair[0] == pair[1] and not allow_self:
            raise ValueError(
                f"The connection {item!r} joins a source to itself. Remove it: what "
                "happens within a source is always part of the model."
            )
        pairs += [pair, pair[::-1]] if is_mutual else [pair]
    return list(dict.fromkeys(pairs))


def parse_modulations(
    modulations: Mapping[Any, Any] | None,
    design: Design,
    names: Sequence[str],
    present: Iterable[Pair],
) -> dict[str, list[Pair]]:
    """Give the pairs that each effect of the design changes; ``(i, i)`` is allowed.

    Parameters
    ----------
    modulations : dict | None
        The connections of each effect, as the user wrote them.
    design : Design
        The effects, such as an estimator's ``design_``.
    names : sequence of str
        The names of the sources.
    present : iterable of tuple
        The model's connections. An effect on any other pair of sources is refused.

    Returns
    -------
    dict of list
        By effect, the positions in ``names`` of each source and target.

    See Also
    --------
    mne_dcm.extending.parse_connections : The same for the model's connections.
    mne_dcm.extending.Design : The effects.
    """
    allowed, parsed = set(present), {}
    for effect, key in zip(design.effects, design.keys, strict=True):
        parsed[effect] = parse_connections(
            (modulations or {})[key], names, allow_self=True
        )
        for source, target in parsed[effect]:
            if source != target and (source, target) not in allowed:
                raise ValueError(
                    f"The effect {key!r} modulates '{names[source]} -> "
                    f"{names[target]}', which is absent. Add that connection to the "
                    "model or remove it from modulations."
                )
    return parsed


def is_parameter_key(item: Any, names: Sequence[str]) -> bool:
    """Tell a parameter's name or kind from a connection between these sources."""
    known = {name.strip() for name in names}
    is_connection = any(set(ends[:2]) <= known for ends in _readings(item))
    if is_connection or not isinstance(item, str):
        return False
    return bool(_PARAMETER.fullmatch(item)) or any(
        item.endswith(f": {name}") for name in names
    )


def _parse_ties(tie: Any) -> list[list[str]]:
    """Give each tie's keys; one tuple of keys need not be wrapped in a list."""
    is_one = isinstance(tie, tuple) and all(isinstance(key, str) for key in tie)
    groups = [tie] if isinstance(tie, str) or is_one and tie else tie or []
    is_listed = isinstance(groups, list | tuple)
    if is_listed:
        groups = [[group] if isinstance(group, str) else group for group in groups]
    if not is_listed or not all(
        isinstance(keys, list | tuple)
        and keys
        and all(isinstance(k, str) for k in keys)
        for keys in groups
    ):
        raise TypeError(
            "tie must list kinds, or tuples of names as in [('tau_e: A', 'tau_e: B')]; "
            f"got {tie!r}."
        )
    return [list(keys) for keys in groups]


def _parse_mirror(mirror: Any, names: Sequence[str]) -> list[Pair]:
    items = [mirror] if _is_pair(mirror) else mirror or []
    if not isinstance(items, list | tuple) or not all(map(_is_pair, items)):
        raise TypeError(
            f"mirror must list pairs of sources, as in [('lA', 'rA')]; got {mirror!r}."
        )
    ends = [name for pair in items for name in pair]
    for name in ends:
        if ends.count(name) > 1:
            raise ValueError(
                f"mirror names {name!r} twice. Give each source one other as its image."
            )
    return [
        (look_up("source", a, names), look_up("source", b, names)) for a, b in items
    ]


def parse_network(
    names: Sequence[str],
    model: str | NeuralMass,
    pathways: Mapping[str, Any],
    modulations: Mapping[Any, Any] | None,
    design: Design,
    local_delay: float | None = None,
    *,
    tie: Any = None,
    mirror: Any = None,
) -> Network:
    """Describe a network of neural masses from connections by kind of pathway."""
    mass = get_neural_mass(model)
    if local_delay is not None:
        mass = replace(mass, local_delay=local_delay)
    parsed = {kind: parse_connections(items, names) for kind, items in pathways.items()}
    present = [pair for pairs in parsed.values() for pair in pairs]
    connections: dict[Any, list[Any]] = {}
    changes = []
    for effect, key in zip(design.effects, design.keys, strict=True):
        given = (modulations or {})[key]
        # A tuple of two strings is a connection only if it names a source.
        is_listed = _is_pair(given) and set(given).isdisjoint(names)
        items = list(given) if is_listed else _as_items(given)
        keys = [item for item in items if is_parameter_key(item, names)]
        connections[key] = [item for item in items if item not in keys]
        changes += [(effect, item) for item in keys]
    effects = parse_modulations(connections, design, names, present)
    likeness = _parse_ties(tie), _parse_mirror(mirror, names)
    return Network(mass, list(names), parsed, effects, changes, *likeness)
