"""How far log Bayes factors would vary over new searches and new recordings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._saveable import saveable
from ..inference import Optima

_NEGLIGIBLE_WEIGHT = 1e-3


@saveable
@dataclass(frozen=True)
class EvidenceErrors:
    """What is known of the errors of a table of log evidence; NaN is unknown.

    ``search`` is (n_subjects, n_models), in nats. Each subject's ``influences`` have a
    row per model, as in ``Optima``, and ``sampling`` says what they cover.
    """

    search: np.ndarray
    influences: list[np.ndarray]
    sampling: list[str]

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> "EvidenceErrors":
        """Describe evidences that are bare numbers."""
        return cls(np.full(shape, np.nan), list(np.full((*shape, 1), np.nan)), [])

    @classmethod
    def of(cls, rows: Sequence[Sequence[Optima | None]]) -> "EvidenceErrors":
        """Collect the errors of fits by [subject][model], with None for a number."""
        search = [[np.nan if o is None else o.error for o in row] for row in rows]
        influences, sampling = [], set()
        for row in rows:
            known = {k: o for k, o in enumerate(row) if o and len(o.influence)}
            roots = np.full((len(row), max(len(known), 1)), np.nan)
            kinds = {(len(o.influence), o.sampling) for o in known.values()}
            if len(known) > 1 and len(kinds) == 1:
                vectors = np.array([o.influence for o in known.values()])
                # Only distances matter, and these few coordinates keep them.
                factor = np.array(np.linalg.qr((vectors - vectors[0]).T, mode="r")).T
                roots[list(known)] = 0.0
                roots[list(known), : factor.shape[1]] = factor
                sampling.add(kinds.pop()[1] or "sampling")
            influences.append(roots)
        return cls(np.array(search, dtype=float), influences, sorted(sampling))

    def variances(
        self, subject: int, contrasts: np.ndarray, leads: np.ndarray
    ) -> np.ndarray:
        """Give the variances of a subject's ``leads``, (n_contrasts,).

        They are ``contrasts`` (n_contrasts, n_models) of its log evidences.
        """
        roots = self.influences[subject]
        is_unknown = np.isnan(roots[:, 0])
        is_measured = abs(contrasts) @ is_unknown < _NEGLIGIBLE_WEIGHT
        measured = np.sum((contrasts @ np.nan_to_num(roots)) ** 2, axis=1)
        # Where the better model is true, a log likelihood ratio has twice its mean
        # for a variance.
        sampling = np.where(is_measured, measured, 2 * abs(leads))
        return sampling + contrasts**2 @ np.nan_to_num(self.search[subject]) ** 2

    def describe(self) -> str:
        """Say what the errors cover, and what they leave out."""
        is_searched = np.isfinite(self.search)
        covered = ["the search"] * bool(is_searched.any()) + self.sampling
        if len(self.search) > 1:
            covered.append("the variation between subjects")
        if any(np.isnan(roots).any() for roots in self.influences):
            where = "where that is unknown, " if self.sampling else ""
            covered.append(
                f"{where}the sampling noise that a lead of this size implies if the "
                "better model is true"
            )
        *first, last = covered
        listing = ", ".join(first) + (", and " if len(first) > 1 else " and ")
        text = f"The error covers {listing if first else ''}{last}."
        if not is_searched.all():
            which = "some" if is_searched.any() else "these"
            text += f" The error of the search is unknown for {which} evidences."
        return text
