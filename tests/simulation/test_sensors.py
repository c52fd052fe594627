import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_dcm import Dipoles
from mne_dcm.simulation import project_to_sensors
from validation import sources as known

DIPOLES = Dipoles(known.POSITIONS)


@pytest.fixture
def sources():
    data = np.random.default_rng(0).standard_normal((6, 3, 100))
    events = np.column_stack([100 * np.arange(6), [0] * 6, [1, 2] * 3])
    return mne.EpochsArray(
        data,
        mne.create_info(DIPOLES.names, 600.615, "misc"),
        events,
        -0.05,
        {"a": 1, "b": 2},
        metadata=pd.DataFrame({"rt": np.arange(6)}),
    )


def simulate(sources, info, **options):
    options = {"orientations": known.ORIENTATIONS, "snr": np.inf} | options
    return project_to_sensors(sources, DIPOLES, info, **options)


def test_the_fields_are_those_of_mnes_forward_model(sources):
    info = known.sensors("neuromag+eeg/4")
    expected = known.record(info, 2e-8 * sources.get_data(), snr=np.inf).get_data()
    by_name = dict(zip(DIPOLES.names[::-1], 3 * known.ORIENTATIONS[::-1], strict=True))
    backwards = sources.copy().reorder_channels(DIPOLES.names[::-1])
    found = simulate(backwards, info, orientations=by_name, scale=2e-8)
    sizes = expected.std(axis=(0, 2), keepdims=True)
    assert_allclose(found.get_data() / sizes, expected / sizes, atol=1e-4)
    usual = simulate(sources, info).get_data()
    assert_allclose(usual / sizes, expected / sizes / 2, rtol=0.04, atol=1e-4)
    assert_array_equal(found.events, sources.events)
    assert_allclose(found.times, sources.times)
    assert found.event_id == sources.event_id
    pd.testing.assert_frame_equal(found.metadata, sources.metadata)
    assert info["sfreq"] == known.SFREQ


def test_each_channel_type_gets_the_asked_ratio_of_noise(sources):
    info = known.sensors("neuromag+eeg/4")
    clean, noisy = simulate(sources, info), simulate(sources, info, snr=4)
    for kind in ("mag", "grad", "eeg"):
        noise = noisy.get_data(kind) - clean.get_data(kind)
        assert clean.get_data(kind).std() / noise.std() == pytest.approx(4, rel=0.02)


def test_drawn_orientations_follow_the_seed_and_are_visible(sources):
    info, dipole = known.sensors("ctf275/7"), DIPOLES.pick("M1")
    gain = known.gain_of(known.forward(info), info.ch_names)[:, 1]
    signal = sources.get_data("M1")[0, 0]

    def direction(seed):
        options = {"snr": np.inf, "scale": 1.0, "random_state": seed}
        field = project_to_sensors(sources, dipole, info, **options).get_data()[0]
        return np.linalg.pinv(gain, 1e-4) @ field @ signal / (signal @ signal)

    # A radial part would be lost, and leave the direction shorter than one.
    assert_allclose(np.linalg.norm([direction(k) for k in (0, 1)], axis=1), 1, 1e-5)
    assert_array_equal(direction(0), direction(0))
    assert abs(direction(0) @ direction(1)) < 0.999


def test_projectors_apply_even_when_marked_as_applied(sources):
    template = known.three_sources("eeg", n_epochs=1)[0]
    template.info["bads"] = ["Cz"]
    info = known.rereferenced(template, "projector").apply_proj().info
    plain = simulate(sources, known.sensors("eeg")).drop_channels("Cz").get_data()
    found = simulate(sources, info).drop_channels("Cz").get_data()
    assert_allclose(found, plain - plain.mean(axis=1, keepdims=True), atol=1e-15)


def test_doubts_about_the_head_are_passed_on(sources):
    info = known.sensors("neuromag/4")
    info["dev_head_t"]["trans"][2, 3] = -0.03
    with pytest.warns(RuntimeWarning, match="helmet"):
        simulate(sources, info)


def test_bad_arguments(sources):
    info = known.sensors("eeg")
    for signals, sensors, options, message in [
        (sources.get_data(), info, {}, "must be Epochs"),
        (sources, sources.info, {}, "no MEG or EEG"),
        (sources.copy().rename_channels({"M1": "M2"}), info, {}, "source 'M1'"),
        (sources.copy().apply_function(lambda x: 0 * x, "all"), info, {}, "flat"),
        (sources, info, {"snr": 0}, "snr must be"),
        (sources, info, {"scale": -1}, "scale must be"),
        (sources, info, {"orientations": {"V1": (0, 0, 1)}}, "must name the sources"),
        (sources, info, {"orientations": np.zeros((3, 3))}, "non-zero"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            simulate(signals, sensors, **options)
