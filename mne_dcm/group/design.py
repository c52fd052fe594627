"""A table of facts about subjects, coded as a centred design matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from .._checks import unknown_name
from .._saveable import saveable
from ..inputs.categories import check_text, is_declared
from .subjects import listed

INTERCEPT = "mean"
# In the name of a group effect, between the covariate and the parameter.
LEVEL_SEPARATOR = " | "


@saveable
@dataclass(frozen=True)
class Variable:
    """A column of the user's table: its values, and its place in the matrix.

    ``levels`` is empty for a number. Otherwise ``values`` index it, and each level
    after the first has a column.
    """

    values: np.ndarray
    levels: list[Any]
    columns: list[int]


@saveable
@dataclass(frozen=True)
class GroupDesign:
    """``matrix`` is (n_subjects, n_covariates); its first column is the intercept."""

    matrix: np.ndarray
    covariates: list[str]
    coding: list[str]
    variables: dict[str, Variable]

    def find(self, name: Any) -> list[int]:
        """Give the columns of a covariate, or of all levels of a variable."""
        if str(name) in self.covariates:
            return [self.covariates.index(str(name))]
        if str(name) in self.variables:
            return self.variables[str(name)].columns
        raise unknown_name("covariate", name, self.covariates)

    def find_all(self, names: Any) -> list[int]:
        """Give the columns of one name or of several; None means every column."""
        if names is None:
            return list(range(len(self.covariates)))
        names = [names] if np.isscalar(names) else names
        return [column for name in names for column in self.find(name)]


def code_design(table: pd.DataFrame) -> tuple[GroupDesign, list[str]]:
    """Code categories against their first level and centre all; give warnings too."""
    columns = [np.ones(len(table))]
    covariates, coding = [INTERCEPT], ["the mean over subjects"]
    variables, has_ones, notes = {}, False, []
    for label, series in table.items():
        name = str(label)
        values, levels, doubts = _read_column(name, series)
        notes += doubts
        if not levels and (values == 1).all() and not has_ones:
            covariates[0], has_ones = name, True
            continue
        if np.ptp(values) == 0:
            raise ValueError(
                f"The design's {name!r} is the same for all subjects. Drop the column."
            )
        first = len(columns)
        for code, level in enumerate(levels[1:], 1):
            columns.append((values == code) - np.mean(values == code))
            covariates.append(f"{name}={level}")
            coding.append(f"{level} minus {levels[0]}")
        if not levels:
            columns.append(values - values.mean())
            covariates.append(name)
            coding.append(f"per unit, centred at {values.mean():.4g}")
        variables[name] = Variable(values, levels, list(range(first, len(columns))))
    if len(set(covariates)) < len(covariates):
        raise ValueError(
            f"The covariates would be {listed(covariates)}, with a name twice. Rename "
            "that column of the design."
        )
    matrix = np.column_stack(columns)
    _check_rank(matrix, covariates)
    return GroupDesign(matrix, covariates, coding, variables), notes


def _read_column(
    name: str, series: pd.Series
) -> tuple[np.ndarray, list[Any], list[str]]:
    series = series.infer_objects()
    is_number = is_numeric_dtype(series) and not is_bool_dtype(series)
    is_missing = series.isna().to_numpy()
    if is_number:
        is_missing = is_missing | np.isinf(series.to_numpy(float, na_value=0))
    if is_missing.any():
        raise ValueError(
            f"The design's {name!r} is missing or infinite in the rows "
            f"{listed(series.index[is_missing])}. Fill it in, or leave them out."
        )
    if is_number:
        return series.to_numpy(float, copy=True), [], []
    notes = [] if is_declared(series) else check_text(f"The design's {name!r}", series)
    codes, levels = pd.factorize(series, sort=True)
    if len(levels) == len(series) > 2:
        raise ValueError(
            f"The design's {name!r} has a category for every subject. If it names "
            f"them, use design.set_index({name!r}); if it holds numbers, convert it."
        )
    plain = [v if isinstance(v, int | float) else str(v) for v in levels.tolist()]
    return codes, plain, notes


def _check_rank(matrix: np.ndarray, covariates: list[str]) -> None:
    unit = matrix / np.linalg.norm(matrix, axis=0)
    for count, name in enumerate(covariates, 1):
        if np.linalg.matrix_rank(unit[:, :count], tol=1e-8) < count:
            raise ValueError(
                f"In these {len(matrix)} subjects, the design's {name!r} follows from "
                f"{listed(covariates[: count - 1])}. Drop one of those columns."
            )


def effect_scales(matrix: np.ndarray) -> np.ndarray:
    """Give each covariate's prior SD of an effect, so that its unit does not matter."""
    return 1 / np.sqrt(np.mean(matrix**2, axis=0))
