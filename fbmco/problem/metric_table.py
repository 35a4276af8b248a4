"""Trials' metrics as arrays, and one ranking of the trials by all of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmco._utils.types import Array, Indices, Mask
from fbmco.problem.pareto import chebyshev_distance, pareto_ranks


@dataclass(frozen=True)
class MetricTable:
    """A row for each trial and a column for each goal. The first `objectives` columns are to be minimised."""

    values: Array  # NaN where missing
    stderr: Array
    allowed: Mask  # rows whose params break no constraint
    lower: Array  # of each column; infinite where it is unconstrained
    upper: Array
    objectives: int

    def take(self, rows: Mask | Indices) -> MetricTable:
        return replace(self, values=self.values[rows], stderr=self.stderr[rows], allowed=self.allowed[rows])

    def without_first_objective(self) -> MetricTable:
        columns = self.values[:, 1:], self.stderr[:, 1:], self.allowed, self.lower[1:], self.upper[1:]
        return MetricTable(*columns, self.objectives - 1)

    @cached_property
    def limited(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def informative(self) -> bool:
        """Whether some metric varies, and no constraint is violated by a constant, which gives no direction."""
        least = np.fmin.reduce(self.values, initial=np.nan)
        varies = np.fmax.reduce(self.values, initial=np.nan) > least
        return bool(varies.any() and not np.any(self.excess(least)[~varies] > 0))

    def with_continuity_correction(self) -> MetricTable:
        """Move each bound of a discrete metric midway between two levels, as a continuity correction.

        A model is never sure of a value that lies exactly on its bound.
        """
        bounds = [_with_room(*column) for column in zip(self.values.T, self.lower, self.upper, strict=True)]
        lower, upper = np.array(bounds).T
        return replace(self, lower=lower, upper=upper)

    def excess(self, values: Array) -> Array:
        """Return the constraint violations of values (..., columns): 0 if feasible, and NaN if missing."""
        return np.maximum(np.maximum(values - self.upper, self.lower - values), 0)

    @cached_property
    def eligible(self) -> Mask:
        """The rows that could be the answer: feasible, and with no metric missing."""
        return self.allowed & np.all(self.excess(self.values) == 0, axis=1)

    @cached_property
    def front(self) -> Indices:
        """The Pareto front of the eligible rows."""
        return np.flatnonzero(self.eligible)[self._ranks == 0]

    @cached_property
    def merit(self) -> Array:
        """One value to minimise for each row: eligible rows first, and the others by their constraint violation.

        With one objective an eligible row has its value. With several it has its Pareto rank, plus a fraction that
        is least for a balanced member of the front.
        """
        losses = self.values[self.eligible, : self.objectives]
        if self.objectives == 1:
            own = losses[:, 0]
        elif self.objectives and len(losses):
            own = self._ranks + 1 - 1 / (1 + chebyshev_distance(losses, losses[self._ranks == 0]))
        else:
            own = np.zeros(len(losses))
        worst = own.max() if len(own) else 0.0
        step = max(float(np.ptp(own)) if len(own) else 0.0, 1e-3 * abs(worst)) or 1.0
        merit = worst + step * (1 + self._violation)
        merit[self.eligible] = own
        return merit

    @cached_property
    def _ranks(self) -> Indices:
        return pareto_ranks(self.values[self.eligible, : self.objectives])

    @cached_property
    def _violation(self) -> Array:
        """The total violation, each in units of its metric's spread. A missing metric is worse than any."""
        total = np.zeros(len(self.values))
        for values, excess in zip(self.values.T[self.limited], self.excess(self.values).T[self.limited], strict=True):
            if (known := ~np.isnan(values)).any():
                total[known] += np.log1p(excess[known] / _spread(values[known]))
        lacking = np.isnan(self.values).sum(axis=1) + ~self.allowed
        violation = total + lacking * (1 + total.max(initial=0))
        is_feasible = self.allowed & np.all(self.excess(self.values)[:, self.limited] == 0, axis=1)
        return np.where(is_feasible, 0.0, violation)


def _spread(values: Array) -> float:
    levels = np.unique(values)
    return float(np.median(np.abs(levels - np.median(levels)))) or abs(float(levels[0])) or 1.0


def _with_room(values: Array, lower: float, upper: float) -> tuple[float, float]:
    values = values[~np.isnan(values)]
    if np.all((values % 1 == 0) & (np.abs(values) < 1e9)):
        return np.ceil(lower) - 0.5, np.floor(upper) + 0.5
    within = values[(values >= lower) & (values <= upper)]
    if len(within) > 1 and np.ptp(within) == 0:
        below, above = values[values < lower], values[values > upper]
        lower = (within[0] + below.max()) / 2 if len(below) else -np.inf
        upper = (within[0] + above.min()) / 2 if len(above) else np.inf
    return lower, upper
