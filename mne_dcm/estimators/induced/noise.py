"""The errors of averaged power, and the transform that makes them independent.

The likelihood does not see the samples of the window. It sees their cosine coefficients
up to 20 Hz, and at most 128 of them, so their number does not depend on the sampling
rate. Wavelets correlate the errors over time and frequency in a known way, and the
observer whitens that away. They also blur the response, so the prediction gets the same
blur. The likelihood then integrates out the level of the errors and their covariance
between sources.

A narrow rhythm swells and fades more slowly than the wavelets alone would make it,
which adds slow errors. With 16 trials or more, differences between trials of one
condition measure that excess for each source and mode. For averages and for fewer
trials, it follows from each source's mean spectrum (see ``rhythms``): the wavelets'
blur is undone, and the errors are taken to be those of a Gaussian signal with that
spectrum.

If the noise of a TFR is not that of its stated wavelets, the errors are instead
autoregressive, and the prediction is not blurred.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from scipy.special import spence

from ...inference.serial import noise_spectra
from .kernels import Blur
from .model import Observer
from .rhythms import Rhythms

_FASTEST = 20.0  # Hz; the response to an input of 32 ms has nothing faster.
_MAX_COSINES = 128  # It keeps the cost of long windows in proportion to their length.
_WEAKEST = 0.02  # Directions with less noise, relative to the most, hold no signal.
_SMOOTHING = 0.35  # The SD, in log frequency, over which the trials' noise is pooled.
_LEAST_NOISE = 0.3  # In any direction, relative to what the wavelets would give.
_MAX_MISMATCH = 0.6  # The SD of the log ratio of observed to expected noise.
_MAX_BREADTH = 0.6  # The log ratio of its breadth in frequency to that expected.


@dataclass(frozen=True)
class Wavelets:
    """Morlet wavelets, by frequency and the SD in s of their envelope.

    ``is_log`` is for a mean of log power, whose errors are rougher than those of mean
    power or its log. ``levels`` scales the errors at each frequency.
    """

    freqs: np.ndarray
    sds: np.ndarray
    is_log: bool
    levels: np.ndarray

    def covariance(self, row: int, lags: np.ndarray) -> np.ndarray:
        """Give that of one frequency with all, (n_freqs, n_lags), for white noise."""
        total = self.sds**2 + self.sds[row] ** 2
        product = self.sds * self.sds[row]
        apart = 2 * np.pi * (self.freqs - self.freqs[row]) * product
        peak = 2 * product / total * np.exp(-(apart**2) / total)
        # The squared correlation of the coefficients is that of their powers, and its
        # dilogarithm is the covariance of their logs.
        shared = peak[:, None] * np.exp(-(lags**2) / total[:, None])
        if self.is_log:
            _take_dilogarithm(shared)
        return shared * (self.levels * self.levels[row])[:, None]

    def covariances(self, lags: np.ndarray) -> np.ndarray:
        """Give that of all frequencies, (n_freqs, n_freqs, n_lags)."""
        return np.array([self.covariance(row, lags) for row in range(len(self.freqs))])

    def autocovariances(self, lags: np.ndarray) -> np.ndarray:
        """Give that of each frequency with itself, (n_freqs, n_lags), at level one."""
        own = np.exp(-((lags / self.sds[:, None]) ** 2) / 2)
        return spence(1 - own) if self.is_log else own

    def spectra(
        self, modes: np.ndarray, n_times: int, sfreq: float, n_cosines: int
    ) -> np.ndarray:
        """Give the covariance of the modes in each cosine of a window."""
        lags = np.arange(min(int(5 * self.sds.max() * sfreq) + 2, n_times))
        covariance = np.zeros((modes.shape[1], modes.shape[1], len(lags)))
        for row, mode in enumerate(modes):
            with_all = modes.T @ self.covariance(row, lags / sfreq)
            covariance += mode[:, None, None] * with_all
        return np.moveaxis(covariance @ _overlaps(lags, n_times, n_cosines), 2, 0)


@dataclass(frozen=True)
class _RhythmWavelets(Wavelets):
    """The errors of signals with these spectra, on average over the sources."""

    rhythms: Rhythms

    def covariances(self, lags: np.ndarray) -> np.ndarray:
        sources = range(self.rhythms.log_power.shape[1])
        total = sum(self.of_source(source, lags) for source in sources)
        return np.asarray(total) / len(sources)

    def autocovariances(self, lags: np.ndarray) -> np.ndarray:
        return self.covariances(lags).diagonal().T

    def of_source(self, source: int, lags: np.ndarray) -> np.ndarray:
        """Give one source's, (n_freqs, n_freqs, n_lags), in the mean of recordings."""
        total = np.zeros((len(self.freqs), len(self.freqs), len(lags)))
        for recording in range(len(self.rhythms.log_power)):
            shared = self.rhythms.coherences(recording, source, lags)
            if self.is_log:
                _take_dilogarithm(shared)
            total += shared
        return total / len(self.rhythms.log_power)

    def source_spectra(
        self, modes: np.ndarray, n_times: int, sfreq: float, n_cosines: int
    ) -> np.ndarray:
        """Give the modes' covariance, (n_cosines, n_sources, n_modes, n_modes)."""
        lags = self.rhythms.lags(n_times, sfreq)
        covariance = [
            np.tensordot(modes.T, modes.T @ self.of_source(source, lags / sfreq), 1)
            for source in range(self.rhythms.log_power.shape[1])
        ]
        return np.moveaxis(covariance @ _overlaps(lags, n_times, n_cosines), 3, 0)


