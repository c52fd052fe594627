import numpy as np
import pytest

from mne_dcm import (
    CrossSpectralDCM,
    compare_models,
    read_dcm,
    reduce_model,
    search_models,
)
from mne_dcm.models.parameters import Parameter


def test_reduction_matches_spm(reference, make_fit):
    case = reference("peb")
    rows = [Parameter(f"p{i}", link="identity", variance=0.5) for i in range(5)]
    fit = make_fit(rows, case["means"][0], case["covs"][0], -58.0)
    found = reduce_model(fit, off=[f"p{i}" for i in np.flatnonzero(case["keep"] == 0)])
    assert found.free_energy_ + 58 == pytest.approx(case["reduced_change"], abs=1e-3)
    np.testing.assert_allclose(found.posterior_.mean, case["reduced_mean"], atol=1e-3)
    np.testing.assert_allclose(found.posterior_.cov, case["reduced_cov"], atol=1e-3)


def test_off_is_zero_for_a_strength_and_the_prior_mean_for_the_rest(make_fit):
    rows = [
        Parameter("sin", "A", "B", order=1, link="identity", mean=0.3),
        Parameter("sin", "B", "A", order=1, link="abs"),
        Parameter("frequency", "A", link="identity", mean=6.0),
        Parameter("tau", "A", scale=0.008),
        Parameter("input", "A", scale=64.0),
    ]
    fit = make_fit(rows, [0.5, -0.4, 6.2, 0.1, 0.2], np.full(5, 0.04))
    found = reduce_model(fit, off="all")
    assert found.summary()["mean"].tolist() == [0, 0, 6, 0.008, 0]
    assert not found.posterior_.cov.any()
    # The ratio of posterior to prior at the point where each parameter is held.
    held = np.array([0, 0, 6, 0, -np.log(10)])
    ratio = (held - fit.prior_.mean) ** 2 - (held - fit.posterior_.mean) ** 2 / 0.04
    assert found.log_bayes_factor_ == pytest.approx(np.sum(ratio - np.log(0.04)) / 2)


def test_removing_a_connection_is_not_fixing_it(network, full_fit):
    before = full_fit.posterior_.mean.copy()
    idle, needed = (reduce_model(full_fit, off=c) for c in ("A -> B", "B -> A"))
    assert idle.off_ == ["backward: A -> B", "delay: A -> B", "backward: A -> B [on]"]
    assert idle.summary().set_index("name").loc[idle.off_, "upper"].tolist() == [0] * 3
    refit = CrossSpectralDCM(
        backward=["B -> A"], modulations={"on": ["B -> A", "A -> A"]}
    ).fit(network)
    assert idle.free_energy_ == pytest.approx(refit.free_energy_, abs=3)
    assert needed.log_bayes_factor_ < -10
    fixed = reduce_model(full_fit, priors={"backward: A -> B": {"variance": 0}})
    assert fixed.summary().set_index("name").loc["backward: A -> B", "mean"] == 16
    assert fixed.free_energy_ < idle.free_energy_
    assert (
        compare_models({"idle": idle, "needed": needed, "fit": full_fit}).best_
        == "idle"
    )
    np.testing.assert_array_equal(full_fit.posterior_.mean, before)


@pytest.mark.parametrize(
    ("off", "same"),
    [
        (("A", "B"), "backward: A -> B"),
        ([["A", "B"]], "A->B"),
        ("A <-> B", "backward"),
        ("on", "effect"),
        ({"on": ["A -> B"]}, "backward: A -> B [on]"),
        ({"A -> B [on]"}, "backward: A -> B [on]"),
        ("A -> A", {"on": ("A", "A")}),
    ],
)
def test_ways_of_naming(full_fit, off, same):
    found = reduce_model(full_fit, off=off).off_
    assert found
    assert found == reduce_model(full_fit, off=same).off_


def test_two_steps_equal_one_also_after_saving(full_fit, tmp_path):
    priors = {"delay": {"variance": 0.01}}
    reduce_model(full_fit, off="A -> B", priors=priors).save(tmp_path / "a-dcm.h5")
    twice = reduce_model(read_dcm(tmp_path / "a-dcm.h5"), off="A -> A")
    once = reduce_model(full_fit, off=["A -> A", "A -> B"], priors=priors)
    assert twice.free_energy_ == pytest.approx(once.free_energy_)
    assert twice.summary().equals(once.summary())
    assert reduce_model(full_fit, off=[]).log_bayes_factor_ == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize(
    ("off", "error", "message"),
    [
        ("backwards", ValueError, "Did you mean 'backward'"),
        ("backward: A -> C", ValueError, "Did you mean 'backward: A -> B'"),
        ("A -> C", ValueError, "Unknown source 'C'"),
        ("B -> B [on]", ValueError, "no effect 'on' on 'B -> B'"),
        ({"of": ["A -> B"]}, ValueError, "Unknown effect 'of'"),
        (3, TypeError, "names or kinds"),
    ],
)
def test_bad_names(full_fit, off, error, message):
    with pytest.raises(error, match=message):
        reduce_model(full_fit, off=off)


def test_search_finds_the_simulated_network(full_fit, tmp_path):
    search_models(full_fit).save(tmp_path / "a-dcm.h5")
    result = read_dcm(tmp_path / "a-dcm.h5")
    table = result.summary()
    assert result.best_ == table.index[0] == "without A -> B, A -> A [on]"
    assert len(table) == 3 * 3 * 2
    best = reduce_model(full_fit, off=["A -> B", "A -> A"])
    assert result.get_model().free_energy_ == pytest.approx(best.free_energy_)
    assert table.loc["full", "log_evidence"] == pytest.approx(full_fit.free_energy_)
    presence = result.average().presence_
    assert presence["backward: B -> A [on]"] > 0.99
    assert presence["backward: A -> B"] < 0.5


def test_search_over_subjects_with_named_switches(make_fit):
    rows = [Parameter(name, link="identity") for name in "abc"]
    fits = [
        make_fit(rows, [1, 0, 0], [0.01] * 3),
        make_fit(rows[::-1], [0, 0, 1], [0.01] * 3),
    ]
    result = search_models(
        fits, switches={"first": "a", "rest": ["b", "c"]}, method="random"
    )
    assert result.best_ == "without rest"
    assert result.summary()["log_evidence"].iloc[0] == pytest.approx(4 * np.log(10))
    assert search_models(fits, switches=["a", "b"]).best_ == "without b"
    with pytest.raises(ValueError, match="nothing to switch off"):
        search_models(fits)
    with pytest.raises(TypeError, match="not numbers"):
        search_models([1.0, 2.0])
