"""Nested models, scored from the fit of a larger one."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_option
from .._logging import running, warn
from .._saveable import saveable
from ..estimators.fitted import FittedModel
from ..inference import Gaussian, SearchResult
from ..inference.reduction import MixtureReduction, Reduction
from ..models.parameters import ParameterTable
from .selecting import is_absent, is_removed, is_strength, joins_sources, select
from .stored import StoredModel, as_stored
from .subjects import listed

# In simulations of the four DCMs, reduction and refitting reached different verdicts
# only past this strain, and where the reduction's own was short of decisive.
_MAX_STRAIN, DECISIVE = 20.0, 10.0
# The nats by which a correction may move a factor, and those that settle for less.
_MAX_SHIFT, _SUPPORTED = 1.0, 3.0
REFIT = "Fit the smaller model too, and use compare_models."


def reduce_model(
    fit: Any,
    *,
    off: Any = None,
    priors: Mapping[str, Any] | None = None,
    refit: bool | str = "auto",
) -> "ReducedModel":
    """Give the posterior and evidence of a nested model, as a rule with no new fit.

    This is Bayesian model reduction :footcite:p:`FristonEtAl2016`. A nested model is
    the fitted one with some parameters switched off, or with narrower priors.

    Parameters
    ----------
    fit : fitted model
        The larger model.
    off : str | list | dict | None
        What to switch off: names of parameters, kinds (``"backward"``), connections
        (``"A -> B"``, with the effects on them), effects (``"closed"``, or
        ``"effect"`` for all), or one effect on a connection (``"A -> B [closed]"``,
        or ``{"closed": ["A -> B"]}``). Connections, inputs and effects become zero.
        Any other parameter is fixed at its prior mean.
    priors : dict | None
        New priors, as the estimators take them. ``{"backward": {"variance": 0}}``
        fixes connections at their prior strength, which is not to remove them.
    refit : "auto" | bool
        Whether to fit the nested model to the data that ``fit`` holds, which an
        :class:`InducedDCM` and a :class:`PhaseDCM` can do. ``"auto"`` does so where
        the verdict is in doubt.

    Returns
    -------
    ReducedModel
        The nested model.

    See Also
    --------
    mne_dcm.search_models : Tries many reductions.
    mne_dcm.compare_models : Compares models that were each fitted.

    Notes
    -----
    The result is exact for a linear model. For a DCM it is close where little changes,
    and can be far off for a connection or effect that the data need: other parameters
    may seem able to make up for it when they are not. Where the verdict is in doubt and
    there is no refit, a warning says so. Use reduction to screen models, and fit both
    to quote a Bayes factor. The verdict is in doubt, too, where it depends on a
    :class:`PhaseDCM`'s correction for its filter.

    Each of a fit's rival optima is reduced, and they are weighed anew.

    A neural-mass connection is estimated as a logarithm, which has no zero: its removal
    is scored at a tenth of its prior strength (for SPM's files, at SPM's own 2%).

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dcm
    >>> from mne_dcm.simulation import simulate_network
    >>> epochs = simulate_network(["A", "B"], forward={"A -> B": 100}, n_epochs=20)
    >>> full = mne_dcm.CrossSpectralDCM(forward=["A <-> B"], n_starts=1).fit(epochs)
    >>> print(mne_dcm.reduce_model(full, off="A -> B").log_bayes_factor_ < -3)
    True
    """
    check_option("refit", refit, ("auto", True, False))
    model, estimator = as_stored(fit), _refitter(fit)
    if refit and refit != "auto" and estimator is None:
        raise ValueError(
            "refit=True needs an InducedDCM or a PhaseDCM that holds its features, "
            f"which other fits and files of version 1 do not. {REFIT}"
        )
    rows, changes = [], [priors] if priors is not None else []
    if isinstance(model, ReducedModel):
        # From the full fit again, so that two steps give what one would.
        rows = [model.prior_.index(name) for name in model.off_]
        changes, model = model._priors + changes, model._full
    with running(None):
        reduced = ReducedModel(model, rows + select_off(model, off), changes)
        if estimator is not None:
            reduced._estimator = estimator
            if not reduced.reliable_ if refit == "auto" else refit:
                reduced._adopt(estimator.refit_nested(reduced.parameters_))
    warn(*reduced.warnings_)
    return reduced


def _refitter(fit: Any) -> FittedModel | None:
    """Give the estimator that can fit nested models, safe from a later ``fit``."""
    fit = fit[-1] if isinstance(fit, Pipeline) else fit
    if isinstance(fit, ReducedModel):
        return fit._estimator
    return copy.copy(fit) if isinstance(fit, FittedModel) and fit.can_refit else None


def select_off(model: StoredModel, keys: Any) -> list[int]:
    """Give the rows to switch off, but none of which the meaning is unknown."""
    rows, names = select(model, keys), model.parameters_.names
    if unknown := [names[row] for row in rows if names[row] in model._unnamed]:
        raise ValueError(
            f"The meaning of {listed(unknown, 3)} in this model is unknown, and so is "
            "the value that switches it off. State that value with reduce_model's "
            "priors={name: (value, 0)}."
        )
    return rows


@saveable
class ReducedModel(StoredModel):
    """The result of :func:`reduce_model`, which is the way to make one.

    Attributes
    ----------
    prior_, posterior_ : mne_dcm.inference.Gaussian
        Over the same parameters as the full model's; those that are off have no
        variance. ``summary()`` shows a removed connection as zero.
    free_energy_ : float
        The log evidence.
    log_bayes_factor_ : float
        That less the full model's: positive where the nested model is better.
    off_ : list of str
        The parameters that are off, with the delays and effects of removed connections.
    reliable_ : bool
        False where a fit of the nested model might reverse the verdict.
    refitted_ : bool
        Whether the results come from a fit of the nested model.
    warnings_ : list of str
        The full model's warnings, and one more if this is not reliable.
    optima_ : pandas.DataFrame
        The ``free_energy`` and ``weight`` of each optimum in the posterior.
    free_energy_error_ : float
        The error that the search leaves in the evidence, in nats; NaN if unknown.
    parameters_ : mne_dcm.extending.ParameterTable
        The names, units and priors of the parameters.
    signature_ : mne_dcm.extending.Signature
        What identifies the data, so that only fits to the same data are compared.
    source_names_ : list of str
        The sources.

    See Also
    --------
    mne_dcm.reduce_model : Makes it.
    mne_dcm.compare_models : Takes it as it takes a fit.
    """

    refitted_ = False
    _estimator: FittedModel | None = None

    def __init__(
        self,
        full: StoredModel,
        off: Iterable[int],
        priors: Iterable[Mapping[str, Any]] = (),
    ) -> None:
        self._full = full
        self._priors: list[Mapping[str, Any]] = copy.deepcopy(list(priors))
        table = full.parameters_
        for change in self._priors:
            table = table.with_priors(change)
        rows = with_dependents(full, off)
        reduction = MixtureReduction(full.prior_, full.components())
        scored = scoring_prior(full, table, rows)
        components, change_in_evidence = reduction(scored)
        strain = sum(
            weight * part.strain(density)
            for part, (weight, density) in zip(reduction.parts, components, strict=True)
        )
        is_strained = full.is_nonlinear and strain > _MAX_STRAIN
        table = _switch_off(table, rows)
        # The logarithm of a removed strength must not read as its full default.
        table = table.with_moments(scored.mean, np.array([r.variance for r in table]))
        prior = _prior_of(full, table)
        if full._borrowed is not None:
            table = table.under(prior, full._borrowed.own_table(table))
        for _, density in components:
            density.mean[rows] = prior.mean[rows]
        free_energy = full.free_energy_ + change_in_evidence
        super().__init__(table, prior, prior, free_energy, like=full)
        self._set_components(components, full.free_energy_error_)
        self.log_bayes_factor_ = change_in_evidence
        self.off_ = [table[row].name for row in rows]
        doubt = _doubt(full, scored, change_in_evidence, is_strained)
        self.reliable_ = not doubt
        if doubt:
            what = f"without {listed(self.off_, 2)}" if rows else "under the new priors"
            self.warnings_.append(
                f"The log Bayes factor of {change_in_evidence:.1f} {what} may be far "
                f"off: {doubt}. {REFIT}"
            )

    def _adopt(self, found: SearchResult) -> None:
        """Replace what the reduction gave by a fit of the nested model."""
        result = found.result
        self.posterior_, self._optima = result.posterior, found.optima
        self.free_energy_, self.refitted_ = float(result.free_energy), True
        self.log_bayes_factor_ = self.free_energy_ - self._full.free_energy_
        self.reliable_ = bool(result.converged and found.optima.is_settled)
        self.warnings_ = list(self._full.warnings_)
        if not self.reliable_:
            self.warnings_.append(
                "The fit of the nested model did not settle, so its log Bayes factor "
                f"of {self.log_bayes_factor_:.1f} may be too low. Raise max_iter or "
                "n_starts in the full model."
            )


def _doubt(full: StoredModel, prior: Gaussian, change: float, is_strained: bool) -> str:
    """Say why a fit under ``prior`` might give another verdict, if it might."""
    if is_strained and not change < -DECISIVE:
        return (
            "other parameters make up for the change by moving further than the fit's "
            "approximation holds"
        )
    if full._uncorrected is not None:
        # A correction widens the posterior and leaves the evidence, so the corrected
        # one understates what is real. The other takes the filter's artefacts for real.
        other = Reduction(full.prior_, full._uncorrected)(prior)[1]
        low, high = sorted([change, other])
        if high - low > _MAX_SHIFT and high > -DECISIVE and low < _SUPPORTED:
            return f"it is {other:.1f} before the correction for the filter"
    return ""


def with_dependents(model: StoredModel, off: Iterable[int]) -> list[int]:
    """Add tied rows, and the delays and effects with no positive strength to act on."""
    table = model.parameters_
    rows = {tied for index in off for tied in table.tied_to(index)}
    gone: set[tuple[str, ...]] = set()
    left: set[tuple[str, ...]] = set()
    signed = set()
    for index, row in enumerate(table):
        key = row.source, row.target, row.kind, row.detail
        if row.link == "log" and is_strength(row) and not is_removed(row):
            (gone if index in rows else left).update([key, key[:3], key[:2]])
        elif joins_sources(row) and row.kind != "delay" and not row.effect:
            signed.update([] if is_absent(row) else [key])
    gone -= left
    for index, row in enumerate(table):
        key = row.source, row.target, row.kind, row.detail
        lacks_strength = row.effect and (key in gone or key[:3] in gone)
        is_cut = joins_sources(row) and key[:2] in gone and key not in signed
        if lacks_strength or is_cut:
            rows.add(index)
    return sorted(index for index in rows if not is_absent(table[index]))


def _switch_off(table: ParameterTable, off: list[int]) -> ParameterTable:
    rows = list(table)
    cut = _cut_pairs(table, off)
    for index in off:
        row = replace(rows[index], variance=0.0)
        if is_strength(row) or (row.source, row.target) in cut:
            row = (
                replace(row, scale=0.0) if row.link == "log" else replace(row, mean=0.0)
            )
        rows[index] = row
    return ParameterTable(rows)


def _cut_pairs(table: ParameterTable, off: list[int]) -> set[tuple[str, str]]:
    """Give the pairs of sources of which every row is off."""
    rows = {i: r for i, r in enumerate(table) if joins_sources(r) and not is_absent(r)}
    pairs = {(row.source, row.target) for row in rows.values()}
    return pairs - {(rows[i].source, rows[i].target) for i in rows.keys() - set(off)}


def _prior_of(full: StoredModel, table: ParameterTable) -> Gaussian:
    """Give the table's means and variances, with the full prior's correlations."""
    sd, before = np.sqrt([row.variance for row in table]), full.prior_.sd
    is_free = before > 0
    ratio = np.divide(sd, before, out=np.zeros(len(sd)), where=is_free)
    cov = full.prior_.cov * np.outer(ratio, ratio) + np.diag(sd**2 * ~is_free)
    return Gaussian([row.mean for row in table], cov, full.prior_.names)


def scoring_prior(full: StoredModel, table: ParameterTable, off: list[int]) -> Gaussian:
    """Give the nested model's prior, with a faint connection for a removed one.

    A logarithm has no zero, and the further the fit's Gaussian is stretched the less
    it holds. Nor can the strength be taken as linear: a gain would then make up for it.
    """
    switched = _switch_off(table, off)
    prior = _prior_of(full, switched)
    for index in off:
        if is_removed(switched[index]) and is_strength(table[index]):
            faint = full.prior_.mean[index] - full._removal_depth
            # A strength that is fitted as fainter still is linear, and zero one below.
            prior.mean[index] = min(faint, full.posterior_.mean[index] - 1)
    return prior
