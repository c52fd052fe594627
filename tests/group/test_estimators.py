"""From recordings to a group result, with the estimators of other features."""

import numpy as np
import pytest

from mne_dcm import (
    PEB,
    EvokedDCM,
    InducedDCM,
    PhaseCoupling,
    PhaseDCM,
    fit_many,
    read_dcm,
    reduce_model,
    search_models,
)
from mne_dcm.simulation import simulate_evoked, simulate_induced, simulate_oscillators
from validation.group.reduction import reduce_and_refit

LEVELS = np.array([1, 1.05, 0.95, 1, 1, 2, 2.05, 1.95, 2, 2])
DESIGN = {"strong": LEVELS > 1.5}


def _evoked(level, seed):
    effects = {"odd": {"A -> B": 0.5 * level}}
    return simulate_evoked(
        ["A", "B"],
        forward=["A -> B"],
        inputs="A",
        modulations=effects,
        random_state=seed,
    )


def _induced(level, seed):
    return simulate_induced(
        ["A", "B"],
        inputs={"A": [-1.5, 1, 2]},
        connections={"A -> B": 0.6 * level},
        random_state=seed,
    )


def _rhythms(level, seed):
    return simulate_oscillators(
        {"A": 6, "B": 6.5},
        sin={"A -> B": 0.25 * level},
        diffusion=0.3,
        random_state=seed,
    )


@pytest.mark.parametrize(
    ("simulate", "model", "planted"),
    [
        (
            _evoked,
            EvokedDCM(
                forward=["A -> B"],
                inputs="A",
                modulations={"odd": ["A -> B"]},
                n_starts=1,
            ),
            "forward: A -> B [odd]",
        ),
        (
            _induced,
            InducedDCM(connections=["A -> B"], inputs="A", n_modes=1, n_starts=1),
            "within_frequency (mode 1): A -> B",
        ),
        (_rhythms, PhaseDCM(connections=["A <-> B"], fmin=3, fmax=10), "sin1: A -> B"),
        (_rhythms, PhaseCoupling(bands={"A": (3, 10), "B": (3, 10)}), "sin1: A -> B"),
    ],
)
def test_a_planted_difference_is_found(simulate, model, planted, tmp_path):
    recordings = [simulate(level, seed) for seed, level in enumerate(LEVELS)]
    fits = list(fit_many(model, recordings, out_dir=tmp_path, verbose="error")[0])
    again = fit_many(model, recordings[:1], out_dir=tmp_path, verbose="error")
    assert again.summary()["status"].tolist() == ["skipped"]
    search = search_models(fits, switches=[planted], method="random", verbose="error")
    assert search.best_ == "full" or "may be far off" in search.warnings_[0]
    table = PEB(verbose="error").fit(fits, DESIGN).summary()
    found = table.query("covariate != 'mean' and probability > 0.95")
    assert found["name"].tolist() == [planted]
    assert found["mean"].item() > 0


def test_couplings_that_only_some_subjects_select_are_estimated_in_all():
    model = PhaseCoupling(bands={"A": (3, 10), "B": (3, 10)}, verbose="error")
    recordings = [_rhythms(2 * (seed > 2), seed) for seed in range(6)]
    fits = fit_many(model, recordings, verbose="error")[0]
    assert [fit.orders_[0, 1] for fit in fits] == [0, 0, 0, 1, 1, 1]
    effects = PEB("A -> B").fit(fits, {"strong": np.arange(6) > 2}).effects_
    assert effects.loc["strong=True", "sin1: A -> B"] == pytest.approx(0.5, abs=0.1)


@pytest.fixture(scope="module")
def nested():
    return reduce_and_refit("induced", 0)


def test_a_reduction_that_would_mislead_is_refitted_and_a_sound_one_is_not(nested):
    for part, is_refitted in (("real connection", True), ("idle connection", False)):
        model, truth = nested[part]
        assert (model.refitted_, model.reliable_) == (is_refitted, True)
        assert model.log_bayes_factor_ == pytest.approx(truth, abs=1)
    real, truth = nested["real connection"]
    assert truth < -30
    assert not real.summary().query("source == 'A' and target == 'B'")["mean"].any()


def test_without_a_refit_it_warns(nested):
    full = nested["real connection"][0]._estimator
    with pytest.warns(RuntimeWarning, match="may be far off"):
        reduced = reduce_model(full, off="A -> B", refit=False)
    assert reduced.log_bayes_factor_ > -3
    assert not reduced.reliable_
    with pytest.warns(RuntimeWarning, match="'without A -> B'.*may be far off"):
        assert search_models(full, switches=["A -> B"]).warnings_


def test_a_saved_reduction_can_be_refitted_and_a_first_format_fit_cannot(
    nested, tmp_path, data_folder
):
    model, truth = nested["idle effect"]
    model.save(tmp_path / "reduced-dcm.h5")
    again = reduce_model(read_dcm(tmp_path / "reduced-dcm.h5"), refit=True)
    assert again.refitted_
    assert again.log_bayes_factor_ == pytest.approx(truth, abs=0.3)
    old = read_dcm(data_folder / "saved" / "v1-induced-dcm.h5")
    with pytest.raises(ValueError, match="files of version 1"):
        reduce_model(old, refit=True)
