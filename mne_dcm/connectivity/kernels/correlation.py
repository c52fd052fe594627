"""The cross-correlation function (David et al. 2004, equation 1)."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from ..._compile import SAFE_FASTMATH, kernel
from .pairs import Pairs, blocks

_BLOCK_VALUES = 2**17  # Of one step's temporaries, which should stay in the cache.
_MAX_DIRECT_LAG = 12  # Up to here a matrix product per lag beats an FFT per pair.


def standardize(segments: np.ndarray) -> np.ndarray:
    """Give each series zero mean and unit variance along the last axis."""
    scores = segments - segments.mean(axis=-1, keepdims=True)
    scores *= np.sqrt(scores.shape[-1] / np.vecdot(scores, scores))[..., None]
    return scores


def correlation_function(
    segments: np.ndarray,
    pairs: Pairs,
    max_lag: int,
    *,
    joins: Sequence[int] = (),
    pool: bool = False,
    unbiased: bool = True,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Give the mean of ``source[t] * target[t + lag]``, (n_segments, n_pairs, n_lags).

    ``segments`` is (n_segments, n_signals, n_times). No product reaches across one of
    the ``joins``. ``pool`` gives one function, the mean over segments.
    """
    n_times = segments.shape[-1]
    weights = 1 / (_overlaps(n_times, joins, max_lag) if unbiased else n_times)
    if out is None:
        out = np.empty((1 if pool else len(segments), len(pairs), 2 * max_lag + 1))
    for chosen, sums in _lagged_sums(segments, pairs, max_lag, joins, pool):
        np.multiply(sums, weights, out=out[:, chosen])
    return out


def correlation_peak(
    segments: np.ndarray,
    pairs: Pairs,
    max_lag: int,
    *,
    joins: Sequence[int] = (),
    pool: bool = False,
    unbiased: bool = True,
    absolute: bool = True,
) -> np.ndarray:
    """Give the function's peak and its lag in samples, (n_segments, n_pairs, 2).

    The function is never held for all pairs at once.
    """
    n_times, lags = segments.shape[-1], np.arange(-max_lag, max_lag + 1)
    counts = np.full(len(lags), n_times)
    if unbiased:
        counts = _overlaps(n_times, joins, max_lag)
    # A mean of a few products is large by chance, and must not win the search.
    weights = 1 / np.maximum(counts, n_times / 2)
    distinct, places = pairs.unordered
    peaks = np.empty((1 if pool else len(segments), len(distinct), 2))
    for chosen, sums in _lagged_sums(segments, distinct, max_lag, joins, pool):
        scores = sums * weights
        best = (np.abs(scores, out=scores) if absolute else scores).argmax(axis=-1)
        found = np.take_along_axis(sums, best[..., None], axis=-1)[..., 0]
        peaks[:, chosen, 0], peaks[:, chosen, 1] = found / counts[best], lags[best]
    peaks = peaks[:, places]
    peaks[:, pairs.sources > pairs.targets, 1] *= -1
    return peaks + 0.0  # No lag of minus zero.


def _overlaps(n_times: int, joins: Sequence[int], max_lag: int) -> np.ndarray:
    lengths = np.diff([0, *joins, n_times])
    distances = np.abs(np.arange(-max_lag, max_lag + 1))
    return sum((np.maximum(n - distances, 0) for n in lengths), np.array(0))


