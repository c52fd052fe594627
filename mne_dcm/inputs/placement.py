"""Where epochs lay in their recording, as far as they share samples.

Events alone cannot tell: those of an EpochsArray are often made up, those of a TFR
count at an unknown rate, and arrays and SourceEstimates have none. So the samples
themselves are compared.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import fft

Link = tuple[int, int, float]  # The second epoch starts so many samples later.
# Gives a few signals of some epochs, (n_epochs, n_signals, n_times), real or complex.
Probe = Callable[[np.ndarray], np.ndarray]

_BLOCK_VALUES = 2**15  # Of a signal at once, so that memory does not grow with epochs.
_HEAD = 64  # Samples of each epoch that are sought in the others.
_N_CHANNELS, _N_PAIRS = 4, 24  # Enough to compare.
_MIN_SHARED = 16  # Samples; fewer can agree by chance.
_SAME = 1e-4  # Of the spread; single precision and baselines leave less.
_MIXTURE = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])  # Keeps quantised values apart.
_WIDESPREAD = 0.1  # Of the epochs. Rhythms with no noise match now and then.
_MAX_DECIMATION = 64
_RINGING = 3  # Samples at each end that resampling spoils most.


def probe_rows(n_signals: int) -> np.ndarray:
    """Choose the signals that are compared."""
    return np.unique(np.linspace(0, n_signals - 1, _N_CHANNELS).round().astype(int))


def find_starts(
    probe: Probe,
    shape: tuple[int, int],
    events: np.ndarray | None = None,
    ratio: float | None = None,
) -> np.ndarray | None:
    """Give the first sample of each epoch on one axis, or None if none overlap.

    ``shape`` is (n_epochs, n_times). ``ratio`` is the events' rate over that of the
    samples, if it is known. Epochs that share nothing are placed apart.
    """
    n_epochs, n_times = shape
    if n_epochs < 2 or n_times < 2 * _MIN_SHARED:
        return None
    links = _exact_links(probe, n_epochs, n_times)
    samples = np.arange(n_epochs) if events is None else events[:, 0].astype(np.int64)
    order = np.argsort(samples, kind="stable")
    gaps = np.diff(samples[order]).astype(float)
    lags = None
    if gaps.max() > 1 and ratio is not None:
        lags = _confirmed_lags(probe, order, gaps / ratio, n_times)
    elif gaps.max() > 1:
        lags = _decimated_lags(probe, order, gaps, n_times)
    if lags is None and not links and (gaps.max() <= 1 or ratio is None):
        lags = _common_lag(probe, order, n_times)
    if lags is not None:
        links += [
            (order[at], order[at + 1], lags[at])
            for at in np.flatnonzero(lags < n_times)
        ]
    return _place(links, n_epochs, n_times) if links else None


def _standardized(values: np.ndarray) -> np.ndarray:
    centered = values - values.mean(axis=2, keepdims=True)
    spread = np.sqrt(np.mean(abs(centered) ** 2, axis=(0, 2), keepdims=True))
    return centered / np.where(spread > 0, spread, 1)


def _read(probe: Probe, epochs: np.ndarray) -> np.ndarray:
    """Read with no NaN, which is refused elsewhere."""
    values = np.nan_to_num(probe(epochs), posinf=0, neginf=0)
    return values.astype(np.result_type(values, float), copy=False)


def _exact_links(probe: Probe, n_epochs: int, n_times: int) -> list[Link]:
    """Find each epoch's first samples in any other, up to an offset and a trend."""
    size = max(_BLOCK_VALUES // n_times, 1)
    some = _read(probe, np.arange(min(size, n_epochs))).real
    spread = np.diff(some, 2).std(axis=(0, 2))
    # What is left of a straight line is rounding error.
    is_bent = spread > 1e-10 * abs(some).max(axis=(0, 2))
    weights = is_bent * _MIXTURE[: len(spread)] / np.where(is_bent, spread, 1)

    @functools.lru_cache(maxsize=1)
    def encode(start: int) -> np.ndarray:
        values = _read(probe, np.arange(start, min(start + size, n_epochs))).real
        bends = np.diff(weights @ values, 2)
        return np.lib.stride_tricks.sliding_window_view(bends, 6, 1) @ _MIXTURE

    tolerance, parts = _SAME * encode(0).std(), []
    for start in range(0, n_epochs, size):
        codes = encode(start)
        is_again = (abs(codes[:, :-1] - codes[:, :1]) <= tolerance) & (
            abs(codes[:, 1:] - codes[:, 1:2]) <= tolerance
        )
        sums = codes @ np.cos(np.arange(codes.shape[1]) ** 2) / np.sqrt(n_times)
        parts.append((codes[:, :_HEAD].copy(), sums, is_again.sum(axis=1)))
    heads, sums, repeats = map(np.concatenate, zip(*parts, strict=True))
    keyed = np.flatnonzero(repeats == 1)  # A flat or periodic start fixes no place.
    # Epochs that are all alike are a simulation with no noise.
    if not len(keyed) or np.ptp(sums) <= tolerance:
        return []
    keyed = keyed[np.argsort(heads[keyed, 0])]
    links = [
        (start + row, keyed[rank], float(lag))
        for start in range(0, n_epochs, size)
        for row, rank, lag in _matches(encode(start), heads[keyed], tolerance)
    ]
    copies = [
        (first, second, lag)
        for first, second, lag in links
        if not lag and first != second and abs(sums[first] - sums[second]) <= tolerance
    ]
    shifted = [link for link in links if link[2]]
    is_widespread = len({link[1] for link in shifted}) >= _WIDESPREAD * n_epochs
    return copies + shifted * is_widespread


def _matches(
    codes: np.ndarray, heads: np.ndarray, tolerance: float
) -> list[tuple[int, int, int]]:
    """List the row of ``codes``, the sorted head and the lag of each match."""
    keys, sought = np.append(heads[:, 0], np.inf), codes[:, : -_MIN_SHARED // 2]
    lowest = np.searchsorted(keys, sought - tolerance)
    rows, lags = np.nonzero(keys[lowest] - sought <= tolerance)
    ranks, found = lowest[rows, lags], []
    while len(rows):  # Several keys may be that near.
        is_likely = abs(heads[ranks, 3] - codes[rows, lags + 3]) <= tolerance
        for at in np.flatnonzero(is_likely):
            shared = codes[rows[at], lags[at] :][:_HEAD]
            errors = shared - heads[ranks[at], : len(shared)]
            if errors @ errors <= _SAME**2 * (shared @ shared):
                found.append((rows[at], ranks[at], lags[at]))
            else:
                is_likely[at] = False
        is_open = ~is_likely & (keys[ranks + 1] - codes[rows, lags] <= tolerance)
        rows, lags, ranks = rows[is_open], lags[is_open], ranks[is_open] + 1
    return found


def _successive(probe: Probe, order: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Read the earlier epoch of each pair, and then the later ones."""
    return _read(probe, np.concatenate([order[pairs], order[pairs + 1]]))


def _mismatch(values: np.ndarray) -> np.ndarray:
    """Give one less the correlation of :func:`_successive`, (n_pairs, n_lags)."""
    both = _standardized(values)
    n_times = both.shape[2]
    earlier, later = np.split(fft.fft(both, fft.next_fast_len(2 * n_times)), 2)
    products = fft.ifft(np.sum(earlier * later.conj(), axis=1))[:, :n_times]
    tails, heads = np.split(np.sum(abs(both) ** 2, axis=1), 2)
    energy = (tails[:, ::-1].cumsum(axis=1) * heads.cumsum(axis=1))[:, ::-1]
    # A lag between samples turns complex coefficients.
    agreement = abs(products) if np.iscomplexobj(both) else products.real
    return np.maximum(1 - agreement / np.sqrt(np.maximum(energy, 1e-12)), 1e-9)


def _some(pairs: np.ndarray) -> np.ndarray:
    return pairs[:: -(-len(pairs) // _N_PAIRS)]


def _limit(n_pairs: int) -> float:
    """Give the share of a rival's mismatch that chance does not get below."""
    return 0.6 * min(n_pairs / 10, 1)


def _confirmed_lags(
    probe: Probe, order: np.ndarray, lags: np.ndarray, n_times: int
) -> np.ndarray | None:
    """Believe the events if epochs agree better at their lags than at none."""
    pairs = np.flatnonzero((lags >= 1) & (lags <= n_times - _MIN_SHARED))
    if not len(pairs):
        return None
    pairs = _some(pairs)
    places = np.arange(len(pairs)), np.rint(lags[pairs]).astype(int)
    # Differences are free of the drifts that a baseline or a high-pass changes.
    both = _successive(probe, order, pairs)
    for values in (both, np.diff(both)):
        table = _mismatch(values)
        if np.median(table[places] / table[:, 0]) < _limit(len(pairs)):
            return lags
    return None


def _clear_minimum(curve: np.ndarray, depths: np.ndarray, n_pairs: int) -> int | None:
    """Give the place of a minimum far below all others; a steady rhythm has many."""
    padded = np.r_[np.inf, curve, np.inf]
    dips = np.flatnonzero((curve < padded[:-2]) & (curve <= padded[2:]))
    dips = dips[np.argsort(curve[dips])]
    best = int(dips[0])
    # Short stretches of a rhythm always agree, so the curve must rise on both sides.
    rival = min(*depths[dips[1:]], curve[: best + 1].max(), curve[best:].max(), 0.5)
    return best if curve[best] < _limit(n_pairs) * rival and rival > _SAME else None


def _decimated_lags(
    probe: Probe, order: np.ndarray, gaps: np.ndarray, n_times: int
) -> np.ndarray | None:
    """Find the whole ratio of rates at which the events explain the samples."""
    pairs = _some(np.flatnonzero((gaps > 0) & (gaps <= np.median(gaps[gaps > 0]))))
    ratios = np.arange(1, _MAX_DECIMATION + 1)
    lags = np.rint(gaps[pairs, None] / ratios).astype(int)
    is_seen = ((lags >= 2) & (lags <= 0.9 * n_times)).all(axis=0)
    if is_seen.sum() < 2:
        return None
    table = _mismatch(_successive(probe, order, pairs))
    ends = np.median(table[:, [n_times - n_times // 20, 0]], axis=0)
    curve = np.median(np.take_along_axis(table, lags[:, is_seen], 1), axis=0)
    curve = np.r_[ends[0], curve, ends[1]]
    best = _clear_minimum(curve, curve, len(pairs))
    return None if best is None else gaps / ratios[is_seen][best - 1]


def _common_lag(probe: Probe, order: np.ndarray, n_times: int) -> np.ndarray | None:
    """Find a regular step between epochs that were filtered after they were cut."""
    pairs = _some(np.arange(len(order) - 1))
    values = _successive(probe, order, pairs)[..., _RINGING:-_RINGING]
    values = values if np.iscomplexobj(values) else np.diff(values)
    curve = np.median(_mismatch(values), axis=0)
    # A rhythm's dips lie between samples, and only seem to differ in depth.
    before, middle, after = curve[:-4], curve[1:-3], curve[2:-2]
    bend = np.maximum(before - 2 * middle + after, 1e-12)
    is_dip = middle <= np.minimum(before, after)
    depths = np.r_[curve[0], middle - is_dip * (before - after) ** 2 / (8 * bend)]
    best = _clear_minimum(curve[:-3], depths, len(pairs))
    # What agrees at no lag is a response to the event.
    if best is None or not 1 < best <= n_times - _MIN_SHARED:
        return None
    # A rhythm that runs on into the next epoch agrees best over its last cycle.
    is_rising = np.diff(curve[best:-3]) > 0
    has_later_dip = (is_rising[1:] & ~is_rising[:-1]).any()
    if not np.iscomplexobj(values) and not has_later_dip:
        return None
    return np.full(len(order) - 1, float(best))


def _place(links: list[Link], n_epochs: int, n_times: int) -> np.ndarray:
    neighbors: list[list[tuple[int, float]]] = [[] for _ in range(n_epochs)]
    for first, second, lag in links:
        neighbors[first].append((second, lag))
        neighbors[second].append((first, -lag))
    starts, end = np.full(n_epochs, np.nan), 0.0
    for root in range(n_epochs):
        if not np.isnan(starts[root]):
            continue
        run, starts[root] = [root], 0.0
        for epoch in run:
            for other, lag in neighbors[epoch]:
                if np.isnan(starts[other]):
                    starts[other] = starts[epoch] + lag
                    run.append(other)
        starts[run] += end - starts[run].min()
        end = starts[run].max() + 2 * n_times
    return starts
