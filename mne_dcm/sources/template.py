"""The fsaverage head that ships with MNE, whose MRI coordinates are MNI's."""

import functools
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

FOLDER = Path(mne.__file__).parent / "data" / "fsaverage"
_CENTER = np.array([0.0, -0.018, 0.01])  # Of the brain, in MNI metres.


@functools.cache
def mni_to_head() -> np.ndarray:
    """Give the template's 4 x 4 transform, in metres."""
    return mri_to_head(FOLDER / "fsaverage-trans.fif")


def mri_to_head(trans: Any) -> np.ndarray:
    """Give the 4 x 4 matrix of a transform or its file, whichever way it runs."""
    if isinstance(trans, str) and trans == "fsaverage":
        return mni_to_head()
    if isinstance(trans, str | Path):
        trans = mne.read_trans(trans, verbose=False)
    if not isinstance(trans, mne.transforms.Transform):
        raise TypeError(
            f"trans must be a Transform, a file or 'fsaverage'; got {trans!r:.60}."
        )
    frames = FIFF.FIFFV_COORD_MRI, FIFF.FIFFV_COORD_HEAD
    if (trans["from"], trans["to"]) == frames:
        return np.array(trans["trans"], dtype=float)
    if (trans["to"], trans["from"]) == frames:
        return np.linalg.inv(trans["trans"])
    raise ValueError(
        f"trans must join the head and MRI frames; got {trans.from_str} to "
        f"{trans.to_str}."
    )


@functools.cache
def surface(name: str) -> dict[str, Any]:
    """Read the ``"head"`` or the ``"inner_skull-bem"``, in MNI metres."""
    return mne.read_bem_surfaces(FOLDER / f"fsaverage-{name}.fif", verbose=False)[0]


@functools.cache
def _skull() -> tuple[KDTree, KDTree, np.ndarray]:
    """Give trees of the inner skull's points and directions, and their radii."""
    points = surface("inner_skull-bem")["rr"]
    radii = np.linalg.norm(points - _CENTER, axis=1)
    return KDTree(points), KDTree((points - _CENTER) / radii[:, None]), radii


def height_over_skull(points: np.ndarray) -> np.ndarray:
    """Give how far MNI points lie outside the inner skull; negative inside it."""
    places, directions, radii = _skull()
    depths = np.maximum(np.linalg.norm(points - _CENTER, axis=1), 1e-9)
    # Normals cannot tell the side: some at the base of the skull point inwards.
    above = directions.query((points - _CENTER) / depths[:, None])[1]
    return np.copysign(places.query(points)[0], depths - radii[above])


def is_template(bem: Any) -> bool:
    """Say whether a boundary element model has the template's inner skull."""
    own, known = bem["surfs"][-1]["rr"], surface("inner_skull-bem")["rr"]
    gaps = [own.min(0) - known.min(0), own.max(0) - known.max(0)]
    return bool(np.abs(gaps).max() < 0.003)


@functools.cache
def grid(spacing: float) -> mne.SourceSpaces:
    """Give a volume source space that fills the template's brain; do not change it."""
    src = mne.setup_volume_source_space(
        pos=spacing,
        bem=FOLDER / "fsaverage-inner_skull-bem.fif",
        mindist=5.0,
        verbose=False,
    )
    # Without an MRI, MNE calls the grid discrete and will not make an image of it. The
    # grid stands in for the MRI.
    src[0].update(
        zip(("mri_width", "mri_height", "mri_depth"), src[0]["shape"], strict=True),
        type="vol",
        subject_his_id="fsaverage",
        vox_mri_t=src[0]["src_mri_t"].copy(),
        mri_ras_t=mne.transforms.Transform("mri", "ras"),
    )
    return src
