"""
Which model? Comparison, averaging and reduction
================================================

Eight simulated subjects do a task. Does it change the :term:`connection` from A to B,
the one from B to A, both or neither? In truth it strengthens the one from B to A.
"""

# %%
# Fit every model to every subject
# --------------------------------
# A recording can be Epochs, the path of a file, or a function that loads it. Each fit
# is saved as it finishes, and ``n_jobs`` spreads the recordings over cores.

import tempfile

import mne

import mne_dcm
from mne_dcm.simulation import simulate_network

mne.set_log_level("warning")
network = {"forward": ["A -> B"], "backward": ["B -> A"]}
recordings = {
    f"sub-{number:02}": simulate_network(
        ["A", "B"],
        **network,
        modulations={"task": {"B -> A": 0.6}},
        n_epochs=40,
        random_state=number,
    )
    for number in range(1, 9)
}
changes = {
    "neither": [],
    "forward": ["A -> B"],
    "backward": ["B -> A"],
    "both": ["A <-> B"],
}
models = {
    name: mne_dcm.CrossSpectralDCM(**network, modulations={"task": connections})
    for name, connections in changes.items()
}
out_dir = tempfile.mkdtemp()
fits = mne_dcm.fit_many(models, recordings, out_dir=out_dir)
print(fits)

# %%
# A second run skips every fit whose data and settings are the same.

print(mne_dcm.fit_many(models, recordings, out_dir=out_dir))

# %%
# Compare
# -------
# The comparison combines the :term:`log evidence` of all the fits.
# :term:`Fixed effects` assume that one model holds for everyone. :term:`Random effects`
# let subjects differ, so that one outlier cannot put a model first. Each figure is
# headed by its verdict, which names a winner only if the lead would hold on new data.

mne_dcm.compare_models(fits).plot()
mne_dcm.compare_models(fits, method="random").plot()

# %%
# The two models that let the task change the backward connection share their support.
# Sets of models, or :term:`families <family>`, ask about that feature directly.

families = {
    "backward changes": ["backward", "both"],
    "backward stays": ["neither", "forward"],
}
comparison = mne_dcm.compare_models(fits, method="random", families=families)
print(comparison.verdict("family"))
comparison.summary("family").round(2)

# %%
# Average
# -------
# :term:`Model averaging` weighs each model's estimates by its probability. An
# :term:`effect` that a model lacks counts as zero there.

average = comparison.average().summary().query("effect == 'task'")
average[["name", "mean", "lower", "upper", "presence"]].round(2)

# %%
# Reduce
# ------
# The three smaller models are the largest one with some effects switched off, so
# :term:`model reduction` can score them from its fit alone. Compare the
# :term:`log Bayes factors <log Bayes factor>` from reduction with those from fitting.

full = fits["both"]["sub-01"]
for name, off in [
    ("backward", "A -> B [task]"),
    ("forward", "B -> A [task]"),
    ("neither", "task"),
]:
    reduced = mne_dcm.reduce_model(full, off=off).log_bayes_factor_
    refitted = fits[name]["sub-01"].free_energy_ - full.free_energy_
    print(f"{name:9} reduced {reduced:5.1f}   fitted {refitted:5.1f}")

# %%
# A search does that for every combination of some switches, in all subjects.

switches = ["A -> B [task]", "B -> A [task]"]
mne_dcm.search_models(fits["both"], switches=switches).summary().round(2)
