"""The statistics that a design is judged by. Each is the mean of the outcomes between two quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array
from fbmco.problem import Goal

_WINDOW = 0.05  # on each side of a quantile, as a share of its tail; it makes a sample's quantile a smooth function


@dataclass(frozen=True)
class Statistic:
    """The mean of the values from their `low` quantile to their `high` one. Greater values are worse."""

    low: float = 0.0
    high: float = 1.0

    @classmethod
    def quantile(cls, share: float) -> Statistic:
        half = _WINDOW * min(share, 1 - share)
        return cls(share - half, share + half)

    @classmethod
    def of_objective(cls, goal: Goal) -> Statistic:
        if goal.quantile:
            return cls.quantile(goal.quantile if goal.sign > 0 else 1 - goal.quantile)
        return cls(1 - (goal.worst or 1))

    @property
    def tail(self) -> float:
        """The chance of the rarest outcomes that decide it."""
        return min(1 - self.low, self.high)

    def __call__(self, values: Array, weights: Array) -> Array:
        """Reduce the last axis of `values`, along which the `weights` sum to 1."""
        if self.tail == 1:
            return values @ weights
        order = np.argsort(values, axis=-1)
        shares = np.diff(np.clip(np.cumsum(weights[order], axis=-1), self.low, self.high), prepend=self.low)
        return np.sum(np.take_along_axis(values, order, axis=-1) * shares, axis=-1) / (self.high - self.low)

    def influence(self, values: Array, ends: tuple[float, float]) -> Array:
        """Return what each value adds to the statistic, to first order and but for a constant."""
        return np.clip(values, *ends) / (self.high - self.low)

    def ends(self, values: Array, weights: Array) -> tuple[float, float]:
        """Return the values at the two quantiles, of which an outermost one is infinite."""
        order = np.argsort(values)
        low, high = np.interp([self.low, self.high], np.cumsum(weights[order]), values[order])
        return low if self.low else -np.inf, high if self.high < 1 else np.inf
