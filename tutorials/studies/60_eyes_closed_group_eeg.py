"""
Real EEG: from a folder of EDF files to a group result
======================================================

Closing the eyes raises the occipital alpha rhythm. Does it do so by changing the
:term:`gain` of the :term:`sources <source>`, or the :term:`connections <connection>`
between them? Four subjects keep this quick; a study would need several times as many.
"""

# %%
# A loader for each subject
# -------------------------
# Runs 1 and 2 are a minute each of rest, with eyes open and closed. Given functions,
# :func:`mne_dcm.fit_many` holds one recording in memory at a time.

import functools
import tempfile
from pathlib import Path

import mne
from mne.datasets import eegbci

import mne_dcm

mne.set_log_level("warning")


def load(subject):
    parts = []
    for run, name in [(1, "open"), (2, "closed")]:
        (path,) = eegbci.load_data(subject, [run], update_path=False)
        raw = mne.io.read_raw_edf(path).set_annotations(None)
        eegbci.standardize(raw)
        events = mne.make_fixed_length_events(raw, run, duration=2.0)
        parts.append(mne.Epochs(raw, events, {name: run}, 0, 2, baseline=None))
    return mne.concatenate_epochs(parts)


recordings = {f"sub-{n:02}": functools.partial(load, n) for n in (1, 2, 3, 5)}

# %%
# Three models
# ------------
# Two electrodes stand for two sources. They also see each other through the scalp, so
# for claims about connections, give the models ``dipoles``.

changes = {
    "nothing": [],
    "gains": ["Oz -> Oz", "Fz -> Fz"],
    "connections": ["Oz <-> Fz"],
}
models = {
    name: mne_dcm.CrossSpectralDCM(
        picks=["Oz", "Fz"],
        forward=["Oz -> Fz"],
        backward=["Fz -> Oz"],
        modulations={"closed": connections},
        max_iter=1000,
    )
    for name, connections in changes.items()
}
folder = Path(tempfile.mkdtemp())
fits = mne_dcm.fit_many(models, recordings, out_dir=folder)

# %%
# Look at every fit before you trust a group result. The summary also lists any
# warnings and errors.

table = fits.summary()
table.pivot(index="recording", columns="model", values="explained_variance").round(2)

# %%
# Which model?
# ------------
# A :term:`random effects` comparison asks which model is the most common. Its
# :term:`protected exceedance` allows that four subjects may agree by chance, so even a
# model that wins in all of them is not decisive.

comparison = mne_dcm.compare_models(fits, method="random")
comparison.plot()

# %%
# How large is the effect?
# ------------------------
# With no :term:`design`, :term:`PEB` estimates the group's mean :term:`effect`. Closing
# the eyes raises the excitatory gain ``h_e`` at Oz, and shows no consistent effect at
# Fz.

peb = mne_dcm.PEB("closed").fit(fits["gains"])
peb.plot()

# %%
# The effect is smallest in ``sub-05``, whose alpha rhythm hardly changes.

peb.plot_subjects("h_e: Oz [closed]")

# %%
# Save the result and a report
# ----------------------------

peb.save(folder / "group-dcm.h5")
report = mne.Report(title="Eyes closed against eyes open")
comparison.add_to_report(report)
peb.add_to_report(report)
report.save(folder / "group-report.html", open_browser=False)
print(sorted(path.name for path in folder.iterdir()))
