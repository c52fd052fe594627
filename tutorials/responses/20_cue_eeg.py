"""
A real evoked response
======================

In the EEG Motor Movement/Imagery Dataset :cite:p:`SchalkEtAl2004,GoldbergerEtAl2000`, a
target on the left or right of a screen tells the subject which hand to imagine moving.
We fit a :term:`DCM` to one subject's :term:`evoked response` to that cue, and see what
45 trials can and cannot settle.
"""

# %%
# Cut epochs
# ----------

import mne
from mne.datasets import eegbci

import mne_dcm

mne.set_log_level("warning")
files = eegbci.load_data(1, [4, 8, 12], update_path=False)
raw = mne.concatenate_raws([mne.io.read_raw_edf(file, preload=True) for file in files])
eegbci.standardize(raw)
raw.set_montage("colin27_1005").filter(1, 30).set_eeg_reference(projection=True)
events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
epochs = mne.Epochs(raw, events, {"left": 1, "right": 2}, -0.1, 0.5, preload=True)

# %%
# Fit
# ---
# The cue enters occipital cortex, and passes through parietal to frontal cortex in each
# hemisphere. Epochs are averaged by condition. Each :term:`source` is a :term:`dipole`.
# If the fit warns that its search for the best :term:`optimum` has not settled, another
# seed may find a slightly better fit.

dipoles = mne_dcm.Dipoles(
    {
        "lOcc": (-30, -85, 5),
        "rOcc": (30, -85, 5),
        "lPar": (-28, -58, 50),
        "rPar": (28, -58, 50),
        "lFro": (-32, 40, 10),
        "rFro": (32, 40, 10),
    }
)
forward = [("lOcc", "lPar"), ("rOcc", "rPar"), ("lPar", "lFro"), ("rPar", "rFro")]
dcm = mne_dcm.EvokedDCM(
    forward=forward,
    backward=[pair[::-1] for pair in forward],
    modulations={"right": forward},
    dipoles=dipoles,
).fit(epochs)
print(f"Explained: {dcm.explained_variance_:.0%}")
dcm.plot_fit()

# %%
# Compare with the sensors
# ------------------------
# Only a few patterns over the sensors, the :term:`modes <mode>`, were fitted, and the
# share above refers to those. Each channel also has a free constant. Where the dipoles
# make a field that the data lack, that constant shifts the fitted trace, which you can
# see before the cue.

for title, evokeds in {"Observed": dcm.observed_, "Fitted": dcm.predict()}.items():
    evokeds["left"].plot_joint(times=[0.2, 0.3, 0.4], title=f"{title}, left cue")

# %%
# A good fit is not a true model
# ------------------------------
# The largest field is at the front of the head, and reverses with the side of the cue.
# That is how a glance at the target looks. The frontal dipoles imitate it, with
# :term:`moments <moment>` far above the tens of nA·m of a cortical response. Remove eye
# movements before you read connections from data like these.

peaks = abs(dcm.predict_populations("pyramidal")["left"].data).max(axis=1)
for name, moment, peak in zip(dcm.source_names_, dcm.moments_, peaks, strict=True):
    size = (moment @ moment) ** 0.5 * 1e3 * peak
    print(f"{name}: {1e9 * size:.0f} nA·m")
