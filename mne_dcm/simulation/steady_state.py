"""Ongoing activity of a network of neural masses."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import mne
import numpy as np

from .._checks import RandomState, check_integer, check_number, make_rng
from ..estimators.cross_spectral.power_laws import log_frequencies
from ..models.neural_mass import NeuralMass
from ..models.noise_driven import as_epochs, simulate_potentials
from ..models.parameters import Parameter, ParameterTable
from .network import epoch_size, one_or_each, specify_network

_POWERS = ("innovation", "innovation_pink", "noise_white")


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
    white: float | Sequence[float] | None = None,
    pink: float | Sequence[float] | None = None,
    snr: float | None = 10.0,
    random_state: RandomState = 0,
) -> mne.Epochs:
    """Simulate the ongoing activity of a network of neural masses.

    Noise drives each source, as in the model of :footcite:t:`FristonEtAl2012`. The
    nonlinear equations are integrated in time, with their delays.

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
        kind: ``{"closed": {"A -> B": 0.5, "tau_i: A": 0.1}}``. ``"innovation"`` is the
        power of the drive, ``"innovation_pink"`` that of its pink part, and
        ``"noise_white"`` that of the added noise.
    model : "jansen-rit" | "cmc" | "cmc-nmda" | NeuralMass
        The neural mass of every source.
    local_delay : float | None
        The delay within a source in s; None is the mass's own.
    n_epochs : int
        The number of epochs in each condition, cut from one continuous run.
    duration : float
        The length of an epoch in s.
    sfreq : float
        The sampling rate in Hz.
    white, pink : float | list of float | None
        The one-sided density of the innovations is ``white + pink * 10 Hz / f``, for
        all sources or for each. The defaults keep the firing nearly linear: they are
        0.05 and 0.025, and a millionth of that for a conductance-based mass.
    snr : float | None
        The standard deviation of each signal over that of the white noise added to
        it. None adds no noise.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.

    Returns
    -------
    mne.Epochs
        Each source's signal, in volts from rest.

    See Also
    --------
    mne_dcm.CrossSpectralDCM : Fit this model to data.
    mne_dcm.simulation.simulate_evoked : The response of the same network to a stimulus.
    mne_dcm.simulation.project_to_sensors : Turn the sources into EEG or MEG.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> from mne_dcm.simulation import simulate_network
    >>> epochs = simulate_network(
    ...     ["A", "B"],
    ...     forward={"A -> B": 80},
    ...     modulations={"task": {"A -> B": 0.5}},
    ...     n_epochs=5,
    ... )
    >>> list(epochs.event_id)
    ['baseline', 'task']
    >>> epochs.get_data().shape
    (10, 2, 500)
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
    size, level = circuit.n_sources, 0.05 if circuit.membranes is None else 5e-8
    flat = one_or_each("white", level if white is None else white, size)[:, None]
    sloped = one_or_each("pink", level / 2 if pink is None else pink, size)[:, None]
    powers = [
        Parameter(k, name) for k in _POWERS for name in circuit.network.source_names
    ]
    table = ParameterTable([*circuit.table, *powers])
    on_powers, runs, noise_sds = circuit.add_other_effects(table), [], []
    theta = network.extended(table)

    def innovations(ratios: np.ndarray, freqs: np.ndarray) -> np.ndarray:
        return ratios[0] * (flat + ratios[1] * sloped * np.exp(-log_frequencies(freqs)))

    for effects in network.effects:
        own = on_powers.apply(theta, effects)[len(circuit.table) :]
        ratios = np.exp(own[: len(powers)]).reshape(len(_POWERS), size, 1)
        values = circuit.values(theta, circuit.loadings(effects))
        drive = partial(innovations, ratios)
        potentials = simulate_potentials(
            circuit, values, drive, n_epochs * n_times, sfreq, rng
        )
        runs.append(as_epochs(1e-3 * circuit.output @ potentials, n_epochs))
        noise_sds.append(np.sqrt(ratios[2]))
    data = np.concatenate(runs)
    if snr is not None:
        sd = data.std(axis=(0, 2), keepdims=True) / check_number("snr", snr, above=0)
        sd = sd * np.repeat(noise_sds, n_epochs, axis=0)
        data += sd * rng.standard_normal(data.shape)
    info = mne.create_info(circuit.network.source_names, sfreq, "eeg")
    index = np.repeat(np.arange(len(runs)), n_epochs)
    return network.conditions.make_epochs(data, index, info)
