import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import i0, i1

from mne_dcm.estimators.phase.kernels import van_der_pol
from mne_dcm.simulation import simulate_oscillators, simulate_van_der_pol

PAIR = {"A": 6.0, "B": 6.0}


def test_the_reference_paths_are_reproduced(reference):
    clean = reference("phase_three_sources")["noise_free"][10:]
    epochs = simulate_oscillators(
        dict.fromkeys("ABC", 6),
        sin={"A -> B": 0.3, "A -> C": 0.2},
        cos={"A -> B": 0.15, "A -> C": 0.25},
        modulations={
            "memory": {
                "sin": {"A -> B": 0.25, "A -> C": 0.3},
                "cos": {"A -> B": 0.1, "A -> C": -0.1},
            }
        },
        n_epochs=10,
        duration=1,
        initial_phases=clean[..., 0],
        output="phase",
    )
    np.testing.assert_allclose(epochs["memory"].get_data(), clean, atol=1e-3)


def test_noise_has_the_stated_strength_and_the_stationary_density():
    phases = simulate_oscillators(
        {"A": 3, "B": 6},
        ratios={"B": 2},
        sin={"A -> B": 0.5},
        diffusion={"A": 0.25, "B": 0.5},
        n_epochs=1,
        duration=2000,
        sfreq=20,
        output="phase",
    ).get_data()[0]
    assert np.diff(phases[0]).var() * 20 / 2 == pytest.approx(0.25, rel=0.03)
    kappa = np.pi / (4 * 0.25 + 0.5)
    locking = np.exp(1j * (2 * phases[0] - phases[1])).mean()
    assert locking == pytest.approx(i1(kappa) / i0(kappa), abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sin": {"A -> C": 1}}, "Unknown source"),
        ({"sin": ["A -> B"]}, "must be a dict"),
        ({"diffusion": {"a": 1}}, "Did you mean 'A'"),
        ({"ratios": {"C": 2}}, "Unknown oscillator"),
        ({"modulations": {"task": {"A -> B": 1}}}, "by kind"),
        ({"initial_phases": [0, 1, 2]}, "shape"),
        ({"sfreq": 10}, "Nyquist"),
        ({"signal_noise": 1, "output": "phase"}, "phase_noise"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulate_oscillators(PAIR, **options)


@pytest.mark.parametrize("kernel", [van_der_pol, van_der_pol.py_func])
def test_the_circuit_follows_equations_15_to_18(kernel):
    r1, r2, r_coupling, c1, c2 = 1e5, 1e3, 1e6, 2e-8, 1e-8

    def flow(_, state):
        x1, y1, x2, y2 = state
        return [
            y1 / (r1 * c1),
            (10 * 0.115 - x1**2) * y1 / (100 * r2 * c1) - x1 / (r1 * c1),
            y2 / (r1 * c2) - x1**2 / (10 * r_coupling * c2),
            (10 * 0.12 - x2**2) * y2 / (100 * r2 * c2) + (0.4 - x2) / (r1 * c2),
        ]

    start, out = np.array([1.0, -1.0, 2.0, 0.5]), np.empty((10, 4))
    exact = solve_ivp(
        flow, (0, 0.01), start, t_eval=np.arange(10) / 1e3, rtol=1e-9, atol=1e-9
    )
    constants = np.array([500.0, 1000.0]), np.array([1.15, 1.2]), 0.01, 0.4
    kernel(start, np.zeros((10, 20, 4)), *constants, 5e-5, out)
    np.testing.assert_allclose(out, exact.y.T, atol=1e-4)


def test_a_diverging_circuit_is_an_error():
    with pytest.raises(ValueError, match="diverges"):
        simulate_van_der_pol(noise=1e5, duration=0.1)
