"""Epochs that scikit-learn's splitters have taken apart."""

from typing import Any

import mne


def rejoin_epochs(X: Any) -> Any:
    """Make Epochs of a list of single epochs, and leave anything else as it is."""
    if not isinstance(X, list) or not X:
        return X
    if not all(isinstance(x, mne.BaseEpochs) and len(x.events) == 1 for x in X):
        return X
    # The true onsets show which epochs overlap.
    are_distinct = len({x.events[0, 0] for x in X}) == len(X)
    epochs = mne.concatenate_epochs(X, add_offset=not are_distinct, verbose="error")
    epochs.event_id = dict(sorted(epochs.event_id.items(), key=lambda item: item[1]))
    return epochs
