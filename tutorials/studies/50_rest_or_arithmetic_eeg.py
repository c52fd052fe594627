"""
Real EEG: fitted parameters as the features of a classifier
===========================================================

Is a person resting, or subtracting in their head? We train a classifier on the
parameters of a small :term:`DCM`, and test it on people whom it has never seen. Band
power from the same channels is the baseline that the model has to beat.

The data are EEG During Mental Arithmetic Tasks :cite:p:`ZymaEtAl2019`, from PhysioNet
:cite:p:`GoldbergerEtAl2000`. Download its EDF files into a folder ``eegmat``, and set
``MNE_DCM_DATA`` to the folder above it. The results shown are from the 18 even-numbered
subjects.
"""

# %%
# Two recordings of each subject
# ------------------------------
# We keep the first minute of each. Rest was recorded for longer, and more data move
# estimates further from their :term:`priors <prior>`, by which a classifier could tell
# the classes.

import os
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import mne_dcm

mne.set_log_level("warning")
folder = Path(os.environ.get("MNE_DCM_DATA", ""), "eegmat")
paths = sorted(folder.glob("Subject*_[12].edf"))
if not paths:
    raise SystemExit(f"This tutorial needs the EDF files in {folder.resolve()}.")


def load(path):
    raw = mne.io.read_raw_edf(path, include=["EEG O1", "EEG Fz"]).crop(0, 60)
    raw.rename_channels(lambda name: name.removeprefix("EEG "))
    return mne.make_fixed_length_epochs(raw, 2.0, preload=True)


recordings = [load(path) for path in paths]
subjects = np.array([path.stem[:-2] for path in paths])
is_task = np.array([path.stem.endswith("2") for path in paths])

# %%
# Two kinds of features
# ---------------------
# :class:`mne_dcm.DCMFeatures` fits the model to each recording by itself, and gives a
# row of its neural parameters. Keep the default search: a single :term:`start` often
# ends in a poor :term:`optimum`, whose parameters are noise to a classifier. Two
# electrodes stand for two sources here, so their connections include what passes
# through the scalp.

model = mne_dcm.CrossSpectralDCM(forward=["O1 -> Fz"], backward=["Fz -> O1"], fmax=30)


def band_power(recordings):
    bands, rows = [(4, 8), (8, 13), (13, 30)], []
    for epochs in recordings:
        data, sfreq = epochs.get_data(), epochs.info["sfreq"]
        power, freqs = mne.time_frequency.psd_array_welch(data, sfreq, n_fft=1000)
        means = [power[..., (a <= freqs) & (freqs < b)].mean((0, 2)) for a, b in bands]
        rows.append(np.log(means).ravel())
    return np.array(rows)


# %%
# Test on unseen subjects
# -----------------------
# Each fold leaves out both recordings of one subject. Neither kind of features learns
# from other recordings, so we compute them once. :class:`~mne_dcm.DCMFeatures` may also
# be the first step of the pipeline, and then still fits each recording only once.

transformers = {
    "DCM parameters": mne_dcm.DCMFeatures(model),
    "Band power": FunctionTransformer(band_power),
}
classifier = make_pipeline(StandardScaler(), LogisticRegression())
decisions = pd.DataFrame(
    {
        name: cross_val_predict(
            classifier,
            transformer.fit_transform(recordings),
            is_task,
            groups=subjects,
            cv=LeaveOneGroupOut(),
            method="decision_function",
        )
        for name, transformer in transformers.items()
    },
    index=subjects,
)

# %%
# The first row is the share of recordings that are classed rightly. The second is the
# share of subjects whose arithmetic looks more like arithmetic than their own rest
# does, which is easier, as people differ more than tasks do. Chance is 0.5 in both.

results = pd.DataFrame(
    {
        "Recordings right": (decisions > 0).eq(is_task, axis=0).mean(),
        "Subjects in order": (decisions[is_task] > decisions[~is_task]).mean(),
    }
).T
results.round(2)

# %%
# Each line is one unseen subject. The model does not beat band power here: it has many
# more features to learn from few subjects, and it leaves out the size of the signals.
# Either share has a standard error of about 0.1, so the two cannot be ranked firmly.

figure, axes = plt.subplots(1, 2, figsize=(7, 3.5), sharey=True, layout="constrained")
for ax, (name, values) in zip(axes, decisions.items(), strict=True):
    ax.plot([values[~is_task], values[is_task]], "o-", color="C0", alpha=0.5)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(title=name, xticks=[0, 1], xticklabels=["Rest", "Arithmetic"])
    ax.set_xlim(-0.3, 1.3)
axes[0].set_ylabel("Log odds of arithmetic")
plt.show()
