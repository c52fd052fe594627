import numpy as np
import pytest
from mne_connectivity import read_connectivity, spectral_connectivity_epochs
from numpy.testing import assert_allclose

from mne_dcm import CrossSpectralDCM
from mne_dcm.simulation import simulate_network

FREQS = np.array([6.0, 10.0, 14.0])
FEW = {"n_samples": 20}


@pytest.fixture(scope="module")
def epochs():
    return simulate_network(["A", "B"], forward={"A -> B": 130.0}, n_epochs=1000)


@pytest.fixture(scope="module")
def fit(epochs):
    return CrossSpectralDCM(forward="A -> B").fit(epochs)


def test_channels_agree_with_mne_connectivity(epochs, fit):
    theirs = spectral_connectivity_epochs(
        epochs.get_data(),
        sfreq=250.0,
        method="cohy",
        indices=([0], [1]),
        fmin=4,
        mt_bandwidth=2.0,
    )
    coherency = theirs.get_data()[0, np.searchsorted(theirs.freqs, FREQS)]
    coherence, delay = (
        fit.derive(measure, space="channels", freqs=FREQS, **FEW).mean[0, 1]
        for measure in ("coherence", "phase_delay")
    )
    ours = np.sqrt(coherence) * np.exp(2j * np.pi * FREQS * delay)
    assert_allclose(ours, coherency, atol=0.06)


def test_cross_covariance_agrees_with_the_time_domain(epochs, fit):
    data, shifts = epochs.get_data(), np.arange(-20, 21, 4)
    spectrum, freqs = (
        np.fft.rfft(np.hstack(data)),
        np.fft.rfftfreq(data[:, 0].size, 1 / 250),
    )
    first, second = np.fft.irfft(spectrum * ((freqs >= 4) & (freqs <= 48)))
    truth = np.array([np.mean(first * np.roll(second, -shift)) for shift in shifts])
    found = fit.derive("cross_covariance", space="channels", lags=shifts / 250, **FEW)
    assert_allclose(found.mean[0, 1], truth, atol=0.06 * abs(truth).max())


def test_phase_statistics_agree_with_the_epochs_own_phases(epochs, fit):
    coefficients = np.fft.rfft(epochs.get_data() * np.hanning(len(epochs.times)))
    bins = np.searchsorted(np.fft.rfftfreq(len(epochs.times), 1 / 250), FREQS)
    turns = coefficients[:, 0, bins] * coefficients[:, 1, bins].conj()
    counts, edges = np.histogram(np.angle(turns), 12, (-np.pi, np.pi), density=True)
    options = {"space": "channels", "freqs": FREQS, **FEW}
    density = fit.derive("phase_density", phases=edges[1:] - np.pi / 12, **options)
    assert_allclose(density.mean[0, 1], counts, atol=0.03)
    assert abs(density.mean[1, 0] - counts).max() > 0.03
    for measure, truth, error in [
        ("phase_synchrony", abs(np.mean(turns / abs(turns), axis=0)) ** 2, 0.06),
        ("phase_difference", np.angle(turns).mean(axis=0), 0.15),
    ]:
        assert_allclose(fit.derive(measure, **options).mean[0, 1], truth, atol=error)
    with pytest.raises(ValueError, match="axis of phases"):
        density.to_connectivity()


def test_figure_three_shows_real_and_imaginary_parts(fit):
    _, above, below, _ = fit.plot_fit(form="cartesian").axes
    for at, csds in enumerate((fit.observed_, fit.predict())):
        csd = csds[fit.conditions_[0]]
        values = np.array([csd.get_data(freq)[0, 1] for freq in fit.freqs_])
        assert_allclose(above.lines[at].get_ydata(), values.real)
        assert_allclose(below.lines[at].get_ydata(), values.imag)


def test_only_the_driver_causes(fit):
    granger = fit.derive("granger", **FEW)
    assert granger.lower[0, 1].max() > 0.1
    assert granger.upper[1, 0].max() < 1e-3
    transfer = fit.derive("transfer_function", **FEW)
    assert abs(transfer.mean[0, 1]).min() > 0
    assert not transfer.mean[1, 0].any()


def test_the_signal_is_the_pyramidal_population(fit):
    picks = ["A: pyramidal", "B: pyramidal"]
    populations = fit.derive("cross_spectrum", space="populations", picks=picks, **FEW)
    assert_allclose(populations.mean, fit.derive("cross_spectrum", **FEW).mean)


def test_a_band_is_no_wider_than_the_data_allow(epochs):
    found = CrossSpectralDCM(forward="A -> B").fit(epochs[:60])
    band = found.derive("cross_spectrum", space="channels", freqs=FREQS, n_samples=50)
    width = (band.upper - band.lower)[1, 1].real / band.mean[1, 1].real
    # A single band of the data has 180 samples; the fit pools several bands.
    assert (width < 2 * 1.645 / np.sqrt(180)).all()


def test_bands_hold_the_mean_and_shrink_with_data(epochs, fit):
    widths = []
    for found in (CrossSpectralDCM(forward="A -> B").fit(epochs[:12]), fit):
        band = found.derive("coherence", space="channels", freqs=FREQS, n_samples=50)
        assert (band.lower[0, 1] < band.mean[0, 1]).all()
        assert (band.mean[0, 1] < band.upper[0, 1]).all()
        widths.append(np.mean(band.upper[0, 1] - band.lower[0, 1]))
    assert widths[1] < 0.6 * widths[0]


@pytest.mark.parametrize(
    "measure", ["granger", "cross_covariance", "transfer_function"]
)
@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
def test_containers_keep_the_direction(fit, tmp_path, measure):
    derived = fit.derive(measure, **FEW)
    derived.to_connectivity().save(tmp_path / "measure.nc")
    dense = read_connectivity(tmp_path / "measure.nc").get_data("dense")
    assert_allclose(dense[0, -1], derived.mean[0, 1])


def test_figure_seven_shows_the_derived_curves(fit):
    figure = fit.plot_coupling("A", "B", **FEW)
    panels = [axes for axes in figure.axes if "Coherence" in axes.get_ylabel()]
    for axes, space in zip(panels, ("channels", "sources"), strict=True):
        curve = fit.derive("coherence", space=space, **FEW).mean[0, 1]
        assert_allclose(axes.lines[0].get_ydata(), curve)
    reverse = fit.plot_coupling("B", "A", **FEW)
    assert any("No connection" in t.get_text() for a in reverse.axes for t in a.texts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.derive("plv"), "measure must be"),
        (lambda fit: fit.derive("coherence", freqs=[9, 3]), "rising"),
        (lambda fit: fit.derive("coherence", condition="basline"), "'baseline'"),
        (lambda fit: fit.derive("phase_density", phases=[0, 90]), "radians"),
        (lambda fit: fit.plot_fit(form="real"), "form must be"),
        (lambda fit: fit.plot_coupling("A", "A"), "two sources"),
        (lambda fit: fit.plot_coupling("A", "b"), "Did you mean 'B'"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
