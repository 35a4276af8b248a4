"""A study's trials, kept both as records and as the arrays that strategies read."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from fbmco._types import Array, Memory, Params
from fbmco.space import Space
from fbmco.space.sampling import keys
from fbmco.strategies import History
from fbmco.study.trial import Trial

Direction = Literal["minimize", "maximize"]


class Study:
    """Recording a trial takes constant time. This is the one place where the direction flips."""

    def __init__(self, space: Space, direction: Direction) -> None:
        self.space = space
        self.sign = 1.0 if direction == "minimize" else -1.0
        self.trials: list[Trial] = []
        self.memory: Memory = {}
        self.finished = 0
        self.best: Trial | None = None
        self._x = np.empty((64, len(space)))
        self._columns = np.empty((3, 64))  # value, stderr, log density
        self._pending = np.empty(64, dtype=bool)
        self._origins: list[str] = []
        self._seen: dict[bytes, list[int]] = {}
        self._diagnostics: dict[int, Memory] = {}
        self._noisy: bool | None = None

    def record(self, trial: Trial) -> None:
        """Add a trial, or take note that a pending one has finished."""
        row, point = trial.number, self.space.encode([trial.params])
        if row == len(self.trials):
            self._grow()
            self.trials.append(trial)
            self._origins.append(trial.origin)
            if trial.diagnostics:
                self._diagnostics[row] = trial.diagnostics
        else:
            self._forget_point(row)
        value = None if trial.value is None else self.sign * trial.value
        self._x[row], self._pending[row] = point[0], trial.state == "pending"
        self._columns[:, row] = [math.nan if v is None else v for v in (value, trial.stderr, trial.log_density)]
        twins = self._seen.setdefault(keys(point)[0], [])
        twins.append(row)
        self.finished += trial.state != "pending"
        if value is not None:
            self._learn_about_noise(trial, self._columns[0, twins])
            if self.best is None or (value, row) < (self._columns[0, self.best.number], self.best.number):
                self.best = trial

    def history(self, noisy: bool | None = None, budget: int | None = None) -> History:
        """A view, valid until the next `record`. Replicates and errors may settle `noisy=None`."""
        count = len(self.trials)
        y, stderr, log_density = self._columns[:, :count]
        x, pending, noisy = self._x[:count], self._pending[:count], self._noisy if noisy is None else noisy
        for array in (x, y, stderr, log_density, pending):
            array.flags.writeable = False
        return History(
            self.space,
            x,
            y,
            stderr,
            log_density,
            pending,
            self._origins,
            self._seen,
            self._diagnostics,
            noisy,
            budget,
        )

    def params_at(self, points: Array) -> list[Params]:
        """Decode points. A repeat gets the very params of the first visit, free of rounding."""
        return [
            self.trials[self._seen[key][0]].params if key in self._seen else params
            for key, params in zip(keys(points), self.space.decode(points), strict=True)
        ]

    def trials_at(self, params: Params) -> list[Trial]:
        return [self.trials[row] for row in self._seen.get(keys(self.space.encode([params]))[0], [])]

    def _learn_about_noise(self, trial: Trial, replicates: Array) -> None:
        values = replicates[~np.isnan(replicates)]
        if trial.stderr or not math.isclose(values.min(), values.max(), rel_tol=1e-12):
            self._noisy = True
        elif len(values) > 1 and self._noisy is None:
            self._noisy = False

    def _forget_point(self, row: int) -> None:
        key = keys(self._x[[row]])[0]
        self._seen[key].remove(row)
        if not self._seen[key]:
            del self._seen[key]

    def _grow(self) -> None:
        if len(self.trials) == len(self._x):
            self._x = np.vstack([self._x, self._x])
            self._columns = np.hstack([self._columns, self._columns])
            self._pending = np.r_[self._pending, self._pending]
