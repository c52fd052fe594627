import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import mne_dcm
from mne_dcm import PhaseDCM
from mne_dcm.simulation import simulate_oscillators
from validation.estimators import phase as cases
from validation.estimators.phase import GIVEN, THETA

LINKS = ["VIS -> MTL", "VIS -> IFG"]
MEMORY = {"connections": LINKS, "modulations": {"memory": LINKS}, **GIVEN}
FINGER = {"connections": "L -> R", "n_sin": 2, "n_cos": 0, **GIVEN}
VARIANTS = [{}, {"first_noise": 0.1}, {"mirrored": True}]
poor_fits = pytest.mark.filterwarnings("ignore:This is a poor fit")


@pytest.fixture(scope="module")
def memory():
    return PhaseDCM(**MEMORY, noise="observation").fit(cases.three_sources()[0])


@pytest.mark.parametrize("noise", ["observation", "dynamic"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_references_are_recovered(noise, variant):
    for load, options in ((cases.finger, FINGER), (cases.three_sources, MEMORY)):
        epochs, truth = load(**variant)
        fit = PhaseDCM(**options, noise=noise).fit(epochs)
        assert cases.largest_error(fit, truth) < 0.02


@poor_fits
def test_the_true_one_of_seven_models_wins():
    models = mne_dcm.entrainment_models(
        cases.THREE,
        effects="memory",
        noise="observation",
        frequency_prior="hard",
        **GIVEN,
    )
    assert [len(model.connections) for model in models.values()] == [2, 4] * 3 + [6]
    fits = {name: m.fit(cases.three_sources(0.1)[0]) for name, m in models.items()}
    assert mne_dcm.compare_models(fits).summary()["probability"]["VIS master"] > 0.99
    frequencies = fits["VIS master"].summary().query("kind == 'frequency'")["mean"]
    np.testing.assert_allclose(frequencies, 6, atol=1e-5)
    assert list(mne_dcm.entrainment_models(["A", "B"])) == [
        "A master",
        "B master",
        "all mutual",
    ]


def test_the_fitted_paths_are_the_noise_free_ones(memory, reference):
    clean = reference("phase_three_sources")["noise_free"]
    assert np.std(memory.predict().get_data() - clean) < 0.015
    np.testing.assert_array_equal(
        memory.observed_.get_data(), cases.three_sources()[0].get_data()
    )
    np.testing.assert_allclose(memory.phase_noise_, 0.1, rtol=0.05)


def test_functions_bands_and_magnitudes_by_condition(memory):
    psi = np.linspace(-3, 3, 12).reshape(3, 4)
    found = memory.coupling_function("VIS", "IFG", psi, "memory")
    np.testing.assert_allclose(found, 0.5 * np.sin(psi) + 0.15 * np.cos(psi), atol=0.01)
    assert not memory.coupling_function("IFG", "VIS", psi).any()
    both = memory.posterior_.contrast(
        {"cos1: VIS -> IFG": 1, "cos1: VIS -> IFG [memory]": 1}, ci=0.8
    )
    band = memory.coupling_band("VIS", "IFG", 0.0, "memory", ci=0.8)
    assert band == pytest.approx((both.lower, both.upper))
    sizes = memory.get_connectivity("memory").get_data("dense")
    np.testing.assert_allclose(
        sizes[0], [0, np.hypot(0.55, 0.25), np.hypot(0.5, 0.15)], atol=0.01
    )


def test_fixed_points_and_lags(memory):
    points = memory.fixed_points("memory")
    assert sorted(points["stability"]) == ["saddle", "saddle", "stable", "unstable"]
    best, ahead = points.iloc[0], np.arctan2([0.25, 0.15], [0.55, 0.5])
    assert best["stable"]
    assert [best["phase: MTL"], best["phase: IFG"]] == pytest.approx(ahead, abs=0.02)
    assert best["eigenvalue"] == pytest.approx(
        -2 * np.pi * np.hypot(0.5, 0.15), abs=0.06
    )
    lag = memory.fixed_points("memory", reference="MTL")["lag: VIS"][0]
    assert lag == pytest.approx(ahead[0] / (12 * np.pi), abs=5e-4)


def test_the_potential_is_the_papers():
    fit = PhaseDCM(**FINGER, noise="observation").fit(cases.finger()[0])
    (a, b), psi = cases.finger()[1].values(), np.linspace(-3, 3, 13)
    exact = -a * np.cos(psi) - b / 2 * np.cos(2 * psi)
    np.testing.assert_allclose(fit.potential("L", "R", psi), exact, atol=0.02)
    assert len(fit.plot_potential("L", "R", show=False).axes) == 2


def test_the_potential_falls_along_the_flow_of_a_mutual_pair(memory):
    cos = {"A -> B": 0.2, "B -> A": -0.3}
    epochs = cases.driven(0, freqs=(6.2, 5.9), output="phase", cos=cos)
    fit = PhaseDCM(connections="A <-> B", n_sin=2, **GIVEN).fit(epochs)
    psi = np.linspace(-3, 3, 7)
    slope = (fit.potential("A", "B", psi + 1e-6) - fit.potential("A", "B", psi)) / 1e-6
    freqs = fit._network().frequencies(np.c_[psi, 0 * psi])
    np.testing.assert_allclose(-slope, freqs @ [1, -1], atol=1e-4)
    with pytest.raises(ValueError, match="'VIS' drives 'MTL' too"):
        memory.potential("MTL", "IFG", psi)


def test_no_fixed_point_without_a_common_driver_or_enough_coupling():
    epochs = cases.driven(0, freqs=(6.6, 5.4), output="phase")
    assert PhaseDCM(connections="A -> B", **GIVEN).fit(epochs).fixed_points().empty
    partial = PhaseDCM(connections="VIS -> MTL", **GIVEN).fit(cases.three_sources()[0])
    assert partial.fixed_points().empty


@pytest.mark.parametrize("positive", [False, True])
def test_the_bayes_factor_is_that_of_numerical_integration(positive):
    """The slave's phase has a closed form, and the master's is known exactly."""
    epochs = simulate_oscillators(
        {"A": 6, "B": 6}, sin={"A -> B": -0.01}, phase_noise={"B": 0.2}, n_epochs=3,
        duration=1, initial_phases=[[0, 1], [0, -2], [0, 1.5]], output="phase",
    )  # fmt: skip
    options = {"noise": "observation", "frequency_prior": "hard", "n_cos": 0, **GIVEN}
    with pytest.warns(RuntimeWarning, match="poor fit"):
        fit = PhaseDCM(connections="A -> B", positive=positive, **options).fit(epochs)
    empty = PhaseDCM(**options).fit(epochs)
    sines = np.linspace(0 if positive else -0.1, 0.1, 101)
    decay = np.exp(-2 * np.pi * np.append(sines, 0)[:, None, None] * epochs.times)
    log_likelihood = 0
    for apart in np.diff(epochs.get_data(), axis=1)[:, 0]:
        starts = apart.mean() + np.linspace(-0.5, 0.5, 81)[:, None]
        paths = 2 * np.arctan(np.tan(starts / 2) * decay)
        errors = np.sum((apart - paths) ** 2, axis=-1) / empty.phase_noise_[1] ** 2
        log_likelihood += logsumexp(-errors / 2, axis=1)
    ratio = np.exp(log_likelihood[:-1] - log_likelihood[-1])
    density = ratio * norm(0, 2 / 3.3).pdf(sines) * (1 + positive)
    mass = np.trapezoid(density, sines)
    assert fit.free_energy_ - empty.free_energy_ == pytest.approx(np.log(mass), abs=0.1)
    mean = np.trapezoid(density * sines, sines) / mass
    assert fit.posterior_.mean[0] == pytest.approx(mean, abs=5e-4)


def test_positive_coefficients_allow_a_lag_of_one_sign():
    epochs, truth = cases.three_sources()
    assert (
        cases.largest_error(PhaseDCM(**MEMORY, positive=True).fit(epochs), truth) < 0.02
    )
    fit = PhaseDCM(**MEMORY, positive=True).fit(cases.three_sources(mirrored=True)[0])
    for condition in fit.conditions_:
        assert 0 < fit.coupling_function("VIS", "MTL", 0.0, condition) < 0.05
    assert fit.summary().query("effect == '' and kind == 'cos'")["lower"].min() >= 0


@poor_fits
@pytest.mark.parametrize("sfreq", [100, 500])
def test_filtered_noise_is_no_evidence(sfreq):
    evidence = [
        cases.dcm_evidence(cases.filtered_noise(seed, sfreq)) for seed in range(12)
    ]
    assert sum(map(cases.claims_coupling, evidence)) <= 1
    assert np.median([item["both"] for item in evidence]) < 0


@poor_fits
@pytest.mark.parametrize("options", [{}, {"phase": "morlet"}, {"protophase": True}])
@pytest.mark.parametrize("freqs", [(6, 6), (6.9, 6.7)])
def test_the_direction_is_found_through_the_filter(freqs, options):
    epochs = cases.driven(1, freqs=freqs, settled=True, signal_noise=0.3)
    assert cases.finds_direction(cases.dcm_evidence(epochs, **options))


@poor_fits
def test_strangers_are_not_coupled(real):
    evidence = [cases.dcm_evidence(*pair) for pair in cases.strangers(8, 0)]
    assert not any(map(cases.claims_coupling, evidence))


def test_a_tfr_gives_what_its_wavelet_does():
    epochs = cases.driven(0)
    tfr = epochs.compute_tfr("morlet", [6.0], n_cycles=3.5, output="complex")
    model = PhaseDCM(connections="A -> B", n_cycles=3.5, phase="morlet", **THETA)
    expected = model.fit(epochs).posterior_.mean
    np.testing.assert_allclose(model.fit(tfr).posterior_.mean, expected, atol=2e-3)


def test_diffusion_noise_and_a_change_of_frequency_are_recovered():
    changes = {"task": {"freqs": {"B": 0.4}}}
    epochs = cases.driven(
        0, output="phase", phase_noise={"A": 0.1}, modulations=changes
    )
    model = PhaseDCM(
        connections="A -> B", modulations={"task": ["B -> B"]}, phase="given"
    )
    fit = model.set_params(n_starts=3).fit(epochs)
    assert (
        cases.largest_error(fit, {"sin1: A -> B": 0.5, "frequency: B [task]": 0.4})
        < 0.1
    )
    np.testing.assert_allclose(fit.noise_, 0.5, rtol=0.15)
    np.testing.assert_allclose(fit.phase_noise_, [0.1, 0], atol=0.02)
    apart = np.diff(fit.simulate(100, off="A -> B").get_data()[..., -1])
    assert abs(np.exp(1j * apart).mean()) < 0.2


def test_diffusion_within_a_step_does_not_shrink_the_harmonics():
    epochs = cases.driven(
        0, 20, output="phase", sin={"A -> B": [0.2, 0.15]}, n_epochs=1000
    )
    fit = PhaseDCM(connections="A -> B", n_sin=2, step=0.25, n_starts=1, **GIVEN).fit(
        epochs
    )
    np.testing.assert_allclose(fit.posterior_.mean[:2], [0.2, 0.15], rtol=0.12)


def test_the_papers_noise_through_the_filter_ignores_the_sampling_rate():
    fits = []
    for sfreq in (250, 1000):
        epochs = cases.driven(0, 1000, diffusion=0.002).decimate(
            1000 // sfreq, verbose="error"
        )
        fits.append(
            PhaseDCM(connections="A -> B", noise="observation", **THETA).fit(epochs)
        )
    assert fits[0].posterior_.mean[0] == pytest.approx(0.5, abs=0.03)
    assert fits[0].free_energy_ == pytest.approx(fits[1].free_energy_, abs=3)


@pytest.mark.filterwarnings("ignore:The phases of|This is a poor fit")
def test_dcm_beats_the_evolution_map_as_noise_grows():
    quiet, noisy = (
        np.mean([cases.log_errors(noise, s) for s in range(6)], 0)
        for noise in (0.001, 0.05)
    )
    assert max(quiet) < -8
    assert noisy[0] < noisy[1] - 2


def test_the_evolution_map_is_exact_without_noise(reference):
    clean = cases.as_epochs(
        reference("phase_three_sources")["noise_free"][:10], 100, "ABC"
    )
    table = mne_dcm.evolution_map(clean, n_sin=2, phase="given").set_index("name")[
        "mean"
    ]
    truth = {
        "sin1: A -> B": 0.3,
        "cos1: A -> B": 0.15,
        "sin1: A -> C": 0.2,
        "cos1: A -> C": 0.25,
    }
    for name, value in table.items():
        assert value == pytest.approx(truth.get(name, 6 * ("freq" in name)), abs=0.005)
    with pytest.raises(ValueError, match="Too few samples"):
        mne_dcm.evolution_map(clean, phase="given", step=5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"diffusion": 0.01, "initial_phases": [0, 0]}, {}, "locked throughout"),
        ({"sin": None}, {}, "no better than chance"),
        ({"diffusion": 0.05}, {"noise": "observation"}, "evidence is overstated"),
    ],
)
def test_warnings_are_recorded(data, options, message):
    epochs = cases.driven(0, output="phase", **data)
    with pytest.warns(RuntimeWarning) as caught:
        fit = PhaseDCM(connections="A -> B", **GIVEN, **options).fit(epochs)
    assert [str(item.message) for item in caught] == fit.warnings_
    assert message in " ".join(fit.warnings_)


