"""Which channels take part."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import mne
import numpy as np

from .._checks import unknown_name
from .._logging import logger

# The description of an Info whose channels are sources, with arbitrary signs.
PROJECTED_SOURCES = "Sources projected by mne-dcm"

_FNIRS_TYPES = {
    kind
    for kind in mne.io.get_channel_type_constants()
    if kind in ("hbo", "hbr") or kind.startswith("fnirs_")
}
_DATA_TYPES = {"eeg", "csd", "mag", "grad", "seeg", "ecog", "dbs", *_FNIRS_TYPES}
_TYPE_GROUPS = {
    "data": _DATA_TYPES,
    "data_or_ica": _DATA_TYPES,
    "meg": {"mag", "grad"},
    "fnirs": _FNIRS_TYPES,
    "eyetrack": {"eyegaze", "pupil"},
}
# The two gradiometers at a place, by the last character of their names.
_PLANAR = {"planar1": "2", "planar2": "3"}


def shared_channels(
    titles: list[str], averages: list[Any], picks: Any, named: Collection[str]
) -> tuple[mne.Info, list[str]]:
    """Give the first's Info, with the bad channels of all, and the picked names."""
    info = averages[0].info.copy()
    bads = {name for own in averages for name in own.info["bads"]}
    info["bads"] = [name for name in info["ch_names"] if name in bads]
    names = [info["ch_names"][index] for index in pick_channels(info, picks, named)]
    for title, own in zip(titles, averages, strict=True):
        if missing := [name for name in names if name not in own.ch_names]:
            raise ValueError(
                f"The average {title!r} lacks the channels {missing}. Leave them out "
                "with picks."
            )
    return info, names


def pick_channels(
    channels: mne.Info | Sequence[str], picks: Any = None, named: Collection[str] = ()
) -> list[int]:
    """Give the positions of the good channels that ``picks`` selects.

    ``picks`` holds names, types, positions or a slice. None is the data channels and
    any in ``named``; where there is no data channel, it is the misc channels. Plain
    names in place of an Info count as good data channels.
    """
    if isinstance(channels, mne.Info):
        names, bads = channels["ch_names"], channels["bads"]
        types = channels.get_channel_types()
    else:
        names, bads, types = list(channels), [], ["eeg"] * len(channels)
    for name in bads:
        if name in named:
            raise ValueError(
                f"The channel {name!r} is in info['bads']. Remove it from there or "
                "from the model."
            )
    if picks is None:
        wanted = _DATA_TYPES if _DATA_TYPES.intersection(types) else {"misc"}
        chosen = [
            i for i, name in enumerate(names) if types[i] in wanted or name in named
        ]
    else:
        chosen = _resolve_all(picks, names, types)
    good = [index for index in dict.fromkeys(chosen) if names[index] not in bads]
    if picks is not None and len(good) < len(set(chosen)):
        logger.info("Leaving out bad channels: %s", ", ".join(bads))
    if not good:
        raise ValueError(
            f"No good channel is left with picks={picks!r}. Name the channels in "
            "picks, and check their types and info['bads']."
        )
    return good


def bad_pick_warnings(info: mne.Info, picks: Any) -> list[str]:
    """Name the bad channels that are picked one by one, which MNE would keep."""
    if picks is None or isinstance(picks, slice) or not info["bads"]:
        return []
    names = info["ch_names"]
    singles = [p for p in _items(picks) if not isinstance(p, str) or p in names]
    picked = [names[index] for index in _resolve_all(singles, names, [])]
    if not (bads := [name for name in picked if name in info["bads"]]):
        return []
    return [
        f"picks holds {bads}, which are in info['bads'] and are left out, although MNE "
        "would keep them. Remove them from one or the other."
    ]


def position_warnings(
    data: Any, picks: Any, names: Sequence[str], positions: Collection[int]
) -> list[str]:
    """Say if positions among ``names`` mean others in ``data.pick(picks)``."""
    info = getattr(data, "info", None)
    if not isinstance(info, mne.Info):
        return []
    theirs = info["ch_names"]
    if picks is not None:
        chosen = _resolve_all(picks, theirs, info.get_channel_types())
        if all(isinstance(p, str) and p not in theirs for p in _items(picks)):
            chosen.sort()  # MNE picks types in the order of the channels.
        theirs = [theirs[index] for index in dict.fromkeys(chosen)]
    for at in sorted(positions):
        if 0 <= at < min(len(names), len(theirs)) and names[at] != theirs[at]:
            return [
                f"indices counts among the picked good channels, so {at} is "
                f"{names[at]!r}; in ch_names and in mne-connectivity it is "
                f"{theirs[at]!r}. Give names, or drop the other channels first."
            ]
    return []


def named_only(info: mne.Info, named: Collection[str]) -> list[str]:
    """Give the channels that take part only because they are in ``named``."""
    channels = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return [
        name for name, kind in channels if name in named and kind not in _DATA_TYPES
    ]


def picked_info(info: mne.Info, names: Sequence[str]) -> mne.Info:
    """Give a copy with these channels alone, in this order."""
    return mne.pick_info(
        info, [info["ch_names"].index(n) for n in names], verbose=False
    )


def _items(picks: Any) -> list[Any]:
    return [picks] if np.ndim(picks) == 0 else list(picks)


def _resolve_all(picks: Any, names: Sequence[str], types: Sequence[str]) -> list[int]:
    if isinstance(picks, slice):
        return list(range(len(names))[picks])
    return [index for item in _items(picks) for index in _resolve(item, names, types)]


def _resolve(item: Any, names: Sequence[str], types: Sequence[str]) -> list[int]:
    if isinstance(item, numbers.Integral) and not isinstance(item, bool):
        if not -len(names) <= int(item) < len(names):
            raise ValueError(
                f"picks holds {item}, but there are {len(names)} channels."
            )
        return [int(item) % len(names)]
    if not isinstance(item, str):
        raise TypeError(f"picks must hold names, types or positions; got {item!r}.")
    if item in names:
        return [names.index(item)]
    wanted = set(types) if item == "all" else _TYPE_GROUPS.get(item, {item})
    found = [index for index, kind in enumerate(types) if kind in wanted]
    if item in _PLANAR:
        grads = [index for index, kind in enumerate(types) if kind == "grad"]
        found = [index for index in grads if names[index].endswith(_PLANAR[item])]
    if not found:
        raise unknown_name("channel", item, names)
    return found
