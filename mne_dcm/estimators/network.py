"""A fit's network in each condition, as a container and as a figure."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_option, look_up
from ..inputs import Conditions, Design
from ..inputs.conditions import Contrasts
from ..viz.circle import with_whole_circle
from .fitted import FittedModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mne_connectivity import Connectivity


class FittedNetwork(FittedModel, ABC):
    """A fit that knows its conditions, and the strengths of its connections in each."""

    _conditions: Conditions
    _design: Design

    coupling_unit = ""

    @abstractmethod
    def coupling_matrices(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] strengths by kind, for these values of the effects."""

    @property
    def design_(self) -> Design:
        """The names of the effects, and the value of each in each condition."""
        return self._design

    @property
    def contrasts(self) -> Contrasts:
        """What the effects are measured against."""
        has_design = hasattr(self, "_design")
        return self._conditions.contrasts(self._design) if has_design else Contrasts()

    def _effects(self, condition: Any) -> np.ndarray:
        """Give the value of each effect in a condition; None is the baseline."""
        effects = self._design.effects
        if condition is None:
            return np.zeros(len(effects))
        if not isinstance(condition, Mapping):
            return self._design.matrix[self._conditions.position(condition)]
        for name in condition:
            look_up("effect", name, effects)
        return np.array([float(condition.get(name, 0.0)) for name in effects])

    def get_connectivity(
        self, condition: Any = None, *, kind: str | None = None
    ) -> "Connectivity":
        """Give the coupling strengths.

        Parameters
        ----------
        condition : str | dict | None
            One of ``conditions_``, or the value of each effect by name. None is the
            baseline, where every effect is zero.
        kind : str | None
            One kind of connection, or ``"delay"`` where the model has delays. None
            sums the strengths of all kinds.

        Returns
        -------
        mne_connectivity.Connectivity
            ``get_data("dense")[i, j]`` is from source ``i`` to source ``j``, and zero
            where the model has no connection.
        """
        from mne_connectivity import Connectivity

        self._check_fitted()
        matrices = self.coupling_matrices(self._effects(condition))
        check_option("kind", kind, [None, *matrices])
        strengths = [matrix for name, matrix in matrices.items() if name != "delay"]
        container = Connectivity(
            np.ravel(np.sum(strengths, axis=0) if kind is None else matrices[kind]),
            n_nodes=len(self.source_names_),
            names=list(self.source_names_),
            indices="all",
            method=type(self).__name__,
            n_epochs_used=len(self._conditions.index),
            unit="s" if kind == "delay" else self.coupling_unit,
        )
        return with_whole_circle(container)

    def plot_network(self, condition: Any = None, *, show: bool = True) -> "Figure":
        """Draw the sources, with an arrow from source to target for each connection.

        Parameters
        ----------
        condition : str | dict | None
            As in :meth:`get_connectivity`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. An arrow's width and label give its strength.
        """
        from ..viz.network import plot_network

        self._check_fitted()
        matrices = self.coupling_matrices(self._effects(condition))
        matrices.pop("delay", None)
        title = f"Coupling ({self.coupling_unit})" if self.coupling_unit else "Coupling"
        if condition is not None or self._design.effects:
            title += f", {'baseline' if condition is None else condition}"
        return plot_network(self.source_names_, matrices, title=title, show=show)
