import copy
import functools
import gc
import os
import threading
import weakref

import joblib
import mne
import numpy as np
import pandas as pd
import pytest
from mne.time_frequency import csd_fourier
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mne_dcm import PEB, CrossSpectralDCM, EvokedDCM, compare_models, fit_many, read_dcm
from mne_dcm.batch.backends import run_tasks
from mne_dcm.batch.digest import digest
from mne_dcm.simulation import simulate_evoked
from validation.batch import count_identical, kill_midway, local_cluster

MODELS = {
    "true": CrossSpectralDCM(backward=["B -> A"], n_starts=2),
    "A -> B": CrossSpectralDCM(backward=["A -> B"], n_starts=2),
}


@pytest.fixture(scope="module")
def parts(network):
    return {f"sub-{i}": network["baseline"][20 * i : 20 * i + 20] for i in range(3)}


@pytest.fixture(scope="module")
def paths(parts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    for name, epochs in parts.items():
        epochs.save(folder / f"{name}-epo.fif", fmt="double", verbose=False)
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def serial(paths):
    return fit_many(MODELS, paths, verbose=False)


def _statuses(*args, **options):
    return "".join(s[0] for s in fit_many(*args, **options).summary()["status"])


def test_results_equal_single_fits_and_feed_the_group_tools(paths, serial):
    alone = CrossSpectralDCM(backward=["B -> A"], n_starts=2).fit(
        mne.read_epochs(paths[1])
    )
    fits = serial["true"]
    assert fits[1].free_energy_ == fits["sub-1"].free_energy_ == alone.free_energy_
    assert list(fits.values()) == [fit for _, fit in fits.items()] == list(fits)
    assert fits[1:].names == ["sub-1", "sub-2"]
    assert not hasattr(MODELS["true"], "posterior_")
    assert compare_models(serial, method="random").best_ == "true"
    design = pd.DataFrame(
        {"age": [30, 20, 50, 1]}, ["sub-1", "sub-0", "sub-2", "other"]
    )
    assert PEB().fit(fits, design).design_["age"].argsort().tolist() == [0, 1, 2]
    assert "6 fitted" in repr(serial)
    for holder, key in ((serial, "tru"), (fits, "sub-9")):
        with pytest.raises(KeyError, match="Did you mean"):
            holder[key]


def test_features_are_computed_once_for_the_models_that_share_them(parts, monkeypatch):
    calls, compute = [], CrossSpectralDCM.compute_features

    def counted(self, *args, **options):
        calls.append(self.fmax)
        return compute(self, *args, **options)

    monkeypatch.setattr(CrossSpectralDCM, "compute_features", counted)
    models = MODELS | {"narrow": CrossSpectralDCM(fmax=30, n_starts=1)}
    result = fit_many(models, {5: lambda: parts["sub-0"]})
    assert calls == [48, 30]
    assert result["narrow"][5].freqs_.max() <= 30


def test_a_rerun_skips_only_what_matches(parts, tmp_path):
    run = functools.partial(_statuses, out_dir=tmp_path / "new" / "folder")
    one = {"s/1": parts["sub-0"]}
    first = fit_many(MODELS, one, out_dir=tmp_path / "new" / "folder")
    assert run(MODELS, {"s/1": lambda: parts["sub-0"].copy()}) == "ss"
    same = CrossSpectralDCM(backward=["B -> A"], n_starts=2, fmin=4.0, verbose=False)
    assert run(MODELS | {"true": same}, one) == "ss"
    assert run(MODELS | {"true": same.set_params(fmin=5)}, one) == "fs"
    with pytest.raises(ValueError, match="has since been replaced"):
        first["true"][0]
    assert run(MODELS, one) == "fs"
    path = first.summary()["path"][1]
    os.truncate(path, 3000)
    assert run(MODELS, one) == "sf"
    assert run(MODELS, {"s/1": parts["sub-1"]}) == "ff"
    assert run(MODELS, {"s/1": {"X": parts["sub-1"], "y": [0, 1] * 10}}) == "ff"
    read_dcm(path).fit(parts["sub-0"]).save(path, overwrite=True)
    with pytest.warns(RuntimeWarning, match="fit_many did not write"):
        assert (
            fit_many(MODELS, one, out_dir=tmp_path / "new" / "folder")["A -> B"][0]
            is None
        )


def test_digests_follow_every_fact_about_the_data(parts, tmp_path):
    epochs = parts["sub-0"]
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    variants = [epochs.copy() for _ in range(5)] + [raw.copy() for _ in range(3)]
    variants[1].info["bads"] = ["A"]
    variants[2].metadata = pd.DataFrame({"load": range(20)})
    variants[3].event_id = {"other": 1}
    variants[4].shift_time(0.1)
    variants[6].set_annotations(mne.Annotations(1, 1, "bad"))
    variants[7][0, -1:] = 0
    variants += [
        lambda: 1,
        lambda: 2,
        np.random.default_rng(0),
        np.random.default_rng(1),
    ]
    variants += [{"a": 1}, {"a": "1"}, {"a": 1.5}, [[1], 2], [1, [2]], {1, 2}, 1j]
    assert len({digest(item) for item in variants}) == len(variants)
    assert digest(raw) == digest(variants[5])
    head = tmp_path / "head-fwd.fif"
    digests = [(head.write_text(text), digest({"fwd": head}))[1] for text in "aba"]
    assert digests[0] == digests[2] != digests[1]


def test_pipelines_raw_files_and_lazy_epochs(parts, paths, tmp_path):
    def swap(epochs):
        return epochs.copy().rename_channels({"A": "B", "B": "A"})

    epochs = parts["sub-0"]
    mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info).save(
        tmp_path / "a_raw.fif"
    )
    (tmp_path / "a_raw.fif").rename(tmp_path / "a.fif")
    lazy = mne.read_epochs(paths[0], preload=False)
    models = [
        MODELS["true"],
        make_pipeline(FunctionTransformer(swap), MODELS["A -> B"]),
    ]
    result = fit_many(models, [lazy, str(tmp_path / "a.fif")], out_dir=tmp_path)
    evidence = result.summary()["free_energy"]
    np.testing.assert_allclose(evidence[::2], evidence[1::2], atol=0.1)
    assert not lazy.preload
    assert _statuses(models, [lazy], out_dir=tmp_path) == "ss"


