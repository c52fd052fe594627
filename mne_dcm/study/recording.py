"""From a subject's files to what an estimator takes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from .._checks import check_number, unknown_name
from .._logging import warn
from ..batch.worker import read_recording
from ..inputs.breaks import drop_joined, good_spans
from ..inputs.channels import pick_channels
from .files import Files
from .settings import Section

# No signal stays constant for so many seconds in all channels; padding does.
FLAT_SECONDS = 0.25


@dataclass(frozen=True)
class Preparation:
    """The settings of ``[recordings]`` that act on the data, in their order."""

    drop_channels: list[str] = field(default_factory=list)
    strip_prefix: str = ""
    rename_channels: dict[str, str] = field(default_factory=dict)
    channel_types: dict[str, str] = field(default_factory=dict)
    montage: Any = None
    reference: list[str] = field(default_factory=list)
    conditions: list[str] = field(default_factory=list)
    epoch_length: float | None = None
    epoch_window: tuple[float, float] | None = None
    baseline: tuple[float | None, float | None] | None = None
    reject: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, section: Section) -> "Preparation":
        """Take and check the settings."""
        length = section.get("epoch_length", float)
        if length is not None:
            with section.blamed():
                check_number("epoch_length", length, above=0)
        window = _interval(section, "epoch_window", is_open=False)
        if window and (length or not section.names("conditions")):
            raise section.error(
                "epoch_window",
                "It cuts epochs around the annotations that conditions names. Give "
                "conditions, and no epoch_length.",
            )
        return cls(
            section.names("drop_channels"),
            section.get("strip_prefix", str, default=""),
            _table(section, "rename_channels", str),
            _table(section, "channel_types", str),
            _montage(section),
            section.names("reference"),
            section.names("conditions"),
            length,
            window,
            _interval(section, "baseline", is_open=True),
            _table(section, "reject", float),
        )


def _table(section: Section, key: str, kind: type) -> dict[str, Any]:
    inner = section.section(key)
    return {name: inner.get(name, kind) for name in inner.values}


def _interval(section: Section, key: str, *, is_open: bool) -> Any:
    ends = section.get(key, list)
    if ends is None:
        return None
    if len(ends) != 2:
        raise section.error(key, f"It must be [start, end] in s; got {ends!r:.80}.")
    with section.blamed(key):
        return tuple(
            None if is_open and end == "none" else check_number("Each end", end)
            for end in ends
        )


def _montage(section: Section) -> Any:
    name, path = section.get("montage", str), section.path("montage")
    if path is None:
        return None
    with section.blamed("montage"):
        if not path.suffix:
            return mne.channels.make_standard_montage(name)
        if path.suffix == ".fif":
            return mne.channels.read_dig_fif(path)
        return mne.channels.read_custom_montage(path)


@dataclass(frozen=True)
class Recording:
    """A subject's data, which are read when this is called, in whichever process."""

    files: Files
    preparation: Preparation
    projector: Any = None

    def __call__(self) -> Any:
        """Give Raw, Epochs, or Evoked by condition."""
        steps, parts = self.preparation, self._read()
        # Conditions must share their channels, and so their reference.
        bads = sorted({name for _, part in parts for name in part.info["bads"]})
        for _, part in parts:
            part.info["bads"] = [name for name in bads if name in part.ch_names]
            if isinstance(part, mne.io.BaseRaw):
                _mark_flat(part)
            if steps.reference:
                is_average = steps.reference == ["average"]
                part.set_eeg_reference("average" if is_average else steps.reference)
        if all(isinstance(part, mne.Evoked) for _, part in parts):
            data = self._averages(parts)
        elif any(isinstance(part, mne.Evoked) for _, part in parts):
            raise ValueError("Only some of the files hold averages. Use one kind.")
        elif len(parts) == 1 and _is_uncut(parts[0][1], steps):
            data = parts[0][1]
        else:
            data = self._epochs(parts)
        if self.projector is None:
            return data
        if isinstance(data, dict):
            raise ValueError("A projector needs epochs. Remove [projector].")
        return self.projector.fit_transform(data)

    def _read(self) -> list[tuple[str, Any]]:
        parts = []
        for condition, paths in self.files.items():
            if not paths:
                raise FileNotFoundError(
                    f"There is no file for the condition {condition!r}. Add it, or "
                    "exclude the subject."
                )
            for path in paths:
                try:
                    found = read_recording(path)
                except Exception as error:
                    raise ValueError(f"Cannot read {path.name}: {error}") from error
                for part in found if isinstance(found, list) else [found]:
                    if getattr(part, "kind", None) != "standard_error":
                        _set_channels(part, self.preparation)
                        parts.append((condition, part))
        return parts

    def _label(self, condition: str, event: str) -> str:
        """Tag an event with its file's condition, so that either can be an effect."""
        own = set(condition.split("/"))
        others = {tag for name in self.files for tag in name.split("/")} - own
        if others & set(event.split("/")):
            raise ValueError(
                f"The file of {condition!r} has the event {event!r}, which also names "
                "another file's condition. Rename that condition."
            )
        return "/".join(dict.fromkeys(filter(None, [condition, event])))

    def _averages(self, parts: list[tuple[str, Any]]) -> dict[str, Any]:
        steps, runs = self.preparation, {}
        _refuse(steps, ["epoch_length", "epoch_window", "reject"], "averages")
        for condition, paths in self.files.items():
            own = [part for name, part in parts if name == condition]
            names = [part.comment or "" for part in own]
            for name in steps.conditions or dict.fromkeys(names):
                if name not in names:
                    raise unknown_name("condition", name, dict.fromkeys(names))
                if names.count(name) > len(paths):
                    raise ValueError(f"Two averages are named {name!r}. Rename one.")
                label = self._label(condition, name) or "all"
                runs[label] = [part for part in own if (part.comment or "") == name]
        averages = {
            label: own[0] if len(own) == 1 else mne.combine_evoked(own, "nave")
            for label, own in runs.items()
        }
        if steps.baseline:
            for average in averages.values():
                average.apply_baseline(steps.baseline)
        return averages

    def _epochs(self, parts: list[tuple[str, Any]]) -> Any:
        steps, pieces = self.preparation, []
        codes: dict[str, int] = {}
        for condition, part in parts:
            if isinstance(part, mne.io.BaseRaw):
                part = _cut(part, steps, condition or "all")
            else:
                _refuse(steps, ["epoch_length", "epoch_window"], "epochs")
            if len(parts) > 1:  # Joining epochs loses the marks of joins within them.
                part, notes = drop_joined(part, part.ch_names)
                part.set_annotations(None)
                warn(*notes)
                if set(part.ch_names) == set(parts[0][1].ch_names):
                    part.reorder_channels(parts[0][1].ch_names)
            labels = {c: self._label(condition, n) for n, c in part.event_id.items()}
            part.event_id = {
                label: codes.setdefault(label, len(codes) + 1)
                for label in labels.values()
            }
            part.events[:, 2] = [codes[labels[code]] for code in part.events[:, 2]]
            pieces.append(part)
        epochs = pieces[0] if len(pieces) == 1 else mne.concatenate_epochs(pieces)
        for name in steps.conditions:
            if not _tagged(epochs.event_id, [name]):
                raise unknown_name("condition", name, epochs.event_id)
        if steps.conditions:
            epochs = epochs[_tagged(epochs.event_id, steps.conditions)]
        if steps.baseline:
            epochs.apply_baseline(steps.baseline)
        return epochs.drop_bad(steps.reject) if steps.reject else epochs


