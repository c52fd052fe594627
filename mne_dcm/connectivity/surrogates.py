"""The test of a measure against surrogate data."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy.special import gammaln

from .._checks import (
    RandomState,
    check_integer,
    check_memory,
    check_option,
    look_up,
    make_rng,
)
from .._logging import Verbose, log_level, progress, running, warn
from ..inputs import Signals, read_signals
from ..inputs.channels import picked_info, position_warnings
from ..inputs.overlap import count_once
from ..inputs.signals import stack_arrays
from .analysis import PLANNERS, Analysis, Workers, workers
from .assumptions import View, unlike_surrogates, unlike_warnings
from .foreign import default_side, joint_signals, sign_warnings
from .kernels.ranking import ALTERNATIVES, Ranking, rank
from .kernels.surrogates import (
    randomize_mirrored,
    randomize_phases,
    shift_times,
    shuffle_epochs,
)
from .layout import Layout, positions_in
from .recording import Scramble
from .significance import N_CONTAINERS, Significance, describe

_METHODS = ("auto", "shuffle", "shift", "phase", "fourier", "common-phase")
_ENOUGH_ORDERS = gammaln(8 + 1)  # The log of the number of orders of eight epochs.
_RANKING_COPIES = 16  # Of the values, while their statistics are made.
_GAUSSIAN = ("phase", "fourier", "common-phase")


@dataclass(frozen=True)
class _Draws:
    """The surrogates of one test; each has a seed, so that all bands share it."""

    method: str
    groups: np.ndarray
    seeds: list[int]
    warnings: list[str]

    def scramble(self, seed: int) -> Scramble:
        rng = np.random.default_rng(seed)
        if self.method == "shuffle":
            return lambda signals: shuffle_epochs(signals, self.groups, rng)
        if self.method == "shift":
            return lambda signals: shift_times(signals, rng)
        if self.method == "phase":
            # Mirroring would give complex coefficients negative frequencies.
            return lambda signals: (
                randomize_phases if np.iscomplexobj(signals) else randomize_mirrored
            )(signals, rng)
        if self.method == "fourier":
            return lambda signals: randomize_phases(signals, rng)
        # The sources and targets of n:m locking come apart, and need the same turns.
        return lambda signals: randomize_phases(
            signals, np.random.default_rng([seed, signals.shape[-1]]), common=True
        )

    def unlike(self, views: Sequence[View], names: list[str]) -> tuple[str, ...]:
        """Name the signals that break the assumption of Gaussian surrogates."""
        if self.method not in _GAUSSIAN:
            return ()
        is_unlike = unlike_surrogates(views, self.scramble, self.seeds[0])
        return tuple(name for name, bad in zip(names, is_unlike, strict=True) if bad)


def _plan_draws(method: str, given: Any, is_averaged: bool, seeds: list[int]) -> _Draws:
    # Epochs of different events differ, and a shuffle across them would show that.
    n_epochs = len(given.data)
    groups = np.zeros(n_epochs, int) if given.events is None else given.events[:, 2]
    counts = np.unique(groups, return_counts=True)[1]
    log_orders, messages = gammaln(counts + 1).sum(), []
    if method == "auto":
        method = "shuffle" if is_averaged and log_orders >= _ENOUGH_ORDERS else "shift"
    elif method == "shuffle" and counts.max() < 2:
        raise ValueError(
            f"method='shuffle' needs several epochs of the same event; got {n_epochs} "
            f"of {len(counts)} events. Use method='shift'."
        )
    elif method == "shuffle":
        n_orders = np.exp(min(log_orders, 50)) if is_averaged else counts.max()
        if n_orders < min(len(seeds), 100):
            messages.append(
                f"A shuffle of {n_epochs} epochs gives only {n_orders:.0f} different "
                "values, so that no p-value can be small. Use method='shift'."
            )
    return _Draws(method, groups, seeds, messages)


def surrogate_test(
    measure: Callable[..., Any] | str,
    data: Any,
    *,
    method: str = "auto",
    n_surrogates: int = 199,
    alternative: str | None = None,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
    verbose: Verbose = None,
    **arguments: Any,
) -> Significance:
    """Test whether connectivity is stronger than chance.

    The measure is computed again on many surrogates, which are copies of the data with
    the relation between the signals destroyed. They pass through the same filter as the
    data. See :doc:`/models/measures` for how to choose them.

    Parameters
    ----------
    measure : callable | str
        One of the four measures, or its name. Any other function is called with the
        picked signals (an array if ``data`` is one, otherwise Epochs), and returns an
        mne-connectivity container or an array ``(n_signals, n_signals)``. Pairs for
        which it gives only NaN, and a triangle that it leaves zero, count as not
        chosen. Each set of channels of a multivariate measure is scrambled as one.
    data : Epochs | Raw | EpochsTFR | list or generator of SourceEstimate | ndarray
        Whatever the measure takes. It is read once. Of overlapping epochs, an average
        takes only such as hold each sample once.
    method : str
        The surrogates, and with them the hypothesis:

        ``"shuffle"``
            Each signal's epochs in a new order, within each event type. Tests for
            coupling beyond what is locked to the event.
        ``"shift"``
            Each signal rotated in time within each epoch. Tests for coupling between
            stationary signals.
        ``"phase"``
            Independent random phases, in the cosine transform, which does not take an
            epoch for periodic. Tests for coupling between stationary Gaussian signals.
        ``"fourier"``
            The same in the Fourier transform, which keeps the periodogram exactly and
            takes an epoch for periodic.
        ``"common-phase"``
            The same random phases in all signals, which keeps spectra and
            cross-spectra :footcite:p:`PrichardTheiler1994`. Tests for coupling that is
            not linear and Gaussian.
        ``"auto"``
            ``"shuffle"`` for an average over at least about eight epochs, and
            otherwise ``"shift"``.

        EEG is seldom like a surrogate with random phases, and its p-values can then be
        too small. Those three methods warn of such signals.
    n_surrogates : int
        Their number. The least p-value is ``1 / (n_surrogates + 1)``.
    alternative : "greater" | "less" | "two-sided" | None
        None is two-sided for :func:`cross_correlation` and for mne-connectivity's
        signed measures, and otherwise ``"greater"``.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.
    n_jobs : int | None
        The number of threads, which does not change the result; -1 is all cores.
    verbose : bool | str | int | None
        MNE's log level, which also governs the progress bar.
    **arguments
        The measure's own, such as ``fmin``, ``indices``, ``compact`` or ``sfreq``.
        Settings that it chooses itself come from the data, and are kept for the
        surrogates.

    Returns
    -------
    Significance
        Z-scores and p-values, single and corrected over all tests of the chosen pairs.

    See Also
    --------
    mne_dcm.Significance : The result.
    mne_dcm.behavior_test : Test whether connectivity follows a time course.

    Notes
    -----
    Pairs that were not chosen count in no correction and have no row in ``summary()``.
    If ``indices`` repeats a pair, it is one test, but with ``compact=True`` it is one
    test for each mention. The surrogate values of one band are held in memory, at 8
    bytes for each chosen value and surrogate.

    The functions of mne-connectivity are tested as follows.

    - The triangle that they leave zero is not tested.
    - The phase slope index, ``imcoh``, ``dpli``, ``mic`` and autoregression
      coefficients are tested on both sides. ``summary()`` lists the coefficients from
      source to target, although their matrix is the other way round.
    - Each set of channels of a multivariate measure is one node, such as ``"A + B"``.
      Results with several components are refused, and so are seeds that share channels
      with their targets.
    - A container is refused if its layout is not one of those of mne-connectivity 0.9.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    A pulls B into step, and C drifts on its own.

    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_oscillators(
    ...     {"A": 6, "B": 6, "C": 6}, sin={"A -> B": 1}, diffusion=0.5
    ... )
    >>> test = mne_dcm.surrogate_test("phase_locking_value", epochs, fmin=4, fmax=8)
    >>> print(test.significant().get_data("dense")[0, 1:] > 0)  # From A to B and C.
    [ True False]
    """
    check_option("method", method, _METHODS)
    check_option("alternative", alternative, (None, *ALTERNATIVES))
    count = check_integer("n_surrogates", n_surrogates, 2)
    seeds = make_rng(random_state).integers(2**63, size=count).tolist()
    function, arguments = _resolve(measure, arguments)
    with running(verbose), workers(n_jobs) as team:
        if function not in PLANNERS:
            return _test_any(
                function, data, arguments, method, seeds, alternative, team
            )
        bound = inspect.signature(function).bind(data, **arguments)
        bound.apply_defaults()
        if bound.arguments.get("return_lag"):
            raise ValueError("A lag cannot be tested. Leave out return_lag.")
        analysis = PLANNERS[function](bound.arguments | {"is_tested": True})
        draws = _plan_draws(method, analysis.recording.given, analysis.average, seeds)
        return _test_analysis(analysis, draws, alternative, team)


def _resolve(measure: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    if isinstance(measure, str):
        by_name = {function.__name__: function for function in PLANNERS}
        look_up("measure", measure, by_name)
        return by_name[measure], arguments
    if not callable(measure):
        raise TypeError(
            "measure must be a function, such as mne_dcm.mutual_information; got "
            f"{type(measure).__name__}. The data come second."
        )
    if isinstance(measure, functools.partial) and measure.func in PLANNERS:
        return measure.func, measure.keywords | arguments
    return measure, arguments


def _check_null_size(n_values: float) -> None:
    check_memory(
        8 * n_values,
        "The null distribution",
        "Choose pairs with indices, or use fewer surrogates, windows or lags.",
    )


def _collect(
    compute: Callable[[int], np.ndarray], seeds: list[int], team: Workers, bar: Any
) -> np.ndarray:
    null = np.empty(0)
    for index, values in enumerate(team.map(compute, seeds)):
        if index == 0:
            null = np.empty((len(seeds), values.size))
        null[index] = values.ravel()
        bar.update()
    return null


def _test_analysis(
    analysis: Analysis, draws: _Draws, alternative: str | None, team: Workers
) -> Significance:
    n_bands, seeds = analysis.recording.n_bands, draws.seeds
    n_copies = len(seeds) + _RANKING_COPIES * n_bands
    _check_null_size(np.prod(analysis.shape, dtype=float) * n_copies)
    analysis.check_size(_RANKING_COPIES, N_CONTAINERS)
    analysis.warnings += draws.warnings
    recording, rows = analysis.recording, analysis.rows

    def view(band: int, scramble: Scramble | None) -> np.ndarray:
        return recording.features(band, rows, team.map, scramble=scramble)

    views = [functools.partial(view, band) for band in range(n_bands)]
    unlike = draws.unlike(views, [recording.names[row] for row in rows])
    analysis.warnings += unlike_warnings(draws.method, unlike)
    warn(*analysis.warnings)
    side = alternative or ("two-sided" if analysis.is_signed else "greater")
    layout, parts = analysis.layout(), []
    is_own = layout.pairs.sources == layout.pairs.targets
    skip = is_own[:, None] & (not analysis.tests_diagonal)

    def one_surrogate(band: int, features: np.ndarray, seed: int) -> np.ndarray:
        scramble = draws.scramble(seed)
        if draws.method == "shuffle":  # Filtering again would give the same.
            features = scramble(features)
        else:
            features = analysis.features(band, scramble=scramble)
        return analysis.tested(analysis.evaluate(band, features, Workers()))

    with progress(None, "Surrogates", n_bands * len(seeds)) as bar:
        for band in range(n_bands):
            features = analysis.features(band, team.map)
            observed = analysis.tested(analysis.evaluate(band, features, team))
            compute = functools.partial(one_surrogate, band, features)
            null = _collect(compute, seeds, team, bar)
            skipped = np.broadcast_to(skip, observed.shape).ravel()
            parts.append(rank(observed.ravel(), null, side, skipped))
            del null
    return describe(
        Ranking.join(parts),
        layout,
        lambda flat: analysis.arrange(flat.reshape(n_bands, *observed.shape)),
        analysis.method,
        draws.method,
        side,
        unlike,
    )


def _test_any(
    function: Callable[..., Any],
    data: Any,
    arguments: dict[str, Any],
    method: str,
    seeds: list[int],
    alternative: str | None,
    team: Workers,
) -> Significance:
    """Test a function of the user's, which sees whole signals."""
    arguments, data = dict(arguments), stack_arrays(data)
    reading = {key: arguments.pop(key, None) for key in ("picks", "labels", "src")}
    sfreq, is_array = arguments.get("sfreq"), isinstance(data, np.ndarray)
    rate = 1.0 if is_array and sfreq is None else sfreq
    signals = read_signals(data, signed=False, sfreq=rate, **reading)
    if signals.spans not in (None, [(0, len(signals.times))]):
        raise ValueError(
            "The Raw has bad annotations or joins, which another measure than the four "
            "would not see. Cut it with mne.make_fixed_length_epochs."
        )

    def call(values: np.ndarray) -> Any:
        return function(
            values if is_array else _as_epochs(signals, values), **arguments
        )

    first = call(signals.data.copy())
    if not getattr(first, "is_epoched", False):
        n_times = len(signals.times)
        distinct, _ = count_once(signals, slice(0, n_times), n_times)
        if distinct is not signals:
            signals = distinct
            first = call(signals.data.copy())
    observed = _values(first, len(signals.names))
    groups = joint_signals(first, len(signals.names))
    layout = Layout(signals.names, "all", None, None, False)
    name = getattr(function, "__name__", "measure")
    if hasattr(first, "xarray"):
        layout, name = Layout.of(first), str(first.method)
    layout = layout.without_empty_pairs(observed)
    observed = layout.unpad(observed)
    _check_null_size(observed.size * (len(seeds) + _RANKING_COPIES))
    layout.check_size(observed.size, _RANKING_COPIES, N_CONTAINERS)
    draws = _plan_draws(method, signals, not layout.is_epoched, seeds)
    positions = positions_in(arguments.get("indices"))
    notes = position_warnings(data, reading["picks"], signals.names, positions)
    unlike = draws.unlike(
        [lambda scramble: scramble(signals.data) if scramble else signals.data],
        signals.names,
    )
    notes += [*signals.warnings, *draws.warnings]
    notes += unlike_warnings(draws.method, unlike)
    warn(*notes)

    def compute(seed: int) -> np.ndarray:
        if groups is None or draws.method == "common-phase":
            values = draws.scramble(seed)(signals.data)
        else:  # The same draws for all signals of a group.
            values = np.empty_like(signals.data)
            for offset, rows in enumerate(groups):
                for row in rows:
                    one = signals.data[:, [row]]
                    values[:, [row]] = draws.scramble(seed + offset)(one)
        return layout.unpad(_values(call(values), len(signals.names)))

    with progress(None, "Surrogates", len(seeds)) as bar, log_level("error"):
        null = _collect(compute, seeds, team, bar)
    skip = np.zeros(observed.shape, bool)
    is_own = layout.pairs.sources == layout.pairs.targets
    np.moveaxis(skip, int(layout.is_epoched), 0)[is_own] = True
    side = alternative or default_side(name)
    ranking = rank(observed.ravel(), null, side, skip.ravel())
    if alternative is None and side == "greater":
        notes += (missed := sign_warnings(ranking))
        warn(*missed)
    return describe(
        ranking,
        replace(layout, attrs=layout.attrs | {"warnings": "\n".join(notes)}),
        lambda flat: flat.reshape(observed.shape),
        name,
        draws.method,
        side,
        unlike,
    )


def _as_epochs(signals: Signals, values: np.ndarray) -> mne.EpochsArray:
    if signals.info is None:
        info = mne.create_info(signals.names, signals.sfreq, "eeg")
    else:
        info = picked_info(signals.info, signals.names)
    epochs = mne.EpochsArray(
        values,
        info,
        signals.events,
        signals.times[0],
        signals.event_id,
        proj=False,
        on_missing="ignore",
        verbose=False,
    )
    # mne-connectivity warns of Epochs whose annotations are None.
    return epochs.set_annotations(mne.Annotations([], [], []), verbose=False)


def _values(result: Any, n_signals: int) -> np.ndarray:
    is_container = hasattr(result, "xarray")
    values = result.get_data("raveled") if is_container else np.asarray(result)
    is_square = values.shape == (n_signals, n_signals)
    if values.dtype.kind not in "fiub" or not (is_container or is_square):
        raise TypeError(
            "The measure must return real values, in one mne-connectivity container or "
            f"an array ({n_signals}, {n_signals}); got {values.dtype} {values.shape}."
        )
    return values.astype(float) if is_container else values.astype(float).ravel()
