import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from mne_dcm.inference import (
    FunctionModel,
    Gaussian,
    GaussianLikelihood,
    Model,
    StopReason,
    draw_starts,
    variational_laplace,
)


def known_noise(data, sd, components=None):
    return GaussianLikelihood(
        data, components, log_precision=-2 * np.log(sd), log_precision_variance=0.0
    )


@pytest.fixture
def decay(reference):
    case = reference("laplace")
    is_early = np.arange(80) < 40
    likelihood = GaussianLikelihood(
        case["y"], [is_early, ~is_early], log_precision=6, log_precision_variance=4
    )

    def predict(p):
        return np.exp(p[0]) * np.exp(-np.exp(p[1]) * case["t"]) + p[2]

    return case, (predict, Gaussian(case["prior_mean"], case["prior_cov"]), likelihood)


def test_matches_spm(decay):
    case, problem = decay
    result = variational_laplace(*problem)
    sd = np.sqrt(np.diag(case["cov"]))
    assert result.converged
    assert (abs(result.posterior.mean - case["mean"]) < 0.1 * sd).all()
    assert_allclose(result.posterior.sd, sd, rtol=0.05)
    assert_allclose(result.log_precision.mean, case["log_precision"], atol=0.05)
    assert result.free_energy == pytest.approx(case["free_energy"], abs=0.5)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("prior_rank", [2, 4])
def test_linear_model_is_exact(is_complex, prior_rank):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(30, 4)), rng.normal(size=30)
    root = rng.normal(size=(4, prior_rank))
    prior = Gaussian(rng.normal(size=4), root @ root.T)
    matrix, data = design, y
    if is_complex:
        matrix, data = design[:15] + 1j * design[15:], y[:15] + 1j * y[15:]
    model = FunctionModel(lambda p: matrix @ p, lambda p: matrix)
    result = variational_laplace(model, prior, known_noise(data, 0.5))

    marginal = design @ prior.cov @ design.T + 0.25 * np.eye(30)
    gain = prior.cov @ design.T @ np.linalg.inv(marginal)
    evidence = stats.multivariate_normal(design @ prior.mean, marginal).logpdf(y)
    assert result.free_energy == pytest.approx(evidence, abs=1e-8)
    assert_allclose(
        result.posterior.mean, prior.mean + gain @ (y - design @ prior.mean)
    )
    assert_allclose(result.posterior.cov, prior.cov - gain @ design @ prior.cov, 1e-6)


def test_correlated_noise_is_exact():
    rng = np.random.default_rng(1)
    design, y = rng.normal(size=(20, 2)), rng.normal(size=20)
    noise = 0.7 ** abs(np.arange(20) - np.arange(20)[:, None])
    precision = np.linalg.inv(noise)
    likelihood = known_noise(y, 1.0, [precision - 0.1 * np.eye(20), np.full(20, 0.1)])
    result = variational_laplace(
        lambda p: design @ p, Gaussian([0, 0], [1, 1]), likelihood
    )
    evidence = stats.multivariate_normal(cov=design @ design.T + noise).logpdf(y)
    assert result.free_energy == pytest.approx(evidence, abs=1e-6)


def test_unknown_precision_agrees_with_quadrature():
    rng = np.random.default_rng(2)
    design = rng.normal(size=(60, 3))
    y = design @ [1.0, -0.5, 0.2] + 0.3 * rng.normal(size=60)
    likelihood = GaussianLikelihood(y, log_precision=1.0, log_precision_variance=4.0)
    prior = Gaussian(np.zeros(3), np.ones(3))
    result = variational_laplace(lambda p: design @ p, prior, likelihood)

    def joint(h):
        cov = design @ design.T + np.exp(-h) * np.eye(60)
        return stats.multivariate_normal(cov=cov).pdf(y) * stats.norm(1, 2).pdf(h)

    grid = np.linspace(0.5, 4.5, 81)
    evidence = np.log(integrate.trapezoid([joint(h) for h in grid], grid))
    assert result.free_energy == pytest.approx(evidence, abs=0.1)


