"""What an Info says of projectors and the sensors' places, and Info as plain data."""

from collections.abc import Iterator, Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy import sparse

from .channels import bad_pick_warnings

_MOVED = 0.003  # In m; a digitiser repeats itself more closely.


def pending_projectors(projs: Any, names: Sequence[str]) -> list[str]:
    """Name the projectors that are not yet applied and would change these channels."""
    return [
        proj["desc"]
        for proj in projs or ()
        if not proj["active"]
        and proj["data"]["data"][:, np.isin(proj["data"]["col_names"], names)].any()
    ]


def projector_warnings(projs: Any, names: Sequence[str]) -> list[str]:
    """Say if data are taken without projectors that MNE's plots would apply."""
    if not (pending := pending_projectors(projs, names)):
        return []
    return [
        f"The projectors {pending} are not applied, and the data are taken without "
        "them. Call apply_proj() or del_proj() first."
    ]


def projected_data(raw: mne.io.BaseRaw, chosen: list[int]) -> np.ndarray:
    """Give channels of a Raw with its projectors applied, as its Epochs have them."""
    if not pending_projectors(raw.info["projs"], [raw.ch_names[i] for i in chosen]):
        return raw.get_data(chosen, verbose=False)
    identity = mne.EvokedArray(np.eye(raw.info["nchan"]), raw.info, verbose=False)
    weights = identity.apply_proj(verbose="error").data[chosen]
    data = np.zeros((len(chosen), raw.n_times), raw.get_data([0], 0, 1).dtype)
    is_mixed = abs(weights) > 1e-12  # The other channels may hold NaN.
    used = np.flatnonzero(is_mixed.any(axis=0))
    weights, step = (weights * is_mixed)[:, used], max(2**22 // len(used), 1)
    for start in range(0, raw.n_times, step):
        part = raw.get_data(used, start, start + step, verbose=False)
        data[:, start : start + step] = weights @ part
    return data


def sensor_places(info: Any, names: Sequence[str]) -> np.ndarray:
    """Give (n_channels, 3) in the head frame, in metres, and NaN where unknown."""
    channels = {channel["ch_name"]: channel for channel in info["chs"]}
    places = np.array([channels[name]["loc"][:3] for name in names], dtype=float)
    places[~places.any(axis=1)] = np.nan
    is_meg = np.array([channels[name]["kind"] == FIFF.FIFFV_MEG_CH for name in names])
    to_head = info["dev_head_t"]
    places[is_meg] = np.nan if to_head is None else apply_trans(to_head, places[is_meg])
    return places


def movement_warnings(
    first: np.ndarray, second: np.ndarray, between: str, remedy: str
) -> list[str]:
    """Say if two sets of :func:`sensor_places` differ."""
    distance = np.nan_to_num(np.linalg.norm(first - second, axis=1)).max()
    if distance <= _MOVED:
        return []
    return [
        f"The head's position among the sensors (dev_head_t or the montage) differs by "
        f"up to {1000 * distance:.0f} mm between {between}. {remedy}"
    ]


def _moved_condition(
    titles: list[str], averages: list[Any], names: list[str]
) -> list[str]:
    """Name the first average whose head lay elsewhere than in the first."""
    first = sensor_places(averages[0].info, names)
    remedy = (
        "That can pass for an effect. Bring them to one position, as with "
        "maxwell_filter(destination=...)."
    )
    for title, average in zip(titles[1:], averages[1:], strict=True):
        own, between = (
            sensor_places(average.info, names),
            f"{titles[0]!r} and {title!r}",
        )
        if messages := movement_warnings(first, own, between, remedy):
            return messages
    return []


def average_warnings(
    titles: list[str], averages: list[Any], names: list[str], picks: Any
) -> list[str]:
    """Warn of averages with different head positions, and of bad picked channels."""
    notes = bad_pick_warnings(averages[0].info, picks)
    return notes + _moved_condition(titles, averages, names)


def _cross_talk_records(info: Any) -> Iterator[dict[str, Any]]:
    yield info.get("cross_talk") or {}
    for record in info.get("proc_history") or ():
        yield record.get("max_info", {}).get("sss_ctc") or {}


def info_to_plain(info: mne.Info) -> dict[str, Any]:
    """Give JSON data; MNE's own turns Maxwell filtering's sparse matrix into text."""
    fields = info.to_json_dict()
    for own, plain in zip(*map(_cross_talk_records, (info, fields)), strict=True):
        if sparse.issparse(own.get("decoupler")):
            matrix = sparse.csc_array(own["decoupler"])
            plain["decoupler"] = {
                name: np.asarray(getattr(matrix, name)).tolist()
                for name in ("data", "indices", "indptr", "shape")
            }
    return fields


def info_from_plain(fields: dict[str, Any]) -> mne.Info:
    """Undo :func:`info_to_plain`."""
    info = mne.Info.from_json_dict(fields)
    for record in _cross_talk_records(info):
        parts = record.get("decoupler")
        if isinstance(parts, dict):
            arrays = parts["data"], parts["indices"], parts["indptr"]
            record["decoupler"] = sparse.csc_array(arrays, tuple(parts["shape"]))
        elif isinstance(parts, str):  # Older files hold the text, which FIF refuses.
            record.clear()
    return info
