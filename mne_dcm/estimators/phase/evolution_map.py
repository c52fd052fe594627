"""The evolution map approach, the baseline that phase DCM is compared with."""

from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_number
from ..._logging import Verbose, running, warn
from ...inputs import mentioned_names, parse_connections
from ..base import check_size
from .features import extract_phases, one_band, read_rhythms
from .model import lay_out, read_orders
from .network import TWO_PI, differences, harmonics, make_edges


def evolution_map(
    X: Any,
    *,
    connections: Any = None,
    fmin: float | None = None,
    fmax: float | None = None,
    n_sin: int = 1,
    n_cos: int = 1,
    phase: str = "hilbert",
    step: float | None = None,
    picks: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    labels: Any = None,
    src: Any = None,
    max_sources: int = 16,
    verbose: Verbose = None,
) -> pd.DataFrame:
    """Regress phase velocities on harmonics of phase differences, by least squares.

    This is the approach of :footcite:t:`RosenblumPikovsky2001`, as
    :footcite:t:`PennyEtAl2009` describe it. It serves as a baseline for phase DCM. It
    has no priors, intervals or evidence, and noise on the phases biases it.

    Parameters
    ----------
    X : mne.Epochs | mne.io.Raw | list of SourceEstimate | EpochsTFR
        The data, of all conditions together.
    connections : list | None
        The connections from source to target. None is all of them.
    fmin, fmax : float | None
        The band in Hz; optional for given phases and for a TFR.
    n_sin, n_cos : int
        The number of sines and of cosines in each coupling function.
    phase : "hilbert" | "morlet" | "given"
        As in :class:`PhaseDCM`.
    step : float | None
        The time over which a velocity is taken, in s. None is one sample.
    picks : str | list | slice | None
        The channels; by default the good data channels and any that are named.
    tmin, tmax : float | None
        The window, in s.
    labels : list of mne.Label | path-like | dict | None
        The regions to which SourceEstimates are reduced.
    src : mne.SourceSpaces | None
        The source space of the SourceEstimates.
    max_sources : int
        The limit on the number of sources.
    verbose : bool | str | None
        MNE's log level.

    Returns
    -------
    pandas.DataFrame
        A row per coefficient and frequency, named and signed as in
        :meth:`PhaseDCM.summary`: ``name``, ``kind``, ``source``, ``target``,
        ``order``, ``mean`` and ``unit``.

    See Also
    --------
    mne_dcm.PhaseDCM : The same coefficients, with intervals and evidence.
    mne_dcm.PhaseCoupling : A Bayesian regression that also chooses the connections.

    References
    ----------
    .. footbibliography::
    """
    with running(verbose):
        named = mentioned_names(connections)
        rhythms = read_rhythms(
            X, None, phase, picks=picks, named=named, labels=labels, src=src
        )
        names = rhythms.names
        check_size(names, max_sources)
        bands = [one_band(X, fmin, fmax, phase)] * len(names)
        phases = extract_phases(rhythms, bands, phase, tmin=tmin, tmax=tmax)
        pairs = [(a, b) for a, b in permutations(range(len(names)), 2)]
        edges = make_edges(
            pairs if connections is None else parse_connections(connections, names)
        )
        orders = read_orders(n_sin, n_cos, len(edges))
        table, layout = lay_out(names, edges, orders, {}, (0.0, 1.0), 1.0)
        seconds = 0.0 if step is None else check_number("step", step, above=0)
        lag = max(round(seconds * phases.sfreq), 1)
        runs = [phases.data[..., slice(*span)].swapaxes(1, 2) for span in phases.spans]
        starts, ends = (
            np.concatenate([run[:, part].reshape(-1, len(names)) for run in runs])
            for part in (slice(None, -lag), slice(lag, None))
        )
        values = np.zeros(len(table))
        for target in range(len(names)):
            rows = np.flatnonzero(layout.nodes == target)
            if len(starts) <= len(rows):
                raise ValueError(
                    f"Too few samples: {len(starts)} velocities for {len(rows)} "
                    "coefficients. Use more data or a shorter step."
                )
            psi = differences(starts, edges[edges[:, 1] == target])
            basis = harmonics(psi, layout.n_orders)
            # In the table's order: by connection the sines, then the cosines.
            basis = np.concatenate([basis[..., :n_sin, 0], basis[..., :n_cos, 1]], -1)
            design = np.column_stack([basis.reshape(len(psi), -1), np.ones(len(psi))])
            freqs = (ends - starts)[:, target] * phases.sfreq / (TWO_PI * lag)
            values[rows] = np.linalg.lstsq(design, freqs)[0]
        warn(*phases.warnings, *phases.locking_warnings(edges))
    fields = ("name", "kind", "source", "target", "order")
    described = {field: [getattr(row, field) for row in table] for field in fields}
    return pd.DataFrame({**described, "mean": values, "unit": "Hz"})
