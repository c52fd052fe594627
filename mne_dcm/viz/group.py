"""Group effects, subjects and predictions."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .style import PRIOR_COLOR, color, finish, literal

_CREDIBLE = 0.95
_FAINT = "0.55"


def _intervals(table: pd.DataFrame) -> tuple[np.ndarray, str]:
    """Give lower, mean and upper in the unit of display."""
    unit = table["unit"].iloc[0]
    factor, unit = (1e3, "ms") if unit == "s" else (1.0, unit)
    return factor * table[["lower", "mean", "upper"]].to_numpy(float).T, literal(unit)


def plot_effects(
    summary: pd.DataFrame,
    coding: Mapping[str, str],
    prior_means: pd.Series,
    *,
    ci: float,
    show: bool,
) -> Figure:
    """Draw a group summary: a column per covariate in ``coding``, a row per unit."""
    tables = dict(list(summary.groupby("covariate", sort=False)))
    means = next(iter(tables.values())).reset_index(drop=True)
    panels = list(means.groupby("unit", sort=False).indices.values())
    heights = [len(rows) + 0.6 for rows in panels]
    width = 0.8 + 0.075 * means["name"].str.len().max() + 3.2 * len(coding)
    figure, grid = plt.subplots(
        len(panels),
        len(coding),
        figsize=(max(width, 6.5), 1 + 0.24 * sum(heights) + 0.6 * len(panels)),
        height_ratios=heights,
        sharey="row",
        layout="constrained",
        squeeze=False,
    )
    extra: Sequence[Line2D] = []
    for column, (covariate, meaning) in zip(grid.T, coding.items(), strict=True):
        for axes, rows in zip(column, panels, strict=True):
            table = tables[covariate].iloc[rows]
            _draw_effects(axes, table)
            # A group mean is tested against its prior mean, which need not be zero.
            if covariate == means["covariate"][0] and prior_means.iloc[rows].any():
                marks = _intervals(table.assign(mean=prior_means.to_numpy()[rows]))[0][
                    1
                ]
                axes.plot(marks, range(len(rows)), "|", color="k", label="prior mean")
                extra = axes.lines[-1:]
        column[0].set_title(literal(f"{covariate}\n({meaning})"), fontsize="medium")
        column[0].annotate(
            "P", (1, 1), (17, 2), "axes fraction", "offset points", ha="center"
        )
    keys = {color(0): f"P > {_CREDIBLE}", _FAINT: f"P ≤ {_CREDIBLE}"}
    handles = [
        Line2D([], [], color=shade, marker="o", markersize=4, label=text)
        for shade, text in keys.items()
    ]
    figure.legend(
        handles=[*handles, *extra],
        title=f"Means and {ci:.0%} intervals; P is the probability of an effect",
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    return finish(figure, show)


def _draw_effects(axes: Axes, table: pd.DataFrame) -> None:
    (lower, mean, upper), unit = _intervals(table)
    places, chances = np.arange(len(table)), table["probability"].to_numpy()
    colors = [color(0) if chance > _CREDIBLE else _FAINT for chance in chances]
    axes.hlines(places, lower, upper, colors)
    axes.scatter(mean, places, 16, colors, zorder=3)
    axes.axvline(0, color="0.4", linewidth=0.8, zorder=1)
    for place, chance, shade in zip(places, chances, colors, strict=True):
        axes.annotate(
            f"{chance:.2f}", (1, place), (6, 0), ("axes fraction", "data"),
            "offset points", va="center", color=shade, fontsize="small",
        )  # fmt: skip
    axes.set_yticks(places, [literal(name) for name in table["name"]])
    axes.set(xlabel=unit, ylim=(len(table) - 0.3, -0.7))
    axes.locator_params("x", nbins=5)
    axes.spines[["top", "right"]].set_visible(False)


def plot_subjects(
    tables: Mapping[str, pd.DataFrame], group: pd.Series, *, ci: float, show: bool
) -> Figure:
    """Draw one parameter by subject, from labelled tables, over the group's mean."""
    subjects = next(iter(tables.values()))["subject"]
    size = (min(max(5.5, 2 + 0.3 * len(subjects)), 16), 4)
    figure, axes = plt.subplots(figsize=size, layout="constrained")
    (lower, mean, upper), unit = _intervals(group.to_frame().T)
    axes.axhspan(lower[0], upper[0], color=PRIOR_COLOR, label="group mean")
    axes.axhline(mean[0], color="0.4", linewidth=0.8)
    places = np.arange(len(subjects))
    for index, (label, table) in enumerate(tables.items()):
        (lower, mean, upper), _ = _intervals(table)
        x = places + 0.25 * (index - (len(tables) - 1) / 2)
        axes.vlines(x, lower, upper, color(index))
        axes.plot(x, mean, "o", color=color(index), markersize=4, label=label)
    names = [literal(name) for name in subjects]
    is_crowded = 0.11 * max(map(len, names)) * len(names) > size[0] - 1
    axes.set_xticks(places, names, rotation=90 * is_crowded)
    axes.set(xlabel="Subject", ylabel=unit, xlim=(-0.6, len(names) - 0.4))
    axes.set_title(f"{literal(group['name'])}, with {ci:.0%} intervals")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return finish(figure, show)


