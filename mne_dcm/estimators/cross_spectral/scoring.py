"""The density of new Fourier coefficients under fitted cross-spectra (Whittle's).

Unlike the Wishart density of their mean product, it holds for any number of epochs.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import check_band
from ...inference import unpack_hermitian
from ...inputs import Conditions, read_signals
from ...inputs.cross_spectra import is_cross_spectra, read_cross_spectra
from ...models.circuit import Circuit
from ..held_out import check_channels, effects_in, selection, warn_of_new
from .model import CrossSpectralModel
from .spectra import (
    DEFAULT_BANDWIDTH,
    Estimate,
    cut_segments,
    multitaper,
    weigh_spectra,
)

if TYPE_CHECKING:
    from .estimator import CrossSpectralDCM


def mean_log_density(fit: "CrossSpectralDCM", X: Any, y: Any, **where: Any) -> float:
    """Score per channel or mode, band and taper, in the fit's scaling."""
    estimate, conditions = _estimate(fit, X, y, where)
    effects, theta = effects_in(fit, conditions), fit._best.mean
    circuit = Circuit(fit._network)
    model = CrossSpectralModel(fit._parts, circuit, effects, estimate.bands)
    if not model.admits(theta):
        return -np.inf
    predicted = unpack_hermitian(model.predict(theta))
    data = estimate.data / np.outer(fit._amplitudes, fit._amplitudes)
    misfits = np.trace(np.linalg.solve(predicted, data), axis1=2, axis2=3).real
    costs = (misfits + np.linalg.slogdet(predicted)[1]).mean(axis=1) / data.shape[-1]
    return float(-np.log(np.pi) - np.average(costs, weights=estimate.dof))


def _estimate(
    fit: "CrossSpectralDCM", X: Any, y: Any, where: dict[str, Any]
) -> tuple[Estimate, Conditions]:
    """Give the spectra of the fitted channels, or of the fitted modes."""
    settings, names = fit._score_settings, fit._sensors()[0]
    band, has_modes = (settings["fmin"], settings["fmax"]), fit._lead_field is not None
    modes = fit._lead_field.whitener if has_modes else np.eye(len(names))
    if is_cross_spectra(X):
        if any(item is not None for item in (y, *where.values())):
            raise ValueError(
                "y, labels and src do not apply to a CrossSpectralDensity. Leave them "
                "out, and give conditions as a dict."
            )
        given = read_cross_spectra(X, names, *band)
        check_channels(names, given.names)
        given = replace(
            given, data=modes @ given.data @ modes.T, names=fit._channel_names
        )
        return weigh_spectra(given, None, settings["bandwidth"]), given.conditions
    signals = read_signals(X, y, allow_flat=has_modes, **where, **selection(fit, names))
    check_channels(names, signals.names)
    signals = signals.crop(settings["tmin"], settings["tmax"])
    warn_of_new(fit, signals.warnings)
    band = check_band(*band, signals.sfreq)
    bandwidth = settings["bandwidth"] or DEFAULT_BANDWIDTH
    segments, index = cut_segments(signals, bandwidth)
    estimate = multitaper(modes @ segments, index, signals.sfreq, band, bandwidth)
    return estimate, signals.conditions
