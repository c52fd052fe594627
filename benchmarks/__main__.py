"""Run the benchmarks of some areas and print one table."""

import argparse
import csv
import importlib

import mne
import pandas as pd
from threadpoolctl import threadpool_limits

from validation.targets import JUDGED, MISSED, RESULTS, missed_rows

AREAS = {
    "real_studies": ["real_studies"],
    "busy_head": ["busy_head"],
    "cross_spectral": ["estimators.cross_spectral"],
    "sources": ["sources"],
    "evoked": ["estimators.evoked"],
    "heads": ["heads"],
    "synaptic": ["estimators.synaptic"],
    "ketamine": ["ketamine"],
    "induced": ["estimators.induced"],
    "phase": ["estimators.phase.estimator"],
    "phase_coupling": ["estimators.phase.coupling"],
    "measures": ["connectivity.measures"],
    "overlap": ["overlap"],
    "group": ["batch", "group"],
    "hierarchies": ["hierarchies"],
    "learning": ["learning"],
    "study": ["study"],
    "startup": ["startup"],
}


def _write(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def main():
    known = list(AREAS)
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("table", choices=list(JUDGED))
    parser.add_argument("areas", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument(
        "--write", action="store_true", help="update the manual's tables"
    )
    options = parser.parse_args()
    if unknown := set(options.areas) - set(known):
        parser.error(f"unknown areas {sorted(unknown)}; choose from {known}")
    mne.set_log_level("error")
    everything = []
    for area in options.areas or known:
        modules = [importlib.import_module(f"benchmarks.{m}") for m in AREAS[area]]
        runs = [getattr(m, options.table) for m in modules if hasattr(m, options.table)]
        if not runs:
            continue
        with threadpool_limits(1, "blas"):
            rows = [row.cells() for run in runs for row in run()]
        everything += [{"Area": area, **row} for row in rows]
        if options.write:
            cells = [rows[0], *(row.values() for row in rows)]
            _write(RESULTS / f"{options.table}_{area}.csv", cells)
            _write(MISSED, missed_rows())
    print(pd.DataFrame(everything).to_string(index=False))


if __name__ == "__main__":
    main()
