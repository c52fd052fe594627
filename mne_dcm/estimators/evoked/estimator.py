"""Dynamic Causal Modelling of evoked responses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np

from ..._checks import RandomState, check_integer, check_option, make_rng
from ..._logging import Verbose, logger
from ..._saveable import saveable
from ...inputs.channels import picked_info
from ...inputs.evoked import input_names, read_averages
from ...models.circuit import Circuit
from ...models.likeness import with_likeness
from ...models.neural_mass import NeuralMass
from ...models.transfer import is_stable
from ...sources.dipoles import Dipoles, check_dipoles
from ..base import check_size, explained_variance, explains_keywords
from ..held_out import SerialNoise
from ..neural_mass import Curves, NeuralMassDCM
from .features import EvokedFeatures, channel_features, choose_basis, dipole_features
from .model import (
    Response,
    noise_like,
    response_table,
    shifted_patterns,
    spatial_parameters,
)
from .problem import EvokedProblem
from .scoring import mean_log_density
from .stimulus import check_timing, parse_stimulus

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP_ERROR = 0.02  # Of a population's peak.
_REFINEMENTS = (2, 4, 8, 16)
_VOLTS_PER_MILLIVOLT = 1e-3


def _agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Say whether the potentials on two grids are the same."""
    errors, peaks = (abs(part).max(axis=(0, 2)) for part in (coarse - fine, fine))
    return bool((errors <= _STEP_ERROR * peaks).all())


