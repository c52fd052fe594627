"""Scores of new data, for every estimator."""

import warnings

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, multivariate_t
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline

import mne_dcm
from mne_dcm import simulation
from mne_dcm.estimators.held_out import SerialNoise, effects_in
from mne_dcm.inference import SerialLikelihood
from mne_dcm.inputs import split_conditions
from validation import learning


@pytest.mark.parametrize("method", learning.STUDIES)
def test_held_out_data_prefer_the_true_model(method):
    assert learning.simulated_gain(method, seed=0) > 0


def test_score_depends_on_the_fit_and_the_data_alone(case, tmp_path):
    new = case.simulate(sfreq=250.0, random_state=1)
    before, expected = new.get_data(), case.fit.score(new)
    assert np.isfinite(expected)
    np.testing.assert_array_equal(new.get_data(), before)
    case.fit.save(tmp_path / "a-dcm.h5")
    reread = mne_dcm.read_dcm(tmp_path / "a-dcm.h5").set_params(picks="B", tmin=0.2)
    assert reread.score(new) == pytest.approx(expected, rel=1e-12)
    extra = case.rebuild(before[:, [1, 0, 0]], ["B", "C", "A"])
    assert case.fit.score(extra) == pytest.approx(expected, rel=1e-9)
    assert case.fit.score(case.rebuild(before[:, ::-1])) < expected
    # A mean, which fewer epochs and conditions leave at about the same size.
    assert case.fit.score(new["task"]) == pytest.approx(expected, abs=0.5)


def test_unfit_data_are_refused(case, data_folder):
    with pytest.raises(NotFittedError):
        case.make().score(case.epochs)
    with pytest.raises(ValueError, match="Unknown channel 'B'"):
        case.fit.score(case.epochs.pick("A"))
    marked = case.epochs
    marked.info["bads"] = ["B"]
    with pytest.raises(ValueError, match=r"channels \['B'\] are bad"):
        case.fit.score(marked)
    if case.is_dcm:
        with pytest.raises(ValueError, match="Unknown condition 'other'"):
            case.fit.score(case.epochs, ["other"] * len(marked))
    if case.estimator is not mne_dcm.CrossSpectralDCM:
        with pytest.raises(ValueError, match="sampled at 500 Hz"):
            case.fit.score(case.epochs.resample(500))
    if case.estimator in (mne_dcm.EvokedDCM, mne_dcm.InducedDCM):
        with pytest.raises(ValueError, match="Cut their epochs alike"):
            case.fit.score(case.epochs.crop(tmax=marked.tmax - 0.1))
    olds = map(mne_dcm.read_dcm, sorted(data_folder.glob("saved/v1-*")))
    with pytest.raises(ValueError, match="version 1.*Fit it again"):
        next(old for old in olds if type(old) is case.estimator).score(case.epochs)


def test_scikit_learn_scores_epochs_as_they_are(dcm):
    epochs = dcm.epochs
    split = [(np.arange(0, len(epochs), 2), np.arange(1, len(epochs), 2))]
    model = dcm.make(init=dcm.fit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        (found,) = cross_val_score(model, epochs, cv=split, error_score="raise")
        expected = model.fit(epochs[::2]).score(epochs[1::2])
        # The score does not depend on the data's unit.
        small = dcm.rebuild(1e-7 * epochs.get_data())
        rescaled = model.fit(small[::2]).score(small[1::2])
    assert found == pytest.approx(expected, rel=1e-6)
    assert rescaled == pytest.approx(expected, abs=0.01)


@pytest.fixture(scope="module")
def sensors():
    dipoles = mne_dcm.Dipoles({"A": (-20, -80, 20), "B": (30, 20, 40)})
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
    sources = simulation.simulate_network(["A", "B"], forward={"A -> B": 120.0})
    return dipoles, simulation.project_to_sensors(sources, dipoles, info)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_grid_search_behind_a_projector(sensors):
    dipoles, epochs = sensors
    pipeline = make_pipeline(
        mne_dcm.LeadFieldProjector(dipoles),
        mne_dcm.CrossSpectralDCM(fmax=24, n_starts=1),
    )
    grid = {"crossspectraldcm__forward": [None, ["A -> B"]]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2), error_score="raise", refit=False)
    assert search.fit(epochs).best_index_ == 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fitted_modes_ignore_the_reference_and_keep_the_scale(sensors):
    dipoles, epochs = sensors
    options = {"dipoles": dipoles, "fmax": 24, "n_starts": 1, "n_modes": 2}
    fit = mne_dcm.CrossSpectralDCM(forward=["A -> B"], **options).fit(epochs[:30])
    new = epochs[30:]
    expected = fit.score(new)
    assert fit.score(new.copy().set_eeg_reference(["Cz"])) == pytest.approx(expected)
    # Twice the signal has four times the misfit, which is about one per value.
    doubled = new.copy().apply_function(lambda signal: 2 * signal)
    assert expected - fit.score(doubled) == pytest.approx(3, rel=0.15)
    csd = mne.time_frequency.csd_multitaper(new, 4, 24, bandwidth=2)
    assert fit.score(csd) == pytest.approx(expected, abs=0.15)


