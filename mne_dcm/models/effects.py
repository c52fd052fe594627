"""Effects of conditions, as parameters that add to others in proportion to a design."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._saveable import saveable
from .parameters import LOG_RATIO, ParameterTable

_VARIANCE = 1 / 8
# These kinds are powers, whose logarithm changes by twice as much as an amplitude's.
_POWERS = (
    *("innovation", "innovation_pink", "pink_share"),
    *("noise_white", "noise_pink", "common_white", "common_pink"),
    *("background_aperiodic", "background_rhythm"),
    *("background_white", "background_pink"),
)


@saveable
@dataclass(frozen=True)
class Effects:
    """Each link ``(effect, row, changed)`` adds ``theta[row]`` to ``theta[changed]``.

    It does so times the condition's value of the effect with that position.
    """

    links: tuple[tuple[int, int, int], ...] = ()

    def apply(self, theta: np.ndarray, condition: np.ndarray) -> np.ndarray:
        """Give the parameters that hold at these values of the effects."""
        theta = theta.copy() if self.links else theta
        for effect, row, changed in self.links:
            theta[changed] += condition[effect] * theta[row]
        return theta

    def add_slopes(self, jacobian: np.ndarray, condition: np.ndarray) -> None:
        """Add the effects' slopes to those of the baseline rows, on the last axis."""
        for effect, row, changed in self.links:
            jacobian[..., row] += condition[effect] * jacobian[..., changed]


def changed_rows(table: ParameterTable, key: str) -> list[list[int]]:
    """Give the baseline rows that each effect on ``key`` changes; maybe none.

    A kind has an effect per source or connection. The parts of a connection change
    together, unless the key names one.
    """
    groups: dict[tuple[str, str, int], list[int]] = {}
    for index in table.matches(key).tolist():
        row = table[index]
        if not row.effect:
            groups.setdefault((row.source, row.target, row.order), []).append(index)
    return list(groups.values())


def effect_name(table: ParameterTable, effect: str, rows: Sequence[int]) -> str:
    """Give the name of the parameter by which an effect changes some rows."""
    first = table[rows[0]]
    return replace(first, effect=effect, detail=first.detail * (len(rows) == 1)).name


def add_effects(
    table: ParameterTable,
    effects: Sequence[str],
    changes: Iterable[tuple[str, list[int]]],
) -> Effects:
    """Add a parameter for each distinct ``(effect, rows)``, in the order given."""
    links: list[tuple[int, int, int]] = []
    for effect, rows in dict.fromkeys((name, tuple(rows)) for name, rows in changes):
        first = table[rows[0]]
        row = replace(
            first,
            effect=effect,
            detail=first.detail * (len(rows) == 1),
            link="identity",
            mean=0.0,
            variance=_VARIANCE * (4 if first.kind in _POWERS else 1),
        )
        if first.link == "log":
            row = replace(row, unit=LOG_RATIO, scale=1.0)
        position = table.add(row)
        links += [(effects.index(effect), position, changed) for changed in rows]
    return Effects(tuple(links))
