import io

import numpy as np
import pytest

from mne_dcm import InducedDCM
from validation.estimators import induced as cases

NAME = "$x^$"


@pytest.fixture(scope="module")
def fit(reference):
    case = reference("induced_two_sources")
    tfrs = cases.as_tfrs(case["power"], case, ["O", NAME])
    pair = [("O", NAME)]
    model = InducedDCM(connections=pair, modulations={"slow": pair}, inputs="O")
    return model.set_params(**cases.AS_GIVEN).fit(tfrs)


def images(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return [axes.collections[0].get_array() for axes in figure.axes if axes.get_title()]


def test_power_is_drawn_by_source_beside_its_fit(fit):
    drawn = images(fit.plot_fit())
    np.testing.assert_allclose(drawn[2], fit.observed_["fast"].data[1], atol=1e-9)
    np.testing.assert_allclose(drawn[3], fit.predict()["fast"].data[1])
    figure = fit.plot_contribution([("O", NAME)], part="modulation")
    added = fit.get_contribution([("O", NAME)], part="modulation")["slow"].data[1]
    np.testing.assert_allclose(figure.axes[7].collections[0].get_array(), added)


def test_coupling_is_drawn_from_the_horizontal_axis_to_the_vertical(fit):
    figure = fit.plot_coupling()
    assert figure.axes[0].get_xlabel() == "From O (Hz)"
    drawn = images(figure)
    np.testing.assert_allclose(drawn[0], fit.get_coupling("O", NAME).mean.T)
    np.testing.assert_allclose(
        drawn[-1], fit.get_coupling("O", NAME, effect="slow").mean.T
    )
    with pytest.raises(ValueError, match="between 0.5 and 1"):
        fit.plot_coupling(threshold=95)
    with pytest.raises(ValueError, match="no connection"):
        fit.plot_contribution([(NAME, "O")])


def test_lines_show_bands_modes_and_inputs(fit):
    last = fit.plot_time_courses({"beta": (15, 25)}).axes[1].lines[-1]
    expected = fit.predict()["slow"].data[1, 3:9].mean(axis=0)
    np.testing.assert_allclose(last.get_ydata(), expected)
    modes, inputs = fit.plot_modes().axes
    np.testing.assert_allclose(modes.lines[2].get_ydata(), fit.modes_[:, 2])
    drive = fit.get_input_spectrum("O").mean[0]
    np.testing.assert_allclose(inputs.lines[0].get_ydata(), drive)
    with pytest.raises(ValueError, match="holds none"):
        fit.plot_time_courses({"delta": (1, 3)})
    with pytest.raises(TypeError, match="must be a dict"):
        fit.plot_time_courses([(8, 12)])
