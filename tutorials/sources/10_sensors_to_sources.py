"""
From sensors to sources
=======================

Scalp channels are mixtures of :term:`sources <source>`. We simulate EEG from two
sources, find them with a :term:`beamformer`, project the data onto them and ask which
one drives the other.
"""

# %%
# Simulate
# --------
# A visual source drives a motor source. Both are driven harder in the task than at
# rest. :class:`~mne_dcm.Dipoles` takes MNI positions in mm; with no head model it
# fits a sphere to the electrodes.

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.pipeline import make_pipeline

import mne_dcm
from mne_dcm.simulation import project_to_sensors, simulate_network

mne.set_log_level("warning")
true = mne_dcm.Dipoles({"visual": (18, -78, 8), "motor": (-38, -22, 52)})
names = mne.channels.make_standard_montage("biosemi64").ch_names
info = mne.create_info(names, 250.0, "eeg").set_montage("colin27_1005")


def record(drive, seed):
    sources = simulate_network(
        true.names, forward=["visual -> motor"], white=drive, pink=0, random_state=seed
    )
    epochs = project_to_sensors(
        sources,
        true,
        info,
        orientations=[(0.3, -0.8, 0.5), (0, 1, 0.3)],
        snr=drive**0.5 * 5,
        scale=1e-3,
        random_state=seed,
    )
    return sources, epochs.set_eeg_reference()


sources, task = record(0.08, seed=1)
_, rest = record(0.02, seed=2)

# %%
# Find the sources
# ----------------
# The localiser maps band power in the task against a baseline, on a grid. The baseline
# may be other epochs, as here, or a window such as ``(-0.5, 0)``. We take the peak
# nearest to each place where we expect a source.

grid = mne_dcm.Dipoles.grid(spacing=10)
change = mne_dcm.localize_band_power(task, grid, fmin=8, fmax=30, baseline=rest)
expected = {"visual": (10, -85, 0), "motor": (-35, -25, 60)}
dipoles = mne_dcm.peak_dipoles(change, grid, near=expected)
dipoles

# %%
# Project
# -------
# A projector is a scikit-learn transformer. ``fit`` fixes one orientation and one
# filter per source, for all epochs and conditions.

projector = mne_dcm.LeadFieldProjector(dipoles).fit(task)
mne_dcm.plot_dipoles(
    dipoles, orientations=projector.orientations_, stc=change, grid=grid
)

# %%
# Its output is Epochs with a channel per source, which MNE's functions take as they
# are. The sign of a source is arbitrary, so we match it to the truth for the plot.

found = projector.transform(task)
figure, panels = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
for axes, name in zip(panels, dipoles.names, strict=True):
    truth, estimate = 1e-3 * sources.get_data(name)[0, 0], found.get_data(name)[0, 0]
    r = np.corrcoef(truth, estimate)[0, 1]
    axes.plot(found.times, 1e9 * truth, "k", label="true")
    axes.plot(found.times, 1e9 * np.sign(r) * estimate, "C1", lw=1, label="projected")
    axes.set(title=f"{name}: |r| = {abs(r):.2f}", ylabel="Moment (nA·m)", xlim=(0, 1))
axes.set_xlabel("Time (s)")
figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")

# %%
# This projector inverts the :term:`lead field`, which keeps the modelled sources out of
# each other. A beamformer suppresses the rest of the brain too, but mixes sources that
# are correlated. Entry ``[i, j]`` is how much of source ``i`` reaches output ``j``.

beamformer = mne_dcm.BeamformerProjector(dipoles).fit(task)
print(projector.cross_talk_.round(2), beamformer.cross_talk_.round(2), sep="\n\n")

# %%
# Which source drives?
# --------------------
# A pipeline goes from sensors to a fitted :term:`DCM` in one call. The direction with
# the higher :term:`log evidence` is the better explanation.

fits = {}
for connection in ("visual -> motor", "motor -> visual"):
    dcm = mne_dcm.CrossSpectralDCM(forward=[connection])
    fits[connection] = make_pipeline(projector, dcm).fit(task)[-1]
mne_dcm.compare_models(fits).summary().round(2)
