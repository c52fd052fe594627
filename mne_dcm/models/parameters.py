"""The parameter table, from which priors, summaries, plots and group models follow."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from scipy.special import ndtr

from .._checks import check_number, interval_sds, unknown_name
from .._saveable import saveable
from ..inference import Gaussian

LOG_RATIO = "log ratio"
# Mirrored parameters differ with an eighth of the prior variance of each.
_MIRROR_CORRELATION = 15 / 16
_OF_RECORDING = (
    *("gain", "moment", "share", "noise", "common", "initial"),
    *("channel_noise", "filter", "lead_field", "position", "patch", "background"),
)


@saveable
@dataclass(frozen=True)
class Parameter:
    """One parameter of a model, with its prior and its unit.

    The engine estimates ``theta ~ N(mean, variance)``. The value in ``unit`` is
    ``scale * exp(theta)``, ``scale * theta`` or ``scale * abs(theta)``, by ``link``.
    ``detail`` tells apart rows that agree in kind, source, target, effect and order.

    Attributes
    ----------
    kind : str
        What it is, such as ``"forward"`` or ``"tau_e"``.
    source, target : str
        The source that it belongs to, or the two ends of its connection.
    effect : str
        The effect that it stands for; empty for a baseline value.
    order : int
        Its place in a series, such as a Fourier series; 0 if it is in none.
    detail : str
        Any further part of its name.
    unit : str
        The unit of its physical value.
    link : "log" | "identity" | "abs"
        How ``theta`` becomes the physical value.
    scale : float
        The factor in that conversion.
    mean, variance : float
        The prior of ``theta``.

    See Also
    --------
    mne_dcm.extending.ParameterTable : All the parameters of a model.

    Examples
    --------
    >>> from mne_dcm.extending import Parameter
    >>> delay = Parameter("delay", "A", "B", unit="s", scale=0.016, variance=1 / 16)
    >>> delay.name
    'delay: A -> B'
    >>> print(delay.to_physical(0.0))
    0.016
    """

    kind: str
    source: str = ""
    target: str = ""
    effect: str = ""
    order: int = 0
    detail: str = ""
    unit: str = ""
    link: Literal["log", "identity", "abs"] = "log"
    scale: float = 1.0
    mean: float = 0.0
    variance: float = 1.0

    @property
    def name(self) -> str:
        """A name such as ``"forward: A -> B [closed]"`` or ``"sin2: A -> B"``."""
        name = f"{self.kind}{self.order or ''}"
        if self.detail:
            name += f" ({self.detail})"
        if self.source:
            name += f": {self.source}"
        if self.target and self.target != self.source:
            name += f" -> {self.target}"
        return f"{name} [{self.effect}]" if self.effect else name

    def answers_to(self, key: str) -> bool:
        """Say whether a key is the name, less any of its order, detail and place."""
        if not key.startswith(self.kind):
            return False
        return any(
            key == replace(self, order=order, detail=detail, **place).name
            for order in {0, self.order}
            for detail in {"", self.detail}
            for place in (dict[str, Any](), {"source": "", "target": ""})
        )

    @property
    def describes_recording(self) -> bool:
        """Whether the kind's scale or sign is each recording's own, as a gain's is."""
        return self.kind.startswith(_OF_RECORDING)

    def to_physical(self, theta: Any) -> Any:
        """Give the value in ``unit``."""
        if self.link == "log":
            return self.scale * np.exp(theta)
        return self.scale * (np.abs(theta) if self.link == "abs" else theta)

    def from_physical(self, value: Any) -> float:
        """Give the ``theta`` of a value in ``unit``."""
        what = f"The value of {self.name!r}, in {self.unit or 'its unit'},"
        if self.link == "log":
            return float(np.log(check_number(what, value, above=0) / self.scale))
        return check_number(what, value) / self.scale

    def with_prior(self, prior: Any) -> "Parameter":
        """Replace the prior; see :meth:`ParameterTable.with_priors`."""
        if isinstance(prior, tuple | list) and len(prior) == 2:
            prior = {"mean": prior[0], "variance": prior[1]}
        if not isinstance(prior, Mapping) or not set(prior) <= {"mean", "variance"}:
            raise ValueError(
                f"The prior of {self.name!r} must be (mean, variance) or a dict with "
                f"either key; got {prior!r}."
            )
        mean, variance = self.mean, self.variance
        if prior.get("mean") is not None:
            mean = self.from_physical(prior["mean"])
        if prior.get("variance") is not None:
            what = f"The prior variance of {self.name!r}"
            variance = check_number(what, prior["variance"], minimum=0)
            variance /= 1.0 if self.link == "log" else self.scale**2
        return replace(self, mean=mean, variance=variance)

    def like(self, other: "Parameter") -> "Parameter":
        """Take the prior that another row of the same link has in physical units."""
        ratio = other.scale / self.scale
        if self.link == "log":
            mean = other.mean + float(np.log(ratio))
            return replace(self, mean=mean, variance=other.variance)
        return replace(
            self, mean=other.mean * ratio, variance=other.variance * ratio**2
        )


