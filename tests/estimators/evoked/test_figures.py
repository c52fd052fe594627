import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_dcm
from mne_dcm.simulation import project_to_sensors, simulate_evoked
from validation.estimators.evoked import cap

NAMES = ["$V_1", "$x$"]
NETWORK = {"forward": [tuple(NAMES)]}


@pytest.fixture(scope="module")
def epochs():
    return simulate_evoked(NAMES, **NETWORK, conditions=["_a", "$b"], gains={"$x$": 6})


def test_channels_and_populations_are_drawn_in_their_units(epochs):
    dcm = mne_dcm.EvokedDCM(**NETWORK, n_starts=1).fit(epochs)
    figure = dcm.plot_fit()
    figure.canvas.draw()
    observed, _, fitted, _ = figure.axes[1].lines
    first = dcm.conditions_[0]
    assert figure.axes[1].get_ylabel() == "µV"
    assert_allclose(observed.get_xdata(), 1e3 * epochs.times)
    assert_allclose(observed.get_ydata(), 1e6 * epochs[first].average().data[1])
    assert_allclose(fitted.get_ydata(), 1e6 * dcm.predict()[first].data[1])
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert set(labels) == {"_a", r"\$b", "observed", "fitted"}

    figure = dcm.plot_populations()
    figure.canvas.draw()
    potentials = dcm.predict_populations()[first].data
    assert_allclose(
        [axes.lines[0].get_ydata() for axes in figure.axes], 1e3 * potentials
    )
    assert "Populations" in dict(dcm.report_figures())


def test_modes_are_drawn_by_falling_variance(epochs):
    dipoles = mne_dcm.Dipoles(dict(zip(NAMES, [(9, -70, 9), (0, 40, 20)], strict=True)))
    sensors = project_to_sensors(epochs, dipoles, cap("biosemi32"))
    dcm = mne_dcm.EvokedDCM(**NETWORK, dipoles=dipoles, n_modes=5, n_starts=1)
    figure = dcm.fit(sensors).plot_fit()
    lines = np.array(
        [[line.get_ydata() for line in axes.lines] for axes in figure.axes]
    )
    power = np.sum(lines[:, :2] ** 2, axis=(1, 2))
    assert len(power) == 5
    assert power[0] > power[1] > 10 * power[2]
    assert np.sum((lines[:, :2] - lines[:, 2:]) ** 2) < 0.05 * power.sum()
