"""New recordings from a cross-spectral fit."""

from functools import partial

import mne
import numpy as np

from ...models.circuit import Circuit
from ...models.noise_driven import colored_noise, simulate_potentials
from .model import SteadyState

# The model is of small fluctuations, so simulations keep them small.
_WEAK_DRIVE, _WEAK_CONDUCTANCE = 1e-3, 1e-5


def simulate_channels(
    parts: SteadyState,
    theta: np.ndarray,
    effects: np.ndarray,
    n_times: int,
    sfreq: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give the model's scaled channels with their noise, (n_channels, n_times)."""
    circuit, theta = Circuit(parts.network), parts.effects.apply(theta, effects)
    weakness = _WEAK_DRIVE if circuit.membranes is None else _WEAK_CONDUCTANCE

    def drive(freqs: np.ndarray) -> np.ndarray:
        return weakness**2 * parts.drive(theta, freqs)

    values = circuit.values(theta, circuit.loadings(effects))
    potentials = simulate_potentials(circuit, values, drive, n_times, sfreq, rng)
    noise = colored_noise(partial(parts.channel_noise, theta), n_times, sfreq, rng)
    return parts.observer.readout(theta) @ potentials / weakness + noise


def resampled_info(info: mne.Info | None, names: list[str], sfreq: float) -> mne.Info:
    """Describe the fitted channels at another sampling rate."""
    if info is None:
        return mne.create_info(names, sfreq, "eeg")
    # Resampling is the one public way to change the rate and keep the sensors.
    empty = mne.io.RawArray(np.zeros((len(names), 256)), info.copy(), verbose=False)
    return empty.resample(sfreq, verbose=False).info
