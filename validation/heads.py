"""Misplaced, extended and absent sources in a busy head, by MNE's own forward model.

Each study draws a network, its places and its orientations from one seed. Sixty other
sources carry pink noise, and the sensors add white noise.
"""

import functools
import tempfile
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from mne_dcm import CrossSpectralDCM, Dipoles, EvokedDCM
from mne_dcm.simulation import simulate_network
from validation import sources as known
from validation.estimators import evoked
from validation.estimators.cross_spectral import TRUE, draw_values

METHODS = ("evoked", "cross-spectra")
SHIFT, POSITION_SD, RADIUS = 15.0, 10.0, 15.0  # mm
_CENTER = np.array([0, -18, 10])
_N_OTHERS = 60
# The RMS of the other sources and of the sensors' noise, over that of the network.
_NOISE = {"evoked": (0.1, 0.05), "cross-spectra": (0.3, 0.2)}
_CHANGED = {"evoked": evoked.CHAIN["forward"], "cross-spectra": ["A -> B", "A -> A"]}


class Study(NamedTuple):
    """A recording, the true positions and effects, and a place that has no source."""

    epochs: mne.BaseEpochs
    positions: dict
    effects: dict
    empty: np.ndarray


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _places(rng, count, gap):
    """Draw points in the upper brain that are at least ``gap`` mm apart."""
    points = []
    while len(points) < count:
        point = _CENTER + _unit(rng.standard_normal(3)) * rng.uniform(35, 50)
        if point[2] > 0 and all(np.linalg.norm(point - p) >= gap for p in points):
            points.append(point)
    return np.array(points)


def gyrus(rng):
    """Give the points and normals of half a cylinder of 16 by 24 mm, turned anyhow."""
    angles, along = np.meshgrid(np.linspace(-1.4, 1.4, 8), np.linspace(-12, 12, 5))
    normals = np.column_stack(
        [np.sin(angles.flat), 0 * along.ravel(), np.cos(angles.flat)]
    )
    points = 8 * normals + along.reshape(-1, 1) * [0, 1, 0]
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    return (points - points.mean(axis=0)) @ turn, normals @ turn


@functools.cache
def _sphere():
    center = known.sphere(known.sensors("eeg"))["r0"]
    return mne.make_sphere_model(center, 0.15, verbose=False)


def patterns(points, directions):
    """Give the field at 64 electrodes of a dipole at each MNI point."""
    info = known.sensors("eeg")
    fwd = known.forward(info, dict(enumerate(points)), _sphere())
    fields = np.einsum("csx,sx->cs", known.gain_of(fwd, info.ch_names), directions)
    return fields - fields.mean(axis=0)


@functools.cache
def cortex(system):
    """Give a Forward on two balls for hemispheres, and a label on top of each."""
    icos = Path(mne.__file__).parent / "data" / "icos.fif.gz"
    ball = mne.read_bem_surfaces(icos, verbose=False)[2]
    with tempfile.TemporaryDirectory() as folder:
        surfaces = Path(folder, "fsaverage", "surf")
        surfaces.mkdir(parents=True)
        for hemi, x in (("lh", -30), ("rh", 30)):
            points = 20 * ball["rr"] + [x, -20, 30]
            mne.write_surface(surfaces / f"{hemi}.white", points, ball["tris"])
        options = {"subjects_dir": folder, "add_dist": False, "verbose": False}
        src = mne.setup_source_space("fsaverage", "all", **options)
    fwd = mne.make_forward_solution(
        known.sensors(system),
        "fsaverage",
        src,
        _sphere(),
        on_inside="ignore",
        verbose=False,
    )
    top = np.flatnonzero(ball["rr"][:, 2] > 0.5)
    return fwd, [mne.Label(top, hemi=hemi, name=hemi) for hemi in ("lh", "rh")]


def _network(method, rng):
    """Give the sources' epochs and the effects."""
    if method == "evoked":
        links = [evoked.CHAIN[kind] for kind in ("forward", "backward")]
        return evoked.random_network(list("ABC"), *links, links[0], rng, snr=None)
    effects = {key: rng.uniform(-0.4, 0.0) for key in _CHANGED[method]}
    epochs = simulate_network(
        ["A", "B"],
        **TRUE,
        parameters=draw_values(rng),
        conditions=["standard", "deviant"],
        modulations={"deviant": effects},
        n_epochs=30,
        sfreq=125.0,
        snr=None,
        random_state=rng,
    )
    return epochs, effects


def _pink(rng, shape, sfreq):
    spectra = np.fft.rfft(rng.standard_normal((*shape[:-1], 2 * shape[-1])))
    freqs = np.fft.rfftfreq(2 * shape[-1], 1 / sfreq)
    return np.fft.irfft(spectra / np.sqrt(np.maximum(freqs, 1)))[..., : shape[-1]]


