"""The estimators, the head and the projector that a study file describes."""

import inspect
from typing import Any

import mne

import mne_dcm

from .._checks import check_number
from .settings import Section

METHODS = {
    "cross-spectra": "CrossSpectralDCM",
    "evoked": "EvokedDCM",
    "induced": "InducedDCM",
    "phase": "PhaseDCM",
    "phase-coupling": "PhaseCoupling",
}
_PROJECTORS = {"lead-field": "LeadFieldProjector", "beamformer": "BeamformerProjector"}
# These take objects, or are the command's to set.
_RESERVED = ("dipoles", "positions", "labels", "noise_cov", "init", "n_jobs", "verbose")
_HEAD_FILES = ("fwd", "bem", "trans", "subjects_dir", "noise_cov")


def read_arguments(section: Section, target: Any, *others: str) -> dict[str, Any]:
    """Give a section as keyword arguments of ``target``, without the ``others``."""
    known = {
        name: str(parameter.annotation)
        for name, parameter in inspect.signature(target).parameters.items()
        if name not in _RESERVED
    }
    section.allow([*others, *known])
    arguments = {}
    for name, value in section.values.items():
        if name in others:
            continue
        takes_text = "str" in known[name] or "Any" in known[name]
        if "bool" in known[name] or str(value).casefold() in ("true", "false"):
            section.get(name, bool)  # Any text would count as true.
        elif isinstance(value, str) and value != "none" and not takes_text:
            section.get(name, float)
        # TOML has no None.
        if name == "baseline" and isinstance(value, list):
            value = tuple(None if end == "none" else end for end in value)
        arguments[name] = None if value == "none" else value
    return arguments


class Models:
    """The rival models, which differ between subjects only in their heads."""

    def __init__(self, study: Section) -> None:
        shared = study.section("model")
        self.method = shared.choice("method", METHODS)
        self._class = getattr(mne_dcm, METHODS[self.method])
        common = read_arguments(shared, self._class, "method")
        self.sections = study.section("rivals").sections() or {"model": shared}
        self.arguments = {
            name: common | ({} if own is shared else read_arguments(own, self._class))
            for name, own in self.sections.items()
        }
        self._check_rivals()
        self._sources, self._head = study.section("sources"), study.section("head")
        values = self._sources.values.values()
        self.has_labels = bool(values) and all(isinstance(v, str) for v in values)
        self.positions: dict[str, Any] = (
            dict(self._sources.values)
            if self.has_labels
            else _read_positions(self._sources)
        )
        maker = mne_dcm.Dipoles.from_labels if self.has_labels else mne_dcm.Dipoles
        self.head = read_arguments(self._head, maker, "noise_cov")
        if self.has_labels and "fwd" not in self.head:
            raise self._sources.error("", "Labels need a Forward. Give fwd in [head].")
        projector = study.section("projector")
        for section in (self._head, projector):
            if section.values and not self.positions:
                raise section.error("", "It needs [sources]. Add those, or remove it.")
        self.projection: str | None = None
        takes_dipoles = "dipoles" in inspect.signature(self._class).parameters
        if "projector" in study.values or (self.positions and not takes_dipoles):
            self.projection = projector.choice("method", _PROJECTORS, "lead-field")
            self._projector = getattr(mne_dcm, _PROJECTORS[self.projection])
            self._options = read_arguments(projector, self._projector, "method")
        self.is_individual = any(
            "{subject}" in str(value)
            for value in (*self._head.values.values(), *values)
        )
        self._shared_head = None if self.is_individual else self._read_head("")

    def build(self, subject: str) -> tuple[dict[str, Any], Any]:
        """Give a subject's estimators by name, and the projector or None."""
        head, projector = self._shared_head, None
        if head is None:
            head = self._read_head(subject)
        if self.projection:
            head, projector = {}, self._projector(**head, **self._options)
        return {
            name: self._class(**arguments, **head)
            for name, arguments in self.arguments.items()
        }, projector

    def _check_rivals(self) -> None:
        names = list(self.arguments)
        for index, name in enumerate(names):
            for other in names[:index]:
                if name.casefold() == other.casefold():
                    message = f"Its files would be those of {other!r}. Rename one."
                    raise self.sections[name].error("", message)
                if self.arguments[name] == self.arguments[other]:
                    message = f"It is the same model as {other!r}. Change one."
                    raise self.sections[name].error("", message)

    def _read_head(self, subject: str) -> dict[str, Any]:
        if not self.positions:
            return {}
        options = dict(self.head)
        if "subject" in options:
            name = self._head.get("subject", str)
            options["subject"] = name.replace("{subject}", subject)
        for key in _HEAD_FILES:
            path = self._head.path(key, subject)
            if path is None or (key, options.get(key)) == ("trans", "fsaverage"):
                continue
            if not path.exists():
                raise self._head.error(key, f"There is no {path}. Check the path.")
            options[key] = path.resolve()
        head = {}
        if "noise_cov" in options:
            with self._head.blamed("noise_cov"):
                head["noise_cov"] = mne.read_cov(options.pop("noise_cov"))
        if self.has_labels:
            labels = {name: self._read_label(name, subject) for name in self.positions}
            with self._sources.blamed():
                dipoles = mne_dcm.Dipoles.from_labels(labels, **options)
            return head | {"dipoles": dipoles}
        with (self._head if self._head.values else self._sources).blamed():
            return head | {"dipoles": mne_dcm.Dipoles(self.positions, **options)}

    def _read_label(self, name: str, subject: str) -> mne.Label:
        path = self._sources.path(name, subject)
        if path is None or not path.exists():
            raise self._sources.error(
                name, f"There is no {path}. Give a label file, or [x, y, z] in mm."
            )
        with self._sources.blamed(name):
            return mne.read_label(path)


def _read_positions(section: Section) -> dict[str, list[float]]:
    positions = {}
    for name in section.values:
        point = section.get(name, list)
        if len(point) != 3:
            raise section.error(name, f"It must be [x, y, z] in mm; got {point!r:.80}.")
        with section.blamed(name):
            positions[name] = [check_number("A coordinate", value) for value in point]
    return positions
