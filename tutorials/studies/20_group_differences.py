"""
Patients and controls: parametric empirical Bayes
=================================================

We simulate eight controls and eight patients whose :term:`backward connection` is twice
as strong, and ask where the groups differ. :term:`Parametric empirical Bayes` (PEB)
answers that by a regression on the subjects' fitted parameters. Age changes nothing.
"""

# sphinx_gallery_thumbnail_number = 3

# %%
# The study
# ---------

import mne
import numpy as np
import pandas as pd

import mne_dcm
from mne_dcm.simulation import simulate_network

mne.set_log_level("warning")
rng = np.random.default_rng(0)
design = pd.DataFrame(
    {"group": ["control"] * 8 + ["patient"] * 8, "age": rng.integers(20, 70, 16)},
    index=[f"sub-{number:02}" for number in range(1, 17)],
)
recordings = {}
for number, (subject, group) in enumerate(design["group"].items()):
    forward, backward = np.exp(0.15 * rng.standard_normal(2))
    recordings[subject] = simulate_network(
        ["A", "B"],
        forward={"A -> B": 32 * forward},
        backward={"B -> A": (32 if group == "patient" else 16) * backward},
        random_state=number,
    )
model = mne_dcm.CrossSpectralDCM(forward=["A -> B"], backward=["B -> A"])
fits = mne_dcm.fit_many({"full": model}, recordings)["full"]

# %%
# Group effects
# -------------
# Rows of the :term:`design` are matched to fits by name. Categories are coded and
# numbers are centred, and ``coding_`` says how.

peb = mne_dcm.PEB(["forward", "backward"]).fit(fits, design)
peb.coding_

# %%
# An :term:`effect` on a strength is a natural :term:`log ratio`, so the truth is 0.69.

peb.plot()

# %%
# Pruning removes the effects that the :term:`evidence` does not support, and averages
# over the models that remain plausible.

table = peb.prune(["group", "age"]).summary().query("covariate != 'mean'")
table[["covariate", "name", "mean", "lower", "upper", "probability"]].round(2)

# %%
# Stated hypotheses
# -----------------
# Each names the parameters on which the groups differ.

hypotheses = {
    "no difference": {"group": []},
    "forward": {"group": ["forward"]},
    "backward": {"group": ["backward"]},
    "both": {"group": ["forward", "backward"]},
}
peb.compare(hypotheses).plot()

# %%
# Subjects
# --------
# One recording leaves a strength uncertain, because it trades off against the sources'
# other constants. The group draws each subject towards those like it, but it pins down
# differences far better than the level that all share.

peb.plot_subjects("backward: B -> A")

# %%
# Is the difference large enough to tell a new subject's group? Each subject is
# predicted from a model of the other fifteen.

peb.plot_prediction("group")
