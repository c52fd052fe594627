"""A search over the models that are nested in a fit."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_option
from .._logging import Verbose, progress, running, warn
from .._saveable import saveable
from ..inference.reduction import MixtureReduction, search_switches
from .comparison import ModelComparison
from .contrasts import check_contrasts
from .errors import EvidenceErrors
from .evidence import Evidence, read_evidence
from .reduction import (
    DECISIVE,
    REFIT,
    ReducedModel,
    scoring_prior,
    select_off,
    with_dependents,
)
from .selecting import as_keys, is_removed, joins_sources
from .stored import StoredModel, with_all_terms
from .subjects import labels, listed

_N_CHECKED = 8


@saveable
@dataclass(frozen=True)
class NestedModels:
    """One subject's reductions, made on demand because there are hundreds."""

    full: StoredModel
    off: list[list[int]]

    def __getitem__(self, model: int) -> ReducedModel:
        return ReducedModel(self.full, self.off[model])


def search_models(
    fits: Any, *, switches: Any = None, method: str = "fixed", verbose: Verbose = None
) -> ModelComparison:
    """Find the best of the models that are nested in a fitted one, with no new fit.

    Each nested model is scored by Bayesian model reduction
    :footcite:p:`FristonEtAl2016`.

    Up to eight switches are tried in every combination. With more, a greedy search
    finds the best setting, around which the eight least certain are tried in every
    combination and the others one at a time.

    Parameters
    ----------
    fits : fitted model | list | dict
        The full model, for one subject or for each.
    switches : list | dict | None
        What may be switched off. Each item is one switch, in any form that ``off`` of
        :func:`reduce_model` takes; a dict names its switches. By default every
        connection is a switch, and so is each effect on each connection.
    method : "fixed" | "random"
        As in :func:`compare_models`. The search follows the evidence summed over
        subjects in either case.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    ModelComparison
        The models, best first, named ``"full"`` or by what they are without.
        ``get_model()`` gives the best and ``average()`` their average. A warning names
        the leading models for which :func:`reduce_model` would give one.

    See Also
    --------
    mne_dcm.reduce_model : Scores one nested model.
    mne_dcm.PEB.prune : Does the same for the effects of a group.

    References
    ----------
    .. footbibliography::
    """
    check_option("method", method, ["fixed", "random"])
    with running(verbose):
        given = read_evidence({"full": fits})
        if given.fits is None:
            raise TypeError("search_models needs fitted models, and not numbers.")
        models = [with_all_terms(row[0]) for row in given.fits]
        given.warnings += check_contrasts(given.table.index.tolist(), models)
        named = _name_switches(models[0], switches)
        subjects = [_Subject(model, list(named.values())) for model in models]
        with progress(None, "Searching models") as bar:

            @functools.cache
            def pooled(setting: tuple[bool, ...]) -> float:
                bar.update()
                return sum(subject.log_evidence(setting) for subject in subjects)

            settings = search_switches(pooled, len(named))
        # Settings that differ in an effect on a removed connection are one model.
        distinct = {subjects[0].off(s): s for s in sorted(settings, key=sum)}
        settings = sorted(distinct.values(), key=pooled, reverse=True)
        table = pd.DataFrame(
            [[subject.log_evidence(s) for s in settings] for subject in subjects],
            given.table.index,
            labels((_model_name(list(named), s) for s in settings), "model"),
        )
        nested = [
            NestedModels(subject.full, [list(subject.off(s)) for s in settings])
            for subject in subjects
        ]
        # Another search would give every reduction another fit to start from.
        search = np.repeat(given.errors.search, len(settings), axis=1)
        errors = replace(EvidenceErrors.unknown(table.shape), search=search)
        notes = given.warnings + _doubts(table, nested)
        evidence = Evidence(table, errors, nested, notes)
        warn(*evidence.warnings)
        return ModelComparison(evidence, method, None, np.random.default_rng(0))


def _doubts(table: pd.DataFrame, nested: list[NestedModels]) -> list[str]:
    """Name the leading models whose reduction is not reliable in some subject."""
    pooled = table.sum().iloc[:_N_CHECKED]
    names = [
        name
        for model, name in enumerate(pooled.index[pooled > pooled.max() - DECISIVE])
        if not all(subject[model].reliable_ for subject in nested)
    ]
    message = (
        f"The evidence of {listed(names, 2)} may be far off: the fit's approximation "
        f"does not hold for so different a model. {REFIT}"
    )
    return [message] if names else []


class _Subject:
    """Scores the settings of the switches for one fit."""

    def __init__(self, full: StoredModel, switches: list[Any]) -> None:
        self.full, self._rows = full, [select_off(full, keys) for keys in switches]
        self._reduction = MixtureReduction(full.prior_, full.components())
        self._scores: dict[tuple[int, ...], float] = {}

    def off(self, setting: tuple[bool, ...]) -> tuple[int, ...]:
        pairs = zip(self._rows, setting, strict=True)
        rows = [row for rows, is_on in pairs if not is_on for row in rows]
        return tuple(with_dependents(self.full, rows))

    def log_evidence(self, setting: tuple[bool, ...]) -> float:
        if (off := self.off(setting)) not in self._scores:
            prior = scoring_prior(self.full, self.full.parameters_, list(off))
            self._scores[off] = self.full.free_energy_ + self._reduction(prior)[1]
        return self._scores[off]


def _name_switches(model: StoredModel, switches: Any) -> dict[str, Any]:
    named: dict[str, Any] = {}
    if isinstance(switches, Mapping):
        named = {str(name): keys for name, keys in switches.items()}
    elif switches is not None:
        named = {str(keys): keys for keys in as_keys(switches)}
    else:
        for row in model.parameters_:
            pair = (row.source, row.target or row.source)
            if not row.variance or is_removed(row) or not row.source:
                continue
            if row.effect:
                named[f"{pair[0]} -> {pair[1]} [{row.effect}]"] = {row.effect: [pair]}
            elif joins_sources(row):
                named[f"{pair[0]} -> {pair[1]}"] = [pair]
    if not named:
        raise ValueError(
            "There is nothing to switch off. Fit a model with connections or effects, "
            "or name parameters in switches."
        )
    return named


def _model_name(switches: list[str], setting: tuple[bool, ...]) -> str:
    off = [name for name, is_on in zip(switches, setting, strict=True) if not is_on]
    return f"without {', '.join(off)}" if off else "full"
