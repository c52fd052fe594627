"""Epochs, Raw, SourceEstimates and arrays, as one checked form."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_number, check_real
from .breaks import drop_joined, event_rate, good_spans
from .channels import bad_pick_warnings, pick_channels
from .conditions import DEFAULT_CONDITION, Conditions, split_conditions
from .info import projected_data, projector_warnings


@dataclass(frozen=True)
class Signals:
    """Checked signals, with their names, times and conditions.

    Attributes
    ----------
    data : ndarray, shape (n_epochs, n_signals, n_times)
        Finite values. They are a copy, so you may change them. Raw is one epoch.
    names : list of str
        The names of the signals.
    sfreq : float
        The sampling rate in Hz.
    times : ndarray, shape (n_times,)
        The times in s.
    conditions : Conditions
        The condition of each epoch.
    info : mne.Info | None
        That of the whole input, with its bad and unpicked channels. It is None where
        there are no sensors.
    events, event_id, metadata : object
        Those of the Epochs, and None for other input.
    spans : list of tuple | None
        For Raw, the ``(start, stop)`` samples between bad annotations and joins.
        Samples outside them are zero, and must not be used.
    event_rate : float | None
        The rate in Hz in which the events are counted.
    warnings : sequence of str
        What a result must record about the data.

    See Also
    --------
    mne_dcm.extending.read_signals : Make these from what a user passes.
    """

    data: np.ndarray
    names: list[str]
    sfreq: float
    times: np.ndarray
    conditions: Conditions
    info: mne.Info | None = None
    events: np.ndarray | None = None
    event_id: dict[str, int] | None = None
    metadata: pd.DataFrame | None = None
    spans: list[tuple[int, int]] | None = None
    event_rate: float | None = None
    warnings: Sequence[str] = ()

    def crop(self, tmin: float | None, tmax: float | None) -> "Signals":
        """Keep a window, with both its ends."""
        window = time_window(self.times, self.sfreq, tmin, tmax)
        spans = self.spans
        if spans is not None:
            shifted = np.clip(spans, window.start, window.stop) - window.start
            spans = [(start, stop) for start, stop in shifted.tolist() if stop > start]
            if not spans:
                raise ValueError(
                    f"Bad annotations cover the window from {tmin} to {tmax} s. "
                    "Change tmin and tmax."
                )
        data, times = self.data[..., window], self.times[window]
        return replace(self, data=data, times=times, spans=spans)


def time_window(
    times: np.ndarray, sfreq: float, tmin: float | None, tmax: float | None
) -> slice:
    """Give the samples nearest to ``tmin`` and ``tmax`` and those between them."""
    first, last = (
        default
        if time is None
        else round((check_number(name, time) - times[0]) * sfreq)
        for name, time, default in (("tmin", tmin, 0), ("tmax", tmax, len(times) - 1))
    )
    # One sample of slack lets tmax=2 mean the end of an epoch that lasts 2 s.
    if first < 0 or last > len(times) or first >= min(last, len(times) - 1):
        raise ValueError(
            f"The window tmin={tmin}, tmax={tmax} must hold several samples and lie "
            f"within the data's {times[0]:g} to {times[-1]:g} s."
        )
    return slice(first, min(last + 1, len(times)))


def check_values(data: np.ndarray, names: Sequence[str]) -> None:
    """Refuse signals, (n_epochs, n_signals, n_times), that are not finite or flat."""
    if data.shape[-1] < 2:
        raise ValueError(f"Too few samples: an epoch has {data.shape[-1]}.")
    for index, name in enumerate(names):
        signal = data[:, index]
        is_finite = bool(np.isfinite(signal).all())
        if not is_finite or (signal == signal[:, :1]).all():
            raise unusable_channel(f"channel {name!r}", is_finite)


def unusable_channel(what: str, is_finite: bool) -> ValueError:
    """Build the error for a channel that is flat, or else not finite."""
    problem = "is flat" if is_finite else "holds NaN or infinite values"
    return ValueError(
        f"The {what} {problem}. Add it to info['bads'], leave it out with picks, or "
        "drop the epochs concerned."
    )


def read_signals(
    X: Any,
    y: Any = None,
    *,
    picks: Any = None,
    named: Collection[str] = (),
    modulations: Mapping[Any, Any] | None = None,
    labels: Any = None,
    src: Any = None,
    sfreq: float | None = None,
    signed: bool = True,
    allow_flat: bool = False,
) -> Signals:
    """Read and check the data that a user passes to ``fit``.

    Whole epochs are read. Crop them afterwards, once any filter has been applied.

    Parameters
    ----------
    X : mne.Epochs | mne.io.Raw | list or generator of SourceEstimate | ndarray
        The data. An array has the shape (n_epochs, n_signals, n_times).
    y : array-like, shape (n_epochs,) | pandas.DataFrame | None
        The condition of each epoch, in place of the event names.
    picks : str | list | slice | None
        The channels; by default the good data channels and those in ``named``.
    named : collection of str
        Channels that take part by default although they are not data channels.
    modulations : dict | None
        The model's effects. A metadata column that it names splits the conditions.
    labels : list of mne.Label | path-like | dict | None
        The regions to which SourceEstimates are reduced.
    src : mne.SourceSpaces | None
        The source space of the SourceEstimates.
    sfreq : float | None
        The sampling rate of an array, in Hz.
    signed : bool
        Whether to refuse source estimates that have been rectified.
    allow_flat : bool
        Set this for sensors that go through a lead field. A reference electrode may
        then be zero, and it does not matter whether projectors are applied.

    Returns
    -------
    Signals
        A copy of the data.

    See Also
    --------
    mne_dcm.extending.Signals : The result.
    mne_dcm.extending.Features : What a model computes from the signals.

    Examples
    --------
    >>> import numpy as np
    >>> from mne_dcm.extending import read_signals
    >>> data = np.random.default_rng(0).normal(size=(4, 2, 100))
    >>> signals = read_signals(data, ["rest", "task", "rest", "task"], sfreq=100)
    >>> signals.conditions.names
    ['rest', 'task']
    """
    X = stack_arrays(X)
    has_sensors = isinstance(X, mne.BaseEpochs | mne.io.BaseRaw)
    if (has_sensors or isinstance(X, np.ndarray)) and (
        labels is not None or src is not None
    ):
        raise ValueError(
            "labels and src apply to SourceEstimates only. Leave them out."
        )
    if isinstance(X, mne.BaseEpochs):
        signals = _read_epochs(X, y, picks, named, modulations, allow_flat)
    elif isinstance(X, mne.io.BaseRaw):
        signals = _read_raw(X, y, picks, named, modulations, allow_flat)
    else:
        data, names, rate, tmin = _read_sources(X, labels, src, sfreq, signed)
        chosen = pick_channels(names, picks)
        events = [DEFAULT_CONDITION] * len(data)
        signals = Signals(
            np.take(data, chosen, axis=1).astype(float, copy=False),
            [names[index] for index in chosen],
            rate,
            tmin + np.arange(data.shape[-1]) / rate,
            split_conditions(events, None, y, modulations),
        )
    if sfreq is not None and not np.isclose(sfreq, signals.sfreq):
        raise ValueError(
            f"sfreq={sfreq} contradicts the data's {signals.sfreq:g} Hz. Leave it out."
        )
    checked = list(range(len(signals.names)))
    if allow_flat and signals.data.any():
        is_used = signals.data.any(axis=(0, 2))
        checked = np.flatnonzero(is_used).tolist()
    for index in checked:
        signal = signals.data[:, index, None]
        if signals.spans is not None:
            signal = np.dstack([signal[..., slice(*span)] for span in signals.spans])
        check_values(signal, [signals.names[index]])
    return signals


def stack_arrays(X: Any) -> Any:
    """Join a list or generator with an array for each epoch; pass all else on."""
    if not isinstance(X, list | tuple | Iterator) or hasattr(X, "ch_names"):
        return X
    items = iter(X)
    first = next(items, items)
    if not isinstance(first, np.ndarray):
        return X if items is not X or first is items else chain([first], items)
    arrays = [first, *items]
    for index, array in enumerate(arrays):
        if not isinstance(array, np.ndarray) or array.shape != first.shape:
            raise ValueError(
                f"Epoch {index} is not an array of the first one's shape, "
                f"{first.shape}. Crop them all alike."
            )
    return np.array(arrays)


def _read_sources(
    X: Any, labels: Any, src: Any, sfreq: float | None, signed: bool
) -> tuple[np.ndarray, list[str], float, float]:
    if isinstance(X, np.ndarray):
        if sfreq is None or X.ndim != 3 or X.dtype.kind not in "fiub" or not X.size:
            raise ValueError(
                "An array must be real with shape (epochs, signals, times) and come "
                f"with sfreq; got {X.dtype} {X.shape} and sfreq={sfreq}. Or wrap it "
                "in mne.EpochsArray."
            )
        names = [str(index) for index in range(X.shape[1])]
        return X, names, check_number("sfreq", sfreq, above=0), 0.0
    is_series = isinstance(X, Iterable) and not isinstance(X, str | Mapping)
    if hasattr(X, "ch_names") or not (is_series or hasattr(X, "vertices")):
        raise TypeError(
            f"Expected Epochs, Raw or SourceEstimates; got {type(X).__name__}."
        )
    from .source_estimates import reduce_source_estimates

    return reduce_source_estimates(X, labels=labels, src=src, signed=signed)


def event_names(events: np.ndarray, event_id: Mapping[str, int]) -> Any:
    """Name each epoch's event, as a Categorical in the order of ``event_id``."""
    by_code: dict[int, str] = {}
    for name, code in event_id.items():
        # Names that share a code become tags, so that either one selects it.
        by_code[code] = f"{by_code[code]}/{name}" if code in by_code else name
    for code in np.unique(events[:, 2]):
        by_code.setdefault(code, str(code))
    return pd.Categorical([by_code[code] for code in events[:, 2]], by_code.values())


