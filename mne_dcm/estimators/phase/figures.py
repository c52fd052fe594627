"""Coupling functions, fitted phases, their checks, and phase portraits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ...viz.style import color, finish, literal
from .network import wrap

Curve = tuple[np.ndarray, ...]

_SURROGATE_COLUMNS = {
    "order": "Order",
    "power": "Power (Hz² rad)",
    "log_bayes_factor": "Log Bayes factor",
}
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
make_grid: Any = partial(plt.subplots, layout="constrained", squeeze=False)


def mark_angles(axis: Axis) -> None:
    """Label an axis that runs from -pi to pi."""
    axis.set_ticks(np.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"])


def arrowed(label: str) -> str:
    """Write a connection for a figure."""
    return literal(label).replace(" -> ", " → ")


def angle_panels(
    arguments: Sequence[str], ylabel: str, *, sharey: bool = True
) -> tuple[Figure, list[Axes]]:
    """Make a panel over one cycle for each phase difference."""
    count = len(arguments)
    n_columns = 2 if count == 4 else min(count, 3 if count < 10 else 4)
    n_rows = -(-count // n_columns)
    figure, grid = make_grid(
        n_rows,
        n_columns,
        figsize=(max(3.1 * n_columns + 0.6, 5.0), 2.6 * n_rows + 0.6),
        sharey=sharey,
    )
    panels = list(grid.flat)
    for spare in panels[count:]:
        spare.remove()
    for axes, argument in zip(panels, arguments, strict=False):
        mark_angles(axes.xaxis)
        axes.set(xlim=(-np.pi, np.pi), xlabel=f"{literal(argument)} (rad)")
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel(ylabel)
    return figure, panels[:count]


def add_legend(figure: Figure, handles: Sequence[Any]) -> None:
    """Put one legend under all panels; a label may begin with an underscore."""
    labels = [handle.get_label() for handle in handles]
    width = sum(0.08 * len(label) + 0.6 for label in labels)
    n_columns = int(np.ceil(len(labels) / np.ceil(width / figure.get_figwidth())))
    figure.legend(
        handles, labels, loc="outside lower center", ncols=n_columns, frameon=False
    )


def plot_functions(
    psi: np.ndarray,
    panels: Mapping[tuple[str, str], Mapping[str, Curve]],
    *,
    ci: float,
    show: bool,
) -> Figure:
    """Draw (mean, lower, upper) by condition, a panel per (connection, argument)."""
    arguments = [argument for _, argument in panels]
    figure, grid = angle_panels(arguments, "Added to the frequency (Hz)")
    for axes, ((title, _), curves) in zip(grid, panels.items(), strict=True):
        axes.axhline(0, color="0.6", linewidth=0.8)
        handles = []
        for index, (name, (mean, lower, upper)) in enumerate(curves.items()):
            axes.fill_between(psi, lower, upper, color=color(index), alpha=0.2, lw=0)
            label = literal(name) or "mean"
            handles += axes.plot(psi, mean, color=color(index), label=label)
        is_absent = not any(np.any(curve) for curve in curves.values())
        axes.set_title(arrowed(title) + " (absent)" * is_absent)
    band = Line2D([], [], color="0.85", linewidth=8, label=f"{ci:.0%} credible band")
    add_legend(figure, [*handles, band])
    return finish(figure, show)


def plot_trials(
    times: np.ndarray,
    observed: np.ndarray,
    fitted: np.ndarray,
    freqs: np.ndarray,
    names: Sequence[str],
    titles: Sequence[str],
    *,
    title: str,
    show: bool,
) -> Figure:
    """Draw (n_trials, n_sources, n_times) phases as waves, and less their rotation."""
    height = max(2.0, 0.55 * len(names)) * len(titles) + 1.2
    figure, grid = make_grid(len(titles), 2, figsize=(10, height), sharex=True)
    offsets = -2.6 * np.arange(len(names))
    rotation = 2 * np.pi * freqs[:, None] * (times - times[0])
    styles: dict[str, Any] = {
        "observed": {"linewidth": 2.5, "alpha": 0.35},
        "fitted": {"linewidth": 1},
    }
    for (waves, drifts), name, *both in zip(
        grid, titles, observed, fitted, strict=True
    ):
        for phases, style in zip(both, styles.values(), strict=True):
            departures = phases - rotation - both[1][:, :1]
            for index, offset in enumerate(offsets):
                line = {"color": color(index), **style}
                waves.plot(times, np.sin(phases[index]) + offset, **line)
                drifts.plot(times, departures[index], **line)
        waves.set_yticks(offsets, [literal(source) for source in names])
        waves.set_title(
            f"{literal(name)}: sine of the phase", loc="left", size="medium"
        )
        drifts.set_title("Phase less a steady rotation", loc="left", size="medium")
        drifts.set_ylabel("rad")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[-1]:
        axes.set_xlabel("Time (s)")
    add_legend(
        figure, [Line2D([], [], color="k", label=k, **v) for k, v in styles.items()]
    )
    figure.suptitle(title)
    return finish(figure, show)


def plot_binned(
    panels: Mapping[tuple[str, str], pd.DataFrame], *, show: bool
) -> Figure:
    """Draw ``observed`` with its ``error`` and ``fitted`` over ``psi``."""
    arguments = [argument for _, argument in panels]
    figure, grid = angle_panels(arguments, "Target's frequency (Hz)", sharey=False)
    for axes, ((title, _), table) in zip(grid, panels.items(), strict=True):
        psi, observed, error, fitted = (
            table[["psi", "observed", "error", "fitted"]].to_numpy().T
        )
        dots = axes.errorbar(
            psi, observed, error, fmt="o", color="0.4", markersize=4,
            label="observed, ± standard error",
        )  # fmt: skip
        (line,) = axes.plot(psi, fitted, color=color(1), label="fitted")
        axes.set_title(arrowed(title))
        axes.ticklabel_format(axis="y", useOffset=False)
    add_legend(figure, [dots, line])
    return finish(figure, show)


def plot_histograms(
    psi: np.ndarray,
    observed: np.ndarray,
    simulated: Mapping[str, np.ndarray],
    arguments: Sequence[str],
    *,
    show: bool,
) -> Figure:
    """Draw (n_pairs, n_bins) densities, a panel for each pair."""
    figure, grid = angle_panels(arguments, "Density (1/rad)")
    borders = np.linspace(-np.pi, np.pi, len(psi) + 1)
    for row, axes in enumerate(grid):
        bars = axes.stairs(
            observed[row], borders, fill=True, color="0.8", label="observed"
        )
        lines = [
            axes.plot(
                psi,
                values[row],
                "--" if k else "-",
                color=color(k),
                label=arrowed(name),
            )[0]
            for k, (name, values) in enumerate(simulated.items())
        ]
    add_legend(figure, [bars, *lines])
    return finish(figure, show)


def plot_surrogates(
    observed: pd.DataFrame, surrogates: Sequence[pd.DataFrame], *, show: bool
) -> Figure:
    """Draw each connection's surrogates as histograms, and the data as a line."""
    size = 9, 2 * len(observed) + 0.9
    figure, grid = make_grid(len(observed), 3, figsize=size)
    for row, own, drawn in zip(
        grid, observed.to_dict("records"), surrogates, strict=True
    ):
        for axes, (column, label) in zip(row, _SURROGATE_COLUMNS.items(), strict=True):
            values = np.append(drawn[column], own[column])
            bins = np.histogram_bin_edges(values, 30)
            if column == "power":
                bins = np.linspace(0, values.max() or 1.0, 31)
            elif column == "order":
                bins = np.arange(max(values.max(), 2) + 2) - 0.5
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            counts = np.histogram(drawn[column], bins)[0]
            bars = axes.stairs(counts, bins, fill=True, color="0.7", label="surrogates")
            line = axes.axvline(own[column], color=color(1), label="data")
            axes.set_xlabel(label)
            axes.spines[["top", "right"]].set_visible(False)
        title = arrowed(f"{own['source']} -> {own['target']}")
        row[0].set_title(f"{title}, p = {own['p_value']:.2g}", loc="left")
        row[0].set_ylabel("Surrogates")
    add_legend(figure, [bars, line])
    return finish(figure, show)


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
    figure, grid = make_grid(
        1 if is_plane else 2,
        len(portraits),
        figsize=(4.2 * len(portraits) + 1.2, 5.0 if is_plane else 6),
        sharex=True,
        sharey="row",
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
