"""DCM for complex cross-spectra."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self, cast

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity
from numpy.typing import ArrayLike

from ..._checks import (
    RandomState,
    check_ci,
    check_integer,
    check_memory,
    check_number,
    check_option,
    look_up,
    make_rng,
)
from ..._logging import Verbose, running
from ..._saveable import saveable
from ...inference import unpack_hermitian
from ...inputs import read_signals
from ...inputs.cross_spectra import is_cross_spectra, make_csd, read_cross_spectra
from ...models.circuit import Circuit
from ...models.neural_mass import NeuralMass
from ...models.noise_driven import as_epochs
from ..base import (
    check_size,
    explained_variance,
    explains_keywords,
)
from ..neural_mass import Curves, NeuralMassDCM
from .assembly import with_idle_background
from .background import is_of_background
from .features import CrossSpectra, SpectralSettings
from .measures import DerivedMeasure, Nodes, derive_measure, measure_axes, refit_samples
from .model import CrossSpectralModel
from .problem import Choice, SpectralProblem
from .scoring import mean_log_density
from .simulation import resampled_info, simulate_channels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTINGS = tuple(field.name for field in fields(SpectralSettings))
_RECORDED_POLARITY = 0.95  # Odds of under 3 nats: never strong evidence by themselves.


@saveable
class CrossSpectralDCM(NeuralMassDCM):
    """Explain complex cross-spectra by a network of neural masses.

    This is the DCM of :footcite:t:`FristonEtAl2012`, for activity that is steady within
    each condition.

    Parameters
    ----------
    forward, backward, lateral : list | None
        Connections from source to target: ``"A -> B"``, ``"A <-> B"`` or
        ``("A", "B")``.
    modulations : dict | None
        What each effect changes: connections, where ``"A -> A"`` is the source's own
        gain, and parameters of the network, the innovations or the noise by name
        (``"tau_i: A"``) or kind (``"noise_pink"``). An effect is an event name or tag,
        a column of the metadata or of ``y``, or a value of ``y``.
    model : "jansen-rit" | "cmc" | "cmc-nmda" | NeuralMass
        The neural mass of every source.
    fmin, fmax : float
        The fitted band, in Hz.
    dipoles : Dipoles | None
        Sources that the sensors see through a lead field, with estimated
        orientations. None makes each channel a source with a gain of its own.
    spectrum : "multitaper" | "var"
        How the cross-spectra are estimated.
    likelihood : "wishart" | "gaussian" | "modulus"
        The sampling distribution of cross-spectra, Gaussian errors on their real and
        imaginary parts, or Gaussian errors on their modulus.
    bandwidth : float | None
        The full width of the tapers' window in Hz; bands are half of it apart. None
        is 2 Hz, or what short epochs need. For a CrossSpectralDensity it is the
        width that was used, and None estimates it.
    var_order : int
        The number of lags with ``spectrum="var"``.
    n_modes : int | None
        The number of spatial modes with ``dipoles``. None is one per source, and at
        least four, or eight if any source has a ``position_sd`` or is a patch. To
        compare models with different dipoles, give them the same number.
    noise_cov : mne.Covariance | None
        The sensor noise that whitens the data with ``dipoles``.
    background : "auto" | bool
        Whether a fit with ``dipoles`` includes the activity of the rest of the brain.
        ``"auto"`` includes it where the data clearly need it.
    local_delay : float | None
        The delay between the populations of a source, in s; None is the mass's own.
    shares : bool
        Whether to estimate small shares of the other populations in each signal.
    polarity : float | None
        The prior probability that two connected channels have the same polarity,
        which is estimated. At 0.5 the sign of a channel changes nothing, and 1 takes
        the signs on trust. None is 0.95 for recorded channels, and 0.5 for source
        estimates and projected sources. With ``dipoles`` it is always 0.5.
    picks : str | list | slice | None
        The channels; by default the good data channels.
    tmin, tmax : float | None
        The window, in s.
    priors : dict | fitted DCM | PEB | EmpiricalPriors | list | None
        ``(mean, variance)`` by parameter name or kind. The mean is in physical units;
        for a positive parameter the variance is that of its logarithm.
        A fit to other data or a PEB gives empirical priors, and ``[fit, dict]`` gives
        both; see :class:`EmpiricalPriors`.
    tie : list | None
        Parameters that are one: tuples of names, as ``("tau_e: A", "tau_e: B")``, or
        kinds that all sources share, as ``"tau_e"`` and ``"tau_e [drug]"``.
    mirror : list of tuple | None
        Homologous sources, as ``[("lA1", "rA1")]``. Their constants, connections and
        effects are alike, and their moments mirrored, up to a small prior difference.
    init : CrossSpectralDCM | None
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
        The seed of the drawn starts.
    verbose : bool | str | None
        MNE's log level; False also hides the progress bar.

    Attributes
    ----------
    source_names_, conditions_ : list of str
        The sources and the conditions.
    freqs_ : ndarray, shape (n_bands,)
        The centres of the fitted bands, in Hz.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the parameters; positive ones as the log of their ratio to
        the default prior mean.
    parameters_ : mne_dcm.extending.ParameterTable
        The name, kind, unit and prior of each parameter.
    design_ : mne_dcm.extending.Design
        The value of each effect in each condition.
    signature_ : mne_dcm.extending.Signature
        A fingerprint of the data, which rival models must share.
    observed_ : dict of mne.time_frequency.CrossSpectralDensity
        The observed cross-spectra of each condition, in the data's units.
    free_energy_ : float
        The approximate log evidence, in nats.
    free_energy_error_ : float
        How uncertain the search leaves it, in nats; NaN after a single start.
    optima_ : pandas.DataFrame
        The distinct optima found, with their ``free_energy``, their ``weight`` in the
        posterior, and ``n_hits``, the starts that led to each.
    explained_variance_ : float
        One minus the squared residuals over the squared cross-spectra; with
        ``dipoles``, those of the spatial modes.
    noise_ceiling_ : float
        NaN; only evoked responses have one.
    effective_dof_ : float
        The share of the data's degrees of freedom that the fit relies on. It is under
        one where the model misfits, which widens the intervals.
    polarity_ : ndarray, shape (n_sources,)
        The estimated sign of each source's channel, relative to the first source that
        it is connected with. With ``dipoles`` the moments carry it, and this is one.
    has_background_ : bool
        Whether the best fit includes the activity of the rest of the brain.
    positions_ : ndarray, shape (n_sources, 3) | None
        With ``dipoles``, the positions in MNI mm. They are posterior means where the
        dipoles have a ``position_sd``, and otherwise as given.
    positions_cov_ : ndarray, shape (n_sources, 3, 3) | None
        Their posterior covariances in mm², which are zero for a fixed position.
    converged_ : bool
        Whether the best start reached a maximum.
    stop_reason_ : str
        Why it stopped.
    n_iter_ : int
        The steps that it took.
    warnings_ : list of str
        The warnings of the fit.

    See Also
    --------
    mne_dcm.EvokedDCM : The same network, fitted to averages.
    mne_dcm.Dipoles : Where the sources are, for scalp data.
    mne_dcm.compare_models : Which of several fits the data support.
    mne_dcm.simulation.simulate_network : Data with a known truth.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_network(["A", "B"], forward=["A -> B"])
    >>> dcm = mne_dcm.CrossSpectralDCM(forward=["A -> B"]).fit(epochs)
    >>> print(dcm.explained_variance_ > 0.9)
    True
    >>> dcm.summary().query("kind in ['forward', 'delay']")["name"].tolist()
    ['forward: A -> B', 'delay: A -> B']
    """

    feature_params = (*_SETTINGS, "picks", "tmin", "tmax", "max_sources")
    score_params = ("fmin", "fmax", "bandwidth", "tmin", "tmax")

    def __init__(
        self,
        *,
        forward: Any = None,
        backward: Any = None,
        lateral: Any = None,
        modulations: Mapping[Any, Any] | None = None,
        model: str | NeuralMass = "jansen-rit",
        fmin: float = 4,
        fmax: float = 48,
        dipoles: Any = None,
        spectrum: str = "multitaper",
        likelihood: str = "wishart",
        bandwidth: float | None = None,
        var_order: int = 8,
        n_modes: int | None = None,
        noise_cov: mne.Covariance | None = None,
        background: bool | str = "auto",
        local_delay: float | None = None,
        shares: bool = False,
        polarity: float | None = None,
        picks: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        priors: Any = None,
        tie: Any = None,
        mirror: Any = None,
        init: Any = None,
        n_starts: int | None = None,
        budget: int | None = None,
        n_jobs: int | None = None,
        max_iter: int = 256,
        max_sources: int = 16,
        random_state: RandomState = 0,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.backward = backward
        self.lateral = lateral
        self.modulations = modulations
        self.model = model
        self.fmin = fmin
        self.fmax = fmax
        self.dipoles = dipoles
        self.spectrum = spectrum
        self.likelihood = likelihood
        self.bandwidth = bandwidth
        self.var_order = var_order
        self.n_modes = n_modes
        self.noise_cov = noise_cov
        self.background = background
        self.local_delay = local_delay
        self.shares = shares
        self.polarity = polarity
        self.picks = picks
        self.tmin = tmin
        self.tmax = tmax
        self.priors = priors
        self.tie = tie
        self.mirror = mirror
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
        n_epochs: int | dict[Any, int] | None = None,
        info: mne.Info | None = None,
    ) -> Self:
        """Estimate the cross-spectra of the data, and fit the network to them.

        Parameters
        ----------
        X : Epochs | Raw | list of SourceEstimate | CrossSpectralDensity | dict
            The data. A dict holds a CrossSpectralDensity for each condition.
        y : array-like, shape (n_epochs,) | pandas.DataFrame | None
            The condition of each epoch, in place of the event names.
        labels : list of mne.Label | path-like | dict | None
            The regions to which SourceEstimates are reduced.
        src : mne.SourceSpaces | None
            The source space of the SourceEstimates.
        n_epochs : int | dict | None
            The number of epochs that a CrossSpectralDensity averages, or a dict of
            them by condition. Of epochs that overlap, count only as many as fit end
            to end. None estimates it from the roughness, and warns.
        info : mne.Info | None
            The sensors of a CrossSpectralDensity, which ``dipoles`` need.

        Returns
        -------
        self
            The fitted estimator. If the fit raises, an earlier fit is kept.
        """
        return self.fit_with(X, y, labels=labels, src=src, n_epochs=n_epochs, info=info)

    def compute_features(
        self,
        X: Any,
        y: Any,
        *,
        labels: Any,
        src: Any,
        n_epochs: Any = None,
        info: mne.Info | None = None,
    ) -> CrossSpectra:
        """Turn the arguments of :meth:`fit` into features."""
        settings = SpectralSettings(*(getattr(self, name) for name in _SETTINGS))
        has_dipoles = self.dipoles is not None
        if has_dipoles:
            if not hasattr(self.dipoles, "names"):
                raise TypeError(f"dipoles must be a Dipoles; got {self.dipoles!r}.")
            check_size(self.dipoles.names, self.max_sources)
        if is_cross_spectra(X):
            if any(item is not None for item in (y, labels, src, self.tmin, self.tmax)):
                raise ValueError(
                    "y, labels, src, tmin and tmax do not apply to a CrossSpectral"
                    "Density. Leave them out, and give conditions as a dict."
                )
            given = read_cross_spectra(X, self.picks, self.fmin, self.fmax, info)
            if not has_dipoles:
                check_size(given.names, self.max_sources)
            return settings.from_spectra(given, info, n_epochs)
        if n_epochs is not None or info is not None:
            raise ValueError("n_epochs and info apply only to a CrossSpectralDensity.")
        signals = read_signals(
            X, y, labels=labels, src=src, allow_flat=has_dipoles, **self._selection()
        )
        if not has_dipoles:
            check_size(signals.names, self.max_sources)
        return settings.from_signals(signals.crop(self.tmin, self.tmax))

    def invert(self, features: CrossSpectra) -> None:
        """Fit the model to the features, and store the result."""
        max_iter = check_integer("max_iter", self.max_iter)
        problem = SpectralProblem(
            features,
            self._build_circuit(),
            self._design.matrix,
            likelihood=self.likelihood,
            priors=self.priors,
            shares=self.shares,
            background=self.background,
            polarity=self._polarity(features),
            max_iter=max_iter,
        )
        found = self.search(problem, problem.prior)
        result, choice = found.best.result, cast(Choice, found.best.choice)
        self._parts, table = problem.model_of(choice).parts, problem.table_of(choice)
        self._unlisted = []
        if problem.model.parts.background and not self.has_background_:
            table = problem.table_of(choice._replace(has_background=True))
            found = with_idle_background(found, table)
            self._unlisted = [row.name for row in table if is_of_background(row)]
        observer = self._parts.observer
        self.polarity_ = np.ones(len(self.source_names_))
        if observer.is_log:
            self.polarity_ = np.sign(np.diag(observer.basis[..., 0]))
        estimate = features.estimate
        self._amplitudes, self._bands = problem.amplitudes, estimate.bands
        self._channel_names, self._info = features.channel_names, features.info
        self._lead_field, self._sampling = features.lead_field, features.sampling
        self._observed = estimate.data
        scales = np.outer(self._amplitudes, self._amplitudes)
        self._predicted = unpack_hermitian(result.prediction) * scales
        self.freqs_ = self._bands.freqs.copy()
        self.effective_dof_ = float(np.exp(result.log_precision.mean[0]))
        # Independent samples in a band, by condition; None where phase was not fitted.
        self._worth: Any = self.effective_dof_ * estimate.weight * estimate.dof
        if self.likelihood == "modulus":
            self._worth = None
            explained = explained_variance(abs(self._observed), abs(self._predicted))
        else:
            explained = explained_variance(self._observed, self._predicted)
        self.store_result(table, found, explained, problem.signature())
        self._store_positions(None if observer.is_log else observer.geometry)

    def mean_log_density(self, X: Any, y: Any, *, labels: Any, src: Any) -> float:
        """Do the work of :meth:`score`."""
        return mean_log_density(self, X, y, labels=labels, src=src)

    @property
    def has_background_(self) -> bool:
        """Whether the best fit includes the activity of the rest of the brain."""
        return self._parts.background is not None

    def _polarity(self, features: CrossSpectra) -> float:
        if self.polarity is None or self.dipoles is not None:
            is_recorded = features.is_recorded and self.dipoles is None
            return _RECORDED_POLARITY if is_recorded else 0.5
        if not 0.5 <= check_number("polarity", self.polarity) <= 1:
            raise ValueError(f"polarity must be from 0.5 to 1; got {self.polarity}.")
        return float(self.polarity)

    def _sensors(self) -> tuple[list[str], np.ndarray]:
        """Give the data's channels, and the map to them from the model's."""
        scaling = np.diag(self._amplitudes)
        if self._lead_field is None:
            return self._channel_names, scaling
        return self._lead_field.ch_names, self._lead_field.colorer @ scaling

    def _as_csds(self, spectra: np.ndarray) -> dict[str, CrossSpectralDensity]:
        if self._lead_field is not None:
            spectra = self._lead_field.colorer @ spectra @ self._lead_field.colorer.T
        return {
            condition: make_csd(matrices, self._sensors()[0], self.freqs_)
            for condition, matrices in zip(self.conditions_, spectra, strict=True)
        }

    @property
    def observed_(self) -> dict[str, CrossSpectralDensity]:
        """The data by condition; with dipoles, the modes' part of the sensors."""
        self._check_fitted()
        return self._as_csds(self._observed)

    def predict(
        self, X: Any = None, *, changes: Mapping[str, float] | None = None
    ) -> dict[str, CrossSpectralDensity]:
        """Give the fitted cross-spectra.

        Parameters
        ----------
        X : object
            Not used, as the prediction for a condition is the same for any data. A
            Pipeline passes it.
        changes : dict | None
            Factors on the fitted values, by parameter name or kind, as in
            ``{"tau_i: A": 1.2}``. They hold in every condition; nothing is refitted.

        Returns
        -------
        dict of mne.time_frequency.CrossSpectralDensity
            By condition, one-sided, in the data's units squared per Hz. Element
            ``[i, j]`` has positive phase when ``j`` lags ``i``.
        """
        self._check_fitted()
        if (spectra := self._spectra(changes)) is None:
            raise ValueError(
                f"With changes={changes!r} the network is unstable in some condition, "
                "so it has no spectrum. Choose factors nearer to 1."
            )
        return self._as_csds(spectra)

    def _spectra(self, changes: Mapping[str, float] | None) -> np.ndarray | None:
        if changes is None:
            return self._predicted
        theta = self.parameters_.scaled(self._best.mean, changes)
        circuit, effects = Circuit(self._network), self._design.matrix
        model = CrossSpectralModel(self._parts, circuit, effects, self._bands)
        if not model.admits(theta):
            return None
        scales = np.outer(self._amplitudes, self._amplitudes)
        return unpack_hermitian(model.predict(theta)) * scales

    def _curves(self, changes: Mapping[str, float] | None) -> Curves | None:
        if (spectra := self._spectra(changes)) is None:
            return None
        names, to_sensors = self._sensors()
        mixing = to_sensors / self._amplitudes
        power = np.einsum("ij,cfjk,ik->cif", mixing, spectra.real, mixing)
        labels = "Frequency (Hz)", "Power (data units²/Hz)"
        return Curves(self.freqs_, power, names, labels, is_log=True)

    def derive(
        self,
        measure: str,
        *,
        space: str = "sources",
        condition: Any = None,
        picks: Any = None,
        freqs: ArrayLike | None = None,
        lags: ArrayLike | None = None,
        phases: ArrayLike | None = None,
        ci: float = 0.9,
        n_samples: int = 200,
        random_state: RandomState = 0,
    ) -> DerivedMeasure:
        """Derive a conventional measure from the fitted network.

        Parameters
        ----------
        measure : str
            With entry ``[i, j]``:

            - ``"cross_spectrum"``: positive phase when ``j`` lags ``i``.
            - ``"coherence"``: magnitude squared, from 0 to 1.
            - ``"phase_delay"``: phase over angular frequency in s, positive when ``j``
              lags ``i``. It is not the conduction delay.
            - ``"phase_density"``: the density of ``i``'s phase less ``j``'s at each of
              ``phases``, pooled over ``freqs``; NaN for a node with itself.
            - ``"phase_difference"``: the plain mean of that difference, from -pi to pi.
            - ``"phase_synchrony"``: the square of its phase-locking value.
            - ``"cross_covariance"``: of ``i`` with ``j`` a lag later, within ``freqs``.
            - ``"transfer_function"``: from the drive of source ``i`` to node ``j``.
            - ``"granger"``: Geweke's pairwise measure from ``i`` to ``j``; NaN for two
              nodes that determine one another, as populations of one source can.
        space : "sources" | "populations" | "channels"
            Between hidden sources or their populations, free of noise and in arbitrary
            units; or between channels, with their noise and in the data's units.
        condition : str | dict | None
            One of ``conditions_``, or the value of each effect. None is the baseline.
        picks : list | None
            Names or positions of the nodes. A population is named ``"A: pyramidal"``.
        freqs : array-like, shape (n_freqs,) | None
            Rising frequencies in Hz; by default the fitted band, every 0.25 Hz.
        lags : array-like, shape (n_lags,) | None
            The lags of the cross-covariance in s; by default up to 0.2 s either way.
        phases : array-like, shape (n_phases,) | None
            The phase differences of the density in radians; by default a whole turn.
        ci : float
            The mass of the credible band.
        n_samples : int
            The number of posterior samples. Each is refitted to stay on the curved
            ridges of the posterior, so the first call takes about ten fits' time.
        random_state : int | numpy.random.Generator | None
            The seed of the samples.

        Returns
        -------
        DerivedMeasure
            The measure and its band.
        """
        self._check_fitted()
        parts, posterior, ci = self._parts, self._best, check_ci(ci)
        axes = measure_axes(measure, freqs, lags, phases, self._bands.freqs)
        nodes = Nodes(parts, self._effects(condition), self._sensors(), space, picks)
        n_values = len(nodes.names) ** 2 * axes.n_points
        n_bytes = 48 * check_integer("n_samples", n_samples, 2) * n_values
        check_memory(n_bytes, "This measure", "Choose fewer nodes with picks.")
        with running(self.verbose):
            draws = posterior.sample(n_samples, random_state)
            if self._worth is not None:
                effects = self._design.matrix
                model = CrossSpectralModel(parts, nodes.circuit, effects, self._bands)
                draws = refit_samples(model, self._worth, self.prior_, posterior, draws)
            return derive_measure(measure, nodes, posterior.mean, draws, axes, ci)

    def simulate(
        self,
        n_epochs: int | None = None,
        *,
        duration: float | None = None,
        sfreq: float | None = None,
        random_state: RandomState = 0,
    ) -> mne.Epochs:
        """Integrate the fitted delay equations, and add the fitted channel noise.

        Parameters
        ----------
        n_epochs : int | None
            The number of epochs in each condition; by default as in the data.
        duration : float | None
            The length of an epoch in s; by default as in the data.
        sfreq : float | None
            The sampling rate in Hz; by default as in the data.
        random_state : int | numpy.random.Generator | None
            The seed; None draws a fresh one.

        Returns
        -------
        mne.Epochs
            The fitted channels in the data's units. Outside the fitted band their
            spectrum is an extrapolation.
        """
        self._check_fitted()
        counts = self._epoch_counts(self._conditions.counts, n_epochs)
        rate, n_times = self._sampling
        duration = n_times / rate if duration is None else duration
        info, (names, to_sensors) = self._info, self._sensors()
        if sfreq is not None and sfreq != rate or info is None:
            rate = rate if sfreq is None else check_number("sfreq", sfreq, above=0)
            info = resampled_info(info, names, rate)
        n_times = round(check_number("duration", duration, minimum=2 / rate) * rate)
        theta, rng, runs = self._best.mean, make_rng(random_state), []
        with running(self.verbose):
            for effects, n in zip(self._design.matrix, counts.tolist(), strict=True):
                run = simulate_channels(
                    self._parts, theta, effects, n * n_times, rate, rng
                )
                runs.append(as_epochs(to_sensors @ run, n))
        index = np.repeat(np.arange(len(counts)), counts)
        return self._conditions.make_epochs(np.concatenate(runs), index, info)

    def plot_fit(
        self,
        conditions: Sequence[str] | None = None,
        *,
        form: str = "polar",
        show: bool = True,
    ) -> "Figure":
        """Plot observed against fitted power, coherence and phase.

        Parameters
        ----------
        conditions : list of str | None
            The conditions to show; by default the first six.
        form : "polar" | "cartesian"
            Whether to show cross-spectra as coherence and phase, or as their real and
            imaginary parts, as figures 3 and 8 of Friston et al. (2012) do.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            Power on the diagonal, coherence or the real part above it and phase or the
            imaginary part below it, for the channels or, with dipoles, the four leading
            modes.
        """
        from .figures import plot_spectra

        self._check_fitted()
        check_option("form", form, ("polar", "cartesian"))
        conditions = [conditions] if isinstance(conditions, str) else conditions
        shown = [
            self._conditions.position(c) for c in conditions or self.conditions_[:6]
        ]
        kept = slice(None if self._lead_field is None else 4)
        return plot_spectra(
            self.freqs_,
            self._observed[shown][..., kept, kept],
            self._predicted[shown][..., kept, kept],
            self._channel_names[kept],
            [self.conditions_[index] for index in shown],
            title=f"{self.explained_variance_:.1%} of the variance explained",
            is_polar=form == "polar",
            show=show,
        )

    def plot_coupling(
        self,
        source: str,
        target: str,
        *,
        condition: Any = None,
        ci: float = 0.9,
        n_samples: int = 200,
        show: bool = True,
    ) -> "Figure":
        """Plot the coupling of two channels beside that of their hidden sources.

        This is figure 7 of Friston et al. (2012): cross-covariance, coherence, phase
        delay and the conduction delay. With dipoles only the sources are shown.

        Parameters
        ----------
        source, target : str
            The two sources. Positive lags mean that ``target`` follows.
        condition : str | None
            One of ``conditions_``; by default the first.
        ci : float
            The mass of the credible bands.
        n_samples : int
            The number of posterior samples.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from .figures import plot_coupling

        self._check_fitted()
        for name in source, target:
            look_up("source", name, self.source_names_)
        if source == target:
            raise ValueError(
                f"source and target are both {source!r}. Name two sources."
            )
        index = 0 if condition is None else self._conditions.position(condition)
        return plot_coupling(
            self, source, target, index, ci=ci, n_samples=n_samples, show=show
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        pairs = [pair for pairs in self._network.connections.values() for pair in pairs]
        if pairs:
            source, target = (self.source_names_[index] for index in pairs[0])
            figure = self.plot_coupling(source, target, show=False)
            yield f"Coupling of {source} and {target}", figure
