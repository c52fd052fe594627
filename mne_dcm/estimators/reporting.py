"""What the user is told of a fit's quality: its warnings, and its part of a report."""

from typing import TYPE_CHECKING

import numpy as np

from ..inference import Optima

if TYPE_CHECKING:
    import mne

    from .base import BaseDCM

_LARGE_EFFECT = 10.0
_NEAR_CEILING = 0.75


def explained_in_words(fit: "BaseDCM") -> str:
    """Put the explained variance in words, beside what the noise allows."""
    words = f"{fit.explained_variance_:.1%} of the variance"
    if np.isnan(fit.noise_ceiling_):
        return words
    return f"{words}, where the noise allows about {fit.noise_ceiling_:.0%}"


def search_warnings(optima: Optima) -> list[str]:
    """Warn of a search that has not settled."""
    message = (
        f"The search has not settled: in {optima.n_starts} starts and "
        f"{optima.n_steps} steps its best optimum was seldom found again, so another "
        f"seed may change the free energy by {optima.error:.1f} nats or more. Raise "
        "budget or n_starts, or simplify the model."
    )
    return [] if optima.is_settled else [message]


def quality_warnings(fit: "BaseDCM") -> list[str]:
    """Warn of a poor fit, and of effects that are too large for their priors."""
    notes = []
    if not fit.explained_variance_ >= fit.poor_fit:
        remedy = "Look at plot_fit(); then change the model, the band or the window."
        if fit.explained_variance_ >= _NEAR_CEILING * fit.noise_ceiling_:
            remedy = "That may be all there is, and more trials would help most."
        notes.append(
            f"This is a poor fit: it explains {explained_in_words(fit)}. {remedy}"
        )
    for effect, values in zip(fit.design_.effects, fit.design_.matrix.T, strict=True):
        if abs(values).max() > _LARGE_EFFECT:
            notes.append(
                f"The effect {effect!r} reaches {abs(values).max():g}, and its "
                "prior is per unit. Centre it and scale it to about 1."
            )
    return notes


def add_fit(report: "mne.Report", fit: "BaseDCM", title: str) -> "mne.Report":
    """Add a section with the fit's quality, warnings, figures and parameters."""
    from ..viz.report import add_section

    table, error = fit.summary(), fit.free_energy_error_
    search = f"± {error:.1f} from the search"
    if np.isnan(error):
        search = "(the error of the search is unknown)"
    facts = {
        "Sources": ", ".join(fit.source_names_),
        "Conditions": ", ".join(fit.conditions_),
        "Explained variance": explained_in_words(fit),
        "Free energy": f"{fit.free_energy_:.1f} {search}",
        "Informed": f"{table.informed.sum()} of {len(table)} parameters",
        "Stopped": f"{fit.stop_reason_}, after {fit.n_iter_} steps",
        "Warnings": " ".join(fit.warnings_) or "none",
    }
    if fit._borrowed is not None:
        facts["Priors"] = f"learned from {len(fit._borrowed.origins)} recordings"
    columns = ["name", "mean", "lower", "upper", "unit", "probability"]
    tables = {
        "All parameters, with 90% intervals": table[[*columns, "informed"]],
        "Optima, the best first": fit.optima_,
    }
    return add_section(report, title, facts, fit.report_figures(), tables)
