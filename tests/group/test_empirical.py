"""Empirical priors against closed forms, and what groups make of fits under them."""

import pickle
from dataclasses import dataclass, replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import mne_dcm
from mne_dcm import PEB, CrossSpectralDCM, EmpiricalPriors, compare_models, fit_many
from mne_dcm.estimators.base import BaseDCM
from mne_dcm.features.base import Features
from mne_dcm.inputs import Conditions
from mne_dcm.models.parameters import Likeness, Parameter, ParameterTable
from mne_dcm.simulation import simulate_network
from validation.group.linear import linear_fit, linear_table

NOISE = np.array([[0.2, 0.1, 0.0], [0.1, 0.3, -0.1], [0.0, -0.1, 0.1]])
KEPT = 16 / 17


@dataclass(frozen=True, kw_only=True)
class Observed(Features):
    values: np.ndarray


class Linear(BaseDCM):
    """A user's DCM that observes its parameters, and so is solved exactly."""

    coupling_matrices = plot_fit = None

    def __init__(self, *, table=None, priors=None, verbose=False):
        self.table, self.priors, self.verbose = table, priors, verbose

    def compute_features(self, X, y, *, labels, src):
        conditions = Conditions.from_names(["all"])
        return Observed(source_names=[], conditions=conditions, values=X)

    def invert(self, features):
        table = (self.table or linear_table(3)).with_priors(self.priors)
        found = vars(linear_fit(features.values, NOISE, table))
        vars(self).update(found, explained_variance_=1.0, n_iter_=1)


@pytest.fixture(scope="module")
def values():
    return 0.5 + 0.5 * np.random.default_rng(0).standard_normal((8, 3))


@pytest.fixture(scope="module")
def fits(values):
    return [Linear().fit(row) for row in values]


@pytest.fixture(scope="module")
def refits(values, fits):
    model = Linear(priors=PEB().fit(fits))
    return [clone(model).fit(row) for row in values]


def test_a_fit_gives_the_conditional_of_two_like_recordings(values, fits):
    prior = Linear(priors=fits[0]).fit(values[1]).prior_
    gain = KEPT * np.linalg.inv(np.eye(3) + NOISE)
    assert_allclose(prior.mean, gain @ values[0])
    assert_allclose(prior.cov, np.eye(3) - KEPT * gain, atol=1e-12)


def test_scales_are_converted(values, fits):
    rows = [
        Parameter(f"p{k}", link="identity", scale=2, variance=1 / 4) for k in range(3)
    ]
    prior = Linear(table=ParameterTable(rows), priors=fits[0]).fit(values[1]).prior_
    expected = Linear(priors=fits[0]).fit(values[1]).prior_
    assert_allclose(2 * prior.mean, expected.mean)
    assert_allclose(4 * prior.cov, expected.cov, atol=1e-12)


def test_choosing_and_stating_priors(values, fits):
    whole = Linear(priors=fits[0]).fit(values[1]).prior_
    priors = [EmpiricalPriors(fits[0], parameters=["p0", "p1"]), {"p1": (2.0, 0)}]
    prior = Linear(priors=priors).fit(values[1]).prior_
    assert_allclose(prior.mean, [whole.mean[0], 2, 0])
    assert_allclose(prior.cov, np.diag([whole.cov[0, 0], 0, 1]))
    loose = EmpiricalPriors(fits[0], between_variance=1e9)
    assert_allclose(
        Linear(priors=loose).fit(values[1]).prior_.cov, np.eye(3), atol=1e-8
    )
    fixed = Linear(priors={"p2": (1.0, 0)}).fit(values[0])
    with pytest.warns(RuntimeWarning, match=r"other priors of \['p2'\]"):
        assert Linear(priors=fixed).fit(values[1]).prior_.sd[2] == 1


