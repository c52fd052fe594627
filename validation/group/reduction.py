"""Nested models of every DCM, scored by reduction and by fitting them."""

import numpy as np

import mne_dcm
from mne_dcm import simulation

REAL, IDLE = "A -> B", "B -> A"
_NAMES, _CONDITIONS = ["A", "B"], ["rest", "task"]


def _cross_spectra(seed, strength):
    kind, typical = [("forward", 48), ("backward", 24)][seed % 2]
    epochs = simulation.simulate_network(
        _NAMES,
        **{kind: {REAL: typical * strength}},
        conditions=_CONDITIONS,
        modulations={"task": {REAL: 0.6}},
        random_state=seed,
    )
    return epochs, mne_dcm.CrossSpectralDCM(), kind, "A -> A"


def _evoked(seed, strength):
    epochs = simulation.simulate_evoked(
        _NAMES,
        forward={REAL: 32 * strength},
        inputs="A",
        conditions=_CONDITIONS,
        modulations={"task": {REAL: 0.3}},
        random_state=seed,
    )
    return epochs, mne_dcm.EvokedDCM(inputs="A"), "forward", "A -> A"


def _induced(seed, strength):
    epochs = simulation.simulate_induced(
        _NAMES,
        inputs={"A": [-4.0, 4.0]},
        connections={REAL: 0.8 * strength},
        conditions=_CONDITIONS,
        modulations={"task": {REAL: 0.4}},
        bands=[(14, 22), (32, 48)],
        random_state=seed,
    )
    model = mne_dcm.InducedDCM(inputs="A", freqs=np.arange(14, 48, 4), n_modes=2)
    return epochs, model, "connections", "A -> A"


def _phases(seed, strength):
    epochs = simulation.simulate_oscillators(
        {"A": 6.0, "B": 6.5},
        sin={REAL: 0.25 * strength},
        conditions=_CONDITIONS,
        modulations={"task": {"sin": {REAL: 0.2}}},
        diffusion=0.3,
        random_state=seed,
    )
    return epochs, mne_dcm.PhaseDCM(fmin=3, fmax=10), "connections", IDLE


CASES = {
    "cross-spectral": _cross_spectra,
    "evoked": _evoked,
    "induced": _induced,
    "phase": _phases,
}


def reduce_and_refit(name, seed):
    """Give, by what is removed, the reduced model and the fitted log Bayes factor."""
    strength = np.exp(0.3 * np.random.default_rng(seed).standard_normal())
    epochs, model, argument, unchanged = CASES[name](seed, strength)
    links, effects = [REAL, IDLE], [REAL, unchanged]

    def fit(connection=None, effect=None):
        changed = [link for link in effects if link not in (connection, effect)]
        kept = [link for link in links if link != connection]
        settings = {argument: kept, "modulations": {"task": changed}}
        return type(model)(**model.get_params() | settings).fit(epochs)

    full, found = fit(), {}
    for label, off, refit in (
        ("real connection", REAL, fit(connection=REAL)),
        ("idle connection", IDLE, fit(connection=IDLE)),
        ("real effect", {"task": [REAL]}, fit(effect=REAL)),
        ("idle effect", {"task": [unchanged]}, fit(effect=unchanged)),
    ):
        change = refit.free_energy_ - full.free_energy_
        found[label] = mne_dcm.reduce_model(full, off=off), change
    return found
