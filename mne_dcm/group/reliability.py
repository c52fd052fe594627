"""How well two sets of fits of the same subjects agree in each parameter."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtri

from .._checks import check_ci
from .._logging import Verbose, running, warn
from .borrowed import reliability_warnings
from .contrasts import check_contrasts
from .fit_warnings import repeat_warnings
from .identity import find_subjects, repeated_data
from .matching import common_estimates
from .stored import with_all_terms
from .subjects import listed, per_subject

_LEAST_SUBJECTS = 3


def reliability(
    first: Any, second: Any, *, ci: float = 0.9, verbose: Verbose = None
) -> pd.DataFrame:
    """Measure each parameter's agreement between two sessions, or two halves.

    Parameters
    ----------
    first, second : list | dict
        A fit for each of the same subjects, or ``{subject: fit}``. They are matched by
        name if both are named, and else by order. A subject that lacks either fit is
        left out, with a warning.
    ci : float
        The coverage of the confidence intervals.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    pandas.DataFrame
        A row per parameter that three subjects or more estimate twice, with ``name``,
        ``kind``, ``icc``, ``lower`` and ``upper``. This is ICC(2,1), the absolute
        agreement of single measurements. It is taken of the posterior means on the
        scale of estimation, so of the logarithm of a positive parameter. It is NaN
        where all estimates are the same.

    See Also
    --------
    mne_dcm.resample : Checks the result of a single recording.
    """
    check_ci(ci)
    with running(verbose):
        pairs, notes = _pair_subjects(first, second)
        subjects = [subject for subject in pairs for _ in range(2)]
        models = [with_all_terms(fit) for pair in pairs.values() for fit in pair]
        notes += check_contrasts(subjects, models)
        notes += reliability_warnings(list(pairs.values()))
        sides = ["first", "second"] * len(pairs)
        names = [f"{s} ({side})" for s, side in zip(subjects, sides, strict=True)]
        notes += repeated_data(names, models)
        notes += repeat_warnings(
            zip(subjects, [None] * len(models), models, strict=True)
        )
        table, means, _, on_modes = common_estimates(models)
        unlisted = {name for model in models for name in model._unlisted}
        records = []
        for row, column in zip(table, means.T, strict=True):
            values = column.reshape(-1, 2)
            values = values[np.isfinite(values).all(axis=1)]
            if len(values) >= _LEAST_SUBJECTS and row.name not in unlisted:
                records.append((row.name, row.kind, *intraclass(values, ci)))
        if not records:
            raise ValueError(
                "The two sets of fits have no free parameter in common. Fit the same "
                "model, with the same names of sources, to both."
            )
        warn(*notes, *on_modes)
    return pd.DataFrame(records, columns=["name", "kind", "icc", "lower", "upper"])


def _pair_subjects(first: Any, second: Any) -> tuple[dict[Any, Any], list[str]]:
    """Give both fits of each subject, and a warning of those that lack one."""
    names, ones = per_subject(first, "Each item of first")
    others, twos = per_subject(second, "Each item of second")
    if names and others:
        places = find_subjects(names, others)
        left = [name for place, name in enumerate(others) if place not in places]
        twos = [None if place is None else twos[place] for place in places]
    elif len(ones) == len(twos):
        names, left = names or others or list(range(len(ones))), []
    else:
        raise ValueError(
            f"first has {len(ones)} fits and second has {len(twos)}. Give the same "
            "subjects in the same order, or name them in two dicts."
        )
    pairs = {
        name: (one, two)
        for name, one, two in zip(names, ones, twos, strict=True)
        if one is not None and two is not None
    }
    left = [name for name in names if name not in pairs] + left
    lacking = f"The subjects {listed(left)} lack one of their two fits"
    if len(pairs) < _LEAST_SUBJECTS:
        raise ValueError(
            f"Reliability needs two fits each of {_LEAST_SUBJECTS} subjects or more; "
            f"got {len(pairs)}."
            + f" {lacking}. Give a subject one name on both sides."
            * bool(left)
        )
    return pairs, [f"{lacking} and are left out."] * bool(left)


def intraclass(values: np.ndarray, ci: float) -> tuple[float, float, float]:
    """Give ICC(2,1) of (n_subjects, n_sessions) values, and its confidence interval.

    The interval takes its degrees of freedom from Satterthwaite's approximation.
    """
    if np.ptp(values) <= 1e-12 * abs(values).max():
        return np.nan, np.nan, np.nan
    (n, k), centred = values.shape, values - values.mean()
    by_subject, by_session = centred.mean(axis=1), centred.mean(axis=0)
    rows, columns = k * by_subject.var(ddof=1), n * by_session.var(ddof=1)
    residuals = centred - by_subject[:, None] - by_session
    error = np.sum(residuals**2) / ((n - 1) * (k - 1))
    rest = k * columns + (k * n - k - n) * error
    icc = n * (rows - error) / (n * rows + rest)
    parts = np.array([k * icc * columns, (n * (1 - icc) + k * icc * (n - 1)) * error])
    if icc > 1 - 1e-12 or abs(parts.sum()) < 1e-12 * rest:
        return icc, icc, icc
    degrees = parts.sum() ** 2 / (parts**2 @ [1 / (k - 1), 1 / ((n - 1) * (k - 1))])
    # With a negative ICC the approximation can fall under what either part has.
    ratios = fdtri(n - 1, max(degrees, k - 1), [(1 + ci) / 2, (1 - ci) / 2])
    lower, upper = n * (rows - ratios * error) / (n * rows + ratios * rest)
    return icc, lower, upper
