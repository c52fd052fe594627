import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from mne_dcm.estimators.induced.ascent import (
    InducedLikelihood,
    VolumeAscent,
    stability_barrier,
)
from mne_dcm.estimators.induced.equations import lay_out
from mne_dcm.estimators.induced.kernels import Blur, System, integrate
from mne_dcm.estimators.induced.model import InducedModel
from mne_dcm.estimators.induced.noise import Wavelets, build_observer
from mne_dcm.estimators.induced.starts import regression_start, stabilize
from mne_dcm.inference import Ascent, finite_difference_jacobian
from validation.estimators import induced as cases

TIMES = np.arange(-30, 61) / 100
FREQS = np.array([10.0, 14.0, 20.0, 40.0])
MODES = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 2)))[0]
PAIRS = [(0, 1), (1, 0), (0, 0), (1, 1)]


def make_layout(n_modes=2, **changes):
    usual = {
        "connections": PAIRS[:2],
        "cross_frequency": PAIRS,
        "modulations": {"x": PAIRS[:1], "y": PAIRS[1:3]},
        "inputs": [0, 1],
        "onsets": [0.06, 0.3],
        "widths": [0.032, 0.05],
        "end": 0.6,
        "input_sd": 0.7,
        "unit": "",
    }
    return lay_out(["O", "M"], n_modes, **usual | changes)


def make_model(has_wavelets=True, layout=None):
    wavelets = Wavelets(FREQS, 5 / (2 * np.pi * FREQS), True, np.ones(4))
    observer, *noise = build_observer(
        TIMES, 100.0, MODES, wavelets if has_wavelets else None, 2.0, *np.empty((2, 0))
    )
    design = np.array([[0, 0], [1, -0.5], [0, 0], [0.3, 1]])
    model = InducedModel(layout or make_layout(), design, observer)
    prior = model.layout.table.prior()
    theta = prior.mean + 0.2 * prior.sd * np.random.default_rng(1).normal(
        size=len(prior)
    )
    return model, theta, noise


@settings(max_examples=15)
@given(
    seed=st.integers(0, 999),
    rate=st.floats(0.5, 30),
    onset=st.floats(-0.4, 0.7),
    width=st.floats(0.02, 0.5),
)
def test_the_solution_is_that_of_runge_kutta(seed, rate, onset, width):
    a, _, c, _ = cases.draw_network("none", seed, n_modes=2)
    system = System(rate * a, rate * c[:, None], np.array([onset]), np.array([width]))
    expected = cases.solve(rate * a, rate * c, TIMES, [onset], [width])
    np.testing.assert_allclose(integrate(system, TIMES), expected, atol=2e-5)


def test_the_solution_is_that_of_the_reference(reference):
    case = reference("induced_two_sources")
    timing = np.array([0.06]), np.array([0.032])
    system = System(16 * (case["a"] + case["b"]), 16 * case["c"][:, None], *timing)
    found = integrate(system, case["times"])
    np.testing.assert_allclose(found, case["noise_free_states"][1], atol=1e-6)


@pytest.mark.parametrize("pole", [-16.0, 0.0, 5.0])
def test_repeated_and_unstable_poles_match_the_closed_form(pole):
    times, width = np.linspace(-0.3, 0.9, 1500), 0.032
    matrix, drives = np.array([[pole, 0], [1, pole]]), np.array([[1.0], [0]])
    found = integrate(System(matrix, drives, np.zeros(1), np.array([width])), times)
    height = np.sqrt(2 * np.pi) * width * np.exp(pole * times + (pole * width) ** 2 / 2)
    z = times / width + pole * width
    ramp = width * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    np.testing.assert_allclose(found, height * [ndtr(z), ramp], rtol=1e-4, atol=1e-6)


def test_the_blur_smooths_each_frequency_by_its_own_width():
    times, sds = np.arange(-500, 1500) / 1000, np.array([0.06, 0.04, 0.03, 0.01])
    a, _, c, _ = cases.draw_network("none", 0, n_modes=2)
    system = System(16 * a, 16 * c[:, None], np.array([0.06]), np.array([0.032]))
    power = MODES @ integrate(system, times).reshape(2, 2, -1)
    smooth = [gaussian_filter1d(power[:, at], 1000 * sd) for at, sd in enumerate(sds)]
    expected = (MODES.T @ np.stack(smooth, axis=1)).reshape(4, -1)
    found = integrate(system, times, Blur(MODES, sds))
    np.testing.assert_allclose(found[:, :1500], expected[:, :1500], atol=2e-4)


