"""Estimators of cross-spectra, each with the number of samples that it is worth."""

from dataclasses import dataclass

import mne
import numpy as np

from ...inputs import Signals
from ...inputs.breaks import piece_length
from ...inputs.cross_spectra import GivenSpectra
from .coherence import auto_spectra
from .model import Bands

DEFAULT_BANDWIDTH = 2.0  # Hz
_MIN_BANDS = 4
_MIN_BLOCKS, _MAX_BLOCKS = 12, 48
_MAX_DOF = 1e4  # For spectra so smooth that they come from a formula.
_MAX_BANDS = 128
_WIDTHS = np.array([1.0, 3.0, 5.0, 7.0])  # In bins: MNE's Fourier, to its usual tapers.


@dataclass(frozen=True)
class Estimate:
    """One-sided densities, (n_conditions, n_bands, n_channels, n_channels).

    ``dof`` counts the complex samples in a band, per condition. Bands overlap, so
    each is worth only ``weight`` of an independent one. ``deviations`` shows how the
    estimate varies: per condition, (n_blocks, n_bands, n_channels, n_channels) whose
    products add up to its covariance. It is None where the segments are too few.
    """

    data: np.ndarray
    bands: Bands
    dof: np.ndarray
    weight: float
    deviations: list[np.ndarray] | None = None


