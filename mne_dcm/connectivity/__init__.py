"""Connectivity measures and their statistics."""

from .behavior import behavior_test
from .correlation import cross_correlation
from .information import mutual_information
from .phase_locking import phase_locking_value
from .significance import Significance
from .surrogates import surrogate_test
from .synchrony import generalized_synchrony

__all__ = [
    "Significance",
    "behavior_test",
    "cross_correlation",
    "generalized_synchrony",
    "mutual_information",
    "phase_locking_value",
    "surrogate_test",
]
