"""
Phase DCM: which rhythm follows the other?
==========================================

Two theta rhythms fall into step during each trial. We ask which of them pulls on the
other, and whether it pulls harder during a task. This is the simplest use of
:doc:`phase DCM </models/phase>`.
"""

# %%
# Simulate
# --------
# A pulls on B with a strength of 0.3 Hz, and the task adds another 0.4 Hz. Both phases
# also drift at random, as those of real rhythms do.

import mne

import mne_dcm

mne.set_log_level("warning")
epochs = mne_dcm.simulation.simulate_oscillators(
    {"A": 6.0, "B": 6.0},
    sin={"A -> B": 0.3},
    conditions=["rest", "task"],
    modulations={"task": {"sin": {"A -> B": 0.4}}},
    diffusion=0.5,
    n_epochs=40,
)

# %%
# Compare the two directions
# --------------------------
# Each model has one connection, which the task may change. The data prefer the model
# with the higher :term:`log evidence`. The model with the wrong direction also warns
# that it explains nothing.

fits = {
    link: mne_dcm.PhaseDCM(
        connections=[link], modulations={"task": [link]}, fmin=4, fmax=8
    ).fit(epochs)
    for link in ["A -> B", "B -> A"]
}
comparison = mne_dcm.compare_models(fits)
print(comparison.verdict())
comparison.summary().round(2)

# %%
# Look at the winner
# ------------------
# The :term:`coupling function` shows how much A adds to the frequency of B. It is
# positive when A is ahead and negative when A is behind, so B is drawn into step with
# A. The curve is taller during the task.

dcm = fits["A -> B"]
_ = dcm.plot_coupling()

# %%
# The height of the curve at rest is in the row of the first sine. The row whose name
# ends in ``[task]`` holds what the task adds to it.

dcm.summary().query("kind == 'sin'")[["name", "mean", "lower", "upper"]].round(2)

# %%
# The fitted network has one stable state, in which the two rhythms are nearly in phase.

dcm.fixed_points("task").round(3)
