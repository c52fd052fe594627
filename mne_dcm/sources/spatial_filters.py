"""Spatial filters from whitened gains and a whitened covariance."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._checks import check_number
from .lead_field import WEAK_PATTERN, LeadField, relative_gain
from .whitening import RANK_TOLERANCE, leading_signs

# Of the Wiener value: it regularises a dozen sources, and hardly biases a few.
_DAMPING = 0.3

# Filters (n_sources, n_components) and orientations (n_sources, 3).
Filters = tuple[np.ndarray, np.ndarray]


def oriented(gain: np.ndarray, orientations: np.ndarray) -> np.ndarray:
    """Give one column per source."""
    return np.einsum("csx,sx->cs", gain, orientations)


def least_squares_filters(lead_field: LeadField, data_cov: np.ndarray) -> Filters:
    """Orient each source along its largest variance, then invert the lead field."""
    gain = lead_field.gain
    moments = lead_field.whitener @ data_cov @ lead_field.whitener.T
    patterns, strengths, axes = np.linalg.svd(relative_gain(gain), full_matrices=False)
    is_seen = strengths > 1e-6 * strengths[0]
    patterns, strengths, axes = patterns[:, is_seen], strengths[is_seen], axes[is_seen]
    seen = patterns.T @ moments @ patterns
    n_spare = len(moments) - len(seen)
    if n_spare:
        noise = max(np.trace(moments) - np.trace(seen), 0) / n_spare
    else:
        noise = max(np.linalg.eigvalsh(seen)[0], 0)
    # Noise, which the inverse inflates in weak directions, must not pick the axis.
    damping = _DAMPING * noise * gain.shape[1] / np.trace(seen)
    inverse = (axes.T * strengths / (strengths**2 + damping)).reshape(-1, 3, len(seen))
    variances = inverse @ (seen - noise * np.eye(len(seen))) @ inverse.swapaxes(1, 2)
    # Nor may a direction that the sensors cannot see, where the variance is zero.
    visible = inverse @ inverse.swapaxes(1, 2)
    orientations = np.empty((gain.shape[1], 3))
    for index, (variance, reach) in enumerate(zip(variances, visible, strict=True)):
        sizes, basis = np.linalg.eigh(reach)
        basis = basis[:, sizes > RANK_TOLERANCE * sizes[-1]]
        orientations[index] = (
            basis @ np.linalg.eigh(basis.T @ variance @ basis)[1][:, -1]
        )
    orientations *= leading_signs(orientations)[:, None]
    columns = oriented(gain, orientations)
    lengths = np.linalg.norm(columns, axis=0)
    return np.linalg.pinv(columns / lengths, 1e-6) / lengths[:, None], orientations


def lcmv_filters(
    lead_field: LeadField, data_cov: np.ndarray, reg: float, weight_norm: str | None
) -> Filters:
    """Give MNE's scalar LCMV filters, in the orientation of largest power.

    MNE is handed the whitened components as its channels. They have full rank and no
    reference, so it takes any recording, and gives what it would on the sensors.
    """
    reg = check_number("reg", reg, minimum=0)
    gain, whitener = lead_field.gain, lead_field.whitener
    names = [str(index) for index in range(len(gain))]
    info = mne.create_info(names, 1.0, "mag")
    moments = whitener @ data_cov @ whitener.T
    if reg == 0 and np.linalg.cond(moments) > 1 / RANK_TOLERANCE:
        raise ValueError("With reg=0 the data's covariance is singular. Raise reg.")
    _, strengths, axes = np.linalg.svd(gain.swapaxes(0, 1), full_matrices=False)
    ranks = np.sum(strengths > WEAK_PATTERN * strengths[:, :1], axis=1)
    filters, orientations = np.empty(gain.shape[1::-1]), axes[:, 0].copy()
    for rank in np.unique(ranks):
        group = ranks == rank
        columns = gain[:, group]
        if rank == 1:
            columns = oriented(columns, orientations[group])[..., None]
        beamformer = mne.beamformer.make_lcmv(
            info,
            _as_forward(columns, info),
            mne.Covariance(moments, names, [], [], 1, verbose=False),
            # MNE's loading is a share of the mean over channels, empty ones included.
            reg=reg * len(whitener) / whitener.shape[1],
            pick_ori=None if rank == 1 else "max-power",
            rank="full",
            weight_norm=weight_norm,
            reduce_rank=bool(rank == 2),
            verbose=False,
        )
        filters[group] = np.real(beamformer["weights"] @ beamformer["whitener"])
        if rank > 1:
            orientations[group] = np.real(beamformer["max_power_ori"])
    signs = leading_signs(orientations)[:, None]
    return filters * signs, orientations * signs


def _as_forward(gain: np.ndarray, info: mne.Info) -> Any:
    n_channels, n_sources, n_axes = gain.shape
    normals = np.tile([0.0, 0.0, 1.0], (n_sources, 1))
    points = np.zeros((n_sources, 3))
    return mne.Forward(
        info=info,
        src=mne.setup_volume_source_space(
            pos={"rr": points, "nn": normals}, verbose=False
        ),
        sol={
            "data": gain.reshape(n_channels, -1),
            "row_names": list(info["ch_names"]),
            "nrow": n_channels,
            "ncol": n_sources * n_axes,
        },
        sol_grad=None,
        nchan=n_channels,
        nsource=n_sources,
        source_rr=points,
        source_nn=normals if n_axes == 1 else np.tile(np.eye(3), (n_sources, 1)),
        source_ori=FIFF.FIFFV_MNE_FIXED_ORI if n_axes == 1 else FIFF.FIFFV_MNE_FREE_ORI,
        surf_ori=n_axes == 1,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        _orig_sol=gain.reshape(n_channels, -1),
    )


def orthogonalizer(source_cov: np.ndarray) -> np.ndarray:
    """Give the mixing that mne-connectivity's symmetric correction applies to data.

    The correction depends on the data only through their covariance, so a square root
    of that stands in for them.
    """
    from mne_connectivity import symmetric_orth

    spread = np.sqrt(np.diag(source_cov))
    correlation = source_cov / np.outer(spread, spread)
    if np.linalg.eigvalsh(correlation)[0] < RANK_TOLERANCE:
        raise ValueError(
            "Leakage cannot be corrected, as some sources are exact mixtures of the "
            "others. Use fewer sources, or move them further apart."
        )
    root = spread[:, None] * np.linalg.cholesky(correlation) / spread.max()
    corrected = symmetric_orth(root, n_iter=5000, tol=1e-12, verbose=False)
    return np.linalg.solve(root.T, corrected.T).T
