"""The steps of a training run, and the learning curve that a trial reports over them."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

from fbmco._utils.checks import check_count, check_option
from fbmco._utils.types import Array
from fbmco.problem.goals import Goals

_HALVINGS = 6  # the first rung only shows the slope, so the first decision comes after 3% of a run


@dataclass(frozen=True)
class Steps:
    """The length of a training run that can be pruned, and how its steps make a result.

    `steps=50` is short for `steps=Steps(50)`. The objective reports each step through `current_trial()`, or yields it.

    Args:
        count: The number of steps, such as epochs or folds, in a run that is not pruned; at most 1,000,000.
        keep: Whether a trial's result is its "best" step or its "last". Use "last" for a running mean over folds; then
            only a run that was completed can be the answer.
        nan: Whether a NaN makes the trial "fail", or is a step to "skip", which has no value.

    Raises:
        InvalidValue: If `count` is outside its range, or an option is unknown.
    """

    count: int
    _: KW_ONLY
    keep: Literal["best", "last"] = "best"
    nan: Literal["fail", "skip"] = "fail"

    def __post_init__(self) -> None:
        check_count("steps", self.count)
        object.__setattr__(self, "count", int(self.count))
        check_option("keep", self.keep, ["best", "last"])
        check_option("nan", self.nan, ["fail", "skip"])

    @staticmethod
    def of(steps: Steps | int | None, earlier: Steps | None = None) -> Steps | None:
        """Convert the argument `steps` to this class.

        Args:
            steps: `Steps`, a bare count, or None.
            earlier: The study's present steps, whose options a bare count keeps.

        Returns:
            The steps, or None for None.
        """
        if steps is None or isinstance(steps, Steps):
            return steps
        return Steps(steps, keep=earlier.keep, nan=earlier.nan) if earlier else Steps(steps)

    def as_argument(self) -> Steps | int:
        """Convert back to the shortest form of the argument `steps`.

        Returns:
            The count if the options are the defaults, and otherwise this object.
        """
        return self.count if self == Steps(self.count) else self

    @cached_property
    def rungs(self) -> list[int]:
        """The steps at which runs are compared. They double, so that a report takes constant time."""
        return sorted({math.ceil(self.count / 2**halvings) for halvings in range(_HALVINGS + 1)})


class LearningCurve:
    """The metrics that one trial has reported, step by step, and the step among them that is its result so far."""

    def __init__(self, steps: Steps, goals: Goals) -> None:
        self.steps = steps
        self._goals = goals
        self.reports: list[Mapping[str, float]] = []
        self._latest: dict[str, float] = {}
        self.kept: dict[str, float] = {}  # the finite metrics of the best step, or of the last with a value
        self.kept_step = 0
        self._kept_rank: tuple[float, ...] = (len(self._goals),)  # better than any step without a value
        self.at_rungs: list[Array] = []

    def __len__(self) -> int:
        return len(self.reports)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LearningCurve) and repr(self.reports) == repr(other.reports)  # NaN equals itself

    @property
    def is_complete(self) -> bool:
        return len(self) >= self.steps.count

    @property
    def latest(self) -> dict[str, float]:
        """The finite metrics of the last step. One that its report left out has its earlier value."""
        return {name: value for name, value in self._latest.items() if math.isfinite(value)}

    def beside(self, returned: Collection[str]) -> dict[str, float]:
        """Return the metrics that complete a result with these names.

        They are the kept step's, unless the result replaces a reported metric, as one more step would.
        """
        is_another_step = not self.kept.keys().isdisjoint(returned) and self._rank(self.latest)[0] <= self._kept_rank[0]
        return {name: v for name, v in (self.latest if is_another_step else self.kept).items() if name not in returned}

    def add(self, report: Mapping[str, float]) -> None:
        self.reports.append(report)
        self._latest |= report
        metrics = self.latest
        if (rank := self._rank(metrics)) < self._kept_rank:
            self.kept, self.kept_step, self._kept_rank = metrics, len(self), rank
        if len(self) in self.steps.rungs:
            self.at_rungs.append(self.losses(self.kept))

    def under(self, steps: Steps, goals: Goals) -> LearningCurve:
        """Return the same reports, judged by other steps and goals."""
        curve = LearningCurve(steps, goals)
        for report in self.reports:
            curve.add(report)
        return curve

    def values(self, metric: str | None = None) -> list[float]:
        """List a metric at each step, by default the first objective, with NaN where it has no value."""
        name = self._goals.columns[0] if metric is None else metric
        value = math.nan
        return [value := report.get(name, value) for report in self.reports]

    def losses(self, result: Mapping[str, Any]) -> Array:
        """Return what pruning forecasts, signed so that lower is better: the objectives, then the constraints.

        The objectives are those of `result`. The constraints are the latest, as they say whether more steps can count.
        """
        objectives = {name: result.get(name, math.nan) for name in self._goals.objectives}
        return self._goals.signs * self._goals.row({**result, **self.latest, **objectives})

    def _rank(self, metrics: Mapping[str, float]) -> tuple[float, ...]:
        """Order steps by the metrics that they lack, then by constraint violation, then by each objective in turn."""
        known = {name: goal for name, goal in self._goals.items() if name in metrics}
        missing = len(self._goals) - len(known)
        if self.steps.keep == "last":
            return missing, -len(self)
        violation = sum(_violation(metrics[name], *goal.bounds) for name, goal in known.items())
        return (
            missing,
            violation,
            *(known[n].sign * metrics[n] if n in known else math.inf for n in self._goals.objectives),
        )


def _violation(value: float, lower: float, upper: float) -> float:
    """Return the distance from the bounds, relative to the nearer one so that metrics of any units can be added."""
    nearest = min(max(value, lower), upper)
    return abs(value - nearest) / (abs(nearest) or 1.0)
