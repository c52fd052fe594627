import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from mne_dcm import CrossSpectralDCM, DCMFeatures, PhaseCoupling, PhaseDCM
from mne_dcm.batch import features
from mne_dcm.estimators.base import BaseDCM
from mne_dcm.simulation import simulate_oscillators
from validation import learning

MODEL = PhaseDCM(connections=["A -> B"], phase="given")
LABELS = np.arange(8) % 2


@pytest.fixture(scope="module")
def recordings():
    return [
        simulate_oscillators(
            {"A": 6.0, "B": 6.3}, sin={"A -> B": 0.4 + 0.5 * label}, diffusion=0.2,
            sfreq=50.0, output="phase", random_state=seed,
        )
        for seed, label in enumerate(LABELS)
    ]  # fmt: skip


@pytest.fixture(autouse=True)
def fitted(monkeypatch):
    """The list of the estimators that have been fitted, from an empty memory."""
    calls, fit_features = [], BaseDCM.fit_features

    def counted(self, data):
        calls.append(self)
        return fit_features(self, data)

    features._remembered.clear()
    monkeypatch.setattr(BaseDCM, "fit_features", counted)
    return calls


def test_a_classifier_needs_one_fit_of_each_recording(recordings, fitted):
    transformer = DCMFeatures(MODEL, parameters="A -> B")
    pipeline = make_pipeline(transformer, StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, recordings, LABELS, cv=4).mean() == 1
    assert len(fitted) == len(recordings)
    assert not hasattr(MODEL, "posterior_")


def test_columns_are_those_of_each_recordings_own_fit(network):
    model = CrossSpectralDCM(backward=["B -> A"], modulations={"on": ["B -> A"]})
    transformer = DCMFeatures(model).set_output(transform="pandas")
    row = transformer.fit_transform([network]).iloc[0]
    means = clone(model).fit(network).summary().set_index("name")["mean"]
    assert row["backward: B -> A"] == pytest.approx(np.log(means["backward: B -> A"]))
    assert row["backward: B -> A [on]"] == pytest.approx(means["backward: B -> A [on]"])
    assert "gain: A" in means
    assert "gain: A" not in transformer.get_feature_names_out()


def test_neither_training_set_nor_workers_change_a_row(recordings):
    first = DCMFeatures(MODEL).fit(recordings[:2], [0, 1])
    expected = pickle.loads(pickle.dumps(first)).transform(recordings[4:])
    features._remembered.clear()
    with joblib.parallel_config("threading"):
        other = DCMFeatures(MODEL, n_jobs=2).fit_transform(recordings[::-1])
    assert_array_equal(other[3::-1], expected)


def test_changed_data_files_and_settings_are_fitted_anew(recordings, fitted, tmp_path):
    path, scale = tmp_path / "a-epo.fif", [1.0]
    step = FunctionTransformer(
        lambda X: X.apply_function(lambda x: x + scale[0], "all")
    )
    transformer, rows = DCMFeatures(make_pipeline(step, MODEL)), []
    for recording in recordings[:2]:
        recording.save(path, overwrite=True)
        rows.append(transformer.fit_transform([path, str(path)]))
    assert len(fitted) == 2
    assert not np.allclose(*rows)
    scale[0] = 2.0
    transformer.transform([path])
    transformer.set_params(model__phasedcm__n_sin=2).fit([path])
    assert len(fitted) == 4


def test_terms_that_a_fit_dropped_are_still_estimated(recordings):
    names = ["sin1: B -> A", "sin1: A -> B"]
    transformer = DCMFeatures(PhaseCoupling(phase="given"), parameters=names)
    values = transformer.set_output(transform="pandas").fit_transform(recordings[:1])
    values = values[names].to_numpy()[0]
    assert_allclose(values, [0, 0.4], atol=0.15)
    assert values[0] != 0


def test_spectral_modes_come_from_the_training_recordings(fitted):
    studies = [learning.STUDIES["Induced responses"](seed, True) for seed in range(3)]
    epochs, model = (
        [study[0] for study in studies],
        studies[0][1].set_params(n_starts=1),
    )
    transformer = DCMFeatures(model).fit(epochs[:2])
    modes = transformer.model_.modes.copy()
    assert transformer.transform(epochs[2:]).shape[0] == 1
    assert model.modes is None
    assert not np.allclose(fitted[0].modes_, modes)
    for fit in fitted[2:]:
        assert_array_equal(fit.modes_, modes)


def test_warnings_are_passed_on_even_from_memory(recordings):
    transformer = DCMFeatures(clone(MODEL).set_params(max_iter=1))
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="fits have warnings.*recording 'b'"):
            transformer.fit({"b": recordings[1]})


def test_bad_input(recordings):
    with pytest.raises(NotFittedError):
        DCMFeatures(MODEL).transform(recordings)
    with pytest.raises(TypeError, match="must be a list or a dict"):
        DCMFeatures(MODEL).fit(recordings[0])
    with pytest.raises(TypeError, match="model must be an estimator"):
        DCMFeatures(StandardScaler()).fit(recordings)
    with pytest.raises(ValueError, match="no recordings"):
        DCMFeatures(MODEL).fit([])
    with pytest.raises(ValueError, match="Did you mean 'frequency'"):
        DCMFeatures(MODEL, parameters="frequenzy").fit(recordings[:1])
    alone = recordings[1].copy().pick("A")
    with pytest.raises(ValueError, match="recording 1 failed.*'B'"):
        DCMFeatures(MODEL).fit([recordings[0], alone])
    with pytest.raises(ValueError, match=r"recording 1 differs in \['B'\]"):
        DCMFeatures(PhaseDCM(phase="given")).fit([alone, recordings[0]])
