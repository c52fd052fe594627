import numpy as np
import pytest

from mne_dcm import PhaseCoupling, PhaseDCM
from validation.estimators import phase as cases


@pytest.fixture(scope="module")
def dcm():
    links = ["VIS -> MTL", "VIS -> IFG"]
    model = PhaseDCM(connections=links, modulations={"memory": links}, **cases.GIVEN)
    return model.fit(cases.three_sources()[0])


@pytest.fixture(scope="module")
def coupling():
    return PhaseCoupling(bands=(4, 8)).fit(cases.driven(0))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_plane_shows_the_flow_towards_the_stable_point(dcm):
    axes = dcm.plot_portrait().axes[1]
    assert (axes.get_title(), axes.get_xlabel()) == ("memory", "φ(MTL) − φ(VIS) (rad)")
    stable = (
        dcm.fixed_points("memory").loc[0, ["phase: MTL", "phase: IFG"]].to_numpy(float)
    )
    (mark,) = [line for line in axes.lines if line.get_markerfacecolor() == "k"]
    np.testing.assert_allclose(mark.get_xydata()[0], stable)
    arrows = axes.collections[0]
    toward = stable - arrows.get_offsets()
    is_near = abs(toward).max(axis=1) < 2
    assert (np.sign(np.c_[arrows.U, arrows.V]) == np.sign(toward))[is_near].all()
    assert len(axes.lines) == 2 * 10 + 4


def test_the_line_shows_the_rate_of_the_relative_phase():
    fit = PhaseDCM(connections="L -> R", n_sin=2, n_cos=0, **cases.GIVEN).fit(
        cases.finger()[0]
    )
    figure = fit.plot_portrait(trials="observed")
    angle, rate = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(
        rate, -0.5 * np.sin(angle) - 0.375 * np.sin(2 * angle), atol=0.02
    )
    assert legend(figure) == ["stable", "unstable", "observed trials and their starts"]


def test_fitted_trials_and_functions(dcm):
    waves = dcm.plot_fit(14).axes[0]
    assert "Epoch 14, memory" in waves.get_title("left")
    np.testing.assert_allclose(
        waves.lines[3].get_ydata(), np.sin(dcm.predict().get_data()[14, 0])
    )
    figure = dcm.plot_coupling("VIS -> IFG")
    psi, values = figure.axes[0].lines[2].get_data()
    np.testing.assert_allclose(
        values, dcm.coupling_function("VIS", "IFG", psi, "memory")
    )
    assert legend(figure) == ["control", "memory", "90% credible band"]


def test_figures_of_the_regression(coupling):
    assert [axes.get_title() for axes in coupling.plot_coupling().axes] == [
        "A → B",
        "B → A (absent)",
    ]
    forward, backward = (
        axes.lines[-1].get_ydata() for axes in coupling.plot_fit().axes
    )
    assert np.ptp(backward) < 1e-6 < 0.5 < forward[-1] - forward[0]
    figure = coupling.plot_histograms(off="A -> B")
    assert legend(figure) == ["observed", "simulated", "without A → B"]
    whole, cut = (np.ptp(line.get_ydata()) for line in figure.axes[0].lines)
    assert cut < whole / 3
    figure = coupling.surrogate_test("A -> B", n_surrogates=4).plot()
    assert figure.axes[0].get_title("left") == "A → B, p = 0.2"
    assert figure.axes[1].lines[0].get_xdata()[0] == coupling.power_[0, 1]


def test_what_cannot_be_drawn(dcm):
    alone = PhaseDCM(picks="VIS", **cases.GIVEN).fit(cases.three_sources()[0])
    with pytest.raises(ValueError, match="two or three sources"):
        alone.plot_portrait()
    with pytest.raises(ValueError, match="no connection"):
        alone.plot_coupling()
    with pytest.raises(ValueError, match="from 0 to 19"):
        dcm.plot_fit(20)
