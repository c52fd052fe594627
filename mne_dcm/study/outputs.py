"""The folder of results: tables, group models, and the settings that made them."""

import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from .. import __version__
from ..group import PEB
from ..io.hdf5 import replacing
from .plan import Plan
from .results import Results
from .text import CONTROL, StudyError

REPORT = "report.html"
_SETTINGS = "settings.json"
_TABLES = (
    "fits",
    "trials",
    "parameters",
    "models",
    "families",
    "effects",
    "hypotheses",
)
_PACKAGES = ("mne", "mne-bids", "numba", "numpy", "pandas", "scikit-learn", "scipy")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")


def check_folder(plan: Plan) -> None:
    """Refuse a folder that cannot be written, or whose files are somebody else's."""
    nearest = next(path for path in (plan.out, *plan.out.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise StudyError(f"{nearest} is no folder to write in. Give another as --out.")
    if nearest != plan.out or not any(plan.out.glob("[!.]*")):
        return
    try:
        owner = json.loads((plan.out / _SETTINGS).read_bytes())["study_file"]
    except (OSError, ValueError, KeyError, TypeError):
        raise StudyError(
            f"{plan.out} holds files that no study wrote. Give an empty or a new "
            "folder as --out."
        ) from None
    if owner != plan.settings.file.name:
        raise StudyError(
            f"{plan.out} holds the results of {owner}. Give another folder as --out."
        )


def open_folder(plan: Plan, estimators: dict[str, Any]) -> None:
    """Record the settings, and remove an earlier run's conclusions but not its fits."""
    plan.out.mkdir(parents=True, exist_ok=True)
    earlier = [plan.out / REPORT, *plan.out.glob("group/comparison-dcm.h5")]
    earlier += [plan.out / "tables" / f"{name}.tsv" for name in _TABLES]
    earlier += plan.out.glob("group/question-*-dcm.h5")
    for folder in (".", "tables", "group"):
        earlier += (plan.out / folder).glob(".*.partial")
    for path in earlier:
        path.unlink(missing_ok=True)
    text = json.dumps(_settings(plan, estimators), indent=2, default=str)
    _write(plan.out / _SETTINGS, text + "\n")


def versions() -> dict[str, str]:
    """Give the versions that bear on the numbers."""
    found = {"mne-dcm": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return found


def _settings(plan: Plan, estimators: dict[str, Any]) -> dict[str, Any]:
    folder = plan.settings.file.absolute().parent

    def named(path: Path) -> str:
        is_inside = path.is_relative_to(folder)
        return (path.relative_to(folder) if is_inside else path).as_posix()

    return {
        "study_file": plan.settings.file.name,
        "versions": versions(),
        "platform": platform.platform(),
        "study": plan.settings.values,
        "models": {
            name: {"class": type(model).__name__, **model.get_params(deep=False)}
            for name, model in estimators.items()
        },
        "comparison": plan.comparison and plan.comparison.method,
        "questions": {
            name: {
                "model": question.model,
                **PEB(**question.arguments).get_params(),
                "prune": question.prune,
                "design": question.design.to_dict("index"),
            }
            for name, question in plan.questions.items()
        },
        "recordings": {
            subject: {name or "all": [*map(named, runs)] for name, runs in own.items()}
            for subject, own in plan.files.items()
        },
    }


def write_results(results: Results) -> None:
    """Write the tables and the group models."""
    out = results.plan.out
    (out / "tables").mkdir(exist_ok=True)
    for name, table in _tables(results):
        write_table(out / "tables" / f"{name}.tsv", table)
    saved: dict[str, Any] = {"comparison": results.comparison}
    for number, name in enumerate(results.plan.questions, 1):
        if answer := results.answers.get(name):
            saved[f"question-{number}"] = answer.peb
            saved[f"question-{number}-hypotheses"] = answer.hypotheses
    for name, result in saved.items():
        if result is not None:
            (out / "group").mkdir(exist_ok=True)
            result.save(out / "group" / f"{name}-dcm.h5", overwrite=True)


def _tables(results: Results) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "fits", results.fits
    trials = [
        (subject, *count)
        for subject, own in results.checked.items()
        for count in own.counts.items()
    ]
    yield "trials", pd.DataFrame(trials, columns=["subject", "condition", "n_trials"])
    if results.comparison:
        yield "models", results.comparison.summary().reset_index()
        if results.comparison.families_:
            yield "families", results.comparison.summary("family").reset_index()
    answers = results.answers.items()
    parameters = {
        (row.subject, row.model): results.stored[row.model][row.subject].summary()
        for row in results.fitted.itertuples()
    }
    effects = {name: answer.peb.summary() for name, answer in answers}
    hypotheses = {
        name: answer.hypotheses.summary().rename_axis("hypothesis").reset_index()
        for name, answer in answers
        if answer.hypotheses
    }
    for name, parts, keys in (
        ("parameters", parameters, ["subject", "model"]),
        ("effects", effects, ["question"]),
        ("hypotheses", hypotheses, ["question"]),
    ):
        if parts:
            yield name, pd.concat(parts, names=keys).reset_index(keys)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write tab-separated values in which no text can become a formula."""
    rows = [table.columns, *table.itertuples(index=False)]
    _write(path, "".join("\t".join(map(_cell, row)) + "\n" for row in rows))


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "n/a" if pd.isna(value) else str(value)
    text = CONTROL.sub(" ", value)
    text = f"'{text}" if _FORMULA.match(text) else text
    # A spreadsheet may also split at commas and semicolons, but not within quotes.
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set('",;') else text


def _write(path: Path, text: str) -> None:
    with replacing(path, overwrite=True) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace", newline="\n")