@pytest.mark.parametrize("is_earlier_alike", [False, True])
@pytest.mark.parametrize("tied", [[0, 0, 2], [0, 1, 2]], ids=["tie", "mirror"])
def test_ties_and_mirrors_are_kept(values, tied, is_earlier_alike):
    likeness = Likeness(np.array(tied), np.array([0, 0, 2]), np.ones(3))
    table = ParameterTable(linear_table(3), likeness)
    first = Linear(table=table if is_earlier_alike else None)
    earlier = [clone(first).fit(row) for row in values[:4]]
    gap = table.prior().contrast([1, -1, 0]).sd
    for source in earlier[0], PEB().fit(earlier):
        fit = Linear(table=table, priors=source).fit(values[4])
        assert fit.parameters_.likeness is likeness
        assert fit.prior_.contrast([1, -1, 0]).sd <= gap + 1e-7
        assert fit.prior_.sd.max() < 0.7
        # Its prior is singular or correlated, and a group divides it out all the same.
        *others, plain = (Linear(table=table).fit(row) for row in values[:5])
        found, expected = (PEB().fit([*others, last]) for last in (fit, plain))
        assert_allclose(found.posterior_.mean, expected.posterior_.mean, atol=1e-6)


def test_a_member_gets_the_prediction_of_the_others_whatever_the_design(values, fits):
    others = PEB().fit(fits[1:])
    between = np.diag(others.between_sd_**2)
    precision = np.linalg.inv(between + NOISE)
    cov = np.linalg.inv(np.eye(3) + 7 * precision)
    for group in others, PEB().fit(fits), PEB().fit(fits, {"x": values[:, 0]}).prune():
        prior = Linear(priors=group).fit(values[0]).prior_
        assert_allclose(prior.mean, cov @ precision @ values[1:].sum(axis=0))
        assert_allclose(prior.cov, cov + between, atol=1e-9)


def test_a_group_of_refits_counts_nothing_twice(fits, refits):
    design = {"x": np.arange(8)}
    expected = PEB().fit(fits, design)
    for again in refits, expected.update_subjects().values():
        found = PEB().fit(again, design)
        assert_allclose(found.prior_.cov, expected.prior_.cov)
        assert_allclose(found.posterior_.mean, expected.posterior_.mean, atol=1e-8)
        assert_allclose(found.posterior_.cov, expected.posterior_.cov, atol=1e-8)
        assert found.free_energy_ == pytest.approx(expected.free_energy_)


def test_summaries_and_reductions_still_test_against_zero(values, fits):
    fit = Linear(priors=fits[0]).fit(values[1])
    above = fit.posterior_.contrast("p0").probability
    assert fit.summary()["probability"][0] == pytest.approx(max(above, 1 - above))
    reduced = mne_dcm.reduce_model(fit, priors={"p0": (0, 0)})
    nested = Linear(priors=[fits[0], {"p0": (0, 0)}]).fit(values[1])
    assert reduced.free_energy_ == pytest.approx(nested.free_energy_)
    assert_allclose(reduced.parameters_.prior().cov, nested.prior_.cov, atol=1e-12)


def test_a_chain_of_fits_remembers_all_its_data(values, fits):
    second = Linear(priors=fits[0]).fit(values[1])
    third = Linear(priors=second).fit(values[2])
    assert (third.prior_.sd < Linear(priors=fits[1]).fit(values[2]).prior_.sd).all()
    with pytest.raises(ValueError, match="these same data"):
        Linear(priors=second).fit(values[0])


def test_comparisons_and_reliability_warn(values, fits, refits):
    with pytest.warns(RuntimeWarning, match="compares the priors as well"):
        compare_models({"plain": fits[0], "refit": refits[0]})
    compare_models({"one": refits[0], "other": refits[0]})
    with pytest.warns(RuntimeWarning, match="learned from one another"):
        compare_models({"one": refits, "other": refits})
    later = [Linear(priors=PEB().fit(fits)).fit(row + 0.1) for row in values[:3]]
    compare_models({"one": later, "other": later})
    with pytest.warns(RuntimeWarning, match="agree by construction"):
        mne_dcm.reliability(fits[:3], later)
    with pytest.warns(RuntimeWarning, match="can lower or raise the ICC"):
        mne_dcm.reliability(refits[:3], [Linear().fit(row + 1) for row in values[:3]])


