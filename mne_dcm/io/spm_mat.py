"""MATLAB files, with the order of fields and the shapes that SPM's covariances rely on.

A struct becomes a dict, a cell or struct array an array of objects, text a string, and
numbers a dense array of at least two dimensions.
"""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from .._checks import check_number
from .hdf5 import member
from .spm_mat_checks import (
    ITEM_BYTES,
    MAX_DEPTH,
    Allowance,
    OversizedError,
    single_variables,
)

_LEAST_LIMIT, _EXPANSION = 250e6, 100


class UnorderedStruct(dict[str, Any]):
    """A struct whose file does not record the order of its fields."""


def oversized(place: object, error: OversizedError) -> ValueError:
    """Build the error for a file that unpacks to more than it may."""
    return ValueError(
        f"{place} is oversized: {error}. If it is sound, raise max_bytes."
    )


def read_file(
    path: Path, wanted: Collection[str], max_bytes: float | None
) -> tuple[dict[str, Any], Allowance]:
    """Call :func:`read_mat` within a limit, and explain whatever goes wrong."""
    if max_bytes is not None:
        check_number("max_bytes", max_bytes, above=0)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    allowance = Allowance(
        max_bytes or max(_LEAST_LIMIT, _EXPANSION * path.stat().st_size)
    )
    try:
        return read_mat(path, wanted, allowance), allowance
    except OversizedError as error:
        raise oversized(path, error) from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a MATLAB file "
            f"({error!s:.120}). Restore it from a copy; for "
            "this package's own files use read_dcm."
        ) from error


def structs(value: Any) -> list[dict[str, Any]]:
    """List the structs of an array, of which there may be one or none."""
    return [item for item in np.ravel(value, "F") if isinstance(item, dict)]


def words(value: Any) -> list[str]:
    """List the strings and the numbers of a value or a cell array, as text."""
    if isinstance(value, np.ndarray):
        return [word for item in value.ravel("F") for word in words(item)]
    if isinstance(value, float | np.floating):
        return [f"{value:.15g}"]
    return [value] if isinstance(value, str) else []


def text(value: Any) -> str:
    """Give a string; anything empty is the empty string."""
    return " ".join(words(value)).strip()


def scalar(value: Any) -> float:
    """Give a number; anything empty is zero."""
    is_number = isinstance(value, np.ndarray) and value.size and value.dtype.kind == "f"
    return float(np.nan_to_num(value.flat[0])) if is_number else 0.0


def read_mat(
    path: Path, wanted: Collection[str], allowance: Allowance
) -> dict[str, Any]:
    """Read the variables of a file of version 5 to 7.3.

    ``wanted`` holds the dotted paths of the fields to read from any struct variable,
    such as ``"M.pE"``. A variable that has the name of such a field is taken as that
    field.
    """
    converter = _Converter(wanted, allowance)
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return {
                name: converter.of_hdf5(member(file, name), converter.root(name), 0)
                for name in file
                if not name.startswith("#")
            }
    variables = {}
    with open(path, "rb") as stream, warnings.catch_warnings():
        # SciPy only warns of a variable that it cannot read.
        warnings.filterwarnings("error", "Unreadable variable")
        for single in single_variables(stream, allowance):
            for name, value in scipy.io.loadmat(single, spmatrix=False).items():
                if not name.startswith("__"):
                    variables[name] = converter.of_scipy(value, converter.root(name))
    return variables


