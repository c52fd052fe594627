"""What the estimators that are built on neural masses share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import check_number, look_up
from .._logging import running
from ..inputs import mentioned_names, parse_network
from ..models.circuit import Circuit, Network
from ..models.geometry import Geometry
from ..models.neural_mass import PATHWAYS, NeuralMass
from ..sources.dipoles import outline
from .base import BaseDCM

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curves(NamedTuple):
    """A prediction as ``values``, (n_conditions, n_channels, len(x)), for a figure."""

    x: np.ndarray
    values: np.ndarray
    channels: list[str]
    axis_labels: tuple[str, str]
    is_log: bool


class NeuralMassDCM(BaseDCM):
    """An estimator whose parameter vector begins with those of a ``Circuit``."""

    forward: Any
    backward: Any
    lateral: Any
    modulations: Mapping[Any, Any] | None
    model: str | NeuralMass
    dipoles: Any
    local_delay: float | None
    tie: Any
    mirror: Any
    _network: Network
    # None without dipoles, and in files from before positions were estimated.
    positions_: np.ndarray | None = None
    positions_cov_: np.ndarray | None = None
    _dipoles: Any = None

    main_kinds = (*PATHWAYS, "delay")

    @property
    def coupling_unit(self) -> str:  # type: ignore[override]
        """The unit of the strengths; conductances are ratios, and have none."""
        return self._network.mass.input_unit if hasattr(self, "_network") else "1/s"

    def named_channels(self) -> set[str]:
        """Give the channels that take part by name, whatever their type."""
        if self.dipoles is not None:
            return set()
        return mentioned_names(self.forward, self.backward, self.lateral)

    def _build_circuit(self) -> Circuit:
        """Read the arguments into ``_network``, and lay it out."""
        self._network = parse_network(
            self.source_names_,
            self.model,
            {kind: getattr(self, kind) for kind in PATHWAYS},
            self.modulations,
            self._design,
            self.local_delay,
            tie=self.tie,
            mirror=self.mirror,
        )
        return Circuit(self._network)

    def _store_positions(self, geometry: Geometry | None) -> None:
        """Say where the sources are, once the posterior is stored."""
        self.positions_ = self.positions_cov_ = self._dipoles = None
        if geometry is None:
            return
        self._dipoles = outline(self.dipoles)
        self.positions_, self.positions_cov_ = geometry.locate(
            self.dipoles.positions, self.parameters_, self.posterior_
        )
        self.warnings_ += geometry.shift_warnings(self.source_names_, self.positions_)

    def plot_dipoles(self, *, show: bool = True) -> "Figure":
        """Draw the fitted sources in an outline of the template's head.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            Three views. An estimated position has its 90% region around it, and a line
            from the position that was given. A patch has a dashed circle.
        """
        from ..viz.head import plot_dipoles

        self._check_fitted()
        if self._dipoles is None:
            raise ValueError(
                "This fit has no positions. Fit with dipoles, or draw a projector's "
                "with mne_dcm.plot_dipoles."
            )
        return plot_dipoles(
            self._dipoles,
            positions=self.positions_,
            positions_cov=self.positions_cov_,
            show=show,
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        if self.positions_cov_ is not None and self.positions_cov_.any():
            yield "Positions", self.plot_dipoles(show=False)

    def coupling_matrices(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] strengths by kind, for these values of the effects."""
        return Circuit(self._network).coupling(self.posterior_.mean, effects)

    @abstractmethod
    def _curves(self, changes: Mapping[str, float] | None) -> Curves | None:
        """Predict every channel; None if the changes leave nothing to predict."""

    def plot_changes(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        factor: float = 1.2,
        channel: str | None = None,
        condition: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot how each parameter moves the predicted spectrum or response.

        Parameters whose panels look alike are hard to tell apart in these data.

        Parameters
        ----------
        parameters : str | list of str | None
            Names or kinds; a kind changes in all sources at once. None is every kind
            of the network.
        factor : float
            Each is multiplied and divided by this, with all others as fitted.
        channel : str | None
            The channel to show; by default the one with the largest prediction.
        condition : str | None
            One of ``conditions_``; by default the first.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each of ``parameters``.
        """
        from ..viz.changes import plot_changes

        self._check_fitted()
        factor = check_number("factor", factor, above=1)
        if parameters is None:
            parameters = [row.kind for row in Circuit(self._network).table]
        keys = [parameters] if isinstance(parameters, str) else list(parameters)
        if not keys:
            raise ValueError("parameters is empty. Give names or kinds, or None.")
        index = 0 if condition is None else self._conditions.position(condition)
        fitted = self._curves(None)
        assert fitted is not None
        row = int(abs(fitted.values[index]).max(axis=1).argmax())
        if channel is not None:
            row = look_up("channel", channel, fitted.channels)

        def curve(key: str, scale: float) -> np.ndarray | None:
            changed = self._curves({key: scale})
            return None if changed is None else changed.values[index, row]

        with running(self.verbose):
            changed = {
                key: [curve(key, 1 / factor), curve(key, factor)]
                for key in dict.fromkeys(keys)
            }
        title = fitted.channels[row]
        if len(self.conditions_) > 1:
            title += f", {self.conditions_[index]}"
        return plot_changes(
            fitted.x,
            fitted.values[index, row],
            changed,
            factor,
            axis_labels=fitted.axis_labels,
            is_log=fitted.is_log,
            title=title,
            show=show,
        )
