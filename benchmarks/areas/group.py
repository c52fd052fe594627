"""Model comparison, reduction, PEB, batches and SPM's files."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import scipy.io

from mne_dcm import (
    PEB,
    CrossSpectralDCM,
    compare_models,
    fit_many,
    read_spm_dcm,
    reduce_model,
)
from validation import batches, group, reduction
from validation.group import BACKWARD, FORWARD
from validation.recordings import reference

from ..measure import Finding, Speed, peak_megabytes, seconds

_DATA = Path(__file__).parents[2] / "tests" / "data"
_N_STUDIES = 40


def _save_subjects(folder, n_subjects):
    paths = [Path(folder, f"sub-{index:02}-epo.fif") for index in range(n_subjects)]
    for index, path in enumerate(paths):
        group.subject([0, index]).save(path)
    return paths


def _batch(models, recordings, n_jobs=None):
    with tempfile.TemporaryDirectory() as folder:
        result = fit_many(models, recordings, out_dir=folder, n_jobs=n_jobs)
    if result.errors_:
        raise RuntimeError(f"Some fits failed: {result.errors_}")


def _repeat_recording(path, n_times):
    _batch(CrossSpectralDCM(**group.PATHWAYS, n_starts=1), [path] * n_times)


def _prune(n_subjects, n_parameters):
    fits, design, _ = group.linear_study(0, n_subjects, n_parameters)
    return seconds(lambda: PEB().fit(fits, design).prune(), 1, warm=False)


def speed():
    with tempfile.TemporaryDirectory() as folder:
        paths, models = _save_subjects(folder, 30), group.eight_models()
        _batch(models, paths[:1])
        # The second run on two workers finds them started.
        one, cold, warm = (
            seconds(functools.partial(_batch, models, paths, n_jobs), 1, warm=False)
            for n_jobs in (1, 2, 2)
        )
        case = "fit_many, 30 FIF files by 8 two-source models"
        yield Speed(f"{case}, one worker", one)
        yield Speed(f"{case}, two workers with their start-up", cold, "one worker", one)
        yield Speed(f"{case}, two running workers", warm, "one worker", one)
        for count in (5, 50):
            run = functools.partial(_repeat_recording, paths[0], count)
            yield Speed(
                f"fit_many, {count} recordings, one model with one start",
                seconds(run, 1, warm=False),
                megabytes=peak_megabytes(run),
            )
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


def _gap(case, quantity, found, expected, target):
    gap = abs(np.asarray(found, float) - expected).max()
    return Finding(case, f"largest difference in {quantity}", f"{gap:.1e}", target)


def _against_spm():
    case, name = reference("bms"), "Random effects against SPM"
    table = compare_models(case["log_evidence"], method="random").summary()
    yield _gap(name, "alpha", table["alpha"], case["alpha"], "0.01")
    columns = ["frequency", "exceedance", "protected_exceedance"]
    expected = np.column_stack([case[column] for column in columns])
    yield _gap(name, "probabilities", table[columns], expected, "0.005")

    case, name = reference("peb"), "PEB against SPM"
    fits = group.reference_fits(case)
    peb = PEB().fit(fits, case["design"])
    yield _gap(name, "effects", peb.effects_, case["effects"], "0.01")
    ratios = peb.effects_sd_ / case["effects_sd"]
    yield _gap(name, "SDs, relative", ratios, 1, "0.1")
    kept, is_true = peb.prune().summary()["kept"], case["true_effects"].ravel() != 0
    counts = f"{kept[is_true].sum()} of 5, {kept[~is_true].sum()} of 10"
    yield Finding(name, "true and idle effects kept by pruning", counts, "5 true")
    off = [f"p{index}" for index in np.flatnonzero(case["keep"] == 0)]
    reduced = reduce_model(fits[0], off=off)
    found = [reduced.log_bayes_factor_, reduced.posterior_.mean, reduced.posterior_.cov]
    expected = [case[f"reduced_{part}"] for part in ("change", "mean", "cov")]
    found, expected = (np.concatenate(parts, axis=None) for parts in (found, expected))
    yield _gap("Reduction against SPM", "any result", found, expected, "0.001")

    for kind in ("csd", "evoked"):
        path, name = _DATA / f"spm_fitted_{kind}.mat", f"SPM's {kind} file"
        fit = read_spm_dcm(path)
        stored = scipy.io.loadmat(path, simplify_cells=True)["DCM"]
        found = np.append(fit.posterior_.cov, fit.free_energy_)
        expected = np.append(stored["Cp"].toarray(), stored["F"])
        yield _gap(name, "free energy and covariance", found, expected, "rounding")
        rivals = {"full": fit, "without A -> B": reduce_model(fit, off="A -> B")}
        yield Finding(
            name, "best of full and reduced", compare_models(rivals).best_, "full"
        )


def _reduction():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((40, 6)), rng.standard_normal(40)
    reduced = reduce_model(group.regression(matrix, data), off=["p4", "p5"])
    refit = group.regression(matrix[:, :4], data)
    found, expected = (
        np.append(fit.posterior_.mean[:4], fit.free_energy_) for fit in (reduced, refit)
    )
    name = "Reduction against refitting"
    yield _gap(f"{name}, linear", "means and evidence", found, expected, "rounding")
    for dcm in reduction.CASES:
        runs = [reduction.reduce_and_refit(dcm, seed) for seed in range(12)]
        for part in runs[0]:
            models, refitted = zip(*(run[part] for run in runs), strict=True)
            factors = np.array([[m.log_bayes_factor_ for m in models], refitted])
            is_warned = ~np.array([model.reliable_ for model in models])
            # One calls the part needed, and the other is more than 3 nats from that.
            is_split = (factors.min(0) < -3) & (factors.max(0) > -3)
            is_split &= np.ptp(factors, axis=0) > 3
            medians = "{:.1f} / {:.1f}".format(*np.median(factors, axis=1))
            yield Finding(
                f"{name}, 12 {dcm} fits without their {part}",
                "median log Bayes factor, reduced / refitted; warned; misled unwarned",
                f"{medians}; {is_warned.sum()}; {(is_split & ~is_warned).sum()}",
                "none misled",
            )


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
        for label, options, target in (
            ("", {}, "at least 32; at most 2"),
            (", pruned", {"prune": True}, "at least 32; at most 2"),
            (", others independent", {"others": "independent"}, ""),
        ):
            counts, tables = _count_flags(studies, names, **options)
            quantity = f"planted and untouched connection with P > 0.95{label}"
            yield Finding(case, quantity, "{}; {}".format(*counts), target)
            if not options:
                rows = [table.loc[names[0]] for table in tables]
                n_held = sum(r["lower"] < np.log(2) < r["upper"] for r in rows)
                mean = np.mean([row["mean"] for row in rows])
                quantity = "mean estimate; 90% intervals that hold the truth"
                yield Finding(case, quantity, f"{mean:.2f}; {n_held}", "0.69; 36")

    diverse = [
        tuple(group.fit_group([study, arm], spread=1) for arm in (3, 4))
        for study in range(20)
    ]
    for case, studies, target in (
        ("no difference, subjects as diverse as the prior", diverse, "at most 2"),
        ("only A's drive doubled", against_controls(5, {"drive: A": 2}, 15), ""),
        ("only h_e of B raised by 25%", against_controls(6, {"h_e: B": 1.25}, 15), ""),
    ):
        count = sum(_count_flags(studies, (FORWARD, BACKWARD))[0])
        yield Finding(
            f"{len(studies)} studies, {case}",
            "connections with P > 0.95",
            f"{count} of {2 * len(studies)}",
            target,
        )


def _batches():
    models = {
        "true": CrossSpectralDCM(**group.PATHWAYS),
        "one way": CrossSpectralDCM(forward=["A -> B"]),
    }
    with tempfile.TemporaryDirectory() as folder:
        paths, out_dir = _save_subjects(folder, 4), Path(folder, "fits")
        serial = fit_many(models, paths)
        runs = {"on two processes": fit_many(models, paths, n_jobs=2)}
        with batches.local_cluster(folder):
            runs["on a Dask cluster"] = fit_many(models, paths, n_jobs=-1)
        batches.kill_midway(models, paths, out_dir)
        runs["killed and resumed"] = resumed = fit_many(models, paths, out_dir=out_dir)
        for name, result in runs.items():
            count = batches.count_identical(result, serial)
            yield Finding(f"fit_many {name}", "fits equal to serial", f"{count}", "8")
        count = (resumed.summary()["status"] == "skipped").sum()
        yield Finding(
            "fit_many killed and resumed", "finished fits kept", f"{count}", "3"
        )


def calibration():
    for part in (_against_spm, _reduction, _batches, _studies):
        yield from part()
