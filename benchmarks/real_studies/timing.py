"""Default fits of real data, beside those of the first release in the same run."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from validation.targets import at_least

from ..measure import Speed

FIRST_RELEASE = "9de879f"
TARGET = at_least(0.0667, "at most 15 times as long")
ROOT = Path(__file__).parents[2]
# A model, its data, and the subjects, as code that both releases can run.
CASES = {
    "Rest, 4 sources": ("rest_model()", "rest(s)[::2]", "rest_subjects()[1:12:2]"),
    "Oddball, 6 sources": ("oddball_model()", "oddball(s)", "oddball_subjects()[-4:]"),
    "Oddball, 6 sources, microcircuit": (
        "oddball_model(model='cmc')",
        "oddball(s)",
        "oddball_subjects()[-2:]",
    ),
    "Reading, 6 sources": ("reading_model()", "reading(s)", "reading_subjects()[3::2]"),
}
# The first release's time varies most at 8 sources, and is minutes from 14.
SIZES = {2: [1], 4: [1], 6: [1], 8: [1, 2, 3], 14: [1], 16: [1]}
LARGE = at_least(1, "aim: 5")
SCRIPT = """
import resource, time, mne
from validation.studies import *
mne.set_log_level("error")
for index, s in enumerate({2}):
    model, data = {0}, {1}
    if not index:
        {0}.set_params(n_starts=1, max_iter=2).fit(data)
    start = time.process_time()
    model.fit(data)
    print(time.process_time() - start)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""


def _measure(code, package):
    """Give the mean processor time of the fits, and the peak memory."""
    paths = os.pathsep.join(map(str, (package, ROOT)))
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=package,
        env=os.environ | {"PYTHONPATH": paths},
    )
    *times, megabytes = map(float, printed.split())
    return statistics.mean(times), megabytes


def _cases():
    yield from ((case, parts, TARGET) for case, parts in CASES.items())
    for size, subjects in SIZES.items():
        parts = f"chain_model({size})", "eyes_closed(s)", subjects
        yield f"64-channel rest, {size} sources", parts, LARGE if size >= 8 else TARGET


def speed():
    with tempfile.TemporaryDirectory() as release:
        command = ["git", "archive", FIRST_RELEASE, "mne_dcm"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for case, parts, target in _cases():
            code = SCRIPT.format(*parts)
            (ours, megabytes), (theirs, _) = (
                _measure(code, p) for p in (ROOT, release)
            )
            yield Speed(case, ours, "first release", theirs, megabytes, target)
