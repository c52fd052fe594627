"""Evoked objects and averages of epochs, as one checked form."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_number
from .channels import shared_channels
from .conditions import Conditions, name_averages, split_conditions
from .info import average_warnings, projector_warnings
from .overlap import trials_to_average
from .signals import check_values, read_signals, time_window

_N_NOISE_DRAWS = 8


@dataclass(frozen=True)
class Averages:
    """A finite response for each condition, (n_conditions, n_signals, n_times).

    ``nave`` counts the trials in each. ``info`` is that of the whole input, and None
    where there are no sensors. Two samples of the noise in ``data`` may be known:
    ``noise``, (n_draws, *data.shape), from trials that were averaged with opposite
    signs, and ``baseline``, the responses before time zero.
    """

    data: np.ndarray
    names: list[str]
    sfreq: float
    times: np.ndarray
    conditions: Conditions
    nave: np.ndarray
    info: mne.Info | None
    warnings: Sequence[str] = ()
    noise: np.ndarray | None = None
    baseline: np.ndarray | None = None

    def crop(self, tmin: float | None, tmax: float | None) -> "Averages":
        """Keep a window, with both its ends."""
        window = time_window(self.times, self.sfreq, tmin, tmax)
        data, times = self.data[..., window], self.times[window]
        noise = None if self.noise is None else self.noise[..., window]
        return replace(self, data=data, times=times, noise=noise)


def read_averages(
    X: Any,
    y: Any = None,
    *,
    labels: Any = None,
    src: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    **options: Any,
) -> Averages:
    """Read Evoked objects, or average what :func:`read_signals` reads by condition."""
    if isinstance(X, mne.io.BaseRaw | np.ndarray):
        raise TypeError(
            "An evoked response needs Evoked, Epochs or SourceEstimates; got "
            f"{type(X).__name__}. Cut epochs around the events, or use mne.EvokedArray."
        )
    is_list = isinstance(X, list | tuple) and any(isinstance(x, mne.Evoked) for x in X)
    if is_list or isinstance(X, mne.Evoked | Mapping):
        if labels is not None or src is not None:
            raise ValueError("labels and src do not apply to Evoked. Leave them out.")
        return _read_evoked(X, y, **options).crop(tmin, tmax)
    signals = read_signals(X, y, labels=labels, src=src, **options)
    window = time_window(signals.times, signals.sfreq, tmin, tmax)
    signals = trials_to_average(signals, window).crop(tmin, tmax)
    data, nave = _pool(signals.data, np.ones(len(signals.data)), signals.conditions)
    axes = signals.names, signals.sfreq, signals.times
    noise = _noise_draws(signals.data, signals.conditions)
    return Averages(
        data, *axes, signals.conditions, nave, signals.info, signals.warnings, noise
    )


def _noise_draws(trials: np.ndarray, conditions: Conditions) -> np.ndarray | None:
    """Average trials with weights that cancel the response and keep the noise."""
    members = conditions.index == np.arange(len(conditions))[:, None]
    counts = members.sum(axis=1, keepdims=True)
    if counts.min() < 2:
        return None
    shape = _N_NOISE_DRAWS, *members.shape
    weights = np.random.default_rng(0).standard_normal(shape) * members
    weights -= members * weights.sum(axis=2, keepdims=True) / counts
    weights /= np.linalg.norm(weights, axis=2, keepdims=True) * np.sqrt(counts)
    return np.tensordot(weights, trials, 1)


def _pool(
    data: np.ndarray, counts: np.ndarray, conditions: Conditions
) -> tuple[np.ndarray, np.ndarray]:
    weights = (conditions.index == np.arange(len(conditions))[:, None]) * counts
    totals = weights.sum(axis=1)
    return np.tensordot(weights / totals[:, None], data, 1), totals


def _read_evoked(
    X: Any,
    y: Any,
    picks: Any = None,
    named: Collection[str] = (),
    modulations: Mapping[Any, Any] | None = None,
    allow_flat: bool = False,
) -> Averages:
    titles, evokeds = name_averages(X, mne.Evoked, needs_names=y is None)
    first = evokeds[0]
    info, names = shared_channels(titles, evokeds, picks, named)
    parts = []
    for title, evoked in zip(titles, evokeds, strict=True):
        _check_alike(first, evoked, title)
        parts.append(evoked.data[[evoked.ch_names.index(name) for name in names]])
    data = np.array(parts, dtype=float)
    # A reference electrode is rightly zero.
    checked = data.any(axis=(0, 2)) | (not allow_flat or not data.any())
    check_values(data[:, checked], [names[i] for i in np.flatnonzero(checked)])
    counts = [check_number("nave", evoked.nave, above=0) for evoked in evokeds]
    events = pd.Categorical(titles, list(dict.fromkeys(titles)))
    conditions = split_conditions(events, None, y, modulations)
    data, nave = _pool(data, np.array(counts), conditions)
    index = np.repeat(np.arange(len(nave)), np.ceil(nave).astype(int))
    sfreq = float(info["sfreq"])
    # The times of an Evoked that was read from a file are in single precision.
    times = first.times[0].item() + np.arange(len(first.times)) / sfreq
    conditions = replace(conditions, index=index)
    notes = average_warnings(titles, evokeds, names, picks)
    if not allow_flat:
        notes += projector_warnings(info["projs"], names)
    return Averages(
        data,
        names,
        sfreq,
        times,
        conditions,
        nave,
        info,
        notes,
        baseline=data[..., times < 0],
    )


def _check_alike(first: mne.Evoked, evoked: mne.Evoked, title: str) -> None:
    def applied(info: mne.Info) -> list[str]:
        return sorted(proj["desc"] for proj in info["projs"] if proj["active"])

    ours, theirs = first.times, evoked.times
    if evoked.kind != "average" or np.iscomplexobj(evoked.data):
        problem = "is complex or a standard error. Pass the average of real signals"
    elif ours.shape != theirs.shape or not np.allclose(ours, theirs, atol=1e-6):
        problem = "has other times than the first. Crop and resample them all alike"
    elif applied(first.info) != applied(evoked.info):
        problem = "has other projectors than the first. Apply the same to all"
    elif first.compensation_grade != evoked.compensation_grade:
        problem = "has another CTF compensation grade than the first. Apply the same"
    elif any(first.info[key] != evoked.info[key] for key in ("highpass", "lowpass")):
        problem = "has another passband than the first. Filter them all alike"
    else:
        return
    raise ValueError(f"The Evoked {title!r} {problem}.")


def input_names(inputs: Any) -> list[str]:
    """List the names in an ``inputs`` argument; one need not be wrapped in a list."""
    names = [] if inputs is None else [inputs] if isinstance(inputs, str) else inputs
    if not isinstance(names, Collection) or not all(isinstance(n, str) for n in names):
        raise TypeError(f"inputs must be a list of source names; got {inputs!r}.")
    return (
        sorted(names)
        if isinstance(names, set | frozenset)
        else list(dict.fromkeys(names))
    )
