"""Signs that sensors were never placed in the head's frame."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

# Coil types from this one on are optically pumped, and may be given on the head.
_FIRST_WORN_COIL = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG
_HEAD_FRAMES = (FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_UNKNOWN)
# Electrodes, and the axis along which the second lies from the first.
_LANDMARKS = (("t7", "t8", 0), ("p3", "p4", 0), ("o1", "o2", 0), ("pz", "fz", 1))


def coregistration_warnings(
    info: mne.Info, channels: list[dict[str, Any]]
) -> list[str]:
    """Say if the MEG has no head position, or the electrodes are in another frame."""
    coils = [
        ch["coil_type"] & 0xFFFF for ch in channels if ch["kind"] == FIFF.FIFFV_MEG_CH
    ]
    electrodes = [ch for ch in channels if ch["kind"] == FIFF.FIFFV_EEG_CH]
    messages, to_head = [], info["dev_head_t"]
    is_unset = to_head is not None and np.allclose(to_head["trans"], np.eye(4))
    if coils and is_unset and not (min(coils) >= _FIRST_WORN_COIL and info["dig"]):
        messages.append(
            "The head's position in the MEG seems unknown: info['dev_head_t'] is the "
            "identity, so the sources may be centimetres off. Read the recording with "
            "its markers and digitisation, or set the transform."
        )
    if problem := _frame_problem(electrodes):
        messages.append(
            f"The electrodes are not in MNE's head frame: {problem}. Set a montage "
            "that has fiducials."
        )
    return messages


def _frame_problem(electrodes: list[dict[str, Any]]) -> str | None:
    for channel in electrodes:
        if channel["coord_frame"] not in _HEAD_FRAMES:
            return f"{channel['ch_name']!r} is in the frame {channel['coord_frame']}"
    named = {channel["ch_name"].lower(): channel for channel in electrodes}
    for first, second, axis in _LANDMARKS:
        if first in named and second in named:
            start, end = named[first], named[second]
            step = end["loc"][:3] - start["loc"][:3]
            if step[axis] < 0.7 * np.linalg.norm(step):
                side = ("to the right of", "in front of")[axis]
                return f"{end['ch_name']!r} is not {side} {start['ch_name']!r}"
    return None
