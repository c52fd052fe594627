"""The fixed points and the phase portrait of a fitted phase DCM."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._checks import check_option, unknown_name
from .base import PhaseEstimator
from .fixed_points import fixed_points, relative_flow
from .network import TWO_PI, PhaseNetwork, fastest_rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARGINAL = 1e-5  # Of the fastest rate; a slower one is zero for all that is known.
_MAX_TRIALS = 40


class PhaseStates(PhaseEstimator):
    """The locked states of a network of oscillators in one band."""

    def _reference(self, reference: str | None) -> int:
        self._check_fitted()
        if reference is not None and reference not in self.source_names_:
            raise unknown_name("source", reference, self.source_names_)
        return 0 if reference is None else self.source_names_.index(reference)

    def _roots(
        self, network: PhaseNetwork, reference: int
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Give the fixed points, the largest eigenvalue of each, and their kinds."""
        size = len(network.freqs)
        # Two groups that nothing drives could lock at any phase, or else at none.
        links = network.magnitudes() > 0
        groups = connected_components(links, connection="strong")[1]
        is_driven = (links & (groups[:, None] != groups)).any(axis=0)
        if size < 2 or len(set(groups) - set(groups[is_driven])) > 1:
            return np.empty((0, size)), np.empty(0), []
        points, rates = fixed_points(network, reference)
        zero = _MARGINAL * fastest_rate(
            network.freqs, network.edges, network.coefficients
        )
        kinds = np.select(
            [rates[:, -1] < -zero, rates[:, -1] <= zero, rates[:, 0] < -zero],
            ["stable", "marginal", "saddle"],
            "unstable",
        )
        return points, rates[:, -1], kinds.tolist()

    def fixed_points(
        self, condition: Any = None, *, reference: str | None = None
    ) -> pd.DataFrame:
        """Find the states in which all sources are locked, at the posterior mean.

        Parameters
        ----------
        condition : str | dict | None
            As in :meth:`get_connectivity`.
        reference : str | None
            The source that phases and lags are relative to; by default the first.

        Returns
        -------
        pandas.DataFrame
            A row per state, the most stable first: ``stable``; ``stability``, which
            is ``"stable"``, ``"saddle"``, ``"unstable"`` or ``"marginal"``;
            ``eigenvalue``, the largest real part in 1/s; the common ``frequency`` in
            Hz; and for every other source ``"phase: <name>"``, its phase less the
            reference's in (-pi, pi], and ``"lag: <name>"``, the time in s by which it
            follows the reference. It is empty where the sources cannot lock, or where
            the network leaves a relative phase free. With over four sources, some
            unstable states can be missed.
        """
        origin, network = self._reference(reference), self._network(condition)
        points, rates, kinds = self._roots(network, origin)
        freqs = network.frequencies(points)[:, origin]
        table = {
            "stable": np.array([kind == "stable" for kind in kinds], dtype=bool),
            "stability": kinds,
            "eigenvalue": rates,
            "frequency": freqs,
        }
        for index, name in enumerate(self.source_names_):
            if index != origin:
                table[f"phase: {name}"] = points[:, index]
                table[f"lag: {name}"] = -points[:, index] / (TWO_PI * freqs)
        return pd.DataFrame(table)

    def plot_portrait(
        self,
        conditions: Sequence[Any] | None = None,
        *,
        reference: str | None = None,
        trials: str | None = "fitted",
        show: bool = True,
    ) -> "Figure":
        """Plot the flow of the relative phases of two or three sources, with trials.

        Parameters
        ----------
        conditions : list | None
            The conditions, each as in :meth:`get_connectivity`; by default up to
            three, evenly spread.
        reference : str | None
            The source that phases are relative to; by default the first.
        trials : "fitted" | "observed" | None
            The paths without noise from each epoch's first phases, or the data. At
            most 40 epochs of a condition are drawn.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a column for each condition.
        """
        from .portrait import Portrait, plot_portraits

        origin, names = self._reference(reference), self.source_names_
        check_option("trials", trials, ("fitted", "observed", None))
        if len(names) not in (2, 3):
            raise ValueError(
                f"A portrait needs two or three sources, and there are {len(names)}. "
                "Use fixed_points() and plot_coupling()."
            )
        paths = self._path(is_free=True) if trials == "fitted" else self._phases.data
        paths = np.delete(paths - paths[:, [origin]], origin, axis=1)
        shown = [conditions] if isinstance(conditions, str | dict) else conditions
        portraits = []
        for name in shown or self._some_conditions(3):
            network = self._network(name)
            points, _, kinds = self._roots(network, origin)
            is_own = (self._design.matrix == self._effects(name)).all(axis=1)
            own = paths[is_own[self._conditions.index]][: _MAX_TRIALS * bool(trials)]
            portraits.append(
                Portrait(
                    "" if name is None else str(name),
                    lambda at, network=network: relative_flow(network, at, origin)[0],
                    np.delete(points, origin, axis=1),
                    kinds,
                    own,
                )
            )
        labels = [
            f"φ({name}) − φ({names[origin]})" for name in names if name != names[origin]
        ]
        return plot_portraits(
            portraits, labels, self._phases.times, f"{trials} trials", show
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        if len(self.source_names_) in (2, 3):
            yield "Phase portrait", self.plot_portrait(show=False)
