"""A directed network."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from .style import color, finish, literal

_MAX_LABELLED = 24


def plot_network(
    names: Sequence[str],
    strengths: Mapping[str, np.ndarray],
    *,
    title: str = "",
    show: bool = True,
) -> Figure:
    """Draw [source, target] matrices, by kind of connection, as arrows on a circle."""
    n_sources = len(names)
    side = 4.5 + 0.25 * n_sources
    size = (side, side * (0.55 if n_sources < 3 else 1))
    figure, axes = plt.subplots(figsize=size, layout="constrained")
    angles = np.pi - 2 * np.pi * np.arange(n_sources) / n_sources
    places = np.column_stack([np.cos(angles), np.sin(angles)]) * (n_sources > 1)
    box = {"boxstyle": "round,pad=0.5", "facecolor": "0.95", "edgecolor": "0.3"}
    nodes = [
        axes.text(x, y, literal(name), ha="center", va="center", bbox=box, zorder=3)
        for (x, y), name in zip(places, names, strict=True)
    ]
    between = {k: m * ~np.eye(n_sources, dtype=bool) for k, m in strengths.items()}
    largest = max((abs(matrix).max() for matrix in between.values()), default=0.0)
    n_arrows = sum(np.count_nonzero(matrix) for matrix in between.values())
    n_drawn = np.zeros((n_sources, n_sources), dtype=int)
    handles = []
    for index, (kind, matrix) in enumerate(between.items()):
        if matrix.any():
            handles.append(Line2D([], [], color=color(index), label=literal(kind)))
        for source, target in np.argwhere(matrix):
            n_drawn[source, target] += 1
            bend = 0.2 * n_drawn[source, target] - 0.07 * (n_sources > 2)
            start, end, value = places[source], places[target], matrix[source, target]
            arrow = FancyArrowPatch(
                tuple(start),
                tuple(end),
                arrowstyle="-|>",
                connectionstyle=f"arc3,rad={bend}",
                patchA=nodes[source].get_bbox_patch(),
                patchB=nodes[target].get_bbox_patch(),
                shrinkB=4,
                mutation_scale=18,
                linewidth=0.8 + 3 * abs(value) / largest,
                color=color(index),
                zorder=4,
                gid=f"{names[source]} -> {names[target]}",
            )
            axes.add_patch(arrow)
            if n_arrows <= _MAX_LABELLED:
                # Off the middle, where the arrows across the circle would meet.
                along = 0.5 if n_sources < 4 else 0.33
                sideways = np.array([end[1] - start[1], start[0] - end[0]])
                x, y = start + along * (end - start + 2 * (1 - along) * bend * sideways)
                clear = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                axes.text(
                    x, y, f"{value:.3g}", color=color(index), ha="center", va="center",
                    bbox=clear, fontsize="small", zorder=5,
                )  # fmt: skip
    if len(between) > 1 and handles:
        axes.legend(
            handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0.04), ncols=3,
            frameon=False,
        )  # fmt: skip
    height = 0.6 if n_sources < 3 else 1.25
    axes.set(xlim=(-1.4, 1.4), ylim=(-height, height), aspect="equal")
    axes.set_title(literal(title))
    axes.set_axis_off()
    return finish(figure, show)
