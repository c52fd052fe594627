"""A batch on a local Dask cluster, and one that is killed while it saves."""

import contextlib
import subprocess
import sys
import time

import joblib
import numpy as np

_STALLING = """
import os, pathlib, sys, time
from mne_dcm import CrossSpectralDCM, fit_many

def stall_in_the_fourth_save(descriptor, calls=[]):
    calls.append(descriptor)
    if len(calls) == 4:
        os.ftruncate(descriptor, 5000)
        pathlib.Path(sys.argv[1], "stalled").touch()
        time.sleep(600)

os.fsync = stall_in_the_fourth_save
fit_many({models}, sys.argv[2:], out_dir=sys.argv[1], verbose=False)
"""


def kill_midway(models, paths, out_dir):
    """Run a batch in another process, and kill that while it writes a fourth file."""
    command = [sys.executable, "-c", _STALLING.format(models=models), out_dir, *paths]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (out_dir / "stalled").exists():
            time.sleep(0.05)
        process.kill()


@contextlib.contextmanager
def local_cluster(folder, processes=True, n_workers=2, **options):
    """Send joblib's work to Dask workers on the loopback address."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            local_directory=folder,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        yield client


def count_identical(found, expected):
    """Count the fits whose evidence and posterior agree to the last bit."""
    return sum(
        one.free_energy_ == other.free_energy_
        and np.array_equal(one.posterior_.mean, other.posterior_.mean)
        and np.array_equal(one.posterior_.cov, other.posterior_.cov)
        for model, fits in expected.items()
        for one, other in zip(found[model], fits, strict=True)
    )
