"""Misplaced, extended and absent sources in both DCMs; the benchmark has more seeds."""

import functools

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm import Dipoles
from mne_dcm.simulation import project_to_sensors, simulate_evoked
from validation import heads
from validation import sources as known

METHODS = heads.METHODS
QUICK = {"n_starts": 1, "verbose": "error"}
SEED = 0


@functools.cache
def moved(method):
    truth = heads.study(method, SEED)
    dipoles = Dipoles(heads.misplaced(truth.positions, SEED), position_sd=10)
    return truth, heads.model(method, dipoles, **QUICK).fit(truth.epochs)


@functools.cache
def patch_and_point(method, is_patch):
    return heads.patch_and_point(method, SEED, is_patch, **QUICK)


def lead(first, second):
    evidence = mne_dcm.compare_models({0: first, 1: second}).summary()["log_evidence"]
    return evidence[0] - evidence[1]


@pytest.mark.parametrize("method", METHODS)
def test_misplaced_sources_are_found(method):
    truth, fit = moved(method)
    errors = heads.errors(fit, truth)
    assert errors["distance"].mean() < heads.SHIFT / 2
    assert abs(errors["effect"]).max() < 0.2
    sds = np.sqrt(np.einsum("sxx->sx", fit.positions_cov_))
    assert 0 < sds.min() < sds.max() < 10
    rows = fit.summary().query("kind == 'position'")
    shifts = rows["mean"].to_numpy().reshape(-1, 3)
    assert_allclose(fit.dipoles.positions + shifts, fit.positions_, atol=1)
    fixed = patch_and_point(method, False)[1]
    assert_allclose(fixed.positions_, list(truth.positions.values()), atol=1e-4)
    assert not fixed.positions_cov_.any()
    # Both explain the data as well as the truth does, and moving has its price.
    assert -40 < lead(fit, fixed) < 0
    assert fit.explained_variance_ > fixed.explained_variance_ - 0.005


@pytest.mark.parametrize("method", METHODS)
def test_moved_sources_are_saved_scored_simulated_and_drawn(method, tmp_path):
    truth, fit = moved(method)
    fit.save(tmp_path / "a-dcm.h5")
    read = mne_dcm.read_dcm(tmp_path / "a-dcm.h5")
    assert read.score(truth.epochs) == pytest.approx(fit.score(truth.epochs))
    true = patch_and_point(method, False)[1]
    assert fit.score(truth.epochs) == pytest.approx(true.score(truth.epochs), abs=0.05)
    # Positions are recovered from what the fit itself simulates.
    again = heads.model(method, fit.dipoles, init=fit, **QUICK).fit(read.simulate())
    assert np.linalg.norm(again.positions_ - fit.positions_, axis=1).mean() < 6
    above = read.plot_dipoles(show=False).axes[2]
    drawn = np.vstack([dots.get_offsets() for dots in above.collections])
    assert_allclose(drawn, fit.positions_[:, :2])


@pytest.mark.parametrize("method", METHODS)
def test_patches_and_points_are_told_apart(method):
    assert (
        lead(*patch_and_point(method, True)) > 0 > lead(*patch_and_point(method, False))
    )


@pytest.mark.parametrize("method", METHODS)
def test_only_real_sources_are_needed(method):
    true = patch_and_point(method, False)[1]
    assert lead(heads.with_absent_source(method, SEED, **QUICK), true) < 0
    assert lead(true, heads.without_last_source(method, SEED, **QUICK)) > 10


def test_evoked_effects_survive_a_very_busy_head():
    truth = heads.study("evoked", SEED, others=0.5)
    fit = heads.model("evoked", Dipoles(truth.positions), **QUICK).fit(truth.epochs)
    assert heads.errors(fit, truth)["covered"].all()
    quiet = patch_and_point("evoked", False)[1]
    name = "forward: A -> B [deviant]"
    assert fit.posterior_.marginal([name]).sd > quiet.posterior_.marginal([name]).sd


