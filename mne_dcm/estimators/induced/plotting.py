"""The figures of a fitted model of induced responses."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..._checks import check_number
from .results import InducedResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class InducedFigures(InducedResults):
    """The plotting methods of :class:`~mne_dcm.InducedDCM`."""

    def plot_fit(self, *, show: bool = True) -> "Figure":
        """Plot the observed power, as the modes hold it, beside the fitted power.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a row for each condition; of many, six are shown.
        """
        from .figures import plot_power

        predicted = self._predict()
        observed = self.modes_ @ (self.modes_.T @ self._power)
        power = {"observed": observed, "fitted": predicted}
        return plot_power(power, self._plot_axes(), show=show)

    def plot_contribution(
        self, connections: Any, *, part: str = "all", show: bool = True
    ) -> "Figure":
        """Plot the fitted power without some connections, and what they add to it.

        Parameters
        ----------
        connections : str | list
            The connections.
        part : "all" | "modulation"
            As in :meth:`get_contribution`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a row for each condition.
        """
        from .figures import plot_power

        added, names = self._contribution(connections, part), self.source_names_
        power = {"without": self._predict() - added, "contribution": added}
        pairs = self._pairs(connections, True)
        title = ", ".join(f"{names[start]} → {names[end]}" for start, end in pairs)
        title = title if part == "all" else f"Modulation of {title}"
        return plot_power(power, self._plot_axes(), title=title, show=show)

    def plot_modes(self, *, show: bool = True) -> "Figure":
        """Plot the spectral modes, and the spectrum of each input with its interval.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from .figures import plot_modes

        self._check_fitted()
        inputs = {name: self.get_input_spectrum(name) for name in self.source_names_}
        return plot_modes(self.freqs_, self.modes_, self.mode_variance_, inputs, show)

    def plot_time_courses(
        self, bands: Mapping[str, Any] | None = None, *, show: bool = True
    ) -> "Figure":
        """Plot the observed and fitted power in bands, over time.

        Parameters
        ----------
        bands : dict | None
            ``(fmin, fmax)`` in Hz by name. None is the classical bands that the
            frequencies cover.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a row for each band and a column for each source.
        """
        from .figures import plot_time_courses

        predicted = self._predict()
        return plot_time_courses(self._power, predicted, self._plot_axes(), bands, show)

    def plot_coupling(self, *, threshold: float = 0.95, show: bool = True) -> "Figure":
        """Plot the coupling between frequencies, for ``A`` and for each ``B``.

        Parameters
        ----------
        threshold : float
            A contour surrounds the entries whose sign is at least this probable.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each connection and effect in the model.
        """
        from .figures import plot_coupling

        self._check_fitted()
        if not 0.5 < check_number("threshold", threshold) < 1:
            raise ValueError(f"threshold must lie between 0.5 and 1; got {threshold}.")
        rows = [self.parameters_[row] for row in self._layout.couplings[:, 0]]
        keys = dict.fromkeys((row.source, row.target, row.effect) for row in rows)
        panels = {
            key: self.get_coupling(*key[:2], effect=key[2] or None) for key in keys
        }
        return plot_coupling(panels, threshold, show)

    def _plot_axes(self) -> Any:
        from .figures import PowerAxes

        return PowerAxes(
            self.conditions_, self.source_names_, self.freqs_, self.times_, self._unit
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        yield "Time courses", self.plot_time_courses(show=False)
        yield "Modes and inputs", self.plot_modes(show=False)
        yield "Coupling between frequencies", self.plot_coupling(show=False)
