import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted

import mne_dcm

PUBLIC = [
    (module, name)
    for module in (mne_dcm, mne_dcm.simulation, mne_dcm.inference, mne_dcm.extending)
    for name in module.__all__
    if name not in ("simulation", "inference", "extending")
]
# Each line is a module, and the names that the stubs of version 0.1.0 took from it.
RELEASED = (Path(__file__).parent / "data/released_names.txt").read_text().splitlines()
USE_A_KERNEL = """
import mne, mne_dcm, numpy
mne.set_log_level("info")
mne_dcm.inference.WishartLikelihood(numpy.ones((1, 1, 1)), 2)
print(mne_dcm.__file__)
"""


def run(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options)


def test_every_public_name_is_in_the_manual():
    pages = (Path(__file__).parents[1] / "doc" / "api").glob("*.rst")
    words = {word.split(".")[-1] for page in pages for word in page.read_text().split()}
    assert [name for _, name in PUBLIC if name not in words] == []
    assert [name for module, name in PUBLIC if not getattr(module, name).__doc__] == []


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.split()[0])
def test_released_names_import_from_their_released_modules(line):
    module, *names = line.split()
    home = mne_dcm.simulation if ".simulation" in module else mne_dcm
    for name in names:
        assert getattr(importlib.import_module(module), name) is getattr(home, name)


def test_every_method_has_the_same_files():
    root = Path(mne_dcm.__file__).parent
    contracts = (Path(__file__).parents[1] / "setup.cfg").read_text()
    methods = [path.parent for path in root.glob("estimators/*/__init__.py")]
    assert len(methods) >= 4
    for folder in methods:
        files = {path.stem for path in folder.glob("*.py")}
        assert {"estimator", "features", "model", "starts", "figures"} <= files
        assert f"mne_dcm.estimators.{folder.name}\n" in contracts


def test_importing_loads_nothing_heavy():
    loaded = run("import sys, mne_dcm; print(*sys.modules)").split()
    assert {"numba", "sklearn", "pandas", "matplotlib", "scipy"}.isdisjoint(loaded)


def test_kernels_that_could_round_otherwise_once_cached_are_inlined():
    root, calls = Path(mne_dcm.__file__).parent, set()
    for path in root.rglob("*.py"):
        if "@kernel" not in path.read_text(encoding="utf-8"):
            continue
        parts = path.relative_to(root.parent).with_suffix("").parts
        members = vars(importlib.import_module(".".join(parts)))
        kernels = {name: item for name, item in members.items() if is_jitted(item)}
        for caller, kernel in kernels.items():
            for name in kernels.keys() & kernel.py_func.__code__.co_names:
                options = kernels[name].targetoptions
                if options.get("fastmath") and options.get("inline") != "always":
                    calls.add((caller, name))
    assert calls == {("_is_stable", "_factorize")}  # It gives only yes or no.


@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's cache folders")
def test_works_with_nowhere_to_write_and_says_that_it_compiles(tmp_path):
    package = tmp_path / "mne_dcm"
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mne_dcm.__file__).parent, package, ignore=unwanted)
    # A file in a folder's place stops root too, where permissions do not.
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    environment = {**os.environ, "XDG_CACHE_HOME": str(package / "__pycache__")}
    environment.pop("NUMBA_CACHE_DIR", None)
    printed = run(USE_A_KERNEL, cwd=tmp_path, env=environment)
    assert str(package) in printed
    assert printed.count("Compiling mne_dcm.inference.wishart") == 1
    assert not list(tmp_path.rglob("*.nbi"))
