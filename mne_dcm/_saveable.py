"""The closed list of classes that a saved file may hold."""

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

SAVEABLE: dict[str, type] = {}


def saveable(cls: _Class) -> _Class:
    """Let instances be saved as the class's name and their attributes.

    Both are thereby part of the file format: renaming either needs a migration.
    """
    known = SAVEABLE.setdefault(cls.__name__, cls)
    if known.__module__ != cls.__module__:
        raise TypeError(f"Two saveable classes are named {cls.__name__}. Rename one.")
    SAVEABLE[cls.__name__] = cls
    return cls
