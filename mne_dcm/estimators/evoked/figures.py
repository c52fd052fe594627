"""Evoked responses: observed against fitted, and the populations behind them."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...viz.style import color, finish, literal

_UNITS = {
    "eeg": (1e6, "µV"),
    "ecog": (1e6, "µV"),
    "dbs": (1e6, "µV"),
    "seeg": (1e3, "mV"),
    "mag": (1e15, "fT"),
    "grad": (1e13, "fT/cm"),
}
_OBSERVED = {"linewidth": 2.5, "alpha": 0.35}
_FITTED = {"linewidth": 1.2}


def plot_channels(
    times: np.ndarray,
    observed: np.ndarray,
    fitted: np.ndarray,
    info: mne.Info,
    conditions: Sequence[str],
    *,
    show: bool = True,
) -> Figure:
    """Draw (n_conditions, n_channels, n_times) responses, a panel per channel."""
    known = (_UNITS.get(kind, (1, "data's unit")) for kind in info.get_channel_types())
    scales, units = zip(*known, strict=True)
    factors = np.array(scales)[:, None]
    panels = list(zip(info.ch_names, units, strict=True))
    figure = _compare(times, factors * observed, factors * fitted, panels, conditions)
    return finish(figure, show)


def plot_modes(
    times: np.ndarray,
    observed: np.ndarray,
    fitted: np.ndarray,
    conditions: Sequence[str],
    *,
    show: bool = True,
) -> Figure:
    """Draw (n_conditions, n_modes, n_times) responses, all on one scale."""
    shares = np.sum(observed**2, axis=(0, 2)) / np.sum(observed**2)
    panels = [(f"Mode {i + 1} ({share:.1%})", "") for i, share in enumerate(shares)]
    figure = _compare(times, observed, fitted, panels, conditions, sharey=True)
    figure.supylabel("Amplitude (relative to the RMS)", fontsize="medium")
    return finish(figure, show)


def _compare(
    times: np.ndarray,
    observed: np.ndarray,
    fitted: np.ndarray,
    panels: Sequence[tuple[str, str]],
    conditions: Sequence[str],
    sharey: bool = False,
) -> Figure:
    n_rows = -(-len(panels) // 4)
    figure, grid = _grid(n_rows, -(-len(panels) // n_rows), sharey)
    for index, (title, unit) in enumerate(panels):
        axes = grid.flat[index]
        for series, style in ((observed, _OBSERVED), (fitted, _FITTED)):
            for condition, values in enumerate(series[:, index]):
                axes.plot(1e3 * times, values, color=color(condition), **style)
        axes.set(title=literal(title), ylabel=unit)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    styles = [
        Line2D([], [], color="k", label=label, **style)  # type: ignore[arg-type]
        for label, style in (("observed", _OBSERVED), ("fitted", _FITTED))
    ]
    _add_legend(figure, conditions, styles)
    return figure


def plot_populations(
    potentials: np.ndarray,
    times: np.ndarray,
    sources: Sequence[str],
    populations: Sequence[str],
    conditions: Sequence[str],
    *,
    show: bool = True,
) -> Figure:
    """Draw (n_conditions, n_sources * n_populations, n_times) potentials in mV."""
    figure, grid = _grid(len(sources), len(populations), False, height=1.4)
    for axes, series in zip(grid.flat, potentials.swapaxes(0, 1), strict=True):
        for condition, values in enumerate(series):
            axes.plot(1e3 * times, values, color=color(condition))
    for axes, name in zip(grid[0], populations, strict=True):
        axes.set_title(literal(name))
    for axes, name in zip(grid[:, 0], sources, strict=True):
        axes.set_ylabel(f"{literal(name)} (mV)")
    _add_legend(figure, conditions, [])
    return finish(figure, show)


def _grid(
    n_rows: int, n_columns: int, sharey: bool, height: float = 2.2
) -> tuple[Figure, np.ndarray]:
    inches = max(2.8 * n_columns, 5.5), 0.8 + height * n_rows
    figure = plt.figure(figsize=inches, layout="constrained")
    grid = figure.subplots(n_rows, n_columns, sharex=True, sharey=sharey, squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Time (ms)", fontsize="medium")
    return figure, grid


def _add_legend(
    figure: Figure, conditions: Sequence[str], further: Sequence[Line2D]
) -> None:
    handles = [Line2D([], [], color=color(index)) for index in range(len(conditions))]
    labels = [*map(literal, conditions), *(str(line.get_label()) for line in further)]
    figure.legend(
        [*handles, *further], labels, loc="outside upper center", ncols=4, frameon=False
    )
