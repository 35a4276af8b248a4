"""The interface of an evaluation pool, and the in-process pool."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator

from fbmco.evaluation.capture import Capture, copying_python_streams, redirected
from fbmco.evaluation.objective import Evaluation, Evaluator
from fbmco.evaluation.running_trial import Listener, Message, Task


class Pool(ABC):
    """A pool that evaluates trials, identified by number. It calls its `Listener` only from `submit` or `collect`."""

    @property
    @abstractmethod
    def busy(self) -> int:
        """The number of evaluations still awaited."""

    @abstractmethod
    def has_room(self) -> bool: ...

    @abstractmethod
    def submit(self, task: Task) -> None: ...

    @abstractmethod
    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        """Yield the evaluations that have ended or timed out, after waiting up to `wait` seconds for one."""

    @abstractmethod
    def close(self) -> None:
        """End what is still running, as far as that can be done."""


class InProcess(Pool):
    """A pool that evaluates one trial at a time, in the caller's thread."""

    def __init__(self, evaluator: Evaluator, listener: Listener, is_on_disk: bool) -> None:
        """Only a study that `is_on_disk` is worth the processes that copy what C libraries and children print."""
        # Streams belong to the whole process, and a Windows console breaks if its descriptor is replaced.
        self._owns_streams = threading.current_thread() is threading.main_thread()
        self._wants_capture = is_on_disk and self._owns_streams and sys.platform != "win32"
        self._capture: Capture | None = None
        self._listener = listener
        self._evaluator = evaluator
        self._ended: dict[int, Evaluation] = {}

    @property
    def busy(self) -> int:
        return len(self._ended)

    def has_room(self) -> bool:
        return not self._ended

    def submit(self, task: Task) -> None:
        capture = self._capture = self._capture or (Capture() if self._wants_capture else None)
        stand_ins, real = capture.descriptors if capture else {}, dict[int, int]()

        def link(message: Message) -> int | None:
            with redirected(real, stand_ins) if capture else contextlib.nullcontext():  # the run's output is no trial's
                return self._listener(task.number, message)

        with contextlib.ExitStack() as stack:
            if capture:
                capture.switch_to(task.log)
                stack.callback(capture.switch_to, "")
                real = stack.enter_context(capture.standing_in())
            if self._owns_streams:
                stack.enter_context(copying_python_streams(task.log, stand_ins))
            self._ended[task.number] = self._evaluator(task, link)

    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        if self._ended:
            yield self._ended.popitem()
        else:  # other processes hold the rest of the budget
            time.sleep(wait)

    def close(self) -> None:
        self._ended.clear()
        if self._capture:
            self._capture.close()
