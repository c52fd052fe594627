"""Text files as editors and spreadsheets save them."""

import codecs
import re
import unicodedata
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OFFICE = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LINE_END = re.compile(r"\r\n?|\n")

CONTROL = re.compile(r"[\x00-\x1f\x7f]")


class StudyError(ValueError):
    """A fault that the user must mend; the command shows it without a traceback."""


def describe(error: BaseException) -> str:
    """Word an error; its class matters only where the message may not stand alone."""
    is_worded = isinstance(error, ValueError | TypeError | OSError) and str(error)
    return str(error) if is_worded else f"{type(error).__name__}: {error}"


def counted(count: int, noun: str) -> str:
    """Give a number with its noun, in the singular or the plural."""
    return f"{count} {noun}{'s' * (count != 1)}"


def read_text(path: Path, encoding: str | None = None, remedy: str = "") -> str:
    """Decode by the file's own mark, else by ``encoding`` or as UTF-8; never guess."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise StudyError(f"Cannot read {path}: {error.strerror}.") from None
    if data.startswith(_OFFICE):
        raise StudyError(
            f"{path} is a workbook or a document. Save it as text, such as CSV UTF-8."
        )
    marked = (name for mark, name in _MARKS if data.startswith(mark))
    encoding = next(marked, encoding or "utf-8")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise StudyError(
            f"Unknown encoding {encoding!r}. Give one such as 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        lines = _LINE_END.split(before)
        raise StudyError(
            f"{path}, line {len(lines)}: the byte {error.object[error.start]:#x} after "
            f"{lines[-1][-30:]!r} is not {encoding.upper()}. Save the file as "
            f"UTF-8{remedy}."
        ) from None
    if text.count("\0") > len(text) / 4:
        raise StudyError(f"{path} is binary, or UTF-16 with no mark. Save it as UTF-8.")
    text = unicodedata.normalize("NFC", _LINE_END.sub("\n", text))
    # Text that was copied from a manual keeps its fence. The lines keep their numbers.
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    if not text.strip():
        raise StudyError(f"{path} is empty. Save it again.")
    return text
