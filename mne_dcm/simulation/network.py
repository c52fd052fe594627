"""Networks of neural masses with known values, as the simulators take them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_number
from ..inputs import Conditions, parse_connections, parse_network
from ..models.circuit import Circuit
from ..models.neural_mass import NeuralMass


@dataclass(frozen=True)
class KnownNetwork:
    """A circuit, its true parameters, and the effects (n_conditions, n_effects)."""

    circuit: Circuit
    theta: np.ndarray
    conditions: Conditions
    effects: np.ndarray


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

    def assign(values: Mapping[Any, float], **fields: str) -> None:
        for connection, value in values.items():
            for source, target in parse_connections(
                [connection], names, allow_self=True
            ):
                rows = table.find(source=names[source], target=names[target], **fields)
                if not len(rows):
                    raise ValueError(f"{connection!r} is absent. Add that connection.")
                for row in rows:
                    theta[row] = table[row].from_physical(value)
                # A strength is shared out over its projections as their priors are.
                if table[rows[0]].link == "log":
                    total = sum(table[row].scale for row in rows)
                    theta[rows] = np.log(value / total)

    for kind, items in {**pathways, "delay": delays}.items():
        if isinstance(items, Mapping):
            assign(items, kind=kind, effect="")
    for effect, changes in modulations.items():
        assign(changes, effect=effect)
    for key, value in sorted(
        (parameters or {}).items(), key=lambda p: p[0] in table.names
    ):
        for row in table.select(key):
            theta[row] = table[row].from_physical(value)
    return KnownNetwork(circuit, theta, split, design.matrix)
