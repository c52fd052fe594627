import copy
import pickle

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import Transform, apply_trans, translation
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from mne_dcm import Dipoles, read_dcm
from mne_dcm.io.hdf5 import write_object
from mne_dcm.sources import template
from mne_dcm.sources.forward import compute_gain
from mne_dcm.sources.lead_field import make_lead_field
from validation.sources import POSITIONS, forward, gain_of, sensors, sphere

POLES = {
    "occipital": (-12, -98, 0),
    "frontal": (10, 68, 0),
    "temporal": (68, -25, -5),
    "vertex": (5, -25, 78),
    "anterior temporal": (-38, 18, -38),
}


def gain(dipoles, info):
    return compute_gain(dipoles, info, info.ch_names).values


def assert_same_gain(found, expected, tolerance=1e-6):
    scale = np.abs(expected).max(axis=(1, 2), keepdims=True)
    assert_allclose(found / scale, expected / scale, atol=tolerance)


def coarse_bem(shift=0.0):
    """A one-layer solution on 162 vertices of the template's inner skull."""
    skull = template.surface("inner_skull-bem")
    points = skull["rr"][:162]
    offsets = points - points.mean(axis=0)
    tris = ConvexHull(offsets / np.linalg.norm(offsets, axis=1)[:, None]).simplices
    is_inward = np.linalg.det(offsets[tris]) < 0
    tris[is_inward] = tris[is_inward, ::-1]
    surface = {key: skull[key] for key in ("id", "sigma", "coord_frame")}
    surface.update(rr=points + shift, tris=tris)
    return mne.make_bem_solution([mne.surface.complete_surface_info(surface)])


@pytest.mark.parametrize("system", ["eeg", "neuromag/4", "neuromag+eeg/4"])
def test_no_anatomy_is_mnes_sphere_with_the_fsaverage_transform(system):
    info = sensors(system)
    trans = mne.read_trans(template.FOLDER / "fsaverage-trans.fif")
    to_head = np.linalg.inv(trans["trans"])
    points = apply_trans(to_head, np.array(list(POSITIONS.values())) / 1000)
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)})
    fwd = mne.make_forward_solution(info, None, src, sphere(info), on_inside="ignore")
    expected = gain_of(fwd, info.ch_names)
    assert_same_gain(gain(Dipoles(POSITIONS), info), expected)
    assert_same_gain(gain(Dipoles(POSITIONS, bem=sphere(info)), info), expected)


@pytest.mark.parametrize("given", [False, True])
def test_rows_follow_the_data_when_eeg_comes_first(given):
    info = sensors("neuromag+eeg/4")
    backwards = mne.pick_info(info, np.arange(info["nchan"])[::-1])
    fwd = forward(backwards)
    assert fwd["sol"]["row_names"] != fwd.ch_names
    found = gain(Dipoles(POSITIONS, fwd=fwd if given else None), backwards)
    assert_same_gain(found[::-1], gain(Dipoles(POSITIONS), info))


@pytest.mark.parametrize(
    ("montage", "step"),
    [("colin27_1020", 4), ("biosemi32", 1), ("GSN-HydroCel-128", 2), ("easycap-M1", 1)],
)
def test_the_sphere_holds_the_whole_cortex(montage, step):
    names = mne.channels.make_standard_montage(montage).ch_names[::step]
    info = mne.create_info(names, 100.0, "eeg").set_montage(montage)
    found = compute_gain(Dipoles(POLES), info, names)
    sizes = np.linalg.norm(found.values, axis=(0, 2))
    assert len(sizes) == len(POLES)
    assert sizes.max() < 3 * sizes.min()
    assert not found.warnings
    grid = Dipoles.grid(25)
    assert len(compute_gain(grid, info, names).inside) == len(grid)


def test_a_montage_that_misfits_the_template_is_reported():
    info = sensors("eeg").set_montage("spherical_1005")
    assert (
        "'vertex' was moved" in compute_gain(Dipoles(POLES), info, ["Cz"]).warnings[0]
    )


