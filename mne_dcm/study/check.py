"""Everything short of the fits: each recording, each model and each question."""

import contextlib
import gc
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from joblib import Parallel, delayed

from .._checks import check_integer
from .._logging import log_level, progress
from ..batch.digest import digest
from .plan import Plan
from .questions import Answer
from .recording import Recording
from .text import StudyError, describe

_ONE_STEP = {"n_starts": 1, "max_iter": 1}


@dataclass
class Checked:
    """A subject's trials by condition, warnings on reading, and errors by model."""

    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)


class _ReadyError(Exception):
    """The model has been built for these data, and its search would now begin."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep warnings off the screen; the list holds them once the block ends."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught, log_level("warning"):
        warnings.simplefilter("ignore")
        for category in (RuntimeWarning, UserWarning):
            warnings.simplefilter("always", category)
        yield messages
    messages += dict.fromkeys(str(item.message) for item in caught)


def prepare(plan: Plan, subject: str) -> tuple[dict[str, Any], Recording]:
    """Give a subject's estimators, and the function that reads its data."""
    models, projector = plan.models.build(subject)
    return models, Recording(plan.files[subject], plan.preparation, projector)


def check_subjects(plan: Plan, n_jobs: int) -> dict[str, Checked]:
    """Build every model for every recording; refuse one that suits no subject."""
    tasks = (delayed(_check_subject)(plan, subject) for subject in plan.files)
    results = Parallel(n_jobs, return_as="generator")(tasks)
    shown = progress(results, "Checking recordings", len(plan.files))
    checked = dict(zip(plan.files, shown, strict=True))
    if all(own.errors for own in checked.values()):
        (model, message), _ = Counter(
            error for own in checked.values() for error in own.errors.items()
        ).most_common(1)[0]
        subject = next(s for s, c in checked.items() if c.errors.get(model) == message)
        section = plan.models.sections[model]
        if (
            len(set(checked[subject].errors.values()))
            == 1
            < len(checked[subject].errors)
        ):
            section = plan.settings
        message = f"No subject can be fitted. For {subject!r}: {message}"
        if not checked[subject].counts:
            raise StudyError(message)
        raise section.error("", message)
    return checked


def _check_subject(plan: Plan, subject: str) -> Checked:
    checked = Checked()
    with collected_warnings() as checked.warnings:
        try:
            models, recording = prepare(plan, subject)
            data = recording()
        except Exception as error:
            checked.errors = dict.fromkeys(plan.models.arguments, describe(error))
            return checked
    shared: dict[str, Any] = {}
    checked.counts = _counts(data)
    for name, model in models.items():
        try:
            with collected_warnings():  # The fit raises them again, and keeps them.
                key = digest(model.feature_key(data))
                if key not in shared:
                    shared[key] = model.compute_features(
                        data, None, labels=None, src=None
                    )
                _without_search(model).fit_features(shared[key])
        except _ReadyError:
            pass
        except Exception as error:
            checked.errors[name] = describe(error)
    gc.collect(1)  # MNE's objects hold their samples in cycles.
    return checked


def _counts(data: Any) -> dict[str, int]:
    if isinstance(data, dict):
        return {name: int(average.nave) for name, average in data.items()}
    if not hasattr(data, "event_id"):
        return {"continuous": 1}
    codes = data.events[:, 2]
    return {name: int(sum(codes == code)) for name, code in data.event_id.items()}


def _without_search(model: Any) -> Any:
    def search(*_: Any) -> None:
        raise _ReadyError

    stopped = type(type(model).__name__, (type(model),), {"search": search})
    return stopped(**model.get_params(deep=False))


def rehearse(plan: Plan, checked: dict[str, Checked]) -> dict[str, Answer]:
    """Put the group questions to one subject's first step, repeated for everyone.

    The numbers mean nothing, but whatever is wrong with a question shows now.
    """
    subjects = [subject for subject, own in checked.items() if not own.errors]
    fits, answers = {}, {}
    with collected_warnings():
        models, recording = prepare(plan, subjects[0])
        data = recording()
        for name, model in models.items():
            brief = {k: v for k, v in _ONE_STEP.items() if k in model.get_params()}
            with plan.models.sections[name].blamed():
                _check_search(model)
                fits[name] = model.set_params(**brief).fit(data)
        if plan.comparison:
            with plan.comparison.section.blamed():
                replace(plan.comparison, method="fixed").answer(fits)
        for name, question in plan.questions.items():
            own = {
                subject: None if question.model in own.errors else fits[question.model]
                for subject, own in checked.items()
            }
            with question.section.blamed():
                answers[name] = replace(question, prune=False).answer(own)
    return answers


def _check_search(model: Any) -> None:
    """Check the settings that the rehearsal replaces."""
    for name in _ONE_STEP:
        if (value := model.get_params().get(name)) is not None:
            check_integer(name, value)
