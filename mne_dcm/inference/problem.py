"""What the search asks of a method: starts, moves, and the ascent from each."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .ascent import Ascent
from .optima import LAPLACE_ERROR
from .result import LaplaceResult

SAME_OPTIMUM = 2.0  # Posterior standard deviations.
_PACE_STEPS = 2  # The steps over which an ascent's pace is measured.
_PATIENCE = 12  # The steps that it gets to catch up, at that pace.


@dataclass(frozen=True)
class Start:
    """Where an ascent begins.

    Attributes
    ----------
    theta : ndarray, shape (n_parameters,)
        The parameters.
    choice : hashable
        The values of any discrete unknowns, such as the signs of the sources.
    state : object
        Anything else that the problem's ``ascend`` needs.

    See Also
    --------
    mne_dcm.inference.Problem : It proposes the starts.
    mne_dcm.inference.Optimum : Where an ascent ends.
    """

    theta: np.ndarray
    choice: Hashable = None
    state: Any = None


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where an ascent ended.

    Attributes
    ----------
    result : LaplaceResult
        The posterior around it, and its free energy.
    choice, state : object
        As in :class:`Start`. Optima of different choices are never the same.

    See Also
    --------
    mne_dcm.inference.Start : Where an ascent begins.
    mne_dcm.inference.Optima : All the optima of a search.
    """

    result: LaplaceResult
    choice: Hashable = None
    state: Any = None

    @property
    def theta(self) -> np.ndarray:
        """The parameters, shape (n_parameters,)."""
        return self.result.posterior.mean

    @property
    def free_energy(self) -> float:
        """The approximate log evidence, in nats."""
        return self.result.free_energy


class Effort(NamedTuple):
    """How much a search must do before it trusts its best optimum.

    Attributes
    ----------
    n_hits : int
        The independent starts that must reach the best level.
    n_starts : int
        The independent starts to take at least.
    n_moves : int
        The moves that must fail before a chain ends at an optimum.
    is_easy : bool
        Whether the optimum leaves only noise, so that a start may be dropped as soon
        as it falls behind.

    See Also
    --------
    mne_dcm.inference.Problem : It says what effort an optimum calls for.
    """

    n_hits: int = 2
    n_starts: int = 2
    n_moves: int = 0
    is_easy: bool = False


class TrialEndedError(Exception):
    """An ascent was left early; ``known`` numbers the optimum that it was nearing."""

    def __init__(self, known: int | None = None) -> None:
        self.known = known


class Trial:
    """The steps from one start, which end early once they can bring nothing new.

    Parameters
    ----------
    target : float
        The free energy under which a result is of no interest.
    known : sequence of tuple
        The ``choice`` and ``theta`` of optima that need not be reached again.
    callback : callable | None
        Called with no argument after every step.

    Attributes
    ----------
    n_steps : int
        The steps taken, with one for each ascent's first linearisation.

    See Also
    --------
    mne_dcm.inference.Problem : Its ``ascend`` is given a trial.
    mne_dcm.inference.Ascent : What a trial advances.
    """

    def __init__(
        self,
        target: float = -np.inf,
        known: Sequence[tuple[Hashable, np.ndarray]] = (),
        callback: Callable[[], object] | None = None,
    ) -> None:
        self._callback = callback
        self.target, self.known, self.n_steps = target, known, 0

    def finish(self, ascent: Ascent) -> LaplaceResult:
        """Take an ascent to its end, such as one under a preliminary likelihood.

        Parameters
        ----------
        ascent : Ascent
            The ascent. If its start is impossible, the trial ends.

        Returns
        -------
        LaplaceResult
            Its result.
        """
        return self.follow(ascent, object(), slack=np.inf)

    def follow(
        self, ascent: Ascent, choice: Hashable = None, *, slack: float = 0.0
    ) -> LaplaceResult:
        """Take an ascent to its end, unless it nears a known optimum or falls behind.

        In those cases this raises an exception, which the search expects.

        Parameters
        ----------
        ascent : Ascent
            The ascent.
        choice : hashable
            The values of its discrete unknowns.
        slack : float
            The nats that later stages of this trial may add.

        Returns
        -------
        LaplaceResult
            Its result.
        """
        self.n_steps += 1
        if not np.isfinite(ascent.free_energy):
            raise TrialEndedError
        counts, path = [ascent.n_steps], [ascent.free_energy]
        while ascent.stop_reason is None:
            ascent.step()
            self.n_steps += ascent.n_steps - counts[-1]
            counts.append(ascent.n_steps)
            path.append(ascent.free_energy)
            if self._callback is not None:
                self._callback()
            for index, (other, theta) in enumerate(self.known):
                if other == choice and ascent.distance_to(theta) < SAME_OPTIMUM:
                    raise TrialEndedError(index)
            if past := bisect.bisect(counts, counts[-1] - _PACE_STEPS):
                pace = abs(path[-1] - path[past - 1]) / (counts[-1] - counts[past - 1])
                reach = _PATIENCE * pace + 2 * ascent.promise
                if path[-1] + reach + slack < self.target:
                    raise TrialEndedError
        return ascent.result()


