"""The one search for the best optimum.

Each independent start grows into a chain: moves change part of its optimum, and the
chain goes on from any that leads higher. The search ends once enough chains have
reached the best level. That takes a few ascents where there is one optimum, and the
whole budget where there are many. An ascent is dropped when it cannot catch up at its
pace, or nears a known optimum.

Workers run trials ahead of need. Results are read in order, and those that a serial
search would not have begun are dropped, so the number of workers changes nothing.
"""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

from .._checks import RandomState, check_integer, check_jobs, make_rng
from .ascent import IMPOSSIBLE_STARTS
from .densities import Gaussian
from .optima import Optima, condense, weigh_optima
from .problem import (
    SAME_OPTIMUM,
    Effort,
    Optimum,
    Problem,
    Start,
    Trial,
    TrialEndedError,
)
from .result import LaplaceResult, StopReason

# All in nats.
_SAME_LEVEL = 1.0  # Within which a chain has found the best level again.
_IMPROVEMENT = 0.3  # That a move must gain for its chain to go on from it.
_RIVAL = 3.0  # Behind its chain, at which an optimum is still worth reaching.
_CONTENTION = 10.0  # Behind the best, at which optima count towards ruggedness.
_RUGGED_ERROR = 1.5  # The error left where every optimum was seen only once.
_LEAST_ERROR = 0.1  # From the tolerance of the ascents.

_ROUND = 4  # Independent starts that may run at once, and so learn nothing of another.
_SERIAL_STEPS = 400  # Before which starting workers would cost more than it saves.
_MAX_REFINED = 4
_MAX_IMPOSSIBLE = 12  # Starts that may all fail before the search gives up.


@dataclass(frozen=True)
class SearchResult:
    """The outcome of :func:`search_optima`.

    Attributes
    ----------
    best : Optimum
        The optimum of the highest free energy.
    optima : Optima
        All optima, with the errors of the free energy.

    See Also
    --------
    mne_dcm.inference.search_optima : Make this result.
    mne_dcm.inference.Optima : The rival optima.
    """

    best: Optimum
    optima: Optima

    @property
    def result(self) -> LaplaceResult:
        """The best optimum's result, with a posterior that allows for its rivals."""
        return replace(self.best.result, posterior=self.optima.posterior)


@dataclass(eq=False)
class _Record:
    """A distinct optimum, and what the search has done with it."""

    optimum: Optimum
    chains: set[int] = field(default_factory=set)
    n_failed_moves: int = 0
    is_end: bool = False
    is_alternative: bool = False

    @property
    def level(self) -> float:
        return self.optimum.free_energy

    def matches(self, other: Optimum) -> bool:
        if other.choice != self.optimum.choice:
            return False
        offset = other.theta - self.optimum.theta
        cov = self.optimum.result.posterior.cov
        # No single parameter is further off than the whole, and that is quick to see.
        if (offset**2 > SAME_OPTIMUM**2 * cov.diagonal()).any():
            return False
        solved = np.linalg.solve(cov + np.diag(1e-12 * cov.diagonal() + 1e-300), offset)
        return bool(offset @ solved < SAME_OPTIMUM**2)


# A start, its trial, and the records of the optima that the trial knows.
_Task = tuple[Start, Trial, list[_Record]]
_Outcome = tuple[Optimum | int | None, int]


def _attempt(problem: Problem, start: Start, trial: Trial) -> _Outcome:
    try:
        return problem.ascend(start, trial), trial.n_steps
    except TrialEndedError as ended:
        return ended.known, trial.n_steps


def _attempt_in_worker(problem: Problem, start: Start, trial: Trial) -> _Outcome:
    with threadpool_limits(1, "blas"):
        # Models keep their last results, and a worker may be a thread.
        return _attempt(*copy.deepcopy((problem, start)), trial)


