"""A DCM from outside the package, in batches and groups."""

import re
import runpy
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from mne_dcm import PEB, compare_models, fit_many, read_dcm
from mne_dcm._saveable import SAVEABLE
from mne_dcm.extending import explains_keywords

EXAMPLE = Path(__file__).with_name("lagged_dcm.py")
STRENGTHS = [0.2, 0.2, 0.2, 0.6, 0.6, 0.6]


@pytest.fixture
def lagged():
    """Define the class as a script does: no worker can import it."""
    yield runpy.run_path(str(EXAMPLE))["LaggedDCM"]
    SAVEABLE.pop("LaggedDCM", None)


@pytest.fixture(scope="module")
def recordings():
    rng, info = np.random.default_rng(0), mne.create_info(["A", "B"], 100.0, "eeg")
    made = []
    for strength in STRENGTHS:
        a, b = lfilter([1], [1, -0.5], rng.standard_normal((2, 10, 200)))
        b += lfilter([0, strength], [1, -0.5], a)
        made.append(mne.EpochsArray(1e-6 * np.stack([a, b], 1), info, verbose=False))
    return made


def test_the_example_uses_public_names_only():
    text = EXAMPLE.read_text()
    modules = set(re.findall(r"from (mne_dcm\S*) import", text))
    assert modules == {"mne_dcm", "mne_dcm.inference"}
    assert set(re.findall(r"\.(_\w+)", text)) == {"_weights"}  # Its own.


def test_batches_comparison_and_peb(lagged, recordings, tmp_path):
    models = {"true": lagged("A -> B"), "reversed": lagged("B -> A")}
    first = fit_many(models, recordings[:4], out_dir=tmp_path, n_jobs=2, verbose=False)
    assert first.summary()["status"].tolist() == ["fitted"] * 8
    batch = fit_many(models, recordings, out_dir=tmp_path, n_jobs=2, verbose=False)
    assert batch.summary()["status"].tolist() == ["skipped"] * 8 + ["fitted"] * 4
    found = [fit.get_connectivity().get_data("dense")[0, 1] for fit in batch["true"]]
    np.testing.assert_allclose(found, STRENGTHS, atol=0.06)
    assert compare_models(batch).best_ == "true"
    peb = PEB().fit(batch["true"], pd.DataFrame({"strength": STRENGTHS}))
    assert peb.parameter_names_ == ["coupling: A -> B"]
    assert peb.effects_.loc["strength"].item() == pytest.approx(1, abs=0.2)
    assert len(batch["true"][0].add_to_report(mne.Report(verbose=False))) >= 3


def test_a_file_is_read_only_once_its_class_is_defined(lagged, recordings, tmp_path):
    fit = lagged("A -> B", verbose=False).fit(recordings[0])
    fit.save(tmp_path / "a-dcm.h5")
    pd.testing.assert_frame_equal(
        read_dcm(tmp_path / "a-dcm.h5").summary(), fit.summary()
    )
    del SAVEABLE["LaggedDCM"]
    with pytest.raises(ValueError, match="'LaggedDCM' is not defined. Import"):
        read_dcm(tmp_path / "a-dcm.h5")
    with pytest.raises(TypeError, match="Decorate LaggedDCM"):
        fit_many(lagged(), recordings, out_dir=tmp_path)


def test_features_are_not_shared_unless_declared(lagged, recordings):
    lagged.feature_params = None
    models = [lagged(picks=["A"]), lagged(picks=["B"])]
    batch = fit_many(models, recordings[:1], verbose=False)
    assert [fits[0].source_names_ for fits in batch.values()] == [["A"], ["B"]]


def test_a_fit_of_its_own_says_where_a_keyword_belongs(lagged, recordings):
    class Documented(lagged):
        @explains_keywords
        def fit(self, X, y=None):
            return super().fit(X, y)

    model = Documented(verbose=False)
    assert model.fit(recordings[0]).design_.effects == []
    with pytest.raises(TypeError, match="'picks'. Give it to the constructor"):
        model.fit(recordings[0], picks="A")
    with pytest.raises(TypeError, match="no argument 'pick'.$"):
        model.fit(recordings[0], pick="A")