def test_bad_recordings_are_reported_and_stop_no_other(parts, serial, tmp_path):
    (tmp_path / "cut-epo.fif").write_bytes(b"not a FIF file, though named as one")
    recordings = {
        "absent": tmp_path / "none-epo.fif",
        "cut": tmp_path / "cut-epo.fif",
        "raises": lambda: 1 / 0,
        "generator": (1 / 0 for _ in range(1)),
        "one channel": parts["sub-0"].copy().pick("A"),
        "good": parts["sub-0"],
    }
    with pytest.warns(RuntimeWarning) as caught:
        result = fit_many(MODELS, recordings, out_dir=tmp_path)
    assert "10 of 12 fits failed" in str(caught[0].message)
    assert [fit is None for fit in result["true"]] == [True] * 5 + [False]
    assert "Unknown source 'B'" in result.errors_["true", "one channel"]
    assert result["true"]["good"].free_energy_ == pytest.approx(
        serial["true"][0].free_energy_
    )


def test_warnings_of_fits_come_back(parts):
    with pytest.warns(RuntimeWarning, match="1 of 1 fits have warnings.*max_iter"):
        result = fit_many(CrossSpectralDCM(max_iter=1), [parts["sub-0"]])
    assert not result.summary()["converged"][0]


@pytest.mark.parametrize(
    ("models", "recordings", "error", "message"),
    [
        ({}, ["a.fif"], TypeError, "dict of estimators"),
        ({"a": CrossSpectralDCM}, ["a.fif"], TypeError, "model 'a' must be"),
        (MODELS, "folder", TypeError, "glob"),
        (MODELS, [], ValueError, "no recordings"),
        (MODELS, {"a": "a.fif", "A": "b.fif"}, ValueError, "share a file"),
    ],
)
def test_bad_arguments(models, recordings, error, message):
    with pytest.raises(error, match=message):
        fit_many(models, recordings)


def test_no_recording_or_fit_stays_in_memory(parts, tmp_path):
    seen, alive = [], []

    def load():
        gc.collect(1)
        alive.append(sum(reference() is not None for reference in seen))
        epochs = parts["sub-0"].copy()
        seen.append(weakref.ref(epochs))
        return epochs

    result = fit_many([MODELS["true"]], (load for _ in range(4)), out_dir=tmp_path)
    assert alive == [0] * 4
    fit = weakref.ref(result[0][0])
    assert fit() is None


def test_two_processes_agree(paths, serial, tmp_path):
    recordings = [*paths[:2], mne.read_epochs(paths[2], preload=False)]
    with joblib.parallel_config(backend="multiprocessing"):
        result = fit_many(MODELS, recordings, out_dir=tmp_path, n_jobs=2)
    assert count_identical(result, serial) == 6


def test_a_task_that_kills_its_process_or_cannot_reach_it_stops_no_other():
    def work(position, recording, models, paths):
        return os._exit(1) if recording == "kills" else (position, [recording])

    recordings = ["a", "kills", "b", threading.Lock(), "c"]
    tasks = ((index, item, [None], [None]) for index, item in enumerate(recordings))
    found = {position: result for position, (result,) in run_tasks(work, tasks, 2)}
    assert [found[position] for position in (0, 2, 4)] == ["a", "b", "c"]
    assert "TerminatedWorkerError" in found[1].error
    assert "PicklingError" in found[3].error


def test_a_dead_dask_worker_costs_only_its_own_recording(paths, serial, tmp_path):
    pytest.importorskip("distributed")

    def kill():
        with open(tmp_path / "deaths", "a") as stream:
            stream.write("x")
        os._exit(1)

    locked = functools.partial(print, threading.Lock())
    recordings = {"killer": kill, "locked": locked, **dict(enumerate(paths))}
    with (
        local_cluster(tmp_path, n_workers=1, silence_logs=50),
        pytest.warns(RuntimeWarning, match="4 of 10 fits failed, for 'killer', 'loc"),
    ):
        result = fit_many(MODELS, recordings, n_jobs=-1)
    assert "worker died" in result.errors_["true", "killer"]
    assert "cannot be sent" in result.errors_["true", "locked"]
    assert (tmp_path / "deaths").read_text() == "xx"
    assert count_identical({m: fits[2:] for m, fits in result.items()}, serial) == 6


