import mne
import numpy as np
import pytest

import mne_dcm
from mne_dcm import InducedDCM
from validation.estimators import induced as cases
from validation.estimators.induced import AS_GIVEN, fit_rivals, paper_model

FREQS = np.arange(10, 80, 4.0)


def stacked(tfrs):
    return np.array([tfr.data for tfr in tfrs.values()])


@pytest.fixture(scope="module")
def tfrs():
    return cases.reference_tfrs()


@pytest.fixture(scope="module")
def rivals(tfrs):
    return fit_rivals(tfrs, **AS_GIVEN)


@pytest.fixture(scope="module")
def fit(rivals):
    return rivals["both"]


@pytest.fixture(scope="module")
def epochs():
    return cases.draw_epochs("forward", 0, n_epochs=60, sfreq=200.0, strength=1.5)


@pytest.fixture(scope="module")
def from_epochs(epochs):
    return paper_model("forward", freqs=FREQS).fit(epochs)


def test_the_reference_case_is_explained_by_its_true_model(rivals, fit, tfrs):
    assert all(rival.converged_ for rival in rivals.values())
    assert fit.explained_variance_ >= 0.995
    assert mne_dcm.compare_models(rivals).summary().probability["both"] > 0.99
    errors = stacked(fit.predict()) - stacked(tfrs)
    explained = 1 - np.sum(errors**2) / np.sum(stacked(tfrs) ** 2)
    assert explained == pytest.approx(fit.explained_variance_)
    np.testing.assert_array_equal(stacked(fit.observed_), stacked(tfrs))
    timing = fit.summary(0.99).set_index("name")
    for name, truth in (("onset", 0.06), ("width", 0.032)):
        assert timing.lower[name] < truth < timing.upper[name] < truth + 0.005


def test_a_wrong_model_is_not_left_calling_the_response_noise(rivals):
    assert rivals["backward"].explained_variance_ > 0.99
    tfrs = cases.draw_tfrs(cases.draw_network("forward", 13), 13)
    assert paper_model("backward", **AS_GIVEN).fit(tfrs).explained_variance_ > 0.98


def test_couplings_run_from_source_to_target_and_cover_the_truth(fit):
    network, covered = cases.reference_network(), []
    for ends, names in (((0, 1), "OM"), ((1, 0), "MO")):
        for matrix, choice in [
            (network.a, {}),
            (network.b, {"effect": "slow"}),
            (network.a + network.b, {"condition": "slow"}),
        ]:
            found = fit.get_coupling(*names, **choice)
            truth = network.coupling(matrix, *ends)
            covered.append((found.lower < truth) & (truth < found.upper))
            assert np.mean((found.mean - truth) ** 2) < 0.7 * np.mean(truth**2)
    assert np.mean(covered) > 0.8
    drive = fit.get_input_spectrum("O").mean[0]
    np.testing.assert_allclose(drive, 16 * network.modes @ network.c[:3], atol=0.5)
    assert not fit.get_input_spectrum("M").mean.any()


def test_coupling_intervals_match_samples_of_the_posterior(fit):
    samples = fit.posterior_.sample(4000, random_state=0)
    rows = fit.parameters_.find(source="O", target="M", effect="")
    blocks = 16 * np.exp(samples[:, :1]) * samples[:, rows]
    maps = fit.modes_[::5] @ blocks.reshape(-1, 3, 3) @ fit.modes_[::5].T
    found = fit.get_coupling("O", "M")
    np.testing.assert_allclose(found.sd[::5, ::5], maps.std(axis=0), rtol=0.2)
    dense = fit.get_connectivity().get_data("dense")
    assert dense[0, 1] == pytest.approx(np.linalg.norm(found.mean))


