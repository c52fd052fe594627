"""The membranes of a conductance-based circuit, whose rest moves with its parameters.

Around rest, a synapse and its membrane are two low-pass filters in a row, as a
convolution synapse is. The frequency domain therefore treats both kinds alike.
"""

from typing import NamedTuple

import numpy as np

from . import conductance_kernels as kernels
from .delays import DelayedEdges
from .neural_mass import NeuralMass


class Filters(NamedTuple):
    """A circuit linearised at rest, or anything indexed as it is.

    A synapse is ``gain * membrane_time / ((1 + s tau) * (1 + s membrane_time))``.
    """

    weights: np.ndarray  # Per edge, times the slope of its origin's firing.
    delays: np.ndarray  # Per edge, in s.
    time_constants: np.ndarray  # Per synapse, in s.
    membrane_times: np.ndarray  # Per synapse, in s.
    gains: np.ndarray  # Per synapse.


class Values(NamedTuple):
    """The values of a conductance-based circuit; an absent tonic or block is zero."""

    weights: np.ndarray
    delays: np.ndarray
    time_constants: np.ndarray
    gains: np.ndarray
    tonics: np.ndarray  # Per synapse.
    blocks: np.ndarray  # Per synapse.
    capacitances: np.ndarray  # Per population, in s.
    variances: np.ndarray  # Per population, in mV².


class Rest(NamedTuple):
    """The fixed point without a drive. The potentials are NaN if none was found."""

    potentials: np.ndarray  # Per population, in mV.
    firing: np.ndarray  # (3, n_populations): the rate, its slope, and its log slope.
    conductances: np.ndarray  # Per synapse.
    forces: np.ndarray  # (5, n_synapses): the force and its slopes, as in the kernels.
    totals: np.ndarray  # Per population: the slope conductance.


