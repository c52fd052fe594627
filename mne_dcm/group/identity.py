"""Which subject a name means, and which subjects have the same data."""

import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..estimators.origins import signs_data
from ..features.base import Signature
from .stored import StoredModel


def _plain(name: Any) -> Any:
    """Make 1, 1.0, "1", "001" and "sub-01" one name."""
    if isinstance(name, tuple):
        return tuple(map(_plain, name))
    if isinstance(name, numbers.Real):
        return name
    text = str(name).strip().removeprefix("sub-")
    return int(text.partition(".")[0]) if re.fullmatch(r"\d+(\.0)?", text) else text


def _bids_subject(name: Any) -> Any:
    """Take the subject from a name such as "sub-01_task-rest"."""
    found = re.search(r"(?<![^\W_])sub-([^\W_]+)", str(name))
    return _plain(found[1] if found and not isinstance(name, tuple) else name)


def _only_number(name: Any) -> Any:
    """Take the number from a name such as "S01"."""
    found = re.fullmatch(r"\D*(\d+)\D*", name) if isinstance(name, str) else None
    return int(found[1]) if found else _plain(name)


def _itself(name: Any) -> Any:
    return name


# Only one side is ever shortened: "pat01" is not "con01", nor one session another.
_READINGS: list[tuple[Callable[[Any], Any], Callable[[Any], Any]]] = [
    (_itself, _itself),
    (_plain, _plain),
    (_bids_subject, _plain),
    (_plain, _bids_subject),
    (_only_number, _plain),
    (_plain, _only_number),
]


def find_subjects(names: Sequence[Any], known: Iterable[Any]) -> list[int | None]:
    """Give each name's place among the known ones; None if it has no single one.

    All names are read in one way: the most literal that places most of them.
    """
    known, attempts = list(known), []
    for read_name, read_known in _READINGS:
        places: dict[Any, int | None] = {}
        for place, key in enumerate(map(read_known, known)):
            places[key] = None if key in places else place
        found = [places.get(read_name(name)) for name in names]
        attempts.append([p if found.count(p) == 1 else None for p in found])
        if None not in attempts[-1]:
            break
    return min(attempts, key=lambda found: found.count(None))


def repeated_data(subjects: Sequence[Any], items: Sequence[Any]) -> list[str]:
    """Warn of subjects whose fits, signatures or rows of evidence are the same."""
    groups: list[list[int]] = []
    for index, item in enumerate(items):
        for group in groups:
            if _are_same(items[group[0]], item):
                group.append(index)
                break
        else:
            groups.append([index])
    repeats = [
        " and ".join(repr(subjects[index]) for index in group)
        for group in groups
        if len(group) > 1
    ]
    message = (
        f"The subjects {'; '.join(repeats)} have the same data, which a group result "
        "counts more than once. Check their files, and keep only one."
    )
    return [message] if repeats else []


def _are_same(one: Any, other: Any) -> bool:
    if isinstance(one, StoredModel) and isinstance(other, StoredModel):
        if signs_data(one.signature_) or signs_data(other.signature_):
            return _are_same(one.signature_, other.signature_)
        return _are_same([one.free_energy_], [other.free_energy_]) and np.array_equal(
            one.posterior_.mean, other.posterior_.mean
        )
    if isinstance(one, Signature) and isinstance(other, Signature):
        return signs_data(one) and one.difference(other) is None
    # Evidences that are rounded can agree by chance.
    is_row = isinstance(one, list)
    return is_row and one == other and all(round(value, 3) != value for value in one)
