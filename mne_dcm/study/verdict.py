"""The answer in words, the doubts about it, and the subjects that stand out."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..group import PEB
from ..group.fit_warnings import repeat_warnings
from ..group.identity import repeated_data
from ..group.matching import common_estimates
from ..group.stored import with_all_terms
from ..group.subjects import listed
from ..inference import StopReason
from .results import COMPARISON, POOR_FIT, Results
from .text import counted

STRONG = 0.95
# An outlier lies this many robust SDs from the median, in a group this large or more.
_OUTLYING, _LEAST_GROUP = 3.5, 5
_SD_PER_MAD = 1.4826
# A smaller spread of explained variance is not worth a look.
_LEAST_SPREAD = 0.02
# Warnings that would only repeat a check.
_COVERED = (
    *(POOR_FIT, "The search has not settled", "have the same data"),
    *("lack a fit of some model", "have no fit and are left out"),
    *(reason.advice for reason in StopReason),
)


class Check(NamedTuple):
    """One ground for trusting the answer, and whether it holds."""

    topic: str
    holds: bool
    text: str


def tested_effects(peb: PEB) -> pd.DataFrame:
    """Give the effects of conditions and covariates, against which zero is a rival.

    The mean of a baseline parameter is only ever compared with its prior.
    """
    table = peb.summary()
    return table[(table["effect"] != "") | (table["covariate"] != peb.covariates_[0])]


def strong_effects(peb: PEB, above: float = STRONG) -> pd.DataFrame:
    """Give the tested effects that are very probably present, the surest first."""
    table = tested_effects(peb)
    table = table[table["informed"] & (table["probability"] > above)]
    return table.sort_values("probability", ascending=False, kind="stable")


def question_sentence(results: Results, name: str) -> str:
    """Say in words what a question found."""
    answer = results.answers[name]
    n_tested, n_strong = (
        len(tested_effects(answer.peb)),
        len(strong_effects(answer.peb)),
    )
    group = counted(len(answer.peb.subjects_), "subject")
    if not n_tested:
        text = f"No effect was tested; the means of {group} were estimated."
    else:
        text = (
            f"In {group}, {n_strong or 'none'} of {counted(n_tested, 'effect')} "
            f"{'have' if n_strong > 1 else 'has'} a probability above {STRONG}."
        )
    if not n_strong and len(closest := strong_effects(answer.peb, 0)):
        name, covariate, chance = closest.iloc[0][["name", "covariate", "probability"]]
        text += f" The closest is {name!r} ({covariate}), at {chance:.3f}."
    if n_unknown := int((~tested_effects(answer.peb)["informed"]).sum()):
        text += f" The data say next to nothing about {n_unknown} of them."
    return f"{answer.hypotheses.verdict()} {text}" if answer.hypotheses else text


def comparison_sentence(results: Results) -> str:
    """Give the verdict on the families, if there are any, and on the models."""
    comparison = results.comparison
    assert comparison is not None
    if not comparison.families_:
        return comparison.verdict()
    return f"Families: {comparison.verdict('family')} Models: {comparison.verdict()}"


def sentences(results: Results) -> list[tuple[str, str]]:
    """Give each question with its answer."""
    found = [(COMPARISON, comparison_sentence(results))] if results.comparison else []
    found += [(name, question_sentence(results, name)) for name in results.answers]
    return found + [(n, f"No answer. {why}") for n, why in results.unanswered.items()]


def _robust_z(values: np.ndarray, least: Any) -> np.ndarray:
    """Give distances from the median, in units of the spread and ``least`` together."""
    offsets = values - np.median(values, axis=0)
    return offsets / np.hypot(_SD_PER_MAD * np.median(abs(offsets), axis=0), least)


def find_outliers(results: Results) -> dict[str, list[str]]:
    """Say of each subject that stands out from the group why it does."""
    reasons: dict[str, list[str]] = {}
    best = results.fitted.groupby("subject", sort=False)["explained_variance"].max()
    if len(best) >= _LEAST_GROUP:
        is_low = _robust_z(best.to_numpy(float), _LEAST_SPREAD) < -_OUTLYING
        for subject, value in best[is_low].items():
            reasons.setdefault(str(subject), []).append(
                f"Its best fit explains {value:.0%} of the variance, against a median "
                f"of {best.median():.0%}."
            )
    for subject, reason in [*_deciding(results), *_far_estimates(results)]:
        reasons.setdefault(subject, []).append(reason)
    return {subject: list(dict.fromkeys(own)) for subject, own in reasons.items()}


def _deciding(results: Results) -> list[tuple[str, str]]:
    """Find who alone overturns a sum of evidence; random effects resist that."""
    comparison = results.comparison
    if not comparison or comparison.method_ != "fixed":
        return []
    evidence = comparison.log_evidence_
    leader = evidence.sum().idxmax()
    without = (evidence.sum() - evidence).idxmax(axis=1)
    return [
        (str(subject), f"Without it, the model {model!r} would lead.")
        for subject, model in without.items()
        if model != leader and len(evidence) > 2
    ]


def _far_estimates(results: Results) -> list[tuple[str, str]]:
    found = []
    for name, answer in results.answers.items():
        peb, fits = answer.peb, results.stored[results.plan.questions[name].model]
        if len(peb.subjects_) < _LEAST_GROUP:
            continue
        table, means, sds, _ = common_estimates(
            [with_all_terms(fits[subject]) for subject in peb.subjects_]
        )
        columns = [table.names.index(parameter) for parameter in peb.parameter_names_]
        # What the design explains, such as a patient's difference, is no outlier.
        left = means[:, columns] - peb.design_.to_numpy() @ peb.effects_.to_numpy()
        distances = np.nan_to_num(abs(_robust_z(left, sds[:, columns])))
        for subject, own in zip(peb.subjects_, distances, strict=True):
            if far := np.compress(own > _OUTLYING, peb.parameter_names_).tolist():
                found.append((subject, f"It is far from the rest in {listed(far, 3)}."))
    return found


def run_checks(results: Results, outliers: dict[str, list[str]]) -> list[Check]:
    """Check what the answer rests on; the doubts come first."""
    checks = [_subjects(results), *_decisions(results)]
    fitted = results.fitted
    if len(fitted):
        checks += _fits(fitted, {q.model for q in results.plan.questions.values()})
        copies = [
            message
            for fits in results.stored.values()
            for own in [{s: fit for s, fit in fits.items() if fit is not None}]
            for message in repeated_data(list(own), list(own.values()))
        ]
        if copies:
            checks.append(Check("Repeated data", False, copies[0]))
    n_subjects = fitted["subject"].nunique()
    if outliers:
        text = f"{listed(outliers)}: see below. They are still in the results."
        checks.append(Check("Outliers", False, text))
    elif n_subjects >= _LEAST_GROUP:
        checks.append(Check("Outliers", True, "No subject stands out."))
    elif n_subjects > 1:
        text = f"With {n_subjects} subjects, an outlier cannot be told from the rest."
        checks.append(Check("Outliers", False, text))
    if others := other_warnings(results):
        text = f"{others[0]} ({counted(len(others), 'kind')} of warning in all.)"
        checks.append(Check("Warnings", False, text))
    return sorted(checks, key=lambda check: check.holds)


def other_warnings(results: Results) -> list[str]:
    """Give the warnings, with whose they are, that no check of its own covers."""
    groups: list[Any] = [results.comparison] if results.comparison else []
    found = repeat_warnings(
        (subject, None, own)
        for subject, checked in results.checked.items()
        for own in [
            SimpleNamespace(warnings_=checked.warnings),
            *(fits[subject] for fits in results.stored.values()),
        ]
    )
    for group in [*groups, *(answer.peb for answer in results.answers.values())]:
        found += [text for text in group.warnings_ if "(From the fits of" not in text]
    return [
        text
        for text in dict.fromkeys(found)
        if not any(sign in text for sign in _COVERED)
    ]


def _subjects(results: Results) -> Check:
    failed, total = results.failures, len(results.checked)
    text = f"{total - len(failed)} of {total} have a fit of every model."
    if failed:
        text += f" Failed: {listed(failed)}."
    if results.plan.excluded:
        text += f" The study file excludes {listed(results.plan.excluded)}."
    notes = results.plan.notes
    return Check("Subjects", not failed and not notes, " ".join([text, *notes]))


def _decisions(results: Results) -> list[Check]:
    comparisons = {COMPARISON: results.comparison}
    comparisons |= {name: answer.hypotheses for name, answer in results.answers.items()}
    checks = [Check(name, False, "It has no answer.") for name in results.unanswered]
    for name, comparison in comparisons.items():
        if comparison is not None:
            level = "family" if comparison.families_ else "model"
            holds = bool(comparison.summary(level)["decisive"].any())
            text = f"The lead of the best {level} is {'not ' * (not holds)}decisive."
            checks.append(Check(name, holds, f"{text} {comparison.error_covers_}"))
    return checks


def _fits(fitted: pd.DataFrame, questioned: set[str]) -> list[Check]:
    subjects = fitted.groupby("subject", sort=False)
    best, is_poor = subjects["explained_variance"].max(), subjects["poor_fit"].all()
    quality = (
        f"A subject's best fit explains a median of {best.median():.0%} of the "
        f"variance, and at least {best.min():.0%}."
    )
    if is_poor.any():
        quality += f" Every model fits poorly in {listed(is_poor.index[is_poor])}."
    # A rival may rightly fit poorly, but not one whose parameters are interpreted.
    used = fitted[fitted["model"].isin(questioned) & fitted["poor_fit"].astype(bool)]
    if others := [name for name in used["subject"].unique() if not is_poor[name]]:
        quality += f" A question's model fits poorly in {listed(others)}."
    n_open = int((~fitted["settled"].astype(bool)).sum())
    search = "Every search found its best optimum again."
    if n_open:
        search = (
            f"In {n_open} of {counted(len(fitted), 'fit')} the best optimum was not "
            "found again, so another seed may change the results. Raise budget or "
            "n_starts, or simplify the models."
        )
    early = fitted[~fitted["converged"].astype(bool)]
    n_early = len(early)
    ascent = f"{len(fitted) - n_early} of {counted(len(fitted), 'fit')} converged."
    if n_early:
        ascent += f" See the warnings of {listed(early['subject'].unique())}."
    return [
        Check("Fit to the data", not is_poor.any() and not others, quality),
        Check("Search", not n_open, search),
        Check("Convergence", not n_early, ascent),
    ]


def headline(checks: list[Check]) -> str:
    """Say in one sentence whether the answer can be trusted."""
    doubts = [check.topic for check in checks if not check.holds]
    if not doubts:
        return f"All {len(checks)} checks hold."
    return (
        f"Treat this with caution. {len(doubts)} of {len(checks)} checks "
        f"{'raise' if len(doubts) > 1 else 'raises'} a doubt: {'; '.join(doubts)}."
    )
