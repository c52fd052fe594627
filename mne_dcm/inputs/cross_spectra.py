"""MNE's CrossSpectralDensity as input."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.time_frequency import CrossSpectralDensity

from .channels import pick_channels
from .conditions import DEFAULT_CONDITION, Conditions


@dataclass(frozen=True)
class GivenSpectra:
    """Densities, (n_conditions, n_freqs, n_channels, n_channels), that a user made.

    ``duration`` is that of one epoch in s, where it is recorded.
    """

    data: np.ndarray
    freqs: np.ndarray
    names: list[str]
    conditions: Conditions
    duration: float | None


def is_cross_spectra(X: Any) -> bool:
    """Say whether the input is a CrossSpectralDensity or a dict of them."""
    items = list(X.values()) if isinstance(X, Mapping) else [X]
    return bool(items) and all(isinstance(i, CrossSpectralDensity) for i in items)


def read_cross_spectra(X: Any, picks: Any, fmin: float, fmax: float) -> GivenSpectra:
    """Read the picked channels at the frequencies from ``fmin`` to ``fmax``."""
    by_condition = dict(X) if isinstance(X, Mapping) else {DEFAULT_CONDITION: X}
    first = next(iter(by_condition.values()))
    names = [first.ch_names[index] for index in pick_channels(first.ch_names, picks)]
    freqs = _frequencies(first)
    kept = np.flatnonzero((freqs >= fmin - 1e-9) & (freqs <= fmax + 1e-9))
    kept = kept[np.argsort(freqs[kept])]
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
    has_times = first.tmin is not None and first.tmax is not None
    duration = float(first.tmax - first.tmin) if has_times else None
    conditions = Conditions.from_names(list(by_condition))
    return GivenSpectra(data, freqs[kept], names, conditions, duration)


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
