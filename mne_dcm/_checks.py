"""Argument checks whose messages give the cause, the value and the remedy."""

import copy
import difflib
import numbers
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import ndtri

RandomState = int | np.integer | np.random.Generator | np.random.RandomState | None


def unknown_name(what: str, name: object, known: Iterable[object]) -> ValueError:
    """Build the error for a name that is not known, with the nearest that is."""
    names = [str(item) for item in known]
    by_case = {item.casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, 1, cutoff=0.4)
    hint = f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return ValueError(f"Unknown {what} {name!r}.{hint} Known: {listed or 'none'}.")


def look_up(what: str, name: object, known: Iterable[object]) -> int:
    """Give the position of a name, or refuse it as :func:`unknown_name` does."""
    names = list(known)
    if name not in names:
        raise unknown_name(what, name, names)
    return names.index(name)


def check_option(name: str, value: object, allowed: Iterable[object]) -> None:
    """Refuse a value that is not among the allowed ones."""
    options = list(allowed)
    if not np.isscalar(value) and value is not None or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number that is at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    return int(value)


def check_jobs(n_jobs: Any) -> int:
    """Return ``n_jobs`` as joblib takes it; None is one."""
    if n_jobs is not None and check_integer("n_jobs", n_jobs, -(2**16)) == 0:
        raise ValueError("n_jobs cannot be 0. Use 1, or -1 for all cores.")
    return 1 if n_jobs is None else int(n_jobs)


def check_number(
    name: str, value: Any, *, above: float | None = None, minimum: float | None = None
) -> float:
    """Return a finite number that is over ``above`` and at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    number = float(value)
    if not np.isfinite(number):
        raise ValueError(f"{name} must be finite; got {value}.")
    if above is not None and number <= above:
        raise ValueError(f"{name} must be above {above:g}; got {value}.")
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}; got {value}.")
    return number


def check_ci(ci: Any) -> float:
    """Return the mass of a credible interval."""
    mass = check_number("ci", ci)
    if not 0 < mass < 1:
        raise ValueError(f"ci must lie between 0 and 1, such as 0.9; got {ci}.")
    return mass


def interval_sds(ci: Any) -> float:
    """Give the SDs from a Gaussian's mean to each end of its credible interval."""
    return float(ndtri(0.5 + check_ci(ci) / 2))


def check_real(what: str, values: np.ndarray) -> np.ndarray:
    """Return values that are not complex: a cast would drop their imaginary part."""
    if np.iscomplexobj(values):
        raise ValueError(
            f"{what} are complex, as after apply_hilbert. Pass the real signals."
        )
    return values


def check_band(fmin: Any, fmax: Any, sfreq: float | None = None) -> tuple[float, float]:
    """Return a band in Hz that is in order and below the Nyquist frequency."""
    low, high = check_number("fmin", fmin, above=0), check_number("fmax", fmax)
    if high <= low:
        raise ValueError(f"fmin ({low:g} Hz) must be below fmax ({high:g} Hz).")
    if sfreq is not None and high >= sfreq / 2:
        raise ValueError(
            f"fmax ({high:g} Hz) is at or past the Nyquist frequency "
            f"({sfreq / 2:g} Hz). Lower fmax."
        )
    return low, high


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse an array that the machine's memory cannot hold."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return
    if n_bytes > 0.8 * total:
        raise MemoryError(
            f"{what} needs {n_bytes / 1e9:.1f} GB of memory and this machine has "
            f"{total / 1e9:.1f} GB. {remedy}"
        )


def make_rng(random_state: RandomState) -> np.random.Generator:
    """Return a generator; one that is passed in is copied, as no input is modified."""
    source = copy.deepcopy(random_state)
    if isinstance(source, np.random.RandomState):
        return np.random.default_rng(source.randint(2**31, size=4))
    return np.random.default_rng(source)
