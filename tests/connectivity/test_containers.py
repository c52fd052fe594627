"""Results of mne-connectivity are tested as what they are, and ours are drawn whole."""

import pickle

import mne
import mne_connectivity as theirs
import numpy as np
import pytest
from matplotlib.patches import PathPatch

import mne_dcm
from mne_dcm.connectivity.layout import Layout

BAND = {"fmin": 8, "fmax": 20}


@pytest.fixture(scope="module")
def epochs():
    """A drives C."""
    data = np.random.default_rng(0).normal(size=(12, 4, 100))
    data[:, 2] += np.roll(data[:, 0], 1, -1)
    return mne.EpochsArray(data, mne.create_info(list("ABCD"), 100.0, "eeg"))


def run(measure, epochs, **options):
    return mne_dcm.surrogate_test(measure, epochs, n_surrogates=19, **options)


@pytest.mark.parametrize(
    ("measure", "options"),
    [
        (theirs.phase_slope_index, BAND),
        (
            lambda data: theirs.spectral_connectivity_epochs(
                data, method="imcoh", faverage=True, **BAND
            ),
            {},
        ),
    ],
)
def test_a_signed_triangle_has_two_sides_and_no_empty_tests(epochs, measure, options):
    table = run(measure, epochs, **options).summary()
    assert len(table) == 6
    assert table.loc[0, ["source", "target", "p_fwer"]].tolist() == ["C", "A", 0.05]
    assert table.loc[0, "observed"] < 0


def test_negative_values_of_an_unknown_measure_warn(epochs):
    def lagged(data):
        signals = np.hstack(data.get_data())
        return -signals[:, :-1] @ signals[:, 1:].T

    with pytest.warns(RuntimeWarning, match="alternative='two-sided'"):
        run(lagged, epochs)


def test_an_autoregression_is_listed_from_source_to_target(epochs):
    def autoregression(data):
        return theirs.vector_auto_regression(data.get_data(), model="avg-epochs")

    table = run(autoregression, epochs).summary()
    assert table.loc[0, ["source", "target"]].tolist() == ["0", "2"]


def test_sets_of_a_multivariate_measure_are_scrambled_whole(epochs):
    within = []

    def measure(data, indices):
        within.append(np.sum(data.get_data("A") * data.get_data("B")))
        return theirs.spectral_connectivity_epochs(
            data, method="mim", indices=indices, faverage=True, **BAND
        )

    table = run(measure, epochs, indices=([[0, 1], [0, 1]], [[2], [3]])).summary()
    assert table[["source", "target"]].values.tolist() == [
        ["A + B", "C"],
        ["A + B", "D"],
    ]
    assert table.loc[0, "p_value"] == 0.05 < table.loc[1, "p_value"]
    np.testing.assert_allclose(within, within[0])
    with pytest.raises(ValueError, match="multivariate.*share channels"):
        run(measure, epochs, indices=([[0, 1], [0]], [[2, 3], [1]]))


@pytest.mark.parametrize("indices", ["lower", "upper", "all", None])
def test_an_unknown_layout_is_refused(indices):
    container = theirs.Connectivity(np.ones(3), 3, indices=([1, 2, 2], [0, 0, 1]))
    container.attrs["indices"] = indices
    with pytest.raises(ValueError, match="Unknown layout"):
        Layout.of(container)


@pytest.mark.parametrize("compact", [False, True])
def test_the_circle_shows_pairs_in_either_direction(epochs, compact):
    pairs = ["A -> B", "C -> A", "B -> D"]
    result = mne_dcm.phase_locking_value(epochs, indices=pairs, compact=compact, **BAND)
    _, axes = pickle.loads(pickle.dumps(result.copy())).plot_circle(show=False)
    lines = [patch for patch in axes.patches if isinstance(patch, PathPatch)]
    ends = [
        np.rint(line.get_path().vertices[[0, -1], 0] / (np.pi / 2)) for line in lines
    ]
    assert sorted(sorted(own % 4) for own in ends) == [[0, 1], [0, 2], [1, 3]]
