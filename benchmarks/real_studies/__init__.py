"""Whether answers hold on real data, over seeds, halves, strangers and groups."""

from validation import recordings

from . import evoked, nulls, rest, timing


def calibration():
    if recordings.available():
        for part in (rest, evoked, nulls):
            yield from part.calibration()


def speed():
    if recordings.available():
        yield from timing.speed()
