"""Every model on every recording, in parallel and resumably."""

import functools
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

import mne
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .. import __version__
from .._logging import Verbose, log_level, logger, progress, warn
from .._saveable import SAVEABLE
from ..estimators.base import BaseDCM
from ..estimators.empirical import compact_priors
from ..group.identity import repeated_data
from ..group.subjects import is_default_index, listed
from ..io.hdf5 import PathLike
from .backends import Task, run_tasks
from .digest import digest
from .result import BatchResult
from .worker import Model, Outcome, has_arguments, is_users, run_recording


def fit_many(
    models: Any,
    recordings: Any,
    *,
    out_dir: PathLike | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> BatchResult:
    """Fit every model to every recording.

    A recording is read once, and its features are computed once for all models that
    agree in them. A fit that fails is reported in a warning and stops no other.

    Parameters
    ----------
    models : dict | list | estimator
        The estimators by name, or Pipelines that end in one. They are not changed.
    recordings : dict | pandas.Series | list | generator
        The recordings, by name if a dict or a Series. Each is what ``fit`` takes, the
        path of a file (FIF, SPM's, or any raw format of MNE), a dict of ``fit``'s
        arguments such as ``{"X": stcs, "labels": labels, "src": src}``, or a function
        without arguments that gives one of these. Paths and functions keep the memory
        low.
    out_dir : path-like | None
        Where each fit is saved as it finishes, as ``<recording>/<model>-dcm.h5``. A
        rerun skips the fits whose data, settings and package version are the same, and
        replaces the others. None keeps the fits in memory.
    n_jobs : int | None
        The number of recordings to work on at once; -1 for all cores. It follows
        :class:`joblib.parallel_config`, and so runs on a Dask cluster too.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    BatchResult
        The fits by model and recording. ``summary()`` says what became of each.

    See Also
    --------
    mne_dcm.compare_models : Compares the models of the result.
    mne_dcm.PEB : Tests one model's parameters in the group.
    mne_dcm.fit_windows : Fits the windows of one recording.

    Examples
    --------
    >>> import mne_dcm
    >>> from mne_dcm.simulation import simulate_network
    >>> recordings = {
    ...     f"sub-{seed}": simulate_network(["A"], n_epochs=20, random_state=seed)
    ...     for seed in (1, 2)
    ... }
    >>> models = {"one source": mne_dcm.CrossSpectralDCM(n_starts=1)}
    >>> fits = mne_dcm.fit_many(models, recordings)
    >>> fits.summary()["status"].tolist()
    ['fitted', 'fitted']
    >>> fits["one source"]["sub-1"].source_names_
    ['A']
    """
    named = read_models(models, is_saved=out_dir is not None)
    names, items = read_recordings(recordings)
    files = _file_names(named, "models")
    folders = None if names is None else _file_names(names, "recordings")
    root = None if out_dir is None else Path(out_dir).expanduser().resolve()
    if root is not None:
        root.mkdir(parents=True, exist_ok=True)

    def tasks() -> Iterator[Task]:
        for position, item in enumerate(items):
            folder = folders[position] if folders else str(position)
            paths = [root and root / folder / f"{file}-dcm.h5" for file in files]
            yield position, _portable(item), list(named.values()), paths

    rows: dict[int, list[Outcome]] = {}
    total = len(items) if isinstance(items, Sized) else None
    with log_level(verbose):
        with progress(None, "Fitting recordings", total) as bar:
            for position, outcomes in run_tasks(run_recording, tasks(), n_jobs):
                rows[position] = outcomes
                bar.update()
        if not rows:
            raise ValueError("There are no recordings. Check the pattern or the list.")
        result = BatchResult(list(named), names, [rows[key] for key in sorted(rows)])
        _report(result)
        if names is not None:
            signed = [[o.signature for o in rows[key]] for key in sorted(rows)]
            firsts = [next(filter(None, own), None) for own in signed]
            for message in repeated_data(names, firsts):
                warn(message)
    return result


def _report(result: BatchResult) -> None:
    table = result.summary()
    logger.info("%s", repr(result).strip("<>").partition("| ")[2])
    for column, verb in (("error", "failed"), ("warnings", "have warnings")):
        found = table[table[column] != ""]
        if len(found):
            first = found.iloc[0]
            warn(
                f"{len(found)} of {len(table)} fits {verb}, for "
                f"{listed(found['recording'].drop_duplicates())}; summary() lists "
                f"them. The first, of model {found['model'].tolist()[0]!r}: "
                f"{first[column]}"
            )


def read_models(models: Any, *, is_saved: bool) -> dict[Any, Model]:
    """Name, check and copy the estimators or Pipelines that a batch is given."""
    if isinstance(models, BaseDCM | Pipeline):
        models = [models]
    if isinstance(models, list | tuple):
        models = dict(enumerate(models))
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            f"models must be a dict of estimators by name; got {models!r:.80}."
        )
    named = {}
    for name, model in models.items():
        is_pipeline = isinstance(model, Pipeline)
        estimator = model[-1] if is_pipeline else model
        if not isinstance(estimator, BaseDCM):
            raise TypeError(
                f"The model {name!r} must be an estimator such as PhaseDCM(), or "
                f"a Pipeline that ends in one; got {estimator!r:.80}."
            )
        cls, classes = type(estimator), {}
        if is_saved and SAVEABLE.get(cls.__name__) is not cls:
            raise TypeError(
                f"The model {name!r} cannot be saved in out_dir. Decorate "
                f"{cls.__name__} with mne_dcm.extending.saveable."
            )
        if is_saved and is_users(cls):
            classes = {n: known for n, known in SAVEABLE.items() if is_users(known)}
        steps = model[:-1] if is_pipeline and len(model) > 1 else None
        estimator = clone(estimator)
        if (priors := estimator.get_params(deep=False).get("priors")) is not None:
            estimator.set_params(priors=compact_priors(priors))
        # The steps are not in the key: what they do shows in the data that they give.
        key = digest([__version__, estimator])
        steps_key = digest(steps and steps.steps)
        named[name] = Model(estimator, steps, key, steps_key, classes)
    return named


