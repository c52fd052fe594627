"""One model, fitted to each window of a recording."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

import mne
import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from .._checks import check_integer, check_number, look_up
from .._logging import Verbose, log_level, warn
from ..estimators.base import BaseDCM
from ..estimators.origins import Window
from ..group.display import fitted_course
from ..inputs import pick_channels
from ..inputs.breaks import event_rate, good_spans
from ..inputs.fingerprint import fingerprint
from ..inputs.signals import load_epochs
from ..inputs.usage import usage_warnings
from ..io.hdf5 import PathLike
from .digest import digest
from .run import fit_many, read_models

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit_windows(
    model: Any,
    raw: Any,
    *,
    duration: float,
    step: float | None = None,
    out_dir: PathLike | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> "WindowFits":
    """Fit a model to each window of a recording, to follow its parameters in time.

    The windows are fitted independently. :class:`PEB` then tests how the parameters
    change, and allows for the likeness of neighbouring windows.

    Parameters
    ----------
    model : estimator
        The estimator, or a Pipeline that ends in one. It is not changed.
    raw : mne.io.Raw | mne.Epochs
        The recording. No window of Raw holds a bad annotation or a join: the windows
        begin anew after each. A window of Epochs holds the epochs that lie wholly
        within it, which is how to follow evoked and induced responses.
    duration : float
        The length of a window, in s.
    step : float | None
        The time from one window to the next, in s. None is ``duration``. Overlap gives
        a smoother picture, but no more evidence.
    out_dir : path-like | None
        Where each fit is saved as it finishes, as in :func:`fit_many`. A rerun then
        reads the fits that are done.
    n_jobs : int | None
        The number of windows to work on at once; -1 for all cores.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    WindowFits
        The fits in the order of time, with their ``times``.

    See Also
    --------
    mne_dcm.PEB : Tests trends and other time courses of the parameters.
    mne_dcm.fit_many : Fits whole recordings.

    Examples
    --------
    >>> import mne, mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_network(["A"], n_epochs=1, duration=80)
    >>> raw = mne.io.RawArray(epochs.get_data()[0], epochs.info)
    >>> model = mne_dcm.CrossSpectralDCM(n_starts=1)
    >>> windows = mne_dcm.fit_windows(model, raw, duration=20)
    >>> print(windows.times)
    [10. 30. 50. 70.]
    >>> mne_dcm.PEB("tau_e").fit(windows, windows.design()).covariates_
    ['mean', 'time']
    """
    if not isinstance(model, BaseDCM | Pipeline):
        raise TypeError(
            "model must be one estimator such as CrossSpectralDCM(), or a Pipeline "
            f"that ends in one; got {model!r:.80}."
        )
    estimator = read_models(model, is_saved=out_dir is not None)[0].estimator
    duration = check_number("duration", duration, above=0)
    step = duration if step is None else check_number("step", step, above=0)
    with log_level(verbose):
        if isinstance(raw, mne.io.BaseRaw):
            names = _channel_names(raw, estimator, isinstance(model, Pipeline))
            spans, pieces = _cut_raw(raw, names, duration, step)
        elif isinstance(raw, mne.BaseEpochs):
            raw = load_epochs(raw)
            spans, pieces = _cut_epochs(raw, duration, step)
        else:
            raise TypeError(f"raw must be Raw or Epochs; got {type(raw).__name__}.")
        result = fit_many({"window": model}, pieces, out_dir=out_dir, n_jobs=n_jobs)
    fits, recording = list(result["window"]), digest(fingerprint(raw))
    if all(fit is None for fit in fits):
        raise ValueError(
            f"No window could be fitted. The first: {result.errors_['window', 0]}"
        )
    for fit, (start, stop) in zip(fits, spans.tolist(), strict=True):
        if fit is not None:
            fit._window = Window(recording, start, stop)
    errors = [result.errors_.get(("window", index), "") for index in range(len(fits))]
    return WindowFits(fits, spans, errors)


def _channel_names(raw: mne.io.BaseRaw, estimator: Any, has_steps: bool) -> list[str]:
    """Give the channels whose own annotations count."""
    if has_steps:
        return [name for name in raw.ch_names if name not in raw.info["bads"]]
    picks = getattr(estimator, "picks", None)
    chosen = pick_channels(raw.info, picks, estimator.named_channels())
    return [raw.ch_names[index] for index in chosen]


def _in_samples(duration: float, step: float, sfreq: float) -> tuple[int, float]:
    """Give a window's length, and the step, which need not be whole."""
    length = round(duration * sfreq)
    if length < 2 or step * sfreq < 1:
        raise ValueError(
            f"duration={duration:g} and step={step:g} are too short for samples at "
            f"{sfreq:g} Hz. Give them in seconds."
        )
    # Scaled as the length was rounded, so that windows which should abut do.
    return length, step / duration * length


