"""A study in memory: its trials, both as records and as the arrays that strategies read."""

from __future__ import annotations

import math
import secrets
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal

import numpy as np

from fbmco._types import Array, Memory, Params
from fbmco.errors import InvalidValue
from fbmco.space import Space
from fbmco.space.sampling import keys
from fbmco.strategies import History
from fbmco.study.trial import Trial

Direction = Literal["minimize", "maximize"]


class Study:
    """Recording a trial takes constant time. This is the one place where the direction flips.

    To change it, decide inside `locked()` and then call `commit` once.
    """

    def __init__(self, space: Space, direction: Direction) -> None:
        self.space, self.direction = space, direction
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
    def locked(self) -> Iterator[None]:
        """Up to date, and with nobody else writing. Never fit a model in here."""
        with self._lock:
            yield

    def commit(self, trials: Sequence[Trial], memory: Memory | None = None, space: Space | None = None) -> None:
        """Add or replace trials, and set the memory or the space: all of it, or none."""
        if space is not None:
            self.space, self.space_since = space, len(self.trials)
        if memory is not None:
            self.memory = memory
        self._take_in(trials, reindex=space is not None)

    def history(self, noisy: bool | None = None, budget: int | None = None) -> History:
        """A view, valid until the next change. Replicates and errors may settle `noisy=None`."""
        count = len(self.trials)
        x, columns, flags = self._x[:count], self._columns[:, :count], self._flags[:, :count]
        for array in (x, columns, flags):
            array.flags.writeable = False
        (y, stderr, log_density), (pending, ignored) = columns, flags
        return History(
            space=self.space,
            x=x,
            y=y,
            stderr=stderr,
            log_density=log_density,
            pending=pending,
            ignored=ignored,
            origins=self._origins,
            seen=self._seen,
            diagnostics=self._diagnostics,
            noisy=self._noisy if noisy is None else noisy,
            budget=budget,
        )

    def params_at(self, points: Array) -> list[Params]:
        """Decode points. A repeat gets the very params of the first visit, free of rounding."""
        decoded = self.space.decode(points)
        for row, key in enumerate(keys(points)):
            if key in self._seen:
                earlier = self.trials[self._seen[key][0]].params
                decoded[row] = {name: earlier[name] for name in decoded[row]}
        return decoded

    def trials_at(self, params: Params) -> list[Trial]:
        return [self.trials[row] for row in self._seen.get(keys(self.space.encode([params]))[0], [])]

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
            for trial in trials:
                self._index(self.trials[trial.number])

    def _reindex(self) -> None:
        self.finished = 0
        self.best: Trial | None = None
        self.pending: dict[int, Trial] = {}
        self._x = np.empty((64, len(self.space)))
        self._columns = np.empty((3, 64))  # value, stderr, log density
        self._flags = np.empty((2, 64), dtype=bool)  # pending, ignored
        self._origins: list[str] = []
        self._seen: dict[bytes, list[int]] = {}
        self._diagnostics: dict[int, Memory] = {}
        self._noisy: bool | None = None
        for trial in self.trials:
            self._index(trial)

    def _index(self, trial: Trial) -> None:
        """Take note of a new trial, or of a change to a pending one."""
        row, point, current = trial.number, self._point(trial), trial.number >= self.space_since
        if row == len(self._origins):
            self._grow()
            self._origins.append(trial.origin)
            if trial.diagnostics and current:
                self._diagnostics[row] = trial.diagnostics
        elif not self._flags[1, row]:
            self._forget_point(row)
        self.pending.pop(row, None)
        self.finished += trial.state in ("done", "failed")
        if point is None:
            self._x[row], self._columns[:, row], self._flags[:, row] = 0.5, math.nan, (False, True)
            return
        value = None if trial.value is None else self.sign * trial.value
        known = (value, trial.stderr, trial.log_density if current else None)
        self._x[row], self._flags[:, row] = point[0], (trial.state == "pending", False)
        self._columns[:, row] = [math.nan if number is None else number for number in known]
        twins = self._seen.setdefault(keys(point)[0], [])
        twins.append(row)
        if trial.state == "pending":
            self.pending[row] = trial
        if value is not None:
            self._learn_about_noise(trial, twins)
            if self.best is None or (value, row) < (self._columns[0, self.best.number], self.best.number):
                self.best = trial

    def _point(self, trial: Trial) -> Array | None:
        """None for a trial that the search must ignore: excluded, or with a choice that the space has lost."""
        if trial.state == "excluded":
            return None
        try:
            return self.space.encode([{k: v for k, v in trial._params.items() if k in self.space.dimensions}])
        except InvalidValue:
            return None

    def _learn_about_noise(self, trial: Trial, twins: list[int]) -> None:
        values = [value for value in self._columns[0, twins[-8:]].tolist() if not math.isnan(value)]
        if trial.stderr or not math.isclose(min(values), max(values), rel_tol=1e-12):
            self._noisy = True
        elif len(values) > 1 and self._noisy is None:
            self._noisy = False

    def _forget_point(self, row: int) -> None:
        key = keys(self._x[[row]])[0]
        self._seen[key].remove(row)
        if not self._seen[key]:
            del self._seen[key]

    def _grow(self) -> None:
        if len(self._origins) == len(self._x):
            self._x = np.vstack([self._x, self._x])
            self._columns, self._flags = np.hstack([self._columns] * 2), np.hstack([self._flags] * 2)
