"""Which rows of a SourceEstimate make up each label, atlas region or mask."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._checks import look_up
from .._logging import warn

MAX_VERTICES = 1000

_IMAGE_SUFFIXES = (".nii", ".mgz", ".mgh", ".img", ".hdr", ".mnc")
_CONFORMED = [[-1, 0, 0], [0, 0, 1], [0, -1, 0]]  # FreeSurfer's axes.
_TEMPLATE_CODES = (3, 4, 5)  # NIfTI's for Talairach, MNI and other templates.
_LABELS = (mne.Label, mne.BiHemiLabel)
_VOLUMES = (mne.VolSourceEstimate, mne.VolVectorSourceEstimate)


class Region(NamedTuple):
    """Rows of the data, with their signs where the cortex's normals give them."""

    name: str
    rows: np.ndarray
    flips: np.ndarray | None = None


def find_regions(stc: Any, labels: Any, src: Any) -> list[Region]:
    """Resolve the ``labels`` argument against an estimate's vertices."""
    if src is not None:
        _check_source_space(stc, src)
    if labels is None:
        return _single_vertices(stc)
    is_pair = isinstance(labels, tuple | list) and len(labels) == 2
    if _is_image(labels):
        regions = _atlas_regions(labels, None, stc, src)
    elif is_pair and _is_image(labels[0]) and not _is_image(labels[1]):
        regions = _atlas_regions(labels[0], labels[1], stc, src)
    else:
        named = _name_items(labels)
        regions = [_one_region(name, item, stc, src) for name, item in named]
        if all(isinstance(item, _LABELS) for _, item in named):
            regions += _deep_structures(stc, src)
    names = [region.name for region in regions]
    if not names:
        raise ValueError(
            "labels holds no region with a source in it. Give at least one."
        )
    for region in regions:
        if not len(region.rows):
            raise ValueError(
                f"The region {region.name!r} holds none of the estimate's vertices. "
                "Enlarge it or leave it out, and check that it is in the same space."
            )
        if names.count(region.name) > 1:
            raise ValueError(
                f"Two regions are named {region.name!r}. Pass a dict of them by name."
            )
    return regions


def _check_source_space(stc: Any, src: Any) -> None:
    if not isinstance(src, mne.SourceSpaces):
        raise TypeError(f"src must be mne.SourceSpaces; got a {type(src).__name__}.")
    if len(src) != len(stc.vertices) or not all(
        np.isin(vertices, space["vertno"]).all()
        for vertices, space in zip(stc.vertices, src, strict=True)
    ):
        raise ValueError(
            "src lacks vertices of the SourceEstimates. Pass the source space that "
            "they were computed on, or morphed to."
        )
    _check_subject("src", src[0].get("subject_his_id"), stc)


def _check_subject(what: str, subject: str | None, stc: Any) -> None:
    if subject and stc.subject and subject != stc.subject:
        raise ValueError(
            f"{what} belongs to {subject!r} and the SourceEstimates to "
            f"{stc.subject!r}. Morph one to the other."
        )


def _rows_by_space(stc: Any) -> list[np.ndarray]:
    counts = [len(vertices) for vertices in stc.vertices]
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _space_names(stc: Any) -> list[str]:
    surfaces = [] if isinstance(stc, _VOLUMES) else ["lh", "rh"]
    n_volumes = len(stc.vertices) - len(surfaces)
    return surfaces + [f"vol{k if n_volumes > 1 else ''}" for k in range(n_volumes)]


def _single_vertices(stc: Any) -> list[Region]:
    if not 0 < stc.shape[0] <= MAX_VERTICES:
        raise ValueError(
            f"The SourceEstimates have {stc.shape[0]} vertices, and up to "
            f"{MAX_VERTICES} are taken as they are. Reduce them with labels and src."
        )
    names = [
        f"{space}-{vertex}"
        for space, vertices in zip(_space_names(stc), stc.vertices, strict=True)
        for vertex in vertices
    ]
    return [Region(name, np.array([row])) for row, name in enumerate(names)]


