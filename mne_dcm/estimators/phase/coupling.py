"""Coupling functions between rhythms of any frequencies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._checks import RandomState, make_rng
from ..._logging import Verbose
from ..._saveable import saveable
from ...inference import Gaussian
from ...models.circuit import Pair
from ...models.parameters import ParameterTable
from ..base import explains_keywords
from .base import PhaseEstimator
from .checks import frequency_panels, histograms, ratio_warnings
from .correction import is_correctable
from .features import Phases
from .network import make_edges
from .request import read_design, read_oscillators
from .scoring import step_forecasts, step_log_density
from .selection import Design, Selection, with_every_term
from .shifts import ShiftTest, shift_test
from .terms import Terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@saveable
class PhaseCoupling(PhaseEstimator):
    """Estimate how rhythms of any frequencies speed up or slow down one another.

    Each connection adds to its target's frequency an amount in Hz that depends on
    ``psi = p_target * phase_source - p_source * phase_target``, where the two ``p`` are
    the ``ratios`` in lowest terms. That amount is a sum of ``sin(m * psi)`` and
    ``cos(m * psi)``, each with a coefficient. The evidence chooses the highest ``m`` of
    each connection, which is called its order, and 0 means that it is absent.

    The method is that of :footcite:t:`OnojimaEtAl2018`. See
    :doc:`/models/phase_coupling` for how to read a fit, and for its limits.

    Parameters
    ----------
    bands : dict | tuple | None
        ``(fmin, fmax)`` in Hz for each oscillator by name, or one band for all. None,
        for all or for one, filters nothing: the signal must then be a clean rhythm.
    ratios : dict | None
        Whole numbers in proportion to the frequencies, such as ``{"speech": 1,
        "Cz": 2}``; 1 where none is given.
    connections : list | None
        The connections that may be present: ``"A -> B"``, ``"A <-> B"`` or
        ``("A", "B")``. None is all of them.
    max_order : int
        The highest Fourier order that is tried.
    form : "difference" | "general"
        Whether the coupling depends on the phase difference or on both phases. The
        general form also finds a slow rhythm that speeds and slows a fast one without
        locking it. Its terms are in ``p * phase_source - q * phase_target``, for ``p``
        from 1 and ``q`` of either sign or zero.
    phase : "hilbert" | "morlet" | "given" | dict
        How phases are found, as in :class:`PhaseDCM`. Use ``"given"`` for the channels
        of :func:`add_event_phases`. A dict gives the method by oscillator, and those
        that it leaves out get ``"hilbert"``.
    protophase : bool
        Whether to make each phase uniform over the cycle, for waves that are not
        sinusoids.
    orders : int | dict | None
        An order for all connections, or for some by connection, in place of the
        choice by evidence.
    min_evidence : float
        The log Bayes factor that a connection needs to be present. The paper's is 0.
    channels : dict | None
        The channel of each oscillator that is not named after one, so that a channel
        can give several: ``{"theta": "Cz", "gamma": "Cz"}``.
    n_cycles : float | None
        The cycles of the wavelet, or of the TFR's wavelets. None is a wavelet whose
        gain is a half at the ends of the band.
    step : float | None
        The time in s over which phase increments count as independent. None is one
        over the target's bandwidth and at least a cycle, or one sample for given
        phases whose increments are independent. Too short a step invents evidence. No
        step crosses the end of an epoch or a bad annotation.
    correct_filter : bool
        Whether to undo, by simulation, the bias and the false reverse connections that
        come of filtering noisy signals.
    picks : str | list | slice | None
        The channels; by default the good data channels and any that are named.
    tmin, tmax : float | None
        The window in s, which is cut after filtering. Unless all phases are given, half
        of the slowest filter's step is dropped at each end of an epoch, and beside each
        bad annotation.
    max_sources : int
        The limit on the number of oscillators.
    random_state : int | numpy.random.Generator | None
        The seed of the filter's correction, the surrogates and the histograms.
    verbose : bool | str | None
        MNE's log level; False also hides progress bars.

    Attributes
    ----------
    source_names_ : list of str
        The oscillators.
    conditions_ : list of str
        The conditions of the data, which are all fitted together.
    observed_ : mne.Epochs | mne.io.Raw
        The unwrapped phases that were fitted, in radians.
    orders_ : ndarray of int, shape (n_sources, n_sources)
        The Fourier order of each connection, ``[source, target]``; in the general form
        the highest multiple of either phase.
    log_bayes_factors_ : ndarray, shape (n_sources, n_sources)
        The evidence for each connection at its best order against its absence, beside
        the others as chosen. It is NaN where a connection is not allowed.
    power_ : ndarray, shape (n_sources, n_sources)
        The integral of each squared coupling function over a cycle, in Hz² rad; in the
        general form, its mean over the target's phase.
    noise_ : ndarray, shape (n_sources,)
        The noise strength D in rad²/s: a phase's variance grows by 2 D a second.
    step_ : ndarray, shape (n_sources,)
        The step of each oscillator's regression, in s.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the frequencies and of the coefficients that are present, in
        Hz, at the estimated noise.
    free_energy_ : float
        The log evidence of the chosen orders, in nats.
    free_energy_error_ : float
        Always NaN, because the regression needs no starts.
    optima_ : pandas.DataFrame
        One row, for the chosen orders.
    explained_variance_ : float
        The share of the increments' variance, about a steady rotation, that is
        predicted. It is low even where the evidence for coupling is strong.
    corrected_ : bool
        Whether the filter's bias was corrected; that needs coupling beyond chance.
    converged_ : bool
        Always True, because the search over orders always ends.
    stop_reason_ : str
        Always ``"converged"``.
    n_iter_ : int
        The number of sets of orders that were scored.
    warnings_ : list of str
        The warnings of the fit.
    design_ : mne_dcm.extending.Design
        It holds no effects, because this model has none.
    parameters_ : mne_dcm.extending.ParameterTable
        The name, kind and unit of each parameter, in the order of ``posterior_``.
    signature_ : mne_dcm.extending.Signature
        A fingerprint of the fitted data. Two fits compare only if theirs agree.
    noise_ceiling_ : float
        Always NaN, because this model does not estimate how much could be explained.

    See Also
    --------
    mne_dcm.PhaseDCM : Compare stated networks and conditions within one band.
    mne_dcm.add_event_phases : Make a phase from events such as heartbeats.
    mne_dcm.audio_envelope : Make a channel from a sound.
    mne_dcm.group_coupling : Collect the functions of several participants.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A rhythm of 2 Hz drives one of about twice its frequency, and not the reverse.

    >>> import mne_dcm
    >>> ratios = {"slow": 1, "fast": 2}
    >>> epochs = mne_dcm.simulation.simulate_oscillators(
    ...     {"slow": 2, "fast": 4.2},
    ...     ratios=ratios,
    ...     sin={"slow -> fast": 0.3},
    ...     diffusion=0.2,
    ...     n_epochs=1,
    ...     duration=120,
    ... )
    >>> bands = {"slow": (1, 3), "fast": (3, 6)}
    >>> fit = mne_dcm.PhaseCoupling(bands=bands, ratios=ratios).fit(epochs)
    >>> print(fit.orders_ > 0)  # [source, target]
    [[False  True]
     [False False]]
    """

    feature_params = (
        *("bands", "ratios", "channels", "phase", "n_cycles", "protophase"),
        *("picks", "tmin", "tmax", "max_sources"),
    )
    score_params = (*PhaseEstimator.score_params, "channels")
    _forecasts: Any = None
    # Finding no connection is a result, and explains nothing.
    poor_fit = -np.inf
    is_nonlinear = False
    _form = "difference"

    def __init__(
        self,
        *,
        bands: Any = None,
        ratios: Mapping[str, int] | None = None,
        connections: Any = None,
        max_order: int = 3,
        form: str = "difference",
        phase: str | Mapping[str, str] = "hilbert",
        protophase: bool = True,
        orders: int | Mapping[Any, int] | None = None,
        min_evidence: float = 3.0,
        channels: Mapping[str, str] | None = None,
        n_cycles: float | None = None,
        step: float | None = None,
        correct_filter: bool = True,
        picks: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        max_sources: int = 32,
        random_state: RandomState = 0,
        verbose: Verbose = None,
    ) -> None:
        self.bands = bands
        self.ratios = ratios
        self.connections = connections
        self.max_order = max_order
        self.form = form
        self.phase = phase
        self.protophase = protophase
        self.orders = orders
        self.min_evidence = min_evidence
        self.channels = channels
        self.n_cycles = n_cycles
        self.step = step
        self.correct_filter = correct_filter
        self.picks = picks
        self.tmin = tmin
        self.tmax = tmax
        self.max_sources = max_sources
        self.random_state = random_state
        self.verbose = verbose

    @explains_keywords
    def fit(
        self, X: Any, y: Any = None, *, labels: Any = None, src: Any = None
    ) -> Self:
        """Choose the order of each connection, and estimate its function.

        Parameters
        ----------
        X : mne.io.Raw | mne.Epochs | list or generator of SourceEstimate | EpochsTFR
            The data. Raw is taken less its bad annotations. A TFR must be complex.
        y : array-like, shape (n_epochs,) | pandas.DataFrame | None
            The condition of each epoch. All conditions are fitted together.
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
        names = super().named_channels()
        if isinstance(self.channels, Mapping):
            names |= set(self.channels.values())
        return names

    def compute_features(self, X: Any, y: Any, *, labels: Any, src: Any) -> Phases:
        """Turn the arguments of :meth:`fit` into features."""
        return self._extract(*read_oscillators(self, X, y, labels=labels, src=src))

    def _read_model(self) -> None:
        """Keep what the arguments ask for, since they may be changed after the fit."""
        self._ratios, design = read_design(self, self.source_names_)
        self._edges, self._fixed = design.links, design.fixed
        self._max_order, self._threshold = design.max_order, design.threshold
        self._form, self._step, self._seed = design.form, design.step, self.random_state

    @property
    def _request(self) -> Design:
        settings = self._max_order, self._form, self._threshold, self._step
        return Design(self._edges, self._fixed, *settings)

    @property
    def _terms(self) -> Terms:
        return self._request.terms(self._phases, self.step_)

    def invert(self, features: Phases) -> None:
        """Fit the model to the features, and store the result."""
        self._read_model()
        found = Selection(features, self._request)
        if self.correct_filter and is_correctable(features, self.step):
            found.correct(self.random_state)
        size, cuts, self.step_ = len(self.source_names_), found.cuts, found.seconds
        self._corrections = [
            (
                slice(None)
                if own.is_native
                else np.concatenate(own.grids).round().astype(int),
                1.0,
            )
            for own in cuts
        ]
        self.orders_ = np.zeros((size, size), dtype=int)
        self.log_bayes_factors_ = np.full((size, size), np.nan)
        ends, estimates = tuple(self._edges[:, :2].T), found.estimates
        self.orders_[ends], self.log_bayes_factors_[ends] = (
            found.orders,
            found.log_bayes_factors,
        )
        self._full_estimates, self._layout = found.full_estimates, found.layout
        self._phases, self._initial = features, features.data[..., 0].copy()
        self.noise_ = np.array([e.variance for e in estimates]) / (2 * self.step_)
        self._white_noise, self._forecasts = np.zeros(size), step_forecasts(found)
        fits = found.fits.values()
        by_name = sorted(zip(self.source_names_, self.step_.tolist(), strict=True))
        steps = [float(f"{step:.6g}") for _, step in by_name]
        self.store_result(
            found.table,
            replace(found.result, n_iter=max(sum(fit.n_scored for fit in fits), 1)),
            1 - sum(e.misfit for e in estimates) / sum(fit.total for fit in fits),
            features.signature(likelihood="regression", steps=steps),
        )
        self.power_ = np.pi * self._network().magnitudes() ** 2
        self.warnings_ += features.locking_warnings(found.terms.edges)
        if self._form == "difference":
            self.warnings_ += ratio_warnings(features, self._edges)
        elif len(self._edges) and not len(found.terms.edges):
            self.warnings_.append(
                "No term turns slowly enough for its target's phase to show it, so no "
                "coupling could be found. Widen the targets' bands, or raise max_order."
            )
        self._note_correction(found.correction, self.step is None)

    def mean_log_density(self, X: Any, y: Any, *, labels: Any, src: Any) -> float:
        """Do the work of :meth:`score`."""
        return step_log_density(self, X, y, labels=labels, src=src)

    def before_selection(self) -> tuple[ParameterTable, Gaussian, Gaussian, float]:
        """Give the fit at ``max_order``: a term left out is not a measured zero."""
        return with_every_term(
            self._phases, self._request, self.step_, self._full_estimates
        )

    def _candidate_edges(self) -> np.ndarray:
        self._check_fitted()
        return self._edges

    def _multiples(self, pair: Pair) -> tuple[int, int]:
        return tuple(make_edges([pair], self._ratios)[0, 2:].tolist())

    def _weights_at(self, *arguments: Any) -> np.ndarray:
        if self._form == "general":
            raise ValueError(
                "With form='general' the coupling is no function of one phase "
                "difference. Use coupling_surface."
            )
        return super()._weights_at(*arguments)

    def coupling_surface(
        self, source: str, target: str, source_phase: ArrayLike, target_phase: ArrayLike
    ) -> np.ndarray:
        """Evaluate what one oscillator adds to another's frequency, at both phases.

        Parameters
        ----------
        source, target : str
            The ends of the connection.
        source_phase, target_phase : array-like
            Their phases in radians, which are broadcast against each other.

        Returns
        -------
        ndarray
            The posterior mean in Hz; zero where the connection is absent.
        """
        first, second = (np.asarray(own, float) for own in (source_phase, target_phase))
        weights = self._weights(self._pair(source, target), first, second, None)
        return weights @ self.posterior_.mean

    def plot_coupling(
        self,
        connections: Any = None,
        conditions: Sequence[Any] | None = None,
        *,
        ci: float = 0.9,
        show: bool = True,
    ) -> "Figure":
        """Plot coupling functions with their bands, or surfaces in the general form.

        Parameters
        ----------
        connections : list | None
            The connections; by default the twelve strongest.
        conditions : list | None
            The conditions, which all have the same functions here.
        ci : float
            The mass of the bands; a surface has none.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each connection.
        """
        from .function_figures import plot_surfaces

        if self._form == "difference":
            return super().plot_coupling(connections, conditions, ci=ci, show=show)
        angles, names = np.linspace(-np.pi, np.pi, 73), self.source_names_
        surfaces = {
            (names[a], names[b]): self.coupling_surface(
                names[a], names[b], angles, angles[:, None]
            )
            for a, b in self._pairs(connections)
        }
        return plot_surfaces(angles, surfaces, show=show)

    def _histograms(
        self, pairs: list[Pair], off: Any, n_bins: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        network = self._network().without(self._removed(off))
        edges, rng = make_edges(pairs, self._ratios), make_rng(self._seed)
        noises = self.noise_, self._noise_densities
        return histograms(self._phases, network, *noises, edges, n_bins, rng)

    def phase_histogram(
        self, source: str, target: str, *, off: Any = None, n_bins: int = 24
    ) -> pd.DataFrame:
        """Give the density of a phase difference in the data and in the fitted model.

        Parameters
        ----------
        source, target : str
            The two oscillators, which need not be connected.
        off : list | None
            Connections to remove from the simulation.
        n_bins : int
            The number of bins in a cycle.

        Returns
        -------
        pandas.DataFrame
            ``psi``, the bins' centres as in :meth:`coupling_function`, and the
            ``observed`` and ``simulated`` densities in 1/rad. The simulation starts
            from the data's first phases.
        """
        pairs = self._pairs([(source, target)])
        psi, observed, simulated = self._histograms(pairs, off, n_bins)
        return pd.DataFrame(
            {"psi": psi, "observed": observed[0], "simulated": simulated[0]}
        )

    def plot_histograms(
        self,
        connections: Any = None,
        *,
        off: Any = None,
        n_bins: int = 24,
        show: bool = True,
    ) -> "Figure":
        """Plot observed against simulated densities of phase differences.

        Parameters
        ----------
        connections : list | None
            The pairs to show; by default those of the twelve strongest connections.
        off : list | None
            Connections that are each removed in a further simulation.
        n_bins : int
            The number of bins in a cycle.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each pair.
        """
        from .figures import plot_histograms

        pairs = self._pairs(connections)
        if connections is None:
            pairs = [p for k, p in enumerate(pairs) if p[::-1] not in pairs[:k]]
        psi, observed, whole = self._histograms(pairs, None, n_bins)
        simulated = {"simulated": whole}
        for pair in self._removed(off):
            ends = tuple(self.source_names_[index] for index in pair)
            cut = self._histograms(pairs, [ends], n_bins)[2]
            simulated[f"without {self._label(pair)}"] = cut
        labels = [self._argument(pair) for pair in pairs]
        return plot_histograms(psi, observed, simulated, labels, show=show)

    def plot_fit(self, connections: Any = None, *, show: bool = True) -> "Figure":
        """Plot each target's frequency over a step against ``psi`` at its start.

        Parameters
        ----------
        connections : list | None
            The connections; by default the twelve strongest.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The observed and the predicted means in bins of ``psi``, which in the
            general form is that of the largest term. A model that allows no
            connection shows fitted trials.
        """
        from .figures import plot_binned

        if connections is None and not len(self._candidate_edges()):
            return self._plot_trials(None, show)
        panels = frequency_panels(self, self._pairs(connections))
        return plot_binned(panels, show=show)

    def surrogate_test(
        self, connections: Any = None, *, n_surrogates: int = 100
    ) -> ShiftTest:
        """Fit each connection again with its source shifted in time.

        Every epoch, or part of a Raw, is shifted circularly by its own random time.
        A single run of a perfectly regular rhythm looks the same after any shift, so
        there the test has no power. The surrogates are not corrected for the filter.

        Parameters
        ----------
        connections : list | None
            The connections to test; by default all that the model allows.
        n_surrogates : int
            The number of shifts for each.

        Returns
        -------
        ShiftTest
            The orders, powers and log Bayes factors, with ``summary()`` and ``plot()``.
        """
        return shift_test(self, connections, n_surrogates)

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        if len(self._edges):
            yield "Phase differences", self.plot_histograms(show=False)
