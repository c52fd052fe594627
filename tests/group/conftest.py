import numpy as np
import pytest

from mne_dcm import CrossSpectralDCM
from mne_dcm.estimators.fitted import FittedModel
from mne_dcm.features.base import Signature
from mne_dcm.inference import Gaussian
from mne_dcm.models.parameters import ParameterTable


@pytest.fixture(scope="session")
def make_fit():
    """Build a fitted model from its rows and its posterior."""

    def build(rows, mean, cov, free_energy=0.0, data=1.0):
        fit = FittedModel()
        fit.parameters_ = ParameterTable(rows)
        fit.prior_ = fit.parameters_.prior()
        fit.posterior_ = Gaussian(mean, cov, fit.prior_.names)
        fit.free_energy_, fit.warnings_ = free_energy, []
        fit.source_names_ = sorted(
            {n for r in rows for n in (r.source, r.target)} - {""}
        )
        fit.signature_ = Signature.of({}, {"data": np.array([data])})
        return fit

    return build


@pytest.fixture(scope="session")
def full_fit(network):
    return CrossSpectralDCM(
        backward=["A <-> B"], modulations={"on": ["A <-> B", "A -> A"]}, verbose=False
    ).fit(network)
