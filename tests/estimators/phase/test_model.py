import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal, norm, truncnorm

from mne_dcm.estimators.phase import kernels as phase_integrator
from mne_dcm.estimators.phase import model as phase
from mne_dcm.estimators.phase import network as phase_network
from mne_dcm.estimators.phase import positive as phase_positive
from mne_dcm.estimators.phase.fixed_points import fixed_points
from mne_dcm.estimators.phase.network import PhaseNetwork, make_edges
from mne_dcm.inference import finite_difference_jacobian

EDGES = make_edges([(0, 1), (1, 0), (1, 2)])
EFFECTS = np.array([[0.0], [1.0], [-0.5]])
TIMES = np.arange(7) * 0.1


@pytest.fixture
def case():
    orders, changed = np.tile([2, 1], (3, 1)), {"u": [(0, 1), (2, 2)]}
    table, layout = phase.lay_out("ABC", EDGES, orders, changed, (6.0, 0.2), 0.2)
    rng = np.random.default_rng(0)
    data = rng.uniform(0, 6, (3, 3, 1)) + 12 * np.pi * TIMES
    return (
        table,
        layout,
        table.prior().sample()[0],
        data + rng.normal(0, 0.2, data.shape),
    )


def penny(table, theta, effect):
    """Equations 11-13, written out from the parameter table."""

    def flow(_, phases):
        rates = np.zeros(3)
        for row, value in zip(table, theta, strict=True):
            i, j = "ABC".index(row.target), "ABC".index(row.source)
            angle = row.order * (phases[i] - phases[j])
            term = {"sin": -np.sin(angle), "cos": np.cos(angle), "frequency": 1}
            rates[i] += value * (effect if row.effect else 1) * term[row.kind]
        return 2 * np.pi * rates

    return flow


def test_paths_solve_the_papers_equations(case):
    table, layout, theta, data = case
    paths = phase.Tracker(layout, data, 0.1, EFFECTS).follow(theta)
    for path, effect in zip(paths, EFFECTS[:, 0], strict=True):
        flow = penny(table, theta, effect)
        exact = solve_ivp(flow, (0, 0.61), path[:, 0], t_eval=TIMES, rtol=1e-11)
        np.testing.assert_allclose(path, exact.y, atol=1e-5)


def test_the_jacobian_of_diffusing_phases(case, monkeypatch):
    monkeypatch.setattr(phase, "_BLOCK", 1)
    model = phase.DiffusingPhases(case[1], case[3], 0.1, EFFECTS)
    theta = np.append(case[2], [0.4, 0.0, -1.3])
    numeric = finite_difference_jacobian(model.predict, theta)
    exact = np.concatenate([part for _, part in model.jacobians(theta)])
    np.testing.assert_allclose(exact, numeric, atol=1e-6)
    products = np.einsum("kntp,kntq->npq", numeric, numeric)
    np.testing.assert_allclose(model.linearize(theta)[1][:, :-1], products, atol=1e-5)


def test_the_jacobian_with_initial_phases_profiled_out(case, monkeypatch):
    _, layout, theta, data = case
    monkeypatch.setattr(phase, "_PROFILE_TOLERANCE", 1e-22)
    clean = phase.Tracker(layout, data, 0.1, EFFECTS).follow(theta)
    model = phase.ObservedPhases(layout, clean, 0.1, EFFECTS)
    model.precisions, model.initial = np.array([1.0, 4.0, 0.5]), model.initial + 0.3
    ((residuals, exact),) = model.jacobians(theta)
    assert abs(residuals).max() < 1e-8
    numeric = finite_difference_jacobian(model.predict, theta, 1e-4)
    np.testing.assert_allclose(exact, numeric, atol=1e-4)


@pytest.mark.parametrize("memory", [-0.95, 0.3])
def test_the_dynamic_likelihood_is_that_of_a_moving_average(case, memory):
    _, layout = phase.lay_out("A", make_edges([]), np.empty((0, 2), int), {}, (6, 1), 1)
    data = case[3][:, :1]
    model = phase.DiffusingPhases(layout, data, 0.1, np.empty((3, 0)))
    errors, theta = phase.SourceErrors(1, 18), np.array([6.0, np.arctanh(memory)])
    misfit = errors.misfit(model.predict(theta))[0]
    ours = errors.normalizer(np.log([20.0]))[0] - 20 * misfit
    cov = (1 + memory**2) * np.eye(6) + memory * (np.eye(6, k=1) + np.eye(6, k=-1))
    exact = multivariate_normal(np.full(6, 1.2 * np.pi), cov / 20 / model.spread)
    assert ours == pytest.approx(exact.logpdf(np.diff(data[:, 0])).sum())


