"""The steps of a training run, and the learning curve that a trial reports over them."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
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
        keep: Whether a trial's result is its "last" step or its "best". Use "best" if you keep the checkpoint of that
            step; only then can a pruned run be the answer. By default it is a stored study's own, or else "last".
        nan: Whether a NaN is a step to "skip", which has no value, or makes the trial "fail". By default it is a stored
            study's own, or else "skip".

    Raises:
        InvalidValue: If `count` is outside its range, or an option is unknown.
    """

    count: int
    _: KW_ONLY
    keep: Literal["last", "best"] | None = None
    nan: Literal["skip", "fail"] | None = None

    def __post_init__(self) -> None:
        check_count("steps", self.count)
        given = {name: option for name in ("keep", "nan") if (option := getattr(self, name)) is not None}
        vars(self).update({"count": int(self.count), "keep": "last", "nan": "skip"} | given, _given=given)
        check_option("keep", self.keep, ["last", "best"])
        check_option("nan", self.nan, ["skip", "fail"])

    @staticmethod
    def of(steps: Steps | int | None, earlier: Steps | None = None) -> Steps | None:
        """Convert the argument `steps` to this class.

        Args:
            steps: `Steps`, a bare count, or None.
            earlier: The study's present steps, which supply the options that were not given.

        Returns:
            The steps, or None for None.
        """
        steps = steps if steps is None or isinstance(steps, Steps) else Steps(steps)
        return replace(earlier, count=steps.count, **vars(steps)["_given"]) if steps and earlier else steps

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
    """The metrics that one trial has reported, step by step, and the step among them that is its result so far.

    `varying` has the metrics that have changed within some run, or came late in one. A study's curves share it.
    """

    def __init__(self, steps: Steps, goals: Goals, varying: set[str] | None = None) -> None:
        self.steps = steps
        self._goals = goals
        self._varying = set() if varying is None else varying
        self._clear()

    def _clear(self) -> None:
        self.reports: list[Mapping[str, float]] = []
        self._latest: dict[str, float] = {}
        self.kept: dict[str, float] = {}  # the finite metrics of the best step, or of the last with a value
        self.kept_step = 0
        self._kept_rank: tuple[float, ...] = (len(self._goals),)  # better than any step without a value
        self.at_rungs: list[Array] = []
        self.steps_with_values = 0
        self.gap = 0  # steps since the first objective last had a value
        self.first_gap = 0  # before its first value
        self.longest_gap = 0  # between two values; until there are two, the first gap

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
        if self.reports:
            self._varying.update(name for name, v in report.items() if abs(v - self._latest.get(name, math.inf)) > 0)
        self.reports.append(report)
        self._latest |= report
        metrics = self.latest
        if (rank := self._rank(metrics)) < self._kept_rank:
            self.kept, self.kept_step, self._kept_rank = metrics, len(self), rank
        if self._goals.columns[0] in metrics:
            self.steps_with_values += 1
            self.first_gap = self.gap if self.steps_with_values == 1 else self.first_gap
            self.longest_gap = self.gap if self.steps_with_values <= 2 else max(self.gap, self.longest_gap)
            self.gap = 0
        else:
            self.gap += 1
        if len(self) in self.steps.rungs:
            self.at_rungs.append(self.losses(self.kept))

    def judge_again(self, steps: Steps, goals: Goals) -> None:
        """Choose the result anew from the same reports, as the steps, the goals or the varying metrics have changed."""
        reports, self.steps, self._goals = self.reports, steps, goals
        self._clear()
        for report in reports:
            self.add(report)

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
        """Order steps by the metrics that they lack, then by constraint violation, then by each objective in turn.

        A metric that the last report left out counts as lacking if it varies, though less so than one without a value.
        """
        known = {name: goal for name, goal in self._goals.items() if name in metrics}
        missing = len(self._goals) - len(known)
        stale = len(self._varying.intersection(known).difference(self.reports[-1]))
        if self.steps.keep == "last":
            return missing, stale, -len(self)
        violation = sum(_violation(metrics[name], *goal.bounds) for name, goal in known.items())
        return (
            missing,
            stale,
            violation,
            *(known[n].sign * metrics[n] if n in known else math.inf for n in self._goals.objectives),
        )


def _violation(value: float, lower: float, upper: float) -> float:
    """Return the distance from the bounds, relative to the nearer one so that metrics of any units can be added."""
    nearest = min(max(value, lower), upper)
    return abs(value - nearest) / (abs(nearest) or 1.0)
