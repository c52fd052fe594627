"""Batches: their speed, and that every way to run one gives the same fits."""

import functools
import itertools
import tempfile
from pathlib import Path

from benchmarks.measure import Finding, Speed, peak_megabytes, seconds
from mne_dcm import (
    CrossSpectralDCM,
    fit_many,
)
from validation import batch as batches
from validation.group import studies as group
from validation.targets import (
    at_least,
    exactly,
)


def eight_models():
    """Give every pairing of pathways between two sources, but for none at all."""
    models = {}
    for there, back in itertools.product([None, "forward", "backward"], repeat=2):
        pathways = {}
        for kind, connection in ((there, "A -> B"), (back, "B -> A")):
            if kind:
                pathways.setdefault(kind, []).append(connection)
        if pathways:
            models[f"{there}-{back}"] = CrossSpectralDCM(**pathways)
    return models


def _save_subjects(folder, n_subjects):
    paths = [Path(folder, f"sub-{index:02}-epo.fif") for index in range(n_subjects)]
    for index, path in enumerate(paths):
        group.subject([0, index]).save(path)
    return paths


def _batch(models, recordings, n_jobs=None):
    with tempfile.TemporaryDirectory() as folder:
        result = fit_many(models, recordings, out_dir=folder, n_jobs=n_jobs)
    if result.errors_:
        raise RuntimeError(f"Some fits failed: {result.errors_}")


def _repeat_recording(path, n_times):
    _batch(CrossSpectralDCM(**group.PATHWAYS, n_starts=1), [path] * n_times)


def calibration():
    models = {
        "true": CrossSpectralDCM(**group.PATHWAYS),
        "one way": CrossSpectralDCM(forward=["A -> B"]),
    }
    with tempfile.TemporaryDirectory() as folder:
        paths, out_dir = _save_subjects(folder, 4), Path(folder, "fits")
        serial = fit_many(models, paths)
        runs = {"on two processes": fit_many(models, paths, n_jobs=2)}
        with batches.local_cluster(folder):
            runs["on a Dask cluster"] = fit_many(models, paths, n_jobs=-1)
        batches.kill_midway(models, paths, out_dir)
        runs["killed and resumed"] = resumed = fit_many(models, paths, out_dir=out_dir)
        for name, result in runs.items():
            count = batches.count_identical(result, serial)
            yield Finding(f"fit_many {name}", "fits equal to serial", count, exactly(8))
        count = (resumed.summary()["status"] == "skipped").sum()
        yield Finding(
            "fit_many killed and resumed", "finished fits kept", count, exactly(3)
        )


def speed():
    with tempfile.TemporaryDirectory() as folder:
        paths, models = _save_subjects(folder, 16), eight_models()
        _batch(models, paths[:1])
        # One worker takes about 17 s. Most of a worker's start-up is the import of
        # scikit-learn, with SciPy and pandas, which every estimator needs. The calling
        # process fits nothing, so that a recording that kills its worker spares it.
        # The second run on two workers finds them started.
        one, cold, warm = (
            seconds(functools.partial(_batch, models, paths, n_jobs), 1, warm=False)
            for n_jobs in (1, 2, 2)
        )
        case = "fit_many, 16 FIF files by 8 two-source models"
        yield Speed(f"{case}, one worker", one)
        yield Speed(
            f"{case}, two workers with their start-up",
            cold,
            "one worker",
            one,
            target=at_least(1.6),
        )
        yield Speed(f"{case}, two running workers", warm, "one worker", one)
        for count in (5, 50):
            run = functools.partial(_repeat_recording, paths[0], count)
            yield Speed(
                f"fit_many, {count} recordings, one model with one start",
                seconds(run, 1, warm=False),
                megabytes=peak_megabytes(run),
            )
