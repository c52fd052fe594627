"""What a fitted model of evoked responses predicts, simulates and plots."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import mne
import numpy as np
from scipy import fft

from ..._checks import RandomState, check_integer, check_option, make_rng
from ...inference import CosineBasis
from ...models.circuit import Circuit
from ...models.transfer import is_stable
from ..neural_mass import NeuralMassDCM
from .features import SpatialModel
from .model import Response, Stimulus

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VOLTS_PER_MILLIVOLT = 1e-3


class EvokedResults(NeuralMassDCM):
    """The members of ``EvokedDCM`` that read a fit."""

    moments_: np.ndarray | None
    _stimulus: Stimulus
    _cosines: CosineBasis
    _spatial: SpatialModel
    _info: mne.Info
    _times: np.ndarray
    _observed: np.ndarray  # (n_conditions, n_channels, n_times)
    _nave: np.ndarray
    _typical: np.ndarray  # The parameters for which the integration's grid is made.
    _gains: np.ndarray  # The weight of each spatial pattern, per mV of its source.

    def _response(self, refine: float = 1.0) -> Response:
        return Response(
            Circuit(self._network),
            self._stimulus,
            self._design.matrix,
            self._times,
            self._typical,
            refine,
        )

    def _potentials(self) -> np.ndarray:
        """Give every population in mV, (n_conditions, n_populations, n_times)."""
        self._check_fitted()
        return self._response().sample(self.posterior_.mean)

    def _fitted(self) -> np.ndarray:
        """Give the channels with their drift, (n_conditions, n_channels, n_times)."""
        potentials = self._potentials()
        signals = (Circuit(self._network).output @ potentials)[:, self._spatial.owners]
        fields = self._spatial.patterns * self._gains @ signals
        return fields + self._cosines.drift(self._observed - fields)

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
        circuit, theta = Circuit(self._network), self.posterior_.mean
        return all(
            is_stable(circuit, circuit.values(theta, circuit.loadings(effects)))
            for effects in self._design.matrix
        )

    def predict(self) -> dict[str, mne.Evoked]:
        """Give the fitted responses.

        Returns
        -------
        dict of mne.Evoked
            By condition, on the fitted channels and times, in the data's units and
            reference. The fitted drift is included.
        """
        return self._as_evoked(self._fitted(), self._info)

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
        counts = self._conditions.counts
        if n_epochs is not None:
            counts = np.full(len(fitted), check_integer("n_epochs", n_epochs))
        index = np.repeat(np.arange(len(fitted)), counts)
        residuals = fft.dct(self._observed - fitted, norm="ortho")
        residuals *= np.sqrt(self._nave / len(fitted))[:, None, None]
        draws = rng.standard_normal((len(index), len(fitted), len(self._times)))
        noise = fft.idct(np.einsum("eck,cik->eik", draws, residuals), norm="ortho")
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

        return plot_populations(
            self._potentials(),
            self._times,
            self.source_names_,
            self._network.mass.populations,
            self.conditions_,
            show=show,
        )

    def report_figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Yield the report's figures, with their titles."""
        yield from super().report_figures()
        yield "Populations", self.plot_populations(show=False)
