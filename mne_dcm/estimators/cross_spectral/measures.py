"""What follows from a cross-spectral fit, with bands from sampling its posterior."""

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import (
    RandomState,
    check_ci,
    check_integer,
    check_memory,
    check_option,
    unknown_name,
)
from ..._logging import progress, running, warn
from ...inference import Gaussian
from ...inference.ridges import follow_ridges
from ...inference.wishart import spectral_whitener
from ...inputs import pick_channels
from ...models.circuit import Circuit
from ...models.transfer import is_stable, linearize, population_responses
from ..base import BaseDCM
from . import coherence as formulas
from .derived_measure import DerivedMeasure
from .model import Bands, CrossSpectralModel, SteadyState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS = {
    "cross_spectrum": "{0}²/Hz",
    "coherence": "",
    "phase_delay": "s",
    "cross_covariance": "{0}²",
    "transfer_function": "{0} per unit of drive",
    "granger": "nats",
}
_SPACES = ("sources", "populations", "channels")

# The last samples of each posterior, kept apart so that they are never saved.
_drawn: WeakKeyDictionary[Gaussian, tuple[bytes, list[np.ndarray]]] = (
    WeakKeyDictionary()
)


class SpectralMeasures(BaseDCM):
    """The part of :class:`CrossSpectralDCM` that derives measures from a fit."""

    _parts: SteadyState
    _amplitudes: np.ndarray
    _bands: Bands
    _channel_names: list[str]
    _lead_field: Any
    _observed: np.ndarray
    # Independent samples in a band, by condition; None where phase was not fitted.
    _worth: np.ndarray | None

    @property
    def _sensor_names(self) -> list[str]:
        return (
            self._channel_names
            if self._lead_field is None
            else self._lead_field.ch_names
        )

    def _to_sensors(self) -> np.ndarray:
        """Give the map from the model's scaled channels to the data's."""
        scaling = np.diag(self._amplitudes)
        return (
            scaling if self._lead_field is None else self._lead_field.colorer @ scaling
        )

    def _node_names(self, space: str) -> list[str]:
        if space == "populations":
            populations = self._parts.network.mass.populations
            return [f"{s}: {p}" for s in self.source_names_ for p in populations]
        return self.source_names_ if space == "sources" else self._sensor_names

    def derive(
        self,
        measure: str,
        *,
        space: str = "sources",
        condition: Any = None,
        picks: Any = None,
        freqs: ArrayLike | None = None,
        lags: ArrayLike | None = None,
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
        check_option("measure", measure, _UNITS)
        check_option("space", space, _SPACES)
        tails = 0.5 + check_ci(ci) * np.array([-0.5, 0.5])
        names = self._node_names(space)
        nodes = pick_channels(names, picks)
        grid = self._check_freqs(freqs, measure)
        shifts = (
            np.arange(-100, 101) / 500
            if lags is None
            else np.array(lags, float, ndmin=1)
        )
        n_points = len(shifts if measure == "cross_covariance" else grid)
        n_bytes = (
            48 * check_integer("n_samples", n_samples, 2) * len(nodes) ** 2 * n_points
        )
        check_memory(n_bytes, "This measure", "Choose fewer nodes with picks.")
        circuit = Circuit(self._parts.network)
        loadings = circuit.loadings(self._effects(condition))

        def respond(theta: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = circuit.values(theta, loadings)
            return self._respond(circuit, values, theta, at, space, nodes)

        def evaluate(theta: np.ndarray) -> np.ndarray:
            if measure == "granger":
                whole = formulas.GRANGER_GRID
                causality = formulas.granger_causality(respond(theta, whole)[1])
                return np.apply_along_axis(
                    lambda g: np.interp(grid, whole, g), 0, causality
                )
            transfer, spectra = respond(theta, grid)
            if measure == "coherence":
                return formulas.coherence(spectra)
            if measure == "phase_delay":
                return formulas.phase_delay(spectra, grid, central)
            if measure == "cross_covariance":
                return formulas.cross_covariance(spectra, grid, shifts)
            return transfer.mT if measure == "transfer_function" else spectra

        with running(self.verbose):
            thetas = self._stable_samples(circuit, loadings, n_samples, random_state)
            central = respond(self.posterior_.mean, grid)[1]
            mean = evaluate(self.posterior_.mean)
            samples = np.array(
                [evaluate(theta) for theta in progress(thetas, "Deriving")]
            )
        band = np.quantile(samples.real, tails, axis=0)
        if np.iscomplexobj(samples):
            band = band + 1j * np.quantile(samples.imag, tails, axis=0)
        targets = [names[node] for node in nodes]
        has_lags = measure == "cross_covariance"
        return DerivedMeasure(
            measure,
            _UNITS[measure].format("data units" if space == "channels" else "a.u."),
            np.moveaxis(mean, 0, -1),
            np.moveaxis(band[0], 0, -1),
            np.moveaxis(band[1], 0, -1),
            list(self.source_names_) if measure == "transfer_function" else targets,
            targets,
            None if has_lags else grid,
            shifts if has_lags else None,
            ci,
        )

    def _check_freqs(self, freqs: ArrayLike | None, measure: str) -> np.ndarray:
        if freqs is None:
            return np.arange(self._bands.freqs[0], self._bands.freqs[-1] + 0.01, 0.25)
        grid = np.array(freqs, dtype=float, ndmin=1)
        top = formulas.GRANGER_GRID[-1] if measure == "granger" else np.inf
        n_needed = 1 + (measure == "cross_covariance")
        is_rising = grid.ndim == 1 and (np.diff(grid, prepend=0) > 0).all()
        if not is_rising or len(grid) < n_needed or not grid[-1] < top:
            raise ValueError(
                f"freqs must be at least {n_needed} rising frequencies between 0 and "
                f"{top:g} Hz; got {freqs!r}."
            )
        return grid

    def _samples(self, n_samples: int, seed: RandomState) -> list[np.ndarray]:
        posterior, parts = self.posterior_, self._parts
        samples = posterior.sample(n_samples, seed)
        if self._worth is None:
            return list(samples)
        if _drawn.get(posterior, [b""])[0] != samples.tobytes():
            circuit, effects = Circuit(parts.network), self._design.matrix
            model = CrossSpectralModel(parts, circuit, effects, self._bands)
            whiten = spectral_whitener(
                model.predict(posterior.mean), self._worth[:, None]
            )
            moved = follow_ridges(model, whiten, self.prior_, posterior.mean, samples)
            kept = list(progress(moved, "Sampling", n_samples))
            _drawn[posterior] = samples.tobytes(), kept
        return _drawn[posterior][1]

    def _stable_samples(
        self, circuit: Circuit, loadings: np.ndarray, n_samples: int, seed: RandomState
    ) -> list[np.ndarray]:
        thetas = [
            theta
            for theta in self._samples(n_samples, seed)
            if is_stable(circuit, circuit.values(theta, loadings))
        ]
        if not thetas or not is_stable(
            circuit, circuit.values(self.posterior_.mean, loadings)
        ):
            raise ValueError(
                "The network is unstable in this condition, so it has no spectrum. "
                "Choose one of conditions_, or raise n_samples."
            )
        if len(thetas) < n_samples / 4:
            warn(
                f"Only {len(thetas)} of {n_samples} posterior samples are stable, so "
                "the band is rough. Raise n_samples."
            )
        return thetas

    def _respond(
        self,
        circuit: Circuit,
        values: np.ndarray,
        theta: np.ndarray,
        freqs: np.ndarray,
        space: str,
        nodes: list[int],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give transfer functions, (freqs, nodes, sources), and cross-spectra."""
        parts, noise = self._parts, 0.0
        if space == "channels":
            to_sensors = self._to_sensors()[nodes]
            readout = to_sensors @ parts.observer.readout(theta)
            noise = to_sensors @ parts.channel_noise(theta, freqs) @ to_sensors.T
        elif space == "sources":
            readout = parts.observer.signals(theta)[nodes]
        else:
            readout = np.eye(circuit.n_populations)[nodes]
        responses = population_responses(circuit, linearize(circuit, values, freqs))
        transfer = np.tensordot(readout, responses, 1).transpose(2, 0, 1)
        driven = transfer * parts.drive(theta, freqs).T[:, None]
        return transfer, np.einsum("fik,fjk->fij", driven, transfer.conj()) + noise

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
        for name in (source, target):
            if name not in self.source_names_:
                raise unknown_name("source", name, self.source_names_)
        if source == target:
            raise ValueError(
                f"source and target are both {source!r}. Name two sources."
            )
        index = 0 if condition is None else self._conditions.position(condition)
        spaces = ["channels", "sources"] if self._lead_field is None else ["sources"]
        options: dict[str, Any] = {
            "picks": [source, target],
            "ci": ci,
            "n_samples": n_samples,
        }
        curves: dict[str, list[tuple[np.ndarray, ...]]] = {
            space: [] for space in spaces
        }
        for space in spaces:
            for measure in ("cross_covariance", "coherence", "phase_delay"):
                band = self.derive(
                    measure, space=space, condition=self.conditions_[index], **options
                )
                axis = np.asarray(band.freqs if band.lags is None else band.lags)
                curves[space].append(
                    (axis, band.mean[0, 1], band.lower[0, 1], band.upper[0, 1])
                )
        observed = []
        if "channels" in curves:
            pair = [self.source_names_.index(name) for name in (source, target)]
            spectra, freqs = (
                self._observed[index][:, pair][:, :, pair],
                self._bands.freqs,
            )
            lags = curves["channels"][0][0]
            observed = [
                (lags, formulas.cross_covariance(spectra, freqs, lags)[:, 0, 1]),
                (freqs, formulas.coherence(spectra)[:, 0, 1]),
                (freqs, formulas.phase_delay(spectra, freqs)[:, 0, 1]),
            ]
        delay = None
        for row in self.parameters_.find(kind="delay", source=source, target=target):
            log_scale = np.log(self.parameters_[row].scale)
            delay = {
                name: (log_scale + density.mean[row], density.sd[row])
                for name, density in (
                    ("prior", self.prior_),
                    ("posterior", self.posterior_),
                )
            }
        title = f"{source} to {target}"
        if len(self.conditions_) > 1:
            title += f", {self.conditions_[index]}"
        return plot_coupling(curves, observed, delay, title=title, ci=ci, show=show)
