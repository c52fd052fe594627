"""A kernel runs whatever the state of its cache."""

import errno
import os
import runpy
import subprocess
import sys

import numba
import pytest

SOURCE = """
from mne_dcm._compile import kernel

@kernel()
def double(x):
    return 2 * x
"""
ALLOCATING = """
import sys
import numpy as np
from mne_dcm._compile import kernel

@kernel()
def allocate(n):
    return np.empty(n)

hits = allocate.stats.cache_hits
print(float(len(allocate(6))), sum(hits.values()), "numba.np.linalg" in sys.modules)
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Define the kernel anew, as another process would."""
    if numba.config.DISABLE_JIT:
        pytest.skip("nothing is compiled")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "doubling.py").write_text(SOURCE)
    path = str(tmp_path / "doubling.py")
    return lambda: runpy.run_path(path, run_name="__main__")["double"]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("size", [0, 40])
def test_a_damaged_cache_is_written_anew(load, tmp_path, pattern, size):
    load()(1)
    (path,) = tmp_path.rglob(pattern)
    os.truncate(path, size)
    for n_hits in (0, 1):
        double = load()
        assert double(2) == 4
        assert sum(double.stats.cache_hits.values()) == n_hits


def test_a_full_disk_leaves_no_index_to_another_kernel(load, tmp_path, monkeypatch):
    load()(1)
    next(tmp_path.rglob("*.nbi")).unlink()
    replace = os.replace

    def replace_index_only(source, target):
        if target.endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_index_only)
    assert load()(0.25) == load()(0.25) == 0.5


def test_a_new_process_loads_a_kernel_without_the_compiler(tmp_path):
    if numba.config.DISABLE_JIT:
        pytest.skip("nothing is compiled")
    script = tmp_path / "allocating.py"
    script.write_text(ALLOCATING)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    printed = [
        subprocess.check_output([sys.executable, script], env=environment).split()
        for _ in range(2)
    ]
    assert printed == [[b"6.0", b"0", b"True"], [b"6.0", b"1", b"False"]]
