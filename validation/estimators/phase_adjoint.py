"""The coupling function of the van der Pol circuit, from the adjoint method."""

import functools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import hilbert

import mne_dcm

N_POINTS = 256
PSI = 2 * np.pi * np.arange(N_POINTS) / N_POINTS
ACCURACY = {"rtol": 1e-8, "atol": 1e-9, "method": "DOP853", "dense_output": True}


@functools.cache
def orbit(growth, bias):
    """Give x and the phase response to x over a cycle from a peak, in units of R C."""

    def flow(_, state):
        x, y = state
        return [y, (growth - x * x) * y - x + bias]

    def peak(_, state):
        return state[1]

    peak.direction = -1
    run = solve_ivp(flow, (0, 50), [2.0, 0.0], events=peak, **ACCURACY)
    start, stop = run.t_events[0][-2:]
    period = stop - start

    def adjoint(time, z):
        x, y = run.sol(start + time % period)
        return [(2 * x * y + 1) * z[1], -z[0] - (growth - x * x) * z[1]]

    times = period * np.arange(N_POINTS) / N_POINTS
    z = solve_ivp(adjoint, (4 * period, 0), [1.0, 1.0], **ACCURACY).sol(times)
    states = run.sol(start + times)
    speed = np.sum(z * flow(0, states), axis=0).mean()
    return states[0], z[0] * 2 * np.pi / period / speed


def _from_zero(values, x, is_filtered):
    """Move the origin from the peak of x to where the measured phase is zero."""
    if is_filtered:
        zero = -np.angle(np.fft.rfft(x)[1])
    else:
        angles = np.unwrap(np.angle(hilbert(x - x.mean())))
        both = np.append(angles - 2 * np.pi, angles), np.append(PSI - 2 * np.pi, PSI)
        zero = np.interp(0, *both)
    return np.interp(PSI + zero, PSI, values, period=2 * np.pi)


def adjoint_function(ratio, is_filtered, coupling=0.01):
    """Give what x1 adds to the frequency of x2 at ``PSI``, in Hz, less its mean."""
    x1, (x2, response) = orbit(1.15, 0.0)[0], orbit(1.2, 0.4)
    push = -1000 * coupling * _from_zero(x1, x1, is_filtered) ** 2
    response, steps = _from_zero(response, x2, is_filtered), np.arange(N_POINTS)
    function = response[(ratio * steps - steps[:, None]) % N_POINTS] @ push / N_POINTS
    return (function - function.mean()) / (2 * np.pi)


def compare(epochs, ratio, is_filtered, coupling=0.01):
    """Give the correlation and size against the adjoint's, and the reverse's size."""
    bands = (
        {"x1": (110 / ratio, 180 / ratio), "x2": (110, 180)} if is_filtered else None
    )
    fit = mne_dcm.PhaseCoupling(bands=bands, ratios={"x2": ratio}).fit(epochs)
    found = fit.coupling_function("x1", "x2", PSI)
    truth = adjoint_function(ratio, is_filtered, coupling)
    reverse = fit.coupling_function("x2", "x1", PSI).std() / found.std()
    return np.corrcoef(found, truth)[0, 1], found.std() / truth.std(), reverse
