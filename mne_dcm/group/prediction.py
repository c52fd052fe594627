"""Leave-one-out prediction of a fact about each subject."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from .._checks import look_up
from .._logging import progress
from ..inference.hierarchy import Hierarchy, Likelihoods
from .design import GroupDesign, Variable, effect_scales
from .first_level import FirstLevel

_N_POINTS = 81


def leave_one_out(
    first: FirstLevel,
    design: GroupDesign,
    expected_variance: float,
    name: str,
    ci: float,
) -> pd.DataFrame:
    """Predict a variable for each subject, from a model of all the others."""
    if first.slow is not None:
        raise ValueError(
            "Windows of one recording are not independent, so leaving one out is no "
            "test of prediction. Leave out subjects, in a PEB of their PEBs."
        )
    look_up("column of the design", name, design.variables)
    variable, n_subjects = design.variables[name], len(design.matrix)
    counts = np.unique(variable.values, return_counts=True)[1]
    if counts.min() < 2 if variable.levels else n_subjects - counts.max() < 2:
        raise ValueError(
            f"Leaving one subject out leaves too little to learn {name!r} from. Every "
            "category needs two subjects, and a number two that differ from the rest."
        )
    records = []
    for subject in progress(range(n_subjects), "Leaving out subjects"):
        others = np.delete(np.arange(n_subjects), subject)
        # Centre and scale come from the others alone, or they would reveal the answer.
        centre = design.matrix[others].mean(axis=0)
        centre[0] = 0
        matrix, scales = design.matrix - centre, effect_scales(design.matrix)
        scales[variable.columns] = effect_scales(matrix[others][:, variable.columns])
        model = first.fit(matrix[others] * scales, expected_variance, others)[0]
        newcomer = _HeldOutSubject(
            model, first.likelihoods.take(np.array([subject])), matrix[subject], scales
        )
        if variable.levels:
            records.append(newcomer.category(variable, subject))
        else:
            records.append(newcomer.number(variable, subject, ci))
    return pd.DataFrame(records)


class _HeldOutSubject:
    """A subject that the model has not seen, with one variable taken as unknown."""

    def __init__(
        self, model: Hierarchy, own: Likelihoods, row: np.ndarray, scales: np.ndarray
    ) -> None:
        self._model, self._own, self._row, self._scales = model, own, row, scales

    def _log_evidence(self, variable: Variable, values: np.ndarray) -> np.ndarray:
        rows = np.tile(self._row, (len(values), 1))
        rows[:, variable.columns] = values
        return self._model.predictive(self._own, rows * self._scales)

    def category(self, variable: Variable, subject: int) -> dict[str, object]:
        """Weigh the levels, which are equally probable beforehand."""
        codes = np.eye(len(variable.levels))[:, 1:]
        centre = codes[np.delete(variable.values, subject)].mean(axis=0)
        chances = softmax(self._log_evidence(variable, codes - centre))
        truth = variable.values[subject]
        return {
            "observed": variable.levels[truth],
            "predicted": variable.levels[chances.argmax()],
            "probability": chances[truth],
        }

    def number(self, variable: Variable, subject: int, ci: float) -> dict[str, object]:
        """Weigh a grid of values, under a Gaussian prior from the other subjects."""
        others = np.delete(variable.values, subject)
        low, high = -8 * others.std(ddof=1), 8 * others.std(ddof=1)
        for _ in range(3):  # Each pass closes in on where the mass is.
            grid, step = np.linspace(low, high, _N_POINTS, retstep=True)
            log_prior = -(grid**2) / others.var(ddof=1) / 2
            mass = softmax(self._log_evidence(variable, grid[:, None]) + log_prior)
            low, high = grid[mass > 1e-7 * mass.max()][[0, -1]] + [-step, step]
        grid = grid + others.mean()
        ends = np.interp([(1 - ci) / 2, (1 + ci) / 2], np.cumsum(mass) - mass / 2, grid)
        return {
            "observed": variable.values[subject],
            "predicted": grid @ mass,
            "lower": ends[0],
            "upper": ends[1],
        }
