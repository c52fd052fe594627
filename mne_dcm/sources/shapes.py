"""The modes of a patch and the gain around a source, from gains at many points."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import ConvexHull, QhullError

from .._checks import check_integer, check_number, look_up
from .._saveable import saveable
from ..models.geometry import LocalGain
from .whitening import leading_signs

_REACH_IN_SDS, _LEAST_REACH, _MOST_REACH = 3.0, 35.0, 70.0  # The last two in mm.
_LEAST_POLES = 160
_POLE_DISTANCE = 16.0  # mm beyond the region's walls, about where the sensors are.
_RIDGES = 10.0 ** -np.arange(3, 9)  # Relative to the largest singular value.
_LEAST_POINTS = 20
_LARGE_ERROR = 0.05
# A net moment along which this little of a patch points would take huge currents.
_RARE_DIRECTION = 0.05
_SMALLEST, _LARGEST = 0.2, 120.0  # mm


@saveable
@dataclass(frozen=True, eq=False)
class SourceShape:
    """A source's ``position_sd`` and ``radius`` in mm, and the most modes it may have.

    With a Forward, which is not kept, ``modes`` and ``local`` are made at once.
    """

    sd: float = 0.0
    radius: float = 0.0
    n_modes: int = 0
    modes: np.ndarray | None = None
    local: LocalGain | None = None

    @property
    def reach(self) -> float:
        """How far the source can move, in mm; data may overrule a narrow prior."""
        return float(np.clip(_REACH_IN_SDS * self.sd, _LEAST_REACH, _MOST_REACH))

    @property
    def n_poles(self) -> int:
        """How many terms describe the gain within reach."""
        return round(_LEAST_POLES * (self.reach / _LEAST_REACH) ** 1.5)


def read_shapes(
    names: Sequence[str], position_sd: Any, radius: Any, n_modes: Any
) -> dict[int, SourceShape]:
    """Give the shape of each source that is not a fixed point, by its index."""
    n_modes = check_integer("n_modes", n_modes, 0)
    sds = _lengths("position_sd", position_sd, names)
    radii = _lengths("radius", radius, names)
    return {
        index: SourceShape(sd, extent, n_modes)
        for index, (sd, extent) in enumerate(zip(sds, radii, strict=True))
        if sd or extent
    }


def _lengths(what: str, given: Any, names: Sequence[str]) -> list[float]:
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    lengths = [0.0] * len(names)
    for name, value in by_name.items():
        length = 0.0 if value is None else check_number(what, value, minimum=0)
        if 0 < length < _SMALLEST:
            raise ValueError(f"{what}={length:g} looks like metres. Give it in mm.")
        if length > _LARGEST:
            raise ValueError(f"{what}={length:g} exceeds a brain. Give it in mm.")
        lengths[look_up("source", name, names)] = length
    return lengths


@functools.cache
def unit_ball(n_steps: float) -> np.ndarray:
    """Give the points of a cubic lattice with this many steps in the radius."""
    steps = np.arange(-int(n_steps), int(n_steps) + 1) / n_steps
    points = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    return points[np.linalg.norm(points, axis=1) <= 1 + 1e-9]


@functools.cache
def unit_sphere(n_points: int) -> np.ndarray:
    """Give directions that are spread evenly, along a Fibonacci spiral."""
    steps = np.arange(n_points) + 0.5
    heights, angles = 1 - 2 * steps / n_points, np.pi * (3 - np.sqrt(5)) * steps
    rings = np.sqrt(1 - heights**2)
    return np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])


def _balanced(gains: np.ndarray, channels: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """Weigh the types of channel alike, and take out the EEG's common mode."""
    gains, units = np.nan_to_num(gains), np.array([ch["unit"] for ch in channels])
    for unit in np.unique(units):
        part = gains[units == unit]
        if unit == FIFF.FIFF_UNIT_V:
            part = part - part.mean(axis=0)
        gains[units == unit] = part / (np.sqrt(np.mean(part**2)) or 1.0)
    return gains


