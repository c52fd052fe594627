"""From any input of a cross-spectral DCM to its features."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from ..._checks import check_band, check_integer, check_number, check_option
from ...inputs import Signals
from ...inputs.channels import picked_info
from ...inputs.cross_spectra import GivenSpectra
from .features import CrossSpectra, band_warnings, check_full_rank
from .given_spectra import weigh_spectra
from .spectra import (
    DEFAULT_BANDWIDTH,
    autoregressive,
    band_covariance,
    cut_segments,
    multitaper,
)

# Further modes hold mostly other sources, whose misfit would pull the fit away.
_MIN_DEFAULT_MODES = 4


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
        if self.dipoles is None and (
            self.n_modes is not None or self.noise_cov is not None
        ):
            raise ValueError(
                "n_modes and noise_cov apply only with dipoles. Leave them out."
            )

    def from_signals(self, signals: Signals) -> CrossSpectra:
        """Estimate the spectra of the channels, or of spatial modes."""
        band = check_band(self.fmin, self.fmax, signals.sfreq)
        bandwidth = self.bandwidth or DEFAULT_BANDWIDTH
        segments, index = cut_segments(signals, bandwidth)
        lead_field = None
        if self.dipoles is not None:
            covariance = band_covariance(segments, signals.sfreq, *band)
            lead_field = self._modes(signals.info, signals.names, covariance)
            segments = lead_field.whitener @ segments
        arguments = (segments, index, signals.sfreq, band, bandwidth)
        if self.spectrum == "var":
            estimate = autoregressive(*arguments, self.var_order)
        else:
            estimate = multitaper(*arguments)
        features = CrossSpectra(
            source_names=signals.names,
            channel_names=signals.names,
            conditions=signals.conditions,
            estimate=estimate,
            method=self.spectrum,
            sampling=(signals.sfreq, len(signals.times)),
        )
        return self._finish(features, signals.info, signals.names, lead_field)

    def from_spectra(
        self, given: GivenSpectra, info: mne.Info | None, n_epochs: Any
    ) -> CrossSpectra:
        """Take spectra as they are, and work out how much data they stand for."""
        lead_field, names = None, given.names
        if self.dipoles is not None:
            lead_field = self._modes(info, names, given.data.real.mean(axis=(0, 1)))
            whitener = lead_field.whitener
            given = replace(given, data=whitener @ given.data @ whitener.T)
            given = replace(given, names=_mode_names(len(whitener)))
        if len(given.freqs):
            check_full_rank(given.data, given.names)
        seconds, warnings = _seconds(given, n_epochs), []
        estimate = weigh_spectra(given, seconds, self.bandwidth)
        if seconds is None:
            warnings.append(
                "A CrossSpectralDensity does not say how much data it averages, so the "
                "intervals and the evidence rest on an estimate from its roughness. "
                "Pass n_epochs to fit, or fit the Epochs."
            )
        sfreq = max(250.0, 4.0 * self.fmax) if info is None else info["sfreq"]
        features = CrossSpectra(
            source_names=names,
            channel_names=names,
            conditions=given.conditions,
            estimate=estimate,
            method="given",
            sampling=(sfreq, round(2 * sfreq)),
            warnings=warnings,
        )
        return self._finish(features, info, names, lead_field)

    def _modes(
        self, info: mne.Info | None, names: list[str], covariance: np.ndarray
    ) -> Any:
        from ...sources.lead_field import make_lead_field

        if info is None:
            raise ValueError(
                "dipoles need the sensors' positions. Fit Epochs or Raw, or pass "
                "info=... to fit along with a CrossSpectralDensity."
            )
        lead_field = make_lead_field(
            self.dipoles, info, names, noise_cov=self.noise_cov, data_cov=covariance
        )
        n_sources = len(lead_field.source_names)
        default = max(n_sources, _MIN_DEFAULT_MODES)
        n_modes = (
            default if self.n_modes is None else check_integer("n_modes", self.n_modes)
        )
        return lead_field.reduce(covariance, n_modes)

    def _finish(
        self,
        features: CrossSpectra,
        info: mne.Info | None,
        names: list[str],
        lead_field: Any,
    ) -> CrossSpectra:
        warnings = list(features.warnings)
        if lead_field is not None:
            warnings += lead_field.warnings
            features = replace(
                features,
                source_names=lead_field.source_names,
                channel_names=_mode_names(len(lead_field.whitener)),
                lead_field=lead_field,
                info=info,
            )
        check_full_rank(features.estimate.data, features.channel_names)
        warnings += band_warnings(features.estimate, info, self.fmin, self.fmax)
        kept = None if info is None else picked_info(info, names)
        return replace(features, warnings=warnings, info=kept)


def _mode_names(n_modes: int) -> list[str]:
    return [f"mode {index + 1}" for index in range(n_modes)]


def _seconds(given: GivenSpectra, n_epochs: Any) -> np.ndarray | None:
    """Give the length of the data behind each condition."""
    if n_epochs is None:
        return None
    labels = given.conditions.labels
    counts = n_epochs if isinstance(n_epochs, dict) else dict.fromkeys(labels, n_epochs)
    if set(counts) != set(labels):
        raise ValueError(f"n_epochs must have the keys {labels}; got {list(counts)}.")
    duration = given.duration or 1 / np.median(np.diff(given.freqs))
    return duration * np.array(
        [check_integer("n_epochs", counts[key]) for key in labels]
    )