@pytest.mark.parametrize(
    "make",
    [
        lambda fmin, fmax: PhaseDCM(connections="A -> B", fmin=fmin, fmax=fmax),
        lambda *band: mne_dcm.PhaseCoupling(bands=band),
    ],
)
def test_uncorrected_strong_coupling_warns_and_a_wider_band_mends_it(make):
    options = {"sin": {"A -> B": 1.5}, "diffusion": 1.0, "n_epochs": 200}
    epochs = cases.driven(0, settled=True, freqs=(20, 20), **options)
    with pytest.warns(RuntimeWarning, match="'A -> B' exceeds .* too small"):
        narrow = make(18, 22).set_params(correct_filter=False).fit(epochs)
    wide = make(10, 30).set_params(correct_filter=False).fit(epochs)
    assert len(narrow.warnings_) == 1
    assert narrow.summary()["upper"][0] < 1.5
    assert wide.summary()["mean"][0] == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fmax": None}, "needs a band"),
        ({"n_sin": 0, "n_cos": 0}, "both 0"),
        ({"noise": "white"}, "'dynamic', 'observation'"),
        ({"step": 30}, "Too few samples"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        PhaseDCM(**{**THETA, **options}).fit(cases.driven(0))


def test_bad_requests(memory):
    for call, message in {
        lambda: memory.fixed_points(reference="V1S"): "Did you mean 'VIS'",
        lambda: memory.simulate(off="MTL -> VIS"): "not in the model",
        lambda: memory.simulate(sfreq=10, output="signal"): "Nyquist",
        lambda: mne_dcm.entrainment_models("A"): "two or more",
        lambda: mne_dcm.entrainment_models(["A", "B"], modulations={}): "effects",
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
