"""All that a study file asks for, read and checked without opening a recording."""

from dataclasses import dataclass, fields
from pathlib import Path

from .files import FILE_KEYS, Files, find_files
from .models import Models
from .participants import Participants
from .questions import Comparison, Question
from .recording import Preparation
from .settings import Section, read_settings

_KEYS = (
    *("title", "out", "recordings", "sources", "head", "projector"),
    *("model", "rivals", "compare", "participants", "questions"),
)


@dataclass(frozen=True)
class Plan:
    """A study; ``comparison`` is None where there is one model."""

    settings: Section
    title: str
    out: Path
    files: dict[str, Files]
    excluded: list[str]
    preparation: Preparation
    models: Models
    participants: Participants | None
    comparison: Comparison | None
    questions: dict[str, Question]

    @property
    def notes(self) -> list[str]:
        """What does not stop the study, but may be a mistake."""
        return self.participants.notes if self.participants else []


def read_plan(path: Path, out: Path | None = None) -> Plan:
    """Read a study file and its participants table, and find its recordings."""
    study = read_settings(path).allow(_KEYS)
    recordings = study.section("recordings")
    recordings.allow([*FILE_KEYS, *(field.name for field in fields(Preparation))])
    files, excluded = find_files(recordings)
    preparation, models = Preparation.read(recordings), Models(study)
    names, subjects = list(models.arguments), list(files)
    participants = comparison = None
    if "participants" in study.values:
        participants = Participants(study.section("participants"), subjects, excluded)
    if len(names) > 1:
        comparison = Comparison.read(study.section("compare"), len(subjects))
    elif "compare" in study.values:
        raise study.error("compare", "It needs two [rivals] or more. Add them.")
    asked = study.section("questions").sections()
    if not asked and not comparison and len(subjects) > 1:
        asked = {"Group mean": Section({}, path, "questions")}
    questions = {
        name: Question.read(section, names, subjects, participants)
        for name, section in asked.items()
    }
    out = out or study.path("out") or path.with_name(f"{path.stem}-results")
    return Plan(
        study,
        study.get("title", str, default=path.stem),
        out.expanduser().absolute(),
        files,
        excluded,
        preparation,
        models,
        participants,
        comparison,
        questions,
    )
