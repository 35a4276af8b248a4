"""A study's goals together."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from fbmco._utils.checks import check_kind
from fbmco._utils.types import Array, Mask, Memory
from fbmco.errors import InvalidValue
from fbmco.problem.goal import Goal, Limit, Maximize, Minimize
from fbmco.problem.match import Match
from fbmco.problem.metric_table import MetricTable

Direction = Literal["minimize", "maximize"]
_KINDS: dict[str, type[Goal]] = {"minimize": Minimize, "maximize": Maximize, "limit": Limit, "match": Match}
SQUARES = "sum of squares"  # the column of all the matches together
_MOST_GOALS = 100


class Goals(Mapping[str, Goal]):
    """Goals by the names of their metrics. `columns` has the matches as one, the other objectives, and the limits."""

    def __init__(self, goals: Mapping[str, Goal]) -> None:
        if not (isinstance(goals, Mapping) and goals):
            raise InvalidValue(f'goals must be a dict such as {{"loss": fbmco.Minimize()}}, but is {goals!r}.')
        if len(goals) > _MOST_GOALS:
            raise InvalidValue(
                f"{len(goals)} goals are past the limit of {_MOST_GOALS}. Give the worst of like limits."
            )
        for name, goal in goals.items():
            if not (isinstance(name, str) and name.strip()):
                raise InvalidValue(f"The name of a metric must be text, but is {name!r}.")
            check_kind(f'The goal for "{name}"', goal, Goal, "fbmco.Minimize(), Maximize() or Limit(lower=0)")
        self._goals = dict(goals)
        self.matches = {name: goal for name, goal in goals.items() if isinstance(goal, Match)}
        if self.matches and SQUARES in goals:
            raise InvalidValue(f'"{SQUARES}" is the name of the matches\' own objective. Rename the metric.')
        others = {name: goal for name, goal in goals.items() if name not in self.matches}
        self.by_column = ({SQUARES: Minimize()} if self.matches else {}) | others
        self.objectives = [name for name, goal in self.by_column.items() if not isinstance(goal, Limit)]
        self.limited = [name for name, goal in goals.items() if goal.is_limited]
        self.columns = self.objectives + [name for name in others if name not in self.objectives]
        self.signs = np.array([self.by_column[name].sign for name in self.columns])

    def __getitem__(self, name: str) -> Goal:
        return self._goals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._goals)

    def __len__(self) -> int:
        return len(self._goals)

    def __repr__(self) -> str:
        return repr(self._goals)

    @property
    def direction(self) -> Direction:
        """That of the first objective."""
        return "maximize" if self.objectives and self.signs[0] < 0 else "minimize"

    @property
    def is_one_value(self) -> bool:
        """Whether the search is that of a study without goals."""
        return len(self.columns) == 1 and not self.limited

    def residuals(self, metrics: Mapping[str, Any]) -> Array:
        """Those of all the matches in a row, with NaN for a metric that is missing."""
        return np.concatenate([match.residuals(metrics.get(name, math.nan)) for name, match in self.matches.items()])

    def with_squares(self, metrics: Mapping[str, Any]) -> Mapping[str, Any]:
        """The metrics, and their sum of squares if there are matches and none is missing."""
        if not (self.matches and self.matches.keys() <= metrics.keys()):
            return metrics
        return {**metrics, SQUARES: float(np.sum(self.residuals(metrics) ** 2))}

    def first(self, entries: Mapping[str, Any]) -> float | None:
        """The first objective's entry, which is a trial's `value`."""
        return entries.get(self.objectives[0]) if self.objectives else None

    def hold(self, metrics: Mapping[str, Any]) -> bool:
        """Whether every limit does. One whose metric is missing does not."""
        return all(self[n].bounds[0] <= metrics.get(n, math.nan) <= self[n].bounds[1] for n in self.limited)

    def row(self, entries: Mapping[str, Any]) -> Array:
        """A number for each column, in the user's units, and NaN where there is none."""
        return np.array([entries.get(name, math.nan) for name in self.columns])

    def table(self, rows: Array, stderr: Array, allowed: Mask) -> MetricTable:
        lower, upper = np.sort(self.signs[:, None] * [self.by_column[name].bounds for name in self.columns], axis=1).T
        return MetricTable(self.signs * rows, stderr, allowed, lower, upper, len(self.objectives))

    def to_plain(self) -> Memory:
        return {
            name: {"kind": next(kind for kind, cls in _KINDS.items() if isinstance(goal, cls)), **goal.arguments()}
            for name, goal in self.items()
        }

    @classmethod
    def from_plain(cls, plain: Memory) -> Goals:
        arguments = {name: dict(entry) for name, entry in plain.items()}
        return cls({name: _KINDS[entry.pop("kind")](**entry) for name, entry in arguments.items()})
