"""Real studies, each with the model that is fitted to it."""

import functools

import mne
import numpy as np
from scipy.io import loadmat
from scipy.stats import zscore

from mne_dcm import CrossSpectralDCM, Dipoles, EvokedDCM

from . import recordings

POSTERIOR = {
    "lOcc": (-20, -85, 5),
    "rOcc": (20, -85, 5),
    "lPar": (-30, -55, 50),
    "rPar": (30, -55, 50),
}
AUDITORY = {
    "lA1": (-42, -22, 7),
    "rA1": (46, -14, 8),
    "lSTG": (-61, -32, 8),
    "rSTG": (59, -25, 8),
    "lIFG": (-46, 20, 8),
    "rIFG": (46, 20, 8),
}
VENTRAL = {
    "lFus": (-42, -65, -10),
    "rFus": (42, -65, -10),
    "lMTG": (-55, -35, 0),
    "rMTG": (55, -35, 0),
    "lIFG": (-46, 25, 8),
    "rIFG": (46, 25, 8),
}


def _folder(name):
    return recordings.folder() / name


def _dipoles(positions, reverse):
    return Dipoles(dict(list(positions.items())[:: -1 if reverse else 1]))


def _links(positions):
    """Give the forward and the backward connections of a chain in each hemisphere."""
    pairs = list(zip(positions, list(positions)[2:], strict=False))
    return [f"{a} -> {b}" for a, b in pairs], [f"{b} -> {a}" for a, b in pairs]


def rest_subjects():
    """List the subjects of EEG During Mental Arithmetic Tasks."""
    return [path.name[:-6] for path in sorted(_folder("eegmat").glob("*_1.edf"))]


