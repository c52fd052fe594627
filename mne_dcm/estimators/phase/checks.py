"""Checks of fitted coupling functions against simulations and surrogates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._checks import RandomState, check_integer, make_rng
from ..._logging import progress, running
from ...inputs import parse_connections
from .base import PhaseEstimator
from .features import Phases
from .model import Pair
from .network import TWO_PI, differences, make_edges, wrap
from .steps import make_steps, regressions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIMULATED_CYCLES = 10_000  # Which leave a histogram smooth.
_MAX_REPEATS = 50
_LEAST_SHIFT = 0.1  # Of the length of an epoch.
_N_FIT_BINS = 16


@dataclass(frozen=True)
class ShiftTest:
    """The result of :meth:`PhaseCoupling.surrogate_test`.

    Attributes
    ----------
    observed : pandas.DataFrame
        A row per connection: ``source``, ``target``, ``order``, ``power`` in Hz² rad
        and ``log_bayes_factor``.
    surrogates : pandas.DataFrame
        The same columns, with a row per connection and surrogate.
    """

    observed: pd.DataFrame
    surrogates: pd.DataFrame

    def _split(self) -> list[pd.DataFrame]:
        size = len(self.surrogates) // len(self.observed)
        starts = range(0, len(self.surrogates), size)
        return [self.surrogates.iloc[start : start + size] for start in starts]

    def summary(self) -> pd.DataFrame:
        """Tabulate the test.

        Returns
        -------
        pandas.DataFrame
            ``observed``, with ``surrogates_absent``, the share of surrogates of order
            0, and ``p_value``, that of the log Bayes factor. It counts the data as one
            surrogate, and is not corrected for the number of connections.
        """
        parts, factors = self._split(), self.observed["log_bayes_factor"]
        return self.observed.assign(
            surrogates_absent=[np.mean(part["order"] == 0) for part in parts],
            p_value=[
                (1 + np.sum(part["log_bayes_factor"] >= factor)) / (1 + len(part))
                for part, factor in zip(parts, factors, strict=True)
            ],
        )

    def plot(self, *, show: bool = True) -> "Figure":
        """Plot the surrogates' orders, powers and evidence against the data's.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each of the first six connections.
        """
        from .check_figures import plot_surrogates

        return plot_surrogates(self.summary()[:6], self._split()[:6], show=show)


class CouplingChecks(PhaseEstimator):
    """Histograms of phase differences, and the test by time shifts."""

    orders_: np.ndarray
    power_: np.ndarray
    log_bayes_factors_: np.ndarray
    _edges: np.ndarray
    _ratios: np.ndarray
    _fixed: np.ndarray
    _max_order: int
    _threshold: float
    _step: float | None
    _seed: RandomState

    def _candidate_edges(self) -> np.ndarray:
        self._check_fitted()
        return self._edges

    def _argument(self, pair: Pair) -> str:
        multiples = make_edges([pair], self._ratios)[0, 2:]
        return " − ".join(
            f"{multiple} " * int(multiple > 1) + f"φ({self.source_names_[index]})"
            for multiple, index in zip(multiples, pair, strict=True)
        )

    def _densities(
        self, runs: Iterator[np.ndarray], pairs: list[Pair], n_bins: int
    ) -> np.ndarray:
        edges, counts = make_edges(pairs, self._ratios), np.zeros((len(pairs), n_bins))
        for run in runs:
            for own, edge in zip(counts, edges, strict=True):
                psi = wrap(differences(run.swapaxes(1, 2), edge[None]))
                own += np.histogram(psi, n_bins, (-np.pi, np.pi))[0]
        return counts / counts.sum(axis=1, keepdims=True) * n_bins / TWO_PI

    def _histograms(
        self, pairs: list[Pair], off: Any, n_bins: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n_bins, phases = check_integer("n_bins", n_bins, 2), self._phases
        network, rng = self._network().without(self._removed(off)), make_rng(self._seed)
        runs = [phases.data[..., start:stop] for start, stop in phases.spans]
        seconds = sum(run[:, 0].size for run in runs) / phases.sfreq
        n_cycles = seconds * abs(phases.freqs).min()
        n_repeats = min(int(np.ceil(_SIMULATED_CYCLES / n_cycles)), _MAX_REPEATS)
        # From the data's own first phases: short epochs never forget them.
        simulated = (
            network.simulate(run[..., 0], run.shape[-1], phases.sfreq, self.noise_, rng)
            for run in runs * n_repeats
        )
        return (
            TWO_PI * (np.arange(n_bins) + 0.5) / n_bins - np.pi,
            self._densities(iter(runs), pairs, n_bins),
            self._densities(simulated, pairs, n_bins),
        )

    def phase_histogram(
        self, source: str, target: str, *, off: Any = None, n_bins: int = 24
    ) -> pd.DataFrame:
        """Give the density of a phase difference in the data and in the fitted model.

        Parameters
        ----------
        source, target : str
            The two oscillators, which need not be connected.
        off : list | None
            Connections to remove from the simulation.
        n_bins : int
            The number of bins in a cycle.

        Returns
        -------
        pandas.DataFrame
            ``psi``, the bins' centres as in :meth:`coupling_function`, and the
            ``observed`` and ``simulated`` densities in 1/rad. The simulation starts
            from the data's first phases.
        """
        pairs = self._pairs([(source, target)])
        psi, observed, simulated = self._histograms(pairs, off, n_bins)
        return pd.DataFrame(
            {"psi": psi, "observed": observed[0], "simulated": simulated[0]}
        )

    def plot_histograms(
        self,
        connections: Any = None,
        *,
        off: Any = None,
        n_bins: int = 24,
        show: bool = True,
    ) -> "Figure":
        """Plot observed against simulated densities of phase differences.

        Parameters
        ----------
        connections : list | None
            The pairs to show; by default those of the twelve strongest connections.
        off : list | None
            Connections that are each removed in a further simulation.
        n_bins : int
            The number of bins in a cycle.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each pair.
        """
        from .check_figures import plot_histograms

        pairs = self._pairs(connections)
        if connections is None:
            pairs = [p for k, p in enumerate(pairs) if p[::-1] not in pairs[:k]]
        psi, observed, whole = self._histograms(pairs, None, n_bins)
        simulated = {"simulated": whole}
        for pair in self._removed(off):
            ends = tuple(self.source_names_[index] for index in pair)
            cut = self._histograms(pairs, [ends], n_bins)[2]
            simulated[f"without {self._label(pair)}"] = cut
        labels = [self._argument(pair) for pair in pairs]
        return plot_histograms(psi, observed, simulated, labels, show=show)

    def plot_fit(self, connections: Any = None, *, show: bool = True) -> "Figure":
        """Plot each target's frequency over a step against ``psi`` at its start.

        Parameters
        ----------
        connections : list | None
            The connections; by default the twelve strongest.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The observed and the predicted means in bins of ``psi``. A model that
            allows no connection shows fitted trials.
        """
        from .check_figures import plot_binned

        if connections is None and not len(self._candidate_edges()):
            return self._plot_trials(None, show)
        pairs = self._pairs(connections)
        phases, path, panels = self._phases, self._path(), {}
        for pair in pairs:
            grids = make_steps(phases, pair[1], self._step).grids
            samples = [np.round(grid).astype(int) for grid in grids]
            first = np.concatenate([own[:-1] for own in samples])
            last = np.concatenate([own[1:] for own in samples])
            edge = make_edges([pair], self._ratios)
            psi = wrap(
                differences(phases.data[..., first].swapaxes(1, 2), edge)
            ).ravel()
            start, scale = phases.data[:, pair[1], first], TWO_PI * (last - first)
            observed, predicted = (
                np.ravel((ends[:, pair[1], last] - start) / scale * phases.sfreq)
                for ends in (phases.data, path)
            )
            table = pd.DataFrame(
                {"psi": psi, "observed": observed, "fitted": predicted}
            )
            bins = table.groupby(np.floor(psi / TWO_PI * _N_FIT_BINS))
            means = bins.mean().assign(error=bins["observed"].sem())
            panels[self._label(pair), self._argument(pair)] = means[bins.size() > 2]
        return plot_binned(panels, show=show)

    def surrogate_test(
        self, connections: Any = None, *, n_surrogates: int = 100
    ) -> ShiftTest:
        """Fit each connection again with its source shifted in time.

        Every epoch, or part of a Raw, is shifted circularly by its own random time.
        A single run of a perfectly regular rhythm looks the same after any shift, so
        there the test has no power.

        Parameters
        ----------
        connections : list | None
            The connections to test; by default all that the model allows.
        n_surrogates : int
            The number of shifts for each.

        Returns
        -------
        ShiftTest
            The orders, powers and log Bayes factors, with ``summary()`` and ``plot()``.
        """
        known = [(a, b) for a, b in self._candidate_edges()[:, :2].tolist()]
        pairs = known
        if connections is not None:
            pairs = parse_connections(connections, self.source_names_)
        if not pairs or not set(pairs) <= set(known):
            raise ValueError(
                f"connections must be among the model's own; got {connections!r}."
            )
        n_surrogates, rng = (
            check_integer("n_surrogates", n_surrogates),
            make_rng(self._seed),
        )
        columns = ["source", "target", "order", "power", "log_bayes_factor"]
        ends = {pair: [self.source_names_[index] for index in pair] for pair in pairs}
        with running(self.verbose):
            jobs = [pair for pair in pairs for _ in range(n_surrogates)]
            shifted = [
                [*ends[pair], *self._refit(_shift(self._phases, pair[0], rng), pair)]
                for pair in progress(jobs, "Fitting surrogates")
            ]
        results = self.orders_, self.power_, self.log_bayes_factors_
        observed = [[*ends[pair], *(own[pair] for own in results)] for pair in pairs]
        return ShiftTest(
            *(pd.DataFrame(rows, columns=columns) for rows in (observed, shifted))
        )

    def _refit(self, phases: Phases, pair: Pair) -> tuple[int, float, float]:
        source, target = pair
        steps, is_own = (
            make_steps(phases, target, self._step),
            self._edges[:, 1] == target,
        )
        (fit,) = regressions(phases, steps, self._edges, self._max_order, [target])
        orders = fit.choose(self._threshold, self._fixed[is_own])
        edge = self._edges[is_own, 0].tolist().index(source)
        first = 1 + 2 * orders[:edge].sum()
        own = fit.fit(orders).mean[first : first + 2 * orders[edge]]
        power = np.pi * np.sum((own / (TWO_PI * steps.seconds)) ** 2)
        return int(orders[edge]), float(power), fit.log_bayes_factor(orders, edge)

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        if len(self._edges):
            yield "Phase differences", self.plot_histograms(show=False)


def _shift(phases: Phases, source: int, rng: np.random.Generator) -> Phases:
    """Start one source at a later time, and go on with its first increments."""
    data = phases.data.copy()
    for start, stop in phases.spans:
        run, length = data[:, source, start:stop], stop - start - 1
        shares = rng.uniform(_LEAST_SHIFT, 1 - _LEAST_SHIFT, (len(run), 1))
        laps, samples = np.divmod(
            np.ceil(shares * length).astype(int) + np.arange(length + 1), length
        )
        run[:] = np.take_along_axis(run, samples, 1) + laps * (run[:, -1:] - run[:, :1])
    return replace(phases, data=data)
