"""The cross-spectra of the brain activity that the network does not describe.

Around each named source there is local activity, with the source's pattern and a smooth
spectrum of its own. Without it, a connection would be the only way to give a source a
spectrum that its neural mass cannot make.

The rest of the brain has an aperiodic part and a rhythm. Each is a spectrum times a
covariance between the modes, with no lag. Endlessly many sources would give the
covariance that the lead field implies. A real head has a few strong ones, so each
covariance may depart from that as a sample from a few sources does: its triangular
factor is estimated, with the variances of Bartlett's decomposition. A wider prior would
let the background take over the rhythm of a named source.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._saveable import saveable
from ...models.circuit import Circuit
from ...models.parameters import Parameter, ParameterTable
from . import adjoint, kernels
from .power_laws import (
    LEVEL,
    REFERENCE_FREQUENCY,
    PowerLaws,
    Term,
    add_own_shape,
    collect_terms,
    pink_links,
    smooth_floor,
)

_LOCAL = {"white": 0.1, "pink": 3.0}  # Times the power of a source at its prior.
_SHARE = 0.3  # Of the most that the data leave room for.
_WIDTH = 0.2  # Of the rhythm, as a share of its frequency.
_N_STRONG = 16  # The sources of which each covariance is like a sample.
_MIXED_MODES = 8  # Later modes are weak, and only their strength may depart.


class BackgroundState(NamedTuple):
    """The background at some parameters and frequencies."""

    triangles: np.ndarray  # (2, n_modes, n_modes)
    factors: np.ndarray  # (2, n_modes, n_modes): the covariances' square roots.
    covariances: np.ndarray  # (2, n_modes ** 2)
    powers: np.ndarray  # (2, n_freqs)
    power_slopes: np.ndarray  # (n_links, n_freqs): of the logarithms.
    patterns: np.ndarray  # (n_modes, n_local_terms)
    local: np.ndarray  # (n_local_terms, n_freqs)
    shapes: np.ndarray

    def spectra(self) -> np.ndarray:
        """Give the cross-spectra, (n_freqs, n_modes, n_modes)."""
        local = (self.patterns * self.local.T[:, None]) @ self.patterns.T
        return local + (self.powers.T @ self.covariances).reshape(local.shape)


@saveable
@dataclass(frozen=True)
class Background:
    """Local terms, and two covariances ``(root @ T) @ (root @ T).T`` with spectra.

    The entry of a ``local`` term is the population whose pattern it has.
    ``theta[spread[part]]`` fills the ``entries`` of a part's triangular ``T``, with the
    logarithm on the diagonal. ``levels`` has a term for each part. The rhythm's is
    multiplied by a peak, of frequency and width ``peak * exp(theta[peak_rows])``.
    """

    local: PowerLaws
    root: np.ndarray
    entries: np.ndarray
    spread: np.ndarray
    levels: PowerLaws
    peak: np.ndarray
    peak_rows: np.ndarray

    def evaluate(
        self,
        theta: np.ndarray,
        readout: np.ndarray,
        freqs: np.ndarray,
        shapes: np.ndarray,
    ) -> BackgroundState:
        """Evaluate at ``freqs``, where the power laws have ``shapes``."""
        size = len(self.root)
        triangles = np.zeros((2, size, size))
        triangles[:, self.entries[0], self.entries[1]] = theta[self.spread]
        diagonals = triangles.reshape(2, -1)[:, :: size + 1]
        np.exp(diagonals, out=diagonals)
        factors = self.root @ triangles
        frequency, width = self.peak * np.exp(theta[self.peak_rows])
        offsets = np.log(np.maximum(freqs, 1e-3) / frequency) / width
        bell = 1 / (1 + offsets**2)
        powers = self.levels.evaluate(theta, shapes)
        powers[1] *= bell**2
        pull = 4 * offsets * bell
        return BackgroundState(
            triangles,
            factors,
            (factors @ factors.mT).reshape(2, -1),
            powers,
            np.vstack([shapes[self.levels.links[:, 2]], pull / width, pull * offsets]),
            readout[:, self.local.entries[:, 0]],
            self.local.evaluate(theta, shapes),
            shapes,
        )

    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the part and the row of each of a state's ``power_slopes``."""
        parts, rows, _ = self.levels.links.T
        return np.append(parts, (1, 1)), np.append(rows, self.peak_rows)

    def _stretches(self, state: BackgroundState) -> np.ndarray:
        """Give the slope of each entry of the triangles in its parameter."""
        first, second = self.entries
        return np.where(first == second, state.triangles[:, first, second], 1.0)

    def add_slopes(
        self,
        state: BackgroundState,
        jacobian: np.ndarray,
        covariances: np.ndarray,
        is_read: np.ndarray,
    ) -> None:
        """Add to ``jacobian``, (n_freqs, n_modes, n_modes, n_parameters).

        The slopes of the patterns are left to the observer, by adding to the
        ``covariances`` with the modes of the populations that ``is_read``.
        """
        flat = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])
        parts, rows = self._links()
        changes = state.power_slopes * state.powers[parts]
        flat[..., rows] += changes.T[:, None] * state.covariances[parts].T
        first, second = self.entries
        for part, stretches in enumerate(self._stretches(state)):
            outer = self.root[:, None, first] * state.factors[part][:, second]
            slopes = stretches * (outer + outer.swapaxes(0, 1))
            own = slice(self.spread[part, 0], self.spread[part, -1] + 1)
            powers = state.powers[part, :, None, None, None]
            np.multiply(powers, slopes, out=jacobian[..., own])
        kernels.local_noise_slopes(
            jacobian,
            covariances,
            state.local,
            np.ascontiguousarray(state.patterns.T),
            np.cumsum(is_read)[self.local.entries[:, 0]] - 1,
            self.local.links,
            state.shapes,
        )

    def pull_back(
        self,
        state: BackgroundState,
        weights: np.ndarray,
        gradient: np.ndarray,
        by_readout: np.ndarray,
    ) -> None:
        """Add the slopes of ``sum(weights * state.spectra())`` to the last two."""
        flat = weights.reshape(len(weights), -1)
        parts, rows = self._links()
        by_power = state.powers * (state.covariances @ flat.T)
        gradient[rows] += np.vecdot(by_power[parts], state.power_slopes)
        pooled = (state.powers @ flat).reshape(state.factors.shape)
        by_entry = self.root.T @ (pooled + pooled.mT) @ state.factors
        found = by_entry[:, self.entries[0], self.entries[1]]
        gradient[self.spread] += found * self._stretches(state)
        pushed = (weights + weights.mT) @ state.patterns * state.local.T[:, None]
        np.add.at(by_readout.T, self.local.entries[:, 0], pushed.sum(axis=0).T)
        by_term = np.einsum("fit,it->tf", pushed, state.patterns / 2, order="C")
        adjoint.through_power_laws(gradient, by_term, self.local.links, state.shapes)

    def match_local(
        self, theta: np.ndarray, freqs: np.ndarray, floor: np.ndarray
    ) -> np.ndarray:
        """Bring the local pink levels near ``floor``, (n_freqs, n_sources)."""
        n_sources, theta = floor.shape[1], theta.copy()
        pink = self.local.evaluate(theta, self.local.shapes(freqs))[n_sources:]
        terms, rows, shapes = self.local.links.T
        levels = rows[(terms >= n_sources) & (shapes == LEVEL)]
        theta[levels] += np.log(floor.T / pink).mean(axis=1)
        return theta


