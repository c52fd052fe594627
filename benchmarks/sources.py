"""Projectors, the localiser, SourceEstimates and DCM of sensor data."""

import mne
import numpy as np

import mne_dcm
from benchmarks.measure import Finding, Speed, peak_megabytes, seconds
from mne_dcm import BeamformerProjector, CrossSpectralDCM, Dipoles, LeadFieldProjector
from mne_dcm.inputs import read_signals
from mne_dcm.simulation import project_to_sensors, simulate_network
from validation import recordings
from validation import sources as known
from validation.estimators.cross_spectral import REVERSED, TRUE, peak_error
from validation.estimators.sensor_space import (
    LAYOUTS,
    draw_positions,
    log_bayes_factor,
    resting_dcm,
    seen_pair,
)
from validation.targets import (
    at_least,
    at_most,
    descriptive,
    exactly,
)

SEEDS = range(7000, 7040)
PROJECTORS = (LeadFieldProjector, BeamformerProjector)
SYSTEMS = {"eeg": "64 EEG", "neuromag": "306 MEG"}
BETA = {"fmin": 16, "fmax": 24, "baseline": (None, 0)}


def four_seen_by(system, seed):
    """Give a model of four sources, and 60 epochs of it at these sensors."""
    dipoles, forward = Dipoles(LAYOUTS["parietal"]), ["lV -> lH", "rV -> rH"]
    pathways = {"forward": forward, "backward": ["lH -> lV", "rH -> rV"]}
    sources = simulate_network(dipoles.names, **pathways, snr=None, random_state=seed)
    epochs = project_to_sensors(
        sources, dipoles, known.sensors(system), snr=3, random_state=seed
    )
    return CrossSpectralDCM(**pathways, dipoles=dipoles), epochs


def _projection(system, options):
    epochs = known.three_sources(system, **options)[0]
    return lambda: BeamformerProjector(Dipoles(known.POSITIONS)).fit_transform(epochs)


def _project(system, options):
    _projection(system, options)()


def _estimates(n_epochs):
    vertices, rng = [np.arange(4098)] * 2, np.random.default_rng(0)
    kernel = rng.standard_normal((8196, 8))
    for _ in range(n_epochs):
        yield mne.SourceEstimate(
            kernel @ rng.standard_normal((8, 250)), vertices, 0, 0.004
        )


def _reduce(n_epochs):
    labels = [mne.Label(np.arange(k, k + 100), hemi="lh") for k in range(0, 800, 100)]
    read_signals(_estimates(n_epochs), labels=labels)


def _projector_speed():
    usual = {"n_epochs": 60, "n_times": 400}
    epochs = known.rereferenced(known.three_sources("eeg", **usual)[0], "projector")
    peer = seconds(lambda: known.direct_lcmv(epochs, known.forward(epochs.info)))
    for Projector in PROJECTORS:
        project = Projector(Dipoles(known.POSITIONS)).fit_transform
        time = seconds(lambda project=project: project(epochs))
        case = f"{Projector.__name__}, 64 EEG, 60 epochs of 2 s"
        yield Speed(case, time, "MNE's forward and LCMV", peer)
    for case, system, options in [
        ("600 epochs", "eeg", usual | {"n_epochs": 600}),
        ("epochs of 20 s", "eeg", usual | {"n_times": 4000}),
        ("370 MEG and EEG", "neuromag+eeg", usual),
    ]:
        time = seconds(_projection(system, options), 1)
        memory = peak_megabytes(_project, system, options)
        yield Speed(f"BeamformerProjector, {case}", time, megabytes=memory)


def speed():
    yield from _projector_speed()
    grid = Dipoles.grid()
    for system, name in SYSTEMS.items():
        epochs = known.planted_rhythm(system, known.POSITIONS["M1"])
        time = seconds(lambda e=epochs: mne_dcm.localize_band_power(e, grid, **BETA), 1)
        yield Speed(f"Localiser, {len(grid)} points, {name}", time)
    for count in (60, 600):
        time = seconds(lambda count=count: _reduce(count), 1, warm=False)
        case = f"Making and reducing {count} estimates of 16 MB"
        yield Speed(case, time, megabytes=peak_megabytes(_reduce, count))
    times = []
    for system in ("eeg", "ctf275"):
        cases = [four_seen_by(system, seed) for seed in SEEDS[:3]]
        fits = [lambda c=case: c[0].fit(c[1]) for case in cases]
        times.append(np.median([seconds(fit, 1, fit is fits[0]) for fit in fits]))
    yield Speed("DCM of 4 sources, 275 MEG", times[1], "the same with 64 EEG", times[0])
    for subject in (1, 2, 3) * recordings.available():
        epochs, dcm = recordings.resting_epochs(subject), resting_dcm("parietal")
        time = seconds(lambda e=epochs, d=dcm: d.fit(e), 3, warm=False)
        yield Speed(f"DCM of 4 sources, real EEG, subject {subject}", time)