def test_a_cluster_that_loses_all_workers_gives_what_is_done(
    paths, tmp_path, monkeypatch
):
    pytest.importorskip("distributed")
    monkeypatch.setattr("mne_dcm.batch.backends._LEAST_PATIENCE", 0.1)

    def recordings(cluster):
        yield paths[0]
        cluster.sync(cluster.scheduler.retire_workers, list(cluster.scheduler.workers))

    with (
        local_cluster(tmp_path, processes=False, silence_logs=50) as client,
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.1),
        pytest.warns(RuntimeWarning, match="2 of 2 fits failed.*has had no worker"),
    ):
        fit_many(MODELS, recordings(client.cluster))


def test_a_dask_cluster_agrees(paths, serial, tmp_path):
    pytest.importorskip("distributed")
    with local_cluster(tmp_path, processes=False) as client:
        result = fit_many(MODELS, paths, out_dir=tmp_path / "fits", n_jobs=-1)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(counts.values()) == 3
    assert count_identical(result, serial) == 6


def test_a_run_killed_while_it_saves_resumes(paths, serial, tmp_path):
    kill_midway(MODELS, paths, tmp_path)
    assert len([read_dcm(path) for path in tmp_path.rglob("*.h5")]) == 3
    assert len(list(tmp_path.glob("*/*"))) == 4
    result = fit_many(MODELS, paths, out_dir=tmp_path)
    assert result.summary()["status"].tolist() == ["skipped"] * 3 + ["fitted"] * 3
    assert len(list(tmp_path.glob("*/*"))) == 6
    assert count_identical(result, serial) == 6


def test_a_series_names_its_recordings_and_copies_are_named(parts):
    recordings = pd.Series({7: lambda: parts["sub-0"], 3: parts["sub-0"].copy})
    with pytest.warns(RuntimeWarning, match="7 and 3 have the same data"):
        assert fit_many(MODELS["true"], recordings)[0].names == [7, 3]


def test_a_named_y_is_a_column_only_for_the_model_that_names_it(parts):
    y = pd.Series([0.0, 1.0] * 10, name="load")
    loaded = clone(MODELS["true"]).set_params(modulations={"load": ["B -> A"]})
    result = fit_many([MODELS["true"], loaded], [{"X": parts["sub-0"], "y": y}])
    assert result[1][0].design_.effects == ["load"]


def test_a_users_estimator_cannot_change_anothers_data(parts, serial):
    class Careless(CrossSpectralDCM):
        def compute_features(self, X, y, **options):
            return super().compute_features(X.crop(tmax=1), y, **options)

    models = [Careless(backward=["B -> A"], n_starts=1), MODELS["true"]]
    fit = fit_many(models, [parts["sub-0"]])[1][0]
    assert fit.free_energy_ == pytest.approx(serial["true"][0].free_energy_)


def test_a_condition_may_be_named_x():
    epochs = simulate_evoked(["A", "B"], forward=["A -> B"], conditions=["X", "Y"])
    averages = {name: epochs[name].average() for name in "XY"}
    model = EvokedDCM(forward=["A -> B"], n_starts=1)
    assert fit_many(model, [averages])[0][0].conditions_ == ["X", "Y"]


def test_digests_are_the_same_in_another_process(parts, monkeypatch):
    epochs = parts["sub-0"][:4]
    tfr = epochs.compute_tfr("morlet", [10.0, 20.0], n_cycles=3)
    stc = mne.VolSourceEstimate(epochs.get_data()[0], [np.array([3, 7])], 0, 0.01)
    binned = pd.DataFrame({"load": pd.cut([1, 2, 3], 2)})
    values = [tfr, tfr[1:], tfr.average(), tfr.average() * 2, stc, stc * 2, binned]
    values += [csd_fourier(epochs, 8, 12, verbose="error"), epochs.average()]
    here = [digest(value) for value in values]
    monkeypatch.setattr("mne_dcm.batch.digest._Hasher._process", "another")
    assert [digest(copy.deepcopy(value)) for value in values] == here
    assert len(set(here)) == len(here)


def test_a_misc_channel_is_a_source_only_for_the_model_that_names_it(parts):
    epochs = parts["sub-0"].copy().set_channel_types({"B": "misc"}, verbose="error")
    result = fit_many([MODELS["true"], CrossSpectralDCM(n_starts=1)], [epochs])
    assert [fits[0].source_names_ for fits in result.values()] == [["A", "B"], ["A"]]


def test_a_data_file_of_spm_without_its_header_is_explained(tmp_path):
    path = tmp_path / "subject.dat"
    path.write_bytes(bytes(64))
    with pytest.warns(RuntimeWarning, match="fail"):
        fits = fit_many({"model": EvokedDCM()}, [path])
    assert "header subject.mat is missing" in fits.errors_["model", "subject"]
