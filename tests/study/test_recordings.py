import os
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm import read_spm_meeg
from mne_dcm.study.files import find_files
from mne_dcm.study.recording import Preparation, Recording
from mne_dcm.study.text import StudyError


@pytest.fixture
def find(tmp_path, section):
    def find_among(names, **settings):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        return {
            subject: {key: [path.name for path in runs] for key, runs in own.items()}
            for subject, own in find_files(section(**settings))[0].items()
        }

    return find_among


@pytest.fixture
def load(section):
    def load_subject(**settings):
        files = next(iter(find_files(section(**settings))[0].values()))
        return Recording(files, Preparation.read(section(**settings)))()

    return load_subject


def make_raw(seed=0, bads=()):
    info = mne.create_info(["EEG Cz", "EEG Pz", "EEG Oz", "ECG"], 100.0, "eeg")
    info["bads"] = list(bads)
    data = 1e-5 * np.random.default_rng(seed).standard_normal((4, 1000))
    return mne.io.RawArray(data, info, first_samp=250)


def test_patterns_give_subjects_conditions_and_runs(find):
    names = ["[a]/s10/s10_r1.x", "[a]/s2/s2_r10.x", "[a]/s2/s2_r9.x", "[a]/s2/s3_r1.x"]
    patterns = {"rest": "[a]\\{subject}\\{subject}_r{run}.x", "task": "{subject}.y"}
    found = find([*names, "s2.y", "._s2.y", "s4.y"], files=patterns, exclude="s4")
    assert list(found.items()) == [
        ("s2", {"rest": ["s2_r9.x", "s2_r10.x"], "task": ["s2.y"]}),
        ("s10", {"rest": ["s10_r1.x"], "task": []}),
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"files": "*.x"}, "must hold {subject}"),
        ({"files": "{subject}_{task}.x"}, "other wildcards"),
        ({"files": "{subject}.z"}, "No file matches"),
        ({"files": "{subject}_*.x"}, "could be 'a_rest' or 'a'"),
        ({"files": "{subject}_rest_*.x"}, "has both a_rest_1.x and a_rest_2.x"),
        ({"files": {"a": "{subject}_1.x", "b": "{subject}_1.x"}}, "matches both"),
        ({"files": "new\tasks/{subject}.x"}, "backslash"),
        ({"files": "{subject}.x", "exclude": ["b"]}, "Unknown subject 'b'"),
        ({"files": "{subject}.x", "task": "rest"}, "only with bids"),
        ({}, "Give either"),
    ],
)
def test_unclear_patterns_are_refused(find, settings, message):
    with pytest.raises(StudyError, match=message):
        find(["a_rest_1.x", "a_rest_2.x"], **settings)


def test_bids_derivatives(find, monkeypatch):
    pytest.importorskip("mne_bids")
    names = [
        f"d/sub-{subject}/ses-{session}/eeg/sub-{subject}_ses-{session}_task-x_{end}.fif"
        for subject in ("01", "average")
        for session in ("pre", "post")
        for end in ("epo", "proc-ica_epo", "ave")
        + ("proc-clean_split-01_epo", "proc-clean_split-02_epo")
    ]
    assert find(names, bids="d", session=["pre", "post"]) == {
        "sub-01": {
            name: [f"sub-01_ses-{name}_task-x_proc-clean_split-01_epo.fif"]
            for name in ("pre", "post")
        }
    }
    averages = find([], bids="d", session="pre", suffix="ave")
    assert averages == {"sub-01": {"": ["sub-01_ses-pre_task-x_ave.fif"]}}
    with pytest.raises(StudyError, match=r"session: The files have \['post', 'pre'\]"):
        find([], bids="d")
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    with pytest.raises(StudyError, match=r"mne-dcm\[bids\]"):
        find([], bids="d")


