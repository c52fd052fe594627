"""Evoked responses with known truth, and the real response to a cue."""

import mne
import numpy as np

import mne_dcm
from mne_dcm.simulation import project_to_sensors, simulate_evoked
from validation import recordings

CHAIN = {
    "forward": ["A -> B", "B -> C"],
    "backward": ["B -> A", "C -> B"],
    "modulations": {"deviant": ["A -> B", "B -> C"]},
    "inputs": ["A"],
}
AUDITORY = {
    "lA1": (-42, -22, 7),
    "rA1": (46, -14, 8),
    "lSTG": (-61, -32, 8),
    "rSTG": (59, -25, 8),
    "rIFG": (46, 20, 8),
}
FORWARD = ["lA1 -> lSTG", "rA1 -> rSTG", "rSTG -> rIFG"]
BACKWARD = ["lSTG -> lA1", "rSTG -> rA1", "rIFG -> rSTG"]
MODULATED = {"forward": FORWARD, "backward": BACKWARD, "both": FORWARD + BACKWARD}


def by_connection(matrix, names="ABC"):
    """Turn a [target, source] matrix into a dict of its non-zero entries."""
    return {f"{names[j]} -> {names[i]}": matrix[i, j] for i, j in np.argwhere(matrix)}


def reference_responses(name, delayed):
    """Simulate a reference network; give ours and theirs, (n_sources, n_times)."""
    case = recordings.reference(name)
    if name == "jansen_rit_forward":
        kinds = ("forward", "backward", "lateral")
        options = {kind: by_connection(case[kind]) for kind in kinds}
        values = {
            f"{kind}: {source}": value
            for kind in ("tau_e", "tau_i", "h_e", "h_i")
            for source, value in zip("ABC", case[kind], strict=True)
        }
    else:
        options = {key: CHAIN[key] for key in ("forward", "backward")}
        options["model"] = "cmc"
        taus = ("tau_ss", "tau_sp", "tau_ii", "tau_dp")
        values = dict(zip(taus, case["tau"], strict=True))
        for key, label in (
            ("forward_to_stellate", "forward (to_ss)"),
            ("forward_to_deep", "forward (to_dp)"),
            ("backward_to_superficial", "backward (to_sp)"),
            ("backward_to_inhibitory", "backward (to_ii)"),
        ):
            values |= {f"{label}: {c}": v for c, v in by_connection(case[key]).items()}
    if delayed:
        options["delays"] = by_connection(case["delay"])
    else:
        options["local_delay"], values["delay"] = 0.0, 1e-12
    inputs = "A"
    if name == "jansen_rit_forward" and not delayed:
        # SPM made this one, and there an absent input is exp(-4) of a present one.
        inputs = {"A": 64.0, "B": 64 * np.exp(-4), "C": 64 * np.exp(-4)}
    epochs = simulate_evoked(
        list("ABC"),
        **options,
        parameters=values,
        inputs=inputs,
        n_epochs=1,
        tmin=0.0,
        sfreq=1000.0,
        snr=None,
    )
    theirs = case["evoked_delayed" if delayed else "evoked_no_delay"]
    return 1e3 * epochs.get_data()[0], theirs


def reference_evoked():
    """Give the three-source reference case as a dict of Evoked."""
    case = recordings.reference("evoked_three_sources")
    info = mne.create_info(list("ABC"), float(case["sfreq"]), "eeg")
    return {
        name: mne.EvokedArray(data, info, comment=name)
        for name, data in zip(("standard", "deviant"), case["data"], strict=True)
    }


def reference_errors(dcm):
    """Give the largest error of an effect, and the RMS error of the log delays."""
    case = recordings.reference("evoked_three_sources")
    means = dcm.summary().set_index("name")["mean"]
    effects = by_connection(case["log_effects"]).items()
    delays = by_connection(case["delay"]).items()
    return (
        max(abs(means[f"forward: {key} [deviant]"] - value) for key, value in effects),
        np.sqrt(np.mean([np.log(means[f"delay: {k}"] / v) ** 2 for k, v in delays])),
    )


def cap(name="biosemi64"):
    montage = mne.channels.make_standard_montage(name)
    return mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)


def random_network(
    sources,
    forward,
    backward,
    changed,
    rng,
    model="jansen-rit",
    strength=(1, 1),
    **more,
):
    """Simulate a network drawn around the priors; give the epochs and its effects.

    Forward and backward connections lie around ``strength`` times their priors. Gains
    bring each source to 0.5-1 of a common size, with either sign.
    """
    mass = mne_dcm.get_neural_mass(model)

    def around(value, sd):
        return value * np.exp(sd * rng.standard_normal())

    def strengths(kind, connections, factor):
        names = {item.strength for item in getattr(mass, kind)}
        total = sum(mass.constants[name].value for name in names)
        return {key: around(factor * total, 0.4) for key in connections}

    effects = {key: rng.choice([-1, 1]) * rng.uniform(0.25, 0.6) for key in changed}
    options = {
        "forward": strengths("forward", forward, strength[0]),
        "backward": strengths("backward", backward, strength[1]),
        "delays": {key: around(mass.delay.value, 0.2) for key in forward + backward},
        "parameters": {
            f"{name}: {source}": around(mass.constants[name].value, 0.12)
            for name in mass.local_constants
            for source in sources
        },
        "conditions": ["standard", "deviant"],
        "modulations": {"deviant": effects},
        "onset": rng.normal(0.06, 0.01),
        "width": around(0.016, 0.15),
        "model": model,
        "n_epochs": 1,
        "tmin": 0.0,
    }
    sizes = simulate_evoked(sources, **options, snr=None).get_data().std(axis=(0, 2))
    wanted = 1e-4 * rng.choice([-1, 1], len(sizes)) * rng.uniform(0.5, 1, len(sizes))
    gains = dict(zip(sources, wanted / sizes, strict=True))
    options |= {"gains": gains, "random_state": int(rng.integers(2**31)), **more}
    return simulate_evoked(sources, **options), effects


def oddball(changed, seed, dipoles, info, *, background=20.0, snr=10.0, **more):
    """Simulate averages of five auditory sources at the sensors.

    The sources carry autocorrelated noise, and the sensors white noise.
    """
    rng = np.random.default_rng(seed)
    epochs, effects = random_network(
        list(AUDITORY),
        FORWARD,
        BACKWARD,
        MODULATED[changed],
        rng,
        snr=background,
        noise_tau=0.02,
        **more,
    )
    return project_to_sensors(epochs, dipoles, info, snr=snr, random_state=rng), effects


def oddball_model(changed, dipoles, **options):
    return mne_dcm.EvokedDCM(
        forward=FORWARD,
        backward=BACKWARD,
        modulations={"deviant": MODULATED[changed]},
        inputs=["lA1", "rA1"],
        dipoles=dipoles,
        **options,
    )


def cue_epochs():
    """Cut subject 1's motor-imagery runs around the cues for either hand."""
    raws = [recordings.eegbci(1, run).filter(1, 30) for run in (4, 8, 12)]
    raw = mne.concatenate_raws(raws).set_eeg_reference(projection=True)
    events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
    return mne.Epochs(raw, events, {"left": 1, "right": 2}, -0.1, 0.5, preload=True)
