"""Signals whose power follows the linear model of induced responses."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np

from .._checks import (
    RandomState,
    check_band,
    check_integer,
    check_number,
    look_up,
    make_rng,
)
from ..estimators.induced.kernels import System, integrate
from ..estimators.induced.signals import synthesize
from ..inputs import Conditions, parse_connections
from .network import one_or_each


def simulate_induced(
    sources: Sequence[str],
    *,
    inputs: Mapping[str, Any],
    connections: Mapping[Any, Any] | None = None,
    modulations: Mapping[str, Mapping[Any, Any]] | None = None,
    conditions: Sequence[str] | None = None,
    bands: Sequence[tuple[float, float]] = ((8, 14), (16, 30), (45, 85)),
    rate: float = 16.0,
    onset: float | Sequence[float] = 0.06,
    width: float | Sequence[float] = 0.032,
    n_epochs: int = 60,
    tmin: float = -0.5,
    tmax: float = 0.8,
    sfreq: float = 250.0,
    random_state: RandomState = 0,
) -> mne.Epochs:
    """Draw pink noise whose log power in each band follows the induced model.

    The change ``g`` of natural log power obeys ``dg/dt = rate ((A + v B) g + c u(t))``.
    Phases are random, so there is no evoked response. The model is that of
    :footcite:t:`ChenEtAl2008`.

    Parameters
    ----------
    sources : list of str
        The names of the sources, each of which becomes a channel.
    inputs : dict
        ``c`` by source: a value for each band, or shape (n_inputs, n_bands).
    connections : dict | None
        ``A`` by connection, as in ``{"O -> M": 0.6}``. A number or a vector couples
        each band to itself; a matrix is ``[source's band, target's band]``. What
        ``"O -> O"`` gives is added to each band's own decay of -1.
    modulations : dict | None
        ``B`` by effect and connection, in the same forms, as in
        ``{"slow": {"O -> M": 0.3}}``.
    conditions : list of str | None
        The event names. None is ``"baseline"`` and one for each effect.
    bands : list of tuple
        ``(fmin, fmax)`` of each band in Hz. Its weight is a Gaussian over frequency
        that is one at the centre and a half at these edges.
    rate : float
        The rate constant in 1/s.
    onset, width : float | list of float
        The peak and the standard deviation of each Gaussian input, in s.
    n_epochs : int
        The number of epochs in each condition.
    tmin, tmax : float
        The ends of an epoch in s.
    sfreq : float
        The sampling rate in Hz.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.

    Returns
    -------
    mne.Epochs
        Each source's signal, in volts.

    See Also
    --------
    mne_dcm.InducedDCM : Fit this model to data.
    mne_dcm.simulation.simulate_evoked : A response that has the same phase in every
        trial.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    The input lowers alpha and beta power in O and raises gamma power, and M follows.

    >>> from mne_dcm.simulation import simulate_induced
    >>> epochs = simulate_induced(
    ...     ["O", "M"],
    ...     inputs={"O": [-1, -1, 2]},
    ...     connections={"O -> M": 0.6},
    ...     n_epochs=5,
    ... )
    >>> len(epochs), epochs.ch_names
    (5, ['O', 'M'])
    """
    names = [] if isinstance(sources, str) else [str(name) for name in sources]
    if not 0 < len(set(names)) == len(names):
        raise ValueError(f"sources must be a list of distinct names; got {sources!r}.")
    sfreq = check_number("sfreq", sfreq, above=0)
    first = round(check_number("tmin", tmin) * sfreq)
    last = round(check_number("tmax", tmax, minimum=tmin + 2 / sfreq) * sfreq)
    times = np.arange(first, last + 1) / sfreq
    if np.ndim(bands) != 2 or np.shape(bands)[1] != 2:
        raise ValueError(f"bands must be a list of (fmin, fmax); got {bands!r}.")
    edges = np.array([check_band(*band, sfreq) for band in bands])
    freqs = np.linspace(0, sfreq / 2, int(4 * sfreq / np.ptp(edges, axis=1).min()))
    shapes = 0.5 ** (2 * (freqs[:, None] - edges.mean(1)) / np.ptp(edges, axis=1)) ** 2
    rest = np.log(1e-12 / np.maximum(freqs, 1.0))[:, None]

    onsets = np.array([check_number("onset", time) for time in np.ravel(onset)])
    widths = one_or_each("width", width, len(onsets), minimum=1e-3)
    rate, size = check_number("rate", rate, above=0), len(names) * len(edges)
    drives = rate * _drives(inputs, names, len(edges), len(onsets))
    baseline = _coupling(connections, names, len(edges)) - np.eye(size)
    changes = {
        key: _coupling(values, names, len(edges))
        for key, values in (modulations or {}).items()
    }
    groups = Conditions.from_names(conditions or ["baseline", *changes])
    design = groups.design({key: [key] for key in changes})

    n_epochs = check_integer("n_epochs", n_epochs)
    rng, parts = make_rng(random_state), []
    for name, effects in zip(groups.names, design.matrix, strict=True):
        matrix = baseline + sum(map(np.multiply, effects, changes.values()))
        system = System(rate * matrix, drives, onsets, widths)
        if system.growth >= 0:
            raise ValueError(
                f"The network is unstable in the condition {name!r}: it grows at "
                f"{system.growth:.3g} per second. Weaken its loops."
            )
        states = integrate(system, times).reshape(len(names), len(edges), -1)
        parts.append(synthesize(rest + shapes @ states, freqs, sfreq, n_epochs, rng))
    info = mne.create_info(names, sfreq, "eeg")
    index = np.repeat(np.arange(len(groups)), n_epochs)
    return groups.make_epochs(np.concatenate(parts), index, info, times[0])


def _finite(name: Any, value: Any, shapes: list[tuple[int, ...]]) -> np.ndarray:
    array = np.asarray(value, dtype=float)
    if array.shape not in shapes or not np.isfinite(array).all():
        raise ValueError(
            f"The value for {name!r} must be finite, with one of the shapes {shapes}; "
            f"got {value!r}."
        )
    return array


def _by_name(what: str, values: Any) -> Mapping[Any, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(f"Give a dict of strengths by {what}; got {values!r}.")
    return values or {}


def _drives(inputs: Any, names: list[str], n_bands: int, n_inputs: int) -> np.ndarray:
    drives = np.zeros((len(names), n_inputs, n_bands))
    for name, value in _by_name("source", inputs).items():
        source = look_up("source", name, names)
        shapes: list[tuple[int, ...]] = [(), (n_bands,), (n_inputs, n_bands)]
        drives[source] = _finite(name, value, shapes)
    return drives.swapaxes(1, 2).reshape(-1, n_inputs)


def _coupling(connections: Any, names: list[str], n_bands: int) -> np.ndarray:
    """Give the matrix of the states, [target, source]."""
    matrix = np.zeros((len(names), n_bands) * 2)
    for key, value in _by_name("connection", connections).items():
        block = _finite(key, value, [(), (n_bands,), (n_bands, n_bands)])
        block = block if block.ndim == 2 else block * np.eye(n_bands)
        for source, target in parse_connections([key], names, allow_self=True):
            matrix[target, :, source] = block.T
    return matrix.reshape(len(names) * n_bands, -1)
