"""Spectra of innovations and of channel noise: sums of white and pink terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._compile import SAFE_FASTMATH, kernel
from ..._saveable import saveable
from ...models.parameters import Parameter, ParameterTable
from .coherence import auto_spectra

REFERENCE_FREQUENCY = 10.0  # Hz; a pink term's level is its power here.
LEVEL, _EXPONENT = 0, 1  # Rows of PowerLaws.shapes.
_N_RIPPLES = 8

# A matrix entry, a base value, and the (row, shape) of each parameter that acts on it.
Term = tuple[int, int, float, list[tuple[int, int]]]


@saveable
@dataclass(frozen=True)
class PowerLaws:
    """Terms whose logarithm is linear in the parameters.

    Term ``t`` adds to entry ``entries[t]`` of a matrix. It is ``base[t]`` times
    ``exp(theta[row] * shapes[shape])`` for every ``(t, row, shape)`` in ``links``.
    """

    entries: np.ndarray
    base: np.ndarray
    links: np.ndarray
    band: tuple[float, float]

    def shapes(self, freqs: np.ndarray) -> np.ndarray:
        """Give the level, exponent, roll-off and ripple shapes, (n_shapes, n_freqs)."""
        fmin, fmax = self.band
        # Past the fitted band nothing says how roll-off and ripples go on.
        held = np.minimum(freqs, 1.05 * fmax)
        angles = np.pi * (np.maximum(held, fmin) - fmin) / (fmax - fmin)
        ripples = np.cos(np.arange(1, _N_RIPPLES + 1)[:, None] * angles)
        roll_off = (REFERENCE_FREQUENCY - held) / fmax
        return np.vstack(
            [np.ones(len(freqs)), -log_frequencies(freqs), roll_off, ripples]
        )

    def evaluate(self, theta: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Give the terms, (n_terms, n_freqs)."""
        return _evaluate(self.base, self.links, theta, shapes)


@kernel(fastmath=SAFE_FASTMATH)
def _evaluate(
    base: np.ndarray, links: np.ndarray, theta: np.ndarray, shapes: np.ndarray
) -> np.ndarray:
    n_freqs = shapes.shape[1]
    terms = np.zeros((len(base), n_freqs))
    for link in range(len(links)):
        t, weight, shape = links[link, 0], theta[links[link, 1]], links[link, 2]
        for f in range(n_freqs):
            terms[t, f] += weight * shapes[shape, f]
    for t in range(len(base)):
        # White terms are level, and the exponential is the dearest part.
        exponent, value = np.nan, np.nan
        for f in range(n_freqs):
            if terms[t, f] != exponent:
                exponent, value = terms[t, f], base[t] * np.exp(terms[t, f])
            terms[t, f] = value
    return terms


def log_frequencies(freqs: np.ndarray) -> np.ndarray:
    """Give ``log(f / 10 Hz)``, held level under 0.5 Hz, where pink would diverge."""
    return np.log(np.maximum(freqs, 0.5) / REFERENCE_FREQUENCY)


