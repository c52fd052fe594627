"""The mean of several recordings' power, in which each recording counts alike."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.time_frequency import BaseTFR

from .power import Power, Trials


class Recording(NamedTuple):
    """Trials, the signals of each source among them, and a name within a group."""

    trials: Trials
    sources: dict[str, list[int]]
    name: Any = None


def name_recordings(recordings: Any) -> Iterator[tuple[Any, Any]]:
    """Give each recording with its key or position, without reading ahead."""
    single = str, np.ndarray, mne.BaseEpochs, mne.io.BaseRaw, BaseTFR
    if isinstance(recordings, single) or not isinstance(recordings, Iterable):
        raise TypeError(
            "recordings must be a list, dict or generator with an item for each "
            f"subject; got {type(recordings).__name__}. For one subject, use fit."
        )
    if isinstance(recordings, Mapping):
        return iter(recordings.items())
    return enumerate(recordings)


def conditions_of(y: Any, name: Any) -> Any:
    """Give the ``y`` of one recording."""
    try:
        return None if y is None else y[name]
    except (LookupError, TypeError):
        raise ValueError(
            f"y has nothing for the recording {name!r}. Give a dict with the keys of "
            "recordings, or a list as long as they are."
        ) from None


@contextlib.contextmanager
def blaming(name: Any) -> Iterator[None]:
    """Say in any error which recording of a group caused it."""
    try:
        yield
    except Exception as error:
        if name is not None:
            error.add_note(f"This is in the recording {name!r}.")
        raise


def check_alike(first: Recording, other: Recording) -> None:
    """Refuse a recording whose power does not mean what the first one's does."""
    ours, theirs = _describe(first), _describe(other)
    for what in ours:
        if ours[what] != theirs[what]:
            raise ValueError(
                f"The recording {other.name!r} has the {what} {theirs[what]}, and "
                f"{first.name!r} has {ours[what]}. Prepare all recordings alike."
            )


def _describe(recording: Recording) -> dict[str, Any]:
    trials = recording.trials
    kind = "signals" if trials.freqs is None else "TFR of trials"
    kind = kind if trials.nave is None else "AverageTFRs"
    start, end = np.round(trials.times[[0, -1]], 5) + 0.0
    return {
        "form": kind + " with negative values" * trials.is_signed,
        "baseline correction": trials.baseline
        and np.round(trials.baseline, 5).tolist(),
        "times": f"{start:g} to {end:g} s in {len(trials.times)} samples",
        "sources": sorted(recording.sources),
        "conditions": sorted(trials.conditions.names),
    }


def grand_average(powers: Iterable[tuple[Any, Power]]) -> Power:
    """Average named powers of the same sources, holding one of them at a time.

    The counts become those of trials that would give a mean as precise.
    """
    values: Any = 0.0
    inverse_counts: Any = 0.0
    noise: dict[int, np.ndarray] = {}
    owners: dict[bytes, Any] = {}
    indices, spectra, warnings = [], [], []
    first = None
    for name, power in powers:
        first = first or power
        order = [power.conditions.names.index(c) for c in first.conditions.names]
        values = values + power.values[order]
        inverse_counts = inverse_counts + 1 / power.counts[order]
        indices.append(np.argsort(order)[power.conditions.index])
        spectra.append(power.spectra)
        # Together the samples weigh what the recording's errors do in the mean.
        for slot, sample in enumerate(power.noise):
            share = np.sqrt(np.mean(1 / power.counts) / len(power.noise))
            noise[slot] = noise.get(slot, 0.0) + share * sample
        warnings += [f"Recording {name!r}: {text}" for text in power.warnings]
        digest = hashlib.sha256(power.values[order].tobytes()).digest()
        if digest in owners:
            warnings.append(
                f"The recordings {owners[digest]!r} and {name!r} hold the same data, "
                "which count twice. Leave one out."
            )
        owners[digest] = name
    assert first is not None
    return Power(
        values / len(indices),
        np.reshape([*noise.values()], (-1, *values.shape[1:])),
        len(indices) ** 2 / inverse_counts,
        replace(first.conditions, index=np.concatenate(indices)),
        warnings,
        np.concatenate(spectra),
    )
