"""Sources that move or have an extent, against MNE's own forward solutions."""

import functools

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm import BeamformerProjector, Dipoles, LeadFieldProjector, read_dcm
from mne_dcm.inference.model import finite_difference_jacobian
from mne_dcm.io.hdf5 import write_object
from mne_dcm.simulation import project_to_sensors
from mne_dcm.sources import placing, template
from mne_dcm.sources.forward import compute_gain
from mne_dcm.sources.lead_field import make_lead_field
from validation import heads
from validation import sources as known

STG = {"STG": (-61, -32, 8)}
PROJECTORS = [LeadFieldProjector, BeamformerProjector]


def gain_at(dipoles, system):
    info = known.sensors(system)
    return compute_gain(dipoles, info, info.ch_names)


@functools.cache
def volume(spacing):
    steps = np.arange(-30, 31, spacing)
    points = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3) + [
        0,
        -20,
        25,
    ]
    return known.forward(known.sensors("eeg/4"), dict(enumerate(points)))


def assert_follows(local, system, shifts, tolerance, bem=None):
    info = known.sensors(system)
    places = dict(enumerate(map(local.position, shifts)))
    expected = known.gain_of(known.forward(info, places, bem), info.ch_names)
    for shift, gain in zip(shifts, expected.swapaxes(0, 1), strict=True):
        error = np.linalg.norm(local.linearize(shift)[0] - gain)
        assert error < tolerance * np.linalg.norm(gain)


@pytest.mark.parametrize(("system", "sd"), [("eeg/2", 5), ("neuromag/8", 20)])
def test_the_gain_follows_a_source_that_stays_in_the_skull(system, sd):
    local = gain_at(Dipoles(STG, position_sd=sd), system).geometry.moving[0]
    shifts = np.random.default_rng(0).normal(0, 20, (30, 3))
    assert_follows(local, system, shifts, 0.03)
    assert_follows(local, system, np.array([[20.0, 0, 0], [5, 15, 15]]), 0.002)
    assert_allclose(local.position(np.array([20.0, 5, 5])), (-41, -27, 13), atol=1e-3)
    places = np.array([local.position(10 * shift) for shift in shifts])
    assert template.height_over_skull(places / 1000).max() < 1e-3  # The mesh's error.


def test_the_slopes_are_exact_inside_and_at_the_wall():
    local = gain_at(Dipoles(STG, position_sd=8), "eeg/4").geometry.moving[0]
    for shift in np.array([[5.0, 3, -4], [-9, 0, 2], [10, 31, 0], [-15, 20, 20]]):
        expected = finite_difference_jacobian(
            lambda s: local.linearize(s)[0], shift, 1e-4
        )
        found = local.linearize(shift)[1].transpose(1, 2, 0)
        assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_a_source_moves_between_the_points_of_a_forward(tmp_path):
    dipoles = Dipoles(
        {"A": (0, 0, 25), "B": (0, -20, 25)}, fwd=volume(10), position_sd={"B": 8}
    )
    write_object(tmp_path / "d.h5", dipoles)
    assert read_dcm(tmp_path / "d.h5") == dipoles
    assert dipoles.pick(["A"]) == Dipoles({"A": (0, 0, 25)}, fwd=volume(10))
    found = gain_at(dipoles.pick(["B"]), "eeg/4")
    assert not found.warnings
    shifts = np.random.default_rng(0).normal(0, 9, (10, 3))
    assert_follows(found.geometry.moving[0], "eeg/4", shifts, 0.005)


def test_a_ball_has_the_gain_of_its_centre_and_modes_that_grow_with_it():
    place = {"A": (-20, -20, 30)}
    point, small, large = (gain_at(Dipoles(place, radius=r), "eeg") for r in (0, 5, 10))
    assert not point.geometry
    assert_allclose(large.values, point.values, atol=2e-3 * abs(point.values).max())
    modes = [gain.geometry.patches[0] for gain in (small, large)]
    assert modes[0].shape == (64, 5)
    assert np.linalg.norm(modes[1]) / np.linalg.norm(modes[0]) == pytest.approx(2, 0.03)


def unexplained(basis, pattern):
    basis, pattern = basis - basis.mean(axis=0), pattern - pattern.mean()
    left = pattern - basis @ np.linalg.lstsq(basis, pattern)[0]
    return np.linalg.norm(left) / np.linalg.norm(pattern)


def test_a_label_has_its_net_moment_and_the_patterns_of_its_currents():
    fwd, labels = heads.cortex("eeg")
    fwd = mne.convert_forward_solution(fwd, force_fixed=True, use_cps=False)
    dipoles = Dipoles.from_labels(labels, fwd)
    assert dipoles.names == ["lh", "rh"]
    assert_allclose(dipoles.positions, [(-30, -20, 45), (30, -20, 45)], atol=1)
    found, points = gain_at(dipoles, "eeg"), fwd["src"][0]["nuse"] + labels[1].vertices
    fields, normals = fwd["sol"]["data"][:, points], fwd["source_nn"][points]
    least = np.linalg.pinv(normals.T)
    assert_allclose(found.values[:, 1], fields @ least, atol=1e-4 * abs(fields).max())
    half = fields[:, normals[:, 0] > 0.2].sum(axis=1)
    basis = np.hstack([found.values[:, 1], found.geometry.patches[1]])
    assert unexplained(basis, half) < unexplained(basis[:, :3], half) / 2
    near = Dipoles({"A": (30, -20, 50)}, fwd=fwd, radius=15, n_modes=2)
    assert gain_at(near, "eeg").geometry.patches[0].shape == (64, 2)


