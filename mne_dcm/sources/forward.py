"""The gain from dipoles to sensors, before any reference, projector or whitening."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import Transform, apply_trans

from ..inputs.info import movement_warnings, sensor_places
from ..models.geometry import Geometry
from . import template
from .coregistration import coregistration_warnings
from .dipoles import Dipoles
from .head_models import cartesian_gain, compensation_grade, read_conductor
from .shapes import SourceShape, local_gain, patch_gain, unit_ball, unit_sphere

SENSOR_TYPES = ("mag", "grad", "eeg")

_DEFAULT_CENTER = (0.0, 0.0, 0.04)
_BRAIN_FRACTION = 0.9  # The innermost of MNE's four shells.
_LARGE_SHIFT = 0.025
_LOWEST_CENTER = 0.015
_SKULL_MARGIN = 3.0  # mm. A boundary element solution is inexact nearer to its surface.
_PATCH_STEPS, _REACH_STEPS = 3.2, 5.2  # Of a lattice, within a radius.

_Limit = Callable[[np.ndarray], np.ndarray]


class Gain(NamedTuple):
    """Field per A·m along the head's axes, (n_channels, n_inside, 3)."""

    values: np.ndarray
    inside: np.ndarray
    warnings: list[str]
    geometry: Geometry


def compute_gain(dipoles: Dipoles, info: mne.Info, ch_names: Sequence[str]) -> Gain:
    """Give the gain at ``ch_names``; only a grid may lose points outside the head."""
    channels = _sensor_channels(info, ch_names)
    warnings = dipoles._warnings + coregistration_warnings(info, channels)
    if dipoles._gain is not None:
        rows = _forward_rows(dipoles, channels)
        if dipoles._places is not None:
            warnings += movement_warnings(
                dipoles._places[rows],
                sensor_places(info, ch_names),
                "the Forward and the data",
                "Make the Forward from this recording's info.",
            )
        geometry = _stored_geometry(dipoles, rows)
        return Gain(dipoles._gain[rows], np.arange(len(dipoles)), warnings, geometry)
    sensors, limit = _sensor_info(info, channels), None
    points, bem = dipoles.head_positions, read_conductor(dipoles._bem)
    if bem is None:
        bem, points, limit = _fitted_sphere(dipoles, info, sensors, warnings)
    elif bem["is_sphere"] and bem.radius and "eeg" not in sensors.get_channel_types():
        # The shells do not matter to MEG, so a source need only be under the scalp.
        bem = mne.make_sphere_model(
            bem["r0"], bem.radius / _BRAIN_FRACTION, verbose=False
        )
    head = _Head(dipoles, sensors, channels, bem, limit)
    values, inside = head.solve(points)
    is_lost = len(inside) < len(points) and dipoles._vertices is None
    if is_lost or not len(inside):
        raise _outside(dipoles, np.setdiff1d(np.arange(len(points)), inside)[0])
    geometry = head.geometry(points, values, warnings)
    return Gain(values, inside, warnings, geometry)


def _stored_geometry(dipoles: Dipoles, rows: list[int]) -> Geometry:
    geometry = Geometry()
    for index, shape in dipoles._shapes.items():
        if shape.modes is not None and shape.modes.size:
            geometry.patches[index] = shape.modes[rows]
        if (local := shape.local) is not None:
            geometry.moving[index] = replace(local, weights=local.weights[:, rows])
    return geometry


