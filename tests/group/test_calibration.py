"""Small versions of the studies of refitted groups, sessions and windows."""

import numpy as np
import pytest

from mne_dcm import PEB, CrossSpectralDCM, fit_many
from validation.group import hierarchies

MODEL = CrossSpectralDCM(n_starts=1)
CHOSEN = ["tau_e", "tau_i"]


@pytest.fixture(scope="module")
def study():
    data = [hierarchies.sessions(seed) for seed in range(8)]
    return data, [list(fit_many(MODEL, own)[0]) for own in data]


def test_refitted_random_groups_do_not_differ(study):
    data, fits = ([own[0] for own in part] for part in study)
    refits, rng = hierarchies.refit(MODEL, data, fits), np.random.default_rng(0)
    assert np.mean(hierarchies.random_group_claims(refits, rng, 10, CHOSEN)) <= 0.05
    before, after = (PEB(CHOSEN).fit(group).posterior_ for group in (fits, refits))
    assert (after.sd > 0.9 * before.sd).all()


def test_random_sessions_do_not_differ(study):
    rng = np.random.default_rng(0)
    options = [
        [PEB(CHOSEN).fit(own, {"x": hierarchies.halves(rng, 4)}) for _ in range(2)]
        for own in study[1]
    ]
    for claims in hierarchies.nested_claims(options, rng, 10):
        assert np.mean(claims) <= 0.05


def test_a_drift_is_found_and_none_is_invented():
    rows = {
        drift: [
            hierarchies.slope(hierarchies.drifting_windows(seed, drift, n_starts=1)[0])
            for seed in range(3)
        ]
        for drift in (0, 0.8)
    }
    assert max(row["probability"] for row in rows[0]) < 0.95
    assert min(row["probability"] for row in rows[0.8]) > 0.95
    assert sum(row["lower"] < 0.8 / 240 < row["upper"] for row in rows[0.8]) >= 2