class _Converter:
    """Converts the wanted fields; ``place`` is a dotted path that ends in a dot."""

    def __init__(self, wanted: Collection[str], allowance: Allowance) -> None:
        self._wanted = tuple(f"{w}." for w in wanted)
        self._allowance = allowance
        self._containers: set[int] = set()

    def root(self, variable: str) -> str:
        is_field = variable != "DCM" and self._keep([variable], "")
        return f"{variable}." if is_field else ""

    def _keep(self, names: Collection[str], place: str) -> list[str]:
        if place.startswith(self._wanted):
            return list(names)
        return [
            name
            for name in names
            if any(path.startswith(f"{place}{name}.") for path in self._wanted)
        ]

    def _dense(self, matrix: Any, place: str) -> np.ndarray:
        self._spend(matrix.shape, matrix.dtype.itemsize, place)
        matrix.check_format()
        # SciPy skips this where the last column start is zero, and then crashes.
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("the columns of a sparse matrix are out of order")
        return matrix.toarray()

    def _spend(self, shape: tuple[int, ...], item_bytes: int, place: str) -> None:
        what = f"{place[:-1] or 'a variable'} of shape {shape}"
        self._allowance.spend(np.prod(shape, dtype=float) * item_bytes, what)

    def of_scipy(self, value: Any, place: str) -> Any:
        if scipy.sparse.issparse(value):
            return self._dense(value, place)
        if getattr(value, "classname", None) == "file_array":  # Of a recording.
            value = np.asarray(value)
        if type(value) is not np.ndarray:  # A function handle or a MATLAB object.
            return None
        if value.dtype.names:
            fields = self._keep(value.dtype.names, place)
            structs = [
                {name: self.of_scipy(item[name], f"{place}{name}.") for name in fields}
                for item in value.flat
            ]
            return structs[0] if len(structs) == 1 else _objects(structs, value.shape)
        if value.dtype.kind == "O":
            return _objects([self.of_scipy(v, place) for v in value.flat], value.shape)
        if value.dtype.kind == "U":
            return _text(value.ravel().tolist())
        # MATLAB stores whole numbers in the smallest type that holds them.
        if value.dtype.kind in "biu":
            self._spend(value.shape, 8, place)
            return value.astype(float)
        return value

    def of_hdf5(self, node: Any, place: str, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested over {MAX_DEPTH} deep")
        self._allowance.spend(ITEM_BYTES, "its many cells and fields")
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind == "function_handle":
            return None
        if not kind and not depth:
            raise ValueError("it is an HDF5 file, but not one of MATLAB's")
        if "MATLAB_sparse" in node.attrs:
            return self._sparse(node, place)
        if node.attrs.get("MATLAB_empty", 0):
            return "" if kind == "char" else np.zeros((0, 0))
        if isinstance(node, h5py.Group) or h5py.check_ref_dtype(node.dtype):
            if _address(node) in self._containers:
                raise ValueError("a cell or a struct is nested in itself, or twice")
            self._containers.add(_address(node))
        if isinstance(node, h5py.Group):
            return self._struct(node, place, depth)
        # MATLAB writes columns first, which HDF5 shows as the transpose.
        values = np.atleast_2d(self._numbers(node, place).T)
        if h5py.check_ref_dtype(node.dtype):
            items = [self.of_hdf5(node.file[r], place, depth + 1) for r in values.flat]
            return _objects(items, values.shape)
        if kind == "char":
            return _text(
                [row.astype("<u2").tobytes().decode("utf-16-le") for row in values]
            )
        return values.astype(float) if values.dtype.kind in "biu" else values

    def _numbers(self, dataset: Any, place: str) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("an array is stored in another file")
        is_cell = h5py.check_ref_dtype(dataset.dtype)
        item_bytes = ITEM_BYTES if is_cell else max(dataset.dtype.itemsize, 8)
        self._spend(dataset.shape[::-1], item_bytes, place)
        values = np.asarray(dataset[()])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def _sparse(self, group: Any, place: str) -> np.ndarray:
        def part(name: str) -> np.ndarray:
            return self._numbers(member(group, name), place).ravel()

        starts = part("jc").astype(int)
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        if "data" not in group:
            return self._dense(scipy.sparse.csc_array(shape), place)
        parts = part("data"), part("ir").astype(int), starts
        return self._dense(scipy.sparse.csc_array(parts, shape), place)

    def _struct(self, group: Any, place: str, depth: int) -> Any:
        struct: dict[str, Any] = {}
        if "MATLAB_fields" in group.attrs:
            names = [b"".join(name).decode() for name in group.attrs["MATLAB_fields"]]
        else:
            # The order in which they were written, which the reader must then verify.
            names = sorted(group, key=lambda n: _address(member(group, n)))
            struct = UnorderedStruct() if len(names) > 1 else struct
        nodes = {name: member(group, name) for name in self._keep(names, place)}
        for name, node in nodes.items():
            struct[name] = self.of_hdf5(node, f"{place}{name}.", depth + 1)
        # In an array of structs each field is an array of references, with no class.
        first = next(iter(nodes.values()), group)
        is_bare = isinstance(first, h5py.Dataset) and "MATLAB_class" not in first.attrs
        if is_bare and h5py.check_ref_dtype(first.dtype):
            shape = next(iter(struct.values())).shape
            items = [
                {name: struct[name][i] for name in nodes} for i in np.ndindex(shape)
            ]
            return items[0] if len(items) == 1 else _objects(items, shape)
        return struct


def _address(node: Any) -> int:
    return int(h5py.h5o.get_info(node.id).addr)


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


def _text(lines: list[str]) -> Any:
    if len(lines) < 2:
        return "".join(lines)
    return _objects([line.rstrip() for line in lines], (len(lines), 1))
