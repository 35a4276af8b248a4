"""Where evaluations run: in this process, in local workers, or on the user's executor."""

from __future__ import annotations

import contextlib
import os
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass
from typing import Any

from fbmco._checks import check_count, check_kind, check_number
from fbmco._manners import tidy_imports
from fbmco.errors import FbmcoError, InvalidValue
from fbmco.loop import evaluation
from fbmco.loop.evaluation import Evaluation, Objective
from fbmco.study.trial import Outcome

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass
class _Job:
    future: Future[Evaluation]
    started: float | None  # None while its worker is still starting
    worker: Any = None
    loaded: Future[None] | None = None


class Pool:
    """Evaluates one trial at a time, in this process. Subclasses run several elsewhere."""

    def __init__(self, objective: Objective, timeout: float | None = None) -> None:
        self._objective, self._timeout = objective, timeout
        self._jobs: dict[int, _Job] = {}
        self._given_up: dict[int, _Job] = {}
        self._wake: queue.SimpleQueue[object] = queue.SimpleQueue()

    @property
    def busy(self) -> int:
        return len(self._jobs)

    def has_room(self) -> bool:
        return not self.busy

    def submit(self, number: int, argument: Any) -> None:
        self._jobs[number] = self._start(argument)
        self._jobs[number].future.add_done_callback(self._wake.put)

    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        """The evaluations that have ended or run out of time, after waiting up to `wait` for one."""
        with contextlib.suppress(queue.Empty):
            self._wake.get(timeout=wait)
        for number, job in list(self._jobs.items()):
            if job.future.done():
                yield number, self._outcome(self._jobs.pop(number))
            elif self._timeout and job.started and time.monotonic() - job.started > self._timeout:
                self._given_up[number] = self._jobs.pop(number)
                self._abort(job)
                yield number, Evaluation(Outcome("failed", reason=f"timed out after {self._timeout:g} s"))
        for number, job in list(self._given_up.items()):
            if job.future.done():
                del self._given_up[number]
                if not job.future.cancelled() and not job.future.exception() and not job.future.result().outcome.reason:
                    yield number, job.future.result()

    def close(self) -> None:
        for job in self._jobs.values():
            self._abort(job)

    def _start(self, argument: Any) -> _Job:
        future: Future[Evaluation] = Future()
        future.set_result(evaluation.evaluate(self._objective, argument))
        return _Job(future, None)

    def _outcome(self, job: _Job) -> Evaluation:
        return job.future.result()

    def _abort(self, job: _Job) -> None:
        job.future.cancel()


