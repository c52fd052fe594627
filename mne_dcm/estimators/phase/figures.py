"""Coupling functions, and observed against fitted phases."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...viz.style import color, finish, literal

Curve = tuple[np.ndarray, ...]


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
    figure, grid = plt.subplots(
        n_rows,
        n_columns,
        figsize=(max(3.1 * n_columns + 0.6, 5.0), 2.6 * n_rows + 0.6),
        sharey=sharey,
        layout="constrained",
        squeeze=False,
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
    figure, grid = plt.subplots(
        len(titles),
        2,
        figsize=(10, height),
        sharex=True,
        layout="constrained",
        squeeze=False,
    )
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
