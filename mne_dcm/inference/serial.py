"""Errors that are correlated over time and between signals.

Cosines nearly diagonalise any stationary noise. Time series are therefore fitted by
their cosine coefficients, whose number depends on the band and not on the sampling
rate, and serial correlation becomes a variance for each frequency.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.special import multigammaln

from .._saveable import saveable
from .densities import Gaussian
from .likelihoods import Likelihood

_EMPTY_BAND = 1e-5  # Power, relative to the spectrum's peak.
_NOISE_FLOOR = 1e-6  # Variance, relative to the data's; keeps exact data finite.
_LEVEL_MEAN, _LEVEL_VARIANCE = np.log(0.01), 16.0
_NEGLIGIBLE = 1e-4
_HARMLESS_ERROR = 0.1  # Of the data's variance.
_SENSOR_NOISE = (0.5, 1.3)  # Relative to the errors' least variance in any direction.


@saveable
@dataclass(frozen=True)
class CosineBasis:
    """The cosines of a window that lie above its drift and within a band.

    Parameters
    ----------
    n_times : int
        The number of samples in the window.
    sfreq : float
        The sampling rate in Hz.
    fmax : float
        The highest frequency kept, in Hz. It must not lie past a filter's edge.
    n_drift : int
        How many of the slowest cosines are left out, which is to fit them freely.
        One is a constant.

    See Also
    --------
    mne_dcm.inference.SerialLikelihood : The likelihood of coefficients in this basis.
    """

    n_times: int
    sfreq: float
    fmax: float
    n_drift: int = 1

    @property
    def freqs(self) -> np.ndarray:
        """The frequency of each cosine in Hz, shape (n_freqs,)."""
        freqs = np.arange(self.n_drift, self.n_times) * self.sfreq / (2 * self.n_times)
        return freqs[freqs <= self.fmax * (1 + 1e-6)]

    def transform(self, series: np.ndarray, axis: int = -1) -> np.ndarray:
        """Give the coefficients of time series.

        Parameters
        ----------
        series : ndarray
            The time series.
        axis : int
            Their axis of time.

        Returns
        -------
        ndarray
            Frequency takes the place of time. The sum of squares is the mean square
            over time of what is kept, at any sampling rate.
        """
        kept = self.n_drift + np.arange(len(self.freqs))
        coefficients = fft.dct(series, axis=axis, norm="ortho").take(kept, axis)
        return coefficients / np.sqrt(self.n_times)

    def matrix(self) -> np.ndarray:
        """Give :meth:`transform` as a matrix.

        Returns
        -------
        ndarray, shape (n_freqs, n_times)
            The matrix.
        """
        times = (np.arange(self.n_times) + 0.5) / self.sfreq
        heights = np.where(self.freqs > 0, np.sqrt(2), 1.0) / self.n_times
        return heights[:, None] * np.cos(2 * np.pi * np.outer(self.freqs, times))

    def drift(self, series: np.ndarray) -> np.ndarray:
        """Give the slow part that is left out.

        Parameters
        ----------
        series : ndarray, shape (..., n_times)
            The time series.

        Returns
        -------
        ndarray, shape (..., n_times)
            Their projection on the first ``n_drift`` cosines.
        """
        coefficients = fft.dct(series, norm="ortho")
        coefficients[..., self.n_drift :] = 0.0
        return fft.idct(coefficients, norm="ortho")


def occupied_band(series: np.ndarray, sfreq: float) -> float:
    """Give the frequency in Hz past which series, (..., n_times), are all but empty.

    This finds a low-pass filter or an upsampling of which there is no record.
    """
    n_times = series.shape[-1]
    taper = np.kaiser(n_times, 7.0)
    centred = series - (series @ taper)[..., None] / taper.sum()
    power = abs(fft.rfft(centred * taper, 4 * n_times)) ** 2
    power = power.reshape(-1, power.shape[-1]).mean(axis=0)
    last = np.flatnonzero(power >= _EMPTY_BAND * power.max())[-1]
    return float(last * sfreq / (4 * n_times))


def _smooth_spectra(freqs: np.ndarray) -> np.ndarray:
    """Give white noise and autoregressions, each with and without an alpha peak."""
    floors = {2: (0, 0.03), 4: (0, 0.1), 8: (0, 0.3), 16: (0,), 32: (0,)}
    shapes = [np.ones(len(freqs))] + [
        1 / (1 + (freqs / knee) ** 2) + floor
        for knee in floors
        for floor in floors[knee]
    ]
    alpha = 1 + 5 * np.exp(-(((freqs - 10) / 2) ** 2) / 2)
    return np.concatenate([shapes, alpha * shapes])


def noise_spectra(freqs: np.ndarray) -> np.ndarray:
    """Give shapes, (n_shapes, n_freqs), that the noise of M/EEG takes; white is first.

    They are first-order autoregressions over a white floor, with and without an alpha
    peak, and noise that a filter has cut off within the band.
    """
    pink = 1 / (1 + (freqs / 4) ** 2)
    filtered = [
        shape / (1 + (freqs / edge) ** order) + 1e-3
        for edge in freqs.max() * np.array([0.25, 0.35, 0.5, 0.65, 0.8])
        for shape, order in ((1.0, 6), (1.0, 20), (pink, 20))
    ]
    return np.concatenate([_smooth_spectra(freqs), filtered])


class _Noise(NamedTuple):
    """What residuals say of the noise; the arrays are (n_shapes, n_dofs)."""

    log_likelihood: float
    probability: np.ndarray
    ridge: np.ndarray
    scatter: np.ndarray  # (n_shapes, n_signals, n_signals)


class SerialLikelihood(Likelihood):
    """Normal errors of unknown spectrum and unknown covariance between signals.

    Both are integrated out: the spectrum over a set of shapes, and the covariance
    over inverse Wishart priors that range from vague to nearly spherical. So scale or
    whiten the signals to make their errors as alike as is known beforehand.

    Parameters
    ----------
    data : array-like, shape (n_series, n_freqs, n_signals)
        Coefficients in a :class:`CosineBasis`, as the model must predict them. The
        series, such as conditions, have independent errors.
    freqs : array-like, shape (n_freqs,)
        The basis's frequencies in Hz.
    weights : array-like, shape (n_series,) | None
        The relative precision of each series, such as its number of trials.
    spectra : array-like, shape (n_shapes, n_freqs) | None
        The shapes that the errors' power spectrum may take, equally likely. None
        takes white, autoregressive, alpha-peaked and low-pass filtered ones.
    caution : float
        A prior against calling much of the data noise, in nats per datum. It costs
        ``log(1 + 10 * unexplained share)`` times as much, and so little in a good fit.
        Without it, errors that are large in one direction alone are nearly free.

    See Also
    --------
    mne_dcm.inference.CosineBasis : Turn time series into its data.
    mne_dcm.inference.GaussianLikelihood : Errors whose correlations are known.
    """

    def __init__(
        self,
        data: ArrayLike,
        freqs: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        spectra: Sequence[ArrayLike] | np.ndarray | None = None,
        caution: float = 0.0,
    ) -> None:
        self._data, freqs = np.asarray(data, dtype=float), np.asarray(freqs, float)
        if self._data.ndim != 3 or self._data.shape[1:2] != freqs.shape:
            raise ValueError(
                f"The data have shape {self._data.shape}; give (n_series, "
                f"{freqs.size}, n_signals) for these frequencies."
            )
        if not (np.isfinite(self._data).all() and self._data.any()):
            raise ValueError("The data must be finite and not all zero.")
        n_series, n_freqs, size = self._data.shape
        shapes = noise_spectra(freqs) if spectra is None else np.array(spectra, float)
        counts = np.ones(n_series) if weights is None else np.asarray(weights, float)
        if counts.shape != (n_series,) or not (counts > 0).all():
            raise ValueError(f"Give {n_series} positive weights; got {weights!r}.")
        if shapes.shape[1:] != (n_freqs,) or not (shapes > 0).all():
            raise ValueError(f"spectra must be positive, with {n_freqs} columns.")
        self._roots = 1 / _whiteners(counts, axis=0)[:, None, None]
        self._shapes = shapes
        self._layered = _smooth_spectra(freqs)[1:] if spectra is None else shapes[:0]
        # Each candidate scales the errors by frequency along each of the axes.
        self._axes, self._scales = np.eye(size), _whiteners(shapes[..., None], axis=1)
        self._n_candidates, self._kept = len(shapes), np.arange(len(shapes))
        self._count = n_series * n_freqs
        self._dofs = size + np.array([1.0, 1 + self._count / 2, 1 + 8 * self._count])
        power = np.mean(self._data**2)
        self._expected_ridge = np.log(power * self._dofs) + _LEVEL_MEAN
        self._floor = _NOISE_FLOOR * power * self._count * np.eye(size)
        self._spread = self._floor
        self._constants = (
            multigammaln((self._dofs + self._count) / 2, size)
            - multigammaln(self._dofs / 2, size)
            - self._data.size / 2 * np.log(np.pi)
        )
        self._offset, self._caution = 0.0, caution * self._data.size
        self._harmless = _HARMLESS_ERROR * np.sum((self._data * self._roots) ** 2)
        self._latest: tuple[np.ndarray, _Noise] | None = None
        self.hyperprior = Gaussian([0.0], [0.0])

    def _errors(self, prediction: np.ndarray) -> np.ndarray:
        if prediction.shape != self._data.shape:
            raise ValueError(
                f"The prediction has shape {prediction.shape} and the data "
                f"{self._data.shape}. They must be equal."
            )
        return (self._data - prediction) * self._roots

    def _noise(self, errors: np.ndarray) -> _Noise:
        # The engine asks about each prediction up to three times in a row.
        latest = self._latest
        if latest is not None and np.array_equal(latest[0], errors):
            return latest[1]
        scaled = errors @ self._axes * self._scales[:, None]
        scaled = scaled.reshape(len(scaled), self._count, -1)
        scatter = scaled.swapaxes(1, 2) @ scaled + self._spread
        values = np.maximum(np.linalg.eigvalsh(scatter), self._floor[0, 0])
        ridge, energy = self._integrate_level(values)
        peak = energy.max()
        odds = np.exp(energy - peak)
        total = odds.sum()
        evidence = peak + np.log(total / (self._n_candidates * len(self._dofs)))
        noise = _Noise(evidence, odds / total, ridge, scatter)
        self._latest = errors, noise
        return noise

    def _integrate_level(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the best scale of each Wishart prior, and the log evidence around it."""
        gained, half = self._dofs * values.shape[1] / 2, (self._dofs + self._count) / 2
        start = np.log(values).mean(axis=1)[:, None]
        level, values = start + np.log(self._dofs / self._count), values[:, None]
        for _ in range(32):
            ridge = np.exp(level)[..., None]
            shares = ridge / (ridge + values)
            offset = level - self._expected_ridge
            slope = gained - half * shares.sum(axis=2) - offset / _LEVEL_VARIANCE
            curvature = half * (shares - shares**2).sum(axis=2) + 1 / _LEVEL_VARIANCE
            step = slope / curvature
            if abs(step).max() < 1e-3:
                break
            level = level + np.clip(step, -1.5, 1.5)
        energy = self._constants + gained * level + slope * step / 2
        energy -= half * np.log(ridge + values).sum(axis=2)
        energy -= (
            offset**2 / _LEVEL_VARIANCE + np.log(curvature * _LEVEL_VARIANCE)
        ) / 2
        return np.exp(level + step), energy

    def _precision(self, noise: _Noise) -> tuple[np.ndarray, float]:
        """Give the expected precision by frequency, and how far to trust it."""
        shapes, dofs = np.nonzero(noise.probability > _NEGLIGIBLE)
        size = len(self._floor)
        totals, shares = self._dofs[dofs] + self._count, noise.probability[shapes, dofs]
        ridges = noise.ridge[shapes, dofs, None, None] * np.eye(size)
        inverses = np.linalg.inv(noise.scatter[shapes] + ridges)
        inverses *= (shares * totals)[:, None, None]
        scales = self._scales[shapes]
        precision = np.einsum("gki,gij,gkj->kij", scales, inverses, scales)
        # An estimated precision is too high by 1 / (1 - size / total), and weighting
        # by it in place of the true one costs the same factor again.
        # Colouring only some directions takes a second covariance, at the same cost.
        costs = np.where(self._kept[shapes] < len(self._shapes), 2, 4)
        trust = float(shares @ (1 - (size - 1) / totals) ** costs)
        return self._axes @ precision @ self._axes.T, trust

    def misfit(self, prediction: np.ndarray) -> np.ndarray:
        """Give minus the log likelihood; see :meth:`Likelihood.misfit`."""
        errors = self._errors(prediction)
        if not np.isfinite(total := np.vdot(errors, errors)):
            return np.array([np.inf])
        cost = self._caution * np.log1p(total / self._harmless)
        return np.array([cost - self._noise(errors).log_likelihood])

    def score(
        self, prediction: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the Gauss-Newton terms; see :meth:`Likelihood.score`."""
        errors = self._errors(prediction)
        precision, trust = self._precision(self._noise(errors))
        pull = 2 * self._caution / (self._harmless + np.vdot(errors, errors))
        precision += pull * np.eye(len(self._floor))
        whiteners = np.linalg.cholesky(precision).swapaxes(1, 2)
        slopes = (whiteners * self._roots[..., None]) @ jacobian
        slopes = slopes.reshape(errors.size, -1)
        gradient = (whiteners @ errors[..., None]).ravel() @ slopes
        return gradient[None], trust * (slopes.T @ slopes)[None]

    def normalizer(
        self, log_precision: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Give what the misfit leaves out; see :meth:`Likelihood.normalizer`."""
        return self._offset, np.zeros(1), np.zeros((1, 1))

    def with_uncertainty(
        self, prediction: np.ndarray, jacobian: np.ndarray, cov: np.ndarray
    ) -> "SerialLikelihood":
        """Allow for the noise that a fit has absorbed, as restricted likelihood does.

        Residuals understate the noise wherever the model is flexible. Go on from a
        first fit with this likelihood to get intervals of the right width. Unless
        ``spectra`` was given, it also lets the errors be coloured in the directions
        where they are large and white in the others.

        Parameters
        ----------
        prediction, jacobian : ndarray
            From :meth:`Model.linearize` at the first fit's posterior mean.
        cov : ndarray, shape (n_parameters, n_parameters)
            Its posterior covariance.

        Returns
        -------
        SerialLikelihood
            A copy. Treat rival models alike, as its further shapes change the evidence.
        """
        errors, slopes = self._errors(prediction), jacobian * self._roots[..., None]
        spread = (slopes @ cov @ slopes.swapaxes(2, 3)).sum(axis=0)
        total = np.tensordot(errors, errors, ((0, 1), (0, 1))) + spread.sum(axis=0)
        variances, axes = np.linalg.eigh(total + self._floor)
        # Ongoing activity fills a few directions, and white sensor noise fills all.
        coloured = (self._layered / self._layered.mean(axis=1, keepdims=True))[
            ..., None
        ]
        candidates = [self._shapes[..., None].repeat(len(axes), axis=2)]
        for level in _SENSOR_NOISE:
            white = np.minimum(level * variances[0] / variances, 1.0)
            candidates.append((1 - white) * coloured + white)
        other = copy.copy(self)
        other._axes, other._latest = axes, None
        scales = other._scales = _whiteners(np.concatenate(candidates), axis=1)
        other._n_candidates, other._kept = len(scales), np.arange(len(scales))
        other._spread = self._floor + np.einsum(
            "gki,kij,gkj->gij", scales, axes.T @ spread @ axes, scales
        )
        # The Laplace free energy already pays for the spread, so it is given back.
        precision, _ = other._precision(other._noise(errors))
        other._offset = float(np.vdot(precision, spread)) / 2
        return other

    def whitened_errors(self, prediction: np.ndarray) -> np.ndarray:
        """Scale the errors to unit variance, under the noise that they suggest.

        Parameters
        ----------
        prediction : ndarray
            The prediction.

        Returns
        -------
        ndarray, shape (n_series, n_freqs, n_signals)
            The errors. The whitener is symmetric, so each keeps its signal's place.
        """
        errors = self._errors(prediction)
        values, axes = np.linalg.eigh(self._precision(self._noise(errors))[0])
        return (axes * np.sqrt(values)[:, None] @ axes.mT @ errors[..., None])[..., 0]

    def predictive(self, prediction: np.ndarray) -> tuple[np.ndarray, float]:
        """Give Student's t for the errors of a new series, from those of a prediction.

        Parameters
        ----------
        prediction : ndarray
            The prediction.

        Returns
        -------
        precision : ndarray, shape (n_freqs, n_signals, n_signals)
            The inverse of its scale, at the geometric mean of the weights.
        dof : float
            Its degrees of freedom.
        """
        noise = self._noise(self._errors(prediction))
        total = float(noise.probability.sum(axis=0) @ self._dofs) + self._count
        dof = total - len(self._floor) + 1
        return self._precision(noise)[0] * dof / total, dof

    def narrowed(self, prediction: np.ndarray, n_shapes: int = 6) -> "SerialLikelihood":
        """Keep only the likeliest spectra of the errors, for quicker steps nearby.

        Parameters
        ----------
        prediction : ndarray
            The prediction whose errors choose the spectra.
        n_shapes : int
            The number to keep.

        Returns
        -------
        SerialLikelihood
            A copy, whose likelihood is a lower bound on this one's.
        """
        shares = self._noise(self._errors(prediction)).probability.sum(axis=1)
        kept = np.argsort(-shares, kind="stable")[:n_shapes]
        other = copy.copy(self)
        other._scales, other._kept = self._scales[kept], self._kept[kept]
        other._latest = None
        if self._spread.ndim == 3:
            other._spread = self._spread[kept]
        return other


def _whiteners(variances: np.ndarray, axis: int) -> np.ndarray:
    """Give inverse roots whose product is one, so that no determinant changes."""
    logs = np.log(variances)
    return np.exp((logs.mean(axis=axis, keepdims=True) - logs) / 2)
