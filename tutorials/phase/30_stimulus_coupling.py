"""
Cross-frequency coupling to a sound
===================================

The 2 Hz rhythm of a sound entrains a theta rhythm at twice its frequency, as prosody
does in :cite:t:`OnojimaEtAl2018`. We recover the :term:`coupling function` and its
direction from the audio and one EEG channel.
"""

# %%
# Simulate
# --------
# The sound is noise whose loudness follows the slow oscillator.

import mne
import numpy as np

import mne_dcm

ratios = {"speech": 1, "Cz": 2}
phases = mne_dcm.simulation.simulate_oscillators(
    {"speech": 2.0, "Cz": 4.2},
    ratios=ratios,
    sin={"speech -> Cz": 0.3},
    diffusion={"speech": 0.1, "Cz": 0.5},
    n_epochs=1,
    duration=180,
    sfreq=200,
    output="phase",
)
slow, theta = phases.get_data()[0]
rng = np.random.default_rng(0)
loudness = 1 + 0.8 * np.cos(np.interp(np.arange(180 * 8000) / 8000, phases.times, slow))
audio = loudness * rng.standard_normal(len(loudness))
eeg = 1e-5 * (np.cos(theta) + rng.standard_normal(len(theta)))
raw = mne.io.RawArray([eeg], mne.create_info(["Cz"], 200.0, "eeg"))

# %%
# Add the envelope as a channel
# -----------------------------
# The sound and the recording must begin at the same time.

envelope = mne_dcm.audio_envelope(audio, 8000, raw.info["sfreq"], n_times=raw.n_times)
info = mne.create_info(["speech"], raw.info["sfreq"], "misc")
raw.add_channels([mne.io.RawArray([envelope], info)], force_update_info=True)

# %%
# Fit
# ---
# Both directions are allowed. The brain cannot drive a recorded sound, so that one is
# a check of the method. The estimates are corrected for the filter and the noise.

fit = mne_dcm.PhaseCoupling(bands={"speech": (1, 3), "Cz": (3, 6)}, ratios=ratios).fit(
    raw
)
fit.plot_coupling()
fit.summary()[["name", "mean", "lower", "upper", "unit"]]

# %%
# Does the model explain the locking?
# -----------------------------------
# Simulated phase differences gather where the observed ones do, until the connection
# from the sound is removed.

fit.plot_histograms("speech -> Cz", off=["speech -> Cz"])

# %%
# Could it be chance?
# -------------------
# A :term:`surrogate` shifts the source in time, which keeps each rhythm and destroys
# their relation.

test = fit.surrogate_test()
test.plot()
test.summary()

# %%
# Across participants
# -------------------
# Six simulated listeners hear a minute each, and differ in how strongly they follow the
# sound. Their histograms go flat only without the connection from the sound.

fits = []
for seed, strength in enumerate([0.2, 0.25, 0.3, 0.3, 0.35, 0.4]):
    listener = mne_dcm.simulation.simulate_oscillators(
        {"speech": 2.0, "Cz": 4.2},
        ratios=ratios,
        sin={"speech -> Cz": strength},
        diffusion={"speech": 0.1, "Cz": 0.5},
        n_epochs=1,
        duration=60,
        sfreq=50,
        random_state=seed,
    )
    fits.append(mne_dcm.PhaseCoupling(bands=fit.bands, ratios=ratios).fit(listener))
mne_dcm.group_coupling(fits, "speech", "Cz").plot()