def test_cross_spectral_score_is_the_density_of_fourier_coefficients(network):
    fit = mne_dcm.CrossSpectralDCM(backward=["B -> A"], fmax=20).fit(network)
    epoch = network[0]
    data, times = epoch.get_data()[0], epoch.times
    data -= np.polyval(np.polyfit(times, data.T, 1), times[:, None]).T
    angles = np.pi * (np.arange(len(times)) + 0.5) / len(times)
    tapers = np.sqrt(2 / len(times)) * np.sin(np.outer([1, 2, 3], angles))
    scales, terms = fit._amplitudes, []
    for freq in fit.freqs_:
        values = (data * np.exp(-2j * np.pi * freq * times)) @ tapers.T
        values *= np.sqrt(2 / epoch.info["sfreq"]) / scales[:, None]
        cov = fit.predict()[fit.conditions_[0]].get_data(freq) / np.outer(*[scales] * 2)
        real = np.block([[cov.real, -cov.imag], [cov.imag, cov.real]]) / 2
        parts = np.vstack([values.real, values.imag]).T
        terms.append(multivariate_normal(cov=real).logpdf(parts) / 2)
    assert fit.score(epoch) == pytest.approx(np.mean(terms), abs=1e-6)


def test_serial_noise_is_that_of_new_averages():
    rng, counts = np.random.default_rng(0), np.array([10.0, 40.0, 90.0])
    cov, freqs = np.array([[1.0, 0.6], [0.6, 2.0]]), np.linspace(1, 40, 400)

    def draw(counts):
        errors = rng.multivariate_normal([0, 0], cov, (len(counts), len(freqs)))
        return errors / np.sqrt(counts)[:, None, None]

    likelihood = SerialLikelihood(draw(counts), freqs, weights=counts)
    noise = SerialNoise.of(likelihood, np.zeros((3, 400, 2)), counts)
    new = draw([4.0])
    true = multivariate_t(shape=cov / 4, df=np.inf).logpdf(new[0]).mean() / 2
    assert noise.mean_log_density(new, np.array([4.0])) == pytest.approx(true, abs=0.01)


@pytest.mark.parametrize(
    "model",
    [
        mne_dcm.PhaseDCM(connections=["A -> B"], phase="given"),
        mne_dcm.PhaseCoupling(phase="given", protophase=False),
    ],
    ids=["dcm", "coupling"],
)
def test_diffusing_phases_score_the_entropy_of_their_noise(model):
    first, second = (
        simulation.simulate_oscillators(
            {"A": 6.0, "B": 6.3}, sin={"A -> B": 0.5}, diffusion=0.2, sfreq=100.0,
            duration=3.0, output="phase", random_state=seed,
        )
        for seed in (0, 1)
    )  # fmt: skip
    entropy = np.log(2 * np.pi * np.e * 2 * 0.2 / 100) / 2
    assert model.fit(first).score(second) == pytest.approx(-entropy, abs=0.03)


def test_observation_noise_scores_its_entropy_less_the_initial_phases():
    first, second = (
        simulation.simulate_oscillators(
            {"A": 6.0, "B": 6.3}, phase_noise=0.1, sfreq=100.0, duration=3.0,
            output="phase", random_state=seed,
        )
        for seed in (0, 1)
    )  # fmt: skip
    fit = mne_dcm.PhaseDCM(phase="given", noise="observation").fit(first)
    size = len(second.times)
    expected = -np.log(2 * np.pi * np.e * 0.01) / 2
    expected -= np.log(2 * np.pi * np.sqrt(size)) / (size - 1)
    assert fit.score(second) == pytest.approx(expected, abs=0.03)


