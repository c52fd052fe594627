"""A worker's first imports are spared the garbage collector, and nothing else is."""

import pickle
import subprocess
import sys
from statistics import median

from mne_dcm.batch.startup import ImportsFirst

WORKER = """
import gc, pickle, sys, weakref

class Cycle:
    def __init__(self):
        self.own = self

earlier = weakref.ref(Cycle())
sent = sys.stdin.buffer.read()
function = pickle.loads(sent)
assert function([1, 2, 6]) == 2
assert gc.isenabled() and gc.get_freeze_count() and earlier() is None
assert "numpy" not in sys.modules
later = Cycle()
pickle.loads(sent)
later = weakref.ref(later)
gc.collect()
assert later() is None
"""


def test_only_the_first_imports_are_kept_from_the_collector():
    function = ImportsFirst(median)
    assert function([1, 2, 6]) == 2
    sent = pickle.dumps(function)
    subprocess.run([sys.executable, "-c", WORKER], input=sent, check=True)
