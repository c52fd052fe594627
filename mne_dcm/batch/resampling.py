"""Refits to resampled epochs, which show how far a result depends on the sample."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import clone

from .._checks import RandomState, check_integer, check_jobs, look_up, make_rng
from .._logging import Verbose, progress, running, warn
from .._saveable import saveable
from ..estimators.base import BaseDCM
from ..estimators.fitted import Result, with_warnings
from ..group.evidence import read_evidence
from ..group.matching import common_estimates
from ..group.stored import StoredModel, as_stored
from ..group.subjects import labels
from ..group.verdicts import Verdict, judge_leads
from ..inference import Gaussian
from .backends import Task, run_tasks
from .halves import draw_halves, find_strata, read_epochs, take_epochs
from .run import read_models
from .worker import Model, Outcome, run_recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_RESAMPLES = 2


def resample(
    models: Any,
    X: Any,
    y: Any = None,
    *,
    n_resamples: int = 20,
    budget: int = 150,
    n_jobs: int | None = None,
    random_state: RandomState = 0,
    verbose: Verbose = None,
    **options: Any,
) -> "Resampling":
    """Fit models to a recording, and again to random halves of its epochs.

    Each half takes half of every condition, in blocks of neighbouring epochs and with
    no epoch twice. All models see the same halves.

    Parameters
    ----------
    models : dict | list | estimator
        The estimators by name, or Pipelines that end in one. They are not changed.
    X : mne.Epochs | mne.time_frequency.EpochsTFR | list of SourceEstimate
        The data, as single epochs.
    y : array-like, shape (n_epochs,) | pandas.DataFrame | None
        The condition of each epoch, in place of the event names.
    n_resamples : int
        The number of halves. They come in complementary pairs.
    budget : int
        The estimators' ``budget`` for each refit, which starts from the fit to all
        epochs and from one other point.
    n_jobs : int | None
        The number of processes, as in :func:`fit_many`. It changes no result.
    random_state : int | numpy.random.Generator | None
        The seed of the halves and of their searches.
    verbose : bool | str | int | None
        The log level, as in MNE.
    **options : dict
        Further arguments of the estimators' ``fit``, such as ``labels`` and ``src``.

    Returns
    -------
    Resampling
        The result. Print it to learn whether the data decide.

    See Also
    --------
    mne_dcm.compare_models : Compares fits with no refitting.
    mne_dcm.reliability : Measures agreement between sessions in a group.
    """
    named = read_models(models, is_saved=False)
    n_resamples = check_integer("n_resamples", n_resamples)
    if n_resamples < _LEAST_RESAMPLES:
        raise ValueError(f"n_resamples must be {_LEAST_RESAMPLES} or more; got 1.")
    budget, rng = check_integer("budget", budget), make_rng(random_state)
    check_jobs(n_jobs)
    with running(verbose):
        X, y = read_epochs(X, y)
        effects = [getattr(m.estimator, "modulations", None) for m in named.values()]
        halves = draw_halves(find_strata(X, y, effects), n_resamples, rng)
        fits = _fit_whole(named, {"X": X, "y": y} | options, n_jobs)
        # This refuses rivals that cannot be compared, before the long part.
        notes = read_evidence(fits).warnings

        def tasks() -> Iterator[Task]:
            for position, seed in enumerate(rng.integers(2**31, size=n_resamples)):
                brief = [_brief(named[n], fits[n], budget, int(seed)) for n in named]
                half = take_epochs(X, y, halves[position]) | options
                yield position, half, brief, [None] * len(brief)

        rows: dict[int, list[StoredModel]] = {}
        errors: dict[int, str] = {}
        n_stopped = 0
        with progress(None, "Resampling", n_resamples) as bar:
            for position, outcomes in run_tasks(run_recording, tasks(), n_jobs):
                if error := next(filter(None, (o.error for o in outcomes)), ""):
                    errors[position] = error
                else:
                    rows[position] = [as_stored(o.fit) for o in outcomes]
                    n_stopped += sum(not o.quality["converged"] for o in outcomes)
                bar.update()
        notes += _check_refits(errors, n_resamples, n_stopped)
        kept = sorted(rows)
        result = Resampling(fits, [rows[key] for key in kept], halves[kept], notes)
        warn(*result.warnings_)
    return result


def _fit_whole(
    models: Mapping[Any, Model], recording: dict[str, Any], n_jobs: int | None
) -> dict[Any, Any]:
    tasks: list[Task] = [
        (position, recording, [model], [None])
        for position, model in enumerate(models.values())
    ]
    done: dict[int, list[Outcome]] = dict(run_tasks(run_recording, iter(tasks), n_jobs))
    outcomes = {name: done[position][0] for position, name in enumerate(models)}
    for name, outcome in outcomes.items():
        if outcome.fit is None:
            raise ValueError(f"The model {name!r} cannot be fitted. {outcome.error}")
        # A Pipeline's steps may have warned too.
        outcome.fit.warnings_ = outcome.warnings
    return {name: outcome.fit for name, outcome in outcomes.items()}


def _brief(model: Model, fit: BaseDCM, budget: int, seed: int) -> Model:
    """Set a short search from the whole recording's fit, as far as there is one."""
    own = model.estimator.get_params(deep=False)
    settings = {
        "init": fit.rival_optima().best,
        "n_starts": 1 if own.get("n_starts") == 1 else 2,
        "budget": budget,
        "n_jobs": None,
        "random_state": seed,
    }
    known = {name: value for name, value in settings.items() if name in own}
    return replace(model, estimator=clone(model.estimator).set_params(**known))


