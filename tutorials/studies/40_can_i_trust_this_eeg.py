"""
Real EEG: can I trust this result?
==================================

A fit always gives numbers, and one model always has the higher :term:`evidence`. We put
two questions to one recording, and check which answer would hold: does closing the eyes
change the sources' :term:`gain`, and which of two sources is the lower in the
hierarchy?
"""

# %%
# Read and cut
# ------------

import matplotlib.pyplot as plt
import mne
from mne.datasets import eegbci
from sklearn.base import clone

import mne_dcm

mne.set_log_level("warning")
parts = []
for run, name in [(1, "open"), (2, "closed")]:
    (path,) = eegbci.load_data(1, [run], update_path=False)
    raw = mne.io.read_raw_edf(path, preload=True).set_annotations(None)
    eegbci.standardize(raw)
    raw.set_montage("colin27_1005").set_eeg_reference()
    events = mne.make_fixed_length_events(raw, run, duration=2.0)
    parts.append(mne.Epochs(raw, events, {name: run}, 0, 2, baseline=None))
epochs = mne.concatenate_epochs(parts)

model = mne_dcm.CrossSpectralDCM(
    forward=["Occ -> Par"],
    backward=["Par -> Occ"],
    modulations={"closed": ["Occ -> Occ", "Par -> Par"]},
    dipoles=mne_dcm.Dipoles({"Occ": (0, -85, 5), "Par": (0, -55, 50)}),
    fmax=30,
)
dcm = clone(model).fit(epochs)

# %%
# 1. Did the search settle?
# -------------------------
# Real data can be fitted in several ways. Each is an :term:`optimum`, and ``n_hits``
# counts the independent :term:`starts <start>` that led to it. The fit warns if the
# best was seldom reached. The ``weight`` is an optimum's share of the
# :term:`posterior`.

dcm.optima_.head(5).round(2)

# %%
# Another seed should give the same :term:`free energy`, within about its stated error.
# Both are in :term:`nats <nat>`.

again = clone(model).set_params(random_state=1).fit(epochs)
for seed, fit in enumerate([dcm, again]):
    print(f"Seed {seed}: {fit.free_energy_:.1f} ± {fit.free_energy_error_:.1f} nats")

# %%
# 2. Does the model fit?
# ----------------------
# The evidence only ranks models. Look at whether this one makes the feature that you
# care about, here the alpha peak with closed eyes.

dcm.plot_fit()

# %%
# 3. Did the data inform the parameter?
# -------------------------------------
# Where ``informed`` is false, the estimate mostly repeats the :term:`prior`. Do not
# interpret it. The intervals already allow for the rival optima.

table = dcm.summary().set_index("name")
is_shown = table["kind"].isin(["forward", "backward", "delay"]) | (
    table["effect"] != ""
)
table.loc[is_shown, ["mean", "lower", "upper", "unit", "informed"]].round(3)

# %%
# 4. Is the lead larger than its error?
# -------------------------------------
# The lead of one model over another is a :term:`log Bayes factor`. It varies from one
# sample of epochs to the next, and does so the more the worse the models fit. The
# comparison allows for that, and says what it can tell. It also repeats the warnings of
# its fits, here that one rival fits poorly.

rivals = {
    "no effect": clone(model).set_params(modulations={"closed": []}),
    "reversed": clone(model).set_params(
        forward=["Par -> Occ"], backward=["Occ -> Par"]
    ),
}
comparisons = {
    name: mne_dcm.compare_models({"our model": dcm, name: clone(rival).fit(epochs)})
    for name, rival in rivals.items()
}
for comparison in comparisons.values():
    print(comparison.verdict())

# %%
# 5. Does it survive resampling?
# ------------------------------
# That error is an approximation. Before you publish a verdict, refit the models to
# random halves of the epochs. Six halves keep this page quick; use twenty or more.

resampled = mne_dcm.resample({"our model": model, **rivals}, epochs, n_resamples=6)
resampled.plot()
plt.show()
resampled.summary().round(2)

# %%
# Report a verdict only where these checks agree. Where the data cannot tell, say so,
# and ask a group: :term:`PEB` pools weak evidence over subjects, and
# :func:`~mne_dcm.reliability` shows which parameters repeat between sessions.
