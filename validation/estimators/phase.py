"""Data with known phase coupling, and what the two estimators say about them."""

import mne
import numpy as np
from scipy import signal

import mne_dcm
from mne_dcm.simulation import simulate_oscillators
from validation import recordings

THETA = {"fmin": 4, "fmax": 8}
GIVEN = {**THETA, "phase": "given"}
THREE = ["MTL", "VIS", "IFG"]
STRUCTURES = {
    "none": [],
    "A -> B": ["A -> B"],
    "B -> A": ["B -> A"],
    "both": ["A <-> B"],
}


def as_epochs(data, sfreq, names="AB", kind="eeg", events=None):
    info = mne.create_info(list(names), float(sfreq), kind)
    if events is None:
        return mne.EpochsArray(data, info, verbose=False)
    table = np.column_stack([np.arange(len(data)), 0 * events, events + 1]).astype(int)
    codes = {"control": 1, "memory": 2}
    return mne.EpochsArray(data, info, table, event_id=codes, verbose=False)


def finger(first_noise=0.0, seed=0, mirrored=False):
    """Give the finger case, and its true coefficients by name."""
    case = recordings.reference("phase_finger")
    truth = {
        f"sin{m + 1}: L -> R": value for m, value in enumerate(case["sines"][:, 1, 0])
    }
    return as_epochs(_vary(case, first_noise, seed, mirrored), 100, "LR", "misc"), truth


def three_sources(first_noise=0.0, seed=0, mirrored=False, repeats=1):
    """Give the three-source case, whose master is VIS, and its true coefficients."""
    case, names, truth = (
        recordings.reference("phase_three_sources"),
        ["VIS", "MTL", "IFG"],
        {},
    )
    for key, kind, effect in (
        ("sines", "sin", ""),
        ("cosines", "cos", ""),
        ("sine_effects", "sin", " [memory]"),
        ("cosine_effects", "cos", " [memory]"),
    ):
        sign = -1 if mirrored and kind == "cos" else 1
        for target in (1, 2):
            truth[f"{kind}1: VIS -> {names[target]}{effect}"] = (
                sign * case[key][0, target, 0]
            )
    data = np.tile(_vary(case, first_noise, seed, mirrored), (repeats, 1, 1))
    return as_epochs(data, 100, names, "misc", np.tile(case["effect"], repeats)), truth


def _vary(case, first_noise, seed, mirrored):
    """Add noise to the first samples; a mirror image reverses every lag."""
    phases = case["phases"].copy()
    phases[..., 0] += first_noise * np.random.default_rng(seed).normal(
        size=phases.shape[:2]
    )
    rotation = 2 * np.pi * case["freq"] * np.arange(phases.shape[-1]) / case["sfreq"]
    return 2 * rotation - phases if mirrored else phases


def largest_error(fit, truth):
    means = fit.summary().set_index("name")["mean"]
    return max(abs(means[name] - value) for name, value in truth.items())


def filtered_noise(seed, sfreq, n_epochs=10, duration=1.0, band=(4, 8)):
    """Cut epochs from two independent noises that have been band-passed as a whole."""
    n_times = round(duration * sfreq)
    noise = np.random.default_rng(seed).normal(size=(2, (n_epochs + 4) * n_times))
    noise = mne.filter.filter_data(noise, sfreq, *band, method="iir", verbose=False)
    data = noise.reshape(2, -1, n_times)[:, 2:-2].swapaxes(0, 1)
    return as_epochs(data, sfreq)


def driven(seed, sfreq=100, settled=False, freqs=(6, 6), **options):
    """Simulate A driving B by 0.5 Hz under D = 0.5, for 20 trials of 2 s."""
    epochs = simulate_oscillators(
        dict(zip("AB", freqs, strict=True)),
        **{"sin": {"A -> B": 0.5}, "diffusion": 0.5, **options},
        duration=4 if settled else 2,
        tmin=-2 if settled else 0,
        sfreq=sfreq,
        random_state=seed,
    )
    return epochs.crop(0)


def slow_and_fast(seed):
    """Simulate a minute of two uncoupled, noisy rhythms of 1.5 and 6 Hz."""
    return simulate_oscillators(
        {"A": 1.5, "B": 6},
        diffusion={"A": 0.1, "B": 0.5},
        signal_noise=0.5,
        n_epochs=1,
        duration=60,
        random_state=seed,
    )


def strangers(n_pairs, seed, n_epochs=20):
    """Yield two channels of resting EEG from different subjects, and a band."""
    runs = {
        (subject, run): recordings.eegbci(subject, run).get_data()
        for subject in (1, 2, 3, 5)
        for run in (1, 2)
    }
    rng = np.random.default_rng(seed)
    for index in range(n_pairs):
        run, parts = rng.integers(1, 3), []
        for subject in rng.choice([1, 2, 3, 5], 2, replace=False):
            signal = runs[subject, run][rng.integers(64)]
            start = rng.integers(len(signal) - 320 * n_epochs)
            parts.append(signal[start : start + 320 * n_epochs].reshape(n_epochs, 320))
        band = [(4, 8), (8, 12), (8, 13), (13, 30)][index % 4]
        yield as_epochs(np.stack(parts, axis=1), 160), band


