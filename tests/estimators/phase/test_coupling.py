import mne
import numpy as np
import pytest

from mne_dcm import PhaseCoupling
from mne_dcm.estimators.phase import steps as phase_steps
from mne_dcm.estimators.phase.selection import refit_link
from mne_dcm.simulation import simulate_oscillators, simulate_van_der_pol
from validation.estimators import phase as cases
from validation.estimators import phase_adjoint


@pytest.fixture(scope="module")
def three():
    return PhaseCoupling(ratios={"2": 2}, phase="given").fit(
        cases.three_oscillators()[0]
    )


def test_the_reference_network_is_recovered(three):
    truth = cases.three_oscillators()[1]
    assert three.orders_.tolist() == [[0, 1, 0], [0, 0, 1], [1, 2, 0]]
    for row in three.summary().itertuples():
        assert 2 * np.pi * row.mean == pytest.approx(truth.get(row.name, 0), abs=0.01)
    np.testing.assert_allclose(three.noise_, 0.005, rtol=0.1)
    psi = phase_adjoint.PSI
    function = three.coupling_function("3", "2", psi)
    np.testing.assert_allclose(
        2 * np.pi * function, 0.05 * (np.sin(psi) + np.sin(2 * psi)), atol=0.01
    )
    assert three.power_[2, 1] == pytest.approx(2 * np.pi * np.mean(function**2))


def test_bayes_factors_are_differences_of_evidence(three):
    others = ["1 <-> 3", "2 <-> 3", "2 -> 1"]
    model = PhaseCoupling(
        ratios={"1": 3, "2": 6, "3": 3}, phase="given", connections=others
    )
    fit = model.fit(cases.three_oscillators()[0])
    assert three.signature_.difference(fit.signature_) is None
    assert np.isnan(fit.log_bayes_factors_[0, 1])
    fixed = model.set_params(orders={"3 -> 2": 2}).fit(cases.three_oscillators()[0])
    difference = three.free_energy_ - fixed.free_energy_
    assert three.log_bayes_factors_[0, 1] == pytest.approx(difference)


def test_the_fit_for_groups_has_every_coefficient(three):
    table, _, posterior, free_energy = three.before_selection()
    full = PhaseCoupling(ratios={"2": 2}, phase="given", orders=3).fit(
        cases.three_oscillators()[0]
    )
    assert table.names == full.parameters_.names
    assert len(table) == 39
    np.testing.assert_allclose(posterior.mean, full.posterior_.mean)
    assert free_energy == pytest.approx(full.free_energy_)


@pytest.mark.parametrize("is_filtered", [False, True])
@pytest.mark.parametrize("ratio", [1, 2])
def test_van_der_pol_against_the_adjoint_method(ratio, is_filtered):
    epochs = simulate_van_der_pol(ratio, duration=10, sfreq=3000, noise=0.1)
    correlation, size, reverse = phase_adjoint.compare(epochs, ratio, is_filtered)
    assert correlation > 0.95
    assert size == pytest.approx(1, abs=0.2)
    assert reverse < 0.1


@pytest.mark.parametrize("sfreq", [100, 500])
def test_filtered_noise_is_no_evidence_unless_every_sample_counts(sfreq):
    sets = [cases.filtered_noise(seed, sfreq) for seed in range(20)]
    assert sum(cases.claims_coupling(cases.regression_evidence(e)) for e in sets) <= 1
    naive = [cases.regression_evidence(e, step=0.002)["both"] for e in sets]
    assert max(naive) > 3


def test_the_direction_is_found_through_the_filter():
    for seed in range(5):
        fit = PhaseCoupling(bands=(4, 8)).fit(
            cases.driven(seed, settled=True, signal_noise=0.3)
        )
        assert (fit.orders_ > 0).tolist() == [[False, True], [False, False]]


def test_strangers_are_not_coupled(real):
    evidence = [cases.regression_evidence(*pair) for pair in cases.strangers(8, 0)]
    assert not any(map(cases.claims_coupling, evidence))


@pytest.mark.parametrize("noise", [{}, {"output": "phase", "phase_noise": 0.2}])
def test_a_long_step_neither_turns_the_function_nor_invents_its_reverse(noise):
    epochs = cases.driven(0, freqs=(6.4, 5.6), n_epochs=300, **noise)
    fit = PhaseCoupling(bands=(4, 8), phase="given" if noise else "hilbert").fit(epochs)
    assert fit.step_ == pytest.approx(0.25, abs=0.01)
    assert fit.orders_[1, 0] == 0
    assert cases.largest_error(fit, {"sin1: A -> B": 0.5, "cos1: A -> B": 0}) < 0.07
    np.testing.assert_allclose(fit.noise_, 0.5, rtol=0.25)


def test_a_ring_has_no_short_cuts():
    epochs, links = cases.ring(5, 1, 400, "signal")
    fit = PhaseCoupling(bands=(3, 9)).fit(epochs)
    assert [(f"S{a}", f"S{b}") for a, b in np.argwhere(fit.orders_)] == links


