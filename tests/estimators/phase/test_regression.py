from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_t

from mne_dcm.estimators.phase.network import differences, harmonics, make_edges
from mne_dcm.estimators.phase.regression import Regression, add_harmonics


def regression(n_rows, n_edges, seed):
    rng = np.random.default_rng(seed)
    psi = rng.vonmises(0, 1, (n_rows, 1)) + rng.normal(0, 0.7, (n_rows, n_edges))
    design = np.c_[np.ones(n_rows), harmonics(psi, 2).reshape(n_rows, -1)]
    y = 0.5 * design[:, 1] + 0.4 * design[:, -1] + rng.normal(0, 0.5, n_rows)
    rows = np.c_[design, y]
    return Regression(rows.T @ rows, np.full(design.shape[1], 0.3), 2), design, y


def test_the_evidence_and_mean_are_those_of_the_textbook():
    model, design, y = regression(30, 2, 0)
    fit, used, size = (
        model.fit(np.array([1, 2])),
        design[:, [0, 1, 2, 5, 6, 7, 8]],
        np.mean(y**2),
    )
    shape = np.eye(30) + used @ used.T * 0.3 / size
    exact = multivariate_t(np.zeros(30), size * shape, df=2e-3).logpdf(y)
    assert fit.log_evidence == pytest.approx(exact, abs=1e-5)
    np.testing.assert_allclose(
        fit.mean, 0.3 / size * used.T @ np.linalg.solve(shape, y), atol=1e-7
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_what_trying_everything_does(seed):
    model = regression(150, 4, seed)[0]
    every = np.array(list(product(range(3), repeat=4)))
    best = max(every, key=lambda o: model.fit(o).log_evidence - 3 * np.count_nonzero(o))
    assert model.choose(3.0, np.full(4, -1)).tolist() == best.tolist()


def test_the_search_does_not_grow_exponentially():
    model = regression(2000, 20, 0)[0]
    assert model.choose(3.0, np.full(20, -1)).tolist() == [1, *[0] * 18, 2]
    assert model.n_scored < 20 * 20


@pytest.mark.parametrize("kernel", [add_harmonics, add_harmonics.py_func])
def test_harmonics_of_any_ratio(kernel):
    phases, out = np.random.default_rng(0).normal(size=(4, 2)), np.zeros((4, 14))
    edges = make_edges([(0, 1), (1, 0)], np.array([2, 7]))
    kernel(np.exp(1j * phases), edges, 3, 0.5, out)
    np.testing.assert_allclose(differences(phases, edges)[:, 0], phases @ [7, -2])
    expected = harmonics(differences(phases, edges), 3).reshape(4, -1) / 2
    np.testing.assert_allclose(out[:, 1:-1], expected, atol=1e-12)