def test_contributions_are_what_the_equations_lose(fit):
    modes, table = fit.modes_, fit.summary().set_index("name")["mean"]

    def block(source, target, **choice):
        return modes.T @ fit.get_coupling(source, target, **choice).mean.T @ modes

    def power(backward):
        slow = {"condition": "slow"}
        matrix = np.block(
            [[block("O", "O"), backward], [block("O", "M", **slow), block("M", "M")]]
        )
        drives = np.append(fit.get_input_spectrum("O").mean @ modes, np.zeros(3))
        timing = [table["onset"]], [table["width"]]
        states = cases.solve(matrix, drives, fit.times_, *timing)
        return modes @ states.reshape(2, 3, -1)

    full = power(block("M", "O", condition="slow"))
    for found, expected in [
        (fit.predict(), full),
        (fit.predict(without="M -> O"), power(np.zeros((3, 3)))),
        (fit.get_contribution("M -> O"), full - power(np.zeros((3, 3)))),
        (
            fit.get_contribution("M -> O", part="modulation"),
            full - power(block("M", "O")),
        ),
    ]:
        np.testing.assert_allclose(found["slow"].data, expected, atol=1e-5)


def test_the_unit_and_the_signs_of_the_modes_do_not_matter(fit, tfrs):
    scaled = {name: tfr.copy() for name, tfr in tfrs.items()}
    for tfr in scaled.values():
        tfr.reorder_channels(["M", "O"]).data *= 1e-13
    other = paper_model("both", modes=fit.modes_ * [-1, 1, -1], **AS_GIVEN).fit(scaled)
    assert other.free_energy_ == pytest.approx(fit.free_energy_, abs=0.02)
    for method, arguments, factor in [
        (InducedDCM.get_coupling, "MO", 1),
        (InducedDCM.get_input_spectrum, "O", 1e-13),
    ]:
        found, expected = (method(one, *arguments).mean for one in (other, fit))
        np.testing.assert_allclose(found / factor, expected, atol=0.01, rtol=0.005)


def test_raw_epochs_show_their_modulation_and_no_other(epochs, from_epochs):
    fits = fit_rivals(epochs, models=["none", "backward"], freqs=FREQS)
    assert from_epochs.free_energy_ > 3 + max(f.free_energy_ for f in fits.values())
    shuffled = np.tile(["fast", "slow"], 60)
    fits = fit_rivals(epochs, shuffled, ["none", "both"], freqs=FREQS)
    assert cases.modulation_evidence(fits) < 0


def test_an_epochs_tfr_gives_the_same_fit_and_decimation_changes_little(
    epochs, from_epochs
):
    tfr = epochs.compute_tfr("morlet", FREQS, n_cycles=5, output="complex")
    fits = fit_rivals(tfr, models=["none", "forward"])
    assert fits["forward"].free_energy_ == pytest.approx(from_epochs.free_energy_)
    coarse = fit_rivals(tfr.decimate(4), models=["none", "forward"])
    evidence = cases.modulation_evidence(fits)
    assert cases.modulation_evidence(coarse) == pytest.approx(evidence, rel=0.15)


def test_a_small_change_of_window_changes_little(epochs, from_epochs):
    other = paper_model("forward", freqs=FREQS, tmin=-0.2, tmax=0.55).fit(epochs)
    maps = [f.get_coupling("O", "M", effect="slow").mean for f in (other, from_epochs)]
    assert np.corrcoef(np.reshape(maps, (2, -1)))[0, 1] > 0.95


def test_simulated_epochs_have_the_fitted_power_and_the_datas_size(epochs, from_epochs):
    new = from_epochs.simulate(300)
    window = {"tmin": from_epochs.times_[0], "tmax": from_epochs.times_[-1]}
    again = paper_model("forward", freqs=FREQS, modes=from_epochs, **window).fit(new)
    expected = stacked(from_epochs.predict())
    assert np.sum((stacked(again.predict()) - expected) ** 2) < 0.05 * np.sum(
        expected**2
    )
    sizes = [
        e.copy().filter(15, 70).get_data(tmax=-0.1).std() for e in (new[:99], epochs)
    ]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.1)


