"""From any input of a cross-spectral DCM to its features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np

from ..._checks import check_band, check_integer, check_number, check_option
from ...features.artifacts import filter_edge_warnings, line_warnings, spectrum_has_line
from ...features.base import Features
from ...inputs import Signals
from ...inputs.channels import PROJECTED_SOURCES, picked_info
from ...inputs.cross_spectra import GivenSpectra
from ...inputs.overlap import count_once
from ...inputs.usage import usage_warnings
from .coherence import auto_spectra, coherency
from .spectra import (
    DEFAULT_BANDWIDTH,
    Estimate,
    autoregressive,
    band_covariance,
    cut_segments,
    multitaper,
    weigh_spectra,
)

# Further modes hold mostly other sources, whose misfit would pull the fit away.
_MIN_DEFAULT_MODES = 4
# A moment takes up three modes, and only further ones show a shift or an extent.
_MODES_FOR_GEOMETRY = 8


@dataclass(frozen=True, kw_only=True)
class CrossSpectra(Features):
    """An estimate between ``channel_names``: sources' channels, or spatial modes.

    With modes, ``lead_field`` ties them to sensors and sources, and ``background`` is
    the covariance that the rest of the brain would give them. ``sampling`` is the rate
    in Hz and the samples in an epoch, for simulating like data.
    """

    estimate: Estimate
    channel_names: list[str]
    method: str
    sampling: tuple[float, int]
    info: mne.Info | None
    lead_field: Any
    background: np.ndarray | None

    @property
    def is_recorded(self) -> bool:
        """Whether the channels have the signs that electrodes gave them."""
        if self.info is None:
            return self.method == "given"
        return self.info["description"] != PROJECTED_SOURCES


@dataclass(frozen=True)
class SpectralSettings:
    """The arguments of :class:`CrossSpectralDCM` that shape its features."""

    fmin: float
    fmax: float
    spectrum: str
    bandwidth: float | None
    var_order: int
    dipoles: Any
    n_modes: int | None
    noise_cov: mne.Covariance | None

    def __post_init__(self) -> None:
        check_band(self.fmin, self.fmax)
        check_option("spectrum", self.spectrum, ("multitaper", "var"))
        check_integer("var_order", self.var_order)
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth, above=0)
        needs_dipoles = self.n_modes is not None or self.noise_cov is not None
        if needs_dipoles and self.dipoles is None:
            raise ValueError(
                "n_modes and noise_cov apply only with dipoles. Leave them out."
            )

    def from_signals(self, signals: Signals) -> CrossSpectra:
        """Estimate the spectra of the channels, or of spatial modes."""
        band = check_band(self.fmin, self.fmax, signals.sfreq)
        bandwidth = self.bandwidth or DEFAULT_BANDWIDTH
        signals, window = count_once(signals, slice(0, len(signals.times)))
        signals = signals.crop(None, signals.times[window][-1])
        segments, index = cut_segments(signals, bandwidth)
        if signals.spans is not None:
            reason = (
                f"the runs between annotations are cut into segments of "
                f"{segments.shape[-1] / signals.sfreq:.3g} s. Raise bandwidth to "
                "allow shorter ones."
            )
            n_good = np.diff(signals.spans).sum()
            notes = usage_warnings(segments[:, 0].size, n_good, reason)
            signals = replace(signals, warnings=[*signals.warnings, *notes])
        lead_field = background = None
        if self.dipoles is not None:
            covariance = band_covariance(segments, signals.sfreq, *band)
            lead_field, background = self._modes(
                signals.info, signals.names, covariance
            )
            segments = lead_field.whitener @ segments
        arguments = (segments, index, signals.sfreq, band, bandwidth)
        if self.spectrum == "var":
            estimate = autoregressive(*arguments, self.var_order)
        else:
            estimate = multitaper(*arguments)
        sampling = signals.sfreq, len(signals.times)
        return self._features(
            signals, signals.info, lead_field, background, estimate, sampling
        )

    def from_spectra(
        self, given: GivenSpectra, info: mne.Info | None, n_epochs: Any
    ) -> CrossSpectra:
        """Take spectra as they are, and work out how much data they stand for."""
        lead_field, background, fitted = None, None, given
        if self.dipoles is not None:
            covariance = given.data.real.mean(axis=(0, 1))
            lead_field, background = self._modes(info, given.names, covariance)
            data = lead_field.whitener @ given.data @ lead_field.whitener.T
            fitted = replace(given, data=data, names=_mode_names(lead_field))
        if len(given.freqs):
            _check_full_rank(fitted.data, fitted.names)
        estimate = weigh_spectra(fitted, _seconds(given, n_epochs), self.bandwidth)
        sfreq = max(250.0, 4.0 * self.fmax) if info is None else info["sfreq"]
        sampling = sfreq, round(2 * sfreq)
        features = self._features(
            given, info, lead_field, background, estimate, sampling
        )
        if n_epochs is not None:
            return features
        warning = (
            "A CrossSpectralDensity does not say how much data it averages, so the "
            "intervals and the evidence rest on an estimate from its roughness, which "
            "is far too high for wavelets and other smooth spectra. Pass n_epochs to "
            "fit, or fit the Epochs."
        )
        return replace(features, warnings=[warning, *features.warnings])

    def _modes(
        self, info: mne.Info | None, names: list[str], covariance: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """Give the lead field in the modes, and the background's covariance there."""
        from ...sources.background import background_covariance
        from ...sources.lead_field import make_lead_field

        if info is None:
            raise ValueError(
                "dipoles need the sensors' positions. Fit Epochs or Raw, or pass "
                "info=... to fit along with a CrossSpectralDensity."
            )
        lead_field = make_lead_field(
            self.dipoles, info, names, noise_cov=self.noise_cov, data_cov=covariance
        )
        least = _MODES_FOR_GEOMETRY if lead_field.geometry else _MIN_DEFAULT_MODES
        n_modes = max(len(lead_field.source_names), least)
        if self.n_modes is not None:
            n_modes = check_integer("n_modes", self.n_modes)
        background = background_covariance(info, names)
        # With no mode to spare, estimates from real data repeat better if the modes
        # hold only what the sources can make. Other sources then mean other data.
        is_full = self.n_modes is None and len(lead_field.source_names) == n_modes
        if is_full and not lead_field.geometry:
            modes = lead_field.within_gains(n_modes).leading_modes(covariance, n_modes)
        else:
            modes = lead_field.leading_modes(covariance, n_modes, background)
        if background is None:
            return modes, np.eye(len(modes.whitener))
        return modes, modes.whitener @ background @ modes.whitener.T

    def _features(
        self,
        data: Signals | GivenSpectra,
        info: mne.Info | None,
        lead_field: Any,
        background: np.ndarray | None,
        estimate: Estimate,
        sampling: tuple[float, int],
    ) -> CrossSpectra:
        sources, channels = data.names, data.names
        warnings: list[str] = []
        if lead_field is None or isinstance(data, Signals):
            warnings += data.warnings
        if lead_field is not None:
            sources, channels = lead_field.source_names, _mode_names(lead_field)
            warnings += lead_field.warnings
        _check_full_rank(estimate.data, channels)
        warnings += _band_warnings(estimate, info, self.fmin, self.fmax)
        return CrossSpectra(
            source_names=sources,
            conditions=data.conditions,
            warnings=warnings,
            estimate=estimate,
            channel_names=channels,
            method=self.spectrum if isinstance(data, Signals) else "given",
            sampling=sampling,
            info=None if info is None else picked_info(info, data.names),
            lead_field=lead_field,
            background=background,
        )


