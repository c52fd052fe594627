"""The row of the user's table that belongs to each subject."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype

from .identity import find_subjects
from .subjects import is_default_index, listed

_ID_TITLE = re.compile(
    r"(sub|subj|subject|participant)s?[ _.-]?(id|no|nr|num|number|name|code)?|id", re.I
)


def align_design(
    design: Any, names: list[Any] | None, n_subjects: int
) -> tuple[pd.DataFrame, list[str]]:
    """Give a row per subject, by name if both have names, and any warnings."""
    if design is None:
        return pd.DataFrame(index=range(n_subjects)), []
    table, notes = _indexed_by_subject(_as_table(design), names), []
    index = table.index
    # Filtering and sorting leave row numbers, which are not names.
    may_be_rows = is_integer_dtype(index) and index.name is None
    if names is not None and not is_default_index(index):
        rows = find_subjects(names, index)
        unknown = [name for name, row in zip(names, rows, strict=True) if row is None]
        if not unknown:
            found = table.iloc[rows]
            if may_be_rows and 0 in index and 0 not in found.index:
                notes = [
                    "The design's index is taken for the subjects' numbers, but starts "
                    "at 0 as row numbers do. If it is right, name it 'subject'."
                ]
            return found, notes
        is_text = all(isinstance(n, str) and not n.strip().isdigit() for n in names)
        if not (may_be_rows and is_text):
            rows = find_subjects(unknown[:1], index.unique())
            problem = "no row" if None in rows else "no single row"
            raise ValueError(
                f"The design has {problem} for {listed(unknown)}; its index is "
                f"{listed(index)}. Index it by the subjects' names, once each, or "
                "reset_index(drop=True) to go by order."
            )
        if list(index) != list(range(len(index))):
            notes = [_by_order(f"its index ({listed(index)}) does not name the fits")]
    elif names is not None:
        notes = _doubt_order(table, names, isinstance(design, pd.DataFrame | pd.Series))
    if len(table) != n_subjects:
        raise ValueError(
            f"The design has {len(table)} rows, but there are {n_subjects} subjects. "
            "Give one row for each."
        )
    return table, notes


def _as_table(design: Any) -> pd.DataFrame:
    if isinstance(design, pd.Series):
        return design.to_frame("x0" if design.name is None else design.name)
    if isinstance(design, Mapping | pd.DataFrame):
        return pd.DataFrame(design)
    if np.ndim(design) not in (1, 2):
        raise TypeError(f"design must be a DataFrame of subjects; got {design!r:.80}.")
    return pd.DataFrame(design).add_prefix("x")


def _indexed_by_subject(table: pd.DataFrame, names: list[Any] | None) -> pd.DataFrame:
    """Take a column such as ``participant_id`` for the names, and not a covariate."""

    def names_fits(ids: Any) -> bool:
        return names is not None and None not in find_subjects(names, pd.unique(ids))

    for title, ids in table.items():
        if _ID_TITLE.fullmatch(str(title)) and (ids.is_unique or names_fits(ids)):
            has_ids = table.index.name is not None or not is_integer_dtype(table.index)
            keeps_index = has_ids and (names is None or names_fits(table.index))
            return table.drop(columns=title) if keeps_index else table.set_index(title)
    return table


def _doubt_order(table: pd.DataFrame, names: list[Any], has_index: bool) -> list[str]:
    """Warn where something in the table could be the names, in another order."""
    candidates = {f"its column {title!r}": ids for title, ids in table.items()}
    if has_index:
        candidates["its index"] = table.index
    for what, ids in candidates.items():
        rows = find_subjects(names, ids)
        if None not in rows and rows != list(range(len(rows))):
            return [_by_order(f"{what} could name the fits in another order")]
    return []


def _by_order(doubt: str) -> str:
    return (
        f"The design's rows are taken in order, but {doubt}. To go by name, give it a "
        "column 'subject' with the fits' names."
    )
