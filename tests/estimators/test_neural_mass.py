"""Effects on any parameter, ties, mirrors and changes, in both neural-mass DCMs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm import PEB, CrossSpectralDCM, Dipoles, EvokedDCM
from mne_dcm.inference.reduction import Reduction
from mne_dcm.models.likeness import with_likeness
from mne_dcm.models.transfer import transfer_functions
from mne_dcm.simulation import simulate_evoked, simulate_network
from mne_dcm.simulation.network import specify_network
from validation import sources as known
from validation.estimators import synaptic

LINK = {"forward": ["A -> B"]}
DRUG = {"tau_i: A": 0.3, "tau_i: B": 0.3, "innovation: B": -0.6, "noise_white": 1.0}
QUICK = {"n_starts": 1, "fmax": 40}


def estimates(fit):
    return fit.summary(ci=0.999).set_index("name")


def assert_covers(fit, truth):
    table = estimates(fit)
    for name, value in truth.items():
        assert table.loc[name, "lower"] < value < table.loc[name, "upper"], name
        assert table.loc[name, "probability"] > 0.99, name


def power(csds, condition, channel=0):
    csd = csds[condition]
    return np.array([csd.get_data(f)[channel, channel].real for f in csd.frequencies])


@pytest.fixture(scope="module")
def drugged():
    return simulate_network(["A", "B"], **LINK, modulations={"drug": DRUG}, snr=3)


@pytest.fixture(scope="module")
def spectral(drugged):
    return CrossSpectralDCM(
        **LINK,
        modulations={"drug": ["tau_i", "innovation: B", "noise_white"]},
        tie=[("tau_e: A", "tau_e: B"), "tau_i [drug]"],
        priors={"tau_e: B": (0.0081, 0.05)},
        **QUICK,
    ).fit(drugged)


@pytest.fixture(scope="module")
def evoked():
    changes = {"drug": {"tau_gaba": 0.3, "input": -0.4, "onset": 0.008}}
    model = {"model": "cmc-nmda", "tmin": 0, "tmax": 0.3}
    epochs = simulate_evoked(["A", "B"], **LINK, modulations=changes, snr=5, **model)
    modulations = {"drug": list(changes["drug"])}
    return EvokedDCM(
        **LINK, modulations=modulations, tie="tau_gaba [drug]", n_starts=1, **model
    ).fit(epochs)


def test_effects_on_constants_drive_and_noise_are_recovered(spectral):
    truth = {"tau_i: A": 0.3, "innovation: B": -0.6, "noise_white: B": 1.0}
    assert_covers(spectral, {f"{name} [drug]": size for name, size in truth.items()})


def test_effects_on_a_receptor_and_the_stimulus_are_recovered(evoked):
    truth = {"tau_gaba: B": 0.3, "input: A": -0.4, "onset": 0.008}
    assert_covers(evoked, {f"{name} [drug]": size for name, size in truth.items()})
    assert evoked.explained_variance_ > 0.99
    assert evoked.get_connectivity().attrs["unit"] == ""


def test_a_receptor_fit_survives_saving(evoked, tmp_path):
    evoked.save(tmp_path / "receptors-dcm.h5")
    fits = evoked, mne_dcm.read_dcm(tmp_path / "receptors-dcm.h5")
    assert_allclose(*(f.predict(changes={"mg_block": 2})["drug"].data for f in fits))


def test_a_drug_is_assigned_to_its_receptor():
    epochs, truth = synaptic.drug_study(0, "gaba", n_epochs=60)
    fits = synaptic.receptor_models(epochs, budget=100, max_iter=64, verbose="error")
    best = fits.pop("gaba")
    assert best.free_energy_ > max(fit.free_energy_ for fit in fits.values()) + 3
    assert_covers(best, {"tau_gaba: A [drug]": truth})
    simulated = best.simulate(40)["drug"].compute_psd("welch", fmin=2, fmax=48)
    expected = power(best.predict(), "drug").mean()
    assert simulated.get_data().mean() / expected == pytest.approx(1, rel=0.15)


def test_the_receptor_model_reaches_a_slow_rhythm():
    found = synaptic.fitted_resonance(3, budget=100, verbose="error")
    assert found == pytest.approx(3, rel=0.1)


def test_a_change_of_background_is_not_forced_into_the_network():
    epochs = simulate_network("A", modulations={"on": {"noise_white": 1.0}}, snr=2)
    forced, free = (
        CrossSpectralDCM(modulations={"on": keys}, n_starts=1).fit(epochs)
        for keys in (["A -> A"], ("h_e", "noise_white"))
    )
    assert free.free_energy_ > forced.free_energy_ + 10
    assert estimates(forced).loc["h_e: A [on]", "mean"] > 0.2
    assert abs(estimates(free).loc["h_e: A [on]", "mean"]) < 0.05


def test_derived_spectra_and_simulations_have_the_effects(spectral):
    fitted, freqs = spectral.predict(), spectral.freqs_
    ratio = power(fitted, "drug", 1) / power(fitted, "baseline", 1)
    derived = [
        spectral.derive(
            "cross_spectrum", space="channels", condition=c, freqs=freqs, n_samples=4
        ).mean[1, 1]
        for c in ("drug", "baseline")
    ]
    assert ratio[-1] > 2
    assert_allclose((derived[0] / derived[1]).real, ratio, rtol=0.1)
    epochs = spectral.simulate(40)
    top = [
        epochs[c].compute_psd(fmin=36, fmax=40).get_data()[:, 1].mean()
        for c in ("drug", "baseline")
    ]
    assert top[0] / top[1] == pytest.approx(ratio[-5:].mean(), rel=0.25)


def test_names_kinds_and_connections_give_one_effect_each():
    keys = [
        "A -> B",
        "forward",
        "forward (nmda)",
        "A -> A",
        "sp_to_sp",
        "delay: A -> B",
    ]
    true = specify_network(
        ["A", "B"], "cmc-nmda", LINK, modulations={"x": dict.fromkeys(keys, 0.1)}
    )
    table = true.circuit.table
    assert [table[row].name for row in table.select("effect")] == [
        "forward: A -> B [x]",
        "sp_to_sp: A [x]",
        "forward (nmda): A -> B [x]",
        "sp_to_sp: B [x]",
        "delay: A -> B [x]",
    ]
    coupling = true.circuit.coupling(true.theta, np.ones(1))
    assert coupling["forward"][0, 1] == pytest.approx(np.exp(0.1) + np.exp(0.2))
    assert coupling["delay"][0, 1] == pytest.approx(0.016 * np.exp(0.1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"modulations": {"drug": ["tau_j: A"]}}, ValueError, "Did you mean 'tau_"),
        ({"modulations": {"drug": ["delay: B -> A"]}}, ValueError, "Unknown conn"),
        ({"modulations": {"drug": ["gain"]}}, ValueError, "cannot change 'gain'"),
        ({"modulations": {"drug": ["A => B"]}}, ValueError, "Malformed"),
        ({"tie": [("tau_e: A", "tau_e: C")]}, ValueError, "Unknown parameter"),
        ({"tie": ["tau_e: A", "tau_e: B"]}, ValueError, "names only 'tau_e: A'"),
        ({"tie": [("tau_e: A", "g1: A")]}, ValueError, "different quantities"),
        ({"tie": {"tau_e: A": "tau_e: B"}}, TypeError, "tie must list"),
        (
            {"tie": ["g1"], "priors": {"g1: A": (90, 1), "g1: B": (80, 1)}},
            ValueError,
            "are tied",
        ),
        ({"mirror": [("A", "C")]}, ValueError, "Unknown source 'C'"),
        ({"mirror": [("A", "A")]}, ValueError, "names 'A' twice"),
        ({"mirror": "A <-> B"}, TypeError, "mirror must list"),
    ],
)
@pytest.mark.parametrize("estimator", [CrossSpectralDCM, EvokedDCM])
def test_bad_arguments_are_explained(drugged, estimator, options, error, message):
    with pytest.raises(error, match=message):
        estimator(**LINK, **options).fit(drugged[::10])


def test_tied_parameters_are_one_through_saving_and_groups(spectral, tmp_path):
    spectral.save(tmp_path / "tied-dcm.h5")
    read = mne_dcm.read_dcm(tmp_path / "tied-dcm.h5")
    table = estimates(read)[["mean", "lower", "upper"]]
    assert_allclose(table.loc["tau_e: A"], table.loc["tau_e: B"])
    assert_allclose(table.loc["tau_i: A [drug]"], table.loc["tau_i: B [drug]"])
    assert read.prior_.marginal(["tau_e: A"]).cov == pytest.approx(0.05)
    one, both = (read.predict(changes={key: 1.1}) for key in ("tau_e: A", "tau_e"))
    assert_allclose(power(one, "drug", 1), power(both, "drug", 1))
    reduced = mne_dcm.reduce_model(read, off="tau_i: A [drug]")
    assert mne_dcm.reduce_model(read, off="tau_i [drug]").off_ == reduced.off_
    assert reduced.off_ == ["tau_i: A [drug]", "tau_i: B [drug]"]
    fits = [read]
    for seed in (1, 2):
        model = CrossSpectralDCM(**spectral.get_params() | {"init": spectral})
        fits.append(model.fit(spectral.simulate(30, random_state=seed)))
    group = PEB().fit(fits).summary().set_index("name")
    assert "tau_i: B [drug]" not in group.index
    lower, upper = group.loc["tau_i: A [drug]", ["lower", "upper"]]
    assert 0.2 < lower < table.loc["tau_i: A [drug]", "mean"] < upper


def test_a_tie_holds_in_physical_units_and_has_the_nested_evidence(drugged):
    epochs, names = drugged["baseline"], ("g2: A", "g1: B")
    free = CrossSpectralDCM(**LINK, n_starts=1).fit(epochs)
    tied = CrossSpectralDCM(**LINK, tie=[names], init=free).fit(epochs)
    assert_allclose(*estimates(tied).loc[list(names), "mean"])
    change = Reduction(free.prior_, free.posterior_)(tied.prior_)[1]
    assert tied.free_energy_ - free.free_energy_ == pytest.approx(change, abs=0.3)


def test_mirror_pairs_homologues():
    names, pathways = ["l", "r", "M"], {"forward": ["l -> M", "r -> M"]}
    pathways |= {"backward": ["M -> l"], "lateral": ["l <-> r"]}
    circuit = specify_network(names, "jansen-rit", pathways).circuit
    network = replace(circuit.network, mirror=[(0, 1)])
    prior = with_likeness(circuit.table, network).prior()
    rho = prior.cov / np.outer(prior.sd, prior.sd)
    pairs = {(prior.names[i], prior.names[j]) for i, j in np.argwhere(np.triu(rho, 1))}
    assert pairs == {
        ("forward: l -> M", "forward: r -> M"),
        ("lateral: l -> r", "lateral: r -> l"),
        ("delay: l -> M", "delay: r -> M"),
        ("delay: l -> r", "delay: r -> l"),
        *((f"{k}: l", f"{k}: r") for k in circuit.mass.local_constants),
    }


@pytest.mark.parametrize("is_evoked", [False, True])
def test_mirrored_moments_are_recovered_with_a_higher_evidence(is_evoked):
    positions = {"l": (-45, -20, 20), "r": (45, -20, 20)}
    info, links = known.sensors("eeg"), {"lateral": ["l <-> r"]}
    if is_evoked:
        signals = simulate_evoked(
            positions, **links, sfreq=known.SFREQ, tmin=0, snr=None
        )
    else:
        signals = simulate_network(positions, **links, sfreq=known.SFREQ, n_epochs=20)
    data, axes = signals.get_data(), np.array([[0.6, 0, 0.8], [-0.6, 0, 0.8]])
    fwd = known.forward(info, positions)
    epochs = known.record(info, 1e-8 * data / data.std(), fwd=fwd, orientations=axes)
    estimator = EvokedDCM if is_evoked else CrossSpectralDCM
    free, mirrored = (
        estimator(**links, dipoles=Dipoles(positions), mirror=m, n_starts=1).fit(epochs)
        for m in (None, [("l", "r")])
    )
    assert mirrored.free_energy_ > free.free_energy_ + 1
    moments = mirrored.summary().query("kind == 'moment'")["mean"].to_numpy()
    moments = moments.reshape(2, 3) / np.linalg.norm(moments[:3])
    assert_allclose(moments * np.sign(moments[0, 2]), axes, atol=0.15)


def test_changes_scale_the_spectrum_as_the_equations_do(spectral):
    plain = power(spectral.predict(), "baseline")
    assert_allclose(power(spectral.predict(changes={}), "baseline"), plain)
    quiet = dict.fromkeys(["noise_white", "noise_pink", "common_gain"], 1e-9)
    before, after = (
        power(spectral.predict(changes=quiet | more), "baseline")
        for more in ({}, {"g2": 0.5, "g2: A": 0.8})
    )
    table, gains = (
        spectral.summary().query("source == target == 'A' and effect == ''"),
        [],
    )
    for factor in (1.0, 0.8):
        values = dict(zip(table["name"], table["mean"], strict=True))
        values["g2: A"] *= factor
        true = specify_network("A", "jansen-rit", {}, parameters=values)
        quantities = true.circuit.values(true.theta, true.circuit.loadings([]))
        gains.append(transfer_functions(true.circuit, quantities, spectral.freqs_))
    assert abs(after / before - 1).max() > 0.2
    assert_allclose(after / before, abs(gains[1] / gains[0]).ravel() ** 2, rtol=0.02)


def test_changed_responses_match_a_simulation(evoked):
    changes = {"tau_ampa": 0.2, "onset": 0.2, "gain: B": -2.0}
    table = evoked.summary().query("kind != 'gain'").set_index("name")
    values = table.query("effect == ''")["mean"].to_dict()
    stimulus = {key: values.pop(key) for key in ("onset", "width")}
    options = {"inputs": {"A": values.pop("input: A")}, "model": "cmc-nmda"}
    options |= {"tmin": 0, "tmax": 0.3, "n_epochs": 1, "snr": None, **LINK}
    before = simulate_evoked(["A", "B"], parameters=values, **stimulus, **options)
    values = {k: v * (0.2 if "tau_ampa" in k else 1) for k, v in values.items()}
    stimulus["onset"] *= 0.2
    after = simulate_evoked(["A", "B"], parameters=values, **stimulus, **options)
    before, after = before.get_data()[0], after.get_data()[0] * [[1], [-2]]
    plain = evoked.predict()["baseline"].data
    gains = [np.polyfit(x, y, 1)[:1] for x, y in zip(before, plain, strict=True)]
    found = evoked.predict(changes=changes)["baseline"].data - plain
    errors = abs(found - gains * (after - before)).max(axis=1)
    assert (errors < 0.02 * abs(found).max(axis=1)).all()
    assert_allclose(evoked.predict(changes={"c_sp": 1.0})["baseline"].data, plain)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"tau_x": 2}, ValueError, "Unknown parameter"),
        ({"tau_e": 0}, ValueError, "must be above 0"),
        (["tau_e"], TypeError, "dict of factors"),
        ({"g1": 50}, ValueError, "unstable"),
    ],
)
def test_bad_changes_are_explained(spectral, changes, error, message):
    with pytest.raises(error, match=message):
        spectral.predict(changes=changes)


def test_figure_shows_the_changed_predictions(spectral, evoked):
    figure = spectral.plot_changes(
        ["g4", "g1"], factor=50, channel="B", condition="drug"
    )
    lower = spectral.predict(changes={"g4": 1 / 50})
    assert_allclose(figure.axes[0].lines[1].get_ydata(), power(lower, "drug", 1))
    assert [text.get_text() for text in figure.axes[1].texts] == ["unstable"]
    axes = evoked.plot_changes("tau_nmda", channel="A").axes[0]
    higher = evoked.predict(changes={"tau_nmda": 1.2})["baseline"].data[0]
    assert_allclose(axes.lines[2].get_ydata(), higher)
