"""Tiles, strips and chunks against the formula, at sizes that fill none evenly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm.connectivity.kernels.pairs import Pairs
from mne_dcm.connectivity.kernels.phase_locking import phase_locking


@pytest.mark.parametrize(
    ("n_signals", "n_times"), [(1, 1), (3, 7), (5, 256), (6, 257), (37, 531)]
)
def test_any_pairs_of_any_size_follow_the_formula(n_signals, n_times):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((2, n_signals, 2 * n_times)).view(complex)
    values[0, 0, 0] = 0
    values.flags.writeable = False
    powers = rng.integers(1, 4, n_signals)
    phasors = np.exp(1j * powers[:, None] * np.angle(values))
    expected = abs(phasors @ phasors.conj().mT) / n_times
    scattered = Pairs(*rng.integers(n_signals, size=(2, 9)), n_signals)
    for pairs in (Pairs.all(n_signals), scattered):
        found = phase_locking(values, pairs, powers)
        assert_allclose(found, expected[:, pairs.sources, pairs.targets], atol=1e-13)
