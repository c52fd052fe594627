"""Overlapping epochs, reduced so that no sample counts twice."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._logging import logger
from .conditions import Conditions
from .placement import find_starts, probe_rows
from .signals import Signals
from .time_frequency import TimeFrequency
from .usage import usage_warnings

_Epoched = TypeVar("_Epoched", Signals, TimeFrequency)

_SLIGHT = 0.02  # Of a window; a test at 5% then errs in about 5.5%.
# In a response, the end of a trial may be the rest before the next.
_SLIGHT_IN_RESPONSE = 0.25
_SHORTEST = 0.7  # Of a window, when its end is cut to keep more epochs.
_WORTH_CUTTING = 1.1
_SAME_LAG = 0.025  # In s: half a cycle of the faster waves of a response.


def epoch_starts(given: Signals | TimeFrequency) -> np.ndarray | None:
    """Give the first sample of each epoch on one axis, or None if none overlap."""
    data, ratio, is_phase = given.data, None, False
    if isinstance(given, Signals):
        ratio = given.event_rate and given.event_rate / given.sfreq
    elif given.nave is not None:
        return None
    else:
        data, is_phase = data[:, :, len(given.freqs) // 2], given.is_phase
    rows = probe_rows(len(given.names))

    def probe(epochs: np.ndarray) -> np.ndarray:
        values = data[np.ix_(epochs, rows)]
        return np.exp(1j * values) if is_phase else values

    return find_starts(probe, (len(data), len(given.times)), given.events, ratio)


def disjoint_epochs(
    starts: np.ndarray, length: float, index: np.ndarray, slack: float = _SLIGHT
) -> np.ndarray:
    """Choose epochs whose windows lie apart, and a like share of each condition."""
    order = np.argsort(starts, kind="stable")
    ends = np.searchsorted(starts[order], starts[order] + (1 - slack) * length)
    totals = np.bincount(index)
    taken, kept, at = np.zeros(len(totals)), [], 0
    while at < len(order):
        rivals = index[order[at : ends[at]]]
        at += int(np.argmin(taken[rivals] / totals[rivals]))
        kept.append(order[at])
        taken[index[order[at]]] += 1
        at = ends[at]
    return np.sort(kept)


def keep_conditions(conditions: Conditions, kept: np.ndarray) -> Conditions:
    """Describe some of the epochs, without the conditions that have none left."""
    left, index = np.unique(conditions.index[kept], return_inverse=True)
    return replace(
        conditions,
        names=[conditions.names[at] for at in left],
        index=index,
        labels=[conditions.labels[at] for at in left],
        columns={k: [v[at] for at in left] for k, v in conditions.columns.items()},
    )


def _keep(given: _Epoched, kept: np.ndarray, notes: list[str]) -> _Epoched:
    return replace(
        given,
        data=given.data[kept],
        conditions=keep_conditions(given.conditions, kept),
        events=None if given.events is None else given.events[kept],
        metadata=None if given.metadata is None else given.metadata.iloc[kept],
        warnings=[*given.warnings, *notes],
    )


def count_once(
    given: _Epoched, window: slice, span: int | None = None
) -> tuple[_Epoched, slice]:
    """Keep epochs, and the part of a window, that hold each sample once.

    The window loses its end where that saves many epochs. If each ``span`` samples of
    it are analysed by themselves, only those must lie apart, and it stays whole.
    """
    starts = epoch_starts(given)
    if starts is None:
        return given, window
    whole, index = span or window.stop - window.start, given.conditions.index
    kept, length = disjoint_epochs(starts, whole, index), whole
    if len(kept) == len(starts):
        return given, window
    ordered = np.sort(starts)
    gaps = np.diff(ordered)
    step = np.quantile(gaps[gaps > 0], 0.1, method="lower") if gaps.any() else whole
    shorter = int(whole // step * step)
    if span is None and shorter >= _SHORTEST * whole:
        more = disjoint_epochs(starts, shorter, index)
        if len(more) * shorter > _WORTH_CUTTING * len(kept) * whole:
            kept, length = more, shorter
            window = slice(window.start, window.start + length)
    reason = (
        f"the epochs overlap, so {len(kept)} of {len(starts)} are kept, with "
        f"{length / given.sfreq:g} s of each, to count no sample twice."
    )
    n_used, n_good = len(kept) * length, whole + np.minimum(gaps, whole).sum()
    if n_used >= n_good:
        logger.info("All %d good samples are used: %s", n_good, reason)
    notes = usage_warnings(n_used, n_good, f"{reason} Cut them with no overlap.")
    if n_repeats := np.sum(gaps == 0):
        notes.append(f"{n_repeats} epochs are copies of others, and were left out.")
    return _keep(given, kept, notes), window


def separate_trials(
    starts: np.ndarray | None, length: int, sfreq: float, conditions: Conditions
) -> tuple[np.ndarray, list[str]]:
    """Choose the trials of a response, whose window of ``length`` must stay whole."""
    index = conditions.index
    if starts is None:
        return np.arange(len(index)), []
    kept = disjoint_epochs(starts, length, index, _SLIGHT_IN_RESPONSE)
    gap = np.median(np.diff(np.sort(starts))) / sfreq
    remedy = f"Bring tmin and tmax within {gap:.3g} s." if gap else "Drop the copies."
    reason = (
        f"the trials overlap, so {len(kept)} of {len(index)} are kept, to count no "
        f"sample twice. {remedy}"
    )
    return kept, usage_warnings(len(kept) * length, len(index) * length, reason)


def trials_to_average(signals: Signals, window: slice) -> Signals:
    """Leave out trials if the average would hold the same noise at two times.

    That takes a fixed lag between trials. Jitter spreads what they share.
    """
    starts, length = epoch_starts(signals), window.stop - window.start
    if starts is None:
        return signals
    gaps = np.sort(np.diff(np.unique(starts)))
    gaps = gaps[gaps < (1 - _SLIGHT_IN_RESPONSE) * length]
    alike = np.searchsorted(gaps, gaps + _SAME_LAG * signals.sfreq, "right")
    if np.max(alike - np.arange(len(gaps)), initial=0) < len(np.unique(starts)) / 3:
        return signals
    trials = separate_trials(starts, length, signals.sfreq, signals.conditions)
    return _keep(signals, *trials)
