"""The cells of a column as numbers or as categories, with nothing guessed."""

import math
import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from .._checks import unknown_name
from .text import CONTROL, StudyError

_MISSING = re.compile(r"|n/?a|nan|null|[-.?]|#[\w/]+[!?]?", re.IGNORECASE)
_NUMERAL = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)?", re.IGNORECASE)
# 1,234 and 1.234 are about one in some countries, and over a thousand in others.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_NARROW |= {0x2212: ord("-"), 0x2019: ord("'")}
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")


class Cell(NamedTuple):
    """A cell's text, and in words where it is."""

    text: str
    place: str

    def error(self, message: object) -> StudyError:
        """Build an error that names this cell."""
        return StudyError(f"{self.place}: {message}")


def tidy(text: str) -> str:
    """Remove the differences that cannot be seen, or that only a keyboard makes."""
    return " ".join(_INVISIBLE.sub("", text).translate(_NARROW).strip("\0").split())


def loose(name: str) -> str:
    """Give what stays of a column's name, whatever its case and its separators."""
    return re.sub(r"[\s_.-]+", "", tidy(name)).casefold()


def read_column(
    cells: list[Cell], levels: list[str], decimal: str | None, *, is_european: bool
) -> list[float] | pd.Categorical:
    """Read the cells as the declared ``levels``, or else as what all of them are."""
    levels = [tidy(level) for level in levels]
    for cell in cells:
        if CONTROL.search(cell.text):
            raise cell.error(f"{cell.text!r} holds a control character. Type it again.")
        if _MISSING.fullmatch(cell.text) and cell.text not in levels:
            raise cell.error(
                f"The value is missing ({cell.text!r}). Fill it in, or name the "
                "subject in the question's exclude."
            )
    if levels:
        return _declared(cells, levels)
    words = [cell for cell in cells if not _NUMERAL.fullmatch(cell.text)]
    if not words:
        return _numbers(cells, decimal, is_european)
    if len(words) < len(cells):
        raise words[0].error(
            f"{words[0].text!r} is not a number, as others in its column are. Correct "
            "it or, for categories, list them in [participants.levels]."
        )
    return _categories(cells)


def _declared(cells: list[Cell], levels: list[str]) -> pd.Categorical:
    # A spreadsheet may write the code 1 as 1.0.
    texts = [
        cell.text if cell.text in levels else re.sub(r"(?<=\d)[.,]0$", "", cell.text)
        for cell in cells
    ]
    for cell, text in zip(cells, texts, strict=True):
        if text not in levels:
            raise cell.error(unknown_name("level", cell.text, levels))
    return pd.Categorical(texts, list(dict.fromkeys(levels)))


def _categories(cells: list[Cell]) -> pd.Categorical:
    counts = Counter(cell.text for cell in cells)
    remedy = "Correct it or, if it is meant, list the levels in [participants.levels]."
    usual: dict[str, str] = {}
    for text, _ in counts.most_common():
        usual.setdefault(loose(text), text)
    for cell in cells:
        if (other := usual[loose(cell.text)]) != cell.text:
            raise cell.error(f"{cell.text!r} is nearly the level {other!r}. {remedy}")
    for cell in cells:
        if counts[cell.text] == 1:
            raise cell.error(f"No other subject has the level {cell.text!r}. {remedy}")
    levels = sorted(counts, key=str.casefold)
    return pd.Categorical([cell.text for cell in cells], levels)


def _value(text: str, mark: str) -> float | None:
    """Read a number with this decimal mark, and perhaps marks between thousands."""
    between = "[ '" + ("," if mark == "." else ".") + "]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({between}\d{{3}})+)"
    if not re.fullmatch(rf"(?i)[+-]?{whole}(\{mark}\d*)?(e[+-]?\d+)?", text):
        return None
    value = float(re.sub(between, "", text).replace(mark, "."))
    return value if math.isfinite(value) else None


def _numbers(cells: list[Cell], decimal: str | None, is_european: bool) -> list[float]:
    mark = decimal or _decimal_mark(cells, is_european)
    values = []
    for cell in cells:
        if (value := _value(cell.text, mark)) is None:
            raise cell.error(
                f"{cell.text!r} is not a number with the decimal mark {mark!r}. Write "
                "all numbers of the column alike."
            )
        values.append(value)
    return values


def _decimal_mark(cells: list[Cell], is_european: bool) -> str:
    shown = Counter(
        mark
        for cell in cells
        for mark, other in (".,", ",.")
        if _value(cell.text, mark) is not None and _value(cell.text, other) is None
    )
    mark = shown.most_common(1)[0][0] if shown else None
    # A point is the usual mark, but 1.234 beside 950 is more likely over a thousand.
    has_hundreds = any(re.fullmatch(r"[+-]?\d{3}", cell.text) for cell in cells)
    if mark is None and not is_european and not has_hundreds:
        mark = "."
    for cell in cells:
        if _AMBIGUOUS.fullmatch(cell.text) and (mark is None or mark not in cell.text):
            raise cell.error(
                f"{cell.text!r} could be {cell.text.replace(',', '.')} or "
                f'{re.sub("[.,]", "", cell.text)}. Give decimal = "." or '
                'decimal = "," in [participants].'
            )
    return mark or "."
