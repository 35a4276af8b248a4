"""The interface of an evaluation pool, and the in-process pool."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

from fbmco.evaluation.generator_objective import Listener
from fbmco.evaluation.objective import Evaluation, evaluate


class Pool(ABC):
    """A pool that evaluates trials, identified by number. It calls any `Listener` in the thread of the run."""

    @property
    @abstractmethod
    def busy(self) -> int:
        """The number of evaluations still awaited."""

    @abstractmethod
    def has_room(self) -> bool: ...

    @abstractmethod
    def submit(self, number: int, argument: Any) -> None: ...

    @abstractmethod
    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        """Yield the evaluations that have ended or timed out, after waiting up to `wait` seconds for one."""

    @abstractmethod
    def close(self) -> None:
        """End what is still running, as far as that can be done."""


class InProcess(Pool):
    """A pool that evaluates one trial at a time, in the caller's thread."""

    def __init__(self, objective: Any, listener: Listener | None) -> None:
        self._listener = listener
        self._objective = objective
        self._ended: dict[int, Evaluation] = {}

    @property
    def busy(self) -> int:
        return len(self._ended)

    def has_room(self) -> bool:
        return not self._ended

    def submit(self, number: int, argument: Any) -> None:
        self._ended[number] = evaluate(self._objective, argument, self._listener and partial(self._listener, number))

    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        if self._ended:
            yield self._ended.popitem()
        else:  # other processes hold the rest of the budget
            time.sleep(wait)

    def close(self) -> None:
        self._ended.clear()
