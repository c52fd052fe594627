"""From the recordings that an InducedDCM is given, one or several, to its features."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ..base import check_size
from .features import InducedFeatures, induced_features, merged_sources
from .grand_average import Recording, blaming, conditions_of, name_recordings
from .power import open_trials
from .problem import read_structure

if TYPE_CHECKING:
    from .estimator import InducedDCM

TRANSFORM_PARAMS = (
    *("freqs", "n_cycles", "n_modes", "modes", "baseline", "log"),
    *("tmin", "tmax", "subtract_evoked", "equalize_counts"),
)


def subject_features(
    dcm: "InducedDCM", X: Any, y: Any, *, labels: Any, src: Any, sfreq: float | None
) -> InducedFeatures:
    """Give the features of one recording."""
    return _features(dcm, _open(dcm, X, y, None, labels, src, sfreq))


def grand_average_features(
    dcm: "InducedDCM", recordings: Any, y: Any
) -> InducedFeatures:
    """Give the features of the mean of several recordings, read one at a time."""

    def opened() -> Iterator[Recording]:
        for name, X in name_recordings(recordings):
            with blaming(name):
                recording = _open(dcm, X, conditions_of(y, name), name)
            yield recording

    others = opened()
    if (first := next(others, None)) is None:
        raise ValueError(
            "recordings is empty, or a used-up generator. Give an item for each "
            "subject."
        )
    return _features(dcm, first, others)


def _open(
    dcm: "InducedDCM",
    X: Any,
    y: Any,
    name: Any,
    labels: Any = None,
    src: Any = None,
    sfreq: float | None = None,
) -> Recording:
    trials = open_trials(X, y, labels=labels, src=src, sfreq=sfreq, **dcm._selection())
    sources = merged_sources(trials.names, dcm.average_sources, needs_all=name is None)
    return Recording(trials, sources, name)


def _features(
    dcm: "InducedDCM", first: Recording, others: Iterator[Recording] | None = None
) -> InducedFeatures:
    trials, sources, name = first
    check_size(list(sources), dcm.max_sources)
    # A fault in the model should show before the slow transform.
    design = trials.conditions.design(dcm.modulations)
    read_structure(list(sources), design, dcm.get_params(deep=False))
    settings = {key: getattr(dcm, key) for key in TRANSFORM_PARAMS}
    return induced_features(trials, sources, name=name, others=others, **settings)
