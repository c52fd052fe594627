"""Sliding-window connectivity against a behavioural time course."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._checks import (
    RandomState,
    check_integer,
    check_memory,
    check_number,
    check_option,
    make_rng,
)
from .._logging import Verbose, progress, running, warn
from ..inputs.overlap import disjoint_epochs
from ..inputs.usage import usage_warnings
from .kernels.ranking import ALTERNATIVES, rank
from .layout import Layout
from .significance import N_CONTAINERS, Significance, describe

_MIN_WINDOWS = 8
_LONG_SMOOTH = 8  # In window lengths; it then hides their overlap.


def behavior_test(
    connectivity: Any,
    behavior: Any,
    *,
    times: Any = None,
    smooth: float | None = None,
    method: str = "shift",
    n_surrogates: int = 199,
    alternative: str = "two-sided",
    random_state: RandomState = 0,
    verbose: Verbose = None,
) -> Significance:
    """Find the connections whose strength follows a behavioural time course.

    This is the analysis of binocular rivalry by :footcite:t:`DavidEtAl2004`. The
    statistic is Pearson's correlation over windows, after both series have been
    smoothed.

    Parameters
    ----------
    connectivity : mne-connectivity container
        A measure with a time axis, as ``window`` gives. With an epoch axis the windows
        of all epochs are pooled, less those of epochs that overlap others. Pairs that
        are NaN throughout count as not chosen, and are not tested.
    behavior : array-like, shape ([n_epochs,] n_values)
        One value for each window, or for each of ``times``.
    times : array-like | None
        The rising times of ``behavior`` in s, such as ``raw.times``. It is then taken
        to be linear between them, and is averaged over each window.
    smooth : float | None
        The length of a moving average in s; the paper's is 9.
    method : "shift" | "permute"
        ``"shift"`` rotates the behaviour in time, which keeps the autocorrelation of
        both series. ``"permute"`` is the paper's: windows in random order, then
        smoothed. It is valid only if ``smooth`` far outlasts the connectivity's memory.
    n_surrogates : int
        Their number. The least p-value is ``1 / (n_surrogates + 1)``.
    alternative : "two-sided" | "greater" | "less"
        The correlations that count as extreme.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.
    verbose : bool | str | int | None
        MNE's log level, which also governs the progress bar.

    Returns
    -------
    Significance
        ``observed`` holds the correlation of each pair, at each frequency if there are
        several. It is NaN for a connection that does not vary.

    See Also
    --------
    mne_dcm.Significance : The result.
    mne_dcm.surrogate_test : Test whether there is any connectivity.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    Two signals share a part whose strength follows a rating.

    >>> import numpy as np
    >>> import mne_dcm
    >>> rng = np.random.default_rng(0)
    >>> rating = rng.uniform(size=60)  # One value for each second.
    >>> data = rng.standard_normal((1, 2, 6000))
    >>> data[0, 1] += np.repeat(rating, 100) * data[0, 0]
    >>> sliding = mne_dcm.cross_correlation(data, sfreq=100, window=1, step=1)
    >>> test = mne_dcm.behavior_test(sliding, rating)
    >>> print(test.observed.get_data("dense")[0, 1] > 0.7)
    True
    """
    check_option("method", method, ("shift", "permute"))
    check_option("alternative", alternative, ALTERNATIVES)
    count, rng = check_integer("n_surrogates", n_surrogates, 2), make_rng(random_state)
    layout, centers, strengths = _read_connectivity(connectivity)
    shape, (n_epochs, n_windows) = strengths.shape[:-2], strengths.shape[-2:]
    strengths = strengths.reshape(-1, n_epochs, n_windows)
    check_memory(8.0 * count * len(strengths), "The null", "Use fewer surrogates.")
    layout.check_size(len(strengths), N_CONTAINERS, N_CONTAINERS)
    window = connectivity.attrs.get("window")
    course = _read_behavior(behavior, times, centers, window, n_epochs)
    step = float(np.median(np.diff(centers)))
    kept, messages = _separate_epochs(connectivity, n_epochs, centers, step)
    strengths, course, n_epochs = strengths[:, kept], course[kept], len(kept)
    width = 1
    if smooth is not None:
        width = max(round(check_number("smooth", smooth, above=0) / step), 1)
    if 2 * width > n_windows:
        raise ValueError(
            f"smooth={smooth} s is over half of the {n_windows * step:g} s of windows. "
            "Shorten it; it is in seconds."
        )
    runs = np.flatnonzero(np.diff(centers) > 1.75 * step) + 1

    def scores(series: np.ndarray) -> np.ndarray:
        return _unit_length(_smoothed(series, width, runs))

    is_overlapping = window is not None and step < 0.99 * window
    if method == "permute" and is_overlapping and width * step < _LONG_SMOOTH * window:
        messages.append(
            "The windows overlap and are not smoothed over a much longer time, so "
            "method='permute' gives p-values that are too small. Use method='shift'."
        )
    with running(verbose):
        warn(*messages)
        linked, followed = scores(strengths), scores(course[None])[0]
        if method == "shift":
            shifts = rng.integers(n_windows, size=(count, n_epochs, 1))
            order = (np.arange(n_windows) + shifts) % n_windows
            null = scores(np.take_along_axis(course[None], order, axis=-1)) @ linked.T
        else:
            null = np.empty((count, len(strengths)))
            for row in progress(null, "Surrogates"):
                row[:] = scores(strengths[..., rng.permutation(n_windows)]) @ followed
    is_own = layout.pairs.sources == layout.pairs.targets
    skip = np.repeat(is_own, len(strengths) // len(is_own))
    skip &= np.ptp(connectivity.attrs.get("ratio", 0)) == 0
    attrs = layout.attrs | {"smooth": width * step, "warnings": "\n".join(messages)}
    return describe(
        rank(linked @ followed, null, alternative, skip),
        replace(layout, times=None, is_epoched=False, attrs=attrs),
        lambda flat: flat.reshape(shape),
        f"correlation of behavior with {connectivity.method}",
        method,
        alternative,
    )


def _read_connectivity(connectivity: Any) -> tuple[Layout, np.ndarray, np.ndarray]:
    """Give the axes, the windows' times and (n_pairs[, n_freqs], n_epochs, n_times)."""
    if not hasattr(connectivity, "xarray"):
        raise TypeError(
            "connectivity must be an mne-connectivity container; got "
            f"{type(connectivity).__name__}. Compute a measure with window first."
        )
    layout, values = Layout.of(connectivity), connectivity.get_data("raveled")
    is_lags = connectivity.attrs.get("output") == "function"
    if layout.times is None or is_lags or len(layout.times) < _MIN_WINDOWS:
        raise ValueError(
            f"connectivity needs a time axis of at least {_MIN_WINDOWS} windows. "
            "Compute the measure with window and step."
        )
    if np.iscomplexobj(values):
        raise ValueError("connectivity is complex. Use a real measure.")
    centers, layout = layout.times, layout.without_empty_pairs(values)
    values = layout.unpad(values)
    values = values if layout.is_epoched else values[None]
    return layout, centers, np.moveaxis(values, 0, -2).astype(float, copy=False)


