"""Windows of one recording as the rows of a group model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import orth

from .._logging import logger
from ..estimators.origins import Window
from ..inputs.usage import ENOUGH

_N_SLOWEST = 12
_N_TIME_SCALES = 5
_ROUNDING = 1e-9


def read_windows(models: Sequence[Any]) -> list[Window] | None:
    """Give the fits' windows if they are of one recording; None for subjects."""
    windows = [getattr(model, "_window", None) for model in models]
    recordings = [window.recording for window in windows if window is not None]
    if len(set(recordings)) == len(recordings):
        return None
    if len(set(recordings)) > 1 or len(recordings) < len(windows):
        raise ValueError(
            "These fits hold several windows of one recording beside fits of others, "
            "and would all count as subjects. Fit a PEB to the windows of each "
            "recording, and then a PEB to those."
        )
    return [window for window in windows if window is not None]


def disjoint_windows(windows: Sequence[Window]) -> tuple[list[int], list[str]]:
    """Choose the most windows that share no sample, and warn if much is lost."""
    kept, free_from, covered, reach = [], -np.inf, 0.0, -np.inf
    for index in np.argsort([window.stop for window in windows], kind="stable"):
        start, stop = windows[index].start, windows[index].stop
        covered, reach = covered + stop - max(start, reach), stop
        if start >= free_from - _ROUNDING:
            kept.append(int(index))
            free_from = stop
    if len(kept) == len(windows):
        return sorted(kept), []
    used = sum(windows[index].stop - windows[index].start for index in kept)
    message = (
        f"The windows overlap, so {len(kept)} of {len(windows)} are used, to count no "
        f"sample twice. They hold {used / covered:.0%} of the time that all cover."
    )
    if used < ENOUGH * covered:
        return sorted(kept), [f"{message} Choose a step that divides the duration."]
    logger.info(message)
    return sorted(kept), []


def slow_courses(windows: Sequence[Window], design: np.ndarray) -> np.ndarray:
    """Give (n_windows, n) time courses whose random sum is a parameter's wandering.

    Its correlation is a mean of exponential decays, from one window's length to the
    whole recording's, so its spectrum is near 1 / f. It has a mean of zero, so that the
    intercept is this recording's mean, and a variance of one. Only the slowest part is
    kept, and the part that the design could take for an effect.
    """
    times = np.array([(window.start + window.stop) / 2 for window in windows])
    shortest = min(window.stop - window.start for window in windows)
    scales = np.geomspace(shortest, np.ptp(times) + shortest, _N_TIME_SCALES)
    lags = abs(times[:, None] - times)
    cov = np.mean([np.exp(-lags / scale) for scale in scales], axis=0)
    cov = cov - cov.mean(axis=0) - cov.mean(axis=1)[:, None] + cov.mean()
    cov /= np.diag(cov).mean()
    slowest = np.linalg.eigh(cov)[1][:, 1:][:, -_N_SLOWEST:]
    covariates = design[:, 1:] / np.linalg.norm(design[:, 1:], axis=0)
    basis = orth(np.hstack([slowest, covariates]), rcond=1e-3)
    return basis @ np.linalg.cholesky(basis.T @ cov @ basis)