def _check_refits(
    errors: dict[int, str], n_resamples: int, n_stopped: int
) -> list[str]:
    notes = []
    if errors:
        failed = f"{len(errors)} of {n_resamples} resamples could not be fitted"
        cause = f"The first: {errors[min(errors)]}"
        if n_resamples - len(errors) < max(_LEAST_RESAMPLES, n_resamples / 2):
            raise ValueError(f"{failed}; half of the epochs may be too few. {cause}")
        notes.append(f"{failed}, and are left out for all models. {cause}")
    if n_stopped:
        notes.append(
            f"{n_stopped} of the refits did not converge, and may have stayed "
            "too near the fit to all epochs. Raise the estimators' max_iter."
        )
    return notes


@saveable
class Resampling(Result):
    """The result of :func:`resample`, which is the way to make one.

    Attributes
    ----------
    fits_ : dict
        Each model's fit to all epochs.
    log_evidence_ : pandas.DataFrame, shape (n_resamples, n_models)
        The log evidence of every refit.
    samples_ : ndarray of bool, shape (n_resamples, n_epochs)
        The epochs of each resample.
    warnings_ : list of str
        The warnings of the fits to all epochs, and of the resampling.

    See Also
    --------
    mne_dcm.resample : Makes it.
    """

    _fitted_attribute = "log_evidence_"

    def __init__(
        self,
        fits: dict[Any, Any],
        refits: Sequence[Sequence[StoredModel]],
        samples: np.ndarray,
        warnings: Sequence[str],
    ) -> None:
        self.fits_, self.samples_, self.warnings_ = fits, samples, list(warnings)
        self.log_evidence_ = pd.DataFrame(
            [[fit.free_energy_ for fit in row] for row in refits],
            labels(range(len(refits)), "resample"),
            labels(fits, "model"),
        )
        self._spreads = []
        for fit, own in zip(fits.values(), zip(*refits, strict=True), strict=True):
            spread, notes = _spread(as_stored(fit), own)
            self._spreads.append(spread)
            self.warnings_ += [note for note in notes if note not in self.warnings_]

    def __repr__(self) -> str:
        n_resamples, n_models = self.log_evidence_.shape
        text = f"<Resampling | {n_models} models, {n_resamples} resamples>"
        return with_warnings(f"Verdict: {self.verdict()}\n{text}", self.warnings_)

    def _leads(self) -> tuple[int, np.ndarray, np.ndarray]:
        """Give the best model on all epochs, its lead over each, and their errors."""
        whole = np.array([fit.free_energy_ for fit in self.fits_.values()])
        best, halves = int(whole.argmax()), self.log_evidence_.to_numpy()
        leads, doubled = whole[best] - whole, 2 * (halves[:, [best]] - halves)
        # The part of a lead that the halves do not bear out is in doubt as well.
        shortfall = np.maximum(leads - doubled.mean(axis=0), 0)
        return best, leads, np.hypot(doubled.std(axis=0, ddof=1), shortfall)

    def _judge(self) -> Verdict:
        return judge_leads(list(self.fits_), *self._leads())

    def verdict(self) -> str:
        """Say in one sentence which model wins, or that the data cannot tell.

        Returns
        -------
        str
            The sentence, which agrees with ``decisive`` in :meth:`summary`.
        """
        return self._judge().sentence

    def summary(self) -> pd.DataFrame:
        """Tabulate the models.

        Returns
        -------
        pandas.DataFrame
            ``probability`` is the model's posterior probability averaged over the
            resamples, and ``wins`` the share of them in which it is best.
            ``log_bayes_factor`` is against the best model, on all epochs. Its
            ``error`` is measured on the resamples, and ``decisive`` follows from both
            as in :meth:`ModelComparison.summary`.
        """
        values, (best, leads, errors) = self.log_evidence_.to_numpy(), self._leads()
        is_top = values == values.max(axis=1, keepdims=True)
        columns = {
            "probability": softmax(values, axis=1).mean(axis=0),
            "wins": (is_top / is_top.sum(axis=1, keepdims=True)).mean(axis=0),
            "log_bayes_factor": 0.0 - leads,
            "error": errors,
            "decisive": (np.arange(len(leads)) == best) & self._judge().is_decisive,
        }
        return pd.DataFrame(columns, self.log_evidence_.columns)

    def parameters(self, name: Any = None, *, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate a model's parameters, with intervals that allow for the resamples.

        Parameters
        ----------
        name : str | None
            The model; by default the best on all epochs.
        ci : float
            The mass of the intervals.

        Returns
        -------
        pandas.DataFrame
            The summary of the fit to all epochs, with ``posterior_sd`` and
            ``resampling_sd`` on the scale of estimation. The second is the root mean
            square by which the refits differ from that fit. The intervals and
            ``probability`` use the larger, since a parameter that the data do not
            inform is the same in every resample.
        """
        names = list(self.fits_)
        place = self._leads()[0] if name is None else look_up("model", name, names)
        fit, spread = self.fits_[names[place]], self._spreads[place]
        own = fit.posterior_
        widened = Gaussian(own.mean, np.fmax(own.sd, spread) ** 2, own.names)
        table = fit._describe(widened, ci).assign(informed=fit.summary()["informed"])
        rows = [own.index(name) for name in table["name"]]
        return table.assign(posterior_sd=own.sd[rows], resampling_sd=spread[rows])

    def plot(self, *, show: bool = True) -> "Figure":
        """Plot the verdict, over the evidence in each resample and the probabilities.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..viz.comparison import plot_comparison

        values = self.log_evidence_.to_numpy()
        doubled = 2 * (values - values[:, [self._leads()[0]]])
        note = (
            f"The dots are {len(values)} halves of the epochs, at twice their log "
            "Bayes factors. The probability is the mean over those halves."
        )
        return plot_comparison(
            self.summary(), self.verdict(), note, samples=doubled, show=show
        )

    def add_to_report(
        self, report: "mne.Report", *, title: str = "Resampling"
    ) -> "mne.Report":
        """Add a section with the verdict, the figure and each model's parameters.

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
            "Verdict": self.verdict(),
            "Resamples": "{} halves of {} epochs".format(*self.samples_.shape),
            "Warnings": " ".join(self.warnings_) or "none",
        }
        columns = ["name", "mean", "lower", "upper", "unit", "probability", "informed"]
        tables = {"Table of models": self.summary()} | {
            f"Parameters of {name}, with 90% intervals": self.parameters(name)[columns]
            for name in self.fits_
        }
        figures = ((name, self.plot(show=False)) for name in ["Models"])
        return add_section(report, title, facts, figures, tables)


def _spread(
    whole: StoredModel, refits: Sequence[StoredModel]
) -> tuple[np.ndarray, list[str]]:
    """Give the RMS by which refits differ from a fit, on its scale; NaN is unknown."""
    spread = np.where(whole.prior_.sd > 0, np.nan, 0.0)
    try:
        table, means, sds, notes = common_estimates([whole, *refits])
    except ValueError as error:
        return spread, [f"The parameters cannot be resampled. {error}"]
    for column, name in enumerate(table.names):
        offsets = means[1:, column] - means[0, column]
        if np.isfinite(offsets).any():
            row = whole.prior_.index(name)
            scale = whole.posterior_.sd[row] / sds[0, column]
            spread[row] = scale * np.sqrt(np.nanmean(offsets**2))
    return spread, [f"{note} (The subjects are the resamples.)" for note in notes]
