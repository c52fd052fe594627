"""
Is a connection real, and does it follow behaviour?
===================================================

Independent signals never give exactly zero, so a measure needs a null distribution.
:term:`Surrogate <surrogate>` data provide one.
"""

# %%
# Which pairs are coupled?
# ------------------------
# Of four simulated areas, A drives B, and C and D drive each other. Every pair has a
# sizeable value of :term:`phase locking` in the alpha band.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dcm
from mne_dcm.simulation import simulate_areas

mne.set_log_level("warning")
epochs = simulate_areas({"A -> B": 0.2, "C <-> D": 0.1}, areas=4, duration=2, sfreq=250)
mne_dcm.phase_locking_value(epochs, fmin=7, fmax=13).get_data().round(2)

# %%
# Shuffling the epochs of each signal shows how much of that is chance. ``p_fwer`` is
# corrected for the number of pairs, so that it controls the :term:`family-wise error`.

result = mne_dcm.surrogate_test(mne_dcm.phase_locking_value, epochs, fmin=7, fmax=13)
result.summary().query("source < target").round(3)

# %%
# Who leads?
# ----------
# A positive lag means that the target follows the source. It includes the synapses'
# own delay, so it is longer than the 10 ms of conduction. With ``compact=True``
# the result has a row for each chosen pair, in place of a matrix with NaN elsewhere.

function = mne_dcm.cross_correlation(
    epochs, indices=["A -> B", "C -> D"], compact=True, max_lag=0.2, output="function"
)
figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.axvline(0, color="0.8")
axes.plot(function.times, function.get_data().T, label=["A → B", "C → D"])
axes.set(xlabel="Lag (s)", ylabel="Correlation")
_ = axes.legend(frameon=False)

# %%
# Connectivity that follows a percept
# -----------------------------------
# In binocular rivalry the percept alternates while the stimulus stays the same. We
# mimic 100 s of it, in which A and B are coupled only while a face is seen.

rng = np.random.default_rng(0)
face = np.repeat(np.arange(100) % 2, rng.integers(150, 700, 100))[:25000]
seen, unseen = (
    simulate_areas({"A <-> B": k}, areas=4, n_epochs=1, duration=100, sfreq=250)
    for k in (0.2, 0)
)
raw = mne.io.RawArray(np.where(face, seen.get_data(), unseen.get_data())[0], seen.info)
sliding = mne_dcm.cross_correlation(raw, window=1, step=0.1)

figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
axes.fill_between(raw.times, -1, 2 * face - 1, color="0.9", label="Face seen")
axes.plot(sliding.times, sliding.get_data()[0, 1], label="A and B")
axes.set(xlabel="Time (s)", ylabel="Correlation", xlim=(0, 40), ylim=(-1, 1))
_ = axes.legend(loc="lower right", ncols=2)

# %%
# The test correlates each connection with the percept, and rotates the percept in time
# for its null.

result = mne_dcm.behavior_test(sliding, face, times=raw.times)
result.summary().query("source < target").round(3)
