"""DCM for evoked responses."""

from ..._aliases import released_names

__getattr__ = released_names(__name__)
