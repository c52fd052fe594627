"""A circuit's nonlinear delay equations, driven by noise, in the time domain."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from .._checks import check_memory
from .._compile import SAFE_FASTMATH, kernel
from .circuit import Circuit
from .transfer import is_stable

_SETTLING_TIME = 4.0  # s
_STEPS_PER_TIME_CONSTANT = 12

Spectrum = Callable[[np.ndarray], np.ndarray]


def colored_noise(
    spectrum: Spectrum,
    n_times: int,
    sfreq: float,
    rng: np.random.Generator,
    up: int = 1,
) -> np.ndarray:
    """Draw noise, (n_signals, up * n_times), with nothing above ``sfreq / 2``.

    ``spectrum`` maps frequencies to one-sided densities: (n_signals, n_freqs) for
    independent signals, or real cross-spectra (n_freqs, n_signals, n_signals).
    """
    n_fft = fft.next_fast_len(n_times, real=True)
    density = spectrum(fft.rfftfreq(n_fft, 1 / sfreq))
    shape = density.shape if density.ndim == 2 else density.shape[1::-1]
    draws = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    if density.ndim == 2:
        draws *= np.sqrt(density)
    else:
        draws = np.einsum("fij,jf->if", np.linalg.cholesky(density), draws)
    draws[:, 0] = 0
    scale = up * np.sqrt(n_fft * sfreq) / 2
    return fft.irfft(scale * draws, up * n_fft)[:, : up * n_times]


def simulate_potentials(
    circuit: Circuit,
    values: np.ndarray,
    innovations: Spectrum,
    n_times: int,
    sfreq: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give the settled potentials, (n_populations, n_times), in mV from rest."""
    if not is_stable(circuit, values):
        raise ValueError(
            "This network is unstable at rest, so it has no steady state. Weaken the "
            "connections that form loops."
        )
    quantities, membranes = circuit.split(values), circuit.membranes
    if membranes is None:
        step = min(quantities.time_constants.min() / _STEPS_PER_TIME_CONSTANT, 5e-4)
        step = quantities.delays.min(where=quantities.delays > 0, initial=step)
    else:
        step = min(membranes.longest_step(values) / 2, 5e-4)
    up = int(np.ceil(1 / (sfreq * step)))
    n_settling = round(_SETTLING_TIME * sfreq)
    n_bytes = 32 * circuit.input_synapses.size * up * (n_times + n_settling)
    check_memory(n_bytes, "This simulation", "Simulate fewer epochs at a time.")
    drive = colored_noise(innovations, n_times + n_settling, sfreq, rng, up)
    drive = np.ascontiguousarray(drive.T.repeat(len(circuit.mass.inputs), axis=1))
    driven, step = circuit.input_synapses.ravel(), 1 / (sfreq * up)
    if membranes is not None:
        potentials, _ = membranes.integrate(
            values, driven, drive, step, circuit.output, keep_every=up
        )
        return potentials[n_settling:].T
    potentials = _integrate(
        drive,
        up,
        step,
        *quantities,
        *circuit.wiring,
        driven,
        circuit.n_populations,
        float(circuit.mass.slope),
        float(circuit.mass.threshold),
    )
    return potentials[:, n_settling:]


def as_epochs(signals: np.ndarray, n_epochs: int) -> np.ndarray:
    """Cut (n_signals, n_epochs * n_times) into (n_epochs, n_signals, n_times)."""
    return signals.reshape(len(signals), n_epochs, -1).transpose(1, 0, 2)


@kernel(fastmath=SAFE_FASTMATH)
def _integrate(
    drive: np.ndarray,
    keep_every: int,
    dt: float,
    weights: np.ndarray,
    delays: np.ndarray,
    time_constants: np.ndarray,
    gains: np.ndarray,
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    input_synapse: np.ndarray,
    n_populations: int,
    slope: float,
    threshold: float,
) -> np.ndarray:
    """Take central differences in time, and interpolate the past firing linearly."""
    n_synapses, n_edges = len(gains), len(weights)
    whole, fraction, length = np.empty(n_edges, np.int64), np.empty(n_edges), 2
    for e in range(n_edges):
        whole[e] = int(delays[e] / dt)
        fraction[e] = delays[e] / dt - whole[e]
        while length < whole[e] + 2:
            length *= 2
    history, mask = np.zeros((length, n_populations)), length - 1
    result = np.zeros((n_populations, len(drive) // keep_every))
    now, before, inflow = (
        np.zeros(n_synapses),
        np.zeros(n_synapses),
        np.zeros(n_synapses),
    )
    potentials = np.zeros(n_populations)
    rest = 1 / (1 + np.exp(slope * threshold))
    for t in range(len(drive)):
        for p in range(n_populations):
            if t % keep_every == 0:
                result[p, t // keep_every] = potentials[p]
            firing = 1 / (1 + np.exp(slope * (threshold - potentials[p])))
            history[t & mask, p] = firing - rest
            potentials[p] = 0.0
        for source in range(len(input_synapse)):
            inflow[input_synapse[source]] = drive[t, source]
        for e in range(n_edges):
            later = history[(t - whole[e]) & mask, edge_origin[e]]
            earlier = history[(t - whole[e] - 1) & mask, edge_origin[e]]
            inflow[edge_synapse[e]] += weights[e] * (
                later + fraction[e] * (earlier - later)
            )
        for k in range(n_synapses):
            ratio = dt / time_constants[k]
            pushed = ratio * dt * gains[k] * inflow[k]
            after = (pushed + (2 - ratio**2) * now[k] - (1 - ratio) * before[k]) / (
                1 + ratio
            )
            before[k], now[k], inflow[k] = now[k], after, 0.0
            potentials[synapse_population[k]] += after
    return result
