"""Rival models, side by side."""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .style import color, finish, literal

_MAX_BARS = 32
_LABELS = {
    "log_bayes_factor": "Log evidence, relative to the best, ± error",
    "probability": "Probability, ignoring the error",
    "frequency": "Expected frequency",
    "protected_exceedance": "Protected exceedance probability",
}


def caption(figure: Figure, verdict: str, note: str) -> None:
    """Write a sentence above a figure and a note under it, wrapped to its width."""
    width = figure.get_figwidth()
    figure.suptitle(literal(textwrap.fill(verdict, int(11 * width))), fontsize="medium")
    figure.supxlabel(literal(textwrap.fill(note, int(15 * width))), fontsize="small")


def plot_comparison(
    table: pd.DataFrame,
    verdict: str,
    note: str,
    *,
    samples: np.ndarray | None = None,
    show: bool = True,
) -> Figure:
    """Draw the summary of a comparison, as two panels of bars under its verdict.

    ``samples`` are log Bayes factors to add as dots, (n_samples, n_models).
    """
    is_random, n_rows = "frequency" in table, len(table)
    columns = list(_LABELS)[2:] if is_random else list(_LABELS)[:2]
    score = "frequency" if is_random else "probability"
    rows = np.arange(n_rows)
    if n_rows > _MAX_BARS:
        rows = np.argsort(-table[score].to_numpy(), kind="stable")[:_MAX_BARS]
        table = table.iloc[rows]
        note = f"The best {_MAX_BARS} of {n_rows}. {note}"
    labels = _LABELS | ({} if samples is None else {"probability": "Mean probability"})
    names = [literal(name) for name in table.index]
    size = (6.5 + 0.07 * max(map(len, names)), 1.9 + 0.3 * len(table))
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
            errors = table["error"].to_numpy()
            axes.hlines(places, values - errors, values + errors, "k", linewidth=1)
            for place, value, error in zip(places, values, errors, strict=True):
                axes.annotate(
                    f"{value:.1f}", (value - error, place), (-3, 0), "data",
                    "offset points", ha="right", va="center", fontsize="small",
                )  # fmt: skip
            low, high = min((values - errors).min(), -3), (values + errors).max()
            if samples is not None:
                dots = samples[:, rows]
                heights = places + np.linspace(0.15, 0.3, len(dots))[:, None]
                axes.plot(dots.ravel(), heights.ravel(), "k.", markersize=3)
                low, high = min(low, dots.min()), max(high, dots.max())
            axes.set_xlim(low - 0.3 * (high - low), high + 0.05 * (high - low))
            axes.locator_params("x", nbins=5)
        else:
            axes.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
            axes.set(xlim=(0, 1.15), xticks=np.linspace(0, 1, 5))
        axes.set_xlabel(labels[column])
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(places, names)
    panels[0].set(ylim=(len(table) - 0.4, -0.6), ylabel=str(table.index.name).title())
    caption(figure, verdict, note)
    return finish(figure, show)
