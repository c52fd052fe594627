"""
Phase DCM: two ways to move two fingers
=======================================

Slow finger movements are stable in phase and in anti-phase; fast ones only in phase. We
simulate both with the model of :cite:t:`HakenEtAl1985`, as :cite:t:`PennyEtAl2009` did.
A :term:`DCM` of the phases then recovers the loss of the anti-phase state.
"""

# %%
# Simulate
# --------
# The left finger drives the right through a :term:`coupling function` that is the sum
# of two sines. Speed weakens the second, from 0.375 to 0.1 Hz. Anti-phase is stable
# while it is over half of the first.

import mne_dcm

epochs = mne_dcm.simulation.simulate_oscillators(
    {"left": 6, "right": 6},
    sin={"left -> right": [0.5, 0.375]},
    conditions=["slow", "fast"],
    modulations={"fast": {"sin": {"left -> right": [0, -0.275]}}},
    phase_noise=0.1,
    n_epochs=16,
    duration=1,
    output="phase",
)

# %%
# How many sines?
# ---------------
# The channels already hold phases. Their paths are deterministic, so the paper's
# ``noise="observation"`` is right here. For M/EEG keep the default. We compare the
# :term:`log evidence` of models with one, two and three sines.

common = {"connections": ["left -> right"], "n_cos": 0, "phase": "given"}
fits = {
    f"{n_sin} sines": mne_dcm.PhaseDCM(
        **common,
        n_sin=n_sin,
        modulations={"fast": ["left -> right"]},
        noise="observation",
    ).fit(epochs)
    for n_sin in (1, 2, 3)
}
mne_dcm.compare_models(fits).summary()

# %%
dcm = fits["2 sines"]
dcm.plot_fit()
dcm.summary()[["name", "mean", "lower", "upper", "unit"]]

# %%
# Locked states
# -------------
# A locked state is a :term:`fixed point` of the phase difference. It is stable where
# the rate of the phase difference falls through zero. Slow trials that start near
# anti-phase stay there; fast ones can only end in phase.

dcm.plot_portrait()
dcm.fixed_points("slow")

# %%
dcm.fixed_points("fast")

# %%
# The phase difference behaves like a ball that slides down this curve, its potential.
# Speed fills in the well at anti-phase.

dcm.plot_potential("left", "right")

# %%
# The baseline
# ------------
# The evolution map is a simpler method than DCM. It regresses phase velocities on phase
# differences. Differencing amplifies the noise, which inflates its estimates of the
# true 0.5 and 0.375 Hz.

mne_dcm.evolution_map(epochs["slow"], n_sin=2, **common)[["name", "mean"]]
