"""What distorts induced power without stopping a fit."""

import numpy as np

from ...features.artifacts import filter_edge_warnings, line_warnings, series_has_line
from .power import Trials

EDGE = 2.0  # Envelope SDs from an epoch's end, where power is 0.2% too low.
_WORST_EDGE = 1.0  # There it is 8% too low.
_LINE_TRIALS = 16


def band_warnings(trials: Trials, freqs: np.ndarray) -> list[str]:
    """Warn of filter edges and line noise among the frequencies."""
    if trials.info is None:
        return []

    def is_visible(line: float) -> bool:
        data = trials.read(np.arange(min(len(trials.conditions.index), _LINE_TRIALS)))
        return series_has_line(data, trials.sfreq, line)

    # A notch does no harm here: it is the same in the baseline.
    band = freqs[0], freqs[-1]
    lines = line_warnings(trials.info, [band], is_visible, trust_info=False)
    return filter_edge_warnings(trials.info, *band) + lines


def offset_warnings(power: np.ndarray) -> list[str]:
    """Say if power, with time on its last axis, is mostly a constant level."""
    if power.var(axis=-1).mean() > 0.1 * np.mean(power**2):
        return []
    return [
        "The power is far from zero throughout, but the model starts from zero. Give "
        "a baseline, or a TFR that is baseline-corrected."
    ]


def edge_warnings(times: np.ndarray, spans: list[slice], sd: float) -> list[str]:
    """Say if any span comes too near an end for wavelets whose SD is ``sd``."""
    gaps = [(times[s.start] - times[0], times[-1] - times[s.stop - 1]) for s in spans]
    if np.min(gaps) >= _WORST_EDGE * sd:
        return []
    return [
        f"The window or the baseline comes within {np.min(gaps):.2f} s of an end of "
        "the epochs, where wavelets distort power. Make the epochs "
        f"{EDGE * sd:.2f} s longer than both."
    ]
