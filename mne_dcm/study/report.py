"""One HTML page: the answer, the group results, each subject, and the methods."""

import base64
import gc
import io
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.backends.backend_agg import FigureCanvasAgg

from .._logging import progress
from .._read import read_dcm
from ..io.hdf5 import replacing
from . import verdict
from .check import collected_warnings
from .methods import write_methods
from .outputs import REPORT, versions
from .results import COMPARISON, Results
from .text import describe

_DPI = 80
_ESTIMATE = ["mean", "lower", "upper", "unit", "probability"]
_RANKING = ["log_bayes_factor", "error", "probability", "frequency"]
_RANKING += ["protected_exceedance", "family", "decisive"]


class _Figure(NamedTuple):
    caption: str
    png: bytes = b""
    error: str = ""


def write_report(results: Results, estimator: Any, n_jobs: int) -> list[verdict.Check]:
    """Write the page, drawing one figure at a time; give the checks that it shows."""
    outliers = verdict.find_outliers(results)
    checks = verdict.run_checks(results, outliers)
    methods, references = write_methods(results, estimator)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = _cell
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    page = environment.get_template(REPORT).generate(
        title=results.plan.title,
        answers=verdict.sentences(results),
        findings={
            name: _findings(answer.peb) for name, answer in results.answers.items()
        },
        headline=verdict.headline(checks),
        checks=checks,
        warnings=verdict.other_warnings(results),
        groups=_groups(results),
        subjects=_subjects(results, outliers, n_jobs),
        versions=versions(),
        settings=json.dumps(
            results.plan.settings.values, indent=2, ensure_ascii=False, default=str
        ),
        methods=methods,
        references=references,
    )
    with (
        replacing(results.plan.out / REPORT, overwrite=True) as scratch,
        open(scratch, "w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        file.writelines(page)
    return checks


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if pd.isna(value):
            return "n/a"
        return f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def _draw(caption: str, plot: Callable[..., Any], key: str = "") -> _Figure:
    """Render a figure; one that fails must not cost hours of fits their report."""
    try:
        with collected_warnings():
            figure, image = plot(show=False), io.BytesIO()
            plt.close(figure)
            figure.set_dpi(_DPI)
            # Unlike savefig, this draws once.
            FigureCanvasAgg(figure).print_png(image, metadata={"Comment": key})
    except Exception as error:
        return _Figure(caption, error=describe(error))
    return _Figure(caption, image.getvalue())


def _draw_best(out: Path, rows: pd.DataFrame) -> list[_Figure]:
    """Draw a subject's best fit, and keep the image: it can cost more than the fit."""
    fitted = rows[rows["error"] == ""]
    if fitted.empty:
        return []
    best = fitted.loc[fitted["free_energy"].idxmax()]
    caption = f"Observed and fitted, for the model {best['model']!r}"
    caption += ", which has the highest evidence here" * (len(fitted) > 1)
    fit, path = read_dcm(out / best["file"]), (out / best["file"]).with_suffix(".png")
    if path.exists() and fit.batch_key_.encode() in (png := path.read_bytes()):
        return [_Figure(caption, png)]
    figure = _draw(caption, fit.plot_fit, fit.batch_key_)
    gc.collect()  # A figure is a cycle, and holds megabytes.
    if figure.png:
        with replacing(path, overwrite=True) as scratch:
            scratch.write_bytes(figure.png)
    return [figure]


def _findings(peb: Any) -> pd.DataFrame:
    if verdict.tested_effects(peb).empty:
        return peb.summary()[["name", *_ESTIMATE[:-1], "informed"]]
    return verdict.strong_effects(peb)[["covariate", "name", *_ESTIMATE]]


def _ranking(comparison: Any, level: str = "model") -> pd.DataFrame:
    table = comparison.summary(level)
    # Under random effects these would be the figures of a test that was not chosen.
    columns = _RANKING[3:] if comparison.method_ == "random" else _RANKING
    return table[[name for name in columns if name in table]].reset_index()


def _groups(results: Results) -> Iterator[dict[str, Any]]:
    if comparison := results.comparison:
        levels = {"Families": "family"} if comparison.families_ else {}
        levels["Models"] = "model"
        yield {
            "title": COMPARISON,
            "facts": {},
            "figures": [
                _draw(n, partial(comparison.plot, by)) for n, by in levels.items()
            ],
            "tables": {name: _ranking(comparison, by) for name, by in levels.items()},
        }
    for name, answer in results.answers.items():
        peb = answer.peb
        figures = [_draw("Group effects", peb.plot)]
        tables = {
            "All effects": peb.summary()[["covariate", "name", *_ESTIMATE, "informed"]],
            "Design": results.plan.questions[name].design.reset_index(),
        }
        if answer.hypotheses:
            figures.append(_draw("Hypotheses", answer.hypotheses.plot))
            tables["Hypotheses"] = _ranking(answer.hypotheses)
        facts = {
            "Model": results.plan.questions[name].model,
            **dict([*peb.coding_.items()][1:]),
        }
        yield {"title": name, "facts": facts, "figures": figures, "tables": tables}


def _subjects(
    results: Results, outliers: dict[str, list[str]], n_jobs: int
) -> Iterator[dict[str, Any]]:
    """Give failures first, then outliers, then the others from the worst fit up."""
    failures = results.failures
    fits = dict(list(results.fits.groupby("subject")))

    def rank(subject: str) -> tuple[bool, bool, float]:
        explained = fits[subject]["explained_variance"].fillna(-1).max()
        return subject not in failures, subject not in outliers, explained

    order = sorted(results.checked, key=rank)
    tasks = (delayed(_draw_best)(results.plan.out, fits[subject]) for subject in order)
    drawn = Parallel(n_jobs, return_as="generator")(tasks)
    shown = progress(drawn, "Drawing the report", len(order))
    for subject, figures in zip(order, shown, strict=True):
        rows, checked = fits[subject], results.checked[subject]
        fitted = rows[rows["error"] == ""]
        notes = [
            text
            for own in results.stored.values()
            for text in getattr(own[subject], "warnings_", [])
        ]
        flag = "failed" if subject in failures else "outlier" * (subject in outliers)
        columns = ["model", "free_energy", "free_energy_error", "explained_variance"]
        columns += ["noise_ceiling"] * bool(fitted["noise_ceiling"].notna().any())
        yield {
            "name": subject,
            "flag": flag,
            "reasons": [
                *filter(None, rows["error"].unique()),
                *outliers.get(subject, []),
            ],
            "counts": checked.counts,
            "table": fitted[[*columns, "converged", "settled"]],
            "warnings": list(dict.fromkeys(checked.warnings + notes)),
            "figures": figures,
        }