def study(method, seed, *, is_patch=False, others=None):
    """Simulate a study; A may be a gyrus, and ``others`` sets the background's RMS."""
    rng = np.random.default_rng([seed, 16])
    sources, effects = _network(method, rng)
    signals, names, sfreq = sources.get_data(), sources.ch_names, sources.info["sfreq"]
    *places, empty = _places(rng, len(names) + 1, 45)
    offsets, normals = gyrus(rng)
    points = np.vstack([places, _places(rng, _N_OTHERS, 0)])
    directions = _unit(rng.standard_normal(points.shape))
    fields = patterns([*points, *(places[0] + offsets)], [*directions, *normals])
    own, rest, folded = np.split(fields, [len(names), len(points)], axis=1)
    if is_patch:
        own[:, 0] = folded.sum(axis=1) / np.linalg.norm(normals.sum(axis=0))
    data = own @ signals
    data *= 1e-6 / data.std()
    busy = rest @ _pink(rng, (len(data), _N_OTHERS, data.shape[-1]), sfreq)
    level, white = _NOISE[method]
    data += 1e-6 * (level if others is None else others) * busy / busy.std()
    data += 1e-6 * white * rng.standard_normal(data.shape)
    info = mne.create_info(known.sensors("eeg").ch_names, sfreq, "eeg")
    info.set_montage(known.sensors("eeg").get_montage())
    epochs = mne.EpochsArray(
        data, info, sources.events, sources.tmin, sources.event_id, verbose=False
    )
    return Study(epochs, dict(zip(names, places, strict=True)), effects, empty)


def model(method, dipoles, extra=(), **options):
    """Give the true network, with any ``extra`` forward connections."""
    links = evoked.CHAIN if method == "evoked" else TRUE
    if method != "evoked":
        options = {"n_modes": 8, "fmax": 32, "bandwidth": 4} | options
    return (EvokedDCM if method == "evoked" else CrossSpectralDCM)(
        forward=[*links["forward"], *extra],
        backward=links["backward"],
        modulations={"deviant": _CHANGED[method]},
        dipoles=dipoles,
        **options,
    )


def misplaced(positions, seed):
    """Move each source by ``SHIFT`` mm in a random direction."""
    steps = _unit(
        np.random.default_rng([seed, 17]).standard_normal((len(positions), 3))
    )
    return {
        k: p + SHIFT * s for (k, p), s in zip(positions.items(), steps, strict=True)
    }


def errors(fit, truth):
    """Give the errors of positions and effects, and whether 90% regions hold them."""
    gaps = fit.positions_ - list(truth.positions.values())
    rows = fit.summary().query("effect == 'deviant'")
    true = (rows["source"] + " -> " + rows["target"]).map(truth.effects)
    assert true.notna().all()
    squares = np.einsum("sx,sxy,sy->s", gaps, np.linalg.pinv(fit.positions_cov_), gaps)
    return {
        "distance": np.linalg.norm(gaps, axis=1),
        "in_region": squares <= 6.251,  # The 90% point of chi-squared in space.
        "effect": (rows["mean"] - true).to_numpy(),
        "covered": ((rows["lower"] <= true) & (true <= rows["upper"])).to_numpy(),
    }


def misplaced_errors(method, seed, **options):
    """Fit dipoles that are off; give the errors with fixed and estimated positions."""
    truth = study(method, seed)
    given = misplaced(truth.positions, seed)
    models = [
        model(method, Dipoles(given, position_sd=sd), **options)
        for sd in (0, POSITION_SD)
    ]
    return [errors(own.fit(truth.epochs), truth) for own in models]


def patch_and_point(method, seed, is_patch, **options):
    """Give the fits in which A is a patch and a point."""
    truth = study(method, seed, is_patch=is_patch)
    heads = [Dipoles(truth.positions, radius={"A": radius}) for radius in (RADIUS, 0)]
    return [model(method, dipoles, **options).fit(truth.epochs) for dipoles in heads]


def with_absent_source(method, seed, **options):
    """Give the fit in which A also drives a source that does not exist."""
    truth = study(method, seed)
    dipoles = Dipoles(truth.positions | {"X": truth.empty})
    return model(method, dipoles, ["A -> X"], **options).fit(truth.epochs)


def without_last_source(method, seed, **options):
    """Give the fit that leaves out the last source of the chain."""
    truth = study(method, seed)
    *kept, last = truth.positions
    dcm = model(method, Dipoles(truth.positions).pick(kept), **options)

    def others(links):
        return [link for link in links if last not in link]

    return dcm.set_params(
        forward=others(dcm.forward),
        backward=others(dcm.backward),
        modulations={"deviant": others(_CHANGED[method])},
    ).fit(truth.epochs)