@dataclass(frozen=True)
class _Head:
    """A conductor with its sensors; ``limit`` marks the points that it can hold."""

    dipoles: Dipoles
    sensors: mne.Info
    channels: list[dict[str, Any]]
    bem: Any
    limit: _Limit | None

    def solve(
        self, points: np.ndarray, margin: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the gains of the points at least ``margin`` mm inside, and which."""
        bem, to_head = self.bem, self.dipoles._mri_to_head
        if bem["is_sphere"]:
            # MNE tests MRI positions against the sphere, which is in the head frame: it
            # drops points that are inside, and gives zero EEG gain to some outside.
            to_head = np.eye(4)
            # The formula for EEG divides by the distance from the centre.
            at_center = np.linalg.norm(points - bem["r0"], axis=1) < 1e-5
            points = np.where(at_center[:, None], bem["r0"] + [0, 0, 1e-5], points)
        in_mri = apply_trans(np.linalg.inv(to_head), points)
        normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
        src = mne.setup_volume_source_space(
            pos={"rr": in_mri, "nn": normals}, verbose=False
        )
        try:
            fwd = mne.make_forward_solution(
                self.sensors,
                Transform("mri", "head", to_head),
                src,
                bem,
                mindist=margin,
                ignore_ref=not any(map(compensation_grade, self.channels)),
                on_inside="ignore" if bem["is_sphere"] else "raise",
                verbose=False,
            )
        except RuntimeError as error:
            if "No points left" not in str(error):
                raise
            return np.empty((len(self.channels), 0, 3)), np.empty(0, int)
        rows = {name: row for row, name in enumerate(fwd["sol"]["row_names"])}
        order = [rows[channel["ch_name"]] for channel in self.channels]
        return cartesian_gain(fwd)[order], fwd["src"][0]["vertno"]

    def _admits(self, points: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Mark the points in the brain, which reaches at least as far as the source."""
        is_in = np.ones(len(points), bool) if self.limit is None else self.limit(points)
        if not self.bem["is_sphere"]:
            return is_in
        to_mni = np.linalg.inv(self.dipoles._mni_to_head)
        heights = template.height_over_skull(apply_trans(to_mni, [source, *points]))
        return is_in & (heights[1:] <= max(heights[0], 0.0))

    def _region(self, source: np.ndarray, shape: SourceShape) -> np.ndarray:
        """Give a lattice around a source, and where rays from it leave the region."""
        reach = shape.reach / 1000
        lattice = source + reach * unit_ball(_REACH_STEPS)
        lattice = lattice[self._admits(lattice, source)]
        if not len(lattice):
            return lattice
        middle, rays = lattice.mean(axis=0), unit_sphere(shape.n_poles)
        lengths = np.zeros((len(rays), 1))
        for step in reach / 2.0 ** np.arange(7):
            ends = middle + (lengths + step) * rays
            is_near = np.linalg.norm(ends - source, axis=1) <= reach
            lengths[is_near & self._admits(ends, source)] += step
        return np.vstack([lattice, middle + lengths * rays])

    def geometry(
        self, sources: np.ndarray, values: np.ndarray, warnings: list[str]
    ) -> Geometry:
        """Sample around the sources; a patch's gain replaces its own in ``values``."""
        dipoles, samples = self.dipoles, {}
        if not dipoles._shapes:
            return Geometry()
        for index, shape in dipoles._shapes.items():
            if shape.radius:
                ball = sources[index] + shape.radius / 1000 * unit_ball(_PATCH_STEPS)
                samples[index, "patch"] = ball[self._admits(ball, sources[index])]
            if shape.sd:
                region = self._region(sources[index], shape)
                samples[index, "position"] = region
        # One call for all, since MNE prepares a boundary element model in each.
        points = np.vstack(list(samples.values()))
        owners = np.repeat(np.arange(len(samples)), list(map(len, samples.values())))
        margin = 0.0 if self.bem["is_sphere"] else _SKULL_MARGIN
        gains, inside = self.solve(points, margin)
        geometry, own = Geometry(), values.copy()
        for number, (index, kind) in enumerate(samples):
            shape, source = dipoles._shapes[index], sources[index]
            is_own = owners[inside] == number
            near = np.concatenate([own[:, [index]], gains[:, is_own]], axis=1)
            if kind == "patch":
                values[:, index], modes = patch_gain(near, self.channels, shape.n_modes)
                if modes.size:
                    geometry.patches[index] = modes
                continue
            geometry.moving[index], notes = local_gain(
                dipoles.names[index],
                shape,
                source,
                np.vstack([source, points[inside[is_own]]]),
                near,
                self.channels,
                dipoles._mni_to_head,
            )
            warnings += notes
        return geometry


def _outside(dipoles: Dipoles, index: int) -> ValueError:
    position = tuple(np.round(dipoles.positions[index], 1).tolist())
    return ValueError(
        f"The source {dipoles.names[index]!r} at {position} is outside the head "
        "model's innermost shell. Move it inwards, check trans, or leave bem out."
    )


def _sensor_channels(info: Any, ch_names: Sequence[str]) -> list[dict[str, Any]]:
    if not isinstance(info, mne.Info):
        raise TypeError(
            "Dipoles need MEG or EEG sensors, and this input has none. Pass Epochs, or "
            "leave dipoles out for signals that are in source space already."
        )
    positions = {name: index for index, name in enumerate(info["ch_names"])}
    types, channels = info.get_channel_types(), []
    for name in ch_names:
        channel, kind = info["chs"][positions[name]], types[positions[name]]
        if channel["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR:
            kind = "bipolar"
        if kind not in SENSOR_TYPES:
            raise ValueError(
                f"The channel {name!r} is {kind}, and a lead field covers only MEG and "
                "EEG with a common reference. Leave it out with picks."
            )
        channels.append(channel)
    return channels


def _forward_rows(dipoles: Dipoles, channels: list[dict[str, Any]]) -> list[int]:
    rows = {name: row for row, name in enumerate(dipoles._grades)}
    for channel in channels:
        name = channel["ch_name"]
        if name not in rows:
            raise ValueError(
                f"The Forward has no channel {name!r}. Make it from this recording's "
                "info, or leave the channel out with picks."
            )
        if compensation_grade(channel) != dipoles._grades[name]:
            raise ValueError(
                f"The data have CTF compensation grade {compensation_grade(channel)} "
                f"and the Forward {dipoles._grades[name]}. Match them with "
                "apply_gradient_compensation."
            )
    return [rows[channel["ch_name"]] for channel in channels]


def _is_placed(channel: dict[str, Any]) -> bool:
    return bool(np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any())


def _sensor_info(info: mne.Info, channels: list[dict[str, Any]]) -> mne.Info:
    """Keep the wanted sensors, and the reference sensors that compensate them."""
    unplaced = [channel["ch_name"] for channel in channels if not _is_placed(channel)]
    if unplaced:
        raise ValueError(
            f"{len(unplaced)} of {len(channels)} channels, such as {unplaced[0]!r}, "
            "have no position. Call set_montage, or add them to info['bads']."
        )
    has_meg = any(channel["kind"] == FIFF.FIFFV_MEG_CH for channel in channels)
    to_head = info["dev_head_t"]
    if has_meg and (to_head is None or not np.isfinite(to_head["trans"]).all()):
        raise ValueError(
            "The head's position in the MEG is unknown. Set info['dev_head_t']."
        )
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=[]).tolist()
    grade = max(map(compensation_grade, channels))
    if grade and not (references and info["comps"]):
        raise ValueError(
            f"The data have CTF compensation grade {grade}, but the reference channels "
            "that the lead field needs were dropped. Keep them in the data and choose "
            "channels with picks, or pass a Forward made before they were dropped."
        )
    wanted = {channel["ch_name"] for channel in channels}
    picks = [index for index, name in enumerate(info["ch_names"]) if name in wanted]
    if len(picks + references) == info["nchan"]:
        return info  # Picking takes MNE as long as a sphere's gains do.
    return mne.pick_info(info, sorted(picks + references), verbose=False)


def _fit_head(info: mne.Info, electrodes: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the centre and radius that MNE fits, or usual ones if that fit fails."""
    if len(electrodes) and not info["dig"]:
        named = {str(index): point for index, point in enumerate(electrodes)}
        montage = mne.channels.make_dig_montage(named, coord_frame="head")
        info = mne.create_info(list(named), 1.0, "eeg")
        info.set_montage(montage, verbose="error")
    try:
        radius, center, _ = mne.bem.fit_sphere_to_headshape(
            info, units="m", verbose="error"
        )
        if 0.05 < radius < 0.125 and np.linalg.norm(center - _DEFAULT_CENTER) < 0.05:
            return center, radius
    except (RuntimeError, ValueError):  # Too few digitised points, or none.
        pass
    center = np.array(_DEFAULT_CENTER)
    reach = np.linalg.norm(electrodes - center, axis=1)
    return center, float(np.median(reach)) if len(reach) else 0.095


def _sensor_radius(offsets: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """Give the distance from the centre of the sensor most nearly above each point."""
    reach = np.linalg.norm(sensors, axis=1)
    return reach[np.argmax(offsets @ (sensors / reach[:, None]).T, axis=1)]


def _fitted_sphere(
    dipoles: Dipoles, info: mne.Info, sensors: mne.Info, warnings: list[str]
) -> tuple[Any, np.ndarray, _Limit | None]:
    """Give a sphere that holds every source, their places in it, and its limit."""

    def locations(chs: Any, kind: int) -> np.ndarray:
        placed = [ch["loc"][:3] for ch in chs if ch["kind"] == kind and _is_placed(ch)]
        return np.reshape(placed, (-1, 3))

    electrodes = locations(info["chs"], FIFF.FIFFV_EEG_CH)
    center, radius = _fit_head(info, electrodes)
    offsets = dipoles.head_positions - center
    depths = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)
    is_grid, head_radius, limit = dipoles._vertices is not None, None, None

    def scalp_above(offsets: np.ndarray) -> np.ndarray:
        return np.maximum(radius, _sensor_radius(offsets, electrodes - center))

    def is_in_brain(points: np.ndarray) -> np.ndarray:
        depths = np.linalg.norm(points - center, axis=1)
        return depths <= _BRAIN_FRACTION * scalp_above(points - center)

    if "eeg" in sensors.get_channel_types():
        if not 0.05 < radius < 0.15:
            raise ValueError(
                f"The electrodes lie {radius:.3g} m from the centre of the head. Set a "
                "montage whose positions are in metres."
            )
        # Heads are not round: where the scalp is further out, so may the brain be. What
        # is still outside, as under an idealised cap, moves to the brain's surface.
        scalp, limit = scalp_above(offsets), is_in_brain
        shifts = np.maximum(depths - _BRAIN_FRACTION * scalp, 0)
        offsets = offsets * (1 - shifts / depths)[:, None]
        # MNE's potentials depend on the shells' ratios; the radius only drops points.
        head_radius = 1.001 * scalp.max()
        if dipoles._shapes:
            head_radius = 1.001 * scalp_above(electrodes - center).max()
        is_template = np.allclose(dipoles._mri_to_head, template.mni_to_head())
        if (shift := shifts.max()) > _LARGE_SHIFT:
            warnings.append(
                f"The electrodes do not fit the template's head: the source "
                f"{dipoles.names[shifts.argmax()]!r} was moved {1000 * shift:.0f}"
                " mm to lie under them. Use a colin27 or fsaverage montage, or pass "
                "trans."
            )
        elif is_template and center[2] < _LOWEST_CENTER:
            warnings.append(
                f"The electrodes are centred {round(1000 * center[2])} mm above the "
                "ears, where 40 are usual, so they seem to be in MNI or another frame "
                "than the head's. Set a montage that has fiducials."
            )
    coils = locations(sensors["chs"], FIFF.FIFFV_MEG_CH)
    if len(coils) and not is_grid:
        coils = apply_trans(info["dev_head_t"], coils) - center
        beyond = np.linalg.norm(offsets, axis=1) >= _sensor_radius(offsets, coils)
        if beyond.any():
            warnings.append(
                f"The source {dipoles.names[beyond.argmax()]!r} lies outside the MEG "
                "helmet. Check info['dev_head_t'] and trans."
            )
    sphere = mne.make_sphere_model(center, head_radius, verbose=False)
    return sphere, center + offsets, limit
