"""Whether the rest of the brain makes a connection appear, or hides one.

The background's priors were chosen on seeds from 100 up.
"""

import numpy as np

from validation.busy_head import busy_head, fit_rivals
from validation.targets import at_least, at_most, below, descriptive

from .measure import Finding, tally, verdict

N_DRAWS = 100


def _study(drive, rival):
    leads, verdicts, backgrounds = [], [], []
    for seed in range(N_DRAWS):
        fits = fit_rivals(busy_head(seed, drive), ["A -> B"], rival)
        leads.append(fits[0].free_energy_ - fits[1].free_energy_)
        verdicts.append(verdict(*fits))
        backgrounds.append(fits[0].has_background_)
    return np.array(leads), np.array(verdicts), backgrounds


def calibration():
    leads, verdicts, backgrounds = _study(0.0, [])
    case, none = "Two uncoupled sources among 60 others", descriptive()
    yield tally(case, "the background is included", backgrounds, none)
    yield tally(case, "coupling leads by 3", leads > 3, at_most(5))
    yield tally(case, "coupling is decisive", verdicts == 1, at_most(5))
    yield Finding(case, "largest lead", leads.max(), below(10), ".1f", "nats")
    leads, verdicts, _ = _study(0.6, ["B -> A"])
    case = "A planted drive among 60 others"
    yield tally(case, "the true direction leads by 3", leads > 3, at_least(50))
    yield tally(case, "the true direction is decisive", verdicts == 1, none)
    yield tally(case, "the wrong direction leads by 3", leads < -3, at_most(2))
    yield tally(case, "the wrong direction is decisive", verdicts == -1, at_most(0))
