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

    It shows any dependence between values at the same moment, linear or not, and is
    symmetric. Normalised, it runs from about 0 to about 1 at most. Autocorrelation
    raises it for independent signals too, so judge it with :func:`surrogate_test`.

    These are equations 3-7 of :footcite:t:`DavidEtAl2004`. See :doc:`/models/measures`
    for how to choose a measure and read its result.

    Parameters
    ----------
    data : Epochs | Raw | list or generator of SourceEstimate | ndarray
        The signals; an array is ``(n_epochs, n_signals, n_times)`` and needs ``sfreq``.
    {selection}
    n_bins : int | None
        The number of equally wide bins between a signal's least and greatest value in
        each epoch or window. None is floor(log2 N) for N samples. Fix it to compare
        windows of different lengths or sampling rates.
    corrected : bool
        Whether to apply the correction of :footcite:t:`Roulston1999` for the finite
        number of samples.
    normalize : bool
        Whether to divide by ``ln(n_bins)``. False gives nats.
    {context}

    Returns
    -------
    {container}

    See Also
    --------
    mne_dcm.cross_correlation : Linear dependence, with its sign and lag.
    mne_dcm.generalized_synchrony : Nonlinear dependence that may have a lag.
    mne_dcm.surrogate_test : Compare the result with chance.

    Notes
    -----
    A quantised signal is first turned into whole numbers of its step, so that the
    result does not depend on its unit. A value on the edge of a bin goes to the upper
    bin. If such a signal is not filtered, flipping its sign can therefore change the
    result slightly.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A signal is uncorrelated with its own square, but it shares information with it.

    >>> import numpy as np
    >>> import mne_dcm
    >>> x, other = np.random.default_rng(0).uniform(-1, 1, (2, 10, 1, 1000))
    >>> data = np.concatenate([x, x**2, other], axis=1)
    >>> shared = mne_dcm.mutual_information(data, sfreq=100).get_data("dense")
    >>> print(shared[0, 1] > 0.4, shared[0, 2] < 0.01)
    True True
    """
    return run(_Information, dict(locals()))
