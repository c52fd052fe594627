"""
A drug study with the receptor model
====================================

We simulate eight people under placebo and under a drug that makes GABA-A currents last
a quarter longer. The drug session also has more background noise, as from tense
muscles. We ask a :term:`DCM` with :doc:`receptors </models/receptors>` which one the
drug acts on.
"""

# %%
# The study
# ---------
# The size of an :term:`effect` is a natural :term:`log ratio`, and people differ in
# their constants.

import mne
import numpy as np

import mne_dcm
from mne_dcm.simulation import simulate_network

mne.set_log_level("error")
rng = np.random.default_rng(0)
recordings = {
    f"sub-{number:02}": simulate_network(
        ["V1"],
        model="cmc-nmda",
        parameters={
            "tau_ampa": 0.005 * rng.lognormal(sigma=0.15),
            "tau_gaba": 0.018 * rng.lognormal(sigma=0.15),
        },
        conditions=["placebo", "drug"],
        modulations={"drug": {"tau_gaba": rng.normal(0.22, 0.04), "noise_white": 0.7}},
        snr=3,
        random_state=number,
    )
    for number in range(1, 9)
}

# %%
# One model with every candidate
# ------------------------------
# The drug may change each receptor's time constant. It may also change the noise;
# otherwise the receptors would have to explain that too.

receptors = ["tau_ampa", "tau_gaba", "tau_nmda"]
model = mne_dcm.CrossSpectralDCM(
    model="cmc-nmda", modulations={"drug": [*receptors, "noise_white"]}, fmin=2
)
fits = mne_dcm.fit_many({"full": model}, recordings)["full"]
first = fits["sub-01"]
first.plot_fit()

# %%
# What the data can tell
# ----------------------
# Each panel changes one kind of parameter and holds the others. AMPA and GABA-A move
# the peak in different ways. The NMDA time constant hardly moves the spectrum, so we
# should expect to learn little about it.

first.plot_changes([*receptors, "nmda_gain", "mg_block", "sp_to_sp"], factor=1.25)

# %%
# The group
# ---------
# :term:`PEB` estimates the mean effects in the group. The true ones are 0.22 on
# ``tau_gaba`` and 0.7 on the noise.

peb = mne_dcm.PEB("drug").fit(fits)
peb.plot()

# %%
# Each hypothesis keeps one receptor's effect, and that on the noise.

hypotheses = {"no receptor": {"mean": ["noise_white [drug]"]}}
for kind in receptors:
    hypotheses[kind] = {"mean": [f"{kind} [drug]", "noise_white [drug]"]}
peb.compare(hypotheses).summary().round(2)

# %%
# Another dose
# ------------
# ``changes`` scales fitted parameters, effects among them. Here is the peak frequency
# that the first subject's fit predicts for no drug, for the dose given, and for twice
# its effect.

for dose in 0, 1, 2:
    csd = first.predict(changes={"tau_gaba [drug]": dose})["drug"]
    power = [csd.get_data(frequency)[0, 0].real for frequency in csd.frequencies]
    is_rhythm = first.freqs_ > 8
    peak = first.freqs_[is_rhythm][np.argmax(np.array(power)[is_rhythm])]
    print(f"{dose} times the effect: {peak:.0f} Hz")
