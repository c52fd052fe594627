"""One small case for each estimator, in which only A drives B."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np
import pytest

import mne_dcm
from mne_dcm import simulation

NAMES, LINK = ["A", "B"], "A -> B"
CONDITIONS = ["rest", "task"]


@dataclass(frozen=True)
class Case:
    estimator: type
    simulate: Callable
    connections: str  # The argument that lists them.
    options: Callable  # Other arguments, given the name of the driver.

    @property
    def is_dcm(self):
        return self.estimator is not mne_dcm.PhaseCoupling

    def make(self, source="A", target="B", effect="task", **changes):
        link = f"{source} -> {target}"
        options = {self.connections: [link], **self.options(source)}
        if self.is_dcm and effect:
            options["modulations"] = {effect: [link]}
        return self.estimator(**{**options, **changes})

    @functools.cached_property
    def _epochs(self):
        return self.simulate(sfreq=250.0)

    @property
    def epochs(self):
        return self._epochs.copy()

    @functools.cached_property
    def fit(self):
        return self.make(verbose=False).fit(self.epochs)

    def rebuild(self, data, names=NAMES, types="eeg", dtype=float):
        """Put other signals in the place of the case's own."""
        old = self._epochs
        info = mne.create_info(names, old.info["sfreq"], types)
        return mne.EpochsArray(
            data.astype(dtype), info, old.events, old.tmin, old.event_id
        )

    def assert_same(self, other, sds=0.05, nats=0.1, names=None):
        """Compare a fit with the clean one, parameter by parameter."""
        ours, theirs = self.fit.posterior_, other.posterior_
        if names is None:
            theirs = theirs.marginal(ours.names)
        assert other.free_energy_ == pytest.approx(self.fit.free_energy_, abs=nats)
        rows = self.fit.parameters_.find(source="A", target="B")
        assert len(rows)
        assert (abs(theirs.mean - ours.mean)[rows] <= sds * ours.sd[rows]).all()
        np.testing.assert_allclose(theirs.sd[rows], ours.sd[rows], rtol=sds)


def oscillators(**options):
    return simulation.simulate_oscillators(
        {"A": 6.0, "B": 6.3}, sin={LINK: 0.5}, conditions=CONDITIONS, diffusion=0.2,
        signal_noise=0.1, duration=3.0, tmin=-1.0, **options,
    )  # fmt: skip


CASES = {
    "cross_spectral": Case(
        mne_dcm.CrossSpectralDCM,
        functools.partial(
            simulation.simulate_network,
            NAMES,
            forward={LINK: 120.0},
            conditions=CONDITIONS,
            modulations={"task": {LINK: 0.3}},
            n_epochs=30,
        ),
        "forward",
        lambda driver: {},
    ),
    "evoked": Case(
        mne_dcm.EvokedDCM,
        functools.partial(
            simulation.simulate_evoked,
            NAMES,
            forward={LINK: 50.0},
            conditions=CONDITIONS,
            modulations={"task": {LINK: 0.3}},
            gains={"B": 5.0},
            n_epochs=30,
        ),
        "forward",
        lambda driver: {"inputs": [driver]},
    ),
    "induced": Case(
        mne_dcm.InducedDCM,
        functools.partial(
            simulation.simulate_induced,
            NAMES,
            inputs={"A": [-4.0, 4.0]},
            connections={LINK: 0.9},
            conditions=CONDITIONS,
            modulations={"task": {LINK: 0.3}},
            bands=[(14, 22), (32, 48)],
        ),
        "connections",
        lambda driver: {
            "inputs": [driver],
            "freqs": np.arange(14, 48, 4),
            "n_modes": 2,
        },
    ),
    "phase": Case(
        mne_dcm.PhaseDCM, oscillators, "connections", lambda _: {"fmin": 4, "fmax": 8}
    ),
    "phase_coupling": Case(
        mne_dcm.PhaseCoupling, oscillators, "connections", lambda _: {"bands": (4, 8)}
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(params=[name for name, item in CASES.items() if item.is_dcm])
def dcm(request):
    """The cases that have priors, effects and starts."""
    return CASES[request.param]
