"""Mutual information from histograms."""

from typing import Any

import numpy as np

from .._checks import check_integer, check_option
from .._logging import Verbose
from .analysis import Analysis, Options, measure, read_recording, run
from .kernels.information import MAX_BINS, default_bins, histogram_information
from .kernels.pairs import Mapper


class _Information(Analysis):
    method = "mutual_information"

    def __init__(self, options: Options) -> None:
        for name in ("corrected", "normalize"):
            check_option(name, options[name], (True, False))
        super().__init__(read_recording(options), options)
        length, given = self.windows.length, options["n_bins"]
        self.n_bins = (
            default_bins(length) if given is None else check_integer("n_bins", given, 2)
        )
        if self.n_bins > min(length, MAX_BINS):
            raise ValueError(
                f"n_bins={given} is over {MAX_BINS}, or there are too few samples for "
                f"it: an epoch or window has {length}. Lower n_bins."
            )
        self.settings = {
            "n_bins": self.n_bins,
            "corrected": options["corrected"],
            "unit": "ln(n_bins) nats" if options["normalize"] else "nats",
        }

    def kernel(self, band: int, segments: np.ndarray, mapper: Mapper) -> np.ndarray:
        nats = histogram_information(
            segments,
            self.pairs,
            self.n_bins,
            corrected=bool(self.options["corrected"]),
            mapper=mapper,
        )
        return nats / np.log(self.n_bins) if self.options["normalize"] else nats


@measure(_Information)
def mutual_information(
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
    n_bins: int | None = None,
    corrected: bool = True,
    normalize: bool = True,
    sfreq: float | None = None,
    labels: Any = None,
    src: Any = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Any:
    """Compute the mutual information of signals from their joint histogram.

    It shows any instantaneous dependence, linear or not (David et al. 2004, equations
    3-7), and is symmetric. Normalised, it runs from about 0 to about 1 at most.
    Autocorrelation raises it for independent signals too, so judge it with
    :func:`surrogate_test`.

    Parameters
    ----------
    data : Epochs | Raw | list or generator of SourceEstimate | ndarray
        The signals; an array is ``(n_epochs, n_signals, n_times)`` and needs ``sfreq``.
    {selection}
    n_bins : int | None
        The number of equally wide bins between a signal's least and greatest value in
        each epoch or window. None is floor(log2 N) for N samples.
    corrected : bool
        Whether to apply Roulston's correction for the finite number of samples.
    normalize : bool
        Whether to divide by ``ln(n_bins)``. False gives nats.
    {context}

    Returns
    -------
    {container}
    """
    return run(_Information, dict(locals()))
