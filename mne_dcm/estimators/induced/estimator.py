"""DCM for induced responses."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
from mne.time_frequency import AverageTFR

from ..._checks import RandomState, check_integer
from ..._logging import Verbose, running
from ..._saveable import saveable
from ...inference import SearchResult
from ...inputs import mentioned_names
from ...inputs.evoked import input_names
from ...models.parameters import ParameterTable
from ..base import BaseDCM, explained_variance, explains_keywords
from ..fitted import Estimate
from .alignment import SpectralBasis
from .features import InducedFeatures, source_groups
from .prediction import (
    added_power,
    as_tfrs,
    predict_power,
    predict_states,
    simulate_epochs,
)
from .problem import InducedProblem, build_layout
from .recordings import TRANSFORM_PARAMS, grand_average_features, subject_features
from .refitting import refit_nested
from .results import SpectralEstimate, coupling_estimate, coupling_norms, input_estimate
from .scoring import PowerErrors, mean_log_density

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_GUESSED_ERRORS = (
    "These data do not show how trials vary, nor does their spectrum tell it, so they "
    "can overstate the evidence for modulation of a narrow rhythm. Fit 16 or more "
    "single trials, or Morlet power without baseline correction, with log=True and "
    "its n_cycles."
)


@saveable
class InducedDCM(BaseDCM):
    """Explain event-related changes of power by coupling between sources.

    Power at one frequency in one source can drive power at the same or another
    frequency in the next. The power is first reduced to a few spectral modes, which are
    patterns over frequency. The model is that of :footcite:t:`ChenEtAl2008`, as
    :footcite:t:`VanWijkEtAl2013` used it. See :doc:`/models/induced` for how to read a
    fit, and for its limits.

    Parameters
    ----------
    connections : list | None
        Connections between sources, as ``"A -> B"``, ``"A <-> B"`` or ``("A", "B")``.
        Coupling within a source is always present.
    modulations : dict | None
        The connections that each effect changes, as ``{"slow": ["A -> B"]}``.
        ``"A -> A"`` is the coupling within a source.
    inputs : str | list of str | None
        The sources that the input drives. None is all of them.
    freqs : array-like | None
        The frequencies in Hz. None is those of a TFR, or else 9 to 99 Hz in steps of
        2, up to the low-pass filter and 40% of the sampling rate.
    n_cycles : float | array-like
        The width of the Morlet wavelets, for all frequencies or for each. For a TFR,
        give the value that it was computed with.
    n_modes : int
        The number of spectral modes.
    baseline : tuple | None
        The interval in s whose mean is subtracted at each frequency. An end of None
        is that of the data, less the wavelets' edge effects. A TFR that MNE has
        corrected keeps its own interval.
    log : bool
        Whether to take the natural log of power, before averaging. A TFR with
        negative values is never logged. With ``baseline=None, log=False`` a TFR is
        taken as it is.
    cross_frequency : bool | list
        Whether a mode can drive other modes. A list allows it only in those
        connections, where ``"A -> A"`` means within a source. The same holds for the
        effects on a connection.
    onset : float | list of float
        The prior mean of the input's peak, in s. A list gives several inputs.
    width : float | list of float
        The prior mean of the standard deviation of each input, in s.
    modes : array, shape (n_freqs, n_modes) | InducedDCM | None
        Orthonormal modes, or a fit whose modes to reuse; ``n_modes`` is then ignored.
        Parameters compare between subjects only if their modes are the same.
    subtract_evoked : bool
        Whether to subtract each condition's mean from its trials first. A TFR of
        power no longer allows that.
    equalize_counts : bool
        Whether to drop trials, evenly, until all conditions have as many.
    average_sources : dict | None
        Channels whose power is averaged into one source, as
        ``{"M": ["M-lh", "M-rh"]}``. Connections then use the new name.
    picks : str | list | slice | None
        The channels to use. None is the good data channels.
    tmin, tmax : float | None
        The window that is fitted, in s. None is the data's end, less the wavelets'
        edge effects. Power is computed on whole epochs and cropped afterwards.
    priors : dict | fitted DCM | PEB | EmpiricalPriors | list | None
        ``(mean, variance)`` by parameter name or kind, in the units of ``summary``.
        A fit to other data or a PEB gives empirical priors, and ``[fit, dict]`` gives
        both; see :class:`EmpiricalPriors`.
    init : InducedDCM | None
        An earlier fit to start from; parameters are matched by name.
    n_starts : int | None
        The number of independent starts. None takes as many as it needs to find the
        best optimum again, or only ``init`` where that is given.
    budget : int | None
        The steps after which the search ends, settled or not. None suits the model's
        size, and sets no limit if ``n_starts`` is given.
    n_jobs : int | None
        The number of processes for a long search. It changes no result.
    max_iter : int
        The most steps from each start.
    max_sources : int
        The most sources allowed.
    random_state : int | numpy.random.Generator | None
        The seed of any further starts.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    source_names_, conditions_ : list of str
        The sources and the conditions.
    freqs_, times_ : ndarray
        The frequencies in Hz, and the times of the window in s.
    observed_ : dict of mne.time_frequency.AverageTFR
        The power in each condition, after the logarithm and the baseline.
    modes_ : ndarray, shape (n_freqs, n_modes)
        The spectral modes, each with its largest entry positive unless given.
    mode_variance_ : ndarray, shape (n_modes,)
        The share of the power's sum of squares that each mode holds.
    explained_variance_ : float
        The share of the modes' sum of squares that the model explains.
    free_energy_ : float
        The approximate log evidence.
    free_energy_error_ : float
        How uncertain the search leaves it, in nats; NaN after a single start.
    optima_ : pandas.DataFrame
        The distinct optima found, with their ``free_energy``, their ``weight`` in the
        posterior, and ``n_hits``, the starts that led to each.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the parameters.
    converged_ : bool
        Whether the fit converged.
    stop_reason_ : str
        Why it stopped.
    n_iter_ : int
        The number of steps from the best start.
    warnings_ : list of str
        The warnings that the fit raised.
    design_ : mne_dcm.extending.Design
        The names of the effects, and the value of each in each condition.
    parameters_ : mne_dcm.extending.ParameterTable
        The name, kind and unit of each parameter, in the order of ``posterior_``.
    signature_ : mne_dcm.extending.Signature
        A fingerprint of the fitted data. Two fits compare only if theirs agree.
    noise_ceiling_ : float
        Always NaN, because this model does not estimate how much could be explained.

    See Also
    --------
    mne_dcm.EvokedDCM : A model of the response that survives averaging.
    mne_dcm.PhaseDCM : A model of the phases of a rhythm.
    mne_dcm.compare_models : Rank rival fits by their evidence.
    mne_dcm.simulation.simulate_induced : Data with a known truth.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A stimulus drives O, which passes its response on to M.

    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_induced(
    ...     ["O", "M"], inputs={"O": [-2, -2, 3]}, connections={"O -> M": 0.8}
    ... )
    >>> settings = {"inputs": ["O"], "freqs": range(10, 80, 5), "n_modes": 2}
    >>> dcm = mne_dcm.InducedDCM(connections=["O -> M"], **settings).fit(epochs)
    >>> unconnected = mne_dcm.InducedDCM(**settings).fit(epochs)
    >>> print(dcm.free_energy_ - unconnected.free_energy_ > 3)
    True
    >>> dcm.get_coupling("O", "M").mean.shape  # [O's frequency, M's frequency]
    (14, 14)
    """

    feature_params = (*TRANSFORM_PARAMS, "average_sources", "picks", "max_sources")
    score_params = (
        *("n_cycles", "baseline", "log", "tmin", "tmax"),
        *("subtract_evoked", "average_sources"),
    )
    _errors: Any = None
    _noise_shapes: Any = None
    main_kinds = ("within_frequency", "cross_frequency", "decay")
    coupling_unit = "1/s"
    # One subject's power is mostly noise, which no model should explain.
    poor_fit = 0.2

    def __init__(
        self,
        *,
        connections: Any = None,
        modulations: Mapping[Any, Any] | None = None,
        inputs: Any = None,
        freqs: Any = None,
        n_cycles: Any = 5,
        n_modes: int = 3,
        baseline: tuple[float | None, float | None] | None = (None, 0),
        log: bool = True,
        cross_frequency: Any = True,
        onset: Any = 0.06,
        width: Any = 0.032,
        modes: Any = None,
        subtract_evoked: bool = True,
        equalize_counts: bool = False,
        average_sources: Mapping[str, Any] | None = None,
        picks: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        priors: Any = None,
        init: Any = None,
        n_starts: int | None = None,
        budget: int | None = None,
        n_jobs: int | None = None,
        max_iter: int = 256,
        max_sources: int = 16,
        random_state: RandomState = 0,
        verbose: Verbose = None,
    ) -> None:
        self.connections = connections
        self.modulations = modulations
        self.inputs = inputs
        self.freqs = freqs
        self.n_cycles = n_cycles
        self.n_modes = n_modes
        self.baseline = baseline
        self.log = log
        self.cross_frequency = cross_frequency
        self.onset = onset
        self.width = width
        self.modes = modes
        self.subtract_evoked = subtract_evoked
        self.equalize_counts = equalize_counts
        self.average_sources = average_sources
        self.picks = picks
        self.tmin = tmin
        self.tmax = tmax
        self.priors = priors
        self.init = init
        self.n_starts = n_starts
        self.budget = budget
        self.n_jobs = n_jobs
        self.max_iter = max_iter
        self.max_sources = max_sources
        self.random_state = random_state
        self.verbose = verbose

    @explains_keywords
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        labels: Any = None,
        src: Any = None,
        sfreq: float | None = None,
    ) -> Self:
        """Fit the model to the power of each condition.

        Parameters
        ----------
        X : mne.Epochs | list or generator of SourceEstimate | EpochsTFR | dict
            The data. An EpochsTFR holds power or complex values, and a dict holds an
            AverageTFR for each condition. Leave averages without baseline
            correction, as their spectrum tells how they err.
        y : array-like, shape (n_epochs,) | pandas.DataFrame | None
            The condition of each epoch, in place of the event names.
        labels : list of mne.Label | path-like | dict | None
            The regions to which SourceEstimates are reduced.
        src : mne.SourceSpaces | None
            The source space of the SourceEstimates.
        sfreq : float | None
            The sampling rate in Hz, where ``X`` is an array of epochs from time 0.

        Returns
        -------
        self
            The fitted estimator. If the fit raises, an earlier fit is kept.
        """
        return self.fit_with(X, y, labels=labels, src=src, sfreq=sfreq)

    def fit_grand_average(self, recordings: Any, y: Any = None) -> Self:
        """Fit the model to the mean of several subjects' power.

        Each subject's power is computed as in :meth:`fit`, and counts alike whatever
        its number of trials. This assumes that one network holds for all of them.

        Parameters
        ----------
        recordings : list | dict | generator
            For each subject, Epochs, an EpochsTFR or a dict of AverageTFR, all of one
            form and with the same times, sources and conditions. They are read one at
            a time. A subject may lack some channels of a source in ``average_sources``.
        y : list | dict | None
            The ``y`` of :meth:`fit` for each subject, by position or by key.

        Returns
        -------
        self
            The fitted estimator. Its ``observed_`` is the grand average, whose ``nave``
            is the number of trials that would give an equally precise mean.
        """
        with running(self.verbose):
            features = grand_average_features(self, recordings, y)
        return self.fit_features(features)

    def named_channels(self) -> set[str]:
        """Give the channels that take part by name, whatever their type."""
        groups = source_groups(self.average_sources)
        named = mentioned_names(self.connections) | set(input_names(self.inputs))
        return (named - set(groups)).union(*groups.values())

    def compute_features(
        self, X: Any, y: Any, *, labels: Any, src: Any, sfreq: float | None = None
    ) -> InducedFeatures:
        """Turn the arguments of :meth:`fit` into features."""
        return subject_features(self, X, y, labels=labels, src=src, sfreq=sfreq)

    def invert(self, features: InducedFeatures) -> None:
        """Fit the model to the features, and store the result."""
        params = self.get_params(deep=False)
        layout, warnings = build_layout(features, self._design, params)
        self.warnings_ += warnings
        max_iter = check_integer("max_iter", self.max_iter)
        problem = InducedProblem(features, layout, self._design.matrix, max_iter)
        found = self.search(problem, problem.prior)
        self.freqs_, self.times_ = features.freqs.copy(), features.times.copy()
        self.modes_ = features.modes.copy()
        shares = ((self.modes_.T @ features.power) ** 2).sum(axis=(0, 1, 3))
        self.mode_variance_ = shares / np.sum(features.power**2)
        self._layout, self._power = layout, features.power
        self._sfreq, self._counts = features.sfreq, features.counts
        self._unit, self._background = features.unit, features.background
        self._wavelet_sds = features.wavelet_sds
        self._is_blurred = features.observer.blur is not None
        predicted = predict_states(self, found.best.theta)
        self._errors = PowerErrors.of(features, predicted)
        self._noise_shapes = features.noise_freqs, features.noise_spectra
        explained = explained_variance(features.states, predicted)
        self.store_result(layout.table, found, explained, features.signature)
        has_effects = any(row.effect for row in layout.table)
        if has_effects and features.guesses_errors:
            self.warnings_.append(_GUESSED_ERRORS)

    @property
    def can_refit(self) -> bool:
        """Whether the fit holds its model of the errors; files of version 1 do not."""
        return self._noise_shapes is not None

    def refit_nested(self, table: ParameterTable) -> SearchResult:
        """Fit the same features under the priors of a table like ``parameters_``."""
        return refit_nested(self, table)

    def mean_log_density(self, X: Any, y: Any, *, labels: Any, src: Any) -> float:
        """Do the work of :meth:`score`."""
        return mean_log_density(self, X, y, labels=labels, src=src)

    @property
    def observed_(self) -> dict[str, AverageTFR]:
        """The power by condition, after log and baseline and before the modes."""
        self._check_fitted()
        return as_tfrs(self, self._power)

    def predict(
        self, X: Any = None, *, without: Any = None, unmodulated: Any = None
    ) -> dict[str, AverageTFR]:
        """Give the fitted power, or what it would be with some coupling removed.

        Parameters
        ----------
        X : object
            Not used, as the prediction for a condition is the same for any data. A
            Pipeline passes it.
        without : list | None
            Connections between sources to remove, with their modulation.
        unmodulated : list | None
            Connections whose modulation alone is removed.

        Returns
        -------
        dict of mne.time_frequency.AverageTFR
            By condition, in the unit of ``observed_``: by default the natural log of
            power over its baseline. Multiply by 4.343 for dB.
        """
        return as_tfrs(self, predict_power(self, without, unmodulated))

    def get_contribution(
        self, connections: Any, *, part: str = "all"
    ) -> dict[str, AverageTFR]:
        """Give the power that some connections add: the fit, less the fit without.

        Contributions within a loop depend on each other, and do not add up.

        Parameters
        ----------
        connections : str | list
            The connections.
        part : "all" | "modulation"
            Whether to remove them whole, or only what the effects add to them.

        Returns
        -------
        dict of mne.time_frequency.AverageTFR
            By condition, as from :meth:`predict`.
        """
        return as_tfrs(self, added_power(self, connections, part))

    def get_coupling(
        self,
        source: str,
        target: str,
        *,
        condition: Any = None,
        effect: Any = None,
        ci: float = 0.9,
    ) -> SpectralEstimate:
        """Give the coupling from each frequency of a source to each of a target.

        A positive entry means that a rise in the source's power raises the target's. In
        the terms of :doc:`/models/induced` it is ``k U A U'``, which does not depend on
        the signs of the modes ``U``.

        Parameters
        ----------
        source, target : str
            The two sources, which may be the same.
        condition : str | dict | None
            One of ``conditions_``, or the value of each effect by name, for
            ``A + v B``. None is the baseline, ``A``.
        effect : str | None
            An effect, for its ``B`` alone.
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        SpectralEstimate
            In 1/s, with shape (n_freqs, n_freqs). Entry ``[i, j]`` is from the
            source's frequency ``i`` to the target's frequency ``j``. It is zero where
            the model has no connection.
        """
        self._check_fitted()
        return coupling_estimate(self, source, target, condition, effect, ci)

    def get_input_spectrum(self, source: str, *, ci: float = 0.9) -> SpectralEstimate:
        """Give how strongly each input drives each frequency of a source.

        It is ``k U c``, the rate of change of power that the input causes at its peak.

        Parameters
        ----------
        source : str
            The source.
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        SpectralEstimate
            In the unit of ``observed_`` per second, with shape (n_inputs, n_freqs). It
            is zero for a source that takes no input.
        """
        self._check_fitted()
        return input_estimate(self, source, ci)

    def parameter_basis(self) -> SpectralBasis:
        """Give the spectral modes, by which groups align subjects' parameters."""
        return SpectralBasis(self.freqs_, self.modes_, self.mode_variance_)

    def adopt(self, earlier: Estimate, features: Any) -> tuple[Estimate, list[str]]:
        """Turn another fit's estimate towards the spectral modes of these features."""
        shares = np.ones(features.modes.shape[1])
        return SpectralBasis(features.freqs, features.modes, shares).adopt(earlier)

    def coupling_matrices(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] strengths by kind, for these values of the effects."""
        return coupling_norms(self._layout, self.posterior_.mean, effects)

    def simulate(
        self, n_epochs: int | None = None, *, random_state: RandomState = 0
    ) -> mne.Epochs:
        """Draw new signals whose power follows the fitted model.

        They have the fitted data's baseline spectrum where that is known. A TFR that
        was taken as it is counts as the natural log of power.

        Parameters
        ----------
        n_epochs : int | None
            The number of epochs in each condition. None is as many as were fitted.
        random_state : int | numpy.random.Generator | None
            The seed; None draws a fresh one.

        Returns
        -------
        mne.Epochs
            A channel for each source, with room for a baseline and for the wavelets
            on either side of the fitted window.
        """
        return simulate_epochs(self, n_epochs, random_state)

    def plot_fit(self, *, show: bool = True) -> "Figure":
        """Plot the observed power, as the modes hold it, beside the fitted power.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a row for each condition; of many, six are shown.
        """
        from .figures import plot_fit

        return plot_fit(self, show)

    def plot_contribution(
        self, connections: Any, *, part: str = "all", show: bool = True
    ) -> "Figure":
        """Plot the fitted power without some connections, and what they add to it.

        Parameters
        ----------
        connections : str | list
            The connections.
        part : "all" | "modulation"
            As in :meth:`get_contribution`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a row for each condition.
        """
        from .figures import plot_contribution

        return plot_contribution(self, connections, part, show)

    def plot_modes(self, *, show: bool = True) -> "Figure":
        """Plot the spectral modes, and the spectrum of each input with its interval.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from .figures import plot_modes

        return plot_modes(self, show)

    def plot_time_courses(
        self, bands: Mapping[str, Any] | None = None, *, show: bool = True
    ) -> "Figure":
        """Plot the observed and fitted power in bands, over time.

        Parameters
        ----------
        bands : dict | None
            ``(fmin, fmax)`` in Hz by name. None is the classical bands that the
            frequencies cover.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a row for each band and a column for each source.
        """
        from .figures import plot_time_courses

        return plot_time_courses(self, bands, show)

    def plot_coupling(self, *, threshold: float = 0.95, show: bool = True) -> "Figure":
        """Plot the coupling between frequencies, for ``A`` and for each ``B``.

        Parameters
        ----------
        threshold : float
            A contour surrounds the entries whose sign is at least this probable.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each connection and effect in the model.
        """
        from .figures import plot_coupling

        return plot_coupling(self, threshold, show)

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        yield "Time courses", self.plot_time_courses(show=False)
        yield "Modes and inputs", self.plot_modes(show=False)
        yield "Coupling between frequencies", self.plot_coupling(show=False)
