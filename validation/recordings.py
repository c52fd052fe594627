"""The reference cases, and the real recordings, which are read in place."""

import os
from pathlib import Path

import mne
import numpy as np

VARIABLE = "MNE_DCM_DATA"


def reference(name):
    """Load a reference case; its matrices are [target, source]."""
    return dict(np.load(Path(__file__).parents[1] / "tests" / "data" / f"{name}.npz"))


def folder():
    return Path(os.environ[VARIABLE])


def available():
    """Say whether the real recordings are there."""
    return bool(os.environ.get(VARIABLE)) and (folder() / "MNE-eegbci-data").is_dir()


def eegbci(subject, run):
    """Read a run of the EEG Motor Movement/Imagery Dataset, with its montage."""
    name = f"S{subject:03}"
    runs = folder() / "MNE-eegbci-data" / "files" / "eegmmidb" / "1.0.0" / name
    raw = mne.io.read_raw_edf(
        runs / f"{name}R{run:02}.edf", preload=True, verbose=False
    )
    mne.datasets.eegbci.standardize(raw)
    return raw.set_montage("colin27_1005", verbose=False)


def resting_epochs(subject):
    """Cut the two resting runs into epochs of 2 s named "open" and "closed"."""
    parts = []
    for run, name in ((1, "open"), (2, "closed")):
        raw = eegbci(subject, run).set_annotations(None)
        events = mne.make_fixed_length_events(raw, run, duration=2.0)
        tmax = 2 - 1 / raw.info["sfreq"]
        parts.append(
            mne.Epochs(
                raw, events, {name: run}, 0, tmax, None, preload=True, verbose=False
            )
        )
    return mne.concatenate_epochs(parts, verbose=False)


def cortex_and_nucleus():
    """Read the most coherent bipolar pair of the ECoG and deep-brain recording."""
    path = next((folder() / "stn_ecog").glob("*.vhdr"))
    raw = mne.io.read_raw_brainvision(path, preload=True, verbose=False)
    anodes, cathodes = ["ECOG_RIGHT_3", "LFP_RIGHT_0"], ["ECOG_RIGHT_4", "LFP_RIGHT_1"]
    names = ["ECoG", "STN"]
    return mne.set_bipolar_reference(raw, anodes, cathodes, names, verbose=False).pick(
        names
    )


def ecg_and_airflow():
    """Read five minutes of an ECG and of the airflow of breathing, at 1000 Hz."""
    names = "ecg1.npy", "resp1_airflow.npy"
    return [np.load(folder() / "cardioresp" / name) for name in names]
