"""The participants table: its header, each subject's row, and a design from them."""

import csv
import io
import re
from collections.abc import Sequence

import pandas as pd

from .._checks import unknown_name
from ..group.identity import find_subjects
from ..group.subjects import listed
from .cells import Cell, loose, read_column, tidy
from .settings import Section
from .text import StudyError, read_text

_ID_COLUMNS = ("participant_id", "subject_id", "participant", "subject", "sub", "id")

# The line of the file on which it starts, and its cells.
_Row = tuple[int, list[str]]


class Participants:
    """A table whose rows are matched to the subjects that have recordings.

    Only the cells that a question uses are interpreted. ``notes`` name the rows that
    have no recording, other than those of ``excluded`` subjects.
    """

    def __init__(
        self, section: Section, subjects: list[str], excluded: list[str]
    ) -> None:
        section.allow(["file", "id_column", "levels", "decimal", "encoding"])
        path = section.path("file")
        if path is None:
            raise section.error("file", 'It is missing. Give "participants.tsv".')
        self.path, self._decimal = path, None
        if "decimal" in section.values:
            self._decimal = section.choice("decimal", [".", ","])
        remedy = ', or name its own in [participants], as in encoding = "cp1252"'
        text = read_text(path, section.get("encoding", str), remedy)
        rows = self._read_rows(text, section.get("id_column", str))
        self._rows, self.notes = self._match(rows, subjects, excluded)
        self._check_widths()
        self._levels: dict[int, list[str]] = {}
        levels = section.section("levels")
        for name in levels.values:
            codes = [str(code) for code in levels.get(name, list)]
            self._levels[self._column(name)] = codes

    def design(self, subjects: list[str], covariates: Sequence[str]) -> pd.DataFrame:
        """Give these subjects' values of these columns, as numbers or categories."""
        is_european = self._separator == ";" or any(
            re.fullmatch(r"[+-]?\d+,\d\d?", cell)
            for _, cells in self._rows.values()
            for cell in cells
        )
        columns = {}
        for name in covariates:
            column = self._column(name)
            cells = [self._cell(self._rows[subject], column) for subject in subjects]
            levels = self._levels.get(column, [])
            columns[name] = read_column(
                cells, levels, self._decimal, is_european=is_european
            )
        return pd.DataFrame(columns, pd.Index(subjects, name="subject"))

    def _read_rows(self, text: str, id_column: str | None) -> list[_Row]:
        """Find the separator and the header, which may lie under a title."""
        ids = [loose(name) for name in ([id_column] if id_column else _ID_COLUMNS)]
        headers = []
        for separator in "\t;,":
            rows = self._split(text, separator)
            for index, (_, cells) in enumerate(rows):
                if set(ids) & set(map(loose, cells)):
                    width = sum(map(bool, cells))
                    headers.append((width, separator, cells, rows[index + 1 :]))
        if not headers:
            first = text.strip().partition("\n")[0]
            raise StudyError(
                f"{self.path} has no column {id_column or _ID_COLUMNS[0]!r}; it begins "
                f"{first[:80]!r}. Name the subjects' column as id_column in "
                "[participants], and separate cells by tabs, commas or semicolons."
            )
        _, self._separator, self._header, rows = max(headers, key=lambda h: h[0])
        names = [loose(name) for name in self._header]
        self._id = self._column(next(name for name in ids if name in names))
        return rows

    def _split(self, text: str, separator: str) -> list[_Row]:
        reader = csv.reader(
            io.StringIO(text), delimiter=separator, skipinitialspace=True
        )
        rows, line = [], 1
        try:
            for cells in reader:
                if any(cells := [tidy(cell) for cell in cells]):
                    rows.append((line, cells))
                line = reader.line_num + 1
        except csv.Error as error:
            raise StudyError(
                f"{self.path}, line {line}: {error}. Check its quotes."
            ) from None
        return rows

    def _column(self, name: str) -> int:
        found = [i for i, own in enumerate(self._header) if own == name]
        found = found or [
            i for i, own in enumerate(self._header) if loose(own) == loose(name)
        ]
        if not found:
            known = filter(None, self._header)
            raise StudyError(f"{self.path}: {unknown_name('column', name, known)}")
        if len(found) > 1:
            raise StudyError(
                f"{self.path}: the columns {found[0] + 1} and {found[1] + 1} are both "
                f"named {name!r}. Rename one."
            )
        return found[0]

    def _cell(self, row: _Row, column: int) -> Cell:
        line, cells = row
        place = f"{self.path}, line {line}, column {self._header[column]!r}"
        return Cell(cells[column] if column < len(cells) else "", place)

    def _match(
        self, rows: list[_Row], subjects: list[str], excluded: list[str]
    ) -> tuple[dict[str, _Row], list[str]]:
        rows = [row for row in rows if self._cell(row, self._id).text]
        ids = [self._cell(row, self._id).text for row in rows]
        everyone = [*subjects, *excluded]
        places = find_subjects([tidy(name) for name in everyone], ids)
        matched = {}
        for subject, place in zip(subjects, places, strict=False):
            if place is None:
                raise self._unmatched(subject, rows, ids)
            matched[subject] = rows[place]
        others = [index for index in range(len(rows)) if index not in places]
        for index in others:  # A second row may spell its subject in another way.
            (twin,) = find_subjects([ids[index]], subjects)
            if twin is not None:
                raise self._unmatched(subjects[twin], rows, ids)
        left = [f"{ids[index]!r} (line {rows[index][0]})" for index in others]
        more = f" and {len(left) - 12} more" if len(left) > 12 else ""
        note = f"{self.path.name} has rows with no recording: {', '.join(left[:12])}"
        return matched, [f"{note}{more}."] if left else []

    def _unmatched(self, subject: str, rows: list[_Row], ids: list[str]) -> StudyError:
        lines = [
            row[0]
            for row, name in zip(rows, ids, strict=True)
            if find_subjects([subject], [name]) == [0]
        ]
        if len(lines) > 1:
            return StudyError(
                f"{self.path}: the lines {lines[0]} and {lines[1]} are both of subject "
                f"{subject!r}. Keep one."
            )
        return StudyError(
            f"{self.path}: the column {self._header[self._id]!r} has no row for "
            f"subject {subject!r}; it has {listed(ids) or 'none'}. Name all subjects "
            "as their files do, or add this one to exclude in [recordings]."
        )

    def _check_widths(self) -> None:
        """Refuse a row whose cells may have slipped, as after an unquoted comma."""
        named = max(index for index, name in enumerate(self._header) if name) + 1
        widths = {len(cells) for _, cells in self._rows.values()}
        for line, cells in self._rows.values():
            is_alike = len(widths) == 1 and len(cells) >= named
            if any(cells[named:]) or not (is_alike or len(cells) == len(self._header)):
                raise StudyError(
                    f"{self.path}, line {line}: there are {len(cells)} cells under "
                    f"{named} column names. Give every column a name and a cell, and "
                    f"put quotes around a cell that holds {self._separator!r}."
                )
