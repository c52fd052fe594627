"""Networks of neural masses with known values, as the simulators take them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_number
from ..inputs import Conditions, parse_connections, parse_network
from ..inputs.connections import is_parameter_key
from ..models.circuit import Circuit
from ..models.effects import changed_rows, effect_name
from ..models.neural_mass import NeuralMass
from ..models.parameters import ParameterTable


@dataclass(frozen=True)
class KnownNetwork:
    """A circuit, its true parameters, and the effects (n_conditions, n_effects).

    ``sizes`` holds ``(effect, key, size)`` for effects by a parameter's name or kind.
    """

    circuit: Circuit
    theta: np.ndarray
    conditions: Conditions
    effects: np.ndarray
    sizes: list[tuple[str, str, float]]

    def extended(self, table: ParameterTable) -> np.ndarray:
        """Give the true parameters of a table that goes on after the circuit's."""
        theta = table.prior().mean
        _assign_effects(theta, table, self.sizes)
        theta[: len(self.theta)] = self.theta
        return theta


def _assign_effects(
    theta: np.ndarray, table: ParameterTable, sizes: list[tuple[str, str, float]]
) -> None:
    names = table.names
    for effect, key, size in sorted(sizes, key=lambda item: item[1] in names):
        for rows in changed_rows(table, key):
            row = names.index(effect_name(table, effect, rows))
            theta[row] = table[row].from_physical(size)


def epoch_size(sfreq: Any, duration: Any) -> tuple[float, int]:
    """Give the checked rate in Hz, and the samples in an epoch."""
    rate = check_number("sfreq", sfreq, above=0)
    return rate, round(check_number("duration", duration, minimum=2 / rate) * rate)


def one_or_each(name: str, given: Any, count: int, minimum: float = 0) -> np.ndarray:
    """Give ``count`` numbers, from so many or from one for all."""
    values = [check_number(name, value, minimum=minimum) for value in np.ravel(given)]
    if len(values) not in (1, count):
        raise ValueError(f"{name} must hold 1 or {count} values; got {given!r}.")
    return np.resize(values, count)


def specify_network(
    sources: Sequence[str],
    model: str | NeuralMass,
    pathways: Mapping[str, Any],
    *,
    delays: Mapping[Any, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    conditions: Sequence[str] | None = None,
    modulations: Mapping[str, Mapping[Any, float]] | None = None,
    local_delay: float | None = None,
) -> KnownNetwork:
    """Read a simulator's arguments; see :func:`simulate_network` for their meaning."""
    names = [sources] if isinstance(sources, str) else list(sources)
    if not names or len(set(names)) != len(names):
        raise ValueError(f"sources must hold distinct names; got {sources!r}.")
    modulations = modulations or {}
    if not all(isinstance(changes, Mapping) for changes in modulations.values()):
        raise TypeError(
            "modulations must give log ratios, as in {'closed': {'A -> B': 0.5}}; "
            f"got {modulations!r}."
        )
    split = Conditions.from_names(conditions or ["baseline", *modulations])
    changed = {effect: list(changes) for effect, changes in modulations.items()}
    design = split.design(changed)
    listed = {
        kind: list(items) if isinstance(items, Mapping) else items
        for kind, items in pathways.items()
    }
    circuit = Circuit(parse_network(names, model, listed, changed, design, local_delay))
    table = circuit.table
    theta = np.zeros(len(table))

    def assign(values: Mapping[Any, float], effect: str = "", kind: str = "") -> None:
        for connection, value in values.items():
            for pair in parse_connections([connection], names, allow_self=True):
                if effect:
                    for changed in circuit.modulated_rows(pair):
                        row = table.names.index(effect_name(table, effect, changed))
                        theta[row] = table[row].from_physical(value)
                    continue
                source, target = (names[index] for index in pair)
                rows = table.find(source=source, target=target, kind=kind, effect="")
                if not len(rows):
                    raise ValueError(f"{connection!r} is absent. Add that connection.")
                # A strength is shared out over its projections as their priors are.
                share = table[rows[0]].scale / sum(table[row].scale for row in rows)
                theta[rows] = table[rows[0]].from_physical(value) + np.log(share)

    for kind, items in {**pathways, "delay": delays}.items():
        if isinstance(items, Mapping):
            assign(items, kind=kind)
    by_effect = {str(effect): changes for effect, changes in modulations.items()}
    sizes = [
        (effect, key, size)
        for effect, changes in by_effect.items()
        for key, size in changes.items()
        if is_parameter_key(key, names)
    ]
    _assign_effects(theta, table, sizes)
    for effect, changes in by_effect.items():
        links = {k: v for k, v in changes.items() if not is_parameter_key(k, names)}
        assign(links, effect)
    for row, value in table.assigned(parameters or {}):
        theta[row] = table[row].from_physical(value)
    return KnownNetwork(circuit, theta, split, design.matrix, sizes)
