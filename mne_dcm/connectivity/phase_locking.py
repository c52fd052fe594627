"""The phase-locking value, over time or over epochs."""

from typing import Any

import numpy as np
from mne.time_frequency import EpochsTFR

from .._checks import check_integer, check_option
from .._logging import Verbose
from ..inputs.time_frequency import read_tfr
from .analysis import Analysis, Options, measure, read_recording, run
from .kernels.pairs import Mapper, Pairs
from .kernels.phase_locking import phase_locking, phase_locking_over_epochs
from .layout import named_channels
from .recording import (
    ALL,
    FILTER_VALUES,
    MIN_SAMPLES,
    Epochs,
    Recording,
    Scramble,
    TFRRecording,
    tested_part,
)

_FEW_EPOCHS = 10


class _PhaseLocking(Analysis):
    method = "phase_locking_value"
    block_values = FILTER_VALUES

    def __init__(self, options: Options) -> None:
        check_option("over", options["over"], ("time", "epochs"))
        check_option("phase", options["phase"], (None, "hilbert", "morlet"))
        if np.shape(options["ratio"]) != (2,):
            raise ValueError(
                f"ratio must be two integers, such as (1, 2); got {options['ratio']!r}."
            )
        n, m = (check_integer("ratio", value) for value in options["ratio"])
        self.pools, self.tests_diagonal = options["over"] == "epochs", n != m
        recording = _read(options, m / n)
        super().__init__(recording, options, 1 if self.pools else MIN_SAMPLES)
        self.settings = {"over": options["over"], "ratio": [n, m]}
        self.powers = np.full(len(self.rows), m)
        if n != m:  # Sources and targets differ in band, so each has its own rows.
            pairs, rows = self.pairs, self.rows
            own, sources = np.unique(rows[pairs.sources], return_inverse=True)
            other, targets = np.unique(rows[pairs.targets], return_inverse=True)
            self.rows, self.target_rows = own, other
            self.powers = np.repeat([m, n], [len(own), len(other)])
            self.pairs = Pairs(sources, len(own) + targets, len(self.powers))
        if self.pools:
            self._check_epochs(recording.n_epochs)

    def _check_epochs(self, n_epochs: int) -> None:
        if not self.average:
            raise ValueError(
                "over='epochs' uses up the epoch axis, so average=False cannot keep "
                "it. Give window for a value at each time."
            )
        if n_epochs < 2:
            raise ValueError(
                "over='epochs' needs several epochs; got 1. Cut the recording into "
                "epochs, or use over='time'."
            )
        if n_epochs < _FEW_EPOCHS:
            self.warnings.append(
                f"The PLV over only {n_epochs} epochs is biased: independent phases "
                f"give about {np.sqrt(np.pi / 4 / n_epochs):.2f}. Use more epochs, or "
                "judge it with surrogate_test."
            )

    def features(
        self,
        band: int,
        mapper: Mapper = map,
        scramble: Scramble | None = None,
        epochs: Epochs = ALL,
    ) -> np.ndarray:
        sources = super().features(band, mapper, scramble, epochs)
        if not self.tests_diagonal:
            return sources
        targets = self.recording.features(
            band, self.target_rows, mapper, True, scramble, epochs
        )
        return np.concatenate([sources, targets], axis=1)

    def kernel(self, band: int, segments: np.ndarray, mapper: Mapper) -> np.ndarray:
        if self.pools:
            return phase_locking_over_epochs(segments, self.pairs, self.powers)[None]
        return phase_locking(segments, self.pairs, self.powers)


