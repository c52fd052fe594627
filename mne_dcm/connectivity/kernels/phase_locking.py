"""The phase-locking value (David et al. 2004, equation 13)."""

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel
from .pairs import Pairs, blocks

_BLOCK_VALUES = 2**18


@kernel(fastmath=SAFE_FASTMATH)
def _phasors(analytic: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Give cosines above sines of each row's multiple of its phase."""
    n_segments, n_signals, n_times = analytic.shape
    parts = np.empty((n_segments, 2 * n_signals, n_times))
    for segment in range(n_segments):
        for signal in range(n_signals):
            values = analytic[segment, signal]
            cos, sin = parts[segment, signal], parts[segment, n_signals + signal]
            for time in range(n_times):
                real, imag = values[time].real, values[time].imag
                squared = real * real + imag * imag
                # The angle of zero is zero, as in NumPy.
                scale = 1 / np.sqrt(squared) if squared > 0 else 0.0
                cos[time] = real * scale if squared > 0 else 1.0
                sin[time] = imag * scale
            if powers[signal] > 1:
                for time in range(n_times):
                    turned = unit = complex(cos[time], sin[time])
                    for _ in range(powers[signal] - 1):
                        turned *= unit
                    cos[time], sin[time] = turned.real, turned.imag
    return parts


def phase_locking(analytic: np.ndarray, pairs: Pairs, powers: np.ndarray) -> np.ndarray:
    """Give the length of the mean phasor over the last axis, (n_segments, n_pairs).

    ``analytic`` is complex, (n_segments, n_signals, n_samples), and ``powers`` holds
    the whole number that multiplies each signal's phase.
    """
    n_segments, n, n_samples = analytic.shape
    parts = _phasors(np.ascontiguousarray(analytic), powers)
    if pairs.covers(1 / 64):
        # A real matrix times its own transpose costs half of the complex product.
        gram = parts @ parts.mT
        real = (gram[:, :n, :n] + gram[:, n:, n:]).reshape(n_segments, -1)
        imag = (gram[:, n:, :n] - gram[:, :n, n:]).reshape(n_segments, -1)
        squared = (real * real + imag * imag)[:, pairs.flat]
    else:
        squared = np.empty((n_segments, len(pairs)))
        for chosen in blocks(len(pairs), _BLOCK_VALUES // (n_segments * n_samples)):
            first, second = pairs.sources[chosen], pairs.targets[chosen]
            cos, sin = parts[:, first], parts[:, n + first]
            other_cos, other_sin = parts[:, second], parts[:, n + second]
            real = np.vecdot(cos, other_cos) + np.vecdot(sin, other_sin)
            imag = np.vecdot(sin, other_cos) - np.vecdot(cos, other_sin)
            squared[:, chosen] = real * real + imag * imag
    return np.minimum(np.sqrt(squared) / n_samples, 1.0)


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
