import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import mne_dcm
from mne_dcm.models.areas import integrate_areas
from mne_dcm.simulation import sensitivity_analysis, simulate_areas


def test_an_area_follows_the_equations_of_the_appendix():
    def sigmoid(v):
        return 5 / (1 + np.exp(0.56 * (6 - v)))

    def slopes(y, p, w=0.8):
        output = w * (y[1] - y[2]) + (1 - w) * (y[10] - y[6])
        back = w * y[0] + (1 - w) * y[8]
        excite, inhibit = p + 108 * sigmoid(135 * back), 33.75 * sigmoid(33.75 * back)
        dy = np.empty(12)
        for v, i, gain, tau, drive in [
            (0, 3, 3, 0.0108, sigmoid(output)),
            (1, 4, 3, 0.0108, excite),
            (2, 5, 20, 0.022, inhibit),
            (6, 7, 150, 0.0029, inhibit),
            (8, 9, 7, 0.0046, sigmoid(output)),
            (10, 11, 7, 0.0046, excite),
        ]:
            dy[v], dy[i] = y[i], (gain * drive - 2 * y[i] - y[v] / tau) / tau
        return dy, output

    noise, y, expected = (
        np.random.default_rng(0).normal(size=(400, 1)),
        np.zeros(12),
        [],
    )
    for p in 220 + 22 * noise[:, 0]:
        first, output = slopes(y, p)
        y = y + 0.0005 * (first + slopes(y + 0.001 * first, p)[0])
        expected.append(output)
    ours = integrate_areas(
        np.zeros((1, 1)), np.ones((1, 1), int), np.array([0.8]), noise
    )
    assert_allclose(ours[0][0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("coupling", "correlation"),
    [(0, 0), (0.025, 0.24), (0.1, 0.59), (0.3, 0.88), (0.5, 0.96)],
)
def test_firing_rate_and_correlation(coupling, correlation):
    run = functools.partial(simulate_areas, coupling, n_epochs=1, duration=200)
    assert 3.495 < run(output="rate").get_data().mean() < 3.515
    assert_allclose(np.corrcoef(run().get_data()[0])[0, 1], correlation, atol=0.04)


def test_only_the_named_connection_acts_and_with_its_delay():
    options = {"areas": ["V1", "V4", "IT"], "n_epochs": 1, "duration": 30}
    alone = simulate_areas(0, **options).get_data()
    lags = []
    for delay in (0.01, 0.03):
        epochs = simulate_areas({"IT -> V1": 0.5}, delay={"IT -> V1": delay}, **options)
        assert_array_equal(epochs.get_data()[:, 1:], alone[:, 1:])
        lag = mne_dcm.cross_correlation(epochs, max_lag=0.08, return_lag=True)[1]
        lags.append(lag.get_data()[2, 0])
    assert_allclose(lags[1] - lags[0], 0.02, atol=0.0015)
    matrix = [[0, 0, 0], [0, 0, 0], [0.5, 0, 0]]
    same = simulate_areas(matrix, delay=0.03, n_epochs=1, duration=30)
    assert_array_equal(same.get_data(), epochs.get_data())


def test_many_areas_keep_their_rate_and_w_sets_the_rhythm():
    rates = simulate_areas(0.1, areas=6, output="rate").get_data()
    assert_allclose(rates.mean(axis=(0, 2)), 3.505, atol=0.02)
    epochs = simulate_areas(0, w=[1, 0.2], sfreq=250, duration=2)
    freqs, power = signal.welch(epochs.get_data(), 250)
    slow, fast = freqs[power.mean(axis=0).argmax(axis=1)]
    assert 6 < slow < 13 < 25 < fast


def test_another_rate_samples_the_same_run():
    fast, slow = (simulate_areas(n_epochs=3, sfreq=f).get_data() for f in (1000, 250))
    assert_allclose(slow, fast[..., ::4], atol=0.1 * fast.std())
    assert simulate_areas(n_epochs=3, sfreq=600.615).get_data().shape == (3, 2, 601)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coupling": 0.6, "areas": 3}, "into 'A' sums to 1.2"),
        ({"coupling": -0.1}, "at least 0"),
        ({"coupling": np.eye(2)}, "diagonal"),
        ({"coupling": [0.1, 0.2]}, "matrix"),
        ({"coupling": {"A -> C": 0.1}}, "Unknown source 'C'"),
        ({"areas": ["A", "A"]}, "distinct"),
        ({"delay": 10}, "in seconds"),
        ({"w": 2}, "from 0 to 1"),
        ({"sfreq": 2000}, "at most"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_areas(**options)


def pearson(epochs):
    return [np.corrcoef(epoch)[0, 1] for epoch in epochs.get_data()]


def test_sensitivity_rises_with_coupling():
    measures = [mne_dcm.cross_correlation, pearson]
    result = sensitivity_analysis(measures, couplings=[0, 0.025, 0.5], sfreq=250)
    table = result.summary().set_index("measure")
    ours = table.loc["cross_correlation"]
    assert_allclose(ours, table.loc["pearson"], atol=1e-9)
    assert ours["sensitivity"].iloc[0] < 0.1 < 0.99 < ours["sensitivity"].iloc[2]
    assert_allclose(ours["linear_mean"], ours["mean"], atol=1e-12)
    values = result.values.query("measure == 'pearson'")
    null = values.query("kind == 'null'")["value"]
    weak = values.query("kind == 'coupled' and coupling == 0.025")["value"]
    assert (len(null), len(weak)) == (100, 20)
    assert_allclose(
        ours["sensitivity"].iloc[1], stats.norm.sf(null.max(), weak.mean(), weak.std())
    )
    assert_allclose(ours["z_score"].iloc[1], (weak.mean() - null.mean()) / null.std())
    panels = result.plot(show=False).axes
    assert_allclose(panels[2].lines[0].get_ydata(), ours["sensitivity"])
    assert "pearson" in repr(result)


def test_sensitivity_over_durations_and_bands():
    run = functools.partial(
        sensitivity_analysis, {"$r$": pearson}, couplings=0.1, sfreq=250
    )
    lengths = run(durations=[0.25, 2])
    short, long = lengths.summary()["z_score"]
    assert long > 1.8 * short
    assert lengths.plot(show=False).axes[0].lines[1].get_label() == r"\$r\$"
    alpha, gamma = run(freqs=[8, 80], durations=2).summary()["mean"]
    assert alpha > 0.6 > 0.2 > abs(gamma)
    with pytest.raises(ValueError, match="coupling and duration have several"):
        run(couplings=[0.1, 0.2], durations=[1, 2], n_null=2).plot()


@pytest.mark.parametrize(
    ("measures", "options", "message"),
    [
        ("plv", {}, "must hold functions"),
        ([pearson, pearson], {}, "share a name"),
        (len, {"couplings": 0.1}, "one finite value"),
        (pearson, {"couplings": []}, "distinct values"),
    ],
)
def test_sensitivity_refusals(measures, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sensitivity_analysis(measures, **options)
