"""Model comparison, model reduction and group models."""

import lazy_loader

from .._aliases import released_names

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = released_names(__name__, _load)
