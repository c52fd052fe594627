import numpy as np
import pytest
from mne.time_frequency import psd_array_welch

from mne_dcm.simulation import simulate_induced
from validation.estimators.induced import solve


def test_power_follows_the_equations_from_source_and_band_to_target_and_band():
    timing = {"onset": 1.0, "width": 0.4}
    epochs = simulate_induced(
        ["A", "B"],
        inputs={"A": [1.5, 0]},
        connections={"A -> B": [[0, 0.5], [0, 0]]},
        modulations={"task": {"A -> B": [[0, -1.5], [0, 0]]}},
        bands=[(10, 30), (60, 80)],
        rate=2.0,
        n_epochs=300,
        tmin=-1,
        tmax=3,
        sfreq=200.0,
        **timing,
    )
    assert list(epochs.event_id) == ["baseline", "task"]
    for name, strength in (("baseline", 0.5), ("task", -1.0)):
        blocks = epochs[name].get_data()[..., :800].reshape(300, 2, 16, 50)
        power, _ = psd_array_welch(blocks, 200, n_fft=50)
        logs = np.log(power.mean(axis=0)[..., [5, 17]])
        found = logs - logs[:, :4].mean(axis=1, keepdims=True)
        matrix, times = 2 * np.array([[-1, 0], [strength, -1]]), epochs.times[25::50]
        first, second = solve(matrix, [3, 0], times, [1.0], [0.4])
        expected = np.zeros_like(found)
        expected[0, :, 0], expected[1, :, 1] = first, second
        assert np.sqrt(np.mean((found - expected) ** 2)) < 0.08 < expected.std()
    data = epochs.get_data()
    assert np.mean(data.mean(axis=0) ** 2) < 1.3 * np.mean(data**2) / len(data)


def test_the_seed_decides():
    first, again, other = (
        simulate_induced(
            ["A"], inputs={"A": 1}, n_epochs=1, random_state=seed
        ).get_data()
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first / other, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sources": "AB"}, "distinct names"),
        ({"inputs": ["A"]}, "dict of strengths"),
        ({"inputs": {"a": 1}}, "Did you mean 'A'"),
        ({"inputs": {"A": [1, 2]}}, "one of the shapes"),
        ({"connections": {"A <-> B": 2}}, "unstable"),
        ({"width": [0.1, 0.2]}, "width must hold 1"),
        ({"sfreq": 100}, "Nyquist"),
        ({"bands": []}, "bands must"),
        ({"bands": (8, 12)}, "bands must"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulate_induced(**{"sources": ["A", "B"], "inputs": {"A": 1}} | settings)