def patch_gain(
    gains: np.ndarray,
    channels: Sequence[Mapping[str, Any]],
    n_modes: int,
    axes: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Split the fields of a patch into those of its net moment and further modes.

    ``gains`` is (n_channels, n_points, 3), and ``axes`` (n_points, n_axes, 3) are the
    directions that currents can take, by default all. Currents at different points are
    independent beforehand. The gain, (n_channels, 3), is that of the least currents
    with a given net moment. The modes, (n_channels, n_modes), are the principal
    components of what is left, sized as if the moment's components had unit variance.
    """
    n_channels, n_points, _ = gains.shape
    allowed = np.tile(np.eye(3), (n_points, 1, 1)) if axes is None else axes.mT @ axes
    fields = gains.reshape(n_channels, -1) / np.sqrt(n_points)
    shares, directions = np.linalg.eigh(allowed.mean(axis=0))
    is_common = shares > _RARE_DIRECTION * shares[-1]
    directions, roots = directions[:, is_common], np.sqrt(shares[is_common])
    currents = allowed.reshape(-1, 3) @ directions / roots / np.sqrt(n_points)
    net = fields @ currents
    left = fields - net @ currents.T
    balanced = _balanced(np.hstack([left, net]), channels)
    _, sizes, modes = np.linalg.svd(balanced[:, : 3 * n_points], full_matrices=False)
    modes = modes[sizes > 1e-5 * np.linalg.norm(balanced)][:n_modes]
    modes = modes.T * leading_signs(modes) / np.sqrt(shares.mean())
    return net / roots @ directions.T, left @ modes


def local_gain(
    name: str,
    shape: SourceShape,
    center: np.ndarray,
    points: np.ndarray,
    gains: np.ndarray,
    channels: Sequence[Mapping[str, Any]],
    mni_to_head: np.ndarray,
) -> tuple[LocalGain, list[str]]:
    """Interpolate ``gains`` (n_channels, n_points, 3), and warn if that is inexact.

    The source's ``center`` and the ``points``, in whose convex hull it can then move,
    are in the head frame and in metres.
    """
    middle = points.mean(axis=0)
    offsets = 1000 * (points - middle)
    try:
        faces = ConvexHull(offsets).equations if len(points) >= _LEAST_POINTS else None
    except QhullError:
        faces = None
    if faces is None:
        raise ValueError(
            f"The position of {name!r} cannot be estimated: the {len(points)} points "
            f"of the head model within {shape.reach:g} mm are too few, or lie in a "
            "plane. Use a denser source space, or pass bem and trans."
        )
    walls = np.unique(np.round(faces[:, :3] / -faces[:, 3:], 12), axis=0)
    directions = unit_sphere(shape.n_poles)
    radii = 1 / (directions @ walls.T).max(axis=1)
    poles = directions * (radii + _POLE_DISTANCE)[:, None]
    design = 1 / np.linalg.norm(offsets[:, None] - poles, axis=-1)
    balanced = _balanced(gains, channels).swapaxes(0, 1).reshape(len(points), -1)
    inverse, error = _best_inverse(design, balanced)
    axes, to_mni = mni_to_head[:3, :3], np.linalg.inv(mni_to_head)
    local = LocalGain(
        shape.sd,
        1000 * (to_mni[:3, :3] @ center + to_mni[:3, 3]),
        axes,
        1000 * (center - middle),
        walls,
        poles,
        np.tensordot(inverse, gains, (1, 1)),
    )
    warning = (
        f"The gain around {name!r} is known only to {error:.0%} between the head "
        "model's points, so its position is uncertain. Use a denser source space, or "
        "pass bem and trans."
    )
    return local, [warning] if error > _LARGE_ERROR else []


def _best_inverse(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the ridge inverse that best predicts a left-out point, and its error."""
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    projected, norms = left.T @ values, np.linalg.norm(values, axis=1)
    candidates = []
    for ridge in _RIDGES * sizes[0]:
        kept = sizes**2 / (sizes**2 + ridge**2)
        residuals = np.linalg.norm(values - left * kept @ projected, axis=1)
        errors = residuals / np.maximum(1 - left**2 @ kept, 1e-12)
        candidates.append((np.median(errors) / np.median(norms), ridge))
    error, ridge = min(candidates)
    return right.T * (sizes / (sizes**2 + ridge**2)) @ left.T, float(error)
