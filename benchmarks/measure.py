"""What a benchmark reports, and how time and memory are taken."""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mne_dcm import compare_models
from validation.targets import Target, at_least, descriptive

SPM = "SPM (Octave)"
_TIMES_SPM = 100


def _number(value):
    return "" if value is None else f"{value:.0f}" if value >= 100 else f"{value:.3g}"


@dataclass
class Speed:
    """A time beside a peer's; either peer or memory may be absent."""

    case: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    megabytes: float | None = None
    target: Target | None = None

    def cells(self):
        """Give its row by column. A ratio to SPM always has a target."""
        ratio = _number(self.peer_seconds and self.peer_seconds / self.seconds)
        target = at_least(_TIMES_SPM) if self.peer == SPM else descriptive()
        target = self.target or target
        return {
            "Case": self.case,
            "Time (s)": _number(self.seconds),
            "Peer": self.peer,
            "Peer's time (s)": _number(self.peer_seconds),
            "Ratio": ratio,
            "Peak (MB)": _number(self.megabytes),
            "Target": target.write(),
            "Verdict": target.verdict(ratio),
        }


@dataclass
class Finding:
    """Measured figures of calibration or accuracy, beside their target.

    ``values`` is a number, a list or a dict by one-word labels. Each is printed in the
    format ``spec``, and ``unit`` follows the last.
    """

    case: str
    quantity: str
    values: float | list[float] | dict[str, float]
    target: Target
    spec: str = "g"
    unit: str = ""

    def cells(self):
        """Give its row by column."""
        if isinstance(self.values, dict):
            items = [f"{name} {v:{self.spec}}" for name, v in self.values.items()]
        else:
            items = [f"{v:{self.spec}}" for v in np.ravel(self.values).astype(float)]
        measured = f"{', '.join(items)} {self.unit}".strip()
        target = self.target.write(as_percent=self.spec.endswith("%"))
        return {
            "Case": self.case,
            "Quantity": self.quantity,
            "Measured": measured,
            "Target": target,
            "Verdict": Target.read(target).verdict(measured),
        }


def tally(case, quantity, outcomes, target):
    """Report how many of some outcomes are true."""
    return Finding(case, quantity, sum(outcomes), target, unit=f"of {len(outcomes)}")


def verdict(first, second):
    """Give 1 if the data decide for the first fit, -1 for the second, and else 0."""
    decisive = compare_models({0: first, 1: second}).summary()["decisive"]
    return int(decisive[0]) - int(decisive[1])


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
