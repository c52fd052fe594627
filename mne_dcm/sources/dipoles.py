"""Where the sources are, and in which head."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
from mne.transforms import apply_trans

from .._checks import check_integer, check_number, check_option, look_up
from .._saveable import saveable
from ..inputs.info import sensor_places
from . import template
from .coordinates import MNI_TO_TALAIRACH, check_in_skull, check_names, read_positions
from .head_models import (
    cartesian_gain,
    compensation_grade,
    forward_neighborhood,
    forward_patch,
    has_trans,
    is_path,
    label_points,
    patch_points,
    read_conductor,
    read_forward,
)
from .shapes import SourceShape, read_shapes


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
    coord_frame : "mni" | "talairach" | "mri" | "head"
        The frame of ``positions``. ``"mri"`` is FreeSurfer's surface RAS. Talairach
        coordinates are converted to MNI by Lancaster's icbm2tal transform.
    max_distance : float
        How far a position may lie from the nearest point of ``fwd``, in mm.
    position_sd : float | dict | None
        How uncertain each position is along each axis, as a standard deviation in mm.
        A model or projector then estimates it, and gives it as ``positions_``. A dict
        holds values for some sources by name. None or zero fixes a position.
    radius : float | dict | None
        The radius in mm of a source that is a patch and not a point, for all sources
        or by name. A patch has one time course, and a pattern over the sensors that is
        estimated from those that currents within the radius can make.
    n_modes : int
        How many spatial modes each patch has beside the three of its net moment.

    Attributes
    ----------
    names : list of str
        The names of the sources.
    positions : ndarray, shape (n_sources, 3)
        The positions in MNI mm; with ``fwd``, those of the points that are used.
    head_positions : ndarray, shape (n_sources, 3)
        The same in MNE's head frame, in metres.
    position_sd, radius : ndarray, shape (n_sources,)
        The values of these arguments for each source, in mm. The radius of a label is
        the distance from its centre to its furthest point.

    See Also
    --------
    mne_dcm.LeadFieldProjector : A signal for each source.
    mne_dcm.peak_dipoles : Sources at the peaks of a map.
    mne_dcm.plot_dipoles : Draw the sources in a head.

    Examples
    --------
    >>> from mne_dcm import Dipoles
    >>> from mne_dcm import Dipoles
    >>> Dipoles({"V1": (0, -80, 10), "PFC": (0, 45, 20)})
    <Dipoles | V1 (0, -80, 10), PFC (0, 45, 20) | fitted sphere>

    A source from an older paper, which the data may move by a centimetre or two:

    >>> Dipoles({"M1": (-37, -25, 50)}, coord_frame="talairach", position_sd=8)
    <Dipoles | M1 (-38, -21, 54) ± 8 mm | fitted sphere>
    """

    names: list[str]
    positions: np.ndarray
    head_positions: np.ndarray
    # Of a Forward only the sources' columns are kept, so that saved fits stay small.
    _gain: np.ndarray | None
    _grades: dict[str, int]
    _vertices: np.ndarray | None
    _places: np.ndarray | None = None  # Of a Forward's sensors; older files have none.
    _shapes: Mapping[int, SourceShape] = {}  # Of the sources that are not fixed points.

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
        position_sd: float | Mapping[str, float] | None = None,
        radius: float | Mapping[str, float] | None = None,
        n_modes: int = 5,
    ) -> None:
        check_option("coord_frame", coord_frame, ("mni", "talairach", "mri", "head"))
        limit = check_number("max_distance", max_distance, above=0) / 1000
        self.names, points = read_positions(positions)
        shapes = read_shapes(self.names, position_sd, radius, n_modes)
        if coord_frame == "talairach":
            points = apply_trans(np.linalg.inv(MNI_TO_TALAIRACH), points)
            coord_frame = "mni"
        if coord_frame == "mni":
            check_in_skull(self.names, points)
        fwd = read_forward(fwd)
        self._set_head(fwd, bem, trans, subject, subjects_dir, coord_frame == "mni")
        to_head = {
            "mni": self._mni_to_head,
            "mri": self._mri_to_head,
            "head": np.eye(4),
        }
        self._place(apply_trans(to_head[coord_frame], points))
        if fwd is not None:
            nearest = self._nearest_points(fwd, points, limit)
            self._take_points(fwd, nearest)
            for index, shape in shapes.items():
                shapes[index] = self._take_shape(fwd, index, nearest[index], shape)
        elif bem is None and coord_frame != "mni":
            check_in_skull(self.names, self.positions / 1000)
        if shapes:
            self._shapes = shapes

    @classmethod
    def from_labels(
        cls,
        labels: Any,
        fwd: Any,
        *,
        n_modes: int = 5,
        trans: Any = None,
        subject: str | None = None,
        subjects_dir: Any = None,
    ) -> Self:
        """Make a patch of each cortical label.

        A patch has one time course. Its pattern over the sensors is estimated from
        those that currents in the label can make. They flow along the cortex's normals
        if ``fwd`` has a fixed orientation, and otherwise in any direction.

        Parameters
        ----------
        labels : mne.Label | list or dict of mne.Label | path-like
            The regions, named by their own names or by the dict's keys. Atlases and
            masks are taken too, as by the ``labels`` of an estimator's ``fit``.
        fwd : mne.Forward | path-like
            A forward solution on the source space of the labels.
        n_modes : int
            How many spatial modes each label has beside the three of its net moment.
        trans, subject, subjects_dir : object
            As in :class:`Dipoles`. They serve only to give ``positions`` in MNI space;
            without the subject's Talairach transform, those are in the MRI's frame.

        Returns
        -------
        Dipoles
            One source per label, whose position is the mean of the label's points.
        """
        self, fwd = cls.__new__(cls), read_forward(fwd)
        n_modes = check_integer("n_modes", n_modes, 0)
        regions = label_points(labels, fwd)
        self.names = [region.name for region in regions]
        check_names(self.names)
        self._set_head(fwd, None, trans, subject, subjects_dir, False)
        self._take_points(fwd, np.array([region.rows[0] for region in regions]))
        gains, centers, shapes = [], [], {}
        for index, region in enumerate(regions):
            places = np.array(fwd["source_rr"][region.rows], dtype=float)
            centers.append(places.mean(axis=0))
            radius = 1000 * np.linalg.norm(places - centers[-1], axis=1).max()
            shape = SourceShape(0.0, float(radius), n_modes)
            gain, shapes[index] = forward_patch(fwd, region.rows, shape)
            gains.append(gain)
        self._gain, self._shapes = np.stack(gains, axis=1), shapes
        self._place(np.array(centers))
        return self

    @property
    def position_sd(self) -> np.ndarray:
        """The prior standard deviation of each position in mm; zero if it is fixed."""
        shapes = (self._shapes.get(row, SourceShape()) for row in range(len(self)))
        return np.array([shape.sd for shape in shapes])

    @property
    def radius(self) -> np.ndarray:
        """The radius of each source in mm; zero for a point."""
        shapes = (self._shapes.get(row, SourceShape()) for row in range(len(self)))
        return np.array([shape.radius for shape in shapes])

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
        fwd = read_forward(fwd)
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
        check_names(picked.names)
        picked.positions = self.positions[rows]
        picked.head_positions = self.head_positions[rows]
        picked._gain = None if self._gain is None else self._gain[:, rows]
        picked._vertices = picked._spacing = None
        vars(picked).pop("_shapes", None)
        known = self._shapes
        if shapes := {new: known[old] for new, old in enumerate(rows) if old in known}:
            picked._shapes = shapes
        return picked

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        sources = ", ".join(
            "{} ({}, {}, {})".format(name, *np.rint(position).astype(int))
            + (f" ± {sd:g} mm" if sd else "")
            + (f" of radius {radius:.0f} mm" if radius else "")
            for name, position, sd, radius in zip(
                self.names[:6],
                self.positions,
                self.position_sd,
                self.radius,
                strict=False,
            )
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
        self._bem = str(Path(bem).resolve()) if is_path(bem) else bem
        conductor = read_conductor(self._bem)
        is_individual = not (
            conductor is None
            or conductor["is_sphere"]
            or template.is_template(conductor)
        )
        if fwd is not None:
            subject = subject or fwd["src"][0].get("subject_his_id")
            # A Forward made with trans=None knows nothing of any MRI.
            if trans is None and has_trans(fwd):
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
            if not has_trans(fwd) and distances(given).min(axis=1).max() <= limit:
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

    def _take_shape(
        self, fwd: Any, index: int, point: int, shape: SourceShape
    ) -> SourceShape:
        name = self.names[index]
        if shape.radius and self._gain is not None:
            points = patch_points(fwd, name, point, shape.radius)
            self._gain[:, index], shape = forward_patch(fwd, points, shape)
        if shape.sd:
            shape, notes = forward_neighborhood(
                fwd, name, point, shape, self._mni_to_head
            )
            self._warnings += notes
        return shape


def outline(dipoles: Dipoles) -> Dipoles:
    """Give a copy that can be drawn, without the large arrays of its head model."""
    light = copy.copy(dipoles)
    light._bem = light._gain = light._places = None
    light._grades = {}
    light._shapes = {
        index: SourceShape(shape.sd, shape.radius)
        for index, shape in dipoles._shapes.items()
    }
    return light


def check_dipoles(dipoles: Any, name: str = "dipoles") -> Dipoles:
    """Refuse anything but Dipoles."""
    if not isinstance(dipoles, Dipoles):
        raise TypeError(
            f"{name} must be Dipoles; got a {type(dipoles).__name__}. Make them with "
            "mne_dcm.Dipoles({name: (x, y, z)})."
        )
    return dipoles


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


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if is_dataclass(first) and is_dataclass(second):
        return _same(vars(first), vars(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return list(first) == list(second) and _same(
            [*first.values()], [*second.values()]
        )
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(np.array_equal(first, second))
