"""The potential down which the phase difference of two oscillators slides.

This is figure 4 of Penny et al. (2009). For the two sines a and b, it is
``-a cos(psi) - (b / 2) cos(2 psi)``. The paper's equation 33 lacks the half.
"""

from collections.abc import Sequence

import numpy as np

from ...models.circuit import Pair
from .network import PhaseNetwork, harmonics


def pair_potential(
    network: PhaseNetwork, pair: Pair, psi: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Give V in Hz rad, and the rate of ``psi``, which is -dV/dpsi, in Hz.

    ``psi`` is the first phase less the second. V has no constant term.
    """
    detuning = network.freqs[pair[0]] - network.freqs[pair[1]]
    series = np.zeros(network.coefficients.shape[1:])
    for (source, target), own in zip(
        network.edges[:, :2].tolist(), network.coefficients, strict=True
    ):
        if target in pair and source not in pair:
            raise ValueError(
                f"{names[source]!r} drives {names[target]!r} too, so the difference of "
                f"{names[pair[0]]!r} and {names[pair[1]]!r} has no potential of its "
                "own. Use fixed_points() or plot_portrait()."
            )
        if target in pair:
            # The connection onto the first oscillator is a function of -psi.
            series += own * ([-1, -1] if target == pair[1] else [-1, 1])
    orders = np.arange(1, len(series) + 1)[:, None]
    integral = series[:, ::-1] * [-1, 1] / orders
    potential, rate = np.einsum(
        "...mk,smk->s...", harmonics(psi, len(series)), [integral, series]
    )
    return potential - detuning * psi, rate + detuning