def read_recordings(recordings: Any) -> tuple[list[Any] | None, Iterable[Any]]:
    """Give the names, if there are any, and the recordings."""
    if isinstance(recordings, pd.Series) and is_default_index(recordings.index):
        recordings = recordings.tolist()
    if isinstance(recordings, Mapping | pd.Series):
        return list(recordings.keys()), [item for _, item in recordings.items()]
    is_one = isinstance(recordings, str) or hasattr(recordings, "ch_names")
    if is_one or not isinstance(recordings, Iterable):
        raise TypeError(
            "recordings must be a list or a dict of recordings; got one "
            f"{type(recordings).__name__}. For a folder, give sorted(folder.glob(...))."
        )
    if not isinstance(recordings, Sized):
        return None, recordings
    items = list(recordings)
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return None, items
    stems = [
        re.sub(r"([-_](epo|ave|raw))?\.\w+(\.gz)?$", "", Path(i).name) for i in items
    ]
    are_distinct = len({stem.casefold() for stem in stems}) == len(items)
    return stems if are_distinct else None, items


def _portable(recording: Any) -> Any:
    """Make a path absolute, and read what depends on this process's state."""
    if has_arguments(recording):
        return {**recording, "X": _portable(recording["X"])}
    if isinstance(recording, str | os.PathLike):
        return Path(recording).expanduser().absolute()
    is_generator = isinstance(recording, Iterator) and not hasattr(recording, "info")
    is_lazy = isinstance(recording, mne.BaseEpochs) and not recording.preload
    try:
        if is_lazy and recording.filename is not None:  # It holds an open file.
            with log_level("warning"):
                return recording.copy().load_data()
        return list(recording) if is_generator else recording
    except Exception as error:
        return functools.partial(_raise, error)


def _raise(error: Exception) -> None:
    raise error


def _file_names(names: Iterable[Any], what: str) -> list[str]:
    """Give names that any file system takes, and that stay distinct on it."""
    files: dict[str, str] = {}
    for name in map(str, names):
        file = re.sub(r"[^\w=+-]+", "_", name)[:50]
        if file != name or not name:
            file += f"_{zlib.crc32(name.encode()):08x}"
        if file.casefold() in files:
            raise ValueError(
                f"The {what} {files[file.casefold()]!r} and {name!r} would share a "
                "file on some systems. Rename one."
            )
        files[file.casefold()] = file
    return list(files.values())
