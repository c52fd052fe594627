"""The estimator protocol: features, then a fit, then MNE objects and figures."""

import copy
import functools
import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import mne
import numpy as np
from sklearn.base import BaseEstimator, clone

from .._checks import check_integer
from .._logging import Verbose, logger, running, warn
from ..features.base import Features, Signature
from ..inference import Gaussian, LaplaceResult, Problem, SearchResult
from ..inputs import mentioned_names
from ..inputs.channels import named_only
from ..inputs.conditions import splitting_columns
from ..inputs.epoch_lists import rejoin_epochs
from ..inputs.fingerprint import fingerprint
from ..models.parameters import ParameterTable
from .empirical import copy_priors, invert_under_priors
from .fitted import Estimate
from .network import FittedNetwork
from .reporting import add_fit, explained_in_words, quality_warnings, search_warnings
from .searching import run_search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def explains_keywords(fit: _Fit) -> _Fit:
    """Decorate an estimator's ``fit`` to say where an unknown keyword belongs.

    Parameters
    ----------
    fit : callable
        The method. Use this function as its decorator.

    Returns
    -------
    callable
        The method, which now tells a user who passes it a setting to give that to the
        constructor.

    See Also
    --------
    mne_dcm.extending.BaseDCM : Its ``fit_with`` does the work of such a ``fit``.
    """
    known = inspect.signature(fit).parameters

    @functools.wraps(fit)
    def checked(self: "BaseDCM", *args: Any, **options: Any) -> Any:
        for name in options:
            if name not in known:
                is_setting = name in self.get_params()
                hint = " Give it to the constructor." if is_setting else ""
                raise TypeError(f"fit takes no argument {name!r}.{hint}")
        return fit(self, *args, **options)

    return cast(_Fit, checked)