@saveable
@dataclass(frozen=True)
class Likeness:
    """For each row, the first that it is ``tied`` to and the first that it is like.

    A row is like those that it is tied to, and like its mirror image up to ``signs``.
    """

    tied: np.ndarray
    alike: np.ndarray
    signs: np.ndarray

    def correlation(self) -> np.ndarray:
        """Give the prior's correlations."""
        mirrored = _MIRROR_CORRELATION * np.outer(self.signs, self.signs)
        mirrored *= self.alike[:, None] == self.alike
        return np.where(self.tied[:, None] == self.tied, 1.0, mirrored)


@runtime_checkable
class LearnedPriors(Protocol):
    """What an estimator makes of a fit or a group that is given as ``priors``."""

    def apply(self, table: "ParameterTable") -> "ParameterTable":
        """Give the table under these priors."""


@saveable
class ParameterTable:
    """The parameters of a model, in the order of its parameter vector.

    Parameters
    ----------
    rows : iterable of Parameter
        The parameters.
    likeness : object | None
        Which rows are tied or mirrored. None makes their priors independent.

    See Also
    --------
    mne_dcm.extending.Parameter : One row.
    mne_dcm.extending.BaseDCM : Its ``store_result`` takes the table.
    """

    likeness: Likeness | None = None  # None where the priors are independent.
    # Under an empirical prior: its correlations, and the table with the model's own.
    correlation: np.ndarray | None = None
    own: "ParameterTable | None" = None

    def __init__(
        self, rows: Iterable[Parameter] = (), likeness: Likeness | None = None
    ) -> None:
        self.rows, self.likeness = list(rows), likeness

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.rows)

    def __getitem__(self, index: int) -> Parameter:
        return self.rows[index]

    @property
    def names(self) -> list[str]:
        """The name of every row."""
        return [row.name for row in self.rows]

    def add(self, row: Parameter) -> int:
        """Append a row and give its position."""
        self.rows.append(row)
        return len(self.rows) - 1

    def find(self, **fields: Any) -> np.ndarray:
        """Give the positions of the rows that have these values."""
        matches = [
            all(getattr(row, field) == value for field, value in fields.items())
            for row in self.rows
        ]
        return np.flatnonzero(matches)

    def matches(self, key: str) -> np.ndarray:
        """Give the rows of :meth:`select`, or none."""
        names = self.names
        if key in names:
            return np.array([names.index(key)])
        if key == "effect":
            return np.flatnonzero([bool(row.effect) for row in self.rows])
        return np.flatnonzero([row.answers_to(str(key)) for row in self.rows])

    def select(self, key: str) -> np.ndarray:
        """Give the row of a name, the rows of a kind, or every "effect".

        A kind such as ``"tau_e"`` means the baseline rows, and ``"tau_e [drug]"`` an
        effect's. ``"forward (nmda)"`` and ``"forward: A -> B"`` mean some of a kind.
        """
        found = self.matches(key)
        if not len(found) and key != "effect":
            kinds = dict.fromkeys(row.kind for row in self.rows if not row.effect)
            raise unknown_name("parameter or kind", key, [*kinds, *self.names])
        return found

    def tied_to(self, index: int) -> list[int]:
        """Give the rows that are one parameter with this row, itself included."""
        if self.likeness is None:
            return [index]
        return np.flatnonzero(self.likeness.tied == self.likeness.tied[index]).tolist()

    def assigned(self, values: Mapping[str, Any]) -> Iterator[tuple[int, Any]]:
        """Yield each row that a key selects, with its value; narrow keys come last."""
        names, named = self.names, dict[int, tuple[str, Any]]()
        rows = {key: self.select(key).tolist() for key in values}
        for key in sorted(rows, key=lambda key: (key in names, -len(rows[key]))):
            value = values[key]
            for index in rows[key]:
                if key in names:
                    first = self.tied_to(index)[0]
                    other, given = named.setdefault(first, (key, value))
                    if other != key and given != value:
                        raise ValueError(
                            f"{other!r} and {key!r} are tied, but are given {given!r} "
                            f"and {value!r}. Name one of them."
                        )
                yield index, value

    def with_priors(
        self, priors: Mapping[str, Any] | LearnedPriors | None
    ) -> "ParameterTable":
        """Override priors by the keys of :meth:`select`; a name wins over a kind.

        A prior is ``(mean, variance)`` or a dict with either key. The mean is in
        physical units. So is the variance, except that of a positive (log-linked)
        parameter, which is the variance of its logarithm. Zero fixes a parameter.

        Within ``invert``, an estimator's ``priors`` may also be empirical. Apply those
        once the table has all its rows.
        """
        if isinstance(priors, LearnedPriors):
            return priors.apply(self)
        if priors is not None and not isinstance(priors, Mapping):
            raise TypeError(f"priors must be a dict by name or kind; got {priors!r}.")
        rows = list(self.rows)
        for index, prior in self.assigned(priors or {}):
            changed = rows[index].with_prior(prior)
            for other in self.tied_to(index):
                rows[other] = rows[other].like(changed)
        table = ParameterTable(rows, self.likeness)
        if self.own is not None:
            table.correlation, table.own = (
                self.correlation,
                self.own.with_priors(priors),
            )
        return table

    def scaled(self, theta: np.ndarray, changes: Mapping[str, float]) -> np.ndarray:
        """Multiply physical values by the keys of :meth:`select`; a name wins."""
        if not isinstance(changes, Mapping):
            raise TypeError(
                "changes must be a dict of factors by name or kind, as in "
                f"{{'tau_i: A': 1.2}}; got {changes!r}."
            )
        result = theta.copy()
        for index, factor in self.assigned(changes):
            rows, what = self.tied_to(index), f"The factor on {self[index].name!r}"
            if self[index].link == "log":
                result[rows] = theta[rows] + np.log(check_number(what, factor, above=0))
            else:
                result[rows] = theta[rows] * check_number(what, factor)
        return result

    def conformed(self, theta: np.ndarray, *, mirrored: bool = False) -> np.ndarray:
        """Give tied rows, and mirrored ones if asked, the value of the first.

        The parameters are on the last axis.
        """
        if self.likeness is None:
            return theta
        mean, variance = np.transpose([(row.mean, row.variance) for row in self.rows])
        first = self.likeness.alike if mirrored else self.likeness.tied
        first = np.where(variance[first] > 0, first, self.likeness.tied)
        sd = np.sqrt(variance) * self.likeness.signs
        return mean + sd * ((theta - mean) / np.where(sd == 0, 1.0, sd))[..., first]

    def with_moments(
        self, means: np.ndarray, variances: np.ndarray
    ) -> "ParameterTable":
        """Give every row a new prior, on the scale on which it is estimated."""
        rows = zip(self.rows, means, variances, strict=True)
        return ParameterTable(replace(r, mean=m, variance=v) for r, m, v in rows)

    def under(self, prior: Gaussian, own: "ParameterTable") -> "ParameterTable":
        """Give the rows an empirical prior, which has the ties of their ``own``."""
        table = self.with_moments(prior.mean, np.diag(prior.cov))
        sd = np.where(prior.sd > 0, prior.sd, 1.0)
        table.correlation = prior.cov / np.outer(sd, sd)
        np.fill_diagonal(table.correlation, 1.0)
        table.likeness, table.own = self.likeness, own
        return table

    def prior(self) -> Gaussian:
        """Give the prior of the parameter vector."""
        means = [row.mean for row in self.rows]
        cov = np.array([row.variance for row in self.rows], float)
        if self.correlation is not None:
            cov = np.sqrt(np.outer(cov, cov)) * self.correlation
        elif self.likeness is not None:
            cov = np.sqrt(np.outer(cov, cov)) * self.likeness.correlation()
        return Gaussian(means, cov, self.names)

    def describe(self, density: Gaussian, ci: float = 0.9) -> list[dict[str, Any]]:
        """Give the rows of a summary, in physical units.

        ``probability`` is that of lying on the side of the prior mean on which the
        estimate lies, and NaN for a fixed parameter.
        """
        reach = interval_sds(ci)
        records = []
        for row, mean, sd in zip(self.rows, density.mean, density.sd, strict=True):
            ends = row.to_physical(np.array([mean - reach * sd, mean + reach * sd]))
            lower = 0.0 if row.link == "abs" and abs(mean) < reach * sd else ends.min()
            records.append(
                {
                    "name": row.name,
                    "kind": row.kind,
                    "source": row.source,
                    "target": row.target,
                    "effect": row.effect,
                    "order": row.order,
                    "mean": row.to_physical(mean),
                    "lower": lower,
                    "upper": ends.max(),
                    "unit": row.unit,
                    "probability": ndtr(abs(mean - row.mean) / sd) if sd else np.nan,
                }
            )
        return records
