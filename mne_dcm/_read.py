"""Reading of saved results, above every class that a file may hold."""

import importlib
from typing import Any

from ._saveable import SAVEABLE
from .io.hdf5 import PathLike, UnsupportedFileError, read_object


def read_dcm(fname: PathLike) -> Any:
    """Read a result that was written with ``save``.

    No code in the file is run: it can only name this package's own classes, and
    those that your program has marked with :func:`mne_dcm.extending.saveable`.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    object
        The fitted estimator or group result, with all its methods.

    See Also
    --------
    mne_dcm.read_spm_dcm : Read a model that SPM has fitted.
    mne_dcm.fit_many : Fit many models, and save each as it finishes.

    Examples
    --------
    >>> import mne_dcm
    >>> epochs = mne_dcm.simulation.simulate_network(["A"], n_epochs=10)
    >>> mne_dcm.CrossSpectralDCM(n_starts=1).fit(epochs).save("sub-01-dcm.h5")
    >>> mne_dcm.read_dcm("sub-01-dcm.h5").source_names_
    ['A']
    """
    return read_object(fname, _find_class)


def _find_class(name: str) -> type:
    """Look up a saveable class, importing public names until it is registered."""
    package = importlib.import_module("mne_dcm")
    for public in sorted(package.__all__, key=lambda public: public != name):
        if name in SAVEABLE:
            break
        getattr(package, public)
    if name not in SAVEABLE:
        raise UnsupportedFileError(
            f"This is not an mne-dcm file, or its class {name!r:.80} is not defined. "
            "Import the module that marks it as saveable, or upgrade mne-dcm."
        )
    return SAVEABLE[name]
