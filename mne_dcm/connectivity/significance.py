"""The outcome of a test against surrogates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_number, check_option
from .kernels.ranking import Ranking
from .layout import Layout

_STATISTICS = ("null_mean", "null_sd", "z_scores", "p_values", "p_fwer", "p_fdr")
N_CONTAINERS = 1 + len(_STATISTICS)
_CORRECTED = {"fwer": "p_fwer", "fdr": "p_fdr", None: "p_values"}


@dataclass(frozen=True, repr=False, eq=False)
class Significance:
    """Observed connectivity beside that of surrogates.

    The first seven attributes are mne-connectivity containers with the same axes. A
    signal's connection with itself is not tested and is NaN, except in n:m locking.
    Pairs that ``indices`` did not choose are NaN in all, and count in no correction.

    Attributes
    ----------
    observed : container
        The value that is tested.
    null_mean, null_sd : container
        The mean and standard deviation over surrogates.
    z_scores : container
        ``(observed - null_mean) / null_sd``. The null need not be Gaussian.
    p_values : container
        The share of values, the observed one included, that are at least as extreme.
        The least possible is ``1 / (n_surrogates + 1)``.
    p_fwer : container
        P-values that control the family-wise error over all pairs, frequencies,
        windows and epochs, from the maximum standardised value of each surrogate.
    p_fdr : container
        P-values that control the false discovery rate (Benjamini and Hochberg).
    method : str
        The kind of surrogate.
    alternative : str
        The side that counts as extreme.
    n_surrogates : int
        Their number.
    unlike_surrogates : tuple of str
        The signals that random phases do not imitate. P-values of their pairs can be
        too small.

    See Also
    --------
    mne_dcm.surrogate_test : Test a measure against chance.
    mne_dcm.behavior_test : Test whether a measure follows a time course.
    """

    observed: Any
    null_mean: Any
    null_sd: Any
    z_scores: Any
    p_values: Any
    p_fwer: Any
    p_fdr: Any
    method: str
    alternative: str
    n_surrogates: int
    _layout: Layout
    unlike_surrogates: tuple[str, ...] = ()

    def __repr__(self) -> str:
        p_values = self.p_fwer.get_data("raveled")
        return (
            f"<Significance | {self.observed.method}, {self.n_surrogates} "
            f"{self.method} surrogates, {np.sum(p_values <= 0.05)} of "
            f"{np.isfinite(p_values).sum()} entries at p_fwer <= 0.05>"
        )

    def significant(self, alpha: float = 0.05, correction: str | None = "fwer") -> Any:
        """Give the observed connectivity with zero wherever it is not significant.

        Parameters
        ----------
        alpha : float
            The level of the test.
        correction : "fwer" | "fdr" | None
            The error that is controlled over all tests.

        Returns
        -------
        container
            A copy of ``observed``, with the other entries set to 0. Pairs that were
            not chosen stay NaN.
        """
        check_option("correction", correction, _CORRECTED)
        if not 1 / (self.n_surrogates + 1) <= check_number("alpha", alpha) < 1:
            raise ValueError(
                f"alpha must lie between 1 / {self.n_surrogates + 1}, the least "
                f"p-value of {self.n_surrogates} surrogates, and 1; got {alpha}. Raise "
                "alpha or n_surrogates."
            )
        p_values = getattr(self, _CORRECTED[correction]).get_data("raveled")
        layout, result = self._layout, self.observed.copy()
        observed = layout.unpad(result.get_data("raveled"))
        kept = np.where(layout.unpad(p_values) <= alpha, observed, 0.0)
        result.xarray.values[...] = layout.pad(kept)
        return result

    def summary(self) -> pd.DataFrame:
        """List the tests, the most significant first.

        Returns
        -------
        pandas.DataFrame
            A row for each tested entry, so two for a pair of a symmetric measure:
            ``source, target``, any of ``epoch, freq, time``, and ``observed, null_mean,
            null_sd, z_score, p_value, p_fwer, p_fdr``.
        """
        layout = self._layout
        is_tested = np.isfinite(layout.unpad(self.p_values.get_data("raveled")))
        places = list(np.nonzero(is_tested))
        epochs = {"epoch": places.pop(0)} if layout.is_epoched else {}
        pair, names, pairs = places.pop(0), np.array(layout.names), layout.pairs
        ends = names[pairs.sources[pair]], names[pairs.targets[pair]]
        source, target = ends[::-1] if layout.is_transposed else ends
        table = {"source": source, "target": target, **epochs}
        for column, axis in (("freq", layout.freqs), ("time", layout.times)):
            if axis is not None:
                table[column] = axis[places.pop(0)]
        for name in ("observed", *_STATISTICS):
            values = layout.unpad(getattr(self, name).get_data("raveled"))
            table[name.removesuffix("s")] = values[is_tested]
        keys = -abs(table["z_score"]), table["p_value"], table["p_fwer"]
        return pd.DataFrame(table).iloc[np.lexsort(keys)].reset_index(drop=True)


def describe(
    ranking: Ranking,
    layout: Layout,
    arrange: Callable[[np.ndarray], np.ndarray],
    measure: str,
    method: str,
    alternative: str,
    unlike_surrogates: tuple[str, ...] = (),
) -> Significance:
    """Put a ranking in containers; ``arrange`` gives its flat values their axes."""
    record = {"surrogates": method, "n_surrogates": len(ranking.maxima)}
    containers = {
        name: layout.wrap(
            arrange(getattr(ranking, name)),
            f"{measure} {name}",
            **record,
            **({} if name.startswith("null") else {"unit": None}),
        )
        for name in _STATISTICS
    }
    return Significance(
        layout.wrap(arrange(ranking.observed), measure),
        **containers,
        method=method,
        alternative=alternative,
        n_surrogates=len(ranking.maxima),
        _layout=layout,
        unlike_surrogates=unlike_surrogates,
    )
