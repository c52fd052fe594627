"""What a group model takes from the subjects' fits, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._saveable import saveable
from ..estimators.empirical import EarlierGroup
from ..estimators.origins import Borrowed
from ..features.base import Signature
from ..inference import Gaussian
from ..inference.hierarchy import Hierarchy, Likelihoods, fit_hierarchy
from ..inference.reduction import MixtureReduction
from ..models.parameters import Parameter, ParameterTable
from .design import INTERCEPT, LEVEL_SEPARATOR
from .matching import common_table, match
from .selecting import as_keys, is_removed, select
from .stored import StoredModel, split_optima
from .subjects import listed


@saveable
@dataclass(frozen=True)
class FirstLevel:
    """The subjects' models, and their likelihoods of the group's parameters.

    ``table`` holds those parameters, with the prior of their group mean. Covariates act
    on the first ``n_chosen``; the rest are only pooled. ``slow`` is None for subjects.
    For windows it holds the courses along which their parameters wander.
    """

    subjects: list[Any]
    models: list[StoredModel]
    table: ParameterTable
    n_chosen: int
    likelihoods: Likelihoods
    slow: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        subjects: list[Any],
        models: list[StoredModel],
        keys: Any,
        *,
        missing: str,
        pool: bool,
    ) -> "FirstLevel":
        """Choose parameters, and match them by name across subjects."""
        chosen = _choose(models, keys)
        others = _poolable(models) - chosen if pool else set()
        repeats = _tied_repeats(models, chosen, others)
        chosen, others = chosen - repeats, others - repeats
        table = ParameterTable(
            [*common_table(models, chosen), *common_table(models, others)]
        )
        matches = [match(model, table, free_only=True) for model in models]
        means, variances = np.full((2, len(models), len(table)), np.nan)
        for index, found in enumerate(matches):
            means[index, found.shared] = found.prior.mean
            variances[index, found.shared] = found.prior.sd**2
            lacking = [name for name in table.names if name not in found.prior.names]
            if lacking and missing == "raise":
                raise ValueError(
                    f"Subject {subjects[index]!r} lacks {listed(lacking, 3)}. Fit one "
                    "model to all, choose other parameters, or pass missing='skip' to "
                    "use the subjects that have them."
                )
        # Where priors follow each subject's data, the group's must cover them all.
        centres = np.nanmean(means, axis=0)
        spreads = np.nanmean(variances, axis=0) + np.nanvar(means, axis=0)
        table = table.with_moments(centres, spreads)
        try:
            optima = [_over_optima(model, table) for model in models]
            pairs = [(prior, posterior) for prior, posterior, _ in optima]
            between = [spread for *_, spread in optima]
            likelihoods = Likelihoods.of(pairs, table.prior(), between)
        except np.linalg.LinAlgError:
            raise ValueError(
                "In some subject the parameters are perfectly correlated. Choose only "
                "one of each tied pair, and pass others='independent'."
            ) from None
        return cls(subjects, models, table, len(chosen), likelihoods)

    @property
    def chosen(self) -> ParameterTable:
        """The parameters on which covariates act."""
        return ParameterTable(self.table.rows[: self.n_chosen])

    def chosen_effects(self, n_covariates: int) -> np.ndarray:
        """Find the chosen parameters' among the raveled effects on all of them."""
        places = np.arange(n_covariates * len(self.table)).reshape(n_covariates, -1)
        return places[:, : self.n_chosen].ravel()

    def effect_mask(
        self, n_covariates: int, kept: np.ndarray | bool = True
    ) -> np.ndarray:
        """Mark the effects that exist: the others' means, and the chosen ``kept``."""
        mask = np.arange(n_covariates * len(self.table)) < len(self.table)
        mask[self.chosen_effects(n_covariates)] = kept
        return mask

    def fit(
        self,
        design: np.ndarray,
        expected_variance: float,
        rows: np.ndarray | None = None,
    ) -> tuple[Hierarchy, float, bool]:
        """Fit a scaled design to all subjects, or to those in ``rows``."""
        likelihoods = self.likelihoods if rows is None else self.likelihoods.take(rows)
        # Subjects may differ widely at baseline and still respond alike.
        classes = np.array([_is_change(row) for row in self.table])
        kept = self.effect_mask(design.shape[1])
        slow = self.slow if rows is None or self.slow is None else self.slow[rows]
        return fit_hierarchy(
            likelihoods, design, expected_variance, kept, classes, slow
        )

    def as_earlier(self, expected_variance: float) -> EarlierGroup:
        """Keep what a fit needs to take its priors from this group."""
        first, origins = self.models[0], [model.origin() for model in self.models]
        facts = first.parameters_, first.parameter_basis(), origins, expected_variance
        unsettled = [not model.rival_optima().is_settled for model in self.models]
        share = float(np.mean(unsettled))
        return EarlierGroup(self.table, self.likelihoods, *facts, share)

    def signature(self) -> Signature:
        """Sign the fits, whatever their order: group models of them can be compared."""
        parts = {
            "evidence": np.sort([np.arcsinh(m.free_energy_) for m in self.models]),
            "means": np.sort(
                [np.arcsinh(m.posterior_.mean).sum() for m in self.models]
            ),
        }
        return Signature.of({"level": "group"}, parts)

    def update(self, subject: int, mean: np.ndarray, cov: np.ndarray) -> StoredModel:
        """Give a subject's model under a new prior, in the likelihoods' coordinates.

        The other parameters keep their prior given the chosen ones.
        """
        model, group = self.models[subject], self.table.prior()
        found = match(model, self.table, free_only=True)
        sd = group.sd[found.shared]
        mean = (
            group.mean[found.shared] + sd * mean[found.shared] - found.offset
        ) / found.gain
        cov = cov[np.ix_(found.shared, found.shared)] * np.outer(*[sd / found.gain] * 2)
        old, block = model.prior_, np.ix_(found.own, found.own)
        slopes = np.linalg.solve(old.cov[block], old.cov[found.own]).T
        prior = Gaussian(
            old.mean + slopes @ (mean - old.mean[found.own]),
            old.cov + slopes @ (cov - old.cov[block]) @ slopes.T,
            old.names,
        )
        reduction = MixtureReduction(old, model.components())
        for part in reduction.parts:
            part.limit_to_prior()
        components, change = reduction(prior)
        table = model.parameters_.with_moments(prior.mean, prior.sd**2)
        new = StoredModel(table, prior, prior, model.free_energy_ + change, like=model)
        new._set_components(components, model.free_energy_error_)
        others = [m.origin() for i, m in enumerate(self.models) if i != subject]
        new._borrowed = Borrowed(model.parameters_, others)
        return new


