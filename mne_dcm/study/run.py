"""A study from its file to its report."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib

from .._logging import log_level
from . import verdict
from .check import Checked, check_subjects, collected_warnings, rehearse
from .outputs import REPORT, check_folder, open_folder, write_results
from .plan import Plan, read_plan
from .questions import Answer
from .report import write_report
from .results import fit_subjects, gather
from .text import CONTROL, StudyError, counted

_CONNECTION_SECONDS = 30


def run_study(
    path: Path,
    *,
    out: Path | None = None,
    n_jobs: int = 1,
    scheduler: str | None = None,
    dry_run: bool = False,
) -> bool:
    """Carry out a study file, and say whether every subject and question succeeded.

    A ``StudyError`` comes before anything is written.
    """
    with collected_warnings() as notes:
        plan = read_plan(path, out)
    check_folder(plan)
    with log_level("info"), _connected(scheduler) as backend:
        names = ", ".join(map(repr, plan.models.arguments))
        _say(f"{plan.title}: {counted(len(plan.files), 'subject')}; models {names}.")
        _say("Checking. The first use of a method compiles it, for up to a minute.")
        checked = check_subjects(plan, n_jobs)
        _describe(plan, checked, rehearse(plan, checked), notes)
        failing = [subject for subject, own in checked.items() if own.errors]
        if dry_run:
            n_fits = len(plan.models.arguments) * len(checked)
            n_fits -= sum(len(own.errors) for own in checked.values())
            _say(
                f"{counted(n_fits, 'fit')} would go to {plan.out}. Nothing is written."
            )
            return not failing
        with collected_warnings():
            estimators = plan.models.build(
                next(s for s in checked if s not in failing)
            )[0]
        open_folder(plan, estimators)
        _say("Fitting. If this is stopped, the same command resumes it.")
        with joblib.parallel_config(**backend):
            batch = fit_subjects(plan, checked, -1 if scheduler else n_jobs)
    with log_level("info"):
        results = gather(plan, checked, batch)
        write_results(results)
        checks = write_report(results, next(iter(estimators.values())), n_jobs)
    for name, sentence in verdict.sentences(results):
        _say(f"{name}{':' * (not name.endswith('?'))} {sentence}")
    _say(verdict.headline(checks))
    for subject, error in results.failures.items():
        _say(f"Failed: {subject}: {error}", is_problem=True)
    _say(f"The report is {plan.out / REPORT}")
    return not results.failures and not results.unanswered


def _say(text: str, *, is_problem: bool = False) -> None:
    stream = sys.stderr if is_problem else sys.stdout
    print(CONTROL.sub(" ", text), file=stream, flush=True)


def _describe(
    plan: Plan, checked: dict[str, Checked], trials: dict[str, Answer], notes: list[str]
) -> None:
    """Show how the files and the table were understood."""
    for subject, own in checked.items():
        if own.counts:
            counts = ", ".join(f"{name} {count}" for name, count in own.counts.items())
            _say(f"  {subject}: {counts}")
        for error in dict.fromkeys(own.errors.values()):
            _say(f"  {subject} cannot be fitted: {error}", is_problem=True)
    for name, trial in trials.items():
        size = counted(len(trial.peb.parameter_names_), "parameter")
        coding = "; ".join(f"{key}: {text}" for key, text in trial.peb.coding_.items())
        _say(f"  {name} ({size}) {coding}")
    on_reading = [text for own in checked.values() for text in own.warnings]
    for note in dict.fromkeys([*notes, *plan.notes, *on_reading]):
        _say(f"Warning: {note}", is_problem=True)


@contextlib.contextmanager
def _connected(scheduler: str | None) -> Iterator[dict[str, Any]]:
    """Connect to a Dask scheduler, if there is one; give joblib's settings for it."""
    if scheduler is None:
        yield {}
        return
    try:
        from distributed import Client
    except ImportError:
        raise StudyError(
            '--scheduler needs Dask. Run: pip install "mne-dcm[dask]"'
        ) from None
    is_file = scheduler.endswith(".json")
    if is_file and not Path(scheduler).is_file():
        raise StudyError(
            f"There is no scheduler file {scheduler}. Start the scheduler."
        )
    where = {"scheduler_file" if is_file else "address": scheduler}
    try:
        client = Client(**where, timeout=_CONNECTION_SECONDS)
    except (OSError, ValueError) as error:
        raise StudyError(
            f"Cannot reach the scheduler {scheduler}: {error}. Check that it runs."
        ) from None
    with client:
        if not client.nthreads():
            _say("Waiting for the scheduler's first worker.")
            client.wait_for_workers(1)
        yield {"backend": "dask"}
