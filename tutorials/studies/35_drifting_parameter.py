"""
A parameter that drifts through a recording
===========================================

We simulate eight minutes of one :term:`source` whose excitatory time constant slowly
rises, as it might while a drug takes hold. We fit each window of the recording by
itself, and then ask which parameter changed, and how fast.
"""

# sphinx_gallery_thumbnail_number = 2

# %%
# The recording
# -------------
# The time constant ``tau_e`` rises from 6 to 10 ms, in steps of ten seconds. Both time
# constants also vary a little by chance. Ten seconds are marked as bad.

import mne
import numpy as np

import mne_dcm
from mne_dcm.simulation import simulate_network

mne.set_log_level("warning")
rng = np.random.default_rng(0)
parts = []
for tau_e in np.geomspace(0.006, 0.010, 48):
    chance = np.exp(0.05 * rng.standard_normal(2))
    values = {"tau_e: A": tau_e * chance[0], "tau_i: A": 0.016 * chance[1]}
    part = simulate_network(
        ["A"], parameters=values, n_epochs=1, duration=10, random_state=rng
    )
    parts.append(part.get_data()[0])
raw = mne.io.RawArray(np.hstack(parts), part.info)
raw.set_annotations(mne.Annotations(200, 10, "BAD_movement"))

# %%
# A fit for each window
# ---------------------
# The windows last 20 s. None holds the bad stretch, and they begin anew after it.

windows = mne_dcm.fit_windows(mne_dcm.CrossSpectralDCM(), raw, duration=20)
windows.times

# %%
# Each window is an ordinary fit. Check a few before you go on.

windows[0].plot_fit()

# %%
# Which parameter drifts?
# -----------------------
# One window says little, because its parameters can be traded against one another.
# :term:`PEB` pools the windows, in a regression of their parameters on time. We let
# time act on both time constants, so that the data must choose between them.

peb = mne_dcm.PEB(["tau_e", "tau_i"]).fit(windows, windows.design())
trends = peb.summary().query("covariate == 'time'").set_index("name")

# %%
# The effect of time is a :term:`log ratio` per second. Over the whole 480 s, the truth
# is log(10 / 6) = 0.51 for ``tau_e`` and zero for ``tau_i``. ``probability`` is that of
# there being a trend at all.

change = 480 * trends[["mean", "lower", "upper"]]
change.assign(probability=trends["probability"]).round(2)

# %%
# The points are the windows' own estimates. Each is drawn towards the :term:`prior` of
# 8 ms, so they understate the change. The line is the trend, which undoes that. Its
# slope is better determined than its overall level.

windows.plot("tau_e: A", peb=peb)

# %%
# Is it a straight line?
# ----------------------
# A few cosines can follow any slow course, but the :term:`evidence` charges for their
# freedom. Every one of these models lets the parameters wander by chance, so a course
# must explain more than wandering would.

designs = {
    "no change": None,
    "line": windows.design(),
    "three cosines": windows.design(n_cosines=3),
}
courses = {
    name: mne_dcm.PEB(["tau_e", "tau_i"]).fit(windows, design)
    for name, design in designs.items()
}
mne_dcm.compare_models(courses).summary().round(2)

# %%
# A trend in one recording describes that recording. To learn whether subjects have it
# in common, fit such a PEB to each, and give those to another PEB.
# :doc:`/models/windows` explains this, and how to choose the windows.
