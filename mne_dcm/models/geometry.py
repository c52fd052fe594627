"""Sources that have an extent, or whose position is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import roots_hermitenorm

from .._saveable import saveable
from ..inference import Gaussian
from .parameters import Parameter, ParameterTable

# A source moves freely up to this share of the way from its region's centre to a wall.
_FREE_SHARE = 0.9
_CORNER_POWER = 64  # Of the norm that stands in for a maximum, and rounds the corners.
_UNLIKELY_SHIFT = 4.0  # Prior standard deviations; one draw in a thousand goes further.


@saveable
@dataclass(frozen=True, eq=False)
class LocalGain:
    """The gain of one source as a smooth function of its shift, in MNI mm.

    A lead field is harmonic within the brain, so a sum of ``weights`` (n_poles,
    n_channels, 3) over the distances to ``poles`` outside the region describes it well.

    The region is convex: the points ``x`` with ``walls @ x <= 1``. A shift that would
    leave it is shortened smoothly, which keeps the source in the head without cutting
    off any of its prior. Points are in mm along the head's axes, from the region's
    centre. The source begins at ``start``, which is ``origin`` in MNI space, and
    ``axes`` takes a shift to the head's axes. ``sd`` is that of the prior.
    """

    sd: float
    origin: np.ndarray
    axes: np.ndarray
    start: np.ndarray
    walls: np.ndarray
    poles: np.ndarray
    weights: np.ndarray

    def _held(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the point that a shift leads to, and its [axis, shift] derivatives."""
        point = self.start + self.axes @ shift
        shares = np.maximum(self.walls @ point, 0)
        if (peak := shares.max()) < _FREE_SHARE / 2:
            return point, self.axes
        reach = peak * np.linalg.norm(shares / peak, _CORNER_POWER)
        if reach <= _FREE_SHARE:
            return point, self.axes
        rise = (shares / reach) ** (_CORNER_POWER - 1) @ self.walls
        excess = np.tanh((reach - _FREE_SHARE) / (1 - _FREE_SHARE))
        factor = (_FREE_SHARE + (1 - _FREE_SHARE) * excess) / reach
        slopes = np.outer(point, rise) * (1 - excess**2 - factor) / reach
        return factor * point, (factor * np.eye(3) + slopes) @ self.axes

    def position(self, shift: np.ndarray) -> np.ndarray:
        """Give where the source then is, in MNI mm."""
        step = self._held(shift)[0] - self.start
        return self.origin + np.linalg.solve(self.axes, step)

    def linearize(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the gain, (n_channels, 3), and its slopes, (3, n_channels, 3)."""
        point, moves = self._held(shift)
        offsets = self.poles - point
        nearness = 1 / np.sqrt(np.einsum("px,px->p", offsets, offsets))
        terms = np.vstack([nearness, (offsets @ moves).T * nearness**3])
        values = (terms @ self.weights.reshape(len(offsets), -1)).reshape(4, -1, 3)
        return values[0], values[1:]


@saveable
@dataclass(frozen=True, eq=False)
class Geometry:
    """How sources differ from fixed points, by their index.

    ``patches`` holds the spatial modes of extended sources, (n_channels, n_modes).
    Their weights have the unit and the prior of a moment's components.
    """

    patches: dict[int, np.ndarray] = field(default_factory=dict)
    moving: dict[int, LocalGain] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.patches or self.moving)

    def mapped(
        self, matrix: np.ndarray, factors: np.ndarray | None = None
    ) -> "Geometry":
        """Mix the channels by a matrix, and scale each source by its factor."""

        def apply(source: int, gain: np.ndarray) -> np.ndarray:
            return (1.0 if factors is None else factors[source]) * (matrix @ gain)

        return Geometry(
            {source: apply(source, modes) for source, modes in self.patches.items()},
            {
                source: replace(local, weights=apply(source, local.weights))
                for source, local in self.moving.items()
            },
        )

    def patch_parameters(self, names: Sequence[str]) -> list[Parameter]:
        """Give the weight of each mode of each patch."""
        return [
            Parameter("patch", names[source], detail=f"mode {k + 1}", link="identity")
            for source, modes in self.patches.items()
            for k in range(modes.shape[1])
        ]

    def position_parameters(self, names: Sequence[str]) -> list[Parameter]:
        """Give the three components of each moving source's shift."""
        return [
            Parameter(
                "position",
                names[source],
                detail=axis,
                unit="mm",
                link="identity",
                variance=local.sd**2,
            )
            for source, local in self.moving.items()
            for axis in "xyz"
        ]

    def locate(
        self, given: np.ndarray, table: ParameterTable, posterior: Gaussian
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and the covariance of each position; ``given`` ones stay."""
        means, covs = given.copy(), np.zeros((len(given), 3, 3))
        nodes, masses = roots_hermitenorm(5)
        grid = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
        masses = np.einsum("i,j,k->ijk", *[masses / masses.sum()] * 3).ravel()
        all_rows = table.find(kind="position", effect="").reshape(-1, 3)
        for (source, local), rows in zip(self.moving.items(), all_rows, strict=True):
            variances, axes = np.linalg.eigh(posterior.cov[np.ix_(rows, rows)])
            shifts = posterior.mean[rows] + grid * np.sqrt(variances.clip(0)) @ axes.T
            points = np.array([local.position(shift) for shift in shifts])
            means[source] = masses @ points
            covs[source] = np.cov(points.T, aweights=masses, bias=True)
        return means, covs

    def shift_warnings(self, names: Sequence[str], positions: np.ndarray) -> list[str]:
        """Name the sources that ended much further away than their prior expects."""
        distances = {
            source: np.linalg.norm(positions[source] - local.origin)
            for source, local in self.moving.items()
        }
        return [
            f"The source {names[source]!r} moved {distance:.0f} mm, though its "
            f"position_sd is {self.moving[source].sd:g} mm, so it may stand for other "
            "activity. Check its position, or add a source where it went."
            for source, distance in distances.items()
            if distance > _UNLIKELY_SHIFT * self.moving[source].sd
        ]
