"""MATLAB files, for testing the readers of SPM's."""

import itertools

import h5py
import numpy as np
import scipy.sparse


def cell_array(*rows):
    """Make a cell array of rows of anything."""
    cells = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(cells.shape):
        cells[i, j] = rows[i][j]
    return cells


def write_v73(path, variables, ordered=True):
    """Lay variables out as MATLAB does in HDF5."""
    numbers = itertools.count()

    def write(parent, name, value):
        if getattr(getattr(value, "dtype", None), "names", None):
            node, kind = parent.create_group(name), "struct"
            for field in value.dtype.names:  # References, with no class.
                del write(node, field, value[field]).attrs["MATLAB_class"]
        elif isinstance(value, dict):
            node, kind = parent.create_group(name), "struct"
            for field, item in value.items():
                write(node, field, item)
            if ordered:
                letters = cell_array([np.frombuffer(f.encode(), "S1") for f in value])[
                    0
                ]
                node.attrs.create("MATLAB_fields", letters, dtype=h5py.vlen_dtype("S1"))
        elif scipy.sparse.issparse(value):
            node, kind = parent.create_group(name), "double"
            node.attrs["MATLAB_sparse"], node["jc"] = value.shape[0], value.indptr
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices
        else:
            kind = "char" if isinstance(value, str) else "double"
            data = np.atleast_2d([ord(c) for c in value] if kind == "char" else value)
            if data.dtype == object:
                kind, pool = "cell", parent.file.require_group("#refs#")
                items = [
                    write(pool, str(next(numbers)), item).ref for item in data.flat
                ]
                data = np.array(items, h5py.ref_dtype).reshape(data.shape)
            elif np.iscomplexobj(data):
                data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
            node = parent.create_dataset(name, data=data.T if data.size else data.shape)
            if not data.size:
                node.attrs["MATLAB_empty"] = 1
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def struct_array(items):
    """Make a row of structs of dicts with the same keys."""
    array = np.empty((1, len(items)), [(name, object) for name in items[0]])
    for index, item in enumerate(items):
        array[0, index] = tuple(item.values())
    return array
