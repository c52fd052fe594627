"""Figures of a cross-spectral fit."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...viz.style import color, finish, literal
from .coherence import coherence, cross_covariance, phase_delay
from .measures import DerivedMeasure

if TYPE_CHECKING:
    from .estimator import CrossSpectralDCM

# For each column: the label of the measure, and the factor to its unit.
_COUPLING_MEASURES = {
    "cross_covariance": ("Cross-covariance ({})", 1.0),
    "coherence": ("Coherence (squared)", 1.0),
    "phase_delay": ("Phase delay (ms)", 1e3),
}


def _break_at_wraps(values: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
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
    is_polar: bool = True,
    show: bool = True,
) -> Figure:
    """Draw spectra, (n_conditions, n_freqs, n, n), with power on the diagonal.

    Above and below it are coherence and phase, or else the real and imaginary parts.
    """
    size = len(names)
    inches = max(2.9 * size, 6.5), max(2.2 * size + 0.7, 4.0)
    figure = plt.figure(figsize=inches, layout="constrained")
    grid = figure.subplots(size, size, sharex=True, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        first, second = sorted((row, column))
        for spectra, style in ((observed, "."), (predicted, "-")):
            values = spectra[..., first, second]
            if row == column:
                values = values.real
            elif not is_polar:
                values = values.real if row < column else values.imag
            elif row < column:
                values = coherence(spectra)[..., first, second]
            else:
                values = np.angle(values)
            for index, line in enumerate(values):
                if is_polar and row > column and style == "-":
                    line = _break_at_wraps(line, np.pi)
                axes.plot(freqs, line, style, color=color(index), markersize=4)
        pair = literal(names[first]), literal(names[second])
        if row == column:
            axes.set(title=pair[0], ylabel="Power (units²/Hz)", yscale="log")
        elif not is_polar:
            part = "Real" if row < column else "Imaginary"
            axes.set(title="{} with {}".format(*pair), ylabel=f"{part} (units²/Hz)")
            axes.axhline(0, color="0.6", lw=0.8, zorder=0)
        elif row < column:
            axes.set(title="{} with {}".format(*pair), ylabel="Coherence (squared)")
            axes.set_ylim(bottom=0)
        else:
            axes.set(title="{1} behind {0}".format(*pair), ylabel="Phase (rad)")
            axes.set_ylim(-3.4, 3.4)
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
    fit: "CrossSpectralDCM",
    source: str,
    target: str,
    position: int,
    *,
    ci: float,
    n_samples: int,
    show: bool,
) -> Figure:
    """Draw a row of measures for each space, in the condition at ``position``."""
    pair, condition = [source, target], fit.conditions_[position]
    spaces, observed = ["sources"], None
    if fit._lead_field is None:
        spaces, rows = ["channels", "sources"], list(map(fit.source_names_.index, pair))
        observed = fit._bands.freqs, fit._observed[position][:, rows][:, :, rows]
    derive = partial(fit.derive, condition=condition, ci=ci, n_samples=n_samples)
    curves = {
        space: [derive(name, space=space, picks=pair) for name in _COUPLING_MEASURES]
        for space in spaces
    }
    layout: list[Any] = [
        [f"{space} {index}" for index in range(3)] + ["delay"] for space in curves
    ]
    figure, panels = plt.subplot_mosaic(
        layout, figsize=(12, 1 + 2.5 * len(curves)), layout="constrained"
    )
    for space, measures in curves.items():
        for index, measure in enumerate(measures):
            axes = panels[f"{space} {index}"]
            _plot_measure(axes, measure, observed if space == "channels" else None)
        panels[f"{space} 1"].set_title(f"Between {space}")
    _plot_delay(panels["delay"], _log_delays(fit, source, target, position))
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    entries = panels[layout[0][0]].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    suffix = f", {condition}" if len(fit.conditions_) > 1 else ""
    figure.suptitle(literal(f"{source} to {target}{suffix}"))
    return finish(figure, show)


def _log_delays(
    fit: "CrossSpectralDCM", source: str, target: str, position: int
) -> dict[str, tuple[float, float]]:
    """Give the prior and posterior mean and SD of a connection's log delay, if any."""
    table, design, delays = fit.parameters_, fit._design, {}
    for row in table.find(kind="delay", source=source, target=target, effect=""):
        weights = {table[row].name: 1.0}
        for effect, value in zip(design.effects, design.matrix[position], strict=True):
            name = f"{table[row].name} [{effect}]"
            weights |= {name: value} if name in fit.prior_.names else {}
        for name, density in ("prior", fit.prior_), ("posterior", fit.posterior_):
            found = density.contrast(weights)
            delays[name] = np.log(table[row].scale) + found.mean, found.sd
    return delays


def _plot_measure(
    axes: Axes, band: DerivedMeasure, observed: tuple[np.ndarray, np.ndarray] | None
) -> None:
    """Draw a measure from the first node to the second; channels have ``observed``."""
    label, factor = _COUPLING_MEASURES[band.measure]
    x = np.asarray(band.freqs if band.lags is None else 1e3 * band.lags)
    mean, lower, upper = (factor * y[0, 1] for y in (band.mean, band.lower, band.upper))
    if band.measure == "phase_delay":
        mean = _break_at_wraps(mean, factor * 0.5 / x)
        lower = np.where(np.isnan(mean), np.nan, lower)
    shading: dict[str, Any] = {"alpha": 0.25, "lw": 0, "label": f"{band.ci:.0%} band"}
    axes.fill_between(x, lower, upper, color=color(0), **shading)
    axes.plot(x, mean, color=color(0), label="fitted")
    if observed is not None:
        freqs, spectra = observed
        if band.lags is not None:
            values = cross_covariance(spectra, freqs, band.lags)
        elif band.measure == "coherence":
            x, values = freqs, coherence(spectra)
        else:
            x, values = freqs, phase_delay(spectra, freqs)
        axes.plot(x, factor * values[:, 0, 1], ".k", ms=2.5, label="observed")
    if band.measure != "coherence":
        (axes.axhline if band.lags is None else axes.axvline)(0, color="0.6", lw=0.8)
    axes.set_xlabel("Frequency (Hz)" if band.lags is None else "Lag (ms)")
    axes.set_ylabel(label.format("a.u." if observed is None else "units²"))


def _plot_delay(axes: Axes, densities: Mapping[str, tuple[float, float]]) -> None:
    if not densities:
        message = "No connection\nin this direction"
        axes.text(0.5, 0.5, message, ha="center", va="center")
        axes.set_axis_off()
        return
    for name, (mean, sd) in densities.items():
        shade = "0.6" if name == "prior" else color(0)
        if not sd:
            axes.axvline(1e3 * np.exp(mean), color=shade, label=name)
            continue
        scores = np.linspace(-3.5, 3.5, 200)
        delays = 1e3 * np.exp(mean + sd * scores)
        density = np.exp(-(scores**2) / 2) / (delays * sd * np.sqrt(2 * np.pi))
        axes.plot(delays, density, color=shade, label=name)
    axes.set(xlabel="Conduction delay (ms)", ylabel="Density (per ms)", ylim=(0, None))
    axes.legend(frameon=False)
