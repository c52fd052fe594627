"""The study file, as sections that check each value as it is taken."""

import contextlib
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .._checks import unknown_name
from .text import CONTROL, StudyError, read_text

_KINDS = {
    str: "text in quotes",
    float: "a number without quotes",
    bool: "true or false, without quotes",
    list: "a list in square brackets",
    dict: "a table",
}
_BACKSLASHES = "Write paths with / and not with a backslash."


class Section:
    """A table of the study file, which knows its place for the sake of messages."""

    def __init__(self, values: dict[str, Any], file: Path, name: str = "") -> None:
        self.values, self.file, self.name = values, file, name

    def error(self, key: str, message: object) -> StudyError:
        """Build an error that names the file, the section and the key."""
        place = f"[{self.name}] {key}" if self.name else key
        return StudyError(f"{self.file}{', ' * bool(place)}{place.strip()}: {message}")

    @contextlib.contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Put a library's refusal down to this section."""
        try:
            yield
        except StudyError:
            raise
        except (ValueError, TypeError, OSError) as error:
            raise self.error(key, error) from None

    def allow(self, keys: Iterable[str]) -> "Section":
        """Refuse any other key, since a misspelt setting would be silently unused."""
        known = list(keys)
        for key in self.values:
            if key not in known:
                raise self.error("", unknown_name("setting", key, known))
        return self

    def get(self, key: str, *kinds: type, default: Any = None) -> Any:
        """Give a value of one of these kinds, where an integer counts as a float."""
        if key not in self.values:
            return default
        value = self.values[key]
        if (float if type(value) is int else type(value)) not in kinds:
            wanted = " or ".join(_KINDS[kind] for kind in kinds)
            raise self.error(key, f"It must be {wanted}; got {value!r:.80}.")
        if isinstance(value, str) and not value.strip():
            raise self.error(key, "It is empty. Fill it in, or remove the line.")
        return value

    def choice(self, key: str, known: Iterable[str], default: str | None = None) -> str:
        """Give one of some words; without a default it is required."""
        value, known = self.get(key, str, default=default), list(known)
        if value is None:
            raise self.error(key, f"It is missing. Give one of {known}.")
        if value not in known:
            raise self.error(key, unknown_name(key, value, known))
        return str(value)

    def names(self, key: str) -> list[str]:
        """Give a list of distinct names; one need not be in brackets."""
        value = self.get(key, list, str, default=[])
        names = [value] if isinstance(value, str) else value
        for name in names:
            if not isinstance(name, str):
                raise self.error(key, f"Put each name in quotes; got {name!r:.80}.")
            if names.count(name) > 1:
                raise self.error(key, f"{name!r} is there twice. Remove one.")
        return names

    def location(self, key: str) -> str | None:
        """Give a path or a pattern as it is written, with forward slashes."""
        text = self.get(key, str)
        if text is not None and CONTROL.search(text):
            raise self.error(key, f"{text!r} holds a control character. {_BACKSLASHES}")
        return text and text.replace("\\", "/")

    def path(self, key: str, subject: str | None = None) -> Path | None:
        """Give a path; one that is relative starts at the study file's folder."""
        text = self.location(key)
        if text is None:
            return None
        if subject is not None:
            text = text.replace("{subject}", subject)
        folder = self.file.absolute().parent
        path, apart = (
            folder / Path(unicodedata.normalize(form, text)).expanduser()
            for form in ("NFC", "NFD")
        )
        # Names that come from macOS have their accents as separate characters.
        return apart if not path.exists() and apart.exists() else path

    def section(self, key: str) -> "Section":
        """Give an inner table, which is empty if it is absent."""
        name = f"{self.name}.{key}" if self.name else key
        return Section(self.get(key, dict, default={}), self.file, name)

    def sections(self) -> dict[str, "Section"]:
        """Give every entry as an inner table, by the user's name for it."""
        if not all(name.strip() for name in self.values):
            raise self.error("", "A name is empty. Fill it in.")
        return {name: self.section(name) for name in self.values}


def read_settings(path: Path) -> Section:
    """Parse a study file."""
    if not path.exists():
        raise StudyError(f"There is no file {path}. Write one with: mne-dcm init")
    text = read_text(path).replace("\xa0", " ")  # As in text from a web page.
    try:
        return Section(tomllib.loads(text), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise StudyError(f"{path}: {error}.{_advice(text, str(error))}") from None


def _advice(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    if not found:
        return " Check that every quote and bracket is closed."
    line = text.split("\n")[int(found[1]) - 1].strip()
    causes = {
        r"\\": _BACKSLASHES,
        "[“”„‘’]": 'Use straight quotes (").',
        r"=\s*-?\d+,\d": "Write decimals with a point.",
        r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"=\s*(?!true|false)[^\W\d]": "Put text in quotes.",
        r"^\[[^\"']*[^\w.\[\]-]": 'Put a name with spaces in quotes: [rivals."a b"].',
    }
    hints = (hint for sign, hint in causes.items() if re.search(sign, line))
    return f" The line is: {line[:120]}\n{next(hints, '')}".rstrip()
