"""The receptor microcircuit's reference values, and drug studies with known truth."""

import mne
import numpy as np
from scipy import signal

from mne_dcm import CrossSpectralDCM
from mne_dcm.estimators.cross_spectral.margin import has_margin
from mne_dcm.models.transfer import transfer_functions
from mne_dcm.simulation import simulate_network
from mne_dcm.simulation.network import specify_network

PAIR = {"forward": ["A -> B"], "backward": ["B -> A"]}
RECEPTORS = ("ampa", "gaba", "nmda")

# From a separate implementation whose flow agrees with SPM's CMM_NMDA to 2e-16, at the
# prior medians. Rows are ss, sp, ii and dp; columns are V, g_AMPA and g_GABA.
_REST_OF_ONE = [
    [-42.4392855, 1.6, 3.3754030],
    [-33.2847867, 4.2635208, 7.7902118],
    [-42.0871144, 4.8877010, 11.3901142],
    [-45.6761598, 8.6783296, 22.8212920],
]
_REST_OF_PAIR = [
    [-42.4550013, 1.6, 3.3771429],
    [-33.1728462, 4.2958426, 7.8313792],
    [-42.0127775, 4.9617085, 11.5476549],
    [-45.6688928, 8.7096507, 22.9009204],
    [-41.6827398, 1.8221766, 3.8316185],
    [-31.6572423, 4.6638306, 8.2309566],
    [-41.6692068, 5.3106817, 12.2846076],
    [-45.5465453, 9.0631687, 23.7703879],
]
# By frequency in Hz, at the true fixed point and with exact delays.
_ALONE = {
    1: 6.43789 - 0.657112j,
    4: 6.30264 - 0.285818j,
    10: 10.2893 - 3.23799j,
    20: -9.92074 - 22.4436j,
    40: -0.355197 + 2.94269j,
    64: 0.458419 + 0.353472j,
}
_FORWARD = {
    1: 0.390993 - 0.131763j,
    10: -0.18203 - 1.02155j,
    20: 4.2762 + 1.26422j,
    40: 0.0611523 - 0.0431202j,
}
_BACKWARD = {
    1: 0.0123807 - 0.00368183j,
    10: 0.0111367 - 0.0248672j,
    20: -0.0548152 + 0.163554j,
    40: -0.00160517 + 0.0111739j,
}


def at_prior(sources, pathways):
    """Give the circuit and its values at the prior medians."""
    circuit = specify_network(sources, "cmc-nmda", pathways).circuit
    return circuit, circuit.base


def rest_error():
    """Give the largest relative error of potentials and conductances at rest."""
    errors = []
    for case, table in (("A", {}), _REST_OF_ONE), ((["A", "B"], PAIR), _REST_OF_PAIR):
        circuit, values = at_prior(*case)
        rest = circuit.membranes.rest(values)
        found = np.column_stack([rest.potentials, rest.conductances.reshape(-1, 3)])
        errors.append(abs(found / np.array(table)[:, [0, 1, 2, 1]] - 1).max())
    return max(errors)


def transfer_error():
    """Give the largest relative error of the transfer functions."""
    one, pair, errors = at_prior("A", {}), at_prior(["A", "B"], PAIR), []
    for case, target, source, table in (
        (one, 0, 0, _ALONE),
        (pair, 1, 0, _FORWARD),
        (pair, 0, 1, _BACKWARD),
    ):
        found = transfer_functions(*case, np.array(list(table), float))
        errors.append(abs(found[:, target, source] / list(table.values()) - 1).max())
    return max(errors)


