"""Evoked responses as features: cosine coefficients of channels or spatial modes."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from ..._checks import check_integer, check_number, check_option
from ..._logging import logger
from ..._saveable import saveable
from ...features.artifacts import line_warnings
from ...features.base import Features, Signature
from ...inference.serial import CosineBasis, occupied_band
from ...inputs.evoked import Averages
from ...models.geometry import Geometry
from ...sources.background import background_covariance
from ...sources.dipoles import Dipoles
from ...sources.lead_field import LeadField, make_lead_field
from ...sources.whitening import covariance_matrix

_MIN_COSINES = 4
_USUAL_FMAX = 40.0  # Hz
_STEEP_HIGHPASS = 2.0  # Hz
_DEFAULT_MODES, _FEW_SOURCES = 8, 4


@saveable
@dataclass(frozen=True)
class SpatialModel:
    """How sources show in the channels, and which mixtures of those are fitted.

    Column ``j`` of ``patterns`` (n_channels, n_patterns) is source ``owners[j]`` at an
    amplitude that alone would match the data's size; through a lead field that takes
    ``moments[j]`` A·m, and the three axes of every source come before the modes of any
    patches. ``filters`` (n_signals, n_channels) gives the fitted signals, and
    ``display`` those that are plotted and whose explained variance is reported.
    """

    patterns: np.ndarray
    owners: np.ndarray
    filters: np.ndarray
    display: np.ndarray
    moments: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class EvokedFeatures(Features):
    """Averages, with the cosines and the spatial model in which they are fitted.

    ``geometry`` is over the channels, and on the scale of the spatial patterns.
    """

    averages: Averages
    basis: CosineBasis
    spatial: SpatialModel
    geometry: Geometry = Geometry()

    @property
    def data(self) -> np.ndarray:
        """What the likelihood sees, (n_conditions, n_freqs, n_signals)."""
        signals = self.spatial.filters @ self.averages.data
        return np.ascontiguousarray(self.basis.transform(signals).swapaxes(1, 2))

    def noise_ceiling(self) -> float:
        """Give the share of the variance that is not noise; NaN if that is unknown."""
        averages, basis, display = self.averages, self.basis, self.spatial.display
        total = np.sum(basis.transform(display @ averages.data) ** 2)
        noise = averages.noise
        if noise is None and averages.baseline is not None:
            noise = averages.baseline[None]
            basis = CosineBasis(noise.shape[-1], basis.sfreq, basis.fmax)
        if noise is None or len(basis.freqs) < _MIN_COSINES:
            return np.nan
        share = np.sum(basis.transform(display @ noise) ** 2) / len(noise) / total
        return float(max(1 - share, 0.0))

    def signature(self) -> Signature:
        """Sign the data and the weights of the conditions."""
        names = self.averages.names
        if self.spatial.moments is not None:
            names = [str(mode) for mode in range(len(self.spatial.filters))]
        weights = self.averages.nave / self.averages.nave.sum()
        parts = {
            f"{condition}: {name}": np.sqrt(weight) * signal
            for condition, weight, signals in zip(
                self.conditions.names, weights, self.data, strict=True
            )
            for name, signal in zip(names, signals.T, strict=True)
        }
        settings = {
            "kind of features": "evoked responses",
            "number of signals": len(names),
            "number of drift terms": self.basis.n_drift,
            "number of frequencies": len(self.basis.freqs),
        }
        return Signature.of(settings, parts)


def choose_basis(averages: Averages, fmax: Any, n_drift: Any) -> CosineBasis:
    """Give the cosines up to ``fmax``, or to where a filter has emptied the data."""
    sfreq = averages.sfreq
    if fmax is not None and check_number("fmax", fmax, above=0) > sfreq / 2:
        raise ValueError(
            f"fmax ({fmax:g} Hz) is past the Nyquist frequency ({sfreq / 2:g} Hz). "
            "Lower fmax."
        )
    n_drift, n_times = check_integer("n_drift", n_drift, 0), len(averages.times)
    centred = averages.data - averages.data.mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.mean(centred**2, axis=(0, 2)))
    limits = [fmax or _USUAL_FMAX, sfreq / 2]
    if averages.info is not None:
        limits.append(averages.info["lowpass"])
    if sizes.any():
        scaled = centred[:, sizes > 0] / sizes[sizes > 0, None]
        limits.append(occupied_band(scaled, sfreq))
    basis = CosineBasis(n_times, sfreq, float(min(limits)), n_drift)
    if len(basis.freqs) < _MIN_COSINES:
        raise ValueError(
            f"Too few samples: {n_times / sfreq:g} s below {basis.fmax:.3g} Hz hold "
            f"{len(basis.freqs)} independent values after n_drift={n_drift}. Widen the "
            "window or raise fmax."
        )
    logger.info("Fitting %d cosines up to %.3g Hz.", len(basis.freqs), basis.fmax)
    return basis


def _filter_warnings(info: mne.Info | None, basis: CosineBasis) -> list[str]:
    """Warn of filter edges and line noise in the band."""
    if info is None:
        return []
    messages = []
    if info["highpass"] > max(_STEEP_HIGHPASS, basis.freqs[0]):
        n_drift = int(np.ceil(2 * info["highpass"] * basis.n_times / basis.sfreq))
        messages.append(
            "A filter edge lies inside the fitted band: the high-pass at "
            f"{info['highpass']:g} Hz changes the shape of a response. Filter less, or "
            f"set n_drift={n_drift}."
        )
    # Averaging hides a line, so only the stated one is known.
    return messages + line_warnings(info, [(0, basis.fmax)], lambda line: False)


def _second_moments(series: np.ndarray, nave: np.ndarray) -> np.ndarray:
    """Give the weighted sums of products of (n_conditions, n_channels, n) series."""
    weighted = series * np.sqrt(nave / nave.sum())[:, None, None]
    return np.tensordot(weighted, weighted, ((0, 2), (0, 2)))


def channel_features(
    averages: Averages, basis: CosineBasis, noise_cov: mne.Covariance | None
) -> EvokedFeatures:
    """Give each source a channel of its own."""
    moments = _second_moments(basis.transform(averages.data), averages.nave)
    sizes, names = np.sqrt(moments.diagonal()), averages.names
    is_flat = ~(sizes > 1e-13 * abs(averages.data).max(axis=(0, 2)))
    if is_flat.any():
        raise ValueError(
            f"The channel {names[is_flat.argmax()]!r} is flat in the window. Leave it "
            "out with picks, or move tmin and tmax."
        )
    scaling = np.outer(sizes, sizes)
    if np.linalg.eigvalsh(moments / scaling)[0] < 1e-12:
        raise ValueError(
            f"The channels {names} are linearly dependent, as after an average "
            "reference or in a short window. Leave one out with picks, or use dipoles."
        )
    filters = np.diag(1 / sizes)
    if noise_cov is not None:
        noise = covariance_matrix(noise_cov, names, "noise_cov")
        variances, axes = np.linalg.eigh(noise / scaling)
        if not variances[0] > 1e-12 * variances[-1]:
            raise ValueError(
                f"noise_cov is singular on the channels {names}. Regularise it."
            )
        # The symmetric root leaves each signal with the name of its channel.
        filters = (axes / np.sqrt(variances)) @ axes.T / sizes
        filters /= np.sqrt(np.trace(filters @ moments @ filters.T) / len(names))
    types = np.zeros(len(names))
    if averages.info is not None:
        types = np.array(averages.info.get_channel_types(names))
    by_type = [np.sqrt(np.mean(sizes[types == kind] ** 2)) for kind in types]
    display = np.diag(np.reciprocal(by_type))
    spatial = SpatialModel(np.diag(sizes), np.arange(len(names)), filters, display)
    return _features(averages, basis, spatial, names)


def dipole_features(
    averages: Averages,
    basis: CosineBasis,
    dipoles: Dipoles,
    noise_cov: mne.Covariance | None,
    n_modes: int | str | None,
) -> EvokedFeatures:
    """See the sources through their lead field, in the data's leading modes."""
    if averages.info is None:
        raise ValueError(
            "dipoles need sensor data, and these are sources. Leave dipoles out."
        )
    centred = averages.data - basis.drift(averages.data)
    data_cov = _second_moments(centred, averages.nave) / basis.n_times
    lead_field = make_lead_field(
        dipoles, averages.info, averages.names, noise_cov=noise_cov, data_cov=data_cov
    )
    moments = _second_moments(basis.transform(averages.data), averages.nave)
    filters = _modes(lead_field, moments, averages, n_modes).whitener
    size = np.sqrt(np.trace(filters @ moments @ filters.T))
    strengths = size / np.linalg.norm(lead_field.gain, axis=(0, 2))
    geometry = lead_field.geometry.mapped(lead_field.colorer, strengths)
    gains = lead_field.colorer @ lead_field.gain.swapaxes(0, 1)
    parts = [*enumerate(gains * strengths[:, None, None]), *geometry.patches.items()]
    owners = np.array([source for source, part in parts for _ in part.T])
    patterns, filters = np.hstack([part for _, part in parts]), filters / size
    spatial = SpatialModel(patterns, owners, filters, filters, strengths[owners])
    features = _features(averages, basis, spatial, lead_field.source_names)
    warnings = [*features.warnings, *lead_field.warnings]
    return replace(features, warnings=warnings, geometry=geometry)


def _modes(
    lead_field: LeadField, moments: np.ndarray, averages: Averages, n_modes: Any
) -> LeadField:
    """Give modes that rival sources share, unless a large network is left to choose."""
    if isinstance(n_modes, str):
        check_option("n_modes", n_modes, ("auto",))
        n_modes = _DEFAULT_MODES
        # Fields that no source makes leave a large network's search less repeatable.
        if len(lead_field.source_names) > _FEW_SOURCES and not lead_field.geometry:
            return lead_field.within_gains(1).leading_modes(moments, n_modes)
    background = background_covariance(averages.info, averages.names)
    return lead_field.leading_modes(moments, n_modes, background)


def _features(
    averages: Averages, basis: CosineBasis, spatial: SpatialModel, names: list[str]
) -> EvokedFeatures:
    return EvokedFeatures(
        source_names=names,
        conditions=averages.conditions,
        warnings=[*averages.warnings, *_filter_warnings(averages.info, basis)],
        averages=averages,
        basis=basis,
        spatial=spatial,
    )
