"""
Real EEG: motor imagery through a beamformer
============================================

Imagining a movement lowers 8 to 30 Hz power over the hand areas for seconds. We fit a
:term:`DCM` to that :term:`induced response`, and ask whether the coupling of the two
areas depends on the hand.
"""

# %%
# Read and cut
# ------------
# Runs 4, 8 and 12 hold 45 imagined movements of 4 s each.

import mne
import numpy as np
from mne.datasets import eegbci

import mne_dcm

mne.set_log_level("warning")
paths = eegbci.load_data(1, [4, 8, 12], update_path=False)
raw = mne.concatenate_raws([mne.io.read_raw_edf(path, preload=True) for path in paths])
eegbci.standardize(raw)
raw.set_montage("colin27_1005").filter(1, None)
events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
hands = {"left": 1, "right": 2}
epochs = mne.Epochs(raw, events, hands, tmin=-1.5, tmax=4.5, baseline=None)

# %%
# Project to the hand areas
# -------------------------
# A :term:`beamformer` gives one signal for each area. Its filters are fitted to the
# band of interest, and shared by both conditions.

dipoles = mne_dcm.Dipoles({"M1-lh": (-38, -22, 56), "M1-rh": (38, -22, 56)})
sources = mne_dcm.BeamformerProjector(dipoles, fmin=8, fmax=30).fit_transform(epochs)

# %%
# Fit
# ---
# The cue reaches both areas. For a window this long the :term:`priors <prior>` on the
# input's timing and on the speed of the response widen by themselves.

settings = {
    "connections": ["M1-lh <-> M1-rh"],
    "freqs": np.arange(8, 31),
    "n_modes": 2,
    "tmax": 4.0,
}
dcm = mne_dcm.InducedDCM(modulations={"right": ["M1-lh <-> M1-rh"]}, **settings)
dcm.fit(sources).plot_fit()

# %%
# An average of 22 trials is mostly noise, which the model leaves alone.

dcm.plot_time_courses()

# %%
# Fitted power is a natural :term:`log ratio` to the baseline; 4.343 times that is in
# dB.

for label, tfrs in [("observed", dcm.observed_), ("fitted", dcm.predict())]:
    change = 4.343 * tfrs["right"].get_data("M1-lh", tmin=0.5, tmax=3.5).mean()
    print(f"Right hand, left hemisphere, {label}: {change:.1f} dB")

# %%
# Does the hand matter?
# ---------------------
# A difference in :term:`log evidence` is decisive only if it exceeds 3
# :term:`nats <nat>`, and is also larger than its own error could explain.

same = mne_dcm.InducedDCM(**settings).fit(sources)
comparison = mne_dcm.compare_models({"depends on the hand": dcm, "same": same})
print(comparison.verdict())
comparison.summary().round(2)
