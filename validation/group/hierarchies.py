"""Simulated windows and sessions, and designs that have no true effect."""

import mne
import numpy as np
from sklearn.base import clone

from mne_dcm import PEB, CrossSpectralDCM, fit_many, fit_windows
from mne_dcm.simulation import simulate_network

DRIFTING = "tau_e: A"
# The prior medians of what varies in a simulated source; their prior SD is 0.25.
_VARYING = {"tau_e: A": 0.008, "tau_i: A": 0.016, "g1: A": 128.0, "g2: A": 102.4}
# SDs of their logarithms: between subjects, sessions or windows, and of the wandering.
# PEB expects 0.0625.
SPREAD = 0.07
_LAG_ONE = 0.7
WINDOW = 20.0


def _recording(offsets, rng, duration=WINDOW):
    values = np.multiply(list(_VARYING.values()), np.exp(offsets))
    return simulate_network(
        ["A"],
        parameters=dict(zip(_VARYING, values, strict=True)),
        n_epochs=1,
        duration=duration,
        sfreq=125.0,
        random_state=rng,
    )


def _offsets(rng, *shape):
    return rng.standard_normal((*shape, len(_VARYING)))


def wandering(rng, n_windows, n_series=1):
    """Draw (n_windows, n_series) values of unit variance, each like the one before."""
    lags = abs(np.arange(n_windows)[:, None] - np.arange(n_windows))
    root = np.linalg.cholesky(_LAG_ONE**lags)
    return root @ rng.standard_normal((n_windows, n_series))


def drifting_windows(seed, drift, n_windows=12, spread=SPREAD, **options):
    """Fit a source whose log ``DRIFTING`` rises by ``drift`` over the recording.

    Its parameters also wander, and vary from one window to the next. It gives the fits
    and the true slope per second.
    """
    rng = np.random.default_rng(seed)
    parts = None
    while parts is None:
        changes = _offsets(rng, n_windows) + wandering(rng, n_windows, len(_VARYING))
        offsets = SPREAD * _offsets(rng) + spread * changes
        offsets[:, 0] += drift * ((np.arange(n_windows) + 0.5) / n_windows - 0.5)
        try:
            parts = [_recording(row, rng) for row in offsets]
        except ValueError as error:  # A source that is unstable is drawn again.
            if "unstable" not in str(error):
                raise
    raw = mne.io.RawArray(np.hstack([p.get_data()[0] for p in parts]), parts[0].info)
    windows = fit_windows(CrossSpectralDCM(**options), raw, duration=WINDOW)
    return windows, drift / (n_windows * WINDOW)


def slope(windows):
    """Give the row of the summary for the trend in ``DRIFTING``."""
    return PEB(DRIFTING).fit(windows, windows.design()).summary().iloc[-1]


def sessions(seed, n_sessions=4):
    """Give the recordings of one subject, which differ only by chance."""
    rng = np.random.default_rng(seed)
    offsets = SPREAD * (_offsets(rng) + _offsets(rng, n_sessions))
    return [_recording(row, rng) for row in offsets]


def refit(model, recordings, fits):
    """Fit a group again, each subject under the priors that the others give."""
    model = clone(model).set_params(priors=PEB().fit(fits))
    return list(fit_many(model, recordings)[0])


def halves(rng, size):
    """Split subjects or sessions at random, into two parts of one size."""
    return rng.permutation(size) % 2 == 1


def claims(peb):
    """Mark each effect of a covariate that is called present."""
    return (peb.summary().query("covariate != 'mean'")["probability"] > 0.95).tolist()


def random_group_claims(fits, rng, n_designs, parameters=None):
    """Give the :func:`claims` of many random splits of the subjects."""
    designs = ({"group": halves(rng, len(fits))} for _ in range(n_designs))
    return [claim for d in designs for claim in claims(PEB(parameters).fit(fits, d))]


def nested_claims(options, rng, n_designs):
    """Mark the effects that a PEB of PEBs calls present, where none is.

    ``options`` holds, for each subject, PEBs of random designs in the covariate ``x``.
    One is drawn for each, and the subjects are split at random. It gives the marks for
    the mean effect of ``x``, and for the differences between the groups.
    """
    within, between = [], []
    for _ in range(n_designs):
        subjects = [own[rng.integers(len(own))] for own in options]
        group = PEB().fit(subjects, {"group": halves(rng, len(subjects))})
        means = group.summary().query("covariate == 'mean'")
        is_effect = ~means["name"].str.startswith("mean")
        within += (means["probability"][is_effect] > 0.95).tolist()
        between += claims(group)
    return within, between
