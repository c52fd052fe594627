"""Checks of a fitted network against the data and against simulations."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..._checks import check_integer
from ...inference import Gaussian
from ...models.circuit import Pair
from ...models.parameters import ParameterTable
from .features import Phases
from .network import KINDS, TWO_PI, PhaseNetwork, differences, make_edges, spell, wrap
from .observers import draw_noise, observe
from .steps import Steps

if TYPE_CHECKING:
    from .coupling import PhaseCoupling

_SIMULATED_CYCLES = 10_000  # Which leave a histogram smooth.
_MAX_REPEATS = 50
_N_FIT_BINS = 16
_CHANCE = 0.01  # The tail probability of coefficients that are all zero.
_NOTABLE_NOISE = 0.02  # In radians.
_FAR_FROM_RATIO = 0.45  # A detuning, over the mean of the two multiplied frequencies.


def histograms(
    phases: Phases,
    network: PhaseNetwork,
    noise: np.ndarray,
    densities: np.ndarray | None,
    edges: np.ndarray,
    n_bins: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the bins' centres, and each edge's observed and simulated density.

    A network that was corrected for its filter has ``densities`` of noise, and is seen
    through that filter again.
    """
    n_bins = check_integer("n_bins", n_bins, 2)

    def count(runs: Iterable[np.ndarray]) -> np.ndarray:
        counts = np.zeros((len(edges), n_bins))
        for run in runs:
            for own, edge in zip(counts, edges, strict=True):
                psi = wrap(differences(run.swapaxes(1, 2), edge[None]))
                own += np.histogram(psi, n_bins, (-np.pi, np.pi))[0]
        return counts / counts.sum(axis=1, keepdims=True) * n_bins / TWO_PI

    runs = [phases.data[..., start:stop] for start, stop in phases.spans]
    seconds = sum(run[:, 0].size for run in runs) / phases.sfreq
    n_cycles = seconds * abs(phases.freqs).min()
    n_repeats = min(int(np.ceil(_SIMULATED_CYCLES / n_cycles)), _MAX_REPEATS)

    def simulate(run: np.ndarray) -> np.ndarray:
        # From the data's own first phases: short epochs never forget them.
        paths = network.simulate(run[..., 0], run.shape[-1], phases.sfreq, noise, rng)
        if densities is None or phases.observers is None:
            return paths
        draws = draw_noise(paths.shape, rng)
        return observe(
            paths, phases.observers, phases.sfreq, phases.freqs, densities, draws
        )

    centres = TWO_PI * (np.arange(n_bins) + 0.5) / n_bins - np.pi
    return centres, count(runs), count(map(simulate, runs * n_repeats))


def frequency_panels(
    fit: "PhaseCoupling", pairs: list[Pair]
) -> dict[tuple[str, str], pd.DataFrame]:
    """Bin each connection's target by its largest term; the key spells out both."""
    path, panels, network = fit._path(), {}, fit._network()
    sizes = np.sum(network.coefficients**2, axis=(1, 2))
    for pair in pairs:
        edges = make_edges([pair], fit._ratios)
        is_own = (network.edges[:, :2] == pair).all(axis=1)
        if is_own.any():
            edges = network.edges[[np.argmax(sizes * is_own)]]
        steps = fit._request.steps(fit._phases, pair[1])
        argument = spell([fit.source_names_[index] for index in pair], *edges[0, 2:])
        panels[fit._label(pair), argument] = _binned_frequencies(
            fit._phases, path, edges, steps
        )
    return panels


def _binned_frequencies(
    phases: Phases, path: np.ndarray, edges: np.ndarray, steps: Steps
) -> pd.DataFrame:
    """Give the target's observed and fitted frequency by ``psi``, for one edge."""
    target = edges[0, 1]
    samples = [np.round(own).astype(int) for own in steps.grids]
    first = np.concatenate([own[:-1] for own in samples])
    last = np.concatenate([own[1:] for own in samples])
    psi = wrap(differences(phases.data[..., first].swapaxes(1, 2), edges)).ravel()
    start, scale = phases.data[:, target, first], TWO_PI * (last - first)
    observed, fitted = (
        np.ravel((ends[:, target, last] - start) / scale * phases.sfreq)
        for ends in (phases.data, path)
    )
    table = pd.DataFrame({"psi": psi, "observed": observed, "fitted": fitted})
    bins = table.groupby(np.floor(psi / TWO_PI * _N_FIT_BINS))
    return bins.mean().assign(error=bins["observed"].sem())[bins.size() > 2]


def observation_warnings(phases: Phases, phase_noise: np.ndarray) -> list[str]:
    """Say if given phases lack the white noise that the paper's model assumes."""
    if phases.method != "given" or phases.jitter[phase_noise > _NOTABLE_NOISE].all():
        return []
    return [
        "noise='observation' takes the errors of the samples to be independent, but "
        "these phases are smooth or diffuse, so the evidence is overstated. Use "
        "noise='dynamic'."
    ]


def chance_warnings(table: ParameterTable, posterior: Gaussian) -> list[str]:
    """Say if the coefficients are as near zero as chance would leave them."""
    rows = [row for row in table if row.kind in KINDS]
    free = posterior.marginal([row.name for row in rows if row.variance])
    # A coefficient that is fixed at a value explains what the free ones cannot.
    if not len(free) or any(row.mean and not row.variance for row in rows):
        return []
    if chdtrc(len(free), free.mean @ np.linalg.solve(free.cov, free.mean)) < _CHANCE:
        return []
    return [
        "This is a poor fit: the connections explain the phases no better than "
        "chance. Compare it with a model that has none, or others."
    ]


def ratio_warnings(phases: Phases, edges: np.ndarray) -> list[str]:
    """Name the first pair whose frequencies are far from their ratio."""
    names, freqs = phases.source_names, phases.freqs
    multiplied = abs(edges[:, 2:] * freqs[edges[:, :2]])
    is_far = np.ptp(multiplied, axis=1) > _FAR_FROM_RATIO * multiplied.mean(axis=1)
    return [
        f"{names[a]!r} turns at {freqs[a]:.3g} Hz and "
        f"{names[b]!r} at {freqs[b]:.3g} Hz, far from the ratio "
        f"{q}:{p} at which their coupling is sought. Set ratios, or form='general'."
        for a, b, p, q in edges[is_far][:1]
    ]
