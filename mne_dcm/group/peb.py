"""Parametric empirical Bayes: what subjects have in common, and how they differ."""

import copy
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator

from .._checks import RandomState, check_ci, check_number, check_option, make_rng
from .._logging import Verbose, logger, running, warn
from .._saveable import saveable
from ..estimators.empirical import EarlierGroup
from ..estimators.fitted import Result, is_informed, with_warnings
from ..inference import Gaussian
from ..inference.hierarchy import Hierarchy
from ..inference.reduction import invert, prune
from .comparison import ModelComparison, compare_models
from .design import LEVEL_SEPARATOR, effect_scales
from .display import add_group, subject_tables
from .effects import effect_table
from .hypotheses import reduced_models
from .identity import repeated_data
from .intake import take_in
from .prediction import leave_one_out
from .stored import StoredModel, plain_table
from .subjects import labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@saveable
class PEB(Result, BaseEstimator):
    """A linear model of subjects' parameters, which allows for their uncertainty.

    This is parametric empirical Bayes :footcite:p:`FristonEtAl2016`. Its rows can also
    be the windows of one recording, or each subject's own PEB of its sessions.

    Parameters
    ----------
    parameters : str | list | None
        What to model: names, kinds (``"forward"``), connections (``"A -> B"``), effects
        (``"closed"``, or ``"effect"`` for all), or ``"all"``. A kind means its baseline
        parameters. None takes the connections and the effects. Of PEBs it takes all
        effects, which a covariate or ``"covariate | parameter"`` also chooses.
    others : "similar" | "independent"
        What to assume of the neural parameters that are not chosen. ``"similar"`` gives
        each a group mean and a variance between subjects, but no effect of a covariate.
        ``"independent"`` leaves each subject its whole prior, as SPM does, which
        assumes less and finds far less.
    between_variance : float
        The variance expected between subjects, as a share of a parameter's prior
        variance. The actual variances are estimated.
    missing : "raise" | "skip"
        Whether to refuse a parameter that only some subjects have, or to estimate it
        from those subjects.
    random_state : int | numpy.random.Generator | None
        The seed for the averaging in :meth:`prune`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The group effects, on the scale on which the parameters are estimated, with
        names such as ``"group=patient | forward: A -> B"``.
    free_energy_ : float
        The log evidence of all subjects' data. :func:`compare_models` compares group
        models of the same fits.
    subjects_, covariates_, parameter_names_ : list
        The names of what is modelled. The first covariate is the group mean.
    effects_, effects_sd_ : pandas.DataFrame, shape (n_covariates, n_parameters)
        The means and standard deviations of ``posterior_``.
    between_sd_ : pandas.Series
        Each parameter's standard deviation between subjects, beyond the design.
    design_ : pandas.DataFrame, shape (n_subjects, n_covariates)
        The design as it was coded and centred.
    signature_ : mne_dcm.extending.Signature
        What identifies the fits, so that only models of the same ones are compared.
    coding_ : dict
        What each covariate's effect means.
    modes_ : ndarray, shape (n_freqs, n_modes) | None
        For induced responses, the spectral modes that the parameters refer to.
    converged_ : bool
        Whether the variances between subjects settled.
    warnings_ : list of str
        The warnings that the fit raised, with those of the subjects' fits.

    See Also
    --------
    mne_dcm.fit_many : Fits a model to every subject.
    mne_dcm.fit_windows : Fits a model to every window of a recording.
    mne_dcm.EmpiricalPriors : Makes the group the prior of further fits.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dcm
    >>> from mne_dcm.simulation import simulate_network
    >>> data = [
    ...     simulate_network(["A"], parameters={"tau_e": tau}, random_state=seed)
    ...     for seed, tau in enumerate([0.006] * 4 + [0.010] * 4)
    ... ]
    >>> fits = mne_dcm.fit_many(mne_dcm.CrossSpectralDCM(n_starts=1), data)[0]
    >>> peb = mne_dcm.PEB("tau_e").fit(fits, {"group": ["a"] * 4 + ["b"] * 4})
    >>> peb.summary().query("probability > 0.95")["covariate"].tolist()
    ['group=b']
    """

    _draws: np.ndarray | None

    def __init__(
        self,
        parameters: Any = None,
        *,
        others: str = "similar",
        between_variance: float = 1 / 16,
        missing: str = "raise",
        random_state: RandomState = 0,
        verbose: Verbose = None,
    ) -> None:
        self.parameters = parameters
        self.others = others
        self.between_variance = between_variance
        self.missing = missing
        self.random_state = random_state
        self.verbose = verbose

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        text = super().__repr__(N_CHAR_MAX)
        return with_warnings(text, getattr(self, "warnings_", ()))

    def fit(self, fits: Any, design: Any = None) -> Self:
        """Estimate the group effects.

        Parameters
        ----------
        fits : list | dict
            One model's fit for each subject, or ``{subject: fit}``. A subject with None
            for a fit is left out, with a warning. Empirical priors are divided out.
            The result of :func:`fit_windows`, or a PEB for each subject, also serves.
        design : pandas.DataFrame | None
            A row per subject. Named fits are matched to its index, or to a column such
            as ``subject`` or ``participant_id``; 1, ``"01"`` and ``"sub-01"`` are one
            name. Without names it goes by order. Numbers are centred, categories are
            coded against their first level, and the group mean is added.

        Returns
        -------
        self
            The fitted model.
        """
        check_option("others", self.others, ["similar", "independent"])
        check_option("missing", self.missing, ["raise", "skip"])
        expected = check_number("between_variance", self.between_variance, above=0)
        with running(self.verbose):
            options: Any = {"missing": self.missing, "pool": self.others == "similar"}
            first, coded, modes, notes = take_in(
                fits, design, self.parameters, **options
            )
            matrix = coded.matrix * effect_scales(coded.matrix)
            model, change, converged = first.fit(matrix, expected)
            self._first, self._design, self._expected = first, coded, expected
            self._variance, self._draws, self.modes_ = model.variance, None, modes
            self._store(model, change, converged)
            self.warnings_ += notes
            for name, meaning in self.coding_.items():
                logger.info("Covariate %r: %s.", name, meaning)
            warn(*self.warnings_)
        return self

    def _store(self, model: Hierarchy, change: float, converged: bool) -> None:
        first, design = self._first, self._design
        self.subjects_, self.parameter_names_ = list(first.subjects), first.chosen.names
        self.covariates_ = list(design.covariates)
        self.coding_ = dict(zip(design.covariates, design.coding, strict=True))
        group = first.chosen.prior()
        sd = np.outer(effect_scales(design.matrix), group.sd)
        mean = np.zeros_like(sd)
        mean[0] = group.mean
        pairs = itertools.product(self.covariates_, self.parameter_names_)
        names = [LEVEL_SEPARATOR.join(pair) for pair in pairs]
        self.prior_ = Gaussian(mean.ravel(), sd.ravel() ** 2, names)
        found, cov = self._chosen_effects(model)
        self.posterior_, variance = self._density(found, cov), np.diag(cov)
        self._probability = expit((found**2 / variance + np.log(variance)) / 2)
        self._kept = np.ones(len(found), dtype=bool)
        self.free_energy_ = change + sum(fit.free_energy_ for fit in first.models)
        self._unpruned = StoredModel(
            plain_table(self.prior_), self.prior_, self.posterior_, self.free_energy_
        )
        self.signature_ = self._unpruned.signature_ = first.signature()
        self.converged_, self.warnings_ = converged, []
        if not converged:
            self.warnings_.append(
                "The variances between subjects did not settle. Look for outlying "
                "fits, or change between_variance."
            )

    def _density(self, mean: np.ndarray, cov: np.ndarray) -> Gaussian:
        """Convert from effects that have a standard normal prior."""
        prior = self.prior_
        return Gaussian(
            prior.mean + prior.sd * mean,
            cov * np.outer(prior.sd, prior.sd),
            prior.names,
        )

    def _chosen_effects(self, model: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and covariance without the means of the other parameters."""
        rows = self._first.chosen_effects(len(self.covariates_))
        return model.mean[rows], model.cov[np.ix_(rows, rows)]

    def _hierarchy(self, kept: np.ndarray | bool = True) -> Hierarchy:
        matrix = self._design.matrix * effect_scales(self._design.matrix)
        mask = self._first.effect_mask(len(self.covariates_), kept)
        first = self._first
        return Hierarchy(first.likelihoods, matrix, self._variance, mask, first.slow)

    def _as_earlier(self) -> EarlierGroup:
        return self._first.as_earlier(self._expected)

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            np.reshape(values, (len(self.covariates_), -1)),
            labels(self.covariates_, "covariate"),
            labels(self.parameter_names_, "parameter"),
        )

    @property
    def design_(self) -> pd.DataFrame:
        """The design as coded and centred, (n_subjects, n_covariates)."""
        subjects = labels(self.subjects_, "subject")
        return pd.DataFrame(self._design.matrix, subjects, self.covariates_)

    @property
    def effects_(self) -> pd.DataFrame:
        """The means of ``posterior_``, (n_covariates, n_parameters)."""
        return self._frame(self.posterior_.mean)

    @property
    def effects_sd_(self) -> pd.DataFrame:
        """The standard deviations of ``posterior_``, (n_covariates, n_parameters)."""
        return self._frame(self.posterior_.sd)

    @property
    def between_sd_(self) -> pd.Series:
        """The SD between subjects that the design leaves, on the scale of effects."""
        sd = self._first.chosen.prior().sd
        # Windows have a second variance, that of their wandering.
        variance = self._variance.reshape(-1, len(self._first.table)).sum(axis=0)
        sd = sd * np.sqrt(variance[: len(sd)])
        return pd.Series(sd, labels(self.parameter_names_, "parameter"))

    def summary(self, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate the group effects in physical units.

        Parameters
        ----------
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            A row per ``covariate`` and parameter, with the columns of an estimator's
            summary. A covariate changes a positive parameter by a natural log ratio.
            ``probability`` is that of the effect's being present, against its being
            zero; for a group mean, against its being the prior mean.
            ``sign_probability`` is that of lying on the side on which the estimate
            lies; it is the weaker test, and passes 0.95 for one absent effect in ten.
            After :meth:`prune`, ``kept`` marks the effects of the best model.
            ``informed`` is False where the data left an effect much as its prior.
        """
        self._check_fitted()
        densities = self.prior_, self.posterior_, self._draws, self._probability
        table = effect_table(self._first.chosen, self.covariates_, *densities, ci)
        table = table if self._draws is None else table.assign(kept=self._kept)
        informed = is_informed(self.prior_, self._unpruned.posterior_)
        return table.assign(informed=informed)

    def plot(
        self, covariates: Any = None, *, ci: float = 0.9, show: bool = True
    ) -> "Figure":
        """Plot the group effects, with their intervals and probabilities.

        Parameters
        ----------
        covariates : str | list of str | None
            The covariates to show; all by default.
        ci : float
            The mass of the credible intervals.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a column for each covariate.
        """
        from ..viz.group import plot_effects

        table = self.summary(ci)
        found = self._design.find_all(covariates)
        names = [self.covariates_[column] for column in found] or self.covariates_
        coding = {name: self.coding_[name] for name in names}
        prior = pd.DataFrame(self._first.chosen.describe(self._first.chosen.prior()))
        return plot_effects(table, coding, prior["mean"], ci=ci, show=show)

    def add_to_report(
        self, report: "mne.Report", *, title: str = "PEB"
    ) -> "mne.Report":
        """Add a section with the design, the figure and the table of effects.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed in place.
        title : str
            The section's title.

        Returns
        -------
        mne.Report
            The same report.
        """
        return add_group(report, self, title)

    def prune(self, covariates: Any = None) -> Self:
        """Remove the effects that the evidence does not support, and average.

        Parameters
        ----------
        covariates : str | list of str | None
            The covariates whose effects may be removed; all by default.

        Returns
        -------
        PEB
            A new model. Its effects, intervals and probabilities are averaged over the
            nested models, and its ``free_energy_`` is that of the best that a greedy
            search finds.
        """
        self._check_fitted()
        is_free = np.zeros(self.effects_.shape, dtype=bool)
        is_free[self._design.find_all(covariates)] = True
        pruned = copy.copy(self)
        with running(self.verbose):
            full, rng = self._hierarchy(), make_rng(self.random_state)
            mean, cov = self._chosen_effects(full)
            precision = invert(cov)[0]
            found = prune(precision, precision @ mean, is_free.ravel(), rng)
            gain = self._hierarchy(found.kept).log_evidence - full.log_evidence
        pruned._kept, pruned._probability = found.kept, found.probability
        pruned._draws = found.draws.astype(np.float32)
        pruned.posterior_ = self._density(found.mean, found.cov)
        pruned.free_energy_ = self._unpruned.free_energy_ + gain
        return pruned

    def compare(
        self, hypotheses: Mapping[Any, Mapping[str, Any]], *, families: Any = None
    ) -> ModelComparison:
        """Compare stated hypotheses about which parameters a covariate acts on.

        Parameters
        ----------
        hypotheses : dict
            ``{name: {covariate: parameters}}``. A covariate that is named acts on
            those parameters alone, or for ``[]`` on none; the others act on all.
            Parameters are chosen as in the constructor.
        families : dict | None
            As in :func:`compare_models`.

        Returns
        -------
        ModelComparison
            The hypotheses, as reductions of the unpruned model.
        """
        self._check_fitted()
        models = reduced_models(self, hypotheses)
        return compare_models(models, families=families, verbose=self.verbose)

    def leave_one_out(self, column: str, *, ci: float = 0.9) -> pd.DataFrame:
        """Predict a fact about each subject from a group model of all the others.

        Every fold is fitted anew and unpruned. Parameters that were chosen by looking
        at these subjects still make the prediction optimistic.

        Parameters
        ----------
        column : str
            A column of the design. The other columns are taken as known.
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            A row per subject, with ``observed`` and ``predicted``. A number adds
            ``lower`` and ``upper``. A category adds the ``probability`` given to the
            observed level, all levels being equally probable beforehand.
        """
        self._check_fitted()
        arguments = self._design, self._expected, str(column), check_ci(ci)
        with running(self.verbose):
            table = leave_one_out(self._first, *arguments)
            # A subject that is left out is still seen through its copy.
            for message in repeated_data(self.subjects_, self._first.models):
                warn(message)
        return table.set_axis(labels(self.subjects_, "subject"))

    def update_subjects(self) -> dict[Any, StoredModel]:
        """Give each subject's model under the prior that the other subjects supply.

        These estimates are shrunk towards the design's prediction, so do not use them
        to test that design again.

        Returns
        -------
        dict
            By subject, a model with ``summary()``, ``prior_``, ``posterior_`` and
            ``free_energy_``. After :meth:`prune`, the prior follows the best model.
        """
        self._check_fitted()
        with running(self.verbose):
            model = self._hierarchy(self._kept)
            return {
                name: self._first.update(index, *model.empirical_prior(index))
                for index, name in enumerate(self.subjects_)
            }

    def plot_subjects(
        self, parameter: str, *, ci: float = 0.9, show: bool = True
    ) -> "Figure":
        """Plot each subject's estimate of a parameter, alone and given the group.

        Parameters
        ----------
        parameter : str
            One of ``parameter_names_``.
        ci : float
            The mass of the credible intervals.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..viz.group import plot_subjects

        self._check_fitted()
        position = self._first.chosen.prior().index(parameter)
        tables = subject_tables(self, parameter, ci)
        return plot_subjects(tables, self.summary(ci).iloc[position], ci=ci, show=show)

    def plot_prediction(
        self, column: str, *, ci: float = 0.9, show: bool = True
    ) -> "Figure":
        """Plot the result of :meth:`leave_one_out`.

        Parameters
        ----------
        column : str
            A column of the design.
        ci : float
            The mass of the credible intervals.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..viz.group import plot_prediction

        return plot_prediction(self.leave_one_out(column, ci=ci), column, show=show)
