"""What a new process pays: the import, and each estimator's first fit."""

import pickle
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mne_dcm
from benchmarks.measure import Speed
from mne_dcm import simulation

_IMPORT = """
import time
start = time.perf_counter()
import mne
middle = time.perf_counter()
import mne_dcm
print(time.perf_counter() - middle, middle - start)
"""
_FIRST_FIT = """
import pickle, sys, time
with open(sys.argv[1], "rb") as file:
    name, options, epochs = pickle.load(file)
start = time.perf_counter()
import mne_dcm
getattr(mne_dcm, name)(**options, verbose=False).fit(epochs)
print(time.perf_counter() - start)
"""


def _times(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    runs = [subprocess.check_output(command).split() for _ in range(5)]
    return [statistics.median(map(float, times)) for times in zip(*runs, strict=True)]


def _cases():
    names, link = ["A", "B"], {"A -> B": 0.5}
    forward, connections = {"forward": [*link]}, {"connections": [*link]}
    yield "CrossSpectralDCM", forward, simulation.simulate_network(names, **forward)
    yield "EvokedDCM", forward, simulation.simulate_evoked(names, **forward)
    induced = simulation.simulate_induced(
        names, inputs={"A": [-3, -3, 3]}, connections=link
    )
    yield (
        "InducedDCM",
        {**connections, "inputs": ["A"], "freqs": np.arange(10, 80, 3)},
        induced,
    )
    rhythms = simulation.simulate_oscillators(
        {"A": 6, "B": 6.5}, sin=link, diffusion=0.5
    )
    yield "PhaseDCM", {**connections, "fmin": 4, "fmax": 8}, rhythms
    yield "PhaseCoupling", {"bands": (4, 8)}, rhythms


def speed():
    ours, theirs = _times(_IMPORT)
    yield Speed("import mne_dcm, after mne", ours, "import mne", theirs)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.pickle")
        for name, options, epochs in _cases():
            getattr(mne_dcm, name)(**options).fit(epochs)  # Fills the kernels' cache.
            path.write_bytes(pickle.dumps((name, options, epochs)))
            (first,) = _times(_FIRST_FIT, path)
            yield Speed(f"{name}: its imports and first fit", first)
