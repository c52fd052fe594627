"""
Real EEG: from EDF files to a report
====================================

Closing the eyes raises the occipital alpha rhythm. We ask whether a change in the
excitatory :term:`gain` of one :term:`source` explains that, and write the answer to a
report.
"""

# %%
# Read and cut
# ------------
# Runs 1 and 2 are a minute each of rest, with eyes open and closed.

import tempfile
from pathlib import Path

import mne
from mne.datasets import eegbci

import mne_dcm

mne.set_log_level("warning")
parts = []
for run, name in [(1, "open"), (2, "closed")]:
    (path,) = eegbci.load_data(1, [run], update_path=False)
    raw = mne.io.read_raw_edf(path).set_annotations(None)
    eegbci.standardize(raw)
    events = mne.make_fixed_length_events(raw, run, duration=2.0)
    parts.append(mne.Epochs(raw, events, {name: run}, 0, 2, baseline=None))
epochs = mne.concatenate_epochs(parts)

# %%
# Fit
# ---
# One channel stands for one source, and ``"Oz -> Oz"`` is that source's own gain.
# ``modulations`` allows an :term:`effect` of closing the eyes on it. The default band,
# 4 to 48 Hz, stays below this recording's line noise.

dcm = mne_dcm.CrossSpectralDCM(picks="Oz", modulations={"closed": ["Oz -> Oz"]})
dcm.fit(epochs).plot_fit()

# %%
# A moderate rise in gain brings the source close to oscillating by itself, which
# multiplies its alpha power many times. The effect is a natural :term:`log ratio`.
# ``tau_e`` and ``tau_i`` are the time constants of the excitatory and inhibitory
# synapses in the source's :term:`neural mass`.

dcm.plot_parameters(["tau_e", "tau_i", "effect"])

# %%
# Is the effect needed?
# ---------------------
# The rival has one spectrum for both conditions. We expect it to fit poorly, so we keep
# its warning off the screen and read it from the result. The comparison rests on the
# :term:`log evidence` of the two models, which is measured in :term:`nats <nat>`.

same = mne_dcm.CrossSpectralDCM(picks="Oz", verbose="error").fit(epochs)
print(*same.warnings_)
fits = {"gain changes": dcm, "no change": same}
comparison = mne_dcm.compare_models(fits, verbose="error")
print(comparison.verdict())
comparison.summary().round(2)

# %%
# Save the fit and a report
# -------------------------
# What is read back does everything that the fit does.

folder = Path(tempfile.mkdtemp())
dcm.save(folder / "sub-01-dcm.h5")

report = mne.Report(title="Alpha with eyes open and closed")
comparison.add_to_report(report)
mne_dcm.read_dcm(folder / "sub-01-dcm.h5").add_to_report(report, title="Gain changes")
report.save(folder / "sub-01-report.html", open_browser=False)
print(sorted(path.name for path in folder.iterdir()))
