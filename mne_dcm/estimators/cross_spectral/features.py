"""Cross-spectra as features, and the checks that they must pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ...features.artifacts import FLANKS, filter_edge_warnings, line_warnings
from ...features.base import Features
from ...inputs.channels import PROJECTED_SOURCES
from .spectra import Estimate


@dataclass(frozen=True, kw_only=True)
class CrossSpectra(Features):
    """An estimate between ``channel_names``: sources' channels, or spatial modes.

    With modes, ``lead_field`` ties them to sensors and sources. ``sampling`` is the
    rate in Hz and the samples in an epoch, for simulating like data.
    """

    estimate: Estimate
    channel_names: list[str]
    method: str
    sampling: tuple[float, int]
    info: mne.Info | None = None
    lead_field: Any = None

    @property
    def is_recorded(self) -> bool:
        """Whether the channels have the signs that electrodes gave them."""
        if self.info is None:
            return self.method == "given"
        return self.info["description"] != PROJECTED_SOURCES


def check_full_rank(spectra: np.ndarray, names: Sequence[str]) -> None:
    """Refuse channels of which one is a mixture of the others."""
    amplitudes = np.sqrt(np.einsum("...ii->...i", spectra).real)
    if not (amplitudes > 0).all():
        name = names[np.argwhere(~(amplitudes > 0))[0, -1]]
        raise ValueError(f"The channel {name!r} is flat in a condition. Leave it out.")
    coherency = spectra / (amplitudes[..., None] * amplitudes[..., None, :])
    if np.linalg.eigvalsh(coherency)[..., 0].min() < 1e-10:
        raise ValueError(
            f"The channels {list(names)} are linearly dependent, as after an average "
            "reference or with too few epochs. Leave one out, or use dipoles."
        )


def band_warnings(
    estimate: Estimate, info: mne.Info | None, fmin: float, fmax: float
) -> list[str]:
    """Say what in the band is not the brain's doing, yet would be fitted as such."""
    lines = line_warnings(info, [(fmin, fmax)], lambda f: _stands_out(estimate, f))
    return filter_edge_warnings(info, fmin, fmax) + lines


def _stands_out(estimate: Estimate, line: float) -> bool:
    """Say whether any channel's power at ``line`` is far from that of its flanks."""
    freqs = estimate.bands.freqs
    log_power = np.log(np.einsum("cfii->fi", estimate.data).real)
    order = np.argsort(abs(freqs - line))
    flanks = order[FLANKS]
    if len(flanks) < 3:
        return False
    trend = np.polynomial.polynomial.polyfit(freqs[flanks] - line, log_power[flanks], 1)
    limit = max(np.log(1.5), 5 / np.sqrt(estimate.dof.sum()))
    return bool((abs(log_power[order[0]] - trend[0]) > limit).any())
