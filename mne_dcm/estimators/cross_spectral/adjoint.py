"""Compiled slopes of a weighted sum of the spectra, at the cost of a prediction.

The weights are carried backwards through the model once, where the Jacobian carries
each parameter forwards. Frequency is the innermost loop.
"""

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel


@kernel(fastmath=SAFE_FASTMATH)
def through_channels(
    weights: np.ndarray,
    transfer: np.ndarray,
    innovations: np.ndarray,
    responses: np.ndarray,
    is_read: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Carry packed ``weights``, (channels, channels, freqs), back through ``T U T^H``.

    It gives half the weights of ``T``, the slopes in the logarithms of the innovations'
    terms, and those in the columns of the readout that ``is_read``.
    """
    size, n_sources, n_freqs = transfer.shape
    pulled = np.zeros(transfer.shape, np.complex128)
    for i in range(size):
        for j in range(size):
            for k in range(n_sources):
                for f in range(n_freqs):
                    upper, lower = weights[i, j, f] / 2, weights[j, i, f] / 2
                    weight = complex(upper + lower, lower - upper)
                    pulled[i, k, f] += weight * transfer[j, k, f].conjugate()
    by_term = np.zeros(innovations.shape)
    for k in range(n_sources):
        for i in range(size):
            for f in range(n_freqs):
                share = (transfer[i, k, f] * pulled[i, k, f]).real
                by_term[2 * k, f] += share * innovations[2 * k, f]
                by_term[2 * k + 1, f] += share * innovations[2 * k + 1, f]
            for f in range(n_freqs):
                pulled[i, k, f] *= innovations[2 * k, f] + innovations[2 * k + 1, f]
    by_readout = np.zeros((size, len(responses)))
    for p in np.flatnonzero(is_read):
        for i in range(size):
            total = 0.0
            for k in range(n_sources):
                for f in range(n_freqs):
                    total += (responses[p, k, f] * pulled[i, k, f]).real
            by_readout[i, p] = 2 * total
    return pulled, by_term, by_readout


@kernel(fastmath=SAFE_FASTMATH)
def through_circuit(
    reach: np.ndarray,
    responses: np.ndarray,
    edges: np.ndarray,
    synapses: np.ndarray,
    omega: np.ndarray,
    delays: np.ndarray,
    time_constants: np.ndarray,
    membrane_times: np.ndarray,
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    input_synapses: np.ndarray,
) -> np.ndarray:
    """Give the slopes in the logarithms of the filters, in their order.

    ``reach``, (populations, sources, freqs), is half the weight of what enters each
    population in response to each source's drive.
    """
    _, n_sources, n_freqs = responses.shape
    n_edges, n_synapses = len(edges), len(synapses)
    by_edge, by_synapse = np.zeros((2, n_edges)), np.zeros((3, n_synapses))
    inflow = np.zeros(synapses.shape, np.complex128)
    for source in range(n_sources):
        for k in input_synapses[source]:
            for f in range(n_freqs):
                inflow[k, f] += synapses[k, f] * reach[synapse_population[k], source, f]
    flow = np.empty(n_freqs, np.complex128)
    for e in range(n_edges):
        k, origin = edge_synapse[e], edge_origin[e]
        flow[:], target = 0.0, synapse_population[k]
        for source in range(n_sources):
            for f in range(n_freqs):
                flow[f] += reach[target, source, f] * responses[origin, source, f]
        by_weight, by_delay = 0.0, 0.0
        for f in range(n_freqs):
            value = edges[e, f] * flow[f]
            inflow[k, f] += value
            by_weight += value.real
            by_delay += omega[f] * value.imag
        by_edge[0, e], by_edge[1, e] = by_weight, by_delay * delays[e]
    for k in range(n_synapses):
        by_time, by_membrane, by_gain = 0.0, 0.0, 0.0
        for f in range(n_freqs):
            x, y = omega[f] * time_constants[k], omega[f] * membrane_times[k]
            real, imaginary = inflow[k, f].real, inflow[k, f].imag
            by_time += (real + x * imaginary) / (1 + x * x) - real
            by_membrane += (real + y * imaginary) / (1 + y * y)
            by_gain += real
        by_synapse[:, k] = by_time, by_membrane, by_gain
    return 2 * np.concatenate((by_edge.ravel(), by_synapse.ravel()))


@kernel(fastmath=SAFE_FASTMATH)
def through_power_laws(
    gradient: np.ndarray, by_term: np.ndarray, links: np.ndarray, shapes: np.ndarray
) -> None:
    """Add the slopes of the parameters, given those in the terms' logarithms."""
    for link in range(len(links)):
        t, shape, total = links[link, 0], links[link, 2], 0.0
        for f in range(shapes.shape[1]):
            total += by_term[t, f] * shapes[shape, f]
        gradient[links[link, 1]] += total