@pytest.fixture(scope="module")
def speech():
    epochs = simulate_oscillators(
        {"speech": 4, "Cz": 6.1}, ratios={"speech": 2, "Cz": 3}, diffusion=0.1,
        sin={"speech -> Cz": 0.3}, signal_noise=0.1, n_epochs=1, duration=120,
    )  # fmt: skip
    info = mne.create_info(epochs.ch_names, 100.0, ["misc", "eeg"])
    data = epochs.get_data()[0]
    data[1, 3000:3100] = np.nan
    marks = mne.Annotations([30, 31.2, 70], [1, 1, 0], ["BAD", "BAD", "EDGE"])
    return mne.io.RawArray(data, info).set_annotations(marks)


SPEECH = {"bands": {"speech": (3, 5), "Cz": (4, 8)}, "ratios": {"speech": 2, "Cz": 3}}


def test_a_misc_channel_drives_at_two_to_three_in_a_broken_raw(speech, monkeypatch):
    fit = PhaseCoupling(**SPEECH).fit(speech)
    assert fit.orders_.tolist() == [[0, 1], [0, 0]]
    assert fit.step_ == pytest.approx([0.5, 0.25], abs=0.01)
    assert cases.largest_error(fit, {"sin1: speech -> Cz": 0.3}) < 0.06
    predicted, observed = fit.predict(), fit.observed_
    assert predicted.annotations.onset == pytest.approx([29.75, 69.75])
    assert abs(predicted.get_data() - observed.get_data()).max() < 1.5
    monkeypatch.setattr(phase_steps, "_BLOCK", 50)
    assert PhaseCoupling(**SPEECH).fit(speech).free_energy_ == pytest.approx(
        fit.free_energy_
    )


def test_two_rhythms_of_one_channel():
    epochs = simulate_oscillators(
        {"slow": 6, "fast": 30}, ratios={"fast": 5}, sin={"slow -> fast": 1.0},
        diffusion={"slow": 0.05, "fast": 0.5}, sfreq=200,
    )  # fmt: skip
    mixed = cases.as_epochs(epochs.get_data().sum(axis=1, keepdims=True), 200, ["Cz"])
    fit = PhaseCoupling(
        bands={"slow": (4, 8), "fast": (24, 36)},
        ratios={"fast": 5},
        channels={"slow": "Cz", "fast": "Cz"},
    ).fit(mixed)
    assert fit.source_names_ == ["slow", "fast"]
    assert cases.largest_error(fit, {"sin1: slow -> fast": 1.0}) < 0.2


def test_histograms_match_until_the_connections_are_removed(three):
    whole = three.phase_histogram("3", "1", n_bins=8)
    assert whole["observed"].sum() * 2 * np.pi / 8 == pytest.approx(1)
    assert abs(whole["observed"] - whole["simulated"]).max() < 0.02
    cut = three.phase_histogram("3", "1", off=["3 -> 1", "2 -> 3"], n_bins=8)
    assert np.ptp(cut["simulated"]) < 0.02 < 0.1 < np.ptp(cut["observed"])


def test_time_shifts_destroy_only_what_is_there():
    fit = PhaseCoupling(bands=(4, 8), correct_filter=False).fit(cases.driven(0))
    table = fit.surrogate_test(n_surrogates=39).summary()
    assert table["source"].tolist() == ["A", "B"]
    assert table["p_value"][0] == 1 / 40
    assert table["p_value"][1] > 0.1
    assert table["surrogates_absent"].min() > 0.9
    unshifted = refit_link(fit._phases, fit._request, fit._terms, (0, 1))
    assert unshifted == pytest.approx(
        table.loc[0, ["order", "power", "log_bayes_factor"]].tolist()
    )
    with pytest.raises(ValueError, match="among the model's own"):
        fit.surrogate_test([])


def test_warnings_of_locking_and_of_a_forgotten_ratio():
    locked = cases.driven(0, diffusion=0.01, initial_phases=[0, 0])
    with pytest.warns(RuntimeWarning, match="'A' and 'B' are locked throughout"):
        assert PhaseCoupling(bands=(4, 8)).fit(locked).warnings_
    apart = cases.driven(0, freqs=(5, 10), output="phase")
    with pytest.warns(RuntimeWarning, match="far from the ratio 1:1"):
        PhaseCoupling(phase="given").fit(apart)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": {"A": (4, 8)}}, "no band for \\['B'\\]"),
        ({"bands": {"A": (4, 8), "b": (4, 8)}}, "Did you mean 'B'"),
        ({"bands": (4, 8, 12)}, "fmin, fmax"),
        ({"ratios": {"C": 2}}, "Unknown oscillator"),
        ({"ratios": {"A": 1.5}}, "integer"),
        ({"ratios": [1, 2]}, "must be a dict"),
        ({"orders": 4}, "Raise max_order"),
        ({"orders": {"B -> A": 1}, "connections": "A -> B"}, "absent"),
        ({"channels": {"x": "C"}}, "Unknown channel"),
        ({"channels": {"B": "A"}}, "twice"),
        ({"channels": ["A"]}, "must be a dict"),
        ({"step": 30}, "Too few samples"),
        ({"form": "both"}, "'difference', 'general'"),
        ({"form": "general", "ratios": {"B": 5}}, "Raise max_order"),
        ({"phase": {"b": "given"}}, "Did you mean 'B'"),
        ({"phase": {"B": "events"}}, "'hilbert', 'morlet', 'given'"),
        ({"correct_filter": "yes"}, "correct_filter"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PhaseCoupling(**{"bands": (4, 8), **options}).fit(cases.driven(0))
