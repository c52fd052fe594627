"""The parameters of a cross-spectral model, and the variants of their priors."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...inference import Gaussian, Optimum, SearchResult
from ...models.circuit import Circuit
from ...models.likeness import with_likeness
from ...models.parameters import ParameterTable
from ...models.transfer import transfer_functions
from .background import add_background, is_of_background, without_background
from .features import CrossSpectra
from .model import SteadyState
from .observer import add_dipoles, add_gains
from .power_laws import add_channel_noise, add_innovations, stiffen_noise
from .starts import lone_source

# Whether the noise is plainly 1 / f, and how good the head model is, are discrete
# unknowns with even odds.
PLAIN_NOISE, FREE_NOISE = range(2)
# The lead field's error as a share of its norm, and the variances that scale it: for a
# head model that is usual, exact or poor.
_LEAD_FIELD_ERROR = 0.05
_ERROR_VARIANCES = (1.0, 1e-4, 9.0)
EXACT_HEAD = 1

# The kind of noise, the kind of head, and whether there is a background.
Key = tuple[int, int, bool]


def assemble(
    features: CrossSpectra,
    circuit: Circuit,
    amplitudes: np.ndarray,
    pooled: np.ndarray,
    shares: bool,
    has_background: bool,
) -> tuple[ParameterTable, SteadyState]:
    """Add the drive, the observer, the noise and the background to a circuit.

    ``pooled`` is the data of all conditions, whose channels were divided by
    ``amplitudes``.
    """
    freqs = features.estimate.bands.freqs
    table = ParameterTable(circuit.table)
    innovations = add_innovations(table, features.source_names, freqs)
    gain, n_driven = _typical_gain(circuit, freqs), len(table)
    if features.lead_field is None:
        observer = add_gains(table, circuit, gain, shares=shares)
    else:
        lead_field = features.lead_field.gain
        sizes = np.linalg.norm(lead_field, axis=(0, 2))
        scales = gain * np.linalg.norm(amplitudes) / amplitudes
        lead_field = lead_field / sizes[:, None] * scales[:, None, None]
        geometry = features.lead_field.geometry.mapped(np.diag(scales), 1 / sizes)
        errors = _LEAD_FIELD_ERROR * scales
        observer = add_dipoles(
            table, circuit, lead_field, errors, geometry, shares=shares
        )
    of_sensors = table.rows[n_driven:]
    noise = add_channel_noise(table, features.channel_names, freqs, pooled)
    rest = None
    if features.background is not None and has_background:
        expected = features.background / np.outer(amplitudes, amplitudes)
        rest = add_background(table, circuit, gain**-2, expected, freqs, pooled)
    on_noise = circuit.add_other_effects(table, of_sensors)
    parts = SteadyState(circuit.network, observer, innovations, noise, on_noise, rest)
    return with_likeness(table, circuit.network), parts


def prior_variants(
    table: ParameterTable, priors: Any, has_dipoles: bool, backgrounds: Iterable[bool]
) -> dict[Key, ParameterTable]:
    """Give the parameters for every kind of noise, head and background."""
    heads: list[Any] = [None]
    if has_dipoles:
        heads = [{"lead_field_error": {"variance": v}} for v in _ERROR_VARIANCES]
    tables = {}
    for noise, base in enumerate((stiffen_noise(table), table)):
        for head, changes in enumerate(heads):
            full = base.with_priors(changes).with_priors(priors)
            for is_kept in backgrounds:
                tables[noise, head, is_kept] = (
                    full if is_kept else without_background(full)
                )
    return tables


def with_idle_background(found: SearchResult, table: ParameterTable) -> SearchResult:
    """Give the parameters of a background that was left out their prior in ``table``.

    They were fixed only to save time. As no prediction depends on them, their posterior
    is that prior and the evidence is the same.
    """
    prior = table.prior()
    is_idle = np.array([is_of_background(row) for row in table])

    def completed(density: Gaussian) -> Gaussian:
        mean = np.where(is_idle, prior.mean, density.mean)
        cov = np.where(is_idle[:, None] | is_idle, prior.cov, density.cov)
        return Gaussian(mean, cov, density.names)

    result = found.best.result
    result = replace(result, prior=prior, posterior=completed(result.posterior))
    components = [(w, completed(part)) for w, part in found.optima.components]
    optima = replace(found.optima, components=components)
    return SearchResult(Optimum(result, found.best.choice), optima)


def _typical_gain(circuit: Circuit, freqs: np.ndarray) -> float:
    """Give the gain at which a lone source at its prior has a power of about one."""
    lone = lone_source(circuit.mass)
    gains = abs(transfer_functions(lone, lone.base, freqs))
    return float(np.exp(-np.log(gains).mean()))
