"""A study's trials as the arrays that strategies read."""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array, Memory
from fbmco.problem import Goals, MetricTable
from fbmco.space import Space
from fbmco.space.sampling import keys
from fbmco.strategies import History
from fbmco.study.outcome import WITH_RESULT
from fbmco.trial import TOLD, Trial

_REPLICATES_COMPARED = 8  # the latest ones at a point, so that a thousand replicates cost no more than a few


class Columns:
    """A row for each trial. Adding a row, or finishing a pending one, takes constant time."""

    def __init__(self, space: Space, goals: Goals | None, sign: float) -> None:
        self._space = space
        self._goals = None if goals is None or goals.is_one_value else goals
        self._matched = goals if goals and goals.matches else None
        self._sign = sign
        self._residuals = np.empty((64, len(self._matched.residuals({})) if self._matched else 0))
        self._x = np.empty((64, len(space)))
        self._values = np.empty((64, len(self._goals.columns) if self._goals else 1))
        self._stderr = np.empty_like(self._values)
        self._log_density = np.empty(64)
        self._pending = np.empty(64, dtype=bool)
        self._ignored = np.empty(64, dtype=bool)
        self._feasible = np.empty(64, dtype=bool)
        self._violation = np.empty(64)
        self._incomplete = np.empty(64, dtype=bool)
        self._table: MetricTable | None = None  # kept until the next change, with the ranking that it has worked out
        self._origins: list[str] = []
        self._diagnostics: dict[int, Memory] = {}
        self._noisy: bool | None = None
        self.seen: dict[bytes, list[int]] = {}

    def record(self, trial: Trial, point: Array | None, in_this_space: bool) -> None:
        """Add a trial, or update a pending one. One without a `point` is ignored by the search."""
        row = trial.number
        if row == len(self._origins):
            self._make_room()
            self._origins.append(trial.origin)
            if trial.diagnostics and in_this_space:
                self._diagnostics[row] = trial.diagnostics
        elif not self._ignored[row]:
            self._forget_point(row)
        counts = point is not None
        self._x[row] = 0.5 if point is None else point
        is_done = counts and trial.state in WITH_RESULT
        self._table = None
        self._values[row] = self._stderr[row] = math.nan
        if is_done and self._goals:
            self._values[row] = self._goals.row(self._goals.with_squares(trial.metrics))
            self._stderr[row] = self._goals.row(trial.stderrs)
        elif is_done:
            self._values[row] = _or_nan(trial.value)
            self._stderr[row] = _or_nan(trial.stderr)
        if self._matched:
            self._residuals[row] = self._matched.residuals(trial.metrics)
            if is_done and any(trial.stderrs.get(name) for name in self._matched):
                self._noisy = True
        # A metric that old records lack says nothing against their place.
        self._incomplete[row] = bool(trial.reason) and trial.origin != TOLD and np.isnan(self._values[row]).any()
        self._violation[row] = trial._violation if trial._allowed else math.inf
        self._log_density[row] = _or_nan(trial.log_density if counts and in_this_space else None)
        self._pending[row] = counts and trial.state == "pending"
        self._ignored[row] = not counts
        self._feasible[row] = trial.feasible
        if counts:
            twins = self.seen.setdefault(self._key(row), [])
            twins.append(row)
            if is_done:
                self._learn_about_noise(twins)

    def history(self, noisy: bool | None, budget: int | None) -> History:
        def view(column: np.ndarray) -> np.ndarray:
            filled = column[: len(self._origins)]
            filled.flags.writeable = False
            return filled

        values, stderr = view(self._values), view(self._stderr)
        y = self._sign * values[:, 0]
        if self._goals:
            self._table = self._table or self._goals.table(values, stderr, view(self._violation) == 0)
            y = np.where(np.isnan(values).all(axis=1), np.nan, self._table.merit)
        y.flags.writeable = False
        return History(
            space=self._space,
            x=view(self._x),
            y=y,
            stderr=np.full(len(y), np.nan) if self._goals else stderr[:, 0],
            log_density=view(self._log_density),
            pending=view(self._pending),
            ignored=view(self._ignored),
            origins=self._origins,
            seen=self.seen,
            diagnostics=self._diagnostics,
            noisy=self._noisy if noisy is None else noisy,
            budget=budget,
            feasible=view(self._feasible),
            violation=view(self._violation),
            metrics=self._table,
            incomplete=view(self._incomplete),
            residuals=view(self._residuals) if self._matched else None,
        )

    def _learn_about_noise(self, twins: list[int]) -> None:
        if np.any(self._stderr[twins[-1]] > 0):
            self._noisy = True
        for column in self._values[twins[-_REPLICATES_COMPARED:]].T.tolist():
            values = [value for value in column if not math.isnan(value)]
            if values and not math.isclose(min(values), max(values), rel_tol=1e-12):
                self._noisy = True
            elif len(values) > 1 and self._noisy is None:
                self._noisy = False

    def _key(self, row: int) -> bytes:
        return keys(self._x[row : row + 1])[0]

    def _forget_point(self, row: int) -> None:
        key = self._key(row)
        self.seen[key].remove(row)
        if not self.seen[key]:
            del self.seen[key]

    def _make_room(self) -> None:
        if len(self._origins) == len(self._x):
            for name, column in vars(self).items():
                if isinstance(column, np.ndarray):
                    setattr(self, name, np.concatenate([column, column]))


def _or_nan(number: float | None) -> float:
    return math.nan if number is None else number
