"""
A first DCM: direction, delay and an effect
===========================================

We simulate two :term:`sources <source>` whose coupling we know. A :term:`DCM` of their
:term:`cross-spectra` then tells us which way the hierarchy runs, and which connection a
task changes. The :doc:`introduction </introduction>` explains the ideas behind each
step.
"""

# %%
# Simulate
# --------
# The visual source V1 sends a :term:`forward connection` to the prefrontal source PFC,
# and gets a :term:`backward connection` in return. Strengths are in 1/s and delays in
# s. Attention doubles the forward strength. Such a change is called an :term:`effect`,
# and its size is a natural :term:`log ratio`, here 0.7. The result is an ordinary
# ``Epochs`` object with one channel for each source.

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
# The model names the connections but gives no values. ``modulations`` says that the
# forward connection may differ in the epochs whose event is ``attend``. Always check
# that the fitted spectra follow the observed ones before you read the parameters.

dcm = mne_dcm.CrossSpectralDCM(
    forward=["V1 -> PFC"],
    backward=["PFC -> V1"],
    modulations={"attend": ["V1 -> PFC"]},
).fit(epochs)
dcm.plot_fit()

# %%
# Here is the same fit as real and imaginary parts. A cross-spectrum has an imaginary
# part only if one signal lags the other.

dcm.plot_fit(form="cartesian")

# %%
# Read the parameters
# -------------------
# Each row has an estimate and a 90% :term:`credible interval`. The row that ends in
# ``[attend]`` is the effect. The delays and the effect are well determined. The
# strengths at rest are less so, because each channel has an unknown :term:`gain`.

table = dcm.summary().query("kind in ['forward', 'backward', 'delay']")
table[["name", "mean", "lower", "upper", "unit"]].round(3)

# %%
# The figure sets each estimate beside its :term:`prior`, which is what the model
# assumed before it saw the data.

dcm.plot_parameters()

# %%
# This is the fitted network during attention.

dcm.plot_network("attend")

# %%
# Compare rival models
# --------------------
# We fit three other hypotheses to the same data, and compare their
# :term:`log evidence`. It rewards a good fit and penalises needless flexibility. A lead
# of 3 :term:`nats <nat>` stands for odds of about 20 to 1.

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
# Conventional measures follow from the fit, between the noisy channels and between the
# hidden sources. The phase delay changes with frequency, and even in sign, while the
# :term:`conduction delay` is one number.

dcm.plot_coupling("V1", "PFC", condition="attend")

# %%
# Granger causality measures how much one signal's past helps to predict the other. It
# also follows from the fit, with a credible interval at each frequency.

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
