import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def with_examples(folder, pattern):
    paths = sorted((ROOT / folder).rglob(pattern))
    return [
        path.relative_to(ROOT).as_posix()
        for path in paths
        if ">>> " in path.read_text(encoding="utf-8")
    ]


@pytest.mark.parametrize("path", with_examples("mne_dcm", "*.py"))
def test_examples_print_what_they_show(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    # With no globals, an example must import what a reader would have to import.
    failed, attempted = doctest.testmod(
        importlib.import_module(name), globs={}, optionflags=FLAGS, verbose=False
    )
    assert attempted
    assert not failed
