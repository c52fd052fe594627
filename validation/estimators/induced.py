"""Cases for DCM for induced responses, and an independent solution of its equations."""

from typing import NamedTuple

import mne
import numpy as np
from mne.time_frequency import AverageTFRArray
from scipy.integrate import solve_ivp
from scipy.signal import butter, lfilter, sosfiltfilt

import mne_dcm
from mne_dcm.simulation import simulate_induced
from validation import recordings

SOURCES = ["O", "M"]
MODELS = {
    "none": [],
    "forward": ["O -> M"],
    "backward": ["M -> O"],
    "both": ["O -> M", "M -> O"],
}
AS_GIVEN = {"baseline": None, "log": False}


def paper_model(modulated, **settings):
    """Give one of the four models of van Wijk et al. (2013)."""
    return mne_dcm.InducedDCM(
        connections=["O <-> M"],
        modulations={"slow": MODELS[modulated]},
        inputs=["O"],
        **settings,
    )


def fit_rivals(data, y=None, models=MODELS, **settings):
    """Fit some of the four models, to features that are computed once."""
    rivals = {name: paper_model(name, **settings) for name in models}
    first = next(iter(rivals.values()))
    features = first.compute_features(data, y, labels=None, src=None)
    return {name: model.fit_features(features) for name, model in rivals.items()}


def modulation_evidence(fits):
    """Give the log Bayes factor of the best modulated model over the other."""
    modulated = [fit.free_energy_ for name, fit in fits.items() if name != "none"]
    return max(modulated) - fits["none"].free_energy_


def as_tfrs(power, case, names=SOURCES):
    """Wrap power, (2, n_sources, n_freqs, n_times), on the axes of the reference."""
    info = mne.create_info(names, float(case["sfreq"]), "eeg")
    return {
        name: AverageTFRArray(info, values, case["times"], case["freqs"])
        for name, values in zip(("fast", "slow"), power, strict=True)
    }


def reference_tfrs():
    case = recordings.reference("induced_two_sources")
    return as_tfrs(case["power"], case)


def solve(matrix, drives, times, onsets=(0.06,), widths=(0.032,)):
    """Solve dg/dt = matrix g + drives u(t) by Runge-Kutta, as (n_states, n_times)."""
    onsets, widths = np.array(onsets), np.array(widths)
    drives = np.reshape(drives, (len(matrix), -1))

    def flow(time, state):
        return matrix @ state + drives @ np.exp(-(((time - onsets) / widths) ** 2) / 2)

    span = min(times[0], (onsets - 8 * widths).min()), times[-1]
    rest, step = np.zeros(len(matrix)), widths.min()
    return solve_ivp(
        flow, span, rest, "DOP853", times, rtol=1e-9, atol=1e-11, max_step=step
    ).y


def _modulated(modulated, n_sources, n_modes):
    """Mark the entries of B, [target, source], that a chain of sources has."""
    place = np.repeat(np.arange(n_sources), n_modes)
    step, names = place[:, None] - place, MODELS[modulated]
    return (step == 1) * ("O -> M" in names) | (step == -1) * ("M -> O" in names)


class Network(NamedTuple):
    """A and B, [target, source], and c; the modes of a source are adjacent."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    modes: np.ndarray

    def coupling(self, matrix, source, target):
        """Give a block of A or B in 1/s, [source's frequency, target's frequency]."""
        size = self.modes.shape[1]
        block = matrix.reshape(-1, size, len(matrix) // size, size)[target, :, source]
        return 16 * self.modes @ block.T @ self.modes.T


def reference_network(modulated="both"):
    """Give the reference case's network, with only some connections modulated."""
    case = recordings.reference("induced_two_sources")
    order = np.arange(6).reshape(3, 2).T.ravel()
    a, b = (case[name][np.ix_(order, order)] for name in "ab")
    return Network(a, b * _modulated(modulated, 2, 3), case["c"][order], case["modes"])


def draw_network(modulated, seed, n_sources=2, n_modes=3):
    """Draw a stable chain, with couplings of the reference case's size."""
    rng = np.random.default_rng(seed)
    freqs, centres = np.arange(9, 100, 2.0), np.geomspace(11, 70, n_modes)
    modes = np.linalg.qr(np.exp(-8 * (freqs[:, None] / centres - 1) ** 2))[0]
    place = np.repeat(np.arange(n_sources), n_modes)
    while True:
        a, b = 0.35 * rng.standard_normal((2, len(place), len(place)))
        a *= abs(place[:, None] - place) < 2
        b *= _modulated(modulated, n_sources, n_modes)
        np.fill_diagonal(a, -1)
        if np.linalg.eigvals([a, a + b]).real.max() < -0.1:
            c = rng.choice([-1, 1], len(a)) * rng.uniform(0.8, 2, len(a))
            return Network(a, b, c * (place == 0), modes)


