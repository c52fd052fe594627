"""Compilation of numerical kernels, cached on disk wherever that is possible."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Reordering and fusing arithmetic is safe; assuming finite values is not, because
# the engine rejects a step by its NaNs.
SAFE_FASTMATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function with numba on its first call.

    Only a function's own file invalidates its cache, so kernels that call one
    another belong in one file. Give ``inline="always"`` to a ``fastmath`` kernel that
    another calls: the caller's cache holds a second copy of it, which rounds otherwise,
    so the process that compiled would disagree with later ones in the last digits.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        # Neither the install nor the user's cache may be writable.
        with contextlib.suppress(RuntimeError, OSError):
            # This is what cache=True does, but with numba's own class.
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return decorate


class _OptionalCache(FunctionCache):
    """A cache that costs a compilation, and no more, if it is damaged or full."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that it needs to compile, which takes longer
            # than a small fit. Machine code needs only the allocator of its arrays.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now point at an older kernel's file.
            self._forget()

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            self.flush()


class _CompileNotice(event.Listener):
    """Say once per module why the first call is slow."""

    def __init__(self) -> None:
        self.announced: set[str] = set()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("mne_dcm.") and module not in self.announced:
            self.announced.add(module)
            logging.getLogger("mne").info(
                "Compiling %s; this takes some seconds, and only on first use.", module
            )

    def on_end(self, ended: Any) -> None:
        """Stay silent; numba requires the method."""


event.register("numba:compile", _CompileNotice())
