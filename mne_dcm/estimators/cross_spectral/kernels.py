"""Compiled parts of the cross-spectral model. Frequency is the innermost loop."""

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel


@kernel(fastmath=SAFE_FASTMATH)
def spectra(
    readout: np.ndarray, responses: np.ndarray, innovations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give ``T``, (channels, sources, freqs), and packed ``T U T^H``, flattened."""
    size, (n_populations, n_sources, n_freqs) = len(readout), responses.shape
    transfer = np.zeros((size, n_sources, n_freqs), np.complex128)
    for i in range(size):
        for p in range(n_populations):
            weight = readout[i, p]
            if weight != 0:
                for k in range(n_sources):
                    for f in range(n_freqs):
                        transfer[i, k, f] += weight * responses[p, k, f]
    packed = np.zeros((size * size, n_freqs))
    for i in range(size):
        for j in range(size):
            for k in range(n_sources):
                for f in range(n_freqs):
                    product = transfer[i, k, f] * transfer[j, k, f].conjugate()
                    power = innovations[2 * k, f] + innovations[2 * k + 1, f]
                    packed[i * size + j, f] += power * (product.real + product.imag)
    return transfer, packed


@kernel()
def add_noise(spectra: np.ndarray, terms: np.ndarray, entries: np.ndarray) -> None:
    """Add each term of the noise to its entry."""
    for t in range(len(terms)):
        for f in range(len(spectra)):
            spectra[f, entries[t, 0], entries[t, 1]] += terms[t, f]


@kernel()
def noise_slopes(
    jacobian: np.ndarray,
    terms: np.ndarray,
    entries: np.ndarray,
    links: np.ndarray,
    shapes: np.ndarray,
) -> None:
    """Add the slopes of the channel noise, which is not blurred."""
    for link in range(len(links)):
        t, row, shape = links[link, 0], links[link, 1], links[link, 2]
        i, j = entries[t, 0], entries[t, 1]
        for f in range(len(jacobian)):
            jacobian[f, i, j, row] += terms[t, f] * shapes[shape, f]


@kernel(fastmath=SAFE_FASTMATH)
def innovation_slopes(
    slopes: np.ndarray,
    responses: np.ndarray,
    transfer: np.ndarray,
    terms: np.ndarray,
    links: np.ndarray,
    shapes: np.ndarray,
) -> np.ndarray:
    """Add these slopes, and give the cross-spectra of populations with channels."""
    size, n_sources, n_freqs = transfer.shape
    covariances = np.zeros((len(responses), size, n_freqs), np.complex128)
    driven, packed = np.empty(n_freqs, np.complex128), np.empty(n_freqs)
    for k in range(n_sources):
        for j in range(size):
            for f in range(n_freqs):
                power = terms[2 * k, f] + terms[2 * k + 1, f]
                driven[f] = power * transfer[j, k, f].conjugate()
            for p in range(len(responses)):
                for f in range(n_freqs):
                    covariances[p, j, f] += responses[p, k, f] * driven[f]
            for i in range(size):
                for f in range(n_freqs):
                    product = transfer[i, k, f] * transfer[j, k, f].conjugate()
                    packed[f] = product.real + product.imag
                for link in range(len(links)):
                    t, row, shape = links[link, 0], links[link, 1], links[link, 2]
                    if t // 2 == k:
                        for f in range(n_freqs):
                            change = terms[t, f] * shapes[shape, f]
                            slopes[i, j, row, f] += packed[f] * change
    return covariances


@kernel(fastmath=SAFE_FASTMATH, inline="always")
def _add_outer(
    slopes: np.ndarray, row: int, factor: float, left: np.ndarray, right: np.ndarray
) -> None:
    """Add the packed form of ``left right^T`` plus its conjugate transpose.

    Both are (2, channels, freqs), which vectorises where complex numbers do not:
    ``left`` holds real and imaginary parts, and ``right`` their sum and difference.
    """
    _, size, n_freqs = left.shape
    for i in range(size):
        for j in range(size):
            for f in range(n_freqs):
                slopes[i, j, row, f] += factor * (
                    left[0, i, f] * right[0, j, f]
                    + left[1, i, f] * right[1, j, f]
                    + left[0, j, f] * right[1, i, f]
                    - left[1, j, f] * right[0, i, f]
                )


@kernel(fastmath=SAFE_FASTMATH)
def circuit_slopes(
    slopes: np.ndarray,
    reach: np.ndarray,
    covariances: np.ndarray,
    edges: np.ndarray,
    synapses: np.ndarray,
    transfer: np.ndarray,
    innovations: np.ndarray,
    omega: np.ndarray,
    delays: np.ndarray,
    time_constants: np.ndarray,
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    input_synapse: np.ndarray,
    loadings: np.ndarray,
) -> None:
    """Add the slopes of weights, delays, time constants and synaptic gains.

    Each changes what enters one population, so its slope has rank two: the
    population's ``reach`` to the channels, times that input's cross-spectrum with them.
    """
    size, n_sources, n_freqs = transfer.shape
    n_edges, n_synapses = len(edges), len(synapses)
    inflow = np.zeros((n_edges + n_synapses, size, n_freqs), np.complex128)
    for e in range(n_edges):
        for j in range(size):
            for f in range(n_freqs):
                inflow[e, j, f] = edges[e, f] * covariances[edge_origin[e], j, f]
                inflow[n_edges + edge_synapse[e], j, f] += inflow[e, j, f]
    for source in range(n_sources):
        k = input_synapse[source]
        for j in range(size):
            for f in range(n_freqs):
                power = innovations[2 * source, f] + innovations[2 * source + 1, f]
                driven = power * transfer[j, source, f].conjugate()
                inflow[n_edges + k, j, f] += synapses[k, f] * driven

    left, right = np.empty((len(reach), 2, size, n_freqs)), np.empty((2, size, n_freqs))
    for p in range(len(reach)):
        for i in range(size):
            for f in range(n_freqs):
                left[p, 0, i, f] = reach[p, i, f].real
                left[p, 1, i, f] = reach[p, i, f].imag
    change = np.empty(n_freqs, np.complex128)
    for value in range(len(loadings)):
        is_edge = value < 2 * n_edges
        if is_edge:
            part, is_timing = value % n_edges, value >= n_edges
            k = edge_synapse[part]
        else:
            k = (value - 2 * n_edges) % n_synapses
            part, is_timing = n_edges + k, value < 2 * n_edges + n_synapses
        is_prepared = False
        for row in range(loadings.shape[1]):
            if loadings[value, row] == 0:
                continue
            if not is_prepared:
                is_prepared = True
                scale = delays[part] if is_edge else time_constants[k]
                for f in range(n_freqs):
                    x = omega[f] * scale
                    if not is_timing:
                        change[f] = 1.0
                    elif is_edge:
                        change[f] = complex(0.0, -x)
                    else:
                        change[f] = complex(1 - x * x, -2 * x) * (1 / (1 + x * x))
                for j in range(size):
                    for f in range(n_freqs):
                        changed = change[f] * inflow[part, j, f]
                        right[0, j, f] = changed.real + changed.imag
                        right[1, j, f] = changed.real - changed.imag
            population = synapse_population[k]
            _add_outer(slopes, row, loadings[value, row], left[population], right)


@kernel(fastmath=SAFE_FASTMATH)
def observer_slopes(
    slopes: np.ndarray,
    covariances: np.ndarray,
    rows: np.ndarray,
    over_channels: np.ndarray,
    over_populations: np.ndarray,
) -> None:
    """Add the slopes of gains, moments and shares."""
    n_populations, size, n_freqs = covariances.shape
    for index in range(len(rows)):
        row = rows[index]
        for p in range(n_populations):
            for i in range(size):
                weight = over_populations[index, p] * over_channels[index, i]
                if weight == 0:
                    continue
                for j in range(size):
                    for f in range(n_freqs):
                        value = covariances[p, j, f]
                        slopes[i, j, row, f] += weight * (value.real + value.imag)
                        slopes[j, i, row, f] += weight * (value.real - value.imag)
