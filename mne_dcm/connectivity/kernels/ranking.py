"""Where observed values stand among those of surrogates."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .pairs import blocks

ALTERNATIVES = ("greater", "less", "two-sided")
_BLOCK_VALUES = 2**20
_ROUNDING = 1e-9  # Of a value's size: smaller differences are ties.


@dataclass(frozen=True)
class Ranking:
    """Statistics of each test, (n_tests,), and each surrogate's maximum over them.

    ``scores`` and ``maxima`` are in units of each test's standard deviation, so that
    all tests weigh alike in the maximum.
    """

    observed: np.ndarray
    null_mean: np.ndarray
    null_sd: np.ndarray
    z_scores: np.ndarray
    p_values: np.ndarray
    scores: np.ndarray
    maxima: np.ndarray

    @classmethod
    def join(cls, parts: list["Ranking"]) -> "Ranking":
        """Make one family of several that had the same surrogates."""
        fields = [name for name in vars(parts[0]) if name != "maxima"]
        joined = {n: np.concatenate([getattr(p, n) for p in parts]) for n in fields}
        return cls(**joined, maxima=np.max([part.maxima for part in parts], axis=0))

    @property
    def p_fwer(self) -> np.ndarray:
        """P-values that control the chance of any false positive in the family."""
        ordered = np.sort(self.maxima)
        n_above = len(ordered) - np.searchsorted(ordered, self.scores - _ROUNDING)
        return np.maximum((1 + n_above) / (1 + len(ordered)), self.p_values)

    @property
    def p_fdr(self) -> np.ndarray:
        """P-values adjusted as by Benjamini and Hochberg."""
        adjusted, is_tested = self.p_values.copy(), np.isfinite(self.scores)
        adjusted[is_tested] = stats.false_discovery_control(self.p_values[is_tested])
        return adjusted


def rank(
    observed: np.ndarray, null: np.ndarray, alternative: str, skip: np.ndarray
) -> Ranking:
    """Compare (n_tests,) with (n_surrogates, n_tests); skipped tests give NaN.

    A test whose surrogates all equal the observed value has z = 0 and p = 1.
    """
    return Ranking.join(
        [
            _rank_block(observed[part], null[:, part], alternative, skip[part])
            for part in blocks(len(observed), _BLOCK_VALUES // len(null))
        ]
    )


def _rank_block(
    observed: np.ndarray, null: np.ndarray, alternative: str, skip: np.ndarray
) -> Ranking:
    # The observed value is centred and scaled along with the surrogates. Only then is
    # it exchangeable with them, and the p-value exact.
    values = np.vstack([observed, null])
    skip = skip | ~np.isfinite(values).all(axis=0)
    values[:, skip] = 0.0
    null_mean, null_sd = values[1:].mean(axis=0), values[1:].std(axis=0, ddof=1)
    rounding = _ROUNDING * np.abs(values).max(axis=0)
    values -= values.mean(axis=0)
    spread = values.std(axis=0)
    varies = spread > rounding
    values /= np.where(varies, spread, 1.0)
    values = {"greater": np.positive, "less": np.negative}.get(alternative, np.abs)(
        values
    )
    values[:, ~varies] = -np.inf
    n_above = (values[1:] >= values[0] - _ROUNDING).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        z_scores = np.where(varies, (observed - null_mean) / null_sd, 0.0)
    p_values = (1 + n_above) / len(values)
    for statistic in (null_mean, null_sd, z_scores, p_values):
        statistic[skip] = np.nan
    scores, maxima = values[0].copy(), values[1:].max(axis=1)
    return Ranking(observed, null_mean, null_sd, z_scores, p_values, scores, maxima)
