"""Evaluations on the user's `concurrent.futures.Executor`, Dask's included."""

from __future__ import annotations

import contextlib
import math
import os
import queue
import re
import sys
import tempfile
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from fbmco._utils.executors import dask_client_of, submit
from fbmco.errors import FbmcoError, InvalidValue
from fbmco.evaluation.channels import Envelope, channel_to
from fbmco.evaluation.objective import Evaluation, Evaluator, evaluate_remotely
from fbmco.evaluation.pool import Pool
from fbmco.evaluation.running_trial import Link, Listener, Task

_HANG_TIMEOUTS = 10  # timeouts after which a task that keeps all others from starting counts as hung


@dataclass
class _Job:
    future: Future[Evaluation]
    name: str
    slot: int
    submitted: float = field(default_factory=time.monotonic)
    started: float | None = None
    waited: float = 0.0  # seconds for answers to its steps, which are not the trial's time


class ExecutorPool(Pool):
    """A pool on the user's executor, which it never shuts down. A running task cannot be killed."""

    def __init__(
        self, evaluator: Evaluator, listener: Listener, executor: Executor, size: int | None, timeout: float
    ) -> None:
        self._evaluator = evaluator
        self._executor = executor
        self._given_size = size
        self._timeout = timeout
        self._client = dask_client_of(executor)
        self._listener = listener
        self._steps: deque[tuple[Envelope, float]] = deque()
        self._channel = channel_to(executor, self._client, self._deliver) if evaluator.steps else None
        self._starts = _StartTimes(executor, self._client) if math.isfinite(timeout) else None
        self._jobs: dict[int, _Job] = {}
        self._timed_out: dict[int, _Job] = {}  # they may yet bring a result
        self._wake: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._last_progress = time.monotonic()
        self._cluster_size = 0
        self._counted_at = -math.inf

    @property
    def busy(self) -> int:
        return len(self._jobs)

    def has_room(self) -> bool:
        # A task that timed out still holds its place. A cluster with no workers may wait for work to ask for some.
        has_room = len(self._jobs) + len(self._timed_out) < max(self._size(), 1)
        if not has_room:
            self._check_not_hung()
        return has_room

    def submit(self, task: Task) -> None:
        name = uuid.uuid4().hex
        folder = self._starts.folder.name if self._starts else None
        connect = self._channel.open(name) if self._channel else None
        busy = {job.slot for job in (self._jobs | self._timed_out).values()}
        slot = min(set(range(len(busy) + 1)) - busy)
        call = partial(_task, self._evaluator, task._replace(worker=slot), name, folder, connect)
        try:
            future = submit(self._executor, call)
        except Exception as error:
            _check_pickling(error)
            raise FbmcoError(f"The executor takes no more work: {error}. The trials are kept.") from error
        self._jobs[task.number] = _Job(future, name, slot)
        future.add_done_callback(self._wake.put)

    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        with contextlib.suppress(queue.Empty):
            self._wake.get(timeout=wait)
            self._last_progress = time.monotonic()
        self._answer_steps()
        for number, job in list(self._jobs.items()):
            if job.future.done():
                if self._channel:
                    self._channel.forget(job.name)
                yield number, _evaluation(self._jobs.pop(number).future)
            elif self._is_overdue(job):
                self._timed_out[number] = self._jobs.pop(number)
                self._last_progress = time.monotonic()
                yield number, Evaluation.timed_out(self._timeout)
        for number, job in list(self._timed_out.items()):
            if job.future.done():
                del self._timed_out[number]
                returned = not job.future.cancelled() and job.future.exception() is None
                if returned and job.future.result().outcome.state == "done":
                    yield number, job.future.result()
        if wait and self._jobs:
            self._check_not_hung()

    def close(self) -> None:
        for job in (*self._jobs.values(), *self._timed_out.values()):
            job.future.cancel()
        if self._channel:
            self._channel.close()
        if self._starts:
            self._starts.close()

    def _is_overdue(self, job: _Job) -> bool:
        waiting = sum(time.monotonic() - came_at for (name, _, _), came_at in self._steps.copy() if name == job.name)
        return self._starts is not None and self._starts.elapsed(job) - job.waited - waiting > self._timeout

    def _deliver(self, step: Envelope) -> None:
        """Queue a step, from any thread."""
        self._steps.append((step, time.monotonic()))
        self._wake.put(None)

    def _answer_steps(self) -> None:
        jobs = {job.name: (number, job) for number, job in (self._jobs | self._timed_out).items()}
        for _ in range(len(self._steps)):
            (name, address, report), came_at = self._steps.popleft()
            if self._channel and name in jobs:
                number, job = jobs[name]
                self._channel.answer(name, address, self._listener(number, report))
                job.waited += time.monotonic() - came_at

    def _check_not_hung(self) -> None:
        stuck = self._timed_out and all(job.started is None for job in self._jobs.values())
        if stuck and time.monotonic() - self._last_progress > _HANG_TIMEOUTS * self._timeout:
            raise FbmcoError("Every worker of the executor hangs in a trial that timed out. Restart it, and run again.")

    def _size(self) -> int:
        """Read the size of a standard or Dask executor, which has no public attribute for it."""
        if self._given_size or self._client is None:
            return self._given_size or getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1
        if time.monotonic() - self._counted_at > 1:  # a cluster grows and shrinks
            self._cluster_size = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._cluster_size


