"""The interface of an evaluation pool, and the in-process pool."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial

from fbmco._utils.global_state import warn_at_caller
from fbmco.evaluation.objective import Evaluation, Evaluator, Task
from fbmco.evaluation.random_generators import REPEATED_NUMBERS
from fbmco.evaluation.running_trial import Listener


class Pool(ABC):
    """A pool that evaluates trials, identified by number. It calls its `Listener` only from `submit` or `collect`."""

    _has_warned = False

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

    def _warn_of_repeated_numbers(self, evaluation: Evaluation) -> None:
        """Warn once. Call it after yielding the evaluation, which a warning that is raised would otherwise lose."""
        if evaluation.drew_from_copy and not self._has_warned:
            self._has_warned = True
            warn_at_caller(REPEATED_NUMBERS, UserWarning)


class InProcess(Pool):
    """A pool that evaluates one trial at a time, in the caller's thread."""

    def __init__(self, evaluator: Evaluator, listener: Listener) -> None:
        self._listener = listener
        self._evaluator = evaluator
        self._ended: dict[int, Evaluation] = {}

    @property
    def busy(self) -> int:
        return len(self._ended)

    def has_room(self) -> bool:
        return not self._ended

    def submit(self, task: Task) -> None:
        self._ended[task.number] = self._evaluator(task, partial(self._listener, task.number))

    def collect(self, wait: float) -> Iterator[tuple[int, Evaluation]]:
        if self._ended:
            yield self._ended.popitem()
        else:  # other processes hold the rest of the budget
            time.sleep(wait)

    def close(self) -> None:
        self._ended.clear()