def test_continuous_files_become_conditions_without_flats_or_joins(tmp_path, load):
    rest, task = make_raw(0), make_raw(1, bads=["EEG Oz"])
    rest[:3, 900:] = 0.0
    task.set_annotations(mne.Annotations(3.0, 0.0, "New Segment/"))
    for name, raw in (("rest", rest), ("task", task)):
        raw.save(tmp_path / f"a_{name}_raw.fif", fmt="double")
    epochs = load(
        files={name: f"{{subject}}_{name}_raw.fif" for name in ("rest", "task")},
        drop_channels="ECG",
        strip_prefix="EEG ",
        reference="average",
        epoch_length=2,
    )
    assert (epochs.ch_names, epochs.info["bads"]) == (["Cz", "Pz", "Oz"], ["Oz"])
    for name, raw, starts in (
        ("rest", rest, [0, 200, 400, 600]),
        ("task", task, [0, 300, 500, 700]),
    ):
        half = (raw.get_data()[0] - raw.get_data()[1]) / 2
        expected = [half[start : start + 200] for start in starts]
        assert_allclose(epochs[name].get_data("Cz")[:, 0], expected, atol=1e-15)


def test_events_keep_their_names_where_files_code_them_differently(tmp_path, load):
    raw, events = make_raw(), [[300, 0, 1], [500, 0, 2], [700, 0, 3]]
    parts = {
        name: mne.Epochs(raw, events, codes, 0, 1, None, preload=True)
        for name, codes in (
            ("off", {"odd": 1, "even": 2, "other": 3}),
            ("on", {"odd": 2, "even": 1}),
        )
    }
    for name, part in parts.items():
        part.save(tmp_path / f"a_{name}-epo.fif", fmt="double")
    files = {name: f"{{subject}}_{name}-epo.fif" for name in parts}
    epochs = load(files=files, conditions=["odd", "even"])
    assert set(epochs.event_id) == {"off/odd", "off/even", "on/odd", "on/even"}
    for name in epochs.event_id:
        drug, tone = name.split("/")
        assert_allclose(epochs[name].get_data(), parts[drug][tone].get_data())
    with pytest.raises(ValueError, match="also names another file's condition"):
        load(files={"odd": files["off"], "even": files["on"]})
    with pytest.raises(ValueError, match="epoch_length does not apply"):
        load(files=files, epoch_length=1)


def test_epochs_around_annotations(tmp_path, load):
    raw = make_raw()
    raw.set_annotations(mne.Annotations([2, 4, 6], 0, ["go", "stop", "go"]))
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    epochs = load(files="{subject}_raw.fif", conditions="go", epoch_window=[-0.5, 1])
    expected = [raw.get_data()[:, start : start + 151] for start in (150, 550)]
    assert_allclose(epochs["go"].get_data(), expected)
    assert len(epochs) == 2


def test_runs_of_averages_are_weighted_by_their_trials(tmp_path, load):
    info = mne.create_info(["Cz"], 100.0, "eeg")
    for run, nave in ((1, 10), (2, 30)):
        averages = [
            mne.EvokedArray([[1.0, 1, 1 + run]], info, -0.01, name, nave)
            for name in ("odd", "difference")
        ]
        mne.write_evokeds(tmp_path / f"a_{run}-ave.fif", averages)
    found = load(
        files="{subject}_{run}-ave.fif", conditions="odd", baseline=["none", 0]
    )
    assert (list(found), found["odd"].nave) == (["odd"], 40)
    assert_allclose(found["odd"].data, [[0, 0, 1.75]])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_real_files_of_spm(real, load):
    folder = Path(os.environ[real.VARIABLE]) / "mmn_ketamine"
    found = load(files=f"{folder}/gm_meeg_{{subject}}.mat", conditions=["S36P", "D36P"])
    direct = {one.comment: one for one in read_spm_meeg(folder / "gm_meeg_all.mat")}
    assert list(found) == ["S36P", "D36P"]
    assert_allclose(found["D36P"].data, direct["D36P"].data)
