"""What the figures and the report of a group model show."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._checks import interval_sds, look_up
from .serial import read_windows

if TYPE_CHECKING:
    import mne

    from .peb import PEB


def add_group(report: "mne.Report", peb: "PEB", title: str) -> "mne.Report":
    """Add a section with the design, the figure and the table of effects."""
    from ..viz.report import add_section

    tables = {"Group effects, with 90% intervals": peb.summary()}
    rows = "subjects" if peb._first.slow is None else "windows"
    tables["Design"] = peb.design_
    tables[f"SD between {rows}"] = peb.between_sd_.to_frame("sd")
    pooled = peb._first.table.names[peb._first.n_chosen :]
    facts = {
        rows.capitalize(): str(len(peb.subjects_)),
        **{f"Covariate {name}": text for name, text in peb.coding_.items()},
        "Also taken as similar": ", ".join(pooled) or "nothing",
        "Pruned": "no" if peb._draws is None else "yes",
        "Free energy": f"{peb.free_energy_:.1f}",
        "Warnings": " ".join(peb.warnings_) or "none",
    }
    figures = ((name, peb.plot(show=False)) for name in ["Group effects"])
    return add_section(report, title, facts, figures, tables)


def subject_tables(peb: "PEB", parameter: str, ci: float) -> dict[str, pd.DataFrame]:
    """Give each subject's estimate of a parameter, alone and given the group."""
    alone = dict(zip(peb.subjects_, peb._first.models, strict=True))
    both = {"alone": alone, "given the group": peb.update_subjects()}
    return {
        label: pd.DataFrame(
            {"subject": name} | fit.parameters_.describe(fit.posterior_, ci)[index]
            for name, fit in fits.items()
            if parameter in fit.prior_.names
            for index in [fit.prior_.index(parameter)]
        )
        for label, fits in both.items()
    }


def fitted_course(peb: "PEB", parameter: str, ci: float) -> pd.DataFrame:
    """Give ``time``, ``mean``, ``lower``, ``upper`` and ``unit`` by window."""
    is_fitted = hasattr(peb, "covariates_")
    if not is_fitted or not (windows := read_windows(peb._first.models)):
        raise ValueError(
            "peb must be a PEB that is fitted to windows, as in "
            "PEB().fit(windows, windows.design())."
        )
    index = look_up("parameter of the PEB", parameter, peb.parameter_names_)
    effects = peb.posterior_.marginal(
        peb.posterior_.names[index :: len(peb.parameter_names_)]
    )
    design, row = peb._design.matrix, peb._first.chosen[index]
    mean = design @ effects.mean
    reach = interval_sds(ci) * np.sqrt(np.sum(design @ effects.cov * design, axis=1))
    thetas = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
    course = {
        key: row.to_physical(theta) if row.link == "log" else row.scale * theta
        for key, theta in thetas.items()
    }
    times = [(window.start + window.stop) / 2 for window in windows]
    return pd.DataFrame({"time": times, **course, "unit": row.unit}).sort_values("time")
