"""Every estimator among subjects, in batches, and in scikit-learn's tools."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mne_dcm import PEB, fit_many, read_dcm


def with_doses(case, doses, categories=None):
    """Give the epochs a column, with one value for rest and one for the task."""
    epochs = case.epochs
    values = [doses[code - 1] for code in epochs.events[:, 2]]
    column = values if categories is None else pd.Categorical(values, categories)
    epochs.metadata = pd.DataFrame({"dose": column})
    return epochs


def test_subjects_are_matched_by_name_and_copies_are_named(case):
    other = case.make(verbose="error").fit(case.epochs[1:])
    fits = {"10": case.fit, "02": other, "sub-1": case.fit}
    design = pd.DataFrame({"subject": [1, 2, 10], "age": [20, 30, 70]})
    with pytest.warns(RuntimeWarning, match="subjects '10' and 'sub-1' have the same"):
        peb = PEB().fit(fits, design)
    assert_allclose(peb.design_["age"], [30, -10, -20])


def test_declared_categories_are_honoured_and_groups_check_them(dcm):
    declared = dcm.make(effect="dose").fit(with_doses(dcm, [20, 10], [20.0, 10.0, 5.0]))
    assert declared.design_.effects == ["dose=10"]
    assert declared.free_energy_ == pytest.approx(dcm.fit.free_energy_, abs=0.1)
    assert_allclose(declared.posterior_.mean, dcm.fit.posterior_.mean, atol=0.02)
    with pytest.warns(RuntimeWarning, match="No epoch has dose=0"):
        lacking = dcm.make(effect="dose").fit(with_doses(dcm, [20, 10], [0, 10, 20]))
    assert lacking.design_.effects == ["dose=10", "dose=20"]
    with pytest.raises(ValueError, match="against '20' in subject 0, but .* '0'"):
        PEB("dose=10").fit([declared, lacking])


@pytest.mark.parametrize("text", ["n/a", "3+"])
def test_text_among_numbers_is_refused(dcm, text):
    epochs = with_doses(dcm, ["1", "2"])
    epochs.metadata.iloc[0, 0] = text
    with pytest.raises(ValueError, match=f"'dose' .* text '{text[0]}"):
        dcm.make(effect="dose").fit(epochs)


def test_a_batch_isolates_its_models_and_resumes(case, tmp_path, monkeypatch):
    def spoil(epochs):
        epochs.apply_function(lambda x: 0 * x)
        return epochs

    epochs, model = case.epochs, case.make()
    models = {"spoilt": make_pipeline(FunctionTransformer(spoil), model), "own": model}
    for status in ("fitted", "skipped"):
        monkeypatch.setattr("mne_dcm.batch.digest._Hasher._process", status)
        with pytest.warns(RuntimeWarning, match="1 of 2 fits failed.*flat"):
            batch = fit_many(models, [epochs], out_dir=tmp_path)
        assert batch.summary()["status"].tolist() == ["failed", status]
    assert batch["own"][0].free_energy_ == case.fit.free_energy_


def test_scikit_learns_splits_requests_and_pipelines(case, tmp_path):
    epochs = case.epochs
    everything = np.arange(len(epochs))
    with sklearn.config_context(enable_metadata_routing=True):
        model = clone(case.make().set_fit_request(labels=True))
        assert model.get_metadata_routing().fit.requests["labels"] is True
        (fit,) = cross_validate(
            model, epochs, cv=[(everything, everything[:2])], error_score="raise",
            scoring=lambda fit, X: fit.free_energy_, return_estimator=True,
        )["estimator"]  # fmt: skip
        fit.save(tmp_path / "a-dcm.h5")
    case.assert_same(read_dcm(tmp_path / "a-dcm.h5"))
    predicted = make_pipeline(fit).predict(epochs)
    assert type(predicted) is type(fit.predict())
    if not isinstance(predicted, dict):
        assert_allclose(predicted.get_data(), fit.predict().get_data())
        with pytest.raises(ValueError, match="X is other data"):
            fit.predict(epochs[::-1])
