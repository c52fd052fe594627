"""What earlier data said of some parameters, joined with a model's own priors.

The earlier density is divided by the prior that it began with, and the quotient
multiplies the new model's prior. Whatever that prior fixes, ties or mirrors stays so.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..inference import Gaussian
from ..inference.reduction import invert
from .parameters import Parameter, ParameterTable

_NARROWEST = 1e-9


def whitener(prior: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """Give a root of a covariance that may be singular, and its left inverse."""
    root, sd = prior.root(), np.where(prior.sd > 0, prior.sd, 1.0)
    return root, np.linalg.pinv(root / sd[:, None]) / sd


def transformed(density: Gaussian, matrix: np.ndarray, origin: np.ndarray) -> Gaussian:
    """Give the density of ``matrix @ (theta - origin)``."""
    return Gaussian(matrix @ (density.mean - origin), matrix @ density.cov @ matrix.T)


def is_same_quantity(one: Parameter, other: Parameter) -> bool:
    """Say whether two rows of one name can take one another's values."""
    is_alike = (one.link, one.unit) == (other.link, other.unit)
    return is_alike and bool(one.scale and other.scale)


@dataclass(frozen=True)
class Expectation:
    """The ``density`` of a new recording's parameters, given other recordings.

    ``table`` describes them, and ``base`` is their prior before any data. The rows that
    the user's ``overrides`` name take those instead.
    """

    table: ParameterTable
    base: Gaussian
    density: Gaussian
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def _shared(self, table: ParameterTable) -> list[tuple[int, int]]:
        """Pair the table's rows with ours, where both estimate a neural quantity."""
        places = {name: index for index, name in enumerate(self.table.names)}
        named = {
            tied
            for index, _ in table.assigned(self.overrides)
            for tied in table.tied_to(index)
        }
        pairs = [
            (index, places[row.name])
            for index, row in enumerate(table)
            if row.name in places and index not in named
            if row.variance and not row.describes_recording
        ]
        return [
            (index, place)
            for index, place in pairs
            if self.table[place].variance
            and is_same_quantity(table[index], self.table[place])
        ]

    def apply(self, table: ParameterTable) -> ParameterTable:
        """Give a table its empirical prior, which is nowhere wider than its own."""
        own = table.with_priors(self.overrides)
        if not (pairs := self._shared(own)):
            raise ValueError(
                "priors has no free neural parameter in common with this model: it has "
                f"{self.table.names[:3]} and so on. Give a fit, or a PEB of fits, of "
                "the same kind of model with the same names of sources."
            )
        rows, places = (list(side) for side in zip(*pairs, strict=True))
        names = [self.base.names[place] for place in places]
        base, density = self.base.marginal(names), self.density.marginal(names)
        whiten = whitener(base)[1]
        seen = transformed(density, whiten, base.mean)
        widths, axes = np.linalg.eigh(seen.cov)
        widths = np.clip(widths, _NARROWEST, 1.0)
        gains, pulls = 1 / widths - 1, axes.T @ seen.mean / widths

        # Only rows that are linked to the shared ones are touched, so that the others
        # keep their priors to the last bit.
        prior = own.prior()
        block = np.flatnonzero(prior.cov[rows].any(axis=0))
        root = prior.marginal([prior.names[index] for index in block]).root()
        converted = [self.table[place].like(own[index]) for index, place in pairs]
        ratios = [
            1.0 if own[index].link == "log" else own[index].scale / row.scale
            for index, row in zip(rows, converted, strict=True)
        ]
        onto_axes = axes.T @ whiten
        slopes = onto_axes * ratios @ root[np.searchsorted(block, rows)]
        offsets = onto_axes @ ([row.mean for row in converted] - base.mean)
        cov = invert(np.eye(root.shape[1]) + slopes.T * gains @ slopes)[0]
        prior.mean[block] += root @ cov @ slopes.T @ (pulls - gains * offsets)
        prior.cov[np.ix_(block, block)] = root @ cov @ root.T
        return own.under(Gaussian(prior.mean, prior.cov, prior.names), own)
