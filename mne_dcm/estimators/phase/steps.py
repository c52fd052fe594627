"""Phases cut into steps, and the regression of each oscillator on those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._checks import check_number
from ...inference import Gaussian, LaplaceResult, StopReason
from ...models.parameters import ParameterTable
from .features import Phases
from .model import BAND_IN_SDS, Layout, lay_out
from .network import TWO_PI
from .regression import Regression, RegressionFit, add_harmonics

_BLOCK = 2**10  # Steps that are held at once.
_MAX_POINTS = 8  # At which the harmonics are averaged within a step.
_MIN_STEPS = 4


@dataclass(frozen=True)
class Steps:
    """The sample positions that bound the steps in each span, and their mean length.

    Regressors are taken ``lead`` samples before a step, so that they do not share
    the white noise of its first sample.
    """

    grids: list[np.ndarray]
    seconds: float
    lead: int
    is_native: bool


def make_steps(phases: Phases, target: int, step: float | None) -> Steps:
    """Cut the spans into steps over which a target's increments are independent."""
    lead, seconds = int(phases.jitter[target]), phases.memory[target]
    if step is not None:
        seconds = check_number("step", step, above=0)
    elif lead:
        # Over a single sample, the noise on the samples would swamp all else.
        longest = max(stop - start for start, stop in phases.spans) / phases.sfreq
        width = min(2 * phases.half_widths()[target], abs(phases.freqs[target]))
        seconds = min(1 / width, longest / _MIN_STEPS)
    spans = [(start + lead, stop) for start, stop in phases.spans]
    grids = [phases.grid(span, seconds) for span in spans]
    if len(grids) > 1:
        # Steps of one length, as each span's own would differ by up to a third.
        finest = max(grids, key=len)
        stride = np.ptp(finest) / max(len(finest) - 1, 1) or np.inf
        grids = [
            np.arange(start, stop - 1 + 1e-6, stride).clip(max=stop - 1)
            for start, stop in spans
        ]
    grids = [grid for grid in grids if len(grid) > 1]
    n_steps = sum(len(grid) - 1 for grid in grids)
    if n_steps * len(phases.data) < _MIN_STEPS:
        raise ValueError(
            f"Too few samples: the data hold {n_steps * len(phases.data)} steps of "
            f"{seconds:.3g} s for {phases.source_names[target]!r}. Use more or longer "
            "epochs, or a wider band."
        )
    stride = float(sum(map(np.ptp, grids)) / n_steps)
    is_rough = phases.memory[target] * phases.sfreq == 1 or step is not None
    return Steps(grids, stride / phases.sfreq, lead, stride == 1 and is_rough)


