"""Unwrapping, the protophase correction and the memory of phases, on plain arrays.

Each function takes one oscillator: (n_epochs, n_times) arrays, or a list of them.
"""

from collections.abc import Sequence

import numpy as np

TWO_PI = 2 * np.pi

_N_BINS = 2**10
_MAX_HARMONICS = 24
_MAX_SAMPLES = 2**15  # That a roughness is measured on.
# Independent increments have a roughness of 3, and smooth ones of nearly 0.
_ROUGH, _SMOOTH = 2.2, 1.3
_JITTERY = -0.1  # The autocorrelation of increments that white noise makes negative.
_OUTLIER = 8.0  # In median deviations: over five SDs.
_NEGLIGIBLE = 1e-7  # In radians.
_AT_ONE_PHASE = 0.8  # A resultant length.
LEAST_CYCLE = 5  # Samples between events.


def unwrap(angles: np.ndarray, turn: float | None = None) -> np.ndarray:
    """Remove jumps of 2 pi about the usual step, which may itself exceed pi.

    ``turn`` is about what a step should be, in radians; None takes it from the angles.
    """
    steps = np.diff(angles)
    some = steps[..., :_MAX_SAMPLES]
    usual = np.angle(np.exp(1j * some).sum())
    is_unwrapped = np.ptp(angles, axis=-1).max() > 2 * TWO_PI
    if turn is None:
        turn = np.median(some) if is_unwrapped else usual
    usual += TWO_PI * np.round((turn - usual) / TWO_PI)
    steps -= usual
    if is_unwrapped:
        # Strong noise can exceed pi, and must not be taken for a jump.
        steps[abs(steps) < _OUTLIER * np.median(abs(steps[..., :_MAX_SAMPLES]))] = 0.0
    jumps = np.cumsum(np.round(steps / TWO_PI), axis=-1)
    unwrapped = np.array(angles, dtype=float)
    unwrapped[..., 1:] -= TWO_PI * jumps
    return unwrapped


def mean_turn(runs: Sequence[np.ndarray]) -> float:
    """Give the mean step of unwrapped phases, in radians."""
    total = sum(np.sum(run[:, -1] - run[:, 0]) for run in runs)
    return float(total / sum(run[:, 1:].size for run in runs))


