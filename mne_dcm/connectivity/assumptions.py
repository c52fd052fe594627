"""Whether surrogates with random phases are like the signals that they stand for.

They are Gaussian, stationary and perhaps periodic. A measure's null distribution
depends on all three, so a signal that is not can seem coupled to anything.

Each signal is therefore compared, in each band, with 32 of its surrogates. The traits
are its skew, the weight of its tails and its roughness. A signal is named if a trait
differs by more than chance and by more than a negligible amount.

Fourier surrogates spread the jump between the two ends of a stretch, and in one long
stretch that can be enough to name a Gaussian signal. The check does not see variance
that rises a little at the same time in all signals, as it does after an event.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import stdtrit

from .recording import Scramble

# Gives (n_epochs, n_signals, n_times) in one band: the data for None, or a surrogate.
View = Callable[[Scramble | None], np.ndarray]

_N_DRAWS = 32
_LEVEL = 0.02  # The chance that any of a set of Gaussian signals is named.
# Smaller differences in the traits are harmless, however surely long signals show them.
_NEGLIGIBLE = np.array([0.05, 0.01, 0.02])[:, None]
_N_NAMED = 4


def shape_traits(signals: np.ndarray) -> np.ndarray:
    """Give each signal's skew, the weight of its tails and its roughness, (3, n).

    Low moments stand for the first two, as they are nearly normal even in few samples.
    The last two are logs of ratios. All are means over the epochs.
    """
    values = signals.real - signals.real.mean(axis=2, keepdims=True)
    tiny, sizes = np.finfo(float).tiny, abs(values)
    power = np.maximum(np.vecdot(values, values), tiny)
    steps = np.diff(values)
    skew = np.vecdot(values, sizes) / power
    tails = np.sqrt(power * values.shape[2]) / np.maximum(sizes.sum(axis=2), tiny**0.5)
    roughness = np.maximum(np.vecdot(steps, steps), tiny) / power
    return np.mean([skew, np.log(tails), np.log(roughness)], axis=1)


def unlike_surrogates(
    views: Sequence[View], scramble: Callable[[int], Scramble], seed: int
) -> np.ndarray:
    """Mark the signals that have, in any view, a trait that their surrogates lack."""
    seeds = np.random.default_rng([seed, 1]).integers(2**63, size=_N_DRAWS).tolist()
    observed = np.array([shape_traits(view(None)) for view in views])
    null = np.array(
        [[shape_traits(view(scramble(s))) for view in views] for s in seeds]
    )
    limit = -stdtrit(_N_DRAWS - 1, _LEVEL / (2 * observed.size))
    chance = limit * null.std(axis=0, ddof=1) * np.sqrt(1 + 1 / _N_DRAWS)
    gaps = abs(observed - null.mean(axis=0))
    return (gaps > np.maximum(chance, _NEGLIGIBLE)).any(axis=(0, 1))


def unlike_warnings(method: str, names: Sequence[str]) -> list[str]:
    """Say what it means that these signals are unlike their surrogates."""
    if not names:
        return []
    listed = ", ".join(map(repr, names[:_N_NAMED]))
    listed += f" and {len(names) - _N_NAMED} more" * (len(names) > _N_NAMED)
    kind = "stationary and Gaussian"
    kind = kind if method == "phase" else "stationary, Gaussian and periodic"
    advice = "Use method='auto', which keeps each signal's shape."
    if method == "common-phase":
        advice = "A small one need not mean nonlinear coupling. Reject artefacts, or "
        advice += "try longer epochs or a narrower band."
    return [
        f"method={method!r} takes signals for {kind}, which does not hold for "
        f"{listed}, so p-values of their pairs may be too small. {advice}"
    ]
