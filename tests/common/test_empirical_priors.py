"""Priors from an earlier fit or a group, in every DCM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm import PEB, PhaseDCM, read_dcm
from mne_dcm.simulation import simulate_oscillators

pytestmark = pytest.mark.filterwarnings("ignore:The spectral modes of priors")


def test_an_earlier_fit_narrows_the_prior_and_predicts_new_data(dcm, tmp_path):
    new = dcm.simulate(sfreq=250.0, random_state=1)
    plain = dcm.make(n_starts=1).fit(new)
    fit = dcm.make(priors=dcm.fit, n_starts=1).fit(new)
    assert fit.priors is dcm.fit
    is_own = np.array([row.describes_recording for row in fit.parameters_])
    ratios = fit.prior_.sd[~is_own] / np.maximum(plain.prior_.sd[~is_own], 1e-300)
    assert ratios.max() <= 1 + 1e-9
    assert ratios[ratios > 0].min() == pytest.approx(0.34, abs=0.1)
    assert fit.free_energy_ > plain.free_energy_

    fit.save(tmp_path / "fit-dcm.h5")
    read = read_dcm(tmp_path / "fit-dcm.h5")
    assert_allclose(read.parameters_.prior().cov, fit.prior_.cov)
    assert read.summary().equals(fit.summary())


def test_the_same_data_are_refused(dcm):
    scaled = dcm.rebuild(1e-6 * dcm.epochs.get_data())
    with pytest.raises(ValueError, match="these same data, which would count twice"):
        dcm.make(priors=dcm.fit).fit(scaled)


@pytest.mark.filterwarnings("ignore:Subjects differ in their spectral modes")
def test_a_member_of_a_group_learns_from_the_others(dcm):
    other = dcm.make(n_starts=1).fit(dcm.simulate(sfreq=250.0, random_state=1))
    group = PEB().fit([dcm.fit, other])
    refit = dcm.make(priors=group, init=dcm.fit).fit(dcm.epochs)
    (origin,) = refit._borrowed.origins
    assert origin.is_same(other.origin())
    before, after = group.posterior_, PEB().fit([refit, other]).posterior_
    assert_allclose(after.sd, before.sd, rtol=0.25)
    assert (abs(after.mean - before.mean) < 0.6 * before.sd).all()


def test_positive_couplings_take_empirical_priors():
    first, second = (
        simulate_oscillators(
            {"A": 6.0, "B": 6.3}, sin={"A -> B": 0.5}, diffusion=0.2, random_state=seed
        )
        for seed in (0, 1)
    )
    model = {"connections": ["A -> B"], "fmin": 4, "fmax": 8, "positive": True}
    fit = PhaseDCM(**model, priors=PhaseDCM(**model).fit(first)).fit(second)
    for density in fit.prior_, fit.posterior_:
        assert abs(density.contrast("sin1: A -> B").mean) == pytest.approx(
            0.5, abs=0.15
        )
