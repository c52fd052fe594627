"""Quantised signals as whole numbers, so that rounding error cannot break a tie.

A recording's values are multiples of one step. Once they are scaled to volts, which of
two equal distances is the smaller, or on which side of a bin's edge a value falls,
would otherwise depend on the unit.
"""

import numpy as np

from ..._compile import kernel

_SAME = 1e-10  # Of the range: values closer than this are one level.
# What single precision can leave: a share of the range, but never much of a step.
_OFF_RANGE, _OFF_STEP = 2e-5, 0.02
_MAX_LEVELS = 2.0**22  # Keeps sums of squared differences exact.


@kernel()
def _step(ordered: np.ndarray) -> float:
    """Give the step of which all differences are multiples, or 0 if there is none."""
    extent = smallest = ordered[-1] - ordered[0]
    for index in range(1, len(ordered)):
        gap = ordered[index] - ordered[index - 1]
        if _SAME * extent < gap < smallest:
            smallest = gap
    if not extent < _MAX_LEVELS * smallest:
        return 0.0
    n_steps = 0.0
    for index in range(1, len(ordered)):
        n_steps += np.rint((ordered[index] - ordered[index - 1]) / smallest)
    step = extent / n_steps
    for value in ordered:
        level = (value - ordered[0]) / step
        if abs(level - np.rint(level)) > min(_OFF_RANGE * n_steps, _OFF_STEP):
            return 0.0
    return step


@kernel()
def _rescale(series: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    result = np.empty(series.shape)
    for row in range(len(series)):
        lowest, step = ordered[row, 0], _step(ordered[row])
        unit = step if step else ordered[row, -1] - lowest
        for time in range(series.shape[1]):
            level = (series[row, time] - lowest) / unit
            result[row, time] = np.rint(level) if step else level
    return result


def levels(segments: np.ndarray) -> np.ndarray:
    """Shift and scale each series to start at 0: in steps if quantised, else to 1."""
    series = np.ascontiguousarray(segments, float).reshape(-1, segments.shape[-1])
    return _rescale(series, np.sort(series)).reshape(segments.shape)
