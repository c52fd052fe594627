import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_dcm.inference import Gaussian

COV = [[4.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 0.0]]
DENSITY = Gaussian([1.0, -1.0, 7.0], COV, ["a", "b", "fixed"])


def test_contrast_uses_the_covariance():
    truth = stats.norm(2, np.sqrt(4 + 1 - 2))
    for weights in ({"a": 1, "b": -1}, [1, -1, 0]):
        contrast = DENSITY.contrast(weights, threshold=0.5, ci=0.8)
        assert contrast.probability == pytest.approx(truth.sf(0.5))
        assert_allclose([contrast.lower, contrast.upper], truth.interval(0.8))
    assert DENSITY.contrast("fixed").probability == 1


def test_samples_have_the_moments():
    samples = DENSITY.sample(20_000)
    assert_allclose(samples.mean(axis=0), DENSITY.mean, atol=0.05)
    assert_allclose(np.cov(samples.T), COV, atol=0.1)


def test_marginal_reorders():
    assert_allclose(DENSITY.marginal(["b", "a"]).cov, [[1, 1], [1, 4]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gaussian([0, 0], [1]), "shape"),
        (lambda: Gaussian([np.nan], [1]), "finite"),
        (lambda: Gaussian([0], [-1]), "negative"),
        (lambda: Gaussian([0, 0], [[1, 1], [0, 1]]), "symmetric"),
        (lambda: Gaussian([0, 0], [[1, 2], [2, 1]]).sample(), "semi-definite"),
        (lambda: Gaussian([0, 0], [1, 1], ["a", "a"]), "distinct"),
        (lambda: DENSITY.contrast("fixd"), "Did you mean 'fixed'"),
        (lambda: DENSITY.contrast([1, 1]), "3 finite weights"),
        (lambda: DENSITY.contrast("a", ci=90), "between 0 and 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
