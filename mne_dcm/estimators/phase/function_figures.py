"""Coupling surfaces, potentials, and the curves of a group of participants."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...viz.style import color, finish, literal
from .figures import add_legend, angle_panels, arrowed, make_grid, mark_angles


def plot_surfaces(
    angles: np.ndarray,
    surfaces: Mapping[tuple[str, str], np.ndarray],
    *,
    show: bool,
) -> Figure:
    """Draw each (source, target)'s function of [target's phase, source's phase]."""
    figure, grid = angle_panels([f"φ({source})" for source, _ in surfaces], "")
    figure.set_figwidth(figure.get_figwidth() + 1.0)
    largest = max(abs(surface).max() for surface in surfaces.values()) or 1.0
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    for axes, (ends, surface) in zip(grid, surfaces.items(), strict=True):
        image = axes.pcolormesh(angles, angles, surface, shading="gouraud", **style)
        mark_angles(axes.yaxis)
        axes.set_ylabel(f"{literal(f'φ({ends[1]})')} (rad)")
        axes.set_title(arrowed(" -> ".join(ends)) + " (absent)" * (not surface.any()))
    figure.colorbar(image, ax=grid, label="Added to the frequency (Hz)")
    return finish(figure, show)


def plot_potentials(
    psi: np.ndarray,
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]],
    argument: str,
    *,
    show: bool,
) -> Figure:
    """Draw each condition's potential above the rate of ``psi``, and mark its wells."""
    size = 3.4 * len(curves) + 1.2, 5.4
    figure, grid = make_grid(2, len(curves), figsize=size, sharex=True, sharey="row")
    for column, (name, both) in zip(grid.T, curves.items(), strict=True):
        wells = np.flatnonzero((both[1][:-1] > 0) & (both[1][1:] <= 0))
        column[1].axhline(0, color="0.6", linewidth=0.8)
        for axes, values in zip(column, both, strict=True):
            axes.plot(psi, values, color=color(0))
            (dots,) = axes.plot(psi[wells], values[wells], "ko", label="stable")
            axes.spines[["top", "right"]].set_visible(False)
        column[0].set_title(literal(name))
        mark_angles(column[1].xaxis)
        column[1].set_xlabel(f"{literal(argument)} (rad)")
    grid[0, 0].set_ylabel("Potential (Hz rad)")
    grid[1, 0].set_ylabel("Rate of change (Hz)")
    add_legend(figure, [dots])
    return finish(figure, show)


def plot_participants(
    psi: np.ndarray,
    functions: Mapping[str, np.ndarray],
    histograms: Mapping[str, np.ndarray],
    arguments: Sequence[str],
    *,
    show: bool,
) -> Figure:
    """Draw two sets of (n_fits, n_bins) functions beside four sets of densities."""
    figure, grid = make_grid(2, 3, figsize=(10.5, 6.2), sharex=True)
    groups = (
        (grid[:, 0], functions, arguments, "Added to the frequency (Hz)"),
        (grid[:, 1:].ravel(), histograms, [arguments[0]] * 4, "Density (1/rad)"),
    )
    for panels, named, labels, ylabel in groups:
        for axes, (name, curves), label in zip(
            panels, named.items(), labels, strict=True
        ):
            mean, sem = curves.mean(axis=0), curves.std(axis=0, ddof=1)
            sem /= np.sqrt(len(curves))
            axes.plot(psi, curves.T, color="0.75", linewidth=0.7, zorder=0)
            axes.fill_between(
                psi, mean - sem, mean + sem, color=color(0), alpha=0.3, lw=0
            )
            (line,) = axes.plot(
                psi, mean, color=color(0), label="mean ± standard error"
            )
            if axes is not panels[0]:
                axes.sharey(panels[0])
            mark_angles(axes.xaxis)
            axes.set(
                title=arrowed(name), xlabel=f"{literal(label)} (rad)", ylabel=ylabel
            )
            axes.spines[["top", "right"]].set_visible(False)
    grid[0, 1].set_ylim(0, 1.05 * max(curves.max() for curves in histograms.values()))
    add_legend(figure, [Line2D([], [], color="0.75", label="participants"), line])
    return finish(figure, show)
