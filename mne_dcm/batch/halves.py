"""Random halves of a recording's epochs, balanced over its conditions.

The estimates from halves scatter around that from the whole as it would around the
truth. A bootstrap's do too, but its repeated epochs are not the independent data that
the likelihoods take them for.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import mne
import numpy as np
import pandas as pd

from ..inputs.conditions import DEFAULT_CONDITION, split_conditions
from ..inputs.epoch_lists import rejoin_epochs
from ..inputs.signals import align_y, event_names

# Neighbouring epochs share slow changes, and perhaps samples, so they stay together.
_N_BLOCKS = 20
_LEAST_EPOCHS = 4


def read_epochs(X: Any, y: Any) -> tuple[Any, Any]:
    """Give data that can be indexed by epoch, and their ``y``; refuse all others."""
    if isinstance(X, mne.io.BaseRaw):
        raise TypeError(
            "resample draws epochs, and got Raw. Cut it with "
            "mne.make_fixed_length_epochs."
        )
    if isinstance(X, Iterator | tuple) and not hasattr(X, "info"):
        X = list(X)
    X = rejoin_epochs(X)
    if isinstance(X, mne.BaseEpochs) and not X.preload:
        given, X = X, X.copy().load_data()
        y = align_y(y, given, X)
    items = list(X.values()) if isinstance(X, Mapping) else X
    first = items[0] if isinstance(items, list) and items else items
    is_listed = isinstance(X, list) and hasattr(first, "vertices")
    is_array = isinstance(X, np.ndarray) and X.ndim == 3
    if not (is_listed or is_array or hasattr(X, "events")):
        raise TypeError(
            "resample needs single epochs: Epochs, EpochsTFR or a list of "
            f"SourceEstimates; got {type(first).__name__}. An average cannot be "
            "resampled. Give the epochs that it came from, or use the error that "
            "compare_models reports."
        )
    if len(X) < _LEAST_EPOCHS:
        raise ValueError(
            f"resample needs {_LEAST_EPOCHS} epochs or more; got {len(X)}. Cut the "
            "recording into shorter ones."
        )
    return X, y


def find_strata(X: Any, y: Any, modulations: Iterable[Any]) -> np.ndarray:
    """Label the groups of epochs that are in one condition under every model."""
    names: Any = [DEFAULT_CONDITION] * len(X)
    if hasattr(X, "events"):
        names = event_names(X.events, X.event_id)
    metadata = getattr(X, "metadata", None)
    indices = [split_conditions(names, metadata, y, m).index for m in modulations]
    strata = np.unique(indices, axis=1, return_inverse=True)[1].ravel()
    # A covariate with a value of its own in most epochs gives nothing to balance.
    is_alone = np.bincount(strata)[strata] == 1
    return np.where(is_alone, -1, strata) if is_alone.mean() > 0.5 else strata


def draw_halves(
    strata: np.ndarray, n_halves: int, rng: np.random.Generator
) -> np.ndarray:
    """Mark the epochs of each half, (n_halves, n_epochs), in complementary pairs.

    An epoch that is alone in its condition is in every half.
    """
    halves = np.ones((n_halves + n_halves % 2, len(strata)), dtype=bool)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        if n_blocks := min(len(members) // 2 * 2, _N_BLOCKS):
            blocks = np.arange(len(members)) * n_blocks // len(members)
            order = np.tile(np.arange(n_blocks), (len(halves) // 2, 1))
            is_taken = rng.permuted(order, axis=1)[:, blocks] % 2 == 0
            halves[::2, members], halves[1::2, members] = is_taken, ~is_taken
    return halves[:n_halves]


def take_epochs(X: Any, y: Any, is_taken: np.ndarray) -> dict[str, Any]:
    """Give some epochs, in their order, as the arguments of ``fit``."""
    rows = np.flatnonzero(is_taken)

    def take(values: Any) -> Any:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.iloc[rows]
        if isinstance(values, list | tuple | range):
            return [values[row] for row in rows]
        return None if values is None else values[rows]

    return {"X": take(X), "y": take(y)}