@functools.lru_cache(64)
def _eegmat(subject, run):
    path = _folder("eegmat") / f"{subject}_{run}.edf"
    raw = mne.io.read_raw_edf(path, preload=True, verbose=False)
    raw.drop_channels(["EEG A2-A1", "ECG ECG"]).rename_channels(lambda name: name[4:])
    raw.set_montage("colin27_1020", verbose=False)
    epochs = mne.make_fixed_length_epochs(raw, 2.0, preload=True, id=run, verbose=False)
    epochs.event_id = {("rest", "task")[run - 1]: run}
    # A file can end in a flat second.
    halves = epochs.get_data().reshape(len(epochs), -1, 2, len(epochs.times) // 2)
    return epochs[halves.std(axis=3).min(axis=(1, 2)) > 1e-7]


def rest(subject, run=1, average_reference=True):
    """Give epochs of 2 s at rest (run 1) or during arithmetic (run 2)."""
    epochs = _eegmat(subject, run).copy()
    return epochs.set_eeg_reference(verbose=False) if average_reference else epochs


def rest_and_task(subject):
    """Give the epochs of both runs, named "rest" and "task"."""
    return mne.concatenate_epochs([rest(subject, 1), rest(subject, 2)], verbose=False)


def bootstrap(epochs, rng):
    """Draw as many epochs with replacement, as if they had been recorded in turn."""
    data = epochs.get_data()[rng.integers(len(epochs), size=len(epochs))]
    return mne.EpochsArray(data, epochs.info, verbose=False)


def eyes_closed(subject):
    """Give a minute of rest at 64 channels, in epochs of 2 s."""
    return recordings.resting_epochs(subject)["closed"]


def chain_model(n_sources):
    """Give a chain in each hemisphere, on an arc from the occiput to the forehead."""
    angles = np.radians(np.linspace(170, 20, n_sources // 2))
    positions = {
        f"{side}{level}": (x, -22 + 62 * np.cos(angle), 5 + 50 * np.sin(angle))
        for level, angle in enumerate(angles)
        for side, x in (("l", -28), ("r", 28))
    }
    forward, backward = _links(positions)
    return CrossSpectralDCM(
        forward=forward, backward=backward, dipoles=Dipoles(positions)
    )


def rest_model(swapped=False, reverse=False, **options):
    """Give occipital sources below parietal ones, or above them if ``swapped``."""
    forward, backward = _links(POSTERIOR)[:: -1 if swapped else 1]
    return CrossSpectralDCM(
        forward=forward,
        backward=backward,
        lateral=["lOcc <-> rOcc", "lPar <-> rPar"],
        dipoles=_dipoles(POSTERIOR, reverse),
        fmax=30,
        **options,
    )


def midline_model(**options):
    """Give two sources whose gains arithmetic may change, as in the example study."""
    return CrossSpectralDCM(
        forward=["Occ -> Par"],
        backward=["Par -> Occ"],
        modulations={"task": ["Occ -> Occ", "Par -> Par"]},
        dipoles=Dipoles({"Occ": (0, -85, 5), "Par": (0, -55, 50)}),
        fmax=30,
        **options,
    )


def stranger_pairs():
    """List the pairs of resting runs, each (subject, run), of different people."""
    runs = [(subject, run) for subject in (1, 2, 3, 5) for run in (1, 2)]
    pairs = [(a, b) for a in runs for b in runs if a[0] != b[0]]
    return [pairs[i] for i in np.random.default_rng(0).permutation(len(pairs))]


@functools.cache
def resting_signals(subject, run):
    """Give a minute of each channel at unit variance, at 160 Hz."""
    raw = recordings.eegbci(subject, run)
    data = raw.get_data()[:, : 60 * 160]
    return dict(zip(raw.ch_names, zscore(data, axis=1), strict=True))


def strangers(first, second, drive=0.0):
    """Give Oz of one run as A and Pz of another as B, plus ``drive`` of A, 25 ms on."""
    a, b = resting_signals(*first)["Oz"], resting_signals(*second)["Pz"]
    data = np.array([a, b + drive * np.roll(a, 4)]).reshape(2, -1, 320).swapaxes(0, 1)
    return mne.EpochsArray(data, mne.create_info(["A", "B"], 160, "eeg"), verbose=False)


def oddball_subjects():
    """List the distinct subjects of the oddball study; I repeats G."""
    paths = sorted(_folder("mmn_ketamine").glob("m_meeg_*.dat"))
    return [path.stem[-1] for path in paths if path.stem[-1] != "I"]


def oddball(subject):
    """Give the standard and the deviant after 36 repeats, under placebo."""
    return _oddball_averages(subject, {"standard": "S36P", "deviant": "D36P"})


def ketamine(subject):
    """Give the standard and the deviant after 36 repeats, under both drugs."""
    conditions = {
        f"{tone}/{drug}": f"{tone[0]}36{drug[0]}".upper()
        for drug in ("placebo", "ketamine")
        for tone in ("standard", "deviant")
    }
    return _oddball_averages(subject, conditions)


def _oddball_averages(subject, conditions):
    folder = _folder("mmn_ketamine")
    header = loadmat(folder / "gm_meeg_all.mat", simplify_cells=True)["D"]
    names = [channel["label"] for channel in header["channels"]]
    is_eeg = ~np.isin(names, ["M1", "M2"])
    info = mne.create_info(np.compress(is_eeg, names).tolist(), 500.0, "eeg")
    info.set_montage("colin27_1020", match_case=False, verbose=False)
    data = np.fromfile(folder / f"m_meeg_{subject}.dat", "<f4").reshape(12, 200, 21)
    labels = [trial["label"] for trial in header["trials"]]
    return {
        name: mne.EvokedArray(
            1e-6 * data[labels.index(label)].T[is_eeg], info, -0.1, name, verbose=False
        ).set_eeg_reference(verbose=False)
        for name, label in conditions.items()
    }


def _chains(positions, effect, reverse, **options):
    forward, backward = _links(positions)
    inputs = list(positions)[:2]
    return EvokedDCM(
        forward=forward,
        backward=backward,
        inputs=inputs,
        modulations={effect: [*forward, *backward, *((n, n) for n in inputs)]},
        dipoles=_dipoles(positions, reverse),
        tmin=0.0,
        **options,
    )


def oddball_model(reverse=False, **options):
    """Give an auditory chain in each hemisphere, all of which a deviant may change."""
    return _chains(AUDITORY, "deviant", reverse, **options)


def hemispheres(positions):
    """Pair each source with its homologue."""
    return list(zip(list(positions)[::2], list(positions)[1::2], strict=True))


def ketamine_model(**options):
    """Let ketamine change every connection, and each source's gain and inhibition.

    The interneurons' two outputs change as one, which is named after ``ii_to_ss``.
    """
    outputs = "ii_to_ss", "ii_to_dp"
    model = oddball_model(
        model="cmc",
        n_modes=8,
        tie=[[f"{kind}: {name} [ketamine]" for kind in outputs] for name in AUDITORY],
        mirror=hemispheres(AUDITORY),
        **options,
    )
    drug = {"ketamine": ["forward", "backward", "sp_to_sp", *outputs]}
    return model.set_params(modulations=model.modulations | drug)


def reading_subjects():
    """List the subjects of the reading study."""
    return [path.name[14:17] for path in sorted(_folder("n400").glob("*-ave.fif"))]


def reading(subject):
    """Give the responses to expected and to anomalous words."""
    path = _folder("n400") / f"sentence_n400_{subject}-ave.fif"
    names = ["Control", "Violation"]
    evokeds = mne.read_evokeds(path, names, baseline=(None, 0), verbose=False)
    return dict(zip(names, evokeds, strict=True))


def reading_model(reverse=False, **options):
    """Give a ventral chain in each hemisphere, all of which an anomaly may change."""
    return _chains(VENTRAL, "Violation", reverse, tmax=0.6, onset=0.08, **options)
