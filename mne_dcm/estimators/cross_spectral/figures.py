"""Figures of a cross-spectral fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...viz.style import color, finish, literal
from .coherence import coherence

Curve = tuple[np.ndarray, ...]


def _unjoined(values: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    """Break a line where a phase wraps."""
    return np.where(abs(np.diff(values, prepend=values[0])) > limit, np.nan, values)


def plot_spectra(
    freqs: np.ndarray,
    observed: np.ndarray,
    predicted: np.ndarray,
    names: Sequence[str],
    conditions: Sequence[str],
    *,
    title: str,
    show: bool = True,
) -> Figure:
    """Draw spectra, (n_conditions, n_freqs, n, n), as power, coherence and phase."""
    size = len(names)
    width, height = max(2.9 * size, 6.5), max(2.2 * size + 0.7, 4.0)
    figure, grid = plt.subplots(
        size,
        size,
        figsize=(width, height),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    for (row, column), axes in np.ndenumerate(grid):
        first, second = sorted((row, column))
        for spectra, style in ((observed, "."), (predicted, "-")):
            values = spectra[..., first, second]
            if row == column:
                values = values.real
            elif row < column:
                values = coherence(spectra)[..., first, second]
            else:
                values = np.angle(values)
            for index, line in enumerate(values):
                line = _unjoined(line, np.pi) if row > column and style == "-" else line
                axes.plot(freqs, line, style, color=color(index), markersize=4)
        pair = literal(names[first]), literal(names[second])
        if row == column:
            axes.set(title=pair[0], ylabel="Power (units²/Hz)", yscale="log")
        elif row < column:
            axes.set(title="{} with {}".format(*pair), ylabel="Coherence (squared)")
            axes.set_ylim(bottom=0)
        else:
            axes.set(
                title="{1} behind {0}".format(*pair),
                ylabel="Phase (rad)",
                ylim=(-3.4, 3.4),
            )
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[-1]:
        axes.set_xlabel("Frequency (Hz)")
    handles = [
        Line2D([], [], color="0.3", marker=".", linestyle="", label="observed"),
        Line2D([], [], color="0.3", label="fitted"),
    ]
    if len(conditions) > 1:
        handles += [
            Line2D([], [], color=color(index), linewidth=5, label=literal(name))
            for index, name in enumerate(conditions)
        ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    return finish(figure, show)


def plot_coupling(
    curves: Mapping[str, Sequence[Curve]],
    observed: Sequence[Curve],
    delay: Mapping[str, tuple[float, float]] | None,
    *,
    title: str,
    ci: float,
    show: bool = True,
) -> Figure:
    """Draw covariance, coherence and phase delay in a row for each space.

    A curve is (axis, mean, lower, upper). ``observed`` holds (axis, values) for the
    first row, and ``delay`` the mean and SD of log delays, by the density's name.
    """
    layout: list[Any] = [
        [f"{space} {index}" for index in range(3)] + ["delay"] for space in curves
    ]
    figure, panels = plt.subplot_mosaic(
        layout, figsize=(12, 1 + 2.5 * len(curves)), layout="constrained"
    )
    for row, (space, measures) in enumerate(curves.items()):
        unit = "units²" if space == "channels" else "a.u."
        labels = (
            ("Lag (ms)", 1e3, f"Cross-covariance ({unit})", 1.0),
            ("Frequency (Hz)", 1.0, "Coherence (squared)", 1.0),
            ("Frequency (Hz)", 1.0, "Phase delay (ms)", 1e3),
        )
        for index, (x_label, x_factor, y_label, factor) in enumerate(labels):
            axes, (axis, mean, lower, upper) = (
                panels[f"{space} {index}"],
                measures[index],
            )
            if index == 2:
                mean = _unjoined(mean, 0.5 / axis)
                lower = np.where(np.isnan(mean), np.nan, lower)
            axes.fill_between(
                x_factor * axis, factor * lower, factor * upper,
                color=color(0), alpha=0.25, linewidth=0, label=f"{ci:.0%} band",
            )  # fmt: skip
            axes.plot(x_factor * axis, factor * mean, color=color(0), label="fitted")
            if observed and row == 0:
                points, values = observed[index]
                axes.plot(
                    x_factor * points, factor * values, ".k", ms=2.5, label="observed"
                )
            if index != 1:
                (axes.axhline if index else axes.axvline)(0, color="0.6", linewidth=0.8)
            axes.set(
                xlabel=x_label, ylabel=y_label, title=f"Between {space}" * (index == 1)
            )
    _plot_delay(panels["delay"], delay)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    entries = panels[layout[0][0]].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(literal(title))
    return finish(figure, show)


def _plot_delay(
    axes: Axes, densities: Mapping[str, tuple[float, float]] | None
) -> None:
    if densities is None:
        axes.text(
            0.5, 0.5, "No connection\nin this direction", ha="center", va="center"
        )
        axes.set_axis_off()
        return
    for shade, (name, (mean, sd)) in zip(
        ("0.6", color(0)), densities.items(), strict=True
    ):
        if not sd:
            axes.axvline(1e3 * np.exp(mean), color=shade, label=name)
            continue
        scores = np.linspace(-3.5, 3.5, 200)
        delays = 1e3 * np.exp(mean + sd * scores)
        density = np.exp(-(scores**2) / 2) / (delays * sd * np.sqrt(2 * np.pi))
        axes.plot(delays, density, color=shade, label=name)
    axes.set(xlabel="Conduction delay (ms)", ylabel="Density (per ms)", ylim=(0, None))
    axes.legend(frameon=False)
