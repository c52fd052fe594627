"""Objects to JSON and arrays, and back, without ever running code from a file."""

import inspect
import tempfile
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._saveable import SAVEABLE
from ..inputs.info import info_from_plain, info_to_plain

ClassFinder = Callable[[str], type]

# What scikit-learn keeps on an estimator for its own use, and no result depends on.
SKLEARN_STATE = ("_metadata_request", "_skl_callbacks")

# Subclasses of dict that hold plain data alone.
_MNE_DICTS = {
    "ConductorModel": lambda: mne.bem.ConductorModel,
    "Covariance": lambda: mne.Covariance,
    "Projection": lambda: mne.Projection,
    "Transform": lambda: mne.transforms.Transform,
}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into JSON data; numeric arrays are appended to ``arrays``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        arrays.append(value)
        return {"type": "array", "value": len(arrays) - 1}
    if SAVEABLE.get(type(value).__name__) is type(value):
        attributes = {
            key: encode(item, arrays)
            for key, item in vars(value).items()
            if key not in SKLEARN_STATE
        }
        return {"type": "object", "class": type(value).__name__, "value": attributes}
    kind, content = _take_apart(value)
    return {"type": kind, "value": encode(content, arrays)}


def _take_apart(value: Any) -> tuple[str, Any]:
    name = type(value).__name__
    if isinstance(value, mne.Info):
        return "Info", info_to_plain(value)
    if isinstance(value, mne.Forward):
        return "Forward", _forward_to_bytes(value)
    if name in _MNE_DICTS and isinstance(value, _MNE_DICTS[name]()):
        return "mne", [name, dict(value)]
    if isinstance(value, dict):
        return "dict", [[key, item] for key, item in value.items()]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, set | frozenset):
        return "set", sorted(value, key=str)
    if isinstance(value, range | slice):
        return name, [value.start, value.stop, value.step]
    if isinstance(value, complex):
        return "complex", [value.real, value.imag]
    if isinstance(value, PurePath):
        return "path", str(value)
    if isinstance(value, np.ndarray | pd.Index):
        return "objects", value.tolist()
    if isinstance(value, pd.DataFrame):
        columns = {column: value[column].tolist() for column in value}
        titles = [list(axis.names) for axis in value.axes]
        return "DataFrame", [columns, value.index.tolist(), titles]
    if isinstance(value, np.random.Generator):
        return "Generator", value.bit_generator.state
    if isinstance(value, np.random.RandomState):
        return "RandomState", value.get_state()
    raise TypeError(f"A {name} cannot be saved. Use plain data or a saveable class.")


def decode(data: Any, arrays: list[np.ndarray], find_class: ClassFinder) -> Any:
    """Undo :func:`encode`."""
    if isinstance(data, list):
        return [decode(item, arrays, find_class) for item in data]
    if not isinstance(data, dict):
        return data
    if data["type"] == "array":
        return arrays[data["value"]]
    if data["type"] == "object":
        instance: Any = object.__new__(find_class(data["class"]))
        for key, item in data["value"].items():
            vars(instance)[key] = decode(item, arrays, find_class)
        _add_newer_arguments(instance)
        return instance
    return _BUILDERS[data["type"]](decode(data["value"], arrays, find_class))


def _add_newer_arguments(instance: Any) -> None:
    """Give an estimator from an older file the defaults of later arguments."""
    if hasattr(instance, "get_params"):
        for name, argument in inspect.signature(type(instance)).parameters.items():
            if argument.default is not argument.empty:
                vars(instance).setdefault(name, argument.default)


def _build_mne_dict(content: list[Any]) -> Any:
    name, items = content
    instance = dict.__new__(_MNE_DICTS[name]())
    dict.update(instance, items)
    return instance


def _build_frame(
    columns: dict[Any, list[Any]], rows: list[Any], titles: Any = ([None], [None])
) -> pd.DataFrame:
    # Left to itself, pandas would pad labels that are tuples into a MultiIndex.
    index, header = (
        pd.MultiIndex.from_tuples(labels, names=names)
        if len(names) > 1
        else pd.Index(labels, name=names[0], tupleize_cols=False)
        for labels, names in zip((rows, list(columns)), titles, strict=True)
    )
    return pd.DataFrame(columns, index).set_axis(header, axis=1)


def _build_generator(state: dict[str, Any]) -> np.random.Generator:
    kinds = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
    bits = {kind: getattr(np.random, kind) for kind in kinds}[state["bit_generator"]]()
    bits.state = state
    return np.random.Generator(bits)


def _build_random_state(state: tuple[Any, ...]) -> np.random.RandomState:
    random_state = np.random.RandomState()
    random_state.set_state(state)
    return random_state


def _forward_to_bytes(forward: "mne.Forward") -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "saved-fwd.fif")
        mne.write_forward_solution(path, forward, verbose="error")
        return np.fromfile(path, dtype=np.uint8)


def _forward_from_bytes(content: np.ndarray) -> "mne.Forward":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "saved-fwd.fif")
        content.tofile(path)
        return mne.read_forward_solution(path, verbose="error")


_BUILDERS: dict[str, Any] = {
    "Info": info_from_plain,
    "Forward": _forward_from_bytes,
    "mne": _build_mne_dict,
    "dict": dict,
    "tuple": tuple,
    "set": set,
    "range": lambda ends: range(*ends),
    "slice": lambda ends: slice(*ends),
    "complex": lambda parts: complex(*parts),
    "path": Path,
    "objects": lambda items: np.array(items, dtype=object),
    "DataFrame": lambda content: _build_frame(*content),
    "Generator": _build_generator,
    "RandomState": _build_random_state,
}
