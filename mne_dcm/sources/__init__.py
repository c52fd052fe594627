"""From sensors to sources."""

from .dipoles import Dipoles
from .localizer import localize_band_power, peak_dipoles
from .projectors import BeamformerProjector, LeadFieldProjector

__all__ = [
    "BeamformerProjector",
    "Dipoles",
    "LeadFieldProjector",
    "localize_band_power",
    "peak_dipoles",
]
