"""What the estimators that are built on neural masses share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..inputs import mentioned_names, parse_network
from ..models.circuit import Circuit, Network
from ..models.neural_mass import PATHWAYS, NeuralMass
from .base import BaseDCM


class NeuralMassDCM(BaseDCM):
    """An estimator whose parameter vector begins with those of a ``Circuit``."""

    forward: Any
    backward: Any
    lateral: Any
    modulations: Mapping[Any, Any] | None
    model: str | NeuralMass
    dipoles: Any
    local_delay: float | None
    _network: Network

    main_kinds = (*PATHWAYS, "delay")
    coupling_unit = "1/s"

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
        )
        return Circuit(self._network)

    def coupling_matrices(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] strengths by kind, for these values of the effects."""
        return Circuit(self._network).coupling(self.posterior_.mean, effects)
