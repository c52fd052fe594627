"""Whether a column of a user's table holds numbers or categories."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

# "NA" and "none" are left out, because they can be real levels.
_MISSING = ("", "n/a", "#n/a", "nan")


def is_declared(values: Any) -> bool:
    """Say whether the user has made a column categorical, whatever it holds."""
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def plain_level(level: Any) -> Any:
    """Give a category as plain data; 10.0 is 10, so that both name one effect."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, int | float) else str(level)


def check_text(what: str, values: Iterable[Any]) -> list[str]:
    """Refuse undeclared categories that are spoilt numbers, and give any doubts."""
    text = pd.Series([str(value) for value in values], dtype=object)
    bare = text.str.strip().str.casefold()
    declare = "declare its categories with pandas.Categorical"
    if len(gaps := text[bare.isin(_MISSING)]):
        raise ValueError(
            f"{what} has the text {gaps.iloc[0]!r} for a missing value. Fill it in, "
            f"leave those rows out, or {declare}."
        )
    is_number = pd.to_numeric(bare.str.replace(",", "."), errors="coerce").notna()
    numbers, words = text[is_number].unique(), text[~is_number].unique()
    is_mostly = is_number.mean() > 0.5 or len(numbers) > len(words)
    if len(words) and len(numbers) > 1 and is_mostly:
        raise ValueError(
            f"{what} holds numbers, but also the text {words[0]!r}. Correct that and "
            f"convert it with pandas.to_numeric, or {declare}."
        )
    if not len(words) and len(numbers) > 2:
        return [
            f"{what} holds numbers as text, such as {numbers[0]!r}, and each is taken "
            f"as a category. Convert it with pandas.to_numeric, or {declare}."
        ]
    return [
        f"{what} has the categories {' and '.join(map(repr, spellings))}, which are "
        f"taken as different. Spell them alike, or {declare}."
        for spellings in text.groupby(bare).unique()
        if len(spellings) > 1
    ]
