"""The power that a fitted InducedDCM predicts, and new signals that have that power."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.time_frequency import AverageTFR, AverageTFRArray

from ..._checks import RandomState, check_option, make_rng
from .kernels import Blur, integrate
from .results import read_pairs
from .signals import log_spectrum, synthesize

if TYPE_CHECKING:
    from .estimator import InducedDCM


def predict_states(fit: "InducedDCM", theta: np.ndarray, kept: Any = 1.0) -> np.ndarray:
    """Give (n_conditions, n_states, n_times), with a weight on each coupling."""
    layout, times = fit._layout, fit.times_
    blur = Blur.of_wavelets(fit.modes_, fit._wavelet_sds) if fit._is_blurred else None
    distinct, index = np.unique(fit._design.matrix, axis=0, return_inverse=True)
    systems = (layout.system(theta, layout.loadings(row) * kept) for row in distinct)
    return np.array([integrate(system, times, blur) for system in systems])[index]


def predict_power(
    fit: "InducedDCM", without: Any = None, unmodulated: Any = None
) -> np.ndarray:
    """Give (n_conditions, n_sources, n_freqs, n_times), with some coupling removed."""
    fit._check_fitted()
    layout, names = fit._layout, fit.source_names_
    is_effect = layout.couplings[:, 3] > 0
    removed = layout.joins(read_pairs(layout, names, without, allow_self=False))
    removed |= layout.joins(read_pairs(layout, names, unmodulated)) & is_effect
    return _as_power(fit, predict_states(fit, fit._best.mean, ~removed))


def added_power(fit: "InducedDCM", connections: Any, part: str) -> np.ndarray:
    """Give the power that is lost without some connections, or their modulation."""
    check_option("part", part, ["all", "modulation"])
    cut = (connections, None) if part == "all" else (None, connections)
    return predict_power(fit) - predict_power(fit, *cut)


def as_tfrs(fit: "InducedDCM", power: np.ndarray) -> dict[str, AverageTFR]:
    """Put each condition's power in an AverageTFR."""
    info = mne.create_info(fit.source_names_, fit._sfreq, "eeg")
    return {
        name: AverageTFRArray(
            info.copy(),
            values.copy(),
            fit.times_.copy(),
            fit.freqs_.copy(),
            nave=round(count),
            comment=name,
        )
        for name, values, count in zip(fit.conditions_, power, fit._counts, strict=True)
    }


def simulate_epochs(
    fit: "InducedDCM", n_epochs: int | None, random_state: RandomState
) -> mne.Epochs:
    """Draw epochs that leave room for a baseline and for the wavelets."""
    fit._check_fitted()
    counts = fit._epoch_counts(np.rint(fit._counts).astype(int), n_epochs)
    sfreq = fit._sfreq * np.ceil(2.5 * fit.freqs_[-1] / fit._sfreq)
    margin = 4 * fit._wavelet_sds.max()
    first, last = min(fit.times_[0], -0.3) - margin, fit.times_[-1] + margin
    times = np.arange(np.floor(first * sfreq), np.ceil(last * sfreq) + 1) / sfreq
    rng, parts = make_rng(random_state), []
    for effects, count in zip(fit._design.matrix, counts, strict=True):
        system = fit._layout.system(fit._best.mean, fit._layout.loadings(effects))
        change = _as_power(fit, integrate(system, times))
        density = log_spectrum(
            change, fit.freqs_, fit._sfreq, fit._unit, fit._background
        )
        parts.append(synthesize(density, fit.freqs_, sfreq, count, rng))
    info = mne.create_info(fit.source_names_, sfreq, "eeg")
    index = np.repeat(np.arange(len(counts)), counts)
    return fit._conditions.make_epochs(np.concatenate(parts), index, info, times[0])


def _as_power(fit: "InducedDCM", states: np.ndarray) -> np.ndarray:
    shape = len(fit.source_names_), fit.modes_.shape[1], states.shape[-1]
    return fit.modes_ @ states.reshape(*states.shape[:-2], *shape)
