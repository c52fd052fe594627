"""What the fields of each of SPM's neural models mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Field:
    """A field's kind; ``source_axis`` is the axis that may run over the sources."""

    kind: str
    is_log: bool = True
    source_axis: int | None = None


@dataclass(frozen=True)
class NeuralModel:
    """The (kind, detail) of each cell of ``A``, and the fields that are understood."""

    pathways: tuple[tuple[str, str], ...]
    fields: dict[str, Field]


# These do not depend on the neural model.
OBSERVER = {
    name: Field(kind, is_log=False)
    for name, kind in {
        "a": "innovation",
        "b": "common_noise",
        "c": "channel_noise",
        "d": "innovation_shape",
        "f": "filter",
        "L": "lead_field",
        "Lpos": "position",
        "J": "share",
    }.items()
}
_SHARED = OBSERVER | {
    "B": Field("modulation", is_log=False),
    "C": Field("input", source_axis=0),
    "D": Field("delay"),
    "R": Field("input_shape", is_log=False),
    "S": Field("firing"),
    "T": Field("time_constant", source_axis=0),
}
_CONVOLUTION = _SHARED | {
    "G": Field("synaptic_gain", source_axis=0),
    "H": Field("intrinsic"),
}
_LFP = _CONVOLUTION | {
    "H": Field("intrinsic", source_axis=0),
    "I": Field("intrinsic_delay"),
    "R": Field("firing"),
}
_MICROCIRCUIT = _SHARED | {
    "G": Field("intrinsic", source_axis=0),
    "M": Field("state_modulation", is_log=False),
    "N": Field("state_modulation", is_log=False),
}
_CONDUCTANCE = _SHARED | {"CV": Field("capacitance"), "E": Field("background")}
_CONDUCTANCE_CIRCUIT = _CONDUCTANCE | {
    "BN": Field("modulation", is_log=False),
    "G": Field("self_inhibition", source_axis=0),
    "H": Field("intrinsic", source_axis=2),
}
_TWO = ("forward", ""), ("backward", "")
_THREE = *_TWO, ("lateral", "")
_FOUR = ("forward", "1"), ("forward", "2"), ("backward", "1"), ("backward", "2")
_MODELS = {
    "ERP": NeuralModel(_THREE, _CONVOLUTION),
    "SEP": NeuralModel(_THREE, _CONVOLUTION),
    "LFP": NeuralModel(_THREE, _LFP),
    "CMC": NeuralModel(_FOUR, _MICROCIRCUIT),
    "TFM": NeuralModel(_FOUR, _SHARED),
    "NMM": NeuralModel(_THREE, _CONDUCTANCE),
    "MFM": NeuralModel(_THREE, _CONDUCTANCE),
    "NMDA": NeuralModel(_THREE, _CONDUCTANCE),
    "CMM": NeuralModel(_TWO, _CONDUCTANCE_CIRCUIT),
    "CMM_NMDA": NeuralModel(_TWO, _CONDUCTANCE_CIRCUIT),
}


def find_model(name: str, fields: dict[str, Any]) -> NeuralModel | None:
    """Give the model that a file names or, if it names none, that its fields show."""
    coupling = fields.get("A")
    if not isinstance(coupling, np.ndarray) or coupling.dtype.kind != "O":
        return None
    if not name and "int" not in fields:  # A mixture of models has "int".
        if "CV" in fields:
            name = "CMM" if coupling.size == 2 else "NMM"
        else:
            name = "CMC" if coupling.size == 4 else "LFP" if "I" in fields else "ERP"
    model = _MODELS.get(name.upper())
    return model if model and len(model.pathways) == coupling.size else None
