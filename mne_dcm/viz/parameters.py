"""Parameters with their intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .style import PRIOR_COLOR, color, finish, literal


def plot_parameters(
    posterior: pd.DataFrame,
    prior: pd.DataFrame | None = None,
    *,
    ci: float = 0.9,
    show: bool = True,
) -> Figure:
    """Draw the rows of a summary, a panel per unit, over the same rows of the prior."""
    if posterior.empty:
        raise ValueError("There is no such parameter to plot. Choose other kinds.")
    panels = posterior.reset_index(drop=True).groupby("unit", sort=False).indices
    heights = [len(rows) + 0.6 for rows in panels.values()]
    figure, grid = plt.subplots(
        len(panels),
        figsize=(7, 0.5 + 0.22 * sum(heights) + 0.6 * len(panels)),
        height_ratios=heights,
        layout="constrained",
        squeeze=False,
    )
    for axes, (unit, rows) in zip(grid[:, 0], panels.items(), strict=True):
        table, places = posterior.iloc[rows], np.arange(len(rows))
        factor, unit = (1e3, "ms") if unit == "s" else (1.0, unit)
        lower, mean, upper = factor * table[["lower", "mean", "upper"]].to_numpy().T
        ends = np.concatenate([lower, upper])
        if prior is not None:
            wide = factor * prior.iloc[rows][["lower", "upper"]].to_numpy().T
            axes.hlines(
                places, *wide, PRIOR_COLOR, linewidth=8, label=f"prior, {ci:.0%}"
            )
            ends = np.concatenate([ends, *wide])
        informed = np.broadcast_to(table.get("informed", True), len(rows))
        for which, shade, face, label in (
            (informed, color(0), color(0), f"posterior, {ci:.0%}"),
            (~informed, "0.45", "white", "not informed by the data"),
        ):
            if which.any():
                at = places[which]
                axes.hlines(at, lower[which], upper[which], shade, label=label)
                axes.plot(mean[which], at, "o", color=shade, mfc=face, markersize=4)
        if ends.min() > 0 and ends.max() > 50 * ends.min():
            axes.set_xscale("log")
        elif ends.min() < 0 < ends.max():
            axes.axvline(0, color="0.4", linewidth=0.8)
        axes.set_yticks(places, [literal(name) for name in table["name"]])
        axes.set(xlabel=literal(unit), ylim=(len(rows) - 0.3, -0.7))
        axes.spines[["top", "right"]].set_visible(False)
    entries = {
        label: handle
        for axes in grid[:, 0]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside upper right", ncols=3, frameon=False
    )
    return finish(figure, show)