def test_one_direction_two_inputs_and_no_cross_frequency_coupling():
    epochs = mne_dcm.simulation.simulate_induced(
        ["A", "B"],
        inputs={"A": [[-2, -2, 0], [0, 0, 2.5]]},
        connections={"A -> B": 0.9},
        onset=[0.04, 0.35],
        n_epochs=150,
        sfreq=200.0,
    )
    fit = InducedDCM(
        connections=["A <-> B"],
        inputs="A",
        onset=[0.06, 0.32],
        cross_frequency=["A -> A"],
        n_modes=2,
        freqs=FREQS,
    ).fit(epochs)
    table = fit.summary()
    assert set(table[table.kind == "cross_frequency"].target) == {"A"}
    assert [*table[table.kind == "onset"]["mean"]] == pytest.approx(
        [0.04, 0.35], abs=0.02
    )
    dense = fit.get_connectivity().get_data("dense")
    assert dense[0, 1] > 2 * dense[1, 0]
    early, late = fit.get_input_spectrum("A").mean
    assert FREQS[early.argmin()] < 30 < 55 < FREQS[late.argmax()]


def test_a_slow_response_of_one_source_is_followed_without_log():
    epochs = mne_dcm.simulation.simulate_induced(
        ["A"],
        inputs={"A": [-1.5, -1.5]},
        bands=[(8, 14), (16, 30)],
        rate=1.0,
        onset=0.6,
        width=0.25,
        tmin=-1.5,
        tmax=4,
        sfreq=80.0,
    )
    fit = InducedDCM(n_modes=1, log=False).fit(epochs)
    course = fit.predict()["baseline"].data[0].mean(axis=0)
    assert 0.7 < fit.times_[course.argmin()] < 1.3
    assert course[fit.times_ > 1.7][0] < 0.3 * course.min()
    data = fit.simulate().filter(9, 30).get_data()
    assert data.std() == pytest.approx(epochs.filter(9, 30).get_data().std(), rel=0.2)


def test_further_starts_run_beside_init(fit, tfrs):
    options = {"init": fit.prior_, "max_iter": 2, **AS_GIVEN}
    with pytest.warns(RuntimeWarning, match="max_iter|poor fit"):
        alone, helped = (
            paper_model("both", n_starts=n, **options).fit(tfrs) for n in (None, 3)
        )
    assert helped.free_energy_ > alone.free_energy_ + 10


def test_averages_show_an_effect_and_warn_without_their_spectrum(epochs):
    averages = cases.average_tfrs(epochs, FREQS)
    fits = fit_rivals(averages, models=["none", "forward"])
    assert cases.modulation_evidence(fits) > 3
    for tfr in averages.values():
        tfr.apply_baseline((-0.3, 0), "logratio")
    with pytest.warns(RuntimeWarning, match="how trials vary") as caught:
        modulated = paper_model("forward").fit(averages)
    assert modulated.warnings_ == [str(caught[0].message)]
    assert paper_model("none").fit(averages).warnings_ == []


def test_the_errors_of_averaged_rhythms_are_alike_in_all_directions():
    freqs, squares = np.arange(10, 90, 6.0), []
    model = paper_model("both", tmin=-0.3, tmax=0.6)
    for seed in range(8):
        averages = cases.average_tfrs(cases.draw_rhythms(seed), freqs)
        features = model.compute_features(averages, None, labels=None, src=None)
        observer = features.observer
        errors = np.full((*observer.kept.shape, 2), np.nan)
        errors[observer.kept] = np.subtract(*observer.observe(features.states))
        squares.append(errors[:15] ** 2 / np.nanvar(errors))
    # The errors of white noise would leave these many times apart.
    by_direction = np.nanmean(squares, axis=(0, 1, 3))
    assert by_direction.max() < 2 * by_direction.min()


def test_a_rhythm_does_not_hide_its_wavelets_and_wrong_ones_warn():
    # The noise of these averages is too slow and too broad for a flat spectrum.
    averages = cases.average_tfrs(cases.draw_rhythms(8026), np.arange(10, 90, 3.0))
    fits = fit_rivals(averages, models=["none", "both"], tmin=-0.3, tmax=0.6)
    assert fits["both"].signature_.settings["noise model"] == "5 cycles"
    with pytest.warns(RuntimeWarning, match="its n_cycles"):
        paper_model("forward", n_cycles=2, tmin=-0.3, tmax=0.6).fit(averages)