def test_sources_above_the_base_of_the_skull_are_inside_it():
    places = {"rPHG": (30, -33, -20), "lPHG": (-26, -39, -25)}
    assert_allclose(Dipoles(places).positions, list(places.values()), atol=1e-4)


def test_talairach_coordinates_become_mni():
    # NiMARE's mni2tal gives these Talairach coordinates.
    given = {"A": (-38.89, -23.56, 46.57)}
    found = Dipoles(given, coord_frame="talairach").positions
    assert_allclose(found, [(-40, -20, 50)], atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"position_sd": 0.008}, "looks like metres"),
        ({"radius": -1}, "radius must be at least 0"),
        ({"radius": 500}, "exceeds a brain"),
        ({"position_sd": {"B": 5}}, "'B'"),
        ({"radius": 4, "spacing": 10}, "only one point within radius=4"),
        ({"position_sd": 4, "spacing": 30}, "too few, or lie in a plane"),
    ],
)
def test_bad_shapes(options, message):
    options = dict(options)
    fwd = volume(options.pop("spacing")) if "spacing" in options else None
    with pytest.raises(ValueError, match=message):
        Dipoles({"A": (0, -20, 25)}, fwd=fwd, **options)


def test_bad_labels_and_orientations():
    fwd, labels = heads.cortex("eeg")
    fixed = mne.convert_forward_solution(fwd, force_fixed=True, use_cps=False)
    with pytest.raises(ValueError, match="Forward of fixed orientation"):
        Dipoles({"A": (30, -20, 50)}, fwd=fixed, position_sd=5)
    with pytest.raises(ValueError, match="'far' holds none"):
        Dipoles.from_labels(mne.Label([9999], hemi="lh", name="far"), fwd)
    with pytest.raises(ValueError, match="lies on a surface"):
        Dipoles.from_labels(labels, volume(30))
    with pytest.raises(TypeError, match="needs labels and a Forward"):
        Dipoles.from_labels(labels, None)


@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize("system", ["eeg", "neuromag/4"])
def test_projectors_find_misplaced_sources(projector, system):
    epochs, moments = known.three_sources(system, snr=2)
    given = heads.misplaced(known.POSITIONS, 0)
    fitted = projector(Dipoles(given, position_sd=10)).fit(epochs)
    gaps = fitted.positions_ - list(known.POSITIONS.values())
    assert np.linalg.norm(gaps, axis=1).max() < 3
    assert known.correlations(fitted.transform(epochs).get_data(), moments).min() > 0.97


def test_a_source_that_goes_far_is_named():
    epochs = known.three_sources("eeg/2", snr=20)[0]
    given = known.POSITIONS | {"M1": (-25, -20, 40)}
    with pytest.warns(RuntimeWarning, match="'M1' moved 1. mm"):
        LeadFieldProjector(Dipoles(given, position_sd={"M1": 3})).fit(epochs)


@pytest.mark.parametrize("projector", PROJECTORS)
def test_projectors_find_the_pattern_of_a_patch(projector):
    rng, center = np.random.default_rng(0), np.array([-25, -20, 40])
    offsets, normals = heads.gyrus(rng)
    pattern = heads.patterns(center + offsets, normals).mean(axis=1)
    signal = 1e-8 * rng.standard_normal((5, 1, 200))
    data = pattern[:, None] * signal
    data += data.std() / 3 * rng.standard_normal(data.shape)
    epochs = mne.EpochsArray(data, known.sensors("eeg"))
    point, patch = (
        projector(Dipoles({"A": center}, radius=radius)).fit(epochs)
        for radius in (0, 15)
    )
    errors = [unexplained(fitted.patterns_.T, pattern) for fitted in (point, patch)]
    assert errors[1] < errors[0] / 2
    if projector is LeadFieldProjector:
        net = signal.std() * np.linalg.norm(normals.mean(axis=0))
        assert patch.transform(epochs).get_data().std() == pytest.approx(net, 0.1)


def test_a_simulated_patch_has_a_pattern_within_its_modes():
    dipoles, info = Dipoles({"A": (-25, -20, 40)}, radius=15), known.sensors("eeg")
    signal = np.random.default_rng(0).standard_normal((1, 1, 9))
    source = mne.EpochsArray(signal, mne.create_info(["A"], 200.0, "misc"))
    pattern = project_to_sensors(source, dipoles, info, snr=np.inf).get_data()[0, :, 0]
    found = gain_at(dipoles, "eeg")
    basis = np.hstack([found.values[:, 0], found.geometry.patches[0]])
    assert (
        unexplained(basis, pattern) < 1e-6 < 0.03 < unexplained(basis[:, :3], pattern)
    )


def test_the_gradient_of_a_placement():
    epochs = known.three_sources("eeg/4", n_epochs=1)[0]
    dipoles = Dipoles(known.POSITIONS, position_sd={"V1": 8, "M1": 5}, radius={"M1": 9})
    cov = np.cov(epochs.get_data()[0])
    made = make_lead_field(dipoles, epochs.info, epochs.ch_names, data_cov=cov)
    moments = made.whitener @ cov @ made.whitener.T
    misfits = (
        placing.unexplained_variance(moments, 3),
        placing.beamformer_loss(moments, 0.1),
    )
    for misfit in misfits:
        placement = placing.Placement(made, misfit)
        values = np.random.default_rng(0).standard_normal(placement.shape).ravel()
        cost = placement.cost
        expected = finite_difference_jacobian(lambda v, f=cost: f(v)[0], values, 1e-5)
        assert_allclose(cost(values)[1], expected, atol=1e-5 * abs(expected).max())
