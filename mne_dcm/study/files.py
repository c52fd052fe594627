"""Each subject's files, from a pattern or from BIDS derivatives."""

import glob
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from .._checks import unknown_name
from ..group.identity import find_subjects
from .settings import Section

# By condition, the runs. The one condition of a study that names none is "".
Files = dict[str, list[Path]]

_BIDS_KEYS = ("task", "session", "acquisition", "processing", "suffix")
FILE_KEYS = ("files", "bids", *_BIDS_KEYS, "exclude")

_WILDCARD = re.compile(r"(\{subject\}|\{run\}|\*)")
# What mne-bids-pipeline names like subjects.
_NO_SUBJECTS = ("average", "emptyroom")


def find_files(section: Section) -> tuple[dict[str, Files], list[str]]:
    """Give the files by subject, and the subjects that the study excludes."""
    if ("files" in section.values) == ("bids" in section.values):
        raise section.error(
            "", 'Give either files = "data/{subject}-epo.fif" or bids = "a folder".'
        )
    by_condition = (
        _from_bids(section) if "bids" in section.values else _from_patterns(section)
    )
    owners: dict[Path, tuple[str, str]] = {}
    for condition, found in by_condition.items():
        for subject, paths in found.items():
            for path in paths:
                if owners.setdefault(path, (subject, condition))[1] != condition:
                    raise section.error(
                        "files",
                        f"{path} matches both {owners[path][1]!r} and {condition!r}. "
                        "Make the patterns differ.",
                    )
    subjects = sorted({subject for subject, _ in owners.values()}, key=_natural)
    excluded = read_excluded(section, subjects)
    files = {
        subject: {name: found.get(subject, []) for name, found in by_condition.items()}
        for subject in subjects
        if subject not in excluded
    }
    return files, excluded


def read_excluded(section: Section, subjects: list[str]) -> list[str]:
    """Give the subjects that a section's ``exclude`` names."""
    excluded = []
    for name in section.names("exclude"):
        (place,) = find_subjects([name], subjects)
        if place is None:
            raise section.error("exclude", unknown_name("subject", name, subjects))
        excluded.append(subjects[place])
    if set(excluded) == set(subjects):
        raise section.error("exclude", "It leaves no subject. Exclude fewer.")
    return excluded


