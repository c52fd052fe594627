"""Rival models, side by side."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .style import color, finish, literal

_MAX_BARS = 32
_LABELS = {
    "log_bayes_factor": "Log evidence, relative to the best",
    "probability": "Posterior probability",
    "frequency": "Expected frequency",
    "protected_exceedance": "Protected exceedance probability",
}


def plot_comparison(table: pd.DataFrame, title: str, *, show: bool = True) -> Figure:
    """Draw the summary of a comparison, as two panels of bars."""
    is_random, n_rows = "frequency" in table, len(table)
    columns = list(_LABELS)[2:] if is_random else list(_LABELS)[:2]
    score = "frequency" if is_random else "probability"
    if n_rows > _MAX_BARS:
        table = table.nlargest(_MAX_BARS, score)
        title += f": the best {_MAX_BARS} of {n_rows}"
    names = [literal(name) for name in table.index]
    size = (6.5 + 0.07 * max(map(len, names)), 1.3 + 0.3 * len(table))
    figure, panels = plt.subplots(
        1,
        2,
        figsize=size,
        sharey=True,
        layout="constrained",
        gridspec_kw={"wspace": 0.06},
    )
    colors = [color(int(is_best)) for is_best in table[score] == table[score].max()]
    places = np.arange(len(table))
    for axes, column in zip(panels, columns, strict=True):
        values = table[column].to_numpy()
        bars = axes.barh(places, values, 0.7, color=colors)
        if column == "log_bayes_factor":
            axes.bar_label(bars, fmt="%.1f", padding=3, fontsize="small")
            axes.set_xlim(1.3 * min(values.min(), -3), 0.25 * max(-values.min(), 3))
            axes.locator_params("x", nbins=5)
        else:
            axes.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
            axes.set(xlim=(0, 1.15), xticks=np.linspace(0, 1, 5))
        axes.set_xlabel(_LABELS[column])
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(places, names)
    panels[0].set(ylim=(len(table) - 0.4, -0.6), ylabel=str(table.index.name).title())
    figure.suptitle(title)
    return finish(figure, show)
