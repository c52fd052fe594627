"""Fits or numbers, to a checked table of log evidence by subject and model."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import look_up
from .borrowed import comparison_warnings
from .errors import EvidenceErrors
from .fit_warnings import repeat_warnings
from .identity import find_subjects, repeated_data
from .stored import StoredModel
from .subjects import labels, listed, per_subject


@dataclass
class Evidence:
    """``table`` is [subject, model]; so is ``fits``, which is None for bare numbers."""

    table: pd.DataFrame
    errors: EvidenceErrors
    fits: list[Any] | None = None
    warnings: list[str] = field(default_factory=list)


def read_evidence(fits: Any) -> Evidence:
    """Accept what ``compare_models`` does, and refuse evidences that do not compare."""
    if not isinstance(fits, Mapping | pd.Series):
        fits = _as_frame(fits)
    models = dict(fits.items())
    if len(models) < len(fits.keys()):
        raise ValueError(f"Models need distinct names; got {listed(fits.keys())}.")
    evidence = _read_models(models)
    table = evidence.table
    if table.empty:
        raise ValueError("There is nothing to compare. Give a fit for every model.")
    for row, column in np.argwhere(~np.isfinite(table.to_numpy()))[:1]:
        raise ValueError(
            f"The log evidence of model {table.columns.tolist()[column]!r} for subject "
            f"{table.index.tolist()[row]!r} is {table.iloc[row, column]}. Fit it "
            "again, or leave that subject out."
        )
    return evidence


def _as_frame(values: Any) -> pd.DataFrame:
    if isinstance(values, pd.DataFrame):
        return values
    if not isinstance(values, list | tuple | np.ndarray) or np.ndim(values) > 2:
        raise TypeError(
            "fits must be {model: fit}, {model: [fit per subject]} or an array "
            f"[subject, model] of log evidence; got {values!r:.80}."
        )
    return pd.DataFrame(np.array(values, ndmin=2))


def _read_models(models: dict[Any, Any]) -> Evidence:
    subjects, rows = _align(models)
    values, fitted, kept, optima, used, rivals = [], [], [], [], [], []
    for subject, row in zip(subjects, rows, strict=True):
        if any(item is None for item in row):
            continue
        kept.append(subject)
        values.append([getattr(item, "free_energy_", item) for item in row])
        fits = {
            model: item
            for model, item in zip(models, row, strict=True)
            if isinstance(item, StoredModel)
        }
        _check_same_data(fits, f" for subject {subject!r}" if len(rows) > 1 else "")
        rivals.append(fits)
        optima.append([fits[m].rival_optima() if m in fits else None for m in models])
        used += [(subject, m if len(row) > 1 else None, fits[m]) for m in fits]
        if len(fits) == len(row):
            fitted.append(row)
    table = pd.DataFrame(
        values, labels(kept, "subject"), labels(models, "model"), dtype=float
    )
    errors = EvidenceErrors.of(optima)
    evidence = Evidence(table, errors, fitted if len(fitted) == len(kept) else None)
    items = table.to_numpy().tolist()
    if evidence.fits is not None:
        items = [row[0] for row in evidence.fits]
    evidence.warnings += repeated_data(kept, items) + comparison_warnings(rivals)
    if missing := [subject for subject in subjects if subject not in kept]:
        evidence.warnings.append(
            f"The subjects {listed(missing)} lack a fit of some model and are left out."
        )
    evidence.warnings += repeat_warnings(used, name_subjects=len(rows) > 1)
    return evidence


def _align(models: dict[Any, Any]) -> tuple[list[Any], list[list[Any]]]:
    """Give the subjects, and for each the items of all models."""
    read = {m: per_subject(fits, f"Model {m!r}") for m, fits in models.items()}
    sizes = {model: len(items) for model, (_, items) in read.items()}
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The models have different numbers of subjects: {sizes}. Give every "
            "model a fit of every subject."
        )
    unnamed = list(range(max(sizes.values(), default=0)))
    subjects = next((names for names, _ in read.values() if names), unnamed)
    columns = []
    for model, (names, items) in read.items():
        places = find_subjects(subjects, names or subjects)
        if None in places:
            raise ValueError(
                f"Model {model!r} has the subjects {listed(names or [])}, and another "
                f"has {listed(subjects)}. Give every model the same subjects, once."
            )
        columns.append([items[place] for place in places if place is not None])
    return subjects, [list(row) for row in zip(*columns, strict=True)]


def _check_same_data(fits: dict[Any, StoredModel], where: str) -> None:
    for (first, reference), (model, fit) in itertools.pairwise(fits.items()):
        if reason := reference.signature_.difference(fit.signature_):
            raise ValueError(
                f"The evidences of {first!r} and {model!r}{where} cannot be compared: "
                f"{reason}. Fit rival models to the same data, with the same features "
                "and likelihood. Where their dipoles differ, give them one n_modes."
            )


def read_families(families: Any, models: list[Any]) -> list[Any]:
    """Give each model's family, from members by family or from a label per model."""
    if not isinstance(families, Mapping | pd.Series):
        if np.ndim(families) != 1 or len(families) != len(models):
            raise ValueError(
                "families must be {family: [models]}, or a family for each of the "
                f"{len(models)} models; got {families!r:.80}."
            )
        return pd.Series(list(families)).tolist()
    given = dict(families.items())
    if given.keys() == set(models) and all(map(np.isscalar, given.values())):
        return [given[model] for model in models]
    family_of: dict[Any, Any] = {}
    for family, members in given.items():
        members = [members] if np.isscalar(members) else list(members)
        if not members:
            raise ValueError(f"The family {family!r} is empty. Remove it.")
        for model in members:
            look_up("model", model, models)
            if family_of.setdefault(model, family) != family:
                raise ValueError(
                    f"The model {model!r} is in the families {family_of[model]!r} and "
                    f"{family!r}. Put every model in exactly one."
                )
    if left := [model for model in models if model not in family_of]:
        raise ValueError(
            f"No family holds {listed(left)}. Put every model in exactly one."
        )
    return [family_of[model] for model in models]