class _StartTimes:
    """The start times of tasks. Dask's futures are never `running`, and a process pool's are while they queue."""

    def __init__(self, executor: Executor, client: Any) -> None:
        self._client = client
        self.folder = tempfile.TemporaryDirectory(prefix="fbmco-", ignore_cleanup_errors=True)
        self._announced: dict[str, float] = {}
        # The standard process pool has `_processes`, and so has loky's, which is no subclass of it.
        is_local = isinstance(executor, ThreadPoolExecutor) or hasattr(executor, "_processes")
        self._gets_announcements = is_local or client is not None
        self._sees_running = False
        if client is not None:
            client.subscribe_topic(self.folder.name, self._on_event)

    def elapsed(self, job: _Job) -> float:
        """Return the seconds since the job started or, if the executor does not say, since it was submitted."""
        now = time.monotonic()
        if job.name in self._announced:  # again, if Dask has moved it from a worker that died
            job.started = self._announced.pop(job.name)
        elif job.started is None and os.path.exists(os.path.join(self.folder.name, job.name)):
            job.started = now
            self._gets_announcements = True
        elif job.started is None and not self._gets_announcements and job.future.running():
            job.started = now
            self._sees_running = True
        if job.started is not None:
            return now - job.started
        return 0.0 if self._gets_announcements or self._sees_running else now - job.submitted

    def close(self) -> None:
        self.folder.cleanup()
        if self._client is not None:
            with contextlib.suppress(Exception):  # the client may be closed
                self._client.unsubscribe_topic(self.folder.name)

    def _on_event(self, event: tuple[float, str]) -> None:
        _, name = event  # its time is another machine's
        self._announced[name] = time.monotonic()


def _task(
    evaluator: Evaluator, task: Task, name: str, folder: str | None, connect: Callable[[], Link] | None
) -> Evaluation:
    """Announce the start, by a file in `folder` and by a Dask event, and evaluate.

    `name` also makes each call distinct, as Dask would otherwise answer a replicate from its cache.
    """
    link = connect() if connect else None  # first, as a Dask worker may have to start a client
    if folder is not None:
        with contextlib.suppress(OSError):  # on another machine there is no such folder
            Path(folder, name).touch()
        if distributed := sys.modules.get("distributed"):
            with contextlib.suppress(ValueError):  # not a Dask worker
                distributed.get_worker().log_event(folder, name)
    return evaluate_remotely(evaluator, task, link)


def _evaluation(future: Future[Evaluation]) -> Evaluation:
    """Unwrap a future. The objective's exceptions come as results, so any other is the executor's."""
    if future.cancelled() or isinstance(future.exception(), BrokenExecutor):
        raise FbmcoError(
            "The executor broke down or was closed: a worker crashed, or could not import the objective. The trials "
            "are kept, and the next run takes up the unfinished ones. With workers= and no executor, a crash costs "
            "only its own trial."
        ) from (None if future.cancelled() else future.exception())
    error = future.exception()
    if error is None:
        return future.result()
    if isinstance(error, ImportError):
        raise InvalidValue(
            f"The executor's workers cannot import what the objective needs: {error}. Install it where they run, or "
            "put it on their PYTHONPATH. On Dask, client.upload_file sends them a module. The trials are kept."
        ) from error
    _check_pickling(error)
    return replace(Evaluation.of_error(error), ending="crash")  # as when Dask gives up on a task whose workers die


def _check_pickling(error: BaseException) -> None:
    """Detect a pickling error by its traceback, as it can have any type."""
    if re.search("pickl|serializ", "".join(traceback.format_exception(error)), re.IGNORECASE):
        raise InvalidValue(
            f"The executor cannot pickle the objective or its params, or its workers cannot load them: "
            f"{str(error)[:300]}. Define the objective at the top level of a module that they can import, and create "
            "locks, files and connections inside it. Lambdas and local functions work with workers= and no executor."
        ) from error
