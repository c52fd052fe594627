"""The sensitivity of connectivity measures to simulated coupling."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import color, finish, literal

_AXES = {
    "coupling": "Coupling k",
    "freq": "Centre of the band (Hz)",
    "duration": "Length of the signals (s)",
}
_MAX_COLUMNS = 4


def plot_sensitivity(
    summary: pd.DataFrame, values: pd.DataFrame, *, show: bool = True
) -> Figure:
    """Draw the tables of a sensitivity analysis against the setting that varies."""
    varied = [name for name in _AXES if summary[name].nunique() > 1] or ["coupling"]
    if len(varied) > 1:
        raise ValueError(
            f"{' and '.join(varied)} have several values, and a figure shows one such "
            "setting. Vary one, or plot from summary()."
        )
    summary = summary.sort_values(varied[0], kind="stable")
    if varied == ["coupling"]:
        return finish(_against_coupling(summary, values), show)
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    axes.axhline(0, color="0.7", linewidth=0.8)
    _curves(axes, summary, varied[0], "z_score")
    axes.set(
        ylabel="z-score against uncoupled areas",
        title=f"Coupling k = {summary['coupling'].iloc[0]:g}",
    )
    axes.legend(frameon=False, fontsize="small")
    return finish(figure, show)


def _curves(axes: Axes, summary: pd.DataFrame, x: str, y: str) -> None:
    for index, (name, rows) in enumerate(summary.groupby("measure", sort=False)):
        axes.plot(rows[x], rows[y], ".-", color=color(index), label=literal(name))
    axes.set_xlabel(_AXES[x])
    axes.spines[["top", "right"]].set_visible(False)


def _against_coupling(summary: pd.DataFrame, values: pd.DataFrame) -> Figure:
    groups = summary.groupby("measure", sort=False)
    n_columns = min(len(groups), _MAX_COLUMNS)
    n_rows = -(-len(groups) // n_columns)
    size = max(2.5 * n_columns, 7), 2.8 * (n_rows + 1)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[n_rows, 1])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for index, (name, rows) in enumerate(groups):
        axes, own = top.add_subplot(n_rows, n_columns, index + 1), color(index)
        dots = values[(values["measure"] == name) & (values["kind"] == "coupled")]
        axes.plot(dots["coupling"], dots["value"], ".", color=own, alpha=0.2, ms=3)
        x = rows["coupling"]
        lines = [
            *axes.plot(x, rows["mean"], color=own),
            *axes.plot(x, rows["linear_mean"], "k--", linewidth=1),
            axes.axhline(rows["threshold"].iloc[0], color="0.4", linestyle=":"),
        ]
        axes.set_title(literal(name), fontsize="medium")
        axes.set(xlabel=_AXES["coupling"], ylabel="" if index % n_columns else "Value")
        axes.spines[["top", "right"]].set_visible(False)
        if index == 0:
            labels = "Mean", "Mean of linear surrogates", "Maximum with no coupling"
            top.legend(
                lines, labels, loc="outside upper center", ncols=3, frameon=False
            )
    detection, variation = bottom.subplots(1, 2)
    _curves(detection, summary, "coupling", "sensitivity")
    detection.set(ylabel="Chance of detection", ylim=(0, 1.03))
    _curves(variation, summary, "coupling", "cv")
    # A mean near zero gives a huge ratio, which would flatten the rest.
    top_ratio = min(variation.get_ylim()[1], 2)
    variation.set(ylabel="Coefficient of variation", ylim=(0, top_ratio))
    variation.legend(frameon=False, fontsize="small")
    return figure
