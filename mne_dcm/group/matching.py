"""Parameters of different fits, matched by name and put on one scale."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference import Gaussian
from ..models.parameters import Parameter, ParameterTable
from .selecting import is_removed
from .stored import StoredModel, in_common_basis


def common_table(
    models: Sequence[StoredModel], names: Collection[str] | None = None
) -> ParameterTable:
    """Give every parameter that any model has, or those named, with a typical scale."""
    versions: dict[str, list[Parameter]] = {}
    for model in models:
        for name, row in zip(model.prior_.names, model.parameters_, strict=True):
            if names is None or name in names:
                versions.setdefault(name, []).append(row)
    table = ParameterTable()
    for name, rows in versions.items():
        rows = [row for row in rows if not is_removed(row)] or rows
        forms = sorted({(row.link, row.unit) for row in rows})
        if len(forms) > 1:
            raise ValueError(
                f"The fits estimate {name!r} in different ways: (link, unit) is "
                f"{forms[0]} and {forms[1]}. Combine fits of one kind of model."
            )
        scales = [abs(row.scale) for row in rows]
        is_shared = min(scales) == max(scales)
        scale = scales[0] if is_shared else float(np.exp(np.log(scales).mean()))
        table.add(replace(rows[0], scale=scale))
    return table


@dataclass(frozen=True)
class Match:
    """Where a model has the parameters of a common table, and how they convert.

    The model's rows ``own`` are the table's rows ``shared``, with the value
    ``gain * theta + offset``. ``prior`` and ``posterior`` are on the table's scale.
    """

    own: np.ndarray
    shared: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    prior: Gaussian
    posterior: Gaussian


def match(model: StoredModel, table: ParameterTable, *, free_only: bool) -> Match:
    """Find a model's parameters in a common table; removed connections are absent."""
    positions = {name: index for index, name in enumerate(model.prior_.names)}
    found, names = [], []
    for index, (name, common) in enumerate(zip(table.names, table, strict=True)):
        row = model.parameters_[positions[name]] if name in positions else None
        if row is None or is_removed(row) or (free_only and not row.variance):
            continue
        ratio = row.scale / common.scale
        # The sign of an "abs" parameter is arbitrary, and would cancel in a mean.
        if row.link == "abs" and model.posterior_.mean[positions[name]] < 0:
            ratio = -ratio
        change = (1.0, np.log(ratio)) if row.link == "log" else (ratio, 0.0)
        found.append((positions[name], index, *change))
        names.append(name)
    own, shared, gain, offset = np.reshape(found, (-1, 4)).T
    own, shared = own.astype(int), shared.astype(int)
    prior, posterior = (
        Gaussian(
            gain * density.mean[own] + offset,
            density.cov[np.ix_(own, own)] * np.outer(gain, gain),
            names,
        )
        for density in (model.prior_, model.posterior_)
    )
    return Match(own, shared, gain, offset, prior, posterior)


def common_estimates(
    models: Sequence[StoredModel],
) -> tuple[ParameterTable, np.ndarray, np.ndarray, list[str]]:
    """Give a common table, the posterior means and SDs on its scale, and warnings.

    Both are (n_models, n_parameters), and NaN where a model does not estimate one.
    """
    models, _, notes = in_common_basis(models)
    table = common_table(models)
    means, sds = np.full((2, len(models), len(table)), np.nan)
    for index, model in enumerate(models):
        found = match(model, table, free_only=True)
        means[index, found.shared] = found.posterior.mean
        sds[index, found.shared] = found.posterior.sd
    return table, means, sds, notes
