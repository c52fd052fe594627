import numpy as np
from numpy.testing import assert_allclose

from mne_dcm.estimators.evoked.model import ErrorBoundedModel
from mne_dcm.inference import FunctionModel, finite_difference_jacobian


def test_gradient_and_curvature_match_finite_differences():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(2, 5, 3)), rng.normal(size=(2, 5))
    model = FunctionModel(design.__matmul__, lambda theta: design)
    bounded, theta = ErrorBoundedModel(model, data, np.sum(data**2)), np.ones(3)

    def cost(point):
        return np.sum(bounded.penalty(point)[0] ** 2) / 2

    def gradient(point):
        residuals, slopes = bounded.penalty(point)
        return residuals @ slopes

    slopes = bounded.penalty(theta)[1]
    assert_allclose(gradient(theta), finite_difference_jacobian(cost, theta), rtol=1e-6)
    assert_allclose(
        slopes.T @ slopes, finite_difference_jacobian(gradient, theta), rtol=1e-6
    )
    assert bounded.penalty(0 * theta) is None
