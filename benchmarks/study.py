"""A whole study: how its time and memory grow with the subjects."""

import contextlib
import io
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Finding, peak_megabytes
from mne_dcm.cli import main
from validation.group import studies as group
from validation.targets import at_most, descriptive

_SIZES = (5, 50)
_STUDY = """
recordings.files = "{subject}-epo.fif"
model = { method = "cross-spectra", forward = ["A -> B"], n_starts = 1 }
rivals = { one = {}, both = { backward = ["B -> A"] } }
questions.mean.model = "both"
"""


def _write_study(folder, n_subjects):
    folder.mkdir()
    for index in range(n_subjects):
        group.subject([0, index]).save(folder / f"sub-{index}-epo.fif")
    (folder / "study.toml").write_text(_STUDY)
    return folder / "study.toml"


def _run(path):
    with contextlib.redirect_stdout(io.StringIO()):
        main(["run", str(path)])


def _time(first, path):
    """Leave the imports to a first study, as they would flatter the ratio."""
    _run(first)
    start = time.process_time()
    _run(path)
    path.with_name("seconds").write_text(str(time.process_time() - start))


def calibration():
    seconds, megabytes = [], []
    for size in _SIZES:
        with tempfile.TemporaryDirectory() as folder:
            paths = [_write_study(Path(folder, str(n)), n) for n in (2, size)]
            megabytes.append(peak_megabytes(_time, *paths))
            seconds.append(float(paths[1].with_name("seconds").read_text()))
    case = "mne-dcm run, {} and {} subjects by two small models".format(*_SIZES)
    yield Finding(case, "processor time", seconds, descriptive(), ".1f", "s")
    yield Finding(case, "ratio of times", seconds[1] / seconds[0], at_most(11), ".1f")
    yield Finding(case, "peak memory", megabytes, descriptive(), ".0f", "MB")
    ratio = megabytes[1] / megabytes[0]
    yield Finding(case, "ratio of peak memory", ratio, at_most(1.25), ".2f")
