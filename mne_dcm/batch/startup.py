"""The imports of a new worker process; this module itself must stay light."""

import gc
import importlib
import sys
from collections.abc import Callable
from typing import Any


class ImportsFirst:
    """A function whose module a worker imports quickly, while it unpickles it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *args: Any) -> Any:
        """Call the function, where the task was not sent to another process."""
        return self._function(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (self._function.__module__, self._function.__name__)


def _load(module: str, name: str) -> Any:
    if module not in sys.modules and gc.isenabled():
        # Modules live as long as the worker, and searching them for garbage again and
        # again takes a ninth of its start-up. Earlier tasks' garbage must not be kept.
        gc.collect()
        gc.disable()
        try:
            importlib.import_module(module)
            gc.freeze()
        finally:
            gc.enable()
    return getattr(importlib.import_module(module), name)
