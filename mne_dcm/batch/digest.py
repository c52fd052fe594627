"""Fingerprints of data and settings, which agree between runs only if these do."""

import datetime
import decimal
import hashlib
import math
import numbers
import os
import types
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import scipy.sparse
from mne.time_frequency import BaseTFR

from ..io.codec import SKLEARN_STATE

# They differ between two files of the same data, or do not bear on a result.
_IGNORED_INFO = ("file_id", "meas_id", "proc_history")
_IGNORED_PARAMS = ("verbose", "n_jobs", *SKLEARN_STATE)
_PLAIN = (
    *(bool, bytes, datetime.date, datetime.time, datetime.timedelta, decimal.Decimal),
    *(range, slice, np.dtype, pd.Interval, pd.Period),
)
# Their code is known by its name. A user's may have been edited between two runs.
_LIBRARIES = ("builtins", "mne", "mne_dcm", "numpy")
_BLOCK = 2**21


def digest(value: Any) -> str:
    """Hash by content. What has no content to go by matches in this process only."""
    hasher = _Hasher()
    hasher.add(value)
    return hasher.state.hexdigest()


class _Hasher:
    _process = uuid.uuid4().hex

    def __init__(self) -> None:
        self.state = hashlib.sha256()
        self._open: list[int] = []

    def _write(self, *words: object) -> None:
        self.state.update(repr(words).encode())

    def add(self, value: Any) -> None:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, _PLAIN):
            self._write(value)
        elif isinstance(value, numbers.Real):
            self._write(math.trunc(value) if value % 1 == 0 else value)
        elif isinstance(value, str | os.PathLike):
            self._add_text(os.fspath(value))
        elif id(value) in self._open:
            self._write("cycle", self._open.index(id(value)))
        else:
            self._open.append(id(value))
            self._add_parts(value)
            self._open.pop()

    def _add_text(self, text: str) -> None:
        """Add a string and, if it names a head model or an atlas, that file's bytes."""
        self._write(text)
        if "." in text and os.path.isfile(os.path.expanduser(text)):
            with open(Path(text).expanduser(), "rb") as stream:
                self._write(hashlib.file_digest(stream, "sha256").hexdigest())

    def _add_parts(self, value: Any) -> None:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self._write(value.dtype.str, value.shape)
            self.state.update(
                np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
            )
        elif isinstance(value, np.ndarray | list | tuple):
            self._write("list", len(value))
            for item in value:
                self.add(item)
        elif isinstance(value, set | frozenset):
            self._write("set", sorted(map(digest, value)))
        elif isinstance(value, Mapping):
            ignored = _IGNORED_INFO if isinstance(value, mne.Info) else ()
            self.add(
                ["dict", *(item for item in value.items() if item[0] not in ignored)]
            )
        elif isinstance(value, mne.io.BaseRaw):
            self._add_raw(value)
        else:
            self._write(type(value).__name__)
            self.add(self._content(value))

    def _add_raw(self, raw: mne.io.BaseRaw) -> None:
        marks = raw.annotations
        self.add([raw.info, raw.first_samp, marks.onset, marks.duration])
        self.add([marks.description.tolist(), marks.ch_names])
        step = max(_BLOCK // len(raw.ch_names), 1)
        everything = np.arange(len(raw.ch_names))
        for start in range(0, raw.n_times, step):
            self.add(raw.get_data(everything, start, min(start + step, raw.n_times)))

    def _content(self, value: Any) -> Any:
        if isinstance(value, mne.BaseEpochs):
            loaded = value if value.preload else value.copy().load_data()
            facts = loaded.info, loaded.times, loaded.events, loaded.event_id
            data = loaded.get_data(copy=False)
            return [*facts, loaded.metadata, loaded.baseline, data]
        if isinstance(value, BaseTFR):
            return value.__getstate__()
        if hasattr(value, "vertices") and hasattr(value, "tstep"):
            return value.data, value.vertices, value.tmin, value.tstep, value.subject
        if scipy.sparse.issparse(value):
            entries = value.tocoo()
            return entries.shape, entries.row, entries.col, entries.data
        if isinstance(value, pd.DataFrame):
            return list(value.items())
        if isinstance(value, pd.Series | pd.Index | pd.Categorical):
            levels = getattr(value.dtype, "categories", [])
            return [getattr(value, "name", None), value.tolist(), list(levels)]
        if isinstance(value, np.random.Generator):
            return value.bit_generator.state
        if isinstance(value, np.random.RandomState):
            return value.get_state()
        if isinstance(value, complex):
            return value.real, value.imag
        if value is pd.NA:
            return None
        if isinstance(value, type | types.FunctionType):
            module, name = value.__module__ or "", value.__qualname__
            if module.partition(".")[0] in _LIBRARIES and "<" not in name:
                return module, name
        is_code = isinstance(value, type | types.FunctionType | types.MethodType)
        is_code |= callable(value) and not hasattr(value, "get_params")
        if is_code or not hasattr(value, "__dict__"):
            return self._process, id(value)
        return sorted(
            item for item in vars(value).items() if item[0] not in _IGNORED_PARAMS
        )