def test_a_given_sphere_drops_no_source_in_silence():
    info, small = sensors("eeg"), mne.make_sphere_model(head_radius=0.08)
    with pytest.raises(ValueError, match="'frontal'.*outside the head"):
        gain(Dipoles({"deep": (0, -20, 10), "frontal": (10, 68, 0)}, bem=small), info)
    with pytest.raises(ValueError, match="'frontal'.*outside the head"):
        gain(Dipoles({"frontal": (10, 68, 0)}, bem=small), info)
    grid = Dipoles.grid(25, bem=small)
    inside = np.linalg.norm(grid.head_positions - small["r0"], axis=1) < 0.072
    names = make_lead_field(grid, info, info.ch_names).source_names
    assert names == np.array(grid.names)[inside].tolist()


def test_a_forward_with_zero_gain_outside_its_sphere_is_refused():
    # MNE keeps this point, as it tests its MRI position against the head's sphere.
    info, positions = sensors("eeg"), {"in": (0, -20, 30), "out": (0, 20, 100)}
    fwd = forward(info, positions, sphere(info))
    assert not gain_of(fwd, info.ch_names)[:, 1].any()
    with pytest.raises(ValueError, match="cannot see the source 'out'"):
        make_lead_field(
            Dipoles(positions, fwd=fwd, coord_frame="mri"), info, info.ch_names
        )


def test_the_centre_of_the_sphere():
    positions = {"centre": (0, 0, 40), "side": (40, 0, 60)}
    dipoles = Dipoles(positions, bem=mne.make_sphere_model(), coord_frame="head")
    values = gain(dipoles, sensors("eeg"))
    assert 0.3 < np.linalg.norm(values[:, 0]) / np.linalg.norm(values[:, 1]) < 1
    meg = sensors("neuromag/4")
    with pytest.raises(ValueError, match="cannot see the source 'centre'"):
        make_lead_field(dipoles, meg, meg.ch_names)


def test_a_forward_gives_its_nearest_points_in_any_orientation(tmp_path):
    info = sensors("eeg")
    fwd = forward(info)
    expected, near = gain_of(fwd, info.ch_names), {"b": (42, 22, 9), "a": (8, -77, 10)}
    fwd.save(tmp_path / "a-fwd.fif")
    rotated = mne.convert_forward_solution(fwd, surf_ori=True)
    for given in (fwd, rotated, tmp_path / "a-fwd.fif"):
        dipoles = Dipoles(near, fwd=given)
        assert_allclose(
            dipoles.positions, [POSITIONS["IFG"], POSITIONS["V1"]], atol=1e-3
        )
        assert_same_gain(gain(dipoles, info), expected[:, [2, 0]], 1e-5)
    fixed = mne.convert_forward_solution(fwd, force_fixed=True)
    normal = fixed["source_nn"][0]
    found = gain(Dipoles(POSITIONS, fwd=fixed), info)
    assert_same_gain(found, expected @ np.outer(normal, normal), 1e-5)
    with pytest.raises(ValueError, match="'far' is 30 mm from"):
        Dipoles({"far": (8, -50, 10)}, fwd=fwd)
    with pytest.raises(ValueError, match="Forward has no channel 'MEG 0113'"):
        gain(Dipoles(POSITIONS, fwd=fwd), sensors("neuromag/4"))


def test_a_forward_that_took_mni_for_head_coordinates_is_refused():
    info = sensors("eeg")

    def without_trans(points):
        src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)[:2]})
        return mne.make_forward_solution(info, None, src, sphere(info))

    right = Dipoles({name: POSITIONS[name] for name in ("M1", "IFG")})
    positions = dict(zip(right.names, right.positions, strict=True))
    with pytest.raises(ValueError, match="trans=None"):
        Dipoles(positions, fwd=without_trans(right.positions / 1000))
    found = Dipoles(positions, fwd=without_trans(right.head_positions))
    assert_same_gain(gain(found, info), gain(right, info))


