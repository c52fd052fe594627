"""
A first DCM: direction, delay and an effect
===========================================

We simulate two sources whose coupling we know, and ask cross-spectral DCM which way
the hierarchy runs and which connection a task changes.
"""

# %%
# Simulate
# --------
# V1 sends a forward connection to PFC and gets a backward one. Attention doubles the
# forward strength: its natural log ratio is 0.7.

import mne_dcm

epochs = mne_dcm.simulation.simulate_network(
    ["V1", "PFC"],
    forward={"V1 -> PFC": 80},
    backward={"PFC -> V1": 30},
    delays={"V1 -> PFC": 0.014, "PFC -> V1": 0.020},
    conditions=["rest", "attend"],
    modulations={"attend": {"V1 -> PFC": 0.7}},
)

# %%
# Fit
# ---
# An effect is an event name. Always look at the fit before you read its parameters.

dcm = mne_dcm.CrossSpectralDCM(
    forward=["V1 -> PFC"],
    backward=["PFC -> V1"],
    modulations={"attend": ["V1 -> PFC"]},
).fit(epochs)
dcm.plot_fit()

# %%
# The same fit as real and imaginary parts. Only a lag gives an imaginary part.

dcm.plot_fit(form="cartesian")

# %%
# Read the parameters
# -------------------
# Delays and the effect are well determined. The baseline strengths are less so, as
# each channel has an unknown gain.

table = dcm.summary().query("kind in ['forward', 'backward', 'delay']")
table[["name", "mean", "lower", "upper", "unit"]].round(3)

# %%

dcm.plot_parameters()

# %%

dcm.plot_network("attend")

# %%
# Compare rival models
# --------------------
# A lead of 3 in log evidence is odds of 20 to 1.

from sklearn.base import clone

rivals = {
    "backward effect": {"modulations": {"attend": ["PFC -> V1"]}},
    "no effect": {"modulations": None},
    "reversed": {"forward": ["PFC -> V1"], "backward": ["V1 -> PFC"]},
}
fits = {"forward effect": dcm}
for name, changes in rivals.items():
    fits[name] = clone(dcm).set_params(**changes).fit(epochs)
mne_dcm.compare_models(fits).plot()

# %%
# Phase delay is not conduction delay
# -----------------------------------
# Conventional measures follow from the fit, between the noisy channels and between
# the hidden sources. The phase delay changes with frequency, and even in sign, while
# the conduction delay is one number.

dcm.plot_coupling("V1", "PFC", condition="attend")

# %%
# Granger causality comes the same way, with a credible band.

import matplotlib.pyplot as plt

granger = dcm.derive("granger", condition="attend")
_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for pair in [(0, 1), (1, 0)]:
    label = " to ".join(granger.seeds[index] for index in pair)
    axes.plot(granger.freqs, granger.mean[pair], label=label)
    axes.fill_between(
        granger.freqs, granger.lower[pair], granger.upper[pair], alpha=0.3
    )
axes.set(xlabel="Frequency (Hz)", ylabel="Granger causality (nats)")
axes.legend()

# %%
# How steady is the phase difference?
# -----------------------------------
# The fit also gives the distribution of the phase difference, here at 10 Hz. The
# synchronisation index says how narrow that is at each frequency.

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for condition in dcm.conditions_:
    density = dcm.derive("phase_density", condition=condition, freqs=[10])
    index = dcm.derive("phase_synchrony", condition=condition)
    for axes, x, band in [(left, density.phases, density), (right, index.freqs, index)]:
        axes.plot(x, band.mean[0, 1], label=condition)
        axes.fill_between(x, band.lower[0, 1], band.upper[0, 1], alpha=0.3)
left.set(xlabel="Phase of V1 less that of PFC (rad)", ylabel="Density (per rad)")
right.set(xlabel="Frequency (Hz)", ylabel="Synchronisation index")
right.legend()
plt.show()
