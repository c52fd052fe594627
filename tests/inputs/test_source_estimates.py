import weakref

import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import mne_dcm
from mne_dcm.inputs import read_signals, source_estimates
from mne_dcm.inputs.source_regions import find_regions
from mne_dcm.sources import template
from validation import sources as known

THALAMI = {"Left-Thalamus-Proper": 10, "Right-Thalamus-Proper": 49}
# Voxels of 4 mm, with the scanner's origin away from FreeSurfer's.
AFFINE = np.array([[-4, 0, 0, 70], [0, 0, 4, -75], [0, -4, 0, 84], [0, 0, 0, 1.0]])


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """A FreeSurfer folder: two spheres for a cortex, and two blocks for thalami."""
    folder = tmp_path_factory.mktemp("subjects") / "anna"
    (folder / "surf").mkdir(parents=True)
    (folder / "mri").mkdir()
    ball = mne.read_bem_surfaces(template.FOLDER.parent / "icos.fif.gz", verbose=False)[
        2
    ]
    for hemi, x in (("lh", -35), ("rh", 35)):
        points = 25 * ball["rr"] + [x, 0, 20]
        mne.write_surface(folder / "surf" / f"{hemi}.white", points, ball["tris"])
    codes = np.zeros((32, 32, 32), "i4")
    codes[18:24, 12:18, 12:19], codes[8:14, 12:18, 12:19] = THALAMI.values()
    nibabel.save(nibabel.MGHImage(codes, AFFINE), folder / "mri" / "aseg.mgz")
    return folder


@pytest.fixture(scope="module")
def aseg(subject):
    return subject / "mri" / "aseg.mgz"


@pytest.fixture(scope="module")
def surface(subject):
    options = {"subjects_dir": subject.parent, "add_dist": False, "verbose": False}
    return mne.setup_source_space("anna", "all", **options)


def test_an_atlas_picks_the_same_vertices_in_any_format(surface):
    vertices = [space["vertno"] for space in surface]
    stc = mne.SourceEstimate(np.ones((sum(map(len, vertices)), 2)), vertices, 0, 1)
    codes = np.zeros((32, 32, 32), "i4")
    codes[17:] = 1  # Left of the middle, in the surfaces' frame.
    for kind in (nibabel.MGHImage, nibabel.Nifti1Image):
        (region,) = find_regions(stc, kind(codes, AFFINE), surface)
        assert_array_equal(region.rows, np.arange(len(vertices[0])))
    image = nibabel.Nifti1Image(codes, AFFINE)
    with pytest.warns(RuntimeWarning, match="not on FreeSurfer's grid"):
        find_regions(stc, image.slicer[2:], surface)
    image.set_sform(AFFINE, "mni")
    with pytest.warns(RuntimeWarning, match="template's frame.*'anna'"):
        find_regions(stc, image, surface)


def volume_space(subject, **options):
    return mne.setup_volume_source_space(
        "anna",
        pos=8.0,
        mri="aseg.mgz",
        subjects_dir=subject.parent,
        verbose=False,
        **options,
    )


@pytest.fixture(scope="module")
def volume(subject):
    return volume_space(subject, sphere=(0, 0, 0, 0.05))


@pytest.fixture
def labels():
    return [
        mne.Label(np.arange(5, 60), hemi="lh", name="Région-lh", subject="anna"),
        mne.Label(np.arange(0, 162, 3), hemi="rh", name="b/c-rh", subject="anna"),
    ]


def estimates(kind, src, data=None, n_epochs=4):
    vertices = [space["vertno"] for space in src]
    if data is None:
        axes = (3,) if "Vector" in kind.__name__ else ()
        shape = (n_epochs, sum(map(len, vertices)), *axes, 50)
        data = np.random.default_rng(0).standard_normal(shape)
    return [kind(epoch, vertices, -0.1, 0.004, "anna") for epoch in data]


def planted(weights, n_epochs=6, seed=0):
    """Give one signal with these weights over the rows, in noise, and the signal."""
    rng = np.random.default_rng(seed)
    signal = rng.standard_normal((n_epochs, 1, 50))
    data = np.multiply.outer(weights, signal[:, 0])
    data = np.moveaxis(data, -2, 0)
    return data + 0.1 * rng.standard_normal(data.shape), signal


