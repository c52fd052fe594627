"""The work on one recording: read it, share its features, and save each fit."""

import copy
import glob
import importlib
import os
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._logging import log_level, running
from .._saveable import SAVEABLE
from ..estimators.base import BaseDCM
from ..features.base import Signature
from ..inputs.epoch_lists import rejoin_epochs
from ..inputs.signals import align_y
from ..io.spm_meeg import read_spm_meeg
from .digest import digest

# Warning filters, MNE's log level and BLAS's threads belong to the whole process.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Model:
    """An estimator, the Pipeline steps before it, and the digests of both.

    ``classes`` are a user's saveable ones. Those of a script or a notebook reach a
    worker without being imported, and so without being registered there.
    """

    estimator: BaseDCM
    steps: Pipeline | None
    key: str
    steps_key: str
    classes: dict[str, type]


@dataclass
class Outcome:
    """What became of one model on one recording; ``fit`` is kept if not saved."""

    status: str
    path: Path | None = None
    key: str = ""
    fit: BaseDCM | None = None
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    quality: dict[str, Any] = field(default_factory=dict)
    signature: Signature | None = None
    seconds: float = 0.0


def failure(error: BaseException) -> Outcome:
    """Record an error as text, which any worker can send back."""
    return Outcome("failed", error=f"{type(error).__name__}: {error}")


def is_users(cls: type) -> bool:
    """Say whether a class is defined outside this package."""
    return not cls.__module__.startswith("mne_dcm.")


def has_arguments(recording: Any) -> bool:
    """Tell a dict of ``fit``'s arguments from one of conditions, of which X is one."""
    if not isinstance(recording, Mapping) or "X" not in recording:
        return False
    is_average = hasattr(recording["X"], "ch_names")
    alike = [item for item in recording.values() if type(item) is type(recording["X"])]
    return not is_average or len(alike) == 1


def read_fit(path: Path) -> Any:
    """Read a saved fit, through the package's own reader, which is above this layer."""
    return importlib.import_module("mne_dcm").read_dcm(path)


def run_recording(
    position: int, recording: Any, models: list[Model], paths: list[Path | None]
) -> tuple[int, list[Outcome]]:
    """Fit every model, whatever goes wrong with another."""
    recorder = warnings.catch_warnings(record=True)
    with _ONE_AT_A_TIME, log_level("warning"), recorder as caught:
        warnings.simplefilter("ignore")
        for category in (RuntimeWarning, UserWarning):
            warnings.simplefilter("always", category)
        try:
            shared = _Recording(*load_recording(recording))
        except Exception as error:
            return position, [failure(error) for _ in models]
        on_reading, outcomes = [str(item.message) for item in caught], []
        for model, path in zip(models, paths, strict=True):
            SAVEABLE.update(model.classes)
            caught.clear()
            start = time.perf_counter()
            try:
                outcome = _run_model(shared, model, path)
            except Exception as error:
                outcome = failure(error)
            raised = on_reading + [str(item.message) for item in caught]
            outcome.warnings = list(dict.fromkeys(raised + outcome.warnings))
            outcome.seconds = time.perf_counter() - start
            outcomes.append(outcome)
    return position, outcomes


def load_recording(recording: Any) -> tuple[Any, dict[str, Any]]:
    """Give the data, and the further arguments of ``fit``."""
    recording = recording() if callable(recording) else recording
    options = dict(recording) if has_arguments(recording) else {"X": recording}
    X = options.pop("X")
    X = X() if callable(X) else X
    if isinstance(X, str | os.PathLike):
        X = read_recording(Path(X).expanduser())
    if isinstance(X, mne.BaseEpochs) and not X.preload:
        given, X = X, X.copy().load_data()
        options["y"] = align_y(options.get("y"), given, X)
    elif isinstance(X, Iterator) and not hasattr(X, "info"):
        X = list(X)
    return rejoin_epochs(X), options


