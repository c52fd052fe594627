"""The group questions: a comparison of the rivals, and PEB models."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..group import PEB, ModelComparison, compare_models
from .files import read_excluded
from .models import read_arguments
from .participants import Participants
from .settings import Section

_OWN_KEYS = ("model", "covariates", "exclude", "prune", "hypotheses")


@dataclass(frozen=True)
class Comparison:
    """How the rival models are compared."""

    section: Section
    method: str
    families: dict[str, list[str]] | None

    @classmethod
    def read(cls, section: Section, n_subjects: int) -> "Comparison":
        """Take ``[compare]``; a group's subjects may differ unless it says not."""
        section.allow(["method", "families"])
        default = "random" if n_subjects > 1 else "fixed"
        families = section.section("families")
        members = {name: families.names(name) for name in families.values}
        method = section.choice("method", ["random", "fixed"], default)
        return cls(section, method, members or None)

    def answer(self, fits: dict[str, Any]) -> ModelComparison:
        """Compare ``{model: fits by subject}``."""
        return compare_models(fits, method=self.method, families=self.families)


@dataclass(frozen=True)
class Answer:
    """A question's group model, and the comparison of its hypotheses if it has any."""

    peb: PEB
    hypotheses: ModelComparison | None


@dataclass(frozen=True)
class Question:
    """A PEB model of one rival's fits; ``design`` has a row per subject."""

    section: Section
    model: str
    design: pd.DataFrame
    arguments: dict[str, Any]
    prune: bool
    hypotheses: dict[str, Any]

    @classmethod
    def read(
        cls,
        section: Section,
        models: list[str],
        subjects: list[str],
        participants: Participants | None,
    ) -> "Question":
        """Take one table of ``[questions]``."""
        arguments = read_arguments(section, PEB, *_OWN_KEYS)
        # The winner is no default: these data would choose it, and then test it.
        model = section.choice("model", models, models[0] if len(models) == 1 else None)
        excluded = read_excluded(section, subjects)
        subjects = [subject for subject in subjects if subject not in excluded]
        covariates = section.names("covariates")
        if participants is not None:
            design = participants.design(subjects, covariates)
        elif covariates:
            raise section.error("covariates", "They need a file in [participants].")
        else:
            design = pd.DataFrame(index=pd.Index(subjects, name="subject"))
        hypotheses = section.section("hypotheses").sections()
        return cls(
            section,
            model,
            design,
            arguments,
            section.get("prune", bool, default=False),
            {name: own.values for name, own in hypotheses.items()},
        )

    def answer(self, fits: Any) -> Answer:
        """Fit the group model to the fits of its model, by subject."""
        own = {subject: fits[subject] for subject in self.design.index}
        peb = PEB(**self.arguments).fit(own, self.design)
        hypotheses = peb.compare(self.hypotheses) if self.hypotheses else None
        return Answer(peb.prune() if self.prune else peb, hypotheses)