def _read(options: Options, factor: float) -> Recording:
    data, phase, n_cycles = options["data"], options["phase"], options["n_cycles"]
    if isinstance(data, EpochsTFR):
        for name in ("phase", "n_cycles", "sfreq", "labels", "src"):
            if options[name] is not None:
                raise ValueError(
                    f"{name} does not apply to an EpochsTFR, whose phases are given. "
                    "Leave it out."
                )
        named = named_channels(options["indices"])
        tfr = read_tfr(data, picks=options["picks"], named=named)
        tfr, tmax = tested_part(tfr, options)
        tmin, fmin, fmax = options["tmin"], options["fmin"], options["fmax"]
        return TFRRecording(tfr, tmin, tmax, fmin, fmax, options["freqs"], factor)
    if phase == "hilbert" and n_cycles is not None:
        raise ValueError("n_cycles applies to phase='morlet'. Use quality instead.")
    if phase == "morlet" and n_cycles is None:
        n_cycles = 7.0
    recording = read_recording(options, n_cycles, analytic=True, factor=factor)
    recording.settings["phase"] = "hilbert" if n_cycles is None else "morlet"
    if n_cycles is not None:
        recording.settings["n_cycles"] = [band.n_cycles for band in recording.bands]
    return recording


@measure(_PhaseLocking)
def phase_locking_value(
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
    over: str = "time",
    ratio: tuple[int, int] = (1, 1),
    phase: str | None = None,
    n_cycles: Any = None,
    sfreq: float | None = None,
    labels: Any = None,
    src: Any = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Any:
    """Compute how constant the phase difference of signals is.

    It is the length of the mean of ``exp(i * difference)``, and runs from 0 to 1
    :footcite:p:`LachauxEtAl1999`. Independent signals give more than 0, and the more so
    the narrower the band and the shorter the window.

    This is equation 13 of :footcite:t:`DavidEtAl2004`. See :doc:`/models/measures` for
    how to choose a measure and read its result.

    Parameters
    ----------
    data : Epochs | Raw | EpochsTFR | list or generator of SourceEstimate | ndarray
        The signals; an array is ``(n_epochs, n_signals, n_times)`` and needs ``sfreq``.
        An EpochsTFR holds complex values or phases. The result then has its
        frequencies, among which ``freqs``, ``fmin`` and ``fmax`` choose.
    {selection}
    over : "time" | "epochs"
        What the mean runs over. ``"epochs"`` gives a value at each sample, and these
        are averaged over the epoch or over each window; ``window=1 / sfreq`` keeps
        them all.
    ratio : tuple of int
        ``(n, m)``, the ratio of the source's frequency to the target's. The difference
        is ``m * source_phase - n * target_phase``. Bands and ``freqs`` are the
        source's, and the target's lie at ``m / n`` times those frequencies.
    phase : "hilbert" | "morlet" | None
        The analytic signal of the filtered data, or wavelets at ``freqs``. None is
        ``"morlet"`` if ``n_cycles`` is given, and otherwise ``"hilbert"``.
    n_cycles : float | array-like | None
        The cycles of all wavelets or of each, by default 7.
    {context}

    Returns
    -------
    {container}

    See Also
    --------
    mne_dcm.PhaseDCM : Find out which rhythm pulls the other into step.
    mne_dcm.PhaseCoupling : The same question for rhythms of different frequencies.
    mne_dcm.surrogate_test : Compare the result with chance.

    Notes
    -----
    Each signal loses its mean first. Apart from that, the values from Morlet wavelets
    are those of mne-connectivity.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A pulls B into step, and C drifts on its own.

    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_oscillators(
    ...     {"A": 6, "B": 6, "C": 6}, sin={"A -> B": 1}, diffusion=0.5, duration=20
    ... )
    >>> plv = mne_dcm.phase_locking_value(epochs, fmin=4, fmax=8).get_data("dense")
    >>> print(plv[0] > 0.7)
    [ True  True False]

    For one seed among many signals, keep only the chosen pairs.

    >>> seed = mne_dcm.phase_locking_value(
    ...     epochs, fmin=4, fmax=8, indices=([0, 0], [1, 2]), compact=True
    ... )
    >>> seed.get_data().shape
    (2,)
    """
    return run(_PhaseLocking, dict(locals()))