def _deep_structures(stc: Any, src: Any) -> Iterator[Region]:
    """Make each volume of a mixed source space a region, as MNE does."""
    spaces = zip(_space_names(stc), _rows_by_space(stc), strict=True)
    for index, (name, rows) in enumerate(spaces):
        if index >= 2 and len(rows):
            yield Region((src and src[index].get("seg_name")) or name, rows)


def _is_image(item: Any) -> bool:
    if isinstance(item, str):  # A file has a suffix, and a region's name has none.
        return item.lower().removesuffix(".gz").endswith(_IMAGE_SUFFIXES)
    return isinstance(item, os.PathLike) or hasattr(item, "affine")


def _name_items(labels: Any) -> list[tuple[str, Any]]:
    if isinstance(labels, Mapping):
        return [(str(name), item) for name, item in labels.items()]
    items = labels if isinstance(labels, list | tuple) else [labels]
    return [(_own_name(item, f"region-{k}"), item) for k, item in enumerate(items)]


def _own_name(item: Any, default: str) -> str:
    if isinstance(item, str | os.PathLike):
        return Path(Path(item).name.removesuffix(".gz")).stem
    return getattr(item, "name", None) or default


def _one_region(name: str, item: Any, stc: Any, src: Any) -> Region:
    if _is_image(item):
        return Region(name, np.flatnonzero(_sample_image(item, stc, src)))
    if not isinstance(item, _LABELS):
        raise TypeError(
            "labels must hold Labels or masks, or be an atlas or (atlas, names); got "
            f"{item!r:.60}."
        )
    if isinstance(stc, _VOLUMES):
        raise ValueError(
            f"The Label {name!r} lies on a surface and the SourceEstimates in a "
            "volume. Pass an atlas or a NIfTI mask as labels."
        )
    _check_subject(f"The Label {name!r}", item.subject, stc)
    rows, normals = [], []
    for part in (item.lh, item.rh) if item.hemi == "both" else (item,):
        side = ("lh", "rh").index(part.hemi)
        is_in = np.isin(stc.vertices[side], part.vertices)
        rows.append(_rows_by_space(stc)[side][is_in])
        if src is not None:
            normals.append(src[side]["nn"][stc.vertices[side][is_in]])
    flips = _flips(np.vstack(normals)) if sum(map(len, normals)) else None
    return Region(name, np.concatenate(rows), flips)


def _flips(normals: np.ndarray) -> np.ndarray:
    """Give MNE's ``mean_flip`` signs; its own function needs every vertex of src."""
    alignment = normals @ np.linalg.svd(normals, full_matrices=False)[2][0]
    return np.sign(-alignment if alignment.mean() < 0 else alignment)


def _atlas_regions(atlas: Any, wanted: Any, stc: Any, src: Any) -> list[Region]:
    values = _sample_image(atlas, stc, src)
    present = np.unique(values[values != 0]).astype(int).tolist()
    table = mne.read_freesurfer_lut()[0]
    if wanted is None:
        is_freesurfer = hasattr(_load(atlas).header, "get_vox2ras_tkr")
        known = {code: name for name, code in table.items()} if is_freesurfer else {}
        codes = {known.get(code, str(code)): code for code in present}
        if present == [1]:
            codes = {_own_name(atlas, "mask"): 1}
    elif isinstance(wanted, Mapping):
        codes = dict(wanted)
    else:
        codes = {}
        for key in [wanted] if np.ndim(wanted) == 0 else wanted:
            if isinstance(key, str):
                look_up("FreeSurfer region", key, table)
            codes[key] = table.get(key, key)
    return [
        Region(str(name), np.flatnonzero(np.isin(values, code)))
        for name, code in codes.items()
    ]


def _load(image: Any) -> Any:
    import nibabel

    return image if hasattr(image, "affine") else nibabel.load(image)