def test_a_bem_as_object_or_file(tmp_path):
    info, bem = sensors("ctf275/30"), coarse_bem()
    expected = gain_of(forward(info, bem=bem), info.ch_names)
    mne.write_bem_solution(tmp_path / "a-bem-sol.fif", bem)
    dipoles = Dipoles(POSITIONS, bem=bem, trans="fsaverage")
    write_object(tmp_path / "d.h5", dipoles)
    from_file = Dipoles(POSITIONS, bem=tmp_path / "a-bem-sol.fif", trans="fsaverage")
    for each in (dipoles, from_file, read_dcm(tmp_path / "d.h5")):
        assert_same_gain(gain(each, info), expected, 1e-4)
    assert copy.deepcopy(dipoles)._bem is bem


def test_an_individual_head_goes_through_its_talairach_transform(tmp_path):
    mri = tmp_path / "anna" / "mri"
    (mri / "transforms").mkdir(parents=True)
    affine = np.array([[-1, 0, 0, 4], [0, 0, 1, -4], [0, -1, 0, 4], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.MGHImage(np.zeros((8, 8, 8), "u1"), affine), mri / "orig.mgz")
    (mri / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1.1 0 0 2\n0 1.05 0 -20\n0 0 1.2 15;\n"
    )
    trans = Transform("head", "mri", translation(0.001, -0.01, -0.05))
    mne.write_trans(tmp_path / "anna-trans.fif", trans)
    dipoles = Dipoles(
        POSITIONS,
        trans=tmp_path / "anna-trans.fif",
        subject="anna",
        subjects_dir=tmp_path,
    )
    back = mne.head_to_mni(dipoles.head_positions, "anna", trans, tmp_path)
    assert_allclose(back, list(POSITIONS.values()), atol=1e-3)

    fwd = forward(sensors("eeg"))
    fwd["src"][0]["subject_his_id"] = "ben"
    with pytest.raises(ValueError, match="Talairach transform of 'ben'"):
        Dipoles(POSITIONS, fwd=fwd, subjects_dir=tmp_path)
    in_mri = Dipoles(POSITIONS, fwd=fwd, coord_frame="mri")
    assert_allclose(in_mri.head_positions, fwd["source_rr"])

    bem, info = coarse_bem(shift=0.008), sensors("ctf275/7")
    with pytest.raises(ValueError, match="Pass trans"):
        Dipoles(POSITIONS, bem=bem)
    unnamed = Dipoles({"a": (30, 0, 20)}, bem=bem, trans=trans)
    assert "taken for MNI" in compute_gain(unnamed, info, info.ch_names[:9]).warnings[0]


def test_mni_positions_of_a_montage_come_back():
    montage = mne.channels.make_standard_montage("colin27_1005")
    in_mni = montage.get_positions()["ch_pos"]["Fp1"]
    found = apply_trans(template.mni_to_head(), in_mni)
    assert_allclose(found, sensors("eeg")["chs"][0]["loc"][:3], atol=1e-4)


def test_positions_without_digitisation_give_the_same_sphere():
    info = sensors("eeg")
    bare = mne.create_info(info.ch_names, 100.0, "eeg")
    for channel, placed in zip(bare["chs"], info["chs"], strict=True):
        channel["loc"][:] = placed["loc"]
    assert_same_gain(gain(Dipoles(POSITIONS), bare), gain(Dipoles(POSITIONS), info))
    for channel in bare["chs"]:
        channel["loc"] *= 100
    with pytest.raises(ValueError, match="in metres"):
        gain(Dipoles(POSITIONS), bare)


def test_sensors_that_have_no_lead_field():
    dipoles = Dipoles(POSITIONS)
    with pytest.raises(ValueError, match="'Cz'.*set_montage"):
        gain(dipoles, mne.create_info(["Cz", "Pz"], 100.0, "eeg"))
    with pytest.raises(ValueError, match="'a' is ecog"):
        gain(dipoles, mne.create_info(["a"], 100.0, "ecog"))
    with pytest.raises(TypeError, match="need MEG or EEG"):
        compute_gain(dipoles, None, ["a"])
    raw = mne.io.RawArray(np.zeros((64, 5)), sensors("eeg"))
    with pytest.raises(ValueError, match="'Fp1-F7' is bipolar"):
        gain(dipoles, mne.set_bipolar_reference(raw, "Fp1", "F7").info)
    meg = sensors("neuromag/4")
    meg["dev_head_t"]["trans"][2, 3] = -0.03
    assert "helmet" in compute_gain(dipoles, meg, meg.ch_names).warnings[0]
    meg["dev_head_t"] = None
    with pytest.raises(ValueError, match="dev_head_t"):
        gain(dipoles, meg)


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ({"a": (0, -0.08, 0.01)}, {}, "'a'.*looks like metres"),
        ({"a": (0, 0, 120)}, {}, "'a'.*outside the head"),
        ({"a": (0, 0, 190)}, {"coord_frame": "head"}, "outside the head"),
        ({"a": (0, 10)}, {}, "three finite numbers"),
        ({"a": (0, 10, np.nan)}, {}, "three finite numbers"),
        ({"a": "V1"}, {}, "three finite numbers"),
        ({}, {}, "at least one source"),
        ({1: (0, 10, 10)}, {}, "name of its own"),
        ([(0, 10, 10)], {}, "must be a dict"),
        (POSITIONS, {"coord_frame": "tal"}, "coord_frame must be"),
        (POSITIONS, {"bem": [1]}, "make_bem_solution"),
        (POSITIONS, {"fwd": {}}, "must be a Forward"),
        (POSITIONS, {"trans": np.eye(4)}, "must be a Transform"),
        (POSITIONS, {"trans": Transform("meg", "head")}, "head and MRI"),
    ],
)
def test_bad_arguments(positions, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Dipoles(positions, **options)


def test_copies_are_equal_and_small(tmp_path):
    info = sensors("eeg")
    names = dict(zip(POSITIONS, ["Région", "a/b", "EEG 001"], strict=True))
    kinds = [{}, {"bem": sphere(info)}, {"fwd": forward(info)}]
    every = [Dipoles(POSITIONS, **options).pick(names) for options in kinds]
    for dipoles in every:
        write_object(tmp_path / "d.h5", dipoles, overwrite=True)
        assert (tmp_path / "d.h5").stat().st_size < 60_000
        read = read_dcm(tmp_path / "d.h5")
        for twin in (read, copy.deepcopy(dipoles), pickle.loads(pickle.dumps(dipoles))):
            assert [twin == other for other in every] == [o is dipoles for o in every]
            assert_allclose(gain(twin, info), gain(dipoles, info))
    assert "Région (8, -80, 10)" in repr(every[0])
    with pytest.raises(ValueError, match="Did you mean 'Région'"):
        every[0].pick("Region")


def test_a_source_moves_and_spreads_in_a_bem():
    info, bem = sensors("ctf275/30"), coarse_bem()
    head = {"bem": bem, "trans": "fsaverage", "position_sd": 8, "radius": 10}
    found = compute_gain(Dipoles({"M1": POSITIONS["M1"]}, **head), info, info.ch_names)
    assert not found.warnings
    assert found.geometry.patches[0].shape == (info["nchan"], 5)
    local, inwards, outwards = found.geometry.moving[0], [12, -9, -9], [-60, 0, 60]
    # MNE would drop a point outside the skull, which forward refuses.
    places = {i: local.position(np.array(s)) for i, s in enumerate((inwards, outwards))}
    expected = gain_of(forward(info, places, bem), info.ch_names)[:, 0]
    error = np.linalg.norm(local.linearize(np.array(inwards))[0] - expected)
    assert error < 0.02 * np.linalg.norm(expected)
