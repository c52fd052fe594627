"""What in a band is not the brain's doing: filter edges and line noise."""

from collections.abc import Callable, Sequence

import mne
import numpy as np

_MAINS = (50.0, 60.0)
_MAX_EPOCHS, _MAX_TIMES = 20, 2**15  # Enough to see a line.
FLANKS = slice(5, 13)  # Of frequencies in order of their distance from a line.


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


def line_heights(data: np.ndarray, sfreq: float, line: float) -> np.ndarray:
    """Give each signal's power at ``line`` over that of its flanks.

    ``data`` is (n_epochs, n_signals, n_times). Too little of it to tell gives ones.
    """
    from scipy import signal  # Slow to import, and seldom needed.

    data = data[:_MAX_EPOCHS, :, :_MAX_TIMES]
    length = min(data.shape[-1], round(sfreq))
    if length < 2 * FLANKS.stop or len(data) * (data.shape[-1] // length) < 4:
        return np.ones(data.shape[1])
    freqs, power = signal.welch(data, sfreq, nperseg=length)
    power = power.mean(axis=0)[:, np.argsort(abs(freqs - line))]
    flanks = np.median(power[:, FLANKS], axis=1)
    return np.divide(power[:, 0], flanks, out=np.ones(len(power)), where=flanks > 0)
