import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from mne_dcm.simulation import simulate_network


def test_spectra_follow_the_reference_transfer_functions(reference):
    case, names = reference("jansen_rit_forward"), ["0", "1", "2"]
    forward, backward, lateral, delays = (
        {(names[s], names[t]): case[kind][t, s] for t, s in np.argwhere(case[kind])}
        for kind in ("forward", "backward", "lateral", "delay")
    )
    parameters = {
        f"{kind}: {name}": case[kind][int(name)]
        for kind in ("tau_e", "tau_i", "h_e", "h_i")
        for name in names
    }
    data = simulate_network(
        names, forward=forward, backward=backward, lateral=lateral, delays=delays,
        parameters=parameters, n_epochs=1, duration=1500.0, white=0.01, pink=0,
        snr=None,
    ).get_data()[0]  # fmt: skip
    freqs, found = signal.csd(data[None], data[:, None], 250.0, nperseg=500)
    kept = np.isin(case["freqs"], freqs) & (case["freqs"] >= 3) & (case["freqs"] < 45)
    transfer = case["transfer_delayed"][kept]
    truth = 0.01 * 1e-6 * transfer @ transfer.conj().mT
    found = found[..., np.isin(freqs, case["freqs"][kept])].transpose(2, 0, 1)
    amplitudes = np.sqrt(np.einsum("fii->fi", truth).real)
    scale = amplitudes[..., None] * amplitudes[:, None]
    assert kept.sum() > 20
    assert_allclose(found / scale, truth / scale, atol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": {"A <-> B": 2000.0}}, "unstable"),
        ({"delays": {"A -> B": 0.01}}, "absent"),
        ({"white": [1, 2, 3]}, "1 or 2 values"),
        ({"parameters": {"tau": 0.01}}, "Did you mean"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_network(["A", "B"], **options)


def test_one_condition_needs_no_list():
    epochs = simulate_network(["A"], conditions="rest", n_epochs=2)
    assert list(epochs.event_id) == ["rest"]