def _sample_image(item: Any, stc: Any, src: Any) -> np.ndarray:
    """Give the image's value in the voxel of each vertex, and 0 outside it."""
    if src is None:
        raise ValueError(
            "An atlas or mask needs the positions of the vertices. Pass src."
        )
    image = _load(item)
    if len(image.shape) < 3 or np.prod(image.shape[3:]) != 1:
        raise ValueError(f"An atlas or mask must be 3-D; got the shape {image.shape}.")
    points = np.vstack(list(map(_mri_positions, src, stc.vertices)))
    to_scanner = next((s["mri_ras_t"] for s in src if s.get("mri_ras_t")), None)
    subject = src[0].get("subject_his_id") or stc.subject
    _check_image_frame(image, subject)
    affine = image.affine
    if to_scanner is not None:
        points = apply_trans(to_scanner, points)
    elif subject != "fsaverage":  # Whose surfaces are in the scanner's frame.
        affine = _voxels_to_surface(image)
    voxels = np.rint(apply_trans(np.linalg.inv(affine), 1000 * points)).astype(int)
    is_in = ((voxels >= 0) & (voxels < image.shape[:3])).all(axis=1)
    values = np.zeros(len(points))
    volume = np.asanyarray(image.dataobj).reshape(image.shape[:3])
    values[is_in] = np.nan_to_num(volume[tuple(voxels[is_in].T)])
    # NIfTI's scale factors leave whole numbers slightly off.
    if np.abs(values - np.rint(values)).max() > 1e-3:
        raise ValueError(
            "An atlas or mask must hold whole numbers, and this one holds fractions. "
            "Threshold it first."
        )
    return np.rint(values)


def _check_image_frame(image: Any, subject: str | None) -> None:
    if not hasattr(image.header, "get_sform"):
        return
    code = int(image.header["sform_code"]) or int(image.header["qform_code"])
    is_individual = subject and not subject.lower().startswith(("fsaverage", "mni"))
    if not code:
        warn(
            "The atlas or mask does not say where its voxels lie: its sform_code and "
            "qform_code are 0. Save it with the affine of the subject's MRI."
        )
    elif code in _TEMPLATE_CODES and is_individual:
        warn(
            f"The atlas or mask is in a template's frame (MNI or Talairach), and src "
            f"in that of {subject!r}. Morph the estimates to fsaverage, or the image "
            "to the subject."
        )


def _voxels_to_surface(image: Any) -> np.ndarray:
    """Give the affine to surface RAS, whose origin is the centre of the T1."""
    centred = np.array(image.affine)
    centred[:3, 3] = -centred[:3, :3] @ (np.array(image.shape[:3]) / 2)
    steps = centred[:3, :3] / np.linalg.norm(centred[:3, 0])
    if len(set(image.shape[:3])) == 1 and np.allclose(steps, _CONFORMED, atol=1e-3):
        return centred  # It has the T1's grid, in whichever format.
    if (offset := np.linalg.norm(image.affine - centred)) > 1:
        warn(
            "The atlas or mask is not on FreeSurfer's grid, and a surface source space "
            "does not record the scanner's frame. The image's frame, whose origin is "
            f"{offset:.0f} mm from its centre, was taken for the surfaces'. Resample "
            "it to the subject's T1.mgz, or use Labels."
        )
    return image.affine


def _mri_positions(space: dict[str, Any], vertices: np.ndarray) -> np.ndarray:
    if space["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        return space["rr"][vertices]
    # A Forward's source space is in the head frame; only a grid keeps its MRI's too.
    if space.get("src_mri_t") is None or space.get("shape") is None:
        raise ValueError(
            "src is in head coordinates, as in a Forward, and an atlas or mask is not. "
            "Pass the source space from which the Forward was made."
        )
    steps = np.unravel_index(vertices, space["shape"], order="F")
    return apply_trans(space["src_mri_t"], np.column_stack(steps))