def simulation_errors(n_epochs, seed=0):
    """Give simulated less predicted cross-spectra of a pair, relative to the power.

    They are (2, 2, n_bands), in bands of 4 Hz from 4 to 40 Hz.
    """
    level, values = 1e-7, {"forward": 4.0, "backward": 4.0, "tau_gaba: B": 0.02}
    epochs = simulate_network(
        ["A", "B"],
        **PAIR,
        parameters=values,
        model="cmc-nmda",
        n_epochs=n_epochs,
        white=level,
        pink=0,
        snr=None,
        random_state=seed,
    )
    run = 1e3 * np.hstack(epochs.get_data())
    freqs, found = signal.csd(run[None], run[:, None], 250, nperseg=1000)
    known = specify_network(["A", "B"], "cmc-nmda", PAIR, parameters=values)
    circuit, band = known.circuit, (freqs >= 4) & (freqs < 40)
    quantities = circuit.values(known.theta, circuit.loadings(np.zeros(0)))
    transfer = transfer_functions(circuit, quantities, freqs[band])
    predicted = level * np.einsum("fik,fjk->ijf", transfer, transfer.conj())
    scale = np.sqrt(np.einsum("iif,jjf->ijf", predicted, predicted).real)
    errors = (found[..., band] - predicted) / scale
    return errors.reshape(2, 2, -1, 16).mean(axis=-1)


def drug_study(seed, receptor, size=0.35, n_epochs=150):
    """Simulate one source under placebo and a drug, and give the true log ratio.

    The source is drawn from the prior until it is stable with any receptor changed
    either way. The drug scales the time constant of ``receptor``, if that is not None.
    """
    rng, changes = np.random.default_rng([seed, 4]), [f"tau_{r}" for r in RECEPTORS]
    circuit = at_prior("A", {})[0]
    table, loadings = circuit.table, circuit.loadings(np.zeros(0))
    while True:
        theta = table.prior().sample(1, int(rng.integers(2**31)))[0]
        variants = [
            table.scaled(theta, {kind: np.exp(step)})
            for kind in changes
            for step in (-size, 0, size)
        ]
        if all(has_margin(circuit, circuit.values(v, loadings)) for v in variants):
            break
    truth = size * rng.choice([-1, 1]) * (receptor is not None)
    epochs = simulate_network(
        "A",
        model="cmc-nmda",
        parameters={
            r.name: r.to_physical(v) for r, v in zip(table, theta, strict=True)
        },
        conditions=["placebo", "drug"],
        modulations={"drug": {f"tau_{receptor}": truth}} if receptor else None,
        n_epochs=n_epochs,
        random_state=seed,
    )
    return epochs, truth


def receptor_models(epochs, **options):
    """Fit a model for each receptor that the drug may change, and one for "none"."""
    rivals = {"none": None} | {r: {"drug": [f"tau_{r}"]} for r in RECEPTORS}
    return {
        name: CrossSpectralDCM(
            model="cmc-nmda", modulations=modulations, fmin=2, **options
        ).fit(epochs)
        for name, modulations in rivals.items()
    }


def alpha_error(fit):
    """Give the distance in Hz between one channel's fitted and observed alpha peaks."""
    freqs = fit.freqs_[(fit.freqs_ >= 7) & (fit.freqs_ <= 14)]
    peaks = []
    for csds in fit.predict(), fit.observed_:
        csd = csds[fit.conditions_[0]]
        peaks.append(freqs[np.argmax([csd.get_data(f)[0, 0].real for f in freqs])])
    return abs(peaks[0] - peaks[1])


def fitted_resonance(frequency, seed=0, **options):
    """Fit a damped oscillator in noise, and give the source's resonance in Hz."""
    sfreq, rng = 250.0, np.random.default_rng(seed)
    poles = signal.iirpeak(frequency, 4, sfreq)[1]
    peak = abs(signal.freqz(1, poles, [frequency], fs=sfreq)[1])
    rhythm = signal.lfilter(1 / peak, poles, rng.standard_normal(60000))
    data = rhythm + 0.2 * rng.standard_normal(len(rhythm))
    info = mne.create_info(["A"], sfreq, "eeg")
    epochs = mne.EpochsArray(data.reshape(-1, 1, 1000), info, verbose=False)
    band = {"fmin": 1, "fmax": max(30, 1.5 * frequency)}
    band["bandwidth"] = min(frequency / 4, 2)
    fit = CrossSpectralDCM(model="cmc-nmda", **band, **options).fit(epochs)
    circuit, freqs = at_prior("A", {})[0], np.arange(0.5, 100, 0.05)
    theta = fit.rival_optima().best.mean
    values = circuit.values(theta, circuit.loadings(np.zeros(0)))
    return freqs[abs(transfer_functions(circuit, values, freqs)).argmax()]
