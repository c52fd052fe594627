"""Real signals in which the true coupling is known, because it is absent or planted."""

import numpy as np

from mne_dcm import CrossSpectralDCM
from validation import studies
from validation.estimators import induced
from validation.targets import at_least, at_most

from ..measure import tally, verdict
from .fits import fit

N_PAIRS = 30  # The search's constants were chosen on the other 18.


def _rivals(name, data, first, second, **options):
    return [
        fit(f"{name}-{index}", CrossSpectralDCM(forward=forward, **options), data)
        for index, forward in enumerate((first, second))
    ]


def _strangers():
    coupled, directions = [], []
    for index, pair in enumerate(studies.stranger_pairs()[:N_PAIRS]):
        data = studies.strangers(*pair)
        coupled.append(verdict(*_rivals(f"strangers-{index}", data, ["A -> B"], [])))
        data = studies.strangers(*pair, drive=0.6)
        fits = _rivals(f"planted-{index}", data, ["A -> B"], ["B -> A"])
        directions.append(verdict(*fits))
    case, found = "Channels of different people", np.equal(coupled, 1)
    yield tally(case, "coupling is decisive", found, at_most(1))
    case, right, wrong = "Planted drive", *(np.equal(directions, v) for v in (1, -1))
    yield tally(case, "the true direction is decisive", right, at_least(0.6 * N_PAIRS))
    yield tally(case, "the wrong direction is decisive", wrong, at_most(0))


def _random_halves():
    rng, found = np.random.default_rng(0), []
    for index, subject in enumerate(2 * studies.rest_subjects()):
        epochs = studies.rest(subject).pick("O1")
        epochs.events[:, 2] = 1 + rng.permutation(len(epochs)) % 2
        epochs.event_id = {"a": 1, "b": 2}
        fits = [
            fit(
                f"halves-{index}-{len(changed)}",
                CrossSpectralDCM(fmax=30, modulations={"b": changed}),
                epochs,
            )
            for changed in (["O1 -> O1"], [])
        ]
        found.append(verdict(*fits) == 1)
    case, quantity = "Random halves as conditions", "an effect is decisive"
    yield tally(f"{case}, cross-spectra at O1", quantity, found, at_most(1))
    epochs = induced.imagery_epochs(-1, 1.5)
    epochs.rename_channels({"M1-lh": "O", "M1-rh": "M"})
    settings, found = {"freqs": np.arange(8, 31.0), "tmax": 1.0}, []
    for _ in range(15):
        y = np.where(rng.permutation(len(epochs)) % 2, "slow", "fast")
        fits = induced.fit_rivals(epochs, y, ["both", "none"], **settings)
        found.append(verdict(*fits.values()) == 1)
    yield tally(f"{case}, induced responses", quantity, found, at_most(1))


def calibration():
    yield from _strangers()
    yield from _random_halves()
