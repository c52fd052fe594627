import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm import Dipoles, LeadFieldProjector, localize_band_power, peak_dipoles
from mne_dcm.inputs import read_signals
from mne_dcm.sources.covariance import band_covariance
from validation import sources as known

PLANTED = (-37, -24, 46)
BETA = {"fmin": 16, "fmax": 24, "baseline": (None, 0)}


@pytest.fixture(scope="module")
def grid():
    return Dipoles.grid()


def bumps(grid, *peaks):
    values = sum(
        height * np.exp(-np.sum((grid.positions - place) ** 2, axis=1) / 300)
        for place, height in peaks
    )
    return mne.VolSourceEstimate(
        values[:, None], [grid.source_space()[0]["vertno"]], 0, 1
    )


@pytest.mark.parametrize(
    ("system", "change"), [("eeg", 3), ("eeg", 0.4), ("neuromag/2", 3)]
)
def test_a_planted_source_is_found_within_a_grid_step(grid, system, change):
    epochs = known.planted_rhythm(system, PLANTED, change=change)
    stc = localize_band_power(epochs, grid, **BETA)
    peak = peak_dipoles(stc, grid)
    assert np.linalg.norm(peak.positions[0] - PLANTED) <= 10
    largest = stc.data[np.abs(stc.data).argmax(), 0]
    assert 0.5 < largest / (20 * np.log10(change)) < 1.1
    assert LeadFieldProjector(peak).fit_transform(epochs).ch_names == ["peak 1"]


def test_the_map_ignores_reference_and_scale_and_takes_other_epochs(grid):
    epochs = known.planted_rhythm("eeg", PLANTED, n_epochs=10)
    expected = localize_band_power(epochs, grid, **BETA)
    changed = known.rereferenced(epochs, "Cz").apply_function(lambda x: 1e6 * x)
    before = changed.copy().crop(None, 0).reorder_channels(epochs.ch_names[::-1])
    found = localize_band_power(changed, grid, **(BETA | {"baseline": before}))
    assert_allclose(found.data, expected.data, atol=1e-5)
    before.info["bads"] = ["Oz"]
    with pytest.raises(ValueError, match="further bad channels"):
        localize_band_power(changed, grid, **(BETA | {"baseline": before}))
    image = expected.as_volume(grid.source_space())
    voxel = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert np.linalg.norm((image.affine @ [*voxel[:3], 1])[:3] - PLANTED) <= 10


def test_a_forwards_own_grid():
    epochs = known.planted_rhythm("eeg", PLANTED)
    src = mne.setup_volume_source_space(pos=12.0, sphere=(0, -0.02, 0.02, 0.075))
    fwd = mne.make_forward_solution(
        epochs.info, "fsaverage", src, known.sphere(epochs.info)
    )
    grid = Dipoles.grid(fwd=fwd)
    peak = peak_dipoles(localize_band_power(epochs, grid, **BETA), grid)
    assert np.linalg.norm(peak.positions[0] - PLANTED) <= 12
    assert "Forward" in repr(peak)
    with pytest.raises(ValueError, match=r"fwd\['src'\]"):
        grid.source_space()


@pytest.mark.parametrize("n_times", [60, 400])
def test_band_power_does_not_depend_on_the_windows_length(n_times):
    noise = np.random.default_rng(0).standard_normal((80000 // n_times, 2, n_times))
    noise[:, 1] += 2 * noise[:, 0] + 100
    found = band_covariance(read_signals(noise, sfreq=200.0), 20, 40)
    assert_allclose(found, 0.2 * np.array([[1, 2], [2, 5]]), rtol=0.04)


def test_peaks_by_size_sign_and_nearness(grid):
    left, right, back = (-40, -20, 50), (40, -20, 50), (0, -80, 10)
    stc = bumps(grid, (left, 2), (right, -3), (back, 1), ((0, 40, 10), 0.2))
    assert_allclose(peak_dipoles(stc, grid, n_peaks=3).positions, [right, left, back])
    assert_allclose(peak_dipoles(stc, grid, mode="pos").positions, [left])
    assert_allclose(peak_dipoles(stc, grid, mode="neg").positions, [right])
    near = peak_dipoles(stc, grid, near={"O": (14, -69, -2), "M": (-37, -25, 39)})
    assert near.names == ["O", "M"]
    assert_allclose(near.positions, [back, left])
    for options, message in [
        ({"n_peaks": 4}, "has 3 peaks"),
        ({"n_peaks": 2, "min_distance": 100}, "has 1 peaks"),
        ({"near": {"F": (0, 40, 10)}}, "nearest peak to 'F' is 82 mm"),
        ({"near": {"a": left, "b": (-30, -20, 50)}}, "same nearest peak"),
    ]:
        with pytest.raises(ValueError, match=message):
            peak_dipoles(stc, grid, **options)


def test_bad_arguments(grid):
    epochs, stc = known.planted_rhythm("eeg/4", PLANTED), bumps(grid, (PLANTED, 1))
    with pytest.raises(TypeError, match=r"Dipoles.grid\(\)"):
        localize_band_power(epochs, Dipoles(known.POSITIONS), **BETA)
    with pytest.raises(TypeError, match=r"baseline must be \(start, end\)"):
        localize_band_power(epochs, grid, **(BETA | {"baseline": None}))
    with pytest.raises(ValueError, match="one cycle"):
        localize_band_power(epochs, grid, active=(0, 0.02), **BETA)
    with pytest.raises(ValueError, match="not on this grid"):
        peak_dipoles(stc, Dipoles.grid(25))
    with pytest.raises(ValueError, match="one time point"):
        peak_dipoles(mne.VolSourceEstimate(np.ones((1, 2)), [[900]], 0, 1), grid)


def test_closing_the_eyes_raises_alpha_at_the_back(grid, real):
    epochs = real.resting_epochs(1)
    stc = localize_band_power(
        epochs["closed"], grid, fmin=8, fmax=13, baseline=epochs["open"]
    )
    assert peak_dipoles(stc, grid).positions[0, 1] < -55
    assert stc.data.max() > 10
