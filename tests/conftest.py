import gc
from pathlib import Path

import matplotlib
import mne
import numpy as np
import pytest
from hypothesis import settings

from mne_dcm.simulation import simulate_network
from validation import recordings

matplotlib.use("agg")
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("quick")

DATA = Path(__file__).parent / "data"


@pytest.fixture(autouse=True, scope="session")
def _quiet_and_quick():
    # Searching the imported modules for garbage would only cost time.
    gc.freeze()
    with mne.use_log_level("warning"):
        yield


@pytest.fixture(autouse=True)
def _tidy():
    import matplotlib.pyplot as plt

    with mne.use_log_level("warning"):
        yield
    plt.close("all")


@pytest.fixture(scope="session")
def data_folder():
    return DATA


@pytest.fixture(scope="session")
def reference():
    """Load a reference case by name; its matrices are [target, source]."""
    return lambda name: dict(np.load(DATA / f"{name}.npz"))


@pytest.fixture(scope="session")
def real():
    """The loaders of the real recordings, or a skip where there are none."""
    if not recordings.available():
        pytest.skip(f"set {recordings.VARIABLE} to the folder of the real recordings")
    return recordings


@pytest.fixture(scope="session")
def network():
    """Epochs in which B drives A, more so when "on", and A does not drive B."""
    return simulate_network(
        ["A", "B"], backward={"B -> A": 24}, modulations={"on": {"B -> A": 0.6}}
    )
