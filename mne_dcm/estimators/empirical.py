"""Priors from an earlier fit or from a group, which count no data twice."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_number
from .._logging import logger
from .._saveable import saveable
from ..inference import Gaussian
from ..inference.hierarchy import Likelihoods, fit_hierarchy
from ..models.empirical import Expectation, is_same_quantity
from ..models.parameters import ParameterTable
from .fitted import Estimate, FittedModel, Result
from .origins import Borrowed, Origin

if TYPE_CHECKING:
    from .base import BaseDCM

_BETWEEN_RECORDINGS = 1 / 16
# Of the earlier fits, the share whose searches may be unsettled without a warning.
_MOST_UNSETTLED = 0.25
_UNSETTLED = (
    "priors comes from searches that had not settled, so it passes on whichever optima "
    "they found. Results under it can be more confident and still depend on the seed. "
    "Raise budget or n_starts in the earlier fits."
)


@saveable
@dataclass(frozen=True)
class EarlierFit:
    """One fit's posterior, beside the ``prior`` that it had before any data."""

    table: ParameterTable
    prior: Gaussian
    posterior: Gaussian
    basis: Any
    origins: list[Origin]
    between_variance: float = _BETWEEN_RECORDINGS
    unsettled_share: float = 0.0

    @classmethod
    def of(cls, fit: FittedModel) -> "EarlierFit":
        """Keep what a later fit needs."""
        table, prior, origins = fit.parameters_, fit.prior_, [fit.origin()]
        if fit._borrowed is not None:
            table = fit._borrowed.own_table(table)
            prior, origins = table.prior(), origins + fit._borrowed.origins
        # The sign of an "abs" parameter is arbitrary.
        is_abs = np.array([row.link == "abs" for row in table])
        signs = np.where(is_abs & (fit.posterior_.mean < 0), -1.0, 1.0)
        prior, posterior = (
            Gaussian(signs * d.mean, np.outer(signs, signs) * d.cov, d.names)
            for d in (prior, fit.posterior_)
        )
        basis, share = fit.parameter_basis(), float(not fit.rival_optima().is_settled)
        return cls(table, prior, posterior, basis, origins, unsettled_share=share)

    @property
    def settings(self) -> ParameterTable:
        """The priors under which the earlier data were fitted."""
        return self.table

    def usable(self, data: Origin) -> list[int]:
        """Give the origins that may inform a fit to these data."""
        if any(origin.is_same(data) for origin in self.origins):
            raise ValueError(
                "priors comes from a fit to these same data, which would count twice. "
                "Use a fit to other data, or init=fit to start from it."
            )
        return list(range(len(self.origins)))

    def estimate(self, used: Sequence[int]) -> Estimate:
        """Predict a second recording, which differs from the mean as the first does."""
        prior, found, kept = self.prior, self.posterior, 1 / (1 + self.between_variance)
        mean = prior.mean + kept * (found.mean - prior.mean)
        cov = kept**2 * found.cov + (1 - kept**2) * prior.cov
        return Estimate(self.table, prior, Gaussian(mean, cov, prior.names), self.basis)


@saveable
@dataclass(frozen=True)
class EarlierGroup:
    """The subjects' likelihoods of the rows of ``table``, each with its origin."""

    table: ParameterTable
    likelihoods: Likelihoods
    settings: ParameterTable
    basis: Any
    origins: list[Origin]
    between_variance: float
    unsettled_share: float = 0.0

    def usable(self, data: Origin) -> list[int]:
        """Give the subjects that share nothing with these data."""
        used = [i for i, origin in enumerate(self.origins) if not origin.overlaps(data)]
        if not used:
            raise ValueError(
                "Every fit in the PEB given as priors shares data with this recording, "
                "which would count twice. Use a PEB that holds other recordings."
            )
        return used

    def estimate(self, used: Sequence[int]) -> Estimate:
        """Predict a subject from the ``used`` ones, with variances from them alone.

        No design enters. A prior that knew a subject's group would steer the search to
        an optimum that suits that group, and no division undoes that.
        """
        prior, size = self.table.prior(), len(self.table)
        model = fit_hierarchy(
            self.likelihoods.take(np.array(used)),
            np.ones((len(used), 1)),
            self.between_variance,
            np.ones(size, dtype=bool),
            np.array([bool(row.effect) for row in self.table]),
        )[0]
        cov = (model.cov + np.diag(model.variance)) * np.outer(prior.sd, prior.sd)
        density = Gaussian(prior.mean + prior.sd * model.mean, cov, prior.names)
        return Estimate(self.table, prior, density, self.basis)


