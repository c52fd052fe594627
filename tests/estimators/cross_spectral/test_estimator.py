import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_dcm import CrossSpectralDCM, compare_models
from mne_dcm.simulation import simulate_network
from validation.estimators.cross_spectral import (
    REVERSED,
    TRUE,
    covered,
    draw_pair,
    four_sources,
    peak_error,
)

ONE_WAY = {"forward": ["A -> B"]}
TRUTH = {"forward": {"A -> B": 130.0}, "delays": {"A -> B": 0.02}}


@pytest.fixture(scope="module")
def epochs():
    return simulate_network(["A", "B"], **TRUTH)


@pytest.fixture(scope="module")
def fit(epochs):
    return CrossSpectralDCM(**ONE_WAY).fit(epochs)


def row(fit, name):
    return fit.summary(0.99).set_index("name").loc[name]


def holds(fit, name, value):
    return row(fit, name)["lower"] < value < row(fit, name)["upper"]


def matrices(csd):
    return np.array([csd.get_data(index=i) for i in range(len(csd.frequencies))])


def test_drawn_networks_are_recovered():
    gaps, inside = [], []
    for seed in range(12):
        data, values = draw_pair(seed)
        right, wrong = (CrossSpectralDCM(**p).fit(data) for p in (TRUE, REVERSED))
        gaps.append(right.free_energy_ - wrong.free_energy_)
        inside += covered(right, values)["covered"].tolist()
    assert np.sum(np.greater(gaps, 3)) >= 11
    assert np.mean(inside) > 0.78


@pytest.mark.parametrize(("effect", "is_found"), [(0.0, False), (0.4, True)])
def test_an_effect_wins_only_where_there_is_one(effect, is_found):
    for seed in range(3):
        data = simulate_network(
            ["A", "B"],
            **TRUTH,
            modulations={"on": {"A -> B": effect}},
            random_state=seed,
        )
        plain = CrossSpectralDCM(**ONE_WAY).fit(data)
        changed = CrossSpectralDCM(**ONE_WAY, modulations={"on": "A -> B"}).fit(data)
        table = compare_models({"plain": plain, "changed": changed}).summary()
        assert (table.loc["changed", "probability"] > 0.95) == is_found
        assert holds(changed, "forward: A -> B [on]", effect)


def test_a_covariate_with_a_value_for_every_few_epochs():
    doses = np.linspace(-1, 1, 9)
    runs = [
        simulate_network(
            ["A", "B"], forward={"A -> B": 100 * np.exp(0.5 * dose)}, n_epochs=8,
            snr=None, random_state=seed,
        ).get_data()
        for seed, dose in enumerate(doses)
    ]  # fmt: skip
    data = np.concatenate(runs)
    data += 0.1 * data.std() * np.random.default_rng(0).normal(size=data.shape)
    found = CrossSpectralDCM(**ONE_WAY, modulations={"dose": "A -> B"}).fit(
        mne.EpochsArray(data, mne.create_info(["A", "B"], 250.0, "eeg")),
        pd.DataFrame({"dose": doses.repeat(8)}),
    )
    assert row(found, "forward: A -> B [dose]")["mean"] == pytest.approx(0.5, abs=0.1)


def test_four_sources_and_the_value_of_phase():
    data, pathways, values = four_sources()
    tables = [
        covered(CrossSpectralDCM(**pathways, likelihood=kind).fit(data), values)
        for kind in ("wishart", "gaussian", "modulus")
    ]
    assert tables[0]["covered"].sum() >= 19
    widths = [t.query("kind == 'delay'").eval("upper - lower").mean() for t in tables]
    assert max(widths[:2]) < widths[2]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"spectrum": "var"},
        {"likelihood": "gaussian"},
        {"shares": True},
        {"polarity": 1},
    ],
)
def test_options_find_the_delay(epochs, options):
    found = CrossSpectralDCM(**ONE_WAY, **options).fit(epochs)
    assert found.explained_variance_ > 0.95
    assert row(found, "delay: A -> B")["mean"] == pytest.approx(0.02, abs=0.004)


def test_microcircuit_is_told_from_jansen_rit(fit, epochs):
    data = simulate_network(["A", "B"], **ONE_WAY, model="cmc")
    cmc = CrossSpectralDCM(**ONE_WAY, model="cmc").fit(data)
    assert holds(cmc, "delay: A -> B", 0.008)
    assert (
        fit.free_energy_
        > CrossSpectralDCM(**ONE_WAY, model="cmc").fit(epochs).free_energy_
    )


def test_a_reversed_channel_changes_the_polarity_alone(epochs):
    flipped = epochs.copy().apply_function(lambda x: -x, "B")
    fits = [CrossSpectralDCM(**ONE_WAY, polarity=0.5).fit(e) for e in (epochs, flipped)]
    assert [fit.polarity_.tolist() for fit in fits] == [[1, 1], [1, -1]]
    assert fits[1].free_energy_ == pytest.approx(fits[0].free_energy_, abs=0.05)


def test_raw_agrees_with_its_epochs(epochs, fit):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    found = CrossSpectralDCM(**ONE_WAY).fit(raw)
    assert found.free_energy_ == pytest.approx(fit.free_energy_, abs=1e-3)