def _tagged(labels: Iterable[str], names: list[str]) -> list[str]:
    return [
        label
        for label in labels
        if any(set(name.split("/")) <= set(label.split("/")) for name in names)
    ]


def _refuse(steps: Preparation, keys: list[str], kind: str) -> None:
    for key in keys:
        if getattr(steps, key):
            raise ValueError(f"{key} does not apply to {kind}. Remove it.")


def _is_uncut(part: Any, steps: Preparation) -> bool:
    if not isinstance(part, mne.io.BaseRaw) or steps.epoch_length or steps.epoch_window:
        return False
    kind = "continuous data without epoch_length or epoch_window"
    _refuse(steps, ["conditions", "baseline", "reject"], kind)
    return True


def _set_channels(part: Any, steps: Preparation) -> None:
    if isinstance(part, mne.io.BaseRaw):
        part.load_data()
    if steps.drop_channels:
        part.drop_channels(steps.drop_channels, on_missing="warn")
    if steps.strip_prefix:
        part.rename_channels(lambda name: name.removeprefix(steps.strip_prefix))
    if steps.rename_channels:
        part.rename_channels(steps.rename_channels, on_missing="warn")
    if steps.channel_types:
        part.set_channel_types(steps.channel_types, on_unit_change="ignore")
    if steps.montage is not None:
        part.set_montage(steps.montage, match_case=False)


def _mark_flat(raw: Any) -> None:
    is_flat = np.ones(raw.n_times - 1, dtype=bool)
    for channel in pick_channels(raw.info):
        is_flat &= np.diff(raw.get_data([channel])[0]) == 0
    edges = np.flatnonzero(np.diff(is_flat, prepend=False, append=False))
    for start, last in edges.reshape(-1, 2) / raw.info["sfreq"]:
        if last - start >= FLAT_SECONDS:
            duration = last - start + 1 / raw.info["sfreq"]
            raw.annotations.append(raw.first_time + start, duration, "BAD_flat")


def _cut(raw: Any, steps: Preparation, name: str) -> Any:
    sfreq = raw.info["sfreq"]
    options = {"baseline": None, "preload": True, "proj": False}
    if steps.epoch_window:
        names = _tagged(sorted(set(raw.annotations.description)), steps.conditions)
        if not names:
            known = sorted(set(raw.annotations.description))
            raise unknown_name("annotation", steps.conditions[0], known)
        codes = {str(label): code for code, label in enumerate(names, 1)}
        events = mne.events_from_annotations(raw, codes, regexp=None)[0]
        return mne.Epochs(raw, events, codes, *steps.epoch_window, **options)
    if not steps.epoch_length:
        raise ValueError(
            "Continuous files are joined as epochs. Give epoch_length in [recordings]."
        )
    size = max(round(steps.epoch_length * sfreq), 1)
    events = [
        (raw.first_samp + first, 0, 1)
        for start, stop in good_spans(raw, raw.ch_names)
        for first in range(start, stop - size + 1, size)
    ]
    if not events:
        raise ValueError(
            f"No good stretch lasts {steps.epoch_length:g} s. Lower epoch_length."
        )
    last = (size - 1) / sfreq
    return mne.Epochs(
        raw, events, {name: 1}, 0, last, reject_by_annotation=False, **options
    )
