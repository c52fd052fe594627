"""A network of neural masses, laid out as flat arrays for compiled kernels."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._checks import unknown_name
from .._saveable import saveable
from .conductance import Filters, Membranes
from .effects import Effects, add_effects, changed_rows
from .neural_mass import Constant, NeuralMass, Projection
from .parameters import Parameter, ParameterTable

Pair = tuple[int, int]
# A value at the prior median, and the row that scales it (-1 for none).
_Value = tuple[float, int]


@saveable
@dataclass(frozen=True)
class Network:
    """Which sources there are, and what joins and modulates them.

    ``connections`` holds ``(source, target)`` positions by kind of pathway, and
    ``modulations`` by effect; there ``(i, i)`` stands for the source's own gain.
    ``changes`` holds further ``(effect, key)``, where a key is a parameter's name or
    kind; every effect is in ``modulations``, if only with no pair. Each of ``ties``
    holds keys that are one parameter, and ``mirror`` holds homologous sources.
    """

    mass: NeuralMass
    source_names: list[str]
    connections: Mapping[str, Sequence[Pair]]
    modulations: Mapping[str, Sequence[Pair]]
    changes: Sequence[tuple[str, str]] = ()
    ties: Sequence[Sequence[str]] = ()
    mirror: Sequence[Pair] = ()


class Quantities(NamedTuple):
    """The physical values in a circuit, or anything indexed as they are."""

    weights: np.ndarray  # Per edge, signed.
    delays: np.ndarray  # Per edge, in s.
    time_constants: np.ndarray  # Per synapse, in s.
    gains: np.ndarray  # Per synapse.


class Circuit:
    """Synapses and edges of a network, and how parameters set their values.

    Synapse ``k`` adds ``v`` to population ``synapse_population[k]``, where
    ``tau v'' = gain * input - 2 v' - v / tau``. Its input is any drive plus, for each
    edge with ``edge_synapse[e] == k``, the weight times the delayed firing of
    population ``edge_origin[e]``. Population ``p`` of source ``i`` has the index
    ``i * len(mass.populations) + p``. With ``membranes``, the synapses are
    conductances instead. Source ``i`` is driven at the synapses ``input_synapses[i]``.

    Every value is ``base * exp(loadings @ theta)``, in the order of ``Quantities``,
    which ``conductance.Values`` continues.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.mass = network, network.mass
        mass, names = network.mass, network.source_names
        self.n_sources = len(names)
        self.n_populations = self.n_sources * len(mass.populations)
        self.resting_slope = mass.resting_slope
        self.table = ParameterTable()
        # Per edge: synapse, origin, weight, its row, delay, its row (-1 for none).
        self._edges: list[tuple[int, int, float, int, float, int]] = []
        # The rows that an effect on a pair adds to.
        self._modulated: dict[Pair, dict[str, list[int]]] = {}
        self._add_connections()
        sources = [self._add_source(i) for i in range(len(names))]
        local = [value for part in zip(*sources, strict=True) for value in chain(*part)]
        base, rows = np.transpose(local)
        edges = np.array(self._edges).reshape(-1, 6).T
        self.edge_synapse, self.edge_origin = edges[:2].astype(np.int64, order="C")
        self.synapse_population = np.array(
            [
                self._population(i, synapse.population)
                for i in range(len(names))
                for synapse in mass.synapses.values()
            ],
            np.int64,
        )
        self.input_synapses = np.array(
            [[self._synapse(i, n) for n in mass.inputs] for i in range(len(names))],
            np.int64,
        )
        self.wiring = self.edge_synapse, self.edge_origin, self.synapse_population
        self.membranes = Membranes(mass, *self.wiring) if mass.membranes else None
        weights = [mass.output.get(name, 0.0) for name in mass.populations]
        self.output = np.kron(np.eye(len(names)), weights)
        self.base = np.concatenate([edges[2], edges[4], base])
        rows = np.concatenate([edges[3], edges[5], rows]).astype(int)
        self._effects = self._add_effects()
        self._baseline = (rows[:, None] == np.arange(len(self.table))).astype(float)
        places = self.split(np.arange(len(rows)))
        # A convolution synapse is two filters with the same time constant.
        self._filter_values = np.concatenate([*places[:3], *places[2:]])

    def _synapse(self, source: int, name: str) -> int:
        synapses = list(self.mass.synapses)
        return source * len(synapses) + synapses.index(name)

    def _population(self, source: int, name: str) -> int:
        populations = self.mass.populations
        return source * len(populations) + populations.index(name)

    def _add_row(self, kind: str, pair: Pair, prior: Constant, detail: str = "") -> int:
        source, target = (self.network.source_names[index] for index in pair)
        return self.table.add(
            Parameter(
                kind,
                source,
                target,
                detail=detail,
                unit=prior.unit,
                scale=prior.value,
                variance=prior.variance,
            )
        )

    def _add_edge(
        self, projection: Projection, pair: Pair, row: int, delay: float, delay_row: int
    ) -> None:
        synapse = self._synapse(pair[1], projection.synapse)
        origin = self._population(pair[0], projection.origin)
        weight = projection.factor * self.table[row].scale
        self._edges.append((synapse, origin, weight, row, delay, delay_row))

    def _add_connections(self) -> None:
        mass, pending = self.mass, []
        for kind, pairs in self.network.connections.items():
            projections = getattr(mass, kind)
            if pairs and not projections:
                raise ValueError(f"The mass {mass.name!r} has no {kind} connections.")
            strengths = list(dict.fromkeys(item.strength for item in projections))
            for pair in pairs:
                rows = {
                    name: self._add_row(
                        kind, pair, mass.constants[name], name * (len(strengths) > 1)
                    )
                    for name in strengths
                }
                self._modulated.setdefault(pair, {})[kind] = list(rows.values())
                pending += [(item, pair, rows[item.strength]) for item in projections]
        delays = {
            pair: self._add_row("delay", pair, mass.delay) for pair in self._modulated
        }
        for projection, pair, row in pending:
            self._add_edge(projection, pair, row, mass.delay.value, delays[pair])

    def _add_source(self, source: int) -> list[list[_Value]]:
        """Add a source's rows and edges, and give its other values part by part."""
        mass, pair = self.mass, (source, source)
        rows = {
            name: self._add_row(name, pair, mass.constants[name])
            for name in mass.local_constants
        }
        self._modulated[pair] = {mass.self_effect: [rows[mass.self_effect]]}
        for item in mass.local:
            is_recurrent = mass.synapses[item.synapse].population == item.origin
            delay = 0.0 if is_recurrent else mass.local_delay
            self._add_edge(item, pair, rows[item.strength], delay, -1)

        def values(names: Iterable[str | None], absent: float = 0.0) -> list[_Value]:
            return [
                (mass.constants[name].value, rows[name]) if name else (absent, -1)
                for name in names
            ]

        synapses = mass.synapses.values()
        parts = [
            values(synapse.time_constant for synapse in synapses),
            values((synapse.gain for synapse in synapses), absent=1.0),
        ]
        if mass.membranes:
            membranes = [mass.membranes[name] for name in mass.populations]
            parts += [
                values(synapse.tonic for synapse in synapses),
                values(synapse.block for synapse in synapses),
                values(membrane.capacitance for membrane in membranes),
                values(membrane.variance for membrane in membranes),
            ]
        return parts

    def modulated_rows(self, pair: Pair) -> list[list[int]]:
        """Give the rows that each effect on a pair changes, one group per pathway."""
        return list(self._modulated[pair].values())

    def _add_effects(self) -> Effects:
        """Add the effects on the circuit, and keep the keys that name none of it."""
        network, changes = self.network, []
        self._other_changes: list[tuple[str, str]] = []
        for effect, pairs in network.modulations.items():
            groups = [rows for pair in pairs for rows in self.modulated_rows(pair)]
            for key in [key for name, key in network.changes if name == effect]:
                groups += (found := changed_rows(self.table, key))
                if not found:
                    self._other_changes.append((effect, key))
            changes += [(effect, rows) for rows in groups]
        return add_effects(self.table, list(network.modulations), changes)

    def add_other_effects(
        self, table: ParameterTable, closed: Iterable[Parameter] = ()
    ) -> Effects:
        """Add the effects on the rows that follow the circuit's own in ``table``.

        Those are the rows of a drive or of noise. ``closed`` are the rows of the
        sensors, on which no effect may act.
        """
        changes, sensors = [], ParameterTable(closed)
        for effect, key in self._other_changes:
            if len(sensors.matches(key)):
                raise ValueError(
                    f"The effect {effect!r} cannot change {key!r}: the sensors see the "
                    "sources alike in every condition. Let it change the drive."
                )
            if not (groups := changed_rows(table, key)):
                rows = [r for r in table if not r.effect and r not in sensors.rows]
                known = [*(row.kind for row in rows), *(row.name for row in rows)]
                what = f"connection, parameter or kind for the effect {effect!r}:"
                raise unknown_name(what, key, dict.fromkeys(known))
            changes += [(effect, rows) for rows in groups]
        return add_effects(table, list(self.network.modulations), changes)

    def loadings(self, effects: np.ndarray) -> np.ndarray:
        """Give d log(value) / d theta, (n_values, n_parameters), in one condition.

        ``effects`` holds the condition's value of each effect of the network.
        """
        loadings = self._baseline.copy()
        self._effects.add_slopes(loadings, effects)
        return loadings

    def values(self, theta: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Give all values; ``theta`` may go on with parameters of other parts."""
        return self.base * np.exp(loadings @ theta[: loadings.shape[1]])

    def split(self, values: np.ndarray) -> Quantities:
        """Name the parts of an array whose first axis runs over the values."""
        n_edges, n_synapses = len(self.edge_synapse), len(self.synapse_population)
        middle = 2 * n_edges + n_synapses
        return Quantities(
            values[:n_edges],
            values[n_edges : 2 * n_edges],
            values[2 * n_edges : middle],
            values[middle : middle + n_synapses],
        )

    def filters(self, values: np.ndarray) -> Filters:
        """Linearise at rest."""
        if self.membranes is not None:
            return self.membranes.filters(values)
        weights, delays, taus, gains = self.split(values)
        return Filters(weights * self.resting_slope, delays, taus, taus, gains)

    def filter_slopes(
        self, values: np.ndarray, loadings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Give the slopes of the logarithms of the filters, as two sparse factors.

        The first has a column for each parameter, and then for each quantity of rest.
        The second holds those quantities' own slopes, or is None if rest cannot move.
        """
        if self.membranes is not None:
            return self.membranes.filter_slopes(values, loadings)
        return loadings[self._filter_values], None

    def coupling(self, theta: np.ndarray, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] matrices of each pathway's strength and of "delay"."""
        names = self.network.source_names
        kinds = [*self.network.connections, "delay"]
        matrices = {kind: np.zeros((len(names), len(names))) for kind in kinds}
        modulated = self._effects.apply(theta[: len(self.table)], effects)
        for row, value in zip(self.table, modulated, strict=True):
            if row.kind in matrices and not row.effect:
                pair = names.index(row.source), names.index(row.target)
                matrices[row.kind][pair] += row.to_physical(value)
        return matrices
