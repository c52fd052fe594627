import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from mne_dcm import Constant, NeuralMass, Synapse
from mne_dcm.simulation import simulate_evoked

PAIR = {"sources": ["A", "B"], "forward": ["A -> B"], "n_epochs": 1, "snr": None}


def test_one_synapse_convolves_the_drive():
    mass = NeuralMass(
        name="synapse",
        constants={"tau": Constant(0.01, unit="s")},
        synapses={"only": Synapse("cells", "tau")},
        local=(),
        input="only",
        output={"cells": 1.0},
        self_effect="tau",
    )
    epochs = simulate_evoked(
        ["A"], model=mass, inputs={"A": 50}, gains={"A": -2}, n_epochs=1, snr=None
    )

    def response(age, time):
        drive = 50 * np.exp(-(((time - age - 0.06) / 0.016) ** 2) / 2)
        return age / 0.01 * np.exp(-age / 0.01) * drive

    expected = [integrate.quad(response, 0, 0.5, (t,))[0] for t in epochs.times]
    assert_allclose(epochs.get_data()[0, 0], -2e-3 * np.array(expected), atol=1e-8)


def test_a_delay_shifts_the_target_and_an_effect_scales_it():
    weak = {**PAIR, "inputs": {"A": 0.01}, "sfreq": 1000}
    epochs = simulate_evoked(
        **weak, delays={"A -> B": 0.01}, modulations={"odd": {"A -> B": 0.5}}
    )
    early, odd = epochs["baseline"].get_data()[0], epochs["odd"].get_data()[0]
    late = simulate_evoked(**weak, delays={"A -> B": 0.027}).get_data()[0]
    assert_array_equal(odd[0], early[0])
    assert_allclose(odd[1], np.exp(0.5) * early[1], atol=1e-4 * early[1].max())
    assert_allclose(late[1, 17:], early[1, :-17], atol=1e-5 * early[1].max())


def test_noise_has_the_size_and_memory_asked_for():
    options = {**PAIR, "inputs": ["B"], "n_epochs": 300}
    clean = simulate_evoked(**options).get_data()
    options |= {"snr": 2.0, "noise_tau": 0.02}
    noisy = simulate_evoked(**options).get_data()
    noise = (noisy - clean) / (clean[:, 1].std() / 2)
    assert not clean[:, 0].any()
    assert_allclose(noise.std(axis=(0, 2)), 1, atol=0.03)
    assert noise[..., 0].std() == pytest.approx(1, abs=0.1)
    assert np.mean(noise[..., 5:] * noise[..., :-5]) == pytest.approx(
        1 / np.e, abs=0.03
    )
    assert_array_equal(simulate_evoked(**options).get_data(), noisy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": {"a": 2}}, "Did you mean 'A'"),
        ({"inputs": ["b"]}, "Did you mean 'B'"),
        ({"onset": 60}, "in seconds"),
        ({"width": 16}, "in seconds"),
        ({"tmax": -0.2}, "tmax must be above"),
        ({"snr": 0}, "snr must be above 0"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_evoked(**{**PAIR, **options})