def rows_in(volume, aseg, name):
    """Find a region's rows by the nearest voxel, straight from the definition."""
    image = nibabel.load(aseg)
    voxels = np.argwhere(np.ones(image.shape))
    centers = mne.transforms.apply_trans(image.header.get_vox2ras_tkr(), voxels)
    points = 1000 * volume[0]["rr"][volume[0]["vertno"]]
    nearest = KDTree(centers).query(points)[1]
    return np.flatnonzero(image.get_fdata().ravel()[nearest] == THALAMI[name])


def test_labels_with_a_source_space_are_mnes_mean_flip(surface, labels):
    stcs = estimates(mne.SourceEstimate, surface)
    labels.append(labels[0] + labels[1])
    found = read_signals(stcs, labels=labels[:2], src=surface)
    expected = mne.extract_label_time_course(stcs, labels[:2], surface, "mean_flip")
    assert_allclose(found.data, expected, atol=1e-12)
    assert found.names == ["Région-lh", "b/c-rh"]
    assert found.sfreq == 250
    assert_allclose(found.times, stcs[0].times)
    both = read_signals(stcs, labels={"both": labels[2]}, src=surface).data
    expected = mne.extract_label_time_course(stcs, labels[2], surface, "mean_flip")
    assert known.mismatch(both, np.array(expected)) < 1e-12


def test_a_mixed_space_adds_its_structures_as_mne_does(subject, surface, labels):
    src = surface + volume_space(subject, volume_label=list(THALAMI))
    stcs = estimates(mne.MixedSourceEstimate, src)
    signal = np.random.default_rng(1).standard_normal((4, 1, 50))
    for stc, epoch in zip(stcs, signal, strict=True):
        stc.data[-len(src[3]["vertno"]) :] = epoch
    found = read_signals(stcs, labels=labels, src=src)
    expected = np.array(mne.extract_label_time_course(stcs, labels, src, "mean_flip"))
    assert found.names == ["Région-lh", "b/c-rh", *THALAMI]
    assert_allclose(found.data[:, [0, 1, 3]], expected[:, [0, 1, 3]], atol=1e-9)
    assert read_signals(stcs, labels=labels).names[2:] == ["vol0", "vol1"]
    vectors = estimates(mne.MixedVectorSourceEstimate, src)
    assert read_signals(vectors, labels=labels, src=src).data.shape == (4, 4, 50)


def test_opposite_signs_in_a_region_do_not_cancel(surface, volume, aseg, labels):
    signs = np.resize([1.0, -1.0], volume[0]["nuse"])
    data, signal = planted(signs)
    stcs = estimates(mne.VolSourceEstimate, volume, data)
    found = read_signals(stcs, labels=aseg, src=volume)
    assert found.names == list(THALAMI)
    assert known.mismatch(found.data[:, :1], signal) < 0.03
    data, signal = planted(np.resize([1.0, -1.0], 324))
    stcs = estimates(mne.SourceEstimate, surface, data)
    assert known.mismatch(read_signals(stcs, labels=labels[0]).data, signal) < 0.03


@pytest.mark.parametrize("n_vertices", [1, 40])
def test_vectors_keep_one_direction_for_all_epochs(surface, n_vertices):
    data, signal = planted(np.tile([0.6, 0.0, -0.8], (324, 1)))
    stcs = estimates(mne.VectorSourceEstimate, surface, data)
    label = mne.Label(np.arange(n_vertices), hemi="lh")
    found = read_signals(stcs, labels=label, src=surface)
    assert found.names == ["region-0"]
    values = np.hstack(data[:, :n_vertices].reshape(6, -1, 50))
    axis = np.linalg.eigh(np.cov(values))[1][:, -1]
    expected = (axis @ values).reshape(6, 1, 50) / np.sqrt(n_vertices)
    assert known.mismatch(found.data, expected) < 1e-3
    assert known.correlations(found.data, signal) > 0.99


