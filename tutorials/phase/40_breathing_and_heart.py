"""
Breathing and the heart: coupling without locking
=================================================

The heart speeds up and slows down with each breath, yet its beats fall at any phase of
the breath. That is coupling without :term:`phase locking`. We simulate it, and recover
the :term:`coupling function` from a breathing signal and the times of the beats.
"""

# %%
# Simulate
# --------
# Breathing at 0.2 Hz adds up to 0.2 Hz to a heart rate of 1.2 Hz.

import mne
import numpy as np

import mne_dcm

sfreq = 25.0
breath, heart = mne_dcm.simulation.simulate_oscillators(
    {"breath": 0.2, "heart": 1.2},
    diffusion={"breath": 0.02, "heart": 0.05},
    n_epochs=1,
    duration=300,
    sfreq=sfreq,
    output="phase",
).get_data()[0]
cycles = heart / (2 * np.pi) + np.cumsum(0.2 * np.sin(breath)) / sfreq
raw = mne.io.RawArray([np.cos(breath)], mne.create_info(["breath"], sfreq, "misc"))
beats = raw.times[1:][np.diff(np.floor(np.maximum.accumulate(cycles))) > 0]

# %%
# A phase from the beats
# ----------------------
# With a real ECG, pass the events of :func:`mne.preprocessing.find_ecg_events`.

raw = mne_dcm.add_event_phases(raw, {"heart": beats})
settings = {"bands": {"breath": (0.1, 0.3)}, "phase": {"heart": "given"}}

# %%
# A phase difference misses it
# ----------------------------
# There are six beats to a breath, but nothing pulls them into step. Entry ``[i, j]`` is
# the :term:`log Bayes factor` for a connection from ``i`` to ``j``, and a connection
# needs more than 3 to count as present.

mne_dcm.PhaseCoupling(**settings, ratios={"heart": 6}).fit(raw).log_bayes_factors_

# %%
# A function of both phases finds it
# ----------------------------------
# The stripes are upright, so the effect depends on the phase of the breath alone.
# Locking would show as diagonal stripes. The heart is too fast to show in the phase of
# the breath, so the reverse has no evidence either way.

fit = mne_dcm.PhaseCoupling(**settings, form="general").fit(raw)
fit.plot_coupling()
fit.log_bayes_factors_

# %%
fit.plot_fit("breath -> heart")
fit.summary()[["name", "mean", "lower", "upper", "unit"]]