class Problem(ABC):
    """One model of one set of data, as :func:`search_optima` sees it.

    Its methods must depend on their arguments alone, since they may run in other
    processes and ahead of need.

    Attributes
    ----------
    budget : int
        The steps after which a search begins no further ascent.
    sampling : str
        In words, the variation that :meth:`influence` covers.

    See Also
    --------
    mne_dcm.inference.search_optima : Search it.
    mne_dcm.inference.Start : Where an ascent begins.
    mne_dcm.inference.Optimum : Where it ends.
    """

    budget = 2000
    sampling = ""

    @abstractmethod
    def starts(
        self, index: int, rng: np.random.Generator, best: Optimum | None
    ) -> Sequence[Start]:
        """Give one independent start, or a few variants of it.

        Parameters
        ----------
        index : int
            Its number. The first ones should be those that the data inform best.
        rng : numpy.random.Generator
            Its own random numbers.
        best : Optimum | None
            The best so far. It may suggest a noise model, but not the parameters.

        Returns
        -------
        sequence of Start
            All are tried, and the search goes on from the best.
        """

    @abstractmethod
    def ascend(self, start: Start, trial: Trial) -> Optimum:
        """Ascend from a start, with every ascent run by ``trial``.

        Parameters
        ----------
        start : Start
            Where to begin.
        trial : Trial
            It counts the steps, and ends a trial that can bring nothing new.

        Returns
        -------
        Optimum
            The end of the ascent.
        """

    def resume(self, theta: np.ndarray) -> Sequence[Start]:
        """Give the start that an earlier fit suggests, or a few variants of it.

        Parameters
        ----------
        theta : ndarray, shape (n_parameters,)
            The earlier parameters.

        Returns
        -------
        sequence of Start
            As from :meth:`starts`.
        """
        return [Start(theta)]

    def effort(self, best: Optimum) -> Effort:
        """Say how much searching the data need; more where the model misfits.

        Parameters
        ----------
        best : Optimum
            The best so far.

        Returns
        -------
        Effort
            What the search must do before it ends.
        """
        return Effort()

    def alternatives(self, optimum: Optimum) -> Iterable[Start]:
        """Give the same parameters with other values of the discrete unknowns.

        Parameters
        ----------
        optimum : Optimum
            The optimum.

        Returns
        -------
        iterable of Start
            Starts that even a search from a single start tries.
        """
        return ()

    def moves(self, optimum: Optimum, rng: np.random.Generator) -> Iterable[Start]:
        """Give starts that keep part of an optimum and change the rest.

        Parameters
        ----------
        optimum : Optimum
            The optimum.
        rng : numpy.random.Generator
            Random numbers.

        Returns
        -------
        iterable of Start
            The most promising first. It may be endless.
        """
        return ()

    def refine(self, optimum: Optimum, trial: Trial) -> Optimum:
        """Go on from the winner with the accuracy that the search did without.

        Parameters
        ----------
        optimum : Optimum
            The winner.
        trial : Trial
            It runs the ascents.

        Returns
        -------
        Optimum
            The final result.
        """
        return optimum

    def ranking_error(self, best: Optimum) -> float:
        """Say how far the free energies of rival optima may be off.

        Parameters
        ----------
        best : Optimum
            The winner.

        Returns
        -------
        float
            In nats. The free energies are divided by it to weigh the optima.
        """
        return LAPLACE_ERROR

    def influence(self, optimum: Optimum) -> np.ndarray:
        """Give the change of the free energy with each independent part of the noise.

        Parameters
        ----------
        optimum : Optimum
            The optimum.

        Returns
        -------
        ndarray, shape (n,)
            In nats per standard deviation, and in an order that rival models of the
            same data share. For normal errors these are the whitened residuals.
        """
        return np.zeros(0)