def test_an_atlas_or_masks_in_every_form(volume, aseg, tmp_path):
    left, right = THALAMI
    rows = rows_in(volume, aseg, left)
    weights = np.zeros(volume[0]["nuse"])
    weights[rows] = 1
    signal = planted(weights)[1]
    # Any vertex taken from outside the region would dominate it.
    data = 100 * planted(1 - weights, seed=1)[0]
    data[:, rows] = signal
    stcs = estimates(mne.VolSourceEstimate, volume, data)
    codes = nibabel.load(aseg).get_fdata()
    atlas = nibabel.as_closest_canonical(nibabel.Nifti1Image(codes, AFFINE))
    mask = nibabel.Nifti1Image((codes == 10).astype("u1"), AFFINE)
    nibabel.save(mask, tmp_path / "mine.nii.gz")
    info = known.sensors("ctf275/30")
    fwd = mne.make_forward_solution(info, "fsaverage", volume, known.sphere(info))
    for given, names in [
        (aseg, [left, right]),
        ((str(aseg), [left]), [left]),
        ((aseg, left), [left]),
        (atlas, ["10", "49"]),
        ((atlas, {"L": 10, "both": [10, 49]}), ["L", "both"]),
        ((atlas, [10]), ["10"]),
        (tmp_path / "mine.nii.gz", ["mine"]),
        ([tmp_path / "mine.nii.gz", mask], ["mine", "region-1"]),
        ({"seed": mask}, ["seed"]),
    ]:
        for src in (volume, fwd["src"]):
            found = read_signals(stcs, labels=given, src=src)
            assert found.names == names
            assert_allclose(found.data[:, :1], signal, atol=1e-9)


