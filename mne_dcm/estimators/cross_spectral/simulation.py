"""New recordings from a cross-spectral fit."""

import mne
import numpy as np

from ..._checks import RandomState, check_integer, check_number, make_rng
from ..._logging import running
from ...models.circuit import Circuit
from ...models.noise_driven import as_epochs, colored_noise, simulate_potentials
from .measures import SpectralMeasures

# The model is of small fluctuations, so simulations keep them small.
_WEAK_DRIVE = 1e-3


class SpectralSimulation(SpectralMeasures):
    """The part of :class:`CrossSpectralDCM` that integrates a fit in time."""

    _info: mne.Info | None
    _sampling: tuple[float, int]

    def simulate(
        self,
        n_epochs: int | None = None,
        *,
        duration: float | None = None,
        sfreq: float | None = None,
        random_state: RandomState = 0,
    ) -> mne.Epochs:
        """Integrate the fitted delay equations, and add the fitted channel noise.

        Parameters
        ----------
        n_epochs : int | None
            The number of epochs in each condition; by default as in the data.
        duration : float | None
            The length of an epoch in s; by default as in the data.
        sfreq : float | None
            The sampling rate in Hz; by default as in the data.
        random_state : int | numpy.random.Generator | None
            The seed; None draws a fresh one.

        Returns
        -------
        mne.Epochs
            The fitted channels in the data's units. Outside the fitted band their
            spectrum is an extrapolation.
        """
        self._check_fitted()
        counts = self._conditions.counts
        if n_epochs is not None:
            counts = np.full_like(counts, check_integer("n_epochs", n_epochs))
        rate, n_times = self._sampling
        duration = n_times / rate if duration is None else duration
        info = self._info
        if sfreq is not None and sfreq != rate or info is None:
            rate = rate if sfreq is None else check_number("sfreq", sfreq, above=0)
            info = _resampled_info(info, self._sensor_names, rate)
        n_times = round(check_number("duration", duration, minimum=2 / rate) * rate)
        rng = make_rng(random_state)
        with running(self.verbose):
            runs = [
                as_epochs(
                    self._simulate_run(effects, count * n_times, rate, rng), count
                )
                for effects, count in zip(
                    self._design.matrix, counts.tolist(), strict=True
                )
            ]
        index = np.repeat(np.arange(len(counts)), counts)
        return self._conditions.make_epochs(np.concatenate(runs), index, info)

    def _simulate_run(
        self, effects: np.ndarray, n_times: int, sfreq: float, rng: np.random.Generator
    ) -> np.ndarray:
        parts, theta = self._parts, self.posterior_.mean
        circuit = Circuit(parts.network)
        potentials = simulate_potentials(
            circuit,
            circuit.values(theta, circuit.loadings(effects)),
            lambda freqs: _WEAK_DRIVE**2 * parts.drive(theta, freqs),
            n_times,
            sfreq,
            rng,
        )
        signals = parts.observer.readout(theta) @ potentials / _WEAK_DRIVE
        signals += colored_noise(
            lambda f: parts.channel_noise(theta, f), n_times, sfreq, rng
        )
        return self._to_sensors() @ signals


def _resampled_info(info: mne.Info | None, names: list[str], sfreq: float) -> mne.Info:
    if info is None:
        return mne.create_info(names, sfreq, "eeg")
    # Resampling is the one public way to change the rate and keep the sensors.
    empty = mne.io.RawArray(np.zeros((len(names), 256)), info.copy(), verbose=False)
    return empty.resample(sfreq, verbose=False).info
