"""How channels see the populations of a circuit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._saveable import saveable
from ...models.circuit import Circuit
from ...models.geometry import Geometry
from ...models.parameters import Parameter, ParameterTable

_SHARE_VARIANCE = 1 / 64


@saveable
@dataclass(frozen=True)
class Observer:
    """Each source's signal, times a pattern over the channels.

    Pattern ``i`` is ``basis[i] @ c``, where ``c`` is ``theta[rows[i]]``, or its
    exponential if ``is_log``. Its signal is ``output[i]`` over the populations, plus
    ``theta[row]`` times the population of each ``(source, population, row)`` in
    ``shares``. The first three columns of a moving source's basis follow its shift,
    which is ``theta`` at its own three of ``shift_rows``.
    """

    basis: np.ndarray
    rows: np.ndarray
    is_log: bool
    output: np.ndarray
    shares: np.ndarray
    geometry: Geometry = Geometry()
    shift_rows: tuple[int, ...] = ()

    def _coefficients(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta[self.rows]) if self.is_log else theta[self.rows]

    def _placed(self, theta: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Give the basis at the sources' places, and each moving pattern's slopes."""
        if not self.shift_rows:
            return self.basis, []
        basis, slopes = self.basis.copy(), []
        shifts = theta[list(self.shift_rows)].reshape(-1, 3)
        for shift, source in zip(shifts, self.geometry.moving, strict=True):
            basis[source, :, :3], own = self.geometry.moving[source].linearize(shift)
            slopes.append(own @ theta[self.rows[source, :3]])
        return basis, slopes

    def patterns(self, theta: np.ndarray) -> np.ndarray:
        """Give the patterns, (n_sources, n_channels)."""
        return (self._placed(theta)[0] @ self._coefficients(theta)[..., None])[..., 0]

    def signals(self, theta: np.ndarray) -> np.ndarray:
        """Give each source's weights over the populations."""
        if not len(self.shares):
            return self.output
        sources, populations, rows = self.shares.T
        signals = self.output.copy()
        signals[sources, populations] += theta[rows]
        return signals

    def readout(self, theta: np.ndarray) -> np.ndarray:
        """Give the map from potentials to channels, (n_channels, n_populations)."""
        return self.patterns(theta).T @ self.signals(theta)

    def derivatives(
        self, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give rows, and the two vectors whose outer product is each one's slope."""
        basis, of_shifts = self._placed(theta)
        slopes, signals = basis.transpose(0, 2, 1), self.signals(theta)
        if self.is_log:
            slopes = slopes * self._coefficients(theta)[..., None]
        rows = self.rows.ravel()
        over_channels = np.ascontiguousarray(slopes).reshape(len(rows), -1)
        over_populations = signals.repeat(self.rows.shape[1], axis=0)
        if self.geometry:
            is_own = self.basis.any(axis=1).ravel()
            moving = signals[list(self.geometry.moving)].repeat(3, axis=0)
            rows = np.append(rows[is_own], np.array(self.shift_rows, int))
            over_channels = np.vstack([over_channels[is_own], *of_shifts])
            over_populations = np.vstack([over_populations[is_own], moving])
        if not len(self.shares):
            return rows, over_channels, over_populations
        sources, populations, share_rows = self.shares.T
        return (
            np.concatenate([rows, share_rows]),
            np.vstack([over_channels, self.patterns(theta)[sources]]),
            np.vstack([over_populations, np.eye(self.output.shape[1])[populations]]),
        )

    def flipped(self, signs: np.ndarray) -> "Observer":
        """Reverse the polarity of the sources whose sign is negative."""
        geometry = self.geometry.mapped(np.eye(self.basis.shape[1]), signs)
        return replace(self, basis=self.basis * signs[:, None, None], geometry=geometry)


def _add_shares(table: ParameterTable, circuit: Circuit, is_wanted: bool) -> np.ndarray:
    populations, shares = circuit.mass.populations, []
    for source, name in enumerate(circuit.network.source_names if is_wanted else []):
        for index, population in enumerate(populations, source * len(populations)):
            if population not in circuit.mass.output:
                row = Parameter(
                    "share",
                    name,
                    detail=population,
                    link="identity",
                    variance=_SHARE_VARIANCE,
                )
                shares.append((source, index, table.add(row)))
    return np.array(shares, dtype=np.int64).reshape(-1, 3)


def add_gains(
    table: ParameterTable, circuit: Circuit, scale: float, *, shares: bool
) -> Observer:
    """Give each source a channel of its own, with a gain of about ``scale``."""
    names: Sequence[str] = circuit.network.source_names
    rows = [[table.add(Parameter("gain", name, variance=4.0))] for name in names]
    basis = scale * np.eye(len(names))[..., None]
    added = _add_shares(table, circuit, shares)
    return Observer(basis, np.array(rows), True, circuit.output, added)


def add_dipoles(
    table: ParameterTable,
    circuit: Circuit,
    lead_field: np.ndarray,
    errors: np.ndarray,
    geometry: Geometry,
    *,
    shares: bool,
) -> Observer:
    """See the sources through a lead field, (n_channels, n_sources, 3).

    ``errors``, (n_channels,), is how far it may be wrong in each channel. A pattern
    that no moment can make would otherwise be made by connections between sources.
    ``geometry`` is on the scale of ``lead_field``.
    """
    names, rows = circuit.network.source_names, []
    n_modes = max((modes.shape[1] for modes in geometry.patches.values()), default=0)
    basis = np.zeros((len(names), len(errors), 3 + n_modes + len(errors)))
    basis[..., :3], basis[..., 3 + n_modes :] = (
        lead_field.swapaxes(0, 1),
        np.diag(errors),
    )
    for source, modes in geometry.patches.items():
        basis[source, :, 3 : 3 + modes.shape[1]] = modes
    for name in names:
        row = partial(Parameter, source=name, link="identity")
        moment = [table.add(row("moment", detail=axis)) for axis in "xyz"]
        patch = [
            table.add(own)
            for own in geometry.patch_parameters(names)
            if own.source == name
        ]
        wrong = [
            table.add(row("lead_field_error", detail=f"mode {k + 1}"))
            for k in range(len(errors))
        ]
        # Where a source has fewer modes than another, empty columns repeat a later row.
        rows.append(moment + patch + wrong[:1] * (n_modes - len(patch)) + wrong)
    shifts = tuple(map(table.add, geometry.position_parameters(names)))
    added = _add_shares(table, circuit, shares)
    return Observer(
        basis, np.array(rows), False, circuit.output, added, geometry, shifts
    )
