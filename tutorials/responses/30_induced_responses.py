"""
Induced responses: which connection changes?
============================================

An :term:`induced response` is a change in power after an event. In
:cite:t:`VanWijkEtAl2013`, a picture of a hand raises gamma power and lowers alpha and
beta power in occipital cortex (O), and motor cortex (M) follows. We simulate that
design, and ask a :term:`DCM` which :term:`connection` differs between trials with fast
and slow answers.
"""

# %%
# Simulate
# --------
# The values are for alpha, beta and gamma; a matrix runs from the source's band (row)
# to the target's (column). In slow trials O drives M harder, and a fall of beta power
# in M raises gamma power in O.

from functools import partial

import mne

import mne_dcm

mne.set_log_level("warning")
simulate = partial(
    mne_dcm.simulation.simulate_induced,
    ["O", "M"],
    inputs={"O": [-1.6, -1.6, 2.0]},
    connections={"O -> O": 0.55, "O -> M": [0.6, 0.8, 0.1], "M -> O": [-0.2, -0.25, 0]},
    modulations={
        "slow": {
            "O -> M": [0.3, 0.5, 0.6],
            "M -> O": [[0, 0, 0], [0, 0, -0.7], [0, 0, 0]],
        }
    },
    conditions=["fast", "slow"],
)
epochs = simulate(n_epochs=300)

# %%
# Compare the paper's four models
# -------------------------------
# All have both connections, and input to O alone. The epochs are longer than the fitted
# window, so that the wavelets stay clear of their ends. The model with the highest
# :term:`log evidence` explains the data best.

hypotheses = {
    "none": [],
    "forward": ["O -> M"],
    "backward": ["M -> O"],
    "both": ["O <-> M"],
}
fits = {
    name: mne_dcm.InducedDCM(
        connections=["O <-> M"],
        modulations={"slow": changed},
        inputs=["O"],
        baseline=(-0.3, 0),
        tmin=-0.3,
        tmax=0.6,
    ).fit(epochs)
    for name, changed in hypotheses.items()
}
comparison = mne_dcm.compare_models(fits)
comparison.plot()
comparison.summary().round(2)

# %%
# The data clearly need a change, but one subject cannot tell "both" from "forward". The
# grand average at the end of this page has more to say about the backward change.
#
# Look at the fit
# ---------------
# These are the paper's figures 3 and 4. Three spectral :term:`modes <mode>`, which are
# patterns over frequency, stand for the 46 frequencies.

dcm = fits["both"]
dcm.plot_fit()

# %%

dcm.plot_modes()

# %%

dcm.plot_time_courses({"beta": (16, 24), "gamma": (50, 80)})

# %%
# Coupling between frequencies
# ----------------------------
# This is figure 6. Read only what is outlined: where a source's power hardly changes,
# the data say little about what it would drive.

dcm.plot_coupling()

# %%
# The same numbers come with their intervals, from frequency ``i`` to frequency ``j``.

change = dcm.get_coupling("M", "O", effect="slow")
entry = abs(change.freqs - 23).argmin(), abs(change.freqs - 65).argmin()
print(
    f"Beta in M to gamma in O changes by {change.mean[entry]:.2f} per second "
    f"(90%: {change.lower[entry]:.2f} to {change.upper[entry]:.2f})."
)

# %%
# What a connection contributes
# -----------------------------
# A strong coupling from a silent source does nothing, so figure 5 shows the power that
# is lost without a connection. Here only its :term:`modulation`, the change in slow
# trials, is removed.

dcm.plot_contribution(["M -> O"], part="modulation")

# %%
# A grand average
# ---------------
# The paper fits the mean of ten subjects, who had 40 to 105 trials in each condition.
# That assumes one network for all of them. A generator keeps one subject in memory at
# a time.

from sklearn.base import clone

counts = [40, 44, 51, 51, 65, 68, 70, 90, 102, 105]
subjects = (simulate(n_epochs=n, random_state=seed) for seed, n in enumerate(counts, 1))
group = clone(dcm).fit_grand_average(subjects)
group.plot_time_courses({"beta": (16, 24), "gamma": (50, 80)})

# %%
# A fit holds its data, so a smaller model can be fitted to them with no new transform.
# A :term:`log Bayes factor` under -3 says that the data need what was switched off.

for connection in ["O -> M", "M -> O"]:
    nested = mne_dcm.reduce_model(group, off={"slow": [connection]}, refit=True)
    print(f"Without the change in {connection}: {nested.log_bayes_factor_:.1f}")
