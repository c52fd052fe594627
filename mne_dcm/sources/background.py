"""What the sensors record of the rest of the brain."""

import functools
from collections.abc import Sequence

import mne
import numpy as np

from .dipoles import Dipoles
from .forward import compute_gain

_N_POINTS = 96
# An ellipsoid that follows the template's cortex, in MNI mm.
_CENTER, _SEMI_AXES = (0.0, -18.0, 15.0), (58.0, 75.0, 52.0)
_INNERMOST, _LOWEST = 0.6, -0.5  # As shares of the semi-axes.


@functools.cache
def _brain() -> Dipoles:
    """Spread points evenly through the outer part of the ellipsoid."""
    steps = np.arange(_N_POINTS) + 0.5
    heights = 1 - (1 - _LOWEST) * steps / _N_POINTS
    angles, reach = np.pi * (3 - np.sqrt(5)) * steps, np.sqrt(1 - heights**2)
    depths = _INNERMOST + (1 - _INNERMOST) * (np.sqrt(2) * steps % 1)
    directions = [reach * np.cos(angles), reach * np.sin(angles), heights]
    points = _CENTER + _SEMI_AXES * (depths * directions).T
    return Dipoles({str(index): point for index, point in enumerate(points)})


def background_covariance(info: mne.Info, ch_names: Sequence[str]) -> np.ndarray | None:
    """Give the covariance that independent sources all over the brain would make.

    It is (n_channels, n_channels), on an arbitrary scale and before any reference or
    projector. It comes from a sphere whatever the head model, so that it depends on
    the sensors alone and rival models share it. It is None if ``info`` does not say
    where the sensors are, which a ready Forward allows.
    """
    try:
        gain = compute_gain(_brain(), info, ch_names).values
    except ValueError:
        return None
    return np.tensordot(gain, gain, ((1, 2), (1, 2)))
