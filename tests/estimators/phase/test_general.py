import mne
import numpy as np
import pytest

import mne_dcm
from mne_dcm import PhaseCoupling, add_event_phases
from validation.estimators import phase as cases

ANGLES = np.linspace(-np.pi, np.pi, 13)


def winfree(source, target):
    return -0.6 * (1 + np.cos(source)) * np.sin(target) + 0.6 * np.sin(target)


@pytest.fixture(scope="module")
def heart():
    return cases.fit_heart(*cases.breath_and_beats(0))


def test_a_product_of_both_phases_is_recovered():
    rng, dt = np.random.default_rng(0), 0.001
    phases = [rng.uniform(0, 2 * np.pi, (60, 2))]
    for _ in range(2000):
        freqs = [3, 7] + np.outer(winfree(*phases[-1].T), [0, 1])
        kicks = np.sqrt(0.2 * dt) * rng.standard_normal((60, 2))
        phases.append(phases[-1] + 2 * np.pi * freqs * dt + kicks)
    epochs = cases.as_epochs(np.stack(phases[::10], axis=-1), 100, kind="misc")
    fit = PhaseCoupling(form="general", phase="given", protophase=False).fit(epochs)
    assert fit.orders_.tolist() == [[0, 1], [0, 0]]
    found = fit.coupling_surface("A", "B", ANGLES, ANGLES[:, None])
    np.testing.assert_allclose(found, winfree(ANGLES, ANGLES[:, None]), atol=0.05)
    assert fit.power_[0, 1] == pytest.approx(np.pi * 0.18, rel=0.1)


def test_both_forms_agree_on_a_function_of_the_difference():
    one, other = (
        PhaseCoupling(bands=(4, 8), form=form).fit(cases.driven(0))
        for form in ("difference", "general")
    )
    expected = one.coupling_function("A", "B", ANGLES - 1)
    np.testing.assert_allclose(one.coupling_surface("A", "B", ANGLES, 1), expected)
    found = other.coupling_surface("A", "B", ANGLES, 1)
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_breathing_is_found_in_the_beats(heart):
    assert (heart.orders_ > 0).tolist() == [[False, True], [False, False]]
    assert heart.step_[1] == pytest.approx(1 / 1.2, rel=0.05)
    assert cases.largest_error(heart, {"sin1 (q=0): breath -> heart": 0.2}) < 0.02
    assert (
        heart.surrogate_test("breath -> heart", n_surrogates=9).summary()["p_value"][0]
        == 0.1
    )


def test_a_general_fit_is_drawn_saved_and_grouped(heart, tmp_path):
    axes = heart.plot_coupling(show=False).axes[0]
    assert (axes.get_xlabel(), axes.get_title()) == (
        "φ(breath) (rad)",
        "breath → heart",
    )
    assert heart.plot_fit(show=False).axes[0].get_xlabel() == "φ(breath) (rad)"
    heart.save(tmp_path / "heart-dcm.h5")
    table, prior, posterior, _ = mne_dcm.read_dcm(
        tmp_path / "heart-dcm.h5"
    ).before_selection()
    assert len(table) == 2 + 2 * 42
    unseen, seen = map(
        prior.index, ["sin1 (q=3): heart -> breath", "sin1 (q=0): breath -> heart"]
    )
    assert posterior.sd[unseen] == prior.sd[unseen]
    assert posterior.mean[seen] == pytest.approx(0.2, abs=0.02)
    with pytest.raises(ValueError, match="coupling_surface"):
        heart.coupling_function("breath", "heart", 0)


def test_the_samples_between_events_are_no_evidence():
    for seed in range(6):
        fit = cases.fit_heart(*cases.breath_and_beats(seed, 0, 150, 100))
        assert not fit.orders_.any()


def test_real_breathing_drives_the_heart(real):
    fit = cases.fit_heart(*cases.real_breath_and_beats(), (0.05, 0.2))
    assert fit.log_bayes_factors_[0, 1] > 10 + max(fit.log_bayes_factors_[1, 0], 0)
    assert 0.4 < np.ptp(fit.coupling_surface("breath", "heart", ANGLES, 0)) < 0.9


@pytest.fixture
def raw():
    info = mne.create_info(["Cz"], 100.0, "eeg")
    raw = mne.io.RawArray(np.ones((1, 1000)), info, first_samp=250)
    return raw.set_annotations(mne.Annotations([1, 2, 4, 5, 8], 0, "beat"))


@pytest.mark.parametrize("is_dated", [False, True])
def test_events_in_any_form_give_one_phase(raw, is_dated):
    raw.set_meas_date(1e9 if is_dated else None)
    given = {
        "a": [8, 1, 2, 4, 5],
        "b": "beat",
        "c": mne.events_from_annotations(raw)[0],
    }
    added = add_event_phases(raw, given, max_interval=2.5)
    phases = added.get_data(["a", "b", "c"])
    expected = np.pi * np.array([[0, 0.5, 0.5, -0.5]] * 3)
    np.testing.assert_allclose(phases[:, [100, 125, 250, 350]], expected, atol=1e-12)
    is_good = np.isfinite(added.get_data("a", reject_by_annotation="NaN")[0])
    assert np.flatnonzero(is_good).tolist() == list(range(100, 500))
    assert (raw.ch_names, len(raw.annotations)) == (["Cz"], 5)


def test_a_cycle_that_may_hide_events_is_bad(raw):
    raw.annotations.append(raw.first_time + 3, 0.1, "BAD_noise")
    phase = add_event_phases(raw, {"a": "beat"}).get_data(
        "a", reject_by_annotation="NaN"
    )
    assert np.isnan(phase[0, [150, 250, 350, 450]]).tolist() == [
        False,
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([1, 2, 3], "must be a dict"),
        ({"Cz": [1, 2, 3]}, "another name"),
        ({"a": [1, 2]}, "at least 3"),
        ({"a": [1, 2, np.nan]}, "finite"),
        ({"a": [100, 200, 300]}, "Give seconds"),
        ({"a": [1, 2, 2, 3]}, "doubled"),
        ({"a": "beats"}, "Did you mean 'beat'"),
    ],
)
def test_bad_events(raw, events, message):
    with pytest.raises((TypeError, ValueError), match=message):
        add_event_phases(raw, events)
