"""Bayesian comparison of rival models, in one subject or in a group."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from .._checks import RandomState, check_option, look_up, make_rng
from .._logging import Verbose, running, warn
from .._saveable import saveable
from ..estimators.fitted import Result, with_warnings
from ..inference.selection import Frequencies, family_frequencies, model_frequencies
from .averaging import AveragedModel
from .contrasts import check_contrasts
from .errors import EvidenceErrors
from .evidence import Evidence, read_evidence, read_families
from .fit_warnings import repeat_warnings
from .identity import find_subjects, repeated_data
from .stored import StoredModel
from .subjects import labels
from .verdicts import (
    Verdict,
    judge_frequencies,
    judge_leads,
    pooled_errors,
    tempered_evidence,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare_models(
    fits: Any,
    *,
    method: str = "fixed",
    families: Any = None,
    random_state: RandomState = 0,
    verbose: Verbose = None,
) -> "ModelComparison":
    """Compare models by their evidence.

    Random effects follow :footcite:t:`StephanEtAl2009`, with the protected exceedance
    probability of :footcite:t:`RigouxEtAl2014`.

    Parameters
    ----------
    fits : dict | array-like, shape (n_subjects, n_models) | pandas.DataFrame
        ``{model: fit}``, ``{model: [fit per subject]}``, ``{model: {subject: fit}}``,
        the result of :func:`fit_many`, or log evidences. A subject's fits must be to
        the same data, features and likelihood. A subject with None for a fit is left
        out, with a warning.
    method : "fixed" | "random"
        Whether one model holds for all subjects, or each subject draws a model from
        the population.
    families : dict | list | None
        ``{family: [models]}``, or each model's family. Families then have equal prior
        mass, which their models share equally. The models of an array are numbered
        from 0.
    random_state : int | numpy.random.Generator | None
        The seed for random effects with families, the one case that is sampled.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    ModelComparison
        The result. Print it, or call ``verdict()``, to learn whether the data decide.

    See Also
    --------
    mne_dcm.ModelComparison : The result, with its table, figure and average.
    mne_dcm.search_models : Compares many nested models without fitting them.
    mne_dcm.resample : Checks a comparison on halves of the data.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dcm
    >>> evidence = {"simple": [-120.5, -98.2, -110.1], "full": [-101.3, -80.4, -89.9]}
    >>> mne_dcm.compare_models(evidence).best_
    'full'
    """
    check_option("method", method, ["fixed", "random"])
    with running(verbose):
        comparison = ModelComparison(
            read_evidence(fits), method, families, make_rng(random_state)
        )
        warn(*comparison.warnings_)
    return comparison


@saveable
class ModelComparison(Result):
    """The result of :func:`compare_models`, which is the way to make one.

    Attributes
    ----------
    method_ : str
        ``"fixed"`` or ``"random"``.
    log_evidence_ : pandas.DataFrame, shape (n_subjects, n_models)
        The log evidence of every fit.
    families_ : dict | None
        The models of each family.
    warnings_ : list of str
        The warnings that the comparison raised, with those of the fits.
    best_ : object
        The name of the most probable model or, under random effects, the most frequent.
    error_covers_ : str
        What the ``error`` of :meth:`summary` covers and leaves out.
    omnibus_risk_ : float | None
        Under random effects, the probability that all models are equally common.
    subject_probabilities_ : pandas.DataFrame, shape (n_subjects, n_models)
        The probability of each model in each subject, given the whole group.

    See Also
    --------
    mne_dcm.compare_models : Makes it from fits.
    mne_dcm.search_models : Makes it from the reductions of one model.
    """

    _fitted_attribute = "log_evidence_"
    # Files of version 1 have none.
    _errors: EvidenceErrors | None = None

    def __init__(
        self, evidence: Evidence, method: str, families: Any, rng: np.random.Generator
    ) -> None:
        self.method_, self.warnings_ = method, evidence.warnings
        self.log_evidence_, self._fits = evidence.table, evidence.fits
        self._errors = evidence.errors
        self.families_: dict[Any, list[Any]] | None = None
        models, values = evidence.table.columns.tolist(), evidence.table.to_numpy()
        self._family = np.zeros(len(models), dtype=int)
        if families is not None:
            self.families_ = {}
            for index, label in enumerate(read_families(families, models)):
                self.families_.setdefault(label, []).append(models[index])
                self._family[index] = list(self.families_).index(label)
        self._frequencies = self._infer(values, rng) if method == "random" else {}

    def _infer(
        self, values: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Frequencies]:
        if self.families_ is None:
            return {"model": model_frequencies(values)}
        levels = family_frequencies(values, self._family, rng)
        return dict(zip(("model", "family"), levels, strict=True))

    def __repr__(self) -> str:
        n_subjects, n_models = self.log_evidence_.shape
        lines = [f"{name}: {text}" for name, text in self._verdicts().items()]
        lines += [
            self.error_covers_,
            f"<ModelComparison | {n_models} models, {n_subjects} "
            f"subject{'s' * (n_subjects != 1)}, "
            f"{self.method_} effects, best: {self.best_!r}>",
        ]
        return with_warnings("\n".join(lines), self.warnings_)

    def _verdicts(self) -> dict[str, str]:
        if not self.families_:
            return {"Verdict": self.verdict()}
        levels = {"families": "family", "models": "model"}
        return {f"Verdict on {name}": self.verdict(by) for name, by in levels.items()}

    @property
    def best_(self) -> Any:
        """The most probable model or, under random effects, the most frequent."""
        return self.log_evidence_.columns.tolist()[self._best_row("model")]

    @property
    def error_covers_(self) -> str:
        """In words, what the ``error`` of :meth:`summary` covers and leaves out."""
        return self._known_errors().describe()

    @property
    def omnibus_risk_(self) -> float | None:
        """The probability that no model is commoner than chance; random effects only.

        With families it is the probability that all families are equally common.
        """
        level = "family" if self.families_ else "model"
        return self._frequencies[level].omnibus_risk if self._frequencies else None

    @property
    def subject_probabilities_(self) -> pd.DataFrame:
        """The probability of each model in each subject, given the whole group."""
        table = self.log_evidence_
        if self._frequencies:
            values = self._frequencies["model"].assignment
        else:
            values = np.tile(softmax(self._log_joint()), (len(table), 1))
        return pd.DataFrame(values, table.index, table.columns)

    def _log_joint(self) -> np.ndarray:
        """Give each model's pooled log evidence plus its log share of its family."""
        sizes = np.bincount(self._family)[self._family]
        return self.log_evidence_.to_numpy().sum(axis=0) - np.log(sizes)

    def _known_errors(self) -> EvidenceErrors:
        return self._errors or EvidenceErrors.unknown(self.log_evidence_.shape)

    def _rows(self, level: str) -> tuple[list[Any], np.ndarray, np.ndarray]:
        """Give the rows' names, log evidences, and slopes by each model's evidence."""
        check_option("level", level, ["model", "family"])
        if level == "model":
            names = self.log_evidence_.columns.tolist()
            return names, self.log_evidence_.to_numpy().sum(axis=0), np.eye(len(names))
        if not self.families_:
            raise ValueError("There are no families. Give families to compare_models.")
        is_member = self._family == np.arange(len(self.families_))[:, None]
        joint = np.where(is_member, self._log_joint(), -np.inf)
        return list(self.families_), logsumexp(joint, axis=1), softmax(joint, axis=1)

    def _best_row(self, level: str) -> int:
        if self._frequencies:
            return int(self._frequencies[level].frequency.argmax())
        scores = self._log_joint() if level == "model" else self._rows(level)[1]
        return int(scores.argmax())

    def _errors_against(self, row: int, slopes: np.ndarray) -> np.ndarray:
        values = self.log_evidence_.to_numpy()
        return pooled_errors(values, self._known_errors(), slopes[row] - slopes)

    def _judge(self, level: str) -> Verdict:
        names, evidence, slopes = self._rows(level)
        best = self._best_row(level)
        if len(names) == 1:
            return Verdict(False, f"There is no rival to compare {names[0]!r} with.")
        if not self._frequencies:
            errors = self._errors_against(best, slopes)
            return judge_leads(names, best, evidence[best] - evidence, errors)

        def allowing_for_errors() -> float:
            values = self.log_evidence_.to_numpy()
            tempered = tempered_evidence(values, self._known_errors())
            return self._infer(tempered, make_rng(0))[level].protected_exceedance[best]

        protected = self._frequencies[level].protected_exceedance[best]
        shape = None if self.families_ else self.log_evidence_.shape
        return judge_frequencies(names[best], protected, allowing_for_errors, shape)

    def verdict(self, level: str = "model") -> str:
        """Say in one sentence which model wins, or that the data cannot tell.

        Parameters
        ----------
        level : "model" | "family"
            What is compared.

        Returns
        -------
        str
            The sentence, which agrees with ``decisive`` in :meth:`summary`.
        """
        return self._judge(level).sentence

    def summary(self, level: str = "model") -> pd.DataFrame:
        """Tabulate the models or the families.

        Parameters
        ----------
        level : "model" | "family"
            What the rows are.

        Returns
        -------
        pandas.DataFrame
            ``log_evidence`` is summed over subjects, ``log_bayes_factor`` is that
            less the largest, and ``probability`` is the posterior under fixed effects.
            Random effects add the Dirichlet counts ``alpha``, the expected
            ``frequency`` in the population, the probability of being the most frequent
            (``exceedance``), and ``protected_exceedance``, which allows that the
            differences may be due to chance.

            ``error`` is the standard error of ``log_bayes_factor``, in nats, and
            ``error_covers_`` says what it allows for. ``decisive`` is true on the best
            row alone, and only if its lead over every rival exceeds both 3 nats and
            what that pair's error could explain. Under random effects its protected
            exceedance must instead stay high when the subjects' errors are allowed for.
        """
        names, evidence, slopes = self._rows(level)
        joint = self._log_joint() if level == "model" else evidence
        families = list(self.families_ or [])
        table = pd.DataFrame(
            {
                "log_evidence": evidence,
                "log_bayes_factor": evidence - evidence.max(),
                "probability": softmax(joint),
            },
            labels(names, level),
        )
        if self._frequencies:
            for column in ("alpha", "frequency", "exceedance", "protected_exceedance"):
                table[column] = getattr(self._frequencies[level], column)
        if families and level == "model":
            table["family"] = [families[index] for index in self._family]
        table["error"] = self._errors_against(int(evidence.argmax()), slopes)
        is_best = np.arange(len(names)) == self._best_row(level)
        table["decisive"] = is_best & self._judge(level).is_decisive
        return table

    def _subjects(self, subject: Any) -> list[int]:
        """Find one subject that has fits, or for None all of them."""
        if self._fits is None:
            raise ValueError(
                "This comparison holds log evidences and no parameters. Give "
                "compare_models the fits themselves."
            )
        names = self.log_evidence_.index.tolist()
        if subject is None:
            return list(range(len(names)))
        place = find_subjects([subject], names)[0]
        return [look_up("subject", subject, names) if place is None else place]

    def get_model(self, model: Any = None, *, subject: Any = None) -> StoredModel:
        """Give the prior, posterior and evidence of one of the compared fits.

        Parameters
        ----------
        model : str | None
            The model's name; the best by default.
        subject : str | int | None
            The subject, where there are several.

        Returns
        -------
        object
            A model with ``summary()``, ``prior_``, ``posterior_`` and ``free_energy_``.
        """
        rows, models = self._subjects(subject), self.log_evidence_.columns.tolist()
        if len(rows) > 1:
            raise ValueError(f"There are {len(rows)} subjects. Name one as subject.")
        model = self.best_ if model is None else model
        assert self._fits is not None
        return self._fits[rows[0]][look_up("model", model, models)]

    def average(self, *, family: Any = None, subject: Any = None) -> AveragedModel:
        """Average the parameters over models, weighted by their probabilities.

        Parameters
        ----------
        family : str | None
            Average over this family alone.
        subject : str | int | None
            One subject. By default the subjects' averages are averaged in turn; that
            describes these subjects, and :class:`PEB` generalises beyond them.

        Returns
        -------
        AveragedModel
            The average, in which a connection or effect that a model lacks is zero.
        """
        rows, values = self._subjects(subject), self.log_evidence_.to_numpy()
        is_member = np.ones(len(self._family), dtype=bool)
        if family is not None:
            is_member = self._family == look_up("family", family, self.families_ or [])
        if not self._frequencies:
            scores = np.tile(self._log_joint(), (len(values), 1))
        else:
            found = self._frequencies["model"]
            # In a family that the data rule out, the assignments underflow to zero.
            is_usable = (
                found.assignment[:, is_member].sum(axis=1, keepdims=True) > 1e-200
            )
            with np.errstate(divide="ignore"):
                scores = np.log(found.assignment)
            scores = np.where(is_usable, scores, values + np.log(found.alpha))
        weights = softmax(np.where(is_member, scores, -np.inf), axis=1)
        prior = is_member / np.bincount(self._family)[self._family]
        evidence = logsumexp(values[rows].sum(axis=0), b=prior / prior.sum())
        assert self._fits is not None
        mixtures = [
            [(self._fits[row][k], w) for k, w in enumerate(weights[row]) if w > 1e-9]
            for row in rows
        ]
        names = self.log_evidence_.index[rows].tolist()
        owners = [n for n, own in zip(names, mixtures, strict=True) for _ in own]
        notes = check_contrasts(owners, [fit for own in mixtures for fit, _ in own])
        notes += repeated_data(names, [own[0][0] for own in mixtures])
        pairs = zip(names, mixtures, strict=True)
        used = [(name, None, fit) for name, own in pairs for fit, _ in own]
        repeated = repeat_warnings(used, name_subjects=len(values) > 1)
        with running(None):
            return AveragedModel(mixtures, evidence, notes, repeated)

    def plot(self, level: str = "model", *, show: bool = True) -> "Figure":
        """Plot the verdict, over evidence and probability or else frequency.

        Parameters
        ----------
        level : "model" | "family"
            What the bars are. Of more than 32, the best 32 are drawn.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..viz.comparison import plot_comparison

        table, n_subjects = self.summary(level), len(self.log_evidence_)
        note = self.error_covers_
        if n_subjects > 1:
            note = f"{self.method_.title()} effects, {n_subjects} subjects. {note}"
        return plot_comparison(table, self.verdict(level), note, show=show)

    def add_to_report(
        self, report: "mne.Report", *, title: str = "Model comparison"
    ) -> "mne.Report":
        """Add a section with the figures and tables of the models and families.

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
        from ..viz.report import add_section

        facts = {
            **self._verdicts(),
            "Error": self.error_covers_,
            "Method": f"{self.method_} effects",
            "Subjects": str(len(self.log_evidence_)),
            "Best model": str(self.best_),
            "Warnings": " ".join(self.warnings_) or "none",
        }
        if self.omnibus_risk_ is not None:
            facts["Omnibus risk"] = f"{self.omnibus_risk_:.3g}"
        levels = {"Models": "model"} | (
            {"Families": "family"} if self.families_ else {}
        )
        figures = ((name, self.plot(by, show=False)) for name, by in levels.items())
        tables = {f"Table of {n.lower()}": self.summary(by) for n, by in levels.items()}
        return add_section(report, title, facts, figures, tables)
