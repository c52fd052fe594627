"""Phases cut into steps, and the regression of each oscillator on those.

Onojima et al. (2018) regress the increment over each sample on the harmonics at its
start. That is kept for given phases whose increments are independent. Other phases need
steps of many samples, and with them three changes.

- The regressors are the harmonics' means over a step, as predicted from its start
  (two-stage least squares). Over a long step, the values at the start would shrink and
  rotate the function. The true means share the step's noise, and would split one
  connection between both directions.
- Each error is correlated with that of the step before. The correlation is estimated,
  with a prior SD of 0.3. Without it, what is left of the filter's memory would appear
  as a reverse connection.
- For given phases with white noise, the start is taken one sample before the step.
  Otherwise that sample's noise would be on both sides of the regression.

In the general form, a step is as short as the target's band allows, and its error
depends on those of up to eight earlier steps. A rhythm in the target's own speed is
then not put down to a source of nearly the same frequency.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..._checks import check_number
from .features import Phases
from .model import BAND_IN_SDS
from .network import TWO_PI, differences
from .regression import Regression, add_harmonics
from .terms import Terms

_BLOCK = 2**10  # Steps that are held at once.
_MAX_POINTS = 8  # At which the harmonics are averaged within a step.
_MIN_STEPS = 4
_MAX_LAGS = 8
_RUN_PER_LAG, _STEPS_PER_LAG = 4, 25  # In one run, and in all.


@dataclass(frozen=True)
class Steps:
    """The sample positions that bound the steps in each span, and their mean length.

    Regressors are taken ``lead`` samples before a step, so that they do not share
    the white noise of its first sample. An error depends on ``n_lags`` earlier ones.
    ``is_turned`` asks for regressors at the middle of a step of one sample.
    """

    grids: list[np.ndarray]
    seconds: float
    lead: int
    is_native: bool
    n_lags: int
    is_turned: bool


def make_steps(
    phases: Phases, target: int, step: float | None, is_general: bool = False
) -> Steps:
    """Cut the spans into steps over which a target's increments are independent.

    A source can make its target's frequency swing smoothly, which longer steps would
    average out. So general terms keep the shortest step, and get more lags instead.
    """
    lead, seconds = int(phases.jitter[target]), phases.memory[target]
    if is_general:
        seconds = min(seconds, phases.resolutions()[target])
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
    is_native, n_lags = stride == 1 and is_rough, 1
    if is_general:
        per_run, total = n_steps // len(grids), n_steps * len(phases.data)
        n_lags = min(per_run // _RUN_PER_LAG, total // _STEPS_PER_LAG, _MAX_LAGS) or 1
    n_lags *= not is_native
    return Steps(
        grids, stride / phases.sfreq, lead, is_native, n_lags, is_general and is_native
    )


def _blocks(phases: Phases, steps: Steps) -> Iterator[tuple[slice, np.ndarray, int]]:
    """Give epochs, positions, and how many steps of those the last block had."""
    for grid in steps.grids:
        n_epochs = max(_BLOCK // len(grid), 1)
        for first in range(0, len(phases.data), n_epochs):
            for start in range(0, len(grid) - 1, _BLOCK):
                repeated = min(start, steps.n_lags)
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


def _half_step(cycles: np.ndarray) -> np.ndarray:
    """Map a row to its mean over a step in which each edge turns by ``cycles``."""
    sines, cosines = np.sinc(cycles) * [np.sin(np.pi * cycles), np.cos(np.pi * cycles)]
    turns = ([[c, -s], [s, c]] for s, c in zip(sines, cosines, strict=True))
    return block_diag(1.0, *turns, 1.0)


def _products(
    phases: Phases, steps: Steps, inputs: Mapping[int, Terms]
) -> dict[int, np.ndarray]:
    """Sum the products of the rows of targets that share their steps."""
    stride = steps.seconds * phases.sfreq
    n_points = 0 if steps.is_native else int(np.clip(round(stride), 1, _MAX_POINTS))
    totals = dict.fromkeys(inputs, np.zeros(()))
    for epochs, positions, repeated in _blocks(phases, steps):
        increments = np.diff(phases.at(positions, epochs))
        increments -= TWO_PI * steps.seconds * phases.freqs[:, None]
        starts = _phasors(phases, positions[:-1] - steps.lead, epochs)
        inner = [
            _phasors(phases, positions[:-1] + stride * (k + 0.5) / n_points, epochs)
            for k in range(n_points)
        ]
        for target, own in inputs.items():
            rows = start = _design([starts], own.edges, own.n_orders)
            if inner:
                rows = _design(inner, own.edges, own.n_orders)
            rows[:, -1] = increments[:, target].ravel()
            if inner:
                now = rows.reshape(len(increments), -1, rows.shape[-1])
                padded = np.pad(now, ((0, 0), (steps.n_lags, 0), (0, 0)))
                parts = [start.reshape(now.shape)[..., :-1], now]
                for lag in range(1, steps.n_lags + 1):
                    parts.append(padded[:, steps.n_lags - lag : -lag])
                rows = np.concatenate(parts, axis=-1)[:, repeated:]
                rows = rows.reshape(-1, rows.shape[-1])
            totals[target] = totals[target] + rows.T @ rows
    for target, own in inputs.items() if steps.is_turned else ():
        turn = _half_step(differences(phases.freqs, own.edges) * steps.seconds)
        totals[target] = turn.T @ totals[target] @ turn
    return totals


def regress_all(
    phases: Phases, steps: Mapping[int, Steps], terms: Terms, weight: float = 1.0
) -> dict[int, Regression]:
    """Give the regression of each target that has steps; a step counts ``weight``."""
    groups: dict[tuple[object, ...], dict[int, Terms]] = {}
    for target, own in steps.items():
        key = own.seconds, own.lead, own.n_lags
        groups.setdefault(key, {})[target] = terms.onto(target)
    found, width = {}, 2 * terms.n_orders
    for inputs in groups.values():
        shared = steps[next(iter(inputs))]
        for target, products in _products(phases, shared, inputs).items():
            edges, options = inputs[target].edges, inputs[target].options
            sds = np.repeat(prior_sds(phases)[:, target], [1, width * len(edges)])
            variances = (TWO_PI * shared.seconds * sds) ** 2
            found[target] = Regression(
                weight * products, variances, terms.n_orders, options
            )
    return {target: found[target] for target in steps}


def prior_sds(phases: Phases) -> np.ndarray:
    """Give the prior SDs in Hz of each frequency and of the coefficients onto it."""
    return np.outer([1, 1 / BAND_IN_SDS], phases.half_widths())
