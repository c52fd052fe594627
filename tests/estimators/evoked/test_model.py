from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mne_dcm
from mne_dcm.estimators.evoked import kernels as evoked_integrator
from mne_dcm.estimators.evoked import model as evoked
from mne_dcm.estimators.evoked.model import (
    EvokedModel,
    Response,
    Stimulus,
    response_table,
)
from mne_dcm.inference import CosineBasis, draw_starts, finite_difference_jacobian
from mne_dcm.models import conductance_kernels
from mne_dcm.simulation import simulate_evoked
from mne_dcm.simulation.network import specify_network
from mne_dcm.sources.forward import compute_gain
from validation.estimators.evoked import CHAIN, cap, reference_responses

TIMES = np.arange(-10, 60) / 250


@pytest.mark.parametrize(
    ("name", "delayed"),
    [
        ("jansen_rit_forward", False),
        ("jansen_rit_forward", True),
        ("microcircuit_forward", False),
    ],
)
def test_responses_match_the_reference(name, delayed):
    ours, theirs = reference_responses(name, delayed)
    assert (abs(ours - theirs).max(axis=1) < 1e-3 * abs(theirs).max(axis=1)).all()


def test_delayed_microcircuit_matches_its_literal_equations():
    step, n_steps = 2.5e-5, 6000
    tau = np.array([0.002, 0.002, 0.016, 0.028])[:, None]  # ss, sp, ii, dp
    own = -np.array([800, 800, 800, 200])[:, None]
    others = np.array(
        [[0, -800, -1600, 0], [800, 0, 0, 0], [800, 0, 0, 400], [0, 0, -400, 0]]
    )
    local, up, down = 40, 452, 228
    firing = np.zeros((n_steps, 4, 2))  # Negative rows are rest: they are not yet set.
    v, speed, expected = np.zeros((4, 2)), np.zeros((4, 2)), np.empty((n_steps, 2))
    for n in range(n_steps):
        expected[n], firing[n] = v[1], expit(2 * v / 3) - 0.5
        received = own * firing[n] + others @ firing[n - local]
        received[0, 0] += 1024 * np.exp(-(((n * step - 0.06) / 0.01) ** 2) / 2)
        received[[0, 3], 1] += np.array([200, 100]) * firing[n - up, 1, 0]
        received[[1, 2], 0] -= np.array([200, 100]) * firing[n - down, 3, 1]
        damping = step / tau
        speed = (speed * (1 - damping) + damping * (received - v / tau)) / (1 + damping)
        v = v + step * speed
    epochs = simulate_evoked(
        ["A", "B"],
        forward=["A -> B"],
        backward=["B -> A"],
        delays={"A -> B": up * step, "B -> A": down * step},
        model="cmc",
        width=0.01,
        tmin=0,
        tmax=0.149,
        sfreq=1000,
        n_epochs=1,
        snr=None,
    )
    errors = abs(1e3 * epochs.get_data()[0].T - expected[::40])
    assert (errors.max(axis=0) < 1e-4 * abs(expected).max(axis=0)).all()


def _model(mass="jansen-rit", **network):
    known = specify_network(
        list("ABC"),
        mass,
        {
            "forward": CHAIN["forward"],
            "backward": CHAIN["backward"],
            "lateral": ["A -> C", "B -> C"],
        },
        conditions=["plain", "x", "x/y"],
        modulations={
            "x": {"B -> C": 0, "B -> B": 0, "input: A": 0, "delay: A -> B": 0},
            "y": {"B -> C": 0, "B -> A": 0, "onset": 0, "width2": 0},
        },
        **network,
    )
    stimulus = Stimulus([0, 2], [0.05, 0.1], 0.016)
    prior = response_table(known.circuit, stimulus).prior()
    response = Response(known.circuit, stimulus, known.effects, TIMES, prior.mean, 0.5)
    rng = np.random.default_rng(0)
    patterns, owners = rng.normal(size=(4, 6)), np.repeat(np.arange(3), 2)
    model = EvokedModel(response, CosineBasis(len(TIMES), 250, 40), patterns, owners)
    return model, np.append(draw_starts(prior, 1)[0] / 2 + prior.mean / 2, np.ones(6))


MIXED = replace(
    mne_dcm.get_neural_mass("jansen-rit"),
    output={"pyramidal": 0.8, "stellate": 0.2},
    input=("stellate", "inhibitory"),
)


