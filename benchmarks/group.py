"""Model comparison, reduction, PEB and SPM's files."""

import functools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.io
from scipy.stats import multivariate_normal

from benchmarks.measure import Finding, Speed, peak_megabytes, seconds, tally
from mne_dcm import (
    PEB,
    compare_models,
    read_spm_dcm,
    reduce_model,
)
from mne_dcm.inference import Gaussian
from validation.group import reduction
from validation.group import studies as group
from validation.group.studies import BACKWARD, FORWARD
from validation.recordings import reference
from validation.targets import (
    at_least,
    at_most,
    between,
    descriptive,
    exactly,
)

_DATA = Path(__file__).parents[1] / "tests" / "data"
_N_STUDIES = 40
_ROUNDING = 1e-9


def linear_study(seed, n_subjects, n_parameters, spread=0.25, share=0.2):
    """Give exact posteriors with correlated errors, a design and the true effects."""
    rng = np.random.default_rng(seed)
    group = np.arange(n_subjects) % 2 - 0.5
    design = pd.DataFrame({"group": group, "score": rng.standard_normal(n_subjects)})
    matrix = np.column_stack([np.ones(n_subjects), design - design.mean()])
    shape = (3, n_parameters)
    effects = rng.standard_normal(shape) * (rng.random(shape) < share)
    prior, fits = Gaussian(np.zeros(n_parameters), np.ones(n_parameters)), []
    for mean in matrix @ effects:
        theta = mean + spread * rng.standard_normal(n_parameters)
        sensing = rng.standard_normal((2 * n_parameters, n_parameters))
        sensing *= 5 / np.sqrt(n_parameters)
        data = sensing @ theta + rng.standard_normal(len(sensing))
        cov = np.linalg.inv(sensing.T @ sensing + np.eye(n_parameters))
        posterior = Gaussian(cov @ sensing.T @ data, cov)
        fits.append(SimpleNamespace(prior_=prior, posterior_=posterior, free_energy_=0))
    return fits, design, effects


def reference_fits(case):
    """Give the subjects of the reference case for PEB, whose prior variance is 1/2."""
    prior = Gaussian(np.zeros(5), np.full(5, 0.5))
    return [
        SimpleNamespace(prior_=prior, posterior_=Gaussian(mean, cov), free_energy_=0)
        for mean, cov in zip(case["means"], case["covs"], strict=True)
    ]


def regression(matrix, data):
    """Solve a linear model with standard normal weights and noise exactly."""
    cov = np.linalg.inv(matrix.T @ matrix + np.eye(matrix.shape[1]))
    marginal = multivariate_normal(cov=matrix @ matrix.T + np.eye(len(data)))
    return SimpleNamespace(
        prior_=Gaussian(np.zeros(len(cov)), np.ones(len(cov))),
        posterior_=Gaussian(cov @ matrix.T @ data, cov),
        free_energy_=marginal.logpdf(data),
    )


def _prune(n_subjects, n_parameters):
    fits, design, _ = linear_study(0, n_subjects, n_parameters)
    return seconds(lambda: PEB().fit(fits, design).prune(), 1, warm=False)


def speed():
    for size in ((100, 50), (1000, 50)):
        yield Speed(
            "PEB with pruning, {} subjects, {} parameters, 3 covariates".format(*size),
            _prune(*size),
            megabytes=peak_megabytes(_prune, *size),
        )
    evidence = 3 * np.random.default_rng(0).standard_normal((300, 8))
    for count in (30, 300):
        run = functools.partial(compare_models, evidence[:count], method="random")
        yield Speed(f"Random effects, {count} subjects, 8 models", seconds(run))


def _gap(case, quantity, found, expected, limit):
    gap = abs(np.asarray(found, float) - expected).max()
    return Finding(
        case, f"largest difference in {quantity}", gap, at_most(limit), ".1e"
    )


def _against_spm():
    case, name = reference("bms"), "Random effects against SPM"
    table = compare_models(case["log_evidence"], method="random").summary()
    yield _gap(name, "alpha", table["alpha"], case["alpha"], 0.01)
    columns = ["frequency", "exceedance", "protected_exceedance"]
    expected = np.column_stack([case[column] for column in columns])
    yield _gap(name, "probabilities", table[columns], expected, 0.005)

    case, name = reference("peb"), "PEB against SPM"
    fits = reference_fits(case)
    peb = PEB().fit(fits, case["design"])
    yield _gap(name, "effects", peb.effects_, case["effects"], 0.01)
    ratios = peb.effects_sd_ / case["effects_sd"]
    yield _gap(name, "SDs, relative", ratios, 1, 0.1)
    kept, is_true = peb.prune().summary()["kept"], case["true_effects"].ravel() != 0
    yield tally(name, "true effects kept by pruning", kept[is_true], exactly(5))
    yield tally(name, "idle effects kept by pruning", kept[~is_true], descriptive())
    off = [f"p{index}" for index in np.flatnonzero(case["keep"] == 0)]
    reduced = reduce_model(fits[0], off=off)
    found = [reduced.log_bayes_factor_, reduced.posterior_.mean, reduced.posterior_.cov]
    expected = [case[f"reduced_{part}"] for part in ("change", "mean", "cov")]
    found, expected = (np.concatenate(parts, axis=None) for parts in (found, expected))
    yield _gap("Reduction against SPM", "any result", found, expected, 0.001)

    for kind in ("csd", "evoked"):
        path, name = _DATA / f"spm_fitted_{kind}.mat", f"SPM's {kind} file"
        fit = read_spm_dcm(path)
        stored = scipy.io.loadmat(path, simplify_cells=True)["DCM"]
        found = np.append(fit.posterior_.cov, fit.free_energy_)
        expected = np.append(stored["Cp"].toarray(), stored["F"])
        yield _gap(name, "free energy and covariance", found, expected, _ROUNDING)
        rivals = {"full": fit, "without A -> B": reduce_model(fit, off="A -> B")}
        yield tally(
            name,
            "the full model beats the reduced",
            [compare_models(rivals).best_ == "full"],
            exactly(1),
        )


