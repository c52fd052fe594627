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

    ``Delta(X | Y)`` compares the distance between delay vectors of X, at the times at
    which Y's are nearest neighbours, with the distance between any two (David et al.
    2004, equations 8-10). It is near 0, on either side, for independent signals, and
    near 1 where X's state is a function of Y's.

    The settings are common to all picked signals and are chosen for each band. They
    are recorded in the result's ``attrs`` under the arguments' names, as lists with
    ``freqs``. Fix them when comparing conditions or subjects.

    Parameters
    ----------
    data : Epochs | Raw | list or generator of SourceEstimate | ndarray
        The signals; an array is ``(n_epochs, n_signals, n_times)`` and needs ``sfreq``.
    {selection}
    dimension : int | None
        The length of a delay vector. None chooses it by false nearest neighbours.
    delay : float | None
        The time between a vector's entries, in s. None is the first zero of the
        autocorrelation, as the median over signals.
    n_neighbors : int | None
        The number of neighbours. None is twice the dimension.
    theiler : float | None
        Vectors less than this many seconds apart are not neighbours. None is the delay.
    directed : bool
        If True, ``[i, j]`` is ``Delta(X_i | X_j)``, which tends to exceed ``[j, i]``
        where ``i`` drives ``j``. If False it is the mean of the two.
    {context}

    Returns
    -------
    {container}
    """
    return run(_Synchrony, dict(locals()))