@saveable
class EmpiricalPriors:
    """Priors that are learned from an earlier fit or from a group.

    Give it as ``priors`` to any of the four DCMs. ``priors=fit`` and ``priors=peb`` are
    short for it with its defaults. It is a small copy of what the source has learned,
    which later changes to the source leave alone.

    Parameters
    ----------
    source : fitted DCM | PEB
        A fit to other data, or a group model. A recording that the group holds gets its
        prior from the other subjects alone.
    parameters : str | list of str | None
        The names or kinds to carry over, ``"effect"`` for all effects of conditions, or
        ``"baseline"`` for all the rest. None carries every neural parameter. Gains,
        dipole moments and noise are always each recording's own.
    between_variance : float | None
        The variance expected between recordings, as a share of a parameter's prior
        variance. None is 1/16 for a fit, and a PEB's own setting, from which it
        estimates the actual variances.

    See Also
    --------
    mne_dcm.PEB : The group model, which divides these priors out of refitted subjects.
    mne_dcm.fit_many : Refits a whole group under them.

    Examples
    --------
    >>> import mne_dcm
    >>> first, second = (
    ...     mne_dcm.simulation.simulate_network(["A"], n_epochs=20, random_state=seed)
    ...     for seed in (0, 1)
    ... )
    >>> earlier = mne_dcm.CrossSpectralDCM(n_starts=1).fit(first)
    >>> priors = mne_dcm.EmpiricalPriors(earlier, parameters=["tau_e", "tau_i"])
    >>> later = mne_dcm.CrossSpectralDCM(priors=priors, n_starts=1).fit(second)
    >>> print(later.prior_.sd[0] < earlier.prior_.sd[0])
    True
    """

    def __init__(
        self,
        source: Any,
        *,
        parameters: str | Sequence[str] | None = None,
        between_variance: float | None = None,
    ) -> None:
        source = source[-1] if isinstance(source, Pipeline) else source
        if not isinstance(source, FittedModel) and not hasattr(source, "_as_earlier"):
            raise TypeError(
                "priors must be a dict by name or kind, a fit or a PEB; got "
                f"{source!r:.80}."
            )
        source._check_fitted()
        is_fit = isinstance(source, FittedModel)
        earlier = EarlierFit.of(source) if is_fit else source._as_earlier()
        if between_variance is not None:
            variance = check_number("between_variance", between_variance, above=0)
            earlier = replace(earlier, between_variance=variance)
        self._earlier: EarlierFit | EarlierGroup = earlier
        self._names = _chosen(earlier.table, parameters)

    def __repr__(self) -> str:
        return (
            f"<EmpiricalPriors | {len(self._names)} parameters, "
            f"from {len(self._earlier.origins)} recordings>"
        )


def _chosen(table: ParameterTable, keys: Any) -> list[str]:
    keys = [keys] if isinstance(keys, str) else keys
    rows = {
        index
        for key in (("baseline", "effect") if keys is None else keys)
        for index in (table.find(effect="") if key == "baseline" else table.select(key))
    }
    found = [table[index] for index in sorted(rows)]
    names = [row.name for row in found if row.variance and not row.describes_recording]
    if not names:
        raise ValueError(
            f"parameters={keys!r} chooses no free neural parameter. Gains, moments and "
            "noise are not carried over; see the source's summary() for the rest."
        )
    return names


def split_priors(priors: Any) -> tuple[EmpiricalPriors | None, Any]:
    """Separate the ``priors`` argument into what is learned and what is stated."""
    if priors is None or isinstance(priors, Mapping):
        return None, priors
    items = priors if isinstance(priors, list | tuple) else [priors]
    stated = [item for item in items if isinstance(item, Mapping)]
    learned = [
        item if isinstance(item, EmpiricalPriors) else EmpiricalPriors(item)
        for item in items
        if not isinstance(item, Mapping)
    ]
    if len(learned) > 1:
        raise ValueError(
            f"priors holds {len(learned)} fits or groups. Give one; to learn from "
            "several fits, give PEB().fit(fits)."
        )
    overrides = {key: value for item in stated for key, value in item.items()}
    return learned[0] if learned else None, overrides