class Membranes:
    """Rest, linearisation and integration; the wiring is that of a ``Circuit``."""

    def __init__(
        self,
        mass: NeuralMass,
        edge_synapse: np.ndarray,
        edge_origin: np.ndarray,
        synapse_population: np.ndarray,
    ) -> None:
        assert mass.membranes is not None
        n_edges, n_synapses = len(edge_synapse), len(synapse_population)
        n_sources = n_synapses // len(mass.synapses)
        reversals = [synapse.reversal for synapse in mass.synapses.values()]
        leaks = [mass.membranes[name].leak for name in mass.populations]
        self._leaks = np.array(leaks * n_sources, float)
        self._synapse, self._origin = edge_synapse, edge_origin
        self._population, self._threshold = synapse_population, float(mass.threshold)
        self._wiring = (
            *(edge_synapse, edge_origin, synapse_population),
            np.array(reversals * n_sources, float),
        )
        sizes = [n_edges] * 2 + [n_synapses] * 4 + [len(self._leaks)] * 2
        ends = np.cumsum([0, *sizes]).tolist()
        self._parts = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self._to_synapses = np.eye(n_synapses)[:, edge_synapse]
        self._to_populations = np.eye(len(self._leaks))[:, synapse_population]
        self._from_populations = np.eye(len(self._leaks))[edge_origin]

    def split(self, values: np.ndarray) -> Values:
        """Name the parts of an array whose first axis runs over the values."""
        return Values(*[values[part] for part in self._parts])

    def rest(self, values: np.ndarray) -> Rest:
        """Find the fixed point; of several, the one that threshold leads to."""
        own = self.split(values)
        inputs = own.weights, own.gains, own.tonics, own.blocks, own.variances
        return Rest(
            *kernels.find_rest(*self._wiring, self._leaks, self._threshold, *inputs)
        )

    def filters(self, values: np.ndarray) -> Filters:
        """Linearise at rest."""
        own, rest = self.split(values), self.rest(values)
        return Filters(
            own.weights * rest.firing[1, self._origin],
            own.delays,
            own.time_constants,
            (own.capacitances / rest.totals)[self._population],
            own.gains * rest.forces[0] / own.capacitances[self._population],
        )

    def _rest_slopes(self, own: Values, rest: Rest, by: Values) -> list[np.ndarray]:
        """Give the slopes of potentials, firing and conductances, by implicit rule."""
        rate, steepness, _ = rest.firing
        conductances, gather = rest.conductances[:, None], self._to_populations
        edges = own.gains[:, None] * self._to_synapses * own.weights
        coupling, forced = edges @ self._from_populations, gather * rest.forces[0]
        spread = steepness * (self._threshold - rest.potentials) / 2
        firing = spread[:, None] * by.variances
        direct = conductances * by.gains + (own.gains * own.tonics)[:, None] * by.tonics
        direct += edges * rate[self._origin] @ by.weights
        currents = forced @ (direct + coupling @ firing)
        currents += gather * (rest.conductances * rest.forces[3]) @ by.blocks
        stiffness = np.diag(rest.totals) - forced @ coupling * steepness
        potentials = np.linalg.solve(stiffness, currents)
        firing += steepness[:, None] * potentials
        return [potentials, firing, direct + coupling @ firing]

    def filter_slopes(
        self, values: np.ndarray, loadings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the two factors of ``Circuit.filter_slopes``.

        Rest acts through each population's potential and its log slope conductance.
        """
        own, rest, by = self.split(values), self.rest(values), self.split(loadings)
        potentials, _, conductances = self._rest_slopes(own, rest, by)
        force, slope, bend, force_by_block, slope_by_block = rest.forces
        gather, (size, n_rows) = self._to_populations, potentials.shape
        totals = gather * slope @ conductances
        totals += (gather @ (rest.conductances * bend))[:, None] * potentials
        totals += gather * (rest.conductances * slope_by_block) @ by.blocks

        n_edges, n_synapses = len(own.weights), len(own.gains)
        direct = np.zeros((2 * n_edges + 3 * n_synapses, n_rows + 2 * size))
        weights, delays = direct[:n_edges], direct[n_edges : 2 * n_edges]
        taus, times, gains = direct[2 * n_edges :].reshape(3, n_synapses, -1)
        widening = -(1 + (rest.potentials - self._threshold) * rest.firing[2]) / 2
        weights[:, :n_rows] = by.weights
        weights[:, :n_rows] += (widening[:, None] * by.variances)[self._origin]
        weights[:, n_rows:-size] = self._from_populations * rest.firing[2]
        delays[:, :n_rows], taus[:, :n_rows] = by.delays, by.time_constants
        times[:, :n_rows] = by.capacitances[self._population]
        times[:, -size:] = -gather.T
        # A synapse that rests at its reversal potential passes nothing.
        force = np.where(force == 0, np.inf, force)
        gains[:, :n_rows] = by.gains - times[:, :n_rows]
        gains[:, :n_rows] += (force_by_block / force)[:, None] * by.blocks
        gains[:, n_rows:-size] = (gather * (slope / force)).T
        return direct, np.vstack([potentials, -totals / rest.totals[:, None]])

    def longest_step(self, values: np.ndarray) -> float:
        """Give a step in s that resolves the fastest synapse and the fastest loop."""
        own, filters = self.split(values), self.filters(values)
        steepest = own.weights / np.sqrt(2 * np.pi * own.variances[self._origin])
        loops = self._to_synapses @ steepest * abs(filters.gains) / own.time_constants
        # A quick membrane follows its input at once, and then a loop is of first order.
        rates = np.minimum(np.sqrt(loops), loops * abs(filters.membrane_times))
        return float(min(own.time_constants.min() / 4, 0.8 / np.fmax(rates.max(), 1)))

    def integrate(
        self,
        values: np.ndarray,
        driven: np.ndarray,
        drive: np.ndarray,
        step: float,
        output: np.ndarray,
        *,
        keep_every: int = 1,
        slopes: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give potentials from rest, (n_kept, n_populations), and the signals' slopes.

        ``drive`` is (n_steps, n_driven), into the synapses ``driven``. ``slopes`` holds
        the loadings of the baseline parameters, and the drive's slopes in its own.
        """
        own, rest = self.split(values), self.rest(values)
        edges = DelayedEdges(own.weights, own.delays, step, len(drive))
        if slopes is None:
            nothing = np.zeros(0, np.int64), np.zeros((0, 0, 0)), np.zeros((0, 0))
            derivatives = edges.taps, *nothing
        else:
            loadings, drive_slopes = slopes
            columns = np.where(loadings.any(axis=1), loadings.argmax(axis=1), -1)
            at_rest = np.vstack(self._rest_slopes(own, rest, self.split(loadings)))
            derivatives = edges.slopes(), columns, drive_slopes, at_rest
        return kernels.integrate(
            *self._wiring,
            self._threshold,
            *own[2:],
            *(rest.potentials, rest.firing[0], rest.conductances, rest.forces[0]),
            *(edges.first, edges.taps, driven, drive, float(step), keep_every),
            *derivatives,
            output,
        )
