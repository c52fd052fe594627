"""Fitted parameters as the features of a classifier or a regression."""

import copy
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._logging import Verbose, log_level, progress, warn
from ..estimators.base import BaseDCM
from ..group.contrasts import check_contrasts
from ..group.selecting import as_keys, is_removed, select
from ..group.stored import with_all_terms
from ..inputs.conditions import Contrasts
from ..models.parameters import ParameterTable
from .backends import Task, run_tasks
from .digest import digest
from .run import read_recordings
from .worker import Model, Outcome, is_users, load_recording, run_recording

_MAX_REMEMBERED = 2048


@dataclass(frozen=True)
class _Estimates:
    """What is kept of a fit: a few kilobytes, named as groups know them."""

    parameters_: ParameterTable
    source_names_: list[str]
    contrasts: Contrasts
    values: dict[str, float]
    basis: Any
    warnings: list[str]

    @classmethod
    def of(cls, outcome: Outcome) -> "_Estimates":
        fit = with_all_terms(outcome.fit)
        values = {
            row.name: np.log(row.scale) + mean
            if row.link == "log"
            else row.to_physical(mean)
            for row, mean in zip(fit.parameters_, fit.posterior_.mean, strict=True)
            if row.variance and not is_removed(row)
        }
        facts = fit.parameters_, fit.source_names_, fit.contrasts
        return cls(*facts, values, fit.parameter_basis(), outcome.warnings)


# Outside the transformer, as scikit-learn clones that for each fold. A key is the
# digest of all that a fit depends on, so an entry carries nothing between recordings.
_remembered: OrderedDict[str, _Estimates] = OrderedDict()