@pytest.mark.parametrize("has_wavelets", [True, False])
def test_first_and_second_derivatives_match_finite_differences(has_wavelets):
    model, theta, _ = make_model(has_wavelets)
    prediction, jacobian = model.linearize(theta)
    np.testing.assert_allclose(prediction, model.predict(theta), atol=1e-10)
    expected = finite_difference_jacobian(model.predict, theta, 1e-5)
    np.testing.assert_allclose(jacobian, expected, atol=1e-6)
    weights = np.random.default_rng(2).standard_normal(jacobian.shape)
    expected = finite_difference_jacobian(
        lambda point: np.vdot(weights, model.linearize(point)[1]), theta, 1e-5
    )
    np.testing.assert_allclose(model.expand(theta).bend(weights), expected, atol=1e-4)


def test_the_barrier_is_smooth_and_stands_only_near_instability():
    model, theta, _ = make_model()
    assert stability_barrier(model, theta).value < 0.01
    theta[0] = -3.0
    barrier = stability_barrier(model, theta)
    assert barrier.value > 1
    expected = finite_difference_jacobian(
        lambda point: np.array(stability_barrier(model, point).value), theta
    )
    np.testing.assert_allclose(barrier.gradient, expected, atol=1e-6)


def test_the_ascent_finds_more_evidence_than_the_peak_holds():
    model, truth, (freqs, spectra) = make_model(layout=make_layout(inputs=[0]))
    prior, clean = model.layout.table.prior(), model.predict(truth)
    noise = 0.1 * clean.std() * np.random.default_rng(3).standard_normal(clean.shape)
    likelihood = InducedLikelihood(clean + noise, freqs, spectra=spectra)
    peak = Ascent(model, prior, likelihood, truth).result().posterior.mean
    ascent = VolumeAscent(model, prior, likelihood, peak, max_iter=99)
    at_peak, result = ascent.free_energy, ascent.result()
    assert result.converged
    assert result.free_energy > at_peak + 3
    assert np.sum((result.prediction - clean) ** 2) < 0.1 * np.sum(noise**2)


def test_the_table_has_the_papers_priors():
    single = {"inputs": [0], "onsets": [0.06], "widths": [0.032]}
    table = make_layout(3, modulations={"slow": PAIRS}, **single).table
    rows = dict(zip(table.names, table, strict=True))
    assert len(rows) == 78
    for name, mean, variance in [
        ("rate", 16, 1 / 4),
        ("width", 0.032, 1 / 16),
        ("decay (mode 2): M", -1, 1),
        ("decay (mode 2): M [slow]", 0, 1),
        ("cross_frequency (mode 1 to 3): O -> M", 0, 1),
        ("onset", 0.06, 1),
    ]:
        found = rows[name].to_physical(rows[name].mean), rows[name].variance
        assert found == pytest.approx((mean, variance))
    assert make_layout(end=4.0, **single).table[0].variance > 2


def test_regression_recovers_a_noiseless_network():
    a, b, c, _ = cases.draw_network("forward", 0, n_modes=1)
    single = {"inputs": [0], "onsets": [0.06], "widths": [0.032]}
    layout = make_layout(1, modulations={"x": PAIRS[:1]}, **single)
    times, design = np.arange(-100, 600) / 1000, np.array([[0.0], [1.0]])
    states = np.array([cases.solve(16 * (a + v * b), 16 * c, times) for v in (0, 1)])
    theta = regression_start(
        layout,
        layout.table.prior().mean,
        states=states,
        times=times,
        design=design,
        shrinkage=1e-9,
    )
    system = layout.system(theta, layout.loadings(design[1]))
    np.testing.assert_allclose(system.matrix / 16, a + b, atol=0.01)


@pytest.mark.parametrize("priors", [None, {"decay": (-1, 0)}])
def test_an_unstable_start_is_refused_and_then_repaired(priors):
    model, theta, _ = make_model(layout=make_layout().with_priors(priors))
    theta[model.layout.table.find(kind="within_frequency")] = 3.0
    assert not model.admits(theta)
    repaired = stabilize(model, theta)
    assert model.admits(repaired)
    prior = model.layout.table.prior()
    np.testing.assert_array_equal(repaired[prior.sd == 0], prior.mean[prior.sd == 0])
