"""The manual's tables of benchmarks, and the targets in them."""

import csv
from pathlib import Path

import pytest

from validation import targets
from validation.targets import JUDGED, MISSED, RESULTS, Target

TABLES = sorted(set(RESULTS.glob("*.csv")) - {MISSED})


@pytest.mark.parametrize(
    ("target", "met", "missed"),
    [
        (targets.at_least(38), "38 of 40", "37 of 40"),
        (targets.at_most(1), "0, 1 Hz", "0, 2 Hz"),
        (targets.above(3, "paper"), "7, 4", "7, 3"),
        (targets.below(1e-9), "7e-16", "1e-09"),
        (targets.below(1), "-2.5", "nan"),
        (targets.below(0.1), "9%", "nan%"),
        (targets.exactly(8), "8", "9"),
        (targets.between(0.03, 0.07), "3.0%, 7.0%", "5.0%, 7.1%"),
        (targets.between(0.03, 0.07), "0.05", "2.9%"),
        (targets.rising(), "2, 5, 8", "2, 5, 5"),
        (targets.highest("A", "C"), "A 2, B 1, C 3 ms", "A 1, B 2, C 3 ms"),
    ],
)
def test_verdicts(target, met, missed):
    assert (target.verdict(met), target.verdict(missed)) == ("met", "missed")
    assert Target.read(target.write("%" in met)) == target


def test_unreadable_cells_are_refused():
    with pytest.raises(ValueError, match="Cannot read the target"):
        Target.read("")
    with pytest.raises(ValueError, match="Cannot read the figures"):
        targets.at_least(1).verdict("39; 0")


@pytest.mark.parametrize("path", TABLES, ids=lambda path: path.stem)
def test_each_verdict_follows_from_its_figure_and_target(path):
    rows, column = targets.read_table(path), JUDGED[path.stem.split("_")[0]]
    assert rows
    for row in rows:
        assert Target.read(row["Target"]).verdict(row[column]) == row["Verdict"], row


def test_the_manual_shows_every_table_and_every_miss():
    page = (RESULTS.parent / "validation.rst").read_text("utf-8")
    assert all(f"results/{path.name}" in page for path in [*TABLES, MISSED])
    listed = list(csv.reader(MISSED.read_text("utf-8").splitlines()))
    assert listed == targets.missed_rows()


def test_tests_import_no_benchmark():
    root = Path(__file__).parents[1]
    for path in [*root.glob("tests/**/*.py"), *root.glob("validation/**/*.py")]:
        lines = [line.strip() for line in path.read_text("utf-8").splitlines()]
        imports = [line for line in lines if line.startswith(("import ", "from "))]
        assert not [line for line in imports if "benchmarks" in line], path
