"""Stated hypotheses about a group, as reductions of its full model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .first_level import union_model
from .reduction import ReducedModel
from .selecting import select

if TYPE_CHECKING:
    from .peb import PEB


def reduced_models(peb: "PEB", hypotheses: Any) -> dict[Any, ReducedModel]:
    """Give a model for each of ``{name: {covariate: parameters}}``."""
    if not isinstance(hypotheses, Mapping) or not all(
        isinstance(item, Mapping) for item in hypotheses.values()
    ):
        raise TypeError(
            "hypotheses must be {name: {covariate: parameters}}, as in {'forward': "
            f"{{'group': ['forward']}}}}; got {hypotheses!r:.80}."
        )
    modelled, models = union_model(peb._first.models, peb._first.chosen), {}
    for name, hypothesis in hypotheses.items():
        is_off = np.zeros(peb.effects_.shape, dtype=bool)
        for covariate, keys in hypothesis.items():
            for column in peb._design.find(covariate):
                is_off[column] = True
                is_off[column, select(modelled, keys)] = False
        models[name] = ReducedModel(peb._unpruned, np.flatnonzero(is_off).tolist())
        models[name].warnings_ = list(peb.warnings_)
    return models
