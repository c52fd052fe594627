"""The linear model of induced responses: its parameters and its equations."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..._saveable import saveable
from ...models.circuit import Pair
from ...models.parameters import Parameter, ParameterTable
from .kernels import System

RATE = 16.0
_PAPER_SPAN = 0.54  # From the input to the end of the window, in s.
COUPLING_KINDS = ("decay", "within_frequency", "cross_frequency")


@saveable
@dataclass(frozen=True)
class InducedLayout:
    """Where each parameter goes in the equations.

    ``couplings`` has rows of (parameter, target state, source state, effect), where
    effect 0 is the baseline, and ``drives`` rows of (parameter, state, input). The
    rate is parameter 0.
    """

    table: ParameterTable
    n_sources: int
    n_modes: int
    couplings: np.ndarray
    drives: np.ndarray
    onsets: np.ndarray
    widths: np.ndarray
    scales: np.ndarray

    def loadings(self, effects: np.ndarray) -> np.ndarray:
        """Give each coupling's weight in a condition: 1, or its effect's value."""
        return np.append(1.0, effects)[self.couplings[:, 3]]

    def rate(self, theta: np.ndarray) -> float:
        """Give the rate constant in 1/s."""
        return self.scales[0] * np.exp(theta[0])

    def system(self, theta: np.ndarray, loadings: np.ndarray) -> System:
        """Give the equations with these weights on the couplings."""
        size, rate = self.n_sources * self.n_modes, self.rate(theta)
        rows, targets, sources, _ = self.couplings.T
        matrix = np.bincount(targets * size + sources, theta[rows] * loadings, size**2)
        drives = np.zeros((size, len(self.onsets)))
        rows, states, inputs = self.drives.T
        drives[states, inputs] = theta[rows] * self.scales[rows]
        return System(
            rate * matrix.reshape(size, size),
            rate * drives,
            theta[self.onsets] * self.scales[self.onsets],
            np.exp(theta[self.widths]) * self.scales[self.widths],
        )

    def joins(self, pairs: Collection[Pair]) -> np.ndarray:
        """Mark the couplings of these (source, target) pairs."""
        ends = self.couplings[:, [2, 1]] // self.n_modes
        return np.array([tuple(pair) in pairs for pair in ends.tolist()])

    def with_priors(self, priors: Mapping[str, object] | None) -> "InducedLayout":
        """Override priors, as :meth:`ParameterTable.with_priors` does."""
        return replace(self, table=self.table.with_priors(priors))


def lay_out(
    names: Sequence[str],
    n_modes: int,
    *,
    connections: Collection[Pair],
    cross_frequency: Collection[Pair],
    modulations: Mapping[str, Collection[Pair]],
    inputs: Sequence[int],
    onsets: Sequence[float],
    widths: Sequence[float],
    end: float,
    input_sd: float,
    unit: str,
) -> InducedLayout:
    """Build the parameter table, with the priors of van Wijk et al. (2013).

    Those of timing suit the paper's window. They widen for one whose ``end``, in s, is
    later, so that a slow response is as welcome as a fast one. That of the inputs
    widens too, as a slow network needs a stronger drive for the same response.
    """
    excess = max(end - max(onsets) - _PAPER_SPAN, 0.0)
    slack = np.log1p(excess / _PAPER_SPAN) ** 2
    rate = Parameter("rate", unit="1/s", scale=RATE, variance=1 / 4 + slack)
    table = ParameterTable([rate])
    within = [(index, index) for index in range(len(names))]
    couplings, drives, onset_rows, width_rows = [], [], [], []
    modes = range(n_modes)
    groups = [("", [*connections, *within]), *modulations.items()]
    for column, (effect, pairs) in enumerate(groups):
        for (source, target), first, second in product(pairs, modes, modes):
            if first != second and (source, target) not in cross_frequency:
                continue
            kind = COUPLING_KINDS[2 if first != second else int(source != target)]
            row = Parameter(
                kind,
                names[source],
                names[target],
                effect,
                detail=f"mode {first + 1}" + f" to {second + 1}" * (first != second),
                unit="times the rate",
                link="identity",
                mean=-float(kind == "decay" and not effect),
            )
            states = target * n_modes + second, source * n_modes + first
            couplings.append((table.add(row), *states, column))
    for index, (onset, width) in enumerate(zip(onsets, widths, strict=True)):
        order = (index + 1) * (len(onsets) > 1)
        for source, mode in product(inputs, modes):
            row = Parameter(
                "input",
                names[source],
                order=order,
                detail=f"mode {mode + 1}",
                unit=unit,
                link="identity",
                scale=input_sd * np.sqrt(1 + excess / _PAPER_SPAN),
            )
            drives.append((table.add(row), source * n_modes + mode, index))
        timing = Parameter("width", order=order, unit="s", scale=width)
        peak = replace(timing, kind="onset", link="identity", scale=width + excess / 2)
        onset_rows.append(table.add(replace(peak, mean=onset / peak.scale)))
        width_rows.append(table.add(replace(timing, variance=1 / 16 + slack / 2)))
    return InducedLayout(
        table,
        len(names),
        n_modes,
        np.array(couplings),
        np.array(drives),
        np.array(onset_rows),
        np.array(width_rows),
        np.array([row.scale for row in table]),
    )