def test_overlapping_components_find_both_precisions():
    is_late = np.arange(4000) >= 2000
    y = np.random.default_rng(3).normal(size=4000) / np.sqrt(4 + 12 * is_late)
    likelihood = GaussianLikelihood(y, [np.ones(4000), is_late])
    result = variational_laplace(lambda p: p.repeat(4000), Gaussian(0, 1), likelihood)
    assert_allclose(np.exp(result.log_precision.mean), [4, 12], rtol=0.1)


def test_several_starts_leave_a_local_optimum():
    t = np.linspace(0, 6, 100)
    problem = (
        lambda p: np.sin(p[0] * t),
        Gaussian(2.0, 4.0),
        known_noise(np.sin(4.5 * t), 0.1),
    )
    alone = variational_laplace(*problem)
    several = variational_laplace(*problem, n_starts=30)
    assert abs(alone.posterior.mean[0] - 4.5) > 1
    assert several.posterior.mean[0] == pytest.approx(4.5, abs=0.01)
    assert several.start > 0


def test_warm_start_saves_steps(decay):
    cold = variational_laplace(*decay[1])
    warm = variational_laplace(*decay[1], init=cold)
    assert warm.n_iter < cold.n_iter
    assert warm.free_energy == pytest.approx(cold.free_energy, abs=0.02)
    with pytest.raises(ValueError, match="shares no parameter"):
        variational_laplace(*decay[1], init=Gaussian(0, 1, ["other"]))


def test_draws_follow_names_and_not_positions():
    first = draw_starts(Gaussian([0, 5], [1, 4], ["a", "b"]), 3)
    second = draw_starts(Gaussian([5, 0], [4, 1], ["b", "a"]), 3)
    assert_allclose(first, second[:, ::-1])


class Fenced(Model):
    def predict(self, theta):
        return theta.repeat(10)

    def admits(self, theta):
        return theta[0] < 1


def test_reasons_for_stopping(decay):
    assert variational_laplace(*decay[1], max_iter=1).stop_reason is StopReason.MAX_ITER

    prior, likelihood = Gaussian(0, 9), known_noise(np.full(10, 3.0), 0.1)
    fenced = variational_laplace(Fenced(), prior, likelihood)
    assert fenced.stop_reason is StopReason.BOUNDARY
    assert 0.9 < fenced.posterior.mean[0] < 1

    wrong = FunctionModel(lambda p: p.repeat(10), lambda p: -np.ones((10, 1)))
    stalled = variational_laplace(wrong, prior, likelihood)
    assert stalled.stop_reason is StopReason.STALLED
    assert "Jacobian" in stalled.stop_reason.advice

    with pytest.raises(ValueError, match="unstable or not finite at every start"):
        variational_laplace(Fenced(), prior, likelihood, starts=[[2.0]])


def test_steps_into_nan_are_rejected():
    likelihood = known_noise(np.full(5, -3.0), 0.01)
    result = variational_laplace(
        lambda p: np.log(p).repeat(5), Gaussian(1, 4), likelihood
    )
    assert result.posterior.mean[0] == pytest.approx(np.exp(-3), rel=1e-3)


@pytest.mark.parametrize(
    ("function", "data", "components", "message"),
    [
        (np.ravel, [np.nan], None, "finite"),
        (np.ravel, [1.0, 2.0], None, "shape"),
        (np.ravel, [1.0], [np.ones(3)], "component has shape"),
        (np.ravel, [1.0], [[0.0]], "positive precision"),
        (lambda p: 1j * p, [1.0], None, "complex"),
    ],
)
def test_bad_problems(function, data, components, message):
    with pytest.raises(ValueError, match=message):
        variational_laplace(
            function, Gaussian(0, 1), GaussianLikelihood(data, components)
        )
