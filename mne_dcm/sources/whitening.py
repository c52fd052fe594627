"""One linear map that treats data and gains alike, whatever was done to the data."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

# The noise that MNE assumes when it knows none, in T, T/m and V.
_USUAL_NOISE = {"mag": 20e-15, "grad": 5e-13, "eeg": 0.2e-6}
# Variances below this share of the largest are rounding error, in single precision too.
RANK_TOLERANCE = 1e-10
_RANK_GAP = 1e3


def channel_types(info: mne.Info, ch_names: Sequence[str]) -> np.ndarray:
    """Give the type of each named channel."""
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    return np.array([types[name] for name in ch_names])


def projector_vectors(projs: Sequence[Any], ch_names: Sequence[str]) -> np.ndarray:
    """Give the projectors' vectors, active or not, as columns over ``ch_names``."""
    rows = {name: row for row, name in enumerate(ch_names)}
    columns = [np.empty((len(rows), 0))]
    for proj in projs:
        vectors = np.zeros((len(rows), proj["data"]["nrow"]))
        for name, values in zip(
            proj["data"]["col_names"], proj["data"]["data"].T, strict=True
        ):
            if name in rows:
                vectors[rows[name]] = values
        columns.append(vectors)
    return np.hstack(columns)


def complement(vectors: np.ndarray) -> np.ndarray:
    """Give orthonormal columns that span all that is orthogonal to ``vectors``."""
    lengths = np.linalg.norm(vectors, axis=0)
    if not lengths.any():
        return np.eye(len(vectors))
    basis, values, _ = np.linalg.svd(vectors[:, lengths > 0] / lengths[lengths > 0])
    return basis[:, np.count_nonzero(values > 1e-4 * values[0]) :]


def type_scales(
    info: mne.Info, ch_names: Sequence[str], data_cov: np.ndarray | None
) -> np.ndarray:
    """Give each channel the RMS of its type, after projectors and average reference."""
    types = channel_types(info, ch_names)
    scales = np.array([_USUAL_NOISE[kind] for kind in types])
    if data_cov is None:
        return scales
    removed = np.column_stack(
        [projector_vectors(info["projs"], ch_names), types == "eeg"]
    )
    for kind in np.unique(types):
        rows = np.flatnonzero(types == kind)
        kept, block = complement(removed[rows]), data_cov[np.ix_(rows, rows)]
        power = np.sum(kept * (block @ kept))
        if not power > 1e-14 * np.trace(block):
            raise ValueError(
                f"The {len(rows)} {kind} channels hold no signal once the reference "
                "and projectors are removed. Use more channels, or leave these out."
            )
        scales[rows] = np.sqrt(power / len(rows))
    return scales


def make_whitener(
    info: mne.Info, ch_names: Sequence[str], noise_cov: Any, data_cov: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the whitener (n_components, n_channels) and a right inverse of it.

    The whitener is blind to the EEG's common mode and to each projector's vectors.
    A reference or projector, applied in any order or not at all, changes the data
    only along those, so whitened data always match the whitened raw gain.
    """
    is_eeg = channel_types(info, ch_names) == "eeg"
    projs, noise = list(info["projs"]), None
    if noise_cov is not None:
        noise = covariance_matrix(noise_cov, ch_names, "noise_cov")
        projs += noise_cov["projs"]
    scales = type_scales(info, ch_names, data_cov)
    removed = np.column_stack([projector_vectors(projs, ch_names), is_eeg])
    whiteners, colorers = [], []
    for rows in filter(len, (np.flatnonzero(~is_eeg), np.flatnonzero(is_eeg))):
        block, scale = np.ix_(rows, rows), scales[rows, None]
        basis = complement(removed[rows] / scale)
        if data_cov is not None:
            basis = _occupied(basis, data_cov[block] / (scale * scale.T))
        spread = np.ones(basis.shape[1])
        if noise is not None and len(spread):
            scaled = noise[block] / (scale * scale.T)
            variances, axes = np.linalg.eigh(basis.T @ scaled @ basis)
            is_kept = variances > RANK_TOLERANCE * max(variances[-1], 0)
            basis, spread = basis @ axes[:, is_kept], np.sqrt(variances[is_kept])
        if not len(spread):
            raise ValueError(
                f"Nothing is left of {len(rows)} channels, such as "
                f"{ch_names[rows[0]]!r}, after the reference, projectors and "
                "noise_cov. Use more channels, and check noise_cov."
            )
        whiteners.append(np.zeros((len(spread), len(ch_names))))
        colorers.append(np.zeros((len(ch_names), len(spread))))
        whiteners[-1][:, rows] = (basis / spread / scale).T
        colorers[-1][rows] = basis * spread * scale
    whitener, colorer = np.vstack(whiteners), np.hstack(colorers)
    if data_cov is not None:
        # Regress what the whitener cannot see on what it can: this restores the
        # data's own reference.
        cross = data_cov @ whitener.T
        whitened = whitener @ cross
        inverse = np.linalg.pinv(whitened, RANK_TOLERANCE, hermitian=True)
        colorer += (cross - colorer @ whitened) @ inverse
    return whitener, colorer


def _occupied(basis: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Drop the directions that ICA, SSS or interpolation have emptied."""
    variances, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    n_empty = np.count_nonzero(variances <= RANK_TOLERANCE * variances.max(initial=0))
    # A very low rank is that of a few noiseless sources, and a rank with no gap that
    # of smooth or short data. Neither says that the sensors cannot record the rest.
    is_ample = len(variances) - n_empty >= min(len(variances) / 2, 32)
    if n_empty and is_ample and variances[n_empty] > _RANK_GAP * variances[n_empty - 1]:
        return basis @ axes[:, n_empty:]
    return basis


def covariance_matrix(cov: Any, ch_names: Sequence[str], name: str) -> np.ndarray:
    """Give an ``mne.Covariance`` as a square array in the order of ``ch_names``."""
    if not isinstance(cov, mne.Covariance):
        raise TypeError(
            f"{name} must be an mne.Covariance; got a {type(cov).__name__}."
        )
    rows = {ch: row for row, ch in enumerate(cov.ch_names) if ch not in cov["bads"]}
    for ch_name in ch_names:
        if ch_name not in rows:
            raise ValueError(
                f"{name} lacks the channel {ch_name!r}, or marks it bad. Add the "
                "channel to info['bads'], or leave it out with picks."
            )
    order = [rows[ch_name] for ch_name in ch_names]
    matrix = (np.diag(cov.data) if cov["diag"] else cov.data)[np.ix_(order, order)]
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinite values. Compute it again.")
    return matrix.astype(float)


def leading_signs(rows: np.ndarray) -> np.ndarray:
    """Give the sign of each row's largest entry; the first of those that tie."""
    sizes = np.abs(rows)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=1, keepdims=True), axis=1)
    return np.where(rows[np.arange(len(rows)), leading] < 0, -1.0, 1.0)
