"""Coupling functions and phase differences across participants."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .coupling import PhaseCoupling

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class GroupCoupling:
    """The result of :func:`group_coupling`.

    Attributes
    ----------
    psi : ndarray, shape (n_bins,)
        The centres of the bins, in radians.
    functions : dict of ndarray, shape (n_fits, n_bins)
        The coupling function in Hz of either direction, by connection. Each is a
        function of its own ``psi``, as in :meth:`PhaseCoupling.coupling_function`.
    histograms : dict of ndarray, shape (n_fits, n_bins)
        The density in 1/rad of the first connection's ``psi``: ``"observed"``,
        ``"simulated"``, and simulated ``"without A -> B"`` for either direction.
    arguments : list of str
        The ``psi`` of the two connections, spelled out.

    See Also
    --------
    mne_dcm.group_coupling : The function that makes this result.
    """

    psi: np.ndarray
    functions: dict[str, np.ndarray]
    histograms: dict[str, np.ndarray]
    arguments: list[str]

    def summary(self) -> pd.DataFrame:
        """Average over the participants.

        Returns
        -------
        pandas.DataFrame
            A row per curve and bin: ``curve``, a key of ``functions`` or of
            ``histograms``; ``psi``; and the ``mean`` with its standard error ``sem``.
        """
        tables = []
        for name, curves in (self.functions | self.histograms).items():
            sem = curves.std(axis=0, ddof=1) / np.sqrt(len(curves))
            columns = {"psi": self.psi, "mean": curves.mean(axis=0), "sem": sem}
            tables.append(pd.DataFrame({"curve": name, **columns}))
        return pd.concat(tables, ignore_index=True)

    def plot(self, *, show: bool = True) -> "Figure":
        """Plot every participant's curves, with their mean and its standard error.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each function and each histogram.
        """
        from .function_figures import plot_participants

        return plot_participants(
            self.psi, self.functions, self.histograms, self.arguments, show=show
        )


def group_coupling(
    fits: Iterable[PhaseCoupling] | Mapping[Any, PhaseCoupling],
    source: str,
    target: str,
    *,
    n_bins: int = 24,
) -> GroupCoupling:
    """Collect one pair's coupling functions and phase differences over participants.

    These are figures 5 and 6 of :footcite:t:`OnojimaEtAl2018`. A connection that is
    absent from a fit counts as zero; for a test of the group, use :class:`PEB`. A
    signal's sign must mean the same in every fit, since a flip moves its phase by pi.

    Parameters
    ----------
    fits : list or dict of PhaseCoupling
        A fit for each participant, with ``form="difference"`` and the same ratios.
    source, target : str
        The two oscillators.
    n_bins : int
        The number of bins in a cycle.

    Returns
    -------
    GroupCoupling
        The curves in the order of ``fits``, with ``summary()`` and ``plot()``.

    See Also
    --------
    mne_dcm.PhaseCoupling : The fit of one participant.
    mne_dcm.PEB : Test the coefficients across participants.

    References
    ----------
    .. footbibliography::
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    members = list(given) if isinstance(given, Iterable) else [given]
    for fit in members:
        if not isinstance(fit, PhaseCoupling):
            raise TypeError(
                f"fits must hold PhaseCoupling fits; got {type(fit).__name__}. Read "
                "saved fits with read_dcm."
            )
    if len(members) < 2:
        raise ValueError(f"A group needs two or more fits; got {len(members)}.")
    directions = (source, target), (target, source)
    spelled = {
        tuple(fit._argument(fit._pair(*ends)) for ends in directions) for fit in members
    }
    if len(spelled) > 1:
        raise ValueError(
            "The fits differ in their phase difference: "
            f"{' and '.join(sorted(own[0] for own in spelled))}. Give the same ratios."
        )
    functions: dict[str, list[Any]] = {}
    histograms: dict[str, list[Any]] = {"observed": [], "simulated": []}
    for fit in members:
        whole = fit.phase_histogram(source, target, n_bins=n_bins)
        for name in ("observed", "simulated"):
            histograms[name].append(whole[name])
        for ends in directions:
            label, cut = " -> ".join(ends), whole
            function = fit.coupling_function(*ends, whole["psi"])
            if function.any():
                cut = fit.phase_histogram(source, target, off=[ends], n_bins=n_bins)
            functions.setdefault(label, []).append(function)
            histograms.setdefault(f"without {label}", []).append(cut["simulated"])
    return GroupCoupling(
        whole["psi"].to_numpy(),
        {name: np.array(curves) for name, curves in functions.items()},
        {name: np.array(curves) for name, curves in histograms.items()},
        list(spelled.pop()),
    )
