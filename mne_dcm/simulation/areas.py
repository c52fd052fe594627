"""Coupled cortical areas, the test bed of the connectivity measures."""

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
    make_rng,
)
from ..inputs import parse_connections
from ..models.areas import STEP, integrate_areas
from .network import epoch_size, one_or_each

_MAX_DELAY = 1.0
_MARGIN = 1.0  # In s; it takes the edge effects of resampling.


def simulate_areas(
    coupling: Any = 0.1,
    *,
    areas: int | Sequence[str] | None = None,
    w: Any = 0.8,
    delay: Any = 0.01,
    n_epochs: int = 20,
    duration: float = 1.0,
    sfreq: float = 1000.0,
    settle: float = 20.0,
    output: str = "potential",
    random_state: RandomState = 0,
) -> mne.EpochsArray:
    """Simulate coupled cortical areas, for testing connectivity measures.

    Each area has slow and fast populations and is driven by noise. A connection of
    strength k replaces part of its target's noise with the source's delayed firing,
    so that the input keeps its mean and variance. The model is that of
    :footcite:t:`DavidEtAl2004`, appendix A.

    Parameters
    ----------
    coupling : float | dict | array-like, shape (n_areas, n_areas)
        The strengths k: one for all connections, a dict such as ``{"A -> B": 0.1}``,
        or a matrix ``[source, target]`` with a zero diagonal. Those into an area sum
        to between 0 (no coupling) and 1 (no noise of its own).
    areas : int | list of str | None
        The number or the names of the areas. By default there are two, or as many as
        the matrix has, named ``"A"``, ``"B"`` and so on.
    w : float | array-like, shape (n_areas,)
        The share of the slow population, from 0 to 1.
    delay : float | dict | array-like, shape (n_areas, n_areas)
        Conduction delays in s, rounded to 1 ms, in the forms of ``coupling``. Those
        that a dict leaves out are 0.01.
    n_epochs : int
        The number of epochs, which are cut from one continuous run.
    duration : float
        The length of an epoch in s.
    sfreq : float
        The sampling rate in Hz, at most the model's own 1000.
    settle : float
        The time that is run and dropped first, in s; at least 4.
    output : "potential" | "rate"
        The pyramidal potential in volts, or the firing rate in 1/s as misc channels.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.

    Returns
    -------
    mne.Epochs
        One channel for each area.

    See Also
    --------
    mne_dcm.simulation.sensitivity_analysis : See how well a measure detects this
        coupling.
    mne_dcm.simulation.simulate_network : The neural masses that the DCMs fit.

    Notes
    -----
    Each area is a Jansen-Rit model. It is integrated in second-order Runge-Kutta steps
    of 1 ms, over which its input is held. The input to area ``j`` is::

        220 + 22 * ((1 - K) * noise + sqrt(2 * K - K**2) * u / sd(u))

    Here ``K`` is the sum of the strengths into that area, and the noise has unit
    variance. ``u`` is the sum over its sources of ``k * (delayed firing - 3.501)``, and
    ``sd`` is a running standard deviation over 20 s. With one source, this is the
    paper's equation.

    The paper's appendix prints ``c1 = 0.8 c``. The simulator has ``c1 = c = 135``,
    which gives the paper's mean firing rate.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> from mne_dcm.simulation import simulate_areas
    >>> epochs = simulate_areas({"A -> B": 0.2}, areas=3, n_epochs=2, settle=4)
    >>> epochs.ch_names
    ['A', 'B', 'C']
    """
    check_option("output", output, ("potential", "rate"))
    names = _names(areas, coupling)
    strengths = _matrix("coupling", coupling, names, 0.0)
    delays = _matrix("delay", delay, names, 0.01)
    _check_network(strengths, delays, names)
    slow = one_or_each("w", w, len(names))
    if slow.max() > 1:
        raise ValueError(f"w must be 1 or {len(names)} values from 0 to 1; got {w!r}.")
    n_epochs = check_integer("n_epochs", n_epochs)
    sfreq, n_times = epoch_size(sfreq, duration)
    if sfreq > 1 / STEP:
        raise ValueError(f"sfreq must be at most the model's 1000 Hz; got {sfreq:g}.")
    settle = check_number("settle", settle, minimum=4)
    n_steps = int((settle + n_epochs * n_times / sfreq + _MARGIN) / STEP)
    check_memory(48.0 * n_steps * len(names), "The run", "Simulate fewer epochs.")
    potentials, rates = integrate_areas(
        strengths,
        np.rint(delays / STEP).astype(int),
        slow,
        make_rng(random_state).standard_normal((n_steps, len(names))),
    )
    run = 1e-3 * potentials if output == "potential" else rates
    run = run[:, round((settle - _MARGIN) / STEP) :]
    if sfreq != 1 / STEP:
        run = mne.filter.resample(run, sfreq, 1 / STEP, npad="auto", verbose=False)
    run = run[:, round(_MARGIN * sfreq) :][:, : n_epochs * n_times]
    data = run.reshape(len(names), n_epochs, n_times).transpose(1, 0, 2)
    events = np.zeros((n_epochs, 3), int)
    events[:, 0], events[:, 2] = np.arange(n_epochs) * n_times, 1
    info = mne.create_info(names, sfreq, "eeg" if output == "potential" else "misc")
    return mne.EpochsArray(np.ascontiguousarray(data), info, events, verbose=False)


def _names(areas: Any, coupling: Any) -> list[str]:
    if areas is None:
        areas = len(coupling) if np.ndim(coupling) == 2 else 2
    if np.ndim(areas) == 0:
        count = check_integer("areas", areas)
        return [chr(65 + i) if count <= 26 else f"A{i + 1}" for i in range(count)]
    names = [str(name) for name in areas]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"areas must hold distinct names; got {areas!r}.")
    return names


def _matrix(name: str, given: Any, names: list[str], default: float) -> np.ndarray:
    off_diagonal = 1 - np.eye(len(names))
    if isinstance(given, Mapping):
        matrix = default * off_diagonal
        for connection, value in given.items():
            for pair in parse_connections([connection], names):
                matrix[pair] = check_number(name, value, minimum=0)
        return matrix
    if np.ndim(given) == 0:
        return check_number(name, given, minimum=0) * off_diagonal
    matrix = np.array(given)
    if matrix.shape != off_diagonal.shape or matrix.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be a number, a dict such as {{'A -> B': 0.01}}, or a matrix "
            f"{off_diagonal.shape}; got {given!r}."
        )
    check_number(name, matrix.min(), minimum=0)
    return matrix.astype(float)


def _check_network(strengths: np.ndarray, delays: np.ndarray, names: list[str]) -> None:
    if strengths.diagonal().any():
        raise ValueError("coupling joins an area to itself. Set its diagonal to zero.")
    totals = strengths.sum(axis=0)
    if totals.max() > 1 + 1e-9:
        raise ValueError(
            f"The coupling into {names[totals.argmax()]!r} sums to {totals.max():g}, "
            "and can be at most 1. Lower it."
        )
    if delays.max() > _MAX_DELAY:
        raise ValueError(
            f"delay must be at most {_MAX_DELAY:g} s; got {delays.max():g}. It is in "
            "seconds."
        )
