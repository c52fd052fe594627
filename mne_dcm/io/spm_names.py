"""Readable names for the entries of SPM's parameter structures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..models.parameters import LOG_RATIO, Parameter, ParameterTable

# The files do not hold the constants that these parameters multiply.
_RELATIVE = "times SPM's default"
# SPM has no zero for a strength, and fixes its logarithm at or under this instead.
ABSENT = -4.0
_PATHWAYS = {
    3: [("forward", ""), ("backward", ""), ("lateral", "")],
    4: [("forward", "1"), ("forward", "2"), ("backward", "1"), ("backward", "2")],
}
_MASS_FIELDS = {
    "T": "time_constant",
    "G": "synaptic_gain",
    "H": "intrinsic",
    "S": "firing",
    "D": "delay",
    "C": "input",
    "R": "input_shape",
    "a": "innovation",
    "b": "common_noise",
    "c": "channel_noise",
    "d": "innovation_shape",
    "f": "filter",
    "L": "lead_field",
    "Lpos": "position",
    "J": "share",
}
_POSITIVE = ("T", "G", "H", "S", "D", "C")
_BY_SOURCE = ("T", "G", "C")
_PHASE_FIELDS = {"As": "sin", "Ac": "cos", "Bs": "sin", "Bc": "cos"}


def texts(value: Any) -> list[str]:
    """Give a string, or the strings in a cell array."""
    if isinstance(value, str):
        return [value]
    items = list(value.ravel("F")) if isinstance(value, np.ndarray) else []
    return [item for item in items if isinstance(item, str)]


@dataclass(frozen=True)
class Entry:
    """One number: the fields and cells that lead to its array, and its place there."""

    path: tuple[Any, ...]
    index: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def field(self) -> str:
        """The outermost field."""
        return self.path[0] if self.path and isinstance(self.path[0], str) else "p"

    @property
    def cell(self) -> int | None:
        """Its place in the field's cell array, if the field is one."""
        return (
            self.path[1]
            if len(self.path) == 2 and isinstance(self.path[1], int)
            else None
        )

    @property
    def address(self) -> str:
        """As MATLAB would index it, such as ``A{1}(2,1)``."""
        steps = [f".{s}" if isinstance(s, str) else f"{{{s + 1}}}" for s in self.path]
        place = ",".join(str(index + 1) for index in self.index)
        return f"{''.join(steps).lstrip('.')}({place})"

    def detail(self, first_axis: int = 0) -> str:
        """Give its place along the axes that are longer than one."""
        steps = [s if isinstance(s, str) else s + 1 for s in self.path[1:]]
        axes = list(zip(self.index, self.shape, strict=True))[first_axis:]
        return ", ".join(
            map(str, steps + [index + 1 for index, size in axes if size > 1])
        )


class Namer:
    """Names a structure's entries. SPM's matrices are [target, source]."""

    def __init__(
        self, layout: Any, *, analysis: str, sources: list[str], effects: list[str]
    ) -> None:
        fields = layout if isinstance(layout, dict) else {}
        coupling: Any = fields.get("A", fields.get("As"))
        is_cell = isinstance(coupling, np.ndarray) and coupling.dtype.kind == "O"
        self._pathways = _PATHWAYS.get(coupling.size, []) if is_cell else []
        # Old files do not say what they are, but their fields do.
        if self._pathways:
            guess = "CSD" if "a" in fields else "ERP"
        elif "As" in fields:
            guess = "PHA"
        elif "transit" in fields:
            guess = "fMRI"
        else:
            guess = "IND" if {"A", "K"} <= fields.keys() else ""
        self.analysis = analysis or guess
        self._family = "mass" if self._pathways else guess or analysis
        matrix = coupling.flat[0] if is_cell and coupling.size else coupling
        self._n_states = len(matrix) if isinstance(matrix, np.ndarray) else 0
        is_modal = self._family == "IND"
        if is_modal and (not sources or self._n_states % len(sources)):
            self._family = ""
        elif self._n_states and not is_modal and len(sources) != self._n_states:
            sources = [""] * self._n_states
        self.sources, self._effects = (
            _distinct(sources, "source"),
            _distinct(effects, "effect"),
        )

    def table(
        self, entries: Sequence[Entry], means: np.ndarray, variances: np.ndarray
    ) -> ParameterTable:
        """Describe every entry, with its prior."""
        rows = []
        for entry, mean, variance in zip(entries, means, variances, strict=True):
            row = replace(self._describe(entry), mean=mean, variance=variance)
            if row.link == "log" and not variance and mean <= ABSENT:
                row = replace(row, scale=0.0)
            rows.append(row)
        # An effect takes the kind of the connection that it scales, if there is one.
        kinds: dict[tuple[str, str], set[str]] = {}
        for row in rows:
            if row.variance and row.kind in ("forward", "backward", "lateral"):
                kinds.setdefault((row.source, row.target), set()).add(row.kind)
        for index, row in enumerate(rows):
            scaled = kinds.get((row.source, row.target), set())
            if row.kind == "modulation" and len(scaled) == 1:
                rows[index] = replace(row, kind=min(scaled))
        return ParameterTable(rows)

    def _effect(self, number: int) -> str:
        known = number < len(self._effects)
        return self._effects[number] if known else f"effect {number + 1}"

    def _describe(self, entry: Entry) -> Parameter:
        plain = Parameter(entry.field, detail=entry.detail(), link="identity")
        if self._family == "mass":
            return self._of_mass(entry, plain)
        is_square = entry.shape[:2] == (self._n_states, self._n_states)
        if not is_square or self._family not in ("PHA", "IND", "fMRI"):
            return plain
        n_sources, layer = len(self.sources), (*entry.index, 0)[2]
        (to_mode, target), (mode, source) = (
            divmod(i, n_sources) for i in entry.index[:2]
        )
        row = replace(
            plain, source=self.sources[source], target=self.sources[target], detail=""
        )
        effect = self._effect(layer if entry.cell is None else entry.cell)
        effect = effect if entry.field.startswith("B") else ""
        if self._family == "PHA" and entry.field in _PHASE_FIELDS:
            kind = _PHASE_FIELDS[entry.field]
            return replace(row, kind=kind, order=layer + 1, effect=effect)
        if entry.field not in ("A", "B"):
            return plain
        detail = f"mode {mode + 1} to {to_mode + 1}" if self._family == "IND" else ""
        return replace(row, kind="coupling", detail=detail, effect=effect)

    def _of_mass(self, entry: Entry, plain: Parameter) -> Parameter:
        field, cell, names = entry.field, entry.cell, self.sources
        row = replace(plain, kind=_MASS_FIELDS.get(field, field))
        if field in _POSITIVE or field == "A":
            row = replace(row, link="log", unit=_RELATIVE)
        if field in ("A", "B", "D") and entry.shape == (len(names), len(names)):
            target, source = (names[index] for index in entry.index)
            row = replace(row, source=source, target=target, detail="")
            if field == "A" and cell is not None:
                kind, detail = self._pathways[cell]
                return replace(row, kind=kind, detail=detail)
            if field == "B":
                effect = self._effect(cell or 0)
                return replace(row, kind="modulation", effect=effect, unit=LOG_RATIO)
        elif field in _BY_SOURCE and entry.shape[0] == len(names):
            return replace(row, source=names[entry.index[0]], detail=entry.detail(1))
        return row


def _distinct(names: list[str], what: str) -> list[str]:
    """Add a number to the names that are empty or repeated."""
    return [
        name if name and names.count(name) == 1 else f"{name or what} {index + 1}"
        for index, name in enumerate(names)
    ]
