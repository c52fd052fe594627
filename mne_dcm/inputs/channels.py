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

_DATA_TYPES = {"eeg", "csd", "mag", "grad", "seeg", "ecog", "dbs", "hbo", "hbr"}
_TYPE_GROUPS = {"data": _DATA_TYPES, "meg": {"mag", "grad"}}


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
    elif isinstance(picks, slice):
        chosen = list(range(len(names))[picks])
    else:
        items = [picks] if np.ndim(picks) == 0 else list(picks)
        chosen = [i for item in items for i in _resolve(item, names, types)]
    good = [index for index in dict.fromkeys(chosen) if names[index] not in bads]
    if picks is not None and len(good) < len(set(chosen)):
        logger.info("Leaving out bad channels: %s", ", ".join(bads))
    if not good:
        raise ValueError(
            f"No good channel is left with picks={picks!r}. Name the channels in "
            "picks, and check their types and info['bads']."
        )
    return good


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
    if not found:
        raise unknown_name("channel", item, names)
    return found
