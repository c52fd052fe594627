"""The flow of one or two relative phases, with fixed points and trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...viz.style import color, finish, literal
from .figures import add_legend, mark_angles
from .network import wrap

_CYCLE = (-np.pi, np.pi)
_MARKS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": "k"},
    "saddle": {"marker": "X", "markerfacecolor": "w"},
    "unstable": {"marker": "o", "markerfacecolor": "w"},
    "marginal": {"marker": "s", "markerfacecolor": "0.6"},
}
_POINT: dict[str, Any] = {"color": "k", "linestyle": "", "markersize": 9, "zorder": 5}
_TRIAL: dict[str, Any] = {"color": color(1), "linewidth": 0.9}
_START: dict[str, Any] = {**_TRIAL, "marker": "o", "markersize": 4, "fillstyle": "none"}


@dataclass(frozen=True)
class Portrait:
    """One condition. ``flow`` maps (..., n) relative phases to their rates in Hz.

    ``points`` is (n_points, n) and ``trials`` is (n_trials, n, n_times).
    """

    title: str
    flow: Callable[..., np.ndarray]
    points: np.ndarray
    kinds: list[str]
    trials: np.ndarray


def plot_portraits(
    portraits: Sequence[Portrait],
    labels: Sequence[str],
    times: np.ndarray,
    trial_label: str,
    show: bool,
) -> Figure:
    """Draw a column for each condition; ``labels`` names the relative phases."""
    is_plane = len(labels) == 2
    figure, grid = plt.subplots(
        1 if is_plane else 2,
        len(portraits),
        figsize=(4.2 * len(portraits) + 1.2, 5.0 if is_plane else 6),
        sharex=True,
        sharey="row",
        layout="constrained",
        squeeze=False,
    )
    names = [f"{literal(label)} (rad)" for label in labels]
    if is_plane:
        _draw_planes(figure, grid[0], portraits)
        grid[0, 0].set_ylabel(names[1])
    else:
        for column, portrait in zip(grid.T, portraits, strict=True):
            _draw_line(column[0], column[1], portrait, times)
        grid[0, 0].set_ylabel("Rate of change (Hz)")
        grid[1, 0].set_ylabel("Time (s)")
    for column, portrait in zip(grid.T, portraits, strict=True):
        column[0].set(title=literal(portrait.title), xlim=_CYCLE)
        column[-1].set_xlabel(names[0])
        mark_angles(column[-1].xaxis)
        for point, kind in zip(portrait.points, portrait.kinds, strict=True):
            place = point[0], point[1] if is_plane else 0.0
            column[0].plot(*place, **_POINT, **_MARKS[kind], clip_on=False)
    kinds = [kind for kind in _MARKS if any(kind in p.kinds for p in portraits)]
    handles = [Line2D([], [], label=kind, **_POINT, **_MARKS[kind]) for kind in kinds]
    if any(len(portrait.trials) for portrait in portraits):
        handles.append(
            Line2D([], [], label=f"{trial_label} and their starts", **_START)
        )
    if handles:
        add_legend(figure, handles)
    return finish(figure, show)


def _broken(trial: np.ndarray) -> np.ndarray:
    """Wrap (n, n_times) phases, with a gap wherever they cross the border."""
    wrapped = wrap(trial)
    wrapped[:, 1:][:, (abs(np.diff(wrapped)) > np.pi).any(axis=0)] = np.nan
    return wrapped


def _draw_line(top: Axes, bottom: Axes, portrait: Portrait, times: np.ndarray) -> None:
    angles = np.linspace(*_CYCLE, 241)
    top.axhline(0, color="0.6", linewidth=0.8)
    top.plot(angles, portrait.flow(angles[:, None])[:, 0], color=color(0))
    for point, kind in zip(portrait.points, portrait.kinds, strict=True):
        style = "-" if kind == "stable" else ":"
        bottom.axvline(point[0], color="0.6", linewidth=0.8, linestyle=style)
    for trial in portrait.trials:
        bottom.plot(_broken(trial)[0], times, **_TRIAL)
        bottom.plot(wrap(trial[0, 0]), times[0], **_START)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)


def _draw_planes(figure: Figure, row: Any, portraits: Sequence[Portrait]) -> None:
    centers = 2 * np.pi * (np.arange(105) + 0.5) / 105 - np.pi
    places = np.stack(np.meshgrid(centers, centers), axis=-1)
    flows = [portrait.flow(places) for portrait in portraits]
    fastest = max(np.linalg.norm(flow, axis=-1).max() for flow in flows) or 1.0
    some = np.s_[3::7, 3::7]
    for axes, portrait, flow in zip(row, portraits, flows, strict=True):
        image = axes.imshow(
            np.linalg.norm(flow, axis=-1),
            origin="lower",
            extent=_CYCLE * 2,
            cmap="Greys",
            vmin=0,
            vmax=fastest,
            alpha=0.45,
            aspect="auto",
        )
        axes.quiver(
            *places[some].T, *flow[some].T, color=color(0), angles="xy",
            scale_units="xy", scale=fastest / 0.45, pivot="mid",
        )  # fmt: skip
        for trial in portrait.trials:
            axes.plot(*_broken(trial), **_TRIAL)
            axes.plot(*wrap(trial[:, 0]), **_START)
        mark_angles(axes.yaxis)
        axes.set_ylim(_CYCLE)
    figure.colorbar(image, ax=row, label="Speed of the flow (Hz)", shrink=0.8)
