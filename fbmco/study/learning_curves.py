"""The learning curves that trials report, step by step."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from fbmco._utils.types import Array, Mask

_HALVINGS = 6  # the first rung only shows the slope, so the first decision comes after 3% of a run


class LearningCurves:
    """All trials' curves. Pruning is decided only at the `rungs`, which double, so a report takes constant time."""

    def __init__(self, steps: int, sign: float) -> None:
        self.steps = int(steps)
        self.sign = sign
        self.rungs = sorted({math.ceil(steps / 2**halvings) for halvings in range(_HALVINGS + 1)})
        self._values: dict[int, list[float]] = {}
        self._least: dict[int, float] = {}
        self._at_rungs: dict[int, list[float]] = {}

    def of(self, number: int) -> list[float]:
        """Return a trial's curve: the same list to which `add` appends."""
        return self._values.setdefault(number, [])

    def add(self, number: int, value: float) -> None:
        self.of(number).append(value)
        self._least[number] = min(self._least.get(number, math.inf), self.sign * value)
        if len(self.of(number)) in self.rungs:
            self._at_rungs.setdefault(number, []).append(self._least[number])

    def extend(self, number: int, values: Iterable[float]) -> None:
        for value in values:
            self.add(number, value)

    def best(self, number: int) -> float:
        return self.sign * self._least[number]

    def at_rungs(self, ends: Array, ignored: Mask | None = None) -> Array:
        """Tabulate each trial's least loss at each rung. `ends` has the final losses, and NaN where there is none."""
        table = np.full((len(ends), len(self.rungs)), np.nan)
        for row, losses in self._at_rungs.items():
            table[row, : len(losses)] = losses
        for row in np.flatnonzero(~np.isnan(ends)).tolist():
            if row in self._least:  # one that ended early stays where it is
                table[row, min(len(self._at_rungs.get(row, ())), len(self.rungs) - 1) :] = ends[row]
            table[row, -1] = ends[row]
        if ignored is not None:
            table[ignored] = np.nan
        return table

    def is_due(self, number: int) -> bool:
        """Return whether the trial has just reached a rung at which it could be pruned."""
        return len(self.of(number)) in self.rungs[1:-1]
