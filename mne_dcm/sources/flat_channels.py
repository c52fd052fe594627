"""Dead channels, told from a reference electrode, which is rightly flat."""

from collections.abc import Sequence

import mne
import numpy as np

from .whitening import channel_types

_N_NEIGHBORS = 4
_MIN_ELECTRODES = 8
# How many times its neighbours' variance about the interpolated field a reference may
# have, where none was declared and where one was.
_ROUGHNESS = (4.0, 40.0)


def check_flat_channels(
    info: mne.Info, ch_names: Sequence[str], data_cov: np.ndarray
) -> None:
    """Refuse flat channels, except one electrode that behaves as the reference."""
    types, variances = channel_types(info, ch_names), np.diag(data_cov)
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    for kind in np.unique(types):
        rows = np.flatnonzero(types == kind)
        flat = np.flatnonzero(variances[rows] <= 1e-20 * variances[rows].max())
        if not len(flat):
            continue
        problem = f"The channel {ch_names[int(rows[flat[-1]])]!r} is flat"
        if len(flat) > (kind == "eeg"):
            raise ValueError(
                f"{problem}, and only one electrode can be the reference. Add dead "
                "channels to info['bads']."
            )
        points = np.array([places[ch_names[row]] for row in rows.tolist()])
        limit = _ROUGHNESS[bool(info["custom_ref_applied"])]
        if _is_disconnected(flat[0], points, data_cov[np.ix_(rows, rows)], limit):
            raise ValueError(
                f"{problem}, and does not behave as a reference electrode. Add it to "
                "info['bads'], which is safe for a true reference too."
            )


def _is_disconnected(
    index: int, points: np.ndarray, cov: np.ndarray, limit: float
) -> bool:
    is_placed = np.isfinite(points).all() and points.any(axis=1).all()
    if len(points) < _MIN_ELECTRODES or not is_placed:
        return False
    others = np.delete(np.arange(len(points)), index)
    gaps = np.linalg.norm(points[others] - points[index], axis=1)
    around = _roughness(points[others], cov[np.ix_(others, others)])
    usual = np.median(around[np.argsort(gaps)[:_N_NEIGHBORS]])
    # The field fades smoothly towards a reference, whose own noise is in every channel.
    is_outlier = _roughness(points, cov)[index] > limit * usual
    return bool(is_outlier or cov.mean() < 0.1 * usual)


def _roughness(points: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Give each electrode's variance about a spline through all the others."""
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    system = np.pad(distances, (0, 1), constant_values=1.0)
    system[-1, -1] = 0
    inverse = np.linalg.pinv(system, hermitian=True)[:-1, :-1]
    residuals = inverse / np.diag(inverse)[:, None]
    return np.sum(residuals @ cov * residuals, axis=1)