def test_a_discrete_space_takes_a_mask_in_its_own_coordinates(aseg):
    points = np.array([[-16, 0, 0], [20, 0, 0], [0, 0, 200]]) / 1000
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)})
    stcs = estimates(mne.VolSourceEstimate, src)
    found = read_signals(stcs, labels=aseg, src=src)
    assert found.names == list(THALAMI)
    assert_array_equal(found.data, [stc.data[:2] for stc in stcs])
    src[0]["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_HEAD
    with pytest.raises(ValueError, match="head coordinates"):
        read_signals(stcs, labels=aseg, src=src)


def test_few_vertices_are_taken_as_they_are():
    data = np.random.default_rng(0).standard_normal((5, 3, 40)).astype("f4")
    on_surface = [mne.SourceEstimate(d, [[2, 7], [4]], 0, 1 / 600.615) for d in data]
    found = read_signals(on_surface, y=list("abbab"), picks=["rh-4", "lh-2"])
    assert_array_equal(found.data, data[:, [2, 0]])
    assert found.sfreq == pytest.approx(600.615)
    assert found.conditions.counts.tolist() == [2, 3]
    alone = read_signals(mne.VolSourceEstimate(data[0], [[1, 5, 9]], 0, 0.01))
    assert (alone.names, len(alone.data)) == (["vol-1", "vol-5", "vol-9"], 1)
    many = mne.VolSourceEstimate(np.ones((1001, 4)), [np.arange(1001)], 0, 0.01)
    with pytest.raises(ValueError, match="1001 vertices.*labels and src"):
        read_signals([many])


def test_a_generator_gives_the_same_and_is_never_held(surface, labels, monkeypatch):
    monkeypatch.setattr(source_estimates, "_BLOCK_VALUES", 20_000)
    data, signal = planted(np.resize([1.0, -1.0, 0.5], 324), n_epochs=30)
    alive, counts = weakref.WeakSet(), []

    class Token:
        pass

    def generate():
        for epoch in data:
            stc = estimates(mne.SourceEstimate, surface, [epoch.copy()])[0]
            stc.token = Token()
            alive.add(stc.token)
            counts.append(len(alive))
            yield stc

    generator = generate()
    found = read_signals(generator, labels=labels).data
    assert max(counts) <= 3
    stcs = estimates(mne.SourceEstimate, surface, data)
    assert_array_equal(found, read_signals(stcs, labels=labels).data)
    assert known.correlations(found[:, :1], signal) > 0.999
    with pytest.raises(ValueError, match="generator is used up"):
        read_signals(generator, labels=labels)


def test_a_source_that_starts_in_late_epochs_is_kept(surface, labels, monkeypatch):
    monkeypatch.setattr(source_estimates, "_BLOCK_VALUES", 10_000)
    weights = np.resize([1.0, -1.0], 324)
    data, signal = planted(weights, n_epochs=30)
    data[:15] -= weights[:, None] * signal[:15]
    stcs = estimates(mne.SourceEstimate, surface, data)
    with pytest.warns(RuntimeWarning, match="'Région-lh' appears only in later"):
        found = read_signals(iter(stcs), labels=labels[0]).data
    assert known.mismatch(found[15:], signal[15:]) < 0.05


def test_scale_offset_and_sign_change_nothing_else(surface, labels):
    data = planted(np.resize([1.0, -0.5], 324))[0]

    def reduced(values):
        stcs = estimates(mne.SourceEstimate, surface, values)
        return np.diff(read_signals(stcs, labels=labels).data)

    for factor in (1e-13, 1e6, -1):
        assert_allclose(reduced(factor * data) / factor, reduced(data), atol=1e-9)
    assert_allclose(reduced(data + 1000), reduced(data), atol=1e-9)


def test_magnitudes_are_refused_where_phase_is_needed(surface, labels):
    stcs = [stc.magnitude() for stc in estimates(mne.VectorSourceEstimate, surface)]
    with pytest.raises(ValueError, match="rectified.*pick_ori"):
        read_signals(stcs, labels=labels, src=surface)
    found = read_signals(stcs, labels=labels, src=surface, signed=False)
    expected = mne.extract_label_time_course(stcs, labels, surface, "mean")
    assert_allclose(found.data, expected)


def test_a_dcm_of_estimates_is_that_of_the_same_signals_as_epochs():
    epochs = mne_dcm.simulation.simulate_network(
        ["A", "B"], forward=["A -> B"], n_epochs=20
    )
    regions = {"A": mne.Label([3], hemi="lh"), "B": mne.Label([8], hemi="rh")}
    stcs = (
        mne.SourceEstimate(epoch * [[1], [-1]], [[3], [8]], 0, 0.004)
        for epoch in epochs.get_data()
    )
    found = mne_dcm.CrossSpectralDCM(forward=["A -> B"]).fit(stcs, labels=regions)
    expected = mne_dcm.CrossSpectralDCM(forward=["A -> B"], polarity=0.5).fit(epochs)
    assert found.free_energy_ == pytest.approx(expected.free_energy_, abs=0.01)


def test_estimates_that_do_not_belong_together(surface):
    first = estimates(mne.SourceEstimate, surface)[0]
    shifted, holed = first.copy(), first.copy()
    shifted.tmin, holed.data[3, 3] = 0.0, np.nan
    for second, message in [
        (first.data, "item 1 is a ndarray"),
        (first.in_label(mne.Label([1], hemi="lh")), "1 differs from the first"),
        (first.copy().crop(0), "1 has 25 samples"),
        (shifted, "1 has 50 samples from 0 s"),
        (holed, "1 holds NaN"),
        (first.copy().apply_hilbert(), "complex"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            read_signals([first, second])


def test_regions_that_do_not_fit_the_estimates(surface, volume, aseg, labels):
    on_surface = estimates(mne.SourceEstimate, surface)
    in_volume = estimates(mne.VolSourceEstimate, volume)
    foreign = mne.Label([1], hemi="lh", name="x", subject="ben")
    halves = nibabel.Nifti1Image(np.full((32, 32, 32), 0.5), AFFINE)
    series = nibabel.Nifti1Image(np.ones((4, 4, 4, 2)), AFFINE)
    for stcs, given, src, message in [
        (on_surface, [], None, "no region"),
        (on_surface, mne.Label([999], hemi="lh", name="far"), surface, "'far' holds"),
        (on_surface, [labels[0]] * 2, None, "Two regions are named"),
        (on_surface, foreign, None, "belongs to 'ben'"),
        (on_surface, [3], None, "must hold Labels or masks"),
        (on_surface, labels, volume, "src lacks vertices"),
        (on_surface, labels, "src.fif", "must be mne.SourceSpaces"),
        (in_volume, labels, volume, "lies on a surface"),
        (in_volume, aseg, None, "Pass src"),
        (in_volume, (aseg, ["Left-Putamn"]), volume, "Did you mean 'Left-Putamen'"),
        (in_volume, (aseg, ["Left-Putamen"]), volume, "holds none"),
        (in_volume, halves, volume, "Threshold it"),
        (in_volume, series, volume, "must be 3-D"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            read_signals(stcs, labels=given, src=src)
