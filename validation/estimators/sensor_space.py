"""Cases for cross-spectral DCM with the lead field inside the model."""

import numpy as np

from mne_dcm import CrossSpectralDCM, Dipoles
from validation import sources as known
from validation.estimators.cross_spectral import draw_pair

_OCCIPITAL = {"lV": (-20, -85, 5), "rV": (20, -85, 5)}
LAYOUTS = {
    "parietal": _OCCIPITAL | {"lH": (-30, -55, 50), "rH": (30, -55, 50)},
    "frontal": _OCCIPITAL | {"lH": (-35, 30, 35), "rH": (35, 30, 35)},
}
_CENTER = np.array([0, -18, 10])


def resting_dcm(layout, **options):
    """Give a hierarchy in each hemisphere, whose gains change when the eyes close."""
    return CrossSpectralDCM(
        forward=["lV -> lH", "rV -> rH"],
        backward=["lH -> lV", "rH -> rV"],
        lateral=["lV <-> rV", "lH <-> rH"],
        modulations={"closed": [(name, name) for name in LAYOUTS[layout]]},
        dipoles=Dipoles(LAYOUTS[layout]),
        **options,
    )


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def draw_positions(rng, distance=None):
    """Draw two points in the upper brain, ``distance`` mm or at least 60 mm apart."""
    while True:
        points = _CENTER + _unit(rng.standard_normal((2, 3))) * rng.uniform(
            40, 60, (2, 1)
        )
        if distance is not None:
            points[1] = points[0] + distance * _unit(points[1] - points[0])
        is_apart = distance is not None or np.linalg.norm(points[0] - points[1]) >= 60
        if is_apart and points[:, 2].min() > 0:
            return dict(zip("AB", points, strict=True))


def seen_pair(seed, pathways, *, system="eeg", distance=None, error=0.0):
    """Give a drawn network through MNE's forward model, and the dipoles to fit it with.

    Places and orientations are drawn too. The dipoles are ``error`` mm off.
    """
    rng, info = np.random.default_rng([seed, 3]), known.sensors(system)
    positions = draw_positions(rng, distance)
    signals = draw_pair(seed, pathways=pathways, snr=None, sfreq=known.SFREQ)[
        0
    ].get_data()
    epochs = known.record(
        info,
        1e-8 * signals / signals.std(),
        fwd=known.forward(info, positions),
        orientations=_unit(rng.standard_normal((2, 3))),
        snr=3,
        seed=seed,
    )
    shifts = error * _unit(rng.standard_normal((2, 3)))
    dipoles = Dipoles(
        {k: p + s for (k, p), s in zip(positions.items(), shifts, strict=True)}
    )
    return epochs, dipoles


def log_bayes_factor(epochs, dipoles, first, second):
    """Give the evidence for the first set of connections over the second."""
    fits = [CrossSpectralDCM(**p, dipoles=dipoles).fit(epochs) for p in (first, second)]
    return fits[0].free_energy_ - fits[1].free_energy_
