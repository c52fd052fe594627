"""MNE's CrossSpectralDensity as input."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from .._checks import look_up
from .channels import pick_channels, picked_info
from .conditions import DEFAULT_CONDITION, Conditions
from .info import projector_warnings


@dataclass(frozen=True)
class GivenSpectra:
    """Densities, (n_conditions, n_freqs, n_channels, n_channels), that a user made.

    ``durations`` is that of one epoch of each condition in s, and 0 where it is not
    recorded. ``warnings`` hold only without a lead field.
    """

    data: np.ndarray
    freqs: np.ndarray
    names: list[str]
    conditions: Conditions
    durations: np.ndarray
    warnings: list[str]


def is_cross_spectra(X: Any) -> bool:
    """Say whether the input is a CrossSpectralDensity or a dict of them."""
    items = list(X.values()) if isinstance(X, Mapping) else [X]
    return bool(items) and all(isinstance(i, CrossSpectralDensity) for i in items)


def read_cross_spectra(
    X: Any, picks: Any, fmin: float, fmax: float, info: mne.Info | None = None
) -> GivenSpectra:
    """Read the picked channels at the frequencies from ``fmin`` to ``fmax``.

    ``info`` gives the channels' types, and says which are bad.
    """
    by_condition = dict(X) if isinstance(X, Mapping) else {DEFAULT_CONDITION: X}
    first = next(iter(by_condition.values()))
    channels = first.ch_names
    if info is not None:
        for name in channels:
            look_up("channel of the cross-spectra in info", name, info["ch_names"])
        channels = picked_info(info, channels)
    names = [first.ch_names[index] for index in pick_channels(channels, picks)]
    freqs = _frequencies(first)
    kept = np.flatnonzero((freqs >= fmin - 1e-9) & (freqs <= fmax + 1e-9))
    kept = kept[np.argsort(freqs[kept])]
    kept = kept[_spaced(freqs[kept])]
    data = np.empty(
        (len(by_condition), len(kept), len(names), len(names)), dtype=complex
    )
    for spectra, (condition, csd) in zip(data, by_condition.items(), strict=True):
        own = _frequencies(csd)
        if own.shape != freqs.shape or not np.allclose(own, freqs):
            raise ValueError(
                f"The frequencies of {condition!r} differ from the first condition's. "
                "Compute all cross-spectra with the same settings."
            )
        chosen = pick_channels(csd.ch_names, names)
        for matrix, index in zip(spectra, kept, strict=True):
            matrix[:] = csd.get_data(index=index)[np.ix_(chosen, chosen)]
    for name, power in zip(names, np.einsum("cfii->icf", data), strict=True):
        if not (np.isfinite(power).all() and (power.real > 0).all()):
            raise ValueError(
                f"The channel {name!r} is flat, NaN or infinite. Leave it out."
            )
    if not np.isfinite(data).all():
        raise ValueError(
            "The cross-spectra hold NaN or infinite values. Recompute them."
        )
    durations = [
        0.0 if csd.tmin is None or csd.tmax is None else csd.tmax - csd.tmin
        for csd in by_condition.values()
    ]
    conditions = Conditions.from_names(list(by_condition))
    notes = projector_warnings(first.projs, names)
    return GivenSpectra(
        data, freqs[kept], names, conditions, np.array(durations), notes
    )


def _spaced(freqs: np.ndarray) -> list[int]:
    """Thin an uneven grid to its median step, for which each frequency will count."""
    kept = list(range(min(len(freqs), 1)))
    step = np.median(np.diff(np.unique(freqs))) if len(set(freqs)) > 1 else np.inf
    for index in range(1, len(freqs)):
        if freqs[index] - freqs[kept[-1]] > 0.9 * step:
            kept.append(index)
    return kept


def _frequencies(csd: CrossSpectralDensity) -> np.ndarray:
    if any(np.ndim(entry) for entry in csd.frequencies):
        raise ValueError(
            "This CrossSpectralDensity is summed or averaged over frequencies. Pass it "
            "as it was before sum() or mean()."
        )
    return np.array(csd.frequencies, dtype=float)


def make_csd(
    spectra: np.ndarray, names: list[str], freqs: np.ndarray
) -> CrossSpectralDensity:
    """Wrap densities of shape (n_freqs, n_channels, n_channels)."""
    rows, columns = np.triu_indices(len(names))
    return CrossSpectralDensity(
        spectra[:, rows, columns].T, list(names), freqs.tolist(), None
    )
