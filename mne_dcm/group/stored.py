"""Models that hold a prior and a posterior, but no data."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from sklearn.pipeline import Pipeline

from .._saveable import saveable
from ..estimators.fitted import (
    Estimate,
    FittedModel,
    ParameterBasis,
    Result,
    with_warnings,
)
from ..features.base import Signature
from ..inference import Gaussian, LaplaceResult, Optima
from ..inference.optima import match_moments
from ..inputs.conditions import Contrasts
from ..models.parameters import Parameter, ParameterTable

_LEAST_WEIGHT = 1e-9


@runtime_checkable
class HasPosterior(Protocol):
    """The least that a fit can be; PEB is one that is no ``FittedModel``."""

    prior_: Gaussian
    posterior_: Gaussian
    free_energy_: float


@saveable
class StoredModel(FittedModel):
    """What ``FittedModel`` declares of a fit, without its data and predictions."""

    # Files of the first release have neither.
    _contrasts = Contrasts()
    # The parameters of unknown meaning, which have no known value for "off".
    _unnamed: Sequence[str] = ()

    def __init__(
        self,
        table: ParameterTable,
        prior: Gaussian,
        posterior: Gaussian,
        free_energy: float,
        *,
        like: FittedModel | None = None,
    ) -> None:
        self.parameters_, self.prior_, self.posterior_ = table, prior, posterior
        self.free_energy_ = float(free_energy)
        self.source_names_ = list(like.source_names_) if like else []
        self.signature_ = like.signature_ if like else Signature.of({}, {})
        self.warnings_ = list(like.warnings_) if like else []
        self._main_kinds = tuple(like.main_kinds) if like else ()
        self._is_nonlinear = like.is_nonlinear if like else False
        self._basis = like.parameter_basis() if like else None
        self._unlisted = list(like._unlisted) if like else []
        self._contrasts = like.contrasts if like else Contrasts()
        for name in "_fingerprint", "_borrowed", "_window":
            setattr(self, name, getattr(like, name, None))
        self._unnamed = like._unnamed if isinstance(like, StoredModel) else ()
        # How far under its prior mean a log strength counts as removed.
        self._removal_depth: float = (
            like._removal_depth if isinstance(like, StoredModel) else math.log(10)
        )
        # The fit before its estimator chose among terms, if it did so.
        self._unselected: StoredModel | None = None

    def __repr__(self) -> str:
        text = (
            f"<{type(self).__name__} | {np.count_nonzero(self.prior_.sd)} free "
            f"parameters, free energy {self.free_energy_:.1f}>"
        )
        return with_warnings(text, self.warnings_)

    def components(self) -> list[tuple[float, Gaussian]]:
        """Give the weight and the density of each optimum in the posterior."""
        parts = self.rival_optima().components
        return parts if len(parts) > 1 else [(1.0, self.posterior_)]

    def _set_components(
        self, components: Sequence[tuple[float, Gaussian]], error: float
    ) -> None:
        """Make the posterior a mixture that a new prior has reweighed."""
        parts = [part for part in components if part[0] > _LEAST_WEIGHT]
        parts.sort(key=lambda part: -part[0])
        weights = np.array([weight for weight, _ in parts])
        levels = self.free_energy_ + np.log(weights / weights[0])
        n_hits = np.zeros(len(parts), dtype=int)
        self._optima = Optima(levels, weights, n_hits, parts, error)
        self.posterior_ = match_moments(parts)

    @property
    def main_kinds(self) -> tuple[str, ...]:
        """The kinds that figures and PEB take by default, beside all effects."""
        return self._main_kinds

    @property
    def is_nonlinear(self) -> bool:
        """Whether model reduction is approximate."""
        return self._is_nonlinear

    @property
    def contrasts(self) -> Contrasts:
        """What the effects are measured against, as far as that is known."""
        return self._contrasts

    def parameter_basis(self) -> ParameterBasis | None:
        """Give the basis of the parameters, if it differs between subjects."""
        return self._basis


def plain_table(prior: Gaussian) -> ParameterTable:
    """Describe parameters of which only the names are known."""
    return ParameterTable(
        Parameter(name, link="identity", mean=mean, variance=sd**2)
        for name, mean, sd in zip(prior.names, prior.mean, prior.sd, strict=True)
    )


def as_stored(item: Any, what: str = "fit") -> StoredModel:
    """Take an estimator, a Pipeline that ends in one, or any prior and posterior."""
    fit = item[-1] if isinstance(item, Pipeline) else item
    if isinstance(fit, StoredModel):
        return fit
    if isinstance(fit, LaplaceResult):
        table = plain_table(fit.prior)
        return StoredModel(table, fit.prior, fit.posterior, fit.free_energy)
    if isinstance(fit, Result):
        fit._check_fitted()
    if not isinstance(fit, HasPosterior):
        raise TypeError(
            f"{what} must be a fitted model; got {type(item).__name__}. Read saved "
            "fits with read_dcm or read_spm_dcm, and take one model at a time."
        )
    numbers = fit.prior_, fit.posterior_, fit.free_energy_
    if isinstance(fit, FittedModel):
        model = StoredModel(fit.parameters_, *numbers, like=fit)
        model._optima, model._uncorrected = fit._optima, fit._uncorrected
        if parts := fit.before_selection():
            model._unselected = StoredModel(*parts, like=fit)
        return model
    model = StoredModel(plain_table(fit.prior_), *numbers)
    # The other attributes that FittedModel declares are optional here.
    for name in ("parameters_", "source_names_", "signature_", "warnings_"):
        setattr(model, name, getattr(fit, name, None) or getattr(model, name))
    return model


def with_all_terms(item: Any, what: str = "fit") -> StoredModel:
    """Undo an estimator's own selection: a term that it dropped is not a known zero."""
    model = as_stored(item, what)
    return model._unselected or model


def split_optima(model: StoredModel) -> list[tuple[StoredModel, float]]:
    """Give a model for each optimum, with its weight."""
    parts = []
    for weight, density in model.components():
        part = copy.copy(model)
        part.posterior_, part._optima = density, None
        parts.append((part, weight))
    return parts


def in_common_basis(
    models: Sequence[StoredModel],
) -> tuple[list[StoredModel], np.ndarray | None, list[str]]:
    """Let the method align the fits; give them, their basis if any, and warnings."""
    given = [Estimate(m.parameters_, m.prior_, m.posterior_, m._basis) for m in models]
    if any(estimate.basis is None for estimate in given):
        return list(models), None, []
    estimates, common, notes = given[0].basis.align(given)
    mixtures = [model.components() for model in models]
    # The bases alone decide the alignment, so each rival is turned as its fit is.
    turned = [
        given[0].basis.align(
            [
                estimate._replace(posterior=parts[rank % len(parts)][1])
                for estimate, parts in zip(given, mixtures, strict=True)
            ]
        )[0]
        for rank in range(max(map(len, mixtures)))
    ]
    aligned = []
    for index, (model, parts) in enumerate(zip(models, mixtures, strict=True)):
        table, prior, posterior, basis = estimates[index]
        stored = StoredModel(table, prior, posterior, model.free_energy_, like=model)
        parts = [(w, turned[k][index].posterior) for k, (w, _) in enumerate(parts)]
        stored._basis = basis
        stored._optima = replace(model.rival_optima(), components=parts)
        aligned.append(model if basis is model._basis else stored)
    return aligned, common, notes