def plot_course(
    table: pd.DataFrame, course: pd.DataFrame | None, *, ci: float, show: bool
) -> Figure:
    """Draw one parameter's estimates in windows, under a group model's course."""
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    (lower, mean, upper), unit = _intervals(table)
    axes.vlines(table["time"], lower, upper, color(0), alpha=0.4)
    axes.plot(table["time"], mean, "o", color=color(0), markersize=4, label="windows")
    if course is not None:
        (lower, mean, upper), _ = _intervals(course)
        axes.fill_between(course["time"], lower, upper, color=color(1), alpha=0.2, lw=0)
        axes.plot(course["time"], mean, color=color(1), label="PEB")
        axes.legend(frameon=False)
    axes.set(xlabel="Time (s)", ylabel=unit)
    axes.set_title(f"{literal(table['name'].iloc[0])}, with {ci:.0%} intervals")
    axes.spines[["top", "right"]].set_visible(False)
    return finish(figure, show)


def plot_prediction(table: pd.DataFrame, column: str, *, show: bool) -> Figure:
    """Draw leave-one-out predictions of a number or a category."""
    figure, axes = plt.subplots(figsize=(5, 4.2), layout="constrained")
    name, observed = literal(column), table["observed"]
    if "probability" in table:
        groups = table.groupby("observed")["probability"]
        for place, (_, chances) in enumerate(groups):
            spread = np.linspace(-0.2, 0.2, len(chances))
            axes.plot(place + spread, chances, "o", color=color(place), markersize=5)
        axes.axhline(1 / len(groups), color="0.4", linestyle="--", linewidth=0.8)
        axes.text(
            len(groups) / 2 - 0.5,
            1 / len(groups),
            "chance",
            color="0.4",
            ha="center",
            va="bottom",
        )
        axes.set_xticks(range(len(groups)), [literal(level) for level, _ in groups])
        axes.set(ylabel="Probability given to the true level", ylim=(-0.03, 1.03))
        score = f"{(observed == table['predicted']).sum()} of {len(table)} right"
    else:
        axes.vlines(observed, table["lower"], table["upper"], color(0), alpha=0.4)
        axes.plot(observed, table["predicted"], "o", color=color(0), markersize=5)
        axes.axline(
            (observed.mean(), observed.mean()), slope=1, color="0.4", linewidth=0.8
        )
        axes.set_ylabel(f"Predicted {name}")
        score = f"r = {observed.corr(table['predicted']):.2f}"
    axes.set(xlabel=f"Observed {name}", title=f"Left out in turn: {score}")
    axes.spines[["top", "right"]].set_visible(False)
    return finish(figure, show)