def load_epochs(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Give epochs whose events and metadata match their data, leaving the input be."""
    if not epochs.preload:
        epochs = epochs.copy().drop_bad(verbose=False)
    if len(epochs.events) == 0:
        raise ValueError("No epochs are left. Check epochs.drop_log and reject.")
    return epochs


def align_y(y: Any, given: mne.BaseEpochs, kept: mne.BaseEpochs) -> Any:
    """Drop from ``y`` the epochs that loading has rejected."""
    if np.ndim(y) == 0 or len(y) != len(given.events) or given is kept:
        return y
    is_kept = np.isin(given.selection, kept.selection)
    return y[is_kept] if hasattr(y, "shape") else np.asarray(y)[is_kept]


def open_epochs(
    given: mne.BaseEpochs, picks: Any, named: Collection[str], has_lead_field: bool
) -> tuple[mne.BaseEpochs, list[int], list[str]]:
    """Give the sound epochs, the positions of the picked channels, and warnings."""
    chosen = pick_channels(given.info, picks, named)
    names = [given.ch_names[index] for index in chosen]
    epochs, notes = drop_joined(load_epochs(given), names)
    if not has_lead_field:
        notes += projector_warnings(epochs.info["projs"], names)
    return epochs, chosen, notes + bad_pick_warnings(given.info, picks)


def _read_epochs(
    given: mne.BaseEpochs,
    y: Any,
    picks: Any,
    named: Collection[str],
    modulations: Any,
    has_lead_field: bool,
) -> Signals:
    epochs, chosen, notes = open_epochs(given, picks, named, has_lead_field)
    data = epochs.get_data(chosen, copy=True, verbose=False)
    events = event_names(epochs.events, epochs.event_id)
    return Signals(
        check_real("The data", data).astype(float, copy=False),
        [epochs.ch_names[index] for index in chosen],
        float(epochs.info["sfreq"]),
        epochs.times.copy(),
        split_conditions(
            events, epochs.metadata, align_y(y, given, epochs), modulations
        ),
        epochs.info,
        epochs.events.copy(),
        dict(epochs.event_id),
        None if epochs.metadata is None else epochs.metadata.copy(),
        event_rate=event_rate(epochs),
        warnings=notes,
    )


def _read_raw(
    raw: mne.io.BaseRaw,
    y: Any,
    picks: Any,
    named: Collection[str],
    modulations: Any,
    has_lead_field: bool,
) -> Signals:
    chosen = pick_channels(raw.info, picks, named)
    names = [raw.ch_names[index] for index in chosen]
    spans = good_spans(raw, names)
    if has_lead_field:
        data = raw.get_data(chosen, verbose=False)
    else:
        data = projected_data(raw, chosen)
    data = np.array(check_real("The data", data), float)
    for start, stop in np.reshape([0, *np.ravel(spans), raw.n_times], (-1, 2)):
        data[:, start:stop] = 0.0
    return Signals(
        data[None],
        names,
        float(raw.info["sfreq"]),
        raw.times.copy(),
        split_conditions([DEFAULT_CONDITION], None, y, modulations),
        raw.info,
        spans=spans,
        warnings=bad_pick_warnings(raw.info, picks),
    )
