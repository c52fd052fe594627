"""Models that hold a prior and a posterior, but no data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._saveable import saveable
from ..estimators.fitted import FittedModel
from ..features.base import Signature
from ..inference import Gaussian, LaplaceResult
from ..models.parameters import Parameter, ParameterTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@saveable
@dataclass(frozen=True)
class SpectralBasis:
    """The modes, (n_freqs, n_modes), of induced responses, and each one's share."""

    freqs: np.ndarray
    modes: np.ndarray
    shares: np.ndarray


@saveable
class StoredModel(FittedModel):
    """What group analysis needs of a fit; it lets the data and predictions go.

    ``_unlisted`` names parameters that tables and figures leave out.
    """

    def __init__(
        self,
        table: ParameterTable,
        prior: Gaussian,
        posterior: Gaussian,
        free_energy: float,
        *,
        like: Any = None,
    ) -> None:
        self.parameters_, self.prior_, self.posterior_ = table, prior, posterior
        self.free_energy_ = float(free_energy)
        self.source_names_ = list(getattr(like, "source_names_", []))
        self.signature_ = getattr(like, "signature_", None) or Signature.of({}, {})
        self.warnings_ = list(getattr(like, "warnings_", []))
        self._main_kinds = tuple(
            getattr(like, "main_kinds", getattr(like, "_main_kinds", ()))
        )
        # How far under its prior mean a log strength counts as removed.
        self._removal_depth = float(getattr(like, "_removal_depth", math.log(10)))
        # An estimator needs several starts just where its model is nonlinear.
        self._is_nonlinear = getattr(like, "_is_nonlinear", hasattr(like, "n_starts"))
        self._unlisted: list[str] = list(getattr(like, "_unlisted", []))
        # The fit before its estimator chose among terms, if it did so.
        self._unselected: StoredModel | None = None
        self._basis: SpectralBasis | None = getattr(like, "_basis", None)
        if hasattr(like, "mode_variance_"):
            self._basis = SpectralBasis(like.freqs_, like.modes_, like.mode_variance_)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} | {np.count_nonzero(self.prior_.sd)} free "
            f"parameters, free energy {self.free_energy_:.1f}>"
        )

    def _listed(self) -> FittedModel:
        unlisted = set(self._unlisted)
        view = FittedModel()
        rows = [row for row in self.parameters_ if row.name not in unlisted]
        view.parameters_, view.main_kinds = ParameterTable(rows), self._main_kinds
        view.prior_ = self.prior_.marginal(view.parameters_.names)
        view.posterior_ = self.posterior_.marginal(view.parameters_.names)
        return view

    def summary(self, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate the parameters.

        Parameters
        ----------
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            A row per parameter, with the columns of an estimator's summary.
        """
        return self._listed().summary(ci)

    def plot_parameters(
        self,
        kinds: str | Sequence[str] | None = None,
        *,
        ci: float = 0.9,
        show: bool = True,
    ) -> "Figure":
        """Plot estimates and their intervals against the priors.

        Parameters
        ----------
        kinds : str | list of str | None
            Kinds or names of parameters, ``"effect"`` for all effects, or ``"all"``.
            None shows the connections and the effects.
        ci : float
            The mass of the credible intervals.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each unit.
        """
        view = self._listed()
        view.summary = self.summary  # type: ignore[method-assign]
        return view.plot_parameters(kinds, ci=ci, show=show)


def plain_table(prior: Gaussian) -> ParameterTable:
    """Describe parameters of which only the names are known."""
    return ParameterTable(
        Parameter(name, link="identity", mean=mean, variance=sd**2)
        for name, mean, sd in zip(prior.names, prior.mean, prior.sd, strict=True)
    )


def as_stored(item: Any, what: str = "fit") -> StoredModel:
    """Take an estimator, a Pipeline that ends in one, or any prior and posterior."""
    fit = item.steps[-1][1] if getattr(item, "steps", None) else item
    if isinstance(fit, StoredModel):
        return fit
    if isinstance(fit, LaplaceResult):
        table = plain_table(fit.prior)
        return StoredModel(table, fit.prior, fit.posterior, fit.free_energy)
    if hasattr(fit, "_check_fitted"):
        fit._check_fitted()
    if not all(hasattr(fit, name) for name in ("prior_", "posterior_", "free_energy_")):
        raise TypeError(
            f"{what} must be a fitted model; got {type(item).__name__}. Read saved "
            "fits with read_dcm or read_spm_dcm, and take one model at a time."
        )
    table = getattr(fit, "parameters_", None) or plain_table(fit.prior_)
    model = StoredModel(table, fit.prior_, fit.posterior_, fit.free_energy_, like=fit)
    if parts := getattr(fit, "_group_fit", None):
        model._unselected = StoredModel(*parts, like=fit)
    return model


def with_all_terms(item: Any, what: str = "fit") -> StoredModel:
    """Undo an estimator's own selection: a term that it dropped is not a known zero."""
    model = as_stored(item, what)
    return model._unselected or model