@pytest.mark.parametrize(
    ("mass", "local_delay"),
    [("jansen-rit", None), ("cmc", None), (MIXED, 0.0), ("cmc-nmda", None)],
)
def test_jacobian_matches_finite_differences(mass, local_delay):
    model, theta = _model(mass, local_delay=local_delay)
    prediction, jacobian = model.linearize(theta)
    assert_allclose(prediction, model.predict(theta), atol=1e-12)
    expected = finite_difference_jacobian(model.predict, theta, 1e-5)
    sizes = abs(expected).max(axis=(0, 1, 2))
    assert sizes.all()
    assert (abs(jacobian - expected).max(axis=(0, 1, 2)) < 1e-4 * sizes).all()


def test_jacobian_of_moving_sources_matches_finite_differences():
    fixed, theta = _model("jansen-rit")
    info, n_response = cap("biosemi16"), fixed.response.n_parameters
    places = {"A": (0, -70, 20), "B": (-50, -20, 40), "C": (30, 20, 30)}
    dipoles = mne_dcm.Dipoles(places, position_sd={"B": 8, "C": 8})
    gain = compute_gain(dipoles, info, info.ch_names)
    parts = gain.values.reshape(16, 9), np.repeat(np.arange(3), 3), gain.geometry.moving
    model = EvokedModel(fixed.response, CosineBasis(len(TIMES), 250, 40), *parts)
    theta = np.r_[theta[:n_response], -9, 3, 9, 4, -2, 6, np.linspace(-1, 2, 9)]
    expected = finite_difference_jacobian(model.predict, theta, 1e-4)
    errors = abs(model.linearize(theta)[1] - expected).max(axis=(0, 1, 2))
    assert (errors < 1e-4 * abs(expected).max(axis=(0, 1, 2))).all()


@pytest.mark.parametrize("mass", ["jansen-rit", "cmc-nmda"])
def test_kernels_stay_within_their_arrays(monkeypatch, mass):
    """Plain Python checks the indices, which compiled code does not."""
    circuit = specify_network(
        ["A", "B"],
        mass,
        {"forward": ["A -> B"], "backward": ["B -> A"]},
        parameters={"delay: B -> A": 1e6},
    )
    values = circuit.circuit.values(circuit.theta, circuit.circuit.loadings([]))
    integrator = evoked_integrator.Integrator(circuit.circuit, np.array([0]), 0.002)
    drive = np.linspace(0, circuit.circuit.mass.drive, 20)[:, None]
    compiled = integrator.run(values, drive, drive[..., None])
    for name in ("_integrate", "_differentiate"):
        plain = getattr(evoked_integrator, name).py_func
        monkeypatch.setattr(evoked_integrator, name, plain)
    plain = conductance_kernels.integrate.py_func
    monkeypatch.setattr(conductance_kernels, "integrate", plain)
    plain = integrator.run(values, drive, drive[..., None])
    assert plain[1][:, 1].any()
    for ours, theirs in zip(compiled, plain, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_long_windows_take_another_route_to_the_same_result(monkeypatch):
    model, theta = _model()
    monkeypatch.setattr(evoked, "_DENSE_LIMIT", 0)
    assert_allclose(
        _model()[0].linearize(theta)[1], model.linearize(theta)[1], atol=1e-9
    )


def test_amplitudes_are_solved_and_fixed_ones_kept():
    model, theta = _model()
    theta[-6:] = [1, -2, 0.5, 1, -1, 0.7]
    data, start = model.predict(theta), np.append(theta[:-5], np.zeros(5))
    solved, error = model.solve_amplitudes(start, data, np.arange(6) > 0)
    assert solved[-6] == 1
    assert_allclose(model.predict(solved), data, atol=0.02 * abs(data).max())
    assert error < 0.01 * np.sum(data**2)
    with np.errstate(all="ignore"):
        assert model.solve_amplitudes(theta * 1e4, data, np.ones(6, bool))[1] == np.inf


def test_the_grid_follows_an_early_narrow_drive():
    circuit = specify_network(["A"], "jansen-rit", {}).circuit
    stimulus, effects = Stimulus([0], [0.06], 0.016), np.zeros((1, 0))
    usual = response_table(circuit, stimulus).prior().mean
    found = np.append(usual[:-3], [-0.02 / 0.016, np.log(0.004 / 0.016), 0])
    expected = simulate_evoked(
        ["A"], onset=-0.02, width=0.004, tmin=-0.04, tmax=0.236, n_epochs=1, snr=None
    ).get_data()[0]
    errors = [
        abs(1e-3 * circuit.output @ response.sample(found)[0] - expected).max()
        for response in (
            Response(circuit, stimulus, effects, TIMES, typical)
            for typical in (usual, np.array([usual, found]))
        )
    ]
    assert errors[1] < 1e-4 * expected.max() < 1e-3 * errors[0]
