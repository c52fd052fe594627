"""DCM for induced responses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks import RandomState, check_integer, check_number, unknown_name
from ..._logging import Verbose
from ..._saveable import saveable
from ...inference import draw_starts
from ...inputs import mentioned_names, parse_connections, parse_modulations
from ...inputs.evoked import input_names
from ..base import check_size, count_starts, explained_variance, initial_point
from .ascent import InducedLikelihood
from .equations import InducedLayout, Pair, lay_out
from .features import InducedFeatures, induced_features, merged_sources, source_groups
from .model import InducedModel
from .plotting import InducedFigures
from .power import open_trials
from .problem import search
from .starts import informed_starts, stabilize

_TRANSFORM_PARAMS = (
    *("freqs", "n_cycles", "n_modes", "modes", "baseline", "log"),
    *("tmin", "tmax", "subtract_evoked", "equalize_counts"),
)
_AVERAGES = (
    "AverageTFRs do not show how trials vary, so they can overstate the evidence for "
    "modulation of a narrow rhythm. Fit the Epochs or an EpochsTFR where you can."
)


@saveable
class InducedDCM(InducedFigures):
    """Dynamic causal model of induced responses (van Wijk et al., 2013).

    The power of each source, in a few spectral modes ``g``, follows
    ``dg/dt = k ((A + v B) g + c u(t))``. ``fit`` takes Epochs, SourceEstimates, an
    EpochsTFR (power or complex), or a dict of AverageTFR by condition. Averages do
    not show how trials vary, and can overstate the evidence for modulation.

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
        Whether modes drive other modes: everywhere, nowhere, or in the connections
        listed, among which ``"A -> A"`` is within a source. Effects follow suit.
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
    priors : dict | None
        ``(mean, variance)`` by parameter name or kind, in the units of ``summary``.
    init : InducedDCM | None
        An earlier fit to start from; parameters are matched by name.
    n_starts : int | None
        The number of starts, of which the first five are informed by the data. None
        is two, or only ``init`` where that is given.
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
    modes_ : ndarray, shape (n_freqs, n_modes)
        The spectral modes, each with its largest entry positive unless given.
    mode_variance_ : ndarray, shape (n_modes,)
        The share of the power's sum of squares that each mode holds.
    explained_variance_ : float
        The share of the modes' sum of squares that the model explains.
    free_energy_ : float
        The approximate log evidence.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the parameters.
    converged_ : bool
        Whether the fit converged.
    n_iter_ : int
        The number of steps from the best start.
    warnings_ : list of str
        The warnings that the fit raised.
    """

    feature_params = (*_TRANSFORM_PARAMS, "average_sources", "picks", "max_sources")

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
        priors: Mapping[str, Any] | None = None,
        init: Any = None,
        n_starts: int | None = None,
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
        self.max_iter = max_iter
        self.max_sources = max_sources
        self.random_state = random_state
        self.verbose = verbose

    def named_channels(self) -> set[str]:
        """Give the channels that take part by name, whatever their type."""
        groups = source_groups(self.average_sources)
        named = mentioned_names(self.connections) | set(input_names(self.inputs))
        return (named - set(groups)).union(*groups.values())

    def compute_features(
        self, X: Any, y: Any, *, labels: Any, src: Any, sfreq: float | None = None
    ) -> InducedFeatures:
        """Turn the arguments of :meth:`fit` into features."""
        trials = open_trials(
            X,
            y,
            picks=self.picks,
            named=self.named_channels(),
            modulations=self.modulations,
            labels=labels,
            src=src,
            sfreq=sfreq,
        )
        sources = merged_sources(trials.names, self.average_sources)
        check_size(list(sources), self.max_sources)
        # A fault in the model should show before the slow transform.
        self._structure(list(sources), trials.conditions.design(self.modulations))
        settings = {name: getattr(self, name) for name in _TRANSFORM_PARAMS}
        return induced_features(trials, sources, **settings)

    def _structure(self, names: list[str], design: Any) -> dict[str, Any]:
        """Check the arguments that describe the network, and give them as positions."""
        connections = parse_connections(self.connections, names)
        present = [*connections, *((at, at) for at in range(len(names)))]
        inputs = names if self.inputs is None else input_names(self.inputs)
        if not inputs:
            raise ValueError(
                "inputs is empty, so nothing would respond. Name a source."
            )
        for name in inputs:
            if name not in names:
                raise unknown_name("source", name, names)
        onsets = [check_number("onset", time) for time in _as_list(self.onset)]
        widths = [check_number("width", w, minimum=1e-3) for w in _as_list(self.width)]
        if not onsets or len(widths) not in (1, len(onsets)):
            raise ValueError(
                "Give one or more onsets, and one width or one for each; got "
                f"onset={self.onset!r} and width={self.width!r}."
            )
        return {
            "connections": connections,
            "cross_frequency": self._crossing(names, present),
            "modulations": parse_modulations(
                self.modulations, design, names, connections
            ),
            "inputs": [names.index(name) for name in inputs],
            "onsets": onsets,
            "widths": widths * (len(onsets) // len(widths)),
        }

    def _crossing(self, names: list[str], present: list[Pair]) -> list[Pair]:
        if isinstance(self.cross_frequency, bool | np.bool_):
            return present if self.cross_frequency else []
        pairs = parse_connections(self.cross_frequency, names, allow_self=True)
        for source, target in set(pairs).difference(present):
            raise ValueError(
                f"cross_frequency names '{names[source]} -> {names[target]}', which "
                "is absent. Add it to connections or remove it there."
            )
        return pairs

    def _lay_out(self, features: InducedFeatures) -> InducedLayout:
        structure = self._structure(self.source_names_, self._design)
        end = features.times[-1]
        if max(structure["onsets"]) >= end:
            raise ValueError(
                f"onset={self.onset!r} is past the window, which ends at {end:g} s. "
                "Give it in seconds, or raise tmax."
            )
        if max(structure["widths"]) > np.ptp(features.times):
            raise ValueError(
                f"width={self.width!r} exceeds the window's "
                f"{np.ptp(features.times):g} s. Give it in seconds."
            )
        if min(structure["onsets"]) < features.rest_until:
            self.warnings_.append(
                f"onset={self.onset!r} comes before the baseline ends, at "
                f"{features.rest_until:g} s, so part of the response was subtracted. "
                "Give a baseline that ends earlier."
            )
        mean_square = np.average(features.states**2, axis=0, weights=features.counts)
        return lay_out(
            self.source_names_,
            features.modes.shape[1],
            end=end,
            input_sd=float(np.sqrt(mean_square.max())),
            unit=features.unit,
            **structure,
        ).with_priors(self.priors)

    def _starts(
        self, model: InducedModel, features: InducedFeatures
    ) -> list[np.ndarray]:
        n_starts = count_starts(self.n_starts, self.init, default=2)
        prior, given = model.layout.table.prior(), []
        if self.init is not None:
            start = initial_point(prior, self.init)
            given = [start if model.admits(start) else stabilize(model, start)]
            n_starts -= 1
        if not n_starts:
            return given
        starts = informed_starts(
            model.layout,
            features.states,
            features.times,
            self._design.matrix,
            features.counts,
        )[:n_starts]
        drawn = draw_starts(prior, n_starts - len(starts), self.random_state)
        own = [stabilize(model, s) for s in (*starts, *(drawn + prior.mean) / 2)]
        # The second start takes the search's detour, so it keeps its place.
        return [*given, *own[1:2], *own[:1], *own[2:]] if given else own

    def invert(self, features: InducedFeatures) -> None:
        """Fit the model to the features, and store the result."""
        layout = self._lay_out(features)
        prior, observer = layout.table.prior(), features.observer
        model = InducedModel(layout, self._design.matrix, observer)
        data = observer.observe(features.states)
        likelihood = InducedLikelihood(
            data,
            features.noise_freqs,
            weights=features.counts,
            spectra=features.noise_spectra,
        )
        starts = self._starts(model, features)
        result = search(
            model,
            prior,
            likelihood,
            starts,
            max_iter=check_integer("max_iter", self.max_iter),
            retry=self.init is None or len(starts) > 1,
            race=self._search,
        )
        self._keep(features, layout)
        predicted = self._states(result.posterior.mean)
        explained = explained_variance(features.states, predicted)
        self.store_result(layout.table, result, explained, features.signature)
        has_effects = any(row.effect for row in layout.table)
        # Only the wavelets' own model of the errors leans on single trials.
        if has_effects and features.is_average and self._is_blurred:
            self.warnings_.append(_AVERAGES)
        # As the evidence of data of unit size, it does not depend on their unit.
        self.free_energy_ += data.size * float(np.log(np.mean(data**2))) / 2


def _as_list(values: Any) -> list[Any]:
    if values is None:
        return []
    if isinstance(values, set | frozenset):
        return sorted(values)
    return [values] if np.ndim(values) == 0 else list(values)