def _natural(name: object) -> tuple[str, str]:
    """Sort 2 before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name)), str(name)


def _from_patterns(section: Section) -> dict[str, dict[str, list[Path]]]:
    for key in _BIDS_KEYS:
        if key in section.values:
            raise section.error(key, "It applies only with bids. Put it in files.")
    if isinstance(section.get("files", str, dict), str):
        return {"": _match(section, "files")}
    patterns = section.section("files")
    if not patterns.values or not all(patterns.values):
        raise section.error("files", "Give a name and a pattern for each condition.")
    return {name: _match(patterns, name) for name in patterns.values}


def _match(section: Section, key: str) -> dict[str, list[Path]]:
    written = str(section.location(key))
    pattern = Path(written).expanduser().as_posix()
    parts = _WILDCARD.split(pattern)
    if "{subject}" not in parts or re.search(r"\{\w*\}", "".join(parts[::2])):
        raise section.error(
            key,
            f"{written!r} must hold {{subject}} where the subject's name is. Its other "
            "wildcards can be {run} and *.",
        )
    folder = section.file.absolute().parent
    longest, shortest = _expression(parts, "+"), _expression(parts, "+?")
    found: dict[str, dict[str, Path]] = {}
    for name in sorted(set(_candidates(parts, folder)), key=_natural):
        plain = unicodedata.normalize("NFC", Path(name).as_posix())
        one, other = longest.fullmatch(plain), shortest.fullmatch(plain)
        if not one or not other:
            continue
        if one["subject"] != other["subject"]:
            raise section.error(
                key,
                f"In {name}, the subject could be {one['subject']!r} or "
                f"{other['subject']!r}. Spell out more of the pattern.",
            )
        runs, run = found.setdefault(one["subject"], {}), one.groupdict().get("run", "")
        if runs.setdefault(run, folder / name) != folder / name:
            raise section.error(
                key,
                f"Subject {one['subject']!r} has both {runs[run].name} and {name}. "
                "Narrow the pattern or, to join runs, write {run} where they differ.",
            )
    if not found:
        raise section.error(
            key, f"No file matches {written!r}, from {folder}. Check the pattern."
        )
    return {subject: list(runs.values()) for subject, runs in found.items()}


def _candidates(parts: list[str], folder: Path) -> Iterator[str]:
    pattern = "".join("*" if i % 2 else glob.escape(p) for i, p in enumerate(parts))
    for form in ("NFC", "NFD"):
        yield from glob.iglob(unicodedata.normalize(form, pattern), root_dir=folder)


def _expression(parts: list[str], repeat: str) -> re.Pattern[str]:
    """Give the pattern with the subject as long or as short as it can be."""
    pieces = []
    for index, part in enumerate(parts):
        if index % 2 == 0:
            pieces.append(re.escape(part))
        elif part == "*":
            pieces.append("[^/]*?" if repeat == "+" else "[^/]*")
        elif part in parts[:index]:
            pieces.append(f"(?P={part[1:-1]})")
        else:
            pieces.append(f"(?P<{part[1:-1]}>[^/]{repeat})")
    return re.compile("".join(pieces))


def _from_bids(section: Section) -> dict[str, dict[str, list[Path]]]:
    try:
        from mne_bids import find_matching_paths
    except ImportError:
        raise section.error(
            "bids", 'It needs mne-bids. Run: pip install "mne-dcm[bids]"'
        ) from None
    root = section.path("bids")
    if root is None or not root.is_dir():
        raise section.error("bids", f"There is no folder {root}. Check the path.")
    suffix = section.choice("suffix", ["epo", "ave", "raw"], "epo")
    wanted = {key: section.names(key) for key in _BIDS_KEYS[:-1]}
    if suffix != "ave":
        wanted["processing"] = wanted["processing"] or ["clean"]
    with section.blamed("bids"):
        paths = [
            path
            for path in find_matching_paths(root, suffixes=suffix, extensions=".fif")
            if path.subject not in (None, *_NO_SUBJECTS)
            and path.fpath.relative_to(root).parts[0].startswith("sub-")
            and int(path.split or 1) == 1  # MNE follows the first part to the others.
        ]
    if not paths:
        raise section.error(
            "bids",
            f"{root} holds no sub-*_{suffix}.fif. Give the folder that the pipeline "
            "wrote, such as derivatives/mne-bids-pipeline, or another suffix.",
        )
    for key, values in wanted.items():
        known = sorted({getattr(path, key) for path in paths} - {None})
        for value in values:
            if value not in known:
                raise section.error(key, unknown_name(key, value, known))
        paths = [path for path in paths if not values or getattr(path, key) in values]
    for key, values in wanted.items():
        known = sorted({str(getattr(path, key)) for path in paths})
        if not values and len(known) > 1:
            raise section.error(
                key, f"The files have {known}. Name one, or list them as conditions."
            )
    found: dict[str, dict[str, list[Path]]] = {}
    runs: dict[tuple[str, str, str], Path] = {}
    for path in sorted(paths, key=lambda path: _natural(path.fpath)):
        tags = [getattr(path, key) for key in wanted if len(wanted[key]) > 1]
        condition, subject = "/".join(tags), f"sub-{path.subject}"
        first = runs.setdefault((condition, subject, path.run), path.fpath)
        if first != path.fpath:
            raise section.error(
                "bids",
                f"{subject} has both {first.name} and {path.fpath.name}. Choose with "
                "a pattern in files.",
            )
        found.setdefault(condition, {}).setdefault(subject, []).append(path.fpath)
    return found
