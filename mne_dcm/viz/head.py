"""Sources in the template's head, seen from three sides."""

import functools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from ..sources import template
from ..sources.dipoles import Dipoles, check_dipoles, check_orientations
from ..sources.localizer import read_map
from .style import color, finish, literal

# The title, and the MNI axes that run across and up the page.
_VIEWS = (("From the right", 1, 2), ("From behind", 0, 2), ("From above", 0, 1))
_AXIS_LABELS = ("x (mm): left to right", "y (mm): back to front", "z (mm)")
_LIMITS = ((-95, 95), (-130, 110), (-90, 110))
_ARROW_LENGTH = 22.0
_MAX_NAMED = 20
_N_SECTORS = 180
_REGION_SDS = np.sqrt(-2 * np.log(0.1))  # An ellipse this wide holds 90% in a plane.


def plot_dipoles(
    dipoles: Dipoles,
    *,
    orientations: Any = None,
    stc: Any = None,
    grid: Dipoles | None = None,
    positions: Any = None,
    positions_cov: Any = None,
    show: bool = True,
) -> Figure:
    """Draw sources in an outline of the template's head, with Matplotlib alone.

    Parameters
    ----------
    dipoles : Dipoles
        The sources, which are drawn at their MNI positions. A patch has a dashed
        circle of its radius.
    orientations : array-like, shape (n_sources, 3) | None
        Directions in the head frame, such as a projector's ``orientations_``.
    stc : mne.VolSourceEstimate | None
        A map from :func:`localize_band_power`. Its largest change along each line of
        sight is drawn behind the sources.
    grid : Dipoles | None
        The grid of ``stc``.
    positions : array-like, shape (n_sources, 3) | None
        Estimated positions in MNI mm, such as a projector's ``positions_``. Each source
        is drawn there, with a line from the position that was given.
    positions_cov : array-like, shape (n_sources, 3, 3) | None
        Their covariances in mm², which are drawn as 90% regions.
    show : bool
        Whether to show the figure.

    Returns
    -------
    matplotlib.figure.Figure
        Three views; the left of the head is on the left.

    See Also
    --------
    mne_dcm.Dipoles : Place sources in a head.
    mne_dcm.localize_band_power : Map a change in power, to draw behind the sources.

    Examples
    --------
    >>> import mne_dcm
    >>> dipoles = mne_dcm.Dipoles({"V1": (0, -80, 10), "PFC": (0, 45, 20)})
    >>> figure = mne_dcm.plot_dipoles(dipoles, show=False)
    >>> [axes.get_title() for axes in figure.axes]
    ['From the right', 'From behind', 'From above']
    """
    given = check_dipoles(dipoles).positions
    positions = _checked("positions", positions, given)
    covs = _checked("positions_cov", positions_cov, np.zeros((len(given), 3, 3)))
    arrows = None if orientations is None else _arrows(dipoles, orientations)
    if stc is not None:
        rows, values = read_map(stc, grid)
        points = check_dipoles(grid).positions[rows]
    figure, panels = plt.subplots(
        1, 3, figsize=(10, 3.9), width_ratios=(1.2, 0.95, 0.79), layout="constrained"
    )
    is_named = len(dipoles) <= _MAX_NAMED
    for axes, (title, across, up) in zip(panels, _VIEWS, strict=True):
        plane = [across, up]
        if stc is not None:
            image = _draw_map(axes, points[:, plane], values)
        for name, shade in (("head", "0.35"), ("inner_skull-bem", "0.65")):
            axes.plot(*_outline(name, across, up).T, color=shade, linewidth=1)
        if is_named:
            _draw_regions(axes, dipoles, positions, covs, plane)
            # A full marker would hide a narrow region.
            _draw_sources(axes, positions, plane, arrows, 15 if covs.any() else 70)
        else:
            axes.plot(*positions[:, plane].T, ".", color=color(0), markersize=3)
        axes.set(title=title, xlabel=_AXIS_LABELS[across], ylabel=_AXIS_LABELS[up])
        axes.set(xlim=_LIMITS[across], ylim=_LIMITS[up], aspect="equal")
        axes.spines[["top", "right"]].set_visible(False)
    if stc is not None:
        figure.colorbar(image, ax=panels, label="Change in power (dB)", shrink=0.7)
    if is_named:
        figure.legend(
            panels[0].collections[-len(dipoles) :],
            map(literal, dipoles.names),
            loc="outside lower center",
            ncols=7,
            frameon=False,
        )
    return finish(figure, show)