@pytest.mark.parametrize("method", ["csd_multitaper", "csd_fourier"])
def test_mnes_cross_spectra_agree_with_epochs(epochs, fit, method):
    centred = epochs.copy().apply_baseline((None, None))
    csd = getattr(mne.time_frequency, method)(centred, fmin=2, fmax=60)
    found = CrossSpectralDCM(**ONE_WAY).fit({"rest": csd}, n_epochs=60)
    assert list(found.predict()) == ["rest"]
    assert holds(found, "delay: A -> B", 0.02)
    index = fit.posterior_.index("delay: A -> B")
    assert found.posterior_.sd[index] == pytest.approx(
        fit.posterior_.sd[index], rel=0.4
    )
    with pytest.warns(RuntimeWarning, match="does not say how much data"):
        guessed = CrossSpectralDCM(**ONE_WAY).fit(csd)
    assert holds(guessed, "delay: A -> B", 0.02)
    with pytest.raises(ValueError, match="averaged over frequencies"):
        CrossSpectralDCM().fit(csd.mean())
    with pytest.raises(ValueError, match="do not apply"):
        CrossSpectralDCM(tmin=0).fit(csd)


def test_predictions_are_in_the_units_and_convention_of_mne(epochs, fit):
    theirs = mne.time_frequency.csd_array_multitaper(
        epochs.get_data(), 250.0, fmin=7.9, fmax=8.1, bandwidth=2.0
    ).get_data(index=0)
    for csds in (fit.predict(), fit.observed_):
        assert_allclose(csds["baseline"].get_data(8.0), theirs, rtol=0.2)


def test_simulation_has_the_fitted_spectra(fit):
    again = CrossSpectralDCM(**ONE_WAY, init=fit).fit(fit.simulate(400, sfreq=200.0))
    predicted, simulated = (
        matrices(c["baseline"]) for c in (fit.predict(), again.observed_)
    )
    amplitudes = np.sqrt(np.einsum("fii->fi", predicted).real)
    errors = abs(simulated - predicted) / (amplitudes[..., None] * amplitudes[:, None])
    assert errors.max() < 0.12


def test_priors_and_warm_starts(epochs, fit):
    priors = {"delay": (0.02, 0), "forward: A -> B": {"mean": 45.0}}
    fixed = CrossSpectralDCM(**ONE_WAY, priors=priors).fit(epochs)
    assert_allclose(row(fixed, "delay: A -> B")[["lower", "upper"]].astype(float), 0.02)
    warm = CrossSpectralDCM(**ONE_WAY, init=fit).fit(epochs)
    assert warm.n_iter_ < fit.n_iter_
    assert warm.free_energy_ == pytest.approx(fit.free_energy_, abs=0.2)


def test_line_noise_and_filter_edges_are_recorded(epochs):
    hum = 0.3 * epochs.get_data().std() * np.sin(2 * np.pi * 50 * epochs.times)
    for data, fmax, message in (
        (
            epochs.copy().apply_function(lambda x: x + hum, channel_wise=False),
            58,
            "line noise",
        ),
        (epochs.copy().filter(None, 44), 48, "filter edge"),
    ):
        with pytest.warns(RuntimeWarning) as caught:
            found = CrossSpectralDCM(**ONE_WAY, fmax=fmax).fit(data)
        assert message in str(caught[0].message)
        assert message in found.warnings_[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "erp"}, "'cmc', 'cmc-nmda'; got 'erp'"),
        ({"likelihood": "normal"}, "likelihood must be"),
        ({"fmin": 10, "fmax": 12}, "Too few samples"),
        ({"tmax": 0.1}, "Too few samples"),
        ({"n_modes": 3}, "only with dipoles"),
        ({"polarity": 0.2}, "from 0.5 to 1"),
        ({"priors": {"tau_ee": (1, 1)}}, "Did you mean 'tau_e'"),
        ({"priors": {"tau_e": (-1, 1)}}, "above 0"),
        ({"priors": {"tau_e": 0.01}}, r"must be \(mean, variance\)"),
        ({"priors": {"g1": (1e5, 0)}}, "unstable"),
    ],
)
def test_bad_settings(epochs, options, message):
    with pytest.raises(ValueError, match=message):
        CrossSpectralDCM(**options).fit(epochs)


def test_dependent_channels_are_refused(epochs):
    with pytest.raises(ValueError, match="linearly dependent"):
        CrossSpectralDCM().fit(epochs.copy().set_eeg_reference())


@pytest.mark.parametrize("model", ["jansen-rit", "cmc"])
@pytest.mark.parametrize("subject", [1, 2, 3])
def test_real_alpha_rhythm(real, subject, model):
    data = real.resting_epochs(subject).pick("Oz")
    closed = CrossSpectralDCM(model=model).fit(data["closed"])
    assert closed.explained_variance_ >= 0.9
    assert peak_error(closed) <= 1


@pytest.mark.parametrize("subject", [1, 2, 3])
def test_closing_the_eyes_is_a_modulation(real, subject):
    data = real.resting_epochs(subject).pick("Oz")
    plain = CrossSpectralDCM(verbose="error").fit(data)
    changed = CrossSpectralDCM(modulations={"closed": "Oz -> Oz"}).fit(data)
    assert changed.free_energy_ > plain.free_energy_ + 3


def test_real_cortex_and_nucleus(real):
    dcm = CrossSpectralDCM(forward="ECoG -> STN", backward="STN -> ECoG")
    assert dcm.fit(real.cortex_and_nucleus()).explained_variance_ >= 0.75
