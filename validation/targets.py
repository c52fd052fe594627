"""Targets of the benchmarks, and how they and their figures stand in doc/results."""

import csv
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "doc" / "results"
MISSED = RESULTS / "missed.csv"
# Of each kind of table, the column that is held against the target.
JUDGED = {"calibration": "Measured", "speed": "Ratio"}

_NUMBER = r"-?(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|inf|nan)%?"
_FOR_EACH_VALUE = {
    "at least {}": lambda value, low: value >= low,
    "at most {}": lambda value, high: value <= high,
    "above {}": lambda value, low: value > low,
    "below {}": lambda value, high: value < high,
    "exactly {}": lambda value, expected: value == expected,
    "between {} and {}": lambda value, low, high: low <= value <= high,
}


def _number(text):
    # Dividing by 100 would round 7.0% and 0.07 differently.
    return float(re.sub(r"(?<=\d)%", "e-2", text).removesuffix("%"))


def read_figures(text):
    """Give the labels and values of a cell such as ``"MI 0.6, GS 0.9 Hz"``."""
    pattern = rf"(?:([A-Za-z]\w*) )?({_NUMBER})(?: [^,]+)?"
    matches = [re.fullmatch(pattern, item) for item in text.split(", ")]
    if not all(matches):
        raise ValueError(f"Cannot read the figures {text!r}. Give numbers and a unit.")
    return [(match[1], _number(match[2])) for match in matches]


@dataclass(frozen=True)
class Target:
    """What figures should be. The functions below make one."""

    relation: str
    bounds: tuple = ()
    note: str = ""

    def write(self, as_percent=False):
        """Give the text of its cell."""
        bounds = [
            b if isinstance(b, str) else f"{100 * b:g}%" if as_percent else f"{b:g}"
            for b in self.bounds
        ]
        return self.relation.format(*bounds) + f" ({self.note})" * bool(self.note)

    @classmethod
    def read(cls, text):
        """Undo :meth:`write`."""
        head, _, note = text.removesuffix(")").partition(" (")
        for relation in (*_FOR_EACH_VALUE, "none", "rising"):
            if match := re.fullmatch(relation.replace("{}", f"({_NUMBER})"), head):
                return cls(relation, tuple(map(_number, match.groups())), note)
        if head.startswith("highest for "):
            return cls("highest for {}", (head.removeprefix("highest for "),), note)
        raise ValueError(f"Cannot read the target {text!r}. Use validation.targets.")

    def verdict(self, measured):
        """Judge figures as they are printed, so that a reader can check the verdict."""
        if self.relation == "none":
            return "descriptive"
        figures = read_figures(measured)
        values = [value for _, value in figures]
        if self.relation == "rising":
            is_met = all(a < b for a, b in itertools.pairwise(values))
        elif self.relation == "highest for {}":
            others = dict(figures)
            named = [others.pop(label) for label in self.bounds[0].split(" and ")]
            is_met = all(a > b for a in named for b in others.values())
        else:
            holds = _FOR_EACH_VALUE[self.relation]
            is_met = all(holds(value, *self.bounds) for value in values)
        return "met" if is_met else "missed"


def at_least(low, note=""):
    return Target("at least {}", (low,), note)


def at_most(high, note=""):
    return Target("at most {}", (high,), note)


def above(low, note=""):
    return Target("above {}", (low,), note)


def below(high, note=""):
    return Target("below {}", (high,), note)


def exactly(value, note=""):
    return Target("exactly {}", (value,), note)


def between(low, high, note=""):
    return Target("between {} and {}", (low, high), note)


def rising(note=""):
    return Target("rising", (), note)


def highest(*labels, note=""):
    return Target("highest for {}", (" and ".join(labels),), note)


def descriptive(note=""):
    """Say that a row shows a limit or a comparison, and has no target."""
    return Target("none", (), note)


def read_table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def missed_rows():
    """Give the header and the rows that list every missed target of the tables."""
    rows = [["Area", "Case", "Quantity", "Measured", "Target"]]
    for kind, column in JUDGED.items():
        for path in sorted(RESULTS.glob(f"{kind}_*.csv")):
            area = path.stem.removeprefix(f"{kind}_")
            rows += [
                [area, r["Case"], r.get("Quantity", column), r[column], r["Target"]]
                for r in read_table(path)
                if r["Verdict"] == "missed"
            ]
    return rows
