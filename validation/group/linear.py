"""Fits of a linear model, for which every group result has a closed form."""

import numpy as np

from mne_dcm.estimators.fitted import FittedModel
from mne_dcm.estimators.origins import Window
from mne_dcm.features.base import Signature
from mne_dcm.inference import Gaussian
from mne_dcm.models.parameters import Parameter, ParameterTable


def linear_table(size):
    return ParameterTable(Parameter(f"p{k}", link="identity") for k in range(size))


def linear_fit(observed, noise, table=None, window=None):
    """Fit parameters that are observed directly, with the covariance ``noise``."""
    fit, observed = FittedModel(), np.asarray(observed, float)
    fit.parameters_ = linear_table(len(observed)) if table is None else table
    fit.prior_ = prior = fit.parameters_.prior()
    total, error = prior.cov + noise, observed - prior.mean
    gain = prior.cov @ np.linalg.inv(total)
    cov = prior.cov - gain @ prior.cov
    fit.posterior_ = Gaussian(prior.mean + gain @ error, cov, prior.names)
    misfit = error @ np.linalg.solve(total, error)
    fit.free_energy_ = -(misfit + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    fit.source_names_, fit.warnings_ = [], []
    fit.signature_ = Signature.of({"features": "linear"}, {"data": observed})
    fit._window = window and Window("recording", *window)
    return fit
