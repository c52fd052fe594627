"""The closed list of classes that a saved file may hold."""

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

SAVEABLE: dict[str, type] = {}


def saveable(cls: _Class) -> _Class:
    """Let instances be saved as the class's name and their attributes.

    Both are thereby part of the file format: renaming either needs a migration.

    Parameters
    ----------
    cls : type
        The class. Use this function as its decorator.

    Returns
    -------
    type
        The same class.

    See Also
    --------
    mne_dcm.read_dcm : Read a saved object.
    mne_dcm.extending.BaseDCM : The base of an estimator.
    """
    known = SAVEABLE.setdefault(cls.__name__, cls)
    if known.__module__ != cls.__module__:
        raise TypeError(f"Two saveable classes are named {cls.__name__}. Rename one.")
    SAVEABLE[cls.__name__] = cls
    return cls
