"""Coupling functions between rhythms of any frequencies."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from ..._checks import (
    RandomState,
    check_band,
    check_integer,
    check_number,
    unknown_name,
)
from ..._logging import Verbose
from ..._saveable import saveable
from ...inference import Gaussian
from ...inputs import parse_connections
from ...models.parameters import ParameterTable
from ..base import check_size
from .checks import CouplingChecks
from .features import (
    Band,
    Phases,
    copy_channels,
    extract_phases,
    read_ratios,
    read_rhythms,
)
from .network import make_edges
from .regression import Regression
from .steps import gather, make_steps, regressions

_FAR_FROM_RATIO = 0.45  # A detuning, over the mean of the two multiplied frequencies.


@saveable
class PhaseCoupling(CouplingChecks):
    """Estimate the coupling functions of p:q phase oscillators by regression.

    A connection adds ``sum(sin[m] * sin(m * psi) + cos[m] * cos(m * psi))`` Hz to its
    target's frequency. Here ``psi = p_target * phase_source - p_source *
    phase_target``, with the two ratios in lowest terms. The evidence chooses the
    highest ``m`` of each connection, and 0 means that it is absent.

    ``fit`` takes Raw (less its bad annotations), Epochs (of all conditions together),
    SourceEstimates or a complex EpochsTFR.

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
    phase : "hilbert" | "morlet" | "given"
        A zero-phase band-pass and the analytic signal; a wavelet at the band's centre;
        or channels that already hold phases in radians, wrapped or not.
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
        phases that are rough. Too short a step invents evidence.
    picks : str | list | slice | None
        The channels; by default the good data channels and any that are named.
    tmin, tmax : float | None
        The window in s, which is cut after filtering. Half a step is never used at
        either end of an epoch, or beside a bad annotation.
    max_sources : int
        The limit on the number of oscillators.
    random_state : int | numpy.random.Generator | None
        The seed of the surrogates and of the simulated histograms.
    verbose : bool | str | None
        MNE's log level; False also hides progress bars.

    Attributes
    ----------
    source_names_ : list of str
        The oscillators.
    orders_ : ndarray of int, shape (n_sources, n_sources)
        The Fourier order of each connection, ``[source, target]``.
    log_bayes_factors_ : ndarray, shape (n_sources, n_sources)
        The evidence for each connection at its best order against its absence, beside
        the others as chosen. It is NaN where a connection is not allowed.
    power_ : ndarray, shape (n_sources, n_sources)
        The integral of each squared coupling function over a cycle, in Hz² rad.
    noise_ : ndarray, shape (n_sources,)
        The noise strength D in rad²/s: a phase's variance grows by 2 D a second.
    step_ : ndarray, shape (n_sources,)
        The step of each oscillator's regression, in s.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        The densities of the frequencies and of the coefficients that are present, in
        Hz, at the estimated noise.
    free_energy_ : float
        The log evidence of the chosen orders, in nats.
    explained_variance_ : float
        The share of the increments' variance, about a steady rotation, that is
        predicted. It is low even where the evidence for coupling is strong.
    converged_ : bool
        True, as the search always ends.
    n_iter_ : int
        The number of sets of orders that were scored.
    warnings_ : list of str
        The warnings of the fit.

    References
    ----------
    Onojima, Goto, Mizuhara and Aoyagi (2018). A dynamical systems approach for
    estimating phase interactions between rhythms of different frequencies from
    experimental data. PLoS Computational Biology 14, e1005928.
    """

    feature_params = (
        *("bands", "ratios", "channels", "phase", "n_cycles", "protophase"),
        *("picks", "tmin", "tmax", "max_sources"),
    )
    # Finding no connection is a result, and explains nothing.
    poor_fit = -np.inf
    is_nonlinear = False

    def __init__(
        self,
        *,
        bands: Any = None,
        ratios: Mapping[str, int] | None = None,
        connections: Any = None,
        max_order: int = 3,
        phase: str = "hilbert",
        protophase: bool = True,
        orders: int | Mapping[Any, int] | None = None,
        min_evidence: float = 3.0,
        channels: Mapping[str, str] | None = None,
        n_cycles: float | None = None,
        step: float | None = None,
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
        self.phase = phase
        self.protophase = protophase
        self.orders = orders
        self.min_evidence = min_evidence
        self.channels = channels
        self.n_cycles = n_cycles
        self.step = step
        self.picks = picks
        self.tmin = tmin
        self.tmax = tmax
        self.max_sources = max_sources
        self.random_state = random_state
        self.verbose = verbose

    def named_channels(self) -> set[str]:
        """Give the channels that take part by name, whatever their type."""
        names = super().named_channels()
        if isinstance(self.channels, Mapping):
            names |= set(self.channels.values())
        return names

    def compute_features(self, X: Any, y: Any, *, labels: Any, src: Any) -> Phases:
        """Turn the arguments of :meth:`fit` into features."""
        if self.channels is not None and not isinstance(self.channels, Mapping):
            raise TypeError(
                f"channels must be a dict such as {{'theta': 'Cz'}}; got "
                f"{self.channels!r}."
            )
        channels, info = self.channels or {}, getattr(X, "info", None) or {}
        named = self.named_channels()
        for values in (self.bands, self.ratios):
            if isinstance(values, Mapping):
                named |= set(values) - set(info.get("bads", ()))
        rhythms = read_rhythms(
            X, y, self.phase, picks=self.picks, named=named, labels=labels, src=src
        )
        if channels:
            rhythms = copy_channels(rhythms, channels)
        check_size(rhythms.names, self.max_sources)
        known = [*rhythms.names, *info.get("ch_names", ())]
        for name in self.ratios if isinstance(self.ratios, Mapping) else ():
            if name not in known:
                raise unknown_name("oscillator in ratios", name, rhythms.names)
        return extract_phases(
            rhythms,
            self._read_bands(rhythms.names, known),
            self.phase,
            n_cycles=self.n_cycles,
            protophase=self.protophase,
            tmin=self.tmin,
            tmax=self.tmax,
        )

    def _read_bands(self, names: list[str], known: list[str]) -> list[Band]:
        bands = self.bands
        if not isinstance(bands, Mapping):
            bands = dict.fromkeys(names, bands)
        for name in bands:
            if name not in known:
                raise unknown_name("oscillator in bands", name, dict.fromkeys(known))
        missing = [name for name in names if name not in bands]
        if missing and self.phase != "given":
            raise ValueError(
                f"bands has no band for {missing[:5]}. Add one, or choose the "
                "oscillators with picks, as in picks=list(bands)."
            )
        chosen = [bands.get(name) for name in names]
        for band in chosen:
            if band is not None and np.shape(band) != (2,):
                raise ValueError(f"A band must be (fmin, fmax) in Hz; got {band!r}.")
        return [None if band is None else check_band(*band) for band in chosen]

    def _read_model(self) -> None:
        """Set the connections that may be present, and any orders that are fixed."""
        names, ratios, orders = self.source_names_, self.ratios, self.orders
        pairs = [(a, b) for a, b in permutations(range(len(names)), 2)]
        if self.connections is not None:
            pairs = parse_connections(self.connections, names)
        if isinstance(ratios, Mapping):
            ratios = {name: ratios[name] for name in names if name in ratios}
        self._ratios = read_ratios(ratios, names)
        self._edges, self._fixed = (
            make_edges(pairs, self._ratios),
            np.full(len(pairs), -1),
        )
        if orders is not None and not isinstance(orders, Mapping):
            self._fixed[:] = check_integer("orders", orders, 0)
        for connection, order in orders.items() if isinstance(orders, Mapping) else ():
            for pair in parse_connections([connection], names):
                if pair not in pairs:
                    raise ValueError(
                        f"orders names {connection!r}, which is absent. Add it to "
                        "connections."
                    )
                self._fixed[pairs.index(pair)] = check_integer("An order", order, 0)
        self._max_order = check_integer("max_order", self.max_order)
        if self._fixed.max(initial=0) > self._max_order:
            raise ValueError(
                f"orders holds {self._fixed.max()}, over max_order={self._max_order}. "
                "Raise max_order."
            )
        self._threshold = check_number("min_evidence", self.min_evidence, minimum=0)
        self._step, self._seed = self.step, self.random_state

    def _regress(self, phases: Phases) -> list[Regression]:
        n_nodes = len(self.source_names_)
        groups: dict[Any, list[int]] = {}
        steps = [make_steps(phases, target, self.step) for target in range(n_nodes)]
        for target, own in enumerate(steps):
            groups.setdefault((own.seconds, own.lead, own.is_native), []).append(target)
        self.step_ = np.array([own.seconds for own in steps])
        found: dict[int, Regression] = {}
        for targets in groups.values():
            shared = steps[targets[0]]
            fits = regressions(phases, shared, self._edges, self._max_order, targets)
            found.update(zip(targets, fits, strict=True))
        self._corrections = [
            (
                slice(None)
                if own.is_native
                else np.concatenate(own.grids).round().astype(int),
                1.0,
            )
            for own in steps
        ]
        return [found[target] for target in range(n_nodes)]

    def invert(self, features: Phases) -> None:
        """Fit the model to the features, and store the result."""
        self._read_model()
        fits, size = self._regress(features), len(self.source_names_)
        self.orders_ = np.zeros((size, size), dtype=int)
        self.log_bayes_factors_, estimates = np.full((size, size), np.nan), []
        self._full_estimates = [f.fit(np.full(f.n_edges, f.n_orders)) for f in fits]
        for target, fit in enumerate(fits):
            is_own = self._edges[:, 1] == target
            orders = fit.choose(self._threshold, self._fixed[is_own])
            sources = self._edges[is_own, 0]
            self.orders_[sources, target] = orders
            self.log_bayes_factors_[sources, target] = [
                fit.log_bayes_factor(orders, edge) for edge in range(len(orders))
            ]
            estimates.append(fit.fit(orders))
        self._phases, self._initial = features, features.data[..., 0].copy()
        self.noise_ = np.array([e.variance for e in estimates]) / (2 * self.step_)
        self._white_noise = np.zeros(size)
        chosen = self.orders_[self._edges[:, 0], self._edges[:, 1]]
        table, self._layout, result = gather(
            features, self._edges, chosen, self.step_, estimates
        )
        by_name = sorted(zip(self.source_names_, self.step_.tolist(), strict=True))
        steps = [float(f"{step:.6g}") for _, step in by_name]
        self.store_result(
            table,
            replace(result, n_iter=max(sum(fit.n_scored for fit in fits), 1)),
            1 - sum(e.misfit for e in estimates) / sum(fit.total for fit in fits),
            features.signature(likelihood="regression", steps=steps),
        )
        self.power_ = np.pi * self._network().magnitudes() ** 2
        self.warnings_ += features.locking_warnings(self._edges)
        self.warnings_ += self._ratio_warnings(features.freqs)
        if self.step is None:
            self.warnings_ += self._strength_warnings()

    def before_selection(self) -> tuple[ParameterTable, Gaussian, Gaussian, float]:
        """Give the fit at ``max_order``: a term left out is not a measured zero."""
        orders = np.full(len(self._edges), self._max_order)
        table, _, result = gather(
            self._phases, self._edges, orders, self.step_, self._full_estimates
        )
        return table, result.prior, result.posterior, result.free_energy

    def _ratio_warnings(self, freqs: np.ndarray) -> list[str]:
        multiplied = abs(self._edges[:, 2:] * freqs[self._edges[:, :2]])
        is_far = np.ptp(multiplied, axis=1) > _FAR_FROM_RATIO * multiplied.mean(axis=1)
        return [
            f"{self.source_names_[a]!r} turns at {freqs[a]:.3g} Hz and "
            f"{self.source_names_[b]!r} at {freqs[b]:.3g} Hz, far from the ratio "
            f"{q}:{p} at which their coupling is sought. Set ratios."
            for a, b, p, q in self._edges[is_far][:1]
        ]