def draw_tfrs(network, seed):
    """Give a network's power with the reference case's axes and kind of noise."""
    case = recordings.reference("induced_two_sources")
    a, b, c, modes = network
    states = np.array([solve(16 * (a + v * b), 16 * c, case["times"]) for v in (0, 1)])
    white = np.random.default_rng(seed).standard_normal(states.shape)
    states += lfilter([0.02 * np.sqrt(0.75)], [1, -0.5], white)
    power = modes @ states.reshape(2, -1, modes.shape[1], states.shape[2])
    return as_tfrs(power, case, [*SOURCES, *"PQRSTUVWXYZ"][: power.shape[1]])


def draw_epochs(modulated, seed, *, n_epochs=80, strength=1.0, **settings):
    """Give raw Epochs of the paper's design: gamma rises, and alpha and beta fall."""
    changes = {
        "O -> M": strength * np.array([0.3, 0.5, 0.6]),
        "M -> O": strength * np.array([[0.4, 0, 0], [0, 0.4, -0.7], [0, 0, 0]]),
    }
    return simulate_induced(
        SOURCES,
        inputs={"O": [-1.6, -1.6, 2.0]},
        connections={
            "O -> O": 0.55,
            "O -> M": [0.6, 0.8, 0.1],
            "M -> O": [[-0.2, 0, 0], [0, -0.25, 0.2], [0, 0, 0]],
        },
        modulations={"slow": {name: changes[name] for name in MODELS[modulated]}},
        conditions=["fast", "slow"],
        n_epochs=n_epochs,
        random_state=seed,
        **settings,
    )


def draw_rhythms(seed, n_epochs=40):
    """Give two like conditions of narrow rhythms, whose response varies by trial."""
    rng, times = np.random.default_rng(seed), np.arange(-200, 276) / 250
    matrix = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0.8, 0, 0, 0], [0.3, 0.6, 0, 0]])
    changes = solve(8 * (matrix - np.eye(4)), [-19, 24, 0, 0], times).reshape(2, 2, -1)
    data = 0.3 * rng.standard_normal((2 * n_epochs, 2, len(times)))
    for band, freq in enumerate((18, 70)):
        sections = butter(2, [0.88 * freq, 1.12 * freq], "band", fs=250, output="sos")
        white = rng.standard_normal((*data.shape[:2], len(times) + 400))
        rhythm = sosfiltfilt(sections, white)[..., 200:-200]
        gains = np.exp(0.3 * rng.standard_normal((*data.shape[:2], 1)))
        data += rhythm / rhythm.std() * np.exp(gains * changes[:, band] / 2)
    events = np.zeros((len(data), 3), int)
    events[:, 0], events[::2, 2] = np.arange(len(data)) * len(times), 1
    info, names = mne.create_info(SOURCES, 250.0, "eeg"), {"fast": 0, "slow": 1}
    return mne.EpochsArray(1e-6 * data, info, events, times[0], names)


def average_tfrs(epochs, freqs):
    """Give MNE's mean power in each condition."""
    return {
        name: epochs[name].compute_tfr(
            "morlet", freqs, n_cycles=5, average=True, decim=2
        )
        for name in epochs.event_id
    }


def imagery_epochs(tmin=-1.5, tmax=4.5):
    """Give subject 1's imagined movements at the two hand areas, by the beamformer."""
    raw = mne.concatenate_raws([recordings.eegbci(1, run) for run in (4, 8, 12)])
    events, _ = mne.events_from_annotations(raw.filter(1, None), {"T1": 1, "T2": 2})
    names = {"left": 1, "right": 2}
    epochs = mne.Epochs(raw, events, names, tmin, tmax, baseline=None, preload=True)
    dipoles = mne_dcm.Dipoles({"M1-lh": (-38, -22, 56), "M1-rh": (38, -22, 56)})
    return mne_dcm.BeamformerProjector(dipoles, fmin=8, fmax=30).fit_transform(epochs)
