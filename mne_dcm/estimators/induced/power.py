"""Power averaged over trials, from any input and a few trials at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np
from mne.time_frequency import BaseTFR, morlet
from scipy import fft

from ..._checks import check_memory, check_real
from ..._logging import logger, progress
from ...inputs import Conditions, read_signals, split_conditions
from ...inputs.breaks import event_rate
from ...inputs.overlap import epoch_starts, keep_conditions, separate_trials
from ...inputs.placement import find_starts, probe_rows
from ...inputs.signals import align_y, check_values, event_names, open_epochs
from ...inputs.time_frequency import holds_averages, read_average_tfrs, read_tfr

_BATCH_VALUES = 2**17  # Time-frequency values held at once.
_FLOOR = 1e-8  # Of an epoch's mean power; a dropout would have a log without bound.
_ROUNDING = 1e-12
_MIN_NOISE, _MAX_NOISE = 8, 32  # Samples of the noise.
_MIN_EVOKED = 4  # Trials; the mean of fewer is mostly their induced activity.


@dataclass(frozen=True)
class Trials:
    """Signals or time-frequency values, which ``read`` gives for some of the epochs.

    ``freqs`` is None for signals. ``nave`` is set where each epoch is an average, and
    ``baseline`` where the values have been corrected. ``starts`` places epochs that
    overlap on one axis of samples.
    """

    read: Callable[[np.ndarray], np.ndarray]
    names: list[str]
    times: np.ndarray
    sfreq: float
    conditions: Conditions
    freqs: np.ndarray | None = None
    nave: np.ndarray | None = None
    baseline: tuple[float, float] | None = None
    is_complex: bool = False
    is_signed: bool = False
    method: str = "morlet"
    info: mne.Info | None = None
    starts: np.ndarray | None = None
    warnings: Sequence[str] = ()

    def separate(self, seconds: float) -> "Trials":
        """Keep trials in which windows of this length hold each sample once."""
        length = max(round(seconds * self.sfreq), 1)
        kept, notes = separate_trials(self.starts, length, self.sfreq, self.conditions)
        return replace(
            self,
            read=lambda which: self.read(kept[which]),
            conditions=keep_conditions(self.conditions, kept),
            starts=None,
            warnings=[*self.warnings, *notes],
        )


@dataclass(frozen=True)
class Power:
    """Averages, (n_conditions, n_signals, n_freqs, n_times), of ``counts`` trials.

    ``noise`` has the same last axes. It holds sums of differences between trials of one
    condition, which have the errors of an average and none of its response.
    Once taken, ``spectra`` is the mean over time, (n_recordings, n_signals, n_freqs).
    """

    values: np.ndarray
    noise: np.ndarray
    counts: np.ndarray
    conditions: Conditions
    warnings: list[str] = field(default_factory=list)
    spectra: np.ndarray = field(default_factory=lambda: np.empty(0))


def open_trials(
    X: Any, y: Any, *, labels: Any, src: Any, sfreq: float | None, **choice: Any
) -> Trials:
    """Give access to the trials of any accepted input, without copying them all."""
    is_tfr = isinstance(X, BaseTFR) or holds_averages(X)
    if is_tfr or isinstance(X, mne.BaseEpochs):
        if not (labels is None and src is None and sfreq is None):
            raise ValueError(
                f"labels, src and sfreq do not apply to {type(X).__name__}. Leave "
                "them out."
            )
        return _open_tfr(X, y, choice) if is_tfr else _open_epochs(X, y, **choice)
    if isinstance(X, mne.io.BaseRaw | mne.Evoked):
        raise TypeError(
            f"Induced responses need single trials; got {type(X).__name__}. Pass "
            "Epochs around the events, or their TFR."
        )
    signals = read_signals(X, y, labels=labels, src=src, sfreq=sfreq, **choice)
    return Trials(
        signals.data.__getitem__,
        signals.names,
        signals.times,
        signals.sfreq,
        signals.conditions,
        starts=epoch_starts(signals),
    )


def _open_epochs(
    given: mne.BaseEpochs, y: Any, picks: Any, named: Any, modulations: Any
) -> Trials:
    epochs, chosen, notes = open_epochs(given, picks, named, has_lead_field=False)
    rows = np.take(chosen, probe_rows(len(chosen)))
    starts = find_starts(
        lambda which: epochs.get_data(rows, which, verbose=False),
        (len(epochs.events), len(epochs.times)),
        epochs.events,
        event_rate(epochs) / epochs.info["sfreq"],
    )
    events = event_names(epochs.events, epochs.event_id)
    names = [epochs.ch_names[index] for index in chosen]

    def read(which: np.ndarray) -> np.ndarray:
        data = epochs.get_data(chosen, which, verbose=False)
        return check_real("The epochs", data).astype(float, copy=False)

    return Trials(
        read,
        names,
        epochs.times.copy(),
        float(epochs.info["sfreq"]),
        split_conditions(
            events, epochs.metadata, align_y(y, given, epochs), modulations
        ),
        info=epochs.info,
        starts=starts,
        warnings=notes,
    )


def _open_tfr(X: Any, y: Any, choice: dict[str, Any]) -> Trials:
    tfr = (read_average_tfrs if holds_averages(X) else read_tfr)(X, y, **choice)
    is_complex = np.iscomplexobj(tfr.data)
    if tfr.is_phase or (is_complex and tfr.nave is not None):
        raise ValueError(
            "The TFR holds phases or a complex average, not power. Compute it with "
            "output='power', or output='complex' for an EpochsTFR."
        )
    return Trials(
        tfr.data.__getitem__,
        tfr.names,
        tfr.times,
        tfr.sfreq,
        tfr.conditions,
        tfr.freqs,
        tfr.nave,
        tfr.baseline,
        is_complex,
        not is_complex and bool(tfr.data.min() < 0),
        tfr.method,
        starts=epoch_starts(tfr),
        warnings=tfr.warnings,
    )


def average_power(
    trials: Trials,
    freqs: np.ndarray,
    n_cycles: np.ndarray,
    *,
    log: bool,
    subtract_evoked: bool,
    equalize_counts: bool,
) -> Power:
    """Average the power, or its natural log, in each condition.

    For a TFR, ``freqs`` must be among its own.
    """
    conditions, warnings = trials.conditions, list(trials.warnings)
    members = [np.flatnonzero(conditions.index == at) for at in range(len(conditions))]
    if equalize_counts:
        members = _equalize(members, trials)
        kept = np.sort(np.concatenate(members))
        conditions = replace(conditions, index=conditions.index[kept])
    shape = len(trials.names), len(freqs), len(trials.times)
    check_memory(
        8.0 * (3 * len(members) + 2 * _MAX_NOISE) * np.prod(shape),
        f"The power of {len(members)} conditions",
        "Resample the data, or use fewer frequencies or conditions.",
    )
    reader = _Reader(trials, freqs, n_cycles)
    pools: list[tuple[int, ...]] = [()] * len(members)
    if subtract_evoked and (trials.freqs is None or trials.is_complex):
        pools = _evoked_pools(conditions)
        if not pools[0]:
            warnings.append(
                f"The evoked response cannot be told from {len(conditions.index)} "
                "trials, and was left in. Add trials or set subtract_evoked=False."
            )
    elif subtract_evoked and trials.nave is None:
        logger.info("Power keeps any evoked response; a complex EpochsTFR would not.")
    values, counts = np.zeros((len(members), *shape)), np.zeros(len(members))
    weights = np.ones(len(trials.conditions.index))
    weights = weights if trials.nave is None else trials.nave
    # As recorded, so that neither the conditions' order nor their names matter.
    in_order = sorted(members, key=min)
    slots, signs = _contrasts(in_order if trials.nave is None else [], len(weights))
    noise = np.zeros((slots.max() + 1, *shape))
    with progress(None, "Averaging power", len(conditions.index)) as bar:
        for pool in dict.fromkeys(pools):
            pooled = np.array([epoch for at in pool for epoch in members[at]], int)
            totals = (reader.read(part).sum(0) for part in reader.batches(pooled))
            evoked = np.asarray(sum(totals))
            for at in (at for at, own in enumerate(pools) if own == pool):
                for part in reader.batches(members[at]):
                    data = reader.read(part)
                    if pool:
                        data = _induced(data, evoked, len(pooled), trials.names)
                    power = reader.power(data, log)
                    values[at] += np.tensordot(weights[part], power, 1)
                    for slot, sign, one in zip(
                        slots[part], signs[part], power, strict=True
                    ):
                        if sign:
                            noise[slot] += sign * one
                    bar.update(len(part))
                counts[at] = weights[members[at]].sum()
    values /= counts[:, None, None, None]
    return Power(values, noise, counts, conditions, warnings)


def _induced(
    data: np.ndarray, total: np.ndarray, count: int, names: list[str]
) -> np.ndarray:
    """Subtract the mean of ``count`` trials, whose sum is ``total``."""
    # The factor gives back the variance that the mean takes.
    induced = (data - total / count) * np.sqrt(count / (count - 1))
    left, whole = (
        abs(x).reshape(*x.shape[:2], -1).max(axis=2) for x in (induced, data)
    )
    for _, signal in np.argwhere(left < _ROUNDING * whole):
        raise ValueError(
            f"Nothing is left of {names[signal]!r} once its evoked response is "
            "subtracted. Drop repeated epochs, or set subtract_evoked=False."
        )
    return induced


def _contrasts(
    members: list[np.ndarray], n_epochs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give each epoch's sample of the noise (or -1), and its weight there."""
    slots, signs = np.full(n_epochs, -1), np.zeros(n_epochs)
    pairs = [pair for own in members for pair in zip(own[::2], own[1::2], strict=False)]
    # Few trials are far from normal, and the evoked response ties them together.
    if len(pairs) >= _MIN_NOISE:
        for at, pair in enumerate(pairs):
            size = len(pairs[at % _MAX_NOISE :: _MAX_NOISE])
            slots[[*pair]] = at % _MAX_NOISE
            signs[[*pair]] = np.array([1, -1]) / np.sqrt(2 * size)
    return slots, signs


