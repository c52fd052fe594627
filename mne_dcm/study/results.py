"""The fits of all subjects, and the answers that they give."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from .._logging import log_level, logger, progress
from .._read import read_dcm
from ..batch.run import fit_many
from ..group import ModelComparison
from ..group.stored import as_stored
from .check import Checked, collected_warnings, prepare
from .plan import Plan
from .questions import Answer
from .text import describe

COMPARISON = "Comparison of the models"
# Each method judges its own fit, and begins its warning with these words.
POOR_FIT = "This is a poor fit"
_COLUMNS = (
    *("subject", "model", "free_energy", "free_energy_error", "explained_variance"),
    *("noise_ceiling", "poor_fit", "converged", "settled", "warnings", "error", "file"),
)


@dataclass
class Results:
    """What a study found.

    ``fits`` has a row per subject and model. ``stored`` holds, by model and subject,
    each fit without its data, or None. ``unanswered`` says why a question failed.
    """

    plan: Plan
    checked: dict[str, Checked]
    fits: pd.DataFrame
    stored: dict[str, dict[str, Any]]
    comparison: ModelComparison | None = None
    answers: dict[str, Answer] = field(default_factory=dict)
    unanswered: dict[str, str] = field(default_factory=dict)

    @property
    def fitted(self) -> pd.DataFrame:
        """The rows of ``fits`` that did not fail."""
        return self.fits[self.fits["error"] == ""]

    @property
    def failures(self) -> dict[str, str]:
        """The first error of each subject that has one."""
        failed = self.fits[self.fits["error"] != ""].drop_duplicates("subject")
        return dict(zip(failed["subject"], failed["error"], strict=True))

    @contextlib.contextmanager
    def attempting(self, name: str) -> Iterator[None]:
        """Note why a question has no answer, so that the rest is still reported."""
        try:
            with collected_warnings():  # Group results keep their own.
                yield
        except ValueError as error:
            self.unanswered[name] = describe(error)


def fit_subjects(plan: Plan, checked: dict[str, Checked], n_jobs: int) -> pd.DataFrame:
    """Fit what is not yet saved, and give ``fit_many``'s summary."""
    subjects = [subject for subject, own in checked.items() if own.counts]
    if plan.models.is_individual and not plan.models.projection:
        # A batch has one head, so each subject is a batch.
        tasks = (delayed(_fit)(plan, [subject], 1, False) for subject in subjects)
        done = Parallel(n_jobs, return_as="generator")(tasks)
        return pd.concat(progress(done, "Fitting recordings", len(subjects)))
    return _fit(plan, subjects, n_jobs, True)


def _fit(plan: Plan, subjects: list[str], n_jobs: int, shows: bool) -> pd.DataFrame:
    level = logger.getEffectiveLevel() if shows else "error"
    with collected_warnings(), log_level(level):
        prepared = {subject: prepare(plan, subject) for subject in subjects}
        return fit_many(
            prepared[subjects[0]][0],
            {subject: recording for subject, (_, recording) in prepared.items()},
            out_dir=plan.out / "fits",
            n_jobs=n_jobs,
        ).summary()


def gather(plan: Plan, checked: dict[str, Checked], batch: pd.DataFrame) -> Results:
    """Read the saved fits one at a time, and answer the group questions.

    Nothing is taken from the run itself, so a resumed study gives the same results.
    """
    outcomes = {(row.recording, row.model): row for row in batch.itertuples()}
    stored: dict[str, dict[str, Any]] = {name: {} for name in plan.models.arguments}
    rows = []
    for subject, own in checked.items():
        for model in stored:
            outcome = outcomes.get((subject, model))
            row = {"subject": subject, "model": model}
            row |= dict.fromkeys(["warnings", "error", "file"], "")
            if outcome is None or outcome.error:
                error = own.errors.get(model) or outcomes[subject, model].error
                stored[model][subject], row["error"] = None, error
            else:
                fit = read_dcm(outcome.path)
                stored[model][subject] = as_stored(fit)
                row |= _quality(fit)
                row["warnings"] = " ".join(dict.fromkeys(own.warnings + fit.warnings_))
                row["file"] = _relative(outcome.path)
            rows.append(row)
    results = Results(plan, checked, pd.DataFrame(rows, columns=_COLUMNS), stored)
    if plan.comparison:
        with results.attempting(COMPARISON):
            results.comparison = plan.comparison.answer(stored)
    for name, question in plan.questions.items():
        with results.attempting(name):
            results.answers[name] = question.answer(stored[question.model])
    return results


def _relative(path: str) -> str:
    return "/".join(["fits", *Path(path).parts[-2:]])


def _quality(fit: Any) -> dict[str, Any]:
    error = fit.free_energy_error_
    is_exact = "n_starts" not in fit.get_params()  # Regression has one optimum.
    return {
        "free_energy": fit.free_energy_,
        "free_energy_error": error,
        "explained_variance": fit.explained_variance_,
        "noise_ceiling": fit.noise_ceiling_,
        "poor_fit": any(POOR_FIT in text for text in fit.warnings_),
        "converged": bool(fit.converged_),
        "settled": is_exact or bool(fit.rival_optima().is_settled and pd.notna(error)),
    }
