"""The fit of a nested model to the phases that a fitted PhaseDCM holds."""

import copy
from typing import TYPE_CHECKING

from ..._logging import warn
from ...inference import SearchResult
from ...models.parameters import ParameterTable
from .base import NOT_CORRECTED
from .problem import PhaseProblem

if TYPE_CHECKING:
    from .estimator import PhaseDCM


def refit_nested(fit: "PhaseDCM", table: ParameterTable) -> SearchResult:
    """Search afresh under the priors of ``table``, and correct as the fit would."""
    settings = fit.signature_.settings
    problem = PhaseProblem(
        fit._phases,
        ParameterTable(table.rows[: len(fit._layout.slots)]),
        fit._layout,
        fit._design.matrix,
        noise=settings["likelihood"],
        step=settings["given_step"],
        priors=None,
        positive=any(row.link == "abs" for row in fit.parameters_),
        max_iter=fit.max_iter,
    )
    # The problem adds the rows of the noise itself, but with their default priors.
    problem.table, problem.prior = table, table.prior()
    found = copy.copy(fit).set_params(init=None).search(problem, problem.prior)
    if fit._corrects:
        found, correction = problem.correct(found, fit.random_state)
        if correction is not None and not correction.is_found:
            warn(f"This concerns the nested model. {NOT_CORRECTED}")
    return found
