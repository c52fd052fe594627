"""MNE containers with new channels and the timing of others."""

from collections.abc import Collection
from typing import Any

import mne
import numpy as np

from ..inputs.breaks import event_rate
from ..inputs.channels import PROJECTED_SOURCES
from ..inputs.info import info_from_plain, info_to_plain


def recording_like(
    X: Any, data: np.ndarray, names: list[str], used: Collection[str]
) -> Any:
    """Wrap signals made from the ``used`` channels of ``X`` in a container like it."""
    info = with_timing(mne.create_info(names, X.info["sfreq"], "seeg"), X.info)
    info.set_meas_date(X.info["meas_date"])
    info["description"] = PROJECTED_SOURCES
    if isinstance(X, mne.Evoked):
        evoked = mne.EvokedArray(
            data, info, X.tmin, X.comment, X.nave, X.kind, verbose=False
        )
        return _with_times(evoked, X)
    notes = _annotations(X.annotations, used)
    if isinstance(X, mne.BaseEpochs):
        return epochs_like(X, data, info).set_annotations(notes, verbose=False)
    if notes.orig_time is None:
        # Undated annotations are given from the first sample, but kept from zero.
        notes.onset = notes.onset - X.first_time
    raw = mne.io.RawArray(data, info, X.first_samp, verbose=False)
    return raw.set_annotations(notes, emit_warning=False, verbose=False)


def _annotations(notes: Any, used: Collection[str]) -> mne.Annotations:
    """Keep what concerns a used channel, which then concerns every source."""
    if notes is None:
        # mne-connectivity warns about Epochs that have None.
        return mne.Annotations([], [], [])
    concerns = [not own or not set(own).isdisjoint(used) for own in notes.ch_names]
    kept = notes[np.flatnonzero(concerns)]
    return mne.Annotations(
        kept.onset, kept.duration, kept.description, kept.orig_time, extras=kept.extras
    )


def epochs_like(epochs: mne.BaseEpochs, data: np.ndarray, info: mne.Info) -> Any:
    """Give new channels the events, metadata, selection and times of ``epochs``."""
    new = mne.EpochsArray(
        data,
        info,
        epochs.events.copy(),
        epochs.tmin,
        dict(epochs.event_id),
        on_missing="ignore",
        metadata=None if epochs.metadata is None else epochs.metadata.copy(),
        selection=epochs.selection.copy(),
        drop_log=epochs.drop_log,
        raw_sfreq=event_rate(epochs),
        verbose=False,
    )
    return _with_times(new, epochs)


def _with_times(new: Any, old: Any) -> Any:
    # MNE's array containers round the first time to a whole sample.
    if abs(new.times[0] - old.times[0]) > 1e-9:
        new.shift_time(old.times[0], relative=False)
    new.baseline = old.baseline
    return new


def with_timing(info: mne.Info, timing: mne.Info) -> mne.Info:
    """Give the channels of ``info`` the rate and the filter edges of ``timing``."""
    # These fields are locked, except on the way through JSON.
    fields = info_to_plain(info)
    fields.update({key: float(timing[key]) for key in ("sfreq", "highpass", "lowpass")})
    return info_from_plain(fields)