def _arrows(dipoles: Dipoles, orientations: Any) -> np.ndarray:
    vectors = check_orientations(orientations, len(dipoles))
    in_mni = vectors @ np.linalg.inv(dipoles._mni_to_head[:3, :3]).T
    return _ARROW_LENGTH * in_mni / np.linalg.norm(in_mni, axis=1, keepdims=True)


def _checked(name: str, value: Any, default: np.ndarray) -> np.ndarray:
    array = default if value is None else np.asarray(value, dtype=float)
    if array.shape != default.shape or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be finite, with the shape {default.shape}; got {array.shape}."
        )
    return array


def _draw_regions(
    axes: Axes,
    dipoles: Dipoles,
    positions: np.ndarray,
    covs: np.ndarray,
    plane: list[int],
) -> None:
    """Draw each source's shift, the uncertainty of its position, and its extent."""
    angles = np.linspace(0, 2 * np.pi, 60)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for index, radius in enumerate(dipoles.radius):
        point, shade = positions[index, plane], color(index)
        if not np.allclose(positions[index], dipoles.positions[index]):
            path = np.transpose([dipoles.positions[index, plane], point])
            axes.plot(*path, "x-", color=shade, lw=1, markevery=[0], markersize=5)
        if covs[index].any():
            variances, directions = np.linalg.eigh(covs[index][np.ix_(plane, plane)])
            ring = circle * _REGION_SDS * np.sqrt(variances.clip(0)) @ directions.T
            axes.fill(*(point + ring).T, color=shade, alpha=0.35, linewidth=0)
        if radius:
            axes.add_patch(Circle(tuple(point), radius, ec=shade, fill=False, ls="--"))


def _draw_sources(
    axes: Axes,
    positions: np.ndarray,
    plane: list[int],
    arrows: np.ndarray | None,
    size: float,
) -> None:
    for index, point in enumerate(positions[:, plane]):
        marker = "osD"[index // 7]
        x, y = point
        axes.scatter(x, y, size, color(index), marker=marker, edgecolors="w", zorder=4)
        if arrows is not None:
            tip = point + arrows[index, plane]
            style = {"arrowstyle": "->", "color": color(index), "shrinkB": 0, "lw": 1.5}
            # A white rim keeps the arrow visible on a map.
            rim = {"path_effects": [withStroke(linewidth=3.5, foreground="w")]}
            axes.annotate("", tuple(tip), tuple(point), arrowprops=style | rim)


def _draw_map(axes: Axes, points: np.ndarray, values: np.ndarray) -> Any:
    """Draw the value of largest size in each cell of the plane."""
    from scipy.spatial import KDTree

    distinct = np.unique(points.round(1), axis=0)
    # Columns of a tilted grid do not line up, so cells have a least size.
    step = max(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]), 5.0)
    origin = points.min(axis=0)
    cells = np.rint((points - origin) / step).astype(int)
    image = np.full(cells.max(axis=0) + 1, np.nan)
    for index in np.argsort(np.abs(values)):
        image[tuple(cells[index])] = values[index]
    (left, bottom), (right, top) = origin - step / 2, points.max(axis=0) + step / 2
    limit = np.abs(values).max()
    return axes.imshow(
        image.T,
        "RdBu_r",
        vmin=-limit,
        vmax=limit,
        origin="lower",
        extent=(left, right, bottom, top),
    )


@functools.cache
def _outline(name: str, across: int, up: int) -> np.ndarray:
    """Give the closed silhouette of a template surface in mm, (n_points, 2)."""
    surface = template.surface(name)
    corners = 1000 * surface["rr"][:, [across, up]][surface["tris"]]
    # Points along the edges fill the gaps of a coarse mesh.
    shares = np.linspace(0, 1, 12, endpoint=False)[:, None, None, None]
    points = shares * corners + (1 - shares) * np.roll(corners, 1, axis=1)
    center = np.array([0.0, -18.0, 0.0])[[across, up]]
    x, y = (points.reshape(-1, 2) - center).T
    sectors = np.rint(np.arctan2(y, x) * _N_SECTORS / (2 * np.pi)).astype(int)
    reach = np.zeros(_N_SECTORS)
    np.maximum.at(reach, sectors % _N_SECTORS, np.hypot(x, y))
    angles = np.linspace(0, 2 * np.pi, _N_SECTORS + 1)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return center + np.append(reach, reach[0])[:, None] * directions
