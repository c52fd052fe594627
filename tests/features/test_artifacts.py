import numpy as np
import pytest

from mne_dcm.features.artifacts import series_has_line, spectrum_has_line

FREQS = np.arange(30.0, 71)


@pytest.mark.parametrize(
    ("height", "notch", "expected"),
    [(2.1, False, True), (1.9, False, False), (0.4, False, False), (0.4, True, True)],
)
def test_a_line_is_measured_from_the_trend(height, notch, expected):
    power = np.exp(-0.3 * FREQS) * np.where(FREQS == 50, height, 1)
    assert spectrum_has_line(FREQS, power[:, None], 50, 2, notch) is expected


@pytest.mark.parametrize("center", [46, 47, 48, 53])
def test_a_strong_rhythm_nearby_is_no_line(center):
    power = 1 + 1e4 * np.exp(-((FREQS - center) ** 2) / 3)
    assert not spectrum_has_line(FREQS, power[:, None], 50, 1.5)


def test_a_line_in_one_signal_is_found():
    data = np.random.default_rng(0).standard_normal((10, 8, 400))
    data[:, 0], data[0, 1, 0] = 0, np.nan
    assert not series_has_line(data, 200, 50)
    data[:, 5] += 0.7 * np.sin(np.pi * np.arange(400) / 2)
    assert series_has_line(data, 200, 50)
    assert not series_has_line(data, 200, 60)