@saveable
class EvokedDCM(NeuralMassDCM):
    """Explain evoked responses by a stimulus that spreads through neural masses.

    The model follows :footcite:t:`DavidEtAl2006`. A brief drive reaches some of the
    sources and spreads along the connections. Conditions differ in the strengths that
    ``modulations`` names.

    Parameters
    ----------
    forward, backward, lateral : list | None
        The connections of each kind, from source to target: ``"A -> B"``,
        ``"A <-> B"`` or ``("A", "B")``.
    modulations : dict | None
        What each effect changes, as in ``{"deviant": ["A -> B"]}``: connections, where
        ``"A -> A"`` is the source's own gain, and parameters of the network or the
        stimulus by name (``"tau_i: A"``) or kind (``"input"``).
    inputs : str | list of str | None
        The sources that the stimulus drives. None is those that receive no forward
        connection; name them when you compare models whose connections differ.
    model : "jansen-rit" | "cmc" | "cmc-nmda" | NeuralMass
        The neural mass of every source.
    dipoles : Dipoles | None
        Where the sources are. Their orientations are estimated, and so are the
        positions of those that have a ``position_sd``. With None, each channel is a
        source, seen with a gain of either sign.
    onset : float | list of float
        The prior mean of the time in s at which the drive peaks. A list gives
        several drives, each with its own time, width and heights.
    width : float
        The prior median of the drive's standard deviation in s. The prior standard
        deviation of ``onset`` is twice this.
    noise_cov : mne.Covariance | None
        The noise of the channels, by which they are whitened. Its scale is not used.
    n_modes : int | "auto" | None
        The most spatial modes to fit with ``dipoles``. ``"auto"`` is eight, which are
        suited to the sources if there are more than four. To compare such a model with
        one of other sources, give both a number: its modes do not depend on the
        sources. None takes as many as sources all over the brain would need.
    n_drift : int
        The number of slow cosines that are fitted freely to each channel in each
        condition. One is a constant; zero trusts the baseline correction.
    fmax : float | None
        The highest frequency fitted, in Hz; None is 40. It is lowered to the data's
        low-pass edge. Raise it for responses that last under about 20 ms.
    local_delay : float | None
        The delay within a source in s; None is the mass's own.
    picks : str | list | slice | None
        The channels to use; None is all good data channels.
    tmin, tmax : float | None
        The window to fit in s, with both ends; None is that of the data.
    priors : dict | fitted DCM | PEB | EmpiricalPriors | list | None
        ``(mean, variance)`` by parameter name or kind. The mean is in physical units
        and the variance of a positive parameter is that of its logarithm.
        A fit to other data or a PEB gives empirical priors, and ``[fit, dict]`` gives
        both; see :class:`EmpiricalPriors`.
    tie : list | None
        Parameters that are one: tuples of names, as ``("tau_e: A", "tau_e: B")``, or
        kinds that all sources share, as ``"tau_e"`` and ``"tau_e [drug]"``.
    mirror : list of tuple | None
        Homologous sources, as ``[("lA1", "rA1")]``. Their constants, connections and
        effects are alike, and their moments mirrored, up to a small prior difference.
    init : EvokedDCM | Gaussian | None
        An earlier fit, possibly of another model, to start from.
    n_starts : int | None
        The number of independent starts. None takes as many as it needs to find the
        best optimum again, or only ``init`` where that is given.
    budget : int | None
        The steps after which the search ends, settled or not. None suits the model's
        size, and sets no limit if ``n_starts`` is given.
    n_jobs : int | None
        The number of processes for a long search. It changes no result.
    max_iter : int
        The most steps from a start to the end of the fit.
    max_sources : int
        The most sources allowed.
    random_state : int | numpy.random.Generator | None
        The seed of the starts.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    source_names_, conditions_ : list of str
        The sources and the conditions.
    design_ : Design
        The names of the effects, and the value of each in each condition.
    parameters_ : ParameterTable
        The name, unit and prior of every parameter.
    signature_ : Signature
        A fingerprint of the fitted data, in which rival models must agree.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the parameters; :meth:`summary` gives physical units.
    free_energy_ : float
        The approximate log evidence, in nats.
    free_energy_error_ : float
        How uncertain the search leaves it, in nats; NaN after a single start.
    optima_ : pandas.DataFrame
        The distinct optima found, with their ``free_energy``, their ``weight`` in the
        posterior, and ``n_hits``, the starts that led to each.
    explained_variance_ : float
        The share of the channels or spatial modes that is explained, below
        ``fmax_`` and with the drift removed.
    noise_ceiling_ : float
        The share that the true model would explain, the rest being noise. It comes
        from the trials, or else from the time before zero, which gives only a rough
        figure. It is NaN without either.
    fmax_ : float
        The highest frequency that was fitted, in Hz.
    moments_ : ndarray, shape (n_sources, 3) | None
        With ``dipoles``, each source's moment in the head frame, in A·m per mV of
        its signal.
    positions_ : ndarray, shape (n_sources, 3) | None
        With ``dipoles``, the positions in MNI mm. They are posterior means where the
        dipoles have a ``position_sd``, and otherwise as given.
    positions_cov_ : ndarray, shape (n_sources, 3, 3) | None
        Their posterior covariances in mm², which are zero for a fixed position.
    observed_ : dict of mne.Evoked
        The averages that were fitted, by condition.
    stable_ : bool
        Whether the fitted network is stable at rest in every condition.
    converged_ : bool
        Whether the best ascent reached a maximum.
    stop_reason_ : str
        Why it stopped.
    n_iter_ : int
        The steps that it took.
    warnings_ : list of str
        The warnings that the fit raised.

    See Also
    --------
    mne_dcm.CrossSpectralDCM : The same networks, fitted to ongoing activity.
    mne_dcm.Dipoles : Where the sources are.
    mne_dcm.compare_models : Weigh rival models by their evidence.
    mne_dcm.simulation.simulate_evoked : Data with a known truth.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A deviant stimulus makes the connection from A to B half as strong again.

    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_evoked(
    ...     ["A", "B"], forward=["A -> B"], modulations={"deviant": {"A -> B": 0.4}}
    ... )
    >>> dcm = mne_dcm.EvokedDCM(
    ...     forward=["A -> B"], modulations={"deviant": ["A -> B"]}
    ... ).fit(epochs)
    >>> effect = dcm.summary().set_index("name").loc["forward: A -> B [deviant]"]
    >>> print(round(effect["mean"], 1))
    0.4
    """

    feature_params = (
        "dipoles",
        "noise_cov",
        "n_modes",
        "n_drift",
        "fmax",
        "picks",
        "tmin",
        "tmax",
        "max_sources",
    )
    score_params = ("tmin", "tmax")
    _noise: Any = None

    def __init__(
        self,
        *,
        forward: Any = None,
        backward: Any = None,
        lateral: Any = None,
        modulations: Mapping[Any, Any] | None = None,
        inputs: str | Sequence[str] | None = None,
        model: str | NeuralMass = "jansen-rit",
        dipoles: Dipoles | None = None,
        onset: float | Sequence[float] = 0.06,
        width: float = 0.016,
        noise_cov: mne.Covariance | None = None,
        n_modes: int | str | None = "auto",
        n_drift: int = 1,
        fmax: float | None = None,
        local_delay: float | None = None,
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
        max_iter: int = 512,
        max_sources: int = 16,
        random_state: RandomState = 0,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.backward = backward
        self.lateral = lateral
        self.modulations = modulations
        self.inputs = inputs
        self.model = model
        self.dipoles = dipoles
        self.onset = onset
        self.width = width
        self.noise_cov = noise_cov
        self.n_modes = n_modes
        self.n_drift = n_drift
        self.fmax = fmax
        self.local_delay = local_delay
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
        self, X: Any, y: Any = None, *, labels: Any = None, src: Any = None
    ) -> Self:
        """Fit the network to the average response in each condition.

        Parameters
        ----------
        X : Evoked | list or dict of Evoked | Epochs | list of SourceEstimate
            The data. Evoked in a list are named by their comments, and those in a dict
            by its keys. Epochs and SourceEstimates are averaged by condition. Each
            average is weighted by its number of trials.
        y : array-like | pandas.DataFrame | None
            A value or row for each epoch or Evoked, which gives its condition.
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

    def named_channels(self) -> set[str]:
        """Give the channels that take part by name, whatever their type."""
        if self.dipoles is not None:
            return set()
        return super().named_channels() | set(input_names(self.inputs))

    def compute_features(
        self, X: Any, y: Any, *, labels: Any, src: Any
    ) -> EvokedFeatures:
        """Turn the arguments of :meth:`fit` into features."""
        has_dipoles = self.dipoles is not None
        options = {"tmin": self.tmin, "tmax": self.tmax, **self._selection()}
        averages = read_averages(
            X, y, labels=labels, src=src, allow_flat=has_dipoles, **options
        )
        sources = averages if self.dipoles is None else check_dipoles(self.dipoles)
        check_size(sources.names, self.max_sources)
        basis = choose_basis(averages, self.fmax, self.n_drift)
        if self.dipoles is None:
            return channel_features(averages, basis, self.noise_cov)
        return dipole_features(
            averages, basis, self.dipoles, self.noise_cov, self.n_modes
        )

    def invert(self, features: EvokedFeatures) -> None:
        """Fit the model to the features, and store the result."""
        averages, basis, spatial = features.averages, features.basis, features.spatial
        circuit, names = self._build_circuit(), self.source_names_
        self._stimulus = parse_stimulus(
            self._network, self.inputs, self.onset, self.width
        )
        geometry = None if spatial.moments is None else features.geometry
        further = spatial_parameters(names, geometry)
        table = response_table(circuit, self._stimulus, further)
        table = with_likeness(table, self._network).with_priors(self.priors)
        rows = [table[index] for index in table.select("onset")]
        onsets = [row.to_physical(row.mean) for row in rows]
        check_timing(onsets, self._stimulus.width, averages.times)
        max_iter, effects = (
            check_integer("max_iter", self.max_iter),
            self._design.matrix,
        )
        problem = EvokedProblem(
            features, circuit, self._stimulus, effects, table, max_iter
        )
        found = self.search(problem, problem.prior)
        # The integration's grid is made for the parameters in _typical.
        likelihood, model, self._typical = found.best.state
        prediction = found.best.result.prediction
        self._noise = SerialNoise.of(likelihood, prediction, averages.nave)
        self._times, shifts = averages.times, found.best.theta[model.shifts]
        patterns = shifted_patterns(spatial.patterns, features.geometry.moving, shifts)
        spatial = replace(spatial, patterns=patterns[0])
        self._cosines, self._spatial, self.fmax_ = basis, spatial, basis.fmax
        self._observed, self._nave = averages.data.copy(), averages.nave
        if averages.info is None:
            self._info = mne.create_info(averages.names, averages.sfreq, "misc")
        else:
            self._info = picked_info(averages.info, averages.names)
        # The weight of each spatial pattern, per mV of its source.
        self._gains, self.moments_ = model.gains(found.best.theta), None
        if spatial.moments is not None:
            moments = self._gains * spatial.moments
            self.moments_ = moments[: 3 * len(names)].reshape(-1, 3)
        self.posterior_, self._optima = found.optima.posterior, found.optima
        observed, fitted = (
            basis.transform(spatial.display @ data)
            for data in (self._observed, self._fitted())
        )
        explained = explained_variance(observed, fitted)
        self.noise_ceiling_ = features.noise_ceiling()
        self.store_result(table, found, explained, features.signature())
        self._store_positions(geometry)
        self._check_dynamics(circuit)

    def mean_log_density(self, X: Any, y: Any, *, labels: Any, src: Any) -> float:
        """Do the work of :meth:`score`."""
        return mean_log_density(self, X, y, labels=labels, src=src)

    def _check_dynamics(self, circuit: Circuit) -> None:
        theta = self._best.mean
        coarse, fine = (self._response(n).sample(theta) for n in (1, 2))
        peaks = abs(fine).max(axis=(0, 2))
        if not _agree(coarse, fine):
            self.warnings_.append(
                "The fitted response changes when the integration step is halved: it "
                "is very fast or chaotic. Narrow the priors, or lower width."
            )
        for source in np.flatnonzero(abs(circuit.output) @ peaks == 0):
            name = self.source_names_[source]
            logger.info("The stimulus does not reach %r, which stays at rest.", name)

    def _response(self, refine: float = 1.0, typical: Any = None) -> Response:
        circuit, effects = Circuit(self._network), self._design.matrix
        typical = self._typical if typical is None else typical
        return Response(circuit, self._stimulus, effects, self._times, typical, refine)

    def _potentials(self) -> np.ndarray:
        """Give every population in mV, (n_conditions, n_populations, n_times)."""
        self._check_fitted()
        return self._response().sample(self._best.mean)

    def _fitted(self) -> np.ndarray:
        """Give the channels with their drift, (n_conditions, n_channels, n_times)."""
        fields = self._fields(self._potentials(), self._gains)
        return fields + self._cosines.drift(self._observed - fields)

    def _fields(self, potentials: np.ndarray, gains: np.ndarray) -> np.ndarray:
        signals = (Circuit(self._network).output @ potentials)[:, self._spatial.owners]
        return self._spatial.patterns * gains @ signals

    def _changed(self, changes: Mapping[str, float] | None) -> np.ndarray | None:
        """Give the channels at the fitted drift and gains; None if no grid will do."""
        fitted, table = self._fitted(), self.parameters_
        if changes is None:
            return fitted
        theta = table.scaled(self._best.mean, changes)
        if (theta != self._best.mean)[table.find(kind="position")].any():
            raise ValueError(
                f"A fit does not keep the lead field that changes={changes!r} needs. "
                "Fit again with Dipoles at the other positions."
            )
        gains = (
            self._gains
            * table.scaled(np.ones(len(table)), changes)[-len(self._gains) :]
        )
        typical = self._typical
        if self._response().begins_too_late(theta):
            typical = np.vstack([theta, typical])
        coarse = self._response(1, typical).sample(theta)
        for refine in _REFINEMENTS:
            fine = self._response(refine, typical).sample(theta)
            if _agree(coarse, fine):
                before = self._fields(self._potentials(), self._gains)
                return fitted + self._fields(coarse, gains) - before
            coarse = fine
        return None

    def _curves(self, changes: Mapping[str, float] | None) -> Curves | None:
        if (channels := self._changed(changes)) is None:
            return None
        labels = "Time (s)", "Response (data units)"
        return Curves(self._times, channels, self._info.ch_names, labels, is_log=False)

    def _as_evoked(self, data: np.ndarray, info: mne.Info) -> dict[str, mne.Evoked]:
        evokeds = {}
        for name, part, nave in zip(self.conditions_, data, self._nave, strict=True):
            evoked = mne.EvokedArray(
                part.copy(), info, 0.0, name, max(round(nave), 1), verbose=False
            )
            # The constructor would round the first time to a whole sample.
            evokeds[name] = evoked.shift_time(self._times[0], relative=False)
        return evokeds

    @property
    def observed_(self) -> dict[str, mne.Evoked]:
        """The averages that were fitted, by condition."""
        self._check_fitted()
        return self._as_evoked(self._observed, self._info)

    @property
    def stable_(self) -> bool:
        """Whether small responses die away in every condition, or grow to saturate."""
        self._check_fitted()
        circuit, theta = Circuit(self._network), self._best.mean
        return all(
            is_stable(circuit, circuit.values(theta, circuit.loadings(effects)))
            for effects in self._design.matrix
        )

    def predict(
        self, X: Any = None, *, changes: Mapping[str, float] | None = None
    ) -> dict[str, mne.Evoked]:
        """Give the fitted responses.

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
        dict of mne.Evoked
            By condition, on the fitted channels and times, in the data's units and
            reference. The fitted drift is included.
        """
        if (channels := self._changed(changes)) is None:
            raise ValueError(
                f"With changes={changes!r} the response is too fast or too chaotic to "
                "integrate, or has no rest to begin from. Choose factors nearer to 1."
            )
        return self._as_evoked(channels, self._info)

    def predict_populations(
        self, population: str | None = None
    ) -> dict[str, mne.Evoked]:
        """Give the fitted membrane potentials.

        Parameters
        ----------
        population : str | None
            One population of the mass, such as ``"pyramidal"``; None gives all.

        Returns
        -------
        dict of mne.Evoked
            By condition, in volts from rest. The channels are named as the sources
            are, or ``"source: population"`` if all populations are given.
        """
        potentials, names = self._potentials(), self.source_names_
        known = self._network.mass.populations
        check_option("population", population, [None, *known])
        if population is None:
            names = [f"{name}: {cells}" for name in names for cells in known]
        else:
            potentials = potentials[:, known.index(population) :: len(known)]
        info = mne.create_info(names, self._cosines.sfreq, "seeg")
        return self._as_evoked(_VOLTS_PER_MILLIVOLT * potentials, info)

    def simulate(
        self, n_epochs: int | None = None, *, random_state: RandomState = 0
    ) -> mne.Epochs:
        """Draw new trials: the fitted response plus noise like the residuals.

        Parameters
        ----------
        n_epochs : int | None
            The number in each condition; None is as many as were fitted.
        random_state : int | numpy.random.Generator | None
            The seed.

        Returns
        -------
        mne.Epochs
            The noise has the residuals' spectrum and covariance, scaled up to that
            of a single trial.
        """
        fitted, rng = self._fitted(), make_rng(random_state)
        counts = self._epoch_counts(self._conditions.counts, n_epochs)
        index = np.repeat(np.arange(len(fitted)), counts)
        noise = noise_like(self._observed - fitted, self._nave, len(index), rng)
        epochs = self._conditions.make_epochs(fitted[index] + noise, index, self._info)
        return epochs.shift_time(self._times[0], relative=False)

    def plot_fit(self, *, show: bool = True) -> "Figure":
        """Plot the observed and fitted responses.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each channel, or with dipoles for each spatial mode.
        """
        from .figures import plot_channels, plot_modes

        fitted, observed = self._fitted(), self._observed
        if self.moments_ is None:
            return plot_channels(
                self._times, observed, fitted, self._info, self.conditions_, show=show
            )
        drift, modes = self._cosines.drift(observed), self._spatial.display
        observed, fitted = modes @ (observed - drift), modes @ (fitted - drift)
        return plot_modes(self._times, observed, fitted, self.conditions_, show=show)

    def plot_populations(self, *, show: bool = True) -> "Figure":
        """Plot the fitted membrane potentials.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each source and a column for each population.
        """
        from .figures import plot_populations

        potentials, populations = self._potentials(), self._network.mass.populations
        names = self.source_names_, populations, self.conditions_
        return plot_populations(potentials, self._times, *names, show=show)

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        yield "Populations", self.plot_populations(show=False)
