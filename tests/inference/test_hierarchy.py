import numpy as np
import pytest
from scipy.stats import multivariate_normal, t

from mne_dcm.inference import Gaussian
from mne_dcm.inference.hierarchy import Hierarchy, Likelihoods, log_precision_prior

N, P = 5, 3


@pytest.fixture(scope="module")
def case():
    """Subjects who see their parameters through noise, each with a prior of its own."""
    rng = np.random.default_rng(0)
    design, variance = rng.standard_normal((N, 2)), np.array([0.1, 0.5, 0.02])
    data, roots = rng.standard_normal((N, P)), 0.4 * rng.standard_normal((N, P, 5))
    noise, fits, evidence = roots @ roots.mT, [], []
    for y, own in zip(data, noise, strict=True):
        prior = Gaussian(rng.standard_normal(P), rng.uniform(0.5, 2, P))
        gain = prior.cov @ np.linalg.inv(prior.cov + own)
        mean = prior.mean + gain @ (y - prior.mean)
        fits.append((prior, Gaussian(mean, prior.cov - gain @ prior.cov)))
        evidence.append(multivariate_normal(prior.mean, prior.cov + own).logpdf(y))
    likelihoods = Likelihoods.of(fits, Gaussian(np.zeros(P), np.ones(P)))
    loadings = np.kron(design, np.eye(P))
    theta = loadings @ loadings.T + np.diag(np.tile(variance, N))
    total = theta.copy()
    for i in range(N):
        total[i * P : (i + 1) * P, i * P : (i + 1) * P] += noise[i]
    return locals()


def test_effects_and_evidence_equal_those_of_the_joint_gaussian(case):
    model = Hierarchy(case["likelihoods"], case["design"], case["variance"])
    y, loadings, total = case["data"].ravel(), case["loadings"], case["total"]
    gain = np.linalg.solve(total, loadings).T
    np.testing.assert_allclose(model.mean, gain @ y)
    np.testing.assert_allclose(model.cov, np.eye(2 * P) - gain @ loadings, atol=1e-12)
    expected = multivariate_normal(cov=total).logpdf(y)
    assert model.log_evidence + sum(case["evidence"]) == pytest.approx(expected)


def test_a_subject_given_the_others_is_a_gaussian_conditional(case):
    likelihoods, design, variance = (
        case["likelihoods"],
        case["design"],
        case["variance"],
    )
    y, theta, total = case["data"].ravel(), case["theta"], case["total"]
    gain = np.linalg.solve(total[P:, P:], theta[P:, :P]).T
    mean, cov = Hierarchy(likelihoods, design, variance).empirical_prior(0)
    np.testing.assert_allclose(mean, gain @ y[P:])
    np.testing.assert_allclose(cov, theta[:P, :P] - gain @ theta[P:, :P])
    others = Hierarchy(likelihoods.take(np.arange(1, N)), design[1:], variance)
    found = others.predictive(likelihoods.take(np.array([0])), design[:1])
    expected = multivariate_normal(mean, cov + case["noise"][0]).logpdf(y[:P])
    assert found[0] + case["evidence"][0] == pytest.approx(expected)


def test_gradients_match_finite_differences(case):
    def at(log_precision):
        variance = case["variance"] * np.exp(-log_precision)
        return Hierarchy(case["likelihoods"], case["design"], variance)

    steps, point = 1e-5 * np.eye(P), np.array([0.3, -2, 0])
    slopes = [(at(s).log_evidence - at(-s).log_evidence) / 2e-5 for s in steps]
    np.testing.assert_allclose(at(np.zeros(P)).gradient(), slopes, rtol=1e-5)
    value, firmness = log_precision_prior(point)
    density = t(2, scale=np.sqrt(3 / 32))
    assert value == pytest.approx(density.logpdf(point).sum())
    slopes = (density.logpdf(point + 1e-5) - density.logpdf(point - 1e-5)) / 2e-5
    np.testing.assert_allclose(-firmness * point, slopes, atol=1e-7)
    assert firmness[2] == 16
