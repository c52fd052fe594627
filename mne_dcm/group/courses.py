"""The course in time that a group model of windows gives a parameter."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._checks import interval_sds, look_up
from .serial import read_windows

if TYPE_CHECKING:
    from .peb import PEB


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
