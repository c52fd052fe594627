"""Coupled cortical areas with slow and fast populations (David et al. 2004, A1-A2).

Potentials are in mV and rates in 1/s. Each area has three synapses, each in a slow and
a fast form: pyramidal cells onto interneurons, and excitation and inhibition of the
pyramidal cells.
"""

import numpy as np

from .._compile import kernel

STEP = 0.001  # In s. The noise is drawn once a step, so the step is part of the model.
MEAN_RATE = 3.501
MEAN_INPUT, INPUT_SD = 220.0, 22.0

_CONTACTS = (135.0, 108.0, 33.75, 33.75)  # The appendix misprints the first as 108.
_GAINS = np.array([[3.0, 7.0], [3.0, 7.0], [20.0, 150.0]])
_TAUS = np.array([[0.0108, 0.0046], [0.0108, 0.0046], [0.022, 0.0029]])
_MEMORY = 20.0  # Of the running variance of the firing rate, in s.
# The jump from rest is kept out of that variance, which needs a start of its own.
_WATCH_FROM, _COUPLE_FROM = 1500, 2500


@kernel()
def _firing(potential: float) -> float:
    return 5.0 / (1.0 + np.exp(0.56 * (6.0 - potential)))


@kernel()
def _mixed(state: np.ndarray, synapse: int, slow: float) -> float:
    return slow * state[0, synapse, 0] + (1 - slow) * state[0, synapse, 1]


@kernel()
def _flow(state: np.ndarray, slow: float, drive: float, flow: np.ndarray) -> None:
    """Fill in the slopes of one area's (potential or current, synapse, kinetics)."""
    feedback = _mixed(state, 0, slow)
    inputs = (
        _firing(_mixed(state, 1, slow) - _mixed(state, 2, slow)),
        drive + _CONTACTS[1] * _firing(_CONTACTS[0] * feedback),
        _CONTACTS[3] * _firing(_CONTACTS[2] * feedback),
    )
    for synapse in range(3):
        for kind in range(2):
            potential, current = state[0, synapse, kind], state[1, synapse, kind]
            tau, gain = _TAUS[synapse, kind], _GAINS[synapse, kind]
            flow[0, synapse, kind] = current
            flow[1, synapse, kind] = (
                gain * inputs[synapse] - 2 * current - potential / tau
            ) / tau


@kernel()
def integrate_areas(
    coupling: np.ndarray, lags: np.ndarray, slow: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take Heun steps, and give pyramidal potentials and rates, (n_areas, n_steps).

    ``coupling`` and ``lags`` (in steps, up to 1000) are [source, target], ``slow`` is
    each area's w, and ``noise`` is standard normal, (n_steps, n_areas). The weighted
    sum of an area's sources is scaled to the variance that its own noise gives up;
    with one source this is equation A2.
    """
    n_steps, n_areas = noise.shape
    potentials, rates = np.empty((n_steps, n_areas)), np.empty((n_steps, n_areas))
    states = np.zeros((n_areas, 2, 3, 2))
    trial, first, second = np.empty((2, 3, 2)), np.empty((2, 3, 2)), np.empty((2, 3, 2))
    means, variances = np.zeros(n_areas), np.zeros(n_areas)
    for step in range(n_steps):
        for area in range(n_areas):
            own = states[area]
            level = _mixed(own, 1, slow[area]) - _mixed(own, 2, slow[area])
            potentials[step, area], rates[step, area] = level, _firing(level)
        for area in range(n_areas):
            total = afferent = 0.0
            if step >= _WATCH_FROM:
                for source in range(n_areas):
                    rate = rates[step - lags[source, area], source]
                    afferent += coupling[source, area] * (rate - MEAN_RATE)
                    total += coupling[source, area]
                weight = max(1 / (step - _WATCH_FROM + 1), STEP / _MEMORY)
                change = afferent - means[area]
                means[area] += weight * change
                variances[area] = (1 - weight) * (variances[area] + weight * change**2)
            # The input, noise and delayed firing alike, is held over the step.
            varying = noise[step, area]
            if step >= _COUPLE_FROM and variances[area] > 0:
                gain = np.sqrt(total * (2 - total) / variances[area])
                varying = (1 - total) * varying + gain * afferent
            drive = MEAN_INPUT + INPUT_SD * varying
            own = states[area]
            _flow(own, slow[area], drive, first)
            for index in range(own.size):
                trial.flat[index] = own.flat[index] + STEP * first.flat[index]
            _flow(trial, slow[area], drive, second)
            for index in range(own.size):
                own.flat[index] += STEP / 2 * (first.flat[index] + second.flat[index])
    return potentials.T, rates.T
