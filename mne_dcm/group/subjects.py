"""Fits of several subjects, in the forms in which users hold them."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .stored import as_stored


def named_items(fits: Any) -> tuple[list[Any] | None, list[Any]]:
    """Give the subjects' names, if any, and what was given for each."""
    names = None
    if isinstance(fits, Mapping | pd.Series):
        names = list(fits.keys())
        fits = (item for _, item in fits.items())
    elif isinstance(fits, np.ndarray):
        fits = np.atleast_1d(fits).tolist()
    elif isinstance(fits, Iterable) and not isinstance(fits, str):
        names = getattr(fits, "names", None)
    else:
        fits = [fits]
    return names, list(fits)


def per_subject(fits: Any, what: str = "A fit") -> tuple[list[Any] | None, list[Any]]:
    """Give the subjects' names, if any, and each one's model, number or None."""
    names, items = named_items(fits)
    return names, [
        item
        if item is None or isinstance(item, numbers.Real)
        else as_stored(item, what)
        for item in items
    ]


def is_default_index(index: pd.Index) -> bool:
    """Say whether an index only counts the rows, as pandas does when given none."""
    is_range = isinstance(index, pd.RangeIndex) and index.name is None
    return is_range and index.equals(pd.RangeIndex(len(index)))


def labels(names: Iterable[Any], title: str) -> pd.Index:
    """Make an index of users' names, which may be tuples."""
    return pd.Index(list(names), name=title, tupleize_cols=False)


def listed(names: Iterable[Any], limit: int = 6) -> str:
    """Quote the first few names, for a message."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest
