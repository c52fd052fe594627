"""The phase-locking value (David et al. 2004, equation 13)."""

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel
from .pairs import Pairs, blocks

_BLOCK_VALUES = 2**18
_CHUNK = 256  # Samples whose phasors are held at once: a tile's fit the first cache.
_LANES = 8  # Values in a line of the cache, and in the widest vector.


@kernel(fastmath=SAFE_FASTMATH, inline="always")
def _fill_phasors(
    values: np.ndarray, power: int, cos: np.ndarray, sin: np.ndarray
) -> None:
    """Write the cosine and the sine of a multiple of each value's phase."""
    for time in range(len(values)):
        cos[time], sin[time] = values[time].real, values[time].imag
    for time in range(len(values)):
        squared = cos[time] * cos[time] + sin[time] * sin[time]
        # The angle of zero is zero, as in NumPy.
        scale = 1 / np.sqrt(squared) if squared > 0 else 0.0
        cos[time] = cos[time] * scale if squared > 0 else 1.0
        sin[time] *= scale
    if power > 1:
        for time in range(len(values)):
            turned = unit = complex(cos[time], sin[time])
            for _ in range(power - 1):
                turned *= unit
            cos[time], sin[time] = turned.real, turned.imag


@kernel(fastmath=SAFE_FASTMATH, inline="always")
def _add_tile(
    cos: np.ndarray, sin: np.ndarray, i: int, j: int, n_times: int, sums: np.ndarray
) -> None:
    """Add the products of two rows from ``i`` and the conjugates of four from ``j``.

    The eight sums stay in registers, so each value that is loaded serves several.
    """
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0j
    for t in range(n_times):
        a0 = complex(cos[i, t], sin[i, t])
        a1 = complex(cos[i + 1, t], sin[i + 1, t])
        b0 = complex(cos[j, t], -sin[j, t])
        b1 = complex(cos[j + 1, t], -sin[j + 1, t])
        b2 = complex(cos[j + 2, t], -sin[j + 2, t])
        b3 = complex(cos[j + 3, t], -sin[j + 3, t])
        s0, s1, s2, s3 = s0 + a0 * b0, s1 + a0 * b1, s2 + a0 * b2, s3 + a0 * b3
        s4, s5, s6, s7 = s4 + a1 * b0, s5 + a1 * b1, s6 + a1 * b2, s7 + a1 * b3
    for place, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        sums[place] += value


@kernel(fastmath=SAFE_FASTMATH)
def _mean_lengths(
    analytic: np.ndarray,
    powers: np.ndarray,
    corners: np.ndarray,
    places: np.ndarray,
    phasors: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Fill ``lengths``, (n_segments, n_pairs), by way of :attr:`Pairs.tiles`."""
    n_segments, n_signals, n_times = analytic.shape
    cos, sin = phasors[0], phasors[1]
    sums = np.empty(8 * len(corners), np.complex128)
    for segment in range(n_segments):
        sums[:] = 0
        for start in range(0, n_times, _CHUNK):
            count = min(_CHUNK, n_times - start)
            # Zeros fill the last vector, which would else be summed value by value.
            whole = (count + _LANES - 1) // _LANES * _LANES
            for row in range(n_signals):
                values = analytic[segment, row, start : start + count]
                _fill_phasors(values, powers[row], cos[row], sin[row])
                for time in range(count, whole):
                    cos[row, time] = sin[row, time] = 0.0
            for tile in range(len(corners)):
                i, j = np.uint32(corners[tile, 0]), np.uint32(corners[tile, 1])
                _add_tile(cos, sin, i, j, whole, sums[8 * tile : 8 * tile + 8])
        for pair in range(len(places)):
            total = sums[places[pair]]
            length = np.sqrt(total.real * total.real + total.imag * total.imag)
            lengths[segment, pair] = min(length / n_times, 1.0)


def _aligned_rows(n_signals: int, n_times: int) -> np.ndarray:
    """Give room for cosines and sines of whole tiles, each row on a cache line."""
    # With an odd number of lines, rows do not compete for the same places in the cache.
    n_rows, n_lines = -(-n_signals // 4) * 4, -(-min(n_times, _CHUNK) // _LANES) | 1
    room = np.empty((2 * n_rows * n_lines + 1) * _LANES)
    skipped = -(room.ctypes.data // room.itemsize) % _LANES
    rows = room[skipped : skipped - _LANES].reshape(2, n_rows, -1)
    rows[:, n_signals:] = 0
    return rows


def phase_locking(analytic: np.ndarray, pairs: Pairs, powers: np.ndarray) -> np.ndarray:
    """Give the length of the mean phasor over the last axis, (n_segments, n_pairs).

    ``analytic`` is complex, (n_segments, n_signals, n_samples), and ``powers`` holds
    the whole number that multiplies each signal's phase.
    """
    corners, places = pairs.tiles
    lengths = np.empty((len(analytic), len(pairs)))
    phasors = _aligned_rows(*analytic.shape[1:])
    _mean_lengths(analytic, powers, corners, places, phasors, lengths)
    return lengths


def phase_locking_over_epochs(
    analytic: np.ndarray, pairs: Pairs, powers: np.ndarray
) -> np.ndarray:
    """Give the locking across epochs at each time, averaged over time: (n_pairs,)."""
    n_epochs, n_signals, n_times = analytic.shape
    total = np.zeros(len(pairs))
    cost = max(n_epochs * n_signals, 2 * len(pairs))
    for chosen in blocks(n_times, _BLOCK_VALUES // cost):
        total += phase_locking(analytic[..., chosen].T, pairs, powers).sum(axis=0)
    return total / n_times
