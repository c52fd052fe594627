"""What is read from MNE's Forward solutions and conductor models."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..inputs.source_regions import Region, find_regions
from .shapes import SourceShape, local_gain, patch_gain


def cartesian_gain(fwd: Any, points: Any = slice(None)) -> np.ndarray:
    """Give (n_rows, n_points, 3) along the head's axes, in ``row_names`` order."""
    n_points = fwd["nsource"]
    gain = fwd["sol"]["data"].reshape(len(fwd["sol"]["data"]), n_points, -1)
    axes = fwd["source_nn"].reshape(n_points, -1, 3)
    return np.einsum("cpo,pox->cpx", gain[:, points], axes[points], dtype=float)


def compensation_grade(channel: Mapping[str, Any]) -> int:
    """Give a channel's CTF grade, which FIF keeps in the coil type's upper half."""
    return int(channel["coil_type"]) >> 16


def read_conductor(bem: Any) -> Any:
    """Give the conductor model that a ``bem`` argument stands for, or None."""
    if is_path(bem):
        return mne.read_bem_solution(bem, verbose=False)
    if bem is not None and not isinstance(bem, mne.bem.ConductorModel):
        raise TypeError(
            "bem must come from mne.make_bem_solution or mne.make_sphere_model, or be "
            f"a solution's file; got a {type(bem).__name__}."
        )
    return bem


def is_path(value: Any) -> bool:
    """Say whether a value names a file."""
    return isinstance(value, str | os.PathLike)


def has_trans(fwd: Any) -> bool:
    """Say whether a Forward was made with a transform from an MRI."""
    return not np.allclose(fwd["mri_head_t"]["trans"], np.eye(4))


def read_forward(fwd: Any) -> Any:
    """Give the Forward that a ``fwd`` argument stands for, or None."""
    if is_path(fwd):
        fwd = mne.read_forward_solution(fwd, verbose=False)
    if fwd is not None and not isinstance(fwd, mne.Forward):
        raise TypeError(
            f"fwd must be a Forward or its file; got a {type(fwd).__name__}."
        )
    if fwd is not None and fwd["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        raise ValueError(
            "The Forward is not in head coordinates. Make it with "
            "mne.make_forward_solution."
        )
    return fwd


def label_points(labels: Any, fwd: Any) -> list[Region]:
    """Give the points of a Forward that lie in each label, atlas region or mask."""
    if fwd is None or labels is None:
        raise TypeError(
            "from_labels needs labels and a Forward on their source space; got None."
        )
    src = fwd["src"]
    kinds = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    estimate = kinds.get(src.kind, mne.VolSourceEstimate)(
        np.zeros((fwd["nsource"], 1)),
        [space["vertno"] for space in src],
        0.0,
        1.0,
        src[0].get("subject_his_id"),
    )
    return find_regions(estimate, labels, src)


def _channels(fwd: Any) -> list[dict[str, Any]]:
    by_name = {channel["ch_name"]: channel for channel in fwd["info"]["chs"]}
    return [by_name[name] for name in fwd["sol"]["row_names"]]


def forward_patch(
    fwd: Any, points: np.ndarray, shape: SourceShape
) -> tuple[np.ndarray, SourceShape]:
    """Give the gain of some points' net moment, and the shape with their modes."""
    axes = fwd["source_nn"].reshape(fwd["nsource"], -1, 3)[points].astype(float)
    gains = cartesian_gain(fwd, points)
    gain, modes = patch_gain(gains, _channels(fwd), shape.n_modes, axes)
    return gain, replace(shape, modes=modes)


def patch_points(fwd: Any, name: str, point: int, radius: float) -> np.ndarray:
    """Give the points within ``radius`` mm of one, in its own source space."""
    counts = [space["nuse"] for space in fwd["src"]]
    spaces = np.repeat(np.arange(len(counts)), counts)
    gaps = 1000 * np.linalg.norm(fwd["source_rr"] - fwd["source_rr"][point], axis=1)
    points = np.flatnonzero((gaps <= radius + 1e-3) & (spaces == spaces[point]))
    if len(points) < 2:
        raise ValueError(
            f"The Forward has only one point within radius={radius:g} mm of {name!r}. "
            "Raise radius, use a denser source space, or pass bem and trans."
        )
    return points


def forward_neighborhood(
    fwd: Any, name: str, point: int, shape: SourceShape, mni_to_head: np.ndarray
) -> tuple[SourceShape, list[str]]:
    """Give the shape with the gain around a point, and any warnings."""
    if mne.forward.is_fixed_orient(fwd):
        raise ValueError(
            f"The position of {name!r} cannot be estimated in a Forward of fixed "
            "orientation, whose gain jumps between points. Use one of free "
            "orientation, or give a radius in place of position_sd."
        )
    places = np.array(fwd["source_rr"], dtype=float)
    gaps = 1000 * np.linalg.norm(places - places[point], axis=1)
    near = np.flatnonzero(gaps <= shape.reach)
    gains, channels = cartesian_gain(fwd, near), _channels(fwd)
    local, warnings = local_gain(
        name, shape, places[point], places[near], gains, channels, mni_to_head
    )
    return replace(shape, local=local), warnings
