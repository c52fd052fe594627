"""EpochsTFR and AverageTFRs, as one checked form."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from mne.time_frequency import AverageTFR, EpochsTFR

from .channels import bad_pick_warnings, pick_channels, shared_channels
from .conditions import DEFAULT_CONDITION, Conditions, name_averages, split_conditions
from .info import average_warnings, projector_warnings
from .signals import event_names, unusable_channel


@dataclass(frozen=True)
class TimeFrequency:
    """Finite values, (n_epochs, n_signals, n_freqs, n_times), real or complex.

    ``data`` is read-only, as it may be a view of the input. ``sfreq`` is the rate of
    ``times``, after any decimation. ``baseline`` is the interval of a correction that
    has been applied, and ``is_phase`` says that real values are angles. For averages,
    each is one epoch and ``nave`` gives its number of trials; otherwise that is None.
    """

    data: np.ndarray
    names: list[str]
    freqs: np.ndarray
    times: np.ndarray
    sfreq: float
    conditions: Conditions
    events: np.ndarray | None = None
    event_id: dict[str, int] | None = None
    metadata: pd.DataFrame | None = None
    baseline: tuple[float, float] | None = None
    is_phase: bool = False
    nave: np.ndarray | None = None
    method: str = "unknown"
    warnings: Sequence[str] = ()


def read_tfr(
    X: Any,
    y: Any = None,
    *,
    picks: Any = None,
    named: Collection[str] = (),
    modulations: Mapping[Any, Any] | None = None,
) -> TimeFrequency:
    """Read an EpochsTFR; ``named`` adds channels that are not data channels."""
    if not isinstance(X, EpochsTFR):
        raise TypeError(f"Expected an EpochsTFR; got {type(X).__name__}.")
    if len(X.events) == 0:
        raise ValueError("No epochs are left. Check the drop_log of the EpochsTFR.")
    chosen = pick_channels(X.info, picks, named)
    events = event_names(X.events, X.event_id)
    tfr = _read(X, X.data, chosen, split_conditions(events, X.metadata, y, modulations))
    return replace(
        tfr,
        warnings=[*tfr.warnings, *bad_pick_warnings(X.info, picks)],
        events=X.events.copy(),
        event_id=dict(X.event_id),
        metadata=None if X.metadata is None else X.metadata.copy(),
    )


def holds_averages(X: Any) -> bool:
    """Tell an AverageTFR, or a dict or list of them, from other input."""
    if isinstance(X, list | tuple):
        return any(isinstance(item, AverageTFR) for item in X)
    return isinstance(X, AverageTFR | Mapping)


def read_average_tfrs(
    X: Any,
    y: Any = None,
    *,
    picks: Any = None,
    named: Collection[str] = (),
    modulations: Mapping[Any, Any] | None = None,
) -> TimeFrequency:
    """Read AverageTFRs: one, a dict by condition, or a list named by their comments.

    A channel that is bad in any of them is left out of all. ``y`` has a value or row
    for each.
    """
    X = {DEFAULT_CONDITION: X} if isinstance(X, AverageTFR) else X
    titles, averages = name_averages(X, AverageTFR, needs_names=y is None)
    _, names = shared_channels(titles, averages, picks, named)
    events = pd.Categorical(titles, list(dict.fromkeys(titles)))
    conditions = split_conditions(events, None, y, modulations)
    parts = []
    for condition, tfr in zip(titles, averages, strict=True):
        chosen = [tfr.ch_names.index(name) for name in names]
        parts.append(_read(tfr, tfr.data[None], chosen, conditions))
        _check_alike(parts[0], parts[-1], condition)
    data = np.concatenate([part.data for part in parts])
    data.flags.writeable = False
    nave = np.array([tfr.nave or 1 for tfr in averages], dtype=float)
    notes = [*parts[0].warnings, *average_warnings(titles, averages, names, picks)]
    return replace(parts[0], data=data, nave=nave, warnings=notes)


def _check_alike(first: TimeFrequency, other: TimeFrequency, condition: str) -> None:
    for axis in ("freqs", "times"):
        ours, theirs = getattr(first, axis), getattr(other, axis)
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, atol=1e-6):
            raise ValueError(
                f"The AverageTFR {condition!r} has other {axis} than the first. "
                "Compute and crop them all alike."
            )
    if (first.baseline is None) != (other.baseline is None):
        raise ValueError(
            f"Only one of the AverageTFR {condition!r} and the first is "
            "baseline-corrected. Treat them all alike."
        )


def _read(
    tfr: Any, data: np.ndarray, chosen: list[int], conditions: Conditions
) -> TimeFrequency:
    if data.ndim == 5:
        if data.shape[2] > 1:
            raise ValueError(
                f"The TFR keeps {data.shape[2]} tapers apart. Compute it with "
                "method='morlet', or with output='power'."
            )
        data = data[:, :, 0]
    is_run = chosen == list(range(chosen[0], chosen[0] + len(chosen)))
    data = data[:, chosen[0] : chosen[-1] + 1] if is_run else data[:, chosen]
    data.flags.writeable = False
    names = [tfr.ch_names[index] for index in chosen]
    times = np.array(tfr.times, dtype=float)
    steps = np.diff(times)
    if len(steps) == 0 or steps.min() <= 0 or np.ptp(steps) > 0.05 * steps.mean():
        raise ValueError(
            f"The TFR's {len(times)} times must be several, rising and evenly spaced."
        )
    # An Info given to a TFRArray need not have the rate of its times.
    rate = float(1 / steps.mean())
    sfreq = float(tfr.sfreq) if np.isclose(tfr.sfreq, rate, rtol=1e-4) else rate
    for index, name in enumerate(names):
        # One epoch at a time, so that no array as large as the input is made.
        epochs = data[:, index]
        is_finite = all(np.isfinite(epoch).all() for epoch in epochs)
        if not is_finite or all((epoch == epoch.flat[0]).all() for epoch in epochs):
            raise unusable_channel(f"TFR of the channel {name!r}", is_finite)
    return TimeFrequency(
        data,
        names,
        np.array(tfr.freqs, dtype=float),
        times,
        sfreq,
        conditions,
        baseline=None if tfr.baseline is None else tuple(tfr.baseline),
        # MNE tells what a TFR holds nowhere else in public.
        is_phase=repr(tfr).startswith("<Phase"),
        method=str(tfr.method),
        warnings=projector_warnings(tfr.info["projs"], names),
    )
