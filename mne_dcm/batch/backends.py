"""Tasks on joblib's workers or on Dask's, where a dead worker costs only its task."""

import functools
import itertools
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from pathlib import Path
from pickle import PicklingError
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from .startup import ImportsFirst
from .worker import Model, Outcome, failure, run_recording

Task = tuple[int, Any, list[Model], list[Path | None]]
Work = Callable[..., tuple[int, list[Outcome]]]

# The seconds that a cluster gets to replace its last worker.
_LEAST_PATIENCE = 60.0


def run_tasks(
    work: Work, tasks: Iterator[Task], n_jobs: int | None
) -> Iterator[tuple[int, list[Outcome]]]:
    """Yield results as they come; a task that is lost is tried once more, alone."""
    backend = get_active_backend()[0]
    runner: _Joblib | _Dask
    if type(backend).__name__ == "DaskDistributedBackend":
        runner = _Dask(work, backend)
    else:
        # A multiprocessing.Pool gives no result early, and waits for a dead worker.
        runner = _Joblib(work, n_jobs, backend.supports_return_generator)
    unfinished: dict[int, Task] = {}

    def attempt(batch: Iterable[Task]) -> Iterator[tuple[int, list[Outcome]]]:
        noted = (unfinished.setdefault(task[0], task) for task in batch)
        for position, outcomes in runner.run(noted):
            del unfinished[position]
            yield position, outcomes

    while True:
        try:
            yield from attempt(tasks)
            return
        except (BrokenExecutor, PicklingError):
            if not unfinished:
                raise
        for task in list(unfinished.values()):
            try:
                yield from attempt([task])
            except (BrokenExecutor, PicklingError) as error:
                del unfinished[task[0]]
                yield task[0], [failure(error) for _ in task[2]]


class _Joblib:
    def __init__(self, work: Work, n_jobs: int | None, is_usable: bool) -> None:
        self._work = ImportsFirst(work) if work is run_recording else work
        self._n_jobs = n_jobs
        self._choice = {} if is_usable else {"backend": "loky"}

    def run(self, tasks: Iterator[Task]) -> Iterator[Any]:
        parallel = Parallel(
            self._n_jobs,
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
            **self._choice,
        )
        return parallel(delayed(self._work)(*task) for task in tasks)


class _Dask:
    """Uses the client itself, as joblib never learns of a task whose worker died."""

    def __init__(self, work: Work, backend: Any) -> None:
        backend.effective_n_jobs(-1)  # This waits for a first worker.
        self._work, self._client = work, backend.client
        self._options, self._last_seen = backend.submit_kwargs, time.monotonic()
        timeout = backend.wait_for_workers_timeout
        self._patience = max(timeout, _LEAST_PATIENCE) if timeout else float("inf")

    def _count_threads(self) -> int:
        if count := sum(self._client.nthreads().values()):
            self._last_seen = time.monotonic()
        return count

    def _check_workers(self) -> None:
        is_empty = not self._count_threads()
        if is_empty and time.monotonic() - self._last_seen > self._patience:
            raise BrokenExecutor(
                f"The cluster has had no worker for {self._patience:g} s. Restart it, "
                "or raise wait_for_workers_timeout in joblib.parallel_config."
            )

    def _submit(self, task: Task) -> Any:
        key = f"fit_many-{uuid.uuid4().hex}"
        with warnings.catch_warnings():
            # Data that were scattered instead would be lost with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                call = functools.partial(_run_once, key, self._work, task)
                return self._client.submit(call, key=key, **self._options)
            except TypeError as error:
                raise PicklingError(f"It cannot be sent to a worker: {error}") from None

    def run(self, tasks: Iterator[Task]) -> Iterator[Any]:
        """Yield what finishes. After a loss, start no more and raise at the end."""
        from distributed import Event, KilledWorker, wait

        running: set[Any] = set()
        loss: Exception | None = None
        try:
            while True:
                room = 0 if loss else 2 * max(self._count_threads(), 1) - len(running)
                for task in itertools.islice(tasks, max(room, 0)):
                    try:
                        running.add(self._submit(task))
                    except PicklingError as error:
                        loss = error
                if not running:
                    break
                try:
                    wait(running, timeout=1, return_when="FIRST_COMPLETED")
                except (TimeoutError, CancelledError):
                    self._check_workers()
                for future in [future for future in running if future.done()]:
                    try:
                        yield future.result(timeout=_LEAST_PATIENCE)
                    except TimeoutError:  # The result has been lost with its worker.
                        continue
                    except (KilledWorker, CancelledError, BrokenExecutor):
                        loss = BrokenExecutor(
                            "Its worker died, as when it runs out of memory."
                        )
                    running.remove(future)
                    Event(future.key, self._client).clear()
        finally:
            if running:
                self._client.cancel(list(running))
        if loss:
            raise loss


def _run_once(key: str, work: Work, task: Task) -> Any:
    """Decline a second start: Dask would let one task kill four workers in turn."""
    from distributed import Event

    started = Event(key)
    if started.is_set():
        raise BrokenExecutor
    started.set()
    return work(*task)
