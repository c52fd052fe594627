"""Group models of sessions or windows, as the subjects of a further group model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference import Gaussian
from ..models.parameters import LOG_RATIO, Parameter, ParameterTable
from .design import LEVEL_SEPARATOR, effect_scales
from .first_level import union_model
from .selecting import as_keys, select
from .stored import StoredModel

if TYPE_CHECKING:
    from .peb import PEB


def as_subject(peb: "PEB") -> StoredModel:
    """Give a group's effects, and its means of the pooled parameters, as one fit.

    It is the unpruned model: an effect that was pruned is not a measured zero.
    """
    peb._check_fitted()
    first, model, rows = peb._first, peb._hierarchy(), []
    scales = effect_scales(peb._design.matrix)
    places = np.flatnonzero(first.effect_mask(len(scales)))
    for column, index in zip(*np.divmod(places, len(first.table)), strict=True):
        row = _effect_row(first.table[index], peb.covariates_[column], column == 0)
        rows.append(replace(row, variance=row.variance * scales[column] ** 2))
    table = ParameterTable(rows)
    prior = table.prior()
    posterior = Gaussian(
        prior.mean + prior.sd * model.mean[places],
        model.cov[np.ix_(places, places)] * np.outer(prior.sd, prior.sd),
        prior.names,
    )
    subject = StoredModel(table, prior, posterior, peb._unpruned.free_energy_)
    subject.signature_, subject.warnings_ = peb.signature_, list(peb.warnings_)
    contrasts = first.models[0].contrasts
    levels = {name: item.levels for name, item in peb._design.variables.items()}
    subject._contrasts = replace(contrasts, levels={**contrasts.levels, **levels})
    return subject


def _effect_row(row: Parameter, covariate: str, is_mean: bool) -> Parameter:
    link: Any = "identity" if row.link == "abs" else row.link
    row = replace(row, kind=f"{covariate}{LEVEL_SEPARATOR}{row.kind}", link=link)
    if is_mean:
        return row
    if link == "log":
        row = replace(row, link="identity", scale=1.0, unit=LOG_RATIO)
    return replace(row, mean=0.0)


def check_modes(pebs: Sequence["PEB"]) -> np.ndarray | None:
    """Give the spectral modes, if any, which all the group models must share."""
    found: list[Any] = [peb.modes_ for peb in pebs]
    modes = found[0]
    for own in found:
        if np.shape(own) != np.shape(modes) or (
            modes is not None and not np.allclose(own, modes, atol=1e-6)
        ):
            raise ValueError(
                "The group models differ in their spectral modes, so their parameters "
                "do not correspond. Give every fit the same modes, as "
                "InducedDCM(modes=...) does."
            )
    return modes


def effect_names(pebs: Sequence["PEB"], keys: Any) -> list[str]:
    """Give the effects meant by covariates, parameters or "covariate | parameter"."""
    names: dict[str, None] = {}
    for key in ["all"] if keys is None else as_keys(keys):
        errors = []
        for peb in pebs:
            try:
                names |= dict.fromkeys(_effects_of(peb, key))
            except ValueError as error:  # Another subject may have it.
                errors.append(error)
        if len(errors) == len(pebs):
            raise errors[0]
    return list(names)


def _effects_of(peb: "PEB", key: Any) -> list[str]:
    design, first, covariate = peb._design, peb._first, None
    if isinstance(key, str) and key in peb.prior_.names:
        return [key]
    if isinstance(key, str) and (key in design.covariates or key in design.variables):
        covariate, key = key, "all"
    elif isinstance(key, str) and LEVEL_SEPARATOR in key:
        covariate, key = key.split(LEVEL_SEPARATOR, 1)
    rows = select(union_model(first.models, first.chosen), [key])
    return [
        f"{design.covariates[column]}{LEVEL_SEPARATOR}{peb.parameter_names_[row]}"
        for column in design.find_all(covariate)
        for row in rows
    ]
