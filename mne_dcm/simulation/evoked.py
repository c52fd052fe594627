"""Evoked responses of a network of neural masses."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np

from .._checks import RandomState, check_integer, check_number, look_up, make_rng
from ..estimators.evoked.model import Response, response_table
from ..estimators.evoked.stimulus import check_timing, parse_stimulus
from ..models.neural_mass import NeuralMass
from .network import specify_network


def simulate_evoked(
    sources: Sequence[str],
    *,
    forward: Any = None,
    backward: Any = None,
    lateral: Any = None,
    delays: Mapping[Any, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    conditions: Sequence[str] | None = None,
    modulations: Mapping[str, Mapping[Any, float]] | None = None,
    inputs: Any = None,
    onset: float | Sequence[float] = 0.06,
    width: float = 0.016,
    gains: Mapping[str, float] | None = None,
    model: str | NeuralMass = "jansen-rit",
    local_delay: float | None = None,
    n_epochs: int = 60,
    tmin: float = -0.1,
    tmax: float = 0.4,
    sfreq: float = 250.0,
    snr: float | None = 1.0,
    noise_tau: float = 0.0,
    random_state: RandomState = 0,
) -> mne.Epochs:
    """Simulate the response of a network of neural masses to a stimulus.

    The model is that of :footcite:t:`DavidEtAl2006`. Each trial is the same response
    with new noise added.

    Parameters
    ----------
    sources : list of str
        The names of the sources, each of which becomes a channel.
    forward, backward, lateral : dict | list | None
        Strengths by connection in the mass's unit, as in ``{"A -> B": 40}``, or a list
        of connections that have their prior strength.
    delays : dict | None
        Conduction delays in s by connection.
    parameters : dict | None
        Other values in physical units, by name or kind: ``{"tau_e: A": 0.009}``.
    conditions : list of str | None
        The event names. None is ``"baseline"`` and one for each effect.
    modulations : dict | None
        Natural log ratios by effect, and by connection or by a parameter's name or
        kind: ``{"deviant": {"A -> B": 0.5, "input": 0.2}}``. That on ``onset`` is in s.
    inputs : dict | list of str | None
        The height of the drive by source, or a list of sources that get the
        mass's usual height. None is those that receive no forward connection.
    onset : float | list of float
        The time in s at which the drive peaks, or one for each of several drives.
    width : float
        The drive's standard deviation in s.
    gains : dict | None
        A factor of either sign by source, on its signal. Responses shrink at each
        level of a hierarchy, and this makes the later ones visible.
    model : "jansen-rit" | "cmc" | "cmc-nmda" | NeuralMass
        The neural mass of every source.
    local_delay : float | None
        The delay within a source in s; None is the mass's own.
    n_epochs : int
        The number of epochs in each condition.
    tmin, tmax : float
        The first and last time of an epoch in s.
    sfreq : float
        The sampling rate in Hz.
    snr : float | None
        The standard deviation of each signal over that of the noise in one epoch.
        A silent source gets the largest noise. None adds no noise.
    noise_tau : float
        The time in s in which the noise's autocorrelation falls to 1/e; zero is white.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.

    Returns
    -------
    mne.Epochs
        Each source's signal, in volts from rest.

    See Also
    --------
    mne_dcm.EvokedDCM : Fit this model to data.
    mne_dcm.simulation.simulate_network : The ongoing activity of the same network.
    mne_dcm.simulation.project_to_sensors : Turn the sources into EEG or MEG.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    The source that the stimulus reaches responds before the one that it drives.

    >>> from mne_dcm.simulation import simulate_evoked
    >>> epochs = simulate_evoked(["A", "B"], forward=["A -> B"], n_epochs=1, snr=None)
    >>> first, second = epochs.average().data.argmax(axis=1)
    >>> print(first < second)
    True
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
    circuit, names = network.circuit, network.circuit.network.source_names
    stimulus = parse_stimulus(circuit.network, inputs, onset, width)
    table = response_table(circuit, stimulus)
    theta = network.extended(table)
    for name, height in inputs.items() if isinstance(inputs, Mapping) else ():
        for row in table.find(kind="input", source=name, effect=""):
            theta[row] = table[row].from_physical(height)
    sfreq = check_number("sfreq", sfreq, above=0)
    first = round(check_number("tmin", tmin) * sfreq)
    last = round(check_number("tmax", tmax, above=tmin) * sfreq)
    times = np.arange(first, last + 1) / sfreq
    check_timing(stimulus.onsets, stimulus.width, times)
    response = Response(circuit, stimulus, network.effects, times, theta, refine=4)
    signals = 1e-3 * circuit.output @ response.sample(theta)
    if not np.isfinite(signals).all():
        raise ValueError(
            "This network has no rest from which to respond, or its response is not "
            "finite. Move the parameters towards their defaults."
        )
    for name, gain in (gains or {}).items():
        signals[:, look_up("source", name, names)] *= check_number("A gain", gain)
    index = np.repeat(np.arange(len(signals)), check_integer("n_epochs", n_epochs))
    data, tau = signals[index], check_number("noise_tau", noise_tau, minimum=0)
    if snr is not None:
        sd = signals.std(axis=(0, 2)) / check_number("snr", snr, above=0)
        noise = _autoregression(data.shape, tau * sfreq, make_rng(random_state))
        data += np.where(sd > 0, sd, sd.max())[:, None] * noise
    info = mne.create_info(names, sfreq, "eeg")
    return network.conditions.make_epochs(data, index, info, times[0])


def _autoregression(
    shape: tuple[int, ...], memory: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw stationary noise of unit variance; ``memory`` is in samples."""
    noise = rng.standard_normal(shape)
    if memory:
        kept = np.exp(-1 / memory)
        noise[..., 1:] *= np.sqrt(1 - kept**2)
        for sample in range(1, shape[-1]):
            noise[..., sample] += kept * noise[..., sample - 1]
    return noise