def _mode_names(lead_field: Any) -> list[str]:
    return [f"mode {index + 1}" for index in range(len(lead_field.whitener))]


def _seconds(given: GivenSpectra, n_epochs: Any) -> np.ndarray | None:
    """Give the length of the data behind each condition."""
    if n_epochs is None:
        return None
    labels = given.conditions.labels
    counts = n_epochs if isinstance(n_epochs, dict) else dict.fromkeys(labels, n_epochs)
    if set(counts) != set(labels):
        raise ValueError(f"n_epochs must have the keys {labels}; got {list(counts)}.")
    resolved = 1 / np.median(np.diff(given.freqs))
    durations = np.where(given.durations > 0, given.durations, resolved)
    return durations * np.array([check_integer("n_epochs", counts[k]) for k in labels])


def _check_full_rank(spectra: np.ndarray, names: Sequence[str]) -> None:
    """Refuse channels of which one is a mixture of the others."""
    is_flat = ~(auto_spectra(spectra) > 0)
    if is_flat.any():
        name = names[np.argwhere(is_flat)[0, -1]]
        raise ValueError(f"The channel {name!r} is flat in a condition. Leave it out.")
    if np.linalg.eigvalsh(coherency(spectra))[..., 0].min() < 1e-10:
        raise ValueError(
            f"The channels {list(names)} are linearly dependent, as after an average "
            "reference or with too few epochs. Leave one out, or use dipoles."
        )


def _band_warnings(
    estimate: Estimate, info: mne.Info | None, fmin: float, fmax: float
) -> list[str]:
    """Warn of filter edges and line noise, which would be fitted as brain activity."""
    power = np.einsum("cfii->fi", estimate.data).real
    # Spectra are fitted as they are, so even a small peak or dip matters.
    ratio = max(1.5, np.exp(5 / np.sqrt(estimate.dof.sum())))
    freqs = estimate.bands.freqs
    is_visible = partial(spectrum_has_line, freqs, power, ratio=ratio, notch=True)
    lines = line_warnings(info, [(fmin, fmax)], is_visible)
    return filter_edge_warnings(info, fmin, fmax) + lines
