"""Generalized synchrony, and the choice of its state space."""

from typing import Any

import numpy as np

from .._checks import check_integer, check_number, check_option
from .._logging import Verbose, logger
from .analysis import Analysis, Options, measure, read_recording, run
from .kernels.embedding import Embedding, choose_dimension, first_zero
from .kernels.pairs import Mapper
from .kernels.synchrony import interdependence

# The automatic settings come from windows spread over the data, up to so many samples
# of each signal, and all the windows that so many samples of all signals allow.
_SIGNAL_SAMPLES, _ALL_SAMPLES = 2**12, 2**16


class _Synchrony(Analysis):
    method = "generalized_synchrony"

    def __init__(self, options: Options) -> None:
        check_option("directed", options["directed"], (True, False))
        self.signals = read_recording(options)
        super().__init__(self.signals, options)
        self.embeddings = [self._embed(band) for band in range(self.signals.n_bands)]
        self.settings = {"directed": options["directed"]}
        for name in ("dimension", "delay", "n_neighbors", "theiler"):
            values = np.array([getattr(chosen, name) for chosen in self.embeddings])
            if name in ("delay", "theiler"):
                values = values / self.signals.sfreq
            has_axis = self.signals.freqs is not None
            self.settings[name] = values.tolist() if has_axis else values.item()
        logger.info("Generalized synchrony, with times in s: %s", self.settings)

    def _embed(self, band: int) -> Embedding:
        windows, sfreq = self.windows, self.signals.sfreq
        delay, theiler = self._samples("delay", 1), self._samples("theiler", 0)
        dimension, n_neighbors = (
            None if self.options[n] is None else check_integer(n, self.options[n])
            for n in ("dimension", "n_neighbors")
        )
        if delay is None or dimension is None:
            examples = self._examples(band)
        delay = delay or first_zero(examples)
        theiler = delay if theiler is None else theiler
        dimension = dimension or choose_dimension(
            examples, delay, theiler, windows.joins
        )
        chosen = Embedding(dimension, delay, n_neighbors or 2 * dimension, theiler)
        n_vectors = len(chosen.starts(windows.length, windows.joins))
        if n_vectors < chosen.fewest_vectors:
            raise ValueError(
                f"Too few samples: {windows.length} give {n_vectors} vectors at "
                f"dimension={dimension} and delay={delay / sfreq:g} s, where "
                f"n_neighbors={chosen.n_neighbors} and theiler={theiler / sfreq:g} s "
                f"need {chosen.fewest_vectors}. Lengthen the epoch or window, or lower "
                "these; delay and theiler are in seconds."
            )
        return chosen

    def _samples(self, name: str, fewest: int) -> int | None:
        if self.options[name] is None:
            return None
        sfreq = self.signals.sfreq
        samples = round(check_number(name, self.options[name], minimum=0) * sfreq)
        if samples < fewest:
            raise ValueError(
                f"{name}={self.options[name]} s is under one sample ({1 / sfreq:g} s)."
            )
        return samples

    def _examples(self, band: int) -> np.ndarray:
        """Give some windows of every picked signal, so that ``indices`` has no say."""
        starts, length = self.windows.starts, self.windows.length
        rows = np.arange(len(self.signals.names))
        self.signals.check_varies(np.setdiff1d(rows, self.rows), starts, length)
        total = self.signals.n_epochs * len(starts)
        budget = max(_SIGNAL_SAMPLES, _ALL_SAMPLES // len(rows))
        count = min(max(budget // length, 1), total)
        places = (np.arange(count) * 2 + 1) * total // (2 * count)
        epoch, window = np.divmod(places, len(starts))
        epochs, epoch = np.unique(epoch, return_inverse=True)
        features = self.signals.features(band, rows, epochs=epochs)
        views = np.lib.stride_tricks.sliding_window_view(features, length, axis=-1)
        return views[epoch, :, starts[window]]

    def kernel(self, band: int, segments: np.ndarray, mapper: Mapper) -> np.ndarray:
        return interdependence(
            segments,
            self.pairs,
            self.embeddings[band],
            directed=self.options["directed"],
            joins=self.windows.joins,
            mapper=mapper,
        )


@measure(_Synchrony)
def generalized_synchrony(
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
    dimension: int | None = None,
    delay: float | None = None,
    n_neighbors: int | None = None,
    theiler: float | None = None,
    directed: bool = False,
    sfreq: float | None = None,
    labels: Any = None,
    src: Any = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Any:
    """Compute how far similar states of one signal go with similar states of another.

    The state of a signal, or its delay vector, is a short pattern of its values.
    ``Delta(X | Y)`` takes the times at which the states of Y are most alike, and asks
    how much closer than usual the states of X are then. It is near 0, on either side,
    for independent signals, and near 1 where the state of Y determines that of X.

    These are equations 8-10 of :footcite:t:`DavidEtAl2004`. See :doc:`/models/measures`
    for how to choose a measure and read its result.

    The settings are common to all picked signals and are chosen for each band. They
    are recorded in the result's ``attrs`` under the arguments' names, as lists with
    ``freqs``. Fix them when comparing conditions or subjects.

    Parameters
    ----------
    data : Epochs | Raw | list or generator of SourceEstimate | ndarray
        The signals; an array is ``(n_epochs, n_signals, n_times)`` and needs ``sfreq``.
    {selection}
    dimension : int | None
        The length of a delay vector. None chooses it by false nearest neighbours
        :footcite:p:`KennelEtAl1992`; see the notes.
    delay : float | None
        The time between a vector's entries, in s. None is the first zero of the
        autocorrelation, as the median over signals.
    n_neighbors : int | None
        The number of neighbours. None is twice the dimension.
    theiler : float | None
        Vectors less than this many seconds apart are not neighbours
        :footcite:p:`Theiler1986`. None is the delay.
    directed : bool
        If True, ``[i, j]`` is ``Delta(X_i | X_j)``, which tends to exceed ``[j, i]``
        where ``i`` drives ``j``. If False it is the mean of the two.
    {context}

    Returns
    -------
    {container}

    See Also
    --------
    mne_dcm.cross_correlation : Linear dependence, which is far quicker to compute.
    mne_dcm.mutual_information : Nonlinear dependence with no lag.
    mne_dcm.surrogate_test : Compare the result with chance.

    Notes
    -----
    The automatic settings come from windows that are spread over all picked signals.
    ``picks`` can therefore change them, but ``indices`` cannot.

    A nearest neighbour is false if one more coordinate adds 15 times its distance, or
    takes that distance past 2 standard deviations. The automatic dimension is the least
    one from 2 to 10 at which under 5% of the neighbours are false, or beyond which that
    share falls by under 5 percentage points.

    A quantised signal is first turned into whole numbers of its step, so that the
    result does not depend on its unit. Of two equally near states, the earlier is the
    neighbour.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A drives B, and C is on its own.

    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_areas(
    ...     {"A -> B": 0.5}, areas=3, n_epochs=10, duration=2, sfreq=125
    ... )
    >>> synchrony = mne_dcm.generalized_synchrony(epochs).get_data("dense")
    >>> print(synchrony[0, 1] > synchrony[0, 2] + 0.3)
    True
    """
    return run(_Synchrony, dict(locals()))
