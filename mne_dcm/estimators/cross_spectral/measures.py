"""What follows from a cross-spectral fit, with bands from sampling its posterior."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import check_option
from ..._logging import progress, warn
from ...inference import Gaussian
from ...inference.ridges import follow_ridges
from ...inference.wishart import spectral_whitener
from ...inputs import pick_channels
from ...models.circuit import Circuit
from ...models.transfer import is_stable, linearize, population_responses
from . import coherence as formulas
from .model import CrossSpectralModel, SteadyState

_UNITS = {
    "cross_spectrum": "{0}²/Hz",
    "coherence": "",
    "phase_delay": "s",
    "phase_difference": "rad",
    "phase_density": "1/rad",
    "phase_synchrony": "",
    "cross_covariance": "{0}²",
    "transfer_function": "{0} per unit of drive",
    "granger": "nats",
}
_OF_COHERENCY = {
    "coherence": formulas.coherence,
    "phase_difference": formulas.mean_phase_difference,
    "phase_synchrony": formulas.phase_synchrony,
}

# The last samples of each posterior, kept apart so that they are never saved.
_refitted: WeakKeyDictionary[Gaussian, tuple[bytes, np.ndarray]] = WeakKeyDictionary()


@dataclass(frozen=True)
class DerivedMeasure:
    """A measure between nodes, at the posterior mean and with a credible band.

    Attributes
    ----------
    measure, unit : str
        What it is, and its unit.
    mean, lower, upper : ndarray, shape (n_seeds, n_targets, n_points)
        Entry ``[i, j]`` is from ``seeds[i]`` to ``targets[j]``. For complex values the
        band's real and imaginary parts bound the real and imaginary parts.
    seeds, targets : list of str
        The nodes. They differ only for transfer functions, whose seeds are the drives
        of the sources.
    freqs, lags, phases : ndarray, shape (n_points,) | None
        The last axis: frequencies in Hz, or for the cross-covariance lags in s, or for
        the density of phase differences those in radians.
    ci : float
        The mass of the band at each point.

    See Also
    --------
    mne_dcm.CrossSpectralDCM.derive : It returns this.
    """

    measure: str
    unit: str
    mean: np.ndarray = field(repr=False)
    lower: np.ndarray = field(repr=False)
    upper: np.ndarray = field(repr=False)
    seeds: list[str]
    targets: list[str]
    freqs: np.ndarray | None = field(repr=False)
    lags: np.ndarray | None = field(repr=False)
    ci: float
    phases: np.ndarray | None = field(default=None, repr=False)

    def to_connectivity(self, part: str = "mean") -> Any:
        """Wrap the measure in a container of mne-connectivity.

        Parameters
        ----------
        part : "mean" | "lower" | "upper"
            What to wrap.

        Returns
        -------
        mne_connectivity.SpectralConnectivity | mne_connectivity.TemporalConnectivity
            All pairs of nodes; the latter's times are the lags. Where seeds and targets
            differ, the nodes are the seeds and then the targets.
        """
        from mne_connectivity import SpectralConnectivity, TemporalConnectivity

        check_option("part", part, ("mean", "lower", "upper"))
        if self.phases is not None:
            raise ValueError(
                "mne-connectivity has no container with an axis of phases. Use the "
                "arrays, or derive 'phase_synchrony' or 'phase_difference'."
            )
        data, names = getattr(self, part), self.targets
        if self.seeds != self.targets:
            names = [f"drive of {name}" for name in self.seeds] + names
            data = np.pad(data, [(0, len(self.targets)), (len(self.seeds), 0), (0, 0)])
        data = data.reshape(len(names) ** 2, -1)
        options = {"names": names, "indices": "all", "method": self.measure}
        if self.lags is not None:
            return TemporalConnectivity(data, self.lags, len(names), **options)
        return SpectralConnectivity(data, self.freqs, len(names), **options)


class Nodes:
    """The sources, populations or channels that are picked, for given ``effects``."""

    def __init__(
        self,
        parts: SteadyState,
        effects: np.ndarray,
        sensors: tuple[list[str], np.ndarray],
        space: str,
        picks: Any,
    ) -> None:
        check_option("space", space, ("sources", "populations", "channels"))
        names = parts.network.source_names
        if space == "populations":
            populations = parts.network.mass.populations
            names = [f"{name}: {cells}" for name in names for cells in populations]
        elif space == "channels":
            names = sensors[0]
        self._rows, self._to_sensors = pick_channels(names, picks), sensors[1]
        self.names = [names[row] for row in self._rows]
        self.parts, self.space, self.circuit = parts, space, Circuit(parts.network)
        self._effects, self._loadings = effects, self.circuit.loadings(effects)

    def is_stable(self, theta: np.ndarray) -> bool:
        """Say whether the network has a spectrum."""
        return is_stable(self.circuit, self.circuit.values(theta, self._loadings))

    def respond(self, theta: np.ndarray, freqs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give transfer functions, (n_freqs, n_nodes, n_sources), and cross-spectra."""
        parts, circuit, noise = self.parts, self.circuit, 0.0
        theta = parts.effects.apply(theta, self._effects)
        if self.space == "channels":
            to_sensors = self._to_sensors[self._rows]
            readout = to_sensors @ parts.observer.readout(theta)
            noise = to_sensors @ parts.channel_noise(theta, freqs) @ to_sensors.T
        elif self.space == "sources":
            readout = parts.observer.signals(theta)[self._rows]
        else:
            readout = np.eye(circuit.n_populations)[self._rows]
        system = linearize(circuit, circuit.values(theta, self._loadings), freqs)
        responses = population_responses(circuit, system)
        transfer = np.tensordot(readout, responses, 1).transpose(2, 0, 1)
        driven = transfer * parts.drive(theta, freqs).T[:, None]
        return transfer, np.einsum("fik,fjk->fij", driven, transfer.conj()) + noise


