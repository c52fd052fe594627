"""
Real EEG: a network of sources, and volume conduction
=====================================================

We estimate alpha-band :term:`phase locking` between eight :term:`sources <source>` with
the eyes closed, and draw it with mne-connectivity.

.. warning::

   Every source reaches every electrode at once, and no inverse method fully undoes
   that. All four measures take such :term:`leakage` for coupling, and **it passes any**
   :term:`surrogate` **test**. A significant connection is not evidence that two regions
   interact.
"""

# %%
# From electrodes to sources
# --------------------------
# A projector gives one channel for each source. For a distributed inverse, pass the
# SourceEstimates to the measure instead, with ``labels`` and ``src``.

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.datasets import eegbci
from mne_connectivity.viz import plot_connectivity_circle

import mne_dcm

mne.set_log_level("warning")
(path,) = eegbci.load_data(1, [2], update_path=False)
raw = mne.io.read_raw_edf(path, preload=True).set_annotations(None)
eegbci.standardize(raw)
raw.set_montage("colin27_1005").set_eeg_reference()
epochs = mne.make_fixed_length_epochs(raw.crop(0, 60), 3.0, preload=True)

right = {
    "Occipital": (22, -82, 5),
    "Parietal": (30, -55, 48),
    "Temporal": (55, -25, 0),
    "Frontal": (32, 35, 28),
}
positions = {f"L {name}": (-x, y, z) for name, (x, y, z) in reversed(right.items())}
positions |= {f"R {name}": position for name, position in right.items()}
projector = mne_dcm.LeadFieldProjector(mne_dcm.Dipoles(positions), fmin=8, fmax=13)
sources = projector.fit_transform(epochs)

# %%
# The network, and one made of leakage alone
# ------------------------------------------
# For a control we put 200 *independent* noise sources throughout the brain, and send
# their field through the same projector and the same test.

rng = np.random.default_rng(0)
points = rng.normal(size=(200, 3))
points *= (
    rng.uniform(0.3, 1, (200, 1)) ** (1 / 3) / np.linalg.norm(points, axis=1)[:, None]
)
sphere = mne.make_sphere_model("auto", "auto", epochs.info)
inside = {"rr": sphere["r0"] + 0.8 * sphere.radius * points, "nn": points}
space = mne.setup_volume_source_space(pos=inside)
gain = mne.make_forward_solution(epochs.info, None, space, sphere)["sol"]["data"]
activity = 1e-8 * rng.standard_normal((len(epochs), gain.shape[1], len(epochs.times)))
noise = mne.EpochsArray(gain @ activity, epochs.info).set_eeg_reference()


def network(signals):
    test = mne_dcm.surrogate_test(mne_dcm.phase_locking_value, signals, fmin=8, fmax=13)
    return test.significant(0.05, "fwer")


def draw(connectivity, title, axes):
    values = connectivity.get_data("dense")
    pairs = np.nonzero(np.tril(values, -1))
    plot_connectivity_circle(
        values[pairs],
        connectivity.names,
        indices=pairs,
        node_angles=112.5 + 45 * np.arange(8),
        node_colors=["0.6"] * 8,
        padding=5,
        vmin=0,
        vmax=1,
        colormap="magma_r",
        facecolor="white",
        textcolor="black",
        node_edgecolor="white",
        ax=axes,
        show=False,
    )
    axes.set_title(f"{title}: {len(pairs[0])} of 28 pairs", y=1.0)


observed, control = network(sources), network(projector.transform(noise))
figure, panels = plt.subplots(1, 2, figsize=(11, 5.2), subplot_kw={"polar": True})
draw(observed, "Eyes closed, PLV", panels[0])
draw(control, "Independent sources, PLV", panels[1])

# %%
# The control has a significant "network" too, although none of its sources are coupled.
#
# What helps
# ----------
# ``leakage_correction=True`` removes all zero-lag correlation, true or not. What is
# left has a lag, though leakage can still attach it to the wrong pair of regions.
# Comparing conditions helps only if their power is alike. To model the mixing itself,
# use :class:`mne_dcm.CrossSpectralDCM` with ``dipoles``.

projector.set_params(leakage_correction=True)
corrected = network(projector.fit_transform(epochs))
control = network(projector.fit_transform(noise))
figure, panels = plt.subplots(1, 2, figsize=(11, 5.2), subplot_kw={"polar": True})
draw(corrected, "Eyes closed, corrected", panels[0])
draw(control, "Independent sources, corrected", panels[1])
