"""Positions as users give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import template

# Published coordinates come from several templates, some larger than fsaverage.
_SKULL_TOLERANCE = 0.010
# Lancaster's icbm2tal, pooled over normalisation methods, in metres.
MNI_TO_TALAIRACH = np.array(
    [
        [0.9357, 0.0029, -0.0072, -1.0423e-3],
        [-0.0065, 0.9396, -0.0726, -1.3940e-3],
        [0.0103, 0.0752, 0.8967, 3.6475e-3],
        [0.0, 0.0, 0.0, 1.0],
    ]
)


def read_positions(positions: Any) -> tuple[list[str], np.ndarray]:
    """Turn a dict of positions in mm into names and points in metres."""
    if not isinstance(positions, Mapping):
        raise TypeError(
            "Positions must be a dict such as {'V1': (0, -80, 10)}; got a "
            f"{type(positions).__name__}."
        )
    check_names(list(positions))
    points = np.empty((len(positions), 3))
    for row, (name, position) in enumerate(positions.items()):
        try:
            point = np.asarray(position, dtype=float)
        except (TypeError, ValueError):
            point = np.empty(0)
        if point.shape != (3,) or not np.isfinite(point).all():
            raise ValueError(
                f"The position of {name!r} must be three finite numbers in mm; got "
                f"{position!r}."
            )
        if 0 < np.linalg.norm(point) < 0.2:
            raise ValueError(
                f"The position of {name!r}, {tuple(point.tolist())}, looks like "
                "metres. Give it in mm."
            )
        points[row] = point / 1000
    return [str(name) for name in positions], points


def check_names(names: list[Any]) -> None:
    """Refuse names that are missing, empty or repeated."""
    are_text = all(isinstance(name, str) and name.strip() for name in names)
    if not names or not are_text or len(set(names)) < len(names):
        raise ValueError(
            f"Give at least one source, each with a name of its own; got {names!r:.80}."
        )


def check_in_skull(names: list[str], points: np.ndarray) -> None:
    """Refuse MNI points, in metres, that lie well outside the template's brain."""
    heights = template.height_over_skull(points)
    for name, point, height in zip(names, points, heights, strict=True):
        if height > _SKULL_TOLERANCE:
            raise ValueError(
                f"The source {name!r} at {tuple(np.round(1000 * point, 1).tolist())} "
                f"is outside the head: {1000 * height:.0f} mm beyond the brain's "
                "cavity. Give MNI coordinates in mm."
            )
