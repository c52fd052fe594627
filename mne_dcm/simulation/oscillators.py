"""Phase oscillators and van der Pol oscillators with known coupling."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np

from .._checks import (
    RandomState,
    check_integer,
    check_memory,
    check_number,
    check_option,
    look_up,
    make_rng,
)
from ..estimators.phase.features import read_ratios
from ..estimators.phase.kernels import van_der_pol
from ..estimators.phase.network import KINDS, TWO_PI, PhaseNetwork, make_edges
from ..inputs import Conditions, parse_connections
from .network import epoch_size

Series = Mapping[Any, float | Sequence[float]]

_CIRCUIT_RATE = 1000.0  # 1 / (R1 C), in 1/s.
_CIRCUIT_GROWTH = (1.15, 1.2)  # 10 V1 and 10 V2.
_CIRCUIT_STEP = 0.07 / _CIRCUIT_RATE
_CIRCUIT_SETTLING = 0.2
_CIRCUIT_BLOCK = 2**16


def simulate_oscillators(
    freqs: Mapping[str, float],
    *,
    sin: Series | None = None,
    cos: Series | None = None,
    ratios: Mapping[str, int] | None = None,
    modulations: Mapping[str, Mapping[str, Any]] | None = None,
    conditions: Sequence[str] | None = None,
    diffusion: float | Mapping[str, float] = 0.0,
    phase_noise: float | Mapping[str, float] = 0.0,
    signal_noise: float | Mapping[str, float] = 0.0,
    n_epochs: int = 20,
    duration: float = 2.0,
    sfreq: float = 100.0,
    tmin: float = 0.0,
    initial_phases: Any = None,
    output: str = "signal",
    random_state: RandomState = 0,
) -> mne.EpochsArray:
    """Simulate a network of weakly coupled phase oscillators.

    A connection adds ``sum(sin[m] * sin(m * psi) + cos[m] * cos(m * psi))`` to its
    target's frequency, where ``psi`` is the source's phase less the target's. With
    ``ratios``, each phase is first multiplied by the other's ratio, in lowest terms.
    A positive first sine pulls the target into phase with the source. The model is
    that of :footcite:t:`PennyEtAl2009`.

    Parameters
    ----------
    freqs : dict
        The intrinsic frequency of each oscillator by name, in Hz.
    sin, cos : dict | None
        By connection, the coefficient in Hz, or a list of those of orders 1, 2, ...
    ratios : dict | None
        Whole numbers in proportion to the frequencies; 1 where none is given.
    modulations : dict | None
        By effect, what it adds to ``"sin"``, ``"cos"`` or ``"freqs"``, as in
        ``{"memory": {"sin": {"A -> B": 0.2}}}``.
    conditions : list of str | None
        The event names, to which effects apply by name or tag. None is
        ``"baseline"`` and one for each effect.
    diffusion : float | dict
        The phase diffusion D in rad²/s, for all or by name. The variance of an
        uncoupled phase grows by 2 D a second.
    phase_noise : float | dict
        The SD of white noise on each sample of the phases, in radians.
    signal_noise : float | dict
        The SD of white noise on the signals, whose amplitude is 1.
    n_epochs : int
        The number of epochs in each condition.
    duration, sfreq, tmin : float
        The length of an epoch in s, its sampling rate in Hz, and its first time.
    initial_phases : array-like, shape (n_oscillators,) or (n_epochs, n_oscillators)
        The phases at ``tmin``, in radians. None draws them uniformly.
    output : "signal" | "phase"
        The cosines of the phases as EEG channels, or the unwrapped phases as misc
        channels, for ``phase="given"``.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.

    Returns
    -------
    mne.EpochsArray
        A channel for each oscillator.

    See Also
    --------
    mne_dcm.PhaseDCM : Fit this model within one band.
    mne_dcm.PhaseCoupling : Fit it to rhythms of any frequencies.
    mne_dcm.simulation.simulate_van_der_pol : Oscillators that have an amplitude too.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    B starts two radians ahead of A, and is pulled into phase with it.

    >>> from mne_dcm.simulation import simulate_oscillators
    >>> epochs = simulate_oscillators(
    ...     {"A": 6, "B": 6}, sin={"A -> B": 0.5}, initial_phases=[0, 2], output="phase"
    ... )
    >>> a, b = epochs.get_data()[0]
    >>> print(f"{b[0] - a[0]:.1f} {b[-1] - a[-1]:.1f}")
    2.0 0.0
    """
    if not isinstance(freqs, Mapping) or not freqs:
        raise TypeError(f"freqs must be a dict such as {{'A': 6.0}}; got {freqs!r}.")
    check_option("output", output, ("signal", "phase"))
    names, n_epochs = list(freqs), check_integer("n_epochs", n_epochs)
    sfreq, n_times = epoch_size(sfreq, duration)
    diffusions = _by_name("diffusion", diffusion, names)
    jitter = _by_name("phase_noise", phase_noise, names)[:, None]
    noise = _by_name("signal_noise", signal_noise, names)[:, None]
    if output == "phase" and noise.any():
        raise ValueError("signal_noise needs output='signal'. Use phase_noise.")
    effects = _check_effects(modulations)
    split = Conditions.from_names(conditions or ["baseline", *effects], n_epochs)
    design = split.design(effects)
    terms = [{"freqs": freqs, "sin": sin, "cos": cos}, *map(effects.get, design.keys)]
    networks = _networks(names, terms, design.matrix, read_ratios(ratios, names))
    highest = max(network.freqs.max() for network in networks)
    if output == "signal" and highest >= sfreq / 2:
        raise ValueError(
            f"The frequency {highest:g} Hz is at or past the Nyquist frequency "
            f"({sfreq / 2:g} Hz). Raise sfreq."
        )
    size = 24 * len(split.index) * len(names) * n_times
    check_memory(size, "The simulation", "Lower n_epochs, duration or sfreq.")
    rng = make_rng(random_state)
    shape = n_epochs, len(names)
    data = np.concatenate(
        [
            network.simulate(
                _initial(initial_phases, shape, rng), n_times, sfreq, diffusions, rng
            )
            for network in networks
        ]
    )
    if jitter.any():
        data += jitter * rng.standard_normal(data.shape)
    if output == "signal":
        data = np.cos(data) + noise * rng.standard_normal(data.shape)
    info = mne.create_info(names, sfreq, "eeg" if output == "signal" else "misc")
    return split.make_epochs(data, split.index, info, check_number("tmin", tmin))


def _by_name(
    what: str, values: Any, names: list[str], minimum: float | None = 0.0
) -> np.ndarray:
    if not isinstance(values, Mapping):
        values = dict.fromkeys(names, values)
    for name in values:
        look_up(f"oscillator in {what}", name, names)
    return np.array(
        [check_number(what, values.get(name, 0.0), minimum=minimum) for name in names]
    )


def _check_effects(modulations: Any) -> dict[str, Any]:
    effects = dict(modulations or {})
    for changes in effects.values():
        if not isinstance(changes, Mapping) or not set(changes) <= {*KINDS, "freqs"}:
            raise ValueError(
                "modulations must give changes by kind, as in {'memory': {'sin': "
                f"{{'A -> B': 0.2}}}}}}; got {modulations!r}."
            )
    return effects


def _networks(
    names: list[str], terms: list[Any], design: np.ndarray, ratios: np.ndarray
) -> list[PhaseNetwork]:
    """Add up the baseline and the effects in each condition."""
    entries = []
    for term, values in enumerate(terms):
        for side, kind in enumerate(KINDS):
            series = values.get(kind) or {}
            if not isinstance(series, Mapping):
                raise TypeError(
                    f"{kind} must be a dict such as {{'A -> B': 0.5}}; got {series!r}."
                )
            entries += [
                (term, pair, order, side, check_number(kind, value))
                for connection, numbers in series.items()
                for pair in parse_connections([connection], names)
                for order, value in enumerate(np.ravel(numbers))
            ]
    pairs = list(dict.fromkeys(entry[1] for entry in entries))
    n_orders = 1 + max((entry[2] for entry in entries), default=0)
    coefficients = np.zeros((len(terms), len(pairs), n_orders, 2))
    for term, pair, order, side, value in entries:
        coefficients[term, pairs.index(pair), order, side] = value
    freqs = np.array(
        [_by_name("freqs", t.get("freqs", {}), names, None) for t in terms]
    )
    edges = make_edges(pairs, ratios)
    return [
        PhaseNetwork(weights @ freqs, edges, np.tensordot(weights, coefficients, 1))
        for weights in np.column_stack([np.ones(len(design)), design])
    ]


def _initial(
    given: Any, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    if given is None:
        return rng.uniform(0, TWO_PI, shape)
    phases = np.asarray(given, dtype=float)
    if phases.shape not in (shape, shape[1:]) or not np.isfinite(phases).all():
        raise ValueError(
            f"initial_phases must be finite with shape {shape} or {shape[1:]}; got "
            f"shape {phases.shape}."
        )
    return np.broadcast_to(phases, shape)


def simulate_van_der_pol(
    ratio: int = 1,
    *,
    coupling: float = 0.01,
    bias: float = 0.4,
    noise: float = 0.3,
    n_epochs: int = 1,
    duration: float = 20.0,
    sfreq: float = 5000.0,
    random_state: RandomState = 0,
) -> mne.EpochsArray:
    """Simulate two electronic oscillators, of which x1 drives x2.

    This is the circuit of :footcite:t:`OnojimaEtAl2018`, equations 15-18, with the
    paper's components. The driver runs at 147 Hz divided by ``ratio``, and the driven
    oscillator at 143 Hz.

    Parameters
    ----------
    ratio : int
        The ratio of the capacitors C1 and C2: 1 for 1:1 coupling, 2 for 1:2.
    coupling : float
        R1 / (10 R_coupling); zero uncouples the oscillators.
    bias : float
        The constant b of equation 18, which makes the second orbit asymmetric.
    noise : float
        The strength of white noise on each of the four potentials, in V/√s.
    n_epochs : int
        The number of independent runs.
    duration, sfreq : float
        The length of a run in s, after it has settled, and its sampling rate in Hz.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.

    Returns
    -------
    mne.EpochsArray
        The potentials ``"x1"`` and ``"x2"`` as misc channels, in V.

    See Also
    --------
    mne_dcm.PhaseCoupling : Estimate the coupling functions of such oscillators.
    mne_dcm.simulation.simulate_oscillators : Phase oscillators with coupling that you
        choose.

    References
    ----------
    .. footbibliography::
    """
    rates = _CIRCUIT_RATE / np.array([check_integer("ratio", ratio), 1.0])
    constants = check_number("coupling", coupling), check_number("bias", bias)
    noise = check_number("noise", noise, minimum=0)
    sfreq, n_times = epoch_size(check_number("sfreq", sfreq, minimum=500), duration)
    n_epochs = check_integer("n_epochs", n_epochs)
    check_memory(48 * n_epochs * n_times, "The simulation", "Lower duration or sfreq.")
    n_substeps = int(np.ceil(1 / (sfreq * _CIRCUIT_STEP)))
    dt, n_settling = 1 / (sfreq * n_substeps), round(_CIRCUIT_SETTLING * sfreq)
    rng, growth = make_rng(random_state), np.array(_CIRCUIT_GROWTH)
    runs = np.empty((n_epochs, n_settling + n_times, 4))
    for run in runs:
        state = rng.standard_normal(4)
        for start in range(0, len(run), _CIRCUIT_BLOCK):
            out = run[start : start + _CIRCUIT_BLOCK]
            kicks = noise * np.sqrt(dt) * rng.standard_normal((len(out), n_substeps, 4))
            van_der_pol(state, kicks, rates, growth, *constants, dt, out)
    if not np.isfinite(runs).all():
        raise ValueError(
            f"The circuit diverges with coupling={coupling}, bias={bias} and "
            f"noise={noise}. Lower them."
        )
    info = mne.create_info(["x1", "x2"], sfreq, "misc")
    return mne.EpochsArray(
        runs[:, n_settling:, ::2].swapaxes(1, 2), info, verbose=False
    )
