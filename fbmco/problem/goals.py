"""All the goals of a study. A plain value to minimise or maximise is the case of one goal."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from fbmco._utils.checks import check_kind
from fbmco._utils.types import Array, Mask, Memory
from fbmco.errors import InvalidValue
from fbmco.problem.calibration import Match
from fbmco.problem.goal_types import Goal, Limit, Maximize, Minimize
from fbmco.problem.labels import have_moved
from fbmco.problem.metric_table import MetricTable

Direction = Literal["minimize", "maximize"]
_KINDS: dict[str, type[Goal]] = {"minimize": Minimize, "maximize": Maximize, "limit": Limit, "match": Match}
VALUE = "value"  # the name of the metric when an objective returns a plain number
SQUARES = "sum of squares"  # the column of all the matches together
_MAX_GOALS = 100


class Goals(Mapping[str, Goal]):
    """A mapping from the names of metrics to their goals.

    `columns` gives the order in which arrays hold the metrics: the sum of squares of all the matches, the other
    objectives, and then the outcome constraints.
    """

    def __init__(self, goals: Mapping[str, Goal]) -> None:
        if not (isinstance(goals, Mapping) and goals):
            raise InvalidValue(f'goals must be a dict such as {{"loss": fbmco.Minimize()}}, but is {goals!r}.')
        if len(goals) > _MAX_GOALS:
            raise InvalidValue(
                f"{len(goals)} goals are past the limit of {_MAX_GOALS}. Combine similar limits into their worst."
            )
        for name, goal in goals.items():
            if not (isinstance(name, str) and name.strip()):
                raise InvalidValue(f"The name of a metric must be text, but is {name!r}.")
            check_kind(f'The goal for "{name}"', goal, Goal, "fbmco.Minimize(), Maximize() or Limit(lower=0)")
        self._goals = dict(goals)
        self.matches = {name: goal for name, goal in goals.items() if isinstance(goal, Match)}
        if self.matches and SQUARES in goals:
            raise InvalidValue(f'"{SQUARES}" is reserved for the objective of a calibration. Rename the metric.')
        others = {name: goal for name, goal in goals.items() if name not in self.matches}
        self.by_column = ({SQUARES: Minimize()} if self.matches else {}) | others
        self.objectives = [name for name, goal in self.by_column.items() if not isinstance(goal, Limit)]
        self.limited = [name for name, goal in goals.items() if goal.is_limited]
        self.columns = self.objectives + [name for name in others if name not in self.objectives]
        self.signs = np.array([self.by_column[name].sign for name in self.columns])

    @staticmethod
    def of(goals: Mapping[str, Goal] | None, direction: Direction | None = None) -> Goals:
        """Convert the `goals` and the `direction` of the public API."""
        return PlainValue(direction or "minimize") if goals is None else Goals(goals)

    def as_argument(self) -> dict[str, Goal] | None:
        """Convert back to the `goals` of the public API."""
        return dict(self)

    def __getitem__(self, name: str) -> Goal:
        return self._goals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._goals)

    def __len__(self) -> int:
        return len(self._goals)

    def __repr__(self) -> str:
        return repr(self._goals)

    @property
    def sign(self) -> float:
        """The factor that turns the first column into one to minimise."""
        return float(self.signs[0])

    @property
    def direction(self) -> Direction:
        """The direction of the first objective."""
        return "maximize" if self.objectives and self.sign < 0 else "minimize"

    @property
    def is_one_value(self) -> bool:
        """Whether there is a single objective and no outcome constraint."""
        return len(self.columns) == 1 and not self.limited

    def with_direction(self, direction: Direction) -> Goals:
        raise InvalidValue("Each goal has its own direction. Change them with `update_goals`.")

    def reordered_in(self, new: Goals) -> list[str]:
        """Name the matches whose new targets have their labels in another order."""
        shared = (name for name in new.matches if name in self.matches)
        return [name for name in shared if have_moved(self.matches[name].labels, new.matches[name].labels)]

    def metrics_in(self, returned: Any) -> dict[str, Any]:
        """Read metrics by name from a dict, a named tuple or a pandas Series. A single goal takes a bare value too."""
        if hasattr(returned, "_asdict"):
            returned = returned._asdict()
        if isinstance(returned, Mapping) or (hasattr(returned, "keys") and any(n in returned.keys() for n in self)):  # noqa: SIM118
            return {key: returned[key] for key in list(returned.keys()) if isinstance(key, str)}
        is_failure = returned is None or (isinstance(returned, float) and not math.isfinite(returned))
        if len(self) == 1 or is_failure:
            return dict.fromkeys(self, returned)
        example = ", ".join(f'"{name}": ...' for name in self)
        raise InvalidValue(f"A result must name its metrics, as in {{{example}}}, but is {repr(returned)[:200]}.")

    def residuals(self, metrics: Mapping[str, Any]) -> Array:
        """Concatenate the residuals of all the matches, with NaN for a metric that is missing."""
        return np.concatenate([match.residuals(metrics.get(name, math.nan)) for name, match in self.matches.items()])

    def with_squares(self, metrics: Mapping[str, Any]) -> Mapping[str, Any]:
        """Add the sum of squares to the metrics, if there are matches and none is missing."""
        if not (self.matches and self.matches.keys() <= metrics.keys()):
            return metrics
        return {**metrics, SQUARES: float(np.sum(self.residuals(metrics) ** 2))}

    def first(self, entries: Mapping[str, Any]) -> float | None:
        """Return the first objective's entry, which is a trial's `value`."""
        return entries.get(self.objectives[0]) if self.objectives else None

    def hold(self, metrics: Mapping[str, Any]) -> bool:
        """Return whether every outcome constraint holds. One whose metric is missing does not."""
        return all(self[n].bounds[0] <= metrics.get(n, math.nan) <= self[n].bounds[1] for n in self.limited)

    def row(self, entries: Mapping[str, Any]) -> Array:
        """Return a number for each column, in the user's units, with NaN where there is none."""
        return np.array([entries.get(name, math.nan) for name in self.columns])

    def table(self, rows: Array, stderr: Array, allowed: Mask) -> MetricTable:
        lower, upper = np.sort(self.signs[:, None] * [self.by_column[name].bounds for name in self.columns], axis=1).T
        return MetricTable(self.signs * rows, stderr, allowed, lower, upper, len(self.objectives))

    def to_plain(self) -> Memory | None:
        return {
            name: {"kind": next(kind for kind, cls in _KINDS.items() if isinstance(goal, cls)), **goal.arguments()}
            for name, goal in self.items()
        }

    @staticmethod
    def from_plain(plain: Memory | None, direction: Direction) -> Goals:
        arguments = {name: dict(entry) for name, entry in (plain or {}).items()}
        goals = {name: _KINDS[entry.pop("kind")](**entry) for name, entry in arguments.items()}
        return Goals.of(goals or None, direction)


class PlainValue(Goals):
    """The one goal of `minimize` and `maximize`. It differs only in how users and files spell it."""

    def __init__(self, direction: Direction) -> None:
        super().__init__({VALUE: _KINDS[direction]()})

    def as_argument(self) -> None:
        return None

    def to_plain(self) -> None:
        return None

    def with_direction(self, direction: Direction) -> Goals:
        return self if direction == self.direction else PlainValue(direction)

    def metrics_in(self, returned: Any) -> dict[str, Any]:
        if isinstance(returned, Mapping):
            raise InvalidValue(
                f"A result must be one number, but is {repr(returned)[:200]}. For several metrics give goals, as in "
                'fbmco.optimize(objective, space, {"loss": fbmco.Minimize()}, budget).'
            )
        return {VALUE: returned}