def _with_rhythms(wavelets: Wavelets, rhythms: Rhythms) -> _RhythmWavelets:
    return _RhythmWavelets(**vars(wavelets), rhythms=rhythms)


def _take_dilogarithm(shared: np.ndarray) -> None:
    is_large = shared > 1e-3
    shared[is_large] = spence(np.maximum(1 - shared[is_large], 0.0))


def _overlaps(lags: np.ndarray, n_times: int, n_cosines: int) -> np.ndarray:
    """Give each unit cosine's product with itself at plus and minus each lag."""
    angles = np.pi * np.arange(1, n_cosines) / n_times
    phases, shares = np.outer(lags, angles), 1 - lags[:, None] / n_times
    waves = shares * np.cos(phases) - np.sin(phases) / (n_times * np.sin(angles))
    return np.hstack([shares, waves]) * np.where(lags, 2, 1)[:, None]


def expected_wavelets(
    power: np.ndarray, freqs: np.ndarray, sds: np.ndarray, sfreq: float, is_log: bool
) -> Wavelets:
    """Describe the errors of power, (..., n_freqs, n_times), from known wavelets."""
    wavelets = Wavelets(freqs, sds, is_log, np.ones(len(freqs)))
    if is_log:
        return wavelets
    observed, expected = _row_spectra(power, wavelets, sfreq)
    # The median passes over the few cosines that hold the response.
    levels = [
        np.median(abs(observed[:, row, used]) / np.sqrt(spectrum[used]))
        for row, spectrum in enumerate(expected)
        for used in [spectrum > _WEAKEST * spectrum.max()]
    ]
    return Wavelets(freqs, sds, False, np.array(levels) / (max(levels) or 1.0))


