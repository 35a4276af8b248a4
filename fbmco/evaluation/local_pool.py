"""A pool of local worker processes."""

from __future__ import annotations

import contextlib
import logging
import math
import multiprocessing.connection
import os
import pickle
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from fbmco._utils.global_state import isolated_imports
from fbmco.errors import FbmcoError, InvalidValue
from fbmco.evaluation.capture import Capture
from fbmco.evaluation.main_guard import MARK_PREFIX, NEEDS_GUARD, flag_path
from fbmco.evaluation.objective import Evaluation, Evaluator, RemoteError, describe_exit, ending_of
from fbmco.evaluation.pool import Pool
from fbmco.evaluation.process_tree import kill_process_trees, start_watchdog
from fbmco.evaluation.running_trial import Link, Listener, Task
from fbmco.evaluation.script_settings import Logged
from fbmco.evaluation.serialization import objects_in, pack
from fbmco.evaluation.worker import BOOTSTRAP, Parent
from fbmco.space import Space
from fbmco.state.outcome import Outcome

_QUIET_PERIOD = 5.0  # seconds for idle workers to exit by themselves, and so to run their libraries' clean-up
_GRACE_PERIOD = 120.0  # further seconds for which the result waits for the objective's threads


class LocalPool(Pool):
    """A pool whose workers, and any state in them, last for the whole run unless they crash or time out."""

    def __init__(
        self, evaluator: Evaluator, listener: Listener, space: Space, devices: list[dict[str, str]], timeout: float
    ) -> None:
        """`devices` has the environment variables of each worker's GPU, if any."""
        with isolated_imports():
            from joblib import cpu_count  # it respects a container's and a scheduler's limits

        # The choices travel with the objective, which may compare them with its own references to them.
        self._choices = objects_in(getattr(dimension, "choices", ()) for dimension in space.dimensions.values())
        self._objective = _packed((evaluator, self._choices))
        self._listener = listener
        self._devices = devices
        self._size = size = len(devices)
        self._timeout = timeout
        # OpenBLAS and MKL fall back on this variable. Setting their own would override the user's value of it.
        self._limits = {"OMP_NUM_THREADS": str(max(cpu_count() // size, 1))} if size > 1 else {}
        self._idle: list[_Worker] = []
        self._working: dict[int, _Worker] = {}

    @property
    def busy(self) -> int:
        return len(self._working)

    def has_room(self) -> bool:
        return self.busy < self._size

    def submit(self, task: Task) -> None:
        busy = {worker.slot for worker in self._working.values()}
        slot = self._idle[-1].slot if self._idle else min(set(range(self._size)) - busy)
        argument = _packed(task._replace(worker=slot), self._choices)
        worker = self._idle.pop() if self._idle else _Worker(self._objective, slot, self._limits, self._devices[slot])
        self._working[task.number] = worker
        worker.task, worker.started = task, None
        worker.capture.switch_to(task.log)
        worker.send(argument)

    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        if channels := [worker.channel for worker in self._working.values()]:
            multiprocessing.connection.wait(channels, wait)
        else:  # on Windows, a wait for nothing returns at once
            time.sleep(wait)
        for number, worker in list(self._working.items()):
            status = worker.process.poll()  # first, so that a result sent just before an exit is not missed
            evaluation = worker.receive(partial(self._listener, number))
            if os.path.exists(worker.guard_flag):  # after receiving, so that the failure it explains is not recorded
                raise FbmcoError(NEEDS_GUARD)
            if evaluation:
                worker.capture.switch_to("")
                self._idle.append(self._working.pop(number))
                yield number, evaluation
            elif status is not None:
                _kill([self._working.pop(number)])
                if worker.started is None and worker.has_served:  # it died while idle, which is no trial's fault
                    self.submit(worker.task)
                else:
                    outcome = Outcome("failed", reason=f"the worker crashed: {describe_exit(status)}")
                    advice = "Try the objective without workers, or with fewer."
                    yield number, Evaluation(outcome, advice, ending=ending_of(status) or "crash")
            elif worker.started is not None and time.monotonic() - worker.started > self._timeout:
                _kill([self._working.pop(number)])
                yield number, Evaluation.timed_out(self._timeout)

    def close(self) -> None:
        try:
            _kill(list(self._working.values()))
            for worker in self._idle:
                worker.send(b"")
            if not _wait_for_exit(self._idle, _QUIET_PERIOD):
                log = logging.getLogger("fbmco")
                log.warning("Waiting up to %g s for threads or processes that the objective started.", _GRACE_PERIOD)
                if not _wait_for_exit(self._idle, _GRACE_PERIOD):
                    log.warning("They are still running. The program will wait for them at its end, as for its own.")
                    threading.Thread(target=_outlive, args=[self._idle]).start()
                    self._idle = []
        finally:
            _kill(self._idle)


class _Worker:
    def __init__(self, objective: bytes, slot: int, limits: dict[str, str], device: dict[str, str]) -> None:
        self.slot = slot
        self.capture = Capture()
        self.mark = MARK_PREFIX + uuid.uuid4().hex  # an environment variable, which its descendants inherit
        self.guard_flag = flag_path(self.mark)
        self.task = Task(0, None, "")
        self.started: float | None = None  # starting Python and importing libraries is not the trial's time
        self.has_served = False
        self.channel, far_end = multiprocessing.Pipe()
        with far_end:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", BOOTSTRAP, str(far_end.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=self.capture.descriptors.get(1),
                stderr=self.capture.descriptors.get(2),
                env={**limits, **os.environ, **device, self.mark: str(self.guard_flag)},
                **_popen_options(far_end.fileno()),
            )
        self.watchdog = start_watchdog(self.process.pid, self.mark)
        self.send(pickle.dumps((sys.path, sys.argv, pickle.dumps(Parent(self.mark)))))
        self.send(objective)

    def send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):  # it has died, which `collect` will see
            self.channel.send_bytes(message)

    def receive(self, link: Link) -> Evaluation | None:
        """Return the evaluation if it has come. Handle at most one step, so that other workers are not starved."""
        deadline = time.monotonic() + (0.1 if self.process.poll() is None else math.inf)  # for a flood of records
        while (message := self._next_message()) is not None:
            if isinstance(message, RemoteError):
                cause = str(message).strip().splitlines()[-1]
                raise FbmcoError(
                    f"A worker could not load the objective: {cause}. Make what it uses importable."
                ) from message
            if isinstance(message, Logged):
                message.deliver(self.task.log)
                if time.monotonic() > deadline:
                    return None
                continue
            if isinstance(message, Evaluation):
                self.has_served = True
                return message
            if self.started is not None and isinstance(message, tuple):
                report, sent_at = message
                self.send(pickle.dumps(link(report)))
                self.started += time.monotonic() - sent_at  # waiting for the answer is not the trial's time
                return None
            self.started = message
        return None

    def _next_message(self) -> Any:
        with contextlib.suppress(EOFError, OSError):
            return self.channel.recv() if self.channel.poll() else None
        return None


def _popen_options(handle: int) -> dict[str, Any]:
    """Return the options that give a worker its end of the pipe, and a session apart from the terminal's."""
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        return {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]})}
    return {"pass_fds": [handle], "start_new_session": True}


def _wait_for_exit(workers: list[_Worker], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    try:
        for worker in workers:
            worker.process.wait(max(deadline - time.monotonic(), 0))
    except subprocess.TimeoutExpired:
        return False
    return True


def _outlive(workers: list[_Worker]) -> None:
    for worker in workers:
        worker.process.wait()
    _kill(workers)


def _kill(workers: list[_Worker]) -> None:
    if workers:
        kill_process_trees({worker.process.pid: worker.mark for worker in workers})
    for worker in workers:
        worker.watchdog.kill()
        worker.watchdog.wait()
        worker.process.wait()
        worker.channel.close()
        worker.capture.switch_to("")
        worker.capture.close()
        with contextlib.suppress(OSError):
            worker.guard_flag.unlink()


def _packed(thing: Any, shared: Sequence[Any] = ()) -> bytes:
    try:
        return pack(thing, shared)
    except Exception as error:
        raise InvalidValue(
            f"The objective or a choice cannot be pickled for a worker: {error}. Create what the objective needs "
            "inside it, or use threads: executor=ThreadPoolExecutor()."
        ) from error
