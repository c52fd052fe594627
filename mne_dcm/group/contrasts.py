"""Whether an effect's name means the same contrast in every subject."""

from collections.abc import Sequence
from typing import Any

from .stored import StoredModel


def check_contrasts(
    subjects: Sequence[Any], models: Sequence[StoredModel]
) -> list[str]:
    """Refuse columns that are coded differently, and warn of differing baselines."""
    codings: dict[str, tuple[Any, str]] = {}
    baselines: dict[str, tuple[Any, str]] = {}
    notes: dict[str, str] = {}
    for subject, model in zip(subjects, models, strict=True):
        for column, levels in model.contrasts.levels.items():
            coding = f"is measured against {levels[0]!r}" if levels else "is a number"
            first, theirs = codings.setdefault(column, (subject, coding))
            if coding != theirs:
                raise ValueError(
                    f"The effect of {column!r} {theirs} in subject {first!r}, but "
                    f"{coding} in subject {subject!r}. Make that column a "
                    "pandas.Categorical with the same categories in all, and fit again."
                )
        for effect, baseline in model.contrasts.baselines.items():
            first, theirs = baselines.setdefault(effect, (subject, baseline))
            if baseline != theirs and effect not in notes:
                notes[effect] = (
                    f"The effect {effect!r} is measured against {theirs} in subject "
                    f"{first!r}, but against {baseline} in subject {subject!r}. Unless "
                    "those are alike, fit the same conditions in all."
                )
    return list(notes.values())
