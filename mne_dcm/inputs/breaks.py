"""Where a recording breaks: bad stretches, and joins as each vendor marks them."""

import copy
import re
from collections.abc import Collection, Iterator
from typing import Any

import mne
import numpy as np

from .usage import usage_warnings

_JOIN = re.compile(
    # MNE, EEGLAB and ERPLAB, also after export to BrainVision's format.
    r"((comment|stimulus|response)/)?((bad|edge)[ _]boundary|edge|boundary|-99)"
    r"|(new segment|dc correction)(/.*)?"  # BrainVision.
    r"|amplifier (dis|re)connected|impedance",  # ANT Neuro.
    re.IGNORECASE,
)
_MOST = 0.95  # Of the samples that pieces of some length could hold.


def _marks(notes: Any, names: Collection[str]) -> Iterator[tuple[float, float, str]]:
    """Give the onset, duration and text of the annotations of these channels."""
    if notes is None:
        return
    for onset, duration, text, own in zip(
        notes.onset, notes.duration, notes.description, notes.ch_names, strict=True
    ):
        if not own or not set(own).isdisjoint(names):
            yield onset, float(np.nan_to_num(duration)), text.strip()


def _first_after(position: Any) -> Any:
    """Give the first sample of a new run; EEGLAB marks half a sample before it."""
    return np.floor(position + 0.75)


def good_spans(raw: mne.io.BaseRaw, names: Collection[str]) -> list[tuple[int, int]]:
    """List the ``(start, stop)`` samples between bad annotations and joins."""
    is_good = np.ones(raw.n_times + 1, dtype=bool)
    cuts, sfreq = {0, int(raw.n_times)}, raw.info["sfreq"]
    for onset, duration, text in _marks(raw.annotations, names):
        first = (onset - raw.first_time) * sfreq
        if text.lower().startswith(("bad", "edge")):
            ends = np.round([first, first + duration * sfreq])
        elif _JOIN.fullmatch(text):
            # EEGLAB's duration is that of the data which were cut out.
            ends = np.full(2, _first_after(first))
        else:
            continue
        start, stop = np.clip(ends, 0, raw.n_times).astype(int).tolist()
        is_good[start:stop] = False
        cuts.update((start, stop))
    edges = sorted(cuts)
    spans = [span for span in zip(edges, edges[1:], strict=False) if is_good[span[0]]]
    if not spans:
        raise ValueError("Bad annotations cover the whole recording. Remove some.")
    return spans


def event_rate(epochs: mne.BaseEpochs) -> float:
    """Give the rate that the events count in, which resampling leaves as it was."""
    # MNE shows it only in how it places an annotation against an event.
    probe, sample = copy.copy(epochs), 2**30
    probe.events = np.array([[sample, 0, 1]])
    probe.set_annotations(mne.Annotations(0.0, 1e15, "all"), verbose=False)
    rate = sample / -probe.get_annotations_per_epoch()[0][0][0]
    return float(np.round(rate, 12 - int(np.log10(rate))))


def drop_joined(
    epochs: mne.BaseEpochs, names: Collection[str]
) -> tuple[mne.BaseEpochs, list[str]]:
    """Leave out the epochs with a join inside, as MNE does at its own joins only."""
    marks = _marks(epochs.annotations, names)
    onsets = np.array([onset for onset, _, text in marks if _JOIN.fullmatch(text)])
    if not len(onsets):
        return epochs, []
    rate, n_times = event_rate(epochs), len(epochs.times)
    cuts = np.sort(_first_after(onsets * rate))
    first, last = (epochs.events[:, 0] + time * rate for time in epochs.times[[0, -1]])
    is_whole = np.searchsorted(cuts, first + 0.5) == np.searchsorted(cuts, last + 0.5)
    if is_whole.all():
        return epochs, []
    if not is_whole.any():
        return epochs, [
            "Every epoch holds a mark of a join in the recording, and is read straight "
            "through. Cut shorter epochs, or rename marks that are not joins."
        ]
    reason = f"{np.sum(~is_whole)} epochs hold a join in the recording."
    notes = usage_warnings(is_whole.sum() * n_times, len(is_whole) * n_times, reason)
    return epochs[np.flatnonzero(is_whole)], notes


def piece_length(sizes: np.ndarray, shortest: int, longest: int) -> int:
    """Give the greatest length of equal pieces that wastes little of these runs."""
    sizes, repeats = np.unique(sizes, return_counts=True)
    shortest = max(min(shortest, longest), 1)
    # The best length divides some run without a remainder.
    fewest = -(-sizes // longest)
    exact = sizes[:, None] // (fewest[:, None] + np.arange(32))
    lengths = np.unique(np.clip([*exact.ravel(), longest], shortest, longest))
    used = np.array([length * (sizes // length) @ repeats for length in lengths])
    return int(lengths[used >= _MOST * used.max()][-1])
