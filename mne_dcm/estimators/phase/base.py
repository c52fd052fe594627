"""What the two estimators of phase dynamics give after a fit."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from ..._checks import (
    RandomState,
    check_integer,
    check_memory,
    check_number,
    check_option,
    interval_sds,
    make_rng,
)
from ..._logging import running
from ...inputs import parse_connections
from ...models.circuit import Pair
from ..base import BaseDCM
from .correction import Correction
from .features import Band, Phases, extract_phases
from .model import Layout, Tracker
from .network import KINDS, TWO_PI, PhaseNetwork, harmonics, spell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_CORRECTED = (
    "The filter's bias could not be corrected: no simulated network gives this fit, so "
    "the coupling may be far too small. Widen the band, or read the coupling as a "
    "lower bound."
)

_PHASE_PARAMS = "n_cycles", "protophase", "tmin", "tmax"
_MAX_PANELS = 12
_MAX_CURVES = 6
_STRONG = 1 / 6  # Of the bandwidth; stronger coupling can lose a fifth to a filter.


class PhaseEstimator(BaseDCM):
    """Coupling functions, predictions and simulations of a fitted phase network."""

    phase: Any
    noise_: np.ndarray
    _phases: Phases
    _layout: Layout
    _white_noise: np.ndarray
    _initial: np.ndarray
    # Per source: the samples at which a prediction is corrected, and by what share.
    _corrections: list[tuple[Any, Any]]

    # Of each phase's noise in rad² s, where the fit was corrected for its filter.
    _noise_densities: np.ndarray | None = None

    score_params: tuple[str, ...] = ("phase", *_PHASE_PARAMS)
    main_kinds = KINDS
    coupling_unit = "Hz"

    def _extract(self, rhythms: Any, bands: list[Band], method: Any) -> Phases:
        options = {name: getattr(self, name) for name in _PHASE_PARAMS}
        return extract_phases(rhythms, bands, method, **options)

    def _network(self, condition: Any = None) -> PhaseNetwork:
        self._check_fitted()
        return self._layout.network(self._best.mean, self._effects(condition))

    def coupling_matrices(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] strengths by kind, for these values of the effects."""
        network = self._layout.network(self.posterior_.mean, effects)
        return {"magnitude": network.magnitudes()}

    @property
    def corrected_(self) -> bool:
        """Whether the estimates were corrected for a filter, or for event times."""
        self._check_fitted()
        return self._noise_densities is not None

    def _note_correction(self, correction: Correction | None, may_warn: bool) -> None:
        """Keep a correction's noise, or warn of the bias that is left."""
        self._noise_densities = None
        if correction is not None and correction.is_found:
            found = correction.circumstances
            is_seen = [
                observer is not None for observer in self._phases.observers or ()
            ]
            self.noise_ = np.where(is_seen, found.diffusion, self.noise_)
            self._noise_densities = found.noise
        elif correction is not None:
            self.warnings_.append(NOT_CORRECTED)
        elif may_warn:
            self.warnings_ += self._strength_warnings()

    def _strength_warnings(self) -> list[str]:
        """Name the connections that act faster than their target's filter can show."""
        if self._phases.method == "given":
            return []
        strong = []
        for condition in self.conditions_:
            sizes = self._network(condition).magnitudes()
            for source, target in self._layout.edges[:, :2].tolist():
                band = self._phases.bands[target]
                limit = np.inf if band is None else _STRONG * (band[1] - band[0])
                if sizes[source, target] < limit:
                    continue
                # Chance gives large estimates too, but with wide intervals.
                # A function of both phases is seen along a spiral over their torus.
                turns = TWO_PI * np.arange(257) / 257
                weights = self._weights((source, target), turns, 16 * turns, condition)
                lower, upper = self._band(weights, 0.99)
                if max(lower.max(), -upper.min()) > limit:
                    strong.append(repr(self._label((source, target))))
        if not strong:
            return []
        return [
            f"The coupling of {', '.join(dict.fromkeys(strong))} exceeds a sixth of "
            "the bandwidth, so the filter can make it a fifth or so too small. Set "
            "correct_filter=True, with n_cycles for a TFR, or widen the band."
        ]

    def _pairs(self, connections: Any) -> list[Pair]:
        """Read the connections to show; by default the strongest of the candidates."""
        candidates = self._candidate_edges()
        if connections is not None:
            pairs = parse_connections(connections, self.source_names_)
        else:
            sizes = self._network().magnitudes()[candidates[:, 0], candidates[:, 1]]
            strongest = np.sort(np.argsort(-sizes, kind="stable")[:_MAX_PANELS])
            pairs = [(a, b) for a, b in candidates[strongest, :2].tolist()]
        if not pairs:
            raise ValueError("There is no connection to show. Add one to the model.")
        return pairs

    def _label(self, pair: Pair) -> str:
        return " -> ".join(self.source_names_[index] for index in pair)

    def _pair(self, source: str, target: str) -> Pair:
        self._check_fitted()
        return parse_connections([(source, target)], self.source_names_)[0]

    def _weights(
        self, pair: Pair, source_phase: Any, target_phase: Any, condition: Any
    ) -> np.ndarray:
        """Give the linear map from the parameters to a function of both phases."""
        layout, size = self._layout, 2 * self._layout.n_orders
        shape = np.broadcast(source_phase, target_phase).shape
        weights = np.zeros((*shape, len(self.posterior_)))
        loadings = layout.loadings(self._effects(condition))
        for edge in np.flatnonzero((layout.edges[:, :2] == pair).all(axis=1)):
            p, q = layout.edges[edge, 2:]
            places = layout.slots - layout.n_nodes - edge * size
            own = np.flatnonzero((places >= 0) & (places < size))
            basis = harmonics(p * source_phase - q * target_phase, layout.n_orders)
            weights[..., own] = (
                basis.reshape(*shape, size)[..., places[own]] * loadings[own]
            )
        return weights

    def _weights_at(
        self, source: str, target: str, psi: ArrayLike, condition: Any
    ) -> np.ndarray:
        """Give that map for a function of the phase difference."""
        pair = self._pair(source, target)
        angles = np.asarray(psi, dtype=float) / self._multiples(pair)[0]
        return self._weights(pair, angles, 0.0, condition)

    def _multiples(self, pair: Pair) -> tuple[int, int]:
        """Give the multiples of the two phases in a connection's ``psi``."""
        return 1, 1

    def _band(self, weights: np.ndarray, ci: float) -> tuple[np.ndarray, np.ndarray]:
        variance = np.sum(weights @ self.posterior_.cov * weights, axis=-1)
        reach = interval_sds(ci) * np.sqrt(np.maximum(variance, 0))
        mean = weights @ self.posterior_.mean
        return mean - reach, mean + reach

    def coupling_function(
        self, source: str, target: str, psi: ArrayLike, condition: Any = None
    ) -> np.ndarray:
        """Evaluate what one source adds to the frequency of another.

        Parameters
        ----------
        source, target : str
            The ends of the connection.
        psi : array-like
            The source's phase less the target's, in radians. With frequency ratios,
            each phase is first multiplied by the other's ratio, in lowest terms.
        condition : str | dict | None
            As in :meth:`get_connectivity`.

        Returns
        -------
        ndarray
            The posterior mean in Hz, in the shape of ``psi``; zero where the
            connection is absent.
        """
        return self._weights_at(source, target, psi, condition) @ self.posterior_.mean

    def coupling_band(
        self,
        source: str,
        target: str,
        psi: ArrayLike,
        condition: Any = None,
        *,
        ci: float = 0.9,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the credible band of :meth:`coupling_function`, point by point.

        Parameters
        ----------
        source, target : str
            The ends of the connection.
        psi : array-like
            As in :meth:`coupling_function`.
        condition : str | dict | None
            As in :meth:`get_connectivity`.
        ci : float
            The mass of the band.

        Returns
        -------
        lower, upper : ndarray
            Its ends in Hz, in the shape of ``psi``.
        """
        return self._band(self._weights_at(source, target, psi, condition), ci)

    def _candidate_edges(self) -> np.ndarray:
        self._check_fitted()
        return self._layout.edges

    def plot_coupling(
        self,
        connections: Any = None,
        conditions: Sequence[Any] | None = None,
        *,
        ci: float = 0.9,
        show: bool = True,
    ) -> "Figure":
        """Plot coupling functions with their credible bands.

        Parameters
        ----------
        connections : list | None
            The connections; by default the twelve strongest.
        conditions : list | None
            The conditions, each as in :meth:`get_connectivity`; by default up to six,
            evenly spread.
        ci : float
            The mass of the bands.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each connection.
        """
        from .figures import plot_functions

        pairs = self._pairs(connections)
        shown, psi = self._shown(conditions), np.linspace(-np.pi, np.pi, 181)
        panels = {}
        for pair in pairs:
            source, target = (self.source_names_[index] for index in pair)
            panels[self._label(pair), self._argument(pair)] = {
                "" if name is None else str(name): (
                    self.coupling_function(source, target, psi, name),
                    *self.coupling_band(source, target, psi, name, ci=ci),
                )
                for name in shown
            }
        return plot_functions(psi, panels, ci=ci, show=show)

    def _shown(self, conditions: Any, limit: int = _MAX_CURVES) -> list[Any]:
        if given := [conditions] if isinstance(conditions, str | dict) else conditions:
            return list(given)
        if not self._design.effects:
            return [None]
        count = len(self.conditions_)
        places = np.linspace(0, count - 1, min(count, limit)).round().astype(int)
        return [self.conditions_[place] for place in places]

    def _argument(self, pair: Pair) -> str:
        """Spell out the ``psi`` of a connection."""
        return spell([self.source_names_[i] for i in pair], *self._multiples(pair))

    def _as_mne(self, data: np.ndarray) -> Any:
        phases = self._phases
        info = mne.create_info(self.source_names_, phases.sfreq, "misc")
        tmin = float(phases.times[0])
        if not phases.is_continuous:
            index = self._conditions.index
            return self._conditions.make_epochs(data, index, info, tmin)
        raw = mne.io.RawArray(data[0], info, round(tmin * phases.sfreq), verbose=False)
        gaps = np.ravel(phases.spans)[1:-1].reshape(-1, 2) / phases.sfreq
        marks = mne.Annotations(gaps[:, 0], gaps[:, 1] - gaps[:, 0], "BAD_no_phase")
        return raw.set_annotations(marks, verbose=False)

    @property
    def observed_(self) -> Any:
        """The unwrapped phases that were fitted, as :meth:`predict` gives its own."""
        self._check_fitted()
        return self._as_mne(self._phases.data.copy())

    def _path(self, is_free: bool = False) -> np.ndarray:
        self._check_fitted()
        phases = self._phases
        gains, path = np.zeros(phases.data.shape[1:]), np.zeros(phases.data.shape)
        for own, (samples, shares) in zip(gains, self._corrections, strict=True):
            own[samples] = 0.0 if is_free else shares
        effects = self._design.matrix[self._conditions.index]
        for start, stop in phases.spans:
            observed = phases.data[..., start:stop]
            tracker = Tracker(self._layout, observed, 1 / phases.sfreq, effects)
            tracker.gains[0] = gains[:, start:stop]
            if not start:
                tracker.initial = self._initial
            path[..., start:stop] = tracker.follow(self._best.mean)
        return path

    def predict(self, X: Any = None, *, free: bool = False) -> Any:
        """Give the fitted phases.

        Parameters
        ----------
        X : object
            The data that were fitted, as a Pipeline passes them. Others are refused,
            because the prediction follows the fitted epochs.
        free : bool
            Where phases diffuse, the fit predicts one step at a time from the data.
            True instead runs each epoch on from its first phases, with no noise.

        Returns
        -------
        mne.Epochs | mne.io.Raw
            Unwrapped phases in radians as misc channels, over the fitted times. It
            is Raw if that was fitted, with annotations where there is no phase,
            unless :class:`PhaseDCM` has cut its runs into epochs.
        """
        self._check_fitted()
        if X is not None:
            # The conditions do not bear on the phases, and y is not at hand.
            reader = clone(self).set_params(
                **dict.fromkeys({"modulations"} & set(self.get_params()))
            )
            with running("error"):
                given = reader.compute_features(X, None, labels=None, src=None).data
            fitted = self._phases.data
            if given.shape != fitted.shape or not np.allclose(given, fitted):
                raise ValueError(
                    "predict gives the phases of the fitted data, and X is other data. "
                    "Leave X out, or fit to it."
                )
        return self._as_mne(self._path(free))

    def _removed(self, off: Any) -> list[Pair]:
        known = [tuple(ends) for ends in self._candidate_edges()[:, :2].tolist()]
        pairs = parse_connections(off, self.source_names_)
        for pair in pairs:
            if pair not in known:
                raise ValueError(
                    f"The connection {self._label(pair)!r} is not in the model. Remove "
                    "it from off."
                )
        return pairs

    def simulate(
        self,
        n_epochs: int | None = None,
        *,
        duration: float | None = None,
        sfreq: float | None = None,
        off: Any = None,
        output: str | None = None,
        random_state: RandomState = 0,
    ) -> mne.Epochs:
        """Integrate the fitted network with its noise, from random phases.

        Parameters
        ----------
        n_epochs : int | None
            The number of epochs in each condition; by default as in the data.
        duration : float | None
            The length of an epoch in s; by default as in the data.
        sfreq : float | None
            The sampling rate in Hz; by default as in the data.
        off : list | None
            Connections to remove.
        output : "signal" | "phase" | None
            The cosines of the phases as EEG channels, or the unwrapped phases as
            misc channels. None gives phases if they were given, else signals.
        random_state : int | numpy.random.Generator | None
            The seed; None draws a fresh one.

        Returns
        -------
        mne.Epochs
            A channel for each source.
        """
        removed, phases = self._removed(off), self._phases
        check_option("output", output, (None, "signal", "phase"))
        is_signal = output == "signal" or output is None and phases.method != "given"
        counts = self._epoch_counts(self._conditions.counts, n_epochs)
        rate = phases.sfreq if sfreq is None else check_number("sfreq", sfreq, above=0)
        if is_signal and phases.freqs.max() >= rate / 2:
            raise ValueError(
                f"A rhythm of {phases.freqs.max():.3g} Hz is past the Nyquist "
                f"frequency ({rate / 2:g} Hz). Raise sfreq, or set output='phase'."
            )
        duration = phases.n_recorded / phases.sfreq if duration is None else duration
        n_times = round(check_number("duration", duration, minimum=2 / rate) * rate)
        size = 24 * int(counts.sum()) * len(self.noise_) * n_times
        check_memory(size, "The simulation", "Lower n_epochs, duration or sfreq.")
        rng, parts = make_rng(random_state), []
        for name, count in zip(self.conditions_, counts, strict=True):
            initial = rng.uniform(0, TWO_PI, (count, len(self.noise_)))
            network = self._network(name).without(removed)
            parts.append(network.simulate(initial, n_times, rate, self.noise_, rng))
        data = np.concatenate(parts)
        if self._white_noise.any():
            data += self._white_noise[:, None] * rng.standard_normal(data.shape)
        info = mne.create_info(self.source_names_, rate, "eeg" if is_signal else "misc")
        index = np.repeat(np.arange(len(counts)), counts)
        data = np.cos(data) if is_signal else data
        return self._conditions.make_epochs(data, index, info, phases.first_time)

    def _plot_trials(self, epochs: Any, show: bool) -> "Figure":
        from .figures import plot_trials

        self._check_fitted()
        phases, index = self._phases, self._conditions.index
        if epochs is None:
            firsts = np.unique(index, return_index=True)[1][:3]
            epochs = sorted(list(dict.fromkeys([*firsts, *range(len(index))]))[:3])
        chosen = [check_integer("epochs", epoch, 0) for epoch in np.ravel(epochs)]
        if not chosen or max(chosen) >= len(index):
            raise ValueError(
                f"epochs must hold positions from 0 to {len(index) - 1}; got {epochs}."
            )
        # More cycles than these could not be told apart.
        start, stop = phases.spans[0]
        stop = min(stop, start + int(24 * phases.sfreq / abs(phases.freqs).max()) + 2)
        titles = [f"Epoch {epoch}" for epoch in chosen]
        if len(self.conditions_) > 1:
            titles = [f"Epoch {e}, {self.conditions_[index[e]]}" for e in chosen]
        return plot_trials(
            phases.times[start:stop],
            phases.data[chosen, :, start:stop],
            self._path()[chosen, :, start:stop],
            phases.freqs,
            self.source_names_,
            titles,
            title=f"{self.explained_variance_:.1%} of the variance explained"
            + ", a step at a time" * bool(self.noise_.any()),
            show=show,
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        if len(self._candidate_edges()):
            yield "Coupling functions", self.plot_coupling(show=False)