def _equalize(members: list[np.ndarray], trials: Trials) -> list[np.ndarray]:
    """Keep as many of each condition as the smallest has, spread over the session."""
    if trials.nave is not None:
        raise ValueError(
            "equalize_counts needs single trials. Leave it out for AverageTFRs, which "
            "are weighted by their nave."
        )
    size = min(map(len, members))
    return [
        epochs[((np.arange(size) + 0.5) * len(epochs) / size).astype(int)]
        for epochs in members
    ]


def _evoked_pools(conditions: Conditions) -> list[tuple[int, ...]]:
    """Give, for each condition, the conditions whose mean is its evoked response.

    That is itself, unless it has very few trials, as under a continuous covariate.
    """
    counts, everything = conditions.counts, tuple(range(len(conditions)))
    pools = []
    for at, label in enumerate(conditions.labels):
        alike = tuple(i for i in everything if conditions.labels[i] == label)
        choices = ((at,), alike, everything)
        enough = (pool for pool in choices if counts[list(pool)].sum() >= _MIN_EVOKED)
        pools.append(next(enough, ()))
    return pools


def _wavelet_spectra(
    trials: Trials, freqs: np.ndarray, n_cycles: np.ndarray
) -> np.ndarray:
    """Transform MNE's wavelets, centred on zero and padded so that nothing wraps."""
    wavelets = morlet(trials.sfreq, freqs, n_cycles, zero_mean=True)
    size = fft.next_fast_len(len(trials.times) + max(map(len, wavelets)) // 2)
    padded = np.zeros((len(freqs), size), complex)
    for row, wavelet in zip(padded, wavelets, strict=True):
        row[np.arange(len(wavelet)) - len(wavelet) // 2] = wavelet
    return fft.fft(padded)


class _Reader:
    """Checked batches of trials, and their power."""

    def __init__(self, trials: Trials, freqs: np.ndarray, n_cycles: np.ndarray) -> None:
        per_epoch = len(trials.names) * len(freqs) * len(trials.times)
        self._trials, self._size = trials, max(_BATCH_VALUES // per_epoch, 1)
        self._rows = None
        if trials.freqs is None:
            self._wavelets = _wavelet_spectra(trials, freqs, n_cycles)
        else:
            self._rows = abs(trials.freqs - freqs[:, None]).argmin(axis=1)

    def batches(self, epochs: np.ndarray) -> list[np.ndarray]:
        return [
            epochs[at : at + self._size] for at in range(0, len(epochs), self._size)
        ]

    def read(self, epochs: np.ndarray) -> np.ndarray:
        data = self._trials.read(epochs)
        if self._rows is not None:
            return data[:, :, self._rows].astype(
                np.result_type(data, float), copy=False
            )
        # Each epoch by itself, as a flat one has no log power.
        is_sound = np.isfinite(data).all(axis=(1, 2)) & np.ptp(data, axis=2).all(axis=1)
        if not is_sound.all():
            check_values(data[~is_sound][:1], self._trials.names)
        return data

    def _convolve(self, data: np.ndarray) -> np.ndarray:
        """Give the power of ``tfr_array_morlet``, which takes one signal at a time."""
        spectrum = fft.fft(data, self._wavelets.shape[1])[:, :, None]
        values = fft.ifft(spectrum * self._wavelets, overwrite_x=True)
        values = values[..., : data.shape[2]]
        return values.real**2 + values.imag**2

    def power(self, data: np.ndarray, log: bool) -> np.ndarray:
        if self._rows is None:
            # An offset leaks in at the ends. Small ones stay, as in MNE's own TFR.
            means = data.mean(axis=2, keepdims=True)
            data = data - means * (abs(means) > data.std(axis=2, keepdims=True))
            data = self._convolve(data)
        elif np.iscomplexobj(data):
            data = data.real**2 + data.imag**2
        if not log:
            return data
        floor = _FLOOR * data.mean(axis=3, keepdims=True)
        if not floor.all():
            name = self._trials.names[floor.min(axis=(0, 2, 3)).argmin()]
            raise ValueError(
                f"The induced power of {name!r} is zero in an epoch, and has no log. "
                "Drop flat epochs, or set log=False."
            )
        return np.log(np.maximum(data, floor, out=data), out=data)