def test_priors_starts_and_early_stops(fit, tfrs):
    resumed = paper_model("both", init=fit, **AS_GIVEN).fit(tfrs)
    assert resumed.n_iter_ <= 4
    assert resumed.free_energy_ == pytest.approx(fit.free_energy_, abs=0.05)
    hurried = paper_model(
        "none", priors={"rate": (12, 0)}, n_starts=6, max_iter=1, **AS_GIVEN
    )
    with pytest.warns(RuntimeWarning, match="max_iter"):
        hurried.fit(tfrs)
    assert not hurried.converged_
    assert hurried.summary()["mean"][0] == pytest.approx(12)


def test_a_window_before_zero_needs_a_baseline_before_its_input(epochs, from_epochs):
    early = epochs.copy().shift_time(-1.0)
    model = paper_model("forward", freqs=FREQS, onset=-0.94, baseline=(None, -1))
    assert model.fit(early).free_energy_ == pytest.approx(from_epochs.free_energy_)
    with pytest.warns(RuntimeWarning, match="before the baseline ends"):
        model.set_params(baseline=(None, -0.9)).fit(early)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": []}, "nothing would respond"),
        ({"inputs": {"o"}}, "Did you mean 'O'"),
        ({"onset": 60}, "Give it in seconds"),
        ({"width": 32}, "Give it in seconds"),
        ({"onset": [0.1, 0.2], "width": [0.1] * 3}, "one for each"),
        ({"cross_frequency": ["O -> M"]}, "is absent"),
        ({"max_sources": 1}, "over the limit"),
    ],
)
def test_bad_models_are_refused(tfrs, settings, message):
    with pytest.raises(ValueError, match=message):
        InducedDCM(**settings).fit(tfrs)


def test_bad_questions_are_refused(fit, epochs):
    for ask, message in [
        (lambda: fit.get_coupling("O", "m"), "Did you mean 'M'"),
        (lambda: fit.get_coupling("O", "M", effect="slo"), "Did you mean 'slow'"),
        (lambda: fit.get_coupling("O", "M", effect="slow", condition="slow"), "either"),
        (lambda: fit.predict(without="O -> O"), "cannot be removed"),
        (lambda: InducedDCM(freqs=FREQS, modes=fit).fit(epochs), "other frequencies"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_a_saved_fit_of_the_first_format_still_works(data_folder):
    saved = mne_dcm.read_dcm(data_folder / "saved" / "v1-induced-dcm.h5")
    observed, fitted = (
        saved.modes_.T @ stacked(tfrs) for tfrs in (saved.observed_, saved.predict())
    )
    explained = 1 - np.sum((observed - fitted) ** 2) / np.sum(observed**2)
    assert explained == pytest.approx(saved.explained_variance_)
    assert isinstance(saved.simulate(1), mne.BaseEpochs)


def test_motor_imagery_lowers_power_briefly_and_for_seconds(real):
    epochs = cases.imagery_epochs()
    for tmax in (1.0, 4.0):
        fit = InducedDCM(
            connections=["M1-lh <-> M1-rh"], freqs=np.arange(8, 31.0, 2), tmax=tmax
        ).fit(epochs)
        observed, fitted = (
            stacked(tfrs)[:, 0, :, fit.times_ > 0.5].mean()
            for tfrs in (fit.observed_, fit.predict())
        )
        assert fit.converged_
        assert observed < -0.2
        assert fitted == pytest.approx(observed, rel=0.4)


def test_inputs_may_be_the_keys_of_a_dict(rivals, tfrs):
    model = paper_model("none", **AS_GIVEN).set_params(inputs={"O": 1.0}.keys())
    assert model.fit(tfrs).free_energy_ == rivals["none"].free_energy_


def test_shared_features_do_not_lift_the_size_limit(tfrs):
    models = [paper_model("none", max_sources=n, **AS_GIVEN) for n in (2, 1)]
    with pytest.warns(RuntimeWarning, match="over the limit of 1"):
        result = mne_dcm.fit_many(models, [tfrs])
    assert result.summary()["status"].tolist() == ["fitted", "failed"]
