"""A study's trials as the arrays that strategies read."""

from __future__ import annotations

import math

import numpy as np

from fbmco._types import Array, Memory
from fbmco.space import Space
from fbmco.space.sampling import keys
from fbmco.strategies import History
from fbmco.study.trial import Trial

_REPLICATES_COMPARED = 8  # the latest ones at a point, so that a thousand replicates cost no more than a few


class Columns:
    """A row for each trial. Adding a row, or finishing a pending one, takes constant time."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._x = np.empty((64, len(space)))
        self._y = np.empty(64)
        self._stderr = np.empty(64)
        self._log_density = np.empty(64)
        self._pending = np.empty(64, dtype=bool)
        self._ignored = np.empty(64, dtype=bool)
        self._feasible = np.empty(64, dtype=bool)
        self._origins: list[str] = []
        self._diagnostics: dict[int, Memory] = {}
        self._noisy: bool | None = None
        self.seen: dict[bytes, list[int]] = {}

    def record(self, trial: Trial, point: Array | None, y: float | None, in_this_space: bool) -> None:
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
        self._y[row] = _or_nan(y if counts else None)
        self._stderr[row] = _or_nan(trial.stderr if counts else None)
        self._log_density[row] = _or_nan(trial.log_density if counts and in_this_space else None)
        self._pending[row] = counts and trial.state == "pending"
        self._ignored[row] = not counts
        self._feasible[row] = trial.feasible
        if counts:
            twins = self.seen.setdefault(self._key(row), [])
            twins.append(row)
            if y is not None:
                self._learn_about_noise(trial, twins)

    def history(self, noisy: bool | None, budget: int | None) -> History:
        def view(column: np.ndarray) -> np.ndarray:
            filled = column[: len(self._origins)]
            filled.flags.writeable = False
            return filled

        return History(
            space=self._space,
            x=view(self._x),
            y=view(self._y),
            stderr=view(self._stderr),
            log_density=view(self._log_density),
            pending=view(self._pending),
            ignored=view(self._ignored),
            origins=self._origins,
            seen=self.seen,
            diagnostics=self._diagnostics,
            noisy=self._noisy if noisy is None else noisy,
            budget=budget,
            feasible=view(self._feasible),
        )

    def _learn_about_noise(self, trial: Trial, twins: list[int]) -> None:
        values = [y for y in self._y[twins[-_REPLICATES_COMPARED:]].tolist() if not math.isnan(y)]
        if trial.stderr or not math.isclose(min(values), max(values), rel_tol=1e-12):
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
