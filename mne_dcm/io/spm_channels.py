"""The types, units and positions of the channels in one of SPM's M/EEG headers."""

import re
from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import null_space

from .._checks import look_up
from .._logging import warn
from .spm_mat import scalar, text, words

_TYPES = {
    **dict.fromkeys(["MEG", "MEGMAG", "MEGGRAD"], "mag"),
    **dict.fromkeys(["REF", "REFMAG", "REFGRAD"], "ref_meg"),
    **dict.fromkeys(["EOG", "VEOG", "HEOG"], "eog"),
    **dict.fromkeys(["ECG", "EKG"], "ecg"),
    **{"MEGPLANAR": "grad", "EEG": "eeg", "EMG": "emg", "LFP": "seeg"},
}
_SI_UNITS = {"mag": "T", "ref_meg": "T", "grad": "T/m"}
_PREFIXES = {"": 1.0, "m": 1e-3, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_PREFIXES |= dict.fromkeys("uµμ", 1e-6)
_METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
_FIDUCIALS = {
    "nasion": ("nas", "nasion", "nz", "fidnz"),
    "lpa": ("lpa", "left", "fidt9"),
    "rpa": ("rpa", "right", "fidt10"),
}
# By the start of the system's name, and the kind of sensor.
_COILS = {
    ("neuromag306", "megmag"): FIFF.FIFFV_COIL_VV_MAG_T3,
    ("neuromag306", "megplanar"): FIFF.FIFFV_COIL_VV_PLANAR_T1,
    ("neuromag122", "megplanar"): FIFF.FIFFV_COIL_NM_122,
    ("ctf", "meggrad"): FIFF.FIFFV_COIL_CTF_GRAD,
    ("bti", "megmag"): FIFF.FIFFV_COIL_MAGNES_MAG,
    ("bti", "meggrad"): FIFF.FIFFV_COIL_MAGNES_GRAD,
    ("yokogawa", "meggrad"): FIFF.FIFFV_COIL_KIT_GRAD,
    ("", "megmag"): FIFF.FIFFV_COIL_POINT_MAGNETOMETER,
}


def make_info(
    channels: list[dict[str, Any]], sfreq: float, units: Any
) -> tuple[mne.Info, np.ndarray]:
    """Give the Info, and the factor that takes each channel to SI units."""
    if units is not None and not isinstance(units, Mapping):
        raise TypeError(f"units must be a dict such as {{'eeg': 'uV'}}; got {units!r}.")
    names = [text(channel["label"]) for channel in channels]
    types = [_TYPES.get(text(own.get("type")).upper(), "misc") for own in channels]
    units = units or {}
    for key in units:
        look_up("channel or type in units", key, dict.fromkeys([*types, *names]))
    scales, unknown = np.ones(len(names)), {}
    for index, (name, kind) in enumerate(zip(names, types, strict=True)):
        given = units.get(name, units.get(kind))
        unit = text(channels[index].get("units")) if given is None else str(given)
        scale = _scale(unit, _SI_UNITS.get(kind, "V"))
        if scale is None and given is not None:
            raise ValueError(
                f"units gives {unit!r} for the {kind} channel {name!r}. Give a "
                f"multiple of {_SI_UNITS.get(kind, 'V')}, such as uV, fT or fT/mm."
            )
        if scale is None and kind != "misc":
            unknown[kind] = unit
        if scale is not None and (kind != "misc" or given is not None):
            scales[index] = scale
    if unknown:
        warn(
            f"The header gives no usable unit for some channels ({unknown}), so their "
            "values were left as stored. Give it, as in units={'eeg': 'uV'}."
        )
    info = mne.create_info(names, sfreq, types)
    marks = zip(info["ch_names"], channels, strict=True)
    info["bads"] = [name for name, channel in marks if scalar(channel.get("bad"))]
    return info, scales


def _scale(unit: str, wanted: str) -> float | None:
    """Give a unit in the SI unit ``wanted``, or None if it is no multiple of it."""
    found = re.fullmatch(r"(.?)([VT])(?:/(.?m))?", unit.strip().replace("v", "V"))
    if not found or found[2] + "/m" * bool(found[3]) != wanted:
        return None
    if found[1] not in _PREFIXES or (found[3] or "m") not in _METRES:
        return None
    return _PREFIXES[found[1]] / _METRES[found[3] or "m"]


def _points(struct: dict[str, Any], *fields: str, unit: str = "") -> np.ndarray:
    """Give the first of some fields in metres; SPM's own unit is the millimetre."""
    unit = unit or text(struct.get("unit")) or "mm"
    look_up("unit of the sensors' positions", unit, _METRES)
    present = (struct[name] for name in fields if np.size(struct.get(name, ())))
    return next(present, np.empty((0, 3))) * _METRES[unit]


def _landmarks(fiducials: Any) -> dict[str, np.ndarray] | None:
    """Give the nasion, the ears and the head shape; None if one of the three lacks."""
    if not isinstance(fiducials, dict) or not isinstance(fiducials.get("fid"), dict):
        return None
    marks, unit = fiducials["fid"], text(fiducials.get("unit"))
    labels = [re.sub("^spm", "", word.lower()) for word in words(marks.get("label"))]
    points = dict(zip(labels, _points(marks, "pnt", "pos", unit=unit), strict=False))
    found = {
        name: points[label]
        for name, known in _FIDUCIALS.items()
        for label in known
        if label in points and np.isfinite(points[label]).all()
    }
    if len(found) < len(_FIDUCIALS):
        return None
    shape = _points(fiducials, "pnt", "pos")
    return found | {"hsp": shape[np.isfinite(shape).all(axis=1)]}


def place_sensors(info: mne.Info, sensors: Any, fiducials: Any) -> None:
    """Set the sensors' positions, which SPM keeps in the frame of the fiducials."""
    sensors = sensors if isinstance(sensors, dict) else {}
    eeg, meg = (sensors.get(name) for name in ("eeg", "meg"))
    landmarks, electrodes = _landmarks(fiducials), {}
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    if isinstance(eeg, dict):
        points = _points(eeg, "chanpos", "elecpos", "pnt")
        electrodes = {
            name: point
            for name, point in zip(words(eeg["label"]), points, strict=False)
            if types.get(name) == "eeg" and np.isfinite(point).all()
        }
    _place_coils(info, meg if isinstance(meg, dict) else {})
    info["dev_head_t"] = None
    if landmarks is None:
        if electrodes or isinstance(meg, dict):
            warn(
                "The header lacks the nasion or an ear, so the sensors cannot be "
                "placed on the head. Use set_montage, or set info['dev_head_t']."
            )
        return
    montage = mne.channels.make_dig_montage(electrodes, **landmarks)
    info.set_montage(montage, on_missing="ignore")
    if isinstance(meg, dict):
        to_head = mne.channels.compute_native_head_t(montage)["trans"]
        info["dev_head_t"] = mne.Transform("meg", "head", to_head)


def _place_coils(info: mne.Info, meg: dict[str, Any]) -> None:
    """Give each MEG channel its place and coil; an unknown coil makes no lead field."""
    rows = {name: row for row, name in enumerate(words(meg.get("label")))}
    points, kinds = _points(meg, "chanpos"), words(meg.get("chantype"))
    system, unknown = text(meg.get("type")).lower(), []
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        if kind not in _SI_UNITS:
            continue
        channel["coil_type"], row = FIFF.FIFFV_COIL_NONE, rows.get(channel["ch_name"])
        if row is not None and len(points) == len(kinds) and "chanori" in meg:
            axes = _coil_axes(meg, row, is_planar=kind == "grad")
            channel["loc"][:] = np.append(points[row], axes)
            for (start, sensor), coil in _COILS.items():
                is_match = system.startswith(start) and sensor == kinds[row]
                if is_match and np.isfinite(channel["loc"]).all():
                    channel["coil_type"] = coil
                    break
        if channel["coil_type"] == FIFF.FIFFV_COIL_NONE and kind != "ref_meg":
            unknown.append(channel["ch_name"])
    balance = meg.get("balance")
    applied = words(balance.get("current")) if isinstance(balance, dict) else []
    if unknown:
        warn(
            f"The coils of {len(unknown)} MEG channels, such as {unknown[0]!r}, are "
            "not known, so they have no lead field. Take the Info from the original "
            "recording to use Dipoles."
        )
    elif set(applied) - {"none"}:
        warn(
            f"The MEG channels were mixed by {', '.join(applied)}, which a lead field "
            "made from this Info leaves out. Take the Info from the original "
            "recording to use Dipoles."
        )


def _coil_axes(meg: dict[str, Any], row: int, is_planar: bool) -> np.ndarray:
    """Give the rows x, y and z; a planar gradiometer differentiates along x."""
    normal = meg["chanori"][row]
    if not np.isfinite(normal).all() or not normal.any():
        return np.full((3, 3), np.nan)
    normal = normal / np.linalg.norm(normal)
    along = null_space(normal[None])[:, 0]
    if is_planar:
        weights = meg["tra"][row] * (meg["coilori"] @ normal)
        along = weights @ (meg["coilpos"] - meg["chanpos"][row])
        along -= (along @ normal) * normal
        along /= np.linalg.norm(along) or np.nan
    return np.array([along, np.cross(normal, along), normal])
