import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_dcm.connectivity.kernels.embedding import (
    Embedding,
    choose_dimension,
    first_zero,
)
from mne_dcm.connectivity.kernels.lattice import levels
from mne_dcm.connectivity.kernels.neighbors import nearest_neighbors
from validation.connectivity import delay_vectors, henon_maps


@given(
    seed=st.integers(0, 1000),
    n_levels=st.sampled_from([2, 5, 10**6]),
    settings=st.tuples(*(st.integers(1, top) for top in (5, 4, 12, 9))),
    joins=st.sampled_from([(), (70, 75, 200)]),
)
def test_the_tree_finds_what_a_full_sort_finds(seed, n_levels, settings, joins):
    series = np.random.default_rng(seed).integers(n_levels, size=300).astype(float)
    dimension, delay, n_neighbors, theiler = settings
    starts = Embedding(*settings).starts(300, joins)
    vectors = delay_vectors(series, dimension, delay)[starts]
    distances = ((vectors[:, None] - vectors) ** 2).sum(axis=2)
    distances[abs(starts[:, None] - starts) < theiler] = np.inf
    expected = starts[np.argsort(distances, kind="stable")[:, :n_neighbors]]
    assert_array_equal(nearest_neighbors(series, starts, starts, *settings), expected)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_quantised_values_become_whole_steps_in_any_unit(dtype):
    steps = np.random.default_rng(0).integers(-80, 80, (3, 400))
    volts = (0.1e-6 * steps + 3e-5).astype(dtype)
    assert_array_equal(levels(volts), steps - steps.min(axis=1, keepdims=True))


def test_other_values_are_only_scaled():
    series = np.resize([0, 1, 2.01], 30)
    assert_allclose(levels(series), series / 2.01)


def test_delay_and_dimension_of_known_attractors():
    sine = np.sin(2 * np.pi * np.arange(3000) / 41.3)[None, None]
    assert first_zero(sine) == 10
    assert choose_dimension(sine, 10, 10) == 2
    henon = henon_maps(0.0, 2000, np.random.default_rng(0))[:, :1]
    assert first_zero(henon) == 1
    assert choose_dimension(henon, 1, 1) == 2
