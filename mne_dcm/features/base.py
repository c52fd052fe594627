"""What all features have in common."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._saveable import saveable
from ..inputs import Conditions
from ..inputs.fingerprint import Fingerprint


@saveable
@dataclass(frozen=True)
class Signature:
    """A fingerprint of the data that a fit's evidence refers to.

    Make one with :meth:`of`. It is not a hash, and tolerates small errors, because
    rounding differs between machines and between orders of the channels.

    Attributes
    ----------
    settings : dict
        Plain values that rival fits must share, such as the kind of likelihood.
    probes : ndarray, shape (5,)
        Four fixed weighted sums of the data, and their norm.

    See Also
    --------
    mne_dcm.compare_models : It refuses fits whose signatures differ.
    mne_dcm.extending.Features : What is signed.
    """

    settings: dict[str, Any]
    probes: np.ndarray

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], parts: Mapping[str, np.ndarray]
    ) -> "Signature":
        """Sign the values that a likelihood sees, given in parts with lasting names.

        ``settings`` holds plain values, such as the features' and likelihood's kind.
        """
        probes, power = np.zeros(4), 0.0
        for name, part in parts.items():
            values = np.ravel(part)
            if np.iscomplexobj(values):
                values = np.concatenate([values.real, values.imag])
            # Chirps: nearly orthogonal to all else, and the same in every NumPy.
            steps = np.arange(len(values)) + zlib.crc32(name.encode()) % 1009
            phases = (steps * steps % 100003).astype(float)
            probes += [values @ np.cos(phases * rate) for rate in (1, 2, 3, 5)]
            power += float(values @ values)
        return cls(dict(settings), np.append(probes, np.sqrt(power)))

    def difference(self, other: "Signature") -> str | None:
        """Say why two evidences cannot be compared, or give None if they can."""
        for name in {**self.settings, **other.settings}:
            mine, theirs = self.settings.get(name), other.settings.get(name)
            if mine != theirs:
                return f"their {name} differs ({mine!r} and {theirs!r})"
        if abs(self.probes - other.probes).max() > 1e-5 * self.probes[-1]:
            return "they were fitted to different data"
        return None


@dataclass(frozen=True, kw_only=True)
class Features:
    """What a model is fitted to.

    Subclass it to add your own arrays. Rival models share one instance, so a fit must
    never change it.

    Attributes
    ----------
    source_names : list of str
        The names of the sources.
    conditions : Conditions
        The conditions, and which epochs belong to each.
    warnings : sequence of str
        What the user must be told about the data. The fit keeps these in
        ``warnings_``.
    fingerprint : object | None
        What identifies the recording, so that priors which were learned from the same
        data can be recognised. The base class sets it.

    See Also
    --------
    mne_dcm.extending.BaseDCM : Its ``compute_features`` returns these.
    mne_dcm.extending.read_signals : Read the signals to compute them from.
    """

    source_names: list[str]
    conditions: Conditions
    warnings: Sequence[str] = field(default_factory=list)
    fingerprint: Fingerprint | None = None