def _is_change(row: Parameter) -> bool:
    """Say whether a row is the effect of a condition, or of a lower level's design."""
    covariate, is_of_group, _ = row.kind.partition(LEVEL_SEPARATOR)
    return bool(row.effect or is_of_group and covariate != INTERCEPT)


def _over_optima(
    model: StoredModel, table: ParameterTable
) -> tuple[Gaussian, Gaussian, np.ndarray]:
    """Give the prior, the optima's mean posterior, and the covariance between them.

    The weights stay the subject's own. Were the group to choose among the optima, its
    result would hang on which of them each search happened to find.
    """
    parts, shares = zip(*split_optima(model), strict=True)
    weights = np.divide(shares, sum(shares))
    matches = [match(part, table, free_only=True) for part in parts]
    means = np.array([found.posterior.mean for found in matches])
    covs = np.array([found.posterior.cov for found in matches])
    prior, offsets = matches[0].prior, means - weights @ means
    if len(parts) == 1:
        return prior, matches[0].posterior, 0 * covs[0]
    # Averaging precisions keeps a direction narrow if any optimum informs it. One as
    # wide as the prior would, divided by that, turn a small move into a huge pull.
    within = np.linalg.inv(np.tensordot(weights, np.linalg.inv(covs), 1))
    between = np.tensordot(weights, covs, 1) - within + offsets.T * weights @ offsets
    return (
        prior,
        Gaussian(weights @ means, (within + within.T) / 2, prior.names),
        between,
    )


def _choose(models: Sequence[StoredModel], keys: Any) -> set[str]:
    """Give the names of the free parameters that the keys mean, in any subject."""
    rows = {
        name: row
        for model in models
        for name, row in zip(model.prior_.names, model.parameters_, strict=True)
        if row.variance and not is_removed(row)
    }
    if keys is None:
        kinds = {kind for model in models for kind in model.main_kinds} - {"delay"}
        names = [name for name, row in rows.items() if row.effect or row.kind in kinds]
        names = names or list(rows)
    else:
        table = ParameterTable(rows.values())
        names = [
            table[index].name for index in select(union_model(models, table), keys)
        ]
    if not names:
        raise ValueError(
            f"parameters={as_keys(keys)} chooses nothing that the fits estimate. See "
            "their summary()."
        )
    return set(names)


def _tied_repeats(
    models: Sequence[StoredModel], chosen: set[str], others: set[str]
) -> set[str]:
    """Give the parameters that every subject ties to another, best to a chosen one."""
    found = []
    for model in models:
        names = [n for n in model.prior_.names if n in chosen]
        prior = model.prior_.marginal(
            names + [n for n in model.prior_.names if n in others]
        )
        is_tied = prior.cov > (1 - 1e-9) * np.outer(prior.sd, prior.sd)
        is_repeat = np.tril(is_tied, -1).any(axis=1)
        found.append(
            {name for name, yes in zip(prior.names, is_repeat, strict=True) if yes}
        )
    return set.intersection(*found)


def _poolable(models: Sequence[StoredModel]) -> set[str]:
    """Give the neural parameters that every subject estimates, and in the same way."""
    forms = [
        {
            (row.name, row.link, row.unit)
            for row in model.parameters_
            if row.variance and not is_removed(row) and not row.describes_recording
        }
        for model in models
    ]
    return {name for name, _, _ in set.intersection(*forms)}


def union_model(models: Sequence[StoredModel], table: ParameterTable) -> StoredModel:
    """Wrap a table of the group's parameters, so that they can be selected."""
    model = StoredModel(table, table.prior(), table.prior(), 0.0)
    model.source_names_ = list({name: 0 for m in models for name in m.source_names_})
    return model
