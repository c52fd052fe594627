"""A measure that follows from a fit, with its credible band."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._checks import check_option


@dataclass(frozen=True)
class DerivedMeasure:
    """A measure between nodes, at the posterior mean and with a credible band.

    Attributes
    ----------
    measure, unit : str
        What it is, and its unit.
    mean, lower, upper : ndarray, shape (n_seeds, n_targets, n_points)
        Entry ``[i, j]`` is from ``seeds[i]`` to ``targets[j]``. For complex values the
        band's real and imaginary parts bound the real and imaginary parts.
    seeds, targets : list of str
        The nodes. They differ only for transfer functions, whose seeds are the drives
        of the sources.
    freqs, lags : ndarray, shape (n_points,) | None
        The last axis: frequencies in Hz, or for the cross-covariance lags in s.
    ci : float
        The mass of the band at each point.
    """

    measure: str
    unit: str
    mean: np.ndarray = field(repr=False)
    lower: np.ndarray = field(repr=False)
    upper: np.ndarray = field(repr=False)
    seeds: list[str]
    targets: list[str]
    freqs: np.ndarray | None = field(repr=False)
    lags: np.ndarray | None = field(repr=False)
    ci: float

    def to_connectivity(self, part: str = "mean") -> Any:
        """Wrap the measure in a container of mne-connectivity.

        Parameters
        ----------
        part : "mean" | "lower" | "upper"
            What to wrap.

        Returns
        -------
        mne_connectivity.SpectralConnectivity | mne_connectivity.TemporalConnectivity
            All pairs of nodes; the latter's times are the lags. Where seeds and targets
            differ, the nodes are the seeds and then the targets.
        """
        from mne_connectivity import SpectralConnectivity, TemporalConnectivity

        check_option("part", part, ("mean", "lower", "upper"))
        data, names = getattr(self, part), self.targets
        if self.seeds != self.targets:
            names = [f"drive of {name}" for name in self.seeds] + names
            data = np.pad(data, [(0, len(self.targets)), (len(self.seeds), 0), (0, 0)])
        data = data.reshape(len(names) ** 2, -1)
        options = {"names": names, "indices": "all", "method": self.measure}
        if self.lags is not None:
            return TemporalConnectivity(data, self.lags, len(names), **options)
        return SpectralConnectivity(data, self.freqs, len(names), **options)
