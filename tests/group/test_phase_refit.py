"""Models that are nested in a PhaseDCM, against fits of those models."""

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from mne_dcm import PhaseDCM, read_dcm, reduce_model, search_models
from mne_dcm.simulation import simulate_oscillators
from validation.group.reduction import reduce_and_refit

EFFECT = {"task": ["A -> B"]}


@pytest.fixture(scope="module")
def nested():
    # One of the benchmark's draws in which the correction hides the real effect.
    with pytest.warns(RuntimeWarning, match="poor fit"):  # That without A -> B.
        return reduce_and_refit("phase", 3)


def test_an_effect_that_the_correction_hides_is_refitted(nested):
    model, truth = nested["real effect"]
    assert truth < -3
    assert (model.refitted_, model.reliable_) == (True, True)
    assert model.log_bayes_factor_ == pytest.approx(truth, abs=0.3)
    for part in ("real connection", "idle connection", "idle effect"):
        assert (nested[part][0].refitted_, nested[part][0].reliable_) == (False, True)


def test_without_a_refit_it_warns(nested):
    full = nested["real effect"][0]._estimator
    with pytest.warns(RuntimeWarning, match="before the correction for the filter"):
        reduced = reduce_model(full, off=EFFECT, refit=False)
    assert reduced.log_bayes_factor_ > -3
    assert not reduced.reliable_
    with pytest.warns(RuntimeWarning, match="may be far off"):
        assert search_models(full, switches=["A -> B [task]"]).warnings_


def test_a_saved_fit_is_refitted_as_it_was_fitted(nested, tmp_path, data_folder):
    model = nested["real effect"][0]
    model._estimator.save(tmp_path / "full-dcm.h5")
    full = read_dcm(tmp_path / "full-dcm.h5")
    full.set_params(noise="observation", correct_filter=False, step=1, positive=True)
    again = reduce_model(full, off=EFFECT)
    assert again.log_bayes_factor_ == pytest.approx(model.log_bayes_factor_)
    assert_allclose(again.posterior_.mean, model.posterior_.mean)
    with pytest.raises(ValueError, match="files of version 1"):
        reduce_model(read_dcm(data_folder / "saved" / "v1-phase-dcm.h5"), refit=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"positive": True},
        {"noise": "observation"},
        {"correct_filter": False, "step": 0.2, "priors": {"memory": (0.2, 0)}},
    ],
)
def test_a_refit_is_the_fit_of_the_smaller_model(settings):
    epochs = simulate_oscillators(
        {"A": 6.0, "B": 6.2}, sin={"A -> B": 0.5}, diffusion=0.1, random_state=0
    )
    full = PhaseDCM(connections=["A <-> B"], fmin=3, fmax=10, **settings).fit(epochs)
    small = clone(full).set_params(connections=["A -> B"]).fit(epochs)
    refitted = reduce_model(full, off="B -> A", refit=True)
    assert refitted.free_energy_ == pytest.approx(small.free_energy_, abs=0.3)
    found, expected = refitted.posterior_.marginal(small.prior_.names), small.posterior_
    assert (abs(found.mean - expected.mean) <= 0.3 * expected.sd).all()
    assert_allclose(found.sd, expected.sd, rtol=0.1)
