"""Fits that take an hour in all, kept in the folder ``MNE_DCM_FITS`` if that is set."""

import os
from pathlib import Path

from mne_dcm import read_dcm


def kept(name, compute):
    """Call ``compute``, unless an earlier run has saved its fit under this name."""
    folder = os.environ.get("MNE_DCM_FITS")
    if not folder:
        return compute()
    path = Path(folder, f"{name}-dcm.h5")
    if not path.exists():
        compute().save(path, overwrite=True)
    return read_dcm(path)


def fit(name, model, data):
    return kept(name, lambda: model.fit(data))
