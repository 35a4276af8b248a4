"""Channels through which a task on an executor reports a step and learns whether to go on."""

from __future__ import annotations

import contextlib
import queue
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

from fbmco._utils.global_state import optional_import
from fbmco.errors import InvalidValue
from fbmco.evaluation.objective import Report

Message = tuple[str, int, float]  # a task's name, a step's number and its value
_ANSWER_TIMEOUT = 1800  # seconds after which a task on a cluster assumes that the run has died


class ThreadChannel:
    def __init__(self, deliver: Callable[[Message], None]) -> None:
        self._deliver = deliver
        self._answers: dict[str, Any] = {}

    def open(self, name: str) -> Report:
        """Return the function with which the task reports."""
        answers = self._answers[name] = queue.SimpleQueue[bool]()

        def report(step: int, value: float) -> bool:
            self._deliver((name, step, value))
            return answers.get()

        return report

    def answer(self, name: str, go_on: bool) -> None:
        self._answers[name].put(go_on)

    def forget(self, name: str) -> None:
        del self._answers[name]

    def close(self) -> None:
        """Tell the running tasks to stop at their next step."""
        for name in self._answers:
            self.answer(name, False)


class DaskChannel(ThreadChannel):
    """A channel that receives steps as events, and answers through a queue on the scheduler."""

    def __init__(self, deliver: Callable[[Message], None], client: Any) -> None:
        super().__init__(deliver)
        self._client = client
        self._topic = f"fbmco-{uuid.uuid4().hex}"
        client.subscribe_topic(self._topic, lambda event: deliver(event[1]))

    def open(self, name: str) -> Report:
        self._answers[name] = optional_import("distributed", "dask").Queue(name, self._client)
        return partial(_report_from_dask, self._topic, name)

    def forget(self, name: str) -> None:
        self._answers.pop(name).close()

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the client may be closed
            super().close()
            self._client.unsubscribe_topic(self._topic)


def _report_from_dask(topic: str, name: str, step: int, value: float) -> bool:
    distributed = optional_import("distributed", "dask")
    answers = distributed.Queue(name, distributed.get_client())
    distributed.get_worker().log_event(topic, (name, step, value))
    try:
        return bool(answers.get(timeout=_ANSWER_TIMEOUT))
    except TimeoutError:
        return False
    finally:
        answers.close()  # the scheduler keeps a queue until all its users have closed it


def channel_to(executor: Executor, dask_client: Any, deliver: Callable[[Message], None]) -> ThreadChannel:
    if dask_client is not None:
        return DaskChannel(deliver, dask_client)
    if isinstance(executor, ThreadPoolExecutor):
        return ThreadChannel(deliver)
    raise InvalidValue(
        f"A task on a {type(executor).__name__} cannot be told to stop between steps. With steps=, use workers= and no "
        "executor, a ThreadPoolExecutor, or Dask's client.get_executor()."
    )
