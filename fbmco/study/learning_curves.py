"""The values that trials have reported, step by step."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from fbmco._utils.checks import check_count
from fbmco._utils.messages import by_interface
from fbmco._utils.types import Array, Mask
from fbmco.errors import InvalidValue
from fbmco.pruning import Forecast

MOST_STEPS = 1_000_000
_HALVINGS = 6  # the first rung only shows the slope, so the first decision comes after 3% of a run


def check_steps(steps: int) -> None:
    check_count("steps", steps)
    if steps > MOST_STEPS:
        raise InvalidValue(
            f"{by_interface('steps=', '--steps ')}{steps:,} is past the limit of {MOST_STEPS:,}. Report less often."
        )


class LearningCurves:
    """Decisions are made at the `rungs` only, which double. So a report takes constant time, however long a run is."""

    def __init__(self, steps: int, sign: float) -> None:
        self.steps = int(steps)
        self.sign = sign
        self.rungs = sorted({math.ceil(steps / 2**halvings) for halvings in range(_HALVINGS + 1)})
        self._values: dict[int, list[float]] = {}
        self._least: dict[int, float] = {}
        self._at_rungs: dict[int, list[float]] = {}

    def of(self, number: int) -> list[float]:
        """The very list to which `add` appends."""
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

    def forecast(self, ends: Array, ignored: Mask | None = None) -> Forecast:
        """`ends` has the loss of each trial that ran to its own end, and NaN for the others."""
        table = np.full((len(ends), len(self.rungs)), np.nan)
        for row, losses in self._at_rungs.items():
            table[row, : len(losses)] = losses
        for row in np.flatnonzero(~np.isnan(ends)).tolist():
            if row in self._least:  # one that ended early stays where it is
                table[row, min(len(self._at_rungs.get(row, ())), len(self.rungs) - 1) :] = ends[row]
            table[row, -1] = ends[row]
        if ignored is not None:
            table[ignored] = np.nan
        return Forecast(table)

    def is_due(self, number: int) -> bool:
        """Whether the trial has just reached a rung at which it could be stopped."""
        return len(self.of(number)) in self.rungs[1:-1]
