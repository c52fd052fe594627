"""Compiled parts of the cross-spectral model. Frequency is the innermost loop."""

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel

_DELAY, _TIME_CONSTANT, _MEMBRANE_TIME = 1, 2, 3  # Positions in Filters.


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
def local_noise_slopes(
    jacobian: np.ndarray,
    covariances: np.ndarray,
    terms: np.ndarray,
    patterns: np.ndarray,
    places: np.ndarray,
    links: np.ndarray,
    shapes: np.ndarray,
) -> None:
    """Add the slopes of noise that has ``patterns``, (terms, channels).

    Each term also adds to the ``covariances`` of the population at its place.
    """
    size = patterns.shape[1]
    for f in range(len(jacobian)):
        for t in range(len(terms)):
            for j in range(size):
                covariances[f, places[t], j] += terms[t, f] * patterns[t, j]
        for link in range(len(links)):
            t, row = links[link, 0], links[link, 1]
            change = terms[t, f] * shapes[links[link, 2], f]
            for i in range(size):
                for j in range(size):
                    jacobian[f, i, j, row] += change * patterns[t, i] * patterns[t, j]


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
    slopes: np.ndarray, row: int, left: np.ndarray, right: np.ndarray
) -> None:
    """Add the packed form of ``left right^T`` plus its conjugate transpose.

    Both are (2, channels, freqs), which vectorises where complex numbers do not:
    ``left`` holds real and imaginary parts, and ``right`` their sum and difference.
    """
    _, size, n_freqs = left.shape
    for i in range(size):
        for j in range(size):
            for f in range(n_freqs):
                slopes[i, j, row, f] += (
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
    membrane_times: np.ndarray,
    edge_synapse: np.ndarray,
    edge_origin: np.ndarray,
    synapse_population: np.ndarray,
    input_synapses: np.ndarray,
    loadings: np.ndarray,
) -> None:
    """Add the slope of each column of ``loadings``, whose rows are the filters'.

    Each row changes what enters one population, so its slope has rank two: the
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
        for k in input_synapses[source]:
            for j in range(size):
                for f in range(n_freqs):
                    power = innovations[2 * source, f] + innovations[2 * source + 1, f]
                    driven = power * transfer[j, source, f].conjugate()
                    inflow[n_edges + k, j, f] += synapses[k, f] * driven

    left = np.empty((len(reach), 2, size, n_freqs))
    for p in range(len(reach)):
        for i in range(size):
            for f in range(n_freqs):
                left[p, 0, i, f] = reach[p, i, f].real
                left[p, 1, i, f] = reach[p, i, f].imag
    right, is_changed = np.zeros(left.shape), np.zeros(len(reach), np.bool_)
    change = np.empty(n_freqs, np.complex128)
    for row in range(loadings.shape[1]):
        for value in range(len(loadings)):
            loading = loadings[value, row]
            if loading == 0:
                continue
            if value < 2 * n_edges:
                quantity, part = divmod(value, n_edges)
                k = edge_synapse[part]
            else:
                quantity, k = divmod(value - 2 * n_edges, n_synapses)
                quantity, part = quantity + 2, n_edges + k
            if quantity == _DELAY:
                for f in range(n_freqs):
                    change[f] = complex(0.0, -loading * omega[f] * delays[part])
            elif quantity in (_TIME_CONSTANT, _MEMBRANE_TIME):
                is_synaptic = quantity == _TIME_CONSTANT
                time = time_constants[k] if is_synaptic else membrane_times[k]
                offset = loading if is_synaptic else 0.0
                for f in range(n_freqs):
                    x = omega[f] * time
                    scale = loading / (1 + x * x)
                    change[f] = complex(scale - offset, -scale * x)
            else:
                for f in range(n_freqs):
                    change[f] = loading
            p = synapse_population[k]
            is_changed[p] = True
            for j in range(size):
                for f in range(n_freqs):
                    changed = change[f] * inflow[part, j, f]
                    right[p, 0, j, f] += changed.real + changed.imag
                    right[p, 1, j, f] += changed.real - changed.imag
        for p in range(len(reach)):
            if is_changed[p]:
                _add_outer(slopes, row, left[p], right[p])
                right[p], is_changed[p] = 0.0, False


@kernel(fastmath=SAFE_FASTMATH)
def observer_slopes(
    slopes: np.ndarray,
    covariances: np.ndarray,
    rows: np.ndarray,
    over_channels: np.ndarray,
    over_populations: np.ndarray,
) -> None:
    """Add the slopes of gains, moments and shares, band by band.

    Patterns are the same at every frequency, so ``covariances`` of the populations
    with the channels, (bands, populations, channels), are blurred before this.
    """
    n_bands, n_populations, size = covariances.shape
    left = np.ascontiguousarray(over_channels.T)
    sums, differences = np.empty((2, size, len(rows)))
    for band in range(n_bands):
        sums[:], differences[:] = 0.0, 0.0
        for index in range(len(rows)):
            for p in range(n_populations):
                weight = over_populations[index, p]
                if weight != 0:
                    for j in range(size):
                        value = covariances[band, p, j]
                        sums[j, index] += weight * (value.real + value.imag)
                        differences[j, index] += weight * (value.real - value.imag)
        for i in range(size):
            for j in range(size):
                entry = slopes[band, i, j]
                for index in range(len(rows)):
                    entry[rows[index]] += (
                        left[i, index] * sums[j, index]
                        + left[j, index] * differences[i, index]
                    )
