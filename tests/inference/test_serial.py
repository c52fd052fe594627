import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.special import logsumexp

from mne_dcm.inference import (
    FunctionModel,
    Gaussian,
    finite_difference_jacobian,
    variational_laplace,
)
from mne_dcm.inference.serial import (
    CosineBasis,
    SerialLikelihood,
    noise_spectra,
    occupied_band,
)


def test_coefficients_do_not_depend_on_the_sampling_rate():
    for sfreq in (250.0, 1000.0):
        basis = CosineBasis(int(0.4 * sfreq), sfreq, 40.0)
        times = (np.arange(basis.n_times) + 0.5) / sfreq
        series = 7 + 3 * np.cos(2 * np.pi * 10 * times) + np.cos(2 * np.pi * 50 * times)
        assert_allclose(basis.freqs, 1.25 * np.arange(1, 33))
        expected = np.where(basis.freqs == 10, 3 / np.sqrt(2), 0)
        assert_allclose(basis.transform(series), expected, atol=1e-12)
        assert_allclose(basis.matrix() @ series, expected, atol=1e-12)
        assert_allclose(basis.drift(series), 7)


def test_occupied_band_finds_a_filter():
    noise = np.random.default_rng(0).normal(size=(8, 3000))
    filtered = signal.filtfilt(signal.firwin(501, 20, fs=500), 1, noise)
    assert occupied_band(noise[:, :250], 500.0) > 245
    assert 20 < occupied_band(100 + filtered[:, 1000:1250], 500.0) < 26


def test_likelihood_of_one_signal_is_a_mixture_of_students():
    rng = np.random.default_rng(0)
    data, freqs = rng.normal(size=(2, 12, 1)), np.arange(1.0, 13)
    weights, spectra = np.array([0.5, 2.0]), np.array([freqs**0, 1 / freqs])
    likelihood = SerialLikelihood(data, freqs, weights=weights, spectra=spectra)
    levels, step = np.linspace(-8, 6, 141, retstep=True)
    prior = stats.norm(np.log(0.01 * np.mean(data**2)), 4).logpdf(levels)
    terms = []
    for spectrum in spectra:
        shape = np.diag(np.outer(1 / weights, spectrum / stats.gmean(spectrum)).ravel())
        for dof in (2, 14, 194):
            terms += [
                stats.multivariate_t.logpdf(
                    0.3 * data.ravel(), shape=np.exp(level) * shape, df=dof
                )
                + log_prior
                for level, log_prior in zip(levels, prior, strict=True)
            ]
    expected = logsumexp(terms) + np.log(step / 6)
    assert -likelihood.misfit(0.7 * data)[0] == pytest.approx(expected, abs=0.05)


def test_gradient_matches_finite_differences():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(2, 20, 3, 4))
    data = rng.normal(size=(2, 20, 3)) * [1, 3, 0.3]
    likelihood = SerialLikelihood(data, np.arange(1.0, 21), weights=[1, 3])
    theta = 0.1 * rng.normal(size=4)
    slope = finite_difference_jacobian(
        lambda point: likelihood.misfit(design @ point), theta, 1e-4
    )
    assert_allclose(likelihood.score(design @ theta, design)[0], -slope, atol=0.3)
    assert likelihood.misfit(data * np.nan)[0] == np.inf


def _filters(sfreq):
    return {
        "white": ([1.0], [1.0]),
        "autoregressive": ([1.0], [1.0, -np.exp(-2 * np.pi * 5 / sfreq)]),
        "low-pass": signal.butter(6, 20, fs=sfreq),
    }


@pytest.mark.parametrize("kind", list(_filters(500)))
def test_correlated_noise_invents_no_effect(kind):
    rng, sfreq = np.random.default_rng(0), 500.0
    basis, times = CosineBasis(200, sfreq, 40.0), np.arange(200) / sfreq
    bumps = np.exp(-(((times[:, None] - [0.1, 0.2, 0.3]) / 0.03) ** 2))
    design = np.einsum(
        "kb,cd,st->cksbdt", basis.transform(bumps, 0), *map(np.eye, (2, 3))
    )
    design = design.reshape(2, -1, 3, 18)
    model = FunctionModel(lambda theta: design @ theta, lambda theta: design)
    prior, scores = Gaussian(np.zeros(18), np.full(18, 100.0)), []
    for _ in range(25):
        noise = signal.lfilter(*_filters(sfreq)[kind], rng.normal(size=(2, 3, 600)))
        mixed = [[1, 0, 0], [1, 0.5, 0], [0, 1, 2]] @ noise[..., 400:] / noise.std()
        likelihood = SerialLikelihood(
            basis.transform(mixed).swapaxes(1, 2), basis.freqs
        )
        fit = variational_laplace(model, prior, likelihood)
        for _ in range(2):
            likelihood = likelihood.with_uncertainty(
                fit.prediction, design, fit.posterior.cov
            )
            fit = variational_laplace(model, prior, likelihood, init=fit)
        assert fit.converged
        scores.append(fit.posterior.mean / fit.posterior.sd)
    # Counting the samples as independent would give 3.5 or more for filtered noise.
    assert 0.8 < np.std(scores) < 1.2


def test_slow_noise_in_one_direction_does_not_blur_the_others():
    rng, freqs = np.random.default_rng(0), np.arange(1.0, 41)
    sd = np.ones((40, 3))
    sd[:, 0] = np.sqrt(1 + 400 / (1 + (freqs / 4) ** 2))
    rotation = stats.ortho_group.rvs(3, random_state=rng)
    data = (rng.normal(size=(8, 40, 3)) * sd) @ rotation
    # One parameter for each direction, at the lowest frequency.
    design = np.zeros((8, 40, 3, 3))
    design[:, 0] = rotation.T
    likelihood = SerialLikelihood(data, freqs).with_uncertainty(
        0 * data, design, np.zeros((3, 3))
    )
    information = likelihood.score(0 * data, design)[1][0]
    ratios = np.sqrt(8 * np.linalg.inv(information).diagonal()) / sd[0]
    assert_allclose(ratios, 1, atol=0.3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((2, 3)), {}, "shape"),
        (np.zeros((1, 3, 2)), {}, "not all zero"),
        (np.ones((1, 3, 2)), {"weights": [0]}, "positive weights"),
        (np.ones((1, 3, 2)), {"spectra": [[1, 1]]}, "3 columns"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(ValueError, match=message):
        SerialLikelihood(data, [1, 2, 3], **options)


@pytest.mark.parametrize("is_given", [True, False])
def test_free_energy_is_close_to_the_evidence_by_quadrature(is_given):
    rng, freqs = np.random.default_rng(0), np.arange(1.0, 31)
    design = rng.normal(size=(2, 30, 2, 1))
    data = 0.5 * design[..., 0] + rng.normal(size=(2, 30, 2))
    spectra = noise_spectra(freqs) if is_given else None
    likelihood = exact = SerialLikelihood(data, freqs, spectra=spectra)
    grid, step = np.linspace(0, 1, 51, retstep=True)
    for _ in range(2):
        misfits = [exact.misfit(design @ [value])[0] for value in grid]
        evidence = logsumexp(stats.norm.logpdf(grid) - misfits) + np.log(step)
        fit = variational_laplace(design.__matmul__, Gaussian(0, 1), likelihood)
        assert fit.free_energy == pytest.approx(evidence, abs=0.1)
        if not is_given:  # The noise can now take further shapes.
            exact = likelihood.with_uncertainty(
                fit.prediction, design, np.zeros((1, 1))
            )
        likelihood = likelihood.with_uncertainty(
            fit.prediction, design, fit.posterior.cov
        )
