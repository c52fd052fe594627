"""
Where are the sources, and are they needed?
===========================================

Nobody's :term:`sources <source>` lie exactly where an atlas puts them. We simulate an
:term:`evoked response`, give the model positions that are 15 mm off, and let it move
them. Then we ask whether a source is a patch, and whether each source is needed.
"""

# %%
# Simulate
# --------
# A visual source drives a parietal one, and attention strengthens that
# :term:`connection`.

import mne
import numpy as np

import mne_dcm
from mne_dcm.simulation import project_to_sensors, simulate_evoked

mne.set_log_level("warning")
true = mne_dcm.Dipoles({"visual": (15, -75, 10), "parietal": (-30, -45, 45)})
sources = simulate_evoked(
    true.names,
    forward=["visual -> parietal"],
    modulations={"attended": {"visual -> parietal": 0.4}},
    gains={"parietal": 6},
    snr=None,
)
names = mne.channels.make_standard_montage("biosemi64").ch_names
info = mne.create_info(names, 250.0, "eeg").set_montage("colin27_1005")
orientations = [(0.3, -0.8, 0.5), (0, 1, 0.3)]
epochs = project_to_sensors(sources, true, info, orientations=orientations, snr=0.2)

# %%
# Let the sources move
# --------------------
# ``position_sd`` says how uncertain each coordinate is, in mm. The fit then estimates
# the positions along with the network. In the figure, a cross marks the position that
# we gave, and the shaded ellipse is the 90% region of the estimate. It is small
# here, because the head model is exact and the averages are clean.

atlas = {"visual": (6, -75, 22), "parietal": (-30, -33, 36)}


def fit(dipoles, forward=("visual -> parietal",)):
    modulations = {"attended": list(forward[:1])}
    dcm = mne_dcm.EvokedDCM(
        forward=list(forward), modulations=modulations, dipoles=dipoles
    )
    return dcm.fit(epochs)


moved = fit(mne_dcm.Dipoles(atlas, position_sd=10))
print(
    "Errors in mm:", np.linalg.norm(moved.positions_ - true.positions, axis=1).round()
)
moved.plot_dipoles()

# %%
# Compare heads
# -------------
# These small models all explain the same data, whatever their sources; larger ones do
# so if you give them one ``n_modes``. So the :term:`evidence` can compare models with
# other positions, with patches in place of points, and with more or fewer sources. The
# two moving points should win. A patch or a third source explains no more, and loses
# because it has more parameters.

extra = atlas | {"frontal": (35, 25, 30)}
fits = {
    "moving points": moved,
    "fixed points": fit(mne_dcm.Dipoles(atlas)),
    "moving patches": fit(mne_dcm.Dipoles(atlas, position_sd=10, radius=15)),
    "with a frontal source": fit(
        mne_dcm.Dipoles(extra, position_sd=10),
        ["visual -> parietal", "parietal -> frontal"],
    ),
    "visual source alone": fit(moved.dipoles.pick(["visual"]), []),
}
mne_dcm.compare_models(fits).summary().round(2)

# %%
# Move the sources of a projector
# -------------------------------
# The projectors take the same :class:`~mne_dcm.Dipoles`, so every other method can use
# estimated positions too.

projector = mne_dcm.LeadFieldProjector(moved.dipoles).fit(epochs.average())
projector.positions_.round()
