"""The test of a connection against fits in which its source is shifted in time."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._checks import check_integer, make_rng
from ..._logging import progress, running
from ...inputs import parse_connections
from .features import Phases
from .selection import refit_link

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .coupling import PhaseCoupling

_LEAST_SHIFT = 0.1  # Of the length of an epoch.


@dataclass(frozen=True)
class ShiftTest:
    """The result of :meth:`PhaseCoupling.surrogate_test`.

    Attributes
    ----------
    observed : pandas.DataFrame
        A row per connection: ``source``, ``target``, ``order``, ``power`` in Hz² rad
        and ``log_bayes_factor``.
    surrogates : pandas.DataFrame
        The same columns, with a row per connection and surrogate.

    See Also
    --------
    mne_dcm.PhaseCoupling.surrogate_test : The method that makes this result.
    mne_dcm.surrogate_test : The test for connectivity measures.
    """

    observed: pd.DataFrame
    surrogates: pd.DataFrame

    def _split(self) -> list[pd.DataFrame]:
        size = len(self.surrogates) // len(self.observed)
        starts = range(0, len(self.surrogates), size)
        return [self.surrogates.iloc[start : start + size] for start in starts]

    def summary(self) -> pd.DataFrame:
        """Tabulate the test.

        Returns
        -------
        pandas.DataFrame
            ``observed``, with ``surrogates_absent``, the share of surrogates of order
            0, and ``p_value``, that of the log Bayes factor. It counts the data as one
            surrogate, and is not corrected for the number of connections.
        """
        parts, factors = self._split(), self.observed["log_bayes_factor"]
        return self.observed.assign(
            surrogates_absent=[np.mean(part["order"] == 0) for part in parts],
            p_value=[
                (1 + np.sum(part["log_bayes_factor"] >= factor)) / (1 + len(part))
                for part, factor in zip(parts, factors, strict=True)
            ],
        )

    def plot(self, *, show: bool = True) -> "Figure":
        """Plot the surrogates' orders, powers and evidence against the data's.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each of the first six connections.
        """
        from .figures import plot_surrogates

        return plot_surrogates(self.summary()[:6], self._split()[:6], show=show)


def shift_source(phases: Phases, source: int, rng: np.random.Generator) -> Phases:
    """Start one source at a later time, and go on with its first increments."""
    data = phases.data.copy()
    for start, stop in phases.spans:
        run, length = data[:, source, start:stop], stop - start - 1
        shares = rng.uniform(_LEAST_SHIFT, 1 - _LEAST_SHIFT, (len(run), 1))
        laps, samples = np.divmod(
            np.ceil(shares * length).astype(int) + np.arange(length + 1), length
        )
        run[:] = np.take_along_axis(run, samples, 1) + laps * (run[:, -1:] - run[:, :1])
    return replace(phases, data=data)


def shift_test(fit: "PhaseCoupling", connections: Any, n_surrogates: int) -> ShiftTest:
    """Do the work of :meth:`PhaseCoupling.surrogate_test`."""
    known = [(a, b) for a, b in fit._candidate_edges()[:, :2].tolist()]
    pairs = known
    if connections is not None:
        pairs = parse_connections(connections, fit.source_names_)
    if not pairs or not set(pairs) <= set(known):
        raise ValueError(
            f"connections must be among the model's own; got {connections!r}."
        )
    n_surrogates = check_integer("n_surrogates", n_surrogates)
    rng, model = make_rng(fit._seed), (fit._request, fit._terms)
    columns = ["source", "target", "order", "power", "log_bayes_factor"]
    ends = {pair: [fit.source_names_[index] for index in pair] for pair in pairs}
    with running(fit.verbose):
        jobs = [pair for pair in pairs for _ in range(n_surrogates)]
        shifted = [
            [
                *ends[pair],
                *refit_link(shift_source(fit._phases, pair[0], rng), *model, pair),
            ]
            for pair in progress(jobs, "Fitting surrogates")
        ]
    results = fit.orders_, fit.power_, fit.log_bayes_factors_
    observed = [[*ends[pair], *(own[pair] for own in results)] for pair in pairs]
    return ShiftTest(
        *(pd.DataFrame(rows, columns=columns) for rows in (observed, shifted))
    )
