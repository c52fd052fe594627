"""Bayesian model averaging."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._checks import check_ci
from .._logging import warn
from .._saveable import saveable
from ..estimators.fitted import is_informed
from ..features.base import Signature
from ..inference import Gaussian
from ..inputs.conditions import Contrasts
from .matching import Match, common_table, match
from .selecting import is_strength
from .stored import StoredModel, in_common_basis, split_optima

_N_DRAWS = 10_000


@saveable
@dataclass(frozen=True)
class Mixture:
    """One subject's marginals, (n_models, n_parameters), and the models' weights."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    is_present: np.ndarray


@saveable
class AveragedModel(StoredModel):
    """The result of :meth:`ModelComparison.average`, which is the way to make one.

    Attributes
    ----------
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The means and covariances of the mixture. A positive parameter is estimated as a
        logarithm, so there they hold given that it is present; ``summary()`` allows
        for its absence.
    presence_ : pandas.Series
        The probability that the model has each connection or effect, or estimates each
        other parameter, averaged over subjects.
    modes_ : ndarray, shape (n_freqs, n_modes) | None
        For induced responses, the spectral modes that the parameters refer to.
    free_energy_ : float
        The log evidence of the averaged models together, under fixed effects.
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
    warnings_ : list of str
        The warnings of the fits that it comes from.

    See Also
    --------
    mne_dcm.compare_models : Weighs the models that are averaged.
    mne_dcm.PEB : Estimates that generalise to a population.
    """

    def __init__(
        self,
        subjects: Sequence[Sequence[tuple[StoredModel, float]]],
        evidence: float,
        warnings: Sequence[str] = (),
        repeated: Sequence[str] = (),
    ) -> None:
        models, self.modes_, notes = in_common_basis(
            [model for subject in subjects for model, _ in subject]
        )
        notes = [*warnings, *notes]
        aligned = iter(models)
        subjects = [
            [
                (part, weight * share)
                for _, weight in subject
                for part, share in split_optima(next(aligned))
            ]
            for subject in subjects
        ]
        table = common_table(models)
        strengths = np.array([is_strength(row) for row in table])
        # A signed strength that is absent is a known zero; anything else is unknown.
        is_signed = strengths & [row.link != "log" for row in table]
        n_informative = np.zeros(len(table))
        self._mixtures, moments, presence = [], [], np.zeros(len(table))
        for subject in subjects:
            weights = np.array([weight for _, weight in subject])
            weights /= weights.sum()
            # A subject without the trials of a category says nothing of its effect.
            is_unseen = np.array(
                [
                    any(model.contrasts.lacks_level(row.effect) for model, _ in subject)
                    for row in table
                ]
            )
            is_zero = is_signed & ~is_unseen
            n_informative += ~is_unseen
            matches = [match(model, table, free_only=False) for model, _ in subject]
            means, sds = np.zeros((2, len(matches), len(table)))
            is_present = np.tile(is_zero, (len(matches), 1))
            for index, found in enumerate(matches):
                means[index, found.shared] = found.posterior.mean
                sds[index, found.shared] = found.posterior.sd
                is_present[index, found.shared] = True
                is_set = ~is_zero[found.shared] | (found.prior.mean != 0)
                has = (found.prior.sd > 0) | is_set & strengths[found.shared]
                presence[found.shared[has]] += weights[index]
            self._mixtures.append(Mixture(weights, means, sds, is_present))
            moments.append(
                [
                    _moments(matches, self._mixtures[-1], of)
                    for of in ("prior", "posterior")
                ]
            )
        shares = np.array([m.weights @ m.is_present for m in self._mixtures])
        prior, posterior = (
            _pool([pair[which] for pair in moments], shares, table.names)
            for which in (0, 1)
        )
        table = table.with_moments(prior.mean, prior.sd**2)
        super().__init__(table, prior, posterior, evidence, like=models[0])
        self.source_names_ = list({n: 0 for m in models for n in m.source_names_})
        self._unlisted = list(set.intersection(*(set(m._unlisted) for m in models)))
        self._unnamed = list({name: 0 for m in models for name in m._unnamed})
        parts = [model.contrasts for model in models]
        self._contrasts = Contrasts(
            {
                column: list({n: 0 for p in parts for n in p.levels.get(column, [])})
                for part in parts
                for column in part.levels
            },
            {effect: text for p in parts for effect, text in p.baselines.items()},
        )
        # The comparison has raised those of the fits already.
        self.warnings_ = [*repeated, *notes]
        warn(*notes)
        if len(subjects) > 1:
            probes = [subject[0][0].signature_.probes for subject in subjects]
            self.signature_ = Signature(
                self.signature_.settings, np.sum(probes, axis=0)
            )
        self._presence = np.minimum(presence / np.maximum(n_informative, 1), 1.0)

    @property
    def presence_(self) -> pd.Series:
        """The probability that the model has each parameter."""
        return pd.Series(self._presence, self.prior_.names, name="presence")

    def summary(self, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate the averaged parameters in physical units.

        Parameters
        ----------
        ci : float
            The mass of the credible intervals, which are those of the mixture.

        Returns
        -------
        pandas.DataFrame
            The columns of an estimator's summary, and ``presence``. A connection or an
            effect is zero in the models that lack it; a delay is averaged over the
            models that have it. ``probability`` is that of being present, and on the
            side of the prior mean on which the estimate lies.
        """
        tail = (1 - check_ci(ci)) / 2
        records = self.parameters_.describe(self.posterior_, ci)
        draws = self._draws()
        for index, (row, record) in enumerate(
            zip(self.parameters_, records, strict=True)
        ):
            theta, share = self._mean_of(index, draws)
            values = row.to_physical(theta[share > 0] if share.any() else theta)
            if row.link == "log" and is_strength(row):
                values = share * row.to_physical(theta)
                record["mean"] *= self._presence[index]
            record["lower"], record["upper"] = np.quantile(values, [tail, 1 - tail])
            if row.variance:
                side = np.sign(self.posterior_.mean[index] - row.mean)
                is_beyond = side * (theta - row.mean) > 1e-12
                record["probability"] = np.mean(is_beyond & (share > 0))
            record["presence"] = self._presence[index]
        table = pd.DataFrame(records)
        table["informed"] = is_informed(self.prior_, self.posterior_)
        return table[~table["name"].isin(self._unlisted)].reset_index(drop=True)

    def _draws(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Draw each subject's models and standard normal noise, for all parameters."""
        rng = np.random.default_rng(0)
        # Evenly spread draws, shuffled, leave far less noise than independent ones.
        levels = (np.arange(_N_DRAWS) + 0.5) / _N_DRAWS
        noise, draws = ndtri(levels), []
        for mixture in self._mixtures:
            edges = np.cumsum(mixture.weights)[:-1]
            models = np.searchsorted(edges, rng.permutation(levels))
            draws.append((models, rng.permutation(noise)))
        return draws

    def _mean_of(
        self, index: int, draws: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give a parameter's mean over the subjects that have it, and their share."""
        total, count = np.zeros((2, _N_DRAWS))
        for mixture, (models, noise) in zip(self._mixtures, draws, strict=True):
            total += mixture.means[models, index]
            total += mixture.sds[models, index] * noise
            count += mixture.is_present[models, index]
        return total / np.maximum(count, 1), count / len(self._mixtures)


def _moments(
    matches: Sequence[Match], mixture: Mixture, which: str
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and covariance over models, each parameter given its presence."""
    share = np.maximum(mixture.weights @ mixture.is_present, 1e-300)
    means = np.zeros_like(mixture.means)
    cov = np.zeros((len(share), len(share)))
    for index, found in enumerate(matches):
        density = getattr(found, which)
        means[index, found.shared] = density.mean
        cov[np.ix_(found.shared, found.shared)] += mixture.weights[index] * density.cov
    mean = mixture.weights @ means / share
    deviations = (means - mean) * mixture.is_present
    deviations[abs(deviations) < 1e-12 * abs(mean)] = 0
    cov += deviations.T * mixture.weights @ deviations
    return mean, cov / np.outer(np.sqrt(share), np.sqrt(share))


def _pool(
    moments: Sequence[tuple[np.ndarray, np.ndarray]],
    shares: np.ndarray,
    names: list[str],
) -> Gaussian:
    """Give the density of the mean over subjects, weighted by their presence."""
    weights = shares / np.maximum(shares.sum(axis=0), 1e-300)
    pairs = list(zip(weights, moments, strict=True))
    mean = np.sum([weight * own for weight, (own, _) in pairs], axis=0)
    cov = sum(np.outer(weight, weight) * own for weight, (_, own) in pairs)
    return Gaussian(mean, cov, names)