def _starts(first: int, stop: int, length: int, step: float) -> np.ndarray:
    offsets = np.round(step * np.arange((stop - first) // step + 1)).astype(int)
    return first + offsets[first + offsets + length <= stop]


def _cut_raw(
    raw: mne.io.BaseRaw, names: list[str], duration: float, step: float
) -> tuple[np.ndarray, Iterator[Any]]:
    """Give the windows' start and stop in s, and their data one at a time."""
    sfreq, runs = raw.info["sfreq"], good_spans(raw, names)
    length, stride = _in_samples(duration, step, sfreq)
    starts = np.concatenate([_starts(*run, length, stride) for run in runs])
    if not len(starts):
        raise ValueError(
            f"No window of {duration:g} s fits: the longest run between bad "
            f"annotations and joins lasts {np.diff(runs).max() / sfreq:g} s. Shorten "
            "duration, or give Epochs, whose windows may have gaps."
        )
    n_used = length + np.minimum(np.diff(starts), length).sum()
    reason = (
        "the rest lies at the ends of runs, too short for a window. Shorten duration, "
        "or give Epochs, whose windows may have gaps."
    )
    warn(*usage_warnings(n_used, np.diff(runs).sum(), reason, step > duration))
    everything = np.arange(len(raw.ch_names))
    pieces = (
        mne.io.RawArray(
            raw.get_data(everything, start, start + length),
            raw.info,
            raw.first_samp + start,
            copy="info",
            verbose=False,
        )
        for start in starts.tolist()
    )
    return np.column_stack([starts, starts + length]) / sfreq, pieces


def _cut_epochs(
    epochs: mne.BaseEpochs, duration: float, step: float
) -> tuple[np.ndarray, Iterator[Any]]:
    """Do as :func:`_cut_raw`, with time counted as the events count it."""
    rate = event_rate(epochs)
    length, stride = _in_samples(duration, step, rate)
    firsts = epochs.events[:, 0] + round(epochs.times[0] * rate)
    lasts = firsts + round(np.ptp(epochs.times) * rate)
    if np.ptp(firsts) < len(firsts) and len(firsts) > 1:
        raise ValueError(
            "The events of these epochs only count them, so their times are unknown. "
            "Give EpochsArray the events of the recording."
        )
    # The last window may lack the pause after its last epoch.
    gap = np.median(np.diff(np.sort(firsts))) if len(firsts) > 1 else 0
    stop = int(max(lasts.max() + 1, firsts.max() + gap))
    starts = _starts(firsts.min(), stop, length, stride)
    inside = (firsts >= starts[:, None]) & (lasts < starts[:, None] + length)
    starts, inside = starts[inside.any(axis=1)], inside[inside.any(axis=1)]
    if not len(starts):
        raise ValueError(
            f"No window of {duration:g} s holds a whole epoch: they last "
            f"{np.ptp(epochs.times):g} s, and span {(stop - firsts.min()) / rate:g} s. "
            "Choose a duration between the two."
        )
    reason = "the other epochs lie across the end of a window. Change duration."
    counts = np.array([inside.any(axis=0).sum(), len(firsts)]) * len(epochs.times)
    warn(*usage_warnings(counts[0], counts[1], reason, step > duration))
    pieces = (epochs[np.flatnonzero(row)] for row in inside)
    return np.column_stack([starts, starts + length]) / rate, pieces


class WindowFits(Sequence[Any]):
    """The result of :func:`fit_windows`: a fit for each window, in the order of time.

    A window whose fit failed is None. Each fit knows its window, also once it is saved,
    so :class:`PEB` takes any list of them for what they are.

    Attributes
    ----------
    times : ndarray, shape (n_windows,)
        The centres of the windows, in s. For Raw they count as ``raw.times`` does, and
        for Epochs as the events do.
    spans : ndarray, shape (n_windows, 2)
        The start and the end of each window, in s.
    errors : list of str
        Why each window's fit failed, or an empty string.

    See Also
    --------
    mne_dcm.fit_windows : Makes it.
    mne_dcm.PEB : Takes it with a :meth:`design`.
    """

    def __init__(self, fits: list[Any], spans: np.ndarray, errors: list[str]) -> None:
        self._fits, self.spans, self.errors = fits, spans, errors
        self.times = spans.mean(axis=1)

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, key: int) -> Any: ...
    @overload
    def __getitem__(self, key: slice) -> "WindowFits": ...
    def __getitem__(self, key: int | slice) -> Any:
        if isinstance(key, slice):
            return WindowFits(self._fits[key], self.spans[key], self.errors[key])
        return self._fits[key]

    def __repr__(self) -> str:
        n_failed = sum(fit is None for fit in self._fits)
        return f"<WindowFits | {len(self)} windows, {n_failed} failed>"

    def design(self, *, degree: int | None = None, n_cosines: int = 0) -> pd.DataFrame:
        """Make a design of time courses for :class:`PEB`; add columns of your own.

        Parameters
        ----------
        degree : int | None
            The degree of a polynomial trend. None is a straight line, or no trend if
            there are cosines, of which the first is nearly one.
        n_cosines : int
            The number of cosines. The ``k``-th has ``k`` half cycles between the start
            of the first window and the end of the last.

        Returns
        -------
        pandas.DataFrame
            A row per window. ``time`` is in s, so its effect is per second, and
            ``time^2`` and higher powers are taken about the middle. ``cos1``, ``cos2``
            and so on run from 1 to -1, so their effects are amplitudes.
        """
        n_cosines = check_integer("n_cosines", n_cosines, 0)
        degree = int(not n_cosines) if degree is None else degree
        start, length = self.spans.min(), np.ptp(self.spans)
        columns: dict[str, np.ndarray] = {}
        for power in range(1, check_integer("degree", degree, 0) + 1):
            centred = (self.times - start - length / 2) ** power
            columns |= (
                {"time": self.times} if power == 1 else {f"time^{power}": centred}
            )
        for k in range(1, n_cosines + 1):
            columns[f"cos{k}"] = np.cos(np.pi * k * (self.times - start) / length)
        return pd.DataFrame(columns, pd.RangeIndex(len(self)))

    def summary(self, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate every window's own estimates.

        Parameters
        ----------
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            A row per fitted ``window`` and parameter, with its ``time`` and the columns
            of a fit's summary.
        """
        tables = {
            (index, time): fit.summary(ci)
            for index, (time, fit) in enumerate(zip(self.times, self, strict=True))
            if fit is not None
        }
        table = pd.concat(tables, names=["window", "time"])
        return table.reset_index(["window", "time"]).reset_index(drop=True)

    def plot(
        self, parameter: str, *, peb: Any = None, ci: float = 0.9, show: bool = True
    ) -> "Figure":
        """Plot a parameter against time.

        Parameters
        ----------
        parameter : str
            Its name, as in ``"forward: A -> B"``.
        peb : PEB | None
            A group model of these windows. The course that its design gives the
            parameter is drawn as a line with a band.
        ci : float
            The mass of the credible intervals.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with each window's own estimate and interval.
        """
        from ..viz.group import plot_course

        table = self.summary(ci)
        look_up("parameter", parameter, table["name"].unique())
        course = None if peb is None else fitted_course(peb, parameter, ci)
        return plot_course(table[table["name"] == parameter], course, ci=ci, show=show)
