"""The density of new averages of power, in the fitted modes and their whitening."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._saveable import saveable
from ..held_out import (
    SerialNoise,
    check_channels,
    check_rate,
    check_times,
    in_conditions,
    selection,
    warn_of_new,
)
from .ascent import InducedLikelihood
from .features import InducedFeatures, induced_features, merged_sources, source_groups
from .model import Observer
from .power import open_trials
from .prediction import predict_states

if TYPE_CHECKING:
    from .estimator import InducedDCM


@saveable
@dataclass(frozen=True)
class PowerErrors:
    """The arrays of the fit's :class:`Observer`, and the noise in what that gives."""

    cosines: np.ndarray
    whiteners: np.ndarray | None
    kept: np.ndarray | None
    noise: SerialNoise

    @classmethod
    def of(cls, features: InducedFeatures, predicted: np.ndarray) -> "PowerErrors":
        """Take the errors that some predicted states leave."""
        observer, counts = features.observer, features.counts
        data = observer.observe(features.states)
        likelihood = InducedLikelihood(
            data, features.noise_freqs, weights=counts, spectra=features.noise_spectra
        )
        unit = float(np.sqrt(np.mean(data**2)))
        noise = SerialNoise.of(likelihood, observer.observe(predicted), counts, unit)
        return cls(observer.cosines, observer.whiteners, observer.kept, noise)


def mean_log_density(fit: "InducedDCM", X: Any, y: Any, **where: Any) -> float:
    """Score per condition, source and whitened cosine of a mode."""
    settings = dict(fit._score_settings)
    groups = source_groups(settings.pop("average_sources"))
    names = [name for own in fit.source_names_ for name in groups.get(own, [own])]
    sfreq = fit._sfreq if isinstance(X, np.ndarray) else None
    trials = open_trials(X, y, sfreq=sfreq, **where, **selection(fit, names))
    check_channels(names, trials.names)
    check_rate(fit._sfreq, trials.sfreq)
    if np.size(settings["n_cycles"]) > 1:  # They were in the order of the given freqs.
        settings["n_cycles"] = 2 * np.pi * fit.freqs_ * fit._wavelet_sds
    features = induced_features(
        trials,
        merged_sources(names, groups),
        freqs=fit.freqs_,
        n_modes=fit.modes_.shape[1],
        modes=fit.modes_,
        equalize_counts=False,
        **settings,
    )
    check_times(fit.times_, features.times)
    if features.unit != fit._unit:
        raise ValueError(
            f"The data to score give {features.unit!r}, and the fitted data gave "
            f"{fit._unit!r}. Prepare them alike."
        )
    warn_of_new(fit, features.warnings)
    predicted = predict_states(in_conditions(fit, features.conditions), fit._best.mean)
    own = fit._errors
    observer = Observer(fit.times_, own.cosines, own.whiteners, own.kept)
    errors = observer.observe(features.states - predicted)
    return own.noise.mean_log_density(errors, features.counts)
