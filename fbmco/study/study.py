"""A study in memory."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal

from fbmco._manners import warn_at_caller
from fbmco._types import Array, Memory, Params
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.space import Integer, Space
from fbmco.space.sampling import keys
from fbmco.strategies import History
from fbmco.study.columns import Columns
from fbmco.study.plain import Unavailable
from fbmco.study.trial import Trial

Direction = Literal["minimize", "maximize"]
_EQUAL_RESULTS = 25  # fewer are common on a plateau, such as a classifier's at chance


class Study:
    """Recording a trial takes constant time. This is the one place where the direction flips.

    To change it, decide inside `locked()` and then call `commit` once.
    """

    def __init__(self, space: Space, direction: Direction) -> None:
        self.space = space
        self.direction = direction
        self.sign = 1.0 if direction == "minimize" else -1.0
        self.name = "s" + secrets.token_hex(4)  # marks exported tables; the letter keeps it text in a spreadsheet
        self.trials: list[Trial] = []
        self.memory: Memory = {}
        self.space_since = 0  # earlier trials were drawn in another space, so their densities mean nothing here
        self._lock = threading.RLock()
        self._reindex()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def refresh(self) -> None:
        """Catch up with other processes, where there can be any."""

    def steady(self) -> AbstractContextManager[Any]:
        """Keeps other threads from changing the arrays under a model. Other processes are not held up."""
        return self._lock

    @contextmanager
    def locked(self, patience: float | None = None) -> Iterator[None]:
        """Up to date, and with nobody else writing. Never fit a model in here.

        `patience` is how many seconds to wait for another process, in place of the usual ten minutes.
        """
        with self._lock:
            yield

    def commit(self, trials: Sequence[Trial], memory: Memory | None = None, space: Space | None = None) -> None:
        """Add or replace trials, and set the memory or the space: all of it, or none."""
        if space is not None:
            self.space = space
            self.space_since = len(self.trials)
        if memory is not None:
            self.memory = memory
        self._take_in(trials, reindex=space is not None)

    def history(self, noisy: bool | None = None, budget: int | None = None) -> History:
        """A view, valid until the next change. Replicates and errors may settle `noisy=None`."""
        return self._columns.history(noisy, budget)

    @contextmanager
    def watching_for_no_effect(self) -> Iterator[None]:
        """Warn, after the results of the block are safe, if they have made a constant objective likely."""
        before = self.equal_results
        yield
        if before < _EQUAL_RESULTS <= self.equal_results:
            assert self.best is not None
            message = (
                f"No parameter has had an effect: all {self.equal_results} results are {self.best.value}. Check that "
                "the objective uses its params, or widen their ranges."
            )
            warn_at_caller(message, NoEffectWarning)

    @property
    def equal_results(self) -> int:
        """The number of different points with a value, if all those values are equal, and otherwise 0."""
        return 0 if self._values_differ else len(self._points_with_values)

    def params_at(self, points: Array) -> list[Params]:
        """Decode points. A repeat gets the very params of the first visit, free of rounding."""
        decoded = self.space.decode(points)
        seen = self._columns.seen
        for row, key in enumerate(keys(points)):
            if key in seen:
                earlier = self.trials[seen[key][0]].params
                decoded[row] = {name: earlier[name] for name in decoded[row]}
        return decoded

    def trials_at(self, params: Params) -> list[Trial]:
        (key,) = keys(self.space.encode([params]))
        near = [self.trials[row] for row in self._columns.seen.get(key, [])]
        # In a range of 1e18, neighbouring integers are one point to the search, but not to the record.
        integers = [name for name in params if isinstance(self.space.dimensions[name], Integer)]
        return [trial for trial in near if all(trial._params.get(name) == params[name] for name in integers)]

    def _take_in(self, trials: Sequence[Trial], reindex: bool = False) -> None:
        for trial in trials:
            if trial.number == len(self.trials):
                self.trials.append(trial)
            else:  # in place, so that a trial in the user's hands shows its result
                reindex |= self.trials[trial.number].state != "pending"
                vars(self.trials[trial.number]).update(vars(trial))
        if reindex:
            self._reindex()
        else:
            self._index([self.trials[trial.number] for trial in trials])

    def _reindex(self) -> None:
        self.finished = 0
        self.best: Trial | None = None  # among the feasible trials, if there are any
        self.pending: dict[int, Trial] = {}
        self._values_differ = False
        self._points_with_values: set[bytes] = set()  # only until values differ
        self._columns = Columns(self.space)
        self._index(self.trials)

    def _index(self, trials: Sequence[Trial]) -> None:
        """Take note of new trials, or of changes to pending ones."""
        for trial, point in zip(trials, locate(self.space, trials), strict=True):
            y = None if trial.value is None else self.sign * trial.value
            self._columns.record(trial, point, y, in_this_space=trial.number >= self.space_since)
            self.finished += trial.state in ("done", "failed")
            self.pending.pop(trial.number, None)
            if point is None:
                continue
            if trial.state == "pending":
                self.pending[trial.number] = trial
            if y is None:
                continue
            self._values_differ |= self.best is not None and self.best.value != trial.value
            if not self._values_differ:
                self._points_with_values.update(keys(point[None]))
            if self.best is None or self._rank(trial) < self._rank(self.best):
                self.best = trial

    def _rank(self, trial: Trial) -> tuple[bool, float, int]:
        assert trial.value is not None
        return not trial.feasible, self.sign * trial.value, trial.number


def locate(space: Space, trials: Sequence[Trial]) -> list[Array | None]:
    """Set whether each trial is `feasible` in this space, and return its point.

    A trial that the search must ignore has none: it is excluded, or has a choice that the space has lost.
    """
    if not trials:
        return []
    params = [{name: v for name, v in trial._params.items() if name in space.dimensions} for trial in trials]
    try:
        points = space.encode(params)
    except InvalidValue:
        return [None] if len(trials) == 1 else [locate(space, [trial])[0] for trial in trials]
    # Of a predicate a file holds only the name, and so what was found when the trial was written has to stand.
    if any(isinstance(predicate, Unavailable) for predicate in space.predicates):
        allowed = space.allows(params, predicates=False) & [trial.feasible for trial in trials]
    else:
        allowed = space.allows(params)
    for trial, feasible in zip(trials, allowed.tolist(), strict=True):
        trial.feasible = feasible
    return [None if trial.state == "excluded" else point for trial, point in zip(trials, points, strict=True)]