def test_cross_spectra_of_other_modes_are_not_compared():
    truth = heads.study("cross-spectra", SEED)
    dcm = heads.model("cross-spectra", None, n_modes=None)
    counts = [
        len(
            dcm.set_params(dipoles=Dipoles(truth.positions, radius=radius))
            .compute_features(truth.epochs, None, labels=None, src=None)
            .channel_names
        )
        for radius in (0, 15)
    ]
    assert counts == [4, 8]
    point = dcm.set_params(dipoles=Dipoles(truth.positions), **QUICK).fit(truth.epochs)
    with pytest.raises(ValueError, match="n_modes differs"):
        lead(point, patch_and_point("cross-spectra", False)[0])


def test_a_fit_cannot_move_what_it_did_not_keep():
    with pytest.raises(ValueError, match="does not keep the lead field"):
        moved("evoked")[1].predict(changes={"position": 0})


@functools.cache
def hemispheres():
    sources = simulate_evoked(["l", "r"], parameters={"tau_i: r": 0.024}, snr=None)
    places = Dipoles({"l": (-30, -20, 40), "r": (30, -20, 40)})
    directions = [(-0.6, 0, 0.8), (0.6, 0, 0.8)]
    info = known.sensors("eeg/2")
    return project_to_sensors(sources, places, info, orientations=directions, snr=1)


def test_positions_are_mirrored_or_tied_axis_by_axis():
    dipoles = Dipoles({"l": (-40, -14, 40), "r": (40, -14, 40)}, position_sd=8)
    fit = mne_dcm.EvokedDCM(dipoles=dipoles, mirror=[("l", "r")], **QUICK)
    assert_allclose(
        fit.fit(hemispheres()).positions_, [(-30, -20, 40), (30, -20, 40)], atol=3
    )
    rows = fit.parameters_.select("position")
    across = fit.prior_.cov[np.ix_(rows[:3], rows[3:])]
    assert_allclose(across, 60 * np.diag([-1, 1, 1]))
    fit.set_params(mirror=None, tie=["position"]).fit(hemispheres())
    assert_allclose(fit.prior_.cov[np.ix_(rows, rows)], 64 * np.tile(np.eye(3), (2, 2)))
    assert_allclose(*(fit.positions_ - dipoles.positions), atol=0.1)


def test_labels_are_sources():
    fwd, labels = heads.cortex("eeg")
    fixed = mne.convert_forward_solution(fwd, force_fixed=True, use_cps=False)
    sources = simulate_evoked(
        ["lh", "rh"],
        forward=["lh -> rh"],
        modulations={"odd": {"lh -> rh": 0.4}},
        gains={"rh": 6},
        n_epochs=1,
        snr=None,
    )
    parts = [labels[0].vertices[::2], fwd["src"][0]["nuse"] + labels[1].vertices[:12]]
    fields = np.transpose(
        [fixed["sol"]["data"][:, part].mean(axis=1) for part in parts]
    )
    data = fields @ sources.get_data()
    data += data.std() / 10 * np.random.default_rng(0).standard_normal(data.shape)
    info = mne.create_info(fwd.ch_names, sources.info["sfreq"], "eeg")
    epochs = mne.EpochsArray(data, info, sources.events, sources.tmin, sources.event_id)
    fit = mne_dcm.EvokedDCM(
        forward=["lh -> rh"],
        modulations={"odd": ["lh -> rh"]},
        dipoles=Dipoles.from_labels(labels, fixed),
        **QUICK,
    ).fit(epochs)
    assert fit.explained_variance_ > 0.99
    effect = fit.summary().query("effect == 'odd'")["mean"].item()
    assert effect == pytest.approx(0.4, abs=0.05)
    net = np.array([fixed["source_nn"][part].mean(axis=0) for part in parts])
    cosines = np.sum(net * fit.moments_, axis=1) / np.linalg.norm(net, axis=1)
    assert (abs(cosines) > 0.95 * np.linalg.norm(fit.moments_, axis=1)).all()
