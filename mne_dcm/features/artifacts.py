"""Warnings of filter edges and line noise in a band."""

from collections.abc import Callable, Sequence

import mne
import numpy as np

_MAINS = (50.0, 60.0)
_MAX_EPOCHS, _MAX_TIMES = 20, 2**15  # Enough to see a line.
_LINE_HEIGHT = 6.0  # Of a mains peak over its flanks, in a time series.
_FLANKS = slice(5, 13)  # Of frequencies in order of their distance from a line.


def filter_edge_warnings(info: mne.Info | None, low: float, high: float) -> list[str]:
    """Say if the data were filtered to less than the band that is used."""
    if info is None or info["highpass"] <= low and info["lowpass"] >= high * (1 - 1e-6):
        return []
    return [
        f"A filter edge lies inside the band: the data pass {info['highpass']:g}-"
        f"{info['lowpass']:g} Hz and {low:g}-{high:g} Hz is used. Narrow the band, or "
        "filter less."
    ]


def line_warnings(
    info: mne.Info | None,
    bands: Sequence[tuple[float, float]],
    is_visible: Callable[[float], bool],
    *,
    trust_info: bool = True,
) -> list[str]:
    """Say if a band holds a harmonic of the mains that is visible.

    With ``trust_info``, the frequency that ``info`` states counts unseen, as a notch
    there does harm too.
    """
    stated = None if info is None else info["line_freq"]
    top = max(high for _, high in bands) + 1e-9
    lines = [np.arange(mains, top, mains) for mains in ([stated] if stated else _MAINS)]
    for line in np.sort(np.concatenate(lines)):
        is_inside = any(low <= line <= high for low, high in bands)
        if is_inside and (trust_info and line == stated or is_visible(line)):
            return [
                f"There is line noise or its notch at {line:g} Hz, inside the band, "
                "and all channels share it. Keep the band a few hertz clear of it."
            ]
    return []


def spectrum_has_line(
    freqs: np.ndarray, power: np.ndarray, line: float, ratio: float, notch: bool = False
) -> bool:
    """Say if any column of ``power`` is ``ratio`` times its flanks' trend at ``line``.

    With ``notch``, a dip of that ratio counts too.
    """
    order = np.argsort(abs(freqs - line))
    flanks, logs = order[_FLANKS], np.log(np.maximum(power, 1e-300))
    if len(flanks) < 3:
        return False
    excess = logs[order[0]] - np.polyfit(freqs[flanks] - line, logs[flanks], 1)[1]
    sign = np.sign(excess) if notch else 1
    # Beside a strong rhythm the power is high too, but higher still on that flank.
    is_peak = (sign * (logs[flanks[:2]] - logs[order[0]]) < np.log(1.5)).all(axis=0)
    return bool((is_peak & (sign * excess > np.log(ratio))).any())


def series_has_line(data: np.ndarray, sfreq: float, line: float) -> bool:
    """Apply :func:`spectrum_has_line` to (n_epochs, n_signals, n_times), if enough."""
    from scipy import signal  # Slow to import, and seldom needed.

    data = np.nan_to_num(data[:_MAX_EPOCHS, :, :_MAX_TIMES], posinf=0, neginf=0)
    length = min(data.shape[-1], round(sfreq))
    if length < 2 * _FLANKS.stop or len(data) * (data.shape[-1] // length) < 4:
        return False
    freqs, power = signal.welch(data, sfreq, nperseg=length)
    return spectrum_has_line(freqs, power.mean(axis=0).T, line, _LINE_HEIGHT)