def _recovery():
    dipoles = Dipoles(known.POSITIONS)
    for system, name in SYSTEMS.items():
        cases = [known.three_sources(system, seed=seed) for seed in SEEDS[:3]]
        if system == "eeg":
            name += " in 3 references"
            references = ("projector", "average", "Cz")
            cases = [
                (known.rereferenced(e, r), m) for e, m in cases for r in references
            ]
        for Projector in PROJECTORS:
            project = Projector(dipoles).fit_transform
            least = min(
                known.correlations(project(e).get_data(), m).min() for e, m in cases
            )
            quantity = f"least correlation, {Projector.__name__}"
            yield Finding(f"3 sources, {name}", quantity, least, at_least(0.95), ".4f")
        epochs, options = cases[0][0], {}
        if system != "eeg":
            options["noise_cov"] = mne.make_ad_hoc_cov(epochs.info)
        fwd = known.forward(epochs.info)
        direct = known.direct_lcmv(epochs, fwd, reduce_rank=system != "eeg", **options)
        found = BeamformerProjector(dipoles, **options).fit_transform(epochs).get_data()
        yield Finding(
            f"3 sources, {SYSTEMS[system]}",
            "relative difference from MNE's LCMV",
            known.mismatch(found, direct),
            at_most(1e-6),
            ".0e",
        )


def _localiser():
    grid = Dipoles.grid()
    for system, count in (("eeg", 20), ("neuromag", 10)):
        errors = []
        for seed in SEEDS[:count]:
            place = draw_positions(np.random.default_rng(seed))["A"]
            change = (3.0, 0.4)[seed % 2]
            epochs = known.planted_rhythm(system, place, change=change, seed=seed)
            stc = mne_dcm.localize_band_power(epochs, grid, **BETA)
            errors.append(
                np.linalg.norm(mne_dcm.peak_dipoles(stc, grid).positions - place)
            )
        case = f"{count} planted sources off the grid, {SYSTEMS[system]}"
        yield Finding(
            case,
            "median and largest error",
            [np.median(errors), max(errors)],
            at_most(10),
            ".1f",
            "mm",
        )


def _networks(seeds, error):
    case = f"{len(seeds)} {{}}, 64 EEG" + f", dipoles {error} mm off" * bool(error)
    factors = np.array(
        [
            log_bayes_factor(*seen_pair(s, TRUE, error=error), TRUE, REVERSED)
            for s in seeds
        ]
    )
    for quantity, wins, target in [
        ("true direction wins", factors > 0, at_least(0.9 * len(seeds))),
        ("true direction wins by 3", factors > 3, descriptive()),
        ("reversed direction wins by 3", factors < -3, descriptive()),
    ]:
        yield Finding(case.format("drawn networks"), quantity, wins.sum(), target)
    claims = sum(
        log_bayes_factor(*seen_pair(seed, {}, distance=30, error=error), TRUE, {}) > 3
        for seed in seeds
    )
    case = case.format("uncoupled pairs 3 cm apart")
    yield Finding(case, "coupling wins by 3", claims, at_most(3 * len(seeds) // 40))


def _real_recordings():
    subjects = [recordings.resting_epochs(subject) for subject in (1, 2, 3)]
    for layout in LAYOUTS:
        case = f"Subjects 1-3, 2 occipital and 2 {layout} sources"
        fits = [resting_dcm(layout).fit(epochs) for epochs in subjects]
        yield Finding(case, "converged", sum(f.converged_ for f in fits), exactly(3))
        explained = [fit.explained_variance_ for fit in fits]
        yield Finding(case, "explained", explained, at_least(0.8), ".1%")
        errors = [peak_error(fit) for fit in fits]
        yield Finding(case, "error of the alpha peak", errors, at_most(1), unit="Hz")


def calibration():
    yield from _recovery()
    yield from _localiser()
    yield from _networks(SEEDS, 0)
    yield from _networks(SEEDS[:20], 8)
    if recordings.available():
        yield from _real_recordings()
