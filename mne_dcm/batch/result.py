"""The fits of a batch, read from their files when they are asked for."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from .._checks import unknown_name
from .worker import Outcome, read_fit


def _fit_of(outcome: Outcome) -> Any:
    if outcome.path is None:
        return outcome.fit
    fit = read_fit(outcome.path)
    if getattr(fit, "batch_key_", None) != outcome.key:
        raise ValueError(
            f"{outcome.path} has since been replaced by a fit with other data or "
            "settings. Run fit_many again, with an out_dir for each analysis."
        )
    return fit


class Fits(Sequence[Any]):
    """One model's fits in the order of the recordings, with None for a failure.

    They are indexed by position or by name; names that are integers come first.
    """

    def __init__(self, names: list[Any] | None, outcomes: list[Outcome]) -> None:
        self.names, self._outcomes = names, outcomes

    def __len__(self) -> int:
        return len(self._outcomes)

    def __iter__(self) -> Iterator[Any]:
        return map(_fit_of, self._outcomes)

    def __reversed__(self) -> Iterator[Any]:
        return map(_fit_of, reversed(self._outcomes))

    def __getitem__(self, key: Any) -> Any:
        names = self.names or []
        if isinstance(key, slice):
            return Fits(self.names and names[key], self._outcomes[key])
        if key in names:
            return _fit_of(self._outcomes[names.index(key)])
        is_numbered = any(isinstance(name, numbers.Integral) for name in names)
        if isinstance(key, numbers.Integral) and not is_numbered:
            return _fit_of(self._outcomes[int(key)])
        raise KeyError(str(unknown_name("recording", key, names)))

    def __repr__(self) -> str:
        return f"<Fits | {len(self)} recordings>"

    def values(self) -> Iterator[Any]:
        """Give the fits, as the values of :meth:`items`."""
        return iter(self)

    def items(self) -> Iterator[tuple[Any, Any]]:
        """Give each recording's name, or else its position, with its fit."""
        return zip(self.names or range(len(self)), self, strict=True)


class BatchResult(Mapping[Any, Fits]):
    """The result of :func:`fit_many`: ``result[model][recording]`` is a fit.

    ``result[model]`` is a sequence in the order of the recordings, with None for a fit
    that failed, which can also be indexed by a recording's name. Give the whole result
    to :func:`compare_models`, and one model's fits to :class:`PEB`.

    Attributes
    ----------
    errors_ : dict
        Why each fit that failed did, by ``(model, recording)``.

    See Also
    --------
    mne_dcm.fit_many : Makes it.
    """

    def __init__(
        self, models: list[Any], names: list[Any] | None, rows: list[list[Outcome]]
    ) -> None:
        self._models, self._names, self._rows = models, names, rows

    def __len__(self) -> int:
        return len(self._models)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._models)

    def __getitem__(self, model: Any) -> Fits:
        if model not in self._models:
            raise KeyError(str(unknown_name("model", model, self._models)))
        column = self._models.index(model)
        return Fits(self._names, [row[column] for row in self._rows])

    def __repr__(self) -> str:
        counts = self.summary()["status"].value_counts().items()
        return (
            f"<BatchResult | {len(self)} models, {len(self._rows)} recordings: "
            f"{', '.join(f'{count} {status}' for status, count in counts)}>"
        )

    @property
    def errors_(self) -> dict[tuple[Any, Any], str]:
        """Why each fit that failed did, by ``(model, recording)``."""
        return {
            (m, r): outcome.error for r, m, outcome in self._each() if outcome.error
        }

    def _each(self) -> Iterator[tuple[Any, Any, Outcome]]:
        for name, row in zip(
            self._names or range(len(self._rows)), self._rows, strict=True
        ):
            for model, outcome in zip(self._models, row, strict=True):
                yield name, model, outcome

    def summary(self) -> pd.DataFrame:
        """Tabulate what became of every fit.

        Returns
        -------
        pandas.DataFrame
            A row per ``recording`` and ``model``, with ``status`` (``"fitted"``,
            ``"skipped"`` where a saved fit matched, or ``"failed"``), ``free_energy``,
            ``explained_variance``, ``converged``, ``seconds``, ``warnings``, ``error``
            and ``path``.
        """
        blank = {"free_energy": float("nan"), "explained_variance": float("nan")}
        return pd.DataFrame(
            {"recording": name, "model": model, "status": outcome.status}
            | (outcome.quality or blank | {"converged": False})
            | {
                "seconds": outcome.seconds,
                "warnings": " ".join(outcome.warnings),
                "error": outcome.error,
                "path": str(outcome.path or ""),
            }
            for name, model, outcome in self._each()
        )