class DCMFeatures(TransformerMixin, BaseEstimator):
    """Turn each recording into the parameters of a model fitted to it.

    Every recording is fitted by itself, and the model never sees ``y``. Results are
    remembered by their data and settings while Python runs, so further folds and
    candidates fit nothing again.

    Parameters
    ----------
    model : estimator | sklearn.pipeline.Pipeline
        The model, or a Pipeline that ends in one. It is not changed. An
        :class:`InducedDCM` without ``modes`` gets those of the training recordings.
    parameters : str | list | None
        Names, kinds, connections or effects, as in :class:`PEB`, or ``"all"``. None is
        all that are estimated, but for those of the recording, such as gains and noise.
    n_jobs : int | None
        The number of recordings to fit at once, as in :func:`fit_many`.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    model_ : estimator | sklearn.pipeline.Pipeline
        The unfitted model that :meth:`transform` applies.
    parameter_names_ : list of str
        The parameter in each column.

    See Also
    --------
    mne_dcm.fit_many : Keeps the fits themselves.
    mne_dcm.PEB : Tests whether groups differ.
    """

    def __init__(
        self,
        model: Any,
        *,
        parameters: Any = None,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.model = model
        self.parameters = parameters
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the columns, and any spectral modes, from the training recordings.

        Parameters
        ----------
        X : list
            The recordings, each as :func:`fit_many` takes it.
        y : object
            Not used.

        Returns
        -------
        self
            The fitted transformer.
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Do :meth:`fit` and :meth:`transform` in one pass.

        Parameters
        ----------
        X : list
            The recordings, each as :func:`fit_many` takes it.
        y : object
            Not used.

        Returns
        -------
        ndarray, shape (n_recordings, n_parameters)
            As from :meth:`transform`.
        """
        model, recordings = clone(self.model), _name(X)
        estimator = _split(model)[1]
        found = self._estimate(model, recordings)
        if found[0].basis is not None:
            shared, is_new = found[0].basis.shared([own.basis for own in found])
            estimator.set_params(**shared)
            found = self._estimate(model, recordings) if is_new else found
        names = _choose(found[0], self.parameters)
        values = self._tabulate(list(recordings), found, names, found[0])
        self.model_, self.parameter_names_, self._first = model, names, found[0]
        return values

    def transform(self, X: Any) -> np.ndarray:
        """Fit the model to each recording, and give its parameters.

        Parameters
        ----------
        X : list
            The recordings, each as :func:`fit_many` takes it.

        Returns
        -------
        ndarray, shape (n_recordings, n_parameters)
            The posterior means in the units of ``summary()``, but with the natural
            logarithm of positive parameters.
        """
        check_is_fitted(self)
        recordings = _name(X)
        found = self._estimate(self.model_, recordings)
        return self._tabulate(
            list(recordings), found, self.parameter_names_, self._first
        )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns.

        Parameters
        ----------
        input_features : object
            Not used.

        Returns
        -------
        ndarray of str, shape (n_parameters,)
            The parameters, as ``summary()`` names them.
        """
        check_is_fitted(self)
        return np.array(self.parameter_names_, dtype=object)

    def _estimate(self, model: Any, recordings: dict[Any, Any]) -> list[_Estimates]:
        """Fit the recordings that are not remembered, reading a few at a time."""
        (steps, estimator), names = _split(model), list(recordings)
        # A user's class may be edited between two calls.
        memory = OrderedDict() if is_users(type(estimator)) else _remembered
        job, settings = Model(estimator, None, "", "", {}), digest(estimator)
        keys: list[str] = []
        found: dict[str, Any] = {}

        def tasks() -> Iterator[Task]:
            for position, (name, recording) in enumerate(recordings.items()):
                arguments = _prepare(name, recording, steps)
                keys.append(key := digest([settings, arguments]))
                if key not in found:
                    found[key] = memory.get(key)
                    if found[key] is None:
                        yield position, arguments, [job], [None]

        with log_level(self.verbose), progress(None, "Fitting recordings") as bar:
            for position, (outcome,) in run_tasks(run_recording, tasks(), self.n_jobs):
                if outcome.error:
                    raise ValueError(
                        f"The fit of recording {names[position]!r} failed. "
                        f"{outcome.error}"
                    )
                found[keys[position]] = memory[keys[position]] = _Estimates.of(outcome)
                if len(memory) > _MAX_REMEMBERED:
                    memory.popitem(last=False)
                bar.update()
        return [found[key] for key in keys]

    def _tabulate(
        self, names: list[Any], found: list[Any], columns: list[str], first: Any
    ) -> np.ndarray:
        """Check that each column means one thing, and pass on the fits' warnings."""
        notes = check_contrasts(["first in training", *names], [first, *found])
        for name, own in zip(names, found, strict=True):
            odd = sorted(set(own.source_names_) ^ set(first.source_names_))
            if odd := odd or [column for column in columns if column not in own.values]:
                raise ValueError(
                    f"The fit of recording {name!r} differs in {odd[:3]} from the "
                    "first in training. Give all the same good channels and conditions."
                )
        if warned := [index for index, own in enumerate(found) if own.warnings]:
            notes.append(
                f"{len(warned)} of {len(found)} fits have warnings; fit_many lists "
                f"them. The first, of recording {names[warned[0]]!r}: "
                f"{found[warned[0]].warnings[0]}"
            )
        with log_level(self.verbose):
            warn(*notes)
        return np.array([[own.values[column] for column in columns] for own in found])


def _name(X: Any) -> dict[Any, Any]:
    names, items = read_recordings(X)
    listed = list(items)
    if not listed:
        raise ValueError("There are no recordings. Check the pattern or the list.")
    # A resampled Series repeats its names.
    if names is None or len(set(names)) < len(listed):
        return dict(enumerate(listed))
    return dict(zip(names, listed, strict=True))


def _split(model: Any) -> tuple[Pipeline | None, BaseDCM]:
    """Give any steps before the estimator, and the estimator."""
    is_pipeline = isinstance(model, Pipeline)
    estimator = model[-1] if is_pipeline else model
    if not isinstance(estimator, BaseDCM):
        raise TypeError(
            "model must be an estimator such as CrossSpectralDCM(), or a Pipeline that "
            f"ends in one; got {estimator!r:.80}."
        )
    return model[:-1] if is_pipeline and len(model) > 1 else None, estimator


def _prepare(name: Any, recording: Any, steps: Pipeline | None) -> dict[str, Any]:
    """Give what reaches the estimator: files and steps may have changed unseen."""
    try:
        X, options = load_recording(recording)
        if steps is not None:
            # MNE's methods work in place, and a step may call them.
            X = clone(steps).fit_transform(*copy.deepcopy((X, options.get("y"))))
    except Exception as error:
        error.add_note(f"This concerns the recording {name!r}.")
        raise
    return {"X": X, **options}


def _choose(first: Any, keys: Any) -> list[str]:
    table = first.parameters_
    if keys is None:
        rows = [row for row in table if row.effect or not row.describes_recording]
    else:
        rows = [table[index] for index in select(first, keys)]
    if names := [row.name for row in rows if row.name in first.values]:
        return names
    raise ValueError(
        f"parameters={as_keys(keys)} chooses nothing that the model estimates. See the "
        "summary() of a fit."
    )
