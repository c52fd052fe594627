"""Fits of induced responses, rotated so that their spectral modes correspond.

Each fit finds its modes in its own data, with arbitrary signs and often in another
order or mixture. Rotating the modes by an orthogonal ``R`` and the coupling to
``R.T @ A @ R`` leaves the model as it was, so nothing is lost and nothing is refitted.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orthogonal_procrustes

from ..._saveable import saveable
from ...inference import Gaussian
from ...models.parameters import ParameterTable
from ..fitted import Estimate

# Cosines between a subject's mode and the group's: under the first the mode is left
# out, and under the second there is a warning.
_LEAST_AGREEMENT, _FULL_AGREEMENT = 0.8, 0.99
_REMEDY = "Give every subject the same modes, as InducedDCM(modes=...) does."


@saveable
@dataclass(frozen=True)
class SpectralBasis:
    """The modes, (n_freqs, n_modes), of induced responses, and each one's share."""

    freqs: np.ndarray
    modes: np.ndarray
    shares: np.ndarray

    def _is_common_to(self, bases: Sequence["SpectralBasis"]) -> bool:
        for basis in bases:
            if basis.modes.shape != self.modes.shape or not np.allclose(
                basis.freqs, self.freqs
            ):
                raise ValueError(
                    "The fits differ in their frequencies or their number of modes, "
                    f"so their parameters do not correspond. {_REMEDY}"
                )
        return all(np.allclose(basis.modes, self.modes, atol=1e-6) for basis in bases)

    def shared(self, bases: Sequence["SpectralBasis"]) -> tuple[dict[str, Any], bool]:
        """Give the arguments that fix the pooled modes, and whether those are new."""
        is_new = not self._is_common_to(bases)
        return {"modes": _pooled_modes(bases) if is_new else self.modes}, is_new

    def align(
        self, estimates: Sequence[Estimate]
    ) -> tuple[Sequence[Estimate], np.ndarray, list[str]]:
        """Give the rotated estimates, their common modes, and the warnings due."""
        bases = [estimate.basis for estimate in estimates]
        if self._is_common_to(bases):
            return estimates, self.modes, []
        common = _pooled_modes(bases)
        rotated = [_rotate(estimate, common) for estimate in estimates]
        cosines = np.min([(e.basis.modes * common).sum(axis=0) for e in rotated], 0)
        is_shared, notes = cosines >= _LEAST_AGREEMENT, []
        found = (
            "Subjects differ in their spectral modes: the least cosines with the "
            f"group's are {', '.join(f'{cosine:.2f}' for cosine in cosines)}."
        )
        if not is_shared[0]:
            raise ValueError(f"{found} The parameters do not correspond. {_REMEDY}")
        if cosines.min() < _FULL_AGREEMENT:
            risk = "A difference in spectra can pass for one in coupling"
            if not is_shared.all():
                risk += f", and modes under {_LEAST_AGREEMENT} are left out"
            notes.append(f"{found} {risk}. {_REMEDY}")
        return [_restrict(estimate, is_shared) for estimate in rotated], common, notes

    def adopt(self, estimate: Estimate) -> tuple[Estimate, list[str]]:
        """Turn an earlier fit's estimate towards these modes, as a prior for them."""
        if not isinstance(estimate.basis, SpectralBasis):
            return estimate, []
        if self._is_common_to([estimate.basis]):
            return estimate, []
        rotated = _rotate(estimate, self.modes)
        cosines = (rotated.basis.modes * self.modes).sum(axis=0)
        message = (
            "The spectral modes of priors differ from those of these data: their "
            f"cosines are {', '.join(f'{cosine:.2f}' for cosine in cosines)}. A mode "
            f"under {_LEAST_AGREEMENT} keeps its default priors. Give the model the "
            "same modes, as InducedDCM(modes=fit.modes_) does."
        )
        notes = [message] if cosines.min() < _FULL_AGREEMENT else []
        return _restrict(rotated, cosines >= _LEAST_AGREEMENT), notes


def _restrict(estimate: Estimate, is_shared: np.ndarray) -> Estimate:
    """Integrate out the parameters of the modes that are not shared."""
    rows, prior, posterior, basis = estimate
    modes = {i: m for block in _blocks(rows) for i, m in block.items()}
    table = ParameterTable(
        row for i, row in enumerate(rows) if is_shared[list(modes.get(i, ()))].all()
    )
    names = table.names
    return Estimate(table, prior.marginal(names), posterior.marginal(names), basis)


def _pooled_modes(bases: Sequence[SpectralBasis]) -> np.ndarray:
    """Give the modes of all subjects' power, each with its largest entry positive."""
    weighted = np.hstack([basis.modes * np.sqrt(basis.shares) for basis in bases])
    modes = np.linalg.svd(weighted, full_matrices=False)[0][:, : len(bases[0].shares)]
    return modes * np.sign(modes[abs(modes).argmax(axis=0), range(modes.shape[1])])


def _blocks(table: ParameterTable) -> list[dict[int, tuple[int, ...]]]:
    """Group the rows that mix when modes do; an input has one mode, a coupling two."""
    blocks: dict[tuple[object, ...], dict[int, tuple[int, ...]]] = {}
    for index, row in enumerate(table):
        if found := re.fullmatch(r"mode (\d+)(?: to (\d+))?", row.detail):
            modes = tuple(int(text or found[1]) - 1 for text in found.groups())
            key = row.kind == "input", row.source, row.target, row.effect, row.order
            blocks.setdefault(key, {})[index] = modes[:1] if key[0] else modes
    return list(blocks.values())


def _rotate(estimate: Estimate, common: np.ndarray) -> Estimate:
    """Bring an estimate's modes as near the common ones as its model allows."""
    table, basis, n_modes = estimate.table, estimate.basis, common.shape[1]
    blocks = _blocks(table)
    # Where some modes may not drive others, only the signs are arbitrary.
    can_mix = all(
        len(block) == n_modes ** len(modes) and table[index].variance
        for block in blocks
        for index, modes in block.items()
    )
    if can_mix:
        rotation = orthogonal_procrustes(basis.modes, common)[0]
    else:
        rotation = np.diag(np.where((basis.modes * common).sum(axis=0) < 0, -1.0, 1.0))
    matrix = np.eye(len(table))
    for block in blocks:
        rows, indices = list(block), np.array(list(block.values()))
        mixing = rotation[indices[None], indices[:, None]].prod(axis=2)
        matrix[np.ix_(rows, rows)] = mixing
    prior, posterior = (
        Gaussian(matrix @ density.mean, matrix @ density.cov @ matrix.T, density.names)
        for density in (estimate.prior, estimate.posterior)
    )
    table = table.with_moments(prior.mean.round(12), prior.sd**2)
    modes, shares = basis.modes @ rotation, basis.shares @ rotation**2
    return Estimate(table, prior, posterior, SpectralBasis(basis.freqs, modes, shares))
