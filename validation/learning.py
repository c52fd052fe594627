"""Held-out scores with known truth, and features of real recordings."""

import warnings

import numpy as np
from sklearn.base import clone

import mne_dcm
from mne_dcm import simulation
from validation.estimators.cross_spectral import TRUE, draw_pair

_NAMES, _LINK = ["A", "B"], "A -> B"


def _cross_spectral(seed, is_coupled):
    epochs, _ = draw_pair(seed, pathways=TRUE if is_coupled else {})
    return epochs, mne_dcm.CrossSpectralDCM(**TRUE), dict.fromkeys(TRUE)


def _evoked(seed, is_coupled):
    strength = 32 * np.exp(np.random.default_rng([seed, 1]).normal(0, 0.25))
    epochs = simulation.simulate_evoked(
        _NAMES,
        forward={_LINK: strength} if is_coupled else None,
        inputs=["A"] if is_coupled else _NAMES,
        random_state=seed,
    )
    # Without the connection, the stimulus itself may reach B.
    model = mne_dcm.EvokedDCM(forward=[_LINK], inputs=["A"])
    return epochs, model, {"forward": None, "inputs": _NAMES}


def _induced(seed, is_coupled):
    epochs = simulation.simulate_induced(
        _NAMES,
        inputs={"A": [-4.0, 4.0]},
        connections={_LINK: 0.9} if is_coupled else None,
        bands=[(14, 22), (32, 48)],
        random_state=seed,
    )
    freqs = np.arange(14, 48, 4)
    model = mne_dcm.InducedDCM(connections=[_LINK], inputs="A", freqs=freqs, n_modes=2)
    return epochs, model, {"connections": None}


def _oscillators(seed, is_coupled):
    return simulation.simulate_oscillators(
        {"A": 6.0, "B": 6.3},
        sin={_LINK: 0.5} if is_coupled else None,
        diffusion=0.2,
        signal_noise=0.1,
        duration=3.0,
        random_state=seed,
    )


def _phase(seed, is_coupled):
    model = mne_dcm.PhaseDCM(connections=[_LINK], fmin=4, fmax=8)
    return _oscillators(seed, is_coupled), model, {"connections": None}


def _phase_coupling(seed, is_coupled):
    model = mne_dcm.PhaseCoupling(connections=[_LINK], bands=(4, 8), orders=1)
    return _oscillators(seed, is_coupled), model, {"connections": []}


STUDIES = {
    "Cross-spectra": _cross_spectral,
    "Evoked responses": _evoked,
    "Induced responses": _induced,
    "Phase DCM": _phase,
    "Coupling functions": _phase_coupling,
}


def held_out_gain(epochs, coupled, uncoupling):
    """Fit the first half; give the coupled model's lead in score on the second."""
    half = len(epochs) // 2
    rivals = clone(coupled), clone(coupled).set_params(**uncoupling)
    with warnings.catch_warnings():
        # The wrong model is expected to fit poorly.
        warnings.simplefilter("ignore", RuntimeWarning)
        scores = [model.fit(epochs[:half]).score(epochs[half:]) for model in rivals]
    return scores[0] - scores[1]


def simulated_gain(method, seed, is_coupled=True):
    """Give that lead for a simulated pair of sources."""
    return held_out_gain(*STUDIES[method](seed, is_coupled))
