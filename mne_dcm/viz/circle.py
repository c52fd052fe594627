"""A circle plot that shows directed connections; MNE's draws one triangle only."""

import functools
from typing import Any

import numpy as np


def with_whole_circle(container: Any) -> Any:
    """Make the ``plot_circle`` of an mne-connectivity container draw every pair."""
    # A subclass would be saved under a name that mne-connectivity cannot read.
    container.plot_circle = functools.partial(_plot_circle, container.xarray)
    return container


def _plot_circle(array: Any, **options: Any) -> Any:
    """Draw the stronger direction of each pair, unless it is NaN or zero."""
    from mne_connectivity.viz import plot_connectivity_circle

    names, indices = array.attrs["node_names"], array.attrs["indices"]
    matrix = np.zeros((len(names),) * 2)
    if isinstance(indices, str):
        indices = np.divmod(np.arange(matrix.size), len(names))
    if array.size != len(indices[0]) or np.iscomplexobj(array.values):
        raise ValueError(
            f"A circle shows one real value for each pair; got {array.dtype} with the "
            f"axes {dict(array.sizes)}. Pass one matrix to plot_connectivity_circle."
        )
    matrix[indices] = np.nan_to_num(array.values.ravel())
    matrix = np.tril(np.where(abs(matrix.T) > abs(matrix), matrix.T, matrix), -1)
    pairs = np.nonzero(matrix)
    values = matrix[pairs]
    if not len(values):
        options = {"vmin": 0, "vmax": 1} | options
    elif not np.ptp(values) or 2 * len(values) < matrix.size - len(names):
        # The lowest colour is the background's, and must be that of absent pairs.
        limits = {"vmin": values.min(initial=0), "vmax": values.max(initial=0)}
        options = limits | options
    return plot_connectivity_circle(values, names, pairs, **options)