def smooth_floor(power: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Give the smooth curves that run under the peaks of ``power``, (n_bands, n)."""
    basis, clipped = shapes[:3].T, np.log(power)
    projector = basis @ np.linalg.pinv(basis)
    for _ in range(4):
        clipped = np.minimum(clipped, projector @ clipped + 0.1)
    return np.exp(projector @ clipped)


def collect_terms(terms: list[Term], freqs: np.ndarray) -> PowerLaws:
    """Gather terms that are fitted at ``freqs``."""
    return PowerLaws(
        np.array([term[:2] for term in terms]),
        np.array([term[2] for term in terms], dtype=float),
        np.array([(t, *link) for t, term in enumerate(terms) for link in term[3]]),
        (float(freqs[0]), float(freqs[-1])),
    )


def _add_noise_shape(table: ParameterTable) -> None:
    """Let pink noise follow real spectra's background, which is far from ``1 / f``.

    Without this a source spends its dynamics on the background and misses its rhythm.
    """
    rows = [
        Parameter("noise_exponent", link="identity", mean=1.0, variance=2.0),
        Parameter("noise_roll_off", link="identity", variance=25.0),
        *(
            Parameter("noise_ripple", order=order, link="identity", variance=1 / 8)
            for order in range(1, _N_RIPPLES + 1)
        ),
    ]
    for row in rows:
        table.add(row)


def pink_links(table: ParameterTable) -> list[tuple[int, int]]:
    """Give the (row, shape) of each parameter that shapes pink noise."""
    first = table.names.index("noise_exponent")
    return [(first + step, _EXPONENT + step) for step in range(2 + _N_RIPPLES)]


def stiffen_noise(table: ParameterTable) -> ParameterTable:
    """Hold pink noise close to ``1 / f``."""
    variances = {
        "noise_exponent": 1 / 4,
        "noise_roll_off": 1 / 64,
        "noise_ripple": 1 / 4096,
        "background_ripple": 1 / 4096,
    }
    variances = {k: v for k, v in variances.items() if len(table.find(kind=k))}
    return table.with_priors({kind: {"variance": v} for kind, v in variances.items()})


def add_innovations(
    table: ParameterTable, names: Sequence[str], freqs: np.ndarray
) -> PowerLaws:
    """Drive each source with its own white and pink noise: two terms each, in turn.

    The overall level is one, as the gains would absorb any other.
    """
    share = Parameter("pink_share", scale=0.5, variance=4.0)
    exponent = Parameter(
        "innovation_exponent", link="identity", mean=1.0, variance=1 / 4
    )
    pink = [(table.add(share), LEVEL), (table.add(exponent), _EXPONENT)]
    terms: list[Term] = []
    for i, name in enumerate(names):
        level, own_pink = (
            (table.add(Parameter(kind, name, variance=1 / 2)), LEVEL)
            for kind in ("innovation", "innovation_pink")
        )
        terms += [(i, i, 1.0, [level]), (i, i, share.scale, [level, own_pink, *pink])]
    return collect_terms(terms, freqs)


def add_own_shape(table: ParameterTable, name: str) -> list[tuple[int, int]]:
    """Let the pink noise of one source depart from the shape that all share."""
    rows = {
        _EXPONENT: Parameter(
            "background_exponent", name, link="identity", variance=1 / 4
        )
    }
    for order in range(1, _N_RIPPLES + 1):
        rows[_EXPONENT + 1 + order] = Parameter(
            "background_ripple", name, order=order, link="identity", variance=1 / 16
        )
    return [(table.add(row), shape) for shape, row in rows.items()]


def add_channel_noise(
    table: ParameterTable, names: Sequence[str], freqs: np.ndarray, spectra: np.ndarray
) -> PowerLaws:
    """Add each channel's white noise, then its pink noise, then noise common to all.

    Noise cannot exceed the observed ``spectra``, (n_freqs, n_channels, n_channels), so
    its levels are relative to their floor.
    """
    power = auto_spectra(spectra)
    floors = {
        "white": power.min(axis=0),
        "pink": (power * freqs[:, None] / REFERENCE_FREQUENCY).min(axis=0),
    }
    _add_noise_shape(table)
    shapes = {"white": [], "pink": pink_links(table)}
    terms: list[Term] = []
    for color, floor in floors.items():
        for i, name in enumerate(names):
            row = Parameter(f"noise_{color}", name, scale=0.3, variance=9.0)
            links = [(table.add(row), LEVEL), *shapes[color]]
            terms.append((i, i, row.scale * floor[i], links))
    if len(names) == 1:
        return collect_terms(terms, freqs)

    # Common noise has no lag, so it follows the signs of the data's real coherency.
    coherency = spectra.real / np.sqrt(power[:, :, None] * power[:, None])
    signs = np.where(np.linalg.eigh(coherency.mean(axis=0))[1][:, -1] < 0, -1.0, 1.0)
    gains = [
        (table.add(Parameter("common_gain", name, variance=1 / 2)), LEVEL)
        for name in names
    ]
    for color, floor in floors.items():
        row = Parameter(f"common_{color}", scale=0.02, variance=4.0)
        level, amplitudes = (table.add(row), LEVEL), signs * np.sqrt(row.scale * floor)
        for i, j in np.ndindex(len(names), len(names)):
            links = [level, gains[i], gains[j], *shapes[color]]
            terms.append((i, j, amplitudes[i] * amplitudes[j], links))
    return collect_terms(terms, freqs)
