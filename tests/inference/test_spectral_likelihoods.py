import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mne_dcm.estimators.cross_spectral.likelihoods import (
    GaussianSpectralLikelihood,
    ModulusLikelihood,
)
from mne_dcm.inference import (
    GaussianLikelihood,
    WishartLikelihood,
    finite_difference_jacobian,
    pack_hermitian,
    unpack_hermitian,
)


def covariances(seed, size=3, dof=12):
    draws = np.random.default_rng(seed).normal(size=(6, size, dof, 2)) @ [1, 1j]
    return draws @ draws.conj().mT / dof


def log_density(likelihood, expected):
    misfit = likelihood.misfit(pack_hermitian(expected))
    return likelihood.normalizer(np.zeros(1))[0] - misfit[0]


def test_packing_loses_nothing():
    assert_allclose(unpack_hermitian(pack_hermitian(covariances(0))), covariances(0))


def test_one_channel_is_a_gamma_density():
    data, expected = covariances(0, 1), covariances(1, 1)
    truth = stats.gamma(12, scale=expected.real / 12).logpdf(data.real).sum()
    assert log_density(WishartLikelihood(data, 12), expected) == pytest.approx(truth)


def test_density_is_goodmans():
    data, expected, dof, size = covariances(0), covariances(1), 12, 3
    truth = sum(
        (dof - size) * np.linalg.slogdet(dof * sample)[1]
        - dof * np.trace(np.linalg.solve(mean, sample)).real
        - dof * np.linalg.slogdet(mean)[1]
        - size * (size - 1) / 2 * np.log(np.pi)
        - special.gammaln(dof - np.arange(size)).sum()
        + size**2 * np.log(dof)
        for sample, mean in zip(data, expected, strict=True)
    )
    assert log_density(WishartLikelihood(data, dof), expected) == pytest.approx(truth)


def test_fisher_information_is_the_trace_formula():
    expected = covariances(1)
    slopes = np.stack([covariances(seed) for seed in (2, 3)])
    jacobian = np.moveaxis(pack_hermitian(slopes), 0, -1)
    likelihood = WishartLikelihood(covariances(0), 12)
    information = likelihood.score(pack_hermitian(expected), jacobian)[1][0]
    ratios = np.linalg.inv(expected) @ slopes
    assert_allclose(information, 12 * np.einsum("afij,bfji->ab", ratios, ratios).real)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: WishartLikelihood(data, 12, weight=0.7),
        lambda data: GaussianSpectralLikelihood(data, np.array(12.0), 0.7),
        lambda data: ModulusLikelihood(data, np.array(12.0), 0.7),
    ],
)
def test_score_is_the_gradient(make):
    likelihood = make(covariances(0))
    basis = np.stack([pack_hermitian(covariances(seed)) for seed in (1, 2, 3)], -1)
    theta = np.array([0.5, 0.2, 0.4])
    slope = finite_difference_jacobian(lambda p: likelihood.misfit(basis @ p), theta)
    assert_allclose(likelihood.score(basis @ theta, basis)[0], -slope, rtol=1e-6)


def test_modulus_is_blind_to_phase():
    likelihood = ModulusLikelihood(covariances(0), np.array(12.0), 1.0)
    misfits = [
        likelihood.misfit(pack_hermitian(expected))
        for expected in (covariances(1), covariances(1).conj())
    ]
    assert_allclose(*misfits)


def test_impossible_matrices():
    likelihood = WishartLikelihood(covariances(0), 12)
    assert np.isnan(likelihood.misfit(-pack_hermitian(covariances(1)))).all()
    with pytest.raises(ValueError, match="dof must exceed 2"):
        WishartLikelihood(covariances(0), 2)
    with pytest.raises(ValueError, match="positive definite"):
        WishartLikelihood(-covariances(0), 12)


@pytest.mark.parametrize("weight", [0.0, -1.0, np.nan, np.inf])
def test_a_weight_must_be_positive_and_finite(weight):
    with pytest.raises(ValueError, match="weight must be"):
        GaussianLikelihood(np.arange(3.0), weight=weight)
    with pytest.raises(ValueError, match="weight must be"):
        WishartLikelihood(np.eye(2)[None], 5, weight=weight)


def test_half_a_weight_undoes_a_repeat_of_the_data():
    data, h = np.array([0.3, -1.0, 2.0]), np.array([0.4])
    terms = []
    for n in (1, 2):
        likelihood = GaussianLikelihood(np.tile(data, n), weight=1 / n)
        prediction, slopes = np.ones(3 * n), np.tile(data, n)[:, None]
        parts = *likelihood.score(prediction, slopes), *likelihood.normalizer(h)
        terms.append([np.sum(x) for x in (likelihood.misfit(prediction), *parts)])
    np.testing.assert_allclose(*terms)