def _blocks(phases: Phases, steps: Steps) -> Iterator[tuple[slice, np.ndarray, int]]:
    """Give epochs, positions, and how many steps of those the last block had."""
    for grid in steps.grids:
        n_epochs = max(_BLOCK // len(grid), 1)
        for first in range(0, len(phases.data), n_epochs):
            for start in range(0, len(grid) - 1, _BLOCK):
                repeated = int(start > 0 and not steps.is_native)
                positions = grid[start - repeated : start + _BLOCK + 1]
                yield slice(first, first + n_epochs), positions, repeated


def _phasors(phases: Phases, positions: np.ndarray, epochs: slice) -> np.ndarray:
    angles = phases.at(positions, epochs).swapaxes(1, 2)
    return np.ascontiguousarray(np.exp(1j * angles.reshape(-1, angles.shape[-1])))


def _design(points: list[np.ndarray], edges: np.ndarray, n_orders: int) -> np.ndarray:
    """Give a one, the mean harmonics of the points, and a column for the increment."""
    rows = np.zeros((len(points[0]), 2 + 2 * n_orders * len(edges)))
    rows[:, 0] = 1.0
    for phasors in points:
        add_harmonics(phasors, edges, n_orders, 1 / len(points), rows)
    return rows


def regressions(
    phases: Phases,
    steps: Steps,
    edges: np.ndarray,
    n_orders: int,
    targets: Sequence[int],
) -> list[Regression]:
    """Set up the regressions of targets that share their steps, on their own edges."""
    inputs = [np.ascontiguousarray(edges[edges[:, 1] == target]) for target in targets]
    stride = steps.seconds * phases.sfreq
    n_points = 0 if steps.is_native else int(np.clip(round(stride), 1, _MAX_POINTS))
    totals: list[np.ndarray] = [np.zeros(())] * len(targets)
    for epochs, positions, repeated in _blocks(phases, steps):
        increments = np.diff(phases.at(positions, epochs))
        increments -= TWO_PI * steps.seconds * phases.freqs[:, None]
        starts = _phasors(phases, positions[:-1] - steps.lead, epochs)
        inner = [
            _phasors(phases, positions[:-1] + stride * (k + 0.5) / n_points, epochs)
            for k in range(n_points)
        ]
        for index, (target, own) in enumerate(zip(targets, inputs, strict=True)):
            rows = start = _design([starts], own, n_orders)
            if inner:
                rows = _design(inner, own, n_orders)
            rows[:, -1] = increments[:, target].ravel()
            if inner:
                now = rows.reshape(len(increments), -1, rows.shape[-1])
                last = np.pad(now[:, :-1], ((0, 0), (1, 0), (0, 0)))
                parts = [start.reshape(now.shape)[..., :-1], now, last]
                rows = np.concatenate(parts, axis=-1)[:, repeated:]
                rows = rows.reshape(-1, rows.shape[-1])
            totals[index] = totals[index] + rows.T @ rows
    result = []
    for target, own, products in zip(targets, inputs, totals, strict=True):
        sds = np.repeat(_prior_sds(phases)[:, target], [1, 2 * n_orders * len(own)])
        result.append(
            Regression(products, (TWO_PI * steps.seconds * sds) ** 2, n_orders)
        )
    return result


def regress_all(
    phases: Phases, steps: Sequence[Steps], edges: np.ndarray, n_orders: int
) -> list[Regression]:
    """Give every target's regression; those with the same steps share the work."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for target, own in enumerate(steps):
        groups.setdefault((own.seconds, own.lead, own.is_native), []).append(target)
    found: dict[int, Regression] = {}
    for targets in groups.values():
        fits = regressions(phases, steps[targets[0]], edges, n_orders, targets)
        found.update(zip(targets, fits, strict=True))
    return [found[target] for target in range(len(steps))]


def _prior_sds(phases: Phases) -> np.ndarray:
    """Give the prior SDs in Hz of each frequency and of the coefficients onto it."""
    return np.outer([1, 1 / BAND_IN_SDS], phases.half_widths())


def gather(
    phases: Phases,
    edges: np.ndarray,
    orders: np.ndarray,
    seconds: np.ndarray,
    estimates: Sequence[RegressionFit],
) -> tuple[ParameterTable, Layout, LaplaceResult]:
    """Put the posteriors of all targets, whose steps last ``seconds``, in one table."""
    sds = _prior_sds(phases) * np.sqrt([e.prior_scale for e in estimates])
    table, layout = lay_out(
        phases.source_names,
        edges[orders > 0],
        np.column_stack([orders, orders])[orders > 0],
        {},
        (phases.freqs, sds[0]),
        sds[1],
    )
    prior = table.prior()
    mean, cov = prior.mean.copy(), np.zeros_like(prior.cov)
    for target, estimate in enumerate(estimates):
        # The design's columns and the slots both run by edge, order and kind.
        rows = np.flatnonzero(layout.nodes == target)
        rows, scale = rows[np.argsort(layout.slots[rows])], TWO_PI * seconds[target]
        mean[rows] += estimate.mean / scale
        cov[np.ix_(rows, rows)] = estimate.cov / scale**2
    result = LaplaceResult(
        prior,
        Gaussian(mean, cov, prior.names),
        Gaussian([-np.log(e.variance) for e in estimates], np.zeros(len(estimates))),
        sum(estimate.log_evidence for estimate in estimates),
        np.empty(0),
        StopReason.CONVERGED,
        1,
    )
    return table, layout, result
