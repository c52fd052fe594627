"""How much data stand behind cross-spectra that were computed elsewhere."""

import numpy as np

from ...inputs.cross_spectra import GivenSpectra
from .spectra import Estimate, blurred_bands, check_band_count

_MAX_DOF = 1e4  # For spectra so smooth that they come from a formula.
_MAX_BANDS = 128
_WIDTHS = np.array([1.0, 3.0, 5.0, 7.0])  # In bins: MNE's Fourier, to its usual tapers.


def weigh_spectra(
    given: GivenSpectra, seconds: np.ndarray | None, bandwidth: float | None
) -> Estimate:
    """Attach degrees of freedom, from each condition's ``seconds`` of data if known.

    What is not known is read from the roughness of the spectra: its size gives the
    samples in a band, and the distance over which it persists gives the bandwidth.
    """
    freqs, n_channels = given.freqs, len(given.names)
    check_band_count(len(freqs), freqs.min(initial=0), freqs.max(initial=0))
    spacing = float(np.median(np.diff(freqs)))
    widths = _WIDTHS if bandwidth is None else np.array([max(bandwidth / spacing, 1.0)])
    # At longer lags the spectrum's own peaks would pass for noise.
    lags = np.arange(1, min(len(freqs) // 4, 3) + 1)
    roughness = np.array(
        [[_roughness(c, int(lag)) for lag in lags] for c in given.data]
    )

    def correlation(lag: np.ndarray) -> np.ndarray:
        return np.maximum(1 - lag / widths[:, None], 0)

    # (n_widths, n_conditions, n_lags): the degrees of freedom that each lag implies.
    expected = 6 - 8 * correlation(lags) + 2 * correlation(2 * lags)
    implied = np.log(expected[:, None] / np.maximum(roughness, 1e-12))
    if seconds is None:
        log_dof = implied[..., 0]
    else:
        log_dof = np.log(seconds * widths[:, None] * spacing)
    best = np.sum((implied - log_dof[..., None]) ** 2, axis=(1, 2)).argmin()
    dof, width = np.minimum(np.exp(log_dof[best]), _MAX_DOF), float(widths[best])
    if bandwidth is None and implied[-1, :, 0].min() > np.log(_MAX_DOF):
        width = 1.0

    stride = int(max(width // 4, np.ceil(len(freqs) / _MAX_BANDS), 1))
    n_bands = len(freqs) // stride
    data = given.data[:, : n_bands * stride]
    data = data.reshape(len(data), n_bands, stride, n_channels, n_channels).mean(axis=2)
    centres = freqs[: n_bands * stride].reshape(n_bands, stride).mean(axis=1)
    if stride > width:
        dof, width = dof * stride / width, stride
    # Samples of a boxcar of that width, a band apart, with partial weight at its ends.
    reach = width / stride / 2
    offsets = np.arange(-np.ceil(reach - 0.5), np.ceil(reach - 0.5) + 1)
    taps = np.clip(reach + 0.5 - abs(offsets), 0, 1)
    bands = blurred_bands(centres, stride * spacing, taps)
    return Estimate(data, bands, np.maximum(dof, n_channels), stride / width)


def _roughness(spectra: np.ndarray, lag: int) -> float:
    """Give the mean squared second difference of log power; 6 / dof if it is white."""
    power = np.log(np.einsum("fii->fi", spectra).real)
    squares = (power[: -2 * lag] - 2 * power[lag:-lag] + power[2 * lag :]) ** 2
    # The median ignores peaks; that of a squared Gaussian is 0.455 of its mean.
    return float(np.median(squares) / 0.455)
