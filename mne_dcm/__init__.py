"""Dynamic Causal Modelling and connectivity for MNE-Python."""

import gc
import sys
from typing import Any

import lazy_loader

from ._aliases import AliasFinder

__version__ = "0.1.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(AliasFinder())


def __getattr__(name: str) -> Any:
    # Imports leave no garbage, and looking for it takes an eighth of their time.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return _load(name)
    finally:
        if was_enabled:
            gc.enable()
