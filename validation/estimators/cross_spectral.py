"""Networks with known truth for the cross-spectral studies."""

import mne
import numpy as np

import mne_dcm
from mne_dcm.inputs import Conditions, parse_network
from mne_dcm.models.circuit import Circuit
from mne_dcm.models.transfer import is_stable
from validation.recordings import reference

TRUE = {"forward": ["A -> B"], "backward": ["B -> A"]}
REVERSED = {"forward": ["B -> A"], "backward": ["A -> B"]}


def draw_values(rng, model="jansen-rit", pathways=TRUE):
    """Draw every constant, strength and delay of a stable network from its prior."""
    design = Conditions.from_names(["all"]).design(None)
    circuit = Circuit(parse_network(["A", "B"], model, pathways, None, design))
    while True:
        theta = circuit.table.prior().sample(1, int(rng.integers(2**31)))[0]
        if is_stable(circuit, circuit.values(theta, circuit.loadings(np.zeros(0)))):
            rows = zip(circuit.table, theta, strict=True)
            return {row.name: row.to_physical(value) for row, value in rows}


def draw_pair(seed, model="jansen-rit", pathways=TRUE, **options):
    """Simulate 60 epochs of 2 s from such a network, and give its values too."""
    values = draw_values(np.random.default_rng([seed, 1]), model, pathways)
    epochs = mne_dcm.simulation.simulate_network(
        ["A", "B"],
        **pathways,
        parameters=values,
        model=model,
        random_state=seed,
        **options,
    )
    return epochs, values


def four_sources():
    """Give the reference case: epochs, connections by kind, true values by name."""
    case, names = reference("csd_four_sources"), ["GP1", "GP2", "STN1", "STN2"]
    info = mne.create_info(names, float(case["sfreq"]), "eeg")
    pathways, values = {}, {}
    for kind in ("forward", "backward", "lateral", "delay"):
        for target, source in np.argwhere(case[kind]):
            connection = f"{names[source]} -> {names[target]}"
            values[f"{kind}: {connection}"] = case[kind][target, source]
            if kind != "delay":
                pathways.setdefault(kind, []).append(connection)
    return mne.EpochsArray(case["data"], info, verbose=False), pathways, values


def covered(fit, values):
    """Say for each strength and delay whether its 90% interval holds the truth."""
    table = fit.summary().query("kind in ['forward', 'backward', 'lateral', 'delay']")
    truth = table["name"].map(values)
    return table.assign(covered=(table["lower"] <= truth) & (truth <= table["upper"]))


def peak_error(fit):
    """Give the distance in Hz between the fitted and observed peaks of total power."""
    peaks = []
    for csds in (fit.predict(), fit.observed_):
        csd = csds[fit.conditions_[-1]]
        power = [np.trace(csd.get_data(index=i)).real for i in range(len(fit.freqs_))]
        peaks.append(fit.freqs_[np.argmax(power)])
    return abs(peaks[0] - peaks[1])
