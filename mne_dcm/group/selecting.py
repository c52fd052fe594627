"""The ways of naming parameters: by name, kind, connection or effect."""

from collections.abc import Iterable, Mapping
from typing import Any

from .._checks import unknown_name
from ..inputs import parse_connections
from ..models.parameters import Parameter
from .stored import StoredModel


def joins_sources(row: Parameter) -> bool:
    """Say whether a row belongs to a connection between two sources."""
    return bool(row.source and row.target) and row.source != row.target


def is_strength(row: Parameter) -> bool:
    """Say whether a model that lacks this parameter has it at zero."""
    is_connection = joins_sources(row) and row.kind != "delay"
    return is_connection or row.kind == "input" or bool(row.effect)


def is_removed(row: Parameter) -> bool:
    """Say whether a positive parameter is zero, which its logarithm cannot be."""
    return row.link == "log" and row.scale == 0


def is_absent(row: Parameter) -> bool:
    """Say whether a row only stands for something that the model lacks."""
    is_zero = row.link != "log" and not row.variance and not row.mean
    return is_removed(row) or is_zero and is_strength(row)


def as_keys(keys: Any) -> list[Any]:
    """List the keys; one alone, or one ``("A", "B")``, need not be wrapped."""
    if keys is None:
        return []
    if isinstance(keys, str | Mapping):
        return [keys]
    if not isinstance(keys, Iterable):
        raise TypeError(
            f"Give names or kinds of parameters, connections or effects; got {keys!r}."
        )
    return sorted(keys, key=str) if isinstance(keys, set) else list(keys)


def select(model: StoredModel, keys: Any) -> list[int]:
    """Give the rows that any of the keys names, in the table's order."""
    is_pair = isinstance(keys, tuple) and all(
        key in model.source_names_ for key in keys
    )
    keys = [keys] if is_pair and keys else as_keys(keys)
    return sorted({row for key in keys for row in _select_one(model, key)})


def _select_one(model: StoredModel, key: Any) -> list[int]:
    table = model.parameters_
    if isinstance(key, Mapping):
        return [
            row
            for effect, connections in key.items()
            for row in _on_connections(model, connections, str(effect))
        ]
    if not isinstance(key, str):
        return _on_connections(model, key, None)
    names = table.names
    if key in names:
        return [names.index(key)]
    effects = [row.effect for row in table if row.effect]
    for found in (
        table.find(kind=key, effect="").tolist(),
        [index for index, row in enumerate(table) if key == "effect" and row.effect],
        [index for index, row in enumerate(table) if _has_effect(row, key)],
        list(range(len(table))) * (key == "all"),
        table.matches(key).tolist(),
    ):
        if found:
            return found
    kinds = [row.kind for row in table if not row.effect]
    connection, _, effect = key.removesuffix("]").rpartition(" [")
    is_name = ": " in key and not any(": " in name for name in model.source_names_)
    if "->" in key and not is_name:
        ends_in_source = key.endswith(tuple(f" {n}" for n in model.source_names_))
        if connection and key.endswith("]") and not ends_in_source:
            return _on_connections(model, connection, effect)
        return _on_connections(model, key, None)
    known = dict.fromkeys([*kinds, *effects, *names])
    raise unknown_name("parameter, kind or effect", key, known)


def _has_effect(row: Parameter, effect: str) -> bool:
    """Match an effect, or the categorical column whose levels are effects."""
    return bool(row.effect) and effect in (row.effect, row.effect.partition("=")[0])


def _on_connections(model: StoredModel, keys: Any, effect: str | None) -> list[int]:
    """Give one effect on some connections or, for None, their strengths and effects."""
    table, sources, found = model.parameters_, model.source_names_, []
    if effect is not None and not any(_has_effect(row, effect) for row in table):
        raise unknown_name("effect", effect, {r.effect: 0 for r in table if r.effect})
    is_one = effect is None and isinstance(keys, list)
    for pair in parse_connections([keys] if is_one else keys, sources, allow_self=True):
        source, target = (sources[index] for index in pair)
        rows = [
            index
            for index, row in enumerate(table)
            if (row.source, row.target or row.source) == (source, target)
            and (row.effect or joins_sources(row) and row.kind != "delay")
            and (effect is None or _has_effect(row, effect))
            and not is_absent(row)
        ]
        if not rows:
            what = "connection" if effect is None else f"effect {effect!r} on"
            raise ValueError(
                f"The model has no {what} '{source} -> {target}'. See its summary() "
                "for what it has."
            )
        found += rows
    return found
