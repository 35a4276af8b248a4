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
from fbmco.evaluation.running_trial import Link, Message

Envelope = tuple[str, str, Message]  # a task's name, where to send the answer, and the message
_ANSWER_TIMEOUT = 1800  # seconds after which a task on a cluster assumes that the run has died


class ThreadChannel:
    def __init__(self, deliver: Callable[[Envelope], None]) -> None:
        self._deliver = deliver
        self._answers: dict[str, Any] = {}

    def open(self, name: str) -> Callable[[], Link]:
        """Return a function for the task to call as it starts, which gives it a link to the run."""
        answers = self._answers[name] = queue.SimpleQueue[int | None]()

        def link(report: Message) -> int | None:
            self._deliver((name, name, report))
            return answers.get()

        return lambda: link

    def answer(self, name: str, address: str, answer: int | None) -> None:
        self._answers[name].put(answer)

    def forget(self, name: str) -> None:
        self._answers.pop(name, None)

    def close(self) -> None:
        """Tell the running tasks to stop at their next step."""
        for answers in self._answers.values():
            answers.put(None)


class DaskChannel(ThreadChannel):
    """A channel that receives reports as events, and answers through a queue on the scheduler."""

    def __init__(self, deliver: Callable[[Envelope], None], client: Any) -> None:
        super().__init__(deliver)
        self._client = client
        self._topic = f"fbmco-{uuid.uuid4().hex}"
        client.subscribe_topic(self._topic, lambda event: deliver(event[1]))

    def open(self, name: str) -> Callable[[], Link]:
        return partial(_connect_from_dask, self._topic, name)

    def answer(self, name: str, address: str, answer: int | None) -> None:
        if name not in self._answers or self._answers[name].name != address:
            self.forget(name)
            self._answers[name] = optional_import("distributed", "dask").Queue(address, self._client)
        super().answer(name, address, answer)

    def forget(self, name: str) -> None:
        if name in self._answers:
            self._answers.pop(name).close()

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the client may be closed
            super().close()
            self._client.unsubscribe_topic(self._topic)


def _connect_from_dask(topic: str, name: str) -> Link:
    distributed = optional_import("distributed", "dask")
    worker, client = distributed.get_worker(), distributed.get_client()  # only the task's own thread can find them
    # Dask starts a task again if its worker dies, and an answer to the first attempt must not reach the second.
    address = uuid.uuid4().hex

    def link(report: Message) -> int | None:
        answers = distributed.Queue(address, client)
        worker.log_event(topic, (name, address, report))
        try:
            return answers.get(timeout=_ANSWER_TIMEOUT)
        except TimeoutError:
            return None
        finally:
            answers.close()  # the scheduler keeps a queue until all its users have closed it

    return link


def channel_to(executor: Executor, dask_client: Any, deliver: Callable[[Envelope], None]) -> ThreadChannel:
    if dask_client is not None:
        return DaskChannel(deliver, dask_client)
    if isinstance(executor, ThreadPoolExecutor):
        return ThreadChannel(deliver)
    raise InvalidValue(
        f"A task on a {type(executor).__name__} cannot be told to stop between steps. With steps=, use workers= and no "
        "executor, a ThreadPoolExecutor, or Dask's client.get_executor()."
    )
