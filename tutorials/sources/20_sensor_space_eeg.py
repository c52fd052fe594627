"""
Real EEG: a network behind the sensors
======================================

With ``dipoles``, the :term:`lead field` is part of the model, so all 64 channels are
explained by four hidden :term:`sources <source>`. We ask where the :term:`gain` changes
when the eyes close.
"""

# %%
# Read and cut
# ------------
# Runs 1 and 2 are a minute each of rest, with eyes open and closed. The lead field
# needs a montage. The reference does not matter; the average makes the maps below
# easier to read.

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.datasets import eegbci

import mne_dcm

mne.set_log_level("warning")
parts = []
for run, name in [(1, "open"), (2, "closed")]:
    (path,) = eegbci.load_data(1, [run], update_path=False)
    raw = mne.io.read_raw_edf(path, preload=True).set_annotations(None)
    eegbci.standardize(raw)
    raw.set_montage("colin27_1005").set_eeg_reference()
    events = mne.make_fixed_length_events(raw, run, duration=2.0)
    parts.append(mne.Epochs(raw, events, {name: run}, 0, 2, baseline=None))
epochs = mne.concatenate_epochs(parts)

# %%
# Place the sources
# -----------------
# Each hemisphere has an occipital and a parietal source, at MNI positions in mm.
# Behind them we draw how alpha power changes when the eyes close.

dipoles = mne_dcm.Dipoles(
    {
        "lOcc": (-20, -85, 5),
        "rOcc": (20, -85, 5),
        "lPar": (-30, -55, 50),
        "rPar": (30, -55, 50),
    }
)
grid = mne_dcm.Dipoles.grid()
change = mne_dcm.localize_band_power(
    epochs["closed"], grid, fmin=8, fmax=13, baseline=epochs["open"]
)
mne_dcm.plot_dipoles(dipoles, stc=change, grid=grid)

# %%
# Fit rival models
# ----------------
# The data are reduced to spatial :term:`modes <mode>`, which are patterns over the
# channels. Models with the same dipoles use the same modes, so they can be compared.
# Four sources can fit real data in many ways, so a fit may warn that its search for the
# best :term:`optimum` has not settled. The comparison then allows for its error; raise
# ``budget`` to make that smaller.

network = {
    "forward": ["lOcc -> lPar", "rOcc -> rPar"],
    "backward": ["lPar -> lOcc", "rPar -> rOcc"],
    "lateral": ["lOcc <-> rOcc", "lPar <-> rPar"],
}
occipital = ["lOcc -> lOcc", "rOcc -> rOcc"]
parietal = ["lPar -> lPar", "rPar -> rPar"]
fits = {
    name: mne_dcm.CrossSpectralDCM(
        **network, modulations={"closed": gains}, dipoles=dipoles
    ).fit(epochs)
    for name, gains in [("occipital", occipital), ("all four", occipital + parietal)]
}
comparison = mne_dcm.compare_models(fits)
print(comparison.verdict())
comparison.summary().round(2)

# %%
# Check the fit
# -------------
# The model is fitted to the :term:`cross-spectra` of the modes.

dcm = max(fits.values(), key=lambda fit: fit.free_energy_)
dcm.plot_fit()

# %%
# Its predictions are in sensor space, as MNE's CrossSpectralDensity. ``observed_`` is
# the part of the recording that the modes hold.

figure, panels = plt.subplots(1, 2, figsize=(6, 3), layout="constrained")
maps = [
    1e12 * np.diag(csds["closed"].mean(8, 13).get_data()).real
    for csds in (dcm.observed_, dcm.predict())
]
for axes, power, title in zip(panels, maps, ("Observed", "Predicted"), strict=True):
    image, _ = mne.viz.plot_topomap(
        power, epochs.info, axes=axes, vlim=(0, np.max(maps)), cmap="Reds", show=False
    )
    axes.set_title(f"{title}, eyes closed")
figure.colorbar(image, ax=panels, label="8-13 Hz power (µV²/Hz)", shrink=0.8)

# %%
# Read the answer
# ---------------
# Parameters and connectivity are in source space. One subject and a spherical head make
# this an illustration: test such :term:`effects <effect>` over a group with
# :term:`PEB`.

dcm.plot_parameters(["effect"])
