"""How each parameter moves a prediction."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .style import color, finish, literal

_MAX_COLUMNS = 5


def plot_changes(
    x: np.ndarray,
    fitted: np.ndarray,
    changed: Mapping[str, Sequence[np.ndarray | None]],
    factor: float,
    *,
    axis_labels: tuple[str, str],
    is_log: bool,
    title: str,
    show: bool,
) -> Figure:
    """Draw a panel per parameter, divided and multiplied; None stands for unstable."""
    n_rows = -(-len(changed) // _MAX_COLUMNS)
    n_columns = -(-len(changed) // n_rows)
    size = max(2.2 * n_columns + 0.6, 5.5), 1.7 * n_rows + 1.3
    figure, grid = plt.subplots(
        n_rows,
        n_columns,
        figsize=size,
        sharex=True,
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    labels = f"Divided by {factor:g}", f"Times {factor:g}"
    for axes, (name, curves) in zip(grid.flat, changed.items(), strict=False):
        axes.plot(x, fitted, color="k", linewidth=1, zorder=3)
        for index, curve in enumerate(curves):
            if curve is None:
                place = {"ha": "right", "va": "top", "transform": axes.transAxes}
                axes.text(1, 1 - 0.15 * index, "unstable", color=color(index), **place)
            else:
                axes.plot(x, curve, color=color(index))
        axes.set_title(literal(name), fontsize="medium")
        axes.set_yscale("log" if is_log else "linear")
        axes.spines[["top", "right"]].set_visible(False)
    for index in range(len(changed), grid.size):
        grid.flat[index].remove()
        grid.flat[index - n_columns].tick_params(labelbottom=True)
    lines = [Line2D([], [], color=shade) for shade in (color(0), "k", color(1))]
    figure.legend(
        lines,
        [labels[0], "Fitted", labels[1]],
        title=literal(title),
        loc="outside upper center",
        ncols=3,
        frameon=False,
    )
    figure.supxlabel(axis_labels[0], fontsize="medium")
    figure.supylabel(axis_labels[1], fontsize="medium")
    return finish(figure, show)
