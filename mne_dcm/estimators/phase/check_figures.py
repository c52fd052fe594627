"""Fitted coupling against the data, against simulations and against surrogates."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...viz.style import color, finish
from .figures import add_legend, angle_panels, arrowed

_SURROGATE_COLUMNS = {
    "order": "Order",
    "power": "Power (Hz² rad)",
    "log_bayes_factor": "Log Bayes factor",
}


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
    figure, grid = plt.subplots(
        len(observed), 3, figsize=size, layout="constrained", squeeze=False
    )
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
