"""DCM for phase coupling, and n:m coupling functions."""

from ..._aliases import released_names

__getattr__ = released_names(__name__)
