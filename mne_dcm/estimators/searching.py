"""An estimator's settings of the search, and how much work a model gets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._logging import progress
from ..inference import Gaussian, Problem, SearchResult, search_optima, warm_start
from .fitted import FittedModel

NOISE_SAMPLING = "noise like the fit's residuals"

_FULL_BUDGET_SOURCES, _LEAST_BUDGET = 6, 400


def run_search(
    problem: Problem, prior: Gaussian, params: Mapping[str, Any], title: str
) -> SearchResult:
    """Search with those of an estimator's arguments that it has, and show progress."""
    init, n_starts = params.get("init"), params.get("n_starts")
    if init is not None and n_starts is None:
        n_starts = 1
    budget = params.get("budget")
    total = problem.budget if budget is None and n_starts is None else None
    with progress(None, title, total) as bar:
        return search_optima(
            problem,
            init=None if init is None else initial_point(prior, init),
            n_starts=n_starts,
            budget=budget,
            n_jobs=params.get("n_jobs"),
            random_state=params.get("random_state", 0),
            callback=bar.update,
        )


def step_budget(n_steps: int, n_sources: int) -> int:
    """Give fewer steps than ``n_steps`` to a large model, whose steps cost far more."""
    share = min(1.0, (_FULL_BUDGET_SOURCES / n_sources) ** 3)
    return max(round(share * n_steps), _LEAST_BUDGET)


def initial_point(prior: Gaussian, init: Any) -> np.ndarray:
    """Give the start that the ``init`` argument asks for."""
    earlier = getattr(init, "posterior_", init)
    if not isinstance(earlier, Gaussian):
        raise TypeError(f"init must be a fitted model or its posterior_; got {init!r}.")
    # The mean over rival optima may lie in a valley between them.
    best = init.rival_optima().best if isinstance(init, FittedModel) else earlier
    return warm_start(prior, best)