def read_recording(path: Path) -> Any:
    """Read FIF, SPM's pair of files, or any raw format that MNE knows."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.suffix.lower() in (".mat", ".dat") and path.with_suffix(".mat").exists():
        return read_spm_meeg(path)
    if not path.name.endswith((".fif", ".fif.gz")):
        try:
            return mne.io.read_raw(path, preload=True)
        except RuntimeError as error:
            if path.suffix.lower() != ".dat":
                raise
            raise RuntimeError(
                f"If {path.name} is SPM's, its header {path.stem}.mat is missing. Put "
                "that beside it, or use read_spm_meeg with data_fname. "
                f"MNE says: {error}"
            ) from error
    readers = {
        "epochs": mne.read_epochs,
        "evoked": mne.read_evokeds,
        "raw": mne.io.read_raw,
    }
    stem = path.name.removesuffix(".gz").removesuffix(".fif")
    endings = {"epo": "epochs", "ave": "evoked", "raw": "raw"}
    kind = endings.get(stem[-3:]) or mne.what(path)
    if kind not in readers:
        raise ValueError(
            f"{path} is damaged, or holds no Epochs, Evoked or Raw. Give a function "
            "that reads it."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*does not conform to MNE naming conventions"
        )
        return readers[kind](path)


class _Recording:
    """One recording, with what several models can share of the work on it."""

    def __init__(self, X: Any, options: dict[str, Any]) -> None:
        self._X, self._y = X, options.pop("y", None)
        self._options = {"labels": None, "src": None} | options
        self._inputs: dict[str, tuple[Any, str]] = {}
        self._features: dict[str, Any] = {}

    def prepared(self, model: Model) -> tuple[Any, str]:
        """Give what reaches the estimator, and its digest."""
        if model.steps_key not in self._inputs:
            X = self._X
            if model.steps is not None:
                # MNE's methods work in place, and a step may call them.
                X = clone(model.steps).fit_transform(*copy.deepcopy((X, self._y)))
            self._inputs[model.steps_key] = X, digest([X, self._y, self._options])
        return self._inputs[model.steps_key]

    def features(self, model: Model, estimator: BaseDCM) -> Any:
        """Give the estimator's features, computed once for all that agree in them."""
        X, _ = self.prepared(model)
        # A y with the name of an effect is a column for that model alone.
        effects = getattr(estimator, "modulations", None)
        is_column = (
            isinstance(effects, Mapping) and getattr(self._y, "name", None) in effects
        )
        key = digest([model.steps_key, estimator.feature_key(X), is_column])
        # Only the package's own estimators are known to change nothing.
        protect: Any = copy.deepcopy if is_users(type(estimator)) else lambda x: x
        if key not in self._features:
            X, y, options = protect((X, self._y, self._options))
            with running(estimator.verbose):
                self._features[key] = estimator.read_features(X, y, **options)
        return protect(self._features[key])


def _run_model(recording: _Recording, model: Model, path: Path | None) -> Outcome:
    key = digest([model.key, recording.prepared(model)[1]])
    fit = _finished(path, key) if path is not None else None
    status = "fitted" if fit is None else "skipped"
    if fit is None:
        fit = clone(model.estimator)
        fit.fit_features(recording.features(model, fit))
        fit.batch_key_ = key
        if path is not None:
            path.parent.mkdir(exist_ok=True)
            # What a killed run left half written.
            for scratch in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
                scratch.unlink(missing_ok=True)
            fit.save(path, overwrite=True)
    names = ("free_energy", "explained_variance", "converged")
    quality = {name: getattr(fit, f"{name}_") for name in names}
    kept = fit if path is None else None
    return Outcome(
        status, path, key, kept, "", list(fit.warnings_), quality, fit.signature_
    )


def _finished(path: Path, key: str) -> Any:
    """Give the saved fit, if it is whole and is of these data and settings."""
    try:
        fit = read_fit(path)
    except (FileNotFoundError, ValueError):
        return None
    if not hasattr(fit, "batch_key_"):
        raise FileExistsError(
            f"{path} holds a result that fit_many did not write. Move it, or choose "
            "another out_dir."
        )
    return fit if fit.batch_key_ == key else None
