"""DCM for complex cross-spectra."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from ..._checks import RandomState, check_integer, check_number, check_option
from ..._logging import Verbose
from ..._saveable import saveable
from ...inference import unpack_hermitian
from ...inputs import read_signals
from ...inputs.cross_spectra import is_cross_spectra, make_csd, read_cross_spectra
from ...models.neural_mass import NeuralMass
from ..base import check_size, count_starts, explained_variance, initial_point
from ..neural_mass import NeuralMassDCM
from .features import CrossSpectra
from .problem import LIKELIHOODS, SpectralProblem
from .settings import SpectralSettings
from .simulation import SpectralSimulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTINGS = tuple(field.name for field in fields(SpectralSettings))
_RECORDED_POLARITY = 0.95  # Odds of under 3 nats: never strong evidence by themselves.


@saveable
class CrossSpectralDCM(SpectralSimulation, NeuralMassDCM):
    """Explain complex cross-spectra by a network of neural masses.

    ``fit`` takes Epochs, Raw, SourceEstimates, or a CrossSpectralDensity (or a dict
    of them by condition). With the last, also pass ``n_epochs`` (a number, or a dict
    by condition) to ``fit``, and ``info`` if there are ``dipoles``.

    Parameters
    ----------
    forward, backward, lateral : list | None
        Connections from source to target: ``"A -> B"``, ``"A <-> B"`` or
        ``("A", "B")``.
    modulations : dict | None
        The connections that each effect changes. ``"A -> A"`` is the source's own
        gain. An effect is an event name or tag, a column of the metadata or of ``y``,
        or a value of ``y``.
    model : "jansen-rit" | "cmc" | NeuralMass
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
        least four where the lead field has them.
    noise_cov : mne.Covariance | None
        The sensor noise that whitens the data with ``dipoles``.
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
    priors : dict | None
        ``(mean, variance)`` by parameter name or kind. The mean is in physical units;
        for a positive parameter the variance is that of its logarithm.
    init : CrossSpectralDCM | None
        An earlier fit to start from; parameters are matched by name.
    n_starts : int | None
        The number of starts. None is six, or only ``init`` where that is given.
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
    free_energy_ : float
        The approximate log evidence, in nats.
    explained_variance_ : float
        One minus the squared residuals over the squared cross-spectra; with
        ``dipoles``, those of the spatial modes.
    effective_dof_ : float
        The share of the data's degrees of freedom that the fit relies on. It is under
        one where the model misfits, which widens the intervals.
    polarity_ : ndarray, shape (n_sources,)
        The estimated sign of each source's channel, relative to the first source that
        it is connected with. With ``dipoles`` the moments carry it, and this is one.
    converged_ : bool
        Whether the best start reached a maximum.
    stop_reason_ : str
        Why it stopped.
    n_iter_ : int
        The steps that it took.
    warnings_ : list of str
        The warnings of the fit.

    References
    ----------
    Friston, Bastos, Litvak, Stephan, Fries and Moran (2012). DCM for complex-valued
    data: cross-spectra, coherence and phase-delays. NeuroImage 59, 439-455.
    """

    feature_params = (*_SETTINGS, "picks", "tmin", "tmax", "max_sources")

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
        local_delay: float | None = None,
        shares: bool = False,
        polarity: float | None = None,
        picks: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        priors: Mapping[str, Any] | None = None,
        init: Any = None,
        n_starts: int | None = None,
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
        self.local_delay = local_delay
        self.shares = shares
        self.polarity = polarity
        self.picks = picks
        self.tmin = tmin
        self.tmax = tmax
        self.priors = priors
        self.init = init
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.max_sources = max_sources
        self.random_state = random_state
        self.verbose = verbose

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
            given = read_cross_spectra(X, self.picks, self.fmin, self.fmax)
            if not has_dipoles:
                check_size(given.names, self.max_sources)
            return settings.from_spectra(given, info, n_epochs)
        if n_epochs is not None or info is not None:
            raise ValueError("n_epochs and info apply only to a CrossSpectralDensity.")
        signals = read_signals(
            X,
            y,
            picks=self.picks,
            named=() if has_dipoles else self.named_channels(),
            modulations=self.modulations,
            labels=labels,
            src=src,
            allow_flat=has_dipoles,
        )
        if not has_dipoles:
            check_size(signals.names, self.max_sources)
        return settings.from_signals(signals.crop(self.tmin, self.tmax))

    def invert(self, features: CrossSpectra) -> None:
        """Fit the model to the features, and store the result."""
        check_option("likelihood", self.likelihood, LIKELIHOODS)
        max_iter = check_integer("max_iter", self.max_iter)
        n_starts = count_starts(self.n_starts, self.init, default=6)
        problem = SpectralProblem(
            features,
            self._build_circuit(),
            self._design.matrix,
            likelihood=self.likelihood,
            priors=self.priors,
            shares=self.shares,
            polarity=self._polarity(features),
        )
        starts = []
        if self.init is not None:
            starts += problem.warm_starts(initial_point(problem.prior, self.init))
            n_starts -= 1
        if n_starts:
            starts += problem.starts(n_starts, self.random_state)
        result, model, table = problem.solve(starts, max_iter, self._search)

        self._parts = model.parts
        observer = self._parts.observer
        self.polarity_ = np.ones(len(self.source_names_))
        if observer.is_log:
            self.polarity_ = np.sign(np.diag(observer.basis[..., 0]))
        self._amplitudes, self._bands = problem.amplitudes, features.estimate.bands
        self._channel_names, self._info = features.channel_names, features.info
        self._lead_field, self._sampling = features.lead_field, features.sampling
        self._observed = features.estimate.data
        scales = np.outer(self._amplitudes, self._amplitudes)
        self._predicted = unpack_hermitian(result.prediction) * scales
        self.freqs_ = self._bands.freqs.copy()
        self.effective_dof_ = float(np.exp(result.log_precision.mean[0]))
        estimate = features.estimate
        self._worth = self.effective_dof_ * estimate.weight * estimate.dof
        if self.likelihood == "modulus":
            self._worth = None
            explained = explained_variance(abs(self._observed), abs(self._predicted))
        else:
            explained = explained_variance(self._observed, self._predicted)
        self.store_result(table, result, explained, problem.signature())

    def _polarity(self, features: CrossSpectra) -> float:
        if self.polarity is None or self.dipoles is not None:
            is_recorded = features.is_recorded and self.dipoles is None
            return _RECORDED_POLARITY if is_recorded else 0.5
        if not 0.5 <= check_number("polarity", self.polarity) <= 1:
            raise ValueError(f"polarity must be from 0.5 to 1; got {self.polarity}.")
        return float(self.polarity)

    def _as_csds(self, spectra: np.ndarray) -> dict[str, CrossSpectralDensity]:
        csds = {}
        for condition, matrices in zip(self.conditions_, spectra, strict=True):
            if self._lead_field is not None:
                matrices = (
                    self._lead_field.colorer @ matrices @ self._lead_field.colorer.T
                )
            csds[condition] = make_csd(matrices, self._sensor_names, self.freqs_)
        return csds

    @property
    def observed_(self) -> dict[str, CrossSpectralDensity]:
        """The data by condition; with dipoles, the modes' part of the sensors."""
        self._check_fitted()
        return self._as_csds(self._observed)

    def predict(self) -> dict[str, CrossSpectralDensity]:
        """Give the fitted cross-spectra.

        Returns
        -------
        dict of mne.time_frequency.CrossSpectralDensity
            By condition, one-sided, in the data's units squared per Hz. Element
            ``[i, j]`` has positive phase when ``j`` lags ``i``.
        """
        self._check_fitted()
        return self._as_csds(self._predicted)

    def plot_fit(
        self, conditions: Sequence[str] | None = None, *, show: bool = True
    ) -> "Figure":
        """Plot observed against fitted power, coherence and phase.

        Parameters
        ----------
        conditions : list of str | None
            The conditions to show; by default the first six.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            Power on the diagonal, coherence above it and phase below it, for the
            channels or, with dipoles, the four leading modes.
        """
        from .figures import plot_spectra

        self._check_fitted()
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
            show=show,
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        pairs = [pair for pairs in self._network.connections.values() for pair in pairs]
        if pairs:
            source, target = (self.source_names_[index] for index in pairs[0])
            yield (
                f"Coupling of {source} and {target}",
                self.plot_coupling(source, target, show=False),
            )