class BaseDCM(FittedNetwork, BaseEstimator):
    """The base of every estimator, and all that batches and groups know of one.

    A method supplies :meth:`compute_features`, :meth:`invert`,
    :meth:`coupling_matrices` and :meth:`plot_fit`. Its constructor stores its
    arguments, among them ``verbose`` and, if it has effects, ``modulations``. After
    ``fit`` it holds only plain data and saveable objects. Its methods read fitted
    attributes and not the arguments, which ``set_params`` may have changed since.

    :func:`fit_many` calls :meth:`feature_key`, :meth:`read_features` and
    :meth:`fit_features`. Groups read what :class:`FittedModel` declares.

    Attributes
    ----------
    feature_params : tuple of str | None
        The arguments that the features depend on, other than ``modulations``. Rival
        models that agree in them share their features. None means all arguments.
    score_params : tuple of str
        The arguments that :meth:`mean_log_density` needs, as they were at the fit.
    coupling_unit : str
        The unit of the strengths that :meth:`coupling_matrices` gives.
    source_names_, conditions_ : list of str
        The sources and the conditions.
    design_ : Design
        The effects, and the value of each in each condition.
    parameters_ : ParameterTable
        The parameters, with their units and priors.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        Their densities, in the table's order.
    free_energy_, free_energy_error_ : float
        The log evidence, and the error that the search leaves in it, in nats.
    optima_ : pandas.DataFrame
        The distinct optima that the search found.
    signature_ : Signature
        A fingerprint of the fitted data. Rival models must agree in it.
    explained_variance_ : float
        The share of the features' variance that the fit reproduces.
    noise_ceiling_ : float
        The share that is not noise, or NaN where the method cannot tell.
    converged_ : bool
        Whether the best start reached a maximum.
    stop_reason_ : str
        Why it stopped.
    n_iter_ : int
        The steps that it took.
    warnings_ : list of str
        What the user must be told about the fit.

    See Also
    --------
    mne_dcm.extending.FittedModel : What the group tools read.
    mne_dcm.extending.read_signals : Read the input of ``compute_features``.
    mne_dcm.inference.variational_laplace : Do the fitting in ``invert``.
    mne_dcm.extending.saveable : Let the fit be saved.
    """

    verbose: Verbose
    conditions_: list[str]
    explained_variance_: float
    converged_: bool
    stop_reason_: str
    n_iter_: int
    # The share of the variance that is not noise, where a method can tell.
    noise_ceiling_ = np.nan

    feature_params: tuple[str, ...] | None = None
    score_params: tuple[str, ...] = ()
    # None in files of version 1.
    _score_settings: Any = None

    @property
    def poor_fit(self) -> float:
        """The explained variance under which a fit is called poor."""
        return 0.5

    @abstractmethod
    def compute_features(self, X: Any, y: Any, *, labels: Any, src: Any) -> Any:
        """Turn the arguments of :meth:`fit` into :class:`Features`."""

    @abstractmethod
    def invert(self, features: Any) -> None:
        """Fit the model and call :meth:`store_result`; the names are already set."""

    @abstractmethod
    def plot_fit(self, *, show: bool = True) -> "Figure":
        """Plot the observed features against the fitted ones."""

    @explains_keywords
    def fit(
        self, X: Any, y: Any = None, *, labels: Any = None, src: Any = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : mne.Epochs | list or generator of SourceEstimate | object
            The data; the class's description lists what else it accepts.
        y : array-like, shape (n_epochs,) | pandas.DataFrame | None
            The condition of each epoch, in place of the event names.
        labels : list of mne.Label | path-like | dict | None
            The regions to which SourceEstimates are reduced.
        src : mne.SourceSpaces | None
            The source space of the SourceEstimates.

        Returns
        -------
        self
            The fitted estimator. If the fit raises, an earlier fit is kept.
        """
        return self.fit_with(X, y, labels=labels, src=src)

    def fit_with(self, X: Any, y: Any, **options: Any) -> Self:
        """Fit with all of a method's own options of :meth:`compute_features`."""
        with running(self.verbose):
            features = self.read_features(rejoin_epochs(X), y, **options)
        return self.fit_features(features)

    def read_features(self, X: Any, y: Any, **options: Any) -> Any:
        """Compute the features, and note which samples they come from."""
        features = self.compute_features(X, y, **options)
        if not isinstance(features, Features):
            return features
        window = (getattr(self, name, None) for name in ("tmin", "tmax"))
        return replace(features, fingerprint=fingerprint(X, *window))

    def score(
        self, X: Any, y: Any = None, *, labels: Any = None, src: Any = None
    ) -> float:
        """Give the mean log predictive density of new data; higher is better.

        The data go through the fitted scaling, modes and noise, and are predicted by
        the best optimum. Scores compare between models that were fitted to the same
        data with the same features: the same channels, band, window and modes.

        Parameters
        ----------
        X : object
            What :meth:`fit` takes, with the fitted channels. It may hold only some of
            the conditions, or new values of a covariate.
        y : array-like, shape (n_epochs,) | pandas.DataFrame | None
            The condition of each epoch, as in :meth:`fit`.
        labels : list of mne.Label | path-like | dict | None
            The regions to which SourceEstimates are reduced.
        src : mne.SourceSpaces | None
            The source space of the SourceEstimates.

        Returns
        -------
        float
            Nats per value of the features. It is minus infinity where the model has
            no prediction, as when a new value of a covariate makes it unstable.
        """
        self._check_fitted()
        if self._score_settings is None:
            raise ValueError(
                "This fit was saved in format version 1, which lacks the noise and the "
                "settings that score needs. Fit it again."
            )
        with running(self.verbose):
            value = self.mean_log_density(rejoin_epochs(X), y, labels=labels, src=src)
        return value if np.isfinite(value) else -np.inf

    def mean_log_density(self, X: Any, y: Any, *, labels: Any, src: Any) -> float:
        """Do the work of :meth:`score`; a method of your own may leave this out."""
        raise NotImplementedError(
            f"{type(self).__name__} has no score. Define its mean_log_density, or give "
            "scikit-learn a function as scoring."
        )

    def __sklearn_clone__(self) -> Self:
        # The default would clone init and priors too, and so strip them of their fits.
        params = {
            name: copy_priors(value) if name == "priors" else copy.deepcopy(value)
            for name, value in self.get_params(deep=False).items()
        }
        fresh = type(self)(**params)
        if hasattr(self, "_metadata_request"):
            fresh._metadata_request = clone(self._metadata_request, safe=False)
        return fresh

    def feature_key(self, X: Any) -> tuple[Any, ...]:
        """Give what two estimators must agree in to share the features of ``X``."""
        modulations = getattr(self, "modulations", None)
        columns = splitting_columns(getattr(X, "metadata", None), modulations)
        settings = self.get_params(deep=False)
        if self.feature_params is not None:
            settings = {name: getattr(self, name) for name in self.feature_params}
        info, joining = getattr(X, "info", None), []
        if isinstance(info, mne.Info):
            joining = named_only(info, self.named_channels())
        return type(self).__name__, settings, columns, joining

    def named_channels(self) -> set[str]:
        """Give the names by which channels that are not data channels take part."""
        return mentioned_names(getattr(self, "connections", None))

    def _selection(self) -> dict[str, Any]:
        """Give the arguments by which every reader chooses channels and conditions."""
        choice = {name: getattr(self, name) for name in ("picks", "modulations")}
        return choice | {"named": self.named_channels()}

    def _prepared(self, features: Features) -> Self:
        """Give a copy with no results but those that :meth:`invert` starts from."""
        fresh = copy.copy(self)
        fresh.__dict__ = self.get_params(deep=False)
        fresh.source_names_ = list(features.source_names)
        fresh.conditions_ = list(features.conditions.names)
        fresh.warnings_ = list(features.warnings)
        fresh._conditions = features.conditions
        settings = {name: getattr(self, name) for name in self.score_params}
        fresh._score_settings = copy.deepcopy(settings)
        fresh._design = features.conditions.design(getattr(self, "modulations", None))
        fresh.warnings_ += features.conditions.check_columns(fresh._design)
        fresh._fingerprint = getattr(features, "fingerprint", None)
        fresh._borrowed = fresh._window = None
        return fresh

    def fit_features(self, features: Features) -> Self:
        """Fit to what :meth:`read_features` gave, here or in a rival model."""
        with running(self.verbose):
            fresh = invert_under_priors(lambda: self._prepared(features), features)
            # Other attributes stay: a scikit-learn Pipeline keeps its own on its steps.
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            self.__dict__.update(fresh.__dict__)
            logger.info(
                "%s explains %s; free energy %.1f after %d steps.",
                type(self).__name__,
                explained_in_words(self),
                self.free_energy_,
                self.n_iter_,
            )
            warn(*self.warnings_)
        return self

    def adopt(self, earlier: Estimate, features: Any) -> tuple[Estimate, list[str]]:
        """Express another fit's estimate in the basis of these features, and warn."""
        if earlier.basis is not None:
            raise ValueError(
                "The parameters of priors refer to modes of its own data, which "
                f"{type(self).__name__} cannot match. Give a fit of the same method."
            )
        return earlier, []

    def search(self, problem: Problem, prior: Gaussian) -> SearchResult:
        """Run the search with this estimator's settings, and show its progress.

        It reads ``init``, ``n_starts``, ``budget``, ``n_jobs`` and ``random_state``,
        as far as the estimator has them. ``prior`` names the problem's parameters.
        """
        title = f"Fitting {type(self).__name__}"
        return run_search(problem, prior, self.get_params(deep=False), title)

    def store_result(
        self,
        table: ParameterTable,
        result: LaplaceResult | SearchResult,
        explained_variance: float,
        signature: Signature,
    ) -> None:
        """Set the common fitted attributes, and note what the user must be told."""
        if isinstance(result, SearchResult):
            self._optima, result = result.optima, result.result
            self.warnings_ += search_warnings(self._optima)
        self.parameters_, self.signature_ = table, signature
        self.prior_, self.posterior_ = result.prior, result.posterior
        self.free_energy_ = float(result.free_energy)
        self.explained_variance_ = float(explained_variance)
        self.converged_, self.n_iter_ = result.converged, result.n_iter
        self.stop_reason_ = result.stop_reason.value
        if not result.converged:
            self.warnings_.append(result.stop_reason.advice)
        self.warnings_ += quality_warnings(self)

    @staticmethod
    def _epoch_counts(fitted: np.ndarray, n_epochs: int | None) -> np.ndarray:
        """Give the epochs to simulate in each condition; None is as were fitted."""
        if n_epochs is None:
            return fitted
        return np.full(len(fitted), check_integer("n_epochs", n_epochs))

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the title and the figure of each part of :meth:`add_to_report`."""
        yield "Observed and fitted", self.plot_fit(show=False)
        if len(self.source_names_) > 1:
            yield "Network", self.plot_network(show=False)
        yield "Parameters", self.plot_parameters(show=False)

    def add_to_report(
        self, report: "mne.Report", *, title: str | None = None
    ) -> "mne.Report":
        """Add a section with the fit's quality, warnings, figures and parameters.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed in place.
        title : str | None
            The section's title; the estimator's name by default.

        Returns
        -------
        mne.Report
            The same report.
        """
        self._check_fitted()
        return add_fit(report, self, title or type(self).__name__)


def check_size(names: Sequence[str], max_sources: int) -> None:
    """Refuse a model with more sources than the limit."""
    if len(names) > check_integer("max_sources", max_sources):
        raise ValueError(
            f"The model would have {len(names)} sources, over the limit of "
            f"{max_sources}. Choose channels with picks, project to sources with "
            "Dipoles, or raise max_sources."
        )


def explained_variance(observed: np.ndarray, predicted: np.ndarray) -> float:
    """Give one minus the sum of squared residuals over the sum of squared features.

    Parameters
    ----------
    observed, predicted : ndarray
        Real or complex features of one shape. No mean is removed from them.

    Returns
    -------
    float
        It is 1 for a perfect fit, and negative for one that is worse than zeros.

    See Also
    --------
    mne_dcm.extending.BaseDCM : Its ``store_result`` takes this number.

    Examples
    --------
    >>> import numpy as np
    >>> from mne_dcm.extending import explained_variance
    >>> explained_variance(np.array([2.0, 0.0]), np.array([1.0, 0.0]))
    0.75
    """
    return float(
        1 - np.sum(abs(observed - predicted) ** 2) / np.sum(abs(observed) ** 2)
    )
