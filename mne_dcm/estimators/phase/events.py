"""Phases from the times of events, such as heartbeats, spikes or steps."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from ..._checks import check_number, look_up
from ...inputs.breaks import good_spans
from .network import TWO_PI, wrap
from .series import LEAST_CYCLE

_MIN_EVENTS = 3


def add_event_phases(
    raw: mne.io.BaseRaw, events: Mapping[str, Any], *, max_interval: float | None = None
) -> mne.io.BaseRaw:
    """Add channels whose phase is zero at each event, and rises evenly to the next.

    Fit them with ``phase="given"``, or beside signals with a dict such as
    ``PhaseCoupling(phase={"heart": "given"})``. Cut Epochs with ``baseline=None``.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording, which is not changed.
    events : dict
        By the name of each new channel: times in s from the first sample, as in
        ``raw.times``; an array of MNE events, shape (n_events, 3), all of which count;
        or the description of annotations.
    max_interval : float | None
        The longest time in s that can be one cycle. A longer one is a pause or hides
        a missed event, and is marked as bad. None marks none.

    Returns
    -------
    mne.io.Raw
        A loaded copy with a misc channel for each name, in radians from -pi to pi.
        ``"BAD_no_phase"`` marks the times before its first event and after its last,
        and every cycle that a bad annotation or a join interrupts.

    See Also
    --------
    mne_dcm.PhaseCoupling : Estimate what drives these phases.
    mne_dcm.audio_envelope : Make a channel from a sound.

    Notes
    -----
    Such a phase says nothing new between two events. A fit recognises it, takes steps
    of at least a cycle, and corrects for the interpolation as it does for a filter.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import mne_dcm
    >>> raw = mne.io.RawArray(np.zeros((1, 500)), mne.create_info(["Cz"], 100.0, "eeg"))
    >>> raw = mne_dcm.add_event_phases(raw, {"heart": [1.0, 2.0, 2.8, 4.0]})
    >>> phase = raw.get_data("heart")[0]
    >>> print(phase[[100, 125, 220]].round(2))  # At 1, 1.25 and 2.2 s.
    [0.   1.57 1.57]
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(
            f"raw must be a Raw; got {type(raw).__name__}. Add the phases before "
            "cutting epochs."
        )
    if not isinstance(events, Mapping) or not events:
        raise TypeError(
            "events must be a dict such as {'heart': times}; got "
            f"{type(events).__name__}."
        )
    longest = np.inf
    if max_interval is not None:
        longest = check_number("max_interval", max_interval, above=0)
    sfreq, phases, gaps = raw.info["sfreq"], [], []
    for name, given in events.items():
        if name in raw.ch_names:
            raise ValueError(
                f"There is a channel {name!r} already. Choose another name."
            )
        times = _check_times(name, _read_times(given, raw), raw)
        cycles = np.interp(raw.times, times, np.arange(len(times)))
        phases.append(wrap(TWO_PI * cycles))
        is_bad = (np.diff(times) > longest) | _is_interrupted(times, raw)
        gaps += [(0.0, times[0]), (times[-1], raw.n_times / sfreq)]
        gaps += zip(times[:-1][is_bad], times[1:][is_bad], strict=True)
    info = mne.create_info(list(events), sfreq, "misc")
    added = mne.io.RawArray(np.array(phases), info, raw.first_samp, verbose=False)
    result = raw.copy().load_data(verbose=False)
    result.add_channels([added], force_update_info=True)
    starts, stops = np.array([gap for gap in gaps if gap[1] > gap[0]]).T
    result.annotations.append(raw.first_time + starts, stops - starts, "BAD_no_phase")
    return result


def _read_times(given: Any, raw: mne.io.BaseRaw) -> np.ndarray:
    if isinstance(given, str):
        descriptions = np.array(list(raw.annotations.description), dtype=object)
        look_up("annotation", given, list(dict.fromkeys(descriptions)))
        return raw.annotations.onset[descriptions == given] - raw.first_time
    values = np.asarray(given, dtype=float)
    if values.ndim == 2 and values.shape[1] == 3:
        return (values[:, 0] - raw.first_samp) / raw.info["sfreq"]
    return values


def _check_times(name: str, times: np.ndarray, raw: mne.io.BaseRaw) -> np.ndarray:
    if times.ndim != 1 or len(times) < _MIN_EVENTS or not np.isfinite(times).all():
        raise ValueError(
            f"{name!r} needs at least {_MIN_EVENTS} finite times, or events of shape "
            f"(n_events, 3); got shape {times.shape}."
        )
    times, sfreq = np.sort(times), raw.info["sfreq"]
    if times[0] < -0.5 / sfreq or times[-1] > raw.n_times / sfreq:
        raise ValueError(
            f"The events of {name!r} run from {times[0]:g} to {times[-1]:g} s, outside "
            f"the recording's 0 to {raw.times[-1]:g} s. Give seconds from its first "
            "sample, and leave out the events beyond it."
        )
    intervals = np.diff(times) * sfreq
    # Over half a cycle in one sample, a phase could not be unwrapped again.
    if intervals.min() <= 2 or intervals.mean() < LEAST_CYCLE:
        raise ValueError(
            f"Events of {name!r} are only {intervals.min():.2g} samples apart, at "
            f"{times[intervals.argmin()]:g} s. Remove doubled events, or use a higher "
            "sampling rate."
        )
    return times


def _is_interrupted(times: np.ndarray, raw: mne.io.BaseRaw) -> np.ndarray:
    """Say which cycles may have lost events to a bad stretch or a join."""
    is_bad = np.ones(len(times) - 1, dtype=bool)
    for start, stop in np.array(good_spans(raw, ())) / raw.info["sfreq"]:
        is_bad[(times[:-1] >= start) & (times[1:] <= stop)] = False
    return is_bad
