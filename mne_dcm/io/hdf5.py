"""The saved format: one JSON tree and its arrays in a versioned HDF5 file."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_memory
from .codec import ClassFinder, decode, encode

FORMAT = "mne-dcm"
FORMAT_VERSION = 2
_MAX_TREE_BYTES = 2**27

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(fname: PathLike, overwrite: bool) -> Iterator[Path]:
    """Give a scratch path that takes the place of ``fname`` only once it is whole."""
    path = Path(fname).expanduser().resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_object(fname: PathLike, value: Any, overwrite: bool = False) -> None:
    """Save a value made of plain data and saveable classes."""
    import h5py

    arrays: list[np.ndarray] = []
    tree = json.dumps(encode(value, arrays)).encode()
    with replacing(fname, overwrite) as scratch, h5py.File(scratch, "w") as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = FORMAT_VERSION
        file.attrs["n_arrays"] = len(arrays)
        file.create_dataset("tree", data=np.frombuffer(tree, np.uint8), fletcher32=True)
        for index, array in enumerate(arrays):
            has_checksum = array.ndim > 0 and array.size > 0
            file.create_dataset(
                f"arrays/{index}",
                data=array,
                fletcher32=has_checksum,
                chunks=array.shape if has_checksum and array.nbytes < 2**24 else None,
            )


class UnsupportedFileError(ValueError):
    """A sound file that needs a newer release, or a class that is not defined."""


def read_object(fname: PathLike, find_class: ClassFinder) -> Any:
    """Read what :func:`write_object` saved."""
    import h5py

    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with open(path, "rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                tree, arrays = _read_parts(file, path)
            return decode(json.loads(tree), arrays, find_class)
        except (UnsupportedFileError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not an mne-dcm file "
                f"({type(error).__name__}: {error!s:.120}). Restore it from a copy; "
                "for SPM's files use read_spm_dcm."
            ) from error


def _read_parts(file: Any, path: Path) -> tuple[bytes, list[np.ndarray]]:
    if file.attrs.get("format") != FORMAT.encode():
        raise ValueError("no format mark")
    version = int(file.attrs["version"])
    if version > FORMAT_VERSION:
        raise UnsupportedFileError(
            f"{path} has the newer format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade mne-dcm."
        )
    tree = member(file, "tree")
    n_arrays = int(file.attrs["n_arrays"])
    group = member(file, "arrays") if n_arrays else None
    datasets = [tree, *(member(group, str(index)) for index in range(n_arrays))]
    if any(d.external or d.is_virtual or d.dtype.kind not in "biufc" for d in datasets):
        raise ValueError("a dataset is not a plain array")
    # Nothing is compressed, so a file cannot hold more than its own size.
    n_bytes = sum(dataset.nbytes for dataset in datasets)
    if (
        any(dataset.compression for dataset in datasets)
        or n_bytes > path.stat().st_size
    ):
        raise ValueError(f"it claims an oversized {n_bytes} bytes")
    if tree.nbytes > _MAX_TREE_BYTES:
        raise ValueError(f"its description is an oversized {tree.nbytes} bytes")
    check_memory(n_bytes, str(path), "Read it on a larger machine.")
    return tree[()].tobytes(), [np.asarray(dataset[()]) for dataset in datasets[1:]]


def member(group: Any, name: str) -> Any:
    """Open a member, but never through a link to another place."""
    import h5py

    if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing, or is a link to another place")
    return group[name]
