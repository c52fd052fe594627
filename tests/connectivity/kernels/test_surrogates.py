import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_dcm.connectivity.kernels.ranking import rank
from mne_dcm.connectivity.kernels.surrogates import (
    randomize_mirrored,
    randomize_phases,
    shift_times,
    shuffle_epochs,
)


@pytest.mark.parametrize("n_times", [64, 65])
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("common", [False, True])
def test_phase_surrogates_keep_what_they_should(n_times, imaginary, common):
    rng = np.random.default_rng(0)
    data = rng.normal(3, size=(2, 2, n_times)) + imaginary * rng.normal(size=n_times)
    drawn = randomize_phases(data, rng, common)
    before, after = np.fft.fft(data), np.fft.fft(drawn)
    assert drawn.dtype == data.dtype
    assert abs(drawn - data).mean() > 0.5
    assert_allclose(abs(after), abs(before))
    assert np.allclose(after[:, 0] / after[:, 1], before[:, 0] / before[:, 1]) == common


def test_mirrored_surrogates_of_a_drift_stay_smooth():
    data = np.linspace(0, 1, 200)[None, None] + np.zeros((5, 2, 1))
    drawn = randomize_mirrored(data, np.random.default_rng(0))
    assert_allclose(drawn.std(axis=2), data.std(axis=2))
    assert_allclose((np.diff(drawn) ** 2).sum(2), (np.diff(data) ** 2).sum(2))
    assert abs(drawn - data).mean() > 0.1


def test_shift_rotates_and_shuffle_stays_within_groups():
    rng, data = np.random.default_rng(0), np.tile(np.arange(50.0), (8, 3, 1))
    shifted = shift_times(data, rng)
    assert_array_equal(np.diff(shifted) % 50, 1)
    assert len(np.unique(shifted[..., 0])) > 10
    epochs = np.arange(8)[:, None, None] + 0 * data
    order = shuffle_epochs(epochs, np.arange(8) % 2, rng)[..., 0].T
    assert_array_equal(np.sort(order), epochs[..., 0].T)
    assert_array_equal(order % 2, epochs[..., 0].T % 2)
    assert len(np.unique(order, axis=0)) == 3


@pytest.mark.parametrize(
    ("alternative", "expected"), [("greater", 2), ("less", 5), ("two-sided", 3)]
)
def test_ranks_count_ties_and_the_observed_value(alternative, expected):
    null = np.array([[-4.0, 0, 1, 3], [7, 7, 7, 7], [1, 2, 3, 4]]).T
    ranking = rank(np.array([3.0, 7, 9]), null, alternative, np.arange(3) == 2)
    assert_allclose(ranking.p_values, [expected / 5, 1, np.nan])
    assert_allclose(ranking.z_scores, [3 / np.sqrt(26 / 3), 0, np.nan])
    assert_allclose(ranking.p_fwer, ranking.p_values)
    assert_allclose(ranking.p_fdr, ranking.p_values)


def test_the_maximum_controls_the_family_wise_error():
    rng, scales = np.random.default_rng(0), np.geomspace(0.01, 100, 12)
    draws = rng.exponential(size=(1500, 20, 12)) * scales
    rankings = [rank(d[0], d[1:], "greater", np.zeros(12, bool)) for d in draws]
    assert 0.033 < np.mean([r.p_fwer.min() <= 0.05 for r in rankings]) < 0.067
    assert np.mean([r.p_values.min() <= 0.05 for r in rankings]) > 0.4