class MeasureAxes(NamedTuple):
    """The frequencies that a measure is taken at, and any other axis that it has."""

    freqs: np.ndarray
    lags: np.ndarray | None
    phases: np.ndarray | None

    @property
    def n_points(self) -> int:
        """The length of the result's last axis."""
        return next(len(axis) for axis in self[::-1] if axis is not None)


def measure_axes(
    measure: str,
    freqs: ArrayLike | None,
    lags: ArrayLike | None,
    phases: ArrayLike | None,
    fitted: np.ndarray,
) -> MeasureAxes:
    """Give the frequencies, by default over ``fitted``, and any lags or phases."""
    check_option("measure", measure, _UNITS)
    shifts = angles = None
    if measure == "cross_covariance":
        lags = np.arange(-100, 101) / 500 if lags is None else lags
        shifts = np.array(lags, dtype=float, ndmin=1)
    if measure == "phase_density":
        phases = np.linspace(-np.pi, np.pi, 181) if phases is None else phases
        angles = np.array(phases, dtype=float, ndmin=1)
        if angles.ndim > 1 or not angles.size or not (abs(angles) < 6.2832).all():
            raise ValueError(
                f"phases must list radians from -2 pi to 2 pi; got {phases!r}."
            )
    if freqs is None:
        return MeasureAxes(
            np.arange(fitted[0], fitted[-1] + 0.01, 0.25), shifts, angles
        )
    grid = np.array(freqs, dtype=float, ndmin=1)
    top = formulas.GRANGER_GRID[-1] if measure == "granger" else np.inf
    n_needed = 1 + (measure == "cross_covariance")
    is_rising = grid.ndim == 1 and (np.diff(grid, prepend=0) > 0).all()
    if not is_rising or len(grid) < n_needed or not grid[-1] < top:
        raise ValueError(
            f"freqs must be at least {n_needed} rising frequencies between 0 and "
            f"{top:g} Hz; got {freqs!r}."
        )
    return MeasureAxes(grid, shifts, angles)


def refit_samples(
    model: CrossSpectralModel,
    worth: np.ndarray,
    prior: Gaussian,
    posterior: Gaussian,
    samples: np.ndarray,
) -> np.ndarray:
    """Move samples onto the posterior's ridges; a band is ``worth`` so many samples."""
    if _refitted.get(posterior, [b""])[0] != samples.tobytes():
        whiten = spectral_whitener(model.predict(posterior.mean), worth[:, None])
        moved = follow_ridges(model, whiten, prior, posterior.mean, samples)
        kept = np.array(list(progress(moved, "Sampling", len(samples))))
        _refitted[posterior] = samples.tobytes(), kept
    return _refitted[posterior][1]


def derive_measure(
    measure: str,
    nodes: Nodes,
    mean: np.ndarray,
    samples: np.ndarray,
    axes: MeasureAxes,
    ci: float,
) -> DerivedMeasure:
    """Evaluate a measure at the parameters ``mean``, with a band from ``samples``."""
    freqs, lags, phases = axes
    thetas = [theta for theta in samples if nodes.is_stable(theta)]
    if not thetas or not nodes.is_stable(mean):
        raise ValueError(
            "The network is unstable in this condition, so it has no spectrum. "
            "Choose one of conditions_, or raise n_samples."
        )
    if len(thetas) < len(samples) / 4:
        warn(
            f"Only {len(thetas)} of {len(samples)} posterior samples are stable, so "
            "the band is rough. Raise n_samples."
        )
    central = nodes.respond(mean, freqs)[1]

    def evaluate(theta: np.ndarray) -> np.ndarray:
        if measure == "granger":
            grid = formulas.GRANGER_GRID
            whole = formulas.granger_causality(nodes.respond(theta, grid)[1])
            return np.apply_along_axis(lambda g: np.interp(freqs, grid, g), 0, whole)
        transfer, spectra = nodes.respond(theta, freqs)
        if measure in _OF_COHERENCY:
            return _OF_COHERENCY[measure](spectra)
        if phases is not None:
            return formulas.phase_density(spectra, phases)
        if measure == "phase_delay":
            return formulas.phase_delay(spectra, freqs, central)
        if lags is not None:
            return formulas.cross_covariance(spectra, freqs, lags)
        return transfer.mT if measure == "transfer_function" else spectra

    values = np.array([evaluate(theta) for theta in progress(thetas, "Deriving")])
    tails = 0.5 + ci * np.array([-0.5, 0.5])
    band = np.quantile(values.real, tails, axis=0)
    if np.iscomplexobj(values):
        band = band + 1j * np.quantile(values.imag, tails, axis=0)
    value, lower, upper = (np.moveaxis(x, 0, -1) for x in (evaluate(mean), *band))
    unit = _UNITS[measure].format("data units" if nodes.space == "channels" else "a.u.")
    seeds = targets = nodes.names
    if measure == "transfer_function":
        seeds = list(nodes.parts.network.source_names)
    shown = freqs if lags is None and phases is None else None
    return DerivedMeasure(
        measure, unit, value, lower, upper, seeds, targets, shown, lags, ci, phases
    )
