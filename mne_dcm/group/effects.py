"""The effects of a fitted group model, as tables, a figure and a file."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._checks import check_ci
from ..estimators.fitted import Fittable
from ..inference import Gaussian
from ..io.hdf5 import PathLike, write_object
from ..models.parameters import LOG_RATIO
from .design import GroupDesign
from .first_level import FirstLevel
from .subjects import labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupEffects(Fittable):
    """The members of :class:`~mne_dcm.PEB` that only read its results."""

    prior_: Gaussian
    posterior_: Gaussian
    free_energy_: float
    subjects_: list[Any]
    covariates_: list[str]
    parameter_names_: list[str]
    coding_: dict[str, str]
    warnings_: list[str]
    _first: FirstLevel
    _design: GroupDesign
    _variance: np.ndarray
    _probability: np.ndarray
    _kept: np.ndarray
    _draws: np.ndarray | None

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            np.reshape(values, (len(self.covariates_), -1)),
            labels(self.covariates_, "covariate"),
            labels(self.parameter_names_, "parameter"),
        )

    @property
    def design_(self) -> pd.DataFrame:
        """The design as coded and centred, (n_subjects, n_covariates)."""
        subjects = labels(self.subjects_, "subject")
        return pd.DataFrame(self._design.matrix, subjects, self.covariates_)

    @property
    def effects_(self) -> pd.DataFrame:
        """The means of ``posterior_``, (n_covariates, n_parameters)."""
        return self._frame(self.posterior_.mean)

    @property
    def effects_sd_(self) -> pd.DataFrame:
        """The standard deviations of ``posterior_``, (n_covariates, n_parameters)."""
        return self._frame(self.posterior_.sd)

    @property
    def between_sd_(self) -> pd.Series:
        """The SD between subjects that the design leaves, on the scale of effects."""
        sd = self._first.chosen.prior().sd
        sd = sd * np.sqrt(self._variance[: len(sd)])
        return pd.Series(sd, labels(self.parameter_names_, "parameter"))

    def summary(self, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate the group effects in physical units.

        Parameters
        ----------
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            A row per ``covariate`` and parameter, with the columns of an estimator's
            summary. A covariate changes a positive parameter by a natural log ratio.
            ``probability`` is that of the effect's being present, against its being
            zero; for a group mean, against its being the prior mean.
            ``sign_probability`` is that of lying on the side on which the estimate
            lies; it is the weaker test, and passes 0.95 for one idle effect in ten.
            After :meth:`prune`, ``kept`` marks the effects of the best model.
        """
        self._check_fitted()
        tails = np.array([1 - check_ci(ci), 1 + ci]) / 2
        mean = self.posterior_.mean
        change = mean - self.prior_.mean
        if self._draws is None:
            ends = mean + ndtri(tails)[:, None] * self.posterior_.sd
            on_side = ndtr(abs(change) / self.posterior_.sd)
        else:
            reach = self.prior_.sd * np.quantile(self._draws, tails, 0)
            ends = self.prior_.mean + reach
            counts = np.count_nonzero(self._draws, axis=0)
            share = (self._draws * np.sign(change) > 0).sum(0) / np.maximum(counts, 1)
            on_side = self._probability * share
        table, records = self._first.chosen, []
        for index, values in enumerate(np.column_stack([mean, *ends])):
            covariate, row = index // len(table), table[index % len(table)]
            is_ratio = row.link == "log" and covariate > 0
            if row.link != "log":
                values = values * row.scale
            elif not is_ratio:
                values = row.to_physical(values)
            fields = ("name", "kind", "source", "target", "effect", "order")
            records.append(
                {"covariate": self.covariates_[covariate]}
                | {field: getattr(row, field) for field in fields}
                | dict(zip(("mean", "lower", "upper"), values, strict=True))
                | {"unit": LOG_RATIO if is_ratio else row.unit}
            )
        summary = pd.DataFrame(records).assign(
            probability=self._probability, sign_probability=on_side
        )
        return summary if self._draws is None else summary.assign(kept=self._kept)

    def plot(
        self, covariates: Any = None, *, ci: float = 0.9, show: bool = True
    ) -> "Figure":
        """Plot the group effects, with their intervals and probabilities.

        Parameters
        ----------
        covariates : str | list of str | None
            The covariates to show; all by default.
        ci : float
            The mass of the credible intervals.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a column for each covariate.
        """
        from ..viz.group import plot_effects

        table = self.summary(ci)
        found = self._design.find_all(covariates)
        names = [self.covariates_[column] for column in found] or self.covariates_
        coding = {name: self.coding_[name] for name in names}
        prior = pd.DataFrame(self._first.chosen.describe(self._first.chosen.prior()))
        return plot_effects(table, coding, prior["mean"], ci=ci, show=show)

    def add_to_report(
        self, report: "mne.Report", *, title: str = "PEB"
    ) -> "mne.Report":
        """Add a section with the design, the figure and the table of effects.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed in place.
        title : str
            The section's title.

        Returns
        -------
        mne.Report
            The same report.
        """
        from ..viz.report import add_section

        tables = {"Group effects, with 90% intervals": self.summary()}
        tables["Design"] = self.design_
        tables["SD between subjects"] = self.between_sd_.to_frame("sd")
        facts = {
            "Subjects": str(len(self.subjects_)),
            **{f"Covariate {name}": text for name, text in self.coding_.items()},
            "Also taken as similar": ", ".join(self._first.pooled_names) or "nothing",
            "Pruned": "no" if self._draws is None else "yes",
            "Free energy": f"{self.free_energy_:.1f}",
            "Warnings": " ".join(self.warnings_) or "none",
        }
        figures = ((name, self.plot(show=False)) for name in ["Group effects"])
        add_section(report, title, facts, figures, tables)
        return report

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Write to an HDF5 file that :func:`mne_dcm.read_dcm` reads.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-dcm.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        self._check_fitted()
        write_object(fname, self, overwrite)