def compact_priors(priors: Any) -> Any:
    """Put a small copy in the place of a fit or a group, for files and workers."""
    learned, stated = split_priors(priors)
    return priors if learned is None else [learned, stated] if stated else learned


def copy_priors(priors: Any) -> Any:
    """Copy the argument for a clone; results are replaced by a fit, never changed."""
    if isinstance(priors, list | tuple):
        return type(priors)(map(copy_priors, priors))
    is_result = isinstance(priors, Result | EmpiricalPriors)
    return copy.copy(priors) if is_result else copy.deepcopy(priors)


def invert_under_priors(new: Callable[[], "BaseDCM"], features: Any) -> "BaseDCM":
    """Fit a ``new`` estimator, whose ``invert`` sees priors that a table can take."""
    fit: Any = new()
    given = getattr(fit, "priors", None)
    learned, stated = split_priors(given)
    if learned is not None:
        return _invert_under(learned, stated, new, features)
    if stated is not given:
        fit.priors = stated
    fit.invert(features)
    if stated is not given:
        fit.priors = given
    return fit


def _invert_under(
    learned: EmpiricalPriors,
    stated: Mapping[str, Any],
    new: Callable[[], Any],
    features: Any,
) -> "BaseDCM":
    earlier, used = learned._earlier, None
    data = Origin(None, new()._fingerprint)
    # Data without a fingerprint show their signature only once they are fitted. If they
    # then prove to be a member of the group, they are fitted again.
    while used != (used := earlier.usable(data)):
        fit = new()
        (table, base, density, _), notes = fit.adopt(earlier.estimate(used), features)
        table = ParameterTable(row for row in table if row.name in learned._names)
        base, density = base.marginal(table.names), density.marginal(table.names)
        given, fit.priors = fit.priors, Expectation(table, base, density, stated)
        fit.invert(features)
        fit.priors, data = given, fit.origin()
    if (own := fit.parameters_.own) is None:
        raise TypeError(
            f"{type(fit).__name__} lost its empirical priors. Its invert must store "
            "the table that with_priors(self.priors) gives."
        )
    fit._borrowed = Borrowed(own, [earlier.origins[index] for index in used or ()])
    if isinstance(earlier, EarlierGroup):
        counts = len(fit._borrowed.origins), len(earlier.origins)
        logger.info("The priors come from %d of the group's %d fits.", *counts)
    if fit._borrowed.rests_on([data]):
        notes.append(
            "priors comes from a fit that shares some of these data. They count twice, "
            "so the intervals are too narrow and the evidence is too high. Use a fit "
            "to other data, or a PEB, which leaves them out."
        )
    notes += [_UNSETTLED] * (earlier.unsettled_share > _MOST_UNSETTLED)
    fit.warnings_ += notes + _other_settings(earlier.settings, own, stated)
    return fit


def _other_settings(
    earlier: ParameterTable, own: ParameterTable, stated: Mapping[str, Any]
) -> list[str]:
    """Warn of priors that were stated for the earlier fit, and are not for this."""
    known = dict(zip(earlier.names, earlier, strict=True))
    named, differing = {index for index, _ in own.assigned(stated)}, []
    for index, row in enumerate(own):
        other = known.get(row.name, row)
        is_ours = index in named or row.describes_recording or not row.variance
        if is_ours or not is_same_quantity(row, other):
            continue
        other = row.like(other)
        is_alike = np.allclose([row.mean, row.variance], [other.mean, other.variance])
        # The priors of signed parameters may follow each recording's band or scale.
        if not other.variance or row.link == "log" and not is_alike:
            differing.append(row.name)
    message = (
        f"The source of priors was fitted with other priors of {differing[:3]}, and "
        "only what its data said is carried over. To keep them, give "
        "priors=[source, {name: prior}]."
    )
    return [message] if differing else []