def _row_spectra(
    power: np.ndarray, wavelets: Wavelets, sfreq: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the cosines of each frequency, but the constant, and their variances."""
    n_freqs, n_times = power.shape[-2:]
    n_cosines = min(n_times, int(2 * n_times / sfreq / wavelets.sds.min()) + 2)
    lags = np.arange(min(int(5 * wavelets.sds.max() * sfreq) + 2, n_times))
    own = wavelets.autocovariances(lags / sfreq)
    observed = fft.dct(power.reshape(-1, n_freqs, n_times), norm="ortho")
    expected = own @ _overlaps(lags, n_times, n_cosines)
    return observed[..., 1:n_cosines], expected[:, 1:]


def recognize_wavelets(
    power: np.ndarray,
    freqs: np.ndarray,
    sds: np.ndarray,
    sfreq: float,
    logs: list[bool],
    rhythms: Rhythms | None = None,
) -> Wavelets | None:
    """Tell whether a TFR's errors are as these wavelets make them; None if not.

    A TFR does not record its wavelets, nor whether it was logged before averaging:
    ``logs`` lists what it may have been. Errors that white noise would not give may
    be those of the ``rhythms``.
    """
    white = [Wavelets(freqs, sds, is_log, np.ones(len(freqs))) for is_log in logs]
    rhythmic = [_with_rhythms(one, rhythms) for one in white] if rhythms else []
    for candidates in (white, rhythmic):
        best, least = None, _MAX_MISMATCH
        for one in candidates:
            mismatch = _mismatch(*_row_spectra(power, one, sfreq))
            if mismatch < least and _breadth_error(power, one, sfreq) < _MAX_BREADTH:
                best, least = one.is_log, mismatch
        if best is not None:
            return expected_wavelets(power, freqs, sds, sfreq, best)
    return None


def _mismatch(observed: np.ndarray, expected: np.ndarray) -> float:
    """Measure how the noise's ratio to what is expected changes as that falls off."""
    shares = expected / expected.max(axis=1, keepdims=True)
    ratios = abs(observed) / np.sqrt(np.maximum(expected, 1e-12 * expected.max()))
    used = (shares > 1e-3) & (shares < 0.8)
    used |= ~used.any(axis=1, keepdims=True)
    levels = np.array([np.median(ratios[:, at, row]) for at, row in enumerate(used)])
    if not levels.all():
        return np.inf
    ratios = ratios / levels[:, None]
    cells = np.digitize(shares, [0.01, 0.03, 0.1, 0.3, 0.8])
    cells += 6 * (3 * np.arange(len(shares)) // len(shares))[:, None]
    medians = [
        np.median(ratios[:, used & (cells == at)]) for at in np.unique(cells[used])
    ]
    return float(np.std(2 * np.log(np.maximum(medians, 1e-9))))


def _breadth_error(power: np.ndarray, wavelets: Wavelets, sfreq: float) -> float:
    """Compare the noise's correlation between frequencies with what is expected."""
    n_freqs, n_times = power.shape[-2:]
    lag = max(min(round(wavelets.sds.min() * sfreq), n_times // 4), 1)
    # Second differences hold little of a smooth response.
    rough = power[..., 2 * lag :] - 2 * power[..., lag:-lag] + power[..., : -2 * lag]
    rough = np.moveaxis(rough, -2, 0).reshape(n_freqs, -1)
    lags = np.arange(3) * lag / sfreq
    expected = wavelets.covariances(lags) @ [6, -8, 2]
    breadths = []
    for covariance in (rough @ rough.T, expected):
        sd = np.sqrt(covariance.diagonal())
        near = np.triu(np.tril(covariance / np.outer(sd, sd), 6), -6).sum(axis=1)
        breadths.append([part.mean() for part in np.array_split(near, min(3, n_freqs))])
    ratios = np.divide(breadths[0], breadths[1])
    return float(abs(np.log(np.maximum(ratios, 1e-9))).max())


def build_observer(
    times: np.ndarray,
    sfreq: float,
    modes: np.ndarray,
    wavelets: Wavelets | None,
    level_variance: float,
    noise: np.ndarray,
    states: np.ndarray,
    rhythms: Rhythms | None = None,
) -> tuple[Observer, np.ndarray, np.ndarray]:
    """Give the observer, and its rows' frequencies and possible noise spectra.

    The error of the baseline is constant over time, and multiplies the variance of the
    constant by ``level_variance``; infinity leaves the constant out. ``noise`` holds
    any samples of the errors, (n_samples, n_states, n_times), of the data ``states``.
    Without samples, the errors follow from any ``rhythms``.
    """
    n_times = len(times)
    n_cosines = min(int(2 * np.ptp(times) * _FASTEST + 1e-6) + 1, n_times, _MAX_COSINES)
    orders = np.arange(int(np.isinf(level_variance)), n_cosines)
    cosines = _cosines(orders, n_times) / n_times
    cosines[orders == 0] /= np.sqrt(level_variance)
    freqs = orders * sfreq / (2 * n_times)
    if wavelets is None:
        return Observer(times, cosines), freqs, noise_spectra(freqs)
    spectra = wavelets.spectra(modes, n_times, sfreq, n_cosines)
    variances, directions = np.linalg.eigh(spectra[orders])
    variances /= np.linalg.eigvalsh(spectra[0])[-1]
    kept = variances > _WEAKEST
    whiteners = (
        directions.swapaxes(1, 2) / np.sqrt(np.where(kept, variances, 1))[..., None]
    )
    blur = Blur.of_wavelets(modes, wavelets.sds)
    freqs = np.broadcast_to(freqs[:, None], kept.shape)[kept]
    whiteners, shapes = (whiteners * kept[..., None])[:, None], _excess_spectra(freqs)
    if len(noise):
        # Trials tell the noise better than residuals, which hold any misfit too.
        samples = (noise @ cosines.T).T.reshape(
            len(kept), -1, kept.shape[1], len(noise)
        )
        axes = directions * kept[:, None]
        whiteners = _refine(whiteners @ samples, axes, orders, states) @ whiteners
        shapes = shapes[:1]
    elif rhythms is not None:
        own = _with_rhythms(wavelets, rhythms).source_spectra(
            modes, n_times, sfreq, n_cosines
        )
        left = whiteners @ own[orders] @ whiteners.mT
        # Each source's level is integrated out later; unused directions stay apart.
        usual = np.exp(np.log(np.einsum("csii->cis", left)[kept]).mean(axis=0))
        unused = np.eye(kept.shape[1]) * ~kept[:, None, None]
        whiteners = _inverse_root(left / usual[:, None, None] + unused) @ whiteners
    return Observer(times, cosines, whiteners, kept, blur), freqs, shapes


def _cosines(orders: np.ndarray, n_times: int) -> np.ndarray:
    """Give cosines of unit mean square, (n_orders, n_times)."""
    waves = np.cos(np.pi * np.outer(orders, np.arange(n_times) + 0.5) / n_times)
    return waves * np.where(orders, np.sqrt(2), 1.0)[:, None]


def _response_taper(states: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Give the action on cosines of a smooth taper that follows the response."""
    n_times = states.shape[-1]
    energy = (gaussian_filter1d(states, n_times / 32) ** 2).sum(axis=(0, 1))
    energy, cosines = gaussian_filter1d(energy, n_times / 32), _cosines(orders, n_times)
    return cosines * np.sqrt(energy / energy.mean()) @ cosines.T / n_times


def _refine(
    samples: np.ndarray, axes: np.ndarray, orders: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Give matrices that whiten what the wavelets do not account for.

    A narrow rhythm swells and fades more slowly than wavelets alone would make it, in
    its own source and frequencies, and what counts is the noise during the response.
    ``samples`` is (n_cosines, n_sources, n_modes, n_samples), along each cosine's
    ``axes``, which are zero where they are not in use.
    """
    axes, taper = axes[:, None], _response_taper(states, orders)
    levels = (samples**2).sum(axis=(0, 2, 3)) / np.sum(axes**2)
    tapered = np.tensordot(taper, axes @ samples, 1)
    expected = np.tensordot(taper**2, axes @ axes.swapaxes(2, 3), 1)
    excess = tapered @ tapered.swapaxes(2, 3) / levels[:, None, None] - expected
    places = np.log(orders + 2)
    weights = np.exp(-(((places[:, None] - places) / _SMOOTHING) ** 2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    excess = axes.swapaxes(2, 3) @ np.tensordot(weights, excess, 1) @ axes
    # James and Stein's rule drops as much as sampling error alone would give.
    sizes = (axes**2).sum(axis=(1, 2, 3))
    overlap = (weights @ (taper @ taper) ** 2 * weights).sum(axis=1)
    chance = sizes * (sizes + 1) * overlap / samples.shape[3]
    found = np.maximum((excess**2).sum(axis=(2, 3)), 1e-12)
    excess *= np.maximum(1 - chance[:, None] / found, 0)[..., None, None]
    return _inverse_root(np.eye(excess.shape[-1]) + excess)


def _inverse_root(covariances: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariances)
    roots = np.sqrt(np.maximum(values, _LEAST_NOISE))
    return vectors / roots[:, :, None] @ vectors.swapaxes(2, 3)


def _excess_spectra(freqs: np.ndarray) -> np.ndarray:
    """Give shapes of the whitened noise: flat, and with the slow swell of a rhythm."""
    swells = [
        1 + excess / (1 + (freqs / knee) ** 2)
        for excess in (1.0, 3.0, 8.0)
        for knee in (0.5, 1.5, 4.0)
    ]
    return np.array([np.ones(len(freqs)), *swells])
