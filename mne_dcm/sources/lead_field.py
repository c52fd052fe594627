"""The gain of the sources in the space where the data are analysed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import mne
import numpy as np

from .._checks import check_integer
from .._saveable import saveable
from ..models.geometry import Geometry
from .dipoles import Dipoles, check_dipoles
from .flat_channels import check_flat_channels
from .forward import compute_gain
from .whitening import RANK_TOLERANCE, leading_signs, make_whitener

# A pattern that takes a source 100 times the usual strength is not worth modelling.
WEAK_PATTERN = 1e-2
_SILENT = 1e-3
_SAME_PATTERNS = 0.98
# The weight of the background in the choice of modes, where the data have one.
_BACKGROUND_WEIGHT = 0.25
_MOST_OF_BACKGROUND = 0.99


@saveable
@dataclass
class LeadField:
    """Whitened gains, with the maps between channels and whitened components.

    ``whitener @ data`` follows ``gain`` whatever the data's reference and projectors.

    Attributes
    ----------
    ch_names, source_names : list of str
        The channels and the sources, in the order of the arrays.
    whitener : ndarray, shape (n_components, n_channels)
        From channels to components.
    colorer : ndarray, shape (n_channels, n_components)
        From components back to the data's own units and reference.
    gain : ndarray, shape (n_components, n_sources, 3)
        The components per A·m along the axes of the head frame.
    warnings : list of str
        What the user must be told.
    geometry : Geometry
        The components of patches' modes, and of sources away from their positions.
    """

    ch_names: list[str]
    source_names: list[str]
    whitener: np.ndarray
    colorer: np.ndarray
    gain: np.ndarray
    warnings: list[str]
    geometry: Geometry = Geometry()

    def within_gains(self, n_least: int) -> "LeadField":
        """Drop the patterns that no source makes, unless under ``n_least`` remain."""
        span, strengths, _ = np.linalg.svd(
            relative_gain(self.gain), full_matrices=False
        )
        span = span[:, strengths > WEAK_PATTERN * strengths[0]]
        return self._in_modes(span) if span.shape[1] >= n_least else self

    def leading_modes(
        self,
        data_cov: np.ndarray,
        n_modes: int | None,
        background: np.ndarray | None = None,
    ) -> "LeadField":
        """Keep the modes of largest variance, whichever sources the model names.

        Parameters
        ----------
        data_cov : ndarray, shape (n_channels, n_channels)
            The data's second moments.
        n_modes : int | None
            The most to keep. There are fewer if the data have no variance in some.
            None keeps as many as hold 99% of ``background``, or without that all.
        background : ndarray, shape (n_channels, n_channels) | None
            The covariance of sources all over the brain, on any scale. The modes that
            the data leave to spare then go to the patterns that a brain makes most.
            Those show a misplaced or extended source; chance peaks of noise do not.

        Returns
        -------
        LeadField
            Its components are orthonormal in whitened space, by falling variance.
        """
        if n_modes is not None:
            n_modes = check_integer("n_modes", n_modes)
        moments = self.whitener @ np.real(data_cov) @ self.whitener.T
        weighted = moments / np.trace(moments)
        if background is not None:
            usual = self.whitener @ background @ self.whitener.T
            usual /= np.trace(usual)
            weighted += _BACKGROUND_WEIGHT * usual
            if n_modes is None:
                shares = np.linalg.eigvalsh(usual)[::-1].cumsum()
                n_modes = 1 + int(np.count_nonzero(shares < _MOST_OF_BACKGROUND))
        span = np.linalg.eigh(weighted)[1][:, ::-1][:, :n_modes]
        variances, axes = np.linalg.eigh(span.T @ moments @ span)
        is_used = variances > RANK_TOLERANCE * variances[-1]
        modes = (span @ axes[:, is_used])[:, ::-1]
        # A filter's largest weight depends on no order or reference of the channels.
        modes = modes * leading_signs(modes.T @ self.whitener)
        return self._in_modes(modes)

    def _in_modes(self, modes: np.ndarray) -> "LeadField":
        return replace(
            self,
            whitener=modes.T @ self.whitener,
            colorer=self.colorer @ modes,
            gain=np.tensordot(modes.T, self.gain, 1),
            warnings=list(self.warnings),
            geometry=self.geometry.mapped(modes.T),
        )


def make_lead_field(
    dipoles: Dipoles,
    info: mne.Info,
    ch_names: Sequence[str],
    *,
    noise_cov: Any = None,
    data_cov: np.ndarray | None = None,
) -> LeadField:
    """Compute the lead field of some channels, treated as their data were.

    ``info`` is the whole recording's. ``data_cov``, the (n_channels, n_channels)
    second moments of the data, reveals lost rank and the data's reference, and sets
    the scale of each channel type where there is no ``noise_cov``. Points of a grid
    that fall outside the head model are left out of ``source_names``.
    """
    raw = compute_gain(check_dipoles(dipoles), info, ch_names)
    moments = None if data_cov is None else np.real(data_cov)
    whitener, colorer = make_whitener(info, ch_names, noise_cov, moments)
    gain = np.tensordot(whitener, raw.values, 1)
    names = [dipoles.names[index] for index in raw.inside]
    warnings = raw.warnings
    if moments is not None:
        check_flat_channels(info, ch_names, moments)
    if dipoles._vertices is None:
        warnings += _visibility_warnings(gain, names)
    else:
        sizes = np.linalg.norm(gain, axis=(0, 2))
        is_seen = sizes > _SILENT * np.median(sizes[sizes > 0])
        gain, names = gain[:, is_seen], list(compress(names, is_seen))
    geometry = raw.geometry.mapped(whitener)
    return LeadField(list(ch_names), names, whitener, colorer, gain, warnings, geometry)


def relative_gain(gain: np.ndarray) -> np.ndarray:
    """Give (n_components, 3 n_sources), with each source's gain of unit norm."""
    return (gain / np.linalg.norm(gain, axis=(0, 2))[:, None]).reshape(len(gain), -1)


def _visibility_warnings(gain: np.ndarray, names: list[str]) -> list[str]:
    """Name the sources that the sensors cannot see or cannot tell apart."""
    patterns, strengths, _ = np.linalg.svd(gain.swapaxes(0, 1), full_matrices=False)
    peaks = strengths[:, 0]
    if not peaks.min() > _SILENT * peaks.max():
        raise ValueError(
            f"The sensors cannot see the source {names[peaks.argmin()]!r}: it is at "
            "the centre of a MEG sphere, or outside the Forward's head. Move it."
        )
    is_seen = strengths > WEAK_PATTERN * peaks[:, None]
    patterns, ranks = patterns * is_seen[:, None], is_seen.sum(axis=1)
    # The mean squared cosine of the angles between two sources' spaces of patterns.
    cosines = np.tensordot(patterns, patterns, (1, 1))
    overlap = np.sum(cosines**2, axis=(1, 3)) / np.minimum.outer(ranks, ranks)
    pairs = [
        f"{names[first]!r} from {names[second]!r}"
        for first, second in np.argwhere(np.triu(overlap, 1) > _SAME_PATTERNS)
    ]
    if len(names) > len(gain):
        return [
            f"The lead field cannot tell {len(names)} sources apart with {len(gain)} "
            "independent channels. Use fewer sources or more channels."
        ]
    if pairs:
        return [
            f"The lead field cannot tell apart {', '.join(pairs[:5])}: their sensor "
            "patterns are almost the same. Merge them, or move them further apart."
        ]
    return []
