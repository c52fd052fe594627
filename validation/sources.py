"""Known sources, seen through MNE's own forward model and none of this package."""

import functools

import mne
import numpy as np
from mne.io.constants import FIFF

POSITIONS = {"V1": (8, -80, 10), "M1": (-40, -20, 50), "IFG": (40, 25, 10)}
# Roughly tangential, so that MEG sees them too.
ORIENTATIONS = np.array([[0.8, 0.0, 0.6], [0.0, 1.0, 0.0], [0.0, -0.6, 0.8]])
SFREQ = 200.0


@functools.cache
def _sensors(system):
    if "/" in system:
        whole, step = system.split("/")
        return mne.pick_info(
            _sensors(whole), range(0, _sensors(whole)["nchan"], int(step))
        )
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    eeg = mne.create_info(names, 1000.0, "eeg").set_montage("colin27_1005")
    parts = (
        [] if system == "eeg" else [mne.channels.read_meg_canonical_info(system[:8])]
    )
    for meg in parts:
        meg["dev_head_t"]["trans"][:3, 3] = (0, 0.005, 0.045)
    if system.endswith("eeg"):
        parts.append(eeg)
    raws = [
        mne.io.RawArray(np.zeros((p["nchan"], 10)), p, verbose=False) for p in parts
    ]
    raw = raws[0].add_channels(raws[1:], force_update_info=True)
    if system.endswith("eeg"):
        raw.set_montage("colin27_1005")
    return raw.resample(SFREQ, verbose=False).info


def sensors(system):
    """Give the Info of "eeg" (64), "neuromag" (306), "ctf275" or "neuromag+eeg".

    A name such as "neuromag/4" keeps every fourth channel.
    """
    return _sensors(system).copy()


def sphere(info):
    """Give MNE's usual sphere for these sensors."""
    if info["dig"]:
        return mne.make_sphere_model("auto", "auto", info, verbose="error")
    return mne.make_sphere_model(head_radius=None, verbose=False)


def forward(info, positions=POSITIONS, bem=None):
    """Give MNE's forward solution at MNI positions."""
    points = np.array(list(positions.values())) / 1000
    normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
    src = mne.setup_volume_source_space(
        pos={"rr": points, "nn": normals}, verbose=False
    )
    if bem is None:
        # The radius changes no gain; with the fitted one MNE drops occipital points.
        bem = mne.make_sphere_model(sphere(info)["r0"], 0.15, verbose=False)
    options = {"on_inside": "ignore", "verbose": False}
    fwd = mne.make_forward_solution(info, "fsaverage", src, bem, **options)
    assert fwd["nsource"] == len(points)
    return fwd


@functools.cache
def usual_forward(system):
    """Give the forward solution of the three sources; do not change it."""
    return forward(_sensors(system))


def gain_of(fwd, ch_names):
    """Give (n_channels, n_sources, 3) in the order of ``ch_names``."""
    rows = [fwd["sol"]["row_names"].index(name) for name in ch_names]
    return fwd["sol"]["data"][rows].reshape(len(rows), -1, 3)


def record(
    info, moments, *, fwd=None, orientations=ORIENTATIONS, snr=5, seed=0, tmin=0
):
    """Give Epochs of moments (n_epochs, n_sources, n_times), with white noise."""
    gain = gain_of(forward(info) if fwd is None else fwd, info.ch_names)
    data = np.einsum("csx,sx->cs", gain, orientations) @ moments
    types, rng = np.array(info.get_channel_types()), np.random.default_rng(seed)
    for kind in sorted(set(types)):
        part = data[:, types == kind]
        data[:, types == kind] += part.std() / snr * rng.standard_normal(part.shape)
    return mne.EpochsArray(data, info, tmin=tmin, verbose=False)


def three_sources(system, *, n_epochs=12, n_times=200, snr=5, seed=0):
    """Give the Epochs and the true moments of three independent sources."""
    rng = np.random.default_rng([seed, 1])
    moments = 1e-8 * rng.standard_normal((n_epochs, 3, n_times))
    fwd = usual_forward(system)
    return record(_sensors(system), moments, fwd=fwd, snr=snr, seed=seed), moments


def planted_rhythm(system, position, *, change=3.0, n_epochs=30, seed=0):
    """Give Epochs where a 20 Hz source changes at time zero and another does not."""
    rng, info = np.random.default_rng([seed, 2]), sensors(system)
    times = np.arange(-100, 100) / SFREQ
    phases = rng.uniform(0, 2 * np.pi, (n_epochs, 2, 1))
    moments = 1e-8 * np.sin(2 * np.pi * np.array([[20], [18]]) * times + phases)
    moments[:, 0, times >= 0] *= change
    fwd = forward(info, {"planted": position, "steady": POSITIONS["V1"]})
    # The direction that the sensors see best.
    gain = gain_of(fwd, info.ch_names).swapaxes(0, 1)
    axes = np.linalg.svd(gain, full_matrices=False)[2][:, 0]
    return record(
        info, moments, fwd=fwd, orientations=axes, snr=1, seed=seed, tmin=-0.5
    )


def compensated_ctf(moments, snr):
    """Give third-grade CTF data as Raw; eight of 69 coils act as references."""
    info = sensors("ctf275/4")
    epochs = record(info, moments, snr=snr)
    references = info.ch_names[::9]
    names = [name for name in info.ch_names if name not in references]
    for channel in epochs.info["chs"][::9]:
        channel["kind"] = FIFF.FIFFV_REF_MEG_CH
    shape = len(names), len(references)
    weights = {
        "nrow": shape[0],
        "ncol": shape[1],
        "row_names": names,
        "col_names": references,
        "data": 0.2 * np.random.default_rng(0).standard_normal(shape),
    }
    epochs.info["comps"].append(
        {
            "ctfkind": int.from_bytes(b"G3BR"),
            "kind": 3,
            "save_calibrated": True,
            "rowcals": np.ones(shape[0]),
            "colcals": np.ones(shape[1]),
            "data": weights,
        }
    )
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, verbose=False)
    return raw.apply_gradient_compensation(3, verbose=False)


def rereferenced(epochs, reference):
    """Give a copy with the "projector" or "average" reference, or an electrode's."""
    copy = epochs.copy()
    if reference == "projector":
        return copy.set_eeg_reference(projection=True, verbose=False)
    channels = "average" if reference == "average" else [reference]
    return copy.set_eeg_reference(channels, verbose=False)


def correlations(found, truth):
    """Give |r| of each source over all epochs."""
    pairs = zip(np.hstack(found), np.hstack(truth), strict=True)
    return np.array([abs(np.corrcoef(*pair)[0, 1]) for pair in pairs])


def direct_lcmv(epochs, fwd, *, rank=None, reg=0.05, **options):
    """Give MNE's own LCMV output, from a covariance about the overall mean."""
    data = np.cov(np.hstack(epochs.get_data()))
    cov = mne.Covariance(data, epochs.ch_names, [], epochs.info["projs"], len(epochs))
    options = {"pick_ori": "max-power", "verbose": "error"} | options
    filters = mne.beamformer.make_lcmv(epochs.info, fwd, cov, reg, rank=rank, **options)
    stcs = mne.beamformer.apply_lcmv_epochs(epochs, filters, verbose="error")
    return np.array([stc.data for stc in stcs])


def mismatch(found, expected):
    """Give the largest relative difference, whatever the sign of each source."""
    signs = np.sign(np.sum(found * expected, axis=(0, 2), keepdims=True))
    return np.abs(found * signs - expected).max() / np.abs(expected).max()
