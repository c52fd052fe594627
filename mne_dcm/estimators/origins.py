"""The data that a fit and its prior rest on, so that none is counted twice."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._saveable import saveable
from ..features.base import Signature
from ..inputs.fingerprint import Fingerprint
from ..models.empirical import is_same_quantity
from ..models.parameters import ParameterTable


def signs_data(signature: Signature | None) -> bool:
    """Say whether a signature stands for data, as that of bare densities does not."""
    return signature is not None and bool(signature.settings and signature.probes[-1])


@saveable
@dataclass(frozen=True)
class Origin:
    """The data of one fit, by its features and by its samples, as far as known."""

    signature: Signature | None
    fingerprint: Fingerprint | None

    @property
    def key(self) -> bytes:
        """Bytes that agree for copies of one origin, to spare comparing them all."""
        return b"" if self.signature is None else self.signature.probes.tobytes()

    def is_same(self, other: "Origin") -> bool:
        """Say whether two fits have just the same data."""
        ours, theirs = self.fingerprint, other.fingerprint
        if ours and theirs and ours.is_same(theirs):
            return True
        if self.signature is None or other.signature is None:
            return False
        is_signed = signs_data(self.signature)
        return is_signed and self.signature.difference(other.signature) is None

    def overlaps(self, other: "Origin") -> bool:
        """Say whether two fits share any data."""
        ours, theirs = self.fingerprint, other.fingerprint
        return bool(ours and theirs and ours.overlaps(theirs)) or self.is_same(other)


@saveable
@dataclass(frozen=True)
class Borrowed:
    """What an empirical prior replaced, and the fits that it was learned from."""

    own: ParameterTable
    origins: list[Origin]

    def own_table(self, table: ParameterTable) -> ParameterTable:
        """Give back their own priors to the free rows of a fit or of its reduction."""
        known = dict(zip(self.own.names, self.own, strict=True))
        rows = [
            row.like(own) if row.variance and is_same_quantity(row, own) else row
            for row in table
            for own in [known.get(row.name, row)]
        ]
        is_whole = table.names == self.own.names
        return ParameterTable(rows, self.own.likeness if is_whole else None)

    def rests_on(self, origins: Sequence[Origin]) -> bool:
        """Say whether the prior was learned from any of these data."""
        return any(own.overlaps(other) for own in self.origins for other in origins)

    def has_same_origins(self, other: "Borrowed") -> bool:
        """Say whether two priors were learned from the same recordings."""
        if {a.key for a in self.origins} == {b.key for b in other.origins}:
            return True
        pairs = np.array([[a.is_same(b) for b in other.origins] for a in self.origins])
        return bool(pairs.any(axis=0).all() and pairs.any(axis=1).all())


@saveable
@dataclass(frozen=True)
class Window:
    """The place of a fit, in s, in the recording that the hash ``recording`` names."""

    recording: str
    start: float
    stop: float