def protophase_table(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Tabulate, over one cycle, what makes the density of a protophase uniform.

    It is Onojima's equation 8 less the identity, with a Fourier series for the density.
    """
    counts = np.zeros(_N_BINS)
    for run in runs:
        # A taper keeps the unfinished cycles at the ends out of the density.
        taper = (1 - np.linspace(-1, 1, run.shape[-1] + 2)[1:-1] ** 2) ** 2
        bins = np.round(run * (_N_BINS / TWO_PI)).astype(int) & (_N_BINS - 1)
        weights = np.broadcast_to(taper, run.shape)
        counts += np.bincount(bins.ravel(), weights.ravel(), _N_BINS)
    # Harmonics past the Nyquist frequency would show the sampling and not the orbit.
    n_harmonics = int(min(_MAX_HARMONICS, np.pi / max(abs(mean_turn(runs)), 1e-9)))
    orders = np.arange(1, n_harmonics + 1)
    spectrum = np.zeros(_N_BINS // 2 + 1, complex)
    spectrum[orders] = np.fft.rfft(counts / counts.sum())[orders] / (1j * orders)
    table = np.fft.irfft(spectrum) * _N_BINS
    return np.append(table, table[0]) - table[0]


def correct_protophase(protophase: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Apply :func:`protophase_table`."""
    places = protophase * (_N_BINS / TWO_PI)
    bins = np.floor(places)
    places -= bins
    bins = bins.astype(int) & (_N_BINS - 1)
    return protophase + table[bins] + places * np.diff(table)[bins]


def _increments(runs: Sequence[np.ndarray], lag: int, count: int) -> np.ndarray:
    """Give (n, count) consecutive increments over ``lag`` samples, evenly spread."""
    stride = 1 + sum(run.size for run in runs) // _MAX_SAMPLES
    parts = []
    for run in runs:
        starts = np.arange(0, run.shape[-1] - count * lag, stride)
        points = run[:, starts[:, None] + lag * np.arange(count + 1)]
        parts.append(np.diff(points).reshape(-1, count))
    return np.concatenate(parts)


def roughness(runs: Sequence[np.ndarray], lag: int) -> float:
    """Give the squared ratio of the median third difference to the median second.

    Medians disregard phase slips, and high differences the drift that coupling causes.
    It is infinite where the runs are too short or too regular to tell.
    """
    second = np.diff(_increments(runs, lag, 3))
    size = np.median(abs(second)) if second.size else 0.0
    if size < _NEGLIGIBLE:
        return np.inf
    return float(np.median(abs(np.diff(second))) / size) ** 2


def has_jitter(runs: Sequence[np.ndarray]) -> bool:
    """Say whether white noise on the samples is a fair part of their increments."""
    pairs = _increments(runs, 1, 2) - mean_turn(runs)
    if not pairs.size or abs(pairs).max() < _NEGLIGIBLE:
        return False
    correlation = np.mean(pairs[:, 0] * pairs[:, 1]) / np.mean(pairs**2)
    return bool(correlation < min(_JITTERY, -3 / np.sqrt(len(pairs))))


def joins_events(runs: Sequence[np.ndarray]) -> bool:
    """Say whether a phase changes its speed only once or twice a cycle.

    Such a phase is a line through events, and its samples say no more than they do.
    """
    cycle = TWO_PI / max(abs(mean_turn(runs)), 1e-9)
    lag, run = max(int(cycle / 16), 1), max(runs, key=np.size)
    run = run[: 1 + _MAX_SAMPLES // run.shape[-1], : _MAX_SAMPLES * lag : lag]
    if cycle < LEAST_CYCLE or run.shape[-1] < 3:
        return False
    bends, phasors = abs(np.diff(run, 2)), np.exp(1j * run[:, 1:-1])
    resultant = max(abs(np.sum(bends * phasors**order)) for order in (1, 2))
    is_spread = bends.max() < bends.sum() / 3  # One jump is no series of events.
    return bool(
        is_spread
        and bends.max() > _NEGLIGIBLE
        and resultant > _AT_ONE_PHASE * bends.sum()
    )


def memory(runs: Sequence[np.ndarray], nominal: float | None, is_given: bool) -> float:
    """Give the samples over which increments are nearly independent.

    ``nominal`` is what the filter implies. It stands unless the data are clearly
    smoother, or were given as phases and are rough at every shorter lag.
    """
    lag = 1.0
    if is_given:
        # A little jitter, such as the ripple that a Hilbert transform leaves, makes a
        # smooth phase rough over one sample. Longer lags show it for what it is.
        cycle = nominal or TWO_PI / max(abs(mean_turn(runs)), 1e-9)
        lags = 2 ** np.arange(1, int(np.log2(np.clip(cycle / 2, 2, _MAX_SAMPLES))) + 1)
        smooth = [float(lag) for lag in lags.tolist() if roughness(runs, lag) < _SMOOTH]
        if not smooth and roughness(runs, 1) > _ROUGH:
            return 1.0
        lag = max(smooth, default=1.0)
    if nominal is not None and roughness(runs, max(round(nominal), 1)) > _SMOOTH:
        return nominal
    shortest = nominal or 1.0
    longest = max(run.shape[-1] for run in runs) / 4
    if nominal is not None:
        longest = min(longest, 8 * nominal)
    lag = max(lag, shortest)
    while lag < longest and roughness(runs, max(round(lag), 1)) < _ROUGH:
        lag *= 2**0.25
    # Slips make the phase of noise rough at about half its memory.
    return max(min(2 * lag, longest), shortest)