def test_kernels_agree_with_their_python_source(case, monkeypatch):
    _, layout, theta, data = case

    def run():
        model = phase.DiffusingPhases(layout, data[:1, :, :3], 0.02, EFFECTS[:1])
        network, rng = layout.network(theta, EFFECTS[1]), np.random.default_rng(0)
        simulated = network.simulate(data[:1, :, 0], 3, 100, np.ones(3), rng)
        return model.linearize(np.append(theta, [0.1, 0.2, 0.3]))[1], simulated

    compiled = run()
    for module, name in (
        (phase, "track"),
        (phase_network, "diffuse"),
        (phase_integrator, "velocity"),
    ):
        monkeypatch.setattr(module, name, getattr(module, name).py_func)
    for ours, theirs in zip(run(), compiled, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_the_networks_jacobian_with_ratios():
    edges, rng = (
        make_edges([(0, 1), (2, 1), (1, 0)], np.array([2, 6, 9])),
        np.random.default_rng(0),
    )
    assert edges[:, 2:].tolist() == [[3, 1], [2, 3], [1, 3]]
    network, at = (
        PhaseNetwork(np.ones(3), edges, rng.normal(size=(3, 2, 2))),
        rng.normal(size=3),
    )
    numeric = finite_difference_jacobian(network.frequencies, at)
    np.testing.assert_allclose(network.jacobian(at), numeric, atol=1e-7)


@pytest.mark.parametrize("b", [0.1, 0.245, 0.255, 0.375])
def test_the_anti_phase_state_is_lost_at_half_the_first_sine(b):
    network = PhaseNetwork(
        np.full(2, 6.0), make_edges([(0, 1)]), np.array([[[0.5, 0], [b, 0]]])
    )
    points, rates = fixed_points(network, 0)
    expected = {0.0: -0.5 - 2 * b, np.pi: 0.5 - 2 * b}
    if b > 0.25:
        expected |= {s * np.arccos(-0.25 / b): 2 * b - 0.125 / b for s in (-1, 1)}
    order = np.argsort(points[:, 1])
    np.testing.assert_allclose(points[order, 1], sorted(expected), atol=1e-8)
    slopes = [expected[angle] for angle in sorted(expected)]
    np.testing.assert_allclose(rates[order, 0] / (2 * np.pi), slopes, atol=1e-8)


def test_a_star_has_every_combination_of_its_slaves_states():
    freqs, cosines = np.array([6, 6.1, 5.8, 6.0]), np.array([0.2, -0.1, 0.0])
    coefficients = np.column_stack([np.full(3, 0.4), cosines])[:, None]
    network = PhaseNetwork(freqs, make_edges([(0, 1), (0, 2), (0, 3)]), coefficients)
    points, rates = fixed_points(network, 0)
    lags = np.arctan2(cosines, 0.4) + np.arcsin(
        (freqs[1:] - 6) / np.hypot(0.4, cosines)
    )
    assert len(points) == 8
    assert (rates[:, -1] < 0).sum() == 1
    np.testing.assert_allclose(points[0, 1:], lags, atol=1e-9)


@pytest.mark.parametrize("mean", [-200.0, -3.0, 0.0, 1.0, 30.0])
def test_one_cut_is_exact(mean):
    cut = phase_positive.cut_off(np.array([mean]), np.array([[1.0]]))
    variance = 1 / (1 + cut.precisions[0])
    assert cut.log_mass == pytest.approx(norm.logcdf(mean), abs=1e-5)
    exact = truncnorm(-mean, np.inf, mean).mean()
    assert variance * (mean + cut.shifts[0]) == pytest.approx(exact, rel=1e-3)


def test_correlated_cuts_are_close_to_the_exact_mass():
    mean, cov = np.array([0.3, -0.8]), np.array([[1.0, 1.0], [1.0, 2.0]])
    exact = multivariate_normal(-mean, cov).logcdf([0, 0])
    assert phase_positive.cut_off(mean, cov).log_mass == pytest.approx(exact, abs=0.02)


def test_only_the_extremes_of_a_covariate_are_constrained(case):
    table, layout = case[:2]
    rows = phase_positive.constraints(layout, EFFECTS, np.ones(len(table), bool))
    columns = [table.names.index(f"sin1: A -> B{end}") for end in ("", " [u]")]
    assert rows[rows[:, columns[0]] > 0][:, columns].tolist() == [[1, -0.5], [1, 1]]