def test_priors_from_unsettled_searches_warn(values):
    fits = [Linear().fit(row) for row in values[:4]]
    fits[0]._optima = replace(fits[0].rival_optima(), is_settled=False)
    assert not Linear(priors=PEB().fit(fits)).fit(values[4]).warnings_
    for source in fits[0], PEB().fit(fits[:2]):
        with pytest.warns(RuntimeWarning, match="searches that had not settled"):
            Linear(priors=source).fit(values[4])


def test_bad_priors(values, fits):
    other = ParameterTable(Parameter(name, link="identity") for name in "abc")
    for error, match, model in [
        (TypeError, "a dict by name or kind, a fit or a PEB", Linear(priors="tau")),
        (NotFittedError, "PEB is not fitted", Linear(priors=PEB())),
        (ValueError, "holds 2 fits", Linear(priors=fits[:2])),
        (
            ValueError,
            "no free neural parameter in",
            Linear(table=other, priors=fits[1]),
        ),
    ]:
        with pytest.raises(error, match=match):
            model.fit(values[7])
    with pytest.raises(ValueError, match="Did you mean 'p0'"):
        EmpiricalPriors(fits[0], parameters="P0")
    with pytest.raises(ValueError, match="chooses no free neural"):
        EmpiricalPriors(fits[0], parameters="effect")


@pytest.fixture(scope="module")
def study():
    data = [simulate_network(["A"], n_epochs=20, random_state=s) for s in range(3)]
    return data, PEB().fit(fit_many(CrossSpectralDCM(n_starts=1), data)[0])


def test_data_are_known_under_other_features_and_in_part(study):
    data, group = study
    refit = CrossSpectralDCM(priors=group, fmax=30, n_starts=1).fit(data[0][::2])
    assert len(refit._borrowed.origins) == 2
    model = CrossSpectralDCM(n_starts=1)
    half = clone(model).fit(data[0][::2])
    with pytest.warns(RuntimeWarning, match="shares some of these data"):
        clone(model).set_params(priors=half).fit(data[0])
    assert not clone(model).set_params(priors=half).fit(data[0][1::2]).warnings_
    raw = mne.io.RawArray(np.hstack(data[0].get_data()), data[0].info)
    for X, middle in (data[0], 1.0), (raw, 20.0):
        early = clone(model).set_params(tmax=middle).fit(X)
        assert not clone(model).set_params(priors=early, tmin=middle).fit(X).warnings_
    with pytest.warns(RuntimeWarning, match="shares some of these data"):
        clone(model).set_params(priors=early).fit(raw.copy().crop(10.3))


def test_copies_files_and_batches(study, tmp_path):
    data, group = study
    model = CrossSpectralDCM(priors=[group, {"h_e": (4.0, 0)}], n_starts=1)
    fit = clone(pickle.loads(pickle.dumps(model))).fit(data[0])
    first = fit_many(model, data, out_dir=tmp_path)
    assert_array_equal(first[0][0].posterior_.mean, fit.posterior_.mean)
    assert isinstance(first[0][0].priors[0], EmpiricalPriors)
    again = clone(first[0][0]).fit(data[1])
    assert_allclose(again.prior_.mean, first[0][1].prior_.mean)
    PEB(missing="skip").fit(first[0])

    group.save(tmp_path / "peb-dcm.h5")
    model.priors[0] = mne_dcm.read_dcm(tmp_path / "peb-dcm.h5")
    assert set(fit_many(model, data, out_dir=tmp_path).summary().status) == {"skipped"}
    model.priors[0] = PEB().fit(group._first.models[:2])
    assert set(fit_many(model, data, out_dir=tmp_path).summary().status) == {"fitted"}
