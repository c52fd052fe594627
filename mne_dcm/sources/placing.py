"""The positions and the patches' patterns that suit a projector's data.

A covariance does not say how much evidence it holds, and real sources are never alone.
Each source's pattern over the sensors therefore counts as a fixed number of values,
against which the priors of its position and its modes are weighed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ..models.geometry import Geometry
from .lead_field import WEAK_PATTERN, LeadField

_VALUES_PER_PATTERN = 16
_MODEL_ERROR = 1e-3  # The share of the variance that even the right sources leave.

# From patterns, (n_components, n_sources), to a sum of log variances and its gradient.
Misfit = Callable[[np.ndarray], tuple[float, np.ndarray]]


def unexplained_variance(moments: np.ndarray, n_sources: int) -> Misfit:
    """Judge patterns by the variance, above white noise, that they leave together."""
    variances, axes = np.linalg.eigh(moments)
    # In a short recording, white noise reaches about three times its median variance.
    floor = min(3 * np.median(variances), variances[:-n_sources].max(initial=0))
    excess = np.maximum(variances - floor, 0) + 1e-6 * variances[-1]
    signal = axes * (excess / excess.sum()) @ axes.T

    def misfit(patterns: np.ndarray) -> tuple[float, np.ndarray]:
        inverse = np.linalg.pinv(patterns, 1e-6)
        seen = signal @ inverse.T
        left = 1 + _MODEL_ERROR - np.vdot(patterns, seen)
        slopes = -2 * (seen - patterns @ (inverse @ seen))
        return n_sources * np.log(left), n_sources * slopes / left

    return misfit


def beamformer_loss(moments: np.ndarray, reg: float) -> Misfit:
    """Judge each pattern, at unit length, by the power that a beamformer passes."""
    variances, axes = np.linalg.eigh(moments)
    loading = max(reg * variances.mean(), _MODEL_ERROR * variances[-1])
    inverse = axes / (variances + loading) @ axes.T

    def misfit(patterns: np.ndarray) -> tuple[float, np.ndarray]:
        filters = inverse @ patterns
        losses, lengths = np.sum(patterns * filters, 0), np.sum(patterns**2, 0)
        slopes = 2 * (filters / losses - patterns / lengths)
        return float(np.log(losses / lengths).sum()), slopes

    return misfit


class Placement:
    """The cost of moments, modes' weights and shifts, with a row for each source.

    A row holds the moment, the shift in prior standard deviations, and the weights.
    """

    def __init__(self, lead_field: LeadField, misfit: Misfit) -> None:
        self._misfit, self._sizes = misfit, np.linalg.norm(lead_field.gain, axis=(0, 2))
        self._gains = lead_field.gain.swapaxes(0, 1) / self._sizes[:, None, None]
        identity = np.eye(len(lead_field.gain))
        geometry = lead_field.geometry.mapped(identity, 1 / self._sizes)
        self._moving = geometry.moving
        n_modes = max((m.shape[1] for m in geometry.patches.values()), default=0)
        self._modes = np.zeros((*self._gains.shape[:2], n_modes))
        for source, modes in geometry.patches.items():
            self._modes[source, :, : modes.shape[1]] = modes
        self.shape = len(self._gains), 6 + n_modes

    def _parts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the gains, their slopes times the moments, and the modes' patterns."""
        gains, slopes = self._gains.copy(), np.zeros_like(self._gains)
        for source, local in self._moving.items():
            gains[source], own = local.linearize(local.sd * rows[source, 3:6])
            slopes[source] = local.sd * (own @ rows[source, :3]).T
        return gains, slopes, np.einsum("sck,sk->sc", self._modes, rows[:, 6:])

    def cost(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Give minus the log posterior, and its gradient."""
        rows = values.reshape(self.shape)
        gains, slopes, spread = self._parts(rows)
        dipolar = np.einsum("scx,sx->sc", gains, rows[:, :3])
        value, gradient = self._misfit((dipolar + spread).T)
        gradient = _VALUES_PER_PATTERN / 2 * gradient.T
        # The misfit ignores a pattern's scale. The weights' prior is for a moment whose
        # pattern has unit length, so that is held.
        excess = np.sum(dipolar**2, axis=1) - 1
        held = gradient + 2 * _VALUES_PER_PATTERN * excess[:, None] * dipolar
        total = _VALUES_PER_PATTERN * (value + excess @ excess) + np.sum(
            rows[:, 3:] ** 2
        )
        parts = (gains, held), (slopes, held), (self._modes, gradient)
        result = np.hstack([np.einsum("scx,sc->sx", *part) for part in parts])
        result[:, 3:] += rows[:, 3:]
        return total / 2, result.ravel()

    def solve(self, orientations: np.ndarray) -> np.ndarray:
        """Give the best rows, from point sources with these orientations."""
        rows = np.zeros(self.shape)
        lengths = np.linalg.norm(self._gains @ orientations[..., None], axis=1)
        rows[:, :3] = orientations / lengths
        options = {"maxiter": 1000, "ftol": 1e-13, "gtol": 1e-7}
        found = minimize(
            self.cost, rows.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return found.x.reshape(self.shape)

    def gain(self, rows: np.ndarray) -> np.ndarray:
        """Give (n_components, n_sources, 3); a patch keeps only its own orientation."""
        gains, _, spread = self._parts(rows)
        for source in np.flatnonzero(self._modes.any(axis=(1, 2))):
            dipolar = gains[source] @ rows[source, :3]
            moment = np.linalg.pinv(gains[source], WEAK_PATTERN) @ dipolar
            gains[source] = np.outer(dipolar + spread[source], moment)
            gains[source] /= moment @ moment
        return (gains * self._sizes[:, None, None]).swapaxes(0, 1)


def place_sources(
    lead_field: LeadField, given: np.ndarray, orientations: np.ndarray, misfit: Misfit
) -> tuple[LeadField, np.ndarray]:
    """Give the lead field of the placed sources, and their positions in MNI mm."""
    placement, geometry = Placement(lead_field, misfit), lead_field.geometry
    rows, positions = placement.solve(orientations), given.copy()
    for source, local in geometry.moving.items():
        positions[source] = local.position(local.sd * rows[source, 3:6])
    notes = geometry.shift_warnings(lead_field.source_names, positions)
    placed = replace(
        lead_field,
        gain=placement.gain(rows),
        warnings=lead_field.warnings + notes,
        geometry=Geometry(),
    )
    return placed, positions
