"""DCM for phase coupling."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._checks import RandomState, check_integer, check_option, look_up
from ..._logging import Verbose
from ..._saveable import saveable
from ...inference import SearchResult
from ...inputs import parse_connections, parse_modulations
from ...models.parameters import ParameterTable
from ..base import check_size, explains_keywords
from .base import PhaseEstimator
from .checks import chance_warnings, observation_warnings
from .correction import is_correctable
from .features import METHODS, Phases, cut_into_trials, one_band, read_rhythms
from .fixed_points import locked_states, relative_flow
from .model import BAND_IN_SDS, lay_out, read_orders
from .network import TWO_PI, make_edges
from .potential import pair_potential
from .problem import NOISES, PhaseProblem
from .refitting import refit_nested
from .scoring import path_log_density

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HARD_SD = 1e-6  # In Hz.
_SOFT_SHARE = 0.1
_WORSE_THAN_ROTATION = -0.1  # An explained variance.
_MAX_TRIALS = 40


@saveable
class PhaseDCM(PhaseEstimator):
    """Explain the phases of a band by a network of weakly coupled oscillators.

    Each connection speeds up or slows down its target, by an amount in Hz that depends
    on ``psi``, the source's phase minus the target's. That amount is a sum of
    ``sin(m * psi)`` and ``cos(m * psi)`` for ``m`` from 1, each with a coefficient. A
    positive first sine pulls the target into phase with the source. The model is that
    of :footcite:t:`PennyEtAl2009`. See :doc:`/models/phase` for how to read a fit, and
    for its limits.

    Parameters
    ----------
    connections : list | None
        Connections from source to target: ``"A -> B"``, ``"A <-> B"`` or
        ``("A", "B")``.
    modulations : dict | None
        The connections to whose coefficients each effect adds. ``"A -> A"`` is the
        source's intrinsic frequency. An effect is an event name or tag, a column of
        the metadata or of ``y``, or a value of ``y``.
    fmin, fmax : float | None
        The band in Hz, which also sets the priors. For given phases and for a TFR it
        may be left out; the priors then take the mean frequency, give or take a third.
    n_sin, n_cos : int
        The number of sines and of cosines in each coupling function.
    phase : "hilbert" | "morlet" | "given"
        ``"hilbert"`` takes the phase of the band-passed signal, and ``"morlet"`` that
        of a wavelet at the band's centre. ``"given"`` says that the channels already
        hold phases in radians, wrapped or not.
    frequency_prior : "soft" | "hard"
        Whether the intrinsic frequencies are estimated or held at the band's centre.
    noise : "dynamic" | "observation"
        ``"dynamic"`` lets the phases drift at random, as those of M/EEG do.
        ``"observation"`` is the paper's exact path with white errors of measurement,
        which finds false coupling between phases that drift.
    positive : bool
        Whether no coefficient may be negative in any condition, as in the paper.
    n_cycles : float | None
        The cycles of the wavelet, or of the TFR's wavelets. None is a wavelet whose
        gain is a half at the ends of the band.
    protophase : bool
        Whether to make each phase uniform over the cycle, for waves that are not
        sinusoids.
    step : float | None
        The time in s over which phase increments count as independent. None is one
        over the bandwidth and at least a cycle, or one sample for given phases whose
        increments are independent. Too short a step invents evidence.
    correct_filter : bool
        Whether to undo, by simulation, the bias and the false reverse connections that
        come of filtering noisy signals. It applies to dynamic noise.
    picks : str | list | slice | None
        The channels; by default the good data channels and any that are named.
    tmin, tmax : float | None
        The window in s, which is cut after filtering. Unless the phases are given, half
        of the default step is dropped at each end of an epoch.
    priors : dict | fitted DCM | PEB | EmpiricalPriors | list | None
        ``(mean, variance)`` by parameter name or kind, in Hz.
        A fit to other data or a PEB gives empirical priors, and ``[fit, dict]`` gives
        both; see :class:`EmpiricalPriors`.
    init : PhaseDCM | None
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
        The limit on the number of sources.
    random_state : int | numpy.random.Generator | None
        The seed of the drawn starts, and of the filter's correction.
    verbose : bool | str | None
        MNE's log level; False also hides the progress bar.

    Attributes
    ----------
    source_names_, conditions_ : list of str
        The sources and the conditions.
    observed_ : mne.Epochs | mne.io.Raw
        The unwrapped phases that were fitted, in radians.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the parameters, in Hz but for each source's ``memory``.
    free_energy_ : float
        The approximate log evidence, in nats.
    free_energy_error_ : float
        How uncertain the search leaves it, in nats; NaN after a single start.
    optima_ : pandas.DataFrame
        The distinct optima found, with their ``free_energy``, their ``weight`` in the
        posterior, and ``n_hits``, the starts that led to each.
    explained_variance_ : float
        One minus the squared residuals over the squared departures from a steady
        rotation. With ``noise="dynamic"`` it is that of single steps, and is low
        even where the evidence for coupling is strong.
    noise_ : ndarray, shape (n_sources,)
        The phase diffusion D in rad²/s; zero with ``noise="observation"``.
    phase_noise_ : ndarray, shape (n_sources,)
        The SD of white noise on the phases, in radians.
    step_ : float
        The time between the fitted samples, in s.
    corrected_ : bool
        Whether the filter's bias was corrected; that needs coupling beyond chance.
    converged_ : bool
        Whether the best start reached a maximum.
    stop_reason_ : str
        Why it stopped.
    n_iter_ : int
        The steps that it took.
    warnings_ : list of str
        The warnings of the fit.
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
    mne_dcm.PhaseCoupling : Rhythms of different frequencies, with no stated network.
    mne_dcm.entrainment_models : A ready set of rival networks.
    mne_dcm.phase_locking_value : A measure of locking that needs no model.
    mne_dcm.simulation.simulate_oscillators : Data with a known truth.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A pulls B into phase with a strength of 0.5 Hz.

    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_oscillators(
    ...     {"A": 6, "B": 6}, sin={"A -> B": 0.5}, diffusion=0.1, n_epochs=40
    ... )
    >>> dcm = mne_dcm.PhaseDCM(connections=["A -> B"], fmin=4, fmax=8).fit(epochs)
    >>> print(dcm.get_connectivity().get_data("dense").round(1))  # [source, target]
    [[0.  0.5]
     [0.  0. ]]
    >>> dcm.fixed_points()["stability"].tolist()
    ['stable', 'unstable']
    """

    feature_params = (
        *("fmin", "fmax", "phase", "n_cycles", "protophase"),
        *("picks", "tmin", "tmax", "max_sources"),
    )
    _forecast: Any = None
    # Whether a correction for the filter was tried; None in older files.
    _corrects: bool | None = None

    def __init__(
        self,
        *,
        connections: Any = None,
        modulations: Mapping[Any, Any] | None = None,
        fmin: float | None = None,
        fmax: float | None = None,
        n_sin: int = 1,
        n_cos: int = 1,
        phase: str = "hilbert",
        frequency_prior: str = "soft",
        noise: str = "dynamic",
        positive: bool = False,
        n_cycles: float | None = None,
        protophase: bool = False,
        step: float | None = None,
        correct_filter: bool = True,
        picks: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        priors: Any = None,
        init: Any = None,
        n_starts: int | None = None,
        budget: int | None = None,
        n_jobs: int | None = None,
        max_iter: int = 128,
        max_sources: int = 16,
        random_state: RandomState = 0,
        verbose: Verbose = None,
    ) -> None:
        self.connections = connections
        self.modulations = modulations
        self.fmin = fmin
        self.fmax = fmax
        self.n_sin = n_sin
        self.n_cos = n_cos
        self.phase = phase
        self.frequency_prior = frequency_prior
        self.noise = noise
        self.positive = positive
        self.n_cycles = n_cycles
        self.protophase = protophase
        self.step = step
        self.correct_filter = correct_filter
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
        self, X: Any, y: Any = None, *, labels: Any = None, src: Any = None
    ) -> Self:
        """Fit the model to the phases of the band.

        Parameters
        ----------
        X : mne.Epochs | mne.io.Raw | list or generator of SourceEstimate | EpochsTFR
            The data. A TFR must be complex; its coefficients in the band are summed.
            The runs of a Raw with joins or bad spans are cut into equal epochs.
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
        return super().fit(X, y, labels=labels, src=src)

    def compute_features(self, X: Any, y: Any, *, labels: Any, src: Any) -> Phases:
        """Turn the arguments of :meth:`fit` into features."""
        check_option("phase", self.phase, METHODS)
        rhythms = read_rhythms(
            X, y, self.phase, labels=labels, src=src, **self._selection()
        )
        check_size(rhythms.names, self.max_sources)
        bands = [one_band(X, self.fmin, self.fmax, self.phase)] * len(rhythms.names)
        return cut_into_trials(self._extract(rhythms, bands, self.phase))

    def _lay_out(self, phases: Phases) -> ParameterTable:
        check_option("frequency_prior", self.frequency_prior, ("soft", "hard"))
        names = self.source_names_
        pairs = parse_connections(self.connections, names)
        orders = read_orders(self.n_sin, self.n_cos, len(pairs))
        effects = parse_modulations(self.modulations, self._design, names, pairs)
        center = np.mean(phases.bands[0] or phases.freqs)
        sd = phases.half_widths().mean() / BAND_IN_SDS
        # Diffusing phases tell frequencies too vaguely to overrule a narrow prior, and
        # a rhythm off the band's centre would then be put down to coupling.
        soft = sd if self.noise == "dynamic" else _SOFT_SHARE * sd
        freqs = center, _HARD_SD if self.frequency_prior == "hard" else soft
        table, self._layout = lay_out(
            names, make_edges(pairs), orders, effects, freqs, sd
        )
        return table

    def invert(self, features: Phases) -> None:
        """Fit the model to the features, and store the result."""
        check_option("noise", self.noise, NOISES)
        check_option("positive", self.positive, (True, False))
        check_option("correct_filter", self.correct_filter, (True, False))
        max_iter = check_integer("max_iter", self.max_iter)
        table = self._lay_out(features)
        problem = PhaseProblem(
            features,
            table,
            self._layout,
            self._design.matrix,
            noise=self.noise,
            step=self.step,
            priors=self.priors,
            positive=self.positive,
            max_iter=max_iter,
        )
        found = self.search(problem, problem.prior)
        self._forecast = problem.forecast(found.best)
        solution, correction = problem.solution(found.best), None
        uncorrected = found.optima.posterior
        is_wanted = self.correct_filter and problem.is_dynamic
        self._corrects = bool(is_wanted and is_correctable(features, self.step))
        if self._corrects:
            found, correction = problem.correct(found, self.random_state)
        self._uncorrected = None if correction is None else uncorrected

        self._phases, self._initial = features, solution.predicted[..., 0].copy()
        samples = np.round(problem.positions).astype(int)
        self._corrections = [(samples, gains) for gains in solution.gains]
        self.noise_, self.step_ = solution.diffusion, problem.step
        self.phase_noise_ = self._white_noise = solution.phase_noise
        signature = features.signature(
            likelihood=self.noise, samples=len(samples), given_step=self.step
        )
        explained = problem.explained_variance(solution.predicted)
        self.store_result(problem.table, found, explained, signature)
        self.warnings_ += features.locking_warnings(self._layout.edges)
        if problem.is_dynamic:
            self.warnings_ += chance_warnings(self.parameters_, uncorrected)
        elif self.step is None:
            self.warnings_ += observation_warnings(features, self.phase_noise_)
        self._note_correction(correction, problem.is_dynamic and self.step is None)

    @property
    def can_refit(self) -> bool:
        """Whether the fit knows how it was made; files of version 1 do not."""
        return self._corrects is not None

    def refit_nested(self, table: ParameterTable) -> SearchResult:
        """Fit the same phases under the priors of a table like ``parameters_``."""
        return refit_nested(self, table)

    def mean_log_density(self, X: Any, y: Any, *, labels: Any, src: Any) -> float:
        """Do the work of :meth:`score`."""
        return path_log_density(self, X, y, labels=labels, src=src)

    @property
    def poor_fit(self) -> float:
        """The explained variance under which this fit is called poor."""
        self._check_fitted()
        is_dynamic = self.signature_.settings["likelihood"] == "dynamic"
        if is_dynamic or not len(self._layout.edges):
            return _WORSE_THAN_ROTATION
        return super().poor_fit

    def plot_fit(
        self, epochs: int | Sequence[int] | None = None, *, show: bool = True
    ) -> "Figure":
        """Plot observed against fitted trials.

        Parameters
        ----------
        epochs : int | list of int | None
            The positions of the epochs; by default three, of different conditions.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each epoch: the sines of the phases, and the phases less a
            steady rotation. At most 24 cycles are shown.
        """
        return self._plot_trials(epochs, show)

    def _reference(self, reference: str | None) -> int:
        self._check_fitted()
        names = self.source_names_
        return 0 if reference is None else look_up("source", reference, names)

    def fixed_points(
        self, condition: Any = None, *, reference: str | None = None
    ) -> pd.DataFrame:
        """Find the states in which all sources are locked, at the posterior mean.

        Parameters
        ----------
        condition : str | dict | None
            As in :meth:`get_connectivity`.
        reference : str | None
            The source that phases and lags are relative to; by default the first.

        Returns
        -------
        pandas.DataFrame
            A row per state, the most stable first: ``stable``; ``stability``, which
            is ``"stable"``, ``"saddle"``, ``"unstable"`` or ``"marginal"``;
            ``eigenvalue``, the largest real part in 1/s; the common ``frequency`` in
            Hz; and for every other source ``"phase: <name>"``, its phase less the
            reference's in (-pi, pi], and ``"lag: <name>"``, the time in s by which it
            follows the reference. It is empty where the sources cannot lock, or where
            the network leaves a relative phase free. With over four sources, some
            unstable states can be missed.

        Notes
        -----
        A phase ``rho`` ahead of the reference is a lag of
        ``-rho / (2 * pi * frequency)``. A lag is known only up to whole cycles, and is
        not a conduction delay.
        """
        origin, network = self._reference(reference), self._network(condition)
        points, rates, kinds = locked_states(network, origin)
        freqs = network.frequencies(points)[:, origin]
        table = {
            "stable": np.array([kind == "stable" for kind in kinds], dtype=bool),
            "stability": kinds,
            "eigenvalue": rates,
            "frequency": freqs,
        }
        for index, name in enumerate(self.source_names_):
            if index != origin:
                table[f"phase: {name}"] = points[:, index]
                table[f"lag: {name}"] = -points[:, index] / (TWO_PI * freqs)
        return pd.DataFrame(table)

    def potential(
        self, source: str, target: str, psi: ArrayLike, condition: Any = None
    ) -> np.ndarray:
        """Give the potential whose wells are the stable phase differences of a pair.

        The phase difference ``psi`` slides down this curve, whose slope is minus the
        rate of ``psi`` in Hz. The coupling in both directions shapes it, and a
        difference in frequency tilts it. A pair that a third source drives has no
        potential.

        Parameters
        ----------
        source, target : str
            The two sources.
        psi : array-like
            The source's phase less the target's, in radians.
        condition : str | dict | None
            As in :meth:`get_connectivity`.

        Returns
        -------
        ndarray
            The potential at the posterior mean in Hz rad, in the shape of ``psi``.
        """
        pair, angles = self._pair(source, target), np.asarray(psi, dtype=float)
        network = self._network(condition)
        return pair_potential(network, pair, angles, self.source_names_)[0]

    def plot_potential(
        self,
        source: str,
        target: str,
        conditions: Sequence[Any] | None = None,
        *,
        show: bool = True,
    ) -> "Figure":
        """Plot :meth:`potential` above the rate of the phase difference.

        Parameters
        ----------
        source, target : str
            The two sources.
        conditions : list | None
            As in :meth:`plot_portrait`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a column for each condition.
        """
        from .function_figures import plot_potentials

        # Past both ends of the cycle, so that a well at anti-phase shows whole.
        pair, psi = self._pair(source, target), np.pi * np.linspace(-1.25, 1.25, 451)
        curves = {
            "" if name is None else str(name): pair_potential(
                self._network(name), pair, psi, self.source_names_
            )
            for name in self._shown(conditions, 3)
        }
        return plot_potentials(psi, curves, self._argument(pair), show=show)

    def plot_portrait(
        self,
        conditions: Sequence[Any] | None = None,
        *,
        reference: str | None = None,
        trials: str | None = "fitted",
        show: bool = True,
    ) -> "Figure":
        """Plot the flow of the relative phases of two or three sources, with trials.

        Parameters
        ----------
        conditions : list | None
            The conditions, each as in :meth:`get_connectivity`; by default up to
            three, evenly spread.
        reference : str | None
            The source that phases are relative to; by default the first.
        trials : "fitted" | "observed" | None
            The paths without noise from each epoch's first phases, or the data. At
            most 40 epochs of a condition are drawn.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a column for each condition.
        """
        from .figures import Portrait, plot_portraits

        origin, names = self._reference(reference), self.source_names_
        check_option("trials", trials, ("fitted", "observed", None))
        if len(names) not in (2, 3):
            raise ValueError(
                f"A portrait needs two or three sources, and there are {len(names)}. "
                "Use fixed_points() and plot_coupling()."
            )
        paths = self._path(is_free=True) if trials == "fitted" else self._phases.data
        paths = np.delete(paths - paths[:, [origin]], origin, axis=1)
        portraits = []
        for name in self._shown(conditions, 3):
            network = self._network(name)
            points, _, kinds = locked_states(network, origin)
            is_own = (self._design.matrix == self._effects(name)).all(axis=1)
            own = paths[is_own[self._conditions.index]][: _MAX_TRIALS * bool(trials)]
            portraits.append(
                Portrait(
                    "" if name is None else str(name),
                    lambda at, network=network: relative_flow(network, at, origin)[0],
                    np.delete(points, origin, axis=1),
                    kinds,
                    own,
                )
            )
        labels = [
            f"φ({name}) − φ({names[origin]})" for name in names if name != names[origin]
        ]
        return plot_portraits(
            portraits, labels, self._phases.times, f"{trials} trials", show
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        if len(self.source_names_) in (2, 3):
            yield "Phase portrait", self.plot_portrait(show=False)
