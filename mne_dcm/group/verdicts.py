"""Whether a model's lead would hold on new data, and a sentence that says so."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ..inference.selection import model_frequencies
from .errors import EvidenceErrors

# A decisive lead exceeds this many nats, and this many times its error.
LEAST_LEAD = 3.0
DECISIVE_Z = 1.645


class Verdict(NamedTuple):
    """Whether the best model or family wins, and that in words."""

    is_decisive: bool
    sentence: str


def pooled_errors(
    evidence: np.ndarray, errors: EvidenceErrors, contrasts: np.ndarray
) -> np.ndarray:
    """Give the errors of contrasts (n, n_models) of the evidence of all subjects."""
    leads = (evidence - evidence.max(axis=1, keepdims=True)) @ contrasts.T
    within = [errors.variances(s, contrasts, own) for s, own in enumerate(leads)]
    error, n_subjects = np.sqrt(np.sum(within, axis=0)), len(leads)
    if n_subjects == 1:
        return error
    # Widened so that the one threshold makes this Student's test.
    widening = stdtrit(n_subjects - 1, ndtr(DECISIVE_Z)) / DECISIVE_Z
    return np.maximum(error, widening * np.sqrt(n_subjects * leads.var(0, ddof=1)))


def tempered_evidence(evidence: np.ndarray, errors: EvidenceErrors) -> np.ndarray:
    """Shrink each subject's log Bayes factors to the odds that their errors leave.

    This is the probit approximation to the mean of a logistic function.
    """
    tempered, identity = np.empty_like(evidence), np.eye(evidence.shape[1])
    for subject, row in enumerate(evidence):
        leads = row.max() - row
        variances = errors.variances(subject, identity[row.argmax()] - identity, leads)
        tempered[subject] = -leads / np.sqrt(1 + np.pi * variances / 8)
    return tempered


def judge_leads(
    names: Sequence[Any], best: int, leads: np.ndarray, errors: np.ndarray
) -> Verdict:
    """Test the lead of the best over every rival, against that pair's error."""
    margins = leads - np.maximum(LEAST_LEAD, DECISIVE_Z * errors)
    margins[best] = np.inf
    is_open = margins <= 0
    rival = np.where(is_open, leads, np.inf).argmin()
    rival = rival if is_open.any() else margins.argmin()
    winner, other = repr(names[best]), repr(names[int(rival)])
    size = f"{leads[rival]:.1f} ± {errors[rival]:.1f} nats"
    if not is_open.any():
        which = "its closest rival, " if len(names) > 2 else ""
        other += "," if which else ""
        return Verdict(
            True,
            f"The data decide for {winner}, which leads {which}{other} by {size}.",
        )
    more = is_open.sum() - 1
    other += f" and {more} more" if more else ""
    why = "is too small" if leads[rival] <= LEAST_LEAD else "may not hold on new data"
    return Verdict(
        False, f"The data cannot tell {winner} from {other}: a lead of {size} {why}."
    )


def _unanimous_exceedance(shape: tuple[int, int]) -> float:
    """Give the protected exceedance of a model that every subject is certain of."""
    evidence = np.zeros(shape)
    evidence[:, 0] = 100.0
    return float(model_frequencies(evidence).protected_exceedance[0])


def judge_frequencies(
    name: Any,
    protected: float,
    allowing_for_errors: Callable[[], float],
    shape: tuple[int, int] | None,
) -> Verdict:
    """Test the protected exceedance, and if it passes, again with subjects' errors.

    ``shape`` is (n_subjects, n_models), or None where families set the prior.
    """
    needed, figure = ndtr(DECISIVE_Z), "protected exceedance of"
    if protected > needed:
        protected = min(protected, allowing_for_errors())
        figure = "protected exceedance, allowing for the subjects' errors, of"
    if protected > needed:
        return Verdict(
            True,
            f"The data decide that {name!r} is the commonest, with a {figure} "
            f"{protected:.3f}.",
        )
    why = ""
    if shape is not None and _unanimous_exceedance(shape) <= needed:
        why = ", which so few subjects cannot reach"
    return Verdict(
        False,
        f"The data cannot tell which is the commonest: {name!r} leads with a {figure} "
        f"{protected:.3f}, where {needed:.3f} is needed{why}.",
    )
