"""Ongoing activity of a network of neural masses."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np

from .._checks import RandomState, check_integer, check_number, make_rng
from ..estimators.cross_spectral.power_laws import log_frequencies
from ..models.neural_mass import NeuralMass
from ..models.noise_driven import as_epochs, simulate_potentials
from .network import epoch_size, one_or_each, specify_network


def simulate_network(
    sources: Sequence[str],
    *,
    forward: Any = None,
    backward: Any = None,
    lateral: Any = None,
    delays: Mapping[Any, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    conditions: Sequence[str] | None = None,
    modulations: Mapping[str, Mapping[Any, float]] | None = None,
    model: str | NeuralMass = "jansen-rit",
    local_delay: float | None = None,
    n_epochs: int = 60,
    duration: float = 2.0,
    sfreq: float = 250.0,
    white: float | Sequence[float] = 0.05,
    pink: float | Sequence[float] = 0.025,
    snr: float | None = 10.0,
    random_state: RandomState = 0,
) -> mne.Epochs:
    """Integrate the nonlinear delay equations of a network that is driven by noise.

    Parameters
    ----------
    sources : list of str
        The names of the sources, each of which becomes a channel.
    forward, backward, lateral : dict | list | None
        Strengths in 1/s by connection, as in ``{"A -> B": 40}``, or a list of
        connections that have their prior strength.
    delays : dict | None
        Conduction delays in s by connection.
    parameters : dict | None
        Other values in physical units, by name or kind: ``{"tau_e: A": 0.009}``.
    conditions : list of str | None
        The event names. None is ``"baseline"`` and one for each effect.
    modulations : dict | None
        Natural log ratios by effect and connection: ``{"closed": {"A -> B": 0.5}}``.
    model : "jansen-rit" | "cmc" | NeuralMass
        The neural mass of every source.
    local_delay : float | None
        The delay within a source in s; None is the mass's own.
    n_epochs : int
        The number of epochs in each condition, cut from one continuous run.
    duration : float
        The length of an epoch in s.
    sfreq : float
        The sampling rate in Hz.
    white, pink : float | list of float
        The one-sided density of the innovations is ``white + pink * 10 Hz / f``, for
        all sources or for each. The defaults keep the firing nearly linear.
    snr : float | None
        The standard deviation of each signal over that of the white noise added to
        it. None adds no noise.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.

    Returns
    -------
    mne.Epochs
        Each source's signal, in volts.
    """
    network = specify_network(
        sources,
        model,
        {"forward": forward, "backward": backward, "lateral": lateral},
        delays=delays,
        parameters=parameters,
        conditions=conditions,
        modulations=modulations,
        local_delay=local_delay,
    )
    circuit, rng = network.circuit, make_rng(random_state)
    n_epochs = check_integer("n_epochs", n_epochs)
    sfreq, n_times = epoch_size(sfreq, duration)
    flat = one_or_each("white", white, circuit.n_sources)[:, None]
    sloped = one_or_each("pink", pink, circuit.n_sources)[:, None]

    def innovations(freqs: np.ndarray) -> np.ndarray:
        return flat + sloped * np.exp(-log_frequencies(freqs))

    runs = []
    for effects in network.effects:
        values = circuit.values(network.theta, circuit.loadings(effects))
        potentials = simulate_potentials(
            circuit, values, innovations, n_epochs * n_times, sfreq, rng
        )
        runs.append(as_epochs(1e-3 * circuit.output @ potentials, n_epochs))
    data = np.concatenate(runs)
    if snr is not None:
        sd = data.std(axis=(0, 2), keepdims=True) / check_number("snr", snr, above=0)
        data += sd * rng.standard_normal(data.shape)
    info = mne.create_info(circuit.network.source_names, sfreq, "eeg")
    index = np.repeat(np.arange(len(runs)), n_epochs)
    return network.conditions.make_epochs(data, index, info)
