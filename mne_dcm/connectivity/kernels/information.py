"""Mutual information from histograms (David et al. 2004, equations 3-7)."""

import functools

import numpy as np

from ..._compile import kernel
from .lattice import levels
from .pairs import Mapper, Pairs, blocks

MAX_BINS = 4096
_TASK_SAMPLES = 2**23
_LANES = 4


def default_bins(n_times: int) -> int:
    """Give floor(log2 N)."""
    return int(n_times).bit_length() - 1


@kernel()
def _bin(series: np.ndarray, n_bins: int) -> np.ndarray:
    """Give each value's bin; the series start at 0, and an edge is the upper bin's."""
    codes = np.empty(series.shape, np.uint16)
    for row in range(len(series)):
        top = 0.0
        for value in series[row]:
            top = max(top, value)
        for time in range(series.shape[1]):
            codes[row, time] = min(int(series[row, time] * n_bins / top), n_bins - 1)
    return codes


@kernel()
def _joint_entropies(
    codes: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    n_bins: int,
    terms: np.ndarray,
) -> np.ndarray:
    """Sum ``terms[count]`` over the cells of each pair's histogram."""
    n_segments, _, n_times = codes.shape
    last, width = len(sources) - 1, np.uint64(n_bins)
    entropies = np.empty((n_segments, len(sources)))
    counts = np.zeros((_LANES, n_bins * n_bins), np.uint32)
    one, two, three, four = counts[0], counts[1], counts[2], counts[3]
    rows = np.empty(n_times, np.uint32)
    for segment in range(n_segments):
        own, pair, current = codes[segment], 0, -1
        while pair <= last:
            if sources[pair] != current:
                current = sources[pair]
                for time in range(n_times):
                    rows[time] = own[current, time] * width
            # A smooth signal hits one cell again and again, and each count would wait
            # for the last. So several targets are counted side by side.
            a, b = own[targets[pair]], own[targets[min(pair + 1, last)]]
            c, d = own[targets[min(pair + 2, last)]], own[targets[min(pair + 3, last)]]
            for time in range(n_times):
                row = rows[time]
                one[row + a[time]] += 1
                two[row + b[time]] += 1
                three[row + c[time]] += 1
                four[row + d[time]] += 1
            for lane in range(_LANES):
                total = 0.0
                for cell in range(n_bins * n_bins):
                    total += terms[counts[lane, cell]]
                    counts[lane, cell] = 0
                if pair <= last and sources[pair] == current:
                    entropies[segment, pair] = total
                    pair += 1
    return entropies


@functools.lru_cache(maxsize=2)
def _entropy_terms(n_times: int, corrected: bool) -> np.ndarray:
    """Give what a cell adds to an entropy, by its count."""
    shares = np.arange(1, n_times + 1) / n_times
    return np.append(0.0, corrected / (2 * n_times) - shares * np.log(shares))


def histogram_information(
    segments: np.ndarray,
    pairs: Pairs,
    n_bins: int,
    *,
    corrected: bool = True,
    mapper: Mapper = map,
) -> np.ndarray:
    """Give nats, (n_segments, n_pairs), from (n_segments, n_signals, n_times)."""
    n_segments, n_signals, n_times = segments.shape
    codes = _bin(levels(segments).reshape(-1, n_times), n_bins)
    terms = _entropy_terms(n_times, corrected)
    single = _entropies(codes, n_bins, terms).reshape(n_segments, n_signals)
    codes = codes.reshape(segments.shape)
    distinct, places = pairs.unordered
    sources, targets = distinct.sources, distinct.targets
    parts = mapper(
        lambda part: _joint_entropies(
            codes, sources[part], targets[part], n_bins, terms
        ),
        blocks(len(distinct), max(_TASK_SAMPLES // (n_segments * n_times), _LANES)),
    )
    information = single[:, sources] + single[:, targets] - np.hstack(list(parts))
    return (information - corrected / (2 * n_times))[:, places]


@kernel()
def _entropies(codes: np.ndarray, n_bins: int, terms: np.ndarray) -> np.ndarray:
    entropies = np.zeros(len(codes))
    counts = np.zeros(n_bins, np.uint32)
    for row in range(len(codes)):
        for code in codes[row]:
            counts[code] += 1
        for cell in range(n_bins):
            entropies[row] += terms[counts[cell]]
            counts[cell] = 0
    return entropies
