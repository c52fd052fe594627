import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from validation.estimators import induced as cases

FREQS = np.arange(10, 80, 8.0)
SETTINGS = {"freqs": FREQS, "baseline": (-0.3, 0), "tmin": -0.3, "tmax": 0.6}


def model(modulated="forward", **changes):
    return cases.paper_model(modulated, **SETTINGS | changes)


def stacked(fit):
    return np.array([fit.observed_[c].pick(["O", "M"]).data for c in ("fast", "slow")])


@pytest.fixture(scope="module")
def subjects():
    return [
        cases.draw_epochs("forward", seed, n_epochs=count, sfreq=200.0, strength=1.5)
        for seed, count in enumerate((12, 20, 30, 30))
    ]


@pytest.fixture(scope="module")
def fit(subjects):
    return model().fit_grand_average(iter(subjects))


def test_it_is_the_papers_mean_over_subjects(subjects, fit, tmp_path):
    means = []
    for epochs in subjects:
        for name in ("fast", "slow"):
            induced = epochs[name].subtract_evoked()
            tfr = induced.compute_tfr("morlet", FREQS, n_cycles=5)
            tfr.data = np.log(tfr.data)
            means.append(tfr.average().apply_baseline((-0.3, 0)).crop(-0.3, 0.6).data)
    expected = np.reshape(means, (4, 2, *means[0].shape)).mean(axis=0)
    assert_allclose(stacked(fit), expected, atol=1e-3)
    assert fit.observed_["slow"].nave == 16 / (1 / 12 + 1 / 20 + 2 / 30)
    fit.save(tmp_path / "group-dcm.h5")
    assert_allclose(stacked(mne_dcm.read_dcm(tmp_path / "group-dcm.h5")), stacked(fit))


def test_it_finds_the_shared_effect_and_no_other(subjects, fit):
    none = model("none").fit_grand_average(subjects)
    assert mne_dcm.compare_models({"yes": fit, "no": none}).best_ == "yes"
    assert fit.free_energy_ > none.free_energy_ + 3
    y = [np.tile(["fast", "slow"], len(epochs) // 2) for epochs in subjects]
    mixed = model().fit_grand_average(subjects, y)
    assert mne_dcm.reduce_model(mixed, off="slow").log_bayes_factor_ > 0


def test_order_gain_and_a_missing_hemisphere_change_nothing(subjects, fit):
    changed = {}
    for at, epochs in enumerate(subjects):
        step = -1 if at else 1
        names = ["O", "M-lh", "M-rh"][: 2 + at % 2]
        data = 10.0**at * epochs.get_data()[:, [0, 1, 1][: len(names)]]
        info = mne.create_info(names[::step], 200.0, "eeg")
        codes = dict(list(epochs.event_id.items())[::step])
        changed[f"sub-{at}"] = mne.EpochsArray(
            data[:, ::step], info, epochs.events, epochs.tmin, codes
        )
    other = model(average_sources={"M": ["M-lh", "M-rh"]}).fit_grand_average(
        dict(reversed(changed.items()))
    )
    assert_allclose(stacked(other), stacked(fit), atol=1e-9)
    assert other.free_energy_ == pytest.approx(fit.free_energy_, abs=0.01)


def test_one_subject_gives_its_own_fit_and_a_repeated_one_warns(subjects):
    alone = model().fit(subjects[2]).free_energy_
    assert model().fit_grand_average([subjects[2]]).free_energy_ == pytest.approx(alone)
    with pytest.warns(RuntimeWarning, match="'a' and 'b' hold the same data"):
        model().fit_grand_average({"a": subjects[2], "b": subjects[2]})


def test_unlike_recordings_are_refused(subjects):
    first, second = subjects[:2]
    for recordings, y, message in [
        (first, None, "For one subject, use fit"),
        ([], None, "empty"),
        ([first, second], [None], "nothing for the recording 1"),
        ([first, second["fast"]], None, "1 has the conditions"),
        ([first, second.copy().crop(-0.45)], None, "has the times"),
        ([first, second.copy().pick("O")], None, "has the sources"),
        ([first, cases.average_tfrs(second, FREQS)], None, "form AverageTFRs"),
        ({"a": first, "b": second.average()}, None, "in the recording 'b'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            model().fit_grand_average(recordings, y)
