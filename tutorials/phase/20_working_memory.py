"""
Phase DCM through sensors: who entrains whom?
=============================================

Three theta :term:`sources <source>` are recorded by EEG during control and memory
trials, after the design of :cite:t:`PennyEtAl2009`. We project the sensors back to the
sources and use :term:`DCM` to ask whether one source pulls the others into step, or
whether they pull on each other.
"""

# %%
# Simulate
# --------
# Visual cortex drives the two other sources, and more strongly in memory trials. All
# three phases diffuse, which means that they drift at random, as real ones do.

import mne

import mne_dcm

sources = mne_dcm.simulation.simulate_oscillators(
    {"MTL": 6.0, "VIS": 6.0, "IFG": 6.0},
    sin={"VIS -> MTL": 0.3, "VIS -> IFG": 0.2},
    cos={"VIS -> MTL": 0.15, "VIS -> IFG": 0.25},
    conditions=["control", "memory"],
    modulations={"memory": {"sin": {"VIS -> MTL": 0.25, "VIS -> IFG": 0.3}}},
    diffusion=0.3,
    n_epochs=40,
)
dipoles = mne_dcm.Dipoles(
    {"MTL": (27, -18, -17), "VIS": (10, -85, 5), "IFG": (39, 28, -2)}
)
electrodes = mne.channels.make_standard_montage("biosemi64").ch_names
info = mne.create_info(electrodes, 100.0, "eeg").set_montage("colin27_1005")
epochs = mne_dcm.simulation.project_to_sensors(sources, dipoles, info, snr=2)
epochs.set_eeg_reference(projection=True)

# %%
# Back to the sources
# -------------------
# The inverse of the three :term:`lead fields <lead field>` keeps these sources from
# leaking into one another. A :term:`beamformer` would cancel them, because they are
# synchronised.

projected = mne_dcm.LeadFieldProjector(dipoles, fmin=4, fmax=8).fit_transform(epochs)

# %%
# Seven models
# ------------
# Each source is in turn a master, which drives the other two, or a hub, which drives
# them and is driven by them. The last model has every connection. Memory may change any
# connection of a model. The best model has the highest :term:`log evidence`.

models = mne_dcm.entrainment_models(dipoles.names, effects="memory", fmin=4, fmax=8)
fits = {name: model.fit(projected) for name, model in models.items()}
comparison = mne_dcm.compare_models(fits)
comparison.plot()
comparison.summary()

# %%
# The winner
# ----------
# Memory deepens both :term:`coupling functions <coupling function>`. A projected source
# has an arbitrary sign, which here shifts the functions and the
# :term:`fixed points <fixed point>` by half a cycle. The evidence and the strengths do
# not depend on it.

dcm = fits["VIS master"]
dcm.plot_coupling()
dcm.plot_network("memory")

# %%
# The relative phases flow to one stable state, and faster in memory trials. Its lags
# behind visual cortex are in seconds.

dcm.plot_portrait(reference="VIS")
dcm.fixed_points("memory", reference="VIS")
