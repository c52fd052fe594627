"""Run the benchmarks of some areas and print one table."""

import argparse
import csv
import importlib
from pathlib import Path

import mne
import pandas as pd
from threadpoolctl import threadpool_limits

AREAS = {
    "cross_spectral": ["estimators.cross_spectral"],
    "sources": ["sources"],
    "evoked": ["estimators.evoked"],
    "induced": ["estimators.induced"],
    "phase": ["estimators.phase.estimator"],
    "phase_coupling": ["estimators.phase.coupling"],
    "measures": ["connectivity.measures"],
    "group": ["batch", "group"],
    "startup": ["startup"],
}
RESULTS = Path(__file__).parents[1] / "doc" / "results"
HEADERS = {
    "speed": ["Case", "Time (s)", "Peer", "Peer's time (s)", "Ratio", "Peak (MB)"],
    "calibration": ["Case", "Quantity", "Measured", "Target"],
}


def _number(value):
    return "" if value is None else f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _cells(table, row):
    if table == "calibration":
        return [row.case, row.quantity, row.measured, row.target]
    ratio = row.peer_seconds and row.peer_seconds / row.seconds
    numbers = map(_number, (row.peer_seconds, ratio, row.megabytes))
    return [row.case, _number(row.seconds), row.peer, *numbers]


def main():
    known = list(AREAS)
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("table", choices=list(HEADERS))
    parser.add_argument("areas", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument(
        "--write", action="store_true", help="update the manual's tables"
    )
    options = parser.parse_args()
    if unknown := set(options.areas) - set(known):
        parser.error(f"unknown areas {sorted(unknown)}; choose from {known}")
    mne.set_log_level("error")
    header, everything = HEADERS[options.table], []
    for area in options.areas or known:
        modules = [importlib.import_module(f"benchmarks.{m}") for m in AREAS[area]]
        runs = [getattr(m, options.table) for m in modules if hasattr(m, options.table)]
        if not runs:
            continue
        with threadpool_limits(1, "blas"):
            rows = [_cells(options.table, row) for run in runs for row in run()]
        everything += [[area, *row] for row in rows]
        if options.write:
            with open(RESULTS / f"{options.table}_{area}.csv", "w", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows([header, *rows])
    print(pd.DataFrame(everything, columns=["Area", *header]).to_string(index=False))


if __name__ == "__main__":
    main()