def _lagged_sums(
    segments: np.ndarray, pairs: Pairs, max_lag: int, joins: Sequence[int], pool: bool
) -> Iterator[tuple[slice, np.ndarray]]:
    """Give blocks of pairs, each with its sums (n_segments, n_chosen, n_lags)."""
    scores = standardize(segments)
    if len(joins) and max_lag:
        scores = np.insert(scores, np.repeat(joins, max_lag), 0.0, axis=-1)
    if pool:
        scores /= np.sqrt(len(scores))
    if max_lag <= _MAX_DIRECT_LAG and pairs.covers(1 / 16):
        yield slice(None), _by_products(scores, pairs, max_lag, pool)
    elif max_lag == 0:
        for chosen in blocks(len(pairs), _BLOCK_VALUES // scores[:, 0].size):
            sums = np.vecdot(
                scores[:, pairs.sources[chosen]], scores[:, pairs.targets[chosen]]
            )[..., None]
            yield chosen, sums.sum(axis=0, keepdims=True) if pool else sums
    else:
        size = fft.next_fast_len(scores.shape[-1] + max_lag, real=True)
        spectra = fft.rfft(scores, size)
        del scores
        # A delay of max_lag puts the lags in order, with the negative ones first.
        turns = np.arange(spectra.shape[-1]) * max_lag % size / size
        delay = np.exp(-2j * np.pi * turns) / size
        if pool and len(spectra) > 2 and pairs.covers(1 / 4):
            products = _pooled_spectra(spectra, pairs, delay)
        else:
            products = _pair_spectra(spectra, pairs, delay, pool)
        for chosen, cross in products:
            sums = fft.irfft(cross, size, norm="forward", overwrite_x=True)
            yield chosen, sums[..., : 2 * max_lag + 1]


def _by_products(
    scores: np.ndarray, pairs: Pairs, max_lag: int, pool: bool
) -> np.ndarray:
    n_segments, n_signals, n_times = scores.shape
    reverse = pairs.targets * n_signals + pairs.sources
    sums = np.zeros((1 if pool else n_segments, 2 * max_lag + 1, len(pairs)))
    for chosen in blocks(n_segments, _BLOCK_VALUES // n_signals**2):
        for lag in range(max_lag + 1):
            early, late = scores[chosen, :, : n_times - lag], scores[chosen, :, lag:]
            matrix = (early @ late.mT).reshape(len(early), -1)
            into = sums if pool else sums[chosen]
            if pool:
                matrix = matrix.sum(axis=0, keepdims=True)
            into[:, max_lag + lag] += matrix[:, pairs.flat]
            if lag:
                into[:, max_lag - lag] += matrix[:, reverse]
    return sums.mT


@kernel(fastmath=SAFE_FASTMATH)
def _cross_spectra(
    spectra: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    delay: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Fill ``cross``; if it has one segment, with the sum over all."""
    for segment in range(len(spectra)):
        for pair in range(len(sources)):
            first = spectra[segment, sources[pair]]
            second = spectra[segment, targets[pair]]
            own = cross[min(segment, len(cross) - 1), pair]
            if segment < len(cross):
                for k in range(len(own)):
                    own[k] = first[k].conjugate() * second[k] * delay[k]
            else:
                for k in range(len(own)):
                    own[k] += first[k].conjugate() * second[k] * delay[k]


def _pair_spectra(
    spectra: np.ndarray, pairs: Pairs, delay: np.ndarray, pool: bool
) -> Iterator[tuple[slice, np.ndarray]]:
    n_segments = 1 if pool else len(spectra)
    for chosen in blocks(len(pairs), _BLOCK_VALUES // (2 * n_segments * len(delay))):
        sources, targets = pairs.sources[chosen], pairs.targets[chosen]
        cross = np.empty((n_segments, len(sources), len(delay)), complex)
        _cross_spectra(spectra, sources, targets, delay, cross)
        yield chosen, cross


def _pooled_spectra(
    spectra: np.ndarray, pairs: Pairs, delay: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Sum over segments by a matrix product at each frequency."""
    by_freq = np.ascontiguousarray(spectra.T)
    size = max(min(16 * pairs.n_signals, 32 * _BLOCK_VALUES // len(by_freq)), 1)
    for chosen in blocks(len(pairs), size):
        sources, rows = np.unique(pairs.sources[chosen], return_inverse=True)
        if len(sources) * pairs.n_signals > 4 * size:  # The pairs are scattered.
            part = Pairs(pairs.sources[chosen], pairs.targets[chosen], pairs.n_signals)
            crosses = [cross for _, cross in _pair_spectra(spectra, part, delay, True)]
            yield chosen, np.concatenate(crosses, axis=1)
        else:
            matrix = by_freq[:, sources].conj() @ by_freq.mT
            cross = matrix[:, rows, pairs.targets[chosen]].T[None]
            cross *= delay
            yield chosen, cross
