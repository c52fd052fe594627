"""A network of neural masses, laid out as flat arrays for compiled kernels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._saveable import saveable
from .neural_mass import Constant, NeuralMass, Projection
from .parameters import LOG_RATIO, Parameter, ParameterTable

Pair = tuple[int, int]

_EFFECT_VARIANCE = 1 / 8


@saveable
@dataclass(frozen=True)
class Network:
    """Which sources there are, and what joins and modulates them.

    ``connections`` holds ``(source, target)`` positions by kind of pathway, and
    ``modulations`` by effect; there ``(i, i)`` stands for the source's own gain.
    """

    mass: NeuralMass
    source_names: list[str]
    connections: Mapping[str, Sequence[Pair]]
    modulations: Mapping[str, Sequence[Pair]]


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
    ``i * len(mass.populations) + p``.

    Every value is ``base * exp(loadings @ theta)``, in the order of ``Quantities``.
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
        synapses = [entry for i in range(len(names)) for entry in self._add_source(i)]
        edges = np.array(self._edges).reshape(-1, 6).T
        population, tau, tau_row, gain, gain_row = np.array(synapses).T
        self.edge_synapse, self.edge_origin = edges[:2].astype(np.int64, order="C")
        self.synapse_population = population.astype(np.int64)
        self.input_synapse = np.array(
            [self._synapse(i, mass.input) for i in range(len(names))], np.int64
        )
        weights = [mass.output.get(name, 0.0) for name in mass.populations]
        self.output = np.kron(np.eye(len(names)), weights)
        self.base = np.concatenate([edges[2], edges[4], tau, gain])
        rows = np.concatenate([edges[3], edges[5], tau_row, gain_row]).astype(int)
        self._set_loadings(rows)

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

    def _add_source(self, source: int) -> list[tuple[int, float, int, float, int]]:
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
        return [
            (
                self._population(source, synapse.population),
                mass.constants[synapse.time_constant].value,
                rows[synapse.time_constant],
                mass.constants[synapse.gain].value if synapse.gain else 1.0,
                rows[synapse.gain] if synapse.gain else -1,
            )
            for synapse in mass.synapses.values()
        ]

    def _set_loadings(self, rows: np.ndarray) -> None:
        """Add the effects' parameters, and tie every value to its rows."""
        names, added = self.network.source_names, []
        for index, (effect, pairs) in enumerate(self.network.modulations.items()):
            for source, target in pairs:
                for kind, changed in self._modulated[source, target].items():
                    row = Parameter(
                        kind,
                        names[source],
                        names[target],
                        effect,
                        unit=LOG_RATIO,
                        link="identity",
                        variance=_EFFECT_VARIANCE,
                    )
                    added.append((index, self.table.add(row), changed))
        self._baseline = (rows[:, None] == np.arange(len(self.table))).astype(float)
        self._effect_rows = added

    def _effect_map(self, effects: np.ndarray) -> np.ndarray:
        """Give the matrix that adds a condition's effects to the baseline rows."""
        matrix = np.eye(len(self.table))
        for effect, row, changed in self._effect_rows:
            matrix[changed, row] = effects[effect]
        return matrix

    def loadings(self, effects: np.ndarray) -> np.ndarray:
        """Give d log(value) / d theta, (n_values, n_parameters), in one condition.

        ``effects`` holds the condition's value of each effect of the network.
        """
        return self._baseline @ self._effect_map(effects)

    def values(self, theta: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Give all values; ``theta`` may go on with parameters of other parts."""
        return self.base * np.exp(loadings @ theta[: loadings.shape[1]])

    def split(self, values: np.ndarray) -> Quantities:
        """Name the parts of an array whose first axis runs over the values."""
        n_edges, n_synapses = len(self.edge_synapse), len(self.synapse_population)
        return Quantities(
            values[:n_edges],
            values[n_edges : 2 * n_edges],
            values[2 * n_edges : -n_synapses],
            values[-n_synapses:],
        )

    def coupling(self, theta: np.ndarray, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] matrices of each pathway's strength and of "delay"."""
        names = self.network.source_names
        kinds = [*self.network.connections, "delay"]
        matrices = {kind: np.zeros((len(names), len(names))) for kind in kinds}
        modulated = self._effect_map(effects) @ theta[: len(self.table)]
        for row, value in zip(self.table, modulated, strict=True):
            if row.kind in matrices and not row.effect:
                pair = names.index(row.source), names.index(row.target)
                matrices[row.kind][pair] += row.to_physical(value)
        return matrices