def cut_segments(signals: Signals, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """Give detrended segments, (n, n_signals, n_times), and the condition of each.

    Long epochs are cut to about three tapers' length, which keeps the cost linear.
    """
    spans = signals.spans or [(0, len(signals.times))]
    sizes = np.diff(spans).ravel()
    length = _segment_length(sizes, signals.sfreq / bandwidth)
    starts = [
        s for start, stop in spans for s in range(start, stop - length + 1, length)
    ]
    segments = np.concatenate([signals.data[..., s : s + length] for s in starts])
    segments -= segments.mean(axis=-1, keepdims=True)
    ramp = np.arange(length) - (length - 1) / 2
    segments -= (segments @ ramp / (ramp @ ramp))[..., None] * ramp
    return segments, np.tile(signals.conditions.index, len(starts))


def _segment_length(sizes: np.ndarray, unit: float) -> int:
    """Choose a length for spans of these sizes; ``unit`` is one over the bandwidth."""
    longest = int(sizes.max())
    usual = longest // max(int(longest / (4 * unit) + 0.01), 1)
    # Between many annotations, few spans may be as long as that.
    return piece_length(sizes, int(np.ceil(2 * unit)), usual)


def band_covariance(
    segments: np.ndarray, sfreq: float, fmin: float, fmax: float
) -> np.ndarray:
    """Give the covariance of the part of the segments that lies in a band."""
    n_times = segments.shape[-1]
    freqs = np.fft.rfftfreq(n_times, 1 / sfreq)
    first, last = np.searchsorted(freqs, [fmin, fmax])
    taper = _sine_tapers(n_times, 1)[0]
    covariance = np.zeros((segments.shape[1],) * 2)
    for segment in segments:
        parts = np.fft.rfft(segment * taper)[:, first : last + 1].copy().view(float)
        covariance += parts @ parts.T
    return 2 * covariance / (n_times * len(segments))


def _sine_tapers(n_times: int, n_tapers: int) -> np.ndarray:
    angles = np.pi * (np.arange(n_times) + 0.5) / n_times
    return np.sqrt(2 / n_times) * np.sin(np.arange(1, n_tapers + 1)[:, None] * angles)


def _band_centres(fmin: float, fmax: float, step: float) -> np.ndarray:
    freqs = fmin + step * np.arange(int((fmax - fmin) / step + 1e-9) + 1)
    _check_band_count(len(freqs), fmin, fmax)
    return freqs


def _check_band_count(n_bands: int, fmin: float, fmax: float) -> None:
    """Refuse a range that holds too few bands to show the shape of a spectrum."""
    if n_bands < _MIN_BANDS:
        raise ValueError(
            f"Too few samples of the spectrum: {n_bands} between {fmin:g} and {fmax:g} "
            f"Hz, where {_MIN_BANDS} are needed. Widen the band or use longer epochs."
        )


def blurred_bands(freqs: np.ndarray, spacing: float, taps: np.ndarray) -> Bands:
    """Give bands that weigh ``taps``, ``spacing`` Hz apart, around their centres."""
    offsets = spacing * (np.arange(len(taps)) - (len(taps) - 1) / 2)
    grid, columns = np.unique(
        np.round(abs(freqs[:, None] + offsets), 6), return_inverse=True
    )
    window = np.zeros((len(freqs), len(grid)))
    rows = np.arange(len(freqs))[:, None]
    np.add.at(window, (rows, columns.reshape(len(freqs), -1)), taps / taps.sum())
    return Bands(freqs, grid, window)


def multitaper(
    segments: np.ndarray,
    index: np.ndarray,
    sfreq: float,
    band: tuple[float, float],
    bandwidth: float,
) -> Estimate:
    """Average over segments and sine tapers, in bands half a bandwidth apart.

    Sine tapers fall to zero at their ends. Slepian tapers do not, and leak a peak's
    power into bands that are a thousand times weaker.
    """
    _, n_signals, n_times = segments.shape
    duration, counts = n_times / sfreq, np.bincount(index)
    # A matrix needs more samples than it has rows, even in the smallest condition.
    n_tapers = max(round(bandwidth * duration) - 1, n_signals // counts.min() + 1)
    half_width = (n_tapers + 1) / (2 * duration)
    if half_width > 1.05 * band[0] or n_tapers >= n_times // 2:
        raise ValueError(
            f"Too few samples: {counts.min()} epoch(s) of {duration:.3g} s in a "
            f"condition, with bandwidth={bandwidth:g}, blur the spectrum by "
            f"{half_width:.3g} Hz each way, past fmin={band[0]:g}. Use more or longer "
            "epochs, or raise fmin."
        )
    step = 2.0 ** np.round(np.log2(half_width))
    freqs = _band_centres(*band, step)
    tapers, times = _sine_tapers(n_times, n_tapers), np.arange(n_times) / sfreq

    def waves(at: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * times[:, None] * at)

    basis = (tapers.T[:, None] * waves(freqs)[..., None]).reshape(n_times, -1)
    basis = np.ascontiguousarray(basis).view(float)
    coefficients = (segments.reshape(-1, n_times) @ basis).view(complex)
    coefficients = coefficients.reshape(len(segments), n_signals, len(freqs), n_tapers)
    data = np.empty((len(counts), len(freqs), n_signals, n_signals), dtype=complex)
    for condition, spectra in enumerate(data):
        samples = coefficients[index == condition].transpose(2, 1, 0, 3)
        samples = samples.reshape(len(freqs), n_signals, -1)
        spectra[:] = samples @ samples.conj().mT * (2 / sfreq / samples.shape[-1])

    # For a locally white spectrum, bands correlate as their shifted tapers overlap.
    products = (tapers[:, None] * tapers).reshape(-1, n_times)
    overlaps = np.sum(abs(products @ waves(step * np.arange(1, 5))) ** 2) / n_tapers
    reach = int(np.ceil(2 * half_width / step - 0.05))
    offsets = step / 2 * np.arange(-reach, reach + 1)
    taps = np.sum(abs(tapers @ waves(offsets)) ** 2, axis=0)
    bands = blurred_bands(freqs, step / 2, taps)
    deviations = None
    if counts.min() >= _MIN_BLOCKS:
        deviations = [
            _block_deviations(coefficients[index == condition], spectra, 2 / sfreq)
            for condition, spectra in enumerate(data)
        ]
    dof, weight = counts * float(n_tapers), 1 / (1 + 2 * overlaps)
    return Estimate(data, bands, dof, weight, deviations)


def _block_deviations(
    coefficients: np.ndarray, spectra: np.ndarray, scale: float
) -> np.ndarray:
    """Give what each run of segments adds to ``spectra`` beyond its share."""
    n_segments, n_signals, n_bands, n_tapers = coefficients.shape
    blocks = np.array_split(coefficients, min(n_segments, _MAX_BLOCKS))
    deviations = np.empty((len(blocks), *spectra.shape), dtype=complex)
    for block, deviation in zip(blocks, deviations, strict=True):
        samples = block.transpose(2, 1, 0, 3).reshape(n_bands, n_signals, -1)
        total = scale / n_tapers * samples @ samples.conj().mT
        deviation[:] = (total - len(block) * spectra) / n_segments
    return deviations * np.sqrt(len(blocks) / (len(blocks) - 1))


def autoregressive(
    segments: np.ndarray,
    index: np.ndarray,
    sfreq: float,
    band: tuple[float, float],
    bandwidth: float,
    order: int,
) -> Estimate:
    """Take the spectrum of a vector autoregression, fitted by least squares.

    The data are first resampled to 2.5 times ``fmax``, so that the lags span the same
    time whatever the recording's rate.
    """
    _, n_signals, n_times = segments.shape
    duration, counts = n_times / sfreq, np.bincount(index)
    rate = min(sfreq, 2.5 * band[1])
    if rate < sfreq:
        segments = mne.filter.resample(
            segments, down=sfreq / rate, npad="auto", verbose=False
        )
    n_rows = counts.min() * (segments.shape[-1] - order)
    if n_rows < 3 * order * n_signals:
        raise ValueError(
            f"Too few samples ({max(n_rows, 0)} in a condition) for {order} lags of "
            f"{n_signals} channels. Lower var_order or use spectrum='multitaper'."
        )
    scales = segments.std(axis=(0, 2))
    freqs = _band_centres(*band, bandwidth / 2)
    lags = np.exp(-2j * np.pi * freqs[:, None] * np.arange(order, 0, -1) / rate)
    data = []
    for condition in range(len(counts)):
        scaled = segments[index == condition] / scales[:, None]
        rows = np.lib.stride_tricks.sliding_window_view(scaled, order + 1, axis=-1)
        rows = rows.transpose(0, 2, 3, 1).reshape(-1, (order + 1) * n_signals)
        past, present = rows[:, :-n_signals], rows[:, -n_signals:]
        weights = np.linalg.lstsq(past.T @ past, past.T @ present)[0]
        errors = present - past @ weights
        noise = errors.T @ errors / (len(errors) - past.shape[1])
        feedback = np.einsum("fl,lji->fij", lags, weights.reshape(order, n_signals, -1))
        transfer = scales[:, None] * np.linalg.inv(np.eye(n_signals) - feedback)
        data.append(2 / rate * transfer @ noise @ transfer.conj().mT)
    # A recording holds one complex sample per second and hertz, however it is smoothed.
    worth = counts * duration * bandwidth / 2
    weight = min(1.0, worth.min() / (n_signals + 1))
    bands = blurred_bands(freqs, 0.0, np.ones(1))
    return Estimate(np.array(data), bands, worth / weight, weight)


def weigh_spectra(
    given: GivenSpectra, seconds: np.ndarray | None, bandwidth: float | None
) -> Estimate:
    """Give spectra from elsewhere degrees of freedom, from ``seconds`` if known.

    ``seconds`` is the length of each condition's data. What is not known is read from
    the roughness of the spectra: its size gives the samples in a band, and the distance
    over which it persists gives the bandwidth.
    """
    freqs, n_channels = given.freqs, len(given.names)
    _check_band_count(len(freqs), freqs.min(initial=0), freqs.max(initial=0))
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
    # Spectra with no roughness show no bandwidth. They are taken as not blurred, but
    # known seconds are worth one complex sample per hertz, and no more.
    is_smooth = bandwidth is None and implied[-1, :, 0].min() > np.log(_MAX_DOF)
    if is_smooth and seconds is None:
        width = 1.0

    stride = int(max(width // 4, np.ceil(len(freqs) / _MAX_BANDS), 1))
    n_bands = len(freqs) // stride
    data = given.data[:, : n_bands * stride]
    data = data.reshape(len(data), n_bands, stride, n_channels, n_channels).mean(axis=2)
    centres = freqs[: n_bands * stride].reshape(n_bands, stride).mean(axis=1)
    if stride > width:
        dof, width = dof * stride / width, stride
    # Samples of a boxcar of that width, a band apart, with partial weight at its ends.
    reach = 0.5 if is_smooth else width / stride / 2
    offsets = np.arange(-np.ceil(reach - 0.5), np.ceil(reach - 0.5) + 1)
    taps = np.clip(reach + 0.5 - abs(offsets), 0, 1)
    bands = blurred_bands(centres, stride * spacing, taps)
    # A matrix needs as many samples as it has rows, and is then worth less.
    shortfall = max(n_channels / dof.min(), 1.0)
    return Estimate(data, bands, dof * shortfall, stride / width / shortfall)


def _roughness(spectra: np.ndarray, lag: int) -> float:
    """Give the mean squared second difference of log power; 6 / dof if it is white."""
    power = np.log(auto_spectra(spectra))
    squares = (power[: -2 * lag] - 2 * power[lag:-lag] + power[2 * lag :]) ** 2
    # The median ignores peaks; that of a squared Gaussian is 0.455 of its mean.
    return float(np.median(squares) / 0.455)