def breath_and_beats(seed, depth=0.2, duration=300, sfreq=25):
    """Simulate breathing that adds ``depth * sin(phase)`` Hz to a heart's 1.2 Hz.

    Give a Raw of the breathing, and the times of the beats.
    """
    breath, heart = simulate_oscillators(
        {"breath": 0.2, "heart": 1.2},
        diffusion={"breath": 0.02, "heart": 0.05},
        n_epochs=1,
        duration=duration,
        sfreq=sfreq,
        output="phase",
        random_state=seed,
    ).get_data()[0]
    added = 2 * np.pi * depth * np.sin(breath) / sfreq
    cycles = (heart + np.cumsum(added) - added / 2) / (2 * np.pi)
    ends = np.arange(np.ceil(cycles[0]), cycles[-1])
    beats = np.interp(ends, np.maximum.accumulate(cycles), np.arange(len(cycles)))
    info = mne.create_info(["breath"], float(sfreq), "misc")
    return mne.io.RawArray([np.cos(breath)], info, verbose=False), beats / sfreq


def real_breath_and_beats():
    """Give the real airflow at 25 Hz as a Raw, and the times of the ECG's R waves."""
    ecg, airflow = recordings.ecg_and_airflow()
    sections = signal.butter(2, (5, 45), "bandpass", fs=1000, output="sos")
    ecg = signal.sosfiltfilt(sections, ecg)
    beats = signal.find_peaks(ecg, np.percentile(ecg, 99.5) / 2, distance=350)[0]
    info = mne.create_info(["breath"], 25.0, "misc")
    airflow = airflow.reshape(1, -1, 40).mean(axis=-1)
    return mne.io.RawArray(airflow, info, verbose=False), beats / 1000


def fit_heart(raw, beats, band=(0.1, 0.3), **options):
    """Fit the general form to breathing, the first source, and beats, the second."""
    options = {"form": "general", "phase": {"heart": "given"}, **options}
    model = mne_dcm.PhaseCoupling(bands={"breath": band}, **options)
    return model.fit(mne_dcm.add_event_phases(raw, {"heart": beats}))


def shifted(raw, beats, seconds):
    """Pair the breathing with the beats of some seconds later."""
    kept = raw.copy().crop(0, raw.times[-1] - seconds)
    later = beats[beats > seconds] - seconds
    return kept, later[later < kept.times[-1]]


def dcm_evidence(epochs, band=(4, 8), **options):
    """Give the log Bayes factor of each structure against no coupling."""
    energies = {
        name: mne_dcm.PhaseDCM(connections=links, fmin=band[0], fmax=band[1], **options)
        .fit(epochs)
        .free_energy_
        for name, links in STRUCTURES.items()
    }
    return {name: energies[name] - energies["none"] for name in list(energies)[1:]}


def regression_evidence(epochs, band=(4, 8), **options):
    """Give the same for the coupling functions."""
    factors = (
        mne_dcm.PhaseCoupling(bands=band, **options).fit(epochs).log_bayes_factors_
    )
    forward, backward = factors[0, 1], factors[1, 0]
    return {"A -> B": forward, "B -> A": backward, "both": forward + backward}


def claims_coupling(evidence):
    return max(evidence.values()) > 3


def finds_direction(evidence):
    """Ask for strong evidence over no coupling and the reverse, and none for both."""
    forward = evidence["A -> B"]
    return forward > max(0, evidence["B -> A"]) + 3 and evidence["both"] < forward + 3


def three_oscillators():
    """Give Onojima's network, and its true coefficients in rad/s."""
    case = recordings.reference("coupling_three_oscillators")
    info = mne.create_info(["1", "2", "3"], float(case["sfreq"]), "misc")
    truth = {"sin1: 3 -> 1": 0.1, "sin1: 1 -> 2": 0.1, "cos1: 2 -> 3": 0.05}
    truth |= {"sin1: 3 -> 2": 0.05, "sin2: 3 -> 2": 0.05}
    truth |= {"frequency: 1": 0.9, "frequency: 2": 2.1, "frequency: 3": 1.1}
    return mne.io.RawArray(case["phases"], info, verbose=False), truth


def draw_fingers(sines, n_trials, noise, reach, seed):
    rng = np.random.default_rng(seed)
    left = rng.uniform(0, 2 * np.pi, n_trials)
    return simulate_oscillators(
        {"L": 6, "R": 6},
        sin={"L -> R": sines},
        phase_noise=noise,
        n_epochs=n_trials,
        duration=1,
        initial_phases=np.c_[left, left + rng.uniform(-reach, reach, n_trials)],
        output="phase",
        random_state=rng,
    )


def finger_model(n_sin):
    return mne_dcm.PhaseDCM(
        connections="L -> R", n_sin=n_sin, n_cos=0, noise="observation", **GIVEN
    )


def log_errors(noise, seed):
    """Give the log squared errors of DCM and of the evolution map, as in figure 5."""
    epochs = draw_fingers(0.5, 1, noise, np.pi, seed)
    dcm = finger_model(1).fit(epochs).summary()
    ema = mne_dcm.evolution_map(epochs, connections="L -> R", n_cos=0, **GIVEN)
    return [np.log((table["mean"][0] - 0.5) ** 2) for table in (dcm, ema)]


def ring(n_oscillators, n_epochs, duration, output="phase", sfreq=100):
    """Simulate oscillators from 5 to 7 Hz, each of which drives the next."""
    names = [f"S{index}" for index in range(n_oscillators)]
    freqs = np.random.default_rng(0).permutation(np.linspace(5, 7, n_oscillators))
    links = list(zip(names, names[1:] + names[:1], strict=True))
    epochs = simulate_oscillators(
        dict(zip(names, freqs, strict=True)),
        sin=dict.fromkeys(links, 0.3),
        diffusion=0.5,
        n_epochs=n_epochs,
        duration=duration,
        sfreq=sfreq,
        output=output,
    )
    return epochs, links