def test_each_epoch_is_scored_with_the_fitted_protophase():
    epochs, model, _ = learning.STUDIES["Coupling functions"](0, True)
    fit = model.fit(epochs[::2])
    each = [fit.score(epochs[index]) for index in (1, 3, 5)]
    assert fit.score(epochs[1:6:2]) == pytest.approx(np.mean(each), abs=1e-9)


def test_effects_are_coded_as_they_were_fitted():
    effects = {"load": ["B -> A"], "drug": ["B -> A"]}

    def conditions(**columns):
        return split_conditions(["all"] * 3, None, pd.DataFrame(columns), effects)

    fit = mne_dcm.CrossSpectralDCM()
    fit._conditions = conditions(load=[0.0, 1.0, 2.0], drug=["a", "b", "c"])
    fit._design = fit._conditions.design(effects)
    new = conditions(load=[0.5, 0.5, 7.0], drug=["b", "c", "c"])
    assert effects_in(fit, new).tolist() == [[0.5, 1, 0], [0.5, 0, 1], [7, 0, 1]]
    for columns, message in (
        ({"load": [1, 2, 3], "drug": ["a", "d", "d"]}, "Unknown drug 'd'"),
        ({"load": ["1", "2", "x"], "drug": ["a"] * 3}, "holds text"),
        ({"drug": ["a"] * 3}, "lack the column 'load'"),
    ):
        with pytest.raises(ValueError, match=message):
            effects_in(fit, conditions(**columns))


def _as_raw(epochs):
    raw = mne.io.RawArray(np.hstack(list(epochs.get_data())), epochs.info)
    joins = np.arange(1, len(epochs)) * len(epochs.times) / epochs.info["sfreq"]
    return raw.set_annotations(mne.Annotations(joins, 0, "EDGE boundary"))


def _as_tfr(epochs):
    return epochs.compute_tfr("morlet", [5.0, 6.0, 7.0], n_cycles=3, output="complex")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("method", "convert", "options"),
    [
        ("Phase DCM", _as_raw, {"correct_filter": False}),
        ("Phase DCM", _as_tfr, {"positive": True}),
        ("Phase DCM", None, {"phase": "morlet", "noise": "observation"}),
        ("Coupling functions", _as_raw, {"correct_filter": False}),
        ("Coupling functions", None, {"form": "general", "correct_filter": False}),
        (
            "Coupling functions",
            lambda epochs: epochs.copy().rename_channels({"A": "Cz"}),
            {"channels": {"A": "Cz"}, "correct_filter": False},
        ),
        (
            "Induced responses",
            lambda epochs: epochs.compute_tfr(
                "morlet", np.arange(14, 48, 4), n_cycles=5
            ),
            {"n_starts": 1},
        ),
        ("Evoked responses", lambda epochs: epochs.average("all"), {"n_starts": 1}),
    ],
)
def test_other_inputs_and_forms_notice_swapped_sources(method, convert, options):
    epochs, model, _ = learning.STUDIES[method](0, True)
    convert, new = convert or (lambda x: x), epochs[1::2]
    fit = model.set_params(**options).fit(convert(epochs[::2]))
    swapped = mne.EpochsArray(new.get_data()[:, ::-1], new.info, tmin=new.tmin)
    assert fit.score(convert(new)) > fit.score(convert(swapped)) > -np.inf


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_evoked_fields_are_scored_in_the_fitted_modes(sensors):
    dipoles, info = sensors[0], sensors[1].info
    sources = simulation.simulate_evoked(["A", "B"], forward={"A -> B": 50.0})
    epochs = simulation.project_to_sensors(sources, dipoles, info)
    options = {"dipoles": dipoles, "inputs": "A", "n_starts": 1, "n_modes": 3}
    true, uncoupled = (
        mne_dcm.EvokedDCM(forward=forward, **options).fit(epochs[:30])
        for forward in (["A -> B"], None)
    )
    new = epochs[30:]
    assert true.score(new) > uncoupled.score(new)
    referenced = new.average().set_eeg_reference(["Cz"])
    assert true.score(referenced) == pytest.approx(true.score(new))
