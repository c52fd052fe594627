"""What the results of other functions than the four measures mean."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .kernels.ranking import Ranking

# The measures of which low values show coupling too, by the name that they record.
_SIGNED = {
    "cross_correlation",
    "dpli",
    "imcoh",
    "mic",
    "phase-slope-index",
    *(f"{kind}var({lags})" for kind in ("", "time-varying ") for lags in "1p"),
}
_FAR_BELOW = -4.0  # A z-score.


def default_side(method: str) -> str:
    """Give the alternative that suits a measure."""
    return "two-sided" if method.lower() in _SIGNED else "greater"


def sign_warnings(ranking: Ranking) -> list[str]:
    """Say if a test of high values passes over negative ones that stand out."""
    if not np.any((ranking.z_scores < _FAR_BELOW) & (ranking.observed < 0)):
        return []
    return [
        "The measure has negative values far below those of the surrogates, and only "
        "high values were tested. Pass alternative='two-sided'."
    ]


def is_transposed(container: Any) -> bool:
    """Say if entry ``[i, j]`` is from ``j`` to ``i``, as in an autoregression."""
    return "VAR(" in str(container.method)


def channel_sets(indices: Any) -> list[list[tuple[int, ...]]] | None:
    """Give the seeds and the targets of a multivariate result, and else None."""
    if indices is None or isinstance(indices, str) or not np.ndim(indices[0][0]):
        return None
    # Sets of unequal size are padded with masked entries, or with -1.
    return [
        [tuple(int(i) for i in np.ma.compressed(own) if i >= 0) for own in end]
        for end in indices
    ]


def joint_signals(result: Any, n_signals: int) -> list[np.ndarray] | None:
    """Group the signals whose coupling a multivariate test must leave as it is."""
    sets = channel_sets(getattr(result, "indices", None))
    if sets is None:
        return None
    is_joint = np.eye(n_signals, dtype=bool)
    for own in (*sets[0], *sets[1]):
        is_joint[np.ix_(own, own)] = True
    count, groups = connected_components(is_joint, directed=False)
    for seeds, targets in zip(*sets, strict=True):
        if groups[seeds[0]] == groups[targets[0]]:
            raise ValueError(
                f"The multivariate seeds {list(seeds)} and targets {list(targets)} "
                "share channels, directly or through other sets, so no surrogate can "
                "part them. Test such connections one at a time, with distinct sets."
            )
    return [np.flatnonzero(groups == group) for group in range(count)]
