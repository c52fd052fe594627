import numpy as np
import pytest

from mne_dcm import reliability
from mne_dcm.group.reliability import intraclass
from mne_dcm.models.parameters import Parameter

# The six targets and four judges of Shrout and Fleiss (1979).
RATINGS = np.array(
    [
        [9, 2, 5, 8],
        [6, 1, 3, 2],
        [8, 4, 6, 8],
        [7, 1, 2, 6],
        [10, 5, 6, 9],
        [6, 2, 4, 7],
    ]
)


def test_the_classic_table():
    np.testing.assert_allclose(
        intraclass(RATINGS, 0.95), [0.29, 0.019, 0.76], atol=2e-3
    )


def test_intervals_cover_the_true_share_of_variance():
    rng, true = np.random.default_rng(0), 1 / (1 + 0.2**2 + 0.7**2)
    values = rng.normal(size=(1000, 20, 1)) + rng.normal(0, 0.2, (1000, 1, 2))
    values += rng.normal(0, 0.7, values.shape)
    _, lower, upper = np.transpose([intraclass(own, 0.9) for own in values])
    assert 0.86 < np.mean((lower < true) & (true < upper)) < 0.94


def test_degenerate_tables():
    assert np.isnan(intraclass(np.ones((4, 2)), 0.9)).all()
    np.testing.assert_allclose(intraclass(RATINGS[:, [0, 0]], 0.9), 1)


@pytest.fixture
def sessions(make_fit):
    def fit(value, scale):
        rows = [Parameter("gain", "A", scale=scale), Parameter("tau", "A", variance=0)]
        return make_fit(rows, [value - np.log(scale), 0], [0.01, 0])

    first = {f"sub-0{s}": fit(value, 1.0) for s, value in enumerate(RATINGS[:, 0])}
    return first, {s: fit(RATINGS[s, 3], 2.0 + s) for s in reversed(range(6))}


def test_subjects_are_matched_and_put_on_one_scale(sessions):
    first, second = sessions
    table = reliability(first, second)
    assert list(table) == ["name", "kind", "icc", "lower", "upper"]
    assert table["name"].tolist() == ["gain: A"]
    expected = intraclass(RATINGS[:, [0, 3]], 0.9)
    np.testing.assert_allclose(table.iloc[0, 2:].astype(float), expected)
    by_order = reliability(first, [second[s] for s in range(6)])
    assert by_order.equals(table)
    del second[0]
    with pytest.warns(RuntimeWarning, match="'sub-00' lack one"):
        found = reliability(first, second)["icc"][0]
    assert found == pytest.approx(intraclass(RATINGS[1:, [0, 3]], 0.9)[0])


def test_bad_input(sessions):
    first, second = sessions
    fits = list(second.values())
    with pytest.raises(ValueError, match="6 fits and second has 5"):
        reliability(first, fits[1:])
    with pytest.raises(ValueError, match="got 0.*one name on both sides"):
        reliability(first, dict(zip("abcdef", fits, strict=True)))
    with pytest.raises(TypeError, match="fitted model"):
        reliability([1.0, 2.0, 3.0], [1.0, 2.0, 3.0])
