"""Faults of a signal that make its phase meaningless or misleading."""

from functools import partial

import numpy as np

from ...features.artifacts import filter_edge_warnings, line_warnings, series_has_line
from ...inputs import Signals

Band = tuple[float, float] | None

_BACKWARD = 0.02  # The share of steps at which a rhythm's phase may fall.


def check_runs(name: str, runs: list[np.ndarray]) -> None:
    """Refuse a signal that is flat in any epoch or span."""
    for run in runs:
        for epoch in np.flatnonzero((run == run[:, :1]).all(axis=-1))[:1]:
            raise ValueError(
                f"The channel {name!r} is flat in epoch {epoch}, where it has no "
                "phase. Drop or annotate that part, or leave it out with picks."
            )


def check_given(name: str, turn: float, n_times: int) -> None:
    """Refuse given values that do not turn as a phase does."""
    if abs(turn) * n_times < np.pi / 2:
        raise ValueError(
            f"With phase='given', {name!r} must hold a phase in radians, but it turns "
            f"by {turn * n_times:.2g} in an epoch. For signals use phase='hilbert'."
        )


def frequency_warnings(name: str, freq: float, band: Band) -> list[str]:
    """Say if a phase turns at a frequency outside its band."""
    if band is None or band[0] <= freq <= band[1]:
        return []
    return [
        f"The phase of {name!r} turns at {freq:.3g} Hz, outside its band of "
        f"{band[0]:g}-{band[1]:g} Hz. Centre the band on the rhythm."
    ]


def rhythm_warnings(name: str, runs: list[np.ndarray]) -> list[str]:
    """Say if an unfiltered signal is too irregular to have a phase."""
    backward = np.mean(np.diff(max(runs, key=np.size)) < 0)
    if backward < _BACKWARD:
        return []
    return [
        f"{name!r} has no band and is not a clean rhythm: its phase runs backward "
        f"{backward:.0%} of the time. Give it a band."
    ]


def band_warnings(
    signals: Signals, band: tuple[float, float], run: np.ndarray
) -> list[str]:
    """Warn of filter edges and line noise in the band; ``run`` holds the signal."""
    is_visible = partial(series_has_line, run[:, None], signals.sfreq)
    lines = line_warnings(signals.info, [band], is_visible)
    return filter_edge_warnings(signals.info, *band) + lines