def _separate_epochs(
    connectivity: Any, n_epochs: int, centers: np.ndarray, step: float
) -> tuple[np.ndarray, list[str]]:
    """Choose epochs that hold each sample once."""
    attrs = connectivity.attrs
    starts = np.atleast_1d(attrs.get("epoch_starts", []))
    if len(starts) != n_epochs:
        return np.arange(n_epochs), []
    length = np.ptp(centers) + (attrs["window"] or step)
    kept = disjoint_epochs(starts, length, np.zeros(n_epochs, int))
    covered = length + np.minimum(np.diff(np.sort(starts)), length).sum()
    reason = f"the epochs overlap, so {len(kept)} of {n_epochs} are kept."
    n_used, n_good = np.rint(attrs["sfreq"] * np.array([len(kept) * length, covered]))
    return kept, usage_warnings(n_used, n_good, reason)


def _read_behavior(
    behavior: Any, times: Any, centers: np.ndarray, window: Any, n_epochs: int
) -> np.ndarray:
    """Give one value for each window, (n_epochs, n_windows)."""
    values = np.atleast_2d(np.asarray(behavior, float))
    n_values = len(centers) if times is None else np.size(times)
    if values.shape not in ((1, n_values), (n_epochs, n_values)):
        raise ValueError(
            f"behavior has shape {np.shape(behavior)}, but needs {n_values} values, "
            "one for each window or each of times. Give its times if it has others."
        )
    if not np.isfinite(values).all():
        raise ValueError("behavior holds NaN or infinite values. Interpolate them.")
    if times is not None:
        values = _window_means(values, np.ravel(times).astype(float), centers, window)
    if np.ptp(values, axis=1).max() <= 1e-9 * np.abs(values).max():
        raise ValueError("behavior is flat over the windows, so nothing can follow it.")
    return np.broadcast_to(values, (n_epochs, len(centers)))


def _window_means(
    values: np.ndarray, times: np.ndarray, centers: np.ndarray, window: Any
) -> np.ndarray:
    is_rising = len(times) > 1 and (np.diff(times) > 0).all()
    slack = np.diff(times).max() if is_rising else 0.0
    if (
        not is_rising
        or centers[0] < times[0] - slack
        or centers[-1] > times[-1] + slack
    ):
        raise ValueError(
            f"times must rise and cover the windows, from {centers[0]:g} to "
            f"{centers[-1]:g} s; got {times[0]:g} to {times[-1]:g} s."
        )
    if window is None:
        return np.array([np.interp(centers, times, row) for row in values])
    edges = np.array([centers - window / 2, centers + window / 2])
    grid = np.union1d(times, edges)
    rows = np.array([np.interp(grid, times, row) for row in values])
    areas = np.cumsum((rows[:, 1:] + rows[:, :-1]) / 2 * np.diff(grid), axis=1)
    at_edges = np.pad(areas, [(0, 0), (1, 0)])[:, np.searchsorted(grid, edges)]
    return (at_edges[:, 1] - at_edges[:, 0]) / window


def _smoothed(series: np.ndarray, width: int, runs: np.ndarray) -> np.ndarray:
    """Average ``width`` windows, never across a gap between ``runs`` of them."""
    if width == 1:
        return series
    pieces = np.split(series, runs, axis=-1)
    return np.concatenate([ndimage.uniform_filter1d(p, width) for p in pieces], axis=-1)


def _unit_length(series: np.ndarray) -> np.ndarray:
    """Centre and scale rows, so that their products are correlations; flat is NaN."""
    rows = series.reshape(len(series), -1)
    centered = rows - rows.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centered, axis=1, keepdims=True)
    is_flat = norms <= 1e-10 * np.linalg.norm(rows, axis=1, keepdims=True)
    return centered / np.where(is_flat, np.nan, norms)
