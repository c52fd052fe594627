"""Cross-correlation: at zero lag, at its peak, or at every lag."""

from typing import Any

import numpy as np

from .._checks import check_number, check_option
from .._logging import Verbose
from .analysis import Analysis, Options, measure, read_recording, run
from .kernels.correlation import correlation_function, correlation_peak
from .kernels.pairs import Mapper


class _Correlation(Analysis):
    method = "cross_correlation"
    is_signed = True

    def __init__(self, options: Options) -> None:
        check_option("output", options["output"], ("peak", "function"))
        check_option("peak", options["peak"], ("absolute", "positive"))
        for name in ("unbiased", "return_lag"):
            check_option(name, options[name], (True, False))
        self.is_function = options["output"] == "function"
        if self.is_function and (options["window"] or options["return_lag"]):
            raise ValueError(
                "output='function' puts the lags on the time axis, so it goes with "
                "neither window nor return_lag. Use output='peak'."
            )
        self.n_containers = 2 if options["return_lag"] else 1
        super().__init__(read_recording(options), options)
        sfreq, longest = self.recording.sfreq, self.windows.longest_span - 1
        self.max_lag = longest
        if options["max_lag"] is not None:
            seconds = check_number("max_lag", options["max_lag"], minimum=0)
            self.max_lag = round(seconds * sfreq)
        if self.max_lag > longest + 1:
            raise ValueError(
                f"Too few samples: max_lag={options['max_lag']} s is longer than the "
                f"epoch or window ({(longest + 1) / sfreq:g} s). Lower it; it is in "
                "seconds."
            )
        self.max_lag = min(self.max_lag, longest)
        self.pools = self.average and self.max_lag > 0
        self.width = (
            2 * self.max_lag + 1 if self.is_function else 1 + (self.max_lag > 0)
        )
        self.settings = {"max_lag": self.max_lag / sfreq} | {
            name: options[name] for name in ("output", "peak", "unbiased")
        }

    @property
    def _sums(self) -> dict[str, Any]:
        return {
            "pairs": self.pairs,
            "max_lag": self.max_lag,
            "joins": self.windows.joins,
            "pool": self.pools,
            "unbiased": self.options["unbiased"],
        }

    def kernel(self, band: int, segments: np.ndarray, mapper: Mapper) -> np.ndarray:
        if self.is_function or not self.max_lag:
            return correlation_function(segments, **self._sums)
        absolute = self.options["peak"] == "absolute"
        return correlation_peak(segments, absolute=absolute, **self._sums)

    def fill(
        self, band: int, segments: np.ndarray, mapper: Mapper, out: np.ndarray
    ) -> None:
        if self.is_function:
            correlation_function(segments, out=out, **self._sums)
        else:
            super().fill(band, segments, mapper, out)

    def tested(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_function else values[..., :1]

    @property
    def times(self) -> np.ndarray | None:
        if self.is_function:
            return np.arange(-self.max_lag, self.max_lag + 1) / self.recording.sfreq
        return self.windows.times

    def result(self) -> Any:
        if not self.options["return_lag"]:
            return super().result()
        values, layout = self.compute(), self.layout()
        lags = values[..., 1:] if self.max_lag else np.zeros_like(values)
        return (
            layout.wrap(self.arrange(values[..., :1]), self.method),
            layout.wrap(self.arrange(lags / self.recording.sfreq), "lag", unit="s"),
        )


@measure(_Correlation)
def cross_correlation(
    data: Any,
    *,
    picks: Any = None,
    indices: Any = None,
    compact: bool = False,
    tmin: float | None = None,
    tmax: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    freqs: Any = None,
    quality: float = 5.0,
    window: float | None = None,
    step: float | None = None,
    average: bool = True,
    max_lag: float | None = 0,
    output: str = "peak",
    peak: str = "absolute",
    return_lag: bool = False,
    unbiased: bool = True,
    sfreq: float | None = None,
    labels: Any = None,
    src: Any = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Any:
    """Compute the linear correlation of signals, at zero lag or over lags.

    The function is the mean of ``source[t] * target[t + lag]`` over time, with each
    signal standardised in each epoch or window. A positive lag means that the target
    follows the source. At zero lag it is Pearson's correlation, from -1 to 1.

    This is equation 1 of :footcite:t:`DavidEtAl2004`. See :doc:`/models/measures` for
    how to choose a measure and read its result.

    Parameters
    ----------
    data : Epochs | Raw | list or generator of SourceEstimate | ndarray
        The signals; an array is ``(n_epochs, n_signals, n_times)`` and needs ``sfreq``.
    {selection}
    max_lag : float | None
        The largest lag either way, in s. None is every lag.
    output : "peak" | "function"
        One value per pair, or the whole function with the lags, in s, as its time
        axis. With ``average=True`` the peak is that of the mean function, because noise
        biases the peaks of single epochs.
    peak : "absolute" | "positive"
        ``"absolute"`` takes the value that is farthest from zero and keeps its sign, so
        flipping a source changes neither the peak's size nor its lag. ``"positive"``
        takes the maximum, as the paper does.
    return_lag : bool
        Whether to return the lag of the peak too.
    unbiased : bool
        Divide by the number of products at each lag, as the paper does, which can
        pass 1 at long lags. False divides by the number of samples.
    {context}

    Returns
    -------
    {container}
    lag : mne_connectivity container
        The lag of each peak in s, if ``return_lag=True``.

    See Also
    --------
    mne_dcm.mutual_information : Dependence that need not be linear.
    mne_dcm.generalized_synchrony : Dependence that may be both lagged and nonlinear.
    mne_dcm.surrogate_test : Compare the result with chance.

    Notes
    -----
    Few samples overlap at long lags, so the function is noisy there. The search for the
    peak therefore gives less weight to lags of more than half the window.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    The second signal repeats the first after 30 ms.

    >>> import numpy as np
    >>> import mne_dcm
    >>> noise = np.random.default_rng(0).standard_normal((10, 1, 200))
    >>> data = np.concatenate([noise, np.roll(noise, 3)], axis=1)
    >>> peak, lag = mne_dcm.cross_correlation(
    ...     data, sfreq=100, max_lag=0.1, return_lag=True
    ... )
    >>> print(peak.get_data("dense")[0, 1].round(1), lag.get_data("dense")[0, 1])
    1.0 0.03
    """
    return run(_Correlation, dict(locals()))
