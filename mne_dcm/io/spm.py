"""The prior, posterior and evidence in one of SPM's ``DCM`` structures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..features.base import Signature
from ..inference import Gaussian
from ..models.parameters import ParameterTable
from .spm_mat import UnorderedStruct
from .spm_mat_checks import Allowance
from .spm_names import Entry, Namer, texts

# All that is read: the rest of a structure is far larger.
_OWN_FIELDS = (
    *("Ep", "Cp", "Pp", "F", "M.pE", "M.pC", "pE", "pC", "ID", "xY.y", "Y.y"),
    *("name", "Sname", "Y.name", "xU.name", "xU.X", "U.name"),
    *("options.analysis", "options.model", "options.two_state"),
)
# MATLAB's load gives a structure with the field DCM, which some put into a GCM.
FIELDS = (*_OWN_FIELDS, *(f"DCM.{name}" for name in _OWN_FIELDS))


@dataclass(frozen=True)
class SPMFit:
    """A fit of SPM's; ``addresses`` gives each parameter as MATLAB would index it.

    ``unnamed`` lists the parameters of unknown meaning, and ``codings`` gives each
    effect's values in the conditions.
    """

    name: str
    analysis: str
    source_names: list[str]
    table: ParameterTable
    addresses: list[str]
    prior: Gaussian
    posterior: Gaussian
    free_energy: float
    signature: Signature
    unnamed: list[str]
    codings: dict[str, list[float]]


def _field(struct: Any, *paths: str) -> Any:
    """Give the first of some dotted fields that is there and is not empty."""
    for path in paths:
        value = struct
        for name in path.split("."):
            value = value.get(name) if isinstance(value, dict) else None
        if value is not None and getattr(value, "size", None) != 0 and len(value):
            return value
    return None


def _walk(
    value: Any, like: Any, path: tuple[Any, ...] = ()
) -> Iterator[tuple[Any, Any]]:
    """Give the numeric arrays in SPM's order, with fields ordered as in ``like``."""
    if isinstance(value, dict):
        known = like if isinstance(like, dict) else {}
        for name in {**known, **value}:
            yield from _walk(value.get(name), known.get(name), (*path, name))
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        has_cells = isinstance(like, np.ndarray) and like.size == value.size
        for index, item in enumerate(value.ravel("F")):
            model = like.ravel("F")[index] if has_cells else None
            yield from _walk(item, model, (*path, index))
    elif isinstance(value, np.ndarray) and value.size:
        yield path, value


def _vector(value: Any, like: Any = None) -> np.ndarray:
    return np.concatenate([[], *(array.ravel("F") for _, array in _walk(value, like))])


def _covariance(value: Any, like: Any, size: int, name: str) -> np.ndarray:
    """Accept a matrix, or variances as a vector or laid out as the parameters are."""
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind != "O"
    if is_numeric and value.shape == (size, size):
        return (value + value.T) / 2
    if len(variances := _vector(value, like)) != size:
        raise ValueError(f"{name} has {len(variances)} values for {size} parameters")
    return np.diag(variances)


def parse_dcm(dcm: dict[str, Any], allowance: Allowance) -> SPMFit:
    """Read a structure; the error says what is wrong with it."""
    places = {"M.pE": ("M.pE", "pE"), "M.pC": ("M.pC", "pC")}
    parts = {
        name: _field(dcm, *places.get(name, (name,)))
        for name in ("Ep", "Cp", "F", "M.pE", "M.pC")
    }
    if absent := [name for name, value in parts.items() if value is None]:
        raise ValueError(f"it has no {', '.join(absent)}, so it has not been estimated")
    layout = parts["Ep"] if isinstance(parts["Ep"], dict) else parts["M.pE"]
    size = sum(array.size for _, array in _walk(layout, None))
    allowance.spend(16.0 * size**2, f"the covariances of {size} parameters")
    entries = [
        Entry(path, index[::-1], array.shape)
        for path, array in _walk(layout, None)
        for index in np.ndindex(array.shape[::-1])
    ]
    means = [_vector(parts[name], layout) for name in ("M.pE", "Ep")]
    if any(
        map(
            np.iscomplexobj, [*means, *(_vector(parts[n]) for n in ("Cp", "M.pC", "F"))]
        )
    ):
        raise ValueError("its parameters or its free energy are complex")
    if len(means[0]) != len(means[1]):
        raise ValueError(f"M.pE has {len(means[0])} values and Ep has {len(means[1])}")
    covs = [_covariance(parts[n], layout, len(entries), n) for n in ("M.pC", "Cp")]
    energy = _vector(parts["F"])
    if len(energy) != 1 or not np.isfinite(energy[0]):
        raise ValueError(f"its free energy F is {energy.tolist()}")
    _check_order(dcm, layout, means, covs)
    model = _field(dcm, "options.model")
    namer = Namer(
        layout,
        analysis="".join(texts(_field(dcm, "options.analysis"))),
        # A structure in its place describes a model for each source.
        model="" if model is None else "".join(texts(model)) or "mixture",
        is_two_state=bool(_vector(_field(dcm, "options.two_state")).any()),
        sources=texts(_field(dcm, "Sname", "Y.name")),
        effects=texts(_field(dcm, "xU.name", "U.name")),
    )
    table, unnamed = namer.table(entries, means[0], np.diag(covs[0]), means[1])
    design = _field(dcm, "xU.X")
    columns: Any = (
        design.T if isinstance(design, np.ndarray) and design.dtype != "O" else []
    )
    prior, posterior = (
        Gaussian(mean, cov, table.names) for mean, cov in zip(means, covs, strict=True)
    )
    return SPMFit(
        "".join(texts(dcm.get("name"))),
        namer.analysis,
        namer.sources,
        table,
        [entry.address for entry in entries],
        prior,
        posterior,
        float(energy[0]),
        _sign(dcm),
        unnamed,
        {namer.effect(index): column.tolist() for index, column in enumerate(columns)},
    )


def _check_order(
    dcm: dict[str, Any], layout: Any, means: list[np.ndarray], covs: list[np.ndarray]
) -> None:
    """Refuse a covariance whose rows are not those of the parameters."""
    before, after = (np.diag(cov) for cov in covs)
    is_aligned = not (after[before == 0] > 1e-6).any()
    if isinstance(layout, UnorderedStruct):
        # Each probability in Pp ties a parameter to its place in the covariance.
        chances, is_free = _vector(dcm.get("Pp"), layout), after > 0
        if len(chances) == len(after):
            z = abs(means[1] - means[0])[is_free] / np.sqrt(after[is_free])
            is_aligned &= np.allclose(ndtr(z), chances[is_free], atol=1e-3)
        else:
            raise ValueError(
                "the file does not record the order of the fields of Ep; save it in "
                "MATLAB with -v7"
            )
    if not is_aligned:
        raise ValueError("the order of Cp is not that of the parameters in Ep and M.pC")


def _sign(dcm: dict[str, Any]) -> Signature:
    """Sign the data, and SPM's own fingerprint of the features that it fitted."""
    data = np.nan_to_num(_vector(_field(dcm, "xY.y", "Y.y")))
    size = float(np.linalg.norm(data)) or 1.0
    parts = {
        "data": data / size,
        "size": np.log([size]) / 10,
        "identifier": np.arcsinh(np.nan_to_num(_vector(dcm.get("ID")))),
    }
    return Signature.of({"software": "SPM"}, parts)
