"""
Mismatch negativity: forward, backward or both?
===============================================

A rare tone evokes a different response from a frequent one. Is that because it changes
the connections up the auditory hierarchy, those down it, or both? We simulate EEG from
five :term:`sources <source>` in which both change, and see how much of that a
:term:`DCM` of the :term:`evoked response` can find out.
"""

# %%
# Simulate
# --------
# The tone reaches both primary auditory cortices. Each sends on to the superior
# temporal gyrus, and the right one of those to the inferior frontal gyrus. These are
# the :term:`forward connections <forward connection>`, and each has a
# :term:`backward connection` in return. The deviant's :term:`effects <effect>` are
# natural :term:`log ratios <log ratio>`, so 0.4 makes a connection half as strong
# again.

import mne

import mne_dcm

mne.set_log_level("warning")
dipoles = mne_dcm.Dipoles(
    {
        "lA1": (-42, -22, 7),
        "rA1": (46, -14, 8),
        "lSTG": (-61, -32, 8),
        "rSTG": (59, -25, 8),
        "rIFG": (46, 20, 8),
    }
)
forward = ["lA1 -> lSTG", "rA1 -> rSTG", "rSTG -> rIFG"]
backward = ["lSTG -> lA1", "rSTG -> rA1", "rIFG -> rSTG"]
truth = dict.fromkeys(forward, 0.4) | dict.fromkeys(backward, -0.5)

sources = mne_dcm.simulation.simulate_evoked(
    dipoles.names,
    forward=dict.fromkeys(forward, 64),
    backward=dict.fromkeys(backward, 64),
    conditions=["standard", "deviant"],
    modulations={"deviant": truth},
    gains={"lSTG": 3, "rSTG": 3, "rIFG": 8},
    n_epochs=200,
    snr=1.0,
    noise_tau=0.02,
)
montage = mne.channels.make_standard_montage("biosemi64")
info = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
orientations = {
    "lA1": (0, -0.5, -1),
    "rA1": (0, -0.5, -1),
    "lSTG": (1, -0.5, -1),
    "rSTG": (-1, -0.5, -1),
    "rIFG": (0, -1, -0.3),
}
epochs = mne_dcm.simulation.project_to_sensors(
    sources, dipoles, info, orientations=orientations, snr=1.0
)
evokeds = epochs.set_eeg_reference().average(by_event_type=True)
figures = mne.viz.plot_compare_evokeds(evokeds, picks="Fz")

# %%
# Fit three models
# ----------------
# They share their sources and connections, and differ in what a deviant may change.
# ``inputs`` names the sources that the tone reaches first. The orientation of each
# :term:`dipole` is estimated. A lead of 3 :term:`nats <nat>` in :term:`log evidence`
# stands for odds of about 20 to 1.

changes = {"forward": forward, "backward": backward, "both": forward + backward}
fits = {
    name: mne_dcm.EvokedDCM(
        forward=forward,
        backward=backward,
        modulations={"deviant": changed},
        inputs=["lA1", "rA1"],
        dipoles=dipoles,
    ).fit(evokeds)
    for name, changed in changes.items()
}
comparison = mne_dcm.compare_models(fits)
comparison.plot()
comparison.summary().round(2)

# %%
# The data clearly need a change in the forward connections. The true model, "both", is
# ahead of "forward", but not by enough to rule out chance, and the verdict says so. We
# go on with "both", because it lets us estimate every effect.
#
# Check the fit
# -------------
# The model is fitted to the leading spatial :term:`modes <mode>` of the data, which are
# its strongest patterns over the channels.

dcm = fits["both"]
dcm.plot_fit()

# %%
# Its predictions are Evoked objects, so MNE plots them as it would data. This is the
# fitted mismatch negativity.

predicted = dcm.predict()
mismatch = mne.combine_evoked([predicted["deviant"], predicted["standard"]], [1, -1])
mismatch.plot_joint(times=[0.12, 0.2], title="Fitted deviant minus standard")

# %%
# Read the effects
# ----------------
# A forward effect scales the whole response of its target, and is known closely. A
# backward effect only shapes the late part of a response, and is known far less well.

effects = dcm.summary().query("effect == 'deviant'")
effects = effects.assign(truth=(effects.source + " -> " + effects.target).map(truth))
effects[["name", "truth", "mean", "lower", "upper"]].round(2)

# %%

dcm.plot_parameters("effect")

# %%
# Look inside the sources
# -----------------------
# Each source is a :term:`neural mass` with several populations of cells. The sensors
# see only the pyramidal cells, and the model gives the others too.
# ``dcm.predict_populations()`` returns the same curves as Evoked objects.

dcm.plot_populations()

# %%
# The fitted :term:`moments <moment>` give each dipole's orientation.

mne_dcm.plot_dipoles(dipoles, orientations=dcm.moments_)
