"""The stimulus as users describe it, checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._checks import check_number, look_up
from ...inputs.evoked import input_names
from ...models.circuit import Network
from .model import Stimulus


def parse_stimulus(network: Network, inputs: Any, onset: Any, width: Any) -> Stimulus:
    """Describe the stimulus; by default it enters the bottom of the hierarchy."""
    names = network.source_names
    driven = [look_up("input source", name, names) for name in input_names(inputs)]
    if inputs is None:
        higher = {target for _, target in network.connections["forward"]}
        driven = [index for index in range(len(names)) if index not in higher]
    if not driven:
        raise ValueError(
            f"No source receives the stimulus with inputs={inputs!r}. Name at least "
            "one in inputs."
        )
    onsets = [check_number("onset", time) for time in np.ravel(onset).tolist()]
    if not onsets or len(set(onsets)) < len(onsets):
        raise ValueError(f"onset must be one time or several distinct; got {onset!r}.")
    return Stimulus(driven, onsets, check_number("width", width, above=0))


def check_timing(onsets: Sequence[float], width: float, times: np.ndarray) -> None:
    """Refuse a stimulus that cannot drive the window, as when it is given in ms."""
    for onset in onsets:
        if not times[0] - 2.0 < onset < times[-1]:
            raise ValueError(
                f"onset={onset:g} s cannot drive a response in the window from "
                f"{times[0]:g} to {times[-1]:g} s. Give it in seconds, before tmax."
            )
    if not 1e-4 <= width < max(times[-1] - times[0], 0.1):
        raise ValueError(
            f"width={width:g} s must be at least 0.0001 s and shorter than the window. "
            "Give it in seconds."
        )
