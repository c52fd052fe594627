"""Two named sources in a head where sixty others are active."""

import mne
import numpy as np

from mne_dcm import CrossSpectralDCM, Dipoles

from . import recordings, sources, studies

HEAD = {"A": (-20, -80, 20), "B": (-30, 20, 40)}


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def busy_head(seed, drive=0.0, n_others=60):
    """Give two sources, 5 mm off, among others of the same total power.

    All are channels of real EEG. A ``drive`` adds that much of A to B, 25 ms later.
    """
    rng, info = np.random.default_rng([seed, 5]), recordings.eegbci(1, 1).info
    pairs = studies.stranger_pairs()
    first, second = pairs[seed % len(pairs)]
    signals = list(np.hstack(studies.strangers(first, second, drive).get_data()))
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


def fit_rivals(epochs, *forwards, **options):
    """Fit one model for each list of forward connections."""
    return [
        CrossSpectralDCM(forward=forward, dipoles=Dipoles(HEAD), **options).fit(epochs)
        for forward in forwards
    ]
