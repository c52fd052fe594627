"""
Choosing a connectivity measure
===============================

We couple two simulated cortical areas, and see how soon each of four measures notices.
These are figures 2 to 5 of :cite:t:`DavidEtAl2004`, with fewer points;
:doc:`/validation` sets a larger run beside the paper's claims.
"""

# %%
# Two areas
# ---------
# Each area is a :term:`neural mass`. The coupling k is the share of an area's noisy
# input that the other area's firing replaces. It aligns the signals, and it also
# changes their spectrum.

from functools import partial

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dcm
from mne_dcm.simulation import sensitivity_analysis, simulate_areas

mne.set_log_level("warning")
figure, panels = plt.subplot_mosaic("as;bs;cs", figsize=(9, 4), layout="constrained")
for key, k, shade in zip("abc", (0, 0.1, 0.5), ("0.7", "0.4", "0"), strict=True):
    epochs = simulate_areas(k)
    first = 1e3 * epochs.get_data()[0]
    panels[key].plot(epochs.times, first.T - first.mean(), linewidth=1)
    panels[key].set(ylabel=f"k = {k}\n(mV)", ylim=(-1.3, 1.3))
    spectrum = epochs.compute_psd("welch", fmin=1, fmax=50, n_fft=1000)
    amplitude = 1e6 * np.sqrt(spectrum.get_data().mean(axis=(0, 1)))
    panels["s"].semilogy(spectrum.freqs, amplitude, color=shade, label=f"k = {k}")
panels["a"].legend(epochs.ch_names, ncols=2, frameon=False, loc="upper right")
panels["c"].set_xlabel("Time (s)")
panels["s"].set(xlabel="Frequency (Hz)", ylabel="Amplitude (µV/√Hz)")
_ = panels["s"].legend(frameon=False)

# %%
# Strength of coupling
# --------------------
# Each dot is one second of signal, and coupling counts as detected above the dotted
# line. Three measures saturate; mutual information keeps rising, but varies the most.
# The dashed line is what linear signals with the same :term:`cross-spectrum` would
# give.

measures = {
    "Cross-correlation": mne_dcm.cross_correlation,
    "Mutual information": mne_dcm.mutual_information,
    "Generalized synchrony": partial(mne_dcm.generalized_synchrony, dimension=3),
    "Phase locking": mne_dcm.phase_locking_value,
}
_ = sensitivity_analysis(measures).plot()

# %%
# Length of the window
# --------------------
# Longer windows separate coupled from uncoupled areas better. A z-score counts the
# standard deviations of the null, which is the measure's distribution without coupling,
# so it flatters a measure with a skewed null, such as mutual information.

_ = sensitivity_analysis(
    measures, couplings=0.1, durations=[0.2, 0.5, 1, 1.5, 2]
).plot()

# %%
# Narrow bands
# ------------
# The coupling shows at the frequencies at which the two areas resonate. They are in
# phase in the alpha band and in antiphase in the beta band, where the correlation is
# negative.

_ = sensitivity_analysis(measures, couplings=0.1, freqs=range(4, 41, 4)).plot()

# %%
# What the paper's test leaves out
# --------------------------------
# Mutual coupling is symmetric, and shows at zero lag. If only A drives B, B follows
# about a quarter of a cycle later, and the two instantaneous measures can miss it
# altogether. A search over lags finds it.

measures["Peak correlation"] = partial(
    mne_dcm.cross_correlation, max_lag=0.05, peak="positive"
)
one_way = sensitivity_analysis(measures, couplings=0.3, mutual=False)
one_way.summary()[["measure", "z_score", "sensitivity"]].round(2)