def add_background(
    table: ParameterTable,
    circuit: Circuit,
    source_power: float,
    covariance: np.ndarray,
    freqs: np.ndarray,
    spectra: np.ndarray,
) -> Background:
    """Add a background that is expected to have ``covariance``, up to a scale.

    ``source_power`` is that of a source at its prior. The observed ``spectra``,
    (n_freqs, n_modes, n_modes), bound the levels and suggest the rhythm's frequency.
    """
    local = _add_local(table, circuit, source_power, freqs)
    # A sphere is blind to some patterns, such as those of radial sources in MEG.
    root = np.linalg.cholesky(covariance + 1e-3 * np.diag(covariance.diagonal()))
    whitener = np.linalg.inv(root)
    strengths = np.linalg.eigvalsh(whitener @ spectra.real @ whitener.T)
    room, mean = strengths[:, 0], strengths.mean(axis=1, keepdims=True)
    peak = np.argmax(mean / smooth_floor(mean, local.shapes(freqs)))
    aperiodic, rhythm = (
        (table.add(Parameter(kind, scale=_SHARE, variance=9.0)), LEVEL)
        for kind in ("background_aperiodic", "background_rhythm")
    )
    floor = (room * freqs / REFERENCE_FREQUENCY).min()
    terms: list[Term] = [
        (0, 0, _SHARE * floor, [aperiodic, *pink_links(table)]),
        (1, 1, _SHARE * room[peak], [rhythm]),
    ]
    shape = [
        Parameter(
            "background_frequency", unit="Hz", scale=float(freqs[peak]), variance=1 / 16
        ),
        Parameter("background_width", scale=_WIDTH, variance=1 / 4),
    ]
    rows = np.array([table.add(row) for row in shape])
    scales = np.array([row.scale for row in shape])
    entries, spread = _add_spread(table, len(root))
    levels = collect_terms(terms, freqs)
    return Background(local, root, entries, spread, levels, scales, rows)


def _add_local(
    table: ParameterTable, circuit: Circuit, power: float, freqs: np.ndarray
) -> PowerLaws:
    """Add white and then pink noise to the population that each source shows most."""
    shown, shared = abs(circuit.output).argmax(axis=1), pink_links(table)
    terms: list[Term] = []
    for color, scale in _LOCAL.items():
        for source, name in enumerate(circuit.network.source_names):
            row = Parameter(f"background_{color}", name, scale=scale, variance=9.0)
            index, links = int(shown[source]), [(table.add(row), LEVEL)]
            if color == "pink":
                links += shared + add_own_shape(table, name)
            base = scale * power / circuit.output[source, index] ** 2
            terms.append((index, index, base, links))
    return collect_terms(terms, freqs)


def _add_spread(table: ParameterTable, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the free entries of the triangles, and their rows for each part."""
    entries = [
        (i, j) for i in range(size) for j in range(i + 1) if i == j or i < _MIXED_MODES
    ]
    rows = [
        Parameter(
            "background_spread",
            detail=f"{part}, modes {i + 1} and {j + 1}",
            link="identity",
            variance=1 / _N_STRONG / (1 + (i == j)),
        )
        for part in ("aperiodic", "rhythm")
        for i, j in entries
    ]
    return np.transpose(entries), np.reshape([table.add(row) for row in rows], (2, -1))


def is_of_background(row: Parameter) -> bool:
    """Say whether a parameter, or an effect, belongs to the background."""
    return row.kind.startswith("background")


def without_background(table: ParameterTable) -> ParameterTable:
    """Fix the background's parameters, for a model that leaves it out."""
    kinds = sorted({row.kind for row in table if is_of_background(row)})
    return table.with_priors({kind: {"variance": 0} for kind in kinds})
