"""Fits from SPM, for comparison, reduction and group models."""

from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from .._checks import look_up
from .._saveable import saveable
from ..inputs.conditions import Contrasts
from ..io.hdf5 import PathLike
from ..io.spm import FIELDS, SPMFit, parse_dcm
from ..io.spm_mat import oversized, read_file
from ..io.spm_mat_checks import Allowance, OversizedError
from ..io.spm_names import ABSENT
from .stored import StoredModel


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
    optima_ : pandas.DataFrame
        The ``free_energy`` and ``weight`` of each optimum in the posterior.
    free_energy_error_ : float
        The error that the search leaves in the evidence, in nats; NaN if unknown.
    parameters_ : mne_dcm.extending.ParameterTable
        The names, units and priors of the parameters.
    signature_ : mne_dcm.extending.Signature
        What identifies the data, so that only fits to the same data are compared.
    warnings_ : list of str
        Any warnings about the fit.

    See Also
    --------
    mne_dcm.read_spm_dcm : Reads it.
    mne_dcm.PEB : Takes it as it takes a fit.
    """

    def __init__(self, fit: SPMFit) -> None:
        super().__init__(fit.table, fit.prior, fit.posterior, fit.free_energy)
        self.name_, self.analysis_ = fit.name, fit.analysis
        self.source_names_, self.signature_ = fit.source_names, fit.signature
        self.spm_names_ = dict(zip(fit.prior.names, fit.addresses, strict=True))
        self._main_kinds = ("forward", "backward", "lateral", "sin", "cos", "coupling")
        self._removal_depth, self._is_nonlinear = -ABSENT, True
        self._unlisted = [row.name for row in fit.table if not row.variance]
        self._unnamed = fit.unnamed
        self._contrasts = Contrasts(
            baselines={name: f"xU.X = {x}" for name, x in fit.codings.items()}
        )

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
        names = table["name"].map(self.spm_names_)
        table.insert(table.columns.get_loc("informed"), "spm_name", names)
        return table


def read_spm_dcm(
    fname: PathLike, *, variable: str | None = None, max_bytes: float | None = None
) -> Any:
    """Read a ``DCM`` structure, or a ``GCM`` cell array of them, that SPM has fitted.

    Parameters
    ----------
    fname : path-like
        A MATLAB file of version 5 to 7.3. A GCM may hold the names of DCM files, which
        are looked for as given and then beside the GCM. Its cells may be nested, such
        as a cell of models for each subject.
    variable : str | None
        The variable to read. By default it is ``GCM``, ``DCM``, or the only one.
    max_bytes : float | None
        The most that a file may unpack to. None is 100 times its size, and at least
        250 MB.

    Returns
    -------
    SPMModel | list of SPMModel | ndarray of SPMModel, shape (n_subjects, n_models)
        One model for a DCM, a list for a GCM of one row or column, and otherwise an
        array. An empty cell gives None, but a file with no fit at all is refused.

    See Also
    --------
    mne_dcm.read_spm_meeg : Reads the recordings of SPM.
    mne_dcm.compare_models : Compares the fits that were read.
    """
    path = Path(fname).expanduser()
    content, allowance = _read_variable(path, variable, max_bytes)
    found = _read_cell(content, [], path, allowance, max_bytes)
    if found is None:
        raise ValueError(
            f"{path} holds no fit: all its cells are empty. Give a GCM as SPM saves it "
            "after estimation."
        )
    if isinstance(found, SPMModel):
        return found if isinstance(content, dict) else [found]
    return found.ravel().tolist() if _is_vector(found) else found


def _is_vector(cells: np.ndarray) -> bool:
    return max(cells.shape) == cells.size


def _read_cell(
    item: Any, steps: list[str], path: Path, allowance: Allowance, limit: float | None
) -> Any:
    """Give a model, an array of several with no nesting, or None if there is none."""
    place = f"Cell {''.join(steps)} of {path}" if steps else str(path)
    if isinstance(item, str) and item:
        item, allowance = _read_variable(_locate(item, path), None, limit)
        # A file that named further files could name itself.
        while isinstance(item, np.ndarray) and item.dtype == "O" and item.size == 1:
            item = item.flat[0]
        return _build(item, place, allowance)
    if isinstance(item, str) or isinstance(item, np.ndarray) and not item.size:
        return None
    if not isinstance(item, np.ndarray) or item.dtype != "O":
        return _build(item, place, allowance)
    cells = np.empty(item.shape, dtype=object)
    for index, inner in np.ndenumerate(item):
        step = f"{{{', '.join(str(i + 1) for i in index)}}}"
        cells[index] = _read_cell(inner, [*steps, step], path, allowance, limit)
    if cells.size == 1 or all(cell is None for cell in cells.flat):
        return cells.flat[0]
    is_nested = any(isinstance(cell, np.ndarray) for cell in cells.flat)
    return _join(cells, place) if is_nested else cells


def _join(cells: np.ndarray, place: str) -> np.ndarray:
    """Make [subject, model] of a cell for each subject, or of one for each model."""
    parts = [np.atleast_2d(cell) for cell in cells.flat if cell is not None]
    sizes = sorted({part.size for part in parts})
    if len(sizes) > 1 or not all(map(_is_vector, [cells, *parts])):
        raise ValueError(
            f"{place} has nested cells of the shapes {[p.shape for p in parts[:6]]}, "
            "which make no table. Save it as subjects by models."
        )
    table = np.empty((cells.size, sizes[0]), dtype=object)
    for row, cell in zip(table, cells.flat, strict=True):
        row[:] = np.ravel(cell)
    # A subject's models share their data. Failing that, subjects run down a column.
    if _rows_share_data(table) != _rows_share_data(table.T):
        return table if _rows_share_data(table) else table.T
    return table.T if len(cells) == 1 and len(parts[0]) > 1 else table


def _rows_share_data(table: np.ndarray) -> bool:
    rows = ([fit.signature_ for fit in row if fit is not None] for row in table)
    return not any(row[0].difference(other) for row in rows for other in row)


def _read_variable(
    path: Path, variable: str | None, max_bytes: float | None
) -> tuple[Any, Allowance]:
    variables, allowance = read_file(path, FIELDS, max_bytes)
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
        wrapped = content.get("DCM")
        return SPMModel(
            parse_dcm(wrapped if isinstance(wrapped, dict) else content, allowance)
        )
    except OversizedError as error:
        raise oversized(place, error) from None
    except ValueError as error:
        raise ValueError(
            f"{place} is not a fitted DCM: {str(error).rstrip('.')}. Give a DCM as SPM "
            "saves it after estimation."
        ) from error
