"""Sessions within subjects, and windows in time, against exact linear hierarchies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from mne_dcm import PEB, read_dcm
from mne_dcm.inference.hierarchy import Hierarchy
from mne_dcm.models.parameters import Parameter, ParameterTable
from validation.group.linear import linear_fit

NOISE = np.array([[0.05, 0.03], [0.03, 0.08]])
SESSIONS = pd.DataFrame({"drug": ["off", "on", "off", "on"]})


def solve(design, prior, noise, data):
    """Give the posterior and the evidence of a linear model with a prior mean of 0."""
    total = design @ prior @ design.T + noise
    gain = prior @ design.T @ np.linalg.inv(total)
    evidence = multivariate_normal(cov=total).logpdf(data)
    return gain @ data, prior - gain @ design @ prior, evidence


@pytest.fixture(scope="module")
def sessions():
    rng = np.random.default_rng(0)
    values = 0.3 * rng.standard_normal((6, 4, 2)) + 0.3 * rng.standard_normal((6, 1, 2))
    values[:, 1::2, 0] += 0.8
    return values, [[linear_fit(row, NOISE) for row in own] for own in values]


@pytest.mark.parametrize("chosen", [None, "p0"])
def test_groups_of_groups_match_the_exact_hierarchy(sessions, chosen):
    values, fits = sessions
    subjects = [PEB(chosen).fit(own, SESSIONS) for own in fits]
    group = PEB().fit(subjects, {"age": [20, 25, 31, 40, 44, 60]})
    # The columns are the means of p0 and p1, and then the drug's effects on them.
    columns = [0, 1, 2, 3] if chosen is None else [0, 2, 1]
    within = np.kron(subjects[0].design_, np.eye(2))[:, columns]
    variances = np.array([1.0, 1, 4, 4])[columns]
    between = within * (group._variance * variances) @ within.T
    noise = np.zeros((6, 8, 6, 8))
    for i, subject in enumerate(subjects):
        noise[i, :, i] = between + np.kron(
            np.eye(4), NOISE + np.diag(subject._variance)
        )
    n, age = len(group.parameter_names_), group.design_["age"].to_numpy()
    design = np.hstack([np.tile(within, (6, 1)), np.kron(age[:, None], within[:, :n])])
    prior = np.diag([*variances, *variances[:n] / age.var()])
    mean, cov, _ = solve(design, prior, noise.reshape(48, 48), values.ravel())
    shown = [*range(n), *range(len(columns), len(mean))]
    assert_allclose(group.posterior_.mean, mean[shown], atol=1e-9)
    assert_allclose(group.posterior_.cov, cov[np.ix_(shown, shown)], atol=1e-9)
    found = group.summary().set_index(["covariate", "name"])["probability"]
    assert found["mean", "drug=on | p0"] > 0.95


def test_choosing_effects_and_undoing_pruning(sessions, tmp_path):
    subjects = [PEB().fit(own, SESSIONS) for own in sessions[1]]
    for keys, names in [
        ("drug", ["drug=on | p0", "drug=on | p1"]),
        ("p1", ["mean | p1", "drug=on | p1"]),
        (["drug | p0", "mean | p1"], ["mean | p1", "drug=on | p0"]),
    ]:
        assert PEB(keys).fit(subjects).parameter_names_ == names
    subjects[0].prune().save(tmp_path / "peb-dcm.h5")
    pruned = PEB().fit([read_dcm(tmp_path / "peb-dcm.h5"), *subjects[1:]])
    assert_allclose(pruned.posterior_.mean, PEB().fit(subjects).posterior_.mean)
    with pytest.raises(ValueError, match="Unknown parameter"):
        PEB("dose").fit(subjects)
    with pytest.raises(TypeError, match="1 of the 2 fits are group models"):
        PEB().fit([subjects[0], sessions[1][1][0]])
    swapped = {"drug": pd.Categorical(SESSIONS["drug"], ["on", "off"])}
    with pytest.raises(ValueError, match="is measured against 'off' in subject 0"):
        PEB().fit([subjects[0], PEB().fit(sessions[1][1], swapped)])


def test_groups_of_groups_keep_physical_units(sessions):
    def group(scales):
        subjects = []
        for own, scale in zip(sessions[0], scales, strict=True):
            shift = np.log(0.01 / scale)
            rows = [Parameter(k, "A", unit="s", scale=scale, mean=shift) for k in "ab"]
            fits = [linear_fit(row + shift, NOISE, ParameterTable(rows)) for row in own]
            subjects.append(PEB().fit(fits, SESSIONS))
        return PEB("a").fit(subjects).summary()

    table = group([0.01] * 6)
    assert table["unit"].tolist() == ["s", "log ratio"]
    assert table["mean"][0] == pytest.approx(0.01 * np.exp(0.4), rel=0.25)
    assert_allclose(group([0.01, 0.05] * 3)["mean"], table["mean"], rtol=1e-5)


def windows_of(values, step=1.0):
    spans = [(k * step, k * step + 1) for k in range(len(values))]
    return [linear_fit(v, NOISE, window=w) for v, w in zip(values, spans, strict=True)]


def test_windows_match_the_exact_model_and_its_gradient():
    values = np.random.default_rng(0).standard_normal((20, 2)).cumsum(axis=0) / 5
    peb = PEB().fit(windows_of(values), {"time": np.arange(20)})
    slow, (own, wandering) = peb._first.slow, peb._variance.reshape(2, 2)
    noise = np.kron(np.eye(20), NOISE + np.diag(own))
    noise += np.kron(slow @ slow.T, np.diag(wandering))
    design = np.kron(peb.design_, np.eye(2))
    mean, cov, evidence = solve(design, peb.prior_.cov, noise, values.ravel())
    assert_allclose(peb.posterior_.mean, mean)
    assert_allclose(peb.posterior_.cov, cov, atol=1e-12)
    model, alone = peb._hierarchy(), sum(m.free_energy_ for m in peb._first.models)
    assert model.log_evidence + alone == pytest.approx(evidence)

    def evidence_at(step):
        variance, matrix = peb._variance * np.exp(-step), model.design[:, :2]
        return Hierarchy(
            peb._first.likelihoods, matrix, variance, None, slow
        ).log_evidence

    slopes = [(evidence_at(h) - evidence_at(-h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert_allclose(model.gradient(), slopes, atol=1e-6)


def test_wandering_is_not_taken_for_a_trend():
    rng, lags = np.random.default_rng(0), abs(np.arange(40)[:, None] - np.arange(40))
    root, found = 0.4 * np.linalg.cholesky(0.8**lags), {True: [], False: []}
    for _ in range(20):
        values = root @ rng.standard_normal((40, 2))
        values += rng.multivariate_normal([0, 0], NOISE, 40)
        plain = [linear_fit(row, NOISE) for row in values]
        for is_serial, fits in (True, windows_of(values)), (False, plain):
            table = PEB().fit(fits, {"time": np.arange(40)}).summary()
            found[is_serial] += list(table["probability"][2:] > 0.95)
    assert np.mean(found[True]) <= 0.05 < np.mean(found[False])


def test_overlapping_windows_count_once():
    values, design = np.random.default_rng(0).standard_normal((21, 2)), np.arange(21)
    fits = windows_of(values, step=0.25)
    found, expected = PEB().fit(fits, design), PEB().fit(fits[::4], design[::4])
    assert found.subjects_ == [0, 4, 8, 12, 16, 20]
    assert_allclose(found.posterior_.cov, expected.posterior_.cov)
    with pytest.warns(RuntimeWarning, match="11 of 21 are used.*hold 6.% of the time"):
        PEB().fit(windows_of(values, step=0.8))
    with pytest.raises(ValueError, match="two windows that do not overlap"):
        PEB().fit(fits[:2])
    with pytest.raises(ValueError, match="several windows of one recording beside"):
        PEB().fit([*fits, linear_fit([0, 0], NOISE)])
    with pytest.raises(ValueError, match="are not independent"):
        found.leave_one_out("x0")