class LocalPool(Pool):
    """Each worker is an executor of its own, so that one can crash or be killed without harm to the rest."""

    def __init__(self, objective: Objective, workers: int, timeout: float | None) -> None:
        with tidy_imports():
            import cloudpickle
            import loky

        super().__init__(objective, timeout)
        try:
            self._pickled = cloudpickle.dumps(objective)
        except Exception as error:
            raise InvalidValue(
                f"The objective cannot be sent to a worker: {error}. Create what it needs inside it, or use threads: "
                "executor=ThreadPoolExecutor()."
            ) from error
        threads = str(max(loky.cpu_count() // workers, 1))
        limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        self._workers, self._idle = workers, list[Any]()
        self._new_worker: Callable[[], Any] = lambda: loky.ProcessPoolExecutor(
            1, initializer=evaluation.prepare_worker, initargs=(os.getpid(),), env=limits
        )

    def has_room(self) -> bool:
        return self.busy < self._workers

    def close(self) -> None:
        super().close()
        for worker in self._idle:
            worker.shutdown(kill_workers=True)

    def _start(self, argument: Any) -> _Job:
        while self._idle:
            worker = self._idle.pop()
            try:
                return _Job(worker.submit(evaluation.evaluate_loaded, argument), time.monotonic(), worker)
            except BrokenExecutor:  # it died while idle, which is no trial's fault
                worker.shutdown(kill_workers=True)
        worker = self._new_worker()
        loaded = worker.submit(evaluation.load_objective, self._pickled)
        job = _Job(worker.submit(evaluation.evaluate_loaded, argument), None, worker, loaded)
        # Starting Python and importing what the objective needs is not the trial's time.
        loaded.add_done_callback(lambda _: setattr(job, "started", time.monotonic()))
        return job

    def _outcome(self, job: _Job) -> Evaluation:
        if job.loaded and (cause := job.loaded.exception()) and not isinstance(cause, BrokenExecutor):
            self._abort(job)
            raise FbmcoError(
                f"A worker could not load the objective: {cause!r}. Make what it uses importable."
            ) from cause
        if (error := job.future.exception()) is None:
            self._idle.append(job.worker)
            return job.future.result()
        self._abort(job)
        crashed = "the worker crashed or was killed, perhaps for lack of memory"
        return Evaluation.of_error(error, crashed if isinstance(error, BrokenExecutor) else "")

    def _abort(self, job: _Job) -> None:
        job.worker.shutdown(kill_workers=True)


class ExecutorPool(Pool):
    """The executor stays the user's: it is not shut down, and a running task cannot be killed."""

    def __init__(self, objective: Objective, executor: Executor, workers: int | None, timeout: float | None) -> None:
        super().__init__(objective, timeout)
        self._executor, self._workers = executor, workers
        self._counted: tuple[int, float] = (1, -float("inf"))

    def has_room(self) -> bool:
        """Tasks that timed out still hold their places, and one queued behind them would time out unfairly."""
        hung, size = [job for job in self._given_up.values() if not job.future.done()], self._size()
        if (
            hung
            and len(hung) >= size
            and time.monotonic() - max(j.started or 0 for j in hung) > 10 * (self._timeout or 0)
        ):
            raise FbmcoError("Every worker of the executor hangs in a trial that timed out. Restart it, and run again.")
        # A cluster with no workers yet may be waiting for work to ask for some.
        return self.busy + len(hung) < max(size, 1)

    def _size(self) -> int:
        """Executors have no public size, so this reads that of the standard library's and of Dask's."""
        client = getattr(self._executor, "_client", None)
        if client is None or not hasattr(client, "nthreads"):
            return self._workers or getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1
        if time.monotonic() - self._counted[1] > 1:  # a cluster grows and shrinks
            self._counted = (sum(client.nthreads().values()), time.monotonic())
            if not self._counted[0]:  # waiting in a scheduler's queue is not the trial's time
                for job in self._jobs.values():
                    job.started = time.monotonic() + 1
        return self._workers or self._counted[0]

    def _start(self, argument: Any) -> _Job:
        try:
            future = self._executor.submit(evaluation.evaluate_remotely, self._objective, argument, uuid.uuid4().hex)
        except RuntimeError as error:
            raise FbmcoError(f"The executor takes no more work: {error}. The trials are kept.") from error
        return _Job(future, time.monotonic())

    def _outcome(self, job: _Job) -> Evaluation:
        if job.future.cancelled() or isinstance(job.future.exception(), BrokenExecutor):
            raise FbmcoError(
                "The executor broke down or was closed. The trials are kept, and the next run takes up the "
                "unfinished ones. With workers= and no executor, a crash costs only its own trial."
            )
        error = job.future.exception()
        return job.future.result() if error is None else Evaluation.of_error(error)


def make_pool(objective: Objective, workers: int | None, executor: Executor | None, timeout: float | None) -> Pool:
    if not callable(objective):
        raise InvalidValue(f"The objective must be a function of params, but is {objective!r}.")
    if workers is not None:
        check_count("workers", workers)
    if timeout is not None:
        check_number("trial_timeout", timeout, low=1e-3)
    if executor is not None:
        check_kind("executor", executor, Executor, "ThreadPoolExecutor() or Dask's client.get_executor()")
        return ExecutorPool(objective, executor, workers, timeout)
    if (workers or 1) > 1 or timeout is not None:
        return LocalPool(objective, workers or 1, timeout)
    return Pool(objective)
