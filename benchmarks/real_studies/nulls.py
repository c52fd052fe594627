"""Real signals in which the true coupling is known, because it is absent or planted."""

import mne
import numpy as np

from mne_dcm import CrossSpectralDCM, Dipoles
from validation import recordings, sources, studies
from validation.estimators import induced
from validation.targets import at_least, at_most, descriptive

from ..measure import Finding, tally, verdict
from .fits import fit

N_PAIRS = 30  # The search's constants were chosen on the other 18.
HEAD = {"A": (-20, -80, 20), "B": (-30, 20, 40)}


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


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def busy_head(seed, n_others=60):
    """Give two uncoupled sources, 5 mm off, among others of the same total power."""
    rng, info = np.random.default_rng([seed, 5]), recordings.eegbci(1, 1).info
    first, second = studies.stranger_pairs()[seed]
    signals = list(np.hstack(studies.strangers(first, second).get_data()))
    for _ in range(n_others):
        run = studies.resting_signals(rng.choice([1, 2, 3, 5]), rng.choice([1, 2]))
        signal = run[rng.choice(info.ch_names)]
        signals.append(np.roll(signal, rng.integers(800, 8800)) * np.sqrt(2 / n_others))
    places = np.array(list(HEAD.values())) + 5 * _unit(rng.standard_normal((2, 3)))
    others = _unit(rng.standard_normal((n_others, 3))) * rng.uniform(
        20, 60, (n_others, 1)
    )
    places = np.vstack([places, others + [0, -18, 15]])
    centre, sigmas = sources.sphere(info)["r0"], (0.33, 1.0, 0.01, 0.33)
    bem = mne.make_sphere_model(centre, 0.15, sigmas=sigmas)
    gain = sources.gain_of(
        sources.forward(info, dict(enumerate(places)), bem), info.ch_names
    )
    patterns = np.einsum("csx,sx->cs", gain, _unit(rng.standard_normal(places.shape)))
    data = (1e-8 * patterns @ signals).reshape(len(patterns), -1, 320).swapaxes(0, 1)
    return mne.EpochsArray(data, info).set_eeg_reference()


def _busy_head(n_draws=40):
    leads, found = [], []
    for seed in range(n_draws):
        options = {"dipoles": Dipoles(HEAD)}
        fits = _rivals(f"busy-{seed}", busy_head(seed), ["A -> B"], [], **options)
        leads.append(fits[0].free_energy_ - fits[1].free_energy_)
        found.append(verdict(*fits) == 1)
    case, target = "Two uncoupled sources among 60 others", at_most(0.05 * n_draws)
    yield tally(case, "coupling leads by 3", np.greater(leads, 3), target)
    yield tally(case, "coupling is decisive", found, target)
    yield Finding(case, "largest lead", max(leads), descriptive(), ".1f", "nats")


def calibration():
    yield from _strangers()
    yield from _random_halves()
    yield from _busy_head()
