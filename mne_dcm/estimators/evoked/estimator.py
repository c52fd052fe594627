"""Dynamic Causal Modelling of evoked responses."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import mne

from ..._checks import RandomState, check_integer
from ..._logging import Verbose, logger, progress
from ..._saveable import saveable
from ...inputs.channels import picked_info
from ...inputs.evoked import input_names, read_averages
from ...models.circuit import Circuit
from ...models.neural_mass import NeuralMass
from ...models.parameters import Parameter
from ...sources.dipoles import check_dipoles
from ...sources.lead_field import make_lead_field
from ...sources.whitening import covariance_matrix
from ..base import check_size, explained_variance, initial_point
from .features import (
    EvokedFeatures,
    choose_basis,
    direct_channels,
    filter_warnings,
    second_moments,
    spatial_modes,
)
from .model import response_table
from .problem import Search
from .results import EvokedResults
from .stimulus import check_timing, parse_stimulus

if TYPE_CHECKING:
    from ...sources import Dipoles

_STEP_ERROR = 0.02  # Of a population's peak.


@saveable
class EvokedDCM(EvokedResults):
    """Explain evoked responses by a stimulus that spreads through neural masses.

    ``fit`` takes an :class:`mne.Evoked`; a list of them, named by their comments; a
    dict of them by condition; or Epochs or SourceEstimates, which are averaged by
    condition. Each average is weighted by its number of trials. With Evoked, ``y``
    has a value or row for each.

    Parameters
    ----------
    forward, backward, lateral : list | None
        The connections of each kind, from source to target: ``"A -> B"``,
        ``"A <-> B"`` or ``("A", "B")``.
    modulations : dict | None
        The connections that each effect scales, as in ``{"deviant": ["A -> B"]}``.
        ``"A -> A"`` scales the source's own gain.
    inputs : str | list of str | None
        The sources that the stimulus drives. None is those that receive no forward
        connection; name them when you compare models whose connections differ.
    model : "jansen-rit" | "cmc" | NeuralMass
        The neural mass of every source.
    dipoles : Dipoles | None
        Where the sources are; their orientations are estimated. With None, each
        channel is a source, seen with a gain of either sign.
    onset : float | list of float
        The prior mean of the time in s at which the drive peaks. A list gives
        several drives, each with its own time, width and heights.
    width : float
        The prior median of the drive's standard deviation in s. The prior standard
        deviation of ``onset`` is twice this.
    noise_cov : mne.Covariance | None
        The noise of the channels, by which they are whitened. Its scale is not used.
    n_modes : int | None
        The most spatial modes to fit with ``dipoles``; None fits all that the
        sources can make.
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
    priors : dict | None
        ``(mean, variance)`` by parameter name or kind. The mean is in physical units
        and the variance of a positive parameter is that of its logarithm.
    init : EvokedDCM | Gaussian | None
        An earlier fit, possibly of another model, to start from.
    n_starts : int | None
        The number of starts. None is 12, or ``init`` alone if that is given.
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
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the parameters; :meth:`summary` gives physical units.
    free_energy_ : float
        The approximate log evidence, in nats.
    explained_variance_ : float
        The share of the channels or spatial modes that is explained, below
        ``fmax_`` and with the drift removed.
    fmax_ : float
        The highest frequency that was fitted, in Hz.
    moments_ : ndarray, shape (n_sources, 3) | None
        With ``dipoles``, each source's moment in the head frame, in A·m per mV of
        its signal.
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

    def __init__(
        self,
        *,
        forward: Any = None,
        backward: Any = None,
        lateral: Any = None,
        modulations: Mapping[Any, Any] | None = None,
        inputs: str | Sequence[str] | None = None,
        model: str | NeuralMass = "jansen-rit",
        dipoles: "Dipoles | None" = None,
        onset: float | Sequence[float] = 0.06,
        width: float = 0.016,
        noise_cov: mne.Covariance | None = None,
        n_modes: int | None = 8,
        n_drift: int = 1,
        fmax: float | None = None,
        local_delay: float | None = None,
        picks: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        priors: Mapping[str, Any] | None = None,
        init: Any = None,
        n_starts: int | None = None,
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
        self.init = init
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.max_sources = max_sources
        self.random_state = random_state
        self.verbose = verbose

    def named_channels(self) -> set[str]:
        """Give the channels that take part by name, whatever their type."""
        if self.dipoles is not None:
            return set()
        return super().named_channels() | set(input_names(self.inputs))

    def compute_features(
        self, X: Any, y: Any, *, labels: Any, src: Any
    ) -> EvokedFeatures:
        """Turn the arguments of :meth:`fit` into features."""
        averages = read_averages(
            X,
            y,
            picks=self.picks,
            named=self.named_channels(),
            modulations=self.modulations,
            labels=labels,
            src=src,
            allow_flat=self.dipoles is not None,
        ).crop(self.tmin, self.tmax)
        names = averages.names
        if self.dipoles is not None:
            names = check_dipoles(self.dipoles).names
        check_size(names, self.max_sources)
        basis = choose_basis(averages, self.fmax, self.n_drift)
        warnings = filter_warnings(averages.info, basis)
        if self.dipoles is None:
            noise = None
            if self.noise_cov is not None:
                noise = covariance_matrix(self.noise_cov, names, "noise_cov")
            spatial = direct_channels(averages, basis, noise)
        elif averages.info is None:
            raise ValueError(
                "dipoles need sensor data, and these are sources. Leave dipoles out."
            )
        else:
            centred = averages.data - basis.drift(averages.data)
            lead_field = make_lead_field(
                self.dipoles,
                averages.info,
                averages.names,
                noise_cov=self.noise_cov,
                data_cov=second_moments(centred, averages.nave) / basis.n_times,
            )
            spatial = spatial_modes(averages, basis, lead_field, self.n_modes)
            names, warnings = lead_field.source_names, warnings + lead_field.warnings
        return EvokedFeatures(
            source_names=names,
            conditions=averages.conditions,
            warnings=warnings,
            averages=averages,
            basis=basis,
            spatial=spatial,
        )

    def invert(self, features: EvokedFeatures) -> None:
        """Fit the model to the features, and store the result."""
        averages, basis, spatial = features.averages, features.basis, features.spatial
        circuit, names = self._build_circuit(), self.source_names_
        self._stimulus = parse_stimulus(
            self._network, self.inputs, self.onset, self.width
        )
        amplitudes = [Parameter("gain", name, link="identity") for name in names]
        if spatial.moments is not None:
            amplitudes = [
                Parameter("moment", name, detail=axis, link="identity")
                for name in names
                for axis in "xyz"
            ]
        table = response_table(circuit, self._stimulus, amplitudes)
        table = table.with_priors(self.priors)
        onsets = [row.to_physical(row.mean) for row in table if row.kind == "onset"]
        check_timing(onsets, self._stimulus.width, averages.times)
        prior, self._times = table.prior(), averages.times
        max_iter = check_integer("max_iter", self.max_iter)
        init = None if self.init is None else initial_point(prior, self.init)
        with progress(None, "Fitting EvokedDCM") as bar:
            problem = circuit, self._stimulus, self._design.matrix, features, prior
            result, model, self._typical = Search(*problem, bar.update, max_iter).run(
                init, self.n_starts, self.random_state
            )
        self._cosines, self._spatial, self.fmax_ = basis, spatial, basis.fmax
        self._observed, self._nave = averages.data.copy(), averages.nave
        self._info = _picked_info(averages.info, averages.names, averages.sfreq)
        self._gains, self.moments_ = model.gains(result.posterior.mean), None
        if spatial.moments is not None:
            self.moments_ = (self._gains * spatial.moments).reshape(-1, 3)
        self.posterior_ = result.posterior
        observed, fitted = (
            basis.transform(spatial.display @ data)
            for data in (self._observed, self._fitted())
        )
        self.store_result(
            table, result, explained_variance(observed, fitted), features.signature()
        )
        self._check_dynamics(circuit)

    def _check_dynamics(self, circuit: Circuit) -> None:
        theta = self.posterior_.mean
        coarse, fine = (self._response(n).sample(theta) for n in (1, 2))
        peaks = abs(fine).max(axis=(0, 2))
        if (abs(coarse - fine).max(axis=(0, 2)) > _STEP_ERROR * peaks).any():
            self.warnings_.append(
                "The fitted response changes when the integration step is halved: it "
                "is very fast or chaotic. Narrow the priors, or lower width."
            )
        for name, heard in zip(
            self.source_names_, abs(circuit.output) @ peaks, strict=True
        ):
            if not heard:
                logger.info(
                    "The stimulus does not reach %r, which stays at rest.", name
                )


def _picked_info(info: mne.Info | None, names: list[str], sfreq: float) -> mne.Info:
    if info is None:
        return mne.create_info(names, sfreq, "misc")
    return picked_info(info, names)
