"""The names with which to write a DCM of your own."""

from ._saveable import saveable
from .estimators.base import BaseDCM, explained_variance, explains_keywords
from .estimators.fitted import Estimate, FittedModel, ParameterBasis
from .features.base import Features, Signature
from .inputs.conditions import Conditions, Design
from .inputs.connections import parse_connections, parse_modulations
from .inputs.signals import Signals, read_signals
from .models.parameters import Parameter, ParameterTable

__all__ = [
    "BaseDCM", "Conditions", "Design", "Estimate", "Features", "FittedModel",
    "Parameter", "ParameterBasis", "ParameterTable", "Signals", "Signature",
    "explained_variance", "explains_keywords", "parse_connections",
    "parse_modulations", "read_signals", "saveable",
]  # fmt: skip
