"""Where the sources are, and in which head."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._checks import check_number, check_option, look_up
from .._saveable import saveable
from ..inputs.info import sensor_places
from . import template

# Published coordinates come from several templates, some larger than fsaverage.
_SKULL_TOLERANCE = 0.010


@saveable
class Dipoles:
    """Named source positions, with the head model that links them to the sensors.

    Give ``fwd``, or ``bem`` and ``trans``, or nothing: then the head is a sphere
    fitted to the digitised points, placed by MNE's fsaverage transform.

    Parameters
    ----------
    positions : dict
        The position (x, y, z) of each source by name, in mm.
    fwd : mne.Forward | path-like | None
        A forward solution on any source space. Each source takes the gain of the
        nearest point; a fixed orientation is kept.
    bem : mne.bem.ConductorModel | path-like | None
        A boundary element solution or a sphere. A solution is large and is saved
        with a fit, unless it is given as a file.
    trans : mne.transforms.Transform | path-like | "fsaverage" | None
        The transform between head and MRI. None is that of ``fwd``, or fsaverage's.
    subject : str | None
        The FreeSurfer subject whose Talairach transform takes MNI positions into
        the MRI. None is that of ``fwd``; without one, MRI coordinates count as MNI.
    subjects_dir : path-like | None
        The folder of the FreeSurfer subjects.
    coord_frame : "mni" | "mri" | "head"
        The frame of ``positions``; ``"mri"`` is FreeSurfer's surface RAS.
    max_distance : float
        How far a position may lie from the nearest point of ``fwd``, in mm.

    Attributes
    ----------
    names : list of str
        The names of the sources.
    positions : ndarray, shape (n_sources, 3)
        The positions in MNI mm; with ``fwd``, those of the points that are used.
    head_positions : ndarray, shape (n_sources, 3)
        The same in MNE's head frame, in metres.

    Examples
    --------
    >>> from mne_dcm import Dipoles
    >>> Dipoles({"V1": (0, -80, 10), "PFC": (0, 45, 20)})
    <Dipoles | V1 (0, -80, 10), PFC (0, 45, 20) | fitted sphere>
    """

    names: list[str]
    positions: np.ndarray
    head_positions: np.ndarray
    # Of a Forward only the sources' columns are kept, so that saved fits stay small.
    _gain: np.ndarray | None
    _grades: dict[str, int]
    _vertices: np.ndarray | None
    _places: np.ndarray | None = None  # Of a Forward's sensors; older files have none.

    def __init__(
        self,
        positions: Mapping[str, Any],
        *,
        fwd: Any = None,
        bem: Any = None,
        trans: Any = None,
        subject: str | None = None,
        subjects_dir: Any = None,
        coord_frame: str = "mni",
        max_distance: float = 15.0,
    ) -> None:
        check_option("coord_frame", coord_frame, ("mni", "mri", "head"))
        limit = check_number("max_distance", max_distance, above=0) / 1000
        self.names, points = read_positions(positions)
        if coord_frame == "mni":
            _check_in_skull(self.names, points)
        fwd = _read_forward(fwd)
        self._set_head(fwd, bem, trans, subject, subjects_dir, coord_frame == "mni")
        to_head = {
            "mni": self._mni_to_head,
            "mri": self._mri_to_head,
            "head": np.eye(4),
        }
        self._place(apply_trans(to_head[coord_frame], points))
        if fwd is not None:
            self._take_points(fwd, self._nearest_points(fwd, points, limit))
        elif bem is None and coord_frame != "mni":
            _check_in_skull(self.names, self.positions / 1000)

    @classmethod
    def grid(
        cls,
        spacing: float = 10.0,
        *,
        fwd: Any = None,
        bem: Any = None,
        trans: Any = None,
        subject: str | None = None,
        subjects_dir: Any = None,
    ) -> Self:
        """Fill the brain with sources, for :func:`mne_dcm.localize_band_power`.

        Without ``fwd`` the grid is regular in MNI space and the same for everyone,
        so that maps can be averaged over subjects as they are.

        Parameters
        ----------
        spacing : float
            The step of the grid in mm. It is not used with ``fwd``.
        fwd : mne.Forward | path-like | None
            A forward solution on one volume source space, whose points are the grid.
        bem, trans, subject, subjects_dir : object
            As in :class:`Dipoles`.

        Returns
        -------
        Dipoles
            One source per point, named by its vertex number.
        """
        self = cls.__new__(cls)
        fwd = _read_forward(fwd)
        self._set_head(fwd, bem, trans, subject, subjects_dir, True)
        if fwd is None:
            self._spacing = check_number("spacing", spacing, minimum=2.0)
            space = template.grid(self._spacing)[0]
            self._place(apply_trans(self._mni_to_head, space["rr"][space["vertno"]]))
        elif len(fwd["src"]) > 1 or fwd["src"].kind == "surface":
            raise ValueError(
                f"A grid needs a Forward on one volume; got {len(fwd['src'])} source "
                f"spaces of kind {fwd['src'].kind!r}. Pass bem and trans instead."
            )
        else:
            space = fwd["src"][0]
            self._take_points(fwd, np.arange(fwd["nsource"]))
        self._vertices = np.array(space["vertno"])
        self.names = [str(vertex) for vertex in space["vertno"]]
        return self

    def source_space(self) -> mne.SourceSpaces:
        """Give the source space of a template grid, which MNE's volume methods need.

        Returns
        -------
        mne.SourceSpaces
            A volume source space of fsaverage.
        """
        if self._spacing is None:
            raise ValueError(
                "Only Dipoles.grid() without fwd has a source space of its own. With "
                "a Forward, use fwd['src']."
            )
        return template.grid(self._spacing).copy()

    def pick(self, names: Sequence[str] | Mapping[str, str]) -> Self:
        """Give some of the sources, with the same head model.

        Parameters
        ----------
        names : list of str | dict
            The sources to keep, in order; a dict maps each to a new name.

        Returns
        -------
        Dipoles
            A new object.
        """
        wanted = [names] if isinstance(names, str) else list(names)
        rows = [look_up("source", name, self.names) for name in wanted]
        picked = copy.copy(self)
        picked.names = list(names.values()) if isinstance(names, Mapping) else wanted
        _check_names(picked.names)
        picked.positions = self.positions[rows]
        picked.head_positions = self.head_positions[rows]
        picked._gain = None if self._gain is None else self._gain[:, rows]
        picked._vertices = picked._spacing = None
        return picked

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        sources = ", ".join(
            "{} ({}, {}, {})".format(name, *np.rint(position).astype(int))
            for name, position in zip(self.names[:6], self.positions, strict=False)
        )
        if len(self) > 6:
            sources = f"{len(self)} sources"
        model = "fitted sphere" if self._bem is None else "given conductor"
        return f"<Dipoles | {sources} | {model if self._gain is None else 'Forward'}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dipoles) and _same(vars(self), vars(other))

    def __hash__(self) -> int:
        return hash(tuple(self.names))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A BEM solution takes hundreds of megabytes and is never changed: share it.
        memo.setdefault(id(self._bem), self._bem)
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def _set_head(
        self,
        fwd: Any,
        bem: Any,
        trans: Any,
        subject: str | None,
        subjects_dir: Any,
        from_mni: bool,
    ) -> None:
        if fwd is not None and bem is not None:
            raise ValueError(
                "fwd holds a head model already. Give fwd or bem, not both."
            )
        self._gain, self._grades, self._vertices = None, {}, None
        self._spacing: float | None = None
        self._warnings: list[str] = []
        self._bem = str(Path(bem).resolve()) if _is_path(bem) else bem
        conductor = read_conductor(self._bem)
        is_individual = not (
            conductor is None
            or conductor["is_sphere"]
            or template.is_template(conductor)
        )
        if fwd is not None:
            subject = subject or fwd["src"][0].get("subject_his_id")
            # A Forward made with trans=None knows nothing of any MRI.
            if trans is None and _has_trans(fwd):
                trans = fwd["mri_head_t"]
        is_named = subject not in (None, "fsaverage")
        if trans is None and (is_individual or is_named):
            raise ValueError(
                "An individual head needs its coregistration. Pass trans, the "
                "subject's -trans.fif file."
            )
        self._mri_to_head = template.mri_to_head(
            "fsaverage" if trans is None else trans
        )
        self._mni_to_head = self._mri_to_head
        if is_named:
            try:
                to_mni = mne.read_talxfm(subject, subjects_dir, verbose=False)["trans"]
                self._mni_to_head = self._mri_to_head @ np.linalg.inv(to_mni)
            except (OSError, KeyError) as error:
                if from_mni:
                    raise ValueError(
                        f"MNI positions need the Talairach transform of {subject!r}, "
                        "which was not found. Pass subjects_dir, or give positions in "
                        "that MRI with coord_frame='mri'."
                    ) from error
        is_placed = np.allclose(self._mri_to_head, template.mni_to_head(), atol=1e-6)
        if is_individual and from_mni and subject is None and not is_placed:
            self._warnings.append(
                "The BEM is not fsaverage's, yet its MRI coordinates were taken for "
                "MNI. Pass subject and subjects_dir, or coord_frame='mri'."
            )

    def _place(self, head_positions: np.ndarray) -> None:
        self.head_positions = head_positions
        to_mni = np.linalg.inv(self._mni_to_head)
        self.positions = np.round(1000 * apply_trans(to_mni, head_positions), 6) + 0.0

    def _nearest_points(self, fwd: Any, given: np.ndarray, limit: float) -> np.ndarray:
        def distances(points: np.ndarray) -> np.ndarray:
            return np.linalg.norm(points[:, None] - fwd["source_rr"], axis=-1)

        gaps = distances(self.head_positions)
        for name, gap in zip(self.names, gaps.min(axis=1), strict=True):
            if gap <= limit:
                continue
            remedy = "Check the position, or raise max_distance."
            if not _has_trans(fwd) and distances(given).min(axis=1).max() <= limit:
                remedy = (
                    "The Forward was made with trans=None, which takes MNI for head "
                    "coordinates: make it with trans='fsaverage'."
                )
            raise ValueError(
                f"The source {name!r} is {1000 * gap:.0f} mm from the nearest point of "
                f"the Forward, or outside its head. {remedy}"
            )
        return gaps.argmin(axis=1)

    def _take_points(self, fwd: Any, points: np.ndarray) -> None:
        self._place(np.array(fwd["source_rr"][points], dtype=float))
        self._gain = cartesian_gain(fwd, points)
        grades = {ch["ch_name"]: compensation_grade(ch) for ch in fwd["info"]["chs"]}
        self._grades = {name: grades[name] for name in fwd["sol"]["row_names"]}
        self._places = np.nan_to_num(sensor_places(fwd["info"], list(self._grades)))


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
    if _is_path(bem):
        return mne.read_bem_solution(bem, verbose=False)
    if bem is not None and not isinstance(bem, mne.bem.ConductorModel):
        raise TypeError(
            "bem must come from mne.make_bem_solution or mne.make_sphere_model, or be "
            f"a solution's file; got a {type(bem).__name__}."
        )
    return bem


def check_dipoles(dipoles: Any, name: str = "dipoles") -> Dipoles:
    """Refuse anything but Dipoles."""
    if not isinstance(dipoles, Dipoles):
        raise TypeError(
            f"{name} must be Dipoles; got a {type(dipoles).__name__}. Make them with "
            "mne_dcm.Dipoles({name: (x, y, z)})."
        )
    return dipoles


def read_positions(positions: Any) -> tuple[list[str], np.ndarray]:
    """Turn a dict of positions in mm into names and points in metres."""
    if not isinstance(positions, Mapping):
        raise TypeError(
            "Positions must be a dict such as {'V1': (0, -80, 10)}; got a "
            f"{type(positions).__name__}."
        )
    _check_names(list(positions))
    points = np.empty((len(positions), 3))
    for row, (name, position) in enumerate(positions.items()):
        try:
            point = np.asarray(position, dtype=float)
        except (TypeError, ValueError):
            point = np.empty(0)
        if point.shape != (3,) or not np.isfinite(point).all():
            raise ValueError(
                f"The position of {name!r} must be three finite numbers in mm; got "
                f"{position!r}."
            )
        if 0 < np.linalg.norm(point) < 0.2:
            raise ValueError(
                f"The position of {name!r}, {tuple(point.tolist())}, looks like "
                "metres. Give it in mm."
            )
        points[row] = point / 1000
    return [str(name) for name in positions], points


def _check_names(names: list[Any]) -> None:
    are_text = all(isinstance(name, str) and name.strip() for name in names)
    if not names or not are_text or len(set(names)) < len(names):
        raise ValueError(
            f"Give at least one source, each with a name of its own; got {names!r:.80}."
        )


def _check_in_skull(names: list[str], points: np.ndarray) -> None:
    heights = template.height_over_skull(points)
    for name, point, height in zip(names, points, heights, strict=True):
        if height > _SKULL_TOLERANCE:
            raise ValueError(
                f"The source {name!r} at {tuple(np.round(1000 * point, 1).tolist())} "
                f"is outside the head: {1000 * height:.0f} mm beyond the brain's "
                "cavity. Give MNI coordinates in mm."
            )


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def check_orientations(orientations: Any, n_sources: int) -> np.ndarray:
    """Return (n_sources, 3) vectors, if each has a direction."""
    vectors = np.asarray(orientations, dtype=float)
    is_valid = vectors.shape == (n_sources, 3) and np.isfinite(vectors).all()
    if not is_valid or not vectors.any(axis=1).all():
        raise ValueError(
            f"orientations must be {n_sources} finite, non-zero vectors of three "
            f"numbers; got {vectors.tolist()!r:.80}."
        )
    return vectors


def _has_trans(fwd: Any) -> bool:
    return not np.allclose(fwd["mri_head_t"]["trans"], np.eye(4))


def _read_forward(fwd: Any) -> Any:
    if _is_path(fwd):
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


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, dict) and isinstance(second, dict):
        return list(first) == list(second) and _same(
            [*first.values()], [*second.values()]
        )
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(np.array_equal(first, second))
