"""Coefficients that cannot be negative, by expectation propagation.

The absolute value of a zero-mean normal is that normal cut off at zero, and cutting
off leaves no kink for an ascent to stall at. Each cut is stood in for by a Gaussian
site, ``exp(-precision * c**2 / 2 + shift * c)`` of the coefficient ``c``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import log_ndtr

from ...inference import Gaussian
from .model import Layout

_MAX_SWEEPS = 100


def constraints(layout: Layout, effects: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Give rows whose products with the parameters are the conditions' coefficients.

    ``effects`` is (n_conditions, n_effects). A row that others imply is left out.
    """
    with_baseline = np.insert(effects, 0, 0.0, axis=0)
    loadings, rows = layout.loadings(with_baseline), []
    for slot in np.unique(layout.slots[layout.slots >= layout.n_nodes]):
        own = np.flatnonzero(layout.slots == slot)
        kept = list(np.unique(loadings[:, own], axis=0))
        for index in reversed(range(len(kept))):
            others = kept[:index] + kept[index + 1 :]
            if others and nnls(np.transpose(others), kept[index])[1] < 1e-9:
                del kept[index]
        for values in kept:
            row = np.zeros(len(is_free))
            row[own] = values
            if row[is_free].any():
                rows.append(row)
    return np.reshape(rows, (-1, len(is_free)))


def keep_positive(moved: Gaussian, fitted: Gaussian, rows: np.ndarray) -> Gaussian:
    """Bring a moved posterior back until no coefficient is within an SD of zero.

    One that the fit left nearer than that may stay as near.
    """
    cov = rows @ moved.cov @ rows.T
    least = np.minimum(rows @ fitted.mean, np.sqrt(cov.diagonal()))
    root = np.linalg.cholesky(cov + 1e-9 * np.diag(cov.diagonal()))
    pushes = nnls(root.T, np.linalg.solve(root, least - rows @ moved.mean))[0]
    return Gaussian(moved.mean + moved.cov @ rows.T @ pushes, moved.cov, moved.names)


@dataclass(frozen=True)
class Cut:
    """A Gaussian's sites, and the log of its mass where no coefficient is negative."""

    precisions: np.ndarray
    shifts: np.ndarray
    log_mass: float

    def penalty(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write the sites as residuals: their offsets, and slopes in the parameters."""
        roots = np.sqrt(self.precisions)
        offsets = np.divide(
            -self.shifts, roots, out=np.zeros(len(roots)), where=roots > 0
        )
        return offsets, roots[:, None] * rows


def _times_sites(
    mean: np.ndarray, cov: np.ndarray, precisions: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Multiply a Gaussian by sites; give its moments and the log of its integral."""
    factor = np.eye(len(mean)) + cov * precisions
    new_cov = np.linalg.solve(factor, cov)
    pull = shifts - precisions * mean
    at_mean = mean @ (shifts - precisions * mean / 2)
    log_size = at_mean + (pull @ new_cov @ pull - np.linalg.slogdet(factor)[1]) / 2
    return mean + new_cov @ pull, new_cov, float(log_size)


def cut_off(mean: np.ndarray, cov: np.ndarray) -> Cut:
    """Approximate a Gaussian of coefficients that is cut off at zero."""
    precisions, shifts = np.zeros((2, len(mean)))
    now_mean, now_cov, scales = mean.copy(), cov.copy(), np.zeros(len(mean))
    for _ in range(_MAX_SWEEPS):
        before = now_mean
        for k in range(len(mean)):
            variance = 1 / (1 / now_cov[k, k] - precisions[k])
            center = variance * (now_mean[k] / now_cov[k, k] - shifts[k])
            z = center / np.sqrt(variance)
            hazard = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
            # Far below zero the difference cancels, and the tail is exponential.
            share = 1 - hazard * (hazard + z) if z > -100 else 1 / z**2
            excess = z + hazard if z > -100 else -1 / z
            new_variance, new_mean = variance * share, np.sqrt(variance) * excess
            precision = 1 / new_variance - 1 / variance
            shift = new_mean / new_variance - center / variance
            if precision * variance < 1e-10:
                precision = shift = 0.0
            scales[k] = log_ndtr(z) - (np.log(share) + excess**2 / share - z * z) / 2
            column = now_cov[k] / now_cov[k, k]
            now_mean = now_mean + column * (new_mean - now_mean[k])
            now_cov = now_cov + np.outer(column, column) * (
                new_variance - now_cov[k, k]
            )
            precisions[k], shifts[k] = precision, shift
        if (abs(now_mean - before) <= 1e-6 * np.sqrt(now_cov.diagonal())).all():
            break
    log_mass = _times_sites(mean, cov, precisions, shifts)[2] + scales.sum()
    return Cut(precisions, shifts, float(log_mass))


def renew(mean: np.ndarray, cov: np.ndarray, old: Cut) -> tuple[Cut, float]:
    """Replace the sites of a posterior of coefficients that was fitted with ``old``.

    Also give what turns that fit's evidence into the mass of its positive part.
    """
    bare_mean, bare_cov, log_size = _times_sites(
        mean, cov, -old.precisions, -old.shifts
    )
    new = cut_off(bare_mean, bare_cov)
    offsets = old.penalty(np.empty((len(mean), 0)))[0]
    return new, log_size + offsets @ offsets / 2 + new.log_mass
