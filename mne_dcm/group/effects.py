"""The effects of a fitted group model, as a table in physical units."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._checks import check_ci
from ..inference import Gaussian
from ..models.parameters import LOG_RATIO, ParameterTable


def effect_table(
    table: ParameterTable,
    covariates: list[str],
    prior: Gaussian,
    posterior: Gaussian,
    draws: np.ndarray | None,
    probability: np.ndarray,
    ci: float,
) -> pd.DataFrame:
    """Give ``PEB.summary``; a pruned model has ``draws``, in prior SDs."""
    tails = np.array([1 - check_ci(ci), 1 + ci]) / 2
    mean = posterior.mean
    change = mean - prior.mean
    if draws is None:
        ends = mean + ndtri(tails)[:, None] * posterior.sd
        on_side = ndtr(abs(change) / posterior.sd)
    else:
        reach = prior.sd * np.quantile(draws, tails, 0)
        ends = prior.mean + reach
        counts = np.count_nonzero(draws, axis=0)
        share = (draws * np.sign(change) > 0).sum(0) / np.maximum(counts, 1)
        on_side = probability * share
    records = []
    for index, values in enumerate(np.column_stack([mean, *ends])):
        covariate, row = index // len(table), table[index % len(table)]
        is_ratio = row.link == "log" and covariate > 0
        if row.link != "log":
            values = values * row.scale
        elif not is_ratio:
            values = row.to_physical(values)
        fields = ("name", "kind", "source", "target", "effect", "order")
        records.append(
            {"covariate": covariates[covariate]}
            | {field: getattr(row, field) for field in fields}
            | dict(zip(("mean", "lower", "upper"), values, strict=True))
            | {"unit": LOG_RATIO if is_ratio else row.unit}
        )
    frame = pd.DataFrame(records)
    return frame.assign(probability=probability, sign_probability=on_side)
