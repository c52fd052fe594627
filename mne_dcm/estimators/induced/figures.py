"""Power over time and frequency, spectral modes, and coupling between frequencies."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._checks import check_number
from ...viz.style import color, finish, literal
from .prediction import added_power, predict_power
from .results import read_pairs

if TYPE_CHECKING:
    from .estimator import InducedDCM

_MAX_CONDITIONS = 6
_MAX_COLUMNS = 4
_BANDS = {"theta": (0, 7.9), "alpha": (8, 13), "beta": (13.1, 30), "gamma": (30.1, 1e9)}


def _shown(fit: "InducedDCM") -> np.ndarray:
    """Give the conditions that a figure has room for, from the first to the last."""
    count = len(fit.conditions_)
    return np.linspace(0, count - 1, min(count, _MAX_CONDITIONS)).astype(int)


def _grid(n_rows: int, n_columns: int, size: tuple[float, float], **shares: Any) -> Any:
    return plt.subplots(
        n_rows,
        n_columns,
        figsize=(1.4 + size[0] * n_columns, 0.9 + size[1] * n_rows),
        layout="constrained",
        squeeze=False,
        **shares,
    )


def _image(axes: Axes, x: Any, y: np.ndarray, values: np.ndarray, limit: float) -> Any:
    if len(y) == 1:  # One row would have no height.
        y, values = y + [-0.25, 0.25], np.tile(values, (2, 1))
    if len(x) == 1:
        x, values = x + [-0.25, 0.25], np.tile(values, (1, 2))
    limit = limit or 1.0
    return axes.pcolormesh(
        x, y, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )


def plot_fit(fit: "InducedDCM", show: bool) -> Figure:
    """Draw the observed power, as the modes hold it, beside the fitted power."""
    predicted = predict_power(fit)
    observed = fit.modes_ @ (fit.modes_.T @ fit._power)
    return _plot_power(fit, {"observed": observed, "fitted": predicted}, "", show)


def plot_contribution(
    fit: "InducedDCM", connections: Any, part: str, show: bool
) -> Figure:
    """Draw the fitted power without some connections, and what they add to it."""
    added, names = added_power(fit, connections, part), fit.source_names_
    power = {"without": predict_power(fit) - added, "contribution": added}
    pairs = read_pairs(fit._layout, names, connections)
    title = ", ".join(f"{names[start]} → {names[end]}" for start, end in pairs)
    title = title if part == "all" else f"Modulation of {title}"
    return _plot_power(fit, power, title, show)


def _plot_power(
    fit: "InducedDCM", power: Mapping[str, np.ndarray], title: str, show: bool
) -> Figure:
    """Draw versions of the power side by side for each source, on one colour scale."""
    columns = [(at, kind) for at in range(len(fit.source_names_)) for kind in power]
    shown = _shown(fit)
    figure, grid = _grid(len(shown), len(columns), (2.2, 1.9), sharex=True, sharey=True)
    limit = max(float(np.quantile(abs(values), 0.999)) for values in power.values())
    for row, condition in zip(grid, shown, strict=True):
        for axes, (source, kind) in zip(row, columns, strict=True):
            values = power[kind][condition, source]
            image = _image(axes, fit.times_, fit.freqs_, values, limit)
        row[0].set_ylabel(f"{literal(fit.conditions_[condition])}\nFrequency (Hz)")
    for top, bottom, (source, kind) in zip(grid[0], grid[-1], columns, strict=True):
        top.set_title(
            f"{literal(fit.source_names_[source])}, {kind}", fontsize="medium"
        )
        bottom.set_xlabel("Time (s)")
    figure.colorbar(image, ax=grid, label=f"Change ({fit._unit})", aspect=30)
    figure.suptitle(literal(title))
    return finish(figure, show)


def _band_rows(freqs: np.ndarray, bands: Any) -> dict[str, np.ndarray]:
    if bands is not None and not (isinstance(bands, Mapping) and bands):
        raise TypeError(f"bands must be a dict of (fmin, fmax); got {bands!r}.")
    rows = {}
    for name, (low, high) in (bands or _BANDS).items():
        inside = (freqs >= low) & (freqs <= high)
        if inside.any():
            rows[f"{name}, {freqs[inside][0]:.3g}-{freqs[inside][-1]:.3g} Hz"] = inside
        elif bands:
            raise ValueError(
                f"The band {name!r} ({low:g} to {high:g} Hz) holds none of the fitted "
                f"frequencies, {freqs[0]:g} to {freqs[-1]:g} Hz. Widen it."
            )
    return rows


def plot_time_courses(fit: "InducedDCM", bands: Any, show: bool) -> Figure:
    """Draw the mean power of each band and source, a colour for each condition."""
    fitted, observed, shown = predict_power(fit), fit._power, _shown(fit)
    rows = _band_rows(fit.freqs_, bands)
    figure, grid = _grid(
        len(rows), len(fit.source_names_), (3.2, 1.8), sharex=True, sharey="row"
    )
    for row, (band, inside) in zip(grid, rows.items(), strict=True):
        for source, axes in enumerate(row):
            axes.axhline(0, color="0.6", linewidth=0.6)
            for power, style in ((observed, {"lw": 0.7, "alpha": 0.5}), (fitted, {})):
                for index, condition in enumerate(shown):
                    mean = power[condition, source, inside].mean(axis=0)
                    axes.plot(fit.times_, mean, color=color(index), **style)
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(f"{literal(band)}\n({fit._unit})")
    for top, bottom, name in zip(grid[0], grid[-1], fit.source_names_, strict=True):
        top.set_title(literal(name))
        bottom.set_xlabel("Time (s)")
    handles = [Line2D([], [], color=color(at)) for at in range(len(shown))]
    handles += [Line2D([], [], color="0.3", lw=width) for width in (0.7, 1.5)]
    names = [literal(fit.conditions_[at]) for at in shown]
    names += ["observed", "fitted"]
    figure.legend(handles, names, loc="outside upper center", ncols=4, frameon=False)
    return finish(figure, show)


def plot_modes(fit: "InducedDCM", show: bool) -> Figure:
    """Draw the modes, and the spectral estimates of the input to each source."""
    fit._check_fitted()
    freqs, modes, shares = fit.freqs_, fit.modes_, fit.mode_variance_
    inputs = {name: fit.get_input_spectrum(name) for name in fit.source_names_}
    figure, ((left, right),) = _grid(1, 2, (3.6, 2.4), sharex=True)
    for at, (mode, share) in enumerate(zip(modes.T, shares, strict=True)):
        left.plot(freqs, mode, color=color(at), label=f"mode {at + 1} ({share:.1%})")
    left.set(title="Spectral modes", ylabel="Weight")
    for name, estimate in inputs.items():
        for at in np.flatnonzero(estimate.mean.any(axis=1)).tolist():
            label = f"to {literal(name)}"
            if len(estimate.mean) > 1:
                label += f", input {at + 1}"
            shade = color(len(right.lines))
            right.plot(freqs, estimate.mean[at], color=shade, label=label)
            ends = estimate.lower[at], estimate.upper[at]
            right.fill_between(freqs, *ends, color=shade, alpha=0.2, linewidth=0)
        right.set(title="Input, with 90% interval", ylabel=f"Drive ({estimate.unit})")
    for axes in (left, right):
        if axes.lines:
            axes.legend(frameon=False, fontsize="small")
        axes.axhline(0, color="0.6", linewidth=0.6)
        axes.set_xlabel("Frequency (Hz)")
        axes.spines[["top", "right"]].set_visible(False)
    return finish(figure, show)


def _couplings(fit: "InducedDCM") -> dict[tuple[str, str, str], Any]:
    """Give the spectral estimate of each (source, target, effect) in the model."""
    rows = [fit.parameters_[row] for row in fit._layout.couplings[:, 0]]
    keys = dict.fromkeys((row.source, row.target, row.effect) for row in rows)
    return {key: fit.get_coupling(*key[:2], effect=key[2] or None) for key in keys}


def plot_coupling(fit: "InducedDCM", threshold: float, show: bool) -> Figure:
    """Draw the coupling between frequencies; each effect starts a row."""
    fit._check_fitted()
    if not 0.5 < check_number("threshold", threshold) < 1:
        raise ValueError(f"threshold must lie between 0.5 and 1; got {threshold}.")
    panels = _couplings(fit)
    rows = []
    for effect in dict.fromkeys(key[2] for key in panels):
        keys = [key for key in panels if key[2] == effect]
        rows += [
            keys[at : at + _MAX_COLUMNS] for at in range(0, len(keys), _MAX_COLUMNS)
        ]
    figure, grid = _grid(len(rows), max(map(len, rows)), (2.5, 2.3))
    limit = max(abs(estimate.mean).max() for estimate in panels.values())
    for row, keys in zip(grid, rows, strict=True):
        for axes in row[len(keys) :]:
            axes.set_axis_off()
        for axes, key in zip(row, keys, strict=False):
            estimate, (source, target, effect) = panels[key], map(literal, key)
            freqs, sure = estimate.freqs, np.nan_to_num(estimate.probability.T)
            image = _image(axes, freqs, freqs, estimate.mean.T, limit)
            if sure.min() < threshold < sure.max():
                axes.contour(
                    freqs, freqs, sure, [threshold], colors="k", linewidths=0.6
                )
            title = f"{source} → {target}: " + (f"B, {effect}" if effect else "A")
            axes.set_title(title, fontsize="medium")
            axes.set(xlabel=f"From {source} (Hz)", ylabel=f"To {target} (Hz)")
    figure.colorbar(image, ax=grid, label="Coupling (1/s)", aspect=30)
    figure.suptitle(
        f"Outlined: the sign is over {threshold:.0%} probable", size="small"
    )
    return finish(figure, show)