class _Search:
    def __init__(
        self,
        problem: Problem,
        init: np.ndarray | None,
        n_starts: int | None,
        budget: float,
        n_jobs: int,
        seed: int,
        callback: Callable[[int], object] | None,
    ) -> None:
        self.problem, self.init, self.n_starts = problem, init, n_starts
        self.budget, self.n_jobs, self.seed = budget, n_jobs, seed
        self.callback, self.n_steps = callback, 0
        self.records: list[_Record] = []
        self.ends: list[_Record | None] = []

    def best(self) -> _Record | None:
        return max(self.records, key=lambda record: record.level, default=None)

    def _task(self, start: Start, current: _Record | None) -> _Task:
        known = [r for r in self.records if r.is_end or r is current]
        target = -np.inf if current is None else current.level - _RIVAL
        places = [(r.optimum.choice, r.optimum.theta) for r in known]
        return start, Trial(target, places), known

    def _run(self, tasks: Iterable[_Task]) -> Iterator[_Record | None]:
        """Yield where each task leads; one that is never asked for has no effect."""
        tasks = iter(tasks)
        while batch := list(
            itertools.islice(tasks, self.n_jobs if self.n_steps > _SERIAL_STEPS else 1)
        ):
            if len(batch) == 1:
                outcomes = [_attempt(self.problem, *batch[0][:2])]
            else:
                outcomes = Parallel(self.n_jobs)(
                    delayed(_attempt_in_worker)(self.problem, *task[:2])
                    for task in batch
                )
            for (found, n_steps), task in zip(outcomes, batch, strict=True):
                self._count(n_steps)
                yield task[2][found] if isinstance(found, int) else self._file(found)

    def _count(self, n_steps: int) -> None:
        self.n_steps += n_steps
        if self.callback is not None:
            self.callback(n_steps)

    def _file(self, found: Optimum | None) -> _Record | None:
        if found is None:
            return None
        for record in self.records:
            if abs(record.level - found.free_energy) < _RIVAL and record.matches(found):
                return record
        self.records.append(_Record(found))
        return self.records[-1]

    def _starts(self, index: int, best: _Record | None) -> Sequence[Start]:
        if self.init is not None and not index:
            return self.problem.resume(self.init)
        rng = np.random.default_rng([self.seed, index])
        own = index - (self.init is not None)
        return self.problem.starts(own, rng, best.optimum if best else None)

    def run(self) -> None:
        while not self._is_done():
            first, best = len(self.ends), self.best()
            size = 1 if first < _ROUND else _ROUND
            indices = range(first, min(first + size, self.n_starts or first + size))
            starts = [self._starts(index, best) for index in indices]
            # Once only noise is left to explain, a start must keep up with the best.
            pacer = best if best and self._effort().is_easy else None
            found = self._run([self._task(s, pacer) for own in starts for s in own])
            for own in starts:
                self._grow([r for r in itertools.islice(found, len(own)) if r])
                if self._is_done():
                    return

    def _effort(self) -> Effort:
        best = self.best()
        assert best is not None
        return self.problem.effort(best.optimum)

    def _is_cut_short(self) -> bool:
        """Say whether ``max_iter`` is so low that no optimum can be found twice."""
        reasons = {record.optimum.result.stop_reason for record in self.records}
        return reasons == {StopReason.MAX_ITER}

    def _grow(self, firsts: list[_Record]) -> None:
        """Go on from the best of a start's optima until nothing leads higher."""
        index = len(self.ends)
        for record in firsts:
            record.chains.add(index)
        current = max(firsts, key=lambda record: record.level, default=None)
        # No one chain may use up the budget, or the best could not be found again.
        limit = min(self.budget, self.n_steps + self.budget / 3)
        # Alternatives matter more than moves, but a large network has very many.
        limits = limit, self.n_steps + self.budget
        for depth in itertools.count():
            rng = np.random.default_rng([self.seed, index, depth + 1])
            if current is None or not (higher := self._improve(current, rng, *limits)):
                break
            current = higher
        if current is not None:
            current.is_end = True
        self.ends.append(current)

    def _improve(
        self, current: _Record, rng: np.random.Generator, limit: float, last: float
    ) -> _Record | None:
        """Try moves up to the step ``limit``, and alternatives up to ``last``."""
        effort, optimum = self._effort(), current.optimum
        n_moves = max(effort.n_moves - current.n_failed_moves, effort.n_moves // 4)
        if self.n_starts == 1 or self.n_steps >= limit or self._is_cut_short():
            n_moves = 0
        moves = itertools.islice(self.problem.moves(optimum, rng), n_moves)
        for found in self._run(self._task(start, current) for start in moves):
            if self._is_higher(found, current):
                return found
            current.n_failed_moves += 1
            if self.n_steps >= limit:
                break
        if current.is_end or self.n_steps >= last:
            return None
        others = self.problem.alternatives(optimum)
        for found in self._run(self._task(start, current) for start in others):
            if found is not None:
                found.is_alternative = True
            if self._is_higher(found, current):
                return found
            if self.n_steps >= last:
                break
        return None

    def _is_higher(self, found: _Record | None, current: _Record) -> bool:
        """Credit the chain with what it found, and compare that with where it is."""
        if found is None:
            return False
        found.chains.add(len(self.ends))
        return found.level > current.level + _IMPROVEMENT

    def shortfalls(self) -> np.ndarray:
        """Give how far each chain stayed under the best level, in rising order."""
        levels = np.full(len(self.ends), -np.inf)
        for record in self.records:
            chains = list(record.chains)
            levels[chains] = np.maximum(levels[chains], record.level)
        return np.sort(levels.max() - levels)

    def _is_done(self) -> bool:
        if len(self.ends) == self.n_starts:
            return True
        if len(self.ends) > 1 and self.n_steps >= self.budget:
            return True
        if self.n_starts is not None:
            return False
        if not self.records:
            return len(self.ends) >= _MAX_IMPOSSIBLE
        effort = self._effort()
        if self._is_cut_short():
            return len(self.ends) >= effort.n_starts
        n_hits = np.sum(self.shortfalls() <= _SAME_LEVEL)
        return bool(n_hits >= effort.n_hits and len(self.ends) >= effort.n_starts)

    def error(self) -> float:
        """Judge how far the best level may lie from that of another search.

        The lead over the next chain tells of optima that are seldom reached. The share
        of optima that only one chain saw tells of those that none did.
        """
        if len(self.ends) < 2:
            return np.nan
        top = max(record.level for record in self.records)
        near = [
            len(record.chains) == 1
            for record in self.records
            if record.level > top - _CONTENTION and not record.is_alternative
        ]
        unseen = _RUGGED_ERROR * sum(near) / (len(near) + 2)
        # Where only noise is left to explain, nothing can be much better.
        most = _SAME_LEVEL if self._effort().is_easy else _CONTENTION
        lead = min(self.shortfalls()[1], most)
        return float(np.linalg.norm([lead, unseen, _LEAST_ERROR]))

    def is_settled(self) -> bool:
        """Say whether the best level was found again, or nothing can be much better."""
        if len(self.ends) < 2 or self._effort().is_easy or self._is_cut_short():
            return True
        # Where many hits were wanted, two can be chance, so a third must come near.
        n_near = 3 if self._effort().n_hits > 2 else 2
        if self.n_starts is None and len(self.ends) < n_near:
            return False
        shortfalls = self.shortfalls()[:n_near]
        return bool(shortfalls[1] <= _SAME_LEVEL and shortfalls[-1] <= _RIVAL)

    def refined(self) -> list[_Record]:
        """Refine the leader until a refined optimum leads; give all, the best first."""
        rough = sorted(self.records, key=lambda record: -record.level)
        done: list[_Record] = []
        while rough and len(done) < _MAX_REFINED:
            if done and max(record.level for record in done) >= rough[0].level:
                break
            record, trial = rough.pop(0), Trial()
            try:
                optimum = self.problem.refine(record.optimum, trial)
            except TrialEndedError:
                continue
            self._count(trial.n_steps)
            if same := [other for other in done if other.matches(optimum)]:
                same[0].chains |= record.chains
            else:
                done.append(replace(record, optimum=optimum))
        if not done:
            raise ValueError(IMPOSSIBLE_STARTS)
        top = max(record.level for record in done)
        kept = done + [record for record in rough if record.level < top]
        return sorted(kept, key=lambda record: -record.level)


def _under_prior(rival: LaplaceResult, best: LaplaceResult) -> Gaussian:
    """Let a rival share the best's estimates of parameters whose prior it does not."""
    is_own = rival.prior.sd == best.prior.sd
    if is_own.all():
        return rival.posterior
    ours, theirs = rival.posterior, best.posterior
    cov = ours.cov * np.outer(is_own, is_own) + theirs.cov * np.outer(~is_own, ~is_own)
    return Gaussian(np.where(is_own, ours.mean, theirs.mean), cov, ours.names)


def search_optima(
    problem: Problem,
    *,
    init: np.ndarray | None = None,
    n_starts: int | None = None,
    budget: int | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = 0,
    callback: Callable[[int], object] | None = None,
) -> SearchResult:
    """Search until the best optimum is found again from independent starts.

    Parameters
    ----------
    problem : Problem
        The model and the data, with their starts and moves.
    init : ndarray, shape (n_parameters,) | None
        A start to take first.
    n_starts : int | None
        The number of independent starts, ``init`` included. None takes as many as the
        data need. A single start is followed without moves.
    budget : int | None
        The steps after which no start or move is begun, though two starts are always
        taken. None is the problem's own, or no limit if ``n_starts`` is given.
    n_jobs : int | None
        The number of processes; -1 is one for each core. It changes no result.
    random_state : int | numpy.random.Generator | None
        The seed of the starts and the moves.
    callback : callable | None
        Called with the number of steps after each trial, for a progress bar.

    Returns
    -------
    SearchResult
        The best optimum and its rivals. Check ``optima.is_settled``.

    See Also
    --------
    mne_dcm.inference.Problem : Describe a model for this search.
    mne_dcm.inference.variational_laplace : A simpler fit, for a model with one optimum.
    """
    limit: float = problem.budget if n_starts is None else np.inf
    if budget is not None:
        limit = check_integer("budget", budget)
    if n_starts is not None:
        n_starts = check_integer("n_starts", n_starts)
    n_workers = effective_n_jobs(check_jobs(n_jobs))
    seed = int(make_rng(random_state).integers(2**31))
    state = _Search(problem, init, n_starts, limit, n_workers, seed, callback)
    state.run()
    records = state.refined()
    levels = np.array([record.level for record in records])
    n_hits = np.array([len(record.chains) for record in records])
    best = records[0].optimum
    weights = weigh_optima(levels, n_hits, problem.ranking_error(best))
    densities = [_under_prior(r.optimum.result, best.result) for r in records]
    optima = Optima(
        free_energies=levels,
        weights=weights,
        n_hits=n_hits,
        components=condense(weights, densities),
        error=state.error(),
        influence=problem.influence(best),
        sampling=problem.sampling,
        n_starts=len(state.ends),
        n_steps=state.n_steps,
        is_settled=state.is_settled(),
    )
    return SearchResult(best, optima)
