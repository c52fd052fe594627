import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm.inference import (
    Ascent,
    FunctionModel,
    Gaussian,
    GaussianLikelihood,
    WishartLikelihood,
    finite_difference_jacobian,
    pack_hermitian,
)
from mne_dcm.inference.secant import SecantSteps


def covariances(seed, dof=12):
    draws = np.random.default_rng(seed).normal(size=(6, 3, dof, 2)) @ [1, 1j]
    return draws @ draws.conj().mT / dof


BASIS = np.stack([pack_hermitian(covariances(seed, 2)) for seed in range(1, 9)], -1)
MODEL = FunctionModel(lambda t: BASIS @ np.exp(t), lambda t: BASIS * np.exp(t))
LIKELIHOOD = WishartLikelihood(covariances(0), 120)


def test_pull_is_the_gradient_in_the_prediction():
    prediction = MODEL.predict(np.zeros(8))
    slope = finite_difference_jacobian(
        lambda flat: LIKELIHOOD.misfit(flat), prediction.ravel()
    )
    assert_allclose(LIKELIHOOD.pull(prediction).ravel(), -slope[0], atol=1e-5)


def test_single_precision_keeps_the_weak_direction_between_stiff_parameters():
    prediction, jacobian = MODEL.linearize(np.zeros(8))
    twins = 1e4 * jacobian[..., :1] * [1, 1]
    jacobian = np.concatenate([twins, jacobian, 0 * jacobian], axis=-1)
    exact, rough = (
        item.score(prediction, jacobian) for item in (LIKELIHOOD, LIKELIHOOD.rough())
    )
    assert_allclose(rough[0], exact[0], rtol=1e-4)
    log_dets = [np.linalg.slogdet(s[1][0] + np.eye(18))[1] for s in (exact, rough)]
    assert log_dets[1] == pytest.approx(log_dets[0], abs=0.01)


def test_secant_steps_learn_a_quadratic():
    curvature, top = np.array([[3.0, 1.0], [1.0, 0.6]]), np.array([1.0, -2.0])
    position = np.zeros(2)
    steps = SecantSteps(2 * np.eye(2), position, curvature @ top)
    for _ in range(12):
        position = position + steps.step(position, curvature @ (top - position))
    assert_allclose(position, top, atol=1e-6)


def test_corrections_reach_the_same_optimum_with_fewer_curvatures():
    prior = Gaussian(np.full(8, -3.0), np.full(8, 4.0))
    plain, corrected = (
        Ascent(MODEL, prior, LIKELIHOOD, tol=1e-6, n_corrections=n) for n in (0, 8)
    )
    first, second = plain.result(), corrected.result()
    assert second.free_energy == pytest.approx(first.free_energy, abs=0.02)
    assert_allclose(second.posterior.mean, first.posterior.mean, atol=0.01)
    assert corrected.n_iter < plain.n_iter
    assert corrected.n_steps > corrected.n_iter


def test_corrections_need_a_likelihood_that_can_pull():
    likelihood = GaussianLikelihood(MODEL.predict(np.ones(8)))
    ascent = Ascent(
        MODEL, Gaussian(np.zeros(8), np.ones(8)), likelihood, n_corrections=2
    )
    with pytest.raises(NotImplementedError, match="n_corrections"):
        ascent.result()
