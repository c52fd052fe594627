"""
A neural mass of your own
=========================

A :term:`neural mass` describes the cell populations in one :term:`source`. You write it
down as a table, and the package derives everything that it needs to simulate and fit
it. Here we define a loop of excitatory and inhibitory cells that resonates in the beta
band.
"""

# %%
# Define it
# ---------
# A constant has the median of its :term:`prior` and the variance of its logarithm. A
# synapse belongs to a population, and a projection carries a population's firing to a
# synapse.

import mne_dcm
from mne_dcm import Constant, NeuralMass, Projection, Synapse

loop = NeuralMass(
    name="beta loop",
    constants={
        "tau_e": Constant(0.006, 1 / 16, "s"),
        "tau_i": Constant(0.008, 1 / 16, "s"),
        "excitation": Constant(1200.0, 1 / 16, "1/s"),
        "inhibition": Constant(1200.0, 1 / 16, "1/s"),
        "forward": Constant(200.0, 1 / 2, "1/s"),
    },
    synapses={"e": Synapse("excitatory", "tau_e"), "i": Synapse("inhibitory", "tau_i")},
    local=(
        Projection("excitatory", "i", "excitation"),
        Projection("inhibitory", "e", "inhibition", factor=-1.0),
    ),
    forward=(Projection("excitatory", "e", "forward"),),
    input="e",
    output={"excitatory": 1.0},
    self_effect="inhibition",
)

# %%
# Simulate and fit
# ----------------

epochs = mne_dcm.simulation.simulate_network(
    ["M1", "STN"],
    forward={"M1 -> STN": 250},
    delays={"M1 -> STN": 0.012},
    model=loop,
)
dcm = mne_dcm.CrossSpectralDCM(forward=["M1 -> STN"], model=loop).fit(epochs)
dcm.plot_fit()

# %%
# Its constants appear under their own names.

dcm.plot_parameters(["forward", "delay", "tau_e", "tau_i"])

# %%
# The choice of mass is a hypothesis like any other, so you can compare the
# :term:`evidence` for two of them.

built_in = mne_dcm.CrossSpectralDCM(forward=["M1 -> STN"], verbose="error").fit(epochs)
mne_dcm.compare_models({"beta loop": dcm, "Jansen-Rit": built_in}).summary().round(1)

# %%
# The same table in the time domain
# ---------------------------------

trials = mne_dcm.simulation.simulate_evoked(
    ["M1", "STN"], forward={"M1 -> STN": 250}, inputs=["M1"], model=loop
)
mne_dcm.EvokedDCM(forward=["M1 -> STN"], inputs=["M1"], model=loop).fit(
    trials
).plot_fit()
