"""Fits from SPM, for comparison, reduction and group models."""

from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_number, look_up
from .._saveable import saveable
from ..io.hdf5 import PathLike
from ..io.spm import FIELDS, SPMFit, parse_dcm
from ..io.spm_mat import read_mat
from ..io.spm_mat_checks import Allowance, OversizedError
from ..io.spm_names import ABSENT
from .stored import StoredModel

_LEAST_LIMIT, _EXPANSION = 250e6, 100


@saveable
class SPMModel(StoredModel):
    """A fit of SPM's, as :func:`read_spm_dcm` gives it.

    Attributes
    ----------
    prior_, posterior_ : mne_dcm.inference.Gaussian
        Every parameter, with SPM's own values and in SPM's order. ``summary()`` leaves
        out those that are fixed.
    free_energy_ : float
        ``DCM.F``.
    name_, analysis_ : str
        ``DCM.name``, and the kind of analysis, such as ``"ERP"`` or ``"CSD"``.
    source_names_ : list of str
        The sources.
    spm_names_ : dict
        By parameter name, its place in ``DCM.Ep``, such as ``"A{1}(2,1)"``.
    """

    def __init__(self, fit: SPMFit) -> None:
        super().__init__(fit.table, fit.prior, fit.posterior, fit.free_energy)
        self.name_, self.analysis_ = fit.name, fit.analysis
        self.source_names_, self.signature_ = fit.source_names, fit.signature
        self.spm_names_ = dict(zip(fit.prior.names, fit.addresses, strict=True))
        self._main_kinds = ("forward", "backward", "lateral", "sin", "cos", "coupling")
        self._removal_depth, self._is_nonlinear = -ABSENT, True
        self._unlisted = [row.name for row in fit.table if not row.variance]

    def summary(self, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate the parameters that SPM estimated.

        Parameters
        ----------
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of an estimator's summary, and ``spm_name``. Strengths, delays
            and synaptic constants are multiples of SPM's defaults, which its files do
            not hold; a parameter with no unit is as SPM has it.
        """
        table = super().summary(ci)
        return table.assign(spm_name=table["name"].map(self.spm_names_))


def read_spm_dcm(
    fname: PathLike, *, variable: str | None = None, max_bytes: float | None = None
) -> Any:
    """Read a ``DCM`` structure, or a ``GCM`` cell array of them, that SPM has fitted.

    Parameters
    ----------
    fname : path-like
        A MATLAB file of version 5 to 7.3. A GCM may hold the names of DCM files, which
        are looked for as given and then beside the GCM.
    variable : str | None
        The variable to read. By default it is ``GCM``, ``DCM``, or the only one.
    max_bytes : float | None
        The most that a file may unpack to. None is 100 times its size, and at least
        250 MB.

    Returns
    -------
    SPMModel | list of SPMModel | ndarray of SPMModel, shape (n_subjects, n_models)
        One model for a DCM, a list for a GCM of one row or column, and otherwise an
        array. An empty cell gives None.
    """
    if max_bytes is not None:
        check_number("max_bytes", max_bytes, above=0)
    path = Path(fname).expanduser()
    content, allowance = _read_variable(path, variable, max_bytes)
    if isinstance(content, dict):
        return _build(content, str(path), allowance)
    models = np.empty(content.shape, dtype=object)
    for index, item in np.ndenumerate(content):
        place = f"Cell {{{', '.join(str(i + 1) for i in index)}}} of {path}"
        own = allowance
        if isinstance(item, str) and item:
            item, own = _read_variable(_locate(item, path), None, max_bytes)
        is_empty = item is None or not len(item)
        models[index] = None if is_empty else _build(item, place, own)
    return models.ravel().tolist() if max(models.shape) == models.size else models


def _oversized(place: object, error: OversizedError) -> ValueError:
    return ValueError(
        f"{place} is oversized: {error}. If it is sound, raise max_bytes."
    )


def _read_variable(
    path: Path, variable: str | None, max_bytes: float | None
) -> tuple[Any, Allowance]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    allowance = Allowance(
        max_bytes or max(_LEAST_LIMIT, _EXPANSION * path.stat().st_size)
    )
    try:
        variables = read_mat(path, FIELDS, allowance)
    except OversizedError as error:
        raise _oversized(path, error) from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a MATLAB file "
            f"({error!s:.120}). Restore it from a copy; for "
            "this package's own files use read_dcm."
        ) from error
    if variable is not None:
        look_up("variable", variable, variables)
    only = next(iter(variables)) if len(variables) == 1 else None
    name = next((n for n in (variable, "GCM", "DCM", only) if n in variables), None)
    # save -struct writes a DCM's fields as variables of their own.
    content = (
        variables if name is None and "Ep" in variables else variables.get(name or "")
    )
    is_cell = isinstance(content, np.ndarray) and content.dtype == "O" and content.size
    if not isinstance(content, dict) and not is_cell:
        raise ValueError(
            f"{path} holds no DCM or GCM; its variables are {list(variables)[:8]}. "
            "Name the variable or, for this package's own files, use read_dcm."
        )
    return content, allowance


def _locate(name: str, gcm: Path) -> Path:
    """Find a file that a GCM names, perhaps on another machine."""
    # A Windows path is split at either kind of slash.
    parts = PureWindowsPath(name).parts[bool(PureWindowsPath(name).anchor) :]
    beside = [gcm.parent.joinpath(*parts[start:]) for start in range(len(parts))]
    for path in [Path(name)] * Path(name).is_absolute() + beside:
        if path.is_file():
            return path
    raise FileNotFoundError(
        f"{gcm} names the file {name}, which is neither there nor beside it. Copy it "
        "into the GCM's folder."
    )


def _build(content: Any, place: str, allowance: Allowance) -> SPMModel:
    try:
        if not isinstance(content, dict):
            raise ValueError("it is not a structure")
        return SPMModel(parse_dcm(content, allowance))
    except OversizedError as error:
        raise _oversized(place, error) from None
    except ValueError as error:
        raise ValueError(
            f"{place} is not a fitted DCM: {str(error).rstrip('.')}. Give a DCM as SPM "
            "saves it after estimation."
        ) from error
