"""New data, matched to the channels, conditions and noise of a fit."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy.stats import multivariate_t

from .._checks import look_up
from .._logging import warn
from .._saveable import saveable
from ..inference import SerialLikelihood
from ..inputs import Conditions

if TYPE_CHECKING:
    from .base import BaseDCM

_Fit = TypeVar("_Fit", bound="BaseDCM")


def selection(fit: "BaseDCM", channels: Sequence[str]) -> dict[str, Any]:
    """Give the arguments by which a reader takes a fit's channels and conditions."""
    columns: dict[str, list[Any]] = {name: [] for name in fit._conditions.columns}
    return {"picks": list(channels), "named": set(), "modulations": columns}


def check_channels(fitted: Sequence[str], found: Sequence[str]) -> None:
    """Refuse data of which a reader has left out a fitted channel."""
    if list(found) != list(fitted):
        lacking = [name for name in fitted if name not in found]
        raise ValueError(
            f"The fitted channels {lacking} are bad in the data to score. Interpolate "
            "them, or fit without them."
        )


def warn_of_new(fit: "BaseDCM", notes: Sequence[str]) -> None:
    """Raise the warnings about new data that the fit has not raised already."""
    warn(*(note for note in notes if note not in fit.warnings_))


def check_rate(fitted: float, found: float) -> None:
    """Refuse data at another sampling rate."""
    if not np.isclose(fitted, found, rtol=1e-6):
        raise ValueError(
            f"The data to score are sampled at {found:g} Hz, and the fitted data at "
            f"{fitted:g} Hz. Resample them."
        )


def check_times(fitted: np.ndarray, found: np.ndarray) -> None:
    """Refuse another window."""
    slack = (fitted[1] - fitted[0]) / 4
    if fitted.shape != found.shape or abs(fitted - found).max() > slack:
        raise ValueError(
            f"The data to score span {found[0]:g} to {found[-1]:g} s, and the fitted "
            f"data {fitted[0]:g} to {fitted[-1]:g} s. Cut their epochs alike."
        )


def effects_in(fit: "BaseDCM", conditions: Conditions) -> np.ndarray:
    """Code new conditions by the fitted effects, as (n_conditions, n_effects).

    They may be fewer than were fitted, and a covariate may take new values.
    """
    fitted, design = fit._conditions, fit.design_
    matrix = np.empty((len(conditions), len(design.effects)))
    for index, (effect, key) in enumerate(
        zip(design.effects, map(str, design.keys), strict=True)
    ):
        if key not in fitted.columns:
            known = list(map(str, fitted.labels))
            rows = [look_up("condition", str(own), known) for own in conditions.labels]
            matrix[:, index] = design.matrix[rows, index]
        elif key not in conditions.columns:
            raise ValueError(
                f"The data to score lack the column {key!r}. Give it in their metadata "
                "or in y."
            )
        elif key in fitted.levels:
            levels = fitted.levels[key]
            rows = [look_up(key, own, levels) for own in conditions.columns[key]]
            matrix[:, index] = [effect == f"{key}={levels[row]}" for row in rows]
        elif all(isinstance(own, int | float) for own in conditions.columns[key]):
            matrix[:, index] = conditions.columns[key]
        else:
            raise ValueError(
                f"The column {key!r} was fitted as a number, and holds text in the "
                "data to score. Convert it with pandas.to_numeric."
            )
    return matrix


def in_conditions(fit: _Fit, conditions: Conditions) -> _Fit:
    """Give a shallow copy of a fit, which predicts these conditions."""
    other = copy.copy(fit)
    other._design = replace(fit.design_, matrix=effects_in(fit, conditions))
    return other


@saveable
@dataclass(frozen=True)
class SerialNoise:
    """Student's t for the errors of new averages, as a fit's residuals suggest.

    ``roots``, (n_freqs, n_signals, n_signals), whiten the errors of a single trial.
    Densities are those of the data divided by ``unit``.
    """

    roots: np.ndarray
    dof: float
    unit: float

    @classmethod
    def of(
        cls,
        likelihood: SerialLikelihood,
        prediction: np.ndarray,
        counts: np.ndarray,
        unit: float = 1.0,
    ) -> "SerialNoise":
        """Take the noise of a fit to averages of ``counts`` trials."""
        precision, dof = likelihood.predictive(prediction)
        typical = np.exp(np.log(counts).mean())
        return cls(np.linalg.cholesky(precision / typical).mT, dof, unit)

    def mean_log_density(self, errors: np.ndarray, counts: np.ndarray) -> float:
        """Score the errors, (n_series, n_freqs, n_signals), of averages."""
        if not np.isfinite(errors).all():
            return -np.inf
        roots = self.roots * np.sqrt(counts)[:, None, None, None]
        whitened = (roots @ errors[..., None]).reshape(-1, errors.shape[-1])
        standard = multivariate_t(np.zeros(errors.shape[-1]), df=self.dof)
        volume = np.log(self.unit * roots.diagonal(axis1=2, axis2=3)).mean()
        return float(np.sum(standard.logpdf(whitened)) / errors.size + volume)
