"""Messages and progress bars that follow MNE's log level."""

import contextlib
import functools
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import mne
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

Verbose = bool | str | int | None

logger = logging.getLogger("mne")


def warn(*messages: str) -> None:
    """Raise a RuntimeWarning that points at the user's own line."""
    for message in messages:
        mne.utils.warn(message, module="mne_dcm", ignore_namespaces=("mne", "mne_dcm"))


def log_level(verbose: Verbose) -> contextlib.AbstractContextManager[Any]:
    """Apply a ``verbose`` argument; None keeps the current level."""
    return contextlib.nullcontext() if verbose is None else mne.use_log_level(verbose)


def progress(
    items: Iterable[Any] | None, description: str, total: int | None = None
) -> Any:
    """Wrap work in a bar that shows after a second, and never under verbose=False."""
    silent = not logger.isEnabledFor(logging.INFO)
    return tqdm(items, description, total, leave=False, delay=1.0, disable=silent)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    # Finding the libraries takes milliseconds, so it is done once, with SciPy's loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@contextlib.contextmanager
def running(verbose: Verbose) -> Iterator[None]:
    """Apply ``verbose`` and hold BLAS to one thread, the fastest for small matrices."""
    with log_level(verbose), _thread_pools().limit(limits=1, user_api="blas"):
        yield
