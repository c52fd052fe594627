import json
import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from mne_dcm import read_dcm
from mne_dcm.inference import Gaussian
from mne_dcm.io import hdf5
from mne_dcm.io.hdf5 import write_object

DENSITY = Gaussian(np.arange(40.0), np.ones(40))

keys = st.text(max_size=6) | st.integers() | st.booleans() | st.none()
leaves = (
    keys
    | st.floats()
    | st.complex_numbers()
    | arrays.arrays(
        st.sampled_from([bool, np.int32, np.uint8, np.float32, float, complex]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
    )
)
values = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(keys, inner, max_size=3)
    ),
    max_leaves=8,
)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("format") / "scratch-dcm.h5"


@pytest.fixture
def saved(tmp_path):
    write_object(tmp_path / "a-dcm.h5", DENSITY)
    return tmp_path / "a-dcm.h5"


def round_trip(value, path):
    write_object(path, value, overwrite=True)
    return read_dcm(path)


@given(value=values)
def test_plain_data_come_back_exactly(scratch, value):
    with np.printoptions(floatmode="unique"):
        assert repr(round_trip(value, scratch)) == repr(value)


def test_the_arguments_that_users_pass_come_back(scratch):
    table = pd.DataFrame({"age": [30, 41], "group": ["a", "b/c"]}, ["x", "y"])
    plain = [{1, 2}, range(1, 9, 2), slice(3), Path("a/b"), np.array(["Oz"], object)]
    cov = mne.make_ad_hoc_cov(mne.create_info(2, 100.0, "eeg"))
    generators = [np.random.default_rng(3), np.random.RandomState(4)]
    found = round_trip([table, plain, cov, generators], scratch)
    assert found[0].equals(table)
    assert repr(found[1]) == repr(plain)
    assert found[2].data.tolist() == cov.data.tolist()
    assert [g.normal() for g in found[3]] == [g.normal() for g in generators]


@given(st.data())
def test_a_truncated_file_is_refused(scratch, data):
    write_object(scratch, DENSITY, overwrite=True)
    whole = scratch.read_bytes()
    scratch.write_bytes(whole[: data.draw(st.integers(0, len(whole) - 1))])
    with pytest.raises(ValueError, match="truncated, damaged or not an mne-dcm file"):
        read_dcm(scratch)


@pytest.mark.parametrize("part", [np.float64(17).tobytes(), b"p17"])
def test_a_changed_byte_is_noticed(saved, part):
    content = bytearray(saved.read_bytes())
    content[content.index(part) + 2] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_dcm(saved)


def test_foreign_newer_and_missing_files(saved, tmp_path):
    with h5py.File(saved, "r+") as file:
        file.attrs["version"] = hdf5.FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="newer format.*Upgrade"):
        read_dcm(saved)
    with h5py.File(saved, "w") as file:
        file["data"] = [1, 2]
    with pytest.raises(ValueError, match="not an mne-dcm file"):
        read_dcm(saved)
    with pytest.raises(FileNotFoundError, match="no file"):
        read_dcm(tmp_path / "absent.h5")


def test_reading_runs_no_code(saved, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    for tree in (
        {"type": "object", "class": "subprocess.Popen", "value": {}},
        {"type": "mne", "value": ["Report", {}]},
        {"type": "pickle", "value": pickle.dumps(Marker()).hex()},
    ):
        with h5py.File(saved, "r+") as file:
            del file["tree"]
            file["tree"] = np.frombuffer(json.dumps(tree).encode(), np.uint8)
        with pytest.raises(ValueError, match="not an mne-dcm file"):
            read_dcm(saved)
    saved.write_bytes(pickle.dumps(Marker()))
    with pytest.raises(ValueError, match="not an mne-dcm file"):
        read_dcm(saved)
    assert not (tmp_path / "ran").exists()


def test_links_to_other_files_are_not_followed(saved, tmp_path):
    write_object(tmp_path / "other.h5", DENSITY)
    with h5py.File(saved, "r+") as file:
        del file["arrays/0"]
        file["arrays/0"] = h5py.ExternalLink(tmp_path / "other.h5", "arrays/0")
    with pytest.raises(ValueError, match="damaged"):
        read_dcm(saved)


CAPPED_READ = """
import resource, sys
from mne_dcm import read_dcm
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
for path in sys.argv[1:]:
    try:
        read_dcm(path)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_oversized_files_are_refused_under_a_memory_cap(saved, tmp_path):
    with h5py.File(saved, "r+") as file:
        del file["arrays/0"]
        file.create_dataset("arrays/0", (10**5, 10**5), float, chunks=(100, 100))
    with open(tmp_path / "huge.h5", "wb") as sparse:
        sparse.truncate(2**33)
    command = [sys.executable, "-c", CAPPED_READ, saved, sparse.name]
    lines = subprocess.check_output(command, text=True).splitlines()
    assert "oversized" in lines[0]
    assert "not an mne-dcm file" in lines[1]


@pytest.mark.parametrize("fault", [OSError("No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(saved, monkeypatch, fault):
    before, create = saved.read_bytes(), h5py.Group.create_dataset

    def fail_midway(group, name, **options):
        if name == "arrays/1":
            raise fault
        return create(group, name, **options)

    monkeypatch.setattr(h5py.Group, "create_dataset", fail_midway)
    with pytest.raises(type(fault)):
        write_object(saved, Gaussian(0, 1), overwrite=True)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_refusals_to_write(saved):
    before = saved.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_object(saved, 1)
    with pytest.raises(TypeError, match="function cannot be saved"):
        write_object(saved, lambda: 1, overwrite=True)
    with pytest.raises(IsADirectoryError, match="folder"):
        write_object(saved.parent, 1, overwrite=True)
    with pytest.raises(FileNotFoundError, match="Create it"):
        write_object(saved.parent / "absent" / "a.h5", 1)
    assert saved.read_bytes() == before
