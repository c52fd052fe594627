"""Cross-spectra as features, and the checks that they must pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np

from ...features.artifacts import filter_edge_warnings, line_warnings, spectrum_has_line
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
    """Warn of filter edges and line noise, which would be fitted as brain activity."""
    power = np.einsum("cfii->fi", estimate.data).real
    # Spectra are fitted as they are, so even a small peak or dip matters.
    ratio = max(1.5, np.exp(5 / np.sqrt(estimate.dof.sum())))
    freqs = estimate.bands.freqs
    is_visible = partial(spectrum_has_line, freqs, power, ratio=ratio, notch=True)
    lines = line_warnings(info, [(fmin, fmax)], is_visible)
    return filter_edge_warnings(info, fmin, fmax) + lines