def _reduction():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((40, 6)), rng.standard_normal(40)
    reduced = reduce_model(regression(matrix, data), off=["p4", "p5"])
    refit = regression(matrix[:, :4], data)
    found, expected = (
        np.append(fit.posterior_.mean[:4], fit.free_energy_) for fit in (reduced, refit)
    )
    name = "Reduction against refitting"
    yield _gap(f"{name}, linear", "means and evidence", found, expected, _ROUNDING)
    for dcm in reduction.CASES:
        yield from _against_refitting(dcm)


def _against_refitting(dcm):
    runs = [reduction.reduce_and_refit(dcm, seed) for seed in range(12)]
    for part in runs[0]:
        models, refitted = zip(*(run[part] for run in runs), strict=True)
        factors = np.array([[m.log_bayes_factor_ for m in models], refitted])
        is_warned = ~np.array([model.reliable_ for model in models])
        # One calls the part needed, and the other is more than 3 nats from that.
        is_split = (factors.min(0) < -3) & (factors.max(0) > -3)
        is_split &= np.ptp(factors, axis=0) > 3
        case = f"Reduction against refitting, 12 {dcm} fits without their {part}"
        medians = np.median(factors, axis=1)
        quantity = "median log Bayes factor: reduced, refitted"
        yield Finding(case, quantity, medians, descriptive(), ".1f")
        if any(is_refitted := [model.refitted_ for model in models]):
            yield tally(case, "refitted by reduce_model", is_refitted, descriptive())
        yield tally(case, "warned", is_warned, descriptive())
        yield tally(case, "misled unwarned", is_split & ~is_warned, exactly(0))


def _count_flags(studies, names, **options):
    tables = [group.group_difference(*study, **options) for study in studies]
    return [
        sum(table["probability"][name] > 0.95 for table in tables) for name in names
    ], tables


def _studies():
    controls = [group.fit_group([study, 0]) for study in range(_N_STUDIES)]

    def against_controls(arm, factors, count):
        return [(controls[i], group.fit_group([i, arm], factors)) for i in range(count)]

    for arm, names in enumerate([(BACKWARD, FORWARD), (FORWARD, BACKWARD)], 1):
        studies = against_controls(arm, {names[0]: 2}, _N_STUDIES)
        case = f"{_N_STUDIES} studies of 8 + 8 subjects, {names[0]} doubled"
        for label, options, targets in (
            ("", {}, (at_least(32), at_most(2))),
            (", pruned", {"prune": True}, (at_least(32), at_most(2))),
            (", others independent", {"others": "independent"}, (descriptive(),) * 2),
        ):
            counts, tables = _count_flags(studies, names, **options)
            kinds = "planted", "untouched"
            for kind, count, target in zip(kinds, counts, targets, strict=True):
                quantity = f"{kind} connection with P > 0.95{label}"
                yield Finding(case, quantity, count, target)
            if not options:
                rows = [table.loc[names[0]] for table in tables]
                held = np.mean([r["lower"] < np.log(2) < r["upper"] for r in rows])
                mean = np.mean([row["mean"] for row in rows])
                truth = descriptive("truth 0.69")
                yield Finding(case, "mean estimate", mean, truth, ".2f")
                quantity = "90% intervals that hold the truth"
                yield Finding(case, quantity, held, between(0.8, 0.97), ".1%")

    diverse = [
        tuple(group.fit_group([study, arm], spread=1) for arm in (3, 4))
        for study in range(20)
    ]
    for case, studies in (
        ("no difference, subjects as diverse as the prior", diverse),
        ("only A's drive doubled", against_controls(5, {"drive: A": 2}, 15)),
        ("only h_e of B raised by 25%", against_controls(6, {"h_e: B": 1.25}, 15)),
    ):
        count = sum(_count_flags(studies, (FORWARD, BACKWARD))[0])
        yield Finding(
            f"{len(studies)} studies, {case}",
            "connections with P > 0.95",
            count,
            at_most(len(studies) // 10),
            unit=f"of {2 * len(studies)}",
        )


def calibration():
    for part in (_against_spm, _reduction, _studies):
        yield from part()
