"""Coupling and inputs over frequency, from the posterior of an InducedDCM."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from ..._checks import interval_sds, look_up
from ...inputs import parse_connections
from ...models.circuit import Pair
from .equations import COUPLING_KINDS, InducedLayout

if TYPE_CHECKING:
    from .estimator import InducedDCM


@dataclass(frozen=True)
class SpectralEstimate:
    """An estimate at each frequency or pair of frequencies, with its uncertainty.

    Attributes
    ----------
    freqs : ndarray, shape (n_freqs,)
        The frequencies in Hz.
    mean, sd : ndarray
        The posterior mean and standard deviation. The method that returns them gives
        their shape, which the next three share.
    lower, upper : ndarray
        The ends of each entry's credible interval.
    probability : ndarray
        The probability that an entry has the sign of its mean; NaN where it is fixed.
    unit : str
        The unit.

    See Also
    --------
    mne_dcm.InducedDCM.get_coupling : The coupling between frequencies.
    mne_dcm.InducedDCM.get_input_spectrum : The drive to each frequency.
    """

    freqs: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    unit: str


def read_pairs(
    layout: InducedLayout, names: list[str], connections: Any, allow_self: bool = True
) -> list[Pair]:
    """Read connections that the model must have."""
    pairs = parse_connections(connections, names, allow_self=True)
    for source, target in pairs:
        name = f"'{names[source]} -> {names[target]}'"
        if not layout.joins([(source, target)]).any():
            raise ValueError(f"The model has no connection {name}. Name another.")
        if source == target and not allow_self:
            raise ValueError(
                f"{name} holds the source's decay, and cannot be removed. Name "
                "connections between sources."
            )
    return pairs


def coupling_estimate(
    fit: "InducedDCM", source: str, target: str, condition: Any, effect: Any, ci: float
) -> SpectralEstimate:
    """Give one connection's coupling between frequencies, or an effect's part in it."""
    layout, modes = fit._layout, fit.modes_
    loadings = layout.loadings(fit._effects(condition))
    if effect is not None:
        if condition is not None:
            raise ValueError("Give either condition or effect, not both.")
        index = look_up("effect", str(effect), fit._design.effects)
        loadings = layout.couplings[:, 3] == 1 + index
    start, end = (look_up("source", own, fit.source_names_) for own in (source, target))
    chosen = layout.joins([(start, end)])
    rows, targets, sources, _ = layout.couplings[chosen].T
    leaving = modes[:, None, sources % layout.n_modes]
    slopes = leaving * modes[:, targets % layout.n_modes]
    return _estimate(fit, slopes * loadings[chosen], rows, "1/s", ci)


def input_estimate(fit: "InducedDCM", source: str, ci: float) -> SpectralEstimate:
    """Give the drive of each input to each frequency of a source."""
    layout, index = fit._layout, look_up("source", source, fit.source_names_)
    chosen = layout.drives[:, 1] // layout.n_modes == index
    rows, states, inputs = layout.drives[chosen].T
    slopes = fit.modes_[:, states % layout.n_modes] * layout.scales[rows]
    slopes = slopes * (inputs == np.arange(len(layout.onsets))[:, None, None])
    return _estimate(fit, slopes, rows, f"{fit._unit} per s", ci)


def _estimate(
    fit: "InducedDCM", weights: np.ndarray, rows: np.ndarray, unit: str, ci: float
) -> SpectralEstimate:
    """Give the density of the rate times weighted sums of some parameters.

    The data determine such products far better than either factor.
    """
    layout, posterior = fit._layout, fit.posterior_
    theta, used = posterior.mean, [0, *rows]
    weights = layout.rate(theta) * weights
    mean = weights @ theta[rows]
    slopes, cov = np.dstack([mean, weights]), posterior.cov[np.ix_(used, used)]
    sd = np.sqrt(np.maximum(((slopes @ cov) * slopes).sum(axis=-1), 0))
    reach = interval_sds(ci) * sd
    probability = ndtr(abs(mean) / np.where(sd > 0, sd, np.nan))
    return SpectralEstimate(
        fit.freqs_.copy(), mean, sd, mean - reach, mean + reach, probability, unit
    )


def coupling_norms(
    layout: InducedLayout, theta: np.ndarray, effects: np.ndarray
) -> dict[str, np.ndarray]:
    """Give the [source, target] size of the coupling within and across modes."""
    matrix = layout.system(theta, layout.loadings(effects)).matrix
    blocks = matrix.reshape((layout.n_sources, layout.n_modes) * 2) ** 2
    within = np.einsum("tmsm->st", blocks)
    total = blocks.sum(axis=(1, 3)).T
    # The kinds share out the block's norm, so that their sum is that norm.
    norms = np.sqrt(total) + (total == 0)
    between = ~np.eye(layout.n_sources, dtype=bool) / norms
    crossing = np.einsum("tmsn,mn->st", blocks, 1 - np.eye(layout.n_modes))
    return {COUPLING_KINDS[1]: within * between, COUPLING_KINDS[2]: crossing * between}
