"""What a benchmark reports, and how time and memory are taken."""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Speed:
    """A time beside a peer's; either peer or memory may be absent."""

    case: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    megabytes: float | None = None


@dataclass
class Finding:
    """A measured figure of calibration or accuracy, beside its target."""

    case: str
    quantity: str
    measured: str
    target: str = ""


def seconds(function, repeats=5, warm=True):
    """Give the median wall time of a call, after one untimed call if ``warm``."""
    if warm:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _run_and_measure(function, args):
    import mne

    mne.set_log_level("error")
    function(*args)
    status = Path("/proc/self/status")
    if status.exists():  # On Linux ru_maxrss starts at the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def peak_megabytes(function, *args):
    """Give the peak memory of a new process that calls a module-level function."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_and_measure, function, args).result()
